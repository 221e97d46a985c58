"""`select` beside FasterPAM, submodlib, lazy greedy, NumPy and exact optima.

    python benchmarks/selection.py DATA [digits median constrained cover volume function small]

Times are medians after a first run, and include building the objective from its matrix. The peers
are given their matrices ready made.
"""

import heapq
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import scipy.sparse as sp
from report import duration, repeated, run_parts, table, timed
from scipy.optimize import Bounds, milp
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import torch_boost as tb
from torch_boost.discrete.pipeline import STAGES, Pipeline
from torch_boost.discrete.problem import SubsetProblem

COLUMNS = ["Greedy", "Exchanges alone", "No dual starts", "No exploring", "All stages"]
ablation: list[list[str]] = []


def lazy_greedy(function: Callable[[list[int]], float], n: int, k: int) -> float:
    chosen, value, queue = [], function([]), [(-np.inf, j, -1) for j in range(n)]
    while len(chosen) < k:
        gain, j, size = heapq.heappop(queue)
        if size == len(chosen):
            chosen, value = [*chosen, j], value - gain
        else:
            heapq.heappush(queue, (value - function([*chosen, j]), j, len(chosen)))
    return value


def facilities(similarity: np.ndarray) -> Callable[[list[int]], float]:
    return lambda items: float(similarity[:, items].max(axis=1, initial=0).sum())


def select_facilities(similarity: Any, k: int, **options: Any) -> tb.Selection:
    return tb.select(tb.FacilityLocation(similarity), tb.Budget(k), **{"seed": 0, **options})


def stage_values(objective: tb.Objective, constraint: tb.Constraint) -> np.ndarray:
    """The values of `COLUMNS`."""

    def run(effort: float, *left_out: Any) -> float:
        pipeline = Pipeline(objective, SubsetProblem(constraint, objective.n), effort, seed=0)
        pipeline.run(*(stage for stage in STAGES if stage not in left_out))
        return pipeline.finish()[1]

    dual, explore = Pipeline.start_from_dual, Pipeline.explore
    return np.array([run(0), run(1, dual, explore), run(1, dual), run(1, explore), run(1)])


def median(data: Path) -> None:
    import kmedoids

    def best_of_fasterpam(distances: np.ndarray, p: int, seed: int) -> float:
        starts = range(10 * seed, 10 * seed + 10)
        return min(kmedoids.fasterpam(distances, p, random_state=s, n_cpu=1).loss for s in starts)

    select_facilities(np.eye(9) + 1, 3)
    ours, theirs, tightness, stages = [], [], [], []
    for name, optimum in datasets.p_median_optima(data).items():
        distances, p = datasets.p_median(data, name)
        similarity, offset = distances.max() - distances, distances.max() * len(distances)
        for seed in range(5):
            found, spent = timed(partial(select_facilities, similarity, p, seed=seed))
            ours.append([offset - found.value == optimum, spent])
            tightness.append(found.value / found.upper_bound)
            cost, spent = timed(partial(best_of_fasterpam, distances, p, seed))
            theirs.append([cost == optimum, spent])
        stages.append(
            (offset - stage_values(tb.FacilityLocation(similarity), tb.Budget(p))) / optimum - 1
        )

    def summary(runs: list[list[float]]) -> list[Any]:
        optimal, seconds = np.transpose(runs)
        return [int(optimal.sum()), duration(np.median(seconds)), duration(seconds.max())]

    table(
        [f"{len(ours)} p-median runs", "Optimal", "Median time", "Slowest", "Mean value / bound"],
        [
            ["`select`", *summary(ours), f"{np.mean(tightness):.4f}"],
            ["FasterPAM, best of 10", *summary(theirs), ""],
        ],
    )
    ablation.append(["p-median, mean excess cost", *(f"{e:.3%}" for e in np.mean(stages, axis=0))])


