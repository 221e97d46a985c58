"""`Gate` beside Gumbel-softmax selectors, scored by a fresh network on the chosen inputs."""

import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path

import datasets
import numpy as np
import torch
from report import mean_and_error, table
from sklearn.model_selection import GroupShuffleSplit
from torch import Tensor, nn

import torch_boost as tb

STEPS, RATES = 2000, (0.003, 0.01, 0.03, 0.1)


def network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 128), nn.ReLU(), nn.Linear(128, 10))


def train(
    model: nn.Module, optimizer: torch.optim.Optimizer, X: Tensor, y: Tensor, steps: int
) -> None:
    for batch in torch.randint(len(X), (steps, 128)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[batch]), y[batch]).backward()
        optimizer.step()


class Selectors(nn.Module):
    """k Gumbel-softmax draws over the inputs, cooled from 10 to 0.1."""

    def __init__(self, n: int, k: int) -> None:
        super().__init__()
        self.logits, self.temperature = nn.Parameter(0.01 * torch.randn(k, n)), 10.0

    def forward(self, X: Tensor) -> Tensor:
        self.temperature *= 0.01 ** (1 / STEPS)
        return X @ nn.functional.gumbel_softmax(self.logits, self.temperature).T


def by_gate(X: Tensor, y: Tensor, k: int, with_scout: bool = False) -> tuple[Tensor, int]:
    """The chosen inputs, and how often the scout won."""
    gate, head = tb.Gate(X.shape[1], k, steps=STEPS), network(X.shape[1])
    model, weights = nn.Sequential(gate, head), torch.optim.AdamW(head.parameters())
    group = {"params": gate.parameters(), **({"boost": True} if with_scout else {})}
    optimizer = tb.AutoBoost([group], gate.constraint, others=weights)
    optimizer.attach(model)
    train(model, optimizer, X, y, STEPS)
    return gate.indices, optimizer.scout_wins


def by_selectors(X: Tensor, y: Tensor, k: int, lr: float) -> Tensor:
    selectors, head = Selectors(X.shape[1], k), network(k)
    groups = [{"params": selectors.parameters(), "lr": lr}, {"params": head.parameters()}]
    train(nn.Sequential(selectors, head), torch.optim.AdamW(groups), X, y, STEPS)
    # Selectors that agree would waste inputs, so each takes its best that is still free.
    chosen: list[int] = []
    for order in selectors.logits.argsort(1, descending=True).tolist():
        chosen.append(next(j for j in order if j not in chosen))
    return torch.tensor(chosen)


def split(data: Path, name: str, seed: int) -> list[Tensor]:
    """The training inputs and labels, then the test ones."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    X, y, groups = datasets.mice(data) if name == "mice" else (*datasets.mnist(data), range(10_000))
    fit, test = next(GroupShuffleSplit(test_size=0.25, random_state=seed).split(X, y, groups))
    if name == "mice":
        X = np.nan_to_num((X - np.nanmean(X[fit], 0)) / np.nanstd(X[fit], 0))
    return [torch.tensor(part[rows]) for rows in (fit, test) for part in (X, y)]


def accuracy(inputs: Tensor, X: Tensor, y: Tensor, X_test: Tensor, y_test: Tensor) -> float:
    fresh = network(len(inputs))
    train(fresh, torch.optim.AdamW(fresh.parameters(), 0.003), X[:, inputs], y, 1500)
    return (fresh(X_test[:, inputs]).argmax(1) == y_test).float().mean().item()


def beside_rivals(data: Path, name: str, k: int, seed: int) -> list[float]:
    X, y, *tests = split(data, name, seed)
    choices = [by_gate(X, y, k)[0], torch.randperm(X.shape[1])[:k]]
    choices += [by_selectors(X, y, k, lr) for lr in RATES]
    return [accuracy(inputs, X, y, *tests) for inputs in choices]


def with_scout(data: Path, name: str, k: int, seed: int) -> list[float]:
    X, y, *tests = split(data, name, seed)
    inputs, wins = by_gate(X, y, k, with_scout=True)
    return [accuracy(inputs, X, y, *tests), wins]


def over_splits(
    data: Path, run: Callable[..., list[float]], mice: int = 24
) -> Iterator[tuple[str, np.ndarray]]:
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        for name, k, seeds in (("MNIST", 20, 4), ("mice", 10, mice)):
            runs = pool.starmap(run, [(data, name, k, seed) for seed in range(seeds)], 1)
            yield f"{name}, {k} inputs", np.array(runs).T


def gates(data: Path) -> None:
    rows = []
    for name, (gate, random, *rates) in over_splits(data, beside_rivals):
        rows.append([name, *map(mean_and_error, (gate, max(rates, key=np.mean), random))])
    table(["Test accuracy", "Gate", "Gumbel-softmax, best rate", "Random"], rows)


def scout(data: Path) -> None:
    rows = [
        [name, mean_and_error(scores), f"{np.count_nonzero(wins)} of {len(wins)}"]
        for name, (scores, wins) in over_splits(data, with_scout, mice=8)
    ]
    table(["Gate with the scout on", "Test accuracy", "Runs in which it won"], rows)
