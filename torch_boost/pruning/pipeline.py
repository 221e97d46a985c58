"""`prune`: its arguments, and its steps in order."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.inputs import integer, number
from .._support.messages import Stages, begin_stage, warn
from .batches import read_batches, require_whole_batches
from .checking import find_blocks, inexact
from .choosing import Ranking, rank_units, sum_inputs, weigh
from .copies import own_copy
from .costs import KINDS, measured_cost, with_parts_of_blocks
from .cutting import cut, cut_tensors
from .judging import Judge
from .layers import has_intercept, indices
from .least_squares import Sums
from .memory import require_room
from .other_uses import safe_for_other_uses, warn_of_idle_weights
from .padding import Padding
from .planning import Plan, PruneOptions
from .refitting import refit
from .report import Pruned
from .resizing import resize
from .running import Run, Runner, check_call
from .sharing import even_share
from .starting import not_finite, start_work

_FOUND, _SUMMED, _RANKED = 0.03, 0.15, 0.7  # about how far the work is after each step
_UNSEEN = "on the held-out batches it reaches no float output, so the error cannot see it"


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    keep: float = 0.5,
    *,
    cost: str = "multiplications",
    layers: Iterable[str] | None = None,
    multiple_of: int = 1,
    uniform: bool = False,
    run: Run | None = None,
    progress: bool | None = None,
) -> Pruned:
    """Make a smaller model: drop neurons, heads and channels, and refit what they fed.

    It takes no gradient step, needs no labels, and never changes `model`.

    Args:
        batches: of tensors, (input, label) pairs or dicts. All are read, and kept until the end.
            One in eight is held out of the fits, so eight or more are best.
        keep: the most that may be left of the whole model's cost, as a share.
        cost: "multiplications" of matrix products and convolutions on the first batch, without
            attention's own, or "parameters".
        layers: the last layers of the blocks that may be cut, as names or patterns such as
            "*.down_proj". By default, every block that is found.
        multiple_of: each width that changes becomes a multiple of this.
        uniform: blocks that are alike keep one width. A Hugging Face model gets it in its config,
            and keeps whole the blocks that its config cannot describe.
        run: `run(model, batch)` returns the outputs that should stay the same. By default the
            call is model(tensor), model(**dict), or the same with the first of a pair.
        progress: show a bar. By default it appears on a terminal, after two seconds.

    >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
    >>> prune(model, torch.randn(512, 8).split(64), keep=0.5).model[0]
    Linear(in_features=8, out_features=16, bias=True)
    """
    if not 0 < number(keep, "keep") <= 1:
        raise ValueError(f"keep must be a share of the model's cost, in (0, 1], got {keep}")
    if cost not in KINDS:
        raise ValueError(f"cost must be one of {KINDS}, got {cost!r}")
    options = PruneOptions(float(keep), cost, integer(multiple_of, "multiple_of"), bool(uniform))
    check_call(model, run)
    runner = Runner(model, read_batches(batches), run)
    if run is None:
        require_whole_batches(model, runner.batches)
    with torch.inference_mode(False), torch.no_grad(), Stages("prune", progress):
        return _prune(model, runner, layers, options)


def _prune(
    model: nn.Module, runner: Runner, layers: Iterable[str] | None, options: PruneOptions
) -> Pruned:
    begin_stage("finding blocks", _FOUND)
    start = start_work(model, runner)
    if start.gives_nan:
        raise not_finite("the model's outputs", model, runner, 0)
    full = start.full
    found = safe_for_other_uses(start, runner, find_blocks(full, runner, layers))
    count = measured_cost(full, runner, options.cost)
    if count.unknown:
        warn(
            f"the cost leaves out the multiplications of {sorted(count.unknown)}, which are unknown"
        )
    plan = Plan(full, with_parts_of_blocks(count, full, runner, found.blocks), found, options)
    require_room(full, runner, plan.blocks)
    padding = Padding(full, runner, [block.name for block in plan.blocks])
    judge = Judge(full, padding)

    if options.keep == 1:
        kept = {block.name: indices(block.units) for block in plan.blocks}
        choice = _Choice(plan, kept, full, count.total)
        error = 0.0
    else:
        choice = _choose(full, padding, plan, judge)
        error = judge.final_error(cut(choice.masked, choice.plan.blocks, choice.kept))
        warn_of_idle_weights(full, runner, choice.plan.blocks, choice.kept)
    return Pruned(
        _result(model, choice),
        choice.kept,
        choice.plan.found.whole,
        choice.cost,
        count.total,
        error,
        _units={block.name: (block.units, block.size) for block in choice.plan.blocks},
        _counted=options.cost,
        _measure=judge.measure,
    )


class _Choice(NamedTuple):
    """`masked` has the full model's shapes and the new weights. `cost` is measured on its cut."""

    plan: Plan
    kept: dict[str, Tensor]
    masked: nn.Module
    cost: int


def _choose(full: nn.Module, padding: Padding, plan: Plan, judge: Judge) -> _Choice:
    begin_stage("reading the batches", _SUMMED)
    runner, limit = padding.runner, plan.budget
    sums = sum_inputs(full, padding, plan.blocks)
    rankings = _rank(full, plan, sums, judge)
    unfelt = [name for name, ranking in rankings.items() if not ranking.errors.any()]
    plan = plan.without({name: _UNSEEN for name in unfelt if not judge.sees(name)})
    begin_stage("refitting", 1)
    while True:
        plan, kept = _exact_choice(full, runner, plan, rankings)
        masked = refit(full, padding, plan.blocks, kept, sums, judge)
        cost = measured_cost(cut(masked, plan.blocks, kept), runner, plan.options.cost).total
        if cost <= limit:
            return _Choice(plan, kept, masked, cost)
        plan.lower_budget(kept, cost - limit)  # as when tokens now go to other experts
        sums = sum_inputs(full, padding, plan.blocks)


def _rank(full: nn.Module, plan: Plan, sums: dict[str, Sums], judge: Judge) -> dict[str, Ranking]:
    share, rankings = even_share(plan.costs, plan.budget), {}
    ends = np.linspace(_SUMMED, _RANKED, len(plan.blocks) + 1)[1:]
    for block, end in zip(plan.blocks, ends):
        begin_stage(block.name, end)
        layer = full.get_submodule(block.name)
        gram = sums[block.name].gram(layer)
        ranking = rank_units(layer, block, gram)
        rankings[block.name] = weigh(full, block, gram, ranking, share, judge)
    return rankings


def _exact_choice(
    full: nn.Module, runner: Runner, plan: Plan, rankings: dict[str, Ranking]
) -> tuple[Plan, dict[str, Tensor]]:
    """A block that has passed its trial cut may still fail at the width that it gets."""
    while True:
        kept = plan.kept(rankings)
        faults = inexact(full, runner, plan.blocks, kept)
        if not faults:
            return plan, kept
        plan = plan.without(faults)


def _result(model: nn.Module, choice: _Choice) -> nn.Module:
    """A new copy of the given model, so that it has its modes, and nothing from any pass."""
    plan, kept, masked, _ = choice
    layers: dict[str, Any] = {block.name: masked.get_submodule(block.name) for block in plan.blocks}
    biases = {
        f"{name}.bias": each.bias.clone() for name, each in layers.items() if has_intercept(each)
    }
    small = own_copy(model, model)
    resize(small, biases | cut_tensors(masked, plan.blocks, kept))
    plan.update_configs(small, kept)
    return small
