"""Objectives and projections under torch's tools, on other inputs than those they were shown."""

import copy
import io

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from oracles import assert_close
from problems import BUILDS, N, draw, facility, gram, volume, weighted_sum, with_gradients
from simulated import SimulatedDevice
from torch import nn

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
# torch 2.9 cannot tell compiling from exporting, so there the formulas stand in for the operators.
has_operators = pytest.mark.skipif(torch.__version__ < "2.10", reason="needs torch 2.10")


class Model(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def compiled(function, example=None, backend="aot_eager", fullgraph=True, **options):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=fullgraph, **options)


def exported(function, example, strict=False):
    batch = torch.export.Dim("batch")
    shapes = {"inputs": tuple({0: batch} for _ in example)}
    program = torch.export.export(Model(function), example, dynamic_shapes=shapes, strict=strict)
    assert "torch_boost" not in program.graph_module.code  # so it loads without us
    return program.module(check_guards=False)  # those of torch 2.9 fail on *inputs


def traced(function, example):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(Model(function), example), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def by_func_grad(function, *inputs):
    floats = tuple(place for place, tensor in enumerate(inputs) if tensor.is_floating_point())

    def total(*inputs):
        value = function(*inputs)
        return weighted_sum(value), value

    gradients, value = torch.func.grad(total, floats, has_aux=True)(*inputs)
    return [value, *gradients]


TOOLS = {
    "grad": None,
    "vmap": lambda function, example: torch.vmap(function),
    "compile": compiled,
    "export": exported,
    "trace": traced,
}
every_tool = pytest.mark.parametrize("tool", TOOLS)


def check(tool, function, draw_inputs, tolerance=1e-9):
    inputs = draw_inputs(5)
    if tool == "grad":
        found = by_func_grad(function, *inputs)
    else:
        found = with_gradients(TOOLS[tool](function, draw_inputs(3)), *inputs)
    expected = with_gradients(function, *inputs)  # afterwards, so that no cache helps the tool
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance)


def points(count):
    return (torch.rand(count, N, dtype=torch.float64).mul(1.4).sub(0.2).clamp(0, 1),)


# Objectives.


@every_tool
@pytest.mark.parametrize("name", BUILDS)
def test_an_objective_that_is_built_in_the_forward_pass(name, tool):
    check(tool, lambda t, x, mask: BUILDS[name](t, mask=mask)(x), draw)


@every_tool
def test_a_log_determinant_of_several_blocks(tool):
    check(tool, lambda t, x, mask: BUILDS["logdet"](t, mask=mask)(x), lambda k: draw(k, n=260))


BAND = sp.diags_array([[0.3] * 6, np.linspace(0.7, 1, 7), [0.3] * 6], offsets=[-1, 0, 1])
FIXED = {
    **{
        name: lambda name=name: BUILDS[name](draw(1)[0][0])
        for name in ("facility", "coverage", "logdet", "cut", "neighbors", "rbf volume", "sum")
    },
    "sparse coverage": lambda: tb.Coverage(BAND),
    "sparse sqrt": lambda: tb.FeatureBased(BAND),
    "sparse saturated": lambda: tb.SaturatedCoverage(BAND, 0.5),
    "sparse quadratic": lambda: tb.Quadratic(-BAND),
    "sparse cut": lambda: tb.GraphCut(BAND),
    "sparse logdet": lambda: tb.LogDeterminant(BAND),
    "parameter": lambda: tb.FacilityLocation(nn.Parameter(torch.rand(4, N, dtype=torch.float64))),
}


@every_tool
@pytest.mark.parametrize("name", FIXED)
def test_an_objective_that_was_built_before(name, tool):
    check(tool, copy.deepcopy(FIXED[name]()), points)


@pytest.mark.parametrize("name", ["euclidean", "neighbors", "logdet given", "rbf volume"])
def test_one_problem_that_is_built_in_the_forward_pass(name):
    for tool in ("grad", "compile", "trace"):
        check(tool, lambda t, x: BUILDS[name](t[0])(x), lambda count: draw(count)[:2])


