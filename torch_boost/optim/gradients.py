"""A round's gradients: their mean over samples, and checks that they are fit to be applied."""

import math
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook
from torch.utils.weak import TensorWeakRef

from .. import _distributed
from .._inputs import working_dtype
from .._jit import untraced
from .._warn import warn


class OldGradients:
    """The `.grad` tensors as the last step left them, to tell them from this round's."""

    def __init__(self) -> None:
        self._stamps: dict[Tensor, tuple[TensorWeakRef, int]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return OldGradients, ()

    def mark(self, params: list[Tensor]) -> None:
        self._stamps = {
            p: (TensorWeakRef(g), g._version) for p in params if (g := p.grad) is not None
        }

    @contextmanager
    def attempt(self, params: list[Tensor]) -> Iterator[dict[Tensor, Tensor]]:
        """Yield copies of what this round has accumulated so far; on an error go back to them."""
        carried = {p: g.clone() for p in params if (g := p.grad) is not None and self._is_new(p, g)}
        try:
            yield carried
        except BaseException:
            for param in params:
                param.grad = carried.get(param)
            raise

    def _is_new(self, param: Tensor, grad: Tensor) -> bool:
        stamp = self._stamps.get(param)
        return stamp is None or stamp[0]() is not grad or stamp[1] != grad._version


class _Stray(NamedTuple):
    """A `.grad` from elsewhere. With a `version`, a write in place since then has replaced it."""

    grad: TensorWeakRef
    version: int | None


class StrayGradients:
    """Notices a backward pass into a parameter that does not hold the query point."""

    def __init__(self) -> None:
        self.shifted: set[Tensor] = set()
        self.is_paused = False
        self._strays: dict[Tensor, _Stray] = {}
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
        if param in self._strays and param.grad is not None:  # DDP may have rewritten it since
            self._strays[param] = _Stray(TensorWeakRef(param.grad), param.grad._version)

    def is_stray(self, param: Tensor) -> bool:
        stray = self._strays.get(param)
        if stray is None or param.grad is None:
            return False
        if param not in self.shifted:
            return True
        return stray.grad() is param.grad and stray.version in (None, param.grad._version)

    def forget(self) -> None:
        self._strays.clear()

    def drop_if_cleared(self, param: Tensor) -> None:
        if param in self._strays and (param.grad is None or not param.grad.to_dense().any()):
            del self._strays[param]

    def note(self, param: Tensor) -> None:
        """A backward pass has added to `param.grad`."""
        if param.grad is not None and (param not in self.shifted or param in self._strays):
            self._strays[param] = _Stray(TensorWeakRef(param.grad), None)


@untraced
def _before_backward(owner: weakref.ref[StrayGradients], watched: TensorWeakRef, _: Any) -> None:
    strays, param = owner(), watched()
    if strays is not None and param is not None and not strays.is_paused:
        strays.drop_if_cleared(param)


@untraced
def _after_backward(owner: weakref.ref[StrayGradients], param: Tensor) -> None:
    if (strays := owner()) is not None and not strays.is_paused:
        strays.note(param)


def average(
    sample: Callable[[int], Any], count: int, params: list[Tensor], carried: dict[Tensor, Tensor]
) -> Any:
    """Leave the mean gradient of `count` samples in `.grad`; return the mean loss.

    Each sample starts from `carried`, the batches that a trainer ran outside the closure.
    """
    losses, totals = [], dict[Tensor, Tensor]()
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
    for grad in map(_distributed.local_part, grads):
        total, device = (grad.coalesce().values() if grad.is_sparse else grad).sum(), grad.device
        totals[device] = totals[device] + total if device in totals else total
    return all(math.isfinite(abs(total.item())) for total in totals.values())


def refuse_non_finite(grads: dict[int, Tensor], ranks: list[Any]) -> None:
    """Raise for NaN or inf in these numbered gradients, also on another rank of those groups."""
    cause = None
    for index, grad in grads.items():
        values = _distributed.local_part(grad).cpu().to_dense()
        for position in (~values.isfinite()).nonzero()[:1].tolist():
            cause = cause or f"parameter {index} is not finite (NaN or inf) at index {position}"
    if ranks and _distributed.mean(torch.tensor(float(bool(cause)), device="cpu"), ranks) > 0:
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
    looks = [g.clamp_min(0).mean() < -0.05 * g.clamp_max(0).mean() for g in units]
    if not looks or not torch.stack([look.to(looks[0].device) for look in looks]).any():
        return False
    warn(
        "the gradient says that the utility falls in nearly every coordinate, so its sign is "
        "probably backwards: call backward() on minus the utility, or on the utility itself with "
        "maximize=True. If the utility is not monotone, pass monotone=False"
    )
    return True
