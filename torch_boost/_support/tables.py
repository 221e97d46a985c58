"""Tables of polars and Arrow, through narwhals, and columns whose entries are vectors."""

import numpy as np

from .arrays import Array, ArrayLike

_LIBRARIES = ("polars", "pyarrow")


def is_foreign(value: ArrayLike) -> bool:
    """Whether `value` is a table or a column of polars or Arrow."""
    return type(value).__module__.partition(".")[0] in _LIBRARIES


def _wrapped(value: ArrayLike) -> ArrayLike:
    """A foreign table or column behind the one interface of narwhals."""
    import narwhals

    if type(value).__name__ == "RecordBatch" or type(value).__name__.endswith("Array"):
        import pyarrow

        is_batch = isinstance(value, pyarrow.RecordBatch)
        value = pyarrow.table(value) if is_batch else pyarrow.chunked_array(value)
    return narwhals.from_native(value, eager_only=True, allow_series=True)


def column_names(value: ArrayLike) -> list[str] | None:
    """Those of a foreign table, unless its only column holds vectors."""
    if not is_foreign(value):
        return None
    table = _wrapped(value)
    if not hasattr(table, "columns") or holds_vectors(value):
        return None
    return list(table.columns)


def column_dtypes(value: ArrayLike) -> list[object]:
    """Those of a foreign table, or that of a column, in NumPy's terms."""
    table = _wrapped(value).head(1)
    columns = table.iter_columns() if hasattr(table, "columns") else [table]
    return [column.to_numpy().dtype for column in columns]


def with_columns(value: ArrayLike, names: list[str]) -> ArrayLike:
    return _wrapped(value).select(names).to_native()


def rows_at(value: ArrayLike, at: Array) -> ArrayLike:
    return _wrapped(value)[at.tolist()].to_native()


def _column(value: ArrayLike) -> ArrayLike:
    """A column as a sequence, also where it is the only one of a table; else None."""
    value = _wrapped(value) if is_foreign(value) else value
    if hasattr(value, "columns") and len(value.columns) == 1:
        value = value[value.columns[0]]
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    is_column = (is_array or hasattr(value, "to_list")) and len(value.shape) == 1
    return getattr(value, "iloc", value) if is_column and len(value) else None


def holds_vectors(value: ArrayLike) -> bool:
    column = _column(value)
    return column is not None and not isinstance(column[0], str) and hasattr(column[0], "__len__")


def unpacked(value: ArrayLike, name: str) -> ArrayLike:
    """A column of vectors as a matrix, a foreign table as an array, and anything else as it is."""
    if not holds_vectors(value):
        return _wrapped(value).to_numpy() if is_foreign(value) else value
    rows = _wrapped(value).to_numpy() if is_foreign(value) else np.asarray(value)
    rows = rows.reshape(len(rows), -1)
    if rows.dtype != object or rows.shape[1] > 1:  # the library has made a matrix already
        return rows
    vectors = rows[:, 0]
    try:
        return np.stack([np.asarray(vector) for vector in vectors])
    except ValueError:
        width = np.shape(vectors[0])
        odd = next(row for row, vector in enumerate(vectors) if np.shape(vector) != width)
        raise ValueError(f"{name} has a vector of another length, or none, at row {odd}") from None
