"""The checkpoint format: torch's `state` and `param_groups`, and the rest under one key.

The rest is kept out of `state`, where torch would cast it to the parameters' dtype.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import _legacy
from .._support.arrays import to_numpy, working_dtype
from .._support.messages import warn
from .._support.torch_private import (
    ScalerAware,
    load_between_hooks,
    save_between_hooks,
    tree_map_only,
    without_hooks,
)
from .checkpoint_copy import packed, unpacked
from .gate_index import TrainableGate
from .groups import Group, members
from .query import QueryPoint, Target
from .query import write as write_values

KEY = "torch_boost"
VERSION = 6
Saved = dict[str, Any]
Commit = Callable[[], None]  # installs a checkpoint that has been read and checked
T = TypeVar("T")
_SHAPED_LIKE_PARAM = ("master", "sample", "point")


class Running(Protocol):
    """What `save_run` and `prepare_run` need of an optimizer."""

    param_groups: list[Group]
    query: QueryPoint
    memory: dict[Tensor, Saved]

    def own_gates(self) -> list[TrainableGate]: ...
    def records(self) -> dict[str, Any]: ...
    def targets(self) -> dict[Tensor, Target]: ...


class Checkpointing(ScalerAware):
    """Torch's ways to store an optimizer, for one that has `kind`, `save` and `prepare_load`."""

    kind: str  # a checkpoint loads only into an optimizer of its own kind

    def save(self) -> Saved:
        raise NotImplementedError

    def prepare_load(self, state: Saved) -> Commit:
        """Read `state` without changing anything; return the function that installs it."""
        raise NotImplementedError

    def state_dict(self) -> Saved:
        """The whole state, in types that a plain `torch.load` accepts. It holds no constraint."""
        return save_between_hooks(self, self._save_with_version)

    def load_state_dict(self, state_dict: Saved) -> None:
        """Load a checkpoint, or raise and change nothing. The groups keep their constraints."""
        load_between_hooks(self, self._check_and_load, state_dict)

    def __getstate__(self) -> Saved:
        """As in torch, hooks stay out; so does the `step` that a scheduler patches in."""
        return {name: value for name, value in without_hooks(vars(self)).items() if name != "step"}

    def _save_with_version(self) -> Saved:
        state = self.save()
        state[KEY].update(version=VERSION, kind=self.kind)
        first = next((param for _, param in members(self.param_groups)), torch.empty(0))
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
        raise ValueError("state_dict is not a checkpoint of a torch_boost optimizer")
    own = state[KEY]
    if own.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"state_dict has format version {own.get('version')}, and this release reads up to "
            f"{VERSION}; a newer format needs a newer torch_boost"
        )
    if own.get("kind") != kind:
        raise ValueError(f"state_dict was saved by {own.get('kind')}, but this is {kind}")
    if own.get("shapes") != _shapes(groups):
        raise ValueError(
            f"state_dict is for parameter groups of shapes {own.get('shapes')}, "
            f"but this optimizer has {_shapes(groups)}"
        )


def save_groups(groups: list[Group]) -> Saved:
    index = itertools.count()
    numbered = [{**group, "params": [next(index) for _ in group["params"]]} for group in groups]
    return {"state": {}, "param_groups": numbered}


def load_groups(groups: list[Group], saved_groups: list[Group]) -> None:
    if len(saved_groups) != len(groups):
        raise ValueError("state_dict has a different number of parameter groups")
    for group, saved in zip(groups, copy.deepcopy(saved_groups)):
        if isinstance(group["lr"], Tensor):
            saved["lr"] = group["lr"].fill_(float(saved["lr"]))
        group.update(saved, params=group["params"], constraint=group["constraint"])


def save_run(optimizer: Running, state: Saved) -> Saved:
    """Add our entry to the `state` and `param_groups` of a torch checkpoint."""
    groups, query = optimizer.param_groups, optimizer.query
    plain = [_plain_group(group) for group in state["param_groups"]]
    gates: dict[Tensor, Saved] = {
        gate.weight: {"weight": query.iterate(gate.weight).clone(), "extra": gate.get_extra_state()}
        for gate in optimizer.own_gates()
    }
    own = {
        "shapes": _shapes(groups),
        "gates": by_index(groups, gates),
        "memory": tree_map_only(np.ndarray, torch.from_numpy, by_index(groups, optimizer.memory)),
        "queried": by_index(groups, dict.fromkeys(query.queried, True)),
        "iterates": by_index(groups, {p: query.iterate(p).clone() for p in query.shifts}),
        **{name: dataclasses.asdict(record) for name, record in optimizer.records().items()},
    }
    return {**state, "param_groups": plain, KEY: own}


def _plain_group(group: Group) -> Group:
    """Without the constraint and NumPy's scalars, which a plain `torch.load` would refuse."""
    return {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in group.items()
        if name != "constraint"
    }


def prepare_run(optimizer: Running, state: Saved, load: Callable[[Saved], None]) -> Commit:
    """The reverse of `save_run`, with `load` for torch's part."""
    own, groups = state[KEY], optimizer.param_groups
    records = [(held, type(held)(**own[name])) for name, held in optimizer.records().items()]
    queried = by_param(groups, own["queried"])
    iterates = {p: load_like(x, p) for p, x in by_param(groups, own["iterates"]).items()}
    memory = {p: _load_entries(saved, p) for p, saved in by_param(groups, own["memory"]).items()}
    saved_gates = by_param(groups, own["gates"])
    gates = [gate for gate in optimizer.own_gates() if gate.weight in saved_gates]
    gate_loads = [_prepare_gate(gate, saved_gates[gate.weight]) for gate in gates]
    torch_part = {name: state[name] for name in {"state", "param_groups", *state} - {KEY}}

    def commit() -> None:
        load(torch_part)
        optimizer.query.end_round()
        for held, saved in records:
            vars(held).update(vars(saved))
        optimizer.memory.clear()
        optimizer.memory.update(memory)
        for load_gate in gate_loads:
            load_gate()
        # Saved in mid-step: the model's own checkpoint may hold z·x, so the iterate is here.
        for param, iterate in iterates.items():
            write_values(param, iterate)
        if iterates:
            optimizer.query.shift(optimizer.targets())
        optimizer.query.queried.update(queried)

    return commit


def _prepare_gate(gate: TrainableGate, saved: Saved) -> Commit:
    """A trainer may save no gates, as beside PEFT. So one that has not started is resumed here."""
    weight, extra = load_like(saved["weight"], gate.weight), saved["extra"]
    gate.check_extra_state(extra)
    batches = int(extra[0])
    if gate.batches not in (0, batches):
        warn(
            f"a gate has had {gate.batches} batches, but the optimizer's state_dict is from batch "
            f"{batches}; load the gate's own too, or first call its reset_parameters()"
        )

    def commit() -> None:
        if gate.batches == 0 < batches:
            write_values(gate.weight, weight)
            gate.set_extra_state(extra)

    return commit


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


def by_index(groups: list[Group], values: dict[Tensor, T]) -> dict[int, T]:
    return {i: values[param] for i, (_, param) in enumerate(members(groups)) if param in values}


def by_param(groups: list[Group], values: dict[int, T]) -> dict[Tensor, T]:
    params = [param for _, param in members(groups)]
    return {params[index]: value for index, value in values.items()}
