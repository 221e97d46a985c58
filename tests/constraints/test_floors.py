"""`Budget(lower=)`, and the warning of a budget that cannot be spent."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_close, piqp_projection, tensor

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("seed", range(20))
def test_both_routines_agree_with_a_solver_on_floors_of_any_sign(seed):
    rng, equal = np.random.default_rng(seed), seed % 2 == 0
    weights, lower = rng.integers(0, 4, 9) + np.eye(9)[0], rng.uniform(-1, 1, 9)
    upper = lower + rng.integers(0, 3, 9) + np.eye(9)[0]
    total = weights @ (lower + rng.uniform(0.1, 0.9) * (upper - lower))
    budget = tb.Budget(total, weights=weights, lower=lower, upper=upper, equal=equal)
    y, row = tensor(rng.normal(size=(3, 9)) * 2), (weights[None], [total])
    rows = (None, None, *row) if equal else (*row, None, None)
    expected = [piqp_projection(each, *rows, lower, upper + 1e-12) for each in y.numpy()]
    assert_close(budget.project(y), expected, 1e-6)
    assert_close(budget.project_on_device(y)[0], expected, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_money_is_feasible_in_its_own_dtype_and_meets_its_bounds_exactly(dtype):
    lower = np.random.default_rng(0).uniform(1e4, 1e5, 24)
    budget = tb.Budget(2e6, lower=lower, upper=2.1 * lower, equal=True)
    y = 1e6 * torch.randn(200, 24, dtype=dtype)
    x = budget.project(y)
    is_at_a_bound = (x == tensor(lower).to(dtype)) | (x == tensor(2.1 * lower).to(dtype))
    assert budget.contains(x, atol=0) and is_at_a_bound.float().mean() > 0.9


def test_gradients_reach_a_total_for_each_row():
    budget, y = tb.Budget(1, lower=0.1), torch.rand(2, 5, dtype=torch.float64, requires_grad=True)
    totals = tensor([0.8, 1.3], requires_grad=True)
    assert torch.autograd.gradcheck(lambda y, t: budget.project(y, total=t), (y, totals))
    with pytest.raises(ValueError, match="total is 0.4, but the lower bounds alone spend 0.5"):
        budget.project(y, total=[1, 0.4])


def test_floors_that_use_the_whole_total_leave_one_point():
    assert_close(tb.Budget(0.3, lower=0.1).project([5.0, 0, -5]), [0.1] * 3)
    assert_close(tb.Budget(1, lower=torch.full((10,), 0.1)).project(np.ones(10)), [0.1] * 10, 1e-7)
    full = tb.Budget(7, upper=torch.full((10,), 0.7), equal=True)
    assert_close(full.project(np.zeros(10)), [0.7] * 10, 1e-7)


def test_a_masked_entry_gets_0_if_its_floor_allows_that():
    budget = tb.Budget(1, lower=[-1, 0, 0.2], equal=True)
    assert_close(budget.project([-np.inf, 1, 0]), [0, 0.8, 0.2])
    with pytest.raises(ValueError, match="outside its bounds"):
        budget.project([0, 0, -np.inf])


def test_labelled_floors_are_aligned_and_a_floor_of_1_forces_its_item_in():
    costs, lower = pd.Series({"a": 1, "b": 2, "c": 2}), pd.Series({"c": 1, "a": 0, "b": 0})
    budget, scores = tb.Budget(4, weights=costs, lower=lower), pd.Series({"b": 3, "c": 0, "a": 1})
    assert tb.select(tb.Modular(scores), budget).labels.tolist() == ["b", "c"]
    x = torch.nn.Parameter(torch.zeros(3))
    optimizer = tb.AutoBoost([x], budget, subset_by=10, seed=0)
    for _ in range(10):
        optimizer.step(lambda: (optimizer.zero_grad(), (-x[0] - 3 * x[1]).backward()))
    assert x.tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lower": [0.6, 0.6]}, "lower bounds alone spend 1.2"),
        ({"lower": 5}, "upper is 1 by default"),
        ({"lower": None}, "lower has no finite value"),
        ({"lower": [0, np.nan]}, "lower has NaN at index 1"),
        ({"lower": [0, 0], "weights": [1, 1, 1]}, "as long as lower"),
        ({"lower": 0.1, "weights": [1, np.inf]}, "infinite cost at index 1"),
    ],
)
def test_bad_floors(arguments, message):
    with pytest.raises(ValueError, match=message):
        tb.Budget(1, **arguments)


USES = {
    "layer": lambda c: tb.ProjectionLayer(c)(torch.zeros(4)),
    "optimizer": lambda c: tb.AutoBoost([torch.nn.Parameter(torch.zeros(4))], c),
    "maximize": lambda c: tb.maximize(lambda x: x.sum(), c, np.zeros(4), steps=2),
}


@pytest.mark.parametrize("use", USES)
def test_a_limit_that_cannot_be_reached_warns(use):
    for constraint in (
        tb.Budget(1.5e6),
        tb.Budget(11, weights=[1, 2, 3, 4]),
        tb.Polytope(np.eye(4), 100),
        tb.Box(0, 1e6) & tb.Budget(1e6),
        tb.Budget(100, upper=None) & tb.Polytope([[1, -1, 0, 0]], 0),
    ):
        with pytest.warns(UserWarning, match="can never be reached.*upper=None"):
            USES[use](constraint)
    for constraint in (tb.Budget(4), tb.Budget(1e6, upper=None), tb.Partition([0, 1, 1, 1], 2)):
        USES[use](constraint)


def test_scores_with_a_trailing_dimension_are_told_to_lose_it():
    with pytest.warns(UserWarning, match="last dimension, whose size is 1"):
        tb.ProjectionLayer(tb.Budget(4))(torch.randn(2, 20, 1))


@pytest.mark.parametrize("box", [tb.Box(), tb.Box([0, 0], [1, 1])])
def test_a_point_on_a_bound_of_a_box_keeps_its_gradient(box):
    y = torch.tensor([0.0, 1.0], requires_grad=True)
    (eager,) = torch.autograd.grad(box.project(y).sum(), y)
    by_formula = torch.func.grad(lambda point: box.project(point).sum())(y)
    assert eager.tolist() == by_formula.tolist() == [1, 1]
