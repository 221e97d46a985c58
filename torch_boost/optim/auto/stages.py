"""Which kind of point a parameter with a horizon is queried at, and how that is found out."""

import enum
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._support.arrays import working_dtype
from ..._support.inputs import integer
from ..._support.messages import warn
from ..base import Entries
from ..feedback import SampleQuery
from ..groups import Group, as_rows, from_rows
from .curvature import LEAST_ROUNDS, ROUNDS_BETWEEN_LOOKS, Evidence
from .samples import independent_sample, logistic_noise, soft_sample


class Stage(enum.Enum):
    ITERATE = "x itself, which is right for a multilinear f"
    OPENING = "an independent sample, which shows whether f is multilinear"
    SOFT = "a soft sample, which is right for any f"


class Draw(NamedTuple):
    """A round's random subset. Each part is shaped like the parameter."""

    point: Tensor
    shares: Tensor
    chances: Tensor | None  # in the opening


class SampledGradient(NamedTuple):
    """A sample's gradient, as `.grad` had it."""

    shares: Tensor
    chances: Tensor | None
    grad: Tensor


class Heard(NamedTuple):
    """What has arrived for one parameter: a gradient at x, and those at samples."""

    grad: Tensor | None
    answers: list[SampledGradient]
    delay: float

    @classmethod
    def of(
        cls, param: Tensor, grads: dict[Tensor, Tensor], sampled: list[SampleQuery], delay: float
    ) -> "Heard":
        def answer(asked: SampleQuery) -> SampledGradient:
            grad = asked.grads[param].detach().to_dense().to(param.device, working_dtype(param))
            chances = asked.chances[param].to(grad) if param in asked.chances else None
            return SampledGradient(asked.shares[param].to(grad), chances, grad)

        answers = [answer(asked) for asked in sampled if param in asked.grads]
        return cls(grads.get(param), answers, delay)

    def total(self) -> Tensor | None:
        """For a multilinear f, the gradient at an independent sample stands for the one at x."""
        total = self.grad
        for answer in self.answers:
            total = answer.grad if total is None else answer.grad + total
        return total


NOTHING = Heard(None, [], 1.0)


def check_setting(group: Group) -> None:
    setting = group.setdefault("multilinear", None)
    if not isinstance(setting, bool | np.bool_ | None):
        raise TypeError(f"multilinear must be True, False or None, got {setting!r}")
    if setting is not None and not setting and group["subset_by"] is None:
        warn("multilinear=False does nothing without subset_by, as only a horizon brings samples")


def may_sample(group: Group) -> bool:
    """By default the test must have time to end, and the group must need `train()` anyway."""
    steps, setting = group.get("subset_by"), group.get("multilinear")
    if steps is None:
        return False
    if setting is None:
        return group["boost"] and integer(steps, "subset_by") > LEAST_ROUNDS
    return not setting


def stage_of(group: Group, entries: Entries, round: int) -> Stage:
    """For a parameter that may sample."""
    if group.get("multilinear") is not None:  # the opening also makes a better start
        return Stage.OPENING if round <= ROUNDS_BETWEEN_LOOKS else Stage.SOFT
    if "multilinear" not in entries:
        return Stage.OPENING
    return Stage.ITERATE if entries["multilinear"] else Stage.SOFT


def draw(group: Group, x: Tensor, stage: Stage, progress: float, uniform: float) -> Draw:
    rows = as_rows(group, x)
    spending, noise = group["constraint"].spending_like(rows), logistic_noise(uniform, rows)
    if stage is Stage.OPENING:
        shares, chances = independent_sample(rows, spending, noise)
    else:
        shares, chances = soft_sample(rows, spending, noise, progress), None
    point, shares = from_rows(group, spending.point(shares), x), from_rows(group, shares, x)
    return Draw(point, shares, None if chances is None else from_rows(group, chances, x))


def with_evidence(group: Group, entries: Entries, answers: list[SampledGradient]) -> Entries:
    """Add what the opening's answers show about f, and at times the verdict."""
    for shares, chances, grad in answers:
        if chances is None or group.get("multilinear") is not None or "multilinear" in entries:
            continue
        ascent = grad if group["maximize"] else -grad
        if "evidence" in entries:
            evidence = Evidence(**entries["evidence"]).after(shares, chances, ascent)
        else:
            evidence = Evidence.start(ascent)
        is_time_to_look = evidence.rounds % ROUNDS_BETWEEN_LOOKS == 0
        verdict = evidence.verdict() if is_time_to_look else None
        found = {"evidence": evidence._asdict()} if verdict is None else {"multilinear": verdict}
        entries = {name: value for name, value in entries.items() if name != "evidence"} | found
    return entries
