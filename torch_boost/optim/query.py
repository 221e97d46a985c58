"""Put the query point in the parameters, notice gradients from elsewhere, and take it out again."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook
from torch.utils.weak import TensorWeakRef, WeakIdKeyDictionary

from .._support.stamps import Stamp
from .._support.torch_private import untraced, version_of
from .feedback import Closure, Question

# The query point that last moved each parameter. A newer optimizer takes over from an older one.
_CLAIMS = WeakIdKeyDictionary()


class Target(NamedTuple):
    """The point anchor + factor·(x − anchor), for an iterate x. No anchor stands for 0."""

    factor: float
    anchor: Tensor | None = None
    is_sample: bool = False  # a random subset near x, like the one on which x will end

    def of(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        if self.anchor is None:
            return torch.mul(x, self.factor, out=out)
        return torch.lerp(self.anchor, x, self.factor, out=out)


class RoundPlan(NamedTuple):
    """Where a round takes its gradients, and what they are for."""

    targets: dict[Tensor, Target]
    question: Question


@dataclass
class Shift:
    """A parameter that holds a `Target` of its iterate, and held it at `version`."""

    iterate: Tensor
    factor: float
    anchor: Tensor | None
    version: int
    is_sample: bool = False


class QueryPoint:
    """Keeps the exact iterates while they are shifted."""

    def __init__(self) -> None:
        self.shifts: dict[Tensor, Shift] = {}
        self.queried: set[Tensor] = set()  # shifted at some time in this round
        self.gradient_watch = GradientWatch()
        self.modules: weakref.WeakSet[torch.nn.Module] = weakref.WeakSet()  # those attached
        self.plan: RoundPlan | None = None  # the latest, until the iterates move
        self.stratum: int | None = None  # with `samples`, which of the points is being queried
        self._claimed: set[Tensor] = set()

    def __getstate__(self) -> dict[str, Any]:
        # Copies of tensors have their own versions and no hooks.
        shifts = {p: replace(shift, version=-1) for p, shift in self.shifts.items()}
        return {"shifts": shifts, "queried": self.queried}

    def __setstate__(self, state: dict[str, Any]) -> None:
        QueryPoint.__init__(self)
        self.shifts, self.queried = state["shifts"], state["queried"]

    @property
    def is_displaced(self) -> bool:
        """Whether some parameter holds a point at which running statistics would be wrong."""
        return any(shift.factor != 1 and not shift.is_sample for shift in self.shifts.values())

    def claim(self, param: Tensor) -> None:
        """Take the parameter over from any other optimizer, which first puts its iterate back."""
        if param not in self._claimed:  # far quicker than asking `_CLAIMS` in each round
            earlier = _claimant(param)
            if earlier is not None:
                earlier.give_up(param)
            _CLAIMS[param] = weakref.ref(self)
            self._claimed.add(param)
        self.gradient_watch.watch(param)

    def give_up(self, param: Tensor) -> None:
        self.restore([param])
        self._claimed.discard(param)

    def is_superseded(self, params: Iterable[Tensor]) -> bool:
        """Whether another optimizer has claimed any of these parameters since."""
        return any(_claimant(param) not in (None, self) for param in params)

    @contextmanager
    def pinned(self, stratum: int) -> Iterator[None]:
        """Keep to one of a round's several points, also if `train()` is called meanwhile."""
        self.stratum = stratum
        try:
            yield
        finally:
            self.stratum = None

    def gradients_at(self, points: dict[Tensor, Tensor], closure: Closure) -> dict[Tensor, Tensor]:
        """What the closure leaves in `.grad` at an earlier round's query point."""
        with self._visiting(points), torch.enable_grad():
            closure()
            grads = {param: param.grad for param in points if param.grad is not None}
        if not grads:
            raise ValueError("feedback is a closure that left no gradient; it must call backward()")
        return grads

    @contextmanager
    def _visiting(self, points: dict[Tensor, Tensor]) -> Iterator[None]:
        """Hold `points` in the parameters, with no gradients; then put everything back."""
        before = {param: (param.detach().clone(), param.grad) for param in points}
        shifts = self.shifts
        self.shifts = {}
        self.gradient_watch.is_paused = True
        try:
            for param, point in points.items():
                write(param, point, quietly=True)
                param.grad = None
            yield
        finally:
            self.shifts = shifts
            self.gradient_watch.is_paused = False
            for param, (values, grad) in before.items():
                write(param, values, quietly=True)
                param.grad = grad

    @property
    def is_visiting(self) -> bool:
        return self.gradient_watch.is_paused

    def shift(self, targets: dict[Tensor, Target]) -> None:
        """Shift exactly the parameters in `targets`."""
        for param, shift in list(self.shifts.items()):
            is_wanted = param in targets and targets[param].factor == shift.factor
            if not is_wanted or shift.version != version_of(param):
                self.restore([param])
        for param, target in targets.items():
            if param not in self.shifts:
                self._shift_one(param, target)

    def _shift_one(self, param: Tensor, target: Target) -> None:
        self.claim(param)
        iterate = param.detach() if target.factor == 1 else param.detach().clone()
        shift = Shift(iterate, target.factor, target.anchor, version_of(param), target.is_sample)
        self.shifts[param] = shift
        # A round's first shift raises the version, so that autograd refuses a graph built at the
        # iterate. Later ones only put back what a graph built at the query point saw.
        is_first = param not in self.queried
        if target.factor != 1:
            target.of(iterate, out=_storage(param, quietly=not is_first))
        elif is_first:
            torch.clear_autocast_cache()
            torch.autograd.graph.increment_version(param)
        shift.version = version_of(param)
        self.queried.add(param)
        self.gradient_watch.enter(param)

    def restore(self, params: Iterable[Tensor] | None = None) -> None:
        """Put the iterate back in these parameters, or in all."""
        for param in list(self.shifts if params is None else params):
            shift = self.shifts.get(param)
            if shift is not None:
                if shift.factor != 1:
                    write(param, self.iterate(param), quietly=True)
                del self.shifts[param]
                self.gradient_watch.shifted.discard(param)

    def iterate(self, param: Tensor) -> Tensor:
        """The iterate, wherever it is now. Values that the user wrote meanwhile replace it."""
        shift = self.shifts.get(param)
        if shift is None or shift.factor == 1:
            return param.detach()
        if shift.version == version_of(param):
            return shift.iterate
        written = Target(shift.factor, shift.anchor).of(shift.iterate).to(param)
        return shift.iterate if torch.equal(param, written) else param.detach()

    def gradient_is_at_query(self, param: Tensor) -> bool:
        return param in self.queried and not self.gradient_watch.is_off_query(param)

    def end_round(self) -> None:
        self.restore()
        self.queried.clear()
        self.plan = None
        self.gradient_watch.forget()


