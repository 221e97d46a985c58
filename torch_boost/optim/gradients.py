"""Read a round's gradients from `.grad`, and check that they are fit to be applied."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._support import distributed
from .._support.distributed import ProcessGroup
from .._support.stamps import Stamp
from .groups import Group, by_index, constrained_params, is_frozen, params_of
from .replicas import unreduced_groups
from .roster import Member, Roster

Gradients = dict[Tensor, Tensor]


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


def require_query_point(
    groups: list[Group], members: list[Member], targets: Collection[Tensor]
) -> None:
    """Refuse a gradient from elsewhere, for a parameter that is boosted or has a target."""
    for member in members:
        param = member.param
        is_checked = member.is_boosted or param in targets
        has_gradient = param.grad is not None and not member.is_frozen
        if is_checked and has_gradient and not member.query.gradient_is_at_query(param):
            (index,) = by_index(groups, {param: None})
            raise RuntimeError(
                f"the gradient of parameter {index} was not taken at the query point. "
                "Call opt.train() before the forward pass, or pass a closure to "
                "opt.step(closure), or call opt.attach(module) once and keep the module out "
                "of eval mode. Under Lightning, add torch_boost.lightning.BoostCallback"
            )


def checked_gradients(groups: list[Group], roster: Roster) -> Gradients:
    """The finite gradients of all parameters, averaged over the ranks where nothing else does."""
    grads = {p: p.grad for p in params_of(groups) if p.grad is not None and not is_frozen(p)}
    ranks = unreduced_groups(groups, roster) if distributed.has_other_ranks() else []
    if ranks:
        for param in constrained_params(groups):
            if param in grads:
                grads[param] = distributed.mean(grads[param].to_dense(), ranks)
    require_finite(groups, grads, ranks)
    return grads


def require_finite(groups: list[Group], grads: Gradients, ranks: list[ProcessGroup]) -> None:
    if not _sums_are_finite(grads.values()):
        _refuse_non_finite(by_index(groups, grads), ranks)
    elif ranks:
        _refuse_non_finite({}, ranks)  # another rank may have found some


def dry_run_gradients(groups: list[Group]) -> Gradients:
    """`torch.distributed.checkpoint` steps once at lr 0 on zero gradients, to create state.

    Returns those, or none if this step is a real one.
    """
    if any(group.get("lr", 1) != 0 for group in groups):
        return {}
    grads = {param: param.grad for param in params_of(groups) if param.grad is not None}
    is_real = any(distributed.local_part(grad).to_dense().any() for grad in grads.values())
    return {} if is_real else grads


def _sums_are_finite(grads: Iterable[Tensor]) -> bool:
    """The quick test, with one read from each device. A sum may also fail it by overflow."""
    totals: dict[torch.device, Tensor] = {}
    for grad in map(distributed.local_part, grads):
        total = (grad.coalesce().values() if grad.is_sparse else grad).sum()
        totals[grad.device] = totals[grad.device] + total if grad.device in totals else total
    return all(math.isfinite(abs(total.item())) for total in totals.values())


def _refuse_non_finite(grads: dict[int, Tensor], ranks: list[ProcessGroup]) -> None:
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
