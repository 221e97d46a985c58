"""How `prune`'s time and memory grow with depth, on untrained models.

    python benchmarks/pruning_depth.py

Each figure is from a process of its own, after a first call on a tiny model.
"""

import multiprocessing
from typing import Any

import torch
from report import duration, peak_mb, table, timed
from torch import Tensor, nn

import torch_boost as tb

DEPTHS = 4, 40


class Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return (x + super().forward(x)).relu()


class Summed(nn.ModuleList):
    """Its own code adds up the stream, so no module hands on all of it."""

    def forward(self, x: Tensor) -> Tensor:
        for branch in self:
            x = x + branch(x)
        return x


def llama(depth: int) -> tuple[nn.Module, list[Tensor]]:
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 256, "intermediate_size": 1024, "num_attention_heads": 4}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=1000, num_hidden_layers=depth, **sizes))
    return model, list(torch.randint(1000, (16, 2, 128)))


def resnet(depth: int) -> tuple[nn.Module, list[Tensor]]:
    def convolution() -> list[nn.Module]:
        return [nn.Conv2d(128, 128, 3, 1, 1, bias=False), nn.BatchNorm2d(128)]

    blocks = (Residual(*convolution(), nn.ReLU(), *convolution()) for _ in range(depth))
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(128, 10)
    model = nn.Sequential(nn.Conv2d(3, 128, 4, 4), *blocks, *head)
    return model, list(torch.randn(16, 8, 3, 32, 32))


def no_chain(depth: int) -> tuple[nn.Module, list[Tensor]]:
    def branch() -> nn.Module:
        layers = nn.LayerNorm(256), nn.Linear(256, 1024), nn.GELU(), nn.Linear(1024, 256)
        return nn.Sequential(*layers)

    return Summed(branch() for _ in range(depth)), list(torch.randn(16, 256, 256))


def measure(build: Any, depth: int) -> tuple[float, float, float]:
    """The seconds, the model's megabytes, and those beside it and one copy of it."""
    torch.manual_seed(0)
    small, batches = build(1)
    tb.prune(small, batches[:2], 0.6)
    model, batches = build(depth)
    size = sum(param.nbytes for param in model.parameters()) / 2**20
    peak, seconds = timed(lambda: peak_mb(lambda: tb.prune(model, batches, 0.6)))
    return seconds, size, peak - size


def main() -> None:
    rows = []
    for build in (llama, resnet, no_chain):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            low, high = (pool.apply(measure, (build, depth)) for depth in DEPTHS)
        times = f"{duration(low[0])}, {duration(high[0])}: {high[0] / low[0]:.1f}×"
        memory = f"{low[2]:.0f} MB, {high[2]:.0f} MB: {high[2] / low[2]:.1f}×"
        rows.append([build.__name__, f"{low[1]:.0f} MB, {high[1]:.0f} MB", times, memory])
    table([f"Depths {DEPTHS}", "The model", "Time", "Memory beside it and one copy"], rows)


if __name__ == "__main__":
    main()
