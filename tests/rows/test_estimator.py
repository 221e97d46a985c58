import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shards_worker
import torch
from oracles import assert_close
from runs import torchrun
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import torch_boost as tb

CLUSTERS = np.repeat([[0, 0], [9, 0], [0, 9]], [10, 6, 4], axis=0) + np.random.default_rng(
    0
).random((20, 2))
CLASSES = np.repeat(["a", "b", "c"], [10, 6, 4])


@pytest.mark.parametrize(
    "form", [np.asarray, sp.coo_matrix, lambda X: pd.DataFrame(X, index=range(40, 20, -1))]
)
def test_the_estimator_picks_each_clusters_medoid(form):
    selector = clone(tb.SubsetSelector(3, random_state=0))
    rows = selector.fit_transform(form(CLUSTERS))
    spreads = (((CLUSTERS[:, None] - CLUSTERS) ** 2).sum(-1) * (CLASSES[:, None] == CLASSES)).sum(1)
    medoids = [np.where(label == CLASSES, spreads, np.inf).argmin() for label in "abc"]
    assert selector.indices_.tolist() == medoids and selector.value_ <= selector.upper_bound_
    assert_close(rows.toarray() if sp.issparse(rows) else np.asarray(rows), CLUSTERS[medoids])


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ({"budget": None, "per_class": 2}, [2, 2, 2]),
        ({"budget": 10, "per_class": "proportional", "objective": "feature_based"}, [5, 3, 2]),
        ({"budget": 3, "per_class": {"a": 0, "b": 5, "c": 1}}, [0, 2, 1]),
        ({"budget": 99, "neighbors": 3, "metric": "cosine"}, [10, 6, 4]),
    ],
)
def test_the_estimators_quotas(options, counts):
    chosen = tb.SubsetSelector(**options).fit(CLUSTERS, pd.Series(CLASSES)).transform(CLASSES)
    assert [(chosen == label).sum() for label in "abc"] == counts


def test_the_estimators_costs():
    costs = np.where(CLASSES == "b", 50, 1.5)
    selector = tb.SubsetSelector(3.2).fit(CLUSTERS, costs=costs)
    assert CLASSES[selector.indices_].tolist() == ["a", "c"]
    with pytest.raises(ValueError, match="needs y"):
        tb.SubsetSelector(per_class=1).fit(CLUSTERS)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "rbf"])
