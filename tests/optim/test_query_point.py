"""The three ways in, for every optimizer."""

import copy
import gc
import weakref

import pytest
import runs
import torch
from oracles import assert_close
from runs import KINDS, PAPER_KINDS, Model, advance, backward, start, utility
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook
from torch.utils.checkpoint import checkpoint

pytestmark = pytest.mark.parametrize("kind", KINDS)


def build(kind, params, **options):
    """AutoBoost starts on a round of the scout's, where its query point is a shrunk one too."""
    return runs.build(kind, params, first_round=10, **options)


def plain_run(kind, steps, **options):
    return runs.plain_run(kind, steps, first_round=10, **options)


def needs_samples(kind):
    if kind not in PAPER_KINDS:
        pytest.skip("AutoBoost takes one gradient a step")


def test_the_three_ways_give_the_same_iterates(kind):
    x, model = start(), Model()
    by_closure, attached = build(kind, [x]), build(kind, model.parameters())
    attached.attach(model)
    for _ in range(6):
        assert by_closure.step(lambda: backward(by_closure, x)) < 0
        attached.zero_grad()
        model().backward()
        attached.step()
    expected = plain_run(kind, 6)
    assert torch.equal(x, expected) and torch.equal(model.x, expected)
    assert not torch.equal(expected, start())


def test_train_and_eval_are_idempotent_and_exact(kind):
    x = start()
    optimizer = build(kind, [x])
    optimizer.train()
    query = x.detach().clone()
    for _ in range(2):
        optimizer.train()
        assert torch.equal(x, query) and (x < start()).all()
        (-utility(x) / 2).backward()
        optimizer.eval()
        optimizer.eval()
        assert torch.equal(x, start())
    optimizer.step()
    assert torch.equal(advance(optimizer, x, 3), plain_run(kind, 4))


@pytest.mark.parametrize(
    "calls", ["backward", "backward train", "train eval backward", "backward train backward"]
)
def test_gradients_from_the_wrong_point_are_refused(kind, calls):
    x = start()
    optimizer = build(kind, [x])
    for call in calls.split():
        (-utility(x)).backward() if call == "backward" else getattr(optimizer, call)()
    with pytest.raises(RuntimeError, match=r"train\(\).*closure.*attach"):
        optimizer.step()
    assert torch.equal(x, start())
    assert torch.equal(advance(optimizer, x, 4), plain_run(kind, 4))


@pytest.mark.parametrize("clear", ["none", "in place", "overwrite"])
def test_a_cleared_diagnostic_gradient_is_no_error(kind, clear):
    model = Model()
    optimizer = build(kind, model.parameters())
    model().backward()
    optimizer.train()
    if clear == "overwrite":
        model.x.grad.copy_(torch.autograd.grad(model(), model.x)[0])
    else:
        model.zero_grad(set_to_none=clear == "none")
        model().backward()
    optimizer.step()
    assert torch.equal(advance(optimizer, model.x, 3), plain_run(kind, 4))


def test_attach_shows_the_iterate_to_all_but_training_passes(kind):
    model = Model()
    parent = torch.nn.Sequential(model)
    optimizer = build(kind, model.parameters())
    handle = optimizer.attach(model)
    early = parent.state_dict()
    loss = model()
    assert (model.seen < start()).all()
    assert torch.equal(parent.state_dict()["0.x"], start()) and torch.equal(early["0.x"], start())
    with torch.no_grad():
        model()
    assert torch.equal(model.seen, start())
    model.eval()()
    assert torch.equal(model.seen, start())
    loss.backward()
    optimizer.step()
    assert torch.equal(advance(optimizer, model.x, 3), plain_run(kind, 4))
    model.train()()
    handle.remove()
    model()
    assert torch.equal(model.seen, plain_run(kind, 4))


def test_a_newer_optimizer_takes_over_an_attached_module(kind):
    model = Model()
    old = build(kind, model.parameters(), seed=9)
    old.attach(model)
    model()
    new = build(kind, model.parameters())
    new.attach(model)
    for _ in range(4):
        new.zero_grad()
        model().backward()
        new.step()
    assert torch.equal(model.x, plain_run(kind, 4))


def test_a_copy_of_the_module_alone_holds_the_iterate(kind):
    model = Model()
    optimizer = build(kind, model.parameters())
    optimizer.attach(model)
    model()
    twin = copy.deepcopy(model)
    twin()
    assert torch.equal(twin.seen, start()) and (model.x < start()).all()


def test_values_written_while_shifted_become_the_iterate(kind):
    model = Model()
    optimizer = build(kind, model.parameters())
    optimizer.train()
    model.load_state_dict({"x": start().flip(0)})
    optimizer.train()
    optimizer.eval()
    assert torch.equal(model.x, start().flip(0))


def test_samples_are_stratified_and_need_a_closure(kind):
    needs_samples(kind)
    model, seen = Model(), []
    optimizer = build(kind, model.parameters(), samples=4)
    optimizer.attach(model)

    def closure():
        model().backward()
        seen.append(model.seen[0] / start()[0].item())
        return len(seen)

    assert optimizer.step(closure) == 2.5
    quantiles = torch.stack(seen).expm1() / (torch.e - 1)
    assert (quantiles * 4).floor().tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="closure"):
        advance(optimizer, model.x)


