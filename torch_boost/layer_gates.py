"""Gates on the inputs of a model's layers, under one budget, without a change to the model."""

import difflib
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ._inputs import as_array, integer, number, refuse
from ._jit import untraced
from ._passes import is_recomputation
from ._warn import warn
from .constraints import Budget, Constraint
from .gating import Gating, drawn_masks

_CLOSING = 0.5  # the share of the steps


class _Site(NamedTuple):
    """A gated layer: its units' entries of `weight`, and where its inputs lie in a tensor."""

    layer: nn.Module
    units: slice
    unit: int
    dim: int


class LayerGates(Gating):
    """Learn which inputs of some linear and convolution layers to keep, under one budget.

    Hooks mask those inputs. In training mode each example keeps a unit with a chance that falls
    from 1 to its `weight` over half of `steps`. In eval mode, and once `steps` batches have passed,
    exactly the units in `kept` are open. The mode is the gates' own, so the model can stay in eval
    mode.

    Args:
        layers: names, as in `model.named_modules()`.
        keep: the share of the total cost to keep, or any constraint on all units in that order.
        steps: the number of training batches. `AutoBoost` makes `weight` a subset by then.
        costs: by name, the cost of a unit, or of each. By default it is the weights that it feeds.
        unit: by name, how many inputs in a row go together, such as an attention head's.

    Attributes:
        costs: the cost of every unit, in the order of `weight`.

    >>> import torch
    >>> model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))
    >>> gates = LayerGates(model, ["2"], keep=0.5, steps=100)
    >>> gates.weight.data = torch.tensor([0.1, 0.9, 0.3, 0.7])
    >>> gates.kept
    {'2': tensor([1, 3])}
    """

    haste = 0.5

    def __init__(
        self,
        model: nn.Module,
        layers: Iterable[str],
        keep: float | Constraint = 0.5,
        *,
        steps: int,
        costs: Mapping[str, Any] | None = None,
        unit: Mapping[str, int] | None = None,
    ) -> None:
        named = _find(model, [layers] if isinstance(layers, str) else list(layers))
        costs, unit = _by_name(costs, named, "costs"), _by_name(unit, named, "unit")
        sites, prices, n = {}, [], 0
        for name, layer in named.items():
            width, dim = _inputs_of(layer)  # type: ignore[misc]
            size = _unit_size(unit.get(name, 1), name, width)
            sites[name] = _Site(layer, slice(n, n := n + width // size), size, dim)
            fed = size * _count_weights(layer) / width
            prices.append(_prices(costs.get(name, fed), name, width // size))
        self.costs = np.concatenate(prices)
        if not isinstance(keep, Constraint):
            share = number(keep, "keep")
            if not 0 <= share <= 1:
                raise ValueError(
                    f"keep must be a share in [0, 1] or a constraint, got {keep}; "
                    "for a number of units, pass Budget(k)"
                )
            keep = Budget(share * self.costs.sum(), weights=self.costs)
        elif keep.dimension not in (None, n):
            counts = {name: site.units.stop - site.units.start for name, site in sites.items()}
            raise ValueError(f"keep is for {keep.dimension} units, but there are {n}: {counts}")
        super().__init__(n, keep, steps, next(iter(named.values())).weight.device)
        self._sites, self._seen, self._is_new_batch = sites, set[str](), True
        self._handles = [model.register_forward_pre_hook(self._begin_batch, prepend=True)]
        for name, layer in named.items():
            hook = partial(self._mask, name)
            self._handles.append(layer.register_forward_pre_hook(hook, with_kwargs=True))

    @property
    def kept(self) -> dict[str, Tensor]:
        """For each layer, the sorted units that it keeps."""
        if self._seen and (unused := sorted(self._sites.keys() - self._seen)):
            warn(f"the model has not called {unused}, so their gates have learned nothing")
        chosen, spans = self.indices, {name: site.units for name, site in self._sites.items()}
        return {
            name: chosen[(chosen >= s.start) & (chosen < s.stop)] - s.start
            for name, s in spans.items()
        }

    def remove(self) -> None:
        """Take the hooks off the model. `kept` can still be read."""
        while self._handles:
            self._handles.pop().remove()

    def __enter__(self) -> "LayerGates":
        return self

    def __exit__(self, *error: Any) -> None:
        self.remove()

    def host_parameters(self) -> list[Tensor]:
        return [param for site in self._sites.values() for param in site.layer.parameters()]

    def extra_repr(self) -> str:
        return (
            f"{self.n} units in {len(self._sites)} layers, {self.constraint!r}, steps={self.steps}"
        )

    def _begin_batch(self, *_: Any) -> None:
        """The model is called, or a backward pass has ended one that went round its `forward`."""
        self._is_new_batch = True

    @untraced
    def _mask(self, name: str, layer: nn.Module, args: Any, kwargs: Any) -> tuple[Any, Any]:
        site, key = self._sites[name], None if args else next(iter(kwargs))
        inputs = args[0] if args else kwargs[key]
        self._seen.add(name)
        if self.training:
            masks = drawn_masks(self._chances(site).to(inputs.device), inputs, site.dim, True)
            masked = inputs * masks.repeat_interleave(site.unit, site.dim)
        else:
            self._rank()
            is_open = self._is_open[site.units].repeat_interleave(site.unit).to(inputs.device)
            masked = inputs.where(is_open.view(-1, *[1] * (-1 - site.dim)), 0)
        return ((masked, *args[1:]), kwargs) if args else (args, {**kwargs, key: masked})

    def _chances(self, site: _Site) -> Tensor:
        if self._is_new_batch and not is_recomputation():
            self._is_new_batch, self._progress = False, self._count_batch() / self.steps
            if self._progress >= 1:
                self._rank()
        weights = self.weight[site.units]
        if weights.requires_grad:
            weights.register_hook(self._begin_batch)
        known = weights.detach()
        if self._progress >= 1:  # a knapsack leaves one weight fractional, which `kept` settles
            return weights - known + self._is_open[site.units].to(weights)
        # A network with many units closed at random says little about any one of them.
        return weights + (1 - known) * max(1 - self._progress / _CLOSING, 0)


def _inputs_of(layer: nn.Module) -> tuple[int, int] | None:
    """The number of a layer's inputs and their dimension, if it is of a kind that can be gated."""
    kind: Any = layer
    if not isinstance(getattr(layer, "weight", None), Tensor) or nn.parameter.is_lazy(kind.weight):
        return None
    if hasattr(layer, "in_channels") and hasattr(layer, "kernel_size"):
        return kind.in_channels, -1 - len(kind.kernel_size)
    if hasattr(layer, "nf"):  # Hugging Face's Conv1D, a linear layer with its weight transposed
        return kind.weight.shape[0], -1
    return (kind.in_features, -1) if hasattr(layer, "in_features") else None


def _count_weights(layer: Any) -> int:
    is_linear = hasattr(layer, "in_features")  # a quantized one may pack its weight
    return layer.in_features * layer.out_features if is_linear else layer.weight.numel()


def _find(model: nn.Module, names: list[str]) -> dict[str, Any]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    modules = dict(model.named_modules(remove_duplicate=False))
    # That class reads its projection's weight, and never calls it.
    unhookable = {m.out_proj for m in modules.values() if isinstance(m, nn.MultiheadAttention)}
    fitting = [name for name, m in modules.items() if _inputs_of(m) and m not in unhookable]
    for name in [name for name in names or [""] if name not in fitting][:1]:
        cause = f"has {name!r}, which is no layer of the model" if names else "is empty"
        if names and name in modules:
            cause = f"has {name!r}, a {type(modules[name]).__name__} whose inputs cannot be gated"
        near = difflib.get_close_matches(name, fitting, 20, 0) if len(fitting) > 20 else fitting
        more = f" and {len(fitting) - len(near)} more" if len(near) < len(fitting) else ""
        raise ValueError(f"layers {cause}; these would fit: {near}{more}")
    if len({modules[name] for name in names}) < len(names):
        raise ValueError("layers names one layer twice")
    return {name: modules[name] for name in names}


def _by_name(values: Any, named: Mapping[str, Any], argument: str) -> Mapping[str, Any]:
    if not hasattr(values, "keys"):
        return {} if values is None else dict.fromkeys(named, values)
    for name in values.keys() - named.keys():
        raise ValueError(f"{argument} has {name!r}, which is not in layers: {[*named]}")
    return values


def _unit_size(size: Any, name: str, width: int) -> int:
    if width % integer(size, f"unit[{name!r}]"):
        fitting = [each for each in range(1, width + 1) if width % each == 0]
        raise ValueError(
            f"unit[{name!r}] is {size}, but the layer has {width} inputs; "
            f"these would fit: {fitting}"
        )
    return int(size)


def _prices(cost: Any, name: str, count: int) -> np.ndarray:
    prices = as_array(cost, f"costs[{name!r}]")
    if prices.shape not in ((), (count,)):
        raise ValueError(
            f"costs[{name!r}] has shape {prices.shape}; "
            f"one number, or {count} for its units, would fit"
        )
    refuse(prices < 0, f"costs[{name!r}]", "a negative value")
    return prices + np.zeros(count)
