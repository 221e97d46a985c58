"""Drive a torch optimizer for the unconstrained weights, and appear as one with it."""

import copy
from collections.abc import Iterator, MutableMapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from ..._warn import warn
from ..feedback import Feedback
from ..groups import Group, looks_like_weights, members
from ..wrapping import gradients_set


class JointState(MutableMapping[Tensor, Any]):
    """Both optimizers' `state`. One dict would not do: theirs must hold only their parameters."""

    def __init__(self, own: dict[Tensor, Any], constrained: list[Tensor], others: Optimizer):
        self._own, self._constrained, self._theirs = own, set(constrained), others.state

    def _home(self, param: Tensor) -> dict[Tensor, Any]:
        return self._own if param in self._constrained else self._theirs

    def __getitem__(self, param: Tensor) -> Any:
        return self._home(param)[param]

    def __setitem__(self, param: Tensor, entries: Any) -> None:
        self._home(param)[param] = entries

    def __delitem__(self, param: Tensor) -> None:
        del self._home(param)[param]

    def __contains__(self, param: Any) -> bool:
        return param in self._home(param)

    def __iter__(self) -> Iterator[Tensor]:
        return iter([*self._own, *self._theirs])

    def __len__(self) -> int:
        return len(self._own) + len(self._theirs)


def set_mode(others: Optimizer | None, mode: str) -> None:
    """The schedule-free optimizers have `train()` and `eval()` too."""
    if callable(switch := getattr(others, mode, None)):
        switch()


def step(others: Optimizer, feedback: Feedback, with_closure: bool) -> None:
    if with_closure and feedback.closure is None:
        raise ValueError(f"others, a {type(others).__name__}, needs step(closure)")
    set_mode(others, "train")
    with gradients_set(others.param_groups, feedback):
        others.step(feedback.closure) if with_closure else others.step()


def refuse_shared(others: Optimizer, groups: list[Group]) -> None:
    theirs = {param for _, param in members(others.param_groups)}
    if any(param in theirs for _, param in members(groups)):
        raise ValueError(
            "a constrained parameter is also in others, which would step it too; "
            "give others only the network's own weights"
        )


def save_after(others: Optimizer, own: dict[str, Any]) -> dict[str, Any]:
    """Append their part of a checkpoint to ours."""
    theirs, count = others.state_dict(), sum(len(g["params"]) for g in own["param_groups"])
    groups = [{**g, "params": [count + i for i in g["params"]]} for g in theirs["param_groups"]]
    # torch.distributed.checkpoint wants an entry for every parameter, or for none.
    state: dict[int, Any] = {index: {} for index in range(count) if theirs["state"]}
    state |= {count + index: entry for index, entry in theirs["state"].items()}
    return {"state": state, "param_groups": own["param_groups"] + groups}


def load(others: Optimizer, state: dict[Any, Any], groups: list[Group]) -> None:
    keys = {key for group in groups for key in group["params"]}
    theirs = {key: entry for key, entry in state.items() if key in keys}
    others.load_state_dict(copy.deepcopy({"state": theirs, "param_groups": groups}))


def wants(group: Any) -> bool:
    """Whether a group that is being added is meant for `others`."""
    if not isinstance(group, dict) or "constraint" in group:
        return isinstance(group, dict) and group["constraint"] is None
    if not isinstance(group["params"], Tensor | set):
        group["params"] = list(group["params"])
    given = [group["params"]] if isinstance(group["params"], Tensor) else group["params"]
    params = [entry[1] if isinstance(entry, tuple) else entry for entry in given]
    if looks_like_weights([param for param in params if isinstance(param, Tensor)]):
        warn(
            "the new group looks like a network's weights, so it goes to others, unconstrained. "
            'Give it a "constraint" entry, None or a set, to say which is meant'
        )
        return True
    warn('the new group is projected into the constraint; "constraint": None sends it to others')
    return False
