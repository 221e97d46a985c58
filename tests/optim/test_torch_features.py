"""Mixed precision, schedulers, hooks, unusual gradients and faults, against the plain loop."""

import warnings

import pytest
import torch
from oracles import assert_close
from runs import KINDS, PAPER_KINDS, Model, advance, backward, build, plain_run, start, utility
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

import torch_boost as tb

pytestmark = pytest.mark.parametrize("kind", KINDS)


@pytest.mark.parametrize("samples", [1, 3])
def test_autocast_around_the_whole_loop_sees_each_query_point(kind, samples):
    data, ends = torch.rand(9, 6), []
    for cached in (True, False):
        x = start(torch.float32)
        optimizer = build(kind, [x], **({"samples": samples} if kind in PAPER_KINDS else {}))
        with torch.autocast("cpu", dtype=torch.bfloat16, cache_enabled=cached):
            for _ in range(6):
                optimizer.step(
                    lambda o=optimizer, x=x: backward(o, x, lambda v: (data @ v).log1p().sum())
                )
        ends.append(x)
    assert torch.equal(*ends) and x.dtype == torch.float32 and tb.Budget(2).contains(x)


def test_grad_scaler_with_a_skipped_step_and_clipping(kind):
    ends = []
    for scaled in (True, False):
        x = start(torch.float32)
        optimizer, scaler = build(kind, [x]), torch.amp.GradScaler("cpu", enabled=scaled)
        for factor in [1, 1, torch.inf, 1, 1, 1] if scaled else [1] * 5:
            before = x.detach().clone()
            optimizer.train()
            optimizer.zero_grad()
            scaler.scale(-utility(x) * factor).backward()
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_([x], 0.5)
            scaler.step(optimizer)
            scaler.update()
            assert factor == 1 or torch.equal(x, before)
        ends.append(x)
    assert torch.equal(*ends) and not torch.equal(x, start(torch.float32))


@pytest.mark.parametrize("attach_to", ["module", "compiled"])
def test_a_compiled_model(kind, attach_to):
    torch.compiler.reset()
    model = Model()
    compiled = torch.compile(model, backend="aot_eager")
    optimizer = build(kind, model.parameters())
    optimizer.attach(model if attach_to == "module" else compiled)
    for _ in range(5):
        optimizer.zero_grad()
        compiled().backward()
        optimizer.step()
    assert_close(model.x, plain_run(kind, 5), 1e-12)


@pytest.mark.parametrize("on_inner", [False, True])
def test_schedulers_keep_working_after_load_state_dict(kind, on_inner):
    x, y = start(), start()
    optimizer, by_hand = build(kind, [x]), build(kind, [y])
    target = getattr(optimizer, "optimizer", optimizer) if on_inner else optimizer
    schedule = torch.optim.lr_scheduler.ExponentialLR(target, 0.5)
    for _ in range(5):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*(scheduler|optimizer)")
            advance(optimizer, x)
            schedule.step()
        optimizer.load_state_dict(optimizer.state_dict())
        advance(by_hand, y)
        by_hand.param_groups[0]["lr"] *= 0.5
    assert torch.equal(x, y) and not torch.equal(x, plain_run(kind, 5))


def test_step_hooks_fire_once(kind):
    x, calls = start(), []
    optimizer = build(kind, [x])
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    getattr(optimizer, "optimizer", optimizer).register_step_post_hook(
        lambda *_: calls.append("post")
    )
    with register_optimizer_step_post_hook(lambda *_: calls.append("global")):
        advance(optimizer, x, 3)
    assert calls == ["pre", "post", "global"] * 3


def test_frozen_unused_and_added_parameters(kind):
    x, frozen, unused, added = start(), start().requires_grad_(False), start(), start()
    optimizer = build(kind, [x, frozen, unused])
    advance(optimizer, x, 2)
    optimizer.train()
    assert torch.equal(frozen, start())
    optimizer.add_param_group({"params": [added], "constraint": tb.Budget(1)})
    advance(optimizer, x, 4, lambda v: utility(v) + utility(added))
    assert torch.equal(x, plain_run(kind, 6))
    assert torch.equal(frozen, start()) and torch.equal(unused, start())
    assert added.sum().item() == pytest.approx(1)
    assert not torch.allclose(added, tb.Budget(1).project(start()))


def test_sparse_gradients_equal_dense_ones(kind):
    ends = []
    for sparse in (True, False):
        table = torch.nn.Embedding.from_pretrained(torch.full((4, 6), 0.2), False, sparse=sparse)
        if kind == "boosted":
            optimizer = tb.Boosted(torch.optim.SGD(table.parameters(), 0.1), tb.Budget(2), seed=0)
        else:
            optimizer = build(kind, table.parameters())
        for t in range(6):
            rows = torch.tensor([t % 3, 1, 1])
            optimizer.step(
                lambda o=optimizer, e=table, r=rows: backward(
                    o, r, lambda i: sum(map(utility, e(i)))
                )
            )
        ends.append(table.weight)
    assert_close(*ends, 1e-6)
    assert ends[0][1].sum() > (1.3 if kind in PAPER_KINDS else 1.21)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_keeps_small_updates(kind, dtype):
    ends = []
    for precision in (dtype, torch.float32):
        x = torch.nn.Parameter(torch.full((6,), 0.5, dtype=precision))
        optimizer = build(kind, [x], tb.Box())
        optimizer.param_groups[0]["lr"] = 1e-4 if kind == "boosted" else 2e-3
        ends.append(advance(optimizer, x, 300, torch.sum))
    assert ends[0].dtype == dtype and ends[1][0] > 0.515
    assert_close(*ends, torch.finfo(dtype).eps / 2)


