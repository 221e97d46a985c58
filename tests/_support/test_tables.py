"""Data as people hold it, against the same numbers in NumPy."""

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr
from oracles import assert_close

import torch_boost as tb

X = np.random.default_rng(0).normal(size=(60, 3)) + [0, 50, 100]
NAMED = dict(zip("abc", X.T))
TABLES = {"polars": pl.DataFrame, "arrow": pa.table, "batch": pa.record_batch}
COLUMNS = {
    "series": lambda: pd.Series(list(X), index=range(100, 160)),
    "series of lists": lambda: pd.Series(X.tolist()),
    "frame": lambda: pd.DataFrame({"v": list(X)}),
    "objects": lambda: pd.Series(list(X)).to_numpy(),
    "polars lists": lambda: pl.Series(X.tolist()),
    "polars arrays": lambda: pl.Series(X),
    "polars frame": lambda: pl.DataFrame({"v": X}),
    "arrow lists": lambda: pa.array(X.tolist()),
    "arrow chunks": lambda: pa.chunked_array([X[:9].tolist(), X[9:].tolist()]),
    "arrow fixed": lambda: pa.FixedSizeListArray.from_arrays(X.ravel(), 3),
}
FORMS = COLUMNS | {name: lambda build=build: build(NAMED) for name, build in TABLES.items()}


@pytest.mark.parametrize("form", FORMS)
def test_every_front_reads_it(form):
    data, expected = FORMS[form](), tb.SubsetSelector(4, random_state=0).fit(X)
    found = tb.SubsetSelector(4, random_state=0).fit(data)
    assert np.array_equal(found.rows_, expected.rows_) and found.n_features_in_ == 3
    assert np.array_equal(found.predict(found.transform(data)), range(4))
    assert type(found.transform(data)) is type(data) or form.startswith(("arrow ", "batch"))
    assert np.array_equal(tb.SubsetSelector(4).partial_fit(data).rows_, expected.rows_)
    assert np.array_equal(tb.rerank(data, X[:, 0], 5), tb.rerank(X, X[:, 0], 5))
    for kind in (tb.FacilityLocation, tb.LogDeterminant):
        assert_close(*(kind.from_features(rows).value([1, 5]) for rows in (data, X)))


@pytest.mark.parametrize("build", TABLES.values())
def test_columns_are_matched_by_name(build):
    turned = build({name: NAMED[name] for name in "cab"})
    found = (
        tb.SubsetSelector(4, random_state=0).partial_fit(pd.DataFrame(NAMED)).partial_fit(turned)
    )
    assert np.array_equal(found.rows_, X[found.indices_ % 60])
    assert np.array_equal(found.predict(turned), found.predict(X))
    assert tb.SubsetSelector(2).fit(turned).feature_names_in_.tolist() == [*"cab"]
    assert tb.FacilityLocation.from_features(build(NAMED), given=turned).value([0]) < 1e-6


@pytest.mark.parametrize("build", [pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("odd", [[1.0], None])
def test_a_vector_of_another_length_is_named(build, odd):
    with pytest.raises(ValueError, match="X has a vector .* at row 1"):
        tb.SubsetSelector(1).fit(build([[1.0, 2.0], odd, [3.0, 4.0]]))


@pytest.mark.parametrize("library", ["h5py", "zarr"])
@pytest.mark.parametrize("k", [3, 250])
def test_an_array_on_disk_is_never_read_whole(library, k, tmp_path, monkeypatch):
    rows, reads = np.random.default_rng(0).integers(0, 255, (4200, 8), dtype="u1"), []
    monkeypatch.setattr("torch_boost.rows.source._BLOCK", 512)
    with h5py.File(tmp_path / "rows.h5", "w") as file:
        stored = file.create_dataset("X", data=rows) if library == "h5py" else zarr.array(rows)
        read = type(stored).__getitem__

        def counted(self, at):
            reads.append(len(part := read(self, at)))
            return part

        monkeypatch.setattr(type(stored), "__getitem__", counted)
        monkeypatch.setattr(type(stored), "__array__", None)
        found = tb.SubsetSelector(k, effort=0, random_state=0)
        assert np.array_equal(found.fit_transform(stored), rows[found.indices_])
    assert max(reads) <= 1024 and np.array_equal(found.rows_, found.fit(rows).rows_)


@pytest.mark.parametrize(
    "form", [np.array, list, pd.DataFrame, lambda e: pl.DataFrame(e, orient="row")]
)
def test_an_edge_list_with_an_arc_in_each_row(form):
    arcs = [(0, 1), (0, 2), (3, 0), (0, 4)]
    assert tb.GraphCut(form(arcs), weight=[1, 2, 4, 8]).value([0]) == 11
    assert tb.Coverage.from_graph(form(arcs)).value([3]) == 2
    assert tb.Influence(form(arcs), 1.0, samples=50, seed=0).value([3]) == pytest.approx(5)
