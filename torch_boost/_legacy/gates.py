"""Bring the pickles of gates from before 0.6 up to date."""

import torch

from .attributes import State, renamed
from .modules import current

_GONE = ("batches", "_is_new_batch", "_progress", "_ranked", "_ranked_under")


def gate_attributes(state: State) -> State:
    if "counter" in state:
        return state
    kept = {name: value for name, value in state.items() if name not in _GONE}
    return renamed(kept, {"constraint": "_constraint"}) | {
        "counter": current("gates.counting.BatchCounter")(state["batches"]),
        "_sums": torch.zeros(state["n"], dtype=torch.int64, device="cpu"),
    }
