"""AutoBoost with a horizon, on utilities as users write them, beside greedy and tuned rivals.

    python benchmarks/own.py DATA [tuning new built_in large banking speed]

A share is (f − a random subset's f) / (greedy's f − a random subset's f). Ours is scored on the x
that it ends on, and a rival on its best logits that fit.
"""

import functools
import multiprocessing
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import datasets
import numpy as np
import own_problems
import own_rivals
import torch
from own_problems import Problem
from pretrained import Encoder
from report import duration, mean_and_error, run_parts, table
from torch import Tensor

import torch_boost as tb

Problems = Callable[[Path], Iterator[Problem]]
BATCH, RATES = 64, (0.1, 0.3, 1.0)
OURS = {"AutoBoost": None, "`multilinear=True`": True}
RIVALS = {
    "Noisy logits": own_rivals.noisy_logits,
    "Hard-concrete": own_rivals.hard_concrete,
    "Gumbel top-k": own_rivals.gumbel_top_k,
}
MOST_PICKS = 100  # for Gumbel top-k, which takes a softmax for each
SEEDS = {100: 4, 300: 3, 1000: 1}  # by the number of batches


def auto_boost(problem: Problem, batches: Tensor, multilinear: bool | None = None) -> Tensor:
    x = torch.zeros(problem.n, requires_grad=True)
    horizon = {"subset_by": len(batches), "multilinear": multilinear}
    optimizer = tb.AutoBoost([x], problem.constraint, **horizon)
    for rows in batches:
        optimizer.train()
        optimizer.zero_grad()
        (-problem.f(x, rows)).backward()
        optimizer.step()
    assert not x.frac().any() and problem.constraint.contains(x)
    return x.detach()


def rival(problem: Problem, batches: Tensor, name: str, lr: float) -> Tensor:
    return problem.top(own_rivals.trained_logits(problem, RIVALS[name](problem), batches, lr))


def draw_batches(problem: Problem, steps: int, seed: int) -> Tensor:
    torch.manual_seed(seed)
    return torch.randint(problem.rows, (steps, BATCH))


def shares(problem: Problem, steps: int) -> np.ndarray:
    """A row for each method, with its mean share at each rate. Ours have no rate."""

    def mean(method: Callable[..., Tensor], *settings: object) -> float:
        runs = (draw_batches(problem, steps, seed) for seed in range(SEEDS[steps]))
        return float(np.mean([problem.share(method(problem, run, *settings)) for run in runs]))

    rows = [[mean(auto_boost, setting)] * len(RATES) for setting in OURS.values()]
    for name in RIVALS:
        applies = name != "Gumbel top-k" or (
            problem.only_counts and problem.limits[0] <= MOST_PICKS
        )
        rows.append([mean(rival, name, lr) if applies else np.nan for lr in RATES])
    return np.array(rows)


@functools.cache
def built(problems: Problems, data: Path) -> list[Problem]:
    """Each process builds its own, as a utility cannot be pickled."""
    torch.set_num_threads(1)
    return list(problems(data))


def measure(problems: Problems, data: Path, index: int) -> list[np.ndarray]:
    return [shares(built(problems, data)[index], steps) for steps in SEEDS]


def compare(problems: Problems, data: Path) -> None:
    cases = built(problems, data)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        jobs = [(problems, data, index) for index in range(len(cases))]
        by_length = np.array(pool.starmap(measure, jobs, 1)).swapaxes(0, 1)
    counts = [problem.only_counts for problem in cases]
    for steps, found in zip(SEEDS, by_length):
        best = found.max(2)
        rows = [
            *zip((problem.name for problem in cases), best),
            ("**Mean**, at the best rate for each problem", best.mean(0)),
            ("**Mean**, at the best single rate", found.mean(0).max(1)),
            ("**Mean** without costs, at the best single rate", found[counts].mean(0).max(1)),
        ]
        table(
            [f"{problems.__name__}, {steps} batches", *OURS, *RIVALS],
            [[name, *("" if np.isnan(v) else f"{v:.3f}" for v in row)] for name, row in rows],
        )


def tuning(data: Path) -> None:
    compare(own_problems.twelve, data)
    compare(own_problems.other_limits, data)


def new(data: Path) -> None:
    compare(own_problems.new_problems, data)


def built_in(data: Path) -> None:
    compare(own_problems.built_in, data)


def large(data: Path) -> None:
    compare(own_problems.large, data)


