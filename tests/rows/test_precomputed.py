"""A matrix of distances or of similarities in place of features."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from oracles import all_subsets, plain_farthest_first
from scipy.spatial.distance import cdist
from selecting import selector
from sklearn.datasets import make_blobs
from sklearn.neighbors import kneighbors_graph

pytestmark = pytest.mark.filterwarnings("error")
X, CLUSTER = make_blobs(90, 8, centers=6, center_box=(-30, 30), random_state=0)
D = cdist(X, X)
K = np.exp(-D / 20)
DISTANCE, SIMILARITY = "precomputed_distance", "precomputed_similarity"
OBJECTIVES = ["facility_location", "k_center"]
FLOATS = torch.tensor(X).float()
DISTANCES = {
    "exact": D,
    "squared": D**2,
    "rounded diagonal": torch.cdist(FLOATS, FLOATS),
    "cosine": cdist(X, X, "cosine") - 1e-16,
    "whole": D.round().astype(int),
    "sparse": kneighbors_graph(X, 20, mode="distance"),
}
SIMILARITIES = {
    "kernel": K,
    "no loops": K - np.eye(90),
    "sparse": sp.csr_array((K - np.eye(90)) * (K > 0.5)),
}


def check_a_pick_in_each_cluster(found, matrix):
    assert sorted(CLUSTER[found.indices_]) == [*range(6)]
    others = np.setdiff1d(np.arange(90), found.indices_)  # a pick's own entry may be missing
    assert (CLUSTER[found.indices_][found.labels_] == CLUSTER)[others].all()
    assert (found.predict(matrix) == found.labels_)[others].all()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("metric", "name"),
    [(DISTANCE, name) for name in DISTANCES] + [(SIMILARITY, name) for name in SIMILARITIES],
)
def test_a_stated_kind_is_taken_at_its_word(objective, metric, name):
    matrix = (DISTANCES if metric == DISTANCE else SIMILARITIES)[name]
    found = selector(6, objective=objective, metric=metric).fit(matrix)
    check_a_pick_in_each_cluster(pickle.loads(pickle.dumps(found)), matrix)


@pytest.mark.parametrize("name", ["exact", "squared", "rounded diagonal", "cosine", "whole"])
def test_plain_distances_are_guessed_for_k_center_and_otherwise_warned_of(name):
    matrix = DISTANCES[name]
    found = selector(6, objective="k_center", metric="precomputed").fit(matrix)
    check_a_pick_in_each_cluster(found, matrix)
    with pytest.warns(UserWarning, match=f"read as similarities.*{DISTANCE}"):
        selector(6, metric="precomputed").fit(matrix)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("matrix", [K, kneighbors_graph(X, 14)], ids=["kernel", "graph"])
def test_plain_similarities_are_guessed(objective, matrix):
    found = selector(6, objective=objective, metric="precomputed").fit(matrix)
    check_a_pick_in_each_cluster(found, matrix)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("matrix", [DISTANCES["sparse"], SIMILARITIES["sparse"]])
def test_a_weighted_graph_without_loops_could_be_either(objective, matrix):
    with pytest.warns(UserWarning, match="Say which"):
        selector(6, objective=objective, metric="precomputed").fit(matrix)


def test_distances_give_the_optimal_medoids_and_their_error():
    small, weights, held = D[:10, :10], np.arange(1.0, 11), D[20:22, :10]
    to_held = held.min(0)
    errors = [
        weights @ np.minimum(small[:, subset > 0].min(1), to_held)
        for subset in all_subsets(10)
        if subset.sum() == 3
    ]
    found = selector(3, metric=DISTANCE, effort=1).fit(small, sample_weight=weights, given=held)
    assert found.error_ == pytest.approx(min(errors))


def test_k_center_on_distances_starts_from_the_best_single_centre():
    found = selector(15, objective="k_center", metric=DISTANCE).fit(D)
    assert found.indices_.tolist() == sorted(plain_farthest_first(D, [D.max(1).argmin()], 15))
    assert found.radius_ == pytest.approx(D[:, found.indices_].min(1).max())


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(("metric", "matrix"), [(DISTANCE, D), (SIMILARITY, K)])
def test_the_columns_of_a_table_are_matched_to_its_rows(objective, metric, matrix):
    names = [f"r{i}" for i in range(90)]
    table = pd.DataFrame(matrix, names, names)[sorted(names)]
    found = selector(6, objective=objective, metric=metric).fit(table)
    check_a_pick_in_each_cluster(found, table[names[::-1]])


@pytest.mark.parametrize(
    ("objective", "matrix"), [("k_center", D), ("k_center", K), ("facility_location", K)]
)
def test_a_fit_from_before_the_kind_was_kept_still_predicts(objective, matrix):
    found = selector(6, objective=objective, metric="precomputed").fit(matrix)
    del vars(found)["_precomputed_kind"]
    check_a_pick_in_each_cluster(pickle.loads(pickle.dumps(found)), matrix)


def test_a_row_with_no_entry_for_any_pick_is_infinitely_far():
    graph = kneighbors_graph(X, 14, mode="distance")  # which joins no two clusters
    found = selector(2, objective="k_center", metric=DISTANCE).fit(graph)
    is_reached = np.isin(CLUSTER, CLUSTER[found.indices_])
    assert found.radius_ == np.inf and (found.predict(graph)[~is_reached] == -1).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("matrix", "message"),
    [(-D, "negative distance"), (D * np.nan, "NaN"), (D[:5], "must be square")],
)
def test_what_cannot_be_distances_is_refused(objective, matrix, message):
    with pytest.raises(ValueError, match=message):
        selector(2, objective=objective, metric=DISTANCE).fit(matrix)
