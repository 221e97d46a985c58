import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from oracles import Quadratic, all_subsets, assert_close, tensor, trap, trap_start

import torch_boost as tb

METHODS = ["boosted", "ga", "cg", "scg", "scg++", "fw", "nonoblivious-fw"]
ZEROS = torch.zeros(8, dtype=torch.float64)


def small_coverage(seed):
    rng = np.random.default_rng(seed)
    f = tb.Coverage(rng.random((15, 8)) < 0.25, rng.random(15))
    subsets = all_subsets(8)
    return f, f(tensor(subsets[subsets.sum(1) <= 3])).max().item()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(4))
def test_each_method_meets_its_guarantee_and_its_bound_is_true(method, seed):
    f, optimum = small_coverage(seed)
    options = {"samples": 2} if method == "scg++" else {}
    result = tb.maximize(f, tb.Budget(3), ZEROS, method=method, steps=30, seed=0, **options)
    share = 0.5 if method in ("ga", "fw") else 1 - 1 / math.e
    assert share * optimum <= result.value <= optimum + 1e-9 <= result.upper_bound + 1e-9
    assert result.value == pytest.approx(f(result.x).item()) and len(result.history) == 30
    assert result.upper_bound <= 1.6 * optimum and not ZEROS.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "constraint",
    [
        tb.Box(0.1, 0.5),
        tb.Budget(2, equal=True),
        tb.Partition([0, 1] * 4, 1),
        tb.Polytope([[1] * 8, [-1] + [0] * 7], [2, -0.5]),
        tb.ConvexSet(8, lambda x: [x >= 0, cp.norm(x) <= 1]),
    ],
    ids=repr,
)
def test_every_method_on_every_constraint(method, constraint):
    result = tb.maximize(Quadratic(8), constraint, [0] * 8, method=method, steps=6, seed=0)
    assert constraint.contains(result.x)
    others = constraint.linear_max(torch.randn(10, 8, dtype=torch.float64))
    best = max(Quadratic(8)(x) for x in others)
    assert 0.8 * best <= result.value and best <= result.upper_bound + 1e-6


@pytest.mark.parametrize(
    ("method", "options", "points", "calls"),
    [
        # ∇f = (4 − 6·x₀, 2). The second gradient, at (1/2, 0), is (1, 2).
        ("cg", {}, [[0.5, 0], [0.5, 0.5]], [1, 2]),
        # Its average is 0.261·(4, 2) + 0.342·(1, 2) = (1.39, 1.21), which still prefers x₀.
        ("scg", {}, [[0.5, 0], [1, 0]], [1, 2]),
        # (4, 2) + H·(1/2, 0) = (1, 2).
        ("scg++", {"samples": 3}, [[0.5, 0], [0.5, 0.5]], [1, 4]),
        ("fw", {}, [[1, 0], [1 / 3, 2 / 3]], [1, 2]),
        # At (0.4, 0): ∇f = (1.6, 2), but ∇F = (4·0.632 − 2.4·0.368, 2·0.632) = (1.65, 1.26).
        ("fw", {"lr": 0.4}, [[0.4, 0], [0.24, 0.4]], [1, 2]),
        ("nonoblivious-fw", {"lr": 0.4, "points": 5}, [[0.4, 0], [0.64, 0]], [5, 10]),
        # (0.4, 0.2) + 0.1·(1.6, 2) is still within the budget.
        ("ga", {"lr": 0.1, "adaptive": False}, [[0.4, 0.2], [0.56, 0.4]], [1, 2]),
    ],
)
def test_first_steps_equal_a_hand_computation(method, options, points, calls):
    def f(x):
        return 4 * x[0] - 3 * x[0] ** 2 + 2 * x[1]

    result = tb.maximize(f, tb.Budget(1), [0, 0], method=method, steps=2, monotone=False, **options)
    assert_close(result.history, [f(point) for point in points])
    assert result.calls == calls and result.gradient_calls == calls[-1]


def test_scg_pp_uses_the_papers_batch_sizes_on_a_noisy_utility():
    result = tb.maximize(noisy(trap), tb.Budget(2), [0] * 5, method="scg++", steps=4)
    assert result.calls == [16, 20, 24, 28]


def test_boosting_leaves_the_trap_and_plain_ascent_does_not():
    budget = tb.Budget(15, equal=True)
    assert tb.maximize(trap, budget, trap_start(), seed=0).value == pytest.approx(30)
    stuck = tb.maximize(trap, budget, trap_start(), method="ga")
    assert stuck.value == pytest.approx(16) and stuck.upper_bound >= 30


@pytest.mark.parametrize("seed", range(3))
def test_boosted_is_as_good_as_any_method_on_the_papers_quadratic(seed):
    f, polytope = Quadratic(25, seed), tb.Polytope(np.random.default_rng(seed).random((12, 25)), 1)
    runs = [tb.maximize(f, polytope, np.zeros(25), method=m, steps=30, seed=0) for m in METHODS]
    assert runs[0].value >= 0.998 * max(run.value for run in runs)


