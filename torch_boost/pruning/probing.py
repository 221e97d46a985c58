"""Where a padding mask belongs: to each tensor in which noise at the padding stays there.

A shape cannot tell. A decoder may be as long as its encoder, and there may be as many classes as
tokens. A *site* names a tensor of a pass: a layer's inputs, an output, or an argument.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .copies import light_copy
from .masks import Calls, Mask, MaskWatcher
from .outputs import are_close
from .running import Runner, hookable_modules

# A tensor's dimensions of sequences and of tokens; or the one of both; or two of tokens, for pairs.
Dims = tuple[int, ...]

_LEAK = 0.2  # of the squared change at the padding; a convolution may let some reach real tokens


class Reach(NamedTuple):
    """The sites that a mask belongs to, and the layers' and outputs' that its padding changes."""

    sites: dict[str, Dims]
    changed: list[str]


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
        self.clean = self._record(_Noise(None))

    def reach_of(self, mask: Mask) -> Reach | None:
        """None if the mask's tokens were not found."""
        noise, reach = _Noise(mask.name), Reach({}, [])
        noisy = self._record(noise).with_arguments()
        for site, clean in self.clean.with_arguments().items():
            other = noisy.get(site, clean)
            if site in self.clean.tensors and clean.ndim and not are_close(other, clean):
                reach.changed.append(site)
            dims = _dims_of(mask.is_real, clean, other) if other.shape == clean.shape else None
            if dims is not None:
                reach.sites[site] = dims
        return reach if noise.was_added else None

    def _record(self, noise: "_Noise") -> _Record:
        model, record, calls = light_copy(self._full), _Record({}, {}), Calls()

        def note_mask(mask: Mask) -> Tensor | None:
            record.masks[mask.name] = mask
            return noise.at_call(mask)

        def note_inputs(name: str, inputs: Tensor) -> None:
            record.tensors[calls.next(name)] = inputs.clone()

        for module in hookable_modules(model).values():
            module.register_forward_hook(noise.after_module)
        batches = self._runner.batches
        MaskWatcher(model, batches).begin(batches[self._number], note_mask)
        outputs = self._runner.outputs(model, self._number, self._layers, note_inputs)
        record.tensors.update(outputs.floats)
        return record


def laid_over(tensor: Tensor, is_real: Tensor, dims: Dims) -> Tensor | None:
    """The mask in a shape that broadcasts to `tensor`, which may lack the last tokens."""
    if max(dims) >= tensor.ndim:
        return None
    sizes = [tensor.shape[dim] for dim in dims]
    if len(dims) == 1:
        part = is_real.flatten()
    elif len(dims) == 2:
        part = is_real[:, : sizes[1]]
    else:
        part = is_real[:, :, None] & is_real[:, None, :]
    if list(part.shape) != sizes:
        return None
    return part[(..., *[None] * (tensor.ndim - len(dims)))].movedim(tuple(range(len(dims))), dims)


class _Noise:
    """At the padded tokens of the mask of this name, within the call that gets it.

    It is added where they first are floats, and again after the model has zeroed them.
    """

    def __init__(self, name: str | None) -> None:
        self.was_added = False
        self._name = name
        self._mask: Mask | None = None  # while that call is under way

    def at_call(self, mask: Mask) -> Tensor | None:
        if mask.name != self._name:
            return None
        self._mask = mask
        return self._added_to(mask.tokens, mask)

    def after_module(self, module: nn.Module, args: tuple[Any, ...], output: Any) -> Tensor | None:
        mask = self._mask
        if mask is None or module is mask.module:
            self._mask = None
            return None
        reads_the_tokens = len(args) == 1 and (_are_ids(args[0], mask) or _is_zeroed(args[0], mask))
        return self._added_to(output, mask) if reads_the_tokens else None

    def _added_to(self, value: Any, mask: Mask) -> Tensor | None:
        real = _real_tokens(value, mask)
        if real is None:
            return None
        self.was_added = True
        noise = torch.randn(value.shape, generator=torch.Generator().manual_seed(0), device="cpu")
        return value + (noise * ~real).to(value) * (1 + value.nan_to_num().abs().mean())


def _real_tokens(value: Any, mask: Mask) -> Tensor | None:
    """For floats that are known to be the mask's tokens, so that their shape can tell."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        return None
    layouts = [(0, 1), (1, 0), (0, 2)] if getattr(mask.module, "batch_first", True) else [(1, 0)]
    for dims in layouts:
        if max(dims) < value.ndim and [value.shape[dim] for dim in dims] == [*mask.is_real.shape]:
            return laid_over(value, mask.is_real, dims)
    return None


def _are_ids(value: Any, mask: Mask) -> bool:
    ids = mask.tokens
    if ids is None or ids.is_floating_point() or not isinstance(value, Tensor):
        return False
    views = (ids, ids.t()) if ids.ndim == 2 else (ids,)
    return value.dtype == ids.dtype and any(map(value.is_set_to, views))


def _is_zeroed(value: Any, mask: Mask) -> bool:
    """At each padded token, and at no other."""
    real = _real_tokens(value, mask)
    if real is None:
        return False
    return torch.equal((value != 0).sum_to_size(real.shape).cpu() > 0, real)


def _dims_of(is_real: Tensor, tensor: Tensor, noisy: Tensor) -> Dims | None:
    """A tensor that is 0 or not finite at the padding does not change, but is masked too."""
    is_beside_padding = is_real & ~is_real.all(1, keepdim=True)
    sizes = tensor.nan_to_num(0, 0, 0).abs()
    squares = (noisy - tensor).nan_to_num(0, 0, 0).float().square()
    dims, leaks = range(tensor.ndim), {}
    for layout in (each for count in (2, 1, 3) for each in itertools.permutations(dims, count)):
        real = laid_over(tensor, is_real, layout)
        beside = laid_over(tensor, is_beside_padding, layout)
        if real is None or beside is None or real.all():
            continue
        padding = ~real
        if _mean_at(padding, squares):
            leaks[layout] = _mean_at(beside, squares) / _mean_at(padding, squares)
        elif sizes.any() and not _mean_at(padding, sizes):
            leaks[layout] = 0.0
    best = min(leaks, key=leaks.__getitem__, default=None)
    return best if best is not None and leaks[best] < _LEAK else None


def _mean_at(places: Tensor, values: Tensor) -> float:
    return float(values[places.expand_as(values)].mean()) if places.any() else 0.0
