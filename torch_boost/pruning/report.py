"""What `prune` returns."""

from dataclasses import dataclass, field

from torch import Tensor, nn


@dataclass(frozen=True, repr=False, eq=False)
class Pruned:
    """What `prune` returns. Print it for a table of the widths, the cost and the error.

    Attributes:
        model: the smaller model. It has the given one's classes, dtype, device and modes, and no
            hooks of ours.
        kept: for each layer whose inputs could be cut, the sorted ones that it keeps. They are
            numbered in runs, such as heads, where the printed table gives a size.
        left_whole: for each dependency group that could not be cut, the reason. The key is a layer
            that reads it, as in `fc`, or `fc[8:24]` for a part of its inputs.
        cost: the new model's multiplications or parameters, as measured.
        full_cost: the given model's.
        error: how far the outputs are from the given model's, on the held-out batches. For a
            language model's logits it is the KL divergence per token. For other outputs it is the
            squared difference, over the squares of the given model's. Several outputs give their
            mean.

    Examples:
        >>> import torch, torch_boost as tb
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
        >>> pruned = tb.prune(model, torch.randn(512, 8).split(64), cost="parameters")
        >>> pruned.cost, pruned.full_cost, len(pruned.kept["2"])
        (199, 420, 15)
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
