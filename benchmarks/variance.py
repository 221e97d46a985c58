"""`ExplainedVariance` beside abess, matching pursuit, the lasso, pivoted QR and python-sensors.

    python benchmarks/variance.py DATA [regression columns small ascent wide]

Every method only chooses columns. They are then refitted by NumPy's least squares, and scored by
the share of the targets' variance that is left. Times include building the objective.
"""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import abess
import datasets
import numpy as np
import pysensors
import scipy.linalg
import torch
from report import duration, median_time, peak_mb, run_parts, table, timed
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lars_path, lasso_path, orthogonal_mp
from sklearn.preprocessing import PolynomialFeatures

import torch_boost as tb

STEPS = 300  # of AutoBoost


class Problem(NamedTuple):
    """`y` and `held_y` are None if the targets are X."""

    X: np.ndarray
    y: np.ndarray | None
    held_X: np.ndarray
    held_y: np.ndarray | None
    k: int

    def residuals(self, columns: np.ndarray) -> tuple[float, float]:
        """The unexplained share, on the training rows and on the held-out ones."""
        y, held_y = (self.X, self.held_X) if self.y is None else (self.y, self.held_y)
        chosen, y_mean = self.X[:, columns], y.mean(0)
        mean, deviation = chosen.mean(0), chosen.std(0)
        weights = np.linalg.lstsq((chosen - mean) / deviation, y - y_mean)[0]

        def share(rows: np.ndarray, targets: np.ndarray) -> float:
            errors = targets - y_mean - (rows[:, columns] - mean) / deviation @ weights
            return float((errors**2).sum() / ((targets - y_mean) ** 2).sum())

        return share(self.X, y), share(self.held_X, held_y)


