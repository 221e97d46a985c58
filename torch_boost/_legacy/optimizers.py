"""Bring the optimizers' pickles, and their checkpoints of earlier versions, up to date."""

from collections import defaultdict

import torch
from torch import Tensor

from .._support.arrays import Array
from .attributes import State, renamed
from .modules import Record, current

_NEW_NAMES = {
    "_draws": "draws",
    "_kept": "last_sets",
    "_kind": "kind",
    "_needs_closure": "needs_closure",
    "_query": "query",
    "_run": "run",
    "placed": "last_sets",
}
# Version 1 held these as plain dicts.
_DATACLASSES = {"run": "optim.base.Run", "_limits": "optim.delayed.optimizer.DelayLimits"}
_FIRST_WITH_TODAYS_RULE = 3
_FIRST_WITH_GATES = 4
_FIRST_WITH_SAMPLES = 6


def optimizer_attributes(state: State) -> State:
    """The attributes of a pickled optimizer, or of a pickled `DelayedFeedback`."""
    state = renamed(state, _NEW_NAMES)
    for name, path in _DATACLASSES.items():
        if isinstance(state.get(name), dict):
            state[name] = current(path)(**state[name])
    if "draws" not in state or "roster" in state:  # a DelayedFeedback, or one of today's
        return state
    if "_memory" in state:
        state = _with_todays_memory(state)
    if "_default_constraint" in state:  # a Boosted
        state.setdefault("_default_dim", -1)
    if "_contest" in state:  # an AutoBoost
        state = {"kind": "AutoBoost"} | _with_others(state)
    state.setdefault("_old_gradients", current("optim.gradients.OldGradients")())
    return _with_roster(state)


def _with_others(state: State) -> State:
    """Up to 0.9 it held the torch optimizer itself, and before 0.6 its groups noted no factor."""
    optimizer = state.pop("others")
    if optimizer is None:
        return state | {"_others": None}
    for group in state["param_groups"]:
        if group.get("constraint") is not None:
            group.setdefault("given_lr", 1.0)
    return state | {"_others": current("optim.others.Others")(optimizer)}


def _with_roster(state: State) -> State:
    """Up to 0.9 the optimizer held the parts of its roster itself."""
    roster = current("optim.roster.Roster")(state["query"])
    roster.memory, roster.last_sets = state.pop("memory"), state.pop("last_sets")
    roster.owners = state.pop("gates", roster.owners)
    return state | {"roster": roster}


def callback_attributes(state: State) -> State:
    """Those of a pickled `BoostCallback`."""
    return {"_guard": current("optim.buffers.BufferGuard")(), "_has_warned": False} | state


def _with_todays_memory(state: State) -> State:
    """Before 0.3 each parameter had a record, and the optimizer a `state` beside it."""
    memory = {param: _entries(old, param.is_cpu) for param, old in state.pop("_memory").items()}
    state = {"memory": defaultdict(dict, memory), "last_sets": {}, **state}
    state.pop("state", None)
    state.pop("_leftovers", None)
    if "_contest" in state:  # an AutoBoost
        state["defaults"] = {**state["defaults"], "subset_by": None}
    return state


def is_plain_entry(copied: tuple[object, ...]) -> bool:
    """In version 2, the first group's copy of the entry was the entry itself, not an outline."""
    return not isinstance(copied[0], bytes)


def checkpoint_entry(own: State) -> State:
    """A checkpoint's `torch_boost` entry."""
    if own["version"] < _FIRST_WITH_GATES:
        own = own | {"gates": {}}
    if own["version"] < _FIRST_WITH_TODAYS_RULE:
        memory = {index: _entries(old, is_cpu=True) for index, old in own["memory"].items()}
        own = own | {"memory": memory}
    if own["version"] < _FIRST_WITH_SAMPLES and "ledger" in own:
        ledger = {
            name: {key: _ledger_entry(entry) for key, entry in entries.items()}
            for name, entries in own["ledger"].items()
        }
        own = own | {"ledger": ledger}
    return own


def _ledger_entry(old: State) -> State:
    """Before version 3 the scout's queries were called errands."""
    errands = {"scout_queries": old.get("errands", ()), "scout_query": old.get("errand")}
    return errands | {"sample_queries": (), "sample_query": None} | old


def _fields(old: Record | State) -> State:
    """Those that are set. A pickle holds a record where a checkpoint holds a dict."""
    fields = vars(old) if isinstance(old, Record) else old
    return {name: value for name, value in fields.items() if value is not None}


def _entries(old: Record | State, is_cpu: bool) -> State:
    """What today's optimizer keeps for one parameter."""
    entries = _fields(old)
    if "norm" in entries:
        entries["norm"] = _tensor(entries["norm"], torch.float64 if is_cpu else torch.float32)
    if "scout" in entries:
        scouts_rule = _rule_state(entries.pop("scout_climb", None))
        entries["scout"] = {"point": entries["scout"], **scouts_rule}
    own_rule = _rule_state(entries.pop("climb", None))
    return entries | own_rule


def _tensor(values: Tensor | Array, dtype: torch.dtype | None = None) -> Tensor:
    return torch.as_tensor(values, dtype=dtype, device="cpu")


def _rule_state(old: Record | State | None) -> State:
    """Version 2 had a matrix of gauges, and held its scale and pressure in the gradient's units."""
    if old is None:
        return {}
    climb = _fields(old)
    move = _tensor(climb["motion"])
    scale, bulk, pace, rate, _, _, squares, _ = _tensor(climb["gauges"])[..., None]
    peak = _tensor(climb["watched"]).abs().amax(1, keepdim=True).double()
    peak = peak.where(peak > 0, bulk)
    rows = {"move": move, "pressure": _tensor(climb["pressure"]) * rate}
    numbers = {
        "peak": peak,
        "squares": squares,
        "log_pace": pace.log(),
        "rate": rate * peak,
        "variance": (scale / peak).nan_to_num(0).square(),
    }
    if len(move) == 1:  # a single row is held as a vector
        rows = {name: value[0] for name, value in rows.items()}
        numbers = {name: value[0, 0] for name, value in numbers.items()}
    tensors = {name: value.to(move.dtype) for name, value in (rows | numbers).items()}
    return {"step": climb["steps"], "duals": climb.get("duals"), **tensors}
