"""Wide sparse rows, against the same rows without their empty columns, and against SciPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import assert_close, plain_farthest_first
from scipy.spatial.distance import cdist
from selecting import selector, stream

RNG = np.random.default_rng(0)
TOPICS = RNG.random((30, 60)) < 0.15
NARROW = RNG.random((4100, 60)) * (
    RNG.random((4100, 60)) < 0.02 + 0.6 * TOPICS[np.arange(4100) % 30]
)
NARROW[:, 0] += 0.01  # so that no row is empty
ENTRIES = sp.coo_array(NARROW)
WIDE = sp.csr_array((ENTRIES.data, (ENTRIES.row, 1000 * ENTRIES.col)), (4100, 60_000))
SCIPYS = {"euclidean": "sqeuclidean", "cosine": "cosine", "manhattan": "cityblock"}
SCIPYS |= {"jaccard": "jaccard"}


def distances(rows, targets, metric):
    if metric == "jaccard":
        rows, targets = rows != 0, targets != 0
    return cdist(rows, targets, SCIPYS[metric]) * (2 if metric == "cosine" else 1)


@pytest.mark.parametrize("metric", SCIPYS)
@pytest.mark.parametrize(("n", "k"), [(700, 30), (4100, 30), (4100, 300)])
def test_the_reports_are_of_the_real_rows(metric, n, k):
    found = selector(k, metric=metric, effort=0).fit(WIDE[:n])
    true = distances(NARROW[:n], NARROW[found.indices_], metric)
    for labels in (found.labels_, found.predict(WIDE[:n])):
        assert_close(true[np.arange(n), labels], true.min(1), 1e-9)
    assert found.error_ == pytest.approx(true.min(1).sum()) and found.approximate_ == (n > 4000)
    assert (found.rows_ != WIDE[found.indices_]).nnz == 0


@pytest.mark.parametrize("k", [30, 300])
def test_the_picks_keep_the_gain_of_those_of_dense_rows(k):
    picks = [selector(k, metric="cosine").fit(X).indices_ for X in (WIDE, NARROW)]
    sparse, dense, arbitrary = (
        distances(NARROW, NARROW[at], "cosine").min(1).sum() for at in (*picks, np.arange(k))
    )
    assert arbitrary - sparse >= 0.95 * (arbitrary - dense)


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
def test_k_center_is_farthest_first_on_the_real_rows(metric):
    true = cdist(NARROW[:600], NARROW[:600], SCIPYS[metric])
    found = selector(40, objective="k_center", metric=metric).fit(WIDE[:600], include=[3])
    assert found.indices_.tolist() == sorted(plain_farthest_first(true, [3], 40))
    assert found.radius_ == pytest.approx(true[:, found.indices_].min(1).max())


@pytest.mark.parametrize("form", [sp.coo_matrix, sp.csr_array.toarray])
def test_held_and_new_rows_may_be_sparse_or_dense(form):
    found = selector(10, objective="k_center").fit(WIDE[:200], given=form(WIDE[200:220]))
    serving = NARROW[np.r_[found.indices_, 200:220]]
    assert found.radius_ == pytest.approx(cdist(NARROW[:200], serving).min(1).max())
    expected = cdist(NARROW[300:320], NARROW[found.indices_]).argmin(1)
    assert found.predict(form(WIDE[300:320])).tolist() == expected.tolist()


def test_a_sparse_table_and_a_stream_report_the_real_error():
    X = WIDE[:100, :5000]
    table = pd.DataFrame.sparse.from_spmatrix(sp.csr_matrix(X)).astype(pd.SparseDtype(float, 0))
    for found in (selector(5).fit(table.fillna(0)), stream(selector(5), X)):
        true = cdist(X.toarray(), X[found.indices_].toarray(), "sqeuclidean")
        assert found.error_ == pytest.approx(true.min(1).sum())
