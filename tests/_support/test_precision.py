"""Entries across 15 orders of magnitude, short dtypes and infinite costs, against exact sums."""

from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from oracles import all_subsets, tensor
from selecting import error
from sklearn.datasets import make_blobs

import torch_boost as tb

N = 8
SUBSETS = all_subsets(N)


def wild(rng, *shape):
    return (
        10 ** rng.uniform(-3, 12, shape)
        if rng.random() < 0.5
        else np.where(rng.random(shape) < 0.15, 1e15, rng.uniform(1, 3, shape))
    )


@pytest.mark.parametrize("seed", range(40))
def test_select_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    data, weights, costs = rng.random((10, N)) ** 3, wild(rng, 10), wild(rng, 1 + seed % 2, N)
    f = [
        tb.FacilityLocation(data, weights),
        tb.Coverage(data > 0.4, weights),
        tb.FeatureBased(data, weights=weights),
        tb.Coverage(data, weights) + tb.Modular(wild(rng, N)),
        tb.LogDeterminant(np.diag(wild(rng, N)) + data.T @ data),
    ][seed % 5]
    limits = np.sort(costs)[:, : rng.integers(2, 7)].sum(1) * 1.01
    constraint = tb.Polytope(costs, limits) if seed % 2 else tb.Budget(limits[0], weights=costs[0])
    found = tb.select(f, constraint, seed=0)
    optimum = max(f.value(s > 0) for s in SUBSETS[(limits >= SUBSETS @ costs.T).all(1)])
    for row, limit in zip(costs, limits):
        assert sum(map(Fraction, row[found.indices])) <= limit
    assert found.value >= optimum * (1 - 1e-9) and found.upper_bound >= optimum * (1 - 1e-13)


@pytest.mark.parametrize("seed", range(40))
def test_points_are_feasible_at_the_scale_of_their_limit(seed):
    rng = np.random.default_rng(seed)
    n = (N, 120)[seed % 4 == 3]
    costs, y = wild(rng, 1 + seed % 2, n), rng.normal(size=n) + 1
    limits = np.sort(costs)[:, :4].sum(1)
    constraint = tb.Polytope(costs, limits) if seed % 2 else tb.Budget(limits[0], weights=costs[0])
    for x in (constraint.project(y), constraint.linear_max(y)):
        assert (costs @ x.numpy() <= limits * (1 + 1e-7)).all() and constraint.contains(x)
    assert not constraint.contains(np.ones(n))


@pytest.mark.parametrize("huge", [1e9, 1e15, np.inf])
@pytest.mark.parametrize("n", [30, 120])
@pytest.mark.parametrize(
    "build", [lambda c: tb.Budget(3, weights=c), lambda c: tb.Polytope([c], 3)]
)
def test_one_huge_cost_leaves_the_others_their_budget(huge, n, build):
    constraint = build(np.r_[np.ones(n), huge])
    assert tb.select(tb.Modular(np.arange(n + 1)), constraint).indices.tolist() == [
        n - 3,
        n - 2,
        n - 1,
    ]
    assert constraint.project(np.ones(n + 1)).numpy() == pytest.approx(
        np.r_[np.full(n, 3 / n), 0], abs=1e-7
    )


def test_tiny_and_whole_numbers_are_judged_at_their_own_scale():
    assert not tb.Budget(3e-12, weights=[1e-12] * 30).contains(np.ones(30))
    exact = tb.Budget(1e15 + 1, weights=[1e15, 1, 1])
    assert tb.select(tb.Modular([9, 2, 1]), exact).indices.tolist() == [0, 1]
    narrow = tb.Polytope([[1, 1e-13]], 1, upper=[1, 1e14])
    assert narrow.linear_max([0, 1])[1] == pytest.approx(1e13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("cost", "total"), [(0.1, 1), (0.7, 7), (0.3, 3)])
def test_costs_count_at_the_precision_that_they_came_in(dtype, cost, total):
    costs, f = torch.full((12,), cost, dtype=dtype), tb.Coverage(np.eye(12))
    for constraint in (
        tb.Budget(total, weights=costs),
        tb.Polytope(costs[None], total),
        tb.Budget(total, weights=costs, equal=True),
    ):
        assert len(tb.select(f, constraint).indices) == 10
        assert constraint.contains(tensor([1] * 10 + [0, 0]), atol=0)
    assert tb.Budget(total, weights=costs[:10], equal=True).project(np.zeros(10)).min() > 0.99
    assert len(tb.SubsetSelector(total).fit(np.eye(12), costs=costs).indices_) == 10


@pytest.mark.parametrize(
    "form",
    [
        pa.array,
        pl.Series,
        lambda costs: pa.chunked_array([costs]),
        lambda costs: pd.Series(costs, dtype="float32[pyarrow]"),
        lambda costs: pd.Series(costs, dtype="Float32"),
    ],
)
def test_float32_costs_keep_their_precision_in_any_column(form):
    costs = form(np.full(12, 0.1, "f4"))
    assert len(tb.select(tb.Modular(np.ones(12)), tb.Budget(1, weights=costs)).indices) == 10
    assert len(tb.SubsetSelector(1).fit(np.eye(12), costs=costs).indices_) == 10


