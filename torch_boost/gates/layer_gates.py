"""Gates on the inputs of a model's layers, under one budget, without a change to the model."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._support.arrays import ArrayLike
from .._support.messages import warn
from .._support.pickling import Portable
from .._support.stamps import Stamp
from .._support.torch_modes import is_captured
from .._support.torch_private import untraced
from ..constraints.base import Constraint
from ..pruning.checking import find_groups
from ..pruning.closing import cut_closed
from ..pruning.copies import own_copy, working_copy
from ..pruning.costs import Costs
from ..pruning.counting import count_multiplications
from ..pruning.running import Run, Runner, check_call
from ..pruning.starting import start_work
from .base import Gating, drawn_masks, live_gates
from .layers import (
    LayerInputs,
    count_weights,
    device_for_gates,
    find_layers,
    inputs_of,
    layer_at,
    nesting_encoders,
    with_adapters,
)
from .saved import mark_of_layer
from .units import by_name, constraint_of, is_limit_on, unit_costs, unit_size

_CLOSING = 0.5  # the share of the steps over which the chances fall to the weights


class _Site(NamedTuple):
    """A gated layer."""

    layer: nn.Module
    units: slice  # its entries of `weight`
    unit: int  # how many inputs in a row go together
    dim: int  # along which the inputs lie

    @property
    def unit_count(self) -> int:
        return self.units.stop - self.units.start


class _Default(NamedTuple):
    """A layer's `unit`, and the cost of all its inputs together."""

    unit: int
    cost: float


class _Host(NamedTuple):
    """As an attribute of its own, the model would become a submodule of the gates."""

    model: nn.Module
    run: Run | None

    def layer(self, name: str) -> nn.Module | None:
        return layer_at(self.model, name)

    def check(self) -> None:
        check_call(self.model, self.run)


