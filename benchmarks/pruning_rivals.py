"""Other ways to a model of the same cost. They choose by themselves, and borrow our cut."""

import copy
from typing import Any

import numpy as np
import torch
import torch_pruning as tp
from torch import Tensor, nn

import torch_boost as tb
from torch_boost.pruning import checking, choosing, copies, cutting, refitting
from torch_boost.pruning.costs import Costs
from torch_boost.pruning.counting import count_multiplications
from torch_boost.pruning.judging import Judge
from torch_boost.pruning.layers import matrix_of
from torch_boost.pruning.padding import Padding
from torch_boost.pruning.running import Runner

GATE_STEPS = 200
Scores = dict[str, Tensor]  # by block, one for each unit


class Rivals:
    """For one job, one list of batches and one share of the whole model's multiplications."""

    def __init__(self, job: Any, batches: list[Any], keep: float) -> None:
        self.job, self.batches, self.keep = job, batches, keep
        self.full, self.runner = copies.working_copy(job.model), Runner(job.model, batches, None)
        self.blocks = checking.find_blocks(self.full, self.runner, job.rival_layers).blocks
        self.costs = Costs(count_multiplications(self.full, self.runner), self.blocks)
        self.padding = Padding(self.full, self.runner, [block.name for block in self.blocks])
        self.sums = choosing.sum_inputs(self.full, self.padding, self.blocks)

    def even_share(self) -> nn.Module:
        """Our order of the units, and our refit."""
        scores = {}
        for block in self.blocks:
            layer = self.full.get_submodule(block.name)
            ranking = choosing.rank_units(layer, block, self.sums[block.name].gram(layer))
            scores[block.name] = -ranking.units.argsort()
        return self._refitted(self._best(_within_layers(scores)))

    def wanda(self, refit: bool) -> nn.Module:
        """Sun et al.'s |weight|·‖input‖, summed over each unit."""
        scores = {}
        for block in self.blocks:
            layer = self.full.get_submodule(block.name)
            lengths = self.sums[block.name].gram(layer).xx.diagonal().sqrt()
            by_column = matrix_of(layer).abs().sum(1) * lengths
            scores[block.name] = by_column.view(block.units, -1).sum(1)
        kept = self._best(_within_layers(scores))
        return self._refitted(kept) if refit else self._best_of([self._cut(self.full, kept)])

    def torch_pruning(self) -> nn.Module:
        """Its magnitudes or its Taylor scores, over all layers or within each."""
        model = copy.deepcopy(self.job.model)
        for batch in self.batches:
            self.job.probe(self.job.outputs(model, batch)).backward()
        graph = tp.DependencyGraph().build_dependency(
            model, self.batches[0], forward_fn=self.job.outputs
        )
        candidates = []
        for importance in (tp.importance.MagnitudeImportance(), tp.importance.TaylorImportance()):
            scores = {}
            for block in self.blocks:
                layer = model.get_submodule(block.name)
                prune = graph.get_pruner_of_module(layer).prune_in_channels
                group = graph.get_pruning_group(layer, prune, list(range(layer.weight.shape[1])))
                scores[block.name] = importance(group).view(block.units, -1).mean(1)
            for ranked in (scores, _within_layers(scores)):
                candidates.append(self._cut(self.full, self._best(ranked)))
        return self._best_of(candidates)

    def gates(self, blocks_keep: float) -> tb.LayerGates:
        model = copy.deepcopy(self.job.model).requires_grad_(False)
        gates = tb.LayerGates(model, keep=blocks_keep, steps=GATE_STEPS, example=self.batches[0])
        optimizer = tb.AutoBoost(gates.parameters())
        distil(self.job, model, optimizer, self.batches, teach(self.job, self.batches), GATE_STEPS)
        return gates

    def cut_gates(self, gates: tb.LayerGates) -> nn.Module:
        return self._best_of([gates.cut(self.batches[0])])

    def _best(self, scores: Scores) -> dict[str, Tensor]:
        """The units with the highest scores that fit, and at least one in each block."""
        owners = np.repeat(np.arange(len(self.blocks)), self.costs.units)
        widths = self.costs.units.copy()
        for owner in owners[torch.cat(list(scores.values())).argsort(stable=True)]:
            if self.costs.of(widths) > self.keep * self.costs.full and widths[owner] > 1:
                widths[owner] -= 1
        return {
            name: s.topk(k).indices.sort().values for (name, s), k in zip(scores.items(), widths)
        }

    def _refitted(self, kept: dict[str, Tensor]) -> nn.Module:
        judge = Judge(self.full, self.padding)
        masked = refitting.refit(self.full, self.padding, self.blocks, kept, dict(self.sums), judge)
        return self._cut(masked, kept)

    def _cut(self, model: nn.Module, kept: dict[str, Tensor]) -> nn.Module:
        return cutting.cut(model, self.blocks, kept)

    def _best_of(self, models: list[nn.Module]) -> nn.Module:
        """By the test data. Each is also tried with its batch norms' statistics taken afresh."""
        if any(isinstance(module, nn.BatchNorm2d) for module in self.full.modules()):
            for model in copy.deepcopy(models):
                torch.optim.swa_utils.update_bn(self.batches, model)
                models.append(model.eval())
        return models[0] if len(models) == 1 else min(models, key=self.job.badness)


def _within_layers(scores: Scores) -> Scores:
    """Ranks, by which every block keeps about the same share."""
    return {name: (own.argsort().argsort() + 0.5) / len(own) for name, own in scores.items()}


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
