"""Drive a torch optimizer for the unconstrained weights."""

import copy
from collections.abc import Iterator, MutableMapping
from dataclasses import replace
from typing import cast

from torch import Tensor
from torch.optim import Optimizer

from .._support.messages import warn
from .checkpoint import Saved
from .feedback import Feedback
from .groups import Group, looks_like_weights, params_of
from .own_groups import States
from .owners import Owners
from .roster import Entries, Member
from .wrapping import check_plain, gradients_set, needs_closure


class Others:
    """The optimizer that was passed as `others=`, and all that it takes to drive it."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = check_plain(optimizer, "others")
        self.needs_closure = needs_closure(optimizer)

    def meet(self, group: Group) -> None:
        """Check a new constrained group, and note the factor that it is built with."""
        if not set(params_of(self.optimizer.param_groups)).isdisjoint(group["params"]):
            raise ValueError(
                "a constrained parameter is also in others, which would step it too; "
                "give others only the network's own weights"
            )
        group["given_lr"] = float(group["lr"])

    def add_group(self, group: Group) -> None:
        self.optimizer.add_param_group({k: v for k, v in group.items() if k != "constraint"})

    def set_mode(self, mode: str) -> None:
        """The schedule-free optimizers have `train()` and `eval()` too."""
        switch = getattr(self.optimizer, mode, None)
        if callable(switch):
            switch()

    def step(self, feedback: Feedback, owners: Owners) -> None:
        if self.needs_closure and feedback.closure is None:
            raise ValueError(f"others, a {type(self.optimizer).__name__}, needs step(closure)")
        self.set_mode("train")
        with gradients_set(self.optimizer.param_groups, feedback):
            if self.needs_closure:
                with owners.repeating():
                    self.optimizer.step(feedback.closure)
            else:
                self.optimizer.step()

    def with_own_rate(self, member: Member) -> Member:
        """With the factor that it was built with, if a schedule has put their rate in its place."""
        if member.is_frozen or not self._has_their_rate(member.group):
            return member
        return replace(member, group=member.group | {"lr": member.group["given_lr"]})

    def _has_their_rate(self, group: Group) -> bool:
        """Only the values tell a loop that gives all groups one rate from one that scales each."""
        lr, given, theirs = float(group["lr"]), group["given_lr"], self.optimizer
        if lr <= 0 or lr == given:
            return False
        # Two rates are also equal if a scheduler scales ours, or if they have been equal all along.
        if given in (group.get("initial_lr"), theirs.defaults.get("lr")):
            return False
        is_theirs = any(float(other.get("lr") or 0) == lr for other in theirs.param_groups)
        if is_theirs and "initial_lr" not in group:
            warn(
                "the lr of a gate or another constrained group was set to that of others, so it is "
                "taken for the network's and ignored; set only their groups, or give ours another "
                "value"
            )
        return is_theirs

    def save_after(self, own: Saved) -> Saved:
        """Append their part of a checkpoint to ours, with their parameters numbered after ours."""
        theirs = self.optimizer.state_dict()
        count = sum(len(group["params"]) for group in own["param_groups"])
        groups = [
            {**group, "params": [count + index for index in group["params"]]}
            for group in theirs["param_groups"]
        ]
        state = {count + index: entries for index, entries in theirs["state"].items()}
        if state:  # torch.distributed.checkpoint wants an entry for every parameter, or for none
            state = {index: {} for index in range(count)} | state
        return {"state": state, "param_groups": own["param_groups"] + groups}

    def load(self, state: dict[int | str, Entries], groups: list[Group]) -> None:
        keys = {key for group in groups for key in group["params"]}
        theirs = {key: entry for key, entry in state.items() if key in keys}
        self.optimizer.load_state_dict(copy.deepcopy({"state": theirs, "param_groups": groups}))


class JointState(MutableMapping[Tensor, Entries]):
    """Both optimizers' `state`. One dict would not do: theirs must hold only their parameters."""

    def __init__(self, own: States, constrained: list[Tensor], others: Optimizer):
        self._own, self._theirs = own, others.state
        self._constrained = set(constrained)

    def _home(self, param: Tensor) -> States:
        return self._own if param in self._constrained else self._theirs

    def __getitem__(self, param: Tensor) -> Entries:
        return self._home(param)[param]

    def __setitem__(self, param: Tensor, entries: Entries) -> None:
        self._home(param)[param] = entries

    def __delitem__(self, param: Tensor) -> None:
        del self._home(param)[param]

    def __contains__(self, param: object) -> bool:
        return param in self._home(cast(Tensor, param))

    def __iter__(self) -> Iterator[Tensor]:
        return iter([*self._own, *self._theirs])

    def __len__(self) -> int:
        return len(self._own) + len(self._theirs)


def is_for_others(group: Group) -> bool:
    """Whether a group that is being added is meant for `others`."""
    if not isinstance(group, dict):
        return False  # torch has the error message for that
    if "constraint" in group:
        return group["constraint"] is None
    if looks_like_weights(_tensors_of(group)):
        warn(
            "the new group looks like a network's weights, so it goes to others, unconstrained. "
            'Give it a "constraint" entry, None or a set, to say which is meant'
        )
        return True
    warn('the new group is projected into the constraint; "constraint": None sends it to others')
    return False


def _tensors_of(group: Group) -> list[Tensor]:
    """The parameters of a group that torch has not read yet, in any form that it takes."""
    if isinstance(group["params"], Tensor):
        return [group["params"]]
    if not isinstance(group["params"], set):  # which torch must still see, to refuse it
        group["params"] = list(group["params"])  # a generator can be read only once
    unnamed = [entry[1] if isinstance(entry, tuple) else entry for entry in group["params"]]
    return [param for param in unnamed if isinstance(param, Tensor)]
