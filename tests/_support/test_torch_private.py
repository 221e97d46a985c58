"""Each test shows that one private name of torch's still does what the package needs of it.

If one fails on a new torch, mend `_support/torch_private.py` before looking at other failures.
"""

import warnings
from collections import OrderedDict

import pytest
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from torch_boost._support import torch_private as private


def sgd():
    x = nn.Parameter(torch.zeros(2))
    x.grad = torch.ones(2)
    return x, torch.optim.SGD([x], 1.0)


def test_trees_open_containers():
    tree = {"a": [1, "b"], "c": (2,)}
    assert private.tree_leaves(tree) == [1, "b", 2]
    assert private.tree_map_only(int, str, tree) == {"a": ["1", "b"], "c": ("2",)}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_watcher_hears_of_the_parts_of_a_linear_layer(mode):
    class Watcher(private.OperatorWatcher):
        def after_operator(self, name, args, result):
            heard.append(name)

    heard, layer, x = [], nn.Linear(2, 2), torch.ones(3, 2)
    with mode(), Watcher():
        found = layer(x)
    assert heard == ["aten.t", "aten.addmm"] and torch.equal(found, layer(x))


def test_a_version_counts_writes_but_not_those_through_data():
    x = torch.zeros(2)
    before = private.version_of(x)
    x.data.add_(1)
    assert private.version_of(x) == before < private.version_of(x.add_(1))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpointed_pass_is_for_gradients_and_its_second_run_is_a_recomputation(reentrant):
    seen = []

    def square(x):
        seen.append((private.is_for_gradients(), private.is_recomputation()))
        return x.square()

    checkpoint(square, torch.ones((), requires_grad=True), use_reentrant=reentrant).backward()
    assert seen == [(True, False), (True, True)]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_an_evaluation_is_not_for_gradients(mode):
    with mode():
        assert not private.is_for_gradients()


def test_a_transform_is_known_also_to_the_compiler():
    def mark(x):
        return x * (2 if private.is_transformed() else 1)

    x = torch.ones(1)
    assert mark(x) == 1 and torch.vmap(mark)(x) == 2 and torch.func.grad(mark)(x[0]) == 2
    assert torch.compile(torch.vmap(mark), backend="eager", fullgraph=True)(x) == 2


def test_a_graph_break_gives_its_reason():
    def stop(x):
        private.break_graph("our reason")
        return x + 1

    with pytest.raises(RuntimeError, match="our reason"):
        torch.compile(stop, backend="eager", fullgraph=True)(torch.zeros(()))


def test_a_callback_runs_when_the_backward_pass_has_ended():
    x, seen = torch.ones((), requires_grad=True), []
    y = 3 * x
    y.register_hook(lambda _: private.after_backward(lambda: seen.append(float(x.grad))))
    y.backward()
    assert seen == [3]


def test_the_compiler_stays_out_of_an_untraced_function():
    def mark(x):
        return x + torch.compiler.is_compiling()

    hidden = private.untraced(mark)
    both = torch.compile(lambda x: (mark(x), hidden(x)), backend="eager")
    assert both(torch.zeros(())) == (1, 0)


def test_a_compiled_module_is_known():
    layer = nn.Linear(1, 1)
    assert private.is_compiled_wrapper(torch.compile(layer, backend="eager"))
    assert not private.is_compiled_wrapper(layer)


@pytest.mark.filterwarnings("ignore")
def test_a_hidden_attribute_is_not_scripted():
    class Holder(nn.Module):
        def __init__(self):
            super().__init__()
            self.shown = self.hidden = 1

        def forward(self):
            return self.shown

    private.hide_from_script(Holder, "hidden")
    scripted = torch.jit.script(Holder())
    assert scripted._c.hasattr("shown") and not scripted._c.hasattr("hidden")  # noqa: SLF001


def test_a_buffer_can_be_swapped():
    norm, other = nn.BatchNorm1d(2), torch.ones(2)
    private.buffers_of(norm)["running_mean"] = other
    assert norm.running_mean is other


