"""The checkpoint format: torch's `state` and `param_groups`, and the rest under one key.

The rest is kept out of `state`, where torch would cast it to the parameters' dtype.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _legacy
from .._support.arrays import to_numpy, working_dtype
from .._support.torch_private import (
    ScalerAware,
    load_between_hooks,
    save_between_hooks,
    tree_map_only,
    without_hooks,
)
from .checkpoint_copy import packed, unpacked
from .groups import Group, by_index, by_param, params_of
from .query import write
from .roster import Roster

KEY = "torch_boost"
VERSION = 6
Saved = dict[str, Any]
Commit = Callable[[], None]  # installs a checkpoint that has been read and checked
_SHAPED_LIKE_PARAM = ("master", "sample", "point")


class Checkpointing(ScalerAware):
    """Torch's ways to store an optimizer, for one that has `kind`, `save` and `prepare_load`."""

    kind: str  # a checkpoint loads only into an optimizer of its own kind

    def save(self) -> Saved:
        raise NotImplementedError

    def prepare_load(self, state: Saved) -> Commit:
        """Read `state` without changing anything; return the function that installs it."""
        raise NotImplementedError

    def state_dict(self) -> Saved:
        """The whole state, in types that a plain `torch.load` accepts.

        It has the random draws, warm starts, gates and pending feedback, so a resumed run continues
        bit for bit. So does a deep copy, a pickle or `torch.distributed.checkpoint`, with
        `full_state_dict` too, but not with `flatten_optimizer_state_dict`. Between `train()` and
        `step()` it also holds x.

        It holds no constraints, delay functions, process groups or accumulated gradients. As always
        in torch, save the parameters too.
        """
        return save_between_hooks(self, self._save_with_version)

    def load_state_dict(self, state_dict: Saved) -> None:
        """Load a checkpoint of this or any earlier release. The groups keep their constraints.

        Raises:
            ValueError: it is of another optimizer, other shapes or a newer format, or is damaged.
                Nothing has then changed.
        """
        load_between_hooks(self, self._check_and_load, state_dict)

    def __getstate__(self) -> Saved:
        """As in torch, hooks stay out; so does the `step` that a scheduler patches in."""
        return {name: value for name, value in without_hooks(vars(self)).items() if name != "step"}

    def _save_with_version(self) -> Saved:
        state = self.save()
        state[KEY].update(version=VERSION, kind=self.kind)
        first = next(iter(params_of(self.param_groups)), torch.empty(0))
        state[KEY], state["param_groups"][0][KEY] = packed(state[KEY], first)
        return state

    def _check_and_load(self, state: Saved) -> None:
        state = _without_copy(state)
        _check(state, self.kind, self.param_groups)
        try:
            commit = self.prepare_load(state | {KEY: _legacy.checkpoint_entry(state[KEY])})
        except (KeyError, TypeError, IndexError) as error:
            raise ValueError(f"state_dict is incomplete or damaged: {error!r}") from error
        commit()


def _without_copy(state: Saved) -> Saved:
    """Take the copy out of the first group, and use it if our entry was dropped on the way."""
    groups = state.get("param_groups") if isinstance(state, dict) else None
    if not groups or KEY not in groups[0]:
        return state
    first = dict(groups[0])
    copied = first.pop(KEY)
    state = {"state": {}, **state, "param_groups": [first, *groups[1:]]}
    # torch.distributed.checkpoint is known by the names that it gives the parameters.
    if KEY not in state and any(isinstance(key, str) for key in first["params"]):
        state[KEY] = unpacked(copied)
    return state


def _check(state: object, kind: str, groups: list[Group]) -> None:
    if not isinstance(state, dict) or not isinstance(state.get(KEY), dict):
        raise ValueError(
            "state_dict is not a checkpoint of a torch_boost optimizer; pass what its "
            "state_dict() returned"
        )
    own = state[KEY]
    if own.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"state_dict has format version {own.get('version')}, and this release reads up to "
            f"{VERSION}; a newer format needs a newer torch_boost"
        )
    if own.get("kind") != kind:
        raise ValueError(
            f"state_dict was saved by {own.get('kind')}, but this is {kind}; build the same "
            "optimizer"
        )
    if own.get("shapes") != _shapes(groups):
        raise ValueError(
            f"state_dict is for parameter groups of shapes {own.get('shapes')}, but this optimizer "
            f"has {_shapes(groups)}; build it with the same groups"
        )


