"""The modules, classes and attributes that old pickles name, and what they are today."""

import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

_PACKAGE = __name__.split(".")[0]
_MOVED_MODULES = {
    "constraints.exact.groups": "constraints.exact.budgets",
    "constraints.grouped": "constraints.disjoint",
    "diagnostics": "continuous.diagnostics",
}
# Each has its new name, and the new names of its attributes. None is a record for a migration.
_MOVED_CLASSES: dict[str, tuple[str, dict[str, str]] | None] = {
    "optim.climb.Climb": None,
    "optim.memory.Memory": None,
    "optim.delayed.Limits": ("optim.delayed.optimizer.DelayLimits", {}),
    "optim.feedback.Errand": ("optim.feedback.ScoutQuery", {}),
    "optim.gradients.Leftovers": None,
    "optim.iterates.Run": ("optim.base.Run", {}),
    "optim.ledger.Ledger": ("optim.delayed.ledger.Ledger", {}),
    "optim.ledger.Parcel": ("optim.delayed.ledger.FeedbackSum", {"errands": "scout_queries"}),
    "optim.ledger.Question": ("optim.delayed.ledger.DeferredRound", {"errand": "scout_query"}),
    "optim.scout.Contest": ("optim.auto.scout.Contest", {}),
    "optim.shelter.Shelter": None,
    "rows.picks.Picks": ("rows.source.Picks", {}),
    "rows.summary.Summary": ("rows.stream.Summary", {}),
    "rows.tagging.Classes": ("rows.tags.Classes", {}),
}


class Record:
    """An instance of a class that is gone. It only holds its attributes."""


def renamed(state: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in state.items()}


def set_attributes(state: dict[str, Any]) -> dict[str, Any]:
    names = {"_size": "dimension", "_data": "right_sides", "_learnable": "is_learnable"}
    return renamed(state, names)


def objective_attributes(state: dict[str, Any]) -> dict[str, Any]:
    proven = {"is_proven": state["_is_submodular"]} if "_is_submodular" in state else {}
    traits = {"_is_submodular": "submodular", "_is_concave": "is_concave"}
    return renamed(state, traits | {"_is_sampled": "is_sampled"}) | proven


def current(path: str) -> Any:
    """A class of today's, looked up late because the whole package imports this module."""
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(f"{_PACKAGE}.{module}"), name)


def _turning_into(path: str, convert: Callable[[dict[str, Any]], dict[str, Any]]) -> type:
    class Old:
        def __setstate__(self, state: dict[str, Any]) -> None:
            self.__class__ = current(path)
            vars(self).update(convert(state))

    return Old


def register_old_names() -> None:
    for old, new in _MOVED_MODULES.items():
        sys.modules[f"{_PACKAGE}.{old}"] = importlib.import_module(f"{_PACKAGE}.{new}")
    for old, entry in _MOVED_CLASSES.items():
        path, name = f"{_PACKAGE}.{old}".rsplit(".", 1)
        stand_in = entry and _turning_into(entry[0], lambda s, names=entry[1]: renamed(s, names))  # type: ignore[misc]
        setattr(sys.modules.setdefault(path, types.ModuleType(path)), name, stand_in or Record)


def register_selector_names() -> None:
    """For `estimator`, which is imported only on demand."""
    sys.modules[f"{_PACKAGE}.estimator"].__dict__["_Stream"] = current("rows.stream.Stream")
