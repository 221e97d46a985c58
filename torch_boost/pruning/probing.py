"""Where a padding mask belongs: to each tensor in which noise at the padding stays at the padding.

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

_ROUNDING = 0.05  # of the change at the padding; real tokens that change more depend on it


class _Record(NamedTuple):
    """One pass: its masks by call, and by site the inputs of some layers and the outputs."""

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
    return f"argument {place} in {mask.call}"


class MaskProbe:
    """Passes of the full model over one batch."""

    def __init__(self, full: nn.Module, runner: Runner, layers: Iterable[str], number: int) -> None:
        self._full, self._runner, self._layers, self._number = full, runner, layers, number
        self.clean = self._record(_Noise(call=None, is_everywhere=False))

    def sites_of(self, mask: Mask) -> dict[str, Dims]:
        """Some models zero their padding, and the noise with it. They then get it everywhere."""
        noisy = self._record(_Noise(mask.call, is_everywhere=False))
        if not any(change.any() for change in _changes(noisy.tensors, self.clean.tensors).values()):
            noisy = self._record(_Noise(mask.call, is_everywhere=True))
        clean = self.clean.with_arguments()
        changes = _changes(noisy.with_arguments(), clean).items()
        sites = {site: _dims_of(mask.is_real, clean[site], change) for site, change in changes}
        return {site: dims for site, dims in sites.items() if dims is not None}

    def _record(self, noise: "_Noise") -> _Record:
        model, record, calls = light_copy(self._full), _Record({}, {}), Calls()

        def note_mask(mask: Mask) -> Tensor | None:
            record.masks[mask.call] = mask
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
    """At one call's padded tokens: where they first are floats, or after every module in it."""

    def __init__(self, call: str | None, is_everywhere: bool) -> None:
        self._call, self._is_everywhere = call, is_everywhere
        self._mask: Mask | None = None  # while that call is under way

    def at_call(self, mask: Mask) -> Tensor | None:
        if mask.call != self._call:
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
        site: (noisy[site] - tensor).nan_to_num().abs()
        for site, tensor in clean.items()
        if site in noisy and noisy[site].shape == tensor.shape and tensor.numel()
    }


def _dims_of(is_real: Tensor, tensor: Tensor, change: Tensor) -> Dims | None:
    """A tensor that the model has zeroed at just the padding does not change, but is masked too."""
    dims = range(tensor.ndim)
    for layout in (*itertools.permutations(dims, 2), *itertools.permutations(dims, 1)):
        real = laid_over(tensor, is_real, layout)
        if real is None or real.all():
            continue
        real = real.to(tensor.device)
        at_real, at_padding = change.where(real, 0).max(), change.where(~real, 0).max()
        is_zeroed = tensor.any() and not tensor.where(~real, 0).any() and not change.any()
        if at_real < _ROUNDING * at_padding or is_zeroed:
            return layout
    return None
