"""Which kind of point a parameter with a horizon is queried at, and how that is found out."""

import enum
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..._support.arrays import working_dtype
from ..._support.inputs import integer
from ..._support.messages import warn
from ..draws import Draws
from ..feedback import Question, SampleQuery
from ..groups import Group, as_rows, from_rows
from ..query import RoundPlan, Target
from ..roster import Entries, Member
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

    def total(self) -> Tensor:
        """For a multilinear f, the gradient at an independent sample stands for the one at x."""
        total = self.answers[0].grad
        if self.grad is not None:
            total = total + self.grad
        for answer in self.answers[1:]:
            total = total + answer.grad
        return total


NOTHING = Heard(None, [], 1.0)


def answer_for(param: Tensor, asked: SampleQuery) -> SampledGradient:
    grad = asked.grads[param].detach().to_dense().to(param.device, working_dtype(param))
    chances = asked.chances[param].to(grad) if param in asked.chances else None
    return SampledGradient(asked.shares[param].to(grad), chances, grad)


def check_setting(group: Group) -> None:
    setting = group.setdefault("multilinear", None)
    if not isinstance(setting, bool | np.bool_ | None):
        raise TypeError(f"multilinear must be True, False or None, got {setting!r}")
    if setting is not None and not setting and group["subset_by"] is None:
        warn(
            "multilinear=False does nothing without subset_by, which turns the random masks on; "
            "pass subset_by too"
        )


def may_sample(member: Member) -> bool:
    """By default the test must have time to end, and the group must need `train()` anyway."""
    group = member.group
    steps, setting = group.get("subset_by"), group.get("multilinear")
    if steps is None or member.owner is not None:  # an owner draws masks of its own
        return False
    if setting is None:
        return group["boost"] and integer(steps, "subset_by") > LEAST_ROUNDS
    return not setting


def samplers(members: list[Member]) -> list[Member]:
    return [
        each for each in members if may_sample(each) and each.param.numel() and not each.is_frozen
    ]


def stage_of(member: Member, round: int) -> Stage:
    if not may_sample(member):
        return Stage.ITERATE
    entries = member.entries
    if member.group.get("multilinear") is not None:  # the opening also makes a better start
        return Stage.OPENING if round <= ROUNDS_BETWEEN_LOOKS else Stage.SOFT
    if "multilinear" not in entries:
        return Stage.OPENING
    return Stage.ITERATE if entries["multilinear"] else Stage.SOFT


def plan(samplers: list[Member], draws: Draws, earlier: RoundPlan | None) -> RoundPlan:
    """The samples of a round that is not the scout's. They are drawn once, as that takes time."""
    if earlier is not None and earlier.question.sample_query is not None:
        sampled = earlier.question.sample_query.shares
        return RoundPlan({param: earlier.targets[param] for param in sampled}, earlier.question)
    targets, asked = {}, SampleQuery(draws.round, {}, {})
    for index, member in enumerate(samplers):
        param, stage = member.param, stage_of(member, draws.round)
        progress = draws.round / integer(member.group["subset_by"], "subset_by")
        if stage is not Stage.ITERATE and progress <= 1:
            uniform = draws.uniform(f"sample{index}")
            drawn = _draw(member.group, member.iterate(), stage, progress, uniform)
            targets[param] = Target(0.0, anchor=drawn.point.to(param), is_sample=True)
            asked.shares[param] = drawn.shares
            if drawn.chances is not None:
                asked.chances[param] = drawn.chances
    return RoundPlan(targets, Question(sample_query=asked if targets else None))


def _draw(group: Group, x: Tensor, stage: Stage, progress: float, uniform: float) -> Draw:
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
