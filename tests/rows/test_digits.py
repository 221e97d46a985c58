"""Rows whose near distances are small beside their size, in every dtype."""

import numpy as np
import pandas as pd
import pytest
import torch
from oracles import assert_close, plain_farthest_first
from scipy.spatial.distance import cdist
from selecting import error, gaps, selector, stream

import torch_boost as tb

RNG = np.random.default_rng(0)
N = 4200
ROAD = (RNG.random((N, 3)) * [8000, 0.5, 0.2]).astype("f4")
CLOUDS = {
    "road": ROAD,
    "timestamps": np.c_[1_700_000_000 + RNG.integers(10**7, size=N), RNG.integers(50, size=N)],
    "long last column": np.c_[RNG.random((N, 39)) / 50, 3e4 * RNG.random(N)].astype("f4"),
    "far crowd": (RNG.normal(size=(N, 40)) + 2e4 * (np.arange(N)[:, None] < 40)).astype("f4"),
}


@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize(("n", "k"), [(600, 60), (N, 1500)])
def test_each_row_is_served_by_its_nearest_pick(name, n, k):
    X = CLOUDS[name][:n]
    found = selector(k, effort=0).fit(X)
    nearest = gaps(X, found.rows_)
    for labels in (found.labels_, found.predict(X)):
        assert_close(np.linalg.norm(X - found.rows_[labels].astype(float), axis=1), nearest, 1e-3)
    assert found.error_ == pytest.approx(np.square(nearest).sum(), rel=1e-5)


@pytest.mark.parametrize("name", CLOUDS)
def test_k_center_is_farthest_first(name):
    X = CLOUDS[name][:1500]
    distances = cdist(X, X)
    found = selector(300, objective="k_center").fit(X, include=[0])
    expected = plain_farthest_first(distances, [0], 300)
    assert found.radius_ == pytest.approx(distances[:, expected].min(1).max(), rel=1e-3)
    assert found.radius_ == pytest.approx(gaps(X, found.rows_).max(), rel=1e-5)


@pytest.mark.parametrize(
    ("k", "objective", "fit"),
    [
        (8, "facility_location", tb.SubsetSelector.fit),
        (900, "facility_location", tb.SubsetSelector.fit),
        (900, "facility_location", stream),
        (200, "k_center", tb.SubsetSelector.fit),
    ],
)
@pytest.mark.parametrize("offset", [0, 2**31])
def test_the_same_values_give_the_same_picks_in_any_dtype(k, objective, fit, offset):
    X = (ROAD * 1000).astype(np.int64) + offset
    forms = [X, X.astype(float), torch.tensor(X)]
    if offset == 0:  # otherwise float32 cannot hold the values
        forms.append(X.astype("f4"))
    picks = {tuple(fit(selector(k, objective=objective, effort=0), f).indices_) for f in forms}
    assert len(picks) == 1


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, pd.DataFrame])
@pytest.mark.parametrize("objective", ["facility_location", "k_center"])
def test_large_integers_that_differ_by_one_are_distinct_rows(form, objective):
    X = 2**40 + np.array([[0], [1], [2], [100], [101], [102]])
    found = selector(2, objective=objective).fit(form(X), include=[1])
    assert found.labels_.tolist() == [0, 0, 0, 1, 1, 1] and (found.rows_ == X[found.indices_]).all()
    assert found.error_ == error(X, found.rows_) > 0


def test_neighbours_of_an_objective_on_integer_tensors():
    X = CLOUDS["timestamps"][:300]
    values = [
        tb.FacilityLocation.from_features(rows, neighbors=5).value([0, 7])
        for rows in (torch.tensor(X), X - X.min(0))
    ]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_products_ignore_torchs_precision_and_leave_it_as_it_was(precision, monkeypatch):
    expected, seen, addmm = selector(300, effort=0).fit(ROAD).indices_, set(), torch.addmm

    def watched(*args, **options):
        seen.add(torch.get_float32_matmul_precision())
        return addmm(*args, **options)

    monkeypatch.setattr(torch, "addmm", watched)
    torch.set_float32_matmul_precision(precision)
    try:
        assert selector(300, effort=0).fit(ROAD).indices_.tolist() == expected.tolist()
        assert seen == {"highest"} and torch.get_float32_matmul_precision() == precision
    finally:
        torch.set_float32_matmul_precision("highest")
