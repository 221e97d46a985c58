"""The modules and classes that old pickles and programs name, and where they are today."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from .attributes import State, renamed

_PREFIX = "torch_boost."

# A module that is gone, and the one that has taken over all or most of its names.
_MOVED_MODULES = {
    "_distributed": "_support.distributed",
    "_inputs": "_support.inputs",
    "_jit": "_support.jit",
    "_labels": "_support.labels",
    "_memory": "_support.memory",
    "_passes": "_support.torch_modes",
    "_portable": "_support.pickling",
    "_progress": "_support.messages",
    "_tables": "_support.tables",
    "_warn": "_support.messages",
    "constraints.exact.groups": "constraints.exact.budgets",
    "constraints.grouped": "constraints.disjoint",
    "continuous.job": "continuous.oracle",
    "data": "rows.dataset",
    "diagnostics": "continuous.diagnostics",
    "estimator": "rows.estimator",
    "gate": "gates.gate",
    "gating": "gates.base",
    "layer_gates": "gates.layer_gates",
    "objectives.concave": "objectives.loads",
    "objectives.distances": "objectives.features",
    "objectives.pairs": "objectives.quadratic",
    "optim.auto.others": "optim.others",
    "optim.climb": "optim.auto.rule",
    "optim.gate_index": "optim.owners",
    "optim.gates": "optim.owners",
    "optim.iterates": "optim.base",
    "optim.ledger": "optim.delayed.ledger",
    "optim.memory": "optim.base",
    "optim.scout": "optim.auto.scout",
    "optim.shelter": "optim.buffers",
    "reranking.constants": "reranking.objective",
    "rows.distances": "rows.space",
    "rows.picks": "rows.source",
    "rows.summary": "rows.stream",
    "rows.tagging": "rows.tags",
}

# A class that has another name now, or has left its module for another.
_MOVED_CLASSES = {
    "constraints.linear.LinearForm": "constraints.form.LinearForm",
    "estimator._Stream": "rows.stream.Stream",
    "optim.delayed.Limits": "optim.delayed.optimizer.DelayLimits",
    "optim.delayed.ledger.DeferredRound": "optim.feedback.Question",
    "optim.feedback.Errand": "optim.feedback.ScoutQuery",
    "optim.gate_index.GateIndex": "optim.owners.Owners",
    "optim.gates.GateIndex": "optim.owners.Owners",
    "optim.ledger.Parcel": "optim.delayed.ledger.FeedbackSum",
    "optim.ledger.Question": "optim.feedback.Question",
    "rows.source.Space": "rows.space.Space",
    "rows.source.Tags": "rows.tags.Tags",
}
_RENAMED_ATTRIBUTES = {
    "optim.ledger.Parcel": {"errands": "scout_queries"},
    "optim.ledger.Question": {"errand": "scout_query"},
}

# These load as a `Record`, which their owner's migration then reads or drops.
_REMOVED_CLASSES = (
    "optim.climb.Climb",
    "optim.gradients.Leftovers",
    "optim.memory.Memory",
    "optim.shelter.Shelter",
)


class Record:
    """An instance of a class that is gone. It only holds its attributes."""


def current(path: str) -> Any:
    """A name of today's, looked up late because the whole package imports this module."""
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(_PREFIX + module), name)


def register_old_names() -> None:
    """Make the old modules importable, and put the old classes in the modules that remain."""
    sys.meta_path.append(_OldModules())
    homes = {path.rpartition(".")[0] for path in (*_MOVED_CLASSES, *_REMOVED_CLASSES)}
    for home in sorted(homes - _MOVED_MODULES.keys()):
        _add_old_classes(importlib.import_module(_PREFIX + home))
    current("gates.LayerGates")._begin_batch = _begin_batch  # noqa: SLF001


def _begin_batch(*_: object) -> None:
    """A gated model that was pickled before 0.6 has a hook of this name, which has no more work."""


class _OldModules(Loader):
    """Python asks this finder for a module that has no file. It builds the old ones on demand."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_old = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in _MOVED_MODULES
        return ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: ModuleType) -> None:
        successor = _MOVED_MODULES[module.__name__.removeprefix(_PREFIX)]
        for name, value in vars(importlib.import_module(_PREFIX + successor)).items():
            if not name.startswith("__"):
                setattr(module, name, value)
        _add_old_classes(module)


def _add_old_classes(module: ModuleType) -> None:
    for path in (*_MOVED_CLASSES, *_REMOVED_CLASSES):
        home, name = path.rsplit(".", 1)
        if _PREFIX + home == module.__name__:
            setattr(module, name, _stand_in(path))


def _stand_in(path: str) -> type:
    """The class that a pickle gets when it asks for an old one."""
    if path in _REMOVED_CLASSES:
        return Record
    successor = current(_MOVED_CLASSES[path])
    if path not in _RENAMED_ATTRIBUTES:
        return successor

    class Renaming:
        def __setstate__(self, state: State) -> None:
            self.__class__ = successor
            vars(self).update(renamed(state, _RENAMED_ATTRIBUTES[path]))

    return Renaming
