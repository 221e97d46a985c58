"""With a horizon, an f that is not multilinear gets its gradients at random subsets."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from oracles import all_subsets, tensor
from runs import advance, backward
from torch import nn

import torch_boost as tb

N = 14
RNG = np.random.default_rng(0)
NEAR = tensor(RNG.random((60, N)) ** 6)
COSTS = RNG.uniform(1, 3, (2, N))
SUBSETS = tensor(all_subsets(N))


def soft_maximum(x):
    return (x @ NEAR.to(x).T + 1e-3).log().mean(-1).sum()


def start(*rows, n=N):
    return nn.Parameter(torch.zeros(*rows, n, dtype=torch.float64))


def queries(optimizer, x, steps, f):
    """For each step, the iterate and what the pass saw."""
    seen = []
    for _ in range(steps):
        iterate = x.detach().clone()
        optimizer.train()
        seen.append((iterate, x.detach().clone()))
        advance(optimizer, x, 1, f)
    return seen


def is_sampled(optimizer, x):
    iterate = x.detach().clone()
    optimizer.train()
    is_moved = not torch.equal(x, iterate)
    optimizer.eval()
    return is_moved


LIMITS = {
    "count": (tb.Budget(4), np.ones((1, N)), 4),
    "quotas": (tb.Partition(np.arange(N) % 2, 2), np.eye(2)[np.arange(N) % 2].T, 2),
    "knapsack": (tb.Budget(8, weights=COSTS[0]), COSTS[:1], 8),
    "polytope": (tb.Polytope(COSTS, 8), COSTS, 8),
}


@pytest.mark.parametrize("delay", [1, 4])
@pytest.mark.parametrize("name", LIMITS)
def test_each_row_comes_near_the_best_subset(name, delay):
    """Each row has a utility of its own. 0 is the mean of the full subsets, and 1 the optimum."""
    (constraint, usage, limit), x = LIMITS[name], start(12)
    near = tensor(np.random.default_rng(1).random((12, 60, N)) ** 6)

    def values(rows):
        return ((near @ rows[..., None]) + 1e-3).log().mean((-1, -2))

    left = limit - SUBSETS @ tensor(usage).T
    has_room = ((tensor(usage) <= left[..., None]).all(1) & (SUBSETS == 0)).any(1)
    full = values(SUBSETS[(left >= 0).all(1) & ~has_room, None])
    optimizer = tb.DelayedFeedback(tb.AutoBoost([x], constraint, subset_by=150, seed=0), delay)
    end = advance(optimizer, x, 150, lambda v: values(v).sum())
    assert constraint.contains(end) and not end.frac().any()
    shares = (values(end) - full.mean(0)) / (full.amax(0) - full.mean(0))
    assert shares.mean() > (0.65 if name == "polytope" else 0.75)


def test_it_finds_the_generalist_that_the_gradient_at_x_passes_over():
    """A thin spread of 40 specialists beats item 0, but any subset without item 0 is poor."""
    serves = torch.cat([torch.full((40, 1), 0.3), 30 * torch.eye(40)], 1).double()

    def has_generalist(multilinear):
        x = start(n=41)
        optimizer = tb.AutoBoost([x], tb.Budget(3), subset_by=150, multilinear=multilinear, seed=0)
        return advance(optimizer, x, 150, lambda v: (serves @ v + 1e-3).log().mean())[0] == 1

    assert has_generalist(None) and has_generalist(False) and not has_generalist(True)


def wide(seed):
    return tensor(np.random.default_rng(seed).random((300, 80)) ** 8)


UTILITIES = {
    "facility location": (True, lambda m: tb.FacilityLocation(m)),
    "product": (True, lambda m: lambda x, b: -(1 - m[b] * x).prod(1).sum()),
    "linear": (True, lambda m: lambda x, b: (m[b] @ x).sum()),
    "logarithm": (False, lambda m: lambda x, b: (m[b] @ x + 0.01).log().sum()),
    "capped": (False, lambda m: lambda x, b: (m[b] @ x).clamp(max=1).sum()),
    "hard maximum": (False, lambda m: lambda x, b: (m[b] * x).amax(1).sum()),
}


@pytest.mark.parametrize("name", UTILITIES)
def test_the_default_finds_out_which_kind_f_is(name):
    is_multilinear, build = UTILITIES[name]
    verdicts = []
    for seed in range(5):
        f, x = build(wide(seed)), start(n=80)
        optimizer = tb.AutoBoost([x], tb.Budget(8), subset_by=150, seed=seed)
        advance(optimizer, x, 45, lambda v, f=f: f(v, torch.randint(300, (64,))))
        verdicts.append(not is_sampled(optimizer, x))
    assert verdicts.count(is_multilinear) >= (4 if is_multilinear else 5)


def test_each_parameter_has_its_own_verdict():
    x, y, m = start(n=80), start(n=80), wide(0)
    optimizer = tb.AutoBoost([x, y], tb.Budget(8), subset_by=150, seed=0)
    advance(optimizer, x, 30, lambda v: (m @ v + 0.01).log().sum() + (m @ y).sum())
    assert is_sampled(optimizer, x) and not is_sampled(optimizer, y)


@pytest.mark.parametrize("name", LIMITS)
def test_a_soft_sample_spends_what_x_does_and_follows_it(name):
    (constraint, usage, _), x = LIMITS[name], start()
    optimizer = tb.AutoBoost([x], constraint, subset_by=100, multilinear=False, seed=0)
    iterates, samples = map(torch.stack, zip(*queries(optimizer, x, 100, soft_maximum)[10:]))
    rows = tensor(np.ones((1, N)) if name == "polytope" else usage)
    assert ((samples > 0) & (samples <= 1)).all()
    assert ((samples @ rows.T) / (iterates @ rows.T) - 1).abs().median() < 0.03
    assert (samples - iterates)[-30:].mean(0).abs().max() < 0.25
    assert not is_sampled(optimizer, x)


def test_a_sample_keeps_each_entrys_bounds():
    lower, upper = tensor([1, 0, 0, 0] + [0] * 10), tensor([1, 0, 0.5, 1] + [1] * 10)
    for constraint, least in ((tb.Box(lower, upper), lower), (tb.Budget(3, upper=upper), 0)):
        x = start()
        optimizer = tb.AutoBoost([x], constraint, subset_by=30, multilinear=False)
        samples = torch.stack([seen for _, seen in queries(optimizer, x, 30, soft_maximum)])
        assert ((samples >= least) & (samples <= upper)).all() and samples[:, 3].std() > 0


@pytest.mark.parametrize("constraint", [tb.Box(), tb.Budget(10), tb.Partition([0, 1] * 7, 6)])
def test_samples_leave_out_what_harms(constraint):
    worth, x = tensor([3, -1, 2, -3, -2, 1, -1] * 2), start()
    optimizer = tb.AutoBoost([x], constraint, subset_by=150, multilinear=False, seed=0)
    assert advance(optimizer, x, 150, worth.dot).tolist() == (worth > 0).tolist()


@pytest.mark.parametrize("multilinear", [None, False])
def test_an_empty_start_is_left_when_items_only_gain_together(multilinear):
    """Each of 12 items costs 2, and the first 8 gain 1 from each other. None gains alone."""
    links, x = torch.block_diag(1 - torch.eye(8), torch.zeros(4, 4)).double(), start(n=12)
    optimizer = tb.AutoBoost([x], tb.Box(), subset_by=100, multilinear=multilinear, monotone=False)
    end = advance(optimizer, x, 100, lambda v: v @ links @ v / 2 - 2 * v.sum())
    assert end.tolist() == [1] * 8 + [0] * 4


@pytest.mark.parametrize("seed", range(6))
def test_one_sample_does_not_fill_a_box(seed):
    worth, x = tensor(np.random.default_rng(seed).random(60)), start(n=60)
    group = {"params": [x], "doubt": False}
    optimizer = tb.AutoBoost([group], tb.Box(), subset_by=200, monotone=False, seed=seed)
    seen = queries(optimizer, x, 200, lambda v: worth @ v**2 - 0.6 * v.sum())
    assert torch.stack([iterate.sum() for iterate, _ in seen]).diff().max() < 30


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_the_scale_and_the_sign_of_the_gradient_do_not_matter(scale):
    def run(factor):
        x = nn.Parameter(torch.zeros(N))
        optimizer = tb.AutoBoost([x], tb.Budget(4), subset_by=60, maximize=factor < 0, seed=0)
        return advance(optimizer, x, 40, lambda v: factor * soft_maximum(v))

    torch.testing.assert_close(run(-scale), run(1))


@pytest.mark.parametrize("f", [torch.sum, lambda v: 0 * v.sum()])
@pytest.mark.parametrize("constraint", [tb.Budget(3), tb.Partition([0, 1] * 7, [3, 0])])
def test_items_that_do_not_differ_do_no_harm(f, constraint):
    x = nn.Parameter(torch.zeros(N))
    optimizer = tb.AutoBoost([x], constraint, subset_by=60, multilinear=False)
    end = advance(optimizer, x, 60, f)
    assert constraint.contains(end) and not end.frac().any() and f(end) == f(torch.ones(3))


def test_the_constraint_may_run_along_any_dim():
    x, y = start(3), nn.Parameter(torch.zeros(N, 3).double())
    by_row = tb.AutoBoost([x], tb.Budget(4), subset_by=60, seed=0)
    by_column = tb.AutoBoost([y], tb.Budget(4), subset_by=60, seed=0, dim=0)
    transposed = advance(by_column, y, 30, lambda v: soft_maximum(v.T))
    torch.testing.assert_close(transposed.T, advance(by_row, x, 30, soft_maximum))


class Chooser(nn.Module):
    def __init__(self):
        super().__init__()
        self.x, self.norm = start(), nn.BatchNorm1d(1, affine=False).double()

    def forward(self):
        self.norm(self.x[:, None])
        return -soft_maximum(self.x)


def test_closures_hooks_and_no_delay_give_the_same_run():
    def run(way):
        model = Chooser()
        optimizer = tb.AutoBoost([model.x], tb.Budget(4), subset_by=60, seed=0)
        optimizer = tb.DelayedFeedback(optimizer) if way == "no delay" else optimizer
        if way == "hooks":
            optimizer.attach(model)
        for _ in range(30):
            optimizer.zero_grad()
            if way == "closure":
                optimizer.step(lambda: model().backward())
                continue
            if way != "hooks":
                optimizer.train()
            model().backward()
            optimizer.eval()  # as an evaluation between the pass and the step would
            optimizer.step()
        return model.state_dict()

    by_hand = run("by hand")
    assert by_hand["norm.num_batches_tracked"] == 30
    for way in ("closure", "hooks", "no delay"):
        torch.testing.assert_close(run(way), by_hand, rtol=0, atol=0)


def test_deferred_rounds_are_the_same_as_known_delays():
    x, y, tickets = start(), start(), []
    known, deferring = (
        tb.DelayedFeedback(tb.AutoBoost([v], tb.Budget(4), subset_by=60, seed=0), 3) for v in (x, y)
    )
    for _ in range(40):
        if len(tickets) >= 2:
            deferring.deliver(tickets[-2].round, lambda: backward(deferring, y, soft_maximum))
        tickets.append(deferring.defer())
    assert torch.equal(advance(known, x, 40, soft_maximum), y) and is_sampled(deferring, y)


@pytest.mark.parametrize("is_mid_step", [False, True])
@pytest.mark.parametrize("saved_at", [5, 11, 25])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_resumed_run_is_bit_for_bit(saved_at, is_mid_step, dtype):
    def build(x, seed):
        core = tb.AutoBoost([x], LIMITS["quotas"][0], subset_by=60, seed=seed)
        return tb.DelayedFeedback(core, lambda round: 1 + round % 3)

    x, file = nn.Parameter(torch.zeros(2, N, dtype=dtype)), io.BytesIO()
    optimizer = build(x, 0)
    advance(optimizer, x, saved_at, soft_maximum)
    if is_mid_step:
        optimizer.train()
    torch.save(optimizer.state_dict(), file)
    y = nn.Parameter(x.detach().clone())
    resumed = build(y, 1)
    if is_mid_step:
        resumed.train()  # what it draws now must not outlive the load
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    twins = [
        (y, resumed),
        copy.deepcopy((x, optimizer)),
        pickle.loads(pickle.dumps((x, optimizer))),
    ]
    expected = advance(optimizer, x, 20, soft_maximum)
    assert all(torch.equal(advance(twin, v, 20, soft_maximum), expected) for v, twin in twins)


@pytest.mark.parametrize("failing_at", [9, 20])
def test_a_failed_step_uses_nothing_up(failing_at):
    x, y = start(), start()
    plain, disturbed = (tb.AutoBoost([v], tb.Budget(4), subset_by=60, seed=0) for v in (x, y))
    advance(disturbed, y, failing_at, soft_maximum)
    with pytest.raises(ValueError, match="finite|NaN"):
        advance(disturbed, y, 1, lambda v: v.sum() * torch.nan)
    expected = advance(plain, x, failing_at + 10, soft_maximum)
    assert torch.equal(advance(disturbed, y, 10, soft_maximum), expected)


@pytest.mark.parametrize(
    "how", ["multilinear", "no horizon", "short", "others", "no boost", "gate"]
)
def test_these_runs_never_sample(how):
    gate, weight = tb.Gate(N, 4, steps=30), nn.Parameter(torch.zeros(1))
    x = gate.weight if how == "gate" else start()
    settings = {"multilinear": {"multilinear": True}, "no horizon": {"subset_by": None}}
    settings |= {"short": {"subset_by": 20}, "no boost": {"boost": False}}
    settings |= {"gate": {"multilinear": False}}
    group = {"params": [x], "subset_by": 30, **settings.get(how, {})}
    others = torch.optim.SGD([weight], 0.1) if how == "others" else None
    optimizer = tb.AutoBoost([group], tb.Budget(4), others=others)
    assert all(torch.equal(*pair) for pair in queries(optimizer, x, 8, soft_maximum))


def test_beside_others_it_samples_when_told_to_and_then_needs_the_query_point():
    x, weight = start(), nn.Parameter(torch.zeros(()))
    others = torch.optim.SGD([weight], 0.1)
    optimizer = tb.AutoBoost([x], tb.Budget(4), subset_by=30, multilinear=False, others=others)
    advance(optimizer, x, 15, lambda v: soft_maximum(v) + weight)
    assert is_sampled(optimizer, x) and weight.item() == pytest.approx(1.5)
    advance(optimizer, x, 1, soft_maximum)
    backward(optimizer, x, soft_maximum)
    with pytest.raises(RuntimeError, match="opt.train"):
        optimizer.step()


@pytest.mark.parametrize("name", ["f_k", "strict"])
def test_traps_are_escaped_on_the_way_to_a_horizon(name):
    def strict(v):
        a, b, c, d = v.reshape(-1, 4).T
        return (1 - (1 - a) * (1 - c) + b + 0.1 * (a + d)).sum()

    f, constraint, trap, optimum = {
        "f_k": (tb.Trap(15), tb.Budget(15, equal=True), tb.Trap(15).local_maximum(), 30),
        "strict": (strict, tb.Partition(np.arange(20) // 2, 1), tensor([1, 0, 0, 1] * 5), 10),
    }[name]
    for seed in range(2):
        x = nn.Parameter(trap.clone())
        optimizer = tb.AutoBoost([x], constraint, subset_by=800, seed=seed)
        assert f(advance(optimizer, x, 800, f)) > 0.99 * optimum


def test_a_bad_or_idle_setting_is_named():
    with pytest.raises(TypeError, match="multilinear must be True, False or None, got 'auto'"):
        tb.AutoBoost([start()], tb.Budget(1), subset_by=9, multilinear="auto")
    with pytest.warns(UserWarning, match="multilinear=False does nothing without subset_by"):
        tb.AutoBoost([start()], tb.Budget(1), multilinear=False)


def test_a_late_closure_that_calls_train_leaves_the_next_sample_alone():
    def run(calls_train):
        x = start()
        optimizer = tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(3), subset_by=60, seed=0))

        def closure():
            if calls_train:  # as an attached module does
                optimizer.train()
            backward(optimizer, x, soft_maximum)

        for _ in range(20):
            optimizer.deliver(optimizer.defer().round, closure)
        return x

    assert torch.equal(run(True), run(False))
