"""Make an optimizer and its `Others` one, for trainers and schedulers. The rule sees none of it."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from .._support.torch_private import untraced
from ..constraints import Constraint
from . import checkpoint
from .base import Proposal
from .checkpoint import Saved
from .feedback import Feedback
from .groups import Group, constrained_groups, constrained_params
from .others import JointState, Others, is_for_others
from .own_groups import OwnGroups, States
from .roster import Member


class Combining(OwnGroups):
    """Its own groups are all constrained, and those of `others` follow them in `param_groups`."""

    _others: Others | None

    def _start_with(
        self,
        others: Optimizer | None,
        params: ParamsT,
        constraint: Constraint | None,
        lr: float | Tensor,
        **settings: object,
    ) -> None:
        self.others = others
        self._start_groups(params, constraint, lr, **settings)
        if self._others is not None:
            self.kind += f"({type(others).__name__})"
            self.needs_closure = self._others.needs_closure
            self.run.sign_checks = 0  # a network's loss need not fall as x grows
            self._join(self._others)

    @property
    def others(self) -> Optimizer | None:
        return None if self._others is None else self._others.optimizer

    @others.setter
    def others(self, optimizer: Optimizer | None) -> None:
        self._others = None if optimizer is None else Others(optimizer)

    def _propose_own(self, members: list[Member], feedback: Feedback) -> Proposal:
        """The rule's part of `_propose`."""
        raise NotImplementedError

    def _propose(self, members: list[Member], feedback: Feedback) -> Proposal:
        others = self._others
        if others is None:
            return self._propose_own(members, feedback)
        self._join(others)
        proposal = self._propose_own([others.with_own_rate(each) for each in members], feedback)
        if feedback.grads:  # last, as their step cannot be undone
            others.step(feedback, self.roster.owners)
        return proposal

    @untraced
    def train(self) -> None:
        """Put this step's query point in the parameters, and `others` in training mode.

        Call it before the forward pass. A second call changes nothing, so accumulated batches share
        one query point. A graph that was built earlier is noticed only if it saved the parameter,
        which autograd then refuses. Otherwise its gradient is silently that of the wrong point.

        The query point need not be feasible. It can lie below a lower bound, so f must be defined
        there.
        """
        super().train()
        if self._others is not None:
            self._others.set_mode("train")

    @untraced
    def eval(self) -> None:
        """Put x back in the parameters, and `others` in evaluation mode.

        `step()` puts x back too. Call this to score, average or save the weights between `train()`
        and `step()`, or if `others` is schedule-free.
        """
        super().eval()
        if self._others is not None:
            self._others.set_mode("eval")

    # The groups and the state.

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. With `"constraint": None` it goes to `others`.

        A group that names no constraint gets a warning, and goes to `others` only if it looks like
        a layer's weights.
        """
        if self._others is None or not self._is_built:
            super().add_param_group(param_group)
            return
        if is_for_others(param_group):
            self._others.add_group(param_group)
        else:
            super().add_param_group(param_group)
        self._join(self._others)

    def _complete(self, group: Group) -> None:
        super()._complete(group)
        if group["constraint"] is None:
            raise ValueError(
                "a group has no constraint: pass one, such as Budget(k) or Box(). "
                "A network's ordinary weights go to an optimizer of their own, passed as others="
            )
        if self._others is not None:
            self._others.meet(group)

    def _join(self, others: Others) -> None:
        """Take up their present groups, which their `load_state_dict` replaces."""
        self.param_groups[:] = constrained_groups(self.param_groups) + others.optimizer.param_groups

    def _state(self) -> States:
        if self._others is None or not self._is_built:
            return self.roster.memory
        own = constrained_params(self.param_groups)
        return JointState(self.roster.memory, own, self._others.optimizer)

    def _create_state(self, feedback: Feedback) -> None:
        if self._others is not None and not self._others.needs_closure:
            self._others.step(feedback, self.roster.owners)

    def _save_groups(self) -> Saved:
        own = checkpoint.save_groups(constrained_groups(self.param_groups))
        if self._others is None:
            return own
        self._join(self._others)
        return self._others.save_after(own)

    def _load_groups(self, state: Saved) -> None:
        own, saved = constrained_groups(self.param_groups), state["param_groups"]
        if self._others is not None:
            self._others.load(state["state"], saved[len(own) :])
            self._join(self._others)
        checkpoint.load_groups(own, saved[: len(own)])
