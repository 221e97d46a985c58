"""`maximize` on budget splits, against dynamic programming and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import assert_close, tensor
from scipy.optimize import linprog, minimize

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("ignore:f has gamma")


def hill_curves(n, seed, powers=(1.5, 4)):
    rng = np.random.default_rng(seed)
    top, half, power = (tensor(rng.uniform(*ends, n)) for ends in ((1, 5), (0.05, 0.5), powers))
    return lambda x: top * x**power / (x**power + half**power)


def best_on_a_grid(curves, total, lower, upper, cells=600):
    """By dynamic programming over the channels, with the whole total spent."""
    spends = np.linspace(0, total, cells + 1)[:, None]
    sales = np.where((spends >= lower) & (spends <= upper), curves(tensor(spends)), -np.inf).T
    best = sales[0]
    for row in sales[1:]:
        best = np.array([(best[: cell + 1] + row[cell::-1]).max() for cell in range(cells + 1)])
    return best[-1]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("n", [5, 24])
def test_s_curves_end_near_the_optimum(n, seed):
    curves, total = hill_curves(n, seed), n * (0.08 + 0.04 * seed)
    lower, upper = (np.arange(n) % 2 * 0.03, 0.5) if seed % 2 else (0, np.inf)
    budget = tb.Budget(total, lower=lower, upper=upper, equal=True)
    found = tb.maximize(lambda x: curves(x).sum(), budget, np.zeros(n), seed=0)
    assert budget.contains(found.x, atol=0) and len(found.history) == 200 >= found.gradient_calls
    assert found.value >= 0.995 * best_on_a_grid(curves, total, lower, upper)


def test_thousands_of_s_curves_end_near_their_lagrangian_bound():
    curves, total = hill_curves(2000, 0), 250
    found = tb.maximize(lambda x: curves(x).sum(), tb.Budget(total, upper=None), np.zeros(2000))
    spends = torch.linspace(0, 2, 400)[:, None]
    sales = curves(spends)
    bound = min((sales - p * spends).amax(0).sum() + p * total for p in np.linspace(4, 10, 30))
    assert found.value >= 0.995 * bound


SETS = {
    "box": lambda unit: tb.Box(0.01 * unit, 0.3 * unit),
    "budget": lambda unit: tb.Budget(1, weights=1 / unit, lower=0.01 * unit, upper=None),
    "polytope": lambda unit: tb.Polytope([1 / unit, np.arange(6) / unit], [1, 2], upper=None),
    "both": lambda unit: tb.Box(0, 0.4 * unit) & tb.Budget(1, weights=1 / unit, upper=None),
    "convex": lambda unit: tb.ConvexSet(6, lambda x: [x >= 0, cp.norm(x / unit) <= 0.5]),
}


@pytest.mark.parametrize("name", SETS)
def test_the_units_do_not_matter(name):
    curves, answers = hill_curves(6, 1), []
    steps = 12 if name == "convex" else 200
    for unit in (np.ones(6), np.logspace(-1.5, 1.5, 6)):
        constraint = SETS[name](unit)
        found = tb.maximize(
            lambda x, unit=unit: curves(x / tensor(unit)).sum(),
            constraint,
            0.4 * unit,
            steps=steps,
            seed=0,
        )
        assert constraint.contains(found.x)
        answers.append(found.x.numpy() / unit)
    assert_close(*answers, 1e-3)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_concave_split_with_prices_equals_the_closed_form(noise):
    prices, top = np.logspace(-1.5, 1.5, 6), tensor([1, 2, 3, 4, 5, 6])

    def sales(x):  # each channel gets a share of 1e5 + 6e3 by its top
        return (top * (1 + noise * torch.randn(6)) * (x * tensor(prices) / 1e3).log1p()).sum()

    found = tb.maximize(sales, tb.Budget(1e5, weights=prices, upper=None), np.zeros(6), seed=0)
    assert_close(found.x * tensor(prices), 1.06e5 * top / 21 - 1e3, 1e3 if noise else 1)


@pytest.mark.parametrize("seed", range(5))
def test_it_never_ends_below_a_climb_from_its_start(seed):
    """A narrow peak, on which only the start stands."""
    centre = tensor(np.random.default_rng(seed).dirichlet(np.ones(4)))

    def f(x):
        return x.sum() + 3 * (-1e3 * (x - centre).square().sum()).exp()

    start, budget = 0.97 * centre, tb.Budget(1, upper=None)
    limit = {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    climbed = -minimize(
        lambda x: -f(tensor(x)).item(), start, method="SLSQP", constraints=limit
    ).fun
    found = tb.maximize(f, budget, start, monotone=False, seed=0)
    assert found.value >= max(climbed - 1e-5, 3.999)


def test_f_needs_no_finite_slope_at_a_floor_nor_a_value_outside_the_set():
    top, budget = tensor([1, 2, 3, 0.01]), tb.Budget(18, lower=1, upper=None)

    def sales(x):
        assert (x >= 1).all()
        return (top * (x - 1).sqrt()).sum()

    found = tb.maximize(sales, budget, np.full(4, 4.0), monotone=False, seed=0)
    assert found.value == pytest.approx((14 * top.square().sum().item()) ** 0.5, rel=1e-4)

    def guarded(x):
        if x.sum() > 18.001:
            raise KeyError("beyond the data")
        return (top * x.log()).sum()

    found = tb.maximize(guarded, budget, np.full(4, 4.0), monotone=False, seed=0)
    assert_close(found.x, [17 / 6, 17 / 3, 17 / 2, 1], 1e-4)


def test_it_gets_along_kinks():
    A = np.random.default_rng(0).random((8, 30))
    rows = np.r_[np.c_[-A, np.ones(8)], [[1] * 30 + [0]]]
    best = -linprog(-np.eye(31)[30], rows, [0] * 8 + [1]).fun
    found = tb.maximize(lambda x: (tensor(A) @ x).min(), tb.Budget(1), np.zeros(30), seed=0)
    assert found.value >= 0.99 * best


def test_rows_of_single_precision_are_each_solved():
    curves = hill_curves(5, 2)
    budget, x0 = tb.Budget(1, lower=0.01, upper=None), torch.zeros(2, 5)
    found = tb.maximize(lambda x: curves(x).sum(), budget, x0, seed=0)
    assert found.x.dtype == torch.float32 and budget.contains(found.x, atol=0)
    assert found.value >= 0.99 * 2 * best_on_a_grid(curves, 1, 0.01, 1)


def test_a_budget_far_above_what_pays_is_left_unspent():
    curves = hill_curves(12, 0)
    spends = torch.linspace(0, 2, 2000)[:, None]
    best = (curves(spends) - 5 * spends).amax(0).sum().item()
    budget = tb.Budget(300, upper=None)
    found = tb.maximize(lambda x: (curves(x) - 5 * x).sum(), budget, np.zeros(12), monotone=False)
    assert found.value >= 0.98 * best


@pytest.mark.parametrize("steps", [5, 10])
def test_a_short_run_solves_a_linear_f(steps):
    f = tb.Modular([0.1, 0.9, 0.1, 0.3, 0.1, 0.5])
    assert tb.maximize(f, tb.Box(), np.zeros(6), steps=steps).value == pytest.approx(2)


def test_overlap_alone_is_not_taken_for_s_curves():
    """If it were, the run would have no surrogate, and would use all its steps on more starts."""
    A = tensor(np.random.default_rng(0).random((8, 30)))
    found = tb.maximize(lambda x: (A @ x).log1p().sum(), tb.Budget(3), np.zeros(30), seed=0)
    assert found.gradient_calls < 150
