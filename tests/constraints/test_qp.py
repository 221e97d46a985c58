"""The cvxpylayers projection, and the ways in which its obvious use goes wrong."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import torch
from oracles import assert_close, bisect_budget, piqp_projection, tensor
from scipy.optimize import brentq
from scipy.special import entr, wrightomega

import torch_boost as tb
from torch_boost.constraints import qp


@pytest.mark.parametrize(("n", "scale"), [(300, 1), (300, 1000), (1000, 1)])
def test_accuracy_of_the_answer_and_its_gradient(n, scale):
    rng = np.random.default_rng(0)
    A, b, loss = rng.random((20, n)), np.full(20, 10.0), rng.normal(size=n)
    y = tensor(rng.normal(size=n) * scale, requires_grad=True)
    x = tb.ConvexSet(n, lambda v: [A @ v <= b, v >= 0, v <= 1]).project(y)
    expected = piqp_projection(y.detach(), A, b)
    assert_close(x, expected, 1e-6)

    free, tight = (expected > 1e-7) & (expected < 1 - 1e-7), A @ expected > b - 1e-7
    face = scipy.linalg.null_space(A[tight][:, free])
    formula = np.zeros(n)
    formula[free] = face @ (face.T @ loss[free])
    for size in (1, 1e-10):
        (gradient,) = torch.autograd.grad(size * x @ tensor(loss), y, retain_graph=True)
        assert_close(gradient / size, formula, 1e-4)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_sets_of_any_size(size):
    y = np.random.default_rng(0).normal(size=20)
    budget = tb.Budget(2 * size, upper=size, backend="cvxpylayers")
    assert_close(budget.project(y * size) / size, bisect_budget(y, 2), 1e-8)


def test_a_very_loose_bound_costs_no_accuracy():
    loose = tb.ConvexSet(2, lambda x: [x >= 0, x <= 1e7, cp.sum(x) <= 1])
    assert_close(loose.project([1.0, 0.5]), [0.75, 0.25], 1e-7)
    assert loose.diameter() == pytest.approx(2**0.5, rel=1e-5)


def test_huge_and_half_precision_input():
    simplex = tb.Budget(1, equal=True, backend="cvxpylayers")
    assert_close(simplex.project(torch.tensor([1.2e8, 1.5e8])), [0, 1])
    assert_close(simplex.project(torch.tensor([-900, -905, -905]).half()), [1, 0, 0])


def test_a_ball_and_the_gradient_to_its_radius():
    radius = tensor(2, requires_grad=True)
    ball = tb.ConvexSet(2, lambda x, radius: [cp.norm(x) <= radius], data={"radius": radius})
    x = ball.project([-3.0, 4.0])
    x[1].backward()
    assert_close(x, [-1.2, 1.6], 1e-7)
    assert_close(radius.grad, 0.8, 1e-6)
    assert 4 <= ball.diameter() <= 6


def test_a_set_with_variables_of_its_own():
    def hull(x):
        mix = cp.Variable(2, nonneg=True)
        return [x == np.array([[1, 0], [0, 2]]) @ mix, cp.sum(mix) == 1]

    segment = tb.ConvexSet(2, hull)
    assert_close(segment.project([0.0, 0.0]), [0.8, 0.4], 1e-7)
    assert segment.contains([0.5, 1]) and not segment.contains([0.5, 0.9])


def test_the_layer_is_compiled_once(monkeypatch):
    builds, build = [], qp.ProjectionQP.__init__
    monkeypatch.setattr(qp.ProjectionQP, "__init__", lambda *a: builds.append(a) or build(*a))
    budget = tb.Budget(1, backend="cvxpylayers")
    for shape in [(3,), (2, 3), (3,)]:
        budget.project(torch.randn(shape, requires_grad=len(shape) == 2))
    assert len(builds) == 1


@pytest.mark.parametrize(
    ("answer", "message"), [(np.nan, "not finite"), (0.9, "outside"), (0.1, "nearer point")]
)
def test_a_wrong_answer_from_the_solver_is_never_returned(monkeypatch, answer, message):
    monkeypatch.setattr(qp.ProjectionQP, "_call_layer", lambda *args: tensor([answer] * 3))
    with pytest.raises(tb.ProjectionError, match=message):
        tb.Budget(1, backend="cvxpylayers").project([1.0, 2.0, 3.0])


def test_an_iteration_limit_moves_on_to_the_next_solver(monkeypatch):
    first, *others = vars(qp)["_SOLVERS"]
    monkeypatch.setattr(qp, "_SOLVERS", ({**first, "max_iters": 2}, *others))
    assert_close(tb.Budget(1, backend="cvxpylayers").project([1.0, 0.5]), [0.75, 0.25], 1e-7)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda x: [x >= 1, cp.sum(x) <= 1], "empty"),
        (lambda x: [x >= 0], "unbounded"),
        (lambda x: [], "unbounded"),
        (lambda x: [x >= 0, x[:2] <= 1], "unbounded"),
        (lambda x: [cp.norm(x) >= 1], "not convex"),
        (lambda x: [np.ones((2, 5)) @ x <= 1], "shape"),
        (lambda x: [x >= 0, x <= cp.Parameter(value=1)], "data="),
    ],
)
def test_bad_sets_name_the_cause(constraints, message):
    with pytest.raises(ValueError, match=message):
        tb.ConvexSet(3, constraints)


def entropy_projection(y, least):
    """The projection onto the simplex's points of entropy `least` or more, from its conditions."""

    def point(price):
        def at(shift):  # x + price·(log x + 1) = y − shift
            return price * wrightomega((y - shift) / price - 1 - np.log(price))

        return at(brentq(lambda shift: at(shift).sum() - 1, -50, 50, xtol=1e-15))

    return point(brentq(lambda price: entr(point(price)).sum() - least, 1e-6, 20, xtol=1e-15))


