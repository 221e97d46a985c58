"""Data as people hold it: graphs, pandas objects, and likely mistakes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from oracles import assert_close

import torch_boost as tb

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES, SHUFFLED = list("abcd"), list("cadb")
FRAME = pd.DataFrame(np.random.default_rng(0).random((4, 4)), NAMES, NAMES)
SCORES = pd.Series([4.0, 3, 2, 1], NAMES)
COSTS = pd.Series([9.0, 1, 9, 1], NAMES)


def test_answers_carry_node_ids_and_take_them():
    graph = nx.DiGraph([(7, 0), (1, 7), (1, 2)])
    for f in (tb.Influence(graph, 1.0, samples=4), tb.Coverage(graph), tb.GraphCut(graph)):
        found = tb.select(2 * f, tb.Budget(1))
        assert (found.labels.tolist(), found.indices.tolist()) == ([1], [2]) and "labels=" in repr(
            found
        )
        assert tb.select(f, tb.Budget(1), exclude_labels=[1]).labels.tolist() == [7]
    with pytest.raises(ValueError, match="include_labels has 3"):
        tb.select(f, tb.Budget(1), include_labels=[3])
    grid = tb.Coverage(nx.grid_2d_graph(3, 3))
    assert tb.select(grid, tb.Budget(2), include_labels=(0, 1)).labels[0] == (0, 1)


@pytest.mark.parametrize("include", ["d", ["d"], (SCORES == 1)[SHUFFLED], [3]])
def test_items_by_name(include):
    f = tb.FacilityLocation.from_features(FRAME)
    assert tb.select(f, tb.Budget(1), include=include).labels.tolist() == ["d"]


@pytest.mark.parametrize(
    "constraint",
    [
        tb.Budget(2, weights=COSTS[SHUFFLED]),
        tb.Budget(2, weights=COSTS[SHUFFLED] * 0 + 1, upper=1 // COSTS),
        tb.Budget(2, weights=COSTS[SHUFFLED].to_dict()),
        tb.Partition(COSTS[SHUFFLED].to_dict(), {1: 2, 9: 0}),
        tb.Box(0, (1 // COSTS)[SHUFFLED]),
        tb.Partition(COSTS[SHUFFLED], {1: 2, 9: 0}),
        tb.Polytope(
            pd.DataFrame({"cost": COSTS, "count": 1}).T[SHUFFLED],
            pd.Series({"count": 9, "cost": 2}),
        ),
    ],
    ids=repr,
)
def test_a_labelled_constraint_follows_the_objective(constraint):
    assert tb.select(tb.Modular(SCORES), constraint).labels.tolist() == ["b", "d"]
    assert_close(tb.maximize(tb.Modular(SCORES), constraint, np.zeros(4), steps=9).x, [0, 1, 0, 1])


@pytest.mark.parametrize(
    "build",
    [
        lambda order: tb.FacilityLocation(FRAME, SCORES[order], given=FRAME.loc[order] / 2),
        lambda order: tb.FacilityLocation.from_features(
            FRAME, served=FRAME[order] + 1, weights=SCORES[order]
        ),
        lambda order: tb.GraphCut(FRAME[order]),
        lambda order: tb.Influence(FRAME[order], samples=40, seed=0),
        lambda order: tb.LogDeterminant((FRAME @ FRAME.T)[order]),
        lambda order: tb.Quadratic(-(FRAME + FRAME.T)[order], 3 * SCORES[order]),
        lambda order: tb.Modular(SCORES) + tb.FacilityLocation(FRAME[order]),
        lambda order: tb.Modular(SCORES) + tb.FeatureBased(FRAME[order]),
    ],
)
def test_arguments_in_another_order_are_aligned(build):
    straight, shuffled, x = build(NAMES), build(SHUFFLED), torch.rand(4, dtype=torch.float64)
    assert_close(shuffled(x), straight(x))
    assert_close(*(tb.select(f, tb.Budget(2), seed=0).gains for f in (shuffled, straight)))


def test_dicts_by_node_and_values_by_label():
    graph = nx.Graph([(2, 0), (0, 1), (1, 3)])  # its nodes are in the order 2, 0, 1, 3
    f = tb.Coverage(graph, {0: 1, 1: 10, 2: 100, 3: 1000})
    assert f.positions([3, 2]).tolist() == [3, 0] and f.value(f.positions([2])) == 101
    assert tb.Modular({1: 5, 0: 7}).value([0]) == 7
    assert tb.Modular(SCORES).value(["d", "b"]) == 4
    spread = tb.Influence(nx.DiGraph(["xy", "zx"]), 1.0, samples=3)
    assert spread.estimate(["z"]).value == 3


def test_labelled_points_and_limits_are_aligned():
    budget, point = tb.Budget(2, weights=COSTS), pd.Series([0.0, 1, 0, 1], NAMES)[list("bdac")]
    assert tb.Modular(SCORES)(point) == 4 and budget.contains(point)
    assert_close(budget.project(point), point)
    assert_close(budget.linear_max(point), point)
    assert_close(tb.maximize(torch.sum, budget, point, steps=3).x, point)
    assert tb.round_to_subset(point, budget).tolist() == [0, 1]
    limits, rows = pd.Series({"y": 1, "x": 0}), pd.DataFrame(np.eye(2), list("xy"))
    assert_close(tb.Partition(list("xy"), [1, 1]).project([1, 1], limits=limits), [0, 1])
    assert_close(tb.Polytope(rows, [1, 1]).project([1, 1], b=limits), [0, 1])


def test_the_selector_and_rerank_align_too():
    selector = tb.SubsetSelector(2).fit(FRAME, costs=COSTS[SHUFFLED])
    assert selector.transform(SCORES[SHUFFLED]).to_dict() == {"b": 3, "d": 1}
    assert tb.rerank(FRAME, SCORES[SHUFFLED], 2, diversity=0).tolist() == [0, 1]


@pytest.mark.parametrize("unit", ["ns", "s"])
def test_dates_as_labels(unit):
    days = pd.Series(pd.to_datetime(["2024-01-01", "2024-01-02"] * 2)).astype(f"datetime64[{unit}]")
    for groups in (days, days.to_numpy()):
        for limits in (
            days.value_counts() - 1,
            dict.fromkeys(days.to_numpy(), 1),
            dict.fromkeys(days.dt.date, 1),
        ):
            assert_close(tb.Partition(groups, limits).project(np.ones(4)), [0.5] * 4)


def test_edge_attributes_multigraphs_and_edge_lists():
    graph = nx.MultiDiGraph([(0, 1, {"p": 0.5}), (0, 1, {"p": 0.5}), (1, 2, {"p": 1})])
    edges, chances = torch.tensor([[0, 0, 1], [1, 1, 2]]), [0.5, 0.5, 1]
    for source, options in ((graph, {"weight": "p"}), (edges, {"weight": chances})):
        assert tb.Influence(source, seed=0, **options).value([0]) == pytest.approx(2.5, abs=0.02)
        assert tb.Coverage.from_graph(source, **options).value([0]) == pytest.approx(1.75)
        assert tb.GraphCut(source, **options).value([0]) == 1
    assert tb.GraphCut(edges[:, 1:], num_nodes=5).n == 5
    assert tb.Coverage(sp.coo_array(([True, True], ([0, 0], [1, 1])), (1, 2))).value([1]) == 1
    with pytest.raises(ValueError, match="no edge of graph has"):
        tb.Influence(graph, weight="q")


def test_a_zero_row_resembles_no_other_under_cosine():
    f = tb.FacilityLocation.from_features(np.r_[np.eye(2), np.zeros((1, 2))], metric="cosine")
    assert_close(f.matrix, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("cell", "dtype"), [(np.nan, float), (pd.NA, "Float64"), (None, object), ("n/a", object)]
)
@pytest.mark.parametrize(
    "use", [tb.FacilityLocation, tb.SubsetSelector(1).fit, lambda X: tb.rerank(X, SCORES, 1)]
)
def test_errors_name_the_row_and_the_column(cell, dtype, use):
    frame = FRAME.astype(dtype)
    frame.loc["b", "c"] = cell
    with pytest.raises((ValueError, TypeError), match=r"row 1, column 2 \(labelled b, c\)"):
        use(frame)


MISTAKES = {
    "0/1 mask": lambda: tb.select(tb.Trap(1), tb.Budget(2), exclude=[0, 0, 1]),
    "not a share": lambda: tb.select(tb.Trap(9), tb.Budget(0.1)),
    "per_class": lambda: tb.SubsetSelector(2, per_class={0: 0.5, 1: 1}).fit(
        np.eye(4), [0, 0, 1, 1]
    ),
    "masked array": lambda: tb.Coverage(np.ma.masked_equal([[1, 0]], 0)),
    "label 'nan'": lambda: tb.Partition(["a", np.nan], 1),
    "distance": lambda: tb.FacilityLocation(1 - np.eye(5)),
    "default range": lambda: tb.FacilityLocation(FRAME, SCORES.reset_index(drop=True)),
    "different ones": lambda: tb.FacilityLocation(FRAME, SCORES.rename(str.upper)),
    "each is certain": lambda: tb.Influence(nx.path_graph(3), samples=3),
    "1 of 2 edges": lambda: tb.GraphCut(nx.Graph([(0, 1, {"weight": 2}), (1, 2)])),
    "weight and bias": lambda: tb.AutoBoost(torch.nn.Linear(30, 2).parameters(), tb.Budget(1)),
    "use include_labels": lambda: tb.select(
        tb.Coverage(nx.Graph([(1, 0)])), tb.Budget(1), include=[1]
    ),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_likely_mistake_is_named_at_the_callers_line(cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        MISTAKES[cause]()
    assert caught[0].filename == __file__


def integer_named():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 10))).drop(columns=0)
    return X, 3 * X[2] - 2 * X[7] + 1


def test_positions_that_we_returned_are_not_in_doubt():
    X, y = integer_named()
    f = tb.ExplainedVariance(X, y)
    found = tb.select(f, tb.Budget(2), effort=0)
    assert found.labels.tolist() == [2, 7]
    assert_close(X[found.labels] @ f.coefficients(found.indices) + f.intercept(found.indices), y)
    assert_close(f.coefficients(f.positions([7, 2])), [-2, 3])
    assert f.value(found.ranking[:1]) == pytest.approx(found.gains[0])
    mask = X.columns.isin([2, 7])
    assert f.value(mask) == f.value(tb.round_to_subset(1.0 * mask, tb.Budget(2))) == found.value


@pytest.mark.parametrize("kind", [int, float, object])
@pytest.mark.parametrize("form", [list, set, np.array, torch.tensor, pd.Index])
def test_every_call_warns_of_positions_that_could_be_labels(kind, form):
    X, y = integer_named()
    X.columns = X.columns.astype(kind)
    f = tb.ExplainedVariance(X, y)
    for call in (
        f.value,
        f.columns,
        f.coefficients,
        f.intercept,
        tb.Influence(nx.path_graph(range(1, 10)), 1.0, samples=9).estimate,
        lambda items: tb.LogDeterminant(X.T @ X, given=items),
        lambda items: tb.select(f, tb.Budget(2), exclude=items, effort=0),
    ):
        with pytest.warns(UserWarning, match="read as positions"):
            call(form([2, 7]))
        call(form([0, 7]))  # no item has the label 0
        with pytest.raises(ValueError, match="outside 0 to 8.*for labels"):
            call(form([2, 9]))


def test_a_kernel_takes_given_items_by_name():
    by_name, by_position = (tb.LogDeterminant(FRAME.T @ FRAME, given=[held]) for held in ("b", 1))
    assert by_name.value([0, 2]) == by_position.value([0, 2])
