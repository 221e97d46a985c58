"""The problems of loop.py, and the scale on which an answer is scored."""

from collections.abc import Iterator
from pathlib import Path

import datasets
import numpy as np
import scipy.sparse as sp
import torch
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfVectorizer

import torch_boost as tb


class Problem:
    """`rows`·x ≤ `limits` restates the constraint. `slots` gives each softmax its items."""

    def __init__(self, name: str, f: tb.Objective, rows: np.ndarray, limits: list[float]) -> None:
        self.name, self.f, self.rows, self.limits = name, f, rows * 1.0, np.array(limits, float)
        counts = np.isin(rows, (0, 1)).all() and (rows.sum(0) == 1).all()
        self.slots = np.repeat(rows > 0, limits, axis=0) if counts else None
        if len(rows) == 1:
            self.constraint: tb.Constraint = tb.Budget(
                limits[0], weights=None if counts else rows[0]
            )
        else:
            self.constraint = (
                tb.Partition(rows.argmax(0), limits) if counts else tb.Polytope(rows, limits)
            )
        self.random = np.mean([self.top(torch.rand(f.n)) for _ in range(30)])
        self.greedy = tb.select(f, self.constraint, effort=0).value
        self.best = tb.select(f, self.constraint, effort=3, seed=0).value

    def top(self, x: torch.Tensor) -> float:
        """The value of x's largest entries, taken in order while they fit."""
        chosen, left = [], self.limits.copy()
        for j in x.argsort(descending=True, stable=True).tolist():
            if (self.rows[:, j] <= left).all():
                chosen.append(j)
                left -= self.rows[:, j]
        return self.f.value(chosen)

    def share(self, value: float) -> float:
        return (value - self.random) / (self.best - self.random)


def budget(name: str, f: tb.Objective, k: int) -> Problem:
    return Problem(f"{name}, k = {k}", f, np.ones((1, f.n)), [k])


def quotas(name: str, f: tb.Objective, labels: np.ndarray, each: int) -> Problem:
    rows = labels == np.unique(labels)[:, None]
    return Problem(f"{name}, quotas", f, rows, [each] * len(rows))


def tuning_problems(data: Path) -> Iterator[Problem]:
    """Those on which the constants of AutoBoost's rule were chosen."""
    torch.manual_seed(0)
    rng, digits = np.random.default_rng(0), load_digits()

    def knapsacks(name: str, f: tb.Objective, count: int, total: int) -> Problem:
        kind = "knapsack" if count == 1 else f"{count} knapsacks"
        return Problem(f"{name}, {kind}", f, rng.uniform(1, 5, (count, f.n)), [total] * count)

    f = tb.FacilityLocation.from_features(digits.data)
    yield from (budget("digits", f, 10), budget("digits", f, 50))
    yield from (quotas("digits", f, digits.target, 2), knapsacks("digits", f, 1, 50))
    yield budget(
        "points in a plane",
        tb.FacilityLocation.from_features(np.random.default_rng(1).normal(size=(500, 2))),
        15,
    )
    for name in ("pmed7", "pmed13", "pmed23"):
        distances, p = datasets.p_median(data, name)
        f = tb.FacilityLocation(distances.max() - distances)
        yield budget(name, f, p)
    yield knapsacks(name, f, 3, 60)
    yield budget("scp41", tb.Coverage(datasets.set_cover(data, "scp41")[0]), 20)
    covers, costs = datasets.set_cover(data, "scpa1")
    yield budget("scpa1", tb.Coverage(covers), 20)
    yield Problem("scpa1, knapsack", tb.Coverage(covers), costs[None], [100])
    yield knapsacks("scp61", tb.Coverage(datasets.set_cover(data, "scp61")[0]), 3, 30)
    arcs, departments = datasets.email(data)
    f = tb.Coverage(arcs.T + sp.eye_array(len(departments)))
    yield from (budget("e-mail", f, 20), quotas("e-mail", f, departments, 1))
    yield knapsacks("e-mail", f, 3, 40)
    for name, shape, k in (("a square", (2000, 2), 10), ("a cube", (1500, 3), 12)):
        f = tb.FacilityLocation.from_features(np.random.default_rng(2).random(shape))
        yield budget(f"{shape[0]:,} points in {name}", f, k)


def new_problems(data: Path) -> Iterator[Problem]:
    """These played no part in choosing the constants. Keep it so."""
    torch.manual_seed(0)
    images, digits = (array[:3000] for array in datasets.mnist(data))
    f = tb.FacilityLocation.from_features(images)
    yield from (budget("MNIST", f, 30), quotas("MNIST", f, digits, 5))
    yield Problem("MNIST, knapsack", f, (images > 0).mean(1)[None], [5])  # the cost is its ink
    texts, intents = datasets.banking(data)
    words = TfidfVectorizer().fit_transform(texts)
    f = tb.FacilityLocation.from_features(words, metric="cosine")
    yield from (budget("banking", f, 20), quotas("banking", f, intents, 1))
    yield budget("banking's words", tb.Coverage(words.T > 0), 50)
    for name in ("pmed17", "pmed29", "pmed37"):
        distances, p = datasets.p_median(data, name)
        yield budget(name, tb.FacilityLocation(distances.max() - distances), p)
    covers, costs = datasets.set_cover(data, "scp51")
    yield budget("scp51", tb.Coverage(covers), 15)
    yield Problem("scp51, knapsack", tb.Coverage(covers), costs[None], [100])
    spread = tb.Influence(datasets.email(data)[0], "in_degree", samples=20_000, seed=0)
    yield budget("e-mail's cascades", spread, 30)
