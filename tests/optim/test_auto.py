"""AutoBoost: its step, and its scout."""

import numpy as np
import pytest
import torch
from oracles import all_subsets, assert_close, strict_trap, tensor, trap, trap_start
from runs import advance, start, utility
from torch import nn

import torch_boost as tb

# name: (f, the set, a strict or flat local maximum, the optimum)
TRAPS = {
    "f_k": (trap, tb.Budget(15, equal=True), trap_start(), 30),
    "strict": (strict_trap, tb.Partition(np.arange(20) // 2, 1), tensor([1, 0, 0, 1] * 5), 10),
}


@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.parametrize(("scale", "delay"), [(1, 1), (1e5, 7), (1e-5, 1)])
def test_the_scout_leads_out_of_a_trap(name, scale, delay):
    f, constraint, stuck, optimum = TRAPS[name]
    x = nn.Parameter(stuck.clone())
    core = tb.AutoBoost([x], constraint, seed=0)
    optimizer = tb.DelayedFeedback(core, delay)
    early = f(advance(optimizer, x, 100, lambda v: scale * f(v)))
    assert f(advance(optimizer, x, 500, lambda v: scale * f(v))) >= 0.97 * optimum
    if name == "strict":  # rounding error alone can lead off f_k's flat maximum
        assert early == pytest.approx(f(stuck)) and 1 <= core.scout_wins <= 2


def test_without_the_scout_it_stays_in_the_trap():
    f, constraint, stuck, _ = TRAPS["strict"]
    x = nn.Parameter(stuck.clone())
    optimizer = tb.AutoBoost([{"params": [x], "boost": False}], constraint)
    assert torch.equal(advance(optimizer, x, 400, f), stuck) and not optimizer.scouted


def test_deferred_feedback_reaches_the_iterate_that_asked_for_it():
    f, constraint, stuck, optimum = TRAPS["strict"]
    x, y = nn.Parameter(stuck.clone()), nn.Parameter(stuck.clone())
    known, late = (tb.DelayedFeedback(tb.AutoBoost([p], constraint, seed=0), 4) for p in (x, y))
    tickets = []
    for t in range(400):
        if t >= 3:
            query = tickets[-3].query[0].requires_grad_()
            late.deliver(tickets[-3].round, torch.autograd.grad(-f(query), query))
        tickets.append(late.defer())
        late.load_state_dict(late.state_dict()) if t % 7 == 0 else None
    assert_close(y, advance(known, x, 400, f))
    assert f(y).item() == pytest.approx(optimum)


def test_the_scouts_rounds_are_announced_and_leave_the_iterate_alone():
    x, scouts = start(), 0
    optimizer = tb.AutoBoost([x], tb.Budget(2), lr=0.01, seed=0)
    for _ in range(69):
        before, announced = x.detach().clone(), optimizer.scouting
        optimizer.train()
        assert torch.equal(x, before) != announced
        assert torch.equal(advance(optimizer, x), before) == announced == optimizer.scouted
        scouts += announced
    assert scouts == 9


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("total", [1e-3, 1, 1e3])
def test_it_settles_on_an_interior_optimum_at_any_size_and_stays(n, total):
    worth, x = torch.rand(n, dtype=torch.float64) + 0.5, nn.Parameter(torch.zeros(n).double())
    optimizer = tb.AutoBoost([x], tb.Budget(total, upper=None), seed=0)
    for steps in [250] + [25] * 14:
        advance(optimizer, x, steps, lambda v: worth @ (v / total + 1e-9).sqrt())
        assert worth @ (x / total).sqrt() >= 0.9999 * worth.norm()
    assert (x / total / worth**2 * (worth @ worth) - 1).abs().median() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_minibatches_reach_the_best_subset(seed):
    f = tb.FacilityLocation(np.random.default_rng(seed).random((200, 12)) ** 4)
    subsets, x = all_subsets(12), nn.Parameter(torch.zeros(12))
    optimizer = tb.AutoBoost([x], tb.Budget(3), seed=seed)
    advance(optimizer, x, 500, lambda v: f(v, torch.randint(200, (32,))))
    assert f(x) >= 0.98 * f(tensor(subsets[subsets.sum(1) == 3])).max()


def test_a_non_monotone_utility():
    f, x = tb.GraphCut(np.random.default_rng(0).random((10, 10)) ** 4), nn.Parameter(torch.ones(10))
    optimizer = tb.AutoBoost([x], tb.Box(), monotone=False, seed=0)
    advance(optimizer, x, 300, f)
    assert f(optimizer.solution()[0]) >= 0.9 * f(tensor(all_subsets(10))).max()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_f_does_not_matter_in_float32(scale):
    ends = []
    for factor in (1, scale):
        x = start(torch.float32)
        optimizer = tb.AutoBoost([x], tb.Budget(2), seed=0)
        ends.append(advance(optimizer, x, 12, lambda v, s=factor: s * utility(v)))
    assert_close(*ends, 1e-4)


def test_one_huge_gradient_is_soon_forgotten():
    x = start()
    optimizer = tb.AutoBoost([x], tb.Budget(1), seed=0)
    advance(optimizer, x, 3)
    advance(optimizer, x, 1, lambda v: 1e12 * v[0])
    assert advance(optimizer, x, 60, lambda v: v[1] + v.sum())[1] == pytest.approx(1)


@pytest.mark.parametrize("heavy", [1e6, 1e15])
def test_one_huge_weight_does_not_blind_it_to_the_rest(heavy):
    f, x = tb.Modular([heavy, *range(1, 10)]), nn.Parameter(torch.zeros(10))
    expected = [1, 0, 0, 0, 0, 0, 0, 0, 1, 1]
    assert_close(advance(tb.AutoBoost([x], tb.Budget(3), seed=0), x, 200, f), expected, 1e-6)
    assert_close(tb.maximize(f, tb.Budget(3), torch.zeros(10), seed=0).x, expected, 1e-6)


@pytest.mark.parametrize("delay", [1, 3])
def test_without_a_horizon_noise_does_not_hold_it_back(delay):
    worth, x = tensor([1, 0.7, 0.1]), nn.Parameter(torch.zeros(3).double())
    optimizer = tb.DelayedFeedback(tb.AutoBoost([x], tb.Budget(1), seed=0), delay)
    advance(optimizer, x, 70, lambda v: v @ (worth * (1 + 0.3 * torch.randn(3))))
    assert x[0] > 0.95


def test_it_follows_a_drifting_optimum():
    x = nn.Parameter(torch.zeros(8).double())
    optimizer, phases = tb.AutoBoost([x], tb.Box(), seed=0), torch.arange(8.0)
    for t in range(900):
        best = 0.5 + 0.3 * (phases + max(t - 300, 0) / 100).sin()  # it rests, then moves
        advance(optimizer, x, 1, lambda v, best=best: -(v - best).square().sum())
        assert t < 400 or (x - best).abs().max() < 0.05


@pytest.mark.parametrize("period", [4, 10, 20])
def test_no_batch_of_a_fixed_order_is_always_the_scouts(period):
    x, own = start(), np.zeros(period)
    optimizer = tb.AutoBoost([x], tb.Budget(2), seed=period)
    for t in range(30 * period):
        own[t % period] += not optimizer.scouting
        advance(optimizer, x)
    assert own.min() >= 18


def test_two_steps_of_the_rule_by_hand():
    x, g = nn.Parameter(torch.full((4,), 0.5).double()), tensor([1, 2, 2, 4])
    optimizer, step = tb.AutoBoost([x], tb.Box(), lr=0.1), 0.1 * 0.14 * 2 * g / 5
    assert_close(advance(optimizer, x, 1, g.dot) - 0.5, step, 1e-7)
    assert_close(advance(optimizer, x, 1, g.dot) - 0.5, (2 + 0.55) * step, 1e-7)
    assert_close(optimizer.state[x]["move"], 1.55 * step, 1e-7)


@pytest.mark.parametrize("subset_by", [None, 30])
@pytest.mark.parametrize("n", [9, 33_000])
def test_rows_are_independent(n, subset_by):
    """A vector's numbers are floats and a matrix's are tensors, so this holds those together."""
    worth, rows = torch.rand(2, 3, n).double(), nn.Parameter(torch.zeros(2, 3, n).double())
    worth[0] *= 1e6
    worth[1, 0] = 0

    def run(x, w):
        horizon = {"subset_by": subset_by, "multilinear": True}  # samples differ between rows
        optimizer = tb.AutoBoost([x], tb.Budget(2), **horizon, seed=0)
        return advance(optimizer, x, 25, lambda v: (w * v.log1p()).sum())

    alone = [run(nn.Parameter(torch.zeros(n).double()), w) for w in worth.flatten(0, 1)]
    assert_close(run(rows, worth).flatten(0, 1), torch.stack(alone), 1e-9)


@pytest.mark.filterwarnings("error")
def test_a_quota_of_zero_gives_no_warning():
    x = nn.Parameter(torch.zeros(9))
    optimizer = tb.AutoBoost([x], tb.Partition([0, 1, 2] * 3, [2, 0, 1]))
    assert not advance(optimizer, x, 30, lambda v: (v + 0.1).log() @ torch.rand(9))[1::3].any()


def test_under_noise_it_nears_an_interior_optimum_faster_than_plain_ascent():
    worth, gaps = torch.linspace(0.5, 1.5, 100, dtype=torch.float64), []
    optimum = (100 * worth @ worth * 0.2).sqrt()  # of Σ w·√(x + 0.1), by Cauchy-Schwarz
    for build in (tb.AutoBoost, lambda *given: tb.BoostedAscent(*given, boost=False)):
        torch.manual_seed(0)
        x = nn.Parameter(torch.zeros(100).double())
        optimizer = build([x], tb.Budget(10))
        advance(optimizer, x, 300, lambda v: (v + 0.1).sqrt() @ (worth * (1 + torch.randn(100))))
        gaps.append(optimum - (x + 0.1).sqrt() @ worth)
    assert 0 < gaps[0] < 0.7 * gaps[1]


def test_it_leaves_the_even_spread_among_near_equal_items():
    points = np.random.default_rng(0).random((600, 2))
    f, x = tb.FacilityLocation.from_features(points), nn.Parameter(torch.zeros(600))
    advance(tb.AutoBoost([x], tb.Budget(16), seed=0), x, 200, f)
    error = ((points[:, None] - points[x.topk(16).indices]) ** 2).sum(-1).min(1).mean()
    assert error < 1.1 / (6 * 16)  # the mean squared distance to a regular grid's nodes


@pytest.mark.parametrize("earlier", [0, 1, 2])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_budget_that_tightens_on_a_scouts_round_is_kept(earlier, in_place):
    x, total = start(), torch.tensor(3.0, requires_grad=in_place)
    optimizer = tb.AutoBoost([x], tb.Budget(total), seed=0)
    while not (optimizer.scouting and (earlier := earlier - 1) < 0):
        advance(optimizer, x)
    total.data.fill_(1)
    if not in_place:
        optimizer.param_groups[0]["constraint"] = tb.Budget(1)
    assert advance(optimizer, x).sum() == pytest.approx(1) and optimizer.scouted


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: tb.AutoBoost([x]), "no constraint"),
        (lambda x: tb.AutoBoost([x], tb.Budget(1), others=torch.optim.SGD([x])), "also in others"),
        (lambda x: tb.AutoBoost([x], tb.Budget(1), others=[x]), "others must be"),
        (lambda x: tb.Gate(3, 4, steps=9), "only n=3"),
        (lambda x: tb.Gate(3, 1, steps=9)(x), "shape mismatch"),
    ],
)
def test_bad_arguments(build, message):
    x = start()
    with pytest.raises((ValueError, TypeError), match=message):
        build(x)
    assert torch.equal(x, start())
