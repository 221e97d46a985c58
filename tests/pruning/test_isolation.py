"""The given model stays as it was, and the result has nothing to do with it."""

import copy
import functools
import threading
import types
import weakref

import numpy as np
import pytest
import torch
import transformers
from models import Net, assert_same_state, pair, squared_error, vectors
from torch import nn
from zoo import ZOO, batches_for, build

import torch_boost as tb
from torch_boost._support import memory

BATCHES = vectors()


class Merging(nn.Linear):
    """As loralib's layers do."""

    def train(self, mode=True):
        if mode != self.training:
            self.weight.data += -0.1 if mode else 0.1
        return super().train(mode)


class Shrinking(nn.Linear):
    def forward(self, x):
        self.weight.data.mul_(0.9)
        return super().forward(x)


class Clipping(nn.Linear):
    def forward(self, x):
        if self.training:
            self.weight.data.clamp_(-0.1, 0.1)
        return super().forward(x)


def writing(kind):
    return nn.Sequential(kind(6, 9), nn.Tanh(), nn.Linear(9, 6), nn.LayerNorm(6), pair(width=60))


def use_gates(model):
    with tb.LayerGates(model, steps=5, example=BATCHES[0]) as gates:
        gates.weight.data = torch.rand(gates.n)
        gates.cut(BATCHES[0])


def refuse_to_prune(model):
    with pytest.raises(ValueError, match="least"):
        tb.prune(model, BATCHES, 1e-4)


def refuse_to_load(model):
    with pytest.raises(ValueError, match="does not fit"):
        tb.load_pruned(model, model.state_dict() | {"2.bias": torch.zeros(3)})


def interrupt(model):
    def run(model, batch):
        outputs = model(batch)
        if torch.equal(batch, BATCHES[4]):
            raise KeyboardInterrupt
        return outputs

    with pytest.raises(KeyboardInterrupt):
        tb.prune(model, BATCHES, run=run)


@pytest.mark.filterwarnings("ignore:these layers keep their size")
@pytest.mark.parametrize("kind", [Merging, Shrinking, Clipping])
@pytest.mark.parametrize(
    "use", [lambda m: tb.prune(m, BATCHES), use_gates, refuse_to_prune, refuse_to_load, interrupt]
)
def test_a_model_that_writes_into_its_weights_is_untouched(kind, use):
    model = writing(kind)
    before = copy.deepcopy(model)
    use(model)
    assert_same_state(model, before)
    assert all(module.training for module in model.modules())


@pytest.mark.parametrize("kind", [Merging, Shrinking])
def test_its_result_starts_from_the_given_weights_and_has_the_reported_error(kind):
    model = writing(kind)
    pruned = tb.prune(model, BATCHES)
    assert "changes 0.weight" in pruned.left_whole["2"]
    assert torch.equal(pruned.model[0].weight, model[0].weight)
    error = squared_error(pruned.model.eval()(BATCHES[4]), model.eval()(BATCHES[4]))
    assert pruned.error == pytest.approx(error, rel=1e-3)


def test_rwkv_which_rescales_its_weights_when_it_first_runs():
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "rescale_every": 1}
    model = transformers.RwkvForCausalLM(transformers.RwkvConfig(vocab_size=70, **sizes)).eval()
    before, batches = copy.deepcopy(model), torch.randint(70, (8, 6)).split(2)
    small = tb.prune(model, batches, 1, run=lambda m, b: m(b, use_cache=False)).model
    assert_same_state(model, before)
    assert torch.equal(small(batches[0]).logits, before(batches[0]).logits)


def by_default_argument(model):
    return lambda x, norm=model.norm: norm(x)


def by_nested_function(model):
    parts = {"norms": [model.norm]}

    def inner(x):
        return parts["norms"][0](x)

    return functools.partial(lambda scale, x: scale * inner(x), 1)


def by_global_name(model):
    return eval("lambda x: model.norm(x)", {"model": model})


def by_patched_method(model):
    old = model.norm.forward
    return types.MethodType(lambda self, x: old(x), model)


def by_weak_reference(model):
    owner = weakref.ref(model)
    return lambda x: owner().norm(x)


