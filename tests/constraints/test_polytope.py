import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracles import assert_close, piqp_projection, tensor

import torch_boost as tb
from torch_boost.constraints import builtin
from torch_boost.constraints.exact.polytope import PolytopeProjector


@pytest.fixture
def no_fallback(monkeypatch):
    monkeypatch.setattr(builtin, "ProjectionQP", None)


@pytest.mark.parametrize("n", [20, 150])
@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize("sparse", [False, True])
def test_random_polytopes_cold_and_warm(no_fallback, n, scale, sparse):
    rng = np.random.default_rng(n)
    for _ in range(4):
        A = (rng.random((12, n)) - rng.choice([0, 0.5])) * (rng.random((12, n)) < 0.6)
        A_eq, inside = rng.random((2, n)), rng.random(n) * rng.choice([0.05, 1])
        b, b_eq = A @ inside + rng.random(12) * 0.1, A_eq @ inside
        polytope = tb.Polytope(sp.csc_array(A) if sparse else A, b, A_eq=A_eq, b_eq=b_eq)
        warm = None
        for y in rng.normal(size=(3, n)) * scale:
            x, warm = polytope.project_warm(tensor(y), warm)
            assert polytope.contains(x, atol=1e-12)
            assert_close(x, piqp_projection(y, A, b, A_eq, b_eq), 1e-6)


@pytest.mark.parametrize("n", [10, 120])
@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_repeated_redundant_zero_and_badly_scaled_rows_change_nothing(n, backend):
    rng = np.random.default_rng(0)
    A, b, y = rng.random((4, n)), np.ones(4), tensor(rng.normal(size=n), requires_grad=True)
    scales = np.array([1e-3, 1, 1e3, 1e6, 1, 1e-6, 1, 1])
    rows = np.vstack([A, A[:2], A[0] + A[1], np.zeros(n)]) * scales[:, None]
    limits = np.r_[b, b[:2], 2, 0] * scales
    x = tb.Polytope(rows, limits, backend=backend).project(y)
    assert_close(x, piqp_projection(y.detach(), A, b), 1e-7)
    loss = tensor(rng.normal(size=n))
    (clean,) = torch.autograd.grad(tb.Polytope(A, b).project(y) @ loss, y)
    assert_close(torch.autograd.grad(x @ loss, y)[0], clean, 1e-5)


@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_a_set_that_is_one_point(n, backend):
    point, y = np.linspace(0.1, 0.9, n), torch.randn(n, dtype=torch.float64)
    pinned = tb.Polytope(np.vstack([np.eye(n), -np.eye(n)]), np.r_[point, -point], backend=backend)
    assert_close(pinned.project(y), point)
    origin = tb.Polytope(np.ones((1, n)), [0], backend=backend)
    assert_close(origin.project(y), np.zeros(n), 1e-12)
    assert origin.diameter() == 0


def test_a_large_sparse_polytope_stays_sparse(no_fallback):
    side = 20_000
    rng = np.random.default_rng(0)
    ends = np.r_[rng.integers(0, side, 3 * side) // 4, side // 4 + np.arange(3 * side) // 12]
    A = sp.csr_array((np.ones(6 * side), (ends, np.tile(np.arange(3 * side), 2))))
    y = tensor(rng.normal(size=3 * side))
    x, duals = tb.Polytope(A, 1).project_warm(y, None)
    load = A @ x.numpy()
    assert load.max() <= 1 + 1e-11 and duals.min() >= 0 and abs(duals[0] @ (load - 1)) < 1e-8
    norms = np.sqrt((A * A).sum(axis=1)).clip(min=1)
    assert_close(x, np.clip(y.numpy() - A.T @ (duals[0] / norms), 0, 1))


@pytest.mark.parametrize("n", [6, 90])
@pytest.mark.parametrize("backend", ["auto", "cvxpylayers"])
def test_gradients_reach_the_right_hand_sides(n, backend):
    rng = np.random.default_rng(0)
    A, y, loss = rng.random((2, n)) * [[1], [50]], tensor(rng.random(n)), tensor(rng.random(n))

    def projected(b, b_eq):
        polytope = tb.Polytope(A, b, A_eq=np.ones((1, n)), b_eq=b_eq, backend=backend)
        return polytope.project(y) @ loss

    data = tensor([0.7, 60], requires_grad=True), tensor([2], requires_grad=True)
    assert torch.autograd.gradcheck(projected, data, eps=1e-4, atol=1e-4, nondet_tol=1e-9)


def test_the_qp_takes_over_when_the_exact_routine_gives_up(monkeypatch):
    monkeypatch.setattr(PolytopeProjector, "__call__", lambda *args: None)
    assert_close(tb.Polytope([[1, 1]], [1]).project([1.0, 0.5]), [0.75, 0.25])


def test_rows_can_bound_the_set():
    diamond = tb.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], 1, lower=None, upper=None)
    assert_close(diamond.project([-3.0, 0.0]), [-1, 0])
    assert 2 <= diamond.diameter() <= 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tb.Polytope([[1, 1]], [-1]), "empty"),
        (lambda: tb.Polytope([[0, 0]], [-1]), "empty"),
        (lambda: tb.Polytope([[1, 1]], [1]).project([1, 1], b=[-1]), "empty"),
        (lambda: tb.Polytope([[-1, -1]], [-2]).project([[1, 1], [1, -np.inf]]), "row 1"),
        (lambda: tb.Polytope([[1, -1]], [1], upper=np.inf), "unbounded"),
        (lambda: tb.Polytope([[1, 1]], [1, 2]), "shape mismatch"),
        (lambda: tb.Polytope([[1, 1]], [1], upper=[1, 1, 1]), "shape mismatch"),
        (lambda: tb.Polytope([[1, 1]], [1], A_eq=[[1, 1]]), "together"),
        (lambda: tb.Polytope(sp.csr_array([[1, np.nan]]), [1]), "NaN at row 0, column 1"),
    ],
)
def test_bad_polytopes_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("n", [20, 150])
def test_a_projection_does_not_depend_on_earlier_ones(n):
    polytope, y = tb.Polytope(torch.rand(9, n), 1), torch.randn(6, n, dtype=torch.float64)
    assert torch.equal(polytope.project(y), polytope.project(y.flip(0)).flip(0))


@pytest.mark.filterwarnings("error")
def test_a_point_that_is_mostly_far_below_the_box(no_fallback):
    y = np.r_[0.02, 0.04, np.full(118, -5.0)]
    x = tb.Polytope(-np.ones((1, 120)), [-1]).project(y)
    assert_close(x, np.r_[0.49, 0.51, np.zeros(118)])
