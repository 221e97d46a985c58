"""`maximize` on budget splits, beside SciPy's SLSQP and trust-constr; and one option of each group.

    python benchmarks/splits.py [CHANNELS ... | options]

Every method gets the same torch function and starts from an even split. SciPy works on shares of
the budget, with f scaled to about the number of channels, as a careful user would have it.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import torch
from report import duration, table, timed
from scipy.optimize import Bounds, LinearConstraint, milp, minimize

import torch_boost as tb

KINDS = ("plain", "floors and ceilings", "exact total", "prices", "overlap")
SEEDS = {6: 4, 24: 4, 240: 1, 2400: 1}
SECONDS = 20  # after which a start of SciPy's takes no further step
MANY = 1000  # channels; from here on SLSQP takes too few steps in that time to be worth restarting
GRID = 1000


class Split:
    """Hill curves of the money spent, whose sizes span a hundredfold. x is in units bought."""

    def __init__(self, n: int, is_s_shaped: bool, kind: str, seed: int) -> None:
        rng = np.random.default_rng([n, KINDS.index(kind), seed])
        half = 1e4 * 10 ** rng.uniform(-1, 1, n)
        self.half, self.top = torch.tensor(half), torch.tensor(half * rng.uniform(1, 5, n))
        self.power = torch.tensor(rng.uniform(1.5, 4, n) if is_s_shaped else np.ones(n))
        self.n, self.total = n, half.sum() * rng.uniform(0.2, 1.2)
        self.prices = rng.permutation(np.logspace(-1.5, 1.5, n)) if kind == "prices" else np.ones(n)
        self.lower, self.upper = np.zeros(n), np.full(n, np.inf)
        if kind in ("floors and ceilings", "exact total"):
            self.lower = self.total / n * rng.uniform(-0.5, 0.5, n).clip(0)
            self.upper = self.total / n * rng.uniform(1.5, 6, n)
        self.equal = kind == "exact total"
        self.audiences = torch.arange(n) % max(n // 4, 2) if kind == "overlap" else None
        self.start = self.total / n / self.prices

    def curves(self, spend: torch.Tensor) -> torch.Tensor:
        level = (spend / self.half) ** self.power
        return self.top * level / (1 + level)

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        sales = self.curves(x * torch.from_numpy(self.prices))
        if self.audiences is None:
            return sales.sum()
        sizes = 0.6 * torch.bincount(self.audiences, self.top)  # which its channels saturate
        reached = torch.zeros_like(sizes).index_add(0, self.audiences, sales)
        return (sizes * (1 - (-reached / sizes).exp())).sum()

    def budget(self) -> tb.Budget:
        bounds = {"lower": self.lower, "upper": self.upper}
        return tb.Budget(self.total, weights=self.prices, equal=self.equal, **bounds)


def ours(split: Split, **options: int) -> float:
    return tb.maximize(split, split.budget(), split.start, seed=0, **options).value


def scipy_from(split: Split, x0: np.ndarray, method: str = "SLSQP") -> float:
    unit, n, deadline = split.start, split.n, time.perf_counter() + SECONDS
    size = split(torch.tensor(split.start)).item() / n

    def loss(shares: np.ndarray) -> tuple[float, np.ndarray]:
        point = torch.tensor(shares.clip(0), requires_grad=True)
        value = -split(point * torch.from_numpy(unit)) / size
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    def stop_when_late(intermediate_result: object) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    lower, upper = split.lower / unit, split.upper / unit
    allowed = tb.Budget(n, lower=lower, upper=upper, equal=split.equal)
    found = minimize(
        loss,
        allowed.project(x0 / unit).numpy(),
        jac=True,
        method=method,
        bounds=Bounds(lower, upper),
        constraints=LinearConstraint(np.ones((1, n)), n if split.equal else -np.inf, n),
        callback=stop_when_late,
        options={"maxiter": 1000},
    )
    return split(allowed.project(found.x) * torch.from_numpy(unit)).item()


def ten_starts(split: Split) -> float:
    at_random = np.random.default_rng(0).dirichlet(np.ones(split.n), 9) * split.n * split.start
    return max(scipy_from(split, x0) for x0 in [split.start, *at_random])


def grid(split: Split) -> float:
    """It reads each curve on a grid, and bisects on the return that a channel has to earn."""
    most = np.minimum(split.upper * split.prices, 20 * split.half.numpy()).clip(split.lower)
    spends = np.linspace(split.lower * split.prices, most, GRID)
    sales, channels = split.curves(torch.from_numpy(spends)).numpy(), np.arange(split.n)
    low, high = 0.0, 100.0
    for _ in range(30):
        middle = (low + high) / 2
        spend = spends[(sales - middle * spends).argmax(0), channels]
        low, high = (middle, high) if spend.sum() > split.total else (low, middle)

    def finish(least_return: float) -> float:
        x = spends[(sales - least_return * spends).argmax(0), channels] / split.prices
        return scipy_from(split, x) if split.n < MANY else split(split.budget().project(x)).item()

    return max(finish(low), finish(high))  # the one overspends, and the other leaves money over


METHODS: dict[str, Callable[[Split], float]] = {
    "maximize": ours,
    "SLSQP": lambda split: scipy_from(split, split.start),
    "SLSQP, ten starts": ten_starts,
    "trust-constr": lambda split: scipy_from(split, split.start, "trust-constr"),
    "Grid, then SLSQP": grid,
}


def compare(n: int, is_s_shaped: bool) -> list[str]:
    """Each method's mean and worst share of the best value found, and its median time."""
    names = [name for name in METHODS if n < MANY or name != "SLSQP, ten starts"]
    shares, seconds = [], []
    for kind, seed in product(KINDS, range(SEEDS.get(n, 1))):
        split = Split(n, is_s_shaped, kind, seed)
        values, times = zip(*(timed(partial(METHODS[name], split)) for name in names))
        shares.append(np.array(values) / max(*values, ours(split, steps=2000)))
        seconds.append(times)
    cells = {
        name: f"{share.mean():.4f}, {share.min():.3f}; {duration(np.median(taken))}"
        for name, share, taken in zip(names, np.transpose(shares), np.transpose(seconds))
    }
    title = f"{n}, {'S-shaped' if is_s_shaped else 'concave'}"
    return [title, *(cells.get(name, "") for name in METHODS)]


