"""`LayerGates` beside scores and hard-concrete gates, on pretrained networks.

    python benchmarks/layer_gates.py DATA [resnet minilm]

Every method sees 200 batches, and must keep the same share of the cost. MiniLM downloads from
Hugging Face.
"""

import copy
import functools
import math
import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch_pruning as tp
from pretrained import Images, Texts
from report import mean_and_error, run_parts, table
from torch import Tensor, nn

import torch_boost as tb

STEPS, RATES = 200, (0.03, 0.1, 0.3)
SCORES = ("Magnitude", "Taylor", "Fisher per cost")


@functools.cache
def load(kind: type, data: Path) -> Any:
    torch.set_num_threads(1)
    return kind(data)


def gated(job: Any, keep: float) -> tuple[nn.Module, tb.LayerGates]:
    model = copy.deepcopy(job.model).requires_grad_(False)
    return model, tb.LayerGates(model, job.costs, keep, steps=STEPS, costs=job.costs, unit=job.unit)


def train(optimizer: Any, loss: Callable[[int], Tensor], steps: int = STEPS) -> None:
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


def sizes_of(job: Any) -> list[int]:
    widths = {name: job.model.get_submodule(name).weight.shape[1] for name in job.costs}
    return [width // job.unit.get(name, 1) for name, width in widths.items()]


def with_masks(job: Any, masks: list[Tensor]) -> nn.Module:
    """A copy of the model, whose units are scaled by `masks[0]`, a row for each example."""
    model = copy.deepcopy(job.model).requires_grad_(False)

    def scale(index: int, unit: int, layer: nn.Module, inputs: Any) -> Tensor:
        own = masks[0].split(sizes, 1)[index].repeat_interleave(unit, 1)
        return inputs[0] * (own[..., None, None] if isinstance(layer, nn.Conv2d) else own[:, None])

    sizes = sizes_of(job)
    for index, name in enumerate(job.costs):
        hook = functools.partial(scale, index, job.unit.get(name, 1))
        model.get_submodule(name).register_forward_pre_hook(hook)
    return model


def by_layer_gates(job: Any, keep: float) -> Tensor:
    model, gates = gated(job, keep)
    train(tb.AutoBoost(gates.parameters()), lambda _: job.loss(model, job.draw()))
    return gates.weight.detach()


def by_hard_concrete(job: Any, keep: float, rate: float) -> Tensor:
    """Louizos et al.'s gates, with the Lagrangian and the falling target of Wang et al."""
    costs, masks = torch.tensor(gated(job, keep)[1].costs).float(), [torch.empty(0)]
    model, logits = with_masks(job, masks), torch.full((len(costs),), 2.0, requires_grad=True)
    prices = torch.zeros(2, requires_grad=True)

    def loss(step: int) -> Tensor:
        noise = torch.rand(job.batch, len(costs)).logit(1e-6)
        masks[0] = (((logits + noise) * 1.5).sigmoid() * 1.2 - 0.1).clamp(0, 1)
        size = (logits + math.log(11) / 1.5).sigmoid() @ costs / costs.sum()
        excess = size - (keep + (1 - keep) * max(1 - 2 * step / STEPS, 0))
        return job.loss(model, job.draw()) + prices[0] * excess + prices[1] * excess**2

    train(torch.optim.Adam([{"params": logits}, {"params": prices, "maximize": True}], rate), loss)
    return logits.detach()


def by_scores(job: Any) -> dict[str, list[Tensor]]:
    """One pass serves all three. Each of Torch-Pruning's ranks over all layers, or within each."""
    sizes, masks = sizes_of(job), [torch.empty(0)]
    model, fisher = with_masks(job, masks).requires_grad_(), torch.zeros(sum(sizes))
    for _ in range(STEPS):
        masks[0] = torch.ones(job.batch, sum(sizes), requires_grad=True)
        job.probe(model, job.draw()).backward()
        fisher += masks[0].grad.square().sum(0)
    plain = copy.deepcopy(job.model)
    for param, twin in zip(plain.parameters(), model.parameters()):
        param.grad = twin.grad
    graph = tp.DependencyGraph().build_dependency(plain, job.draw(), forward_fn=job.outputs)
    found = {"Fisher per cost": [fisher / torch.tensor(gated(job, 1)[1].costs)]}
    for kind, rate in zip(
        SCORES, (tp.importance.MagnitudeImportance(), tp.importance.TaylorImportance())
    ):
        parts = []
        for name, size in zip(job.costs, sizes):
            layer = plain.get_submodule(name)
            cut, inputs = graph.get_pruner_of_module(layer).prune_in_channels, layer.weight.shape[1]
            group = graph.get_pruning_group(layer, cut, list(range(inputs)))
            parts.append(rate(group).view(size, -1).mean(1))
        found[kind] = [torch.cat(parts), torch.cat([p.argsort().argsort() / len(p) for p in parts])]
    return found


def outcome(job: Any, keep: float, ranking: Tensor, fine_tunes: bool = False) -> float:
    """The score with the best units of `ranking` that fit."""
    model, gates = gated(job, keep)
    gates.weight.data = ranking.float().clone()
    gates.eval()
    if fine_tunes:
        weights = torch.optim.AdamW(model.requires_grad_().parameters(), job.rate)
        train(weights, lambda _: job.loss(model, job.draw()))
    return job.score(model)


def jointly(job: Any, keep: float) -> float:
    """The gates and the weights train together, and the weights go on after the gates' steps."""
    model, gates = gated(job, keep)
    weights = torch.optim.AdamW(model.requires_grad_().parameters(), job.rate)
    optimizer = tb.AutoBoost(gates.parameters(), others=weights)
    train(optimizer, lambda _: job.loss(model, job.draw()), 2 * STEPS)
    gates.eval()
    return job.score(model)


def lowered(job: Any, first: float, keep: float) -> float:
    """The gates train for one budget, and are then given a smaller one."""
    model, gates = gated(job, first)
    train(tb.AutoBoost(gates.parameters()), lambda _: job.loss(model, job.draw()))
    gates.eval().constraint = tb.Budget(keep * gates.costs.sum(), weights=gates.costs)
    return job.score(model)


def run(kind: type, data: Path, seed: int, work: Callable[..., Any], *arguments: Any) -> Any:
    job = load(kind, data)
    torch.manual_seed(seed)
    return work(job, *arguments)


def compare(kind: Any, data: Path) -> None:
    with multiprocessing.get_context("spawn").Pool(2) as pool:

        def each(tasks: list[tuple[Any, ...]]) -> list[Any]:
            return pool.starmap(run, [(kind, data, *task) for task in tasks], 1)

        seeds, frozen, found = range(kind.seeds), [], {}
        scores = each([(seed, by_scores) for seed in seeds])
        for keep in kind.budgets:
            learned = each(
                [(s, by_layer_gates, keep) for s in seeds]
                + [(0, by_hard_concrete, keep, r) for r in RATES]
            )
            best = int(np.argmax(each([(0, outcome, keep, r) for r in learned[kind.seeds :]])))
            others = each([(s, by_hard_concrete, keep, RATES[best]) for s in seeds[1:]])
            rankings = {
                "`LayerGates`": learned[: kind.seeds],
                "Hard-concrete": [learned[kind.seeds + best], *others],
            }
            for name in SCORES:
                way = np.argmax(each([(0, outcome, keep, r) for r in scores[0][name]]))
                rankings[name] = [own[name][way] for own in scores]
            results = [each([(0, outcome, keep, r) for r in own]) for own in rankings.values()]
            frozen.append([f"{keep:.0%}", *map(mean_and_error, results), RATES[best]])
            found[keep] = rankings
        table([f"{kind.name}, frozen: {kind.measure} at", *rankings, "Its best rate"], frozen)
        _, keep, largest = kind.budgets
        afterwards = mean_and_error(each([(s, lowered, largest, keep) for s in seeds]))
        table(
            [f"{kind.name}, trained for", "Then lowered to", kind.measure],
            [[f"{largest:.0%}", f"{keep:.0%}", afterwards]],
        )
        middle = found[keep]
        tasks = [(s, jointly, keep) for s in seeds]
        tasks += [(s, outcome, keep, own[s], True) for own in middle.values() for s in seeds]
        results = np.reshape(each(tasks), (-1, kind.seeds))
        table(
            [f"{kind.name}, fine-tuned", "`LayerGates`, jointly", *middle],
            [[f"{keep:.0%}", *map(mean_and_error, results)]],
        )


def resnet(data: Path) -> None:
    compare(Images, data)


def minilm(data: Path) -> None:
    compare(Texts, data)


if __name__ == "__main__":
    run_parts(__doc__, [resnet, minilm])
