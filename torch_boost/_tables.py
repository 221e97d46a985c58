"""Tables of polars and Arrow, through narwhals, and columns whose entries are vectors."""

from typing import Any

import numpy as np

_LIBRARIES = ("polars", "pyarrow")


def is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in _LIBRARIES


def _wrapped(value: Any) -> Any:
    import narwhals

    if type(value).__name__ == "RecordBatch" or type(value).__name__.endswith("Array"):
        import pyarrow

        is_batch = isinstance(value, pyarrow.RecordBatch)
        value = pyarrow.table(value) if is_batch else pyarrow.chunked_array(value)
    return narwhals.from_native(value, eager_only=True, allow_series=True)


def column_names(value: Any) -> list[Any] | None:
    """Those of a foreign table, unless its only column holds vectors."""
    table = _wrapped(value) if is_foreign(value) else None
    if table is None or not hasattr(table, "columns") or holds_vectors(value):
        return None
    return list(table.columns)


def with_columns(value: Any, names: list[Any]) -> Any:
    return _wrapped(value).select(names).to_native()


def rows_at(value: Any, at: np.ndarray) -> Any:
    return _wrapped(value)[at.tolist()].to_native()


def _column(value: Any) -> Any:
    """A column as a sequence, also where it is the only one of a table; else None."""
    value = _wrapped(value) if is_foreign(value) else value
    if hasattr(value, "columns") and len(value.columns) == 1:
        value = value[value.columns[0]]
    is_array = isinstance(value, np.ndarray) and value.dtype == object
    is_column = (is_array or hasattr(value, "to_list")) and len(value.shape) == 1
    return getattr(value, "iloc", value) if is_column and len(value) else None


def holds_vectors(value: Any) -> bool:
    column = _column(value)
    return column is not None and not isinstance(column[0], str) and hasattr(column[0], "__len__")


def unpacked(value: Any, name: str) -> Any:
    """A column of vectors as a matrix, a foreign table as an array, and anything else as it is."""
    if not holds_vectors(value):
        return _wrapped(value).to_numpy() if is_foreign(value) else value
    rows = _wrapped(value).to_numpy() if is_foreign(value) else np.asarray(value)
    if rows.dtype != object:  # polars has arrays of one length
        return rows.reshape(len(rows), -1)
    rows = rows.reshape(len(rows), -1)
    try:
        return rows if rows.shape[1] > 1 else np.stack([np.asarray(row) for row in rows[:, 0]])
    except ValueError:
        width = np.shape(rows[0, 0])
        odd = next(i for i, row in enumerate(rows[:, 0]) if np.shape(row) != width)
        raise ValueError(f"{name} has a vector of another length, or none, at row {odd}") from None