@pytest.mark.parametrize("y", [[0.4, 1.3, 0, 1, 1.4, 1.2], [3, 0.1, 2.5, -1, 0, 2.2]])
def test_gradients_on_an_entropy_set_near_its_boundary(y):
    y, v, h, least = np.array(y), np.linspace(-1, 1, 6), 1e-5, tensor(1.2, requires_grad=True)
    spread = tb.ConvexSet(
        6, lambda x, h: [cp.sum(cp.entr(x)) >= h, cp.sum(x) == 1, x >= 0], data={"h": least}
    )
    point = tensor(y, requires_grad=True)
    (spread.project(point) @ tensor(v)).backward()
    centre = v @ entropy_projection(y, 1.2)
    slopes = [(v @ entropy_projection(y + h * e, 1.2) - centre) / h for e in np.eye(6)]
    assert_close(point.grad, slopes, 2e-3)
    assert_close(least.grad, (v @ entropy_projection(y, 1.2 + h) - centre) / h, 2e-3)


def test_an_inaccurate_answer_from_clarabel_is_refused(monkeypatch):
    monkeypatch.setattr(qp, "_SOLVERS", ({"solve_method": "Clarabel"},))
    budget, y = tb.Budget(1, backend="cvxpylayers"), tensor([1, 0.5, -np.inf], requires_grad=True)
    budget.project(y)[0].backward()
    assert_close(y.grad, [0.5, -0.5, 0], 1e-4)
    monkeypatch.setattr(qp, "_CLARABEL", {"max_iter": 4, "tol_gap_abs": 0, "tol_gap_rel": 0})
    with pytest.raises(tb.ProjectionError, match="Clarabel"):
        budget.project(y)


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        (lambda x: [cp.sum(cp.power(x, 1.5)) <= 1], [1, 0, 0]),
        (lambda x: [cp.sum(cp.power(x, 3)) <= 1], [1, 0, 0]),
        (lambda x: [cp.sum(cp.sqrt(x)) >= 0.5, x <= 1], [1, 0, 0]),
    ],
)
def test_the_domains_of_atoms(constraints, expected):
    region = tb.ConvexSet(3, constraints)
    assert_close(region.project([2.0, -1, -1]), expected, 1e-5)
    assert region.contains(expected) and not region.contains([0.5, -0.1, 0])


def test_a_power_cone_projects_and_refuses_its_backward_pass():
    cone = tb.ConvexSet(3, lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.5), x <= 1])
    x = cone.project(tensor([1, 1, 3], requires_grad=True))
    assert_close(x, [1, 1, 1], 1e-6)
    with pytest.raises(NotImplementedError, match="power cone"):
        x.sum().backward()


def test_data_that_breaks_dpp_says_so():
    with pytest.raises(ValueError, match="DPP"):
        tb.ConvexSet(2, lambda x, r: [cp.norm(x) * r * r <= 1], data={"r": 2.0}).project([1, 1])
    with pytest.raises(ValueError, match="DPP"):
        tb.ConvexSet(2, lambda x, P: [cp.quad_form(x, P) <= 1], data={"P": np.eye(2)})


def test_threads_leave_the_warning_filters_alone():
    ball, y = tb.ConvexSet(20, lambda x: [cp.norm(x) <= 1]), torch.randn(32, 20).double()
    ball.project(y[0])  # its imports add filters
    before = warnings.filters[:]
    x = torch.stack(list(ThreadPoolExecutor(2).map(ball.project, y)))
    assert_close(x, y / y.norm(dim=1, keepdim=True), 1e-7)
    assert warnings.filters == before


def test_each_broken_entry_adds_to_the_total_violation():
    rows = tb.ConvexSet(5, lambda x: [x[:3] <= 0.5, x[3:] == 0.25, cp.NonNeg(x - 0.125)])
    total = rows.total_violation(np.array([1.0, 1, 0, 1, 0]))
    assert total == pytest.approx((0.5 + 0.5) + (0.75 + 0.25) + (0.125 + 0.125))