@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_an_integer_tensor_keeps_its_digits(dtype):
    costs = torch.full((3,), 2**24 + 1, dtype=dtype)
    total = torch.tensor(3 * 2**24 + 2, dtype=dtype)
    f = tb.Modular(costs + torch.arange(3, dtype=dtype))
    for constraint in (tb.Budget(total, weights=costs), tb.Polytope(costs[None], total[None])):
        found = tb.select(f, constraint)
        assert found.indices.tolist() == [1, 2] and found.value == 2**25 + 5
    assert len(tb.SubsetSelector(int(total)).fit(np.eye(3), costs=costs).indices_) == 2


def test_whole_costs_in_a_short_dtype_get_no_slack():
    budget = tb.Budget(600, weights=torch.ones(700, dtype=torch.bfloat16))
    assert len(tb.select(tb.Modular(np.ones(700)), budget, effort=0).indices) == 600


@pytest.mark.parametrize("far", [1e3, 1e6, 1e10])
@pytest.mark.parametrize("place", [0, 300])
def test_an_outlier_leaves_the_other_picks_alone(far, place):
    X = make_blobs(300, centers=5, cluster_std=0.4, random_state=3)[0]
    alone = tb.SubsetSelector(5, random_state=0).fit(X).error_
    rows = tb.SubsetSelector(6, random_state=0).fit_transform(np.insert(X, place, [far, 0], axis=0))
    assert error(X, rows) == pytest.approx(alone)


@pytest.mark.parametrize(
    "options", [{"neighbors": 150}, {"given": [[0, 0]]}, {"query": [[0, 0]], "eta": 2}], ids=repr
)
def test_an_outlier_leaves_sparse_and_targeted_picks_alone(options):
    X, errors = make_blobs(300, centers=5, cluster_std=0.4, random_state=3)[0], []
    for far in (1e3, 1e9):
        rows = np.r_[X, [[far, 0]]]
        found = tb.select(tb.FacilityLocation.from_features(rows, **options), tb.Budget(6), seed=0)
        errors.append(error(X, rows[found.indices]))
    assert errors[1] == pytest.approx(errors[0], rel=0.01)


@pytest.mark.parametrize(("n", "offset", "chunks"), [(200, 1e9, 0), (2100, 1e5, 0), (2100, 1e5, 4)])
def test_groups_that_are_far_apart_are_each_resolved(n, offset, chunks):
    X, labels = make_blobs(n, 40, centers=3, random_state=0)
    both, selector = np.r_[X, X + offset], tb.SubsetSelector(6, effort=0.1, random_state=0)
    for chunk in np.split(both, chunks) if chunks else ():
        selector.partial_fit(chunk)
    picks = (selector if chunks else selector.fit(both)).indices_
    assert len({(j // n, labels[j % n]) for j in picks}) == 6


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_unit_of_a_large_matrix_does_not_matter(scale):
    X, labels = make_blobs(4100, 40, centers=3, random_state=0)
    picks = tb.SubsetSelector(3, effort=0, random_state=0).fit((X * scale).astype("f4")).indices_
    assert sorted(labels[picks]) == [0, 1, 2]


def test_rounding_just_outside_an_entrys_range_is_accepted():
    assert tb.Coverage(np.array([[1 + 1e-7]], "f4")).value([0]) == 1
    assert tb.FacilityLocation([[1, -1e-17]]).value([1]) == 0
    with pytest.raises(ValueError, match="negative"):
        tb.FacilityLocation([[1e15, -0.01]])


def test_a_huge_weight_leaves_the_search_its_sight():
    covers = [
        [1, 0, 1, 0],
        [1, 0, 1, 0],
        [1, 0, 0, 0],
        [0, 1, 1, 0],
        [0, 1, 1, 0],
        [0, 1, 0, 0],
        [0, 0, 0, 1],
    ]
    assert tb.select(tb.Coverage(covers, [1] * 6 + [1e15]), tb.Budget(3)).indices.tolist() == [
        0,
        1,
        3,
    ]


def test_kernels_are_judged_by_each_items_own_variance():
    rounded = np.ones((3, 3)) + 1e-10 * np.array([[0, 1, 2], [3, 0, 1], [1, 1, 0]])
    assert tb.LogDeterminant(rounded).value([0, 1]) == pytest.approx(np.log(3))
    for flaw, message in (([[1, 2], [2, 1]], "semidefinite"), ([[1, 1], [0, 1]], "asymmetric")):
        with pytest.raises(ValueError, match=message):
            tb.LogDeterminant(np.block([[np.array(flaw), np.zeros((2, 1))], [0, 0, 1e17]]))