class LayerGates(Gating):
    """Structured pruning during training: learn which neurons, heads and channels to keep.

    Hooks mask the inputs of some linear and convolution layers, under one budget. Train `weight`
    with `AutoBoost`. In training mode each example keeps a unit with a chance that falls from 1 to
    its weight over half of `steps`. In eval mode, and once `steps` batches have passed, exactly the
    units in `kept` are open. The mode is the gates' own, so the model can stay in eval mode.

    `indices`, `batches`, `constraint` and `reset_parameters` are as for `Gate`.

    Args:
        model: it is hooked in place, until `remove()`.
        layers: names from `model.named_modules()`, of linear and convolution layers or Hugging
            Face's `Conv1D`. A set is taken in the model's order. With `example` they are optional,
            may be patterns, and are taken in the order in which they run.
        keep: the share of the gated units' total cost to keep, or any constraint on all units in
            the order of `layers`.
        steps: the number of training batches.
        costs: by name, the cost of a unit, or of each. Without `example`, the default is the number
            of weights that it feeds. When they are given, a plain `Budget(total)` as `keep` limits
            their sum, and a constraint that leaves them out gets a warning.
        unit: by name, how many inputs in a row go together. Unit u of size s is the inputs from u·s
            to (u + 1)·s. For attention heads, gate the output projection with the head's size.
        example: a batch, from which `layers`, `unit` and `costs` are found. It finds the dependency
            groups that only one layer reads, and warns of those that cannot be cut. A unit then
            costs the multiplications that cutting it from the full model would save.
        run: `run(model, batch)` for `example` and `cut`, as for `prune`. Without it, the model gets
            the first part of a tuple of any length.

    Attributes:
        costs: the cost of every unit, in the order of `weight`.

    Raises:
        TypeError: there is neither `layers` nor `example`.
        ValueError: a name is of no layer that can be gated, or `unit`, `costs` or `keep` does not
            fit the layers.

    Examples:
        >>> import torch, torch_boost as tb
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))
        >>> gates = tb.LayerGates(model, ["2"], keep=0.5, steps=100)
        >>> gates.weight.data = torch.tensor([0.1, 0.9, 0.3, 0.7])
        >>> gates.kept
        {'2': tensor([1, 3])}

    Inside the model or beside it:
        With `model.gates = gates` they follow the model's mode and device, and a trainer saves and
        clips them with it. In an `nn.Sequential` they become a last step that changes nothing.

        Beside the model, save `gates.state_dict()` yourself. A gradient that the last step used is
        dropped at the next forward pass, as a trainer clears only the model's. A pickle of the
        gates has the whole model in it.
    """

    stride_factor = 0.5

    def __init__(
        self,
        model: nn.Module,
        layers: Iterable[str] | None = None,
        keep: float | Constraint = 0.5,
        *,
        steps: int,
        costs: Mapping[str, ArrayLike] | None = None,
        unit: Mapping[str, int] | None = None,
        example: Any = None,
        run: Run | None = None,
    ) -> None:
        if isinstance(layers, int | float | Constraint):
            raise TypeError(f"layers must hold names, got {layers!r}; pass a budget as keep=")
        if example is not None:
            found = _from_example(model, example, run, layers)
            named = find_layers(model, list(found))
        elif layers is not None:
            found, named = {}, find_layers(model, layers)
        else:
            raise TypeError("LayerGates needs layers, or an example from which to find them")
        costs, unit = by_name(costs, named, "costs"), by_name(unit, named, "unit")
        sites, prices, n = {}, [], 0
        for name, layer in named.items():
            width, dim = cast(LayerInputs, inputs_of(layer))
            default = found.get(name, _Default(1, count_weights(layer)))
            size = unit_size(unit.get(name, default.unit), name, width)
            count = width // size
            sites[name] = _Site(layer, slice(n, n + count), size, dim)
            prices.append(unit_costs(costs.get(name, size * default.cost / width), name, count))
            n += count
        self.costs, self._were_costs_given = np.concatenate(prices), bool(costs)
        counts = {name: site.unit_count for name, site in sites.items()}
        constraint = constraint_of(keep, self.costs, counts, self._were_costs_given)
        super().__init__(n, constraint, steps, device_for_gates(next(iter(named.values())), model))
        self._sites = sites
        self._host = _Host(model, None if run is None else Portable(run))
        self._seen: set[str] = set()  # the layers that the model has called
        self._used_gradient: Stamp | None = None  # what the last step left in `weight.grad`
        self._hook_into(model)

    def _hook_into(self, model: nn.Module) -> None:
        layers = {name: site.layer for name, site in self._sites.items()}
        gated = [name for name, layer in layers.items() if _has_gates(layer)]
        if gated:
            warn(f"{gated} already have gates, which go on masking them; remove() those first")
        self._handles = [
            layer.register_forward_pre_hook(partial(self._mask, name), with_kwargs=True)
            for name, layer in layers.items()
        ]
        self._encoders = nesting_encoders(model, layers.values())
        for encoder in self._encoders:
            encoder.use_nested_tensor = False

    def forward(self, inputs: Any) -> Any:
        """The hooks do the work. This only lets an `nn.Sequential` hold the gates."""
        return inputs

    @property
    def kept(self) -> dict[str, Tensor]:
        """For each layer, the sorted units that it keeps. A layer may keep none."""
        unused = sorted(self._sites.keys() - self._seen)
        if self._seen and unused:
            warn(
                f"the model has not called {unused}, so their gates have learned nothing; leave "
                "them out of layers"
            )
        chosen, kept = self.indices, {}
        for name, site in self._sites.items():
            self._warn_if_replaced(name)
            is_own = (chosen >= site.units.start) & (chosen < site.units.stop)
            kept[name] = chosen[is_own] - site.units.start
        return kept

    def cut(self, batch: Any) -> nn.Module:
        """A new, smaller model without gates, which gives this one's outputs with `kept` open.

        `load_pruned` restores it from its `state_dict`. A layer that keeps no unit is left with
        one, at 0, and gets a warning. A key-value group stays if any of its heads is open. A layer
        that cannot be cut exactly, such as one that reads the residual stream, keeps its size: its
        closed inputs get weights of 0, and a warning says why.

        Args:
            batch: one on which the dependency groups are found and the cuts are checked.

        Raises:
            ValueError: weights of 0 do not close an input, as when a layer standardizes its
                weights. Or a gated layer is quantized or wrapped.
        """
        self._host.check()
        kept = self.kept
        is_open = {}
        for name, units in kept.items():
            site = self._sites[name]
            all_units = torch.arange(site.unit_count, device="cpu")
            is_kept = torch.isin(all_units, units.cpu())
            is_open[with_adapters(name)] = is_kept.repeat_interleave(site.unit)
        emptied = [name for name, units in kept.items() if not len(units)]
        if emptied:
            warn(
                f"{emptied} keep no unit, so nothing passes through them. Unless a skip connection "
                "goes around them, the model ignores its input; raise keep, or leave them out of "
                "layers"
            )
        with torch.inference_mode(False), torch.no_grad():
            small = _without_gates(self._host.model, self)
            cut_closed(small, Runner(self._host.model, [batch], self._host.run), is_open)
        return small

    def remove(self) -> None:
        """Take the hooks off the model. `kept` and `cut` still work."""
        while self._handles:
            self._handles.pop().remove()
        for encoder in self._encoders:
            encoder.use_nested_tensor = True
        self._encoders = []

    def __enter__(self) -> "LayerGates":
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def hooked_layers(self) -> list[nn.Module]:
        """Empty before the hooks are set, and after `remove()`."""
        is_hooked = bool(getattr(self, "_handles", ()))
        return [site.layer for site in self._sites.values()] if is_hooked else []

    def host_parameters(self) -> list[Tensor]:
        return [param for site in self._sites.values() for param in site.layer.parameters()]

    def release_gradient(self) -> None:
        grad = self.weight.grad
        self._used_gradient = None if grad is None else Stamp.of(grad)

    def extra_repr(self) -> str:
        return (
            f"{self.n} units in {len(self._sites)} layers, {self.constraint!r}, steps={self.steps}"
        )

    def _mask(
        self, name: str, layer: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Any]
    ) -> tuple[tuple[Tensor, ...], dict[str, Any]]:
        """Mask the layer's first argument, whether it is passed by position or by name.

        Pickles of a gated model name this hook, so it must keep its name.
        """
        masked = self._drawn if self.training else self._closed
        if args:
            return (masked(name, args[0]), *args[1:]), kwargs
        first = next(iter(kwargs))
        return args, {**kwargs, first: masked(name, kwargs[first])}

    @untraced
    def _drawn(self, name: str, inputs: Tensor) -> Tensor:
        site = self._checked_site(name, inputs)
        if self._used_gradient is not None and self._used_gradient.matches(self.weight.grad):
            self.weight.grad = None  # a trainer clears only the gradients of the model
        chances = self._chances(site.units).to(inputs.device)
        masks = drawn_masks(chances, inputs, site.dim, balanced=True)
        return inputs * masks.repeat_interleave(site.unit, site.dim)

    def _widened(self, weights: Tensor, progress: float) -> Tensor:
        # A network with many units closed at random says little about any one of them.
        return weights + (1 - weights.detach()) * max(1 - progress / _CLOSING, 0)

    def _closed(self, name: str, inputs: Tensor) -> Tensor:
        site = self._checked_site(name, inputs)
        self._update_choice()
        is_open = self._is_open[site.units].repeat_interleave(site.unit).to(inputs.device)
        later_dims = [1] * (-1 - site.dim)
        return inputs.where(is_open.view(-1, *later_dims), 0)

    def _checked_site(self, name: str, inputs: Tensor) -> _Site:
        if inputs.is_nested:
            raise ValueError(
                f"the gates cannot mask the nested tensor that {name} got; pad it. If it is from "
                "an nn.TransformerEncoder, make the gates on a model that includes that encoder"
            )
        if not is_captured():
            self._seen.add(name)
            self._warn_if_replaced(name)
        return self._sites[name]

    def _warn_if_replaced(self, name: str) -> None:
        if self._handles and self._host.layer(name) not in (None, self._sites[name].layer):
            warn(
                "a gated layer has been replaced or wrapped, as by an adapter, so its closed units "
                "get through; remove() the gates, make new ones, and load the old state_dict"
            )

    def _warn_if_unlearned(self) -> None:
        super()._warn_if_unlearned()
        unmoved = [name for name, site in self._sites.items() if self._has_moved_as_one(site.units)]
        if unmoved and not self._has_moved_as_one(slice(None)):
            warn(
                f"the loss does not depend on {unmoved}, so their gates have learned nothing; "
                "leave them out of layers"
            )

    def _has_moved_as_one(self, units: slice) -> bool:
        """As units do that get no gradient. If all are open, that has done no harm."""
        sums = self._sums[units]
        if len(sums) < 2 or self._is_open[units].all():
            return False
        return bool(sums.min() == sums.max() and sums.max() > 0)

    def _check_new(self, constraint: Constraint) -> None:
        super()._check_new(constraint)
        if self._were_costs_given and not is_limit_on(self.costs, constraint):
            warn(
                "costs is ignored, as the gates' constraint sets no limit on their sum; "
                "use a share, or Budget(total, weights=gates.costs)"
            )

    def _layer_marks(self) -> dict[str, int]:
        sites = self._sites.items()
        return {name: mark_of_layer(name, site.unit_count, site.unit) for name, site in sites}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_used_gradient": None}


