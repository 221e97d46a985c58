"""The memory that `prune` will need, so that it can refuse at the start."""

from typing import NamedTuple

import torch
from torch import nn

from .._support.arrays import working_dtype
from .._support.memory import require_memory
from .copies import light_copy
from .layers import matrix_of
from .running import Runner
from .tracing import LayerBlock

_FLOAT32, _FLOAT64 = 4, 8  # bytes
_ELIMINATION_COPIES = 7  # of one block's Gram matrix and weights, in float64
_REFIT_COPIES = 5  # of the refitted layers' weights: three candidates, and two masked models
_GB = 2**30
_ADVICE = "prune some of the blocks at a time, with layers=, or pass fewer batches"


class Needs(NamedTuple):
    """In bytes, beside the given model, its working copy and one batch's activations."""

    lasting: int  # on the model's device
    for_one_block: int  # there, and on the host


def memory_needs(model: nn.Module, blocks: list[LayerBlock], held_out_numbers: int) -> Needs:
    """`held_out_numbers` is the size of the model's outputs on all the held-out batches."""
    matrices = [matrix_of(model.get_submodule(block.name)) for block in blocks]
    entries = [len(matrix) ** 2 + matrix.numel() for matrix in matrices]
    sums = sum(n * working_dtype(matrix).itemsize for n, matrix in zip(entries, matrices))
    refitting = sums + _REFIT_COPIES * sum(matrix.nbytes for matrix in matrices)
    result = _size_of(model) + 2 * sum(matrix.nbytes for matrix in matrices)
    lasting = max(refitting, result) + _FLOAT32 * held_out_numbers
    return Needs(lasting, _ELIMINATION_COPIES * _FLOAT64 * max(entries, default=0))


def require_room(model: nn.Module, runner: Runner, blocks: list[LayerBlock]) -> None:
    """One cause after the other, so that the advice is that which helps."""
    _require(model, runner, memory_needs(model, [], 0), "the model is held three times at the end")
    if blocks:
        columns = {block.name: len(matrix_of(model.get_submodule(block.name))) for block in blocks}
        largest = max(blocks, key=lambda block: columns[block.name])
        advice = (
            f"the block that ends in {largest.name} is too large by itself, with "
            f"{columns[largest.name]:,} columns; leave it out, with layers="
        )
        _require(model, runner, memory_needs(model, [largest], 0), advice)
    outputs = runner.outputs(light_copy(model), 0).floats.values()
    numbers = len(runner.held_out) * sum(tensor.numel() for tensor in outputs)
    _require(model, runner, memory_needs(model, blocks, numbers), _ADVICE)


def _require(model: nn.Module, runner: Runner, needs: Needs, advice: str) -> None:
    if runner.device.type != "cuda":  # other devices mostly share the host's memory
        require_memory(2 * _size_of(model) + sum(needs), "prune", advice)
        return
    require_memory(needs.for_one_block, "prune", advice)
    free = sum(map(_free_memory, {param.device for param in model.parameters() if param.is_cuda}))
    if sum(needs) > free:
        raise MemoryError(
            f"prune needs about {sum(needs) / _GB:.3g} GB more of the GPU's memory, "
            f"and {free / _GB:.3g} GB are free; {advice}"
        )


def _size_of(model: nn.Module) -> int:
    return sum(param.nbytes for param in model.parameters())


def _free_memory(device: torch.device) -> int:
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
