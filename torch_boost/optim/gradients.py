"""A round's gradients: their mean over samples, and checks that they are fit to be applied."""

import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook
from torch.utils.weak import TensorWeakRef

from .._support import distributed
from .._support.arrays import working_dtype
from .._support.distributed import ProcessGroup
from .._support.messages import warn
from .._support.stamps import Stamp
from .._support.torch_private import untraced
from .feedback import Loss

_BACKWARD_SIGN = 0.05  # a gradient looks backwards if it rises by less than this share of its fall


class OldGradients:
    """The `.grad` tensors as the last step left them, to tell them from this round's."""

    def __init__(self) -> None:
        self._stamps: dict[Tensor, Stamp] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OldGradients, ()

    def mark(self, params: list[Tensor]) -> None:
        self._stamps = {param: Stamp.of(param.grad) for param in params if param.grad is not None}

    @contextmanager
    def attempt(self, params: list[Tensor]) -> Iterator[dict[Tensor, Tensor]]:
        """Yield copies of what this round has accumulated so far; on an error go back to them."""
        carried = {
            param: param.grad.clone()
            for param in params
            if param.grad is not None and self._is_new(param, param.grad)
        }
        try:
            yield carried
        except BaseException:
            for param in params:
                param.grad = carried.get(param)
            raise

    def _is_new(self, param: Tensor, grad: Tensor) -> bool:
        return param not in self._stamps or not self._stamps[param].matches(grad)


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
def _before_backward(owner: weakref.ref[GradientWatch], watched: TensorWeakRef, _: Tensor) -> None:
    watch, param = owner(), watched()
    if watch is not None and param is not None and not watch.is_paused:
        watch.drop_if_cleared(param)


@untraced
def _after_backward(owner: weakref.ref[GradientWatch], param: Tensor) -> None:
    watch = owner()
    if watch is not None and not watch.is_paused:
        watch.note(param)


def average(
    sample: Callable[[int], Loss], count: int, params: list[Tensor], carried: dict[Tensor, Tensor]
) -> Loss:
    """Leave the mean gradient of `count` samples in `.grad`; return the mean loss.

    Each sample starts from `carried`, the batches that a trainer ran outside the closure.
    """
    losses = []
    totals: dict[Tensor, Tensor] = {}
    for stratum in range(count):
        for param in params:
            param.grad = carried[param].clone() if param in carried else None
        losses.append(sample(stratum))
        for param in params:
            if param.grad is not None:
                share = param.grad.detach().to(working_dtype(param)) / count
                totals[param] = totals[param] + share if param in totals else share
    for param, total in totals.items():
        param.grad = total.to(param.dtype)
    if all(isinstance(loss, Tensor | int | float) for loss in losses):
        with torch.no_grad():
            return sum(losses) / count
    return losses[-1]


def sums_are_finite(grads: Iterable[Tensor]) -> bool:
    """The quick test, with one read from each device. A sum may also fail it by overflow."""
    totals: dict[torch.device, Tensor] = {}
    for grad in map(distributed.local_part, grads):
        total = (grad.coalesce().values() if grad.is_sparse else grad).sum()
        totals[grad.device] = totals[grad.device] + total if grad.device in totals else total
    return all(math.isfinite(abs(total.item())) for total in totals.values())


def refuse_non_finite(grads: dict[int, Tensor], ranks: list[ProcessGroup]) -> None:
    """Raise for NaN or inf in these numbered gradients, also on another rank of those groups."""
    cause = None
    for index, grad in grads.items():
        values = distributed.local_part(grad).cpu().to_dense()
        positions = (~values.isfinite()).nonzero()
        if len(positions):
            cause = f"parameter {index} is not finite (NaN or inf) at index {positions[0].tolist()}"
            break
    if ranks and distributed.mean(torch.tensor(float(bool(cause)), device="cpu"), ranks) > 0:
        cause = cause or "a parameter is not finite (NaN or inf) on another rank"
    if cause:
        raise ValueError(
            f"the gradient of {cause}, so no step was taken. "
            "The usual source is sqrt or log at x = 0: use sqrt(x + eps)"
        )


def warn_of_wrong_sign(ascents: list[Tensor]) -> bool:
    """A monotone utility has no negative partial derivative; noise gives only some."""
    dense = [ascent.to_dense() for ascent in ascents if ascent.numel()]
    units = [g / g.abs().max() for g in dense]
    are_backwards = [g.clamp_min(0).mean() < -_BACKWARD_SIGN * g.clamp_max(0).mean() for g in units]
    # Stacked, so that a device is read only once.
    if not units or not torch.stack([each.to(units[0].device) for each in are_backwards]).any():
        return False
    warn(
        "the gradient says that the utility falls in nearly every coordinate, so its sign is "
        "probably backwards: call backward() on minus the utility, or on the utility itself with "
        "maximize=True. If the utility is not monotone, pass monotone=False"
    )
    return True