@pytest.mark.parametrize(
    "tie",
    [
        lambda model: lambda x: model.norm(x),
        by_default_argument,
        by_nested_function,
        by_global_name,
        by_patched_method,
        by_weak_reference,
    ],
)
def test_a_function_that_holds_the_model_holds_the_result_in_the_result(tie):
    model = Net(lambda m, x: m.net(m.first(x)), norm=nn.BatchNorm1d(6), net=pair())
    model.first = tie(model)
    small = tb.prune(model, BATCHES).model
    assert small.norm.num_batches_tracked == 0
    small(BATCHES[0])
    assert (model.norm.num_batches_tracked, small.norm.num_batches_tracked) == (0, 1)


def test_a_hook_that_holds_the_model_and_one_that_does_not():
    model, outside = Net(lambda m, x: m.net(x), net=pair(), features=[]), []
    model.net.register_forward_hook(lambda _, __, output: model.features.append(output))
    model.register_forward_hook(lambda _, __, output: outside.append(1))
    model(BATCHES[0])  # which leaves a tensor with a history, and deepcopy refuses those
    small = tb.prune(model, BATCHES).model
    calls = len(outside)
    small(BATCHES[0])
    assert (len(model.features), len(small.features), len(outside)) == (1, 2, calls + 1)


def test_a_pass_that_would_reach_the_given_model_is_stopped():
    model = nn.Sequential(nn.BatchNorm1d(6), pair())
    with pytest.raises(ValueError, match="used 0.num_batches_tracked of model itself. run="):
        tb.prune(model, BATCHES, run=lambda _, batch: model(batch))
    assert model[0].num_batches_tracked == 0
    weight = model[0].weight
    assert tb.prune(model, BATCHES, run=lambda m, b: m(b.to(weight.device, weight.dtype))).kept


def test_a_compiled_forward_pass_is_the_results_own():
    model = pair()
    expected = tb.prune(model, BATCHES).model
    model.forward = torch.compile(model.forward, backend="eager")
    model(BATCHES[0])
    assert torch.equal(tb.prune(model, BATCHES).model(BATCHES[1]), expected(BATCHES[1]))


def test_a_model_that_has_compiled_its_generate():
    model, batches = build(ZOO["llama"]), batches_for(ZOO["llama"])
    config = transformers.CompileConfig(backend="eager", mode=None)
    model.get_compiled_call(config)
    small = tb.prune(model, batches, 0.6).model
    found = small.get_compiled_call(config)(**batches[0]).logits
    torch.testing.assert_close(found, small(**batches[0]).logits)


def test_state_that_a_pass_leaves_reaches_no_other_trial_and_no_result():
    def call(model, x):
        model.last = model.net(x) + 0.5 * model.last
        return model.last

    model = Net(call, net=pair(), last=0)
    pruned = tb.prune(model, BATCHES)
    assert model.last == pruned.model.last == 0
    error = squared_error(pruned.model(BATCHES[4]), model(BATCHES[4]))
    assert pruned.error == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("kind", ["tensor", "array", "dict", "object"])
def test_a_generator_may_fill_one_batch_again_and_again(kind):
    def refilled():
        buffer = torch.empty(32, 6)
        batch = {"tensor": buffer, "array": buffer.numpy(), "dict": {"input": buffer}}
        for values in BATCHES:
            buffer.copy_(values)
            yield batch.get(kind, types.SimpleNamespace(x=buffer))

    model, run = pair(), (lambda m, batch: m(batch.x)) if kind == "object" else None
    assert_same_state(tb.prune(model, refilled(), run=run).model, tb.prune(model, BATCHES).model)


@pytest.mark.parametrize("batch", [np.zeros((2**17, 6)), ["word" * 2**20]])
def test_an_endless_iterator_is_refused_whatever_it_holds(batch, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**27)
    batches = iter([batch] * 40)
    with pytest.raises(MemoryError, match="holding batches"):
        tb.prune(pair(), batches)
    assert next(batches) is batch


def test_a_model_that_cannot_be_copied_is_told_so():
    with pytest.raises(TypeError, match=r"copy.deepcopy\(model\)"):
        tb.prune(Net(lambda m, x: m.net(x), net=pair(), lock=threading.Lock()), BATCHES)