@pytest.mark.parametrize("tool", ["grad", "compile", "export", "trace"])
@pytest.mark.parametrize("name", ["facility", "neighbors", "cut", "sparse sqrt"])
def test_a_minibatch_is_an_input_and_not_a_constant(name, tool):
    if (name, tool) == ("sparse sqrt", "compile") and torch.__version__ < "2.10":
        pytest.skip("torch 2.9 takes no shape that depends on values")
    f = FIXED[name]()
    check(tool, f, lambda count: (*points(count), torch.randint(N, (count,))), 1e-7)


def test_gradients_for_each_example_and_second_derivatives():
    tokens, x, _ = draw(3)
    each = torch.vmap(torch.func.grad(lambda t, v: facility(t)(v), (0, 1)))
    expected = torch.func.grad(lambda t, v: facility(t)(v).sum(), (0, 1))(tokens, x)
    torch.testing.assert_close([each(tokens, x), compiled(each)(tokens, x)], [expected] * 2)
    f = facility(tokens[0])
    hessian = torch.autograd.functional.hessian(f, x[0])
    assert_close(torch.func.hessian(f)(x[0]), hessian)
    assert_close(compiled(torch.func.jacrev(torch.func.grad(f)))(x[0]), hessian)


def test_a_compiled_graph_serves_lengths_between_two_powers_of_two():
    graphs = []

    def value(t, x, mask):
        return facility(t, mask=mask)(x)

    quick = compiled(value, backend=lambda graph, _: graphs.append(graph) or graph, dynamic=True)
    for n in range(19, 30):
        inputs = draw(3, n=n)
        assert_close(quick(*inputs), value(*inputs))
    assert len(graphs) == 1


@has_operators
def test_a_fixed_matrix_keeps_its_kernel_under_compile_and_each_copy_its_own_data():
    graphs = []
    call = compiled(lambda f, x: f(x), backend=lambda graph, _: graphs.append(graph) or graph)
    (x,) = points(2)
    for _ in range(3):
        f = copy.copy(tb.FacilityLocation(torch.rand(4, N)))
        assert_close(call(f, x), f(x))
    assert len(graphs) == 1 and "first_hit" in graphs[0].code and "sort" not in graphs[0].code


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot compile a sparse gradient")
def test_what_cannot_be_in_a_graph_still_works_beside_one():
    def value(t, x):
        matrix = gram(t).to_sparse()
        sparse = tb.FacilityLocation(matrix, given=t / 2) + tb.FeatureBased(matrix)
        arcs = tb.GraphCut(torch.tensor([[0, 1, 2], [1, 2, 6]]))
        return sparse(x, [1, 2]) + arcs(x, [0, 2]) + tb.Coverage(BAND)(x) + tb.Modular([1] * N)(x)

    (tokens,), (x,), _ = draw(1)
    found = with_gradients(compiled(value, fullgraph=False), tokens, x)
    torch.testing.assert_close(found, with_gradients(value, tokens, x))


def test_a_trace_keeps_no_arcs_and_no_number_in_silence():
    (x,) = points(1)
    with pytest.raises(RuntimeError, match="reading the arcs"):
        traced(lambda arcs: tb.GraphCut(arcs)(x), (torch.tensor([[0, 1, 2], [1, 2, 6]]),))
    with pytest.warns(UserWarning, match="factor .* constant"):
        traced(lambda factor: (factor * tb.Trap(3))(x), (torch.tensor(2.0),))


# Projections.

COSTS = [1, 2, 0, 3, 1, 2, 0.5]
SETS = {
    "box": lambda: tb.Box(0, [0.5, 1, 1, 1, 0.3, 1, 1]),
    "budget": lambda: tb.Budget(1.5),
    "simplex": lambda: tb.Budget(1, upper=None, equal=True),
    "knapsack": lambda: tb.Budget(nn.Parameter(torch.tensor(1.5)), weights=COSTS),
    "floors": lambda: tb.Budget(
        nn.Parameter(torch.tensor(1.5)), weights=COSTS, lower=[0.1, -0.2, 0, 0.2, 0, 0, 0.1]
    ),
    "partition": lambda: tb.Partition(list("abcabca"), nn.Parameter(torch.tensor([0.5, 1.3, 0.2]))),
}


def scores(count, dtype=torch.float64):
    y = torch.randn(count, N, dtype=dtype)
    y[0, 1], y[1] = -torch.inf, y[1] / 10
    return (y,)


