"""Bring the pickles of gates from before 0.6 up to date."""

from .attributes import State, renamed
from .modules import current

_GONE = ("batches", "_is_new_batch", "_progress", "_ranked", "_ranked_under", "_seen")


def gate_attributes(state: State) -> State:
    if "tally" in state:
        return state
    tally = current("gates.tally.Tally")(state["n"], state["batches"])
    tally.reached = state.get("_seen", set())
    kept = {name: value for name, value in state.items() if name not in _GONE}
    return renamed(kept, {"constraint": "_constraint"}) | {"tally": tally}