def with_submodlib(similarity: np.ndarray, k: int) -> Any:
    from submodlib import FacilityLocationFunction

    function = FacilityLocationFunction(
        len(similarity), "dense", separate_rep=False, sijs=similarity
    )
    return [j for j, _ in function.maximize(k, optimizer="LazyGreedy", show_progress=False)]


def digits(data: Path) -> None:
    from kmedoids import fasterpam

    squared = cdist(*[load_digits().data] * 2, "sqeuclidean")
    similarity, rows = squared.max() - squared, []
    for k in (10, 70, 200):
        peers = [timed(partial(fasterpam, squared, k, random_state=seed)) for seed in range(7)]
        cost = statistics.fmean(r.loss for r, _ in peers)
        pam = statistics.median(t for _, t in peers)
        submodlib = repeated(partial(with_submodlib, similarity, k))[1]
        for effort, peer, name in (
            (0, submodlib, "submodlib"),
            (0.1, pam, "FasterPAM"),
            (1, pam, "FasterPAM"),
        ):
            found, spent = repeated(partial(select_facilities, similarity, k, effort=effort))
            ratios = squared[:, found.indices].min(1).sum() / cost, found.value / found.upper_bound
            rows.append(
                [
                    k,
                    effort,
                    *(f"{r:.4f}" for r in ratios),
                    duration(spent),
                    f"{spent / peer:.2f} × {name}",
                ]
            )
    table(
        ["Digits, k", "`effort`", "Cost / FasterPAM's mean", "Value / bound", "Time", "Ratio"], rows
    )


def exact_coverage(
    covers: Any, worth: np.ndarray, A: np.ndarray, b: np.ndarray
) -> tuple[float, bool]:
    """The integer program's bound on the optimum, and whether it is proven to be the optimum."""
    m, n = covers.shape
    rows = sp.block_array([[-covers, sp.eye_array(m)], [sp.csr_array(A), None]])
    found = milp(
        np.r_[np.zeros(n), -worth],
        integrality=np.r_[np.ones(n), np.zeros(m)],
        bounds=Bounds(0, 1),
        constraints=(rows, -np.inf, np.r_[np.zeros(m), b]),
        options={"time_limit": 60},
    )
    return -found.mip_dual_bound, found.status == 0


def constrained(data: Path, n: int = 500, m: int = 400, seeds: int = 3) -> None:
    results: dict[str, list[Any]] = {"quotas": [], "one knapsack": [], "two knapsacks": []}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        covers = sp.csr_array(rng.random((m, n)) < rng.uniform(0.003, 0.02, n), dtype=float)
        worth, labels, costs = rng.uniform(1, 10, m), np.arange(n) % 10, rng.uniform(1, 10, (2, n))
        objective, budgets = tb.Coverage(covers, worth), np.array([100.0, 100.0])
        cases = [
            (tb.Partition(labels, 3), labels == np.arange(10)[:, None], np.full(10, 3)),
            (tb.Budget(budgets[0], weights=costs[0]), costs[:1], budgets[:1]),
            (tb.Polytope(costs, budgets), costs, budgets),
        ]
        for runs, (constraint, A, b) in zip(results.values(), cases):
            found, spent = repeated(lambda f=objective, c=constraint: tb.select(f, c, seed=0), 1)
            (optimum, proven), exact_time = timed(
                lambda c=covers, w=worth, A=A, b=b: exact_coverage(c, w, A * 1.0, b)
            )
            shares = stage_values(objective, constraint) / optimum
            runs.append([*shares, spent, exact_time, proven])
    rows = []
    for name, runs in results.items():
        *_, shares, spent, exact_time, proven = np.array(runs).T
        times = duration(spent.max()), duration(exact_time.max())
        rows.append(
            [
                name,
                f"{shares.mean():.4f}",
                f"{shares.min():.4f}",
                *times,
                f"{proven.sum():.0f} of {seeds}",
            ]
        )
        ablation.append(
            [f"{name}, value / optimum", *(f"{s:.4f}" for s in np.mean(runs, axis=0)[:-3])]
        )
    table(
        ["Coverage under", "Mean value / optimum", "Worst", "Slowest", "Slowest milp", "Proven"],
        rows,
    )


