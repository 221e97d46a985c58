"""Notice a gradient whose sign is probably backwards."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array
from .._support.messages import warn
from ..constraints import Constraint, Linear
from .groups import as_rows
from .roster import Member, boosted

_BACKWARD_SIGN = 0.05  # a gradient looks backwards if it rises by less than this share of its fall


def warn_of_wrong_sign(members: list[Member], grads: dict[Tensor, Tensor]) -> bool:
    """A monotone utility has no negative partial derivative; noise gives only some.

    Entries that the set holds up do not count: among those, choosing the least cost is a real job.
    """
    asked = [each for each in boosted(members) if each.param in grads and each.param.numel()]
    ascents = [_ascent(member, grads[member.param]) for member in asked]
    # Stacked, so that a device is read only once while all is well.
    if not asked or not torch.stack([_falls(g).to(ascents[0].device) for g in ascents]).any():
        return False
    for member, ascent in zip(asked, ascents):
        is_held = _held_up(member.group["constraint"], ascent.shape[-1])
        if _falls(ascent * torch.from_numpy(~is_held).to(ascent.device)):
            warn(
                "the gradient says that the utility falls in nearly every coordinate, so its sign "
                "is probably backwards. If more of an item can lower it, pass monotone=False. "
                "Otherwise, in a training loop call backward() on minus the utility, or pass "
                "maximize=True; to tb.maximize, give the utility and not a loss"
            )
            return True
    return False


def _ascent(member: Member, grad: Tensor) -> Tensor:
    """The utility's gradient, as rows for the constraint."""
    rows = as_rows(member.group, grad.to_dense())
    return rows if member.group.get("maximize") else -rows


def _falls(ascent: Tensor) -> Tensor:
    g = ascent / ascent.abs().max()
    return g.clamp_min(0).mean() < -_BACKWARD_SIGN * g.clamp_max(0).mean()


def _held_up(constraint: Constraint, n: int) -> Array:
    """The entries in an equality or a lower limit that keeps them from all falling to a bound."""
    if not isinstance(constraint, Linear):
        return np.full(n, not constraint.contains(np.zeros(n)))
    form, rhs = constraint.linear_system(n)
    lowest, _ = constraint.bounding_box(n)
    is_broken = form.excess(form.matrix @ lowest - rhs) > 0
    return (form.equal | is_broken) @ abs(form.matrix) > 0