def test_a_weakly_submodular_utility_meets_its_ratio():
    # f_k plus a convex term: its slopes grow by up to a factor 2, and plain ascent stays put.
    def f(x):
        return trap(x) + (x[4:8] ** 2).sum() / 2

    report = tb.check_objective(f, 9, seed=0)
    assert report.monotone and not report.diminishing_returns
    assert report.gamma == pytest.approx(0.5)
    subsets = all_subsets(9)
    optimum = max(f(s) for s in tensor(subsets[subsets.sum(1) == 4]))
    budget, x = tb.Budget(4, equal=True), torch.nn.Parameter(trap_start(4))
    optimizer = tb.BoostedAscent([x], budget, gamma=0.5, maximize=True, seed=0)
    for _ in range(200):
        optimizer.step(lambda: (optimizer.zero_grad(), f(x).backward()))
    assert f(x) >= (1 - math.exp(-0.5)) * optimum and f(x) > 1.5 * f(trap_start(4))
    assert tb.maximize(f, budget, trap_start(4), gamma=0.5, seed=0).upper_bound >= optimum
    with pytest.warns(UserWarning, match="gamma"):
        assert tb.maximize(f, budget, trap_start(4), steps=5).upper_bound is None


def test_the_bound_holds_beyond_the_unit_box():
    result = tb.maximize(lambda x: x.log1p().sum(), tb.Budget(20, upper=None), ZEROS[:4], seed=0)
    assert result.value == pytest.approx(4 * math.log(6))
    assert result.value <= result.upper_bound <= 1.4 * result.value


def test_no_bound_for_a_function_that_falls_somewhere_in_the_box():
    with pytest.warns(UserWarning, match="not monotone"):
        result = tb.maximize(lambda x: x.sum() - 0.2 * x.sum() ** 2, tb.Budget(1), ZEROS, steps=9)
    assert result.upper_bound is None


def noisy(f, value_too=True):
    def sample(x):
        noise = torch.randn_like(x)
        return f(x) + noise @ (x if value_too else x - x.detach())

    return sample


@pytest.mark.parametrize("value_too", [True, False])
def test_a_noisy_utility_gets_an_honest_value_and_no_bound(value_too):
    result = tb.maximize(noisy(trap, value_too), tb.Budget(15), np.zeros(31), seed=0)
    assert result.noisy and result.upper_bound is None and trap(result.x) > 27
    assert abs(result.value - trap(result.x)) < 2.5
    assert not value_too or max(result.history) > result.value + 4


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_still_gives_a_feasible_point(method):
    budget = tb.Budget(2, equal=True)
    result = tb.maximize(Quadratic(8), budget, ZEROS, method=method, steps=999, time_limit=0)
    assert len(result.history) == 1 and budget.contains(result.x)


def test_seeds_rows_and_the_progress_bar(capsys):
    f, x0 = small_coverage(0)[0], torch.zeros(2, 8)
    runs = [
        tb.maximize(lambda x: f(x).sum(), tb.Budget(3), x0, steps=9, seed=1, progress=shown)
        for shown in (None, True)
    ]
    assert runs[0].history == runs[1].history and runs[0].x.shape == (2, 8)
    assert runs[0].upper_bound >= 2 * small_coverage(0)[1] - 1e-5
    assert capsys.readouterr().err.count("9/9") == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "newton"}, "method"),
        ({"method": "cg", "lr": 1}, "no option 'lr'"),
        ({"method": "fw", "lr": 2}, "lr"),
        ({"steps": 0}, "steps"),
        ({"gamma": 2}, "gamma"),
        ({"x0": [np.nan] * 8}, "x0"),
        ({"f": lambda x: x}, "scalar"),
        ({"f": lambda x: x.detach().sum()}, "not differentiable"),
        ({"f": lambda x: x.sqrt().sum()}, "sqrt"),
        ({"f": tb.Multilinear(len, 8), "method": "scg++", "steps": 2}, "second derivative"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"f": Quadratic(8), "constraint": tb.Budget(1), "x0": ZEROS, **change}
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        tb.maximize(**arguments)


def test_check_objective_passes_what_is_submodular():
    data = torch.rand(4, 6)
    sampled = tb.Multilinear(lambda items: len(items) ** 0.5, 6)
    for f in (lambda x: (data @ x).log1p().sum(), tb.FacilityLocation(data), sampled):
        report = tb.check_objective(f, 6, seed=0)
        assert report.monotone and report.diminishing_returns
        assert report.gamma == 1 and report.counterexample is None


def test_check_objective_shows_a_true_counterexample():
    example = tb.check_objective(lambda x: x.sum() + x[0] * x[2], 3, seed=0).counterexample
    other = 2 - example.index
    assert (example.x <= example.y).all() and "returns increase" in str(example)
    assert_close(
        [example.slope_at_x, example.slope_at_y], [1 + example.x[other], 1 + example.y[other]]
    )
    report = tb.check_objective(tb.GraphCut(np.ones((3, 3))), seed=0)
    assert not report.monotone and report.diminishing_returns and report.gamma is None
    assert report.counterexample.slope_at_y == -2
    with pytest.raises(ValueError, match="noisy"):
        tb.check_objective(noisy(trap), 5)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_whole_jobs_in_any_grad_mode_with_single_precision_data(mode):
    worth = torch.tensor([1.0, 3.0, 2.0])
    with mode():
        assert tb.maximize(lambda x: worth @ x, tb.Budget(1), [0, 0, 0], steps=9).value == 3
        f = tb.FacilityLocation(torch.rand(30, 20) ** 4) + tb.GraphCut(torch.rand(20, 20))
        assert tb.select(f, tb.Budget(4)).value >= tb.select(f, tb.Budget(4), effort=0).value


def test_minibatch_gradients_come_near_the_best_subset():
    f = tb.FacilityLocation.from_features(np.random.default_rng(0).normal(size=(300, 8)))
    best, budget = tb.select(f, tb.Budget(10), seed=0).value, tb.Budget(10)
    result = tb.maximize(lambda x: f(x, torch.randint(300, (64,))), budget, np.zeros(300), seed=0)
    assert result.noisy and best - f(result.x) < 0.15 * (best - f(np.full(300, 10 / 300)))
