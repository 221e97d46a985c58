"""An optimizer's constrained parameters: what it keeps for each, and the writing of a step."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from .._support.arrays import is_half
from ..constraints import Constraint
from .groups import Group, is_boosted, is_constrained, is_frozen
from .owners import Owner, Owners
from .precision import widened
from .query import QueryPoint, write

Entries = dict[str, Any]  # what an optimizer keeps for one parameter


@dataclass(slots=True)
class Member:
    """A parameter, with all that a round needs to know of it. It is made anew for each round.

    Attributes:
        group: the settings that apply to it, with its owner's set if it has an owner.
        last_set: the set that it was last put in.
        is_boosted: whether it follows the surrogate in this round, which a frozen one does not.
    """

    param: Tensor
    group: Group
    entries: Entries
    last_set: Constraint | None
    owner: Owner | None
    is_frozen: bool
    is_boosted: bool
    query: QueryPoint

    def iterate(self) -> Tensor:
        """x, in at least float32, even while the parameter holds the query point."""
        x = self.query.iterate(self.param)
        return widened(x, self.entries.get("master")) if is_half(x) else x


class Update(NamedTuple):
    """What a parameter will hold once the step is written. Without a `point` it stays."""

    point: Tensor | None
    entries: Entries


Updates = dict[Tensor, Update]


class Roster:
    """`memory` is the optimizer's `state`, except where that belongs to a torch optimizer too."""

    def __init__(self, query: QueryPoint) -> None:
        self.query = query
        self.owners = Owners()
        self.memory: dict[Tensor, Entries] = defaultdict(dict)
        self.last_sets: dict[Tensor, Constraint] = {}

    def members(self, groups: list[Group]) -> list[Member]:
        """The constrained parameters of these groups."""
        constrained = filter(is_constrained, groups)
        return [self.member(group, param) for group in constrained for param in group["params"]]

    def all_members(self, groups: list[Group]) -> list[Member]:
        """With the unconstrained ones too."""
        return [self.member(group, param) for group in groups for param in group["params"]]

    def member(self, group: Group, param: Tensor) -> Member:
        owner = self.owners.of(param) if is_constrained(group) else None
        settings = group if owner is None else group | {"constraint": owner.constraint}
        entries, last_set = self.memory.get(param, {}), self.last_sets.get(param)
        frozen = is_frozen(param)
        follows_surrogate = is_boosted(group) and not frozen
        return Member(
            param, settings, entries, last_set, owner, frozen, follows_surrogate, self.query
        )

    def write(self, members: list[Member], updates: Updates) -> None:
        """Nothing here can fail."""
        for param, (point, entries) in updates.items():
            self.memory[param] = entries
            if point is not None:
                write(param, point)
                if is_half(param):
                    self.memory[param] = entries | {"master": point}
        for member in members:
            if member.last_set is not member.group["constraint"] and member.param in updates:
                self.last_sets[member.param] = member.group["constraint"]


def boosted(members: list[Member]) -> list[Member]:
    return [member for member in members if member.is_boosted]
