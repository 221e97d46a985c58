"""Finding a model's groups: channels that are wired together form a unit."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor, nn

from .groups import OTHER, Found, Group, Slices, run_length
from .layers import indices, input_dim, is_cuttable, is_rider, own_tensors
from .running import Runner
from .wiring import Port, StaysWhole, Wiring

_HOW_IT_IS_TRACED = (
    "The model did run. This pass finds its dependency groups, by giving each layer's output a "
    "gradient history of its own. So it cannot follow a model that takes gradients itself, or "
    "calls numpy() without detach(); pass a run= that leaves that step out."
)
NO_DATA = "the first batch gives it no data"
_NO_AUTOGRAD = "it runs under no_grad or a reentrant checkpoint, where autograd cannot follow"
_LINKED = (
    "all its inputs are linked, as by a layer norm or a single key-value head, "
    "or they lie in runs of unequal lengths"
)
_NOT_PLAIN = "its units do not share the channels of the layers before it evenly"

Labels = dict[Port, Tensor]  # for each channel of some ports, a number


@torch.inference_mode(False)
@torch.enable_grad()
def trace(template: nn.Module, runner: Runner, shared: bool = True) -> Found:
    """Without `shared`, only the groups that one layer reads, and that fill all their ports."""
    with torch.autograd.set_detect_anomaly(False):  # it would stop at the marks, which are NaN
        try:
            wiring = Wiring(template, runner)
        except RuntimeError as error:
            error.add_note(_HOW_IT_IS_TRACED)
            raise
        unfollowed = [name for name in wiring.unfollowed if is_cuttable(wiring.modules[name])]
        unfed = [name for name in unfollowed if not wiring.sources.get(Port(name, True))]
        found = Found([], dict.fromkeys(unfed, _NO_AUTOGRAD))
        for ports in _circuits(wiring):
            readers, writers = (_layers_among(wiring, ports, side) for side in (True, False))
            is_private = len(readers) == 1 and readers[0] not in writers
            if readers and writers and (is_private or shared):
                try:
                    _add_groups(found, wiring, ports, shared)
                except StaysWhole as reason:
                    if is_private or str(reason) != _LINKED:  # else every transformer would say so
                        found.whole[readers[0]] = str(reason)
        return found


def _circuits(wiring: Wiring) -> list[list[Port]]:
    """The sets of ports that are wired together, less those that the model returns."""
    joined = DisjointSet(wiring.widths)
    for port, sources in wiring.sources.items():
        for other in sources + _rider_outputs(wiring, port):
            joined.merge(port, other)
    returned = {joined[port] for port in wiring.returned}
    circuits: dict[Port, list[Port]] = {}
    # The readers' ports come first, so that they number the units.
    for port in sorted(wiring.widths, key=lambda port: not _is_read(wiring, port)):
        if joined[port] not in returned:
            circuits.setdefault(joined[port], []).append(port)
    return list(circuits.values())


def _add_groups(found: Found, wiring: Wiring, ports: list[Port], shared: bool) -> None:
    if not all(wiring.has_data(port) for port in ports if _is_read(wiring, port)):
        raise StaysWhole(NO_DATA)
    labels = _connected(wiring, ports)
    kinds = _kinds(labels)
    alike = {kind: _units(labels, kinds == kind) for kind in dict.fromkeys(kinds.tolist())}
    groups = {kind: _group(wiring, own) for kind, own in alike.items() if _can_go(wiring, own)}
    if not groups:
        raise StaysWhole(_LINKED)
    if not shared and not all(map(_is_plain, groups.values())):
        raise StaysWhole(_NOT_PLAIN)
    split = _split(wiring, {port: set(kinds[own].tolist()) for port, own in labels.items()})
    for kind, group in groups.items():
        reason = split.get(kind) or _why_not_plain_weights(wiring, alike[kind])
        if reason is None:
            found.groups.append(group)
        else:
            found.whole[group.name] = reason


def _connected(wiring: Wiring, ports: list[Port]) -> Labels:
    """The same number for channels that must go together, rising with their first channel."""
    widths = [wiring.widths[port] for port in ports]
    channels = dict(zip(ports, indices(sum(widths)).split(widths)))
    pairs = []
    for port in ports:
        for other, partners in _links(wiring, port):
            is_linked = partners >= 0
            pairs.append([channels[other][is_linked], channels[port][partners[is_linked]]])
    first, second = (torch.cat(side).numpy() for side in zip(*pairs))
    graph = coo_array((np.ones(len(first), bool), (first, second)), (sum(widths), sum(widths)))
    labels = connected_components(graph, directed=False)[1]
    return dict(zip(ports, torch.from_numpy(labels).long().split(widths)))


def _links(wiring: Wiring, port: Port) -> Iterator[tuple[Port, Tensor]]:
    """As `Wiring.links`, and through a rider, whose groups of channels go together."""
    if wiring.sources.get(port):
        links = list(wiring.links(port))
        if _is_read(wiring, port) and wiring.widths[port] > 1 and not links[-1][1].any():
            raise StaysWhole(_LINKED)  # at once, as a transformer's stream has many readers
        yield from links
    for outputs in _rider_outputs(wiring, port):
        rider, width = wiring.modules[port.module], wiring.widths[port]
        count = getattr(rider, "groups", getattr(rider, "num_groups", width))
        for side in (port, outputs):
            channels = indices(wiring.widths[side])
            yield side, channels * count // len(channels) * (width // count)


def _kinds(labels: Labels) -> Tensor:
    """For each unit a number, which is the same for those with as many channels in each port."""
    total = 1 + max(int(each.max()) for each in labels.values())
    counts = torch.stack([each.bincount(minlength=total) for each in labels.values()], 1)
    return counts.unique(dim=0, return_inverse=True)[1]


def _units(labels: Labels, is_member: Tensor) -> Labels:
    """Some of the units, numbered from 0, in the ports that have them."""
    numbers = (is_member.cumsum(0) - 1).where(is_member, OTHER)
    return {port: numbers[each] for port, each in labels.items() if is_member[each].any()}


def _can_go(wiring: Wiring, units: Labels) -> bool:
    has_both_ends = all(_layers_among(wiring, list(units), side) for side in (True, False))
    return has_both_ends and bool(next(iter(units.values())).max() > 0)


def _split(wiring: Wiring, kinds: dict[Port, set[int]]) -> dict[int, str]:
    """A port that gets only some groups of its source picks them by places, which a cut shifts."""
    return {
        kind: f"{port.module} takes a slice of its channels, as by chunk or split"
        for port in kinds
        for source in wiring.sources.get(port, ())
        if not kinds[source] <= kinds[port]
        for kind in kinds[source]
    }


def _group(wiring: Wiring, units: Labels) -> Group:
    readers = {port.module: own for port, own in units.items() if _is_read(wiring, port)}
    filled = [name for name, own in readers.items() if (own != OTHER).all()]
    name = [*filled, *readers][0]
    places, count = (readers[name] != OTHER).nonzero()[:, 0], int(readers[name].max()) + 1
    part = "" if filled else f"[{places[0]}:{places[-1] + 1}]"
    slices = [each for port, own in units.items() for each in _slices(wiring, port, own)]
    return Group(name + part, count, len(places) // count, readers, slices)


def _slices(wiring: Wiring, port: Port, units: Tensor) -> Iterator[Slices]:
    module = wiring.modules[port.module]
    for key, tensor in own_tensors(module).items():
        if is_cuttable(module) and key == "weight":
            dim = input_dim(module) if port.is_input else 1 - input_dim(module)
            yield Slices(port.module, key, dim, units)
        elif not port.is_input and tensor.ndim and len(tensor) == len(units):
            yield Slices(port.module, key, 0, units)


def _is_plain(group: Group) -> bool:
    fills_all = all(part.channels == len(part.units) for part in group.slices)
    return fills_all and run_length(next(iter(group.readers)), [group]) == group.size


def _why_not_plain_weights(wiring: Wiring, units: Labels) -> str | None:
    for name, _ in units:
        module = wiring.modules[name]
        weight = own_tensors(module).get("weight")
        if is_cuttable(module) and (weight is None or not weight.is_floating_point()):
            return f"the weight of {name} is quantized, or computed from others"
        if any(wiring.holders[id(tensor)] > 1 for tensor in own_tensors(module).values()):
            return f"{name} shares its weights with another module"
    return None


def _rider_outputs(wiring: Wiring, port: Port) -> list[Port]:
    """For a rider's inputs, its outputs, and otherwise nothing."""
    outputs = Port(port.module, False)
    leads_on = port.is_input and is_rider(wiring.modules[port.module]) and outputs in wiring.widths
    return [outputs] if leads_on else []


def _is_read(wiring: Wiring, port: Port) -> bool:
    return port.is_input and is_cuttable(wiring.modules[port.module])


def _layers_among(wiring: Wiring, ports: list[Port], is_input: bool) -> list[str]:
    names = (port.module for port in ports if port.is_input == is_input)
    return [name for name in names if is_cuttable(wiring.modules[name])]
