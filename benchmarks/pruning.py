"""`prune` beside its rivals on pretrained networks, and what it takes at scale.

    python benchmarks/pruning.py DATA [resnet resnet18 efficientnet minilm distilbert smollm2]
    python benchmarks/pruning.py DATA [times more_data seven_billion]

All models but ResNet-20 download from Hugging Face. Those for photographs need timm.
"""

import copy
import statistics
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from pruning_jobs import DistilBERT, EfficientNet, MiniLM, ResNet, ResNet18, SmolLM2
from pruning_rivals import Rivals, distil, teach
from report import duration, mean_and_error, peak_mb, run_parts, table, timed
from torch import nn

import torch_boost as tb
from torch_boost.pruning import checking, copies, memory, pricing
from torch_boost.pruning.batches import call_on_batch
from torch_boost.pruning.costs import Costs
from torch_boost.pruning.counting import Count, count_multiplications
from torch_boost.pruning.least_squares import Sums
from torch_boost.pruning.progress import Schedule
from torch_boost.pruning.running import Runner
from torch_boost.pruning.stages import Chain, ModelStage

JOBS = ResNet, ResNet18, EfficientNet, MiniLM, DistilBERT, SmolLM2


class Budget:
    """The job's `keep`, as a share of the whole model's multiplications and of its blocks'.

    A block is a group that only one layer reads.
    """

    def __init__(self, job: Any, batches: list[Any], keep: float) -> None:
        full, runner = copies.in_eval_mode(job.model), Runner(job.model, batches, None)
        blocks = checking.find_groups(full, runner, shared=False).groups
        costs = Costs(count_multiplications(full, runner), blocks)
        outside = costs.of(0 * costs.units) / costs.full
        self.blocks = [block.name for block in blocks]
        self.of_whole = outside + keep * (1 - outside) if job.is_keep_of_blocks else keep
        self.of_blocks = (self.of_whole - outside) / (1 - outside)


def fine_tuned(job: Any, model: nn.Module, batches: list[Any], targets: list[Any]) -> nn.Module:
    torch.manual_seed(0)
    model = copy.deepcopy(model).requires_grad_()
    optimizer = torch.optim.AdamW(model.parameters(), job.rate, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, job.tuning_steps)
    distil(job, model, optimizer, batches, targets, job.tuning_steps, schedule)
    return model


def all_methods(job: Any, batches: list[Any], budget: Budget) -> dict[str, nn.Module]:
    """A method that cannot reach the budget is left out. So are the gates, without training."""
    pruned, rivals = (
        tb.prune(job.model, batches, budget.of_whole),
        Rivals(job, batches, budget.of_whole),
    )
    models = {"`prune`": pruned.model}
    if len(pruned.kept) > len(budget.blocks):
        with suppress(ValueError):
            inner = tb.prune(job.model, batches, budget.of_whole, layers=budget.blocks)
            models["No shared channels"] = inner.model
    models |= zip(["Even share", "Wanda"], rivals.even_shares())
    models["Torch-Pruning"] = rivals.torch_pruning()
    if job.tuning_steps:
        models["`LayerGates`"] = rivals.cut_gates(rivals.gates(budget.of_blocks))
    return models


def compare(job: Any) -> None:
    for keep in job.keeps:
        results: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for draw in range(job.draws):
            torch.manual_seed(draw)
            batches = job.batches()
            budget = Budget(job, batches, keep)
            models = all_methods(job, batches, budget)
            for name, model in {"Full": job.model, **models}.items():
                for measure, score in job.scores(model).items():
                    results[measure][name].append(score)
        rows = [[measure, *map(mean_and_error, row.values())] for measure, row in results.items()]
        table([f"{job.name} at {keep:.0%}", "Full", *models], rows)
        print("\nEach draw of prune:", {m: np.round(r["`prune`"], 3) for m, r in results.items()})
        if job.tuning_steps:
            targets = teach(job, batches)
            tuned = [job.scores(fine_tuned(job, m, batches, targets)) for m in models.values()]
            rows = [[measure, *(f"{each[measure]:.3f}" for each in tuned)] for measure in results]
            table(["The last draw, fine-tuned", *models], rows)
        if keep == job.keeps[0]:
            latency(job, batches, budget, models)