def split(X: np.ndarray, y: np.ndarray | None, k: int, count: int | None = None) -> Problem:
    """Four fifths of the rows train. Constant columns are dropped, as abess cannot take them."""
    order = np.random.default_rng(0).permutation(len(X))
    train, held = np.split(order, [count or 4 * len(X) // 5])
    X = X[:, np.ptp(X[train], axis=0) > 0].astype(np.float64, order="C")
    if y is None:
        return Problem(X[train], None, X[held], None, k)
    return Problem(X[train], y[train], X[held], y[held], k)


def correlated(seed: int, n: int = 500, p: int = 5000, k: int = 20, rho: float = 0.9) -> Problem:
    """Columns i and j correlate by rho^|i − j|. k have weights ±1, and a sixth of y is noise."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2 * n, p))
    for j in range(1, p):
        X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
    signal = X[:, rng.choice(p, k, replace=False)] @ rng.choice([-1, 1], k)
    return split(X, signal + signal.std() / 5**0.5 * rng.normal(size=2 * n), k, n)


def quadratic(X: np.ndarray) -> np.ndarray:
    return PolynomialFeatures(2, include_bias=False).fit_transform((X - X.mean(0)) / X.std(0))


def regressions(data: Path) -> dict[str, list[Problem]]:
    (patients, progress), (tumours, is_benign) = (
        load(return_X_y=True) for load in (load_diabetes, load_breast_cancer)
    )
    images, digits = datasets.mnist(data)
    proteins, classes, _ = datasets.mice(data)
    proteins = np.where(np.isnan(proteins), np.nanmean(proteins, 0), proteins)
    return {
        "Diabetes": [split(quadratic(patients), progress, 8)],
        "Breast cancer": [split(quadratic(tumours), 1.0 * is_benign, 12)],
        "Correlated": [correlated(seed) for seed in range(10, 20)],
        "Mice's classes": [split(proteins, np.eye(8)[classes], 10)],
        "MNIST's classes": [split(images, np.eye(10)[digits], 50)],
    }


def reconstructions(data: Path) -> dict[str, list[Problem]]:
    covariance = datasets.lake(data)
    lake = np.random.default_rng(0).multivariate_normal(np.zeros(86), covariance, 1000)
    return {
        "Digits' pixels": [split(load_digits().data, None, 12)],
        "MNIST's pixels": [split(datasets.mnist(data)[0], None, 50)],
        "Lake sensors": [split(lake, None, 8)],
    }


def ours(problem: Problem, effort: float = 1.0) -> np.ndarray:
    f = tb.ExplainedVariance(problem.X, problem.y)
    return tb.select(f, tb.Budget(problem.k), effort=effort, seed=0).indices


def best_of(problem: Problem, choices: list[np.ndarray]) -> np.ndarray:
    return min(choices, key=lambda columns: problem.residuals(columns)[0])


def by_abess(problem: Problem, **options: object) -> np.ndarray:
    kind = abess.LinearRegression if problem.y.ndim == 1 else abess.MultiTaskRegression
    model = kind(**{"support_size": [problem.k]} | options).fit(problem.X, problem.y)
    return np.flatnonzero(model.coef_.reshape(problem.X.shape[1], -1).any(axis=1))


def by_tuned_abess(problem: Problem) -> np.ndarray:
    settings = [
        {},
        {"exchange_num": problem.k, "max_iter": 100},
        {"exchange_num": 2, "splicing_type": 1, "max_iter": 100},
        {"important_search": 0, "splicing_type": 1, "max_iter": 100},
        {"support_size": range(1, problem.k + 1), "ic_coef": 1e-9},  # a path of warm starts
    ]
    return best_of(problem, [by_abess(problem, **options) for options in settings])


def standardized(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    centred = problem.X - problem.X.mean(0)
    return centred / np.linalg.norm(centred, axis=0), problem.y - problem.y.mean(0)


def by_pursuit(problem: Problem) -> np.ndarray:
    """scikit-learn's for one target. For several, all share each pick."""
    X, y = standardized(problem)
    if y.ndim == 1:
        return np.flatnonzero(orthogonal_mp(X, y, n_nonzero_coefs=problem.k))
    chosen, residual = [], y
    for _ in range(problem.k):
        chosen.append(np.linalg.norm(X.T @ residual, axis=1).argmax())
        residual = y - X[:, chosen] @ np.linalg.lstsq(X[:, chosen], y)[0]
    return np.array(chosen)


def by_lasso(problem: Problem) -> np.ndarray:
    """The best support along the path, with any that is too large cut to its k largest weights."""
    X, y = standardized(problem)
    if y.ndim == 1:
        sizes = np.abs(lars_path(X, y, method="lasso", max_iter=5 * problem.k)[2])
    else:
        sizes = np.linalg.norm(lasso_path(X, y, eps=0.1, alphas=30)[1], axis=0)
    tops = [np.argsort(-point)[: min(problem.k, (point > 0).sum())] for point in sizes.T]
    return best_of(problem, [top for top in tops if len(top)])


def by_pivoted_qr(problem: Problem) -> np.ndarray:
    return scipy.linalg.qr(problem.X - problem.X.mean(0), mode="r", pivoting=True)[1][: problem.k]


def by_sensors(problem: Problem) -> np.ndarray:
    basis = pysensors.basis.SVD(n_basis_modes=problem.k, random_state=0)
    model = pysensors.SSPOR(basis, n_sensors=problem.k)
    return model.fit(problem.X - problem.X.mean(0), quiet=True).get_selected_sensors()


OURS = {
    "`select`": ours,
    "`effort=0.1`": partial(ours, effort=0.1),
    "Greedy": partial(ours, effort=0),
}
REGRESSORS = {
    "abess": by_abess,
    "abess, tuned": by_tuned_abess,
    "Pursuit": by_pursuit,
    "Lasso": by_lasso,
}


def compare(
    families: dict[str, list[Problem]],
    rivals: dict[str, Callable[[Problem], np.ndarray]],
    peer: str,
) -> None:
    """The residuals of all methods, and then ours over the best rival's and the peer's."""
    methods = OURS | rivals
    residuals, ratios = [], []
    for name, problems in families.items():
        shares = {
            label: np.array([problem.residuals(choose(problem)) for problem in problems])
            for label, choose in methods.items()
        }
        shape = "{} × {}".format(*problems[0].X.shape)
        cells = ["{:.3g}, {:.3g}".format(*share.mean(0)) for share in shares.values()]
        residuals.append([name, f"{shape}, {problems[0].k}", *cells])

        own = shares["`select`"][:, 0]
        best = np.min([shares[label][:, 0] for label in rivals], axis=0)
        slow, quick, theirs = (
            median_time(methods[label], problems, seconds=3)
            for label in ("`select`", "`effort=0.1`", peer)
        )
        quality = [spread(own / other) for other in (best, shares[peer][:, 0])]
        ratios.append([name, *quality, duration(slow), duration(quick), f"{quick / theirs:.2f}"])
    table(["Residual: training, held out", "Size, k", *methods], residuals)
    header = ["Training residual", "Over the best rival's", f"Over {peer}'s"]
    table([*header, "Time", "At `effort=0.1`", f"That over {peer}'s"], ratios)


def spread(ratios: np.ndarray) -> str:
    extremes = f" ({ratios.min():.3f} to {ratios.max():.3f})" if len(ratios) > 1 else ""
    return f"{ratios.mean():.3f}{extremes}"


def regression(data: Path) -> None:
    compare(regressions(data), REGRESSORS, "abess")


def columns(data: Path) -> None:
    families = reconstructions(data)
    compare(families, {"Pivoted QR": by_pivoted_qr, "python-sensors": by_sensors}, "python-sensors")
    rows = []
    for name, (problem,) in families.items():
        found = tb.select(tb.ExplainedVariance(problem.X), tb.Budget(problem.k), seed=0)
        rows.append([name, f"{found.value / found.upper_bound:.3f}"])
    table(["", "Value / bound"], rows)


def small_problem(seed: int) -> Problem:
    """14 to 24 columns: a chain of correlations, a few factors, or the tumours' measurements."""
    rng = np.random.default_rng(seed)
    p, k = int(rng.integers(14, 25)), int(rng.integers(3, 7))
    if seed % 3 == 0:
        return correlated(seed, 40, p, k, rho=0.95)
    if seed % 3 == 1:
        X = rng.normal(size=(60, 5)) @ rng.normal(size=(5, p)) + rng.normal(size=(60, p)) / 2
        return split(X, X @ rng.normal(size=p) + 3 * rng.normal(size=60), k)
    X, y = load_breast_cancer(return_X_y=True)
    return split(X[:, rng.choice(30, p, replace=False)], 1.0 * y, k)


def least_residual(problem: Problem, costs: np.ndarray) -> float:
    """By brute force, over the subsets that cost at most k. No cost is below 1."""
    X, y = standardized(problem)
    gram, cross, most = X.T @ X, X.T @ y, 0.0
    for size in range(1, problem.k + 1):
        subsets = np.array(list(itertools.combinations(range(len(gram)), size)))
        subsets = subsets[costs[subsets].sum(1) <= problem.k]
        systems = gram[subsets[:, :, None], subsets[:, None]]
        weights = np.linalg.solve(systems, cross[subsets][..., None])[..., 0]
        most = max(most, (weights * cross[subsets]).sum(1).max(initial=0))
    return 1 - most / (y @ y)


def small(data: Path) -> None:
    methods = OURS | REGRESSORS
    hits = dict.fromkeys([*methods, "`select`, with costs"], 0)
    seeds = range(1000, 1150)
    for seed in seeds:
        problem = small_problem(seed)
        width = problem.X.shape[1]
        least = least_residual(problem, np.ones(width))
        for name, choose in methods.items():
            hits[name] += problem.residuals(choose(problem))[0] <= least + 1e-9
        costs = np.random.default_rng(seed).uniform(1, 2, width)
        f = tb.ExplainedVariance(problem.X, problem.y)
        found = tb.select(f, tb.Budget(problem.k, weights=costs), seed=0).indices
        is_optimal = problem.residuals(found)[0] <= least_residual(problem, costs) + 1e-9
        hits["`select`, with costs"] += is_optimal
    table(["Small problems", *hits], [[f"Optimal, of {len(seeds)}", *hits.values()]])


def by_ascent(problem: Problem) -> np.ndarray:
    f = tb.ExplainedVariance(problem.X, problem.y)
    x = torch.nn.Parameter(torch.zeros(f.n))
    optimizer = tb.AutoBoost([x], tb.Budget(problem.k), subset_by=STEPS, multilinear=True, seed=0)
    for _ in range(STEPS):
        optimizer.step(lambda: (optimizer.zero_grad(), (-f(x)).backward()))
    return np.flatnonzero(x.detach())


def ascent(data: Path) -> None:
    by_ascent(correlated(0, p=50))  # compiles
    rows = []
    for name, problems in (regressions(data) | reconstructions(data)).items():
        runs = [timed(partial(by_ascent, problem)) for problem in problems]
        reached = np.array([p.residuals(found)[0] for p, (found, _) in zip(problems, runs)])
        best, greedy = (
            np.array([p.residuals(ours(p, effort))[0] for p in problems]) for effort in (1, 0)
        )
        rows.append([name, spread(reached / best), spread(greedy / best), duration(runs[-1][1])])
    table(
        ["Training residual over `select`'s", "`AutoBoost`", "Greedy", "`AutoBoost`'s time"], rows
    )


def wide(data: Path) -> None:
    problem = correlated(0, p=50_000)
    ours(correlated(0, p=600))  # compiles
    rows = []
    methods = {"`select`": ours, "`effort=0.1`": partial(ours, effort=0.1), "abess": by_abess}
    for name, choose in methods.items():
        found, seconds = timed(partial(choose, problem))
        memory = peak_mb(partial(choose, problem)) / (problem.X.nbytes / 2**20)
        shares = "{:.3g}, {:.3g}".format(*problem.residuals(found))
        rows.append([name, shares, duration(seconds), f"{memory:.1f}"])
    table(["500 × 50,000", "Residual: training, held out", "Time", "Memory over X's"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)  # the lasso's, on collinear columns
    run_parts(__doc__, [regression, columns, small, ascent, wide])