def test_autograd_refuses_a_graph_from_before_train_that_saved_the_parameter(kind):
    x = start()
    optimizer = build(kind, [x])
    early = x.log().sum()
    optimizer.train()
    with pytest.raises(RuntimeError, match="inplace"):
        early.backward()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_ddp_keeps_reducing_a_half_precision_parameter(kind, dtype, one_rank):
    model, buckets = Model().to(dtype), []
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    wrapped.register_comm_hook(None, lambda _, bucket: buckets.append(0) or noop_hook(_, bucket))
    optimizer = build(kind, model.parameters())
    for _ in range(4):
        optimizer.step(lambda: (optimizer.zero_grad(), wrapped().backward()))
        optimizer.load_state_dict(optimizer.state_dict())
    assert len(buckets) == 4


def test_a_parameter_that_an_engine_has_replaced_by_a_shard_is_refused(kind):
    x = start()
    optimizer = build(kind, [x])
    optimizer.param_groups[0]["params"] = [shard := x.detach()[:3].clone().requires_grad_()]
    with pytest.raises(ValueError, match="DeepSpeed"):
        advance(optimizer, shard, 1, torch.sum)


@pytest.mark.parametrize("views", [False, True])
def test_ddp_hides_no_gradient_from_the_iterate(kind, views, one_rank):
    model = Model()
    wrapped = torch.nn.parallel.DistributedDataParallel(model, gradient_as_bucket_view=views)
    optimizer = build(kind, model.parameters())
    wrapped().backward()
    with pytest.raises(RuntimeError, match="query point"):
        optimizer.step(lambda: wrapped().backward())


@pytest.mark.parametrize("samples", [1, 2])
def test_a_retry_keeps_earlier_batches_and_forgets_the_failed_one(kind, samples):
    options, ends = {"samples": samples} if kind in PAPER_KINDS else {}, []
    for fails in (False, True):
        x = start()
        optimizer = build(kind, [x], **options)
        optimizer.train()
        (-x[0]).backward()
        if fails:
            with pytest.raises(ZeroDivisionError):
                optimizer.step(lambda x=x: (-utility(x)).backward() or 1 / 0)
        optimizer.step(lambda x=x: (-x[1]).backward())
        assert x.grad.tolist() == [-1, -1, 0, 0, 0, 0]
        for _ in range(12):
            optimizer.step(lambda o=optimizer, x=x: backward(o, x))
        ends.append(x)
    assert torch.equal(*ends)


def test_eval_mode_shows_the_iterate_and_is_refused_for_samples(kind):
    model = Model()
    optimizer = build(kind, model.parameters(), **({"samples": 3} if kind in PAPER_KINDS else {}))
    handle = optimizer.attach(model)
    model()
    assert torch.equal(torch.nn.Sequential(model).eval()[0].x, start())
    with pytest.raises(RuntimeError, match="eval mode"):
        optimizer.step(lambda: model().backward())
    handle.remove()
    assert "train" not in vars(model)


class Normalised(torch.nn.Module):
    """With dropout, torch's running statistics and some of its own."""

    def __init__(self):
        super().__init__()
        self.x, self.norm = start(), torch.nn.BatchNorm1d(6, affine=False, momentum=1).double()
        self.register_buffer("total", torch.zeros(6))

    def forward(self, rows):
        self.total = self.total + self.x.detach()
        gated = torch.nn.functional.dropout(rows * self.x, 0.1, self.training)
        return 0 * self.norm(rows * self.x).sum() - gated.sum(1).log1p().sum()


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_buffers_see_only_the_iterate_and_checkpointing_changes_nothing(kind, reentrant):
    rows, ends = torch.rand(5, 6, dtype=torch.float64, requires_grad=True), []
    for attached in (False, True):
        torch.manual_seed(1)
        model, seen = Normalised(), []
        optimizer = build(kind, model.parameters())
        optimizer.attach(model) if attached else None
        for _ in range(7):
            if not getattr(getattr(optimizer, "optimizer", optimizer), "scouting", False):
                seen.append(model.x.detach().clone())
            optimizer.zero_grad() if attached else (optimizer.train(), optimizer.zero_grad())
            plain = reentrant is None or not attached
            (model(rows) if plain else checkpoint(model, rows, use_reentrant=reentrant)).backward()
            optimizer.step()
        ends.append(model.x)
    assert torch.equal(*ends)
    assert_close(model.norm.running_mean, rows.mean(0) * seen[-1])
    if (
        reentrant is None or kind in PAPER_KINDS
    ):  # else a pass at the iterate runs twice, as in torch
        assert_close(model.total, sum(seen), 1e-6)


def test_a_loop_leaves_no_garbage_for_the_collector(kind):
    x = start()
    optimizer = build(kind, [x])
    advance(optimizer, x, 25)
    gc.collect()
    gc.disable()
    try:
        for _ in range(20):
            utility(x)  # a graph that is built between the steps
            held = torch.ones(1)
            alive = weakref.ref(held)
            advance(optimizer, x)
            del held
            assert alive() is None
    finally:
        gc.enable()
