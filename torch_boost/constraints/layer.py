"""A projection as a layer of a network."""

from torch import Tensor, nn

from .._support.arrays import ArrayLike
from .._support.torch_modes import is_eager
from .base import Constraint, check_constraint
from .builtin import BuiltIn


class ProjectionLayer(nn.Module):
    """A differentiable projection as a module. Under `Budget(k)` it is a soft, sparse top-k.

    It maps scores of shape (..., n) to feasible points of that shape. Keywords of a call replace
    limits, as in `Budget.project`.

    Args:
        constraint: the feasible set. A limit that is an `nn.Parameter` becomes a parameter of the
            layer. If training takes it below 0 the set is empty, which raises ValueError. Clamp it
            after each step, or call the layer with `total=softplus(raw)`.

    Examples:
        >>> import torch, torch_boost as tb
        >>> layer = tb.ProjectionLayer(tb.Budget(torch.nn.Parameter(torch.tensor(1.0))))
        >>> layer(torch.tensor([0.9, 0.5]))[0].backward()
        >>> layer.total.grad
        tensor(0.5000)
        >>> layer(torch.ones(2, 2), total=torch.tensor([1.0, 2.0]))  # a budget for each row
        tensor([[0.5000, 0.5000],
                [1.0000, 1.0000]])
    """

    def __init__(self, constraint: Constraint) -> None:
        super().__init__()
        self.constraint = check_constraint(constraint)
        sides = constraint.right_sides if isinstance(constraint, BuiltIn) else {}
        for name, tensor in sides.items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)

    def forward(self, y: ArrayLike, **data: ArrayLike) -> Tensor:
        """Keywords replace right-hand sides for this call, as in `Constraint.project`."""
        # Read through the module, so that functional_call and assigned state dicts take effect.
        own = dict(self.named_parameters(recurse=False, remove_duplicate=False))
        return self.constraint.project(y, **{**own, **data})

    def extra_repr(self) -> str:
        # `vmap` asks for this too, where a set's numbers cannot be read.
        return repr(self.constraint) if is_eager() else ""
