"""Which groups can be cut: each cut is run, and held against the model with those units masked."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

import torch
from torch import Tensor, nn

from .copies import working_copy
from .cutting import cut
from .groups import Found, Group, Kept, groups_by_reader, open_inputs
from .layers import channel_dim, indices
from .outputs import are_close, outputs_are_close
from .running import Runner, module_that_raised, summary_of
from .tracing import NO_DATA, trace

Fault = Callable[[list[Group]], str | None]  # what goes wrong if all of these are cut


def find_groups(
    template: nn.Module, runner: Runner, layers: Iterable[str] | None = None, shared: bool = True
) -> Found:
    """The groups whose readers all match the patterns in `layers`. Each has passed a trial cut."""
    found = trace(template, runner, shared)
    if layers is not None:
        found = _matching(found, [layers] if isinstance(layers, str) else list(layers))
    return found.without(inexact(template, runner, found.groups, every_other_unit(found.groups)))


def every_other_unit(groups: list[Group]) -> Kept:
    return {group.name: indices(group.units)[1::2] for group in groups}


def inexact(template: nn.Module, runner: Runner, groups: list[Group], kept: Kept) -> dict[str, str]:
    """The groups that cannot be cut exactly, and why."""
    return at_fault(groups, partial(_inexactness, template, runner, kept))


def at_fault(groups: list[Group], fault_of: Fault) -> dict[str, str]:
    """The groups to blame, each with its fault. All are tried at once, then by halves."""
    fault = fault_of(groups) if groups else None
    if fault is None:
        return {}
    if len(groups) == 1:
        return {groups[0].name: fault}
    half = len(groups) // 2
    faults = at_fault(groups[:half], fault_of) | at_fault(groups[half:], fault_of)
    return faults or {group.name: f"beside the other cuts, {fault}" for group in groups[half:]}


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
    template: nn.Module, runner: Runner, kept: Kept, groups: list[Group]
) -> str | None:
    """Each reader's inputs are compared too, as one group may hardly move the model's outputs."""
    staying_inputs = open_inputs(groups, kept)
    expected: dict[str, list[Tensor]] = defaultdict(list)
    matches = []

    def mask(name: str, inputs: Tensor) -> Tensor:
        dim = channel_dim(template.get_submodule(name))
        staying = staying_inputs[name].to(inputs.device)
        expected[name].append(inputs.index_select(dim, staying))
        return torch.zeros_like(inputs).index_copy(dim, staying, expected[name][-1])

    def compare(name: str, inputs: Tensor) -> Tensor | None:
        right = expected[name].pop(0)
        matches.append(are_close(inputs, right))
        # Going on from the masked model's values keeps rounding from adding up with depth.
        return torch.empty_like(inputs).copy_(right) if matches[-1] else None

    masked_outputs = runner.outputs(working_copy(template), 0, staying_inputs, mask)
    if not all(any(each.numel() for each in expected[name]) for name in staying_inputs):
        return NO_DATA  # a router may have chosen otherwise while the groups were found
    try:
        outputs = runner.outputs(cut(template, groups, kept), 0, staying_inputs, compare)
    except Exception as error:
        return as_fault(error)
    if all(matches) and outputs_are_close(outputs, masked_outputs):
        return None
    return "the cut model differs from the masked one"


def _matching(found: Found, patterns: list[str]) -> Found:
    stuck = {name: name.partition("[")[0] for name in found.whole}
    names = list(dict.fromkeys([*groups_by_reader(found.groups), *stuck.values()]))
    if not patterns:
        raise ValueError(f"layers is empty; those whose inputs may be cut are {names}")
    wanted = set()
    for pattern in patterns:
        if not isinstance(pattern, str):
            raise TypeError(f"layers must hold names or patterns, got {type(pattern).__name__}")
        matches = [name for name in names if fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            raise ValueError(
                f"layers has {pattern!r}, which is no layer whose inputs can be pruned; choose "
                f"among {names}"
            )
        wanted.update(matches)
    chosen = Found([], {name: why for name, why in found.whole.items() if stuck[name] in wanted})
    for group in found.groups:
        missing = [name for name in group.readers if name not in wanted]
        if not missing:
            chosen.groups.append(group)
        elif len(missing) < len(group.readers):
            chosen.whole[group.name] = f"layers leaves out {missing}, which read the same channels"
    return chosen
