"""`subset_by`: x ends on a subset, and on a good one."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import all_subsets, tensor
from runs import advance
from torch import nn

import torch_boost as tb

N = 24
RNG = np.random.default_rng(0)
F = tb.FacilityLocation(RNG.random((60, N)) ** 4)


class Ball(tb.Constraint):
    """Entries from 0 to 1 whose squares sum to at most 3.5, stated as a user would."""

    def project(self, y):
        low, high = torch.zeros_like(y[..., :1]), torch.ones_like(y[..., :1])
        for _ in range(30):
            factor = (low + high) / 2
            fits = (y * factor).clamp(0, 1).square().sum(-1, keepdim=True) <= 3.5
            low, high = factor.where(fits, low), high.where(fits, factor)
        return (y * low).clamp(0, 1)

    def linear_max(self, g):
        return self.project(1e3 * g / g.abs().amax(-1, keepdim=True))


# name: (the set, how many items it ends with)
SETS = {
    "count": (tb.Budget(4), 4),
    "exact count": (tb.Budget(4, equal=True), 4),
    "quotas": (tb.Partition(np.arange(N) % 3, [1, 2, 3]), 6),
    "box": (tb.Box(), None),
    "knapsack": (tb.Budget(9, weights=RNG.uniform(1, 5, N)), None),
    "knapsacks": (tb.Polytope(RNG.uniform(1, 5, (3, N)), 12), None),
    "half an item more": (tb.Budget(3.5), 3),
    "exact costs": (tb.Budget(11, weights=np.arange(N) % 3 + 3, equal=True), 3),
    "a lower limit": (tb.Polytope([np.arange(N) % 4 + 1.5, -np.ones(N)], [9, -4]), None),
    "ball": (Ball(), 3),
    "stated ball": (tb.ConvexSet(N, lambda x: [x >= 0, x <= 1, cp.sum_squares(x) <= 3.5]), 3),
}


def noisy(x):
    return F(x, torch.randint(60, (8,))).sum()


@pytest.mark.filterwarnings("ignore:the gradient says")
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("steps", "delay"), [(1, 1), (30, 1), (30, 9), (200, 3)])
def test_each_row_is_a_subset_by_the_horizon_and_stays(name, steps, delay):
    (constraint, whole), x = SETS[name], nn.Parameter(torch.zeros(2, N))
    optimizer = tb.DelayedFeedback(tb.AutoBoost([x], constraint, subset_by=steps, seed=0), delay)
    end = advance(optimizer, x, steps, noisy)
    assert constraint.contains(end) and not end.frac().any()
    assert whole is None or (end == 1).sum(1).tolist() == [whole] * 2
    assert torch.equal(advance(optimizer, x, 25, lambda v: -noisy(v)), end)


@pytest.mark.parametrize("how", ["equal items", "no arrivals", "no rate", "half precision"])
def test_it_ends_on_a_subset_whatever_happens(how):
    dtype = torch.bfloat16 if how == "half precision" else torch.float32
    x = nn.Parameter(torch.full((N,), 0.125, dtype=dtype))
    core = tb.AutoBoost([x], tb.Budget(3, equal=True), float(how != "no rate"), subset_by=12)
    optimizer = tb.DelayedFeedback(core, 99 if how == "no arrivals" else 1)
    assert sorted(advance(optimizer, x, 12, torch.sum).tolist()) == [0] * (N - 3) + [1] * 3


def test_the_room_that_a_fraction_leaves_goes_to_the_best_item_that_fits():
    worth, x = tensor([10, 9, 2, 1]), nn.Parameter(torch.zeros(4).double())
    optimizer = tb.AutoBoost([x], tb.Budget(5, weights=[3, 3, 2, 2]), subset_by=50, seed=0)
    assert advance(optimizer, x, 50, worth.dot).tolist() == [1, 0, 1, 0]


def test_items_that_all_cost_too_much_are_left_out():
    x = nn.Parameter(torch.zeros(3))
    optimizer = tb.AutoBoost([x], tb.Budget(1, weights=[2, 3, 4]), subset_by=5)
    assert advance(optimizer, x, 5, torch.sum).tolist() == [0, 0, 0]


def test_a_set_without_a_subset_ends_on_a_vertex_and_warns():
    x, constraint = nn.Parameter(torch.zeros(4)), tb.Budget(5, weights=[2, 2, 4, 4], equal=True)
    optimizer = tb.AutoBoost([x], constraint, subset_by=5)
    with pytest.warns(UserWarning, match="no subset"):
        end = advance(optimizer, x, 5, torch.sum)
    assert constraint.contains(end) and end.frac().count_nonzero() == 1


def test_another_upper_bound_stands_for_an_item_that_is_in():
    x = nn.Parameter(torch.zeros(4).double())
    optimizer = tb.AutoBoost([x], tb.Budget(1, upper=0.5), subset_by=30, seed=0)
    assert advance(optimizer, x, 30, tensor([1, 4, 2, 3]).dot).tolist() == [0, 0.5, 0, 0.5]


@pytest.mark.parametrize("saved_at", [10, 40])
def test_a_checkpoint_carries_the_horizon(saved_at):
    x, y = (nn.Parameter(torch.zeros(N)) for _ in range(2))
    first, second = tb.AutoBoost([x], tb.Budget(4), subset_by=30), tb.AutoBoost([y], tb.Budget(4))
    y.data.copy_(advance(first, x, saved_at, F))
    second.load_state_dict(first.state_dict())
    assert torch.equal(advance(second, y, 20, F), advance(first, x, 20, F)) and not y.frac().any()


@pytest.mark.parametrize("seed", range(3))
def test_sixty_batches_come_near_the_best_subset(seed):
    f = tb.FacilityLocation(np.random.default_rng(seed).random((200, 12)) ** 4)
    subsets, x = all_subsets(12), nn.Parameter(torch.zeros(12))
    optimizer = tb.AutoBoost([x], tb.Budget(3), subset_by=60, seed=seed)
    advance(optimizer, x, 60, lambda v: f(v, torch.randint(200, (32,))))
    assert f(x) >= 0.97 * f(tensor(subsets[subsets.sum(1) == 3])).max()


def test_points_in_a_plane_end_near_a_grid():
    points = np.random.default_rng(0).random((1000, 2))
    f, errors = tb.FacilityLocation.from_features(points), []
    for _ in range(3):
        x = nn.Parameter(torch.zeros(1000))
        optimizer = tb.AutoBoost([x], tb.Budget(9), subset_by=150)
        advance(optimizer, x, 150, lambda v: f(v, torch.randint(1000, (64,))))
        errors.append(((points[:, None] - points[x == 1]) ** 2).sum(-1).min(1).mean())
    assert np.mean(errors) < 1.3 / (6 * 9)  # a random subset has about 2.4 / (6·9)


def test_a_slack_budget_leaves_out_what_harms():
    worth, x = tensor([2, -1, 0.5, -3, -0.2]), nn.Parameter(torch.full((5,), 0.5).double())
    optimizer = tb.AutoBoost([x], tb.Budget(4), subset_by=40, monotone=False)
    assert advance(optimizer, x, 40, worth.dot).tolist() == [1, 0, 1, 0, 0]


@pytest.mark.parametrize("doubt", [True, False])
def test_without_doubt_a_warm_start_is_not_held_back(doubt):
    x = nn.Parameter(torch.eye(N)[0])
    optimizer = tb.AutoBoost([{"params": [x], "doubt": doubt}], tb.Budget(1), subset_by=100)
    assert (advance(optimizer, x, 5, lambda v: 0 * v.sum())[0] < 0.9) == doubt


@pytest.mark.parametrize("bad", [0, 2.5, "9"])
def test_a_bad_horizon_is_refused(bad):
    with pytest.raises((ValueError, TypeError), match="subset_by"):
        tb.AutoBoost([nn.Parameter(torch.zeros(3))], tb.Budget(1), subset_by=bad)


def test_adams_learning_rate_is_pointed_out():
    x = nn.Parameter(torch.zeros(N))
    with pytest.warns(UserWarning, match="hardly moves"):
        advance(tb.AutoBoost([x], tb.Budget(4), lr=1e-3, subset_by=40), x, 40, noisy)


@pytest.mark.filterwarnings("error")
def test_a_schedule_that_starts_and_ends_near_0_is_not_taken_for_adams_rate():
    x = nn.Parameter(torch.zeros(N))
    optimizer = tb.AutoBoost([x], tb.Budget(4), subset_by=40)
    cycle = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, 1, 41, div_factor=1000, cycle_momentum=False
    )
    for _ in range(40):
        advance(optimizer, x, 1, noisy)
        cycle.step()
    assert x.sum() == 4


@pytest.mark.parametrize(
    "constraint",
    [tb.Budget(0.1), tb.Budget(1, weights=[2] * N), tb.Partition(np.arange(N) % 3, 0.5)],
)
def test_a_budget_that_no_item_fits_is_pointed_out(constraint):
    x = nn.Parameter(torch.zeros(N))
    with pytest.warns(UserWarning, match="no item fits"):
        assert not advance(tb.AutoBoost([x], constraint, subset_by=10), x, 10, noisy).any()


@pytest.mark.filterwarnings("error:no item fits", "ignore:the gradient says")
@pytest.mark.parametrize(("limit", "worth"), [(0, 1), (4, -1)])
def test_a_subset_may_be_empty_by_right(limit, worth):
    x = nn.Parameter(torch.zeros(N))
    optimizer = tb.AutoBoost([x], tb.Budget(limit), subset_by=10)
    assert not advance(optimizer, x, 10, lambda v: worth * v.sum()).any()
