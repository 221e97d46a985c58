"""What `prune` returns."""

from dataclasses import dataclass, field

from torch import Tensor, nn


@dataclass(frozen=True, repr=False, eq=False)
class Pruned:
    """A smaller model, and how it came about. Print it for a table.

    Attributes:
        model: the new model. It is tied to nothing of the given one.
        kept: for each layer whose inputs could be cut, the sorted units of them that it keeps.
        left_whole: the groups that could not be cut, by a layer that reads each, with the reason.
        cost, full_cost: of the new model, and of the given one. Both are measured.
        error: of the new model's outputs, on the held-out batches.
    """

    model: nn.Module
    kept: dict[str, Tensor]
    left_whole: dict[str, str]
    cost: int
    full_cost: int
    error: float
    _units: dict[str, tuple[int, int]] = field(kw_only=True)  # their number before, and size
    _counted: str = field(kw_only=True)
    _measure: str = field(kw_only=True)

    def __repr__(self) -> str:
        room = max(map(len, ["Inputs of", *self.kept, *self.left_whole]))
        lines = [f"{'Inputs of':{room}}  Before   After"]
        for name, (units, size) in self._units.items():
            of_size = f"  units of {size} inputs" if size > 1 else ""
            lines.append(f"{name:{room}}  {units:6}  {len(self.kept[name]):6}{of_size}")
        lines += [f"{name:{room}}  left whole: {why}" for name, why in self.left_whole.items()]
        share = self.cost / self.full_cost
        lines.append(f"Cost: {self.cost:,} of {self.full_cost:,} {self._counted} ({share:.1%})")
        lines.append(f"Error of the outputs: {self.error:.3g} ({self._measure})")
        return "\n".join(lines)
