"""A parameter may have an *owner*: a module that states its set and its horizon, as a gate does.

The optimizers know only this interface, so the user gives neither of those twice.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..constraints import Constraint
from .groups import Group, is_constrained


class OwnerProgress(NamedTuple):
    """`done` of an owner's `steps` have passed."""

    done: int
    steps: int
    stride_factor: float  # on the length of the optimizer's steps


class Owner(Protocol):
    # What the optimizer asks.

    constraint: Constraint

    def progress(self) -> OwnerProgress: ...

    def subset_from(self, weights: Tensor) -> Tensor:
        """The subset on which the parameter ends, if it holds these weights at the horizon."""

    def host_parameters(self) -> list[Tensor]:
        """Those of a model that the owner works in, which show how that model is sharded."""

    # What the optimizer tells.

    def begin_step(self) -> None: ...

    def repeating(self) -> AbstractContextManager[None]:
        """While the optimizer runs a step's closure again, on the same batch."""

    def end_step(self, *, is_taken: bool) -> None:
        """The optimizer is done with the gradient, even if it has taken no step on it."""

    # What the optimizer's checkpoint holds for it.

    def save(self, iterate: Tensor) -> dict[str, Any]: ...

    def prepare_load(self, saved: dict[str, Any]) -> Callable[[], None]: ...


# Each takes a parameter, and gives its owner or None. A mark on the parameter would not survive a
# copy, or the loading of a pretrained model.
FINDERS: list[Callable[[Tensor], Owner | None]] = []


class Owners:
    """Those of one optimizer's parameters. Each keeps its own set until its group's is replaced."""

    def __init__(self) -> None:
        self._owners: dict[Tensor, Owner | None] = {}
        self._last_seen: dict[Tensor, Constraint] = {}  # the set of each owned parameter's group

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_owners": {}}  # a copy finds the copies of the owners

    def of(self, param: Tensor) -> Owner | None:
        try:
            return self._owners[param]
        except KeyError:
            found = next(filter(None, (find(param) for find in FINDERS)), None)
            return self._owners.setdefault(param, found)

    def by_param(self) -> dict[Tensor, Owner]:
        found = {param: self.of(param) for param in self._last_seen}
        return {param: owner for param, owner in found.items() if owner is not None}

    def hand_over_sets(self, groups: list[Group]) -> None:
        """Where a group's set has been replaced since the last call, give it to the owners."""
        for group in filter(is_constrained, groups):
            for param in group["params"]:
                owner, given = self.of(param), group["constraint"]
                if owner is not None:
                    if given is not self._last_seen.get(param, given):
                        owner.constraint = given
                    self._last_seen[param] = given

    @contextmanager
    def repeating(self, is_repeat: bool = True) -> Iterator[None]:
        """Around a run of a step's closure, which L-BFGS and `samples` make again and again."""
        with ExitStack() as stack:
            if is_repeat:
                for owner in self.by_param().values():
                    stack.enter_context(owner.repeating())
            yield

    def end_step(self, *, is_taken: bool) -> None:
        for owner in self.by_param().values():
            owner.end_step(is_taken=is_taken)