@pytest.mark.parametrize("neighbors", [None, 3])
def test_duplicate_rows_and_all_zero_embeddings(metric, neighbors):
    selector = tb.SubsetSelector(3, metric=metric, neighbors=neighbors, random_state=0)
    assert len(selector.fit(np.zeros((6, 2))).indices_) == 3
    copies = np.repeat([[0, 0], [1, 0], [-1, 2]], 3, axis=0)
    assert (selector.fit(copies).indices_ // 3).tolist() == [0, 1, 2]


BLOBS, BLOB_OF = make_blobs(6000, 5, centers=6, center_box=(-60, 60), random_state=0)
DISTANCES = {"euclidean": "sqeuclidean", "manhattan": "cityblock", "cosine": "cosine"}


def error(X, picks, metric="euclidean"):
    return cdist(X, X[picks], DISTANCES[metric]).min(1).sum() * (2 if metric == "cosine" else 1)


def medoids(X, labels):
    """Under squared distances, the optimum for clusters that are far apart."""
    means = np.array([X[labels == label].mean(0) for label in np.unique(labels)])
    return np.sort(cdist(means, X).argmin(1))


@pytest.mark.parametrize("form", ["mapped", "sparse", "float32", "frame"])
def test_a_large_matrix_gets_its_medoids(form, tmp_path):
    np.save(tmp_path / "X.npy", BLOBS)
    forms = {"sparse": sp.csr_array, "float32": np.float32, "frame": pd.DataFrame}
    X = forms[form](BLOBS) if form in forms else np.load(tmp_path / "X.npy", mmap_mode="r")
    selector = tb.SubsetSelector(6, effort=0.1, random_state=0).fit(X)
    assert selector.indices_.tolist() == medoids(BLOBS, BLOB_OF).tolist()
    assert selector.error_ == pytest.approx(error(BLOBS, selector.indices_), rel=1e-4)
    assert selector.approximate_ and selector.value_ <= selector.upper_bound_
    assert selector.weights_.tolist() == [1000] * 6


@pytest.mark.parametrize("metric", ["manhattan", "cosine", "rbf"])
@pytest.mark.parametrize("rows", [600, 6000])
def test_other_metrics_find_the_clusters(metric, rows):
    selector = tb.SubsetSelector(6, metric=metric, effort=0.1, random_state=0).fit(BLOBS[:rows])
    assert sorted(BLOB_OF[selector.indices_]) == [*range(6)] and selector.approximate_ == (
        rows > 4000
    )
    if metric != "rbf":
        assert selector.error_ == pytest.approx(error(BLOBS[:rows], selector.indices_, metric))


@pytest.mark.parametrize(("distinct", "budget"), [(1, 5), (3, 40), (4100, 0)])
def test_the_budget_is_filled_when_a_large_matrix_repeats_its_rows(distinct, budget):
    X = BLOBS[np.arange(4100) % distinct]
    picks = tb.SubsetSelector(budget, effort=0.1, random_state=0).fit(X).indices_
    assert len(set(picks)) == budget and len(set(picks % distinct)) == min(distinct, budget)


def stream(selector, X, chunks=7, **columns):
    for at in np.array_split(np.arange(len(X)), chunks):
        selector.partial_fit(X[at], **{name: values[at] for name, values in columns.items()})
    return selector


@pytest.mark.parametrize("fit", [lambda s, X, **more: s.fit(X, **more), stream])
def test_quotas_costs_and_an_outlier_beyond_the_dense_size(fit):
    X, y = np.r_[BLOBS, [[1e6] * 5]], np.r_[np.where(BLOB_OF < 3, "a", "b"), ["b"]]
    costs = np.where(np.arange(6001) % 3, np.inf, 1.5)
    selector = tb.SubsetSelector(9, per_class={"a": 2, "b": 9}, effort=0.1, random_state=0)
    picks = fit(selector, X, y=y, costs=costs).indices_
    assert costs[picks].sum() == 9 and (y[picks] == "a").sum() == 2 and picks[-1] == 6000
    assert len(set(BLOB_OF[picks[:-1]])) == 5


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_sorted_stream_matches_one_fit_in_bounded_memory_and_resumes(metric):
    X = BLOBS[np.argsort(BLOB_OF)].repeat(3, 0) + np.random.default_rng(0).normal(size=(18_000, 5))
    selector, sizes = tb.SubsetSelector(12, metric=metric, effort=0.2, random_state=0), []
    once = error(X, clone(selector).fit(X).indices_, metric)
    twin = pickle.loads(pickle.dumps(stream(selector, X[:9000], 2)))
    for each in (selector, twin):
        sizes += [len(pickle.dumps(each)), len(pickle.dumps(stream(each, X[9000:], 2)))]
    assert selector.indices_.tolist() == twin.indices_.tolist() and max(sizes) < 1.05 * min(sizes)
    assert error(X, selector.indices_, metric) <= min(1.03 * once, selector.error_ * (1 + 1e-6))
    assert np.array_equal(selector.rows_, selector.transform(X)) and selector.weights_.sum() == len(
        X
    )


def test_a_bad_chunk_loses_nothing():
    selector = tb.SubsetSelector(3, random_state=0).partial_fit(CLUSTERS[:12])
    for chunk, message in ((np.ones((2, 3)), "3 features"), ([[0, np.nan]], "row 0, column 1")):
        with pytest.raises(ValueError, match=message):
            selector.partial_fit(chunk)
    assert (
        selector.partial_fit(CLUSTERS[12:]).indices_.tolist() == medoids(CLUSTERS, CLASSES).tolist()
    )


@pytest.mark.parametrize("fit", ["fit", "partial_fit"])
def test_sample_weights_equal_repeated_rows(fit):
    counts = np.random.default_rng(1).integers(1, 30, 20)
    weighted = getattr(tb.SubsetSelector(4, random_state=0), fit)(CLUSTERS, sample_weight=counts)
    repeated = tb.SubsetSelector(4, random_state=0).fit(CLUSTERS.repeat(counts, 0))
    assert_close(weighted.rows_, repeated.rows_)
    assert_close([*weighted.weights_, weighted.error_], [*repeated.weights_, repeated.error_])


def test_a_weighted_subset_in_a_loader():
    selector = tb.SubsetSelector(3, metric="precomputed").fit(np.exp(-cdist(CLUSTERS, CLUSTERS)))
    subset = tb.WeightedSubset(torch.tensor(CLUSTERS), selector.indices_, selector.weights_)
    ((rows, weights),) = torch.utils.data.DataLoader(subset, 3)
    assert weights.tolist() == [10, 6, 4] and np.array_equal(rows, CLUSTERS[selector.indices_])


def test_scikit_learns_conventions():
    pipeline = make_pipeline(StandardScaler(), tb.SubsetSelector(3)).set_output(transform="pandas")
    rows = clone(pipeline).fit_transform(pd.DataFrame(CLUSTERS, columns=["u", "v"]))
    assert rows.columns.tolist() == ["u", "v"] and CLASSES[rows.index].tolist() == ["a", "b", "c"]
    selector = pipeline[1].fit(pd.DataFrame(CLUSTERS, columns=["u", "v"]))
    assert (
        selector.feature_names_in_.tolist() == ["u", "v"] and get_tags(selector).input_tags.sparse
    )
    assert not hasattr(selector.fit(CLUSTERS), "feature_names_in_")
    assert selector.transform(CLUSTERS).index.tolist() == selector.indices_.tolist()


def test_two_ranks_agree_match_one_process_and_share_their_errors(tmp_path):
    torchrun(shards_worker.__file__, tmp_path)
    first, second = (pickle.loads((tmp_path / f"{rank}.pkl").read_bytes()) for rank in (0, 1))
    X, labels = shards_worker.X, shards_worker.LABELS
    for cut in shards_worker.CUTS:
        positions = [position + rank * cut for rank, position in first[cut]]
        assert first[cut] == second[cut] and positions == medoids(X, labels).tolist()
    assert (
        np.bincount(labels[first["quotas"]]).tolist() == [2, 2, 2, 2]
        and first["quotas"] == second["quotas"]
    )
    plane = shards_worker.PLANE
    for objective, slack in (("facility_location", 1.03), ("k_center", 1.06)):
        alone = tb.SubsetSelector(500, objective=objective).fit(plane).error_
        for cut in ("sorted", "shuffled", "empty"):
            (rows, reported), (other_rows, _) = first[cut, objective], second[cut, objective]
            assert np.array_equal(rows, other_rows) and len(rows) == 500
            assert reported == pytest.approx(
                cdist(plane, rows, "sqeuclidean").min(1).sum(), rel=1e-4
            )
            assert reported <= alone * slack
    picks, weights = first["many"]
    assert np.bincount(labels[picks]).tolist() == [100] * 4 and len(first["one row"]) == 2
    assert np.bincount(labels[picks], weights).tolist() == [1250] * 4
    assert "rank 1 failed" in first["bad"] and all(
        "row 3, column 0" in r["bad"] for r in (first, second)
    )
    for rank in (first, second):
        assert "differ in X's columns" in rank["columns"] and "no memory" in rank["late"]
        assert "differ in the selector's arguments" in rank["budgets"]
