"""Budget and Partition, by the CPU kernel and by the routine for other devices."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_close, bisect_budget, tensor

import torch_boost as tb
from torch_boost.constraints import builtin
from torch_boost.constraints.disjoint import DisjointBudgets


@pytest.fixture(params=["cpu", "device"])
def routine(request, monkeypatch):
    """Run one exact routine, with no QP to hide its failures."""
    if request.param == "device":
        monkeypatch.setattr(DisjointBudgets, "_exact", vars(DisjointBudgets)["_exact_on_device"])
    monkeypatch.setattr(builtin, "ProjectionQP", None)


def test_limits_by_label_are_not_read_as_one_for_each_row():
    with pytest.raises(ValueError, match="build it with a limit for each"):
        tb.Partition(list("aabb"), 1).project(torch.ones(2, 4), limits={"a": 1, "b": 2})


@pytest.mark.parametrize(
    ("values", "dtype", "expected"),
    [
        ([1.2e8, 1.5e8], torch.float32, [0, 1]),
        ([3e38, 3e38, -3e38], torch.float32, [0.5, 0.5, 0]),
        ([1e17, 1.5e17, 1.5e17], torch.float64, [0, 0.5, 0.5]),
        ([-1e300, -2e300], torch.float64, [1, 0]),
        ([-900, -905, -905], torch.float16, [1, 0, 0]),
        ([2, 2, 2, 2], torch.bfloat16, [0.25] * 4),
        ([-5], torch.float32, [1]),
        ([-np.inf, -7, -np.inf], torch.float32, [0, 1, 0]),
    ],
)
@pytest.mark.parametrize("upper", [1, None])
def test_simplex_at_extreme_values(routine, values, dtype, expected, upper):
    x = tb.Budget(1, equal=True, upper=upper).project(torch.tensor(values, dtype=dtype))
    assert x.dtype == dtype
    assert_close(x, expected, 1e-14)


@pytest.mark.parametrize(
    ("budget", "expected"),
    [
        ({"total": 0}, [0, 0, 0]),
        ({"total": 0, "equal": True}, [0, 0, 0]),
        ({"total": 9}, [0.5, 1, 0]),
        ({"total": 3, "equal": True}, [1, 1, 1]),
        ({"total": 0, "weights": [0, 3, 1]}, [0.5, 0, 0]),
        ({"total": 0.25, "weights": [0, 1, 0]}, [0.5, 0.25, 0]),
        ({"total": 1, "weights": [0, 0, 0]}, [0.5, 1, 0]),
    ],
)
def test_degenerate_budgets(routine, budget, expected):
    assert_close(tb.Budget(**budget).project([0.5, 2, -1]), expected, 1e-14)


def test_random_budgets_match_bisection_cold_and_warm(routine):
    rng = np.random.default_rng(0)
    for _ in range(150):
        n, equal = rng.integers(1, 40), rng.random() < 0.5
        weights = rng.choice([0, 0.1, 1, 3], n) if rng.random() < 0.5 else np.ones(n)
        upper = rng.choice([0, 0.5, 2], n)
        total = rng.choice([0.01, 0.5, 1, rng.random()]) * weights @ upper
        y = np.round(rng.normal(size=n) * 10.0 ** rng.integers(-1, 3), rng.integers(0, 4))
        budget = tb.Budget(total, weights=weights, upper=upper, equal=equal)
        for warm in (None, rng.normal(size=(1, 1)) * 100):
            x = budget.project_warm(tensor(y), warm)[0]
            assert budget.contains(x, atol=0)
            assert_close(x, bisect_budget(y, total, equal, weights, upper))


@pytest.mark.parametrize("equal", [False, True])
def test_partition_is_one_budget_per_group(routine, equal):
    rng = np.random.default_rng(1)
    labels, y = rng.integers(0, 30, 900), rng.normal(size=(2, 900))
    limits = rng.random(30) * 15
    x = tb.Partition(labels, limits, equal=equal).project(y).numpy()
    for label, limit in enumerate(limits):
        assert_close(x[1, labels == label], bisect_budget(y[1, labels == label], limit, equal))


@pytest.mark.parametrize("total", [1, 1000, 400_000])
def test_a_million_float32_entries_are_feasible_to_rounding(total):
    y = torch.randn(10**6) + 100
    x = tb.Budget(total, equal=True).project(y).double()
    assert abs(x.sum() - total) <= 1e-7 * total and x.min() >= 0 and x.max() <= 1
    shifts = (y - x)[(x > 0) & (x < 1)]
    assert shifts.max() - shifts.min() < 1e-6


@pytest.mark.parametrize("n", [7, 500, 300_000])
def test_nearly_equal_entries_whose_rounding_errors_add_up(routine, n):
    for level in (0.1, 0.7, 13.3):
        y = level + torch.rand(n) / 100
        x = tb.Budget(n / 30).project(y.double())
        assert_close(x, y.double() - y.double().mean() + 1 / 30, 1e-11)


def test_a_qp_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match="backend='auto'"):
        tb.Budget(1, backend="cvxpylayers").project(torch.ones(10**6))


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_gradients_reach_the_limits(backend):
    y = (torch.rand(2, 6, dtype=torch.float64) + 0.2).requires_grad_()
    budget = tb.Budget(1, weights=[1, 2, 1, 3, 1, 2], backend=backend)
    partition = tb.Partition([0, 1, 0, 1, 0, 1], [1, 1], backend=backend)
    options = {"eps": 1e-4, "atol": 1e-4, "nondet_tol": 1e-9}
    totals, limits = tensor([1.5, 40], requires_grad=True), tensor([0.7, 1.1], requires_grad=True)
    assert torch.autograd.gradcheck(lambda v, t: budget.project(v, total=t), (y, totals), **options)
    assert torch.autograd.gradcheck(lambda t: partition.project(y, limits=t), limits, **options)


def test_a_learnable_budget_is_read_at_every_call():
    layer = tb.ProjectionLayer(tb.Budget(torch.nn.Parameter(torch.tensor(1.0))))
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.5)
    (-layer(torch.ones(4)).sum()).backward()
    optimizer.step()
    assert_close(layer(torch.ones(4)), [0.375] * 4)
    assert layer.constraint.diameter(4) == pytest.approx(3**0.5)
    layer.load_state_dict({"total": torch.tensor(-1.0)})
    with pytest.raises(ValueError, match="empty"):
        layer(torch.ones(4))


@pytest.mark.parametrize(
    ("labels", "limits"),
    [
        (["b", "a", "b", "a"], [2, 1]),
        (pd.Series(["b", "a", "b", "a"], dtype="category"), {"b": 1, "a": 2, "unused": 4}),
        (torch.tensor([7, 3, 7, 3]), pd.Series({7: 1, 3: 2})),
        ([2, 0, 2, 0], [2, 9, 1]),
    ],
)
def test_labels_and_limits_in_every_form(labels, limits):
    assert_close(tb.Partition(labels, limits).project([1, 1, 1, 1]), [0.5, 1, 0.5, 1])


@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_too_few_unmasked_entries_names_the_row(backend):
    y = tensor([[0, 0, 0], [0, -np.inf, -np.inf]])
    with pytest.raises(ValueError, match="row 1 of y has too few unmasked"):
        tb.Budget(2, equal=True, backend=backend).project(y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.Box(1, 0), "empty"),
        (lambda: tb.Box(0, np.inf), "unbounded"),
        (lambda: tb.Box([0, 0], [1, 1, 1]), "shapes"),
        (lambda: tb.Box(0.5, 1).project([-np.inf]), "outside its bounds"),
        (lambda: tb.Box(backend="fast"), "backend"),
        (lambda: tb.Budget(-1), "empty"),
        (lambda: tb.Budget(np.nan), "total"),
        (lambda: tb.Budget([1, 2]), "one number"),
        (lambda: tb.Budget(4, equal=True).project([1, 1]), "empty"),
        (lambda: tb.Budget(1, weights=[1, -1]), "negative value at index 1"),
        (lambda: tb.Budget(1, weights=[1, 0], upper=None), "unbounded"),
        (lambda: tb.Budget(1, weights=[1, 1]).project([1, 1, 1]), "shape mismatch"),
        (lambda: tb.Budget(1, weights=torch.ones(2, requires_grad=True)), "gradients"),
        (lambda: tb.Budget(1).project(torch.ones(2, 3), total=[1, 2, 3]), "broadcast"),
        (lambda: tb.Partition(["a", "b"], {"a": 1}), "label 'b'"),
        (lambda: tb.Partition(["a", "b"], [1, 1, 1]), "2 distinct labels"),
        (lambda: tb.Partition(["a", "b"], 2, equal=True), "empty.*group 'a'"),
        (lambda: tb.Partition([1, np.nan], 1), "missing label"),
        (lambda: tb.Partition(["a", None], 1), "missing label"),
    ],
)
def test_bad_sets_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()
