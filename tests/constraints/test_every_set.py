"""What holds for every set, with either backend."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracles import assert_close, piqp_projection, tensor
from scipy.optimize import linprog

import torch_boost as tb

N = 8
rng = np.random.default_rng(0)
A, W, U = rng.random((3, N)), rng.random(N) + 0.5, rng.random(N) + 0.5
B, ONES = np.array([1.0, 1.5, 1.2]), np.ones((1, N))
LABELS = np.array(list("abcabcab"))
MEMBERS = np.array([label == LABELS for label in "abc"], float)
QUOTAS = np.array([1.5, 1.0, 0.7])
L = np.array([0, 0.1, 0.3, 0.2, 0, 0, 0.05, 0.2])

# name: (build from a backend, the same set as keywords for the independent solvers)
SETS = {
    "box": (lambda **o: tb.Box(0, U, **o), {"upper": U}),
    "cardinality": (lambda **o: tb.Budget(2.5, **o), {"A": ONES, "b": [2.5]}),
    "simplex": (
        lambda **o: tb.Budget(1, upper=None, equal=True, **o),
        {"A_eq": ONES, "b_eq": [1.0], "upper": 9},
    ),
    "knapsack": (
        lambda **o: tb.Budget(2, weights=W, upper=U, **o),
        {"A": W[None], "b": [2.0], "upper": U},
    ),
    "exact knapsack": (
        lambda **o: tb.Budget(2, weights=W, equal=True, **o),
        {"A_eq": W[None], "b_eq": [2.0]},
    ),
    "floors": (
        lambda **o: tb.Budget(2, weights=W, lower=L, upper=U, equal=True, **o),
        {"A_eq": W[None], "b_eq": [2.0], "lower": L, "upper": U},
    ),
    "quotas and costs": (
        lambda **o: tb.Partition(LABELS, QUOTAS, equal=True, **o) & tb.Budget(3.9, weights=W),
        {"A": W[None], "b": [3.9], "A_eq": MEMBERS, "b_eq": QUOTAS},
    ),
    "boxes": (lambda **o: tb.Box(**o) & tb.Box(L, U), {"lower": L, "upper": U.clip(max=1)}),
    "convex and budget": (
        lambda **o: (
            tb.Budget(1.7, equal=True) & tb.ConvexSet(N, lambda x: [A @ x <= B, x >= -1], **o)
        ),
        {"A": A, "b": B, "A_eq": ONES, "b_eq": [1.7]},
    ),
    "quotas": (lambda **o: tb.Partition(LABELS, QUOTAS, **o), {"A": MEMBERS, "b": QUOTAS}),
    "exact quotas": (
        lambda **o: tb.Partition(LABELS, QUOTAS, equal=True, **o),
        {"A_eq": MEMBERS, "b_eq": QUOTAS},
    ),
    "polytope": (lambda **o: tb.Polytope(A, B, **o), {"A": A, "b": B}),
    "sparse polytope with equality": (
        lambda **o: tb.Polytope(sp.coo_matrix(A), B, A_eq=ONES, b_eq=[1.7], **o),
        {"A": A, "b": B, "A_eq": ONES, "b_eq": [1.7]},
    ),
    "convex": (
        lambda **o: tb.ConvexSet(N, lambda x: [A @ x <= B, x >= 0, cp.max(x) <= 1], **o),
        {"A": A, "b": B},
    ),
}


@pytest.fixture(
    scope="module",
    params=[(name, backend) for name in SETS for backend in ("auto", "cvxpylayers")],
    ids="-".join,
)
def case(request):
    name, backend = request.param
    build, stated = SETS[name]
    stated = {
        "A": None,
        "b": None,
        "A_eq": None,
        "b_eq": None,
        "lower": 0.0,
        "upper": 1.0,
        **stated,
    }
    return build(backend=backend), stated


def points(*shape):
    return torch.randn(*shape, N, dtype=torch.float64) * 0.6 + 0.4


@pytest.mark.parametrize("scale", [0.1, 1, 100])
def test_agrees_with_an_independent_solver(case, scale):
    constraint, stated = case
    y = points(4) * scale
    x = constraint.project(y)
    assert constraint.contains(x, atol=1e-9 if isinstance(constraint, tb.ConvexSet) else 1e-14)
    assert_close(x, [piqp_projection(row, **stated) for row in y.numpy()], 1e-6)


def test_is_idempotent_non_expansive_and_satisfies_the_variational_inequality(case):
    constraint, _ = case
    y = points(5) * 2
    x = constraint.project(y)
    assert_close(constraint.project(x), x, 1e-7)
    assert (torch.cdist(x, x) <= torch.cdist(y, y) + 1e-7).all()
    assert (((y - x) * (constraint.linear_max(y - x) - x)).sum(-1) <= 1e-7).all()


def test_gradient_matches_finite_differences(case):
    constraint, _ = case
    y = points().requires_grad_()
    assert torch.autograd.gradcheck(constraint.project, y, eps=1e-4, atol=1e-4, nondet_tol=1e-9)


def test_linear_max_agrees_with_linprog_and_the_diameter_bounds_its_points(case):
    constraint, stated = case
    g = torch.randn(12, N, dtype=torch.float64)
    vertices = constraint.linear_max(g)
    assert constraint.contains(vertices)
    bounds = np.c_[np.zeros(N) + stated["lower"], np.zeros(N) + stated["upper"]]
    for direction, vertex in zip(g.numpy(), vertices.numpy()):
        rows = (stated[key] for key in ("A", "b", "A_eq", "b_eq"))
        best = -linprog(-direction, *rows, bounds=bounds).fun
        assert direction @ vertex == pytest.approx(best, abs=1e-6)
        assert best - 1e-9 <= constraint.support_bound(direction) <= best + 1e-5
    widest = torch.cdist(vertices, vertices).max()
    assert widest - 1e-6 <= constraint.diameter(N) <= 2.5 * widest


def test_contains_refuses_outside_points(case):
    constraint, _ = case
    inside = constraint.project(points())
    assert not constraint.contains(inside + 2)
    assert not constraint.contains(torch.stack([inside, inside - 2]))
    assert not constraint.contains(inside * np.nan)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_keeps_the_dtype(case, dtype):
    constraint, _ = case
    y = points().to(dtype).requires_grad_()
    x = constraint.project(y)
    x[0].backward()
    assert x.dtype == y.grad.dtype == constraint.linear_max(y).dtype == dtype
    assert constraint.contains(x, atol=1e-9)
    assert_close(x, constraint.project(y.double()), 2 * torch.finfo(dtype).eps)


def test_shapes_and_layouts(case):
    constraint, _ = case
    y = torch.randn(N, 2, 2, dtype=torch.float64).permute(1, 2, 0)
    one_by_one = [[constraint.project(row.tolist()).numpy() for row in block] for block in y]
    assert_close(constraint.project(y), one_by_one)
    assert constraint.project(points(0)).shape == constraint.linear_max(points(0)).shape == (0, N)
    assert_close(constraint.project(np.arange(N)), constraint.project(tensor(range(N))))
    assert_close(constraint.project(torch.arange(N)), constraint.project(tensor(range(N))), 1e-6)


def test_masked_entries_get_zero(case):
    constraint, stated = case
    y = points(2)
    y[1, [0, 4]] = -np.inf
    y.requires_grad_()
    x = constraint.project(y)
    (x * points(2)).sum().backward()
    assert x[1, 0] == x[1, 4] == y.grad[1, 0] == 0 and y.grad.isfinite().all()
    upper = np.where(y[1].isinf(), 1e-11, stated["upper"])
    expected = piqp_projection(y[1].detach().nan_to_num(neginf=0), **{**stated, "upper": upper})
    assert_close(x[1], expected, 1e-6)


@pytest.mark.parametrize(("value", "name"), [(np.nan, "NaN"), (np.inf, r"\+inf")])
def test_bad_entries_name_their_row(case, value, name):
    y = points(3)
    y[2, 5] = value
    with pytest.raises(ValueError, match=f"{name} at row 2, column 5"):
        case[0].project(y)


def test_survives_copying_after_use(case):
    constraint, y = case[0], points()
    expected = constraint.project(y), constraint.diameter(N)
    layer = tb.ProjectionLayer(constraint)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(y), expected[0])
        assert twin.constraint.diameter(N) == expected[1]


def test_anchor_has_the_least_largest_entry(case):
    constraint, stated = case
    x = cp.Variable(N)
    rows = [x >= stated["lower"], x <= stated["upper"]]
    rows += [] if stated["A"] is None else [stated["A"] @ x <= np.array(stated["b"])]
    rows += [] if stated["A_eq"] is None else [stated["A_eq"] @ x == np.array(stated["b_eq"])]
    least = cp.Problem(cp.Minimize(cp.max(x)), rows).solve(solver=cp.HIGHS)
    anchor = constraint.least_point(N)
    assert constraint.contains(anchor) and anchor.max() == pytest.approx(least, abs=1e-6)
