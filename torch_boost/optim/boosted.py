"""The boosting protocol around any torch optimizer."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from torch import Tensor
from torch.optim import Optimizer

from .._support.arrays import is_half
from .._support.torch_private import step_without_hooks, untraced
from ..constraints import Box, Budget, Constraint, Partition
from ..constraints.builtin import BuiltIn
from .admission import admit
from .checkpoint import Saved
from .draws import Draws
from .feedback import Closure, Feedback, Loss
from .groups import Group, params_of
from .paper import PaperOptimizer
from .precision import standing_in
from .projection import projected_update
from .query import write
from .roster import Entries, Member, Updates, boosted
from .wrapping import Wrapping, check_plain, gradients_set, needs_closure, set_gradients

StandIns = dict[Tensor, Tensor]  # the float32 copy of each half-precision parameter
Source = Feedback | Callable[[StandIns], Loss]  # gradients, or a function that evaluates them


class Boosted(Wrapping, PaperOptimizer):
    """Give a torch optimizer the surrogate's gradients, and project after each of its steps.

    SGD without momentum or weight decay keeps the guarantee of `BoostedAscent`. Adam, RMSprop,
    Adagrad, momentum and L-BFGS stay feasible but lose it. Under a budget, Adam's rescaling of each
    coordinate also erases the differences that decide which items get the budget.

    Args:
        optimizer: any torch optimizer. Its groups may set `constraint`, `dim` and `boost`.
        constraint: for groups that name none. A group with `"constraint": None`, such as a
            network's ordinary weights, is neither shifted nor projected.
        dim: the dimension along which the constraint applies; None is the whole tensor.
        gamma: as for `BoostedAscent`.
        samples: as for `BoostedAscent`.
        monotone: as for `BoostedAscent`.
        seed: as for `BoostedAscent`.
        tau: as for `BoostedAscent`.

    Raises:
        TypeError: `optimizer` is not a plain torch optimizer.

    Examples:
        >>> import torch, torch_boost as tb
        >>> x = torch.nn.Parameter(torch.zeros(3))
        >>> opt = tb.Boosted(torch.optim.SGD([x], lr=0.5), tb.Budget(1), seed=0)
        >>> for _ in range(20):
        ...     opt.train()
        ...     opt.zero_grad()
        ...     (-x @ torch.tensor([1.0, 3.0, 2.0])).backward()
        ...     opt.step()
        >>> x.detach()
        tensor([0., 1., 0.])
    """

    def __init__(
        self,
        optimizer: Optimizer,
        constraint: Constraint | None = None,
        *,
        dim: int | None = -1,
        gamma: float = 1.0,
        samples: int = 1,
        monotone: bool = True,
        seed: int | None = None,
        tau: float | None = None,
    ) -> None:
        check_plain(optimizer, "optimizer")
        self._start(Draws.start(gamma, monotone, samples, seed), tau)
        self._default_constraint, self._default_dim = constraint, dim
        self.kind = f"Boosted({type(optimizer).__name__})"
        self.needs_closure = needs_closure(optimizer)
        self._wrap(optimizer)
        self._adopt(self.param_groups)

    def add_param_group(self, param_group: Group) -> None:
        self.inner.add_param_group(param_group)
        try:
            self._adopt(self.param_groups[-1:])
        except BaseException:
            self.param_groups.pop()
            raise

    def _adopt(self, groups: list[Group]) -> None:
        """Admit the base optimizer's groups, and give them the settings that they lack."""
        settings = {"constraint": self._default_constraint, "dim": self._default_dim, "boost": True}
        admit(self.roster, [{**settings, **group} for group in groups], self.param_groups)
        for group in groups:
            group.update({**settings, **group})

    @untraced
    def step(self, closure: Closure | None = None) -> Loss:
        """Take one step and return the closure's loss. The parameters then hold the iterate."""
        take_step = self._step_with_reevaluation if self.needs_closure else super().step
        loss = take_step(closure)
        self._note_step()
        return loss

    def _step_with_reevaluation(self, closure: Closure | None) -> Loss:
        """For L-BFGS and its like: every trial point is shrunk by the same z."""
        if closure is None:
            raise ValueError(f"{type(self.inner).__name__} needs step(closure)")
        losses: list[Loss] = []

        def evaluate() -> tuple[Loss, Feedback | None]:
            with self.roster.owners.repeating(bool(losses)):
                loss, feedback = self.collect(closure)
            losses.append(loss)
            return loss, feedback

        self.apply(Feedback(self.draws.round, closure=evaluate))
        return losses[0]

    def _reevaluate(self, evaluate: Closure, masters: StandIns) -> Loss:
        """The closure that the base optimizer gets."""
        for param, master in masters.items():
            write(param, master)
        with standing_in(self.inner, {master: param for param, master in masters.items()}):
            loss, feedback = evaluate()
        set_gradients(self.param_groups, _for_stand_ins(feedback, masters))
        # A line search needs the function whose gradient is w·∇f(z·x).
        is_shrunk = bool(boosted(self.roster.members(self.param_groups)))
        return loss * self.draws.weight / self.draws.shrink() if is_shrunk else loss

    def _ascend(self, members: list[Member], feedback: Feedback) -> Updates:
        source: Source = feedback
        moving = [member for member in members if member.param in feedback.grads]
        if self.needs_closure and feedback.closure is not None:
            source, moving = partial(self._reevaluate, feedback.closure), members
        with self._undone_on_error(members, everything=callable(source)):
            points = self._step_inner(moving, source)
            return {each.param: projected_update(each, points[each.param]) for each in moving}

    def _create_state(self, feedback: Feedback) -> None:
        self._step_inner(self.roster.members(self.param_groups), feedback)

    def _step_inner(self, moving: list[Member], source: Source) -> dict[Tensor, Tensor]:
        """Step on feedback, or on a function that evaluates it; return the new points.

        The step hooks have run for our own step already.
        """
        masters = _masters(moving)
        with standing_in(self.inner, masters):
            if callable(source):
                step_without_hooks(self.inner, partial(source, masters))
            else:
                with gradients_set(self.param_groups, _for_stand_ins(source, masters)):
                    step_without_hooks(self.inner)
        return {m.param: masters.get(m.param, m.param).detach().clone() for m in moving}

    @contextmanager
    def _undone_on_error(self, members: list[Member], everything: bool) -> Iterator[None]:
        """The base step comes before the projection, which may fail."""
        # Copying a whole network at each step is only worth it where a solver is involved.
        everything = everything or any(_can_fail(each.group["constraint"]) for each in members)
        params = params_of(self.param_groups) if everything else [each.param for each in members]
        saved = {p: (p.detach().clone(), _copy_state(self.state.get(p, {}))) for p in params}
        try:
            yield
        except BaseException:
            for param, (values, state) in saved.items():
                write(param, values)
                self.state[param] = state
                if not state:
                    del self.state[param]
            raise

    def _save_groups(self) -> Saved:
        return dict(self.inner.state_dict())

    def _load_groups(self, state: Saved) -> None:
        present = [
            {name: group[name] for name in group.keys() & {"constraint", "dim"}}
            for group in self.param_groups
        ]
        # Without the float32 stand-ins, torch would round their state to half precision.
        with standing_in(self.inner, _masters(self.roster.members(self.param_groups))):
            self.inner.load_state_dict(copy.deepcopy(state))
        for group, settings in zip(self.param_groups, present):
            group.update({**settings, **group, "constraint": settings.get("constraint")})


def _masters(members: list[Member]) -> StandIns:
    """The float32 copies that the base optimizer sees of half-precision parameters."""
    return {each.param: each.iterate().requires_grad_() for each in members if is_half(each.param)}


def _for_stand_ins(feedback: Feedback, masters: StandIns) -> Feedback:
    grads = {masters.get(param, param): grad for param, grad in feedback.grads.items()}
    weights = {masters.get(param, param): weight for param, weight in feedback.weights.items()}
    return replace(feedback, grads=grads, weights=weights)


def _can_fail(constraint: Constraint) -> bool:
    """Whether projecting a finite point could raise."""
    if isinstance(constraint, BuiltIn) and type(constraint) in (Box, Budget, Partition):
        return constraint.backend != "auto" or constraint.is_learnable
    return True


def _copy_state(state: Entries) -> Entries:
    return {k: v.clone() if isinstance(v, Tensor) else copy.deepcopy(v) for k, v in state.items()}
