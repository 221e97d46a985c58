"""The attributes that old pickles of sets, objectives and hooks hold, under today's names."""

from typing import Any

State = dict[str, Any]


def renamed(state: State, new_names: dict[str, str]) -> State:
    return {new_names.get(name, name): value for name, value in state.items()}


def set_attributes(state: State) -> State:
    new_names = {"_size": "dimension", "_data": "right_sides", "_learnable": "is_learnable"}
    return renamed(state, new_names)


def objective_attributes(state: State) -> State:
    if "_is_submodular" in state:  # it was true only of the built-in objectives
        state = state | {"is_proven": state["_is_submodular"]}
    new_names = {
        "_is_submodular": "submodular",
        "_is_concave": "is_concave",
        "_is_sampled": "is_sampled",
    }
    return renamed(state, new_names)


def table_attributes(state: State) -> State:
    return renamed(state, {"floors": "base_levels"})


def attachment_attributes(state: State) -> State:
    return {"shifts": True} | state
