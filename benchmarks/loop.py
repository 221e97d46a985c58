"""AutoBoost, with its defaults, beside tuned rivals in a plain training loop.

    python benchmarks/loop.py DATA [tuning new order traps gates scout]

A share is (f − a random subset's f) / (the best known f − a random subset's f). Each rival gets
the learning rate from its grid that is best for the problem at hand.
"""

import functools
import itertools
import multiprocessing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch
from loop_gates import gates, scout
from loop_problems import Problem, budget, new_problems, tuning_problems
from report import run_parts, table
from sklearn.datasets import load_digits
from torch import Tensor

import torch_boost as tb

Loss = Callable[[Tensor], Tensor]


def follow(optimizer: Any, x: Tensor, loss: Loss, steps: int) -> Tensor:
    for _ in range(steps):
        optimizer.train()
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    return x.detach()


def auto(problem: Problem, loss: Loss, steps: int, lr: float, horizon: bool = False) -> Tensor:
    x = torch.zeros(problem.f.n, requires_grad=True)
    optimizer = tb.AutoBoost([x], problem.constraint, lr, subset_by=steps if horizon else None)
    return follow(optimizer, x, loss, steps)


def ascent(problem: Problem, loss: Loss, steps: int, lr: float, boost: bool = False) -> Tensor:
    x = torch.zeros(problem.f.n, requires_grad=True)
    return follow(tb.BoostedAscent([x], problem.constraint, lr, boost=boost), x, loss, steps)


def adam(problem: Problem, loss: Loss, steps: int, lr: float) -> Tensor:
    x = torch.zeros(problem.f.n, requires_grad=True)
    group = {"params": [x], "boost": False}
    return follow(tb.Boosted(torch.optim.Adam([group], lr), problem.constraint), x, loss, steps)


def softmaxes(problem: Problem, loss: Loss, steps: int, lr: float) -> Tensor:
    barred = torch.from_numpy(~problem.slots)
    logits = (0.01 * torch.randn(barred.shape)).requires_grad_()
    optimizer = torch.optim.Adam([logits], lr)
    for _ in range(steps):
        x = 1 - (1 - logits.masked_fill(barred, -torch.inf).softmax(1)).prod(0)
        optimizer.zero_grad()
        loss(x).backward()
        optimizer.step()
    return x.detach()


METHODS: dict[str, tuple[Any, list[float]]] = {
    "With `subset_by`": (functools.partial(auto, horizon=True), [1]),
    "AutoBoost": (auto, [1]),
    "BoostedAscent": (functools.partial(ascent, boost=True), [1]),
    "Plain ascent": (ascent, [0.3, 1, 3, 10]),
    "Adam, projected": (adam, [0.003, 0.01, 0.03, 0.1]),
    "Adam, softmaxes": (softmaxes, [0.03, 0.1, 0.3]),
}


def shares(problem: Problem, steps: int, batch: int | None, seeds: int) -> np.ndarray:
    """For each method, the shares of f(x) and of its top k, each at its best rate."""
    torch.set_num_threads(1)
    f, best = problem.f, []

    def loss(x: Tensor) -> Tensor:
        return -f(x, None if batch is None else torch.randint(f.rows, (batch,)))

    def score(method: Any, lr: float, seed: int) -> list[float]:
        torch.manual_seed(seed)
        x = method(problem, loss, steps, lr)
        return [problem.share(f(x.double()).item()), problem.share(problem.top(x))]

    for method, rates in METHODS.values():
        if method is softmaxes and problem.slots is None:
            best.append([np.nan, np.nan])
        else:
            runs = [[score(method, lr, seed) for seed in range(seeds)] for lr in rates]
            best.append(np.mean(runs, axis=1).max(axis=0))
    return np.array(best)