def save_groups(groups: list[Group]) -> Saved:
    index = itertools.count()
    numbered = [{**group, "params": [next(index) for _ in group["params"]]} for group in groups]
    return {"state": {}, "param_groups": numbered}


def load_groups(groups: list[Group], saved_groups: list[Group]) -> None:
    if len(saved_groups) != len(groups):
        raise ValueError(
            "state_dict has a different number of parameter groups; build the optimizer with the "
            "same ones"
        )
    for group, saved in zip(groups, copy.deepcopy(saved_groups)):
        if isinstance(group["lr"], Tensor):
            saved["lr"] = group["lr"].fill_(float(saved["lr"]))
        group.update(saved, params=group["params"], constraint=group["constraint"])


def save_run(groups: list[Group], roster: Roster, records: Saved, state: Saved) -> Saved:
    """Add our entry to the `state` and `param_groups` of a torch checkpoint."""
    plain, query = [_plain_group(group) for group in state["param_groups"]], roster.query
    owned = {p: owner.save(query.iterate(p)) for p, owner in roster.owners.by_param().items()}
    own = {
        "shapes": _shapes(groups),
        "gates": by_index(groups, owned),
        "memory": tree_map_only(np.ndarray, torch.from_numpy, by_index(groups, roster.memory)),
        "queried": by_index(groups, dict.fromkeys(query.queried, True)),
        "iterates": by_index(groups, {p: query.iterate(p).clone() for p in query.shifts}),
        **{name: dataclasses.asdict(record) for name, record in records.items()},
    }
    return {**state, "param_groups": plain, KEY: own}


def _plain_group(group: Group) -> Group:
    """Without the constraint and NumPy's scalars, which a plain `torch.load` would refuse."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.items()
        if name != "constraint"
    }


class SavedRun:
    """The reverse of `save_run`. It reads and checks all, and changes nothing until `install`."""

    def __init__(self, groups: list[Group], roster: Roster, records: Saved, state: Saved) -> None:
        own, owners = state[KEY], roster.owners.by_param()
        self._roster = roster
        self._records: list[tuple[object, object]] = [
            (held, type(held)(**own[name])) for name, held in records.items()
        ]
        self._queried = by_param(groups, own["queried"])
        self._iterates = {p: load_like(x, p) for p, x in by_param(groups, own["iterates"]).items()}
        self._memory = {p: _load_entries(e, p) for p, e in by_param(groups, own["memory"]).items()}
        owned = by_param(groups, own["gates"])
        self._owners_loads = [owners[p].prepare_load(owned[p]) for p in owners if p in owned]
        self.torch_part = {name: state[name] for name in {"state", "param_groups", *state} - {KEY}}

    def install(self, shift: Callable[[], None]) -> None:
        """`shift` puts the query point of the loaded run in the parameters."""
        query, memory = self._roster.query, self._roster.memory
        query.end_round()
        for held, saved in self._records:
            vars(held).update(vars(saved))
        memory.clear()
        memory.update(self._memory)
        for load in self._owners_loads:
            load()
        # Saved in mid-step: the model's own checkpoint may hold z·x, so the iterate is here.
        for param, iterate in self._iterates.items():
            write(param, iterate)
        if self._iterates:
            shift()
        query.queried.update(self._queried)


def _load_entries(saved: Saved, param: Tensor) -> Saved:
    entries = dict(saved)
    for name, value in saved.items():
        if isinstance(value, dict):
            entries[name] = _load_entries(value, param)
        elif name in _SHAPED_LIKE_PARAM:
            entries[name] = load_like(value, param)
        elif isinstance(value, Tensor) and name == "duals":
            entries[name] = to_numpy(value).copy()
        elif isinstance(value, Tensor):
            entries[name] = _copied_to(value, param)
    return entries


def load_like(saved: Tensor, param: Tensor) -> Tensor:
    if not isinstance(saved, Tensor) or saved.shape != param.shape:
        raise ValueError(f"state_dict is damaged: a tensor lacks the shape {tuple(param.shape)}")
    return _copied_to(saved, param)


def _copied_to(saved: Tensor, param: Tensor) -> Tensor:
    """A copy on the parameter's device, in its own precision unless that device may lack it."""
    if saved.dtype == torch.float64 and not param.is_cpu:
        saved = saved.to(working_dtype(param))
    return saved.detach().to(param.device, copy=True)


def _shapes(groups: list[Group]) -> list[list[list[int]]]:
    return [[list(param.shape) for param in group["params"]] for group in groups]
