"""Find the ranks that hold copies of a constrained parameter, where no wrapper keeps them alike."""

from itertools import chain

from .._support import distributed
from .._support.distributed import ProcessGroup
from .._support.messages import warn
from .groups import Group, params_of
from .roster import Roster


def unreduced_groups(groups: list[Group], roster: Roster) -> list[ProcessGroup]:
    """The process groups over which the optimizer must average the constrained gradients.

    FSDP leaves out a parameter that it ignores. Beside DDP, owners average their own gradient.
    """
    constrained, owners = list(roster.last_sets), roster.owners.by_param().values()
    if not constrained:
        return []
    hosts = [param for owner in owners for param in owner.host_parameters()]
    in_modules = (param for module in roster.query.modules for param in module.parameters())
    sharding = distributed.shard_groups(chain(params_of(groups), hosts, in_modules))
    if sharding:
        return sharding
    if distributed.uses_fully_shard() and distributed.ddp_group([*constrained, *hosts]) is None:
        warn(
            "FSDP does not reduce the gradient of a parameter that it ignores, so the ranks may "
            "drift apart; call opt.attach(model), and the optimizer averages it"
        )
    return []
