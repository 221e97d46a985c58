"""Bring the pickles of `SubsetSelector` up to date."""

import numpy as np

from .._support.inputs import as_floats
from .attributes import State
from .modules import current


def selector_attributes(state: State) -> State:
    state = {"fraction": None, "progress": None, **state}
    was_guessed = (state["metric"], state["objective"]) == ("precomputed", "k_center")
    has_picks = state.get("rows_") is not None and len(state["indices_"]) > 0
    if was_guessed and has_picks and "_precomputed_kind" not in state:  # a fit from before 0.7
        state["_precomputed_kind"] = _guessed_kind(state)
    return state


def _guessed_kind(state: State) -> str:
    """What the matrix was taken for, judged by the rows that were kept of it."""
    labels = state.get("_column_labels"), state.get("_row_labels")
    order = current("rows.precomputed.column_order")(*labels)
    columns = state["indices_"] if order is None else order[state["indices_"]]
    among_picks = as_floats(state["rows_"][:, columns], "X")
    is_low = current("rows.precomputed.has_low_diagonal")(among_picks, np.arange(len(columns)))
    return "precomputed_distance" if is_low else "precomputed_similarity"
