"""The steps of `prune`, in order. Each takes a working copy, and gives it up before the next."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, TypeVar

from torch import Tensor, nn

from .._support.messages import warn
from .checking import find_groups, inexact
from .choosing import Ranking, rank_units
from .copies import light_copy, working_copy
from .costs import count_sizes, measured_cost, with_parts_of_groups
from .counting import Count, count_multiplications
from .cutting import cut
from .groups import Group, Kept, groups_by_reader, open_inputs, run_length
from .judging import Judge, Verdict
from .memory import require_room
from .other_uses import failing_on_later_batches, safe_for_other_uses, warn_of_idle_weights
from .padding import Padding
from .planning import Plan, PruneOptions
from .progress import Schedule, begin_finding
from .refitting import refit
from .replay import BrokenChain, checked
from .report import Pruned
from .running import Runner
from .stages import Chain, find_chain
from .starting import not_finite, start_work
from .weighing import sensitivities_of

T = TypeVar("T")

_UNSEEN = "on the held-out batches it reaches no float output, so the error cannot see it"


class _Choice(NamedTuple):
    """One size. `fitted` has the readers' new tensors, and `cost` is measured."""

    plan: Plan
    kept: Kept
    fitted: dict[str, Tensor]
    cost: int
    verdict: Verdict

    def groups_that_shrink(self) -> list[Group]:
        return [group for group in self.plan.groups if len(self.kept[group.name]) < group.units]


def pruned_models(
    model: nn.Module, runner: Runner, layers: Iterable[str] | None, sizes: list[PruneOptions]
) -> list[Pruned]:
    begin_finding(runner)
    start = start_work(model, runner)
    if start.gives_nan:
        raise not_finite("the model's outputs", model, runner, 0)
    template = start.template
    found = safe_for_other_uses(start, runner, find_groups(template, runner, layers))
    work = count_multiplications(working_copy(template), runner)
    count = count_sizes(model) if sizes[0].cost == "parameters" else work
    if count.unknown:
        warn(
            f"the cost leaves out the multiplications of {sorted(count.unknown)}, which are "
            "unknown; to count those layers, pass cost='parameters'"
        )
    count = with_parts_of_groups(count, template, runner, found.groups)
    plans = [Plan(template, count, found, options) for options in sizes]

    chooser = Chooser(template, runner, plans, work)
    smaller = iter(chooser.choices([plan for plan in plans if plan.options.keep < 1]))
    choices = [next(smaller) if plan.options.keep < 1 else _unchanged(plan) for plan in plans]
    shrunk = [group for choice in choices for group in choice.groups_that_shrink()]
    warn_of_idle_weights(template, runner, work.used, shrunk)
    return [_result(model, choice, chooser.judge.measure) for choice in choices]


class Chooser:
    """What all sizes share: the stages, the judge, and the order of each group's units."""

    def __init__(self, template: nn.Module, runner: Runner, plans: list[Plan], work: Count) -> None:
        full, groups = working_copy(template), plans[0].groups
        readers, keeps = list(groups_by_reader(groups)), [plan.options.keep for plan in plans]
        self._template, self._runner, self._padding = template, runner, Padding(runner, readers)
        self._chain = checked(find_chain(full, runner, readers), full, self._padding)
        require_room(full, runner, self._chain, keeps)
        self._schedule = Schedule(full, runner, work, self._chain, sum(keep < 1 for keep in keeps))
        with self._padding.probing(full):
            self.judge = Judge(template, full, self._padding)
            self._rankings = self._ranked(full, groups) if min(keeps) < 1 else {}
        unfelt = {name for name, ranking in self._rankings.items() if not ranking.errors.any()}
        self._whole = {
            group.name: _UNSEEN
            for group in groups
            if group.name in unfelt and not self.judge.sees(light_copy(full), group.readers)
        }
        del full
        if min(keeps) < 1:
            self._whole |= failing_on_later_batches(template, runner, groups)

    def choices(self, plans: list[Plan]) -> list[_Choice]:
        if not plans:
            return []
        exact = [self._exact(plan.without(self._whole)) for plan in plans]
        sizes: list[Kept] = [open_inputs(plan.groups, kept) for plan, kept in exact]
        fits = self._by_stages(partial(refit, self._template, self._padding, sizes, self._schedule))
        return [self._within_budget(self._judged(*pair, fit)) for pair, fit in zip(exact, fits)]

    def _ranked(self, full: nn.Module, groups: list[Group]) -> dict[str, Ranking]:
        padding, schedule = self._padding, self._schedule
        weights = self._by_stages(partial(sensitivities_of, full, padding, self.judge, schedule))
        return self._by_stages(partial(rank_units, full, padding, groups, weights, schedule))

    def _by_stages(self, step: Callable[[Chain], T]) -> T:
        try:
            return step(self._chain)
        except BrokenChain:
            self._chain = self._chain.joined()
        return step(self._chain)

    def _exact(self, plan: Plan) -> tuple[Plan, Kept]:
        """A group that has passed its trial cut may still fail at the width that it gets."""
        self._schedule.begin("checking", self._schedule.checking())
        while True:
            kept = plan.kept(self._rankings)
            faults = inexact(self._template, self._runner, plan.groups, kept)
            if not faults:
                return plan, kept
            plan = plan.without(faults)

    def _judged(self, plan: Plan, kept: Kept, fitted: dict[str, Tensor]) -> _Choice:
        """With little data, the old weights may be the better ones."""
        self._schedule.begin("checking", self._schedule.checking())
        small = partial(cut, self._template, plan.groups, kept)
        old, new = self.judge.verdict(small()), self.judge.verdict(small(fitted))
        fitted, verdict = (fitted, new) if new.error < old.error else ({}, old)
        cost = measured_cost(small(fitted), self._runner, plan.options.cost).total
        return _Choice(plan, kept, fitted, cost, verdict)

    def _within_budget(self, choice: _Choice) -> _Choice:
        """It may cost more than was planned, as when tokens now go to other experts."""
        excess = choice.cost - choice.plan.options.keep * choice.plan.costs.full
        if excess <= 0:
            return choice
        choice.plan.lower_budget(choice.kept, excess)
        return self.choices([choice.plan])[0]


def _unchanged(plan: Plan) -> _Choice:
    return _Choice(plan, plan.all_kept(), {}, plan.costs.full, Verdict(0.0, []))


def _result(model: nn.Module, choice: _Choice, measure: str) -> Pruned:
    """A new copy of the given model, so that it has its modes, and nothing from any pass."""
    plan, kept, fitted, cost, verdict = choice
    verdict.warn_of_changes()
    small = cut(model, plan.groups, kept, fitted)
    fitted.clear()  # or each size would be held twice
    plan.update_configs(small, kept)
    inputs, by_layer, units = open_inputs(plan.groups, kept), {}, {}
    for name, groups in groups_by_reader(plan.groups).items():
        size = run_length(name, groups)
        by_layer[name] = inputs[name][::size] // size
        units[name] = len(groups[0].readers[name]) // size, size
    return Pruned(
        small,
        by_layer,
        dict(plan.found.whole),
        cost,
        plan.costs.full,
        verdict.error,
        _units=units,
        _counted=plan.options.cost,
        _measure=measure,
    )