def cover(data: Path) -> None:
    gains = []
    for path in sorted((data / "orlib-scp").glob("scp*.txt")):
        covers = datasets.set_cover(data, path.stem)[0]
        for k in (5, 10, 20, 30):
            gains.append(
                stage_values(tb.Coverage(covers), tb.Budget(k))
                / lazy_greedy(facilities(covers), covers.shape[1], k)
            )
    ablation.append(
        ["set cover, value / lazy greedy", *(f"{g:.4f}" for g in np.mean(gains, axis=0))]
    )


def cholesky_greedy(kernel: np.ndarray, k: int) -> float:
    factor, variances, value = np.empty((k, len(kernel))), 1 + kernel.diagonal(), 0.0
    for size in range(k):
        j = variances.argmax()
        value += np.log(variances[j])
        factor[size] = (kernel[j] - factor[:size, j] @ factor[:size]) / np.sqrt(variances[j])
        variances -= factor[size] ** 2
        variances[j] = -np.inf
    return value


def volume(data: Path) -> None:
    squared, rows = cdist(*[load_digits().data] * 2, "sqeuclidean"), []
    for width in (0.25, 0.5, 1):
        kernel = 100 * np.exp(-squared / (width * squared.mean()))
        f, checking = repeated(partial(tb.LogDeterminant, kernel))
        value, peer = repeated(partial(cholesky_greedy, kernel, 100), 15)
        found, spent = repeated(partial(tb.select, f, tb.Budget(100), effort=0), 15)
        ratios = found.value / value, found.value / found.upper_bound, spent / peer
        rows.append([width, *(f"{r:.3f}" for r in ratios), *map(duration, (spent, checking))])
    table(
        [
            "Log-det, kernel width",
            "Value / NumPy's",
            "Value / bound",
            "Time / NumPy's",
            "Time",
            "Copy and check",
        ],
        rows,
    )


def function(data: Path) -> None:
    points, calls = load_digits().data[:300], []
    value_of = facilities(np.exp(-cdist(points, points, "sqeuclidean") / 1000))

    def counted(items: list[int]) -> float:
        calls[-1] += 1
        return value_of(items)

    calls.append(0)
    values, f = [lazy_greedy(counted, 300, 20)], tb.Multilinear(counted, 300, submodular=True)
    settings = [{"effort": 0}, {"max_evaluations": 3000}, {}]
    for options in settings:
        calls.append(0)
        values.append(tb.select(f, tb.Budget(20), seed=0, **options).value)
    names = ["Lazy greedy", "`effort=0`", "`max_evaluations=3000`", "Default"]
    table(
        ["Python function, 20 of 300", "Calls", "Value / lazy greedy"],
        zip(names, calls, (f"{v / values[0]:.4f}" for v in values)),
    )


def small(data: Path) -> None:
    builders = {
        "Facility location": tb.FacilityLocation.from_features,
        "Coverage": lambda E: tb.Coverage(E.T > 1.5),
        "Feature-based": lambda E: tb.FeatureBased(abs(E).T),
        "Log-det": lambda E: tb.LogDeterminant(E @ E.T / 64),
    }
    rows, cases = [], np.random.default_rng(0).normal(size=(10, 100, 64))
    for name, build in builders.items():
        runs = [
            repeated(lambda E=E, b=build: tb.select(b(E), tb.Budget(10), seed=0), 1) for E in cases
        ]
        ratio = statistics.fmean(found.value / found.upper_bound for found, _ in runs)
        rows.append([name, duration(statistics.median(t for _, t in runs)), f"{ratio:.3f}"])
    table(["10 of 100, default effort", "Time", "Value / bound"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [digits, median, constrained, cover, volume, function, small])
    if ablation:
        table(["Ablation", *COLUMNS], ablation)