def one_of_each(kind: str, seed: int) -> list[tuple[float, float]]:
    """For 200 groups of 4: each method's loss against HiGHS's optimum, and its time."""
    rng, groups, bits = np.random.default_rng(seed), np.arange(800) // 4, np.array([2, 3, 4, 8.0])
    if kind == "Bit widths, least error":
        costs = rng.lognormal(12, 1, (200, 1)).round() * bits
        worth = -rng.lognormal(5, 1, (200, 1)) * 4**-bits
    else:
        costs = rng.integers(1, 100, (200, 4)).astype(float)
        worth = rng.uniform(0, 20, (200, 4)) + (costs if "follows" in kind else 0)
    total = np.interp(rng.uniform(0.1, 0.5), [0, 1], [costs.min(1).sum(), costs.max(1).sum()])
    costs, worth = costs.ravel(), worth.ravel()
    allowed = tb.Partition(groups, 1, equal=True) & tb.Budget(total, weights=costs)

    def highs() -> float:
        rows = [(np.eye(200)[groups].T, 1, 1), (costs[None] / total, 0, 1)]
        return -milp(-worth, integrality=np.ones(800), bounds=(0, 1), constraints=rows).fun

    def loop(steps: int = 100) -> float:
        x = torch.nn.Parameter(torch.zeros(800))
        optimizer = tb.AutoBoost([x], allowed, subset_by=steps, seed=0)
        for _ in range(steps):
            optimizer.step(
                lambda: (optimizer.zero_grad(), (-x @ torch.tensor(worth).float()).backward())
            )
        assert allowed.contains(x) and not x.frac().any()
        return worth @ x.detach().numpy()

    runs = [
        timed(run)
        for run in (lambda: tb.select(tb.Modular(worth), allowed, seed=0).value, loop, highs)
    ]
    best = runs[-1][0]
    return [((best - value) / abs(best), seconds) for value, seconds in runs]


def options() -> None:
    def row(kind: str) -> list[str]:
        losses, seconds = np.transpose([one_of_each(kind, seed) for seed in range(8)])
        cells = zip(losses.max(1).clip(0), np.median(seconds, 1))
        return [kind, *(f"{loss:.2%}; {duration(taken)}" for loss, taken in cells)]

    kinds = "Bit widths, least error", "Random worth", "Worth that follows the cost"
    table(["Worst loss; median time", "select", "subset_by=100", "HiGHS"], map(row, kinds))


def main() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    parts = sys.argv[1:] or [*map(str, SEEDS), "options"]
    ours(Split(6, True, "prices", 0))  # compiles
    rows = product([int(part) for part in parts if part.isdigit()], (False, True))
    table(["Mean, worst; median time", *METHODS], (compare(*row) for row in rows))
    if "options" in parts:
        options()


if __name__ == "__main__":
    main()
