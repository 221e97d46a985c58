"""Bring the gates' pickles and extra states of earlier releases up to date."""

from typing import NoReturn

import torch
from torch import Tensor

from .attributes import State, renamed
from .modules import current

_GONE = ("batches", "_is_new_batch", "_progress", "_ranked", "_ranked_under")
_FIRST_LENGTH = 2  # of the extra state, which before 0.6 had only `batches` and `steps`


class UnknownHost:
    """Stands in for the model of `LayerGates` from before 0.5, which did not hold it."""

    def layer(self, name: str) -> None:
        return None

    def check(self) -> NoReturn:
        raise RuntimeError(
            "these gates were pickled before 0.5, and do not know their model; remove() them, "
            "make new ones on the model, and load this state_dict into those"
        )


def gate_attributes(state: State) -> State:
    state = {"_was_on_meta": False, "_chosen_from": None, **state}
    if "_sites" in state:  # a LayerGates
        lacking = {"_encoders": (), "_used_gradient": None, "_were_costs_given": False}
        state = {"_host": UnknownHost(), **lacking, **state}
    if "counter" in state:
        return state
    kept = {name: value for name, value in state.items() if name not in _GONE}
    return renamed(kept, {"constraint": "_constraint"}) | {
        "counter": current("gates.counting.BatchCounter")(state["batches"]),
        "_sums": torch.zeros(state["n"], dtype=torch.int64, device="cpu"),
    }


def gate_numbers(extra_state: Tensor, units: int) -> list[int]:
    """An extra state in today's layout. What an old one lacks is 0, which stands for unknown."""
    numbers = [int(number) for number in extra_state.tolist()]
    if len(numbers) != _FIRST_LENGTH:
        return numbers
    mark_of_constraint, sums = 0, [0] * units
    return [*numbers, units, mark_of_constraint, *sums]
