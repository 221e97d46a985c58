"""The boosting protocol around any torch optimizer."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .._jit import untraced
from ..constraints import Box, Budget, Constraint, Partition
from . import checkpoint
from .base import ProjectedOptimizer
from .draws import Draws
from .feedback import Closure, Feedback
from .precision import is_half, standing_in
from .query import write
from .wrapping import Wrapping, check_plain, gradients_set, needs_closure, set_gradients


class Boosted(Wrapping, ProjectedOptimizer):
    """Give `optimizer` gradients of the surrogate, and project after each of its steps.

    The guarantee needs a base method with a regret bound under Euclidean projection. SGD without
    momentum or weight decay keeps it. Adam and other per-coordinate methods stay feasible but
    lose it.

    Args:
        optimizer: any torch optimizer. Its groups may set `constraint`, `dim` and `boost`.
        constraint: for groups that name none. A group with `"constraint": None`, such as a
            network's ordinary weights, is neither shifted nor projected.
        dim, gamma, samples, monotone, seed, tau: as for `BoostedAscent`.
    """

    _default_dim: int | None = -1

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

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.inner.add_param_group(param_group)
        try:
            self._adopt(self.param_groups[-1:])
        except BaseException:
            self.param_groups.pop()
            raise

    def _adopt(self, groups: list[dict[str, Any]]) -> None:
        settings = {"constraint": self._default_constraint, "dim": self._default_dim, "boost": True}
        self._admit([{**settings, **group} for group in groups])
        for group in groups:
            group.update({**settings, **group})

    @untraced
    def step(self, closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one step and return the closure's loss. The parameters then hold the iterate."""
        take_step = self._step_with_reevaluation if self.needs_closure else super().step
        loss = take_step(closure)
        self._note_step()
        return loss

    def _step_with_reevaluation(self, closure: Closure | None) -> Any:
        """For L-BFGS and its like: every trial point is shrunk by the same z."""
        if closure is None:
            raise ValueError(f"{type(self.inner).__name__} needs step(closure)")
        losses = []

        def evaluate(masters: dict[Tensor, Tensor]) -> Any:
            for param, master in masters.items():
                write(param, master)
            with standing_in(self.inner, {master: param for param, master in masters.items()}):
                loss, feedback = self.collect(closure)
            losses.append(loss)
            set_gradients(self.param_groups, _for_stand_ins(feedback, masters))
            # A line search needs the function whose gradient is w·∇f(z·x).
            return loss * self.draws.weight / self.draws.shrink() if self.targets() else loss

        self.finish_round(lambda: self._step_and_project(self.constrained(), evaluate))
        return losses[0]

    def apply(self, feedback: Feedback) -> None:
        self._step_and_project([p for p in self.constrained() if p in feedback.grads], feedback)

    def _initialise(self, feedback: Feedback) -> None:
        self._step_inner(self.constrained(), feedback)

    def _step_inner(self, moving: list[Tensor], source: Any) -> dict[Tensor, Tensor]:
        """Step on feedback, or on a function that evaluates it; return the new points."""
        step: Any = type(self.inner).step
        step = step.__wrapped__ if getattr(step, "hooked", False) else step  # without the hooks
        with standing_in(self.inner, masters := self._masters(moving)):
            if callable(source):
                step(self.inner, partial(source, masters))
            else:
                with gradients_set(self.param_groups, _for_stand_ins(source, masters)):
                    step(self.inner)
        return {param: masters.get(param, param).detach().clone() for param in moving}

    def _masters(self, params: list[Tensor]) -> dict[Tensor, Tensor]:
        """The float32 copies that the base optimizer sees of half-precision parameters."""
        return {param: self._precise(param).requires_grad_() for param in filter(is_half, params)}

    def _step_and_project(
        self, moving: list[Tensor], source: Feedback | Callable[..., Any]
    ) -> None:
        with self._undone_on_error(everything=callable(source)):
            stepped = self._step_inner(moving, source)
            own = self.members(self._constrained_groups())
            self._commit({p: self._project(g, p, stepped[p]) for g, p in own if p in stepped})

    @contextmanager
    def _undone_on_error(self, everything: bool) -> Iterator[None]:
        """The base step comes before the projection, which may fail."""
        constraints = [group["constraint"] for group, _ in self.members(self._constrained_groups())]
        # Copying a whole network at each step is only worth it where a solver is involved.
        everything = everything or any(map(_can_fail, constraints))
        params = self._params() if everything else self.constrained()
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

    def save(self) -> dict[str, Any]:
        return checkpoint.save_run(self, dict(self.inner.state_dict()))

    def _load_groups(self, state: dict[str, Any]) -> None:
        kept = [
            {name: g[name] for name in g.keys() & {"constraint", "dim"}} for g in self.param_groups
        ]
        # Or torch would round their state to half precision.
        with standing_in(self.inner, self._masters(self.constrained())):
            self.inner.load_state_dict(copy.deepcopy(state))
        for group, settings in zip(self.param_groups, kept):
            group.update({**settings, **group, "constraint": settings.get("constraint")})


def _for_stand_ins(feedback: Feedback, masters: dict[Tensor, Tensor]) -> Feedback:
    grads = {masters.get(param, param): grad for param, grad in feedback.grads.items()}
    weights = {masters.get(param, param): weight for param, weight in feedback.weights.items()}
    return replace(feedback, grads=grads, weights=weights)


def _can_fail(constraint: Any) -> bool:
    """Whether projecting a finite point could raise."""
    if type(constraint) in (Box, Budget, Partition):
        return constraint.backend != "auto" or constraint.is_learnable
    return constraint is not None


def _copy_state(state: dict[str, Any]) -> dict[str, Any]:
    return {k: v.clone() if isinstance(v, Tensor) else copy.deepcopy(v) for k, v in state.items()}