def compare(cases: list[Problem], title: str, steps: int, batch: int | None, seeds: int) -> None:
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = np.array(pool.starmap(shares, [(p, steps, batch, seeds) for p in cases], 1))
    greedy = np.array([problem.share(problem.greedy) for problem in cases])
    counts = ~np.isnan(found[:, -1, 0])
    rows = [*zip((problem.name for problem in cases), found, greedy)]
    means = {"": slice(None), ", where softmaxes apply": counts}
    rows += [
        (f"**Mean{name}**", found[at].mean(0), greedy[at].mean()) for name, at in means.items()
    ]
    rows.append(("**Worst**", found.min(0), greedy.min()))
    table(
        [title, *METHODS, "Greedy"],
        [
            [name, *("" if np.isnan(a) else f"{a:.3f}, {b:.3f}" for a, b in row), f"{g:.3f}"]
            for name, row, g in rows
        ],
    )


def compare_at_each_length(cases: list[Problem]) -> None:
    compare(cases, "100 batches of 64: f(x), top k", 100, 64, seeds=3)
    compare(cases, "500 batches of 64: f(x), top k", 500, 64, seeds=3)
    compare(cases, "200 exact steps: f(x), top k", 200, None, seeds=1)


def tuning(data: Path) -> None:
    compare_at_each_length(list(tuning_problems(data)))


def new(data: Path) -> None:
    compare_at_each_length(list(new_problems(data)))


def order(data: Path, steps: int = 450, seeds: int = 3) -> None:
    """Epochs whose rows are shuffled, or are sorted by class."""

    def run(problem: Problem, y: np.ndarray, size: int, is_sorted: bool, horizon: bool) -> float:
        def epochs() -> Iterator[Tensor]:
            by_class = torch.tensor(y).argsort(stable=True)
            while True:
                yield from (by_class if is_sorted else torch.randperm(len(y))).split(size)

        batches = epochs()
        x = auto(problem, lambda v: -problem.f(v, next(batches)), steps, 1, horizon)
        return problem.share(problem.top(x))

    torch.manual_seed(0)
    images, digits = datasets.mnist(data)
    sets = {"digits": load_digits(return_X_y=True), "MNIST": (images[:3000], digits[:3000])}
    ways, rows = list(itertools.product((False, True), repeat=2)), []
    for (name, (X, y)), size in itertools.product(sets.items(), (16, 64)):
        problem = budget(name, tb.FacilityLocation.from_features(X), 10)
        means = [np.mean([run(problem, y, size, *way) for _ in range(seeds)]) for way in ways]
        rows.append([f"{problem.name}, batches of {size}", *(f"{mean:.3f}" for mean in means)])
    table(["Top k", "Shuffled", "with `subset_by`", "Sorted", "with `subset_by`"], rows)


def strict_trap(x: Tensor) -> Tensor:
    a, b, c, d = x.reshape(-1, 4).T
    return (1 - (1 - a) * (1 - c) + b + 0.1 * (a + d)).sum()


def traps(data: Path, seeds: int = 3) -> None:
    quotas, stuck = tb.Partition(np.arange(20) // 2, 1), torch.tensor([1.0, 0, 0, 1] * 5)
    cases = {
        "f_k": (tb.Trap(15), tb.Budget(15, equal=True), tb.Trap(15).local_maximum(), 30),
        "strict": (strict_trap, quotas, stuck, 10),
    }

    def run(name: str, way: str, scale: float, seed: int) -> float:
        f, constraint, trap, optimum = cases[name]
        x = (trap * (way != "stream")).requires_grad_()
        core = tb.AutoBoost([x], constraint, seed=seed)
        optimizer = tb.DelayedFeedback(core, 7) if way == "delay" else core
        if way == "stream":
            follow(optimizer, x, lambda v: -scale * v @ (trap + 0.1), 1500)
            assert torch.allclose(x, trap)
        return f(follow(optimizer, x, lambda v: -scale * f(v), 800)).item() / optimum

    settings = list(itertools.product((1e-5, 1, 1e5), range(seeds)))
    table(
        ["Least f / optimum after 800 steps", "As a start", "After a stream", "With delay 7"],
        [
            [
                name,
                *(
                    f"{min(run(name, way, *s) for s in settings):.3f}"
                    for way in ("start", "stream", "delay")
                ),
            ]
            for name in cases
        ],
    )


def main() -> None:
    run_parts(__doc__, [tuning, new, order, traps, gates, scout])


if __name__ == "__main__":
    main()
