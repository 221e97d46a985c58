"""Find the ranks that hold copies of a constrained parameter, where no wrapper keeps them alike."""

from collections.abc import Collection, Iterable
from itertools import chain
from typing import Any

from torch import Tensor, nn

from .. import _distributed
from .._warn import warn
from .gates import GateIndex
from .groups import Group, members


def unreduced_groups(
    constrained: Collection[Tensor],
    groups: list[Group],
    gates: GateIndex,
    attached: Iterable[nn.Module],
) -> list[Any]:
    """The process groups over which the optimizer must average those parameters' gradients.

    FSDP leaves out a parameter that it ignores, and DDP the gates that hook into its model.
    """
    if not (constrained and _distributed.has_other_ranks()):
        return []
    hosts = [
        p for gate in filter(None, map(gates.owner, constrained)) for p in gate.host_parameters()
    ]
    near = chain((p for _, p in members(groups)), hosts, *(m.parameters() for m in attached))
    if ranks := _distributed.shard_groups(near):
        return ranks
    if all(_distributed.ddp_group([param]) is not None for param in constrained):
        return []
    if hosts and (group := _distributed.ddp_group(hosts)) is not None:
        return [group]
    if _distributed.uses_fully_shard():
        warn(
            "FSDP does not reduce the gradient of a parameter that it ignores, so the ranks may "
            "drift apart; call opt.attach(model), and the optimizer averages it"
        )
    return []
