"""Which blocks can be cut: each cut is run, and held against the model with those units masked."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from .copies import light_copy
from .cutting import Kept, cut
from .layers import channel_dim, indices
from .outputs import are_close, outputs_are_close
from .running import Runner, module_that_raised, summary_of
from .tracing import NO_DATA, Found, LayerBlock, trace

Fault = Callable[[list[LayerBlock]], str | None]  # what goes wrong if all of these are cut


def find_blocks(full: nn.Module, runner: Runner, layers: Iterable[str] | None = None) -> Found:
    """The blocks that match the patterns in `layers`. Each has passed a trial cut."""
    found = trace(full, runner)
    if layers is not None:
        found = _matching(found, [layers] if isinstance(layers, str) else list(layers))
    return found.without(inexact(full, runner, found.blocks, every_other_unit(found.blocks)))


def every_other_unit(blocks: list[LayerBlock]) -> Kept:
    return {block.name: indices(block.units)[1::2] for block in blocks}


def inexact(
    full: nn.Module, runner: Runner, blocks: list[LayerBlock], kept: Kept
) -> dict[str, str]:
    """The blocks that cannot be cut exactly, and why."""
    return at_fault(blocks, partial(_inexactness, full, runner, kept))


def at_fault(blocks: list[LayerBlock], fault_of: Fault) -> dict[str, str]:
    """The blocks to blame, each with its fault. All are tried at once, then by halves."""
    fault = fault_of(blocks) if blocks else None
    if fault is None:
        return {}
    if len(blocks) == 1:
        return {blocks[0].name: fault}
    half = len(blocks) // 2
    faults = at_fault(blocks[:half], fault_of) | at_fault(blocks[half:], fault_of)
    return faults or {block.name: f"beside the other cuts, {fault}" for block in blocks[half:]}


def as_fault(error: Exception) -> str:
    """Why a cut model raised. A lack of memory is no fault of the cut's."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        raise error
    culprit = module_that_raised(error)
    if hasattr(culprit, "hooked_layers"):
        return "gates are still on it; remove() them, or go on from their cut()"
    place = "" if culprit is None else f" (in a {type(culprit).__name__})"
    return f"the cut model raised {summary_of(error)}{place}"


@torch.no_grad()
def _inexactness(
    full: nn.Module, runner: Runner, kept: Kept, blocks: list[LayerBlock]
) -> str | None:
    """Each block's inputs are compared too, as one block may hardly move the model's outputs."""
    open_inputs = {block.name: block.inputs(kept[block.name]) for block in blocks}
    expected: dict[str, list[Tensor]] = defaultdict(list)
    matches = []

    def mask(name: str, inputs: Tensor) -> Tensor:
        dim, staying = channel_dim(full.get_submodule(name)), open_inputs[name].to(inputs.device)
        expected[name].append(inputs.index_select(dim, staying))
        return torch.zeros_like(inputs).index_copy(dim, staying, expected[name][-1])

    def compare(name: str, inputs: Tensor) -> Tensor | None:
        right = expected[name].pop(0)
        matches.append(are_close(inputs, right))
        # Going on from the masked model's values keeps rounding from adding up with depth.
        return torch.empty_like(inputs).copy_(right) if matches[-1] else None

    masked_outputs = runner.outputs(light_copy(full), 0, open_inputs, mask)
    if not all(any(each.numel() for each in expected[name]) for name in open_inputs):
        return NO_DATA  # a router may have chosen otherwise while the blocks were found
    try:
        outputs = runner.outputs(cut(full, blocks, kept), 0, open_inputs, compare)
    except Exception as error:
        return as_fault(error)
    if all(matches) and outputs_are_close(outputs, masked_outputs):
        return None
    return "the cut model differs from the masked one"


def _matching(found: Found, patterns: list[str]) -> Found:
    names = [block.name for block in found.blocks] + list(found.whole)
    if not patterns:
        raise ValueError(f"layers is empty; the blocks end in {names}")
    wanted = set()
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise TypeError(f"layers must hold names or patterns, got {type(pattern).__name__}")
        matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            raise ValueError(
                f"layers has {pattern!r}, which is no block's last layer; those are {names}"
            )
        wanted.update(matches)
    blocks = [block for block in found.blocks if block.name in wanted]
    return Found(blocks, {name: why for name, why in found.whole.items() if name in wanted})