def accuracies(embeddings: Tensor, intents: Tensor, split: int) -> dict[str, float]:
    """Choose two questions of each intent among half of them, and label the rest by the nearest."""
    torch.set_num_threads(1)
    torch.manual_seed(split)
    pool, held_out = torch.randperm(len(intents)).chunk(2)
    cosine, labels = embeddings[pool] @ embeddings[pool].T, intents[pool]
    others = cosine.clone().fill_diagonal_(-1)  # no question votes for itself
    voting = own_problems.prototypes(others, labels[:, None] == labels)
    problem = Problem("banking", voting, len(pool), *own_problems.quotas(labels, 2))

    def accuracy(x: Tensor) -> float:
        chosen = pool[x == 1]
        nearest = chosen[(embeddings[held_out] @ embeddings[chosen].T).argmax(1)]
        return (intents[nearest] == intents[held_out]).float().mean().item()

    def central(similarity: Tensor) -> Tensor:
        chosen = tb.select(tb.FacilityLocation(similarity), problem.constraint).indices
        return torch.zeros(len(pool)).index_fill(0, torch.tensor(chosen), 1)

    found = {
        "Random": np.mean([accuracy(problem.top(torch.rand(len(pool)))) for _ in range(10)]),
        "Facility location": accuracy(central(cosine.relu())),
        "The same within each intent": accuracy(
            central(cosine.relu() * (labels[:, None] == labels))
        ),
        "Greedy on the loss": accuracy(problem.greedy),
    }
    for steps in (100, 300, 1000):
        batches = draw_batches(problem, steps, split)
        for name, setting in OURS.items():
            found[f"{name}, {steps}"] = accuracy(auto_boost(problem, batches, setting))
        tuned = max(
            (rival(problem, batches, "Noisy logits", lr) for lr in RATES), key=problem.value
        )
        found[f"Noisy logits, {steps}"] = accuracy(tuned)
    return found


def banking(data: Path, splits: int = 4) -> None:
    texts, intents = datasets.banking(data)
    given = Encoder().eval().encode(texts), torch.tensor(intents)
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        found = pool.starmap(accuracies, [(*given, split) for split in range(splits)], 1)
    rows = [[name, mean_and_error([each[name] for each in found])] for name in found[0]]
    table(["Method, batches", "Held-out accuracy"], rows)


def step_times(constraint: tb.Constraint, n: int, rows: int, steps: int) -> np.ndarray:
    """The median time of a step at x and at samples, in turns, with `rows` rows of a utility."""
    weights, times = torch.rand(max(rows, 1), n) ** 8, np.zeros((steps, 2))
    xs = [torch.zeros(n, requires_grad=True) for _ in range(2)]
    optimizers = [
        tb.AutoBoost([x], constraint, subset_by=steps + 1, multilinear=multilinear)
        for x, multilinear in zip(xs, (True, False))
    ]
    for step in range(steps):
        gradient = -weights[0] - torch.rand(n)
        for side, (x, optimizer) in enumerate(zip(xs, optimizers)):
            x.grad = None if rows else gradient
            start = time.perf_counter()
            optimizer.train()
            if rows:
                (-(weights @ x + 1e-3).log().mean()).backward()
            optimizer.step()
            times[step, side] = time.perf_counter() - start
    return np.median(times, 0)


def speed(data: Path) -> None:
    rng, lines = np.random.default_rng(0), []
    for n, steps in ((400, 160), (10**4, 160), (10**6, 50)):
        sets = {
            "Budget": tb.Budget(n // 50),
            "Knapsack": tb.Budget(n // 20, weights=rng.uniform(1, 5, n)),
            "Partition": tb.Partition(rng.integers(n // 100, size=n), 2),
        }
        if n <= 10**4:
            sets["3 knapsacks"] = tb.Polytope(rng.uniform(1, 5, (3, n)), n // 20)
        for name, constraint in sets.items():
            alone, whole = (step_times(constraint, n, rows, steps) for rows in (0, BATCH))
            ratios = (f"{sampled / plain:.2f}" for plain, sampled in (alone, whole))
            lines.append([f"{name}, {n:,}", duration(alone[1]), *ratios])
    table(["Set", "A sampled step", "In steps at x", "With a utility of 64 rows"], lines)


def main() -> None:
    run_parts(__doc__, [tuning, new, built_in, large, banking, speed])


if __name__ == "__main__":
    main()
