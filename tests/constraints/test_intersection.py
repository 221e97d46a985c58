"""`a & b`. The contract of every set is in `test_every_set.py`."""

import itertools

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_close, piqp_projection, tensor
from scipy.optimize import milp
from torch import nn

import torch_boost as tb

W, A = np.array([1.0, 2, 3, 1, 2, 3]), np.random.default_rng(0).random((2, 6))
# name: (the set, the same as cvxpy constraints)
SETS = {
    "box": (tb.Box(0.05, 0.6), lambda x: [x >= 0.05, x <= 0.6]),
    "count": (tb.Budget(1.5), lambda x: [x >= 0, x <= 1, cp.sum(x) <= 1.5]),
    "costs": (tb.Budget(2, weights=W, upper=None, equal=True), lambda x: [x >= 0, W @ x == 2]),
    "quotas": (tb.Partition([0, 1] * 3, 0.7), lambda x: [x >= 0, x[:2] + x[2:4] + x[4:] <= 0.7]),
    "polytope": (tb.Polytope(A, 0.8), lambda x: [x >= 0, x <= 1, A @ x <= 0.8]),
    "ball": (tb.ConvexSet(6, lambda x: [cp.norm(x) <= 0.7]), lambda x: [cp.norm(x) <= 0.7]),
}


@pytest.mark.parametrize("names", itertools.combinations_with_replacement(SETS, 2), ids="&".join)
def test_every_pair_agrees_with_cvxpy(names):
    (first, first_rows), (second, second_rows) = (SETS[name] for name in names)
    x, y = cp.Variable(6), np.random.default_rng(0).normal(size=6)
    rows = first_rows(x) + second_rows(x)
    cp.Problem(cp.Minimize(cp.sum_squares(x - y)), rows).solve(cp.CLARABEL)
    assert_close((first & second).project(y), x.value, 1e-3)
    best = cp.Problem(cp.Maximize(y @ x), rows).solve(cp.CLARABEL)
    assert y @ (second & first).linear_max(y).numpy() == pytest.approx(best, abs=1e-6)


def test_sets_of_any_size_stay_so():
    both = tb.Budget(1, equal=True) & tb.Box(0, 0.3)
    for n in (4, 100, 5):
        assert_close(both.project(np.zeros(n)), np.full(n, 1 / n))
    with pytest.raises(ValueError, match="spend at most 0.9, but must spend 1"):
        both.project(np.zeros(3))


@pytest.mark.parametrize("equalities", itertools.product([False, True], repeat=2), ids=str)
@pytest.mark.parametrize("scale", [0.3, 100])
def test_many_quotas_within_a_budget(equalities, scale):
    rng, groups = np.random.default_rng(0), np.arange(120) % 30
    costs, limits = rng.uniform(1, 9, 120), np.r_[0, rng.integers(1, 3, 29)]
    total = torch.tensor(4.5 * limits.sum(), dtype=torch.float64, requires_grad=True)
    budget = tb.Budget(total, weights=costs, equal=equalities[1])
    both = tb.Partition(groups, limits, equal=equalities[0]) & budget
    y = tensor(scale * rng.normal(size=120) + costs / 9, requires_grad=True)
    rows, sides = np.r_[np.eye(30)[groups].T, [costs]], np.r_[limits + 1e-12, total.item()]
    is_equal = np.repeat(equalities, [30, 1])
    stated = [
        part[kind] if kind.any() else None
        for kind in (~is_equal, is_equal)
        for part in (rows, sides)
    ]
    x = both.project(y)
    assert both.contains(x, atol=1e-12)
    assert_close(x, piqp_projection(y.detach(), *stated), 1e-6)
    assert torch.autograd.gradcheck(
        lambda y, total: both.project(y, total=total), (y, total), fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize("third", [tb.Box(), SETS["ball"][0]], ids=["linear", "convex"])
def test_learnable_limits_stay_the_users_own(third):
    count, cost = nn.Parameter(tensor(1.0)), nn.Parameter(tensor(5.0))
    layer = tb.ProjectionLayer(tb.Budget(count) & third & tb.Budget(cost, weights=W))
    assert dict(layer.named_parameters()) == {"total": count, "total_2": cost}
    y = torch.ones(6, dtype=torch.float64)
    layer(y).sum().backward()
    assert_close([count.grad, cost.grad], [1, 0], 1e-3)
    cost.data.fill_(0.5)
    assert_close(layer.constraint.project(y) @ tensor(W), 0.5, 1e-6)
    assert_close(layer(y.expand(2, 6), total_2=[0.2, 0.4]) @ tensor(W), [0.2, 0.4], 1e-6)


def test_labels_are_aligned_with_each_other_and_with_the_objective():
    groups = pd.Series({"a": 0, "b": 0, "c": 1, "d": 1})
    costs = pd.Series({"d": 4, "b": 3, "a": 1, "c": 1})
    scores = pd.Series({"c": 1.0, "a": 1, "d": 9, "b": 5})
    one_of_each = tb.Partition(groups, 1, equal=True)
    both = one_of_each & tb.Budget(5, weights=costs)
    assert both.linear_max([0, 0, 0, 1])[3] == 1 and not both.contains([0, 1, 0, 1])
    assert sorted(tb.select(tb.Modular(scores), both).labels) == ["a", "d"]
    # Sets without labels are in the order of the first that has some.
    for no_d in (
        tb.Box(0, [1, 1, 1, 0]),
        tb.ConvexSet(4, lambda x: [x >= 0, x <= 1, x[3] <= 0]),
    ):
        found = tb.select(tb.Modular(scores), no_d & tb.Box() & both, effort=0.1)
        assert sorted(found.labels) == ["b", "c"]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (tb.Budget(1.5, weights=W), "empty.*spend at least 2, but the limit is 1.5"),
        (tb.Budget(9, weights=W, equal=True), "empty.*spend at most 6, but must spend 9"),
        (tb.Box([0, 0, 2, 0, 0, 0], 3), "empty: entry 2 is at least 2 in Box.*at most 1"),
        (tb.Partition([0, 1] * 3, 0.5), "empty: no point is in both"),
        (SETS["ball"][0], "empty: no point is in both"),
        (tb.Box(0, [1, 1]), "has size 6.*has size 2"),
    ],
)
def test_an_empty_intersection_is_refused_with_the_reason(second, message):
    with pytest.raises(ValueError, match=message):
        tb.Partition([0, 1] * 3, 1, equal=True) & second


