"""Where a padding mask belongs: to each tensor in which noise at the padding stays there.

A shape cannot tell. A decoder may be as long as its encoder, and there may be as many classes as
tokens.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .copies import light_copy
from .masks import Calls, Mask, watch_masks
from .running import Runner, hookable_modules

Dims = tuple[int, ...]  # a tensor's dimensions of sequences and of tokens, or the one of both

_LEAK = 0.2  # of the squared change at the padding; a convolution may let some reach real tokens


class _Record(NamedTuple):
    """One pass: its masks by name, and by site the inputs of some layers and the outputs."""

    masks: dict[str, Mask]
    tensors: dict[str, Tensor]

    def with_arguments(self) -> dict[str, Tensor]:
        """Those too that came with a mask."""
        return self.tensors | {
            argument_site(mask, place): argument
            for mask in self.masks.values()
            for place, argument in enumerate(mask.arguments)
            if argument.is_floating_point()
        }


def argument_site(mask: Mask, place: int) -> str:
    return f"argument {place} beside {mask.name}"


class MaskProbe:
    """Passes of the full model over one batch."""

    def __init__(self, full: nn.Module, runner: Runner, layers: Iterable[str], number: int) -> None:
        self._full, self._runner, self._layers, self._number = full, runner, layers, number
        self.clean = self._record(_Noise(name=None, is_everywhere=False))

    def sites_of(self, mask: Mask) -> dict[str, Dims]:
        """Some models zero their padding, and the noise with it. They then get it everywhere."""
        noisy = self._record(_Noise(mask.name, is_everywhere=False))
        if not any(change.any() for change in _changes(noisy.tensors, self.clean.tensors).values()):
            noisy = self._record(_Noise(mask.name, is_everywhere=True))
        clean = self.clean.with_arguments()
        changes = _changes(noisy.with_arguments(), clean).items()
        sites = {site: _dims_of(mask.is_real, clean[site], change) for site, change in changes}
        return {site: dims for site, dims in sites.items() if dims is not None}

    def _record(self, noise: "_Noise") -> _Record:
        model, record, calls = light_copy(self._full), _Record({}, {}), Calls()

        def note_mask(mask: Mask) -> Tensor | None:
            record.masks[mask.name] = mask
            return noise.at_call(mask)

        def note_inputs(name: str, inputs: Tensor) -> None:
            record.tensors[calls.next(name)] = inputs.clone()

        for module in hookable_modules(model).values():
            module.register_forward_hook(noise.after_module)
        with watch_masks(model, self._runner.batches[self._number], note_mask):
            outputs = self._runner.outputs(model, self._number, self._layers, note_inputs)
        record.tensors.update(outputs.floats)
        return record


def laid_over(tensor: Tensor, is_real: Tensor, dims: Dims) -> Tensor | None:
    """The mask in a shape that broadcasts to `tensor`, which may lack the last tokens."""
    if max(dims) >= tensor.ndim:
        return None
    sizes = [tensor.shape[dim] for dim in dims]
    part = is_real.flatten() if len(dims) == 1 else is_real[:, : sizes[1]]
    if list(part.shape) != sizes:
        return None
    return part[(..., *[None] * (tensor.ndim - len(dims)))].movedim(tuple(range(len(dims))), dims)


class _Noise:
    """At one mask's padded tokens: where they first are floats, or after every module in its call."""

    def __init__(self, name: str | None, is_everywhere: bool) -> None:
        self._name, self._is_everywhere = name, is_everywhere
        self._mask: Mask | None = None  # while that call is under way

    def at_call(self, mask: Mask) -> Tensor | None:
        if mask.name != self._name:
            return None
        self._mask = mask
        return _noisy(mask.tokens, mask)

    def after_module(self, module: nn.Module, args: tuple[Any, ...], output: Any) -> Tensor | None:
        mask = self._mask
        if mask is None:
            return None
        if module is mask.module:
            self._mask = None
        is_leaf = next(module.children(), None) is None
        if is_leaf and (self._is_everywhere or (args and _are_ids_of(mask, args[0]))):
            return _noisy(output, mask)
        return None


def _are_ids_of(mask: Mask, value: Any) -> bool:
    ids = mask.tokens
    if ids is None or ids.is_floating_point() or not isinstance(value, Tensor):
        return False
    return value.dtype == ids.dtype and value.is_set_to(ids)


def _noisy(value: Any, mask: Mask) -> Tensor | None:
    """None unless `value` has features for each of the mask's tokens."""
    if not isinstance(value, Tensor) or not value.is_floating_point() or value.ndim < 3:
        return None
    is_batch_first = getattr(mask.module, "batch_first", True)
    if value.shape[:2] != (mask.is_real if is_batch_first else mask.is_real.T).shape:
        return None
    real: Any = laid_over(value, mask.is_real, (0, 1) if is_batch_first else (1, 0))
    noise = torch.randn(value.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    return value + (noise * ~real).to(value) * (1 + value.nan_to_num().abs().mean())


def _changes(noisy: dict[str, Tensor], clean: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        site: (noisy[site] - tensor).nan_to_num()
        for site, tensor in clean.items()
        if site in noisy and noisy[site].shape == tensor.shape and tensor.numel()
    }


def _dims_of(is_real: Tensor, tensor: Tensor, change: Tensor) -> Dims | None:
    """A tensor that the model has zeroed at the padding does not change, but is masked too."""
    is_beside_padding = is_real & ~is_real.all(1, keepdim=True)
    dims, squares = range(tensor.ndim), change.float().square()
    for layout in (*itertools.permutations(dims, 2), *itertools.permutations(dims, 1)):
        padding, beside = (
            laid_over(tensor, each, layout) for each in (~is_real, is_beside_padding)
        )
        if padding is None or beside is None or not padding.any():
            continue
        is_zeroed = tensor.any() and not squares.any() and not _mean_at(padding, tensor.abs())
        if is_zeroed or _mean_at(beside, squares) < _LEAK * _mean_at(padding, squares):
            return layout
    return None


def _mean_at(places: Tensor, values: Tensor) -> float:
    return float(values[places.expand_as(values)].mean()) if places.any() else 0.0