@every_tool
@pytest.mark.parametrize("name", SETS)
def test_a_projection_layer(name, tool):
    check(tool, tb.ProjectionLayer(copy.deepcopy(SETS[name]())), scores)


@every_tool
def test_limits_for_each_row_get_their_gradients(tool):
    budget, quotas = (
        tb.Budget(1, weights=COSTS),
        tb.Partition(list("abcabca"), [1, 1, 1], equal=True),
    )

    def project(y, totals, limits):
        return budget.project(y, total=totals) + quotas.project(y, limits=limits)

    def draw_inputs(count):
        totals, limits = torch.rand(count, 4, dtype=torch.float64).split([1, 3], 1)
        return *scores(count), 3 * totals[:, 0], limits.clone()

    check(tool, project, draw_inputs)


def test_limits_of_a_wrong_shape_are_told_what_y_needs():
    def project(y):
        return tb.Budget(1).project(y, total=torch.ones(3, 1))

    for call in (project, lambda y: traced(project, (y,))):
        with pytest.raises(ValueError, match=r"total .*\(3, 1\).*y's leading dimensions, \(3,\)"):
            call(*scores(3))


@pytest.mark.parametrize("tool", ["grad", "vmap", "export", "trace"])
def test_a_set_may_be_built_inside(tool):
    def project(y):
        return tb.Budget(2).project(y) + tb.Partition([0, 1] * 3 + [0], 0.7).project(y, limits=0.4)

    check(tool, project, scores)


def test_a_set_that_is_built_inside_a_whole_graph_is_refused_in_words():
    with pytest.raises(RuntimeError, match="build the set before"):
        compiled(lambda y: tb.Budget(2).project(y))(*scores(2))
    with pytest.raises(ValueError, match="negative"):
        compiled(lambda y: tb.Budget(-2).project(y), fullgraph=False)(*scores(2))


def test_the_formula_has_the_compiled_routines_points_and_gradients():
    rng = np.random.default_rng(0)
    for _ in range(60):
        equal, upper = rng.random() < 0.5, rng.choice([None, 1, 0.4])
        costs = rng.choice([None, 1]) and rng.uniform(0.1, 3, N)
        budget = tb.Budget(
            rng.uniform(0, 0.25) if equal else 1, weights=costs, upper=upper, equal=equal
        )
        totals = torch.rand(4, dtype=torch.float64) / 4

        def project(y, total, budget=budget):
            return budget.project(y, total=total)

        inputs = scores(4)[0] * 10 ** rng.uniform(-2, 2), totals
        expected = with_gradients(project, *inputs)
        torch.testing.assert_close(by_func_grad(project, *inputs), expected)