def _from_example(
    model: nn.Module, example: Any, run: Run | None, layers: Iterable[str] | None
) -> dict[str, _Default]:
    check_call(model, run)
    runner = Runner(model, [example], run)
    with torch.inference_mode(False), torch.no_grad():
        start = start_work(model, runner)
        start.warn_of_nan("example")
        groups, whole = find_groups(start.template, runner, layers, shared=False)
        costs = Costs(count_multiplications(working_copy(start.template), runner), groups)
    reasons = "".join(f"; {name} stays whole: {why}" for name, why in whole.items())
    if not groups:
        raise ValueError(
            f"example shows no layer that can be pruned{reasons}. To mask some layers anyway, "
            "name them in layers=, without example"
        )
    if whole:
        warn(
            f"some layers cannot be pruned, and get no gates{reasons}. If that is fine, name only "
            "the others in layers="
        )
    totals = costs.per_unit(costs.units) * costs.units
    return {group.name: _Default(group.size, total) for group, total in zip(groups, totals)}


def _without_gates(model: nn.Module, gates: LayerGates) -> nn.Module:
    """A copy that has neither these gates' hooks nor the gates."""
    model, gates = own_copy((model, gates), model)
    gates.remove()
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if module is gates:
            holder, _, attribute = name.rpartition(".")
            delattr(model.get_submodule(holder), attribute)
    return model


def _has_gates(layer: nn.Module) -> bool:
    parts = set(layer.modules())
    hooked = (gates.hooked_layers() for gates in live_gates() if isinstance(gates, LayerGates))
    return any(not parts.isdisjoint(layers) for layers in hooked)
