"""Projections and whole steps beside cvxpylayers, PIQP, DAQP, entmax and Adam, in one run.

    python benchmarks/projection.py

The inputs are the points that a real run of BoostedAscent asks to have projected. "Cold" is
`project(y)`; "warm" starts from the previous step's duals, as the optimizer does. Errors are the
largest difference from our float64 answer, which the tests check against independent solvers.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import daqp
import numpy as np
import piqp
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from entmax import budget_bisect
from report import duration, median_time, peak_mb, table
from torch import Tensor

import torch_boost as tb

Projection = Callable[[Any], Any]
CHECKED = "cvxpylayers at our backend's tolerance"
times: dict[tuple[str, str], float] = {}
memory: dict[tuple[str, str], float] = {}
rows: list[list[str]] = []


def ascend(optimizer: Any, x: Tensor, steps: int) -> float:
    """Ascend a noisy concave utility; return the time of `train()` plus `step()`.

    It is the median of the means of 20 steps in a row, so that the scout's steps count.
    """
    generator = torch.Generator().manual_seed(0)
    worth = torch.rand(x.shape, generator=generator, dtype=x.dtype) + 0.5
    spent = []
    for _ in range(steps):
        start = time.perf_counter()
        getattr(optimizer, "train", lambda: None)()
        shifting = time.perf_counter() - start
        noise = 1 + 0.2 * torch.randn(x.shape, generator=generator, dtype=x.dtype)
        x.grad = -worth * noise / (1 + 4 * x.detach().abs())
        start = time.perf_counter()
        optimizer.step()
        spent.append(shifting + time.perf_counter() - start)
    return statistics.median(statistics.fmean(spent[i : i + 20]) for i in range(2, steps, 20))


def recorded_inputs(constraint: tb.Constraint, n: int, dtype: torch.dtype) -> list[Tensor]:
    inputs, project = [], constraint.project
    constraint.project = lambda y: project(inputs.append(y) or y)
    x = torch.nn.Parameter(torch.zeros(n, dtype=dtype))
    ascend(tb.BoostedAscent([x], constraint, seed=0), x, 12 if n > 10**6 else 40)
    del constraint.project
    return inputs


def warm_projection(constraint: tb.Constraint) -> Projection:
    duals = None

    def project(y: Tensor) -> Tensor:
        nonlocal duals
        x, duals = constraint.project_warm(y, duals)
        return x

    return project


def bare_cvxpylayers(A: Any, b: np.ndarray) -> Projection:
    """With its default tolerance, which flatters its time."""
    x, y = cp.Variable(A.shape[1]), cp.Parameter(A.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - y @ x), [A @ x <= b, x >= 0, x <= 1])
    layer = CvxpyLayer(problem, [y], [x])
    return lambda point: layer(torch.from_numpy(point))[0]


def bare_piqp(A: np.ndarray, b: np.ndarray, dense: bool) -> Projection:
    """Set up once; each call only updates the linear term."""
    n = A.shape[1]
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    identity = np.eye(n, order="F") if dense else sp.eye(n, format="csc")
    matrix = np.asfortranarray(A) if dense else sp.csc_matrix(A)
    solver.setup(identity, np.zeros(n), None, None, matrix, None, b, np.zeros(n), np.ones(n))

    def project(y: np.ndarray) -> np.ndarray:
        solver.update(c=-y)
        solver.solve()
        return solver.result.x

    return project


def bare_daqp(A: np.ndarray, b: np.ndarray) -> Projection:
    m, n = A.shape
    limits = np.r_[np.ones(n), b], np.r_[np.zeros(n), np.full(m, -1e30)], np.zeros(n + m, np.int32)
    identity = np.eye(n)
    return lambda y: daqp.solve(identity, -y, A, *limits)[0]


def measure(
    case: str, constraint: tb.Constraint, n: int, dtype: torch.dtype, peers: dict[str, Projection]
) -> None:
    inputs = recorded_inputs(constraint, n, dtype)
    exact = constraint.project(inputs[-1].double())
    ours = {"ours, cold": constraint.project, "ours, warm": warm_projection(constraint)}
    for name, project in {**ours, **peers}.items():
        points = inputs if name in (*ours, "entmax") else [y.double().numpy() for y in inputs]
        times[case, name] = median_time(project, points)
        error = (torch.as_tensor(np.array(project(points[-1]).tolist())) - exact).abs().max()
        note(case, name, f"{error:.0e}", lambda p=project, y=points[-1]: p(y))
    builders = {
        "BoostedAscent step": tb.BoostedAscent,
        "AutoBoost step": tb.AutoBoost,
        "Adam step": None,
    }
    runs: dict[str, list[float]] = {name: [] for name in builders}
    optimizers = {}
    for _ in range(15 if n <= 10**4 else 1):  # short runs take turns, as a machine's speed drifts
        for name, build in builders.items():
            x = torch.nn.Parameter(torch.zeros(n, dtype=dtype))
            optimizers[name] = build([x], constraint, seed=0) if build else torch.optim.Adam([x])
            runs[name].append(ascend(optimizers[name], x, int(np.clip(10**8 / n, 20, 300) + 2)))
    for name, optimizer in optimizers.items():
        times[case, name] = statistics.median(runs[name])
        note(case, name, "", lambda o=optimizer: (getattr(o, "train", int)(), o.step()))


def note(case: str, name: str, error: str, work: Callable[[], Any]) -> None:
    memory[case, name] = peak_mb(work)
    rows.append([case, name, duration(times[case, name]), error, f"{memory[case, name]:.0f}"])


def main() -> None:
    rng = np.random.default_rng(0)
    for label, n in (("10⁴", 10**4), ("10⁶", 10**6), ("10⁷", 10**7)):
        peers = {"entmax": lambda y, k=n // 100: budget_bisect(y, k)}
        if n == 10**4:
            A, b = np.ones((1, n)), np.array([n / 100])
            peers |= {"cvxpylayers": bare_cvxpylayers(A, b), "PIQP": bare_piqp(A, b, dense=False)}
        measure(f"Budget {label}", tb.Budget(n // 100), n, torch.float32, peers)
    partition = tb.Partition(rng.integers(0, 10**4, 10**6), 1)
    measure("Partition 10⁶", partition, 10**6, torch.float32, {})
    for n, m, total in ((25, 12, 1), (1000, 50, 10), (10_000, 50, 100)):
        A, b = rng.random((m, n)), np.full(m, float(total))
        peers = {"PIQP": bare_piqp(A, b, dense=n < 100)}
        if n <= 1000:
            peers |= {"cvxpylayers": bare_cvxpylayers(A, b), "DAQP": bare_daqp(A, b)}
            peers[CHECKED] = tb.Polytope(A, b, backend="cvxpylayers").project
        measure(f"Polytope {n}×{m}", tb.Polytope(A, b), n, torch.float64, peers)
    table(["Set", "Method", "Time", "Error", "Peak MB"], rows)

    step, cold, warm, large = "BoostedAscent step", "ours, cold", "ours, warm", "Polytope 1000×50"
    auto = "AutoBoost step"
    ratios = [
        *(
            ((f"Budget {n}", way), (f"Budget {n}", "Adam step"))
            for n in ("10⁴", "10⁶")
            for way in (auto, step)
        ),
        (("Budget 10⁴", "cvxpylayers"), ("Budget 10⁴", auto)),
        (("Budget 10⁶", "entmax"), ("Budget 10⁶", cold)),
        *(
            ((large, peer), (large, way))
            for peer in ("cvxpylayers", "PIQP")
            for way in (auto, step)
        ),
        (("Polytope 25×12", cold), ("Polytope 25×12", "DAQP")),
        *((("Partition 10⁶", way), ("Budget 10⁶", way)) for way in (cold, warm, auto)),
        *((("Budget 10⁷", way), ("Budget 10⁶", way)) for way in (cold, auto, "Adam step")),
    ]
    table(
        ["Time of", "Over time of", "Ratio"],
        [[": ".join(a), ": ".join(b), f"{times[a] / times[b]:.1f}"] for a, b in ratios],
    )


if __name__ == "__main__":
    main()