def test_an_entry_that_takes_the_whole_budget_has_no_gradient_on_a_device():
    with SimulatedDevice():
        y = torch.tensor([5.0, -1.0]).to("meta").requires_grad_()
        x = tb.Budget(0.5).project(y)
        (gradient,) = torch.autograd.grad(x.sum(), y)
        assert x.tolist() == [0.5, 0] and gradient.tolist() == [0, 0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_the_formula_keeps_the_dtype_and_meets_the_budget_at_any_scale(dtype):
    budget = tb.Budget(2, equal=True)
    y = torch.randn(6, 300) * torch.tensor([1e-30, 1e-3, 1, 1e2, 1e4, 0])[:, None]
    y[2, :100] = torch.finfo(dtype).min  # a usual way to mask
    x = torch.vmap(budget.project)(y.to(dtype))
    assert x.dtype == dtype and budget.contains(x)
    assert_close(x, budget.project(y.to(dtype)), 2 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("costs", [None, [1, 1, 0.01, 0.01, 0.01, 0.01]])
def test_an_equality_may_have_to_spend_on_scores_of_the_least_float(costs):
    budget = tb.Budget(2.01, weights=costs, equal=True)
    y = torch.tensor([[0.3, 0.1] + [torch.finfo().min] * 4])
    assert_close(torch.vmap(budget.project)(y), budget.project(y), 1e-4)


@pytest.mark.parametrize(("total", "y"), [(3, [0.0, 0, 1]), (2, [4.0, 4, 1, 1])])
def test_tied_entries_at_a_vertex_have_no_gradient(total, y):
    assert not torch.func.jacrev(tb.Budget(total, equal=True).project)(torch.tensor(y)).any()


def test_a_row_with_no_answer_is_nan_in_a_graph():
    y = torch.tensor([[1, 2, 3], [1, np.nan, 3], [1, np.inf, 3], [1, -np.inf, -np.inf]])
    for constraint in (tb.Budget(2, equal=True), tb.Box(0.5, 1)):
        x = traced(constraint.project, (torch.randn(2, 3),))(y)
        assert constraint.contains(x[0]) and x[1:].isnan().all()
    x = torch.vmap(lambda t: tb.Budget(1).project(y[0], total=t))(torch.tensor([1, -1, np.inf]))
    assert x.isnan().all(1).tolist() == [False, True, True]


@has_operators
def test_a_compiled_budget_on_the_cpu_still_raises():
    with pytest.raises(ValueError, match="NaN"):
        compiled(tb.ProjectionLayer(tb.Budget(1)))(torch.tensor([1, np.nan]))


def test_a_whole_model_under_the_default_compiler_and_strict_export():
    scorer = nn.Sequential(nn.Linear(4, 1), nn.Flatten(), tb.ProjectionLayer(tb.Budget(2)))
    prior = tb.Coverage(BAND)

    class Summary(nn.Module):
        def __init__(self):
            super().__init__()
            self.scorer, self.prior = scorer, prior

        def forward(self, tokens, mask):
            x = self.scorer(tokens)
            return facility(tokens, mask=mask)(x) + self.prior(x)

    model, inputs = Summary(), draw(5, torch.float32)[::2]
    tools = (
        exported(model, draw(3, torch.float32)[::2], strict=True),
        compiled(model, backend="inductor"),
    )
    for carried in tools:
        found, expected = with_gradients(carried, *inputs), with_gradients(model, *inputs)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_the_default_compiler_gets_diagonals_and_indices_right_on_two_threads(two_threads):
    def value(tokens, adjacency, x):
        return volume(tokens, metric="rbf")(x) + tb.GraphCut(adjacency)(x)

    tokens, x, _ = draw(4, torch.float32, n=40)
    inputs = tokens, torch.rand(4, 40, 40), x
    found = with_gradients(compiled(value, backend="inductor"), *inputs)
    torch.testing.assert_close(found, with_gradients(value, *inputs), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [("box", torch.float32), ("partition", torch.float32), ("simplex", torch.float64)],
)
def test_an_exported_projection_runs_through_onnx(name, dtype):
    runtime = pytest.importorskip("onnxruntime")
    layer, (y,) = tb.ProjectionLayer(SETS[name]()).eval(), scores(200, dtype)
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.onnx.export(layer, scores(3, dtype), dynamic_shapes=shapes, verbose=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    assert_close(session.run(None, {"y": y.numpy()})[0], layer(y), 8 * torch.finfo(dtype).eps)


SOLVED = {
    "polytope": lambda: tb.Polytope(BAND, 1),
    "convex": lambda: tb.ConvexSet(N, lambda x: [x >= 0, cp.sum(x) <= 1.5]),
    "both": lambda: tb.Budget(1.5) & tb.Budget(2, weights=COSTS),
    "forced": lambda: tb.Budget(1.5, backend="cvxpylayers"),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_set_that_needs_a_solver_is_right_or_refused_in_words(name):
    layer, (y,) = tb.ProjectionLayer(SOLVED[name]()), scores(2)
    for tool in TOOLS:
        with pytest.raises(RuntimeError, match="the solver of this .* runs outside torch"):
            check(tool, layer, scores)
    found = with_gradients(compiled(layer, fullgraph=False), y)
    torch.testing.assert_close(found, with_gradients(layer, y))


@pytest.mark.parametrize(
    "call",
    [
        tb.Budget(N).linear_max,
        tb.Budget(N).contains,
        lambda x: tb.round_to_subset(x, tb.Budget(N)),
        lambda x: tb.select(tb.Modular(x[0]), tb.Budget(2)),
    ],
)
def test_a_trace_refuses_what_it_would_keep_as_a_constant(call):
    with pytest.raises(RuntimeError, match="runs outside torch"):
        traced(call, points(2))
