"""Bring the optimizers' state of format versions 1 and 2 up to date."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .modules import Record, current, renamed

Saved = dict[str, Any]
_ATTRIBUTES = {
    "_draws": "draws",
    "_kept": "placed",
    "_kind": "kind",
    "_needs_closure": "needs_closure",
    "_query": "query",
    "_run": "run",
}


def optimizer_attributes(state: Saved) -> Saved:
    """The attributes of a pickled optimizer, or of a pickled `DelayedFeedback`."""
    state = renamed(state, _ATTRIBUTES)
    for name, kind in (("run", "base.Run"), ("_limits", "delayed.optimizer.DelayLimits")):
        if isinstance(state.get(name), dict):
            state[name] = current(f"optim.{kind}")(**state[name])
    if "_memory" in state:
        memory = {p: _entries(old, p.device) for p, old in state.pop("_memory").items()}
        state = {"memory": defaultdict(dict, memory), "placed": {}, **state}
        for name in state.keys() & {"state", "_leftovers"}:
            del state[name]
        if "_contest" in state:
            state["defaults"] = {**state["defaults"], "subset_by": None}
    return state


def checkpoint_entry(own: Saved) -> Saved:
    """A checkpoint's `torch_boost` entry."""
    if own["version"] >= 3:
        return own
    own = own | {"memory": {index: _entries(old, "cpu") for index, old in own["memory"].items()}}
    if "ledger" in own:
        own["ledger"] = {
            name: {key: _ledger_entry(entry) for key, entry in entries.items()}
            for name, entries in own["ledger"].items()
        }
    return own


def _ledger_entry(old: Saved) -> Saved:
    return old | {"scout_queries": old.get("errands", ()), "scout_query": old.get("errand")}


def _fields(old: Any) -> Saved:
    fields = vars(old) if isinstance(old, Record) else old
    return {name: value for name, value in fields.items() if value is not None}


def _entries(old: Any, device: Any) -> Saved:
    entries = _fields(old)
    if "norm" in entries:
        entries["norm"] = _tensor(
            entries["norm"], torch.float64 if _is_cpu(device) else torch.float32
        )
    if "scout" in entries:
        entries["scout"] = {"point": entries["scout"], **_rule(entries.pop("scout_climb", None))}
    rule = _rule(entries.pop("climb", None))
    return entries | rule


def _is_cpu(device: Any) -> bool:
    return torch.device(device).type == "cpu"


def _tensor(values: Tensor | np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
    return torch.as_tensor(values, dtype=dtype, device="cpu")


def _rule(old: Any) -> Saved:
    """Version 2 had a matrix of gauges, and held its scale and pressure in the gradient's units."""
    if old is None:
        return {}
    climb = _fields(old)
    move = _tensor(climb["motion"])
    scale, bulk, pace, rate, _, _, squares, _ = _tensor(climb["gauges"])[..., None]
    peak = _tensor(climb["watched"]).abs().amax(1, keepdim=True).double()
    peak = peak.where(peak > 0, bulk)
    rows = {"move": move, "pressure": _tensor(climb["pressure"]) * rate}
    numbers = {"peak": peak, "squares": squares, "log_pace": pace.log(), "rate": rate * peak}
    numbers["variance"] = (scale / peak).nan_to_num(0).square()
    if len(move) == 1:  # a single row is held as a vector
        rows, numbers = {k: v[0] for k, v in rows.items()}, {k: v[0, 0] for k, v in numbers.items()}
    tensors = {name: value.to(move.dtype) for name, value in (rows | numbers).items()}
    return {"step": climb["steps"], "duals": climb.get("duals"), **tensors}
