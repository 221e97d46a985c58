"""The groups and the `state` of an optimizer that has a rule of its own, and wraps no other."""

from collections.abc import MutableMapping

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._support.inputs import number
from .._support.messages import warn
from ..constraints import Constraint
from . import checkpoint
from .admission import admit
from .base import ProjectedOptimizer
from .checkpoint import Saved
from .groups import Group
from .roster import Entries

States = MutableMapping[Tensor, Entries]


class OwnGroups(ProjectedOptimizer):
    def _start_groups(
        self, params: ParamsT, constraint: Constraint | None, lr: float | Tensor, **settings: object
    ) -> None:
        checked_lr = number(lr, "lr", at_least=0)
        defaults = {
            "constraint": constraint,
            "lr": lr if isinstance(lr, Tensor) else checked_lr,  # a tensor may be changed in place
            "weight_decay": 0,  # loggers read it from every optimizer's groups
            **settings,
        }
        self._is_built = False
        Optimizer.__init__(self, params, defaults)
        admit(self.roster, self.param_groups, self.param_groups)
        self._is_built = True

    @property  # type: ignore[override]
    def state(self) -> States:
        return self._state()

    @state.setter
    def state(self, state: States) -> None:
        entries = dict(state)
        self.state.clear()
        self.state.update(entries)

    def _state(self) -> States:
        return self.roster.memory

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        try:
            self._complete(self.param_groups[-1])
            if self._is_built:
                admit(self.roster, self.param_groups[-1:], self.param_groups)
        except BaseException:
            self.param_groups.pop()
            raise

    def _complete(self, group: Group) -> None:
        """Check a new group's settings, and fill in those that follow from its owners."""
        owners = [self.roster.owners.of(param) for param in group["params"]]
        their_sets = [owner.constraint for owner in owners if owner is not None]
        if group["constraint"] is None and owners and len(their_sets) == len(owners):
            group["constraint"] = their_sets[0]
        if group.get("weight_decay"):
            warn(f"weight_decay is ignored by {type(self).__name__}; add a penalty to the loss")

    def _save_groups(self) -> Saved:
        return checkpoint.save_groups(self.param_groups)

    def _load_groups(self, state: Saved) -> None:
        checkpoint.load_groups(self.param_groups, state["param_groups"])
