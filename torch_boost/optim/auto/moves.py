"""Apply the rule, and the horizon's rounding, to a parameter's rows and its entries in `state`."""

from torch import Tensor

from ..base import Entries
from ..groups import Group, as_rows, from_rows
from ..projection import project_rows
from .horizon import Horizon, nearest_subset
from .rule import RuleState, ascend

STRIDE = 0.14  # without a horizon, as a share of the set's diameter


def stepped(
    group: Group,
    x: Tensor,
    grad: Tensor,
    entries: Entries,
    factor: float,
    carry: float,
    horizon: Horizon | None = None,
) -> tuple[Tensor, Entries]:
    """Run the rule on the rows of `x`."""
    constraint, rows, duals = group["constraint"], as_rows(group, x), entries.get("duals")
    if not x.numel():
        return x, entries
    grad = grad.to_dense() if grad.is_sparse else grad
    flat, slope = _as_matrix(rows), _as_matrix(as_rows(group, grad.detach().to(x)))

    def project(y: Tensor, growth: Tensor) -> Tensor:
        nonlocal duals
        # The duals hold the pressure, so they grow with the step.
        if not isinstance(duals, Tensor) and getattr(duals, "shape", ())[:-1] == (growth.numel(),):
            duals = duals * growth.numpy(force=True)
        point, duals = project_rows(
            constraint, y if y.shape == rows.shape else y.reshape(rows.shape), duals
        )
        return _as_matrix(point)

    stride = (horizon.stride if horizon else STRIDE) * constraint.extent(flat.shape[-1]).length
    stride *= factor if group["maximize"] else -factor
    push = horizon and horizon.push(flat, constraint, group["doubt"])
    moved, state = ascend(flat, slope, _rule_state(entries, flat), stride, carry, push, project)
    moved = moved if moved.shape == rows.shape else moved.reshape(rows.shape)
    return from_rows(group, moved, x), entries | state._asdict() | {"duals": duals}


def rounded(group: Group, x: Tensor, entries: Entries, fill: bool) -> Tensor:
    rows = as_rows(group, x)
    pressure = _rule_state(entries, _as_matrix(rows)).pressure.reshape(rows.shape)
    return from_rows(group, nearest_subset(rows, pressure, group["constraint"], fill), x)


def _as_matrix(rows: Tensor) -> Tensor:
    """A single row becomes a vector, on which the rule is quicker."""
    if rows.ndim == 1:
        return rows
    return rows.reshape(-1) if rows.numel() == rows.shape[-1] else rows.flatten(end_dim=-2)


def _rule_state(entries: Entries, x: Tensor) -> RuleState:
    move = entries.get("move")
    if move is None or (move.shape, move.dtype) != (x.shape, x.dtype):
        return RuleState.start(x)
    state = RuleState(*map(entries.__getitem__, RuleState._fields))
    if move.device == x.device:
        return state
    return RuleState(state.step, *(tensor.to(x.device) for tensor in state[1:]))  # type: ignore[union-attr]