def test_a_move_reaches_a_submodule():
    class Follower(private.MoveAware):
        def _after_move(self, move):
            self.data = move(torch.zeros(1))

    assert nn.Sequential(Follower()).double()[0].data.dtype == torch.float64


def test_extra_state_is_refused_before_the_weights_are_loaded():
    class Refusing(private.ExtraStateFirst, nn.Linear):
        def get_extra_state(self):
            return torch.zeros(1)

        def check_extra_state(self, state):
            raise ValueError("refused")

    model, other = nn.Sequential(Refusing(2, 2)), nn.Sequential(Refusing(2, 2))
    with pytest.raises(ValueError, match="refused"):
        model.load_state_dict(other.state_dict())
    assert not torch.equal(model[0].weight, other[0].weight)


@pytest.mark.parametrize("overflows", [False, True])
def test_a_scaler_gives_notice_and_does_the_unscaling(overflows):
    seen = []

    class Listener(private.ScalerAware):
        def before_scaled_step(self):
            seen.append("notice")

        def step(self):
            seen.append(float(x.grad))

    x, scaler = nn.Parameter(torch.zeros(())), torch.amp.GradScaler("cpu")
    scaler.scale(x * (torch.inf if overflows else 2)).backward()
    scaler.step(Listener([x], {}))
    assert seen == (["notice"] if overflows else ["notice", 2])


def test_every_table_of_hooks_is_left_out():
    attributes = vars(sgd()[1])
    tables = {name for name, value in attributes.items() if isinstance(value, OrderedDict)}
    assert tables and private.without_hooks(attributes).keys() == attributes.keys() - tables


def test_the_hooks_of_a_checkpoint_run():
    (_, optimizer), seen = sgd(), []
    optimizer.register_state_dict_pre_hook(lambda _: seen.append("saving"))
    optimizer.register_state_dict_post_hook(lambda _, state: state | {"saved": 1})
    optimizer.register_load_state_dict_pre_hook(lambda _, state: state | {"loading": 2})
    optimizer.register_load_state_dict_post_hook(lambda _: seen.append("loaded"))
    private.load_between_hooks(optimizer, seen.append, private.save_between_hooks(optimizer, dict))
    assert seen == ["saving", {"saved": 1, "loading": 2}, "loaded"]


def test_step_hooks_can_be_shared_and_skipped():
    (_, wrapper), (x, wrapped), seen = sgd(), sgd(), []
    private.share_step_hooks(wrapper, wrapped)
    wrapped.register_step_pre_hook(lambda *_: seen.append("before"))
    wrapped.register_step_post_hook(lambda *_: seen.append("after"))
    wrapper.step()
    private.step_without_hooks(wrapped)
    assert seen == ["before", "after"] and x.tolist() == [-1, -1]


@pytest.mark.parametrize("is_marked", [False, True])
def test_a_scheduler_believes_the_mark_of_a_step(is_marked):
    _, optimizer = sgd()
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    if is_marked:
        private.mark_as_stepped(optimizer)
    with warnings.catch_warnings(record=True, action="always") as said:
        scheduler.step()
    assert len(said) == (not is_marked)


def test_ddp_tells_which_wrapper_runs_and_what_it_averages(one_rank):
    layer, seen = nn.Linear(1, 1), []
    layer.register_forward_hook(lambda *_: seen.append(private.running_ddp()))
    wrapper = DistributedDataParallel(layer)
    wrapper(torch.ones(1))
    assert seen == [wrapper] and private.running_ddp() is None
    assert set(private.averaged_by(wrapper)) == {layer.weight, layer.bias}


@pytest.mark.filterwarnings("ignore")
def test_fsdp_marks_its_flat_parameter_and_the_originals(one_rank):
    from torch.distributed.fsdp import FullyShardedDataParallel

    layer = nn.Linear(2, 2)
    original = layer.weight
    (flat,) = FullyShardedDataParallel(layer, device_id=torch.device("cpu")).parameters()
    assert {*vars(flat), *vars(original)} >= private.FSDP_MARKS
