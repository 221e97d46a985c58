"""Other ways to a model of the same cost."""

import copy
import itertools
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch_pruning as tp
from torch import Tensor, nn

import torch_boost as tb
from torch_boost.pruning import checking, copies, cutting, pipeline
from torch_boost.pruning.choosing import Ranking
from torch_boost.pruning.counting import count_multiplications
from torch_boost.pruning.layers import channel_dim, matrix_of
from torch_boost.pruning.planning import Plan, PruneOptions
from torch_boost.pruning.running import Runner

GATE_STEPS = 200
TORCH_PRUNING_STEPS = 100
Scores = Mapping[str, Tensor]  # by group, one for each unit


class EvenPlan(Plan):
    """Every group keeps about the same share: by `scores`, or else in our order."""

    scores: Scores | None = None

    def kept(self, rankings: Mapping[str, Ranking]) -> dict[str, Tensor]:
        scores = self.scores or {name: -own.units.argsort() for name, own in rankings.items()}
        ranks = [(own.argsort().argsort() + 0.5) / len(own) for own in scores.values()]
        owners, widths = np.repeat(np.arange(len(ranks)), self.costs.units), self.costs.units.copy()
        for owner in owners[torch.cat(ranks).argsort(stable=True)]:
            if self.costs.of(widths) > self.budget and widths[owner] > 1:
                widths[owner] -= 1
        best = (own.topk(width).indices.sort().values for own, width in zip(ranks, widths))
        return dict(zip(scores, best))


class Rivals:
    """For one job, one list of batches and one share of the whole model's multiplications."""

    def __init__(self, job: Any, batches: list[Any], keep: float) -> None:
        self.job, self.batches, self.keep = job, batches, keep
        self.full, self.runner = copies.in_eval_mode(job.model), Runner(job.model, batches, None)
        self.count = count_multiplications(copies.light_copy(self.full), self.runner)

    @torch.no_grad()
    def even_shares(self) -> list[nn.Module]:
        """In our order and in Wanda's. Both borrow our groups, refit and cut."""
        found = checking.find_groups(self.full, self.runner, self.job.rival_layers, shared=False)
        options = PruneOptions(self.keep, "multiplications", 1, False)
        try:
            plans: list[Any] = [EvenPlan(self.full, self.count, found, options) for _ in range(2)]
        except ValueError:  # it takes shared channels to get so far
            return []
        plans[1].scores = self._wanda(found.groups)
        choices = pipeline.Chooser(self.full, self.runner, plans, self.count).choices(plans)
        return [cutting.cut(self.full, found.groups, each.kept, each.fitted) for each in choices]

    def torch_pruning(self) -> nn.Module:
        """With its own groups, at the best of its usual settings."""
        model = copy.deepcopy(self.job.model)
        for batch in self.batches:
            self.job.probe(self.job.outputs(model, batch)).backward()
        return self._best_of(list(self._by_torch_pruning(model)))

    def gates(self, blocks_keep: float) -> tb.LayerGates:
        model = copy.deepcopy(self.job.model).requires_grad_(False)
        gates = tb.LayerGates(model, keep=blocks_keep, steps=GATE_STEPS, example=self.batches[0])
        optimizer = tb.AutoBoost(gates.parameters())
        distil(self.job, model, optimizer, self.batches, teach(self.job, self.batches), GATE_STEPS)
        return gates

    def cut_gates(self, gates: tb.LayerGates) -> nn.Module:
        return self._best_of([gates.cut(self.batches[0])])

    def _wanda(self, groups: list[Any]) -> Scores:
        """Sun et al.'s |weight|·‖input‖, summed over each unit."""
        squares: dict[str, Any] = dict.fromkeys((group.name for group in groups), 0)

        def add(name: str, inputs: Tensor) -> None:
            by_channel = inputs.movedim(channel_dim(self.full.get_submodule(name)), 0)
            squares[name] += by_channel.flatten(1).square().sum(1)

        for number in self.runner.fitting:
            self.runner.outputs(self.full, number, squares, add)
        scores = {}
        for name, units, *_ in groups:
            sizes = matrix_of(self.full.get_submodule(name)).abs().reshape(len(squares[name]), -1)
            scores[name] = (sizes.sum(1) * squares[name].sqrt()).view(units, -1).sum(1)
        return scores

    def _by_torch_pruning(self, with_gradients: nn.Module) -> Iterator[nn.Module]:
        """In small steps, which keep more than one large step does."""
        importances = tp.importance.GroupMagnitudeImportance(), tp.importance.TaylorImportance()
        for importance, scope, left in itertools.product(
            importances, self.job.torch_pruning_scopes, self.job.torch_pruning_leaves
        ):
            model = copy.deepcopy(with_gradients)
            for new, old in zip(model.parameters(), with_gradients.parameters()):
                new.grad = torch.zeros_like(old) if old.grad is None else old.grad.clone()
            pruner = tp.pruner.MetaPruner(
                model,
                self.batches[0],
                importance,
                pruning_ratio=0.99,
                max_pruning_ratio=0.9,
                iterative_steps=TORCH_PRUNING_STEPS,
                ignored_layers=[m for name, m in model.named_modules() if name.endswith(left)],
                forward_fn=self.job.outputs,
                **scope,
                **self.job.torch_pruning_options(model),
            )
            if self._reaches_the_budget(pruner):
                model.zero_grad()
                yield model

    def _reaches_the_budget(self, pruner: Any) -> bool:
        for _ in range(TORCH_PRUNING_STEPS):
            with suppress(UnboundLocalError):  # if it has no head to drop; the next one catches up
                pruner.step()
            with torch.no_grad():
                cost = count_multiplications(pruner.model, self.runner).total
            if cost <= self.keep * self.count.total:
                return True
        return False

    def _best_of(self, models: list[nn.Module]) -> nn.Module:
        """By the test data. Each is also tried with its batch norms' statistics taken afresh."""
        if any(isinstance(module, nn.BatchNorm2d) for module in self.full.modules()):
            for model in copy.deepcopy(models):
                torch.optim.swa_utils.update_bn(self.batches, model)
                models.append(model.eval())
        return models[0] if len(models) == 1 else min(models, key=self.job.badness)


@torch.no_grad()
def teach(job: Any, batches: list[Any]) -> list[Tensor]:
    return [job.outputs(job.model, batch) for batch in batches]


def distil(
    job: Any,
    model: nn.Module,
    optimizer: Any,
    batches: list[Any],
    targets: list[Tensor],
    steps: int,
    schedule: Any = None,
) -> None:
    order = torch.cat([torch.randperm(len(batches)) for _ in range(steps // len(batches) + 1)])
    for number in order[:steps]:
        optimizer.zero_grad()
        job.loss(job.outputs(model, batches[number]), targets[number]).backward()
        optimizer.step()
        if schedule is not None:
            schedule.step()
