"""Find the ranks that hold copies of a constrained parameter, where no wrapper keeps them alike."""

from collections.abc import Collection, Iterable
from itertools import chain

from torch import Tensor, nn

from .._support import distributed
from .._support.distributed import ProcessGroup
from .._support.messages import warn
from .gate_index import GateIndex
from .groups import Group, members


def unreduced_groups(
    constrained: Collection[Tensor],
    groups: list[Group],
    gates: GateIndex,
    attached: Iterable[nn.Module],
) -> list[ProcessGroup]:
    """The process groups over which the optimizer must average those parameters' gradients.

    FSDP leaves out a parameter that it ignores. Beside DDP, gates average their own gradient.
    """
    if not (constrained and distributed.has_other_ranks()):
        return []
    owners = [gates.owner(param) for param in constrained]
    hosts = [param for gate in owners if gate is not None for param in gate.host_parameters()]
    in_groups = (param for _, param in members(groups))
    in_modules = (param for module in attached for param in module.parameters())
    sharding = distributed.shard_groups(chain(in_groups, hosts, in_modules))
    if sharding:
        return sharding
    if distributed.uses_fully_shard() and distributed.ddp_group([*constrained, *hosts]) is None:
        warn(
            "FSDP does not reduce the gradient of a parameter that it ignores, so the ranks may "
            "drift apart; call opt.attach(model), and the optimizer averages it"
        )
    return []