def test_a_users_own_set_is_refused_in_words():
    class Own(tb.Constraint):
        project = linear_max = staticmethod(torch.tanh)

    for pair in ((Own(), tb.Box()), (tb.Box(), Own())):
        with pytest.raises(TypeError, match="cannot combine.*Own"):
            pair[0] & pair[1]


@pytest.mark.parametrize("kind", ["least error", "worth follows cost", "at most one"])
def test_one_option_of_each_group_within_a_cost_is_near_the_optimum(kind):
    rng, groups, bits = np.random.default_rng(0), np.arange(800) // 4, np.array([2, 3, 4, 8.0])
    costs = (rng.lognormal(12, 1, (200, 1)).round() * bits).ravel()
    worth = -(rng.lognormal(5, 1, (200, 1)) * 4**-bits).ravel()
    if kind != "least error":
        worth = costs + rng.uniform(0, 1e5, 800)
    total, equal = 1.3 * costs[::4].sum(), kind != "at most one"
    rows = [(np.eye(200)[groups].T, int(equal), 1), (costs[None] / total, 0, 1)]
    best = -milp(-worth, integrality=np.ones(800), bounds=(0, 1), constraints=rows).fun
    both = tb.Partition(groups, 1, equal=equal) & tb.Budget(total, weights=costs)
    x = nn.Parameter(torch.zeros(800))
    optimizer = tb.AutoBoost([x], both, subset_by=60, seed=0)
    for _ in range(60):
        optimizer.step(lambda: (optimizer.zero_grad(), (-x @ tensor(worth).float()).backward()))
    found = tb.select(tb.Modular(worth), both, effort=0.1, seed=0)
    for subset in (x.detach().numpy(), np.isin(range(800), found.indices) * 1.0):
        assert set(subset) == {0, 1} and costs @ subset <= total
        assert set(subset.reshape(200, 4).sum(1)) <= {int(equal), 1}
        assert worth @ subset >= best - 0.01 * abs(best)


@pytest.mark.parametrize("seed", [4, 7])
def test_a_horizon_fills_the_room_that_a_split_group_leaves(seed):
    rng, bits = np.random.default_rng(seed), np.array([2, 3, 4, 8.0])
    sizes = rng.lognormal(0, 1, (8, 1))
    costs, errors = sizes * bits, rng.lognormal(0, 1.5, (8, 1)) * 4**-bits
    choices = np.array([*itertools.product(range(4), repeat=8)])
    fits = costs[range(8), choices].sum(1) <= 3.5 * sizes.sum()
    budget = tb.Budget(3.5 * sizes.sum(), weights=costs.ravel())
    x, error = nn.Parameter(torch.zeros(32)), tensor(errors.ravel()).float()
    one_of_each = tb.Partition(np.arange(32) // 4, 1, equal=True)
    optimizer = tb.AutoBoost([x], one_of_each & budget, subset_by=100, seed=0)
    for _ in range(100):
        optimizer.step(lambda: (optimizer.zero_grad(), (error @ x).backward()))
    assert error @ x <= 1.01 * errors[range(8), choices[fits]].sum(1).min()


def test_gates_and_rounding_take_an_intersection():
    both = tb.Partition([0, 0, 0, 1, 1, 1], 1, equal=True) & tb.Budget(4, weights=W)
    for seed in range(5):
        chosen = tb.round_to_subset(both.project(torch.rand(6)), both, seed=seed)
        assert both.contains(np.isin(range(6), chosen) * 1.0)
    gate = tb.Gate(6, both, steps=40)
    optimizer = tb.AutoBoost(gate.parameters(), seed=0)
    for _ in range(40):
        optimizer.zero_grad(), (-gate(torch.tensor([1.0, 2, 9, 1, 2, 3]))).sum().backward()
        optimizer.step()
    assert gate.weight.tolist() == [0, 0, 1, 1, 0, 0]