class FlakyBudget(tb.Budget):
    failing = False

    def project(self, y):
        if self.failing:
            raise tb.ProjectionError("the solver gave up")
        return super().project(y)


@pytest.mark.parametrize("fault", [KeyError, KeyboardInterrupt, "gradient", "solver"])
def test_a_fault_leaves_the_last_good_state(kind, fault):
    ends = []
    for faulty in (False, True):
        x, other, flaky = start(), start(), FlakyBudget(2)
        optimizer = build(
            kind, [{"params": [other]}, {"params": [x], "constraint": flaky}], first_round=7
        )

        def f(v, other=other):
            return utility(v) + utility(other)

        def closure(o=optimizer, x=x, f=f):
            backward(o, x, (lambda v: (v * 0).sqrt().sum()) if fault == "gradient" else f)
            if isinstance(fault, type):
                raise fault

        before = torch.cat([advance(optimizer, x, 2, f), other.detach()])
        if faulty:
            flaky.failing = True
            error = {"gradient": ValueError, "solver": tb.ProjectionError}.get(fault, fault)
            with pytest.raises(error, match="sqrt" if fault == "gradient" else None):
                optimizer.step(closure)
            flaky.failing = False
            assert torch.equal(torch.cat([x, other]), before)
        ends.append(torch.cat([advance(optimizer, x, 4, f), other]))
    assert torch.equal(*ends)


@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.LinearLR(o, 1, 0.0, total_iters=5),
        lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=9, cycle_momentum=False),
        lambda o: lr_scheduler.CyclicLR(o, 0.01, 0.1, 3, cycle_momentum=False),
        lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 3),
        lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 4, 1)),
    ],
)
def test_schedules_set_the_rate(kind, schedule):
    x, y = start(), start()
    optimizer, by_hand = build(kind, [x]), build(kind, [y])
    scheduler = schedule(optimizer)
    for _ in range(8):
        by_hand.param_groups[0]["lr"] = max(scheduler.get_last_lr()[0], 0)
        advance(by_hand, y)
        advance(optimizer, x)
        scheduler.step()
    assert_close(x, y, 1e-12)
    assert not torch.equal(x, plain_run(kind, 8))


def test_a_tensor_rate_that_is_changed_in_place(kind):
    x, rate = start(), torch.tensor(0.05)
    core = {"ascent": tb.BoostedAscent, "auto": tb.AutoBoost}.get(kind.split()[-1])
    optimizer = core([x], tb.Budget(2), rate) if core else tb.Boosted(torch.optim.SGD([x], rate))
    moved = advance(optimizer, x)
    rate.zero_()
    assert torch.equal(advance(optimizer, x, 2), moved) and not torch.equal(moved, start())


def test_a_compiled_step(kind):
    torch.compiler.reset()
    x = start()
    optimizer = build(kind, [x])
    step = torch.compile(optimizer.step, backend="eager")
    for _ in range(5):
        optimizer.train()
        backward(optimizer, x)
        step()
    assert torch.equal(x, plain_run(kind, 5))


@pytest.mark.filterwarnings("ignore")
def test_a_model_scripts_once_its_hooks_are_removed(kind):
    model = torch.nn.Linear(6, 1, bias=False)
    with build(kind, model.parameters()).attach(model):
        model(torch.ones(6))
    assert torch.equal(torch.jit.script(model.eval())(torch.eye(6)).T, model.weight)


@pytest.mark.parametrize("dim", [0, 1, None])
def test_the_constraint_follows_dim(kind, dim):
    values = torch.rand(2, 3, 4, dtype=torch.float64)

    def as_rows(tensor):
        return tensor.flatten() if dim is None else tensor.movedim(dim, -1)

    x, rows = torch.nn.Parameter(values / 2), torch.nn.Parameter(as_rows(values / 2).clone())
    options = {"constraint": tb.Budget(1.5, equal=True), "monotone": False}
    advance(build(kind, [x], dim=dim, **options), x, 9, lambda v: (v * values).log1p().sum())
    advance(build(kind, [rows], **options), rows, 9, lambda v: (v * as_rows(values)).log1p().sum())
    assert_close(as_rows(x), rows, 1e-12)
    with pytest.raises(ValueError, match="dim must"):
        build(kind, [x], dim=3)
    with pytest.warns(UserWarning, match="dim=0"):
        build(kind, torch.nn.Embedding(8, 1).parameters())
