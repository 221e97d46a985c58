"""`SubsetSelector` with many picks, k-center, classes, held rows and copies."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from imblearn.pipeline import make_pipeline
from oracles import all_subsets, assert_close, plain_farthest_first
from scipy.spatial.distance import cdist
from selecting import error, gaps, selector, stream
from simulated import SimulatedDevice
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression

import torch_boost as tb
from torch_boost.rows.search import Index

RNG = np.random.default_rng(0)
PLANE = RNG.random((4500, 2))
BITS = RNG.random((4500, 40)) < np.where(RNG.random((9, 40)) < 0.3, 0.8, 0.05)[np.arange(4500) % 9]
METRICS = {"euclidean": "euclidean", "rbf": "euclidean", "cosine": "cosine"}
METRICS |= {"manhattan": "cityblock", "jaccard": "jaccard"}
# (rows, picks) for the whole matrix, a shortlist, and the graph
WAYS = [(300, 12), (4500, 12), (4500, 300)]


@pytest.mark.parametrize("k", [200, 201, 450, 2250])
def test_no_way_is_much_worse_than_select_on_exact_neighbours(k):
    f = tb.FacilityLocation.from_features(PLANE, neighbors=max(20_000 // k, 12))
    greedys = error(PLANE, PLANE[tb.select(f, tb.Budget(k), effort=0).indices])
    found = selector(k, effort=1).fit(PLANE)
    assert len(set(found.indices_)) == k and found.error_ < 0.97 * greedys
    assert found.error_ == pytest.approx(error(PLANE, found.rows_))


@pytest.mark.parametrize("k", [20, 200])
@pytest.mark.parametrize("held", ["given", "include"])
def test_picks_among_many_held_rows_are_as_good_as_greedys(k, held):
    X = np.r_[PLANE, 1.3 + 0.4 * PLANE[:150]]
    kept = X[:3000]
    to_kept = gaps(X, kept) ** 2
    gains = (to_kept[3000:, None] - cdist(X[3000:], X[3000:], "sqeuclidean")).clip(0)
    greedys = tb.select(tb.FacilityLocation(gains), tb.Budget(k), effort=0).value
    if held == "given":
        found = selector(k, effort=1).fit(X, given=kept)
    else:
        found = selector(3000 + k, effort=1).fit(X, include=np.arange(3000))
    assert found.error_ <= 1.02 * (to_kept.sum() - greedys)


@pytest.mark.parametrize("k", [30, 200, 201])
def test_heavy_tails_are_served_as_well_as_by_k_means(k):
    X = np.random.default_rng(5).standard_t(1.5, (6000, 6))
    centres = KMeans(k, n_init=1, random_state=0).fit(X).cluster_centers_
    assert selector(k, effort=1).fit(X).error_ <= 1.02 * error(X, X[cdist(centres, X).argmin(1)])


def test_one_more_row_than_the_whole_matrix_takes_changes_little():
    X = np.random.default_rng(6).normal(size=(4001, 8))
    whole, sampled = (selector(30).fit(rows) for rows in (X[:4000], X))
    assert sampled.approximate_ and not whole.approximate_
    assert sampled.error_ == pytest.approx(whole.error_, rel=0.02)


def test_the_search_by_cells_finds_most_neighbours_and_keeps_to_classes():
    points, classes = torch.randn(6000, 4), np.arange(6000) % 2
    owners, least = Index(points, classes, "euclidean", 400).search(points, classes, 5)
    distances = cdist(points, points, "sqeuclidean") + 1e9 * (classes[:, None] != classes)
    assert_close(least, np.take_along_axis(distances, owners, 1), 1e-4)
    assert np.mean(least <= np.sort(distances)[:, 4:5] + 1e-4) > 0.9


@pytest.mark.parametrize(("n", "k"), WAYS)
@pytest.mark.parametrize("metric", METRICS)
def test_labels_weights_error_and_predict_agree_with_scipy(n, k, metric):
    X = BITS[:n] if metric == "jaccard" else PLANE[:n] - 0.5
    found = selector(k, metric=metric).fit(X)
    distances = cdist(X, X[found.indices_], METRICS[metric])
    for labels in (found.labels_, found.predict(X)):
        assert_close(distances[np.arange(n), labels], distances.min(1), 1e-6)
    assert found.weights_.tolist() == np.bincount(found.labels_, minlength=k).tolist()
    terms = {"cosine": 2 * distances, "euclidean": distances**2, "rbf": distances**2}
    assert found.error_ == pytest.approx(terms.get(metric, distances).min(1).sum(), rel=1e-5)
    assert distances.min(1).sum() < 0.95 * cdist(X, X[:k], METRICS[metric]).min(1).sum()


@pytest.mark.parametrize(("n", "k"), WAYS)
@pytest.mark.parametrize("objective", ["facility_location", "k_center"])
def test_included_rows_count_and_given_rows_serve(n, k, objective):
    X, held = PLANE[:n], PLANE[PLANE[:, 0] < 0.5][:1500]
    wanted = np.flatnonzero(X[:, 0] < 0.1)[:2]
    found = selector(k, objective=objective).fit(X, include=wanted, given=held)
    assert len(found.indices_) == k and set(wanted) <= set(found.indices_)
    assert (found.rows_[:, 0] > 0.48).sum() >= 0.93 * (k - 2)
    assert found.error_ == pytest.approx(error(X, np.r_[found.rows_, held]))
    assert found.weights_.sum() == (found.labels_ >= 0).sum() < 0.6 * n


@pytest.mark.parametrize(("n", "quota"), [(600, 5), (4500, 20), (4500, 110)])
@pytest.mark.parametrize("fit", [tb.SubsetSelector.fit, stream])
def test_a_rare_class_is_served_by_its_own_picks(n, quota, fit):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(n, 3)), (np.arange(n) % 20 == 0).astype(int)
    found = fit(selector(per_class=quota), X, y)
    own = y[found.indices_]
    assert np.bincount(own).tolist() == [quota] * 2
    assert np.bincount(own, found.weights_).tolist() == np.bincount(y).tolist()
    alone = selector(quota).fit(X[y == 1]).error_
    assert error(X[y == 1], found.rows_[own == 1]) < 1.2 * alone


def test_the_default_budget_gives_way_but_a_stated_one_holds():
    X, y = PLANE[:200], np.arange(200) % 8
    sizes = [
        len(pickle.loads(pickle.dumps(clone(chosen))).fit(X, y).indices_)
        for chosen in (selector(), selector(per_class=3), selector(10, per_class=3))
    ]
    assert sizes == [10, 24, 10] and selector().budget == 10


def test_proportional_quotas_leave_no_class_out():
    X, y = PLANE[:300], np.r_[np.zeros(296, int), 1, 1, 2, 3]
    picks = selector(per_class="proportional").fit(X, y).indices_
    assert np.bincount(y[picks]).tolist() == [7, 1, 1, 1]
    with pytest.warns(UserWarning, match="without a row"):
        selector(3, per_class="proportional").fit(X, y)


def test_a_fraction_of_the_rows_of_a_stream_or_of_the_costs():
    assert len(selector(fraction=0.1).fit(PLANE).indices_) == 450
    assert len(stream(selector(fraction=0.1), PLANE).indices_) == 450
    costs = 1 + 4 * PLANE[:, 0]
    picks = selector(fraction=0.1).fit(PLANE, costs=costs).indices_
    assert 0.1 * costs.sum() - 1.01 < costs[picks].sum() <= 0.1 * costs.sum()


@pytest.mark.parametrize("fit", [tb.SubsetSelector.fit, stream])
@pytest.mark.parametrize("k", [60, 250, 400])
@pytest.mark.parametrize("objective", ["facility_location", "k_center"])
def test_copies_are_picked_last(fit, k, objective):
    which = RNG.permutation(np.r_[np.arange(300), RNG.integers(5, size=5000)])
    picks = fit(selector(k, objective=objective), PLANE[which]).indices_
    assert len(set(which[picks])) == min(k, 300) and (len(picks) == k or fit is stream)
    assert objective == "k_center" or set(range(5)) <= set(which[picks])


@pytest.mark.parametrize("fit", [tb.SubsetSelector.fit, stream])
@pytest.mark.parametrize("k", [100, 400])
def test_a_crowd_of_near_copies_gets_a_pick_and_not_many(fit, k):
    X = PLANE.copy()
    X[::3] = 5 + 1e-5 * X[::3]
    assert 1 <= (fit(selector(k), X).indices_ % 3 == 0).sum() <= k // 10


def test_a_long_stream_with_many_picks_is_bounded_and_near_one_fit():
    X = np.random.default_rng(2).normal(size=(16_000, 8)).astype("f4")
    found = stream(selector(800), X[X[:, 0].argsort()])
    assert error(X, found.rows_) < 1.08 * selector(800).fit(X).error_
    assert len(pickle.dumps(found)) < 0.5 * 16_000 * (2 * 32 + 32)


@pytest.mark.parametrize("metric", ["euclidean", "rbf", "cosine", "manhattan", "precomputed"])
def test_k_center_makes_the_picks_of_the_plain_loop(metric):
    X = np.random.default_rng(3).normal(size=(1500, 5))
    distances = cdist(X, X, METRICS.get(metric, "euclidean"))
    given = distances.max() - distances if metric == "precomputed" else X
    found = selector(90, objective="k_center", metric=metric).fit(given, include=[7])
    assert found.indices_.tolist() == sorted(plain_farthest_first(distances, [7], 90))
    assert found.radius_ == pytest.approx(distances[:, found.indices_].min(1).max())
    assert found.labels_.tolist() == found.predict(given).tolist()
    assert (found.radius_bound_ is None) == (metric == "precomputed")


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("fit", [tb.SubsetSelector.fit, stream])
def test_k_center_starts_from_the_row_nearest_the_mean_of_each_class(metric, fit):
    y = np.arange(900) % 3
    X = np.random.default_rng(7).normal(size=(900, 4)) + 9 * np.eye(4)[y]
    points = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    means = [points[y == label].mean(0) for label in range(3)]
    found = fit(selector(per_class=1, objective="k_center", metric=metric), X, y)
    assert found.indices_.tolist() == sorted(cdist(means, points).argmin(1))


@pytest.mark.parametrize("fit", [tb.SubsetSelector.fit, stream])
def test_k_center_with_more_classes_than_picks_spreads_them_whatever_their_names(fit):
    X = PLANE[:2000] * [60, 1]
    strips = X[:, 0].astype(int)
    first, second = (
        fit(selector(6, per_class=1, objective="k_center"), X, y).indices_
        for y in (strips, np.random.default_rng(0).permutation(60)[strips])
    )
    assert first.tolist() == second.tolist() and gaps(X, X[first]).max() <= 2 * 60 / 12


@pytest.mark.parametrize("seed", range(12))
def test_k_centers_bound_against_brute_force(seed):
    rng, metric = np.random.default_rng(seed), [*METRICS][seed % 5]
    X, y = (
        BITS[seed * 10 :][:10] if metric == "jaccard" else rng.normal(size=(10, 3)),
        np.arange(10) % 2,
    )
    quotas = seed % 2 == 1
    distances = cdist(X, X, METRICS[metric]) + 1e9 * quotas * (y[:, None] != y)
    fitting = [s > 0 for s in all_subsets(10) if s.sum() == 3 and (not quotas or 0 < s @ y < 3)]
    best = min(distances[:, s].min(1).max() for s in fitting)
    found = selector(3, objective="k_center", metric=metric, per_class=2 if quotas else None).fit(
        X, y
    )
    assert 0 < found.radius_bound_ <= best + 1e-6 and best <= found.radius_ + 1e-6
    assert found.radius_ == pytest.approx(distances[:, found.indices_].min(1).max(), abs=1e-6)


def test_a_stream_bounds_its_radius_from_both_sides():
    X = np.random.default_rng(4).random((12_000, 2))
    found, once = (
        stream(selector(40, objective="k_center"), X),
        selector(40, objective="k_center").fit(X),
    )
    true = cdist(X, found.rows_).min(1).max()
    assert true <= found.radius_ < 1.25 * once.radius_ and found.radius_bound_ <= true / 2
    assert len(pickle.dumps(found)) < 4000 * 80 and found.weights_.sum() == len(X)


@pytest.mark.parametrize(
    ("k", "objective"), [(5, "facility_location"), (300, "facility_location"), (30, "k_center")]
)
def test_the_passes_run_on_the_device_of_a_tensor(k, objective):
    X = torch.randn(4100, 3) + 30 * torch.eye(5, 3)[torch.arange(4100) % 5]
    expected = selector(k, objective=objective, effort=0).fit(X)
    with SimulatedDevice() as device:
        found = selector(k, objective=objective, effort=0).fit(X.to("meta"))
    assert "addmm" in device.operations and found.error_ == pytest.approx(expected.error_, rel=1e-3)
    assert np.array_equal(found.rows_, X[found.indices_])


def test_it_is_a_sampler_in_an_imbalanced_learn_pipeline():
    X, y = PLANE[:600], (PLANE[:600, 0] > 0.9).astype(int)
    pipeline = make_pipeline(selector(per_class=15), LogisticRegression(C=1e3)).fit(X, y)
    alone = LogisticRegression(C=1e3).fit(*selector(per_class=15).fit_resample(X, y))
    assert_close(pipeline[-1].coef_, alone.coef_)
    assert pipeline.score(PLANE, PLANE[:, 0] > 0.9) > 0.9


@pytest.mark.parametrize("objective", ["facility_location", "k_center"])
def test_what_cannot_fit_in_memory_is_refused_before_a_row_is_read(objective):
    class Huge:
        shape, dtype = (10**6, 10**6), np.dtype("f4")

    with pytest.raises(MemoryError, match="fit_shards"):
        selector(fraction=0.1, objective=objective).fit(Huge())


def test_progress_names_its_stages(capsys):
    selector(300, progress=True).fit(PLANE)
    assert "100/100" in (shown := capsys.readouterr().err) and "stage=" in shown


@pytest.mark.parametrize(
    ("options", "held", "message"),
    [
        ({"budget": 3, "fraction": 0.1}, {}, "only one"),
        ({"fraction": 10}, {}, "fraction must"),
        ({"budget": 0.1}, {}, "use fraction"),
        ({"budget": 1}, {"include": [0, 1]}, "include has more"),
        ({}, {"given": np.ones((2, 3))}, "given has 3 columns"),
        ({}, {"given": [[0, np.nan]]}, "given has NaN"),
        ({"objective": "k_centre"}, {}, "objective must"),
        ({"objective": "k_center", "metric": "l2"}, {}, "metric must"),
    ],
)
def test_bad_arguments_leave_the_last_fit(options, held, message):
    chosen = selector().fit(PLANE[:50])
    before = chosen.indices_
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=message):
        chosen.set_params(**options).fit(PLANE[:60], **held)
    assert chosen.indices_ is before and chosen.n_samples_fit_ == 50