class GradientWatch:
    """Notices a backward pass into a parameter that does not hold the query point."""

    def __init__(self) -> None:
        self.shifted: set[Tensor] = set()
        self.is_paused = False
        self._off_query: dict[Tensor, Stamp] = {}  # the gradients that such a pass has left
        self._watched: set[Tensor] = set()

    def watch(self, param: Tensor) -> None:
        if param.requires_grad and param not in self._watched:
            self._watched.add(param)
            before = partial(_before_backward, weakref.ref(self), TensorWeakRef(param))
            after = partial(_after_backward, weakref.ref(self))
            for hook in (
                param.register_hook(unserializable_hook(before)),
                param.register_post_accumulate_grad_hook(after),
            ):
                weakref.finalize(self, hook.remove)

    def enter(self, param: Tensor) -> None:
        """`param` now holds the query point."""
        self.shifted.add(param)
        self.drop_if_cleared(param)
        if param in self._off_query and param.grad is not None:  # DDP may have rewritten it since
            self._off_query[param] = Stamp.of(param.grad)

    def is_off_query(self, param: Tensor) -> bool:
        """Whether `.grad` still holds what such a pass left, and has not been replaced since."""
        if param not in self._off_query or param.grad is None:
            return False
        return param not in self.shifted or self._off_query[param].matches(param.grad)

    def forget(self) -> None:
        self._off_query.clear()

    def drop_if_cleared(self, param: Tensor) -> None:
        if param in self._off_query and (param.grad is None or not param.grad.to_dense().any()):
            del self._off_query[param]

    def note(self, param: Tensor) -> None:
        """A backward pass has added to `param.grad`."""
        if param.grad is not None and (param not in self.shifted or param in self._off_query):
            self._off_query[param] = Stamp(TensorWeakRef(param.grad), None)


@untraced
def _before_backward(held: weakref.ref[GradientWatch], watched: TensorWeakRef, _: Tensor) -> None:
    watch, param = held(), watched()
    if watch is not None and param is not None and not watch.is_paused:
        watch.drop_if_cleared(param)


@untraced
def _after_backward(held: weakref.ref[GradientWatch], param: Tensor) -> None:
    watch = held()
    if watch is not None and not watch.is_paused:
        watch.note(param)


def write(param: Tensor, values: Tensor, *, quietly: bool = False) -> None:
    _storage(param, quietly).copy_(values)


def _storage(param: Tensor, quietly: bool) -> Tensor:
    """A view to write through; `quietly` leaves autograd's version counter alone."""
    torch.clear_autocast_cache()  # it would go on serving casts of the old values
    return param.data if quietly else param.detach()


def _claimant(param: Tensor) -> QueryPoint | None:
    reference = _CLAIMS.get(param)
    return None if reference is None else reference()