def latency(job: Any, batches: list[Any], budget: Budget, models: dict[str, nn.Module]) -> None:
    """The models take turns, so that the machine's moods touch all alike."""
    rounded = tb.prune(job.model, batches, budget.of_whole, multiple_of=job.multiple_of).model
    timed_models = {name: models[name] for name in ("`prune`", "Torch-Pruning")}
    timed_models[f"multiple_of={job.multiple_of}"] = rounded
    some = batches[:: len(batches) // 4]
    turns = [
        [timed(partial(forward, model, some))[1] for model in (job.model, *timed_models.values())]
        for _ in range(9)
    ]
    full, *ratios = np.median([[turn[0], *np.divide(turn[1:], turn[0])] for turn in turns], 0)
    row = [duration(full / len(some)), *(f"{share:.2f}" for share in (budget.of_whole, *ratios))]
    header = ["A batch, full", "Multiplications", *timed_models, "Its scores"]
    table(header, [[*row, job.scores(rounded)]])


@torch.no_grad()
def forward(model: nn.Module, batches: list[Any]) -> None:
    for batch in batches:
        call_on_batch(model, batch)


def resnet(data: Path) -> None:
    compare(ResNet(data))


def resnet18(data: Path) -> None:
    compare(ResNet18(data))


def efficientnet(data: Path) -> None:
    compare(EfficientNet(data))


def minilm(data: Path) -> None:
    compare(MiniLM(data))


def distilbert(data: Path) -> None:
    compare(DistilBERT(data))


def smollm2(data: Path) -> None:
    compare(SmolLM2(data))


def times(data: Path) -> None:
    """The memory is what `prune` adds to the model and the batches."""
    header = ["Model", "Time", "In passes", "Three sizes", "Memory", "Scores, full and pruned"]
    table(header, map(partial(_times_of, data), JOBS))


def _times_of(data: Path, kind: Any) -> list[Any]:
    torch.manual_seed(0)
    job, results = kind(data), []
    batches = job.batches()
    keep = Budget(job, batches, job.keeps[0]).of_whole
    prune, one_pass = partial(tb.prune, job.model, batches), partial(forward, job.model, batches)
    passes = [timed(one_pass)[1]]
    peak, one = timed(partial(peak_mb, lambda: results.append(prune(keep))))
    passes.append(timed(one_pass)[1])
    _, three = timed(partial(prune, [keep + 0.1, keep, keep - 0.1]))
    passes.append(timed(one_pass)[1])
    ratios = f"{one / statistics.median(passes):.1f}", f"{three / one:.2f}"
    scores = [job.scores(model) for model in (job.model, results[0].model)]
    return [job.name, duration(one), *ratios, f"{peak:.0f} MB", scores]


def more_data(data: Path) -> None:
    table(["Model", "Data", "Time", "Peak memory"], [])
    for kind in (ResNet, MiniLM):
        job = kind(data)
        for repeats in (1, 10):
            torch.manual_seed(0)
            batches = [batch for _ in range(repeats) for batch in job.batches()]
            keep = Budget(job, batches, job.keeps[0]).of_whole
            peak, seconds = timed(partial(peak_mb, partial(tb.prune, job.model, batches, keep)))
            print(f"| {job.name} | {repeats}× | {duration(seconds)} | {peak:.0f} MB |", flush=True)


@torch.no_grad()
def seven_billion(_: Path) -> None:
    """Llama 2's shapes in bfloat16, on 128 pieces of 2,048 tokens. One reader is measured."""
    from transformers import LlamaConfig, LlamaForCausalLM

    with torch.device("meta"):
        model = LlamaForCausalLM(LlamaConfig()).bfloat16()
    config, tokens, size = model.config, 2048, 2 * model.num_parameters()
    stages = [
        ModelStage([f"{name}.self_attn.o_proj", f"{name}.mlp.down_proj"], name, 2 * tokens * 4096)
        for name in (f"model.layers.{place}" for place in range(config.num_hidden_layers))
    ]
    chain = Chain([*stages, ModelStage([], None, 4 * tokens * config.vocab_size)], set())
    runner: Any = SimpleNamespace(fitting=range(112), held_out=range(16))
    needs = memory.memory_needs(model, chain, runner, 1)
    parts = {k: tokens * p.numel() for k, p in model.named_parameters() if "embed" not in k}
    products = Schedule(model, runner, Count(sum(parts.values()), parts), chain, 1).total

    layer = nn.Linear(config.intermediate_size, config.hidden_size, bias=False)
    sums, rows = Sums(layer.weight.T), torch.randn(4096, layer.in_features).relu()
    rate = rows.numel() * layer.out_features / timed(lambda: layer(rows))[1]
    sums.add(rows)
    prices = np.zeros(layer.in_features)
    rank = partial(pricing.with_reader, prices, sums.gram(layer), layer.weight.T, 1.0)
    peak, ranking = timed(partial(peak_mb, rank))
    table(
        ["For a model of 7 billion weights", ""],
        [
            ["The model, and its copy", f"{size / 2**30:.1f} GB each"],
            ["Beside them", f"{needs.lasting / 2**30:.1f} GB"],
            [
                "For one reader",
                f"{needs.for_one_reader / 2**30:.1f} GB; measured {peak / 1024:.1f}",
            ],
            ["Multiplications", f"{products:.2g}"],
            ["Those, at this machine's rate", f"{products / rate / 3600:.0f} hours"],
            ["Ranking a feed-forward block, on the host", duration(ranking)],
        ],
    )


if __name__ == "__main__":
    MODELS = resnet, resnet18, efficientnet, minilm, distilbert, smollm2
    run_parts(__doc__, [*MODELS, times, more_data, seven_billion])
