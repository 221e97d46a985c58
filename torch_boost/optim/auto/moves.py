"""Apply the rule, and the horizon's rounding, to a parameter's rows and its entries in `state`."""

from torch import Tensor

from ..base import Entries
from ..groups import Group, as_rows, from_rows
from ..projection import StoredDuals, project_rows
from .horizon import Horizon, nearest_subset
from .per_row import PerRow, like_rows
from .rule import RuleState, Settings, ascend

STRIDE = 0.14  # without a horizon, as a share of the set's diameter


def stepped(
    group: Group,
    x: Tensor,
    grad: Tensor,
    entries: Entries,
    *,
    lr: float,
    carry: float,
    horizon: Horizon | None = None,
) -> tuple[Tensor, Entries]:
    """Run the rule on the rows of `x`; return the new point and entries."""
    if not x.numel():
        return x, entries
    constraint, rows = group["constraint"], as_rows(group, x)
    dense_grad = grad.to_dense() if grad.is_sparse else grad
    points = _as_matrix(rows)
    gradients = _as_matrix(as_rows(group, dense_grad.detach().to(x)))
    duals = entries.get("duals")

    def project(y: Tensor, growth: PerRow) -> Tensor:
        nonlocal duals
        point, duals = project_rows(constraint, _shaped(y, rows), _grown(duals, growth))
        return _as_matrix(point)

    diameter = constraint.extent(points.shape[-1]).length
    if horizon is None:
        stride, push = STRIDE, None
    else:
        stride, push = horizon.stride, horizon.push(points, constraint, group["doubt"])
    settings = Settings(stride * diameter * lr, carry, push, group["maximize"])
    moved, state = ascend(points, gradients, _rule_state(entries, points), settings, project)
    return from_rows(group, _shaped(moved, rows), x), entries | state._asdict() | {"duals": duals}


def rounded(group: Group, x: Tensor, entries: Entries) -> Tensor:
    """The subset that `x` is nearest to, in each of its rows."""
    rows = as_rows(group, x)
    pressure = _rule_state(entries, _as_matrix(rows)).pressure.reshape(rows.shape)
    return from_rows(group, nearest_subset(rows, pressure, group["constraint"]), x)


def _as_matrix(rows: Tensor) -> Tensor:
    """A single row becomes a vector, on which the rule is quicker."""
    if rows.ndim == 1:
        return rows
    return rows.reshape(-1) if rows.numel() == rows.shape[-1] else rows.flatten(end_dim=-2)


def _shaped(values: Tensor, rows: Tensor) -> Tensor:
    """The reverse of `_as_matrix`. Even a reshape that changes nothing would cost time."""
    return values if values.shape == rows.shape else values.reshape(rows.shape)


def _grown(duals: StoredDuals, growth: PerRow) -> StoredDuals:
    """A warm start holds the pressure, so it grows with it. A device's projection needs none."""
    if duals is None or isinstance(duals, Tensor):
        return duals
    rows = 1
    if isinstance(growth, Tensor):
        rows, growth = growth.numel(), growth.numpy(force=True)
    has_a_row_for_each = getattr(duals, "shape", ())[:-1] == (rows,)
    return duals * growth if has_a_row_for_each else duals


def _rule_state(entries: Entries, x: Tensor) -> RuleState:
    """The state among `entries`, on the device of x; a fresh one if none there fits x."""
    move = entries.get("move")
    if move is None or (move.shape, move.dtype) != (x.shape, x.dtype):
        return RuleState.start(x)
    step, move, pressure, *numbers = (entries[name] for name in RuleState._fields)
    if move.device != x.device:
        move, pressure = move.to(x.device), pressure.to(x.device)
    return RuleState(step, move, pressure, *(like_rows(number, x) for number in numbers))
