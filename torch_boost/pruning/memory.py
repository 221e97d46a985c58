"""The memory that `prune` will need, so that it can refuse at the start."""

from typing import NamedTuple

import torch
from torch import nn

from .._support.arrays import working_dtype
from .._support.memory import require_memory
from .layers import matrix_of, size_of
from .running import Runner
from .stages import Chain

_ELIMINATION_COPIES = 4  # of one reader's Gram matrix and weights
_GB = 2**30
_ADVICE = "prune some of the layers at a time, with layers=, or pass fewer batches or sizes"


class Needs(NamedTuple):
    """In bytes, beside the given model, one copy of it and one batch's activations."""

    lasting: int  # on the model's device
    for_one_reader: int  # there, and on the host


def memory_needs(model: nn.Module, chain: Chain, runner: Runner, sizes: int) -> Needs:
    """One stage's sums, what it hands on in each model, and the held-out outputs."""
    sums = {name: _size_of_sums(model.get_submodule(name)) for name in chain.readers()}
    of_a_stage = max(sum(sums[name] for name in stage.readers) for stage in chain.stages)
    handed_on = len(runner.fitting) * max((stage.size for stage in chain.stages[:-1]), default=0)
    held_out = len(runner.held_out) * chain.stages[-1].size
    lasting = sizes * of_a_stage + (1 + sizes) * handed_on + held_out
    return Needs(lasting, _ELIMINATION_COPIES * max(sums.values(), default=0))


def require_room(model: nn.Module, runner: Runner, chain: Chain, keeps: list[float]) -> None:
    """One cause after the other, so that the advice is that which helps."""
    if not chain.readers():
        return
    largest = max(chain.readers(), key=lambda name: _size_of_sums(model.get_submodule(name)))
    layer = model.get_submodule(largest)
    advice = (
        f"the layer {largest} is too large by itself, with {len(matrix_of(layer)):,} columns; "
        "leave it out, with layers="
    )
    _require(model, runner, Needs(0, _ELIMINATION_COPIES * _size_of_sums(layer)), advice)
    needs = memory_needs(model, chain, runner, len(keeps))
    # The results take the place of the copy, as far as they fit in it.
    results = int(max(sum(keeps) - 1, 0) * size_of(model))
    _require(model, runner, needs._replace(lasting=needs.lasting + results), _ADVICE)


def _require(model: nn.Module, runner: Runner, needs: Needs, advice: str) -> None:
    if runner.device.type != "cuda":  # other devices mostly share the host's memory
        require_memory(2 * size_of(model) + sum(needs), "prune", advice)
        return
    require_memory(needs.for_one_reader, "prune", advice)
    free = sum(map(_free_memory, {param.device for param in model.parameters() if param.is_cuda}))
    if sum(needs) > free:
        raise MemoryError(
            f"prune needs about {sum(needs) / _GB:.3g} GB more of the GPU's memory, "
            f"and {free / _GB:.3g} GB are free; {advice}"
        )


def _size_of_sums(layer: nn.Module) -> int:
    matrix = matrix_of(layer)
    return (len(matrix) ** 2 + matrix.numel()) * working_dtype(matrix).itemsize


def _free_memory(device: torch.device) -> int:
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached
