"""`SubsetSelector` beside FasterPAM, faiss's k-means, apricot's streaming, and its own single fit.

    python benchmarks/selector.py DATA [mnist large million stream shards]

The error is the sum of each row's squared distance to its nearest pick.
"""

import multiprocessing
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import torch
import torch.distributed as dist
from report import duration, memory_mb, run_parts, table, timed
from sklearn.metrics import pairwise_distances

import torch_boost as tb


def error(X: np.ndarray, picks: np.ndarray) -> float:
    import faiss

    blocks = (
        np.ascontiguousarray(X[first : first + 100_000]) for first in range(0, len(X), 100_000)
    )
    return sum(faiss.knn(block, X[np.sort(picks)], 1)[0].sum(dtype=np.float64) for block in blocks)


def ours(X: np.ndarray, k: int) -> np.ndarray:
    return tb.SubsetSelector(k, random_state=0).fit(X).indices_


def warm_up() -> None:
    for k in (5, 400):
        ours(clustered(5_000, 20)[0], k)


def clustered(n: int, clusters: int, spread: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian clusters in 128 dimensions, whose centres are `spread` times the noise."""
    rng = np.random.default_rng(0)
    labels, X = rng.integers(clusters, size=n), rng.standard_normal((n, 128), np.float32)
    centres = spread * rng.standard_normal((clusters, 128), np.float32)
    for first in range(0, n, 100_000):
        X[first : first + 100_000] += centres[labels[first : first + 100_000]]
    return X, labels


def mnist(data: Path) -> None:
    from kmedoids import fasterpam

    warm_up()
    X, rows = datasets.mnist(data)[0], []
    squared, building = timed(lambda: pairwise_distances(X, squared=True))
    for k in (10, 100):
        peers = [timed(partial(fasterpam, squared, k, random_state=seed)) for seed in range(3)]
        cost = np.mean([error(X, r.medoids) for r, _ in peers])
        peer = building + np.median([t for _, t in peers])
        picks, spent = timed(partial(ours, X, k))
        rows.append([k, f"{error(X, picks) / cost:.4f}", f"{spent / peer:.2f}", duration(spent)])
    table(
        ["MNIST, k", "Error / FasterPAM's mean", "Time / FasterPAM's with its matrix", "Time"], rows
    )


def kmeans_rows(X: np.ndarray, k: int) -> np.ndarray:
    import faiss

    means = faiss.Kmeans(X.shape[1], k, seed=0)
    means.train(X)
    return faiss.knn(means.centroids, X, 1)[1][:, 0]


def mapped_fit(path: str, k: int) -> tuple[np.ndarray, float, float]:
    """In a process of its own, whose peak memory includes the imports and the mapped file."""
    warm_up()
    return *timed(partial(ours, np.load(path, mmap_mode="r"), k)), memory_mb("VmHWM")


def beside_kmeans(n: int, k: int, cases: list[tuple[int, float]]) -> None:
    rows = []
    for clusters, spread in cases:
        X = clustered(n, clusters, spread)[0]
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1) as pool,
        ):
            np.save(f"{folder}/X.npy", X)
            picks, spent, peak = pool.apply(mapped_fit, (f"{folder}/X.npy", k))
        theirs, peer = timed(partial(kmeans_rows, X, k))
        ratios = f"{error(X, picks) / error(X, theirs):.4f}", f"{spent / peer:.1f}"
        rows.append([f"{clusters} clusters", *ratios, duration(spent), f"{peak / 1024:.1f}"])
    table(
        [f"{n:,} × 128, k = {k:,}", "Error / k-means'", "Time / faiss's", "Time", "Peak GB"], rows
    )


def large(data: Path) -> None:
    beside_kmeans(10**5, 100, [(100, 1), (20, 3), (1000, 0.7), (1, 0)])


def million(data: Path) -> None:
    beside_kmeans(10**6, 1000, [(1000, 1), (100, 1)])


def labelled(data: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    return {"MNIST": datasets.mnist(data), "50,000 × 128, 50 clusters": clustered(50_000, 50)}


def stream(data: Path, k: int = 50) -> None:
    from apricot import FacilityLocationSelection

    rows = []
    for name, (X, labels) in labelled(data).items():
        once = error(X, ours(X, k))
        for order, rows_in_order in (
            ("shuffled", X),
            ("by class", X[np.argsort(labels, kind="stable")]),
        ):
            cells = []
            selectors = (tb.SubsetSelector(k, random_state=0), FacilityLocationSelection(k))
            for selector, answer in zip(selectors, ("indices_", "ranking")):
                picks = feed(selector, answer, rows_in_order)
                cells.append(f"{error(rows_in_order, picks) / once:.3f}")
            rows.append([name, order, *cells])
    table(
        ["Stream of 20 chunks", "Order", "Error / one fit's", "apricot's"],
        rows,
    )


def feed(selector: Any, answer: str, X: np.ndarray) -> np.ndarray:
    for chunk in np.array_split(X, 20):
        selector.partial_fit(chunk if answer == "indices_" else chunk.astype(np.float64))
    return np.asarray(getattr(selector, answer))


def fit_shard(rank: int, shard: np.ndarray, k: int, store: str) -> np.ndarray:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    picks = tb.SubsetSelector(k, random_state=0).fit_shards(shard).indices_
    dist.destroy_process_group()
    return picks


def shards(data: Path, k: int = 50) -> None:
    rows = []
    for name, (unsorted, labels) in labelled(data).items():
        X = unsorted[np.argsort(labels, kind="stable")]
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(2) as pool,
        ):
            parts = enumerate(np.split(X, [len(X) // 3]))
            picks, _ = pool.starmap(
                fit_shard, [(rank, part, k, f"{folder}/store") for rank, part in parts], 1
            )
        rows.append([name, f"{error(X, picks) / error(X, ours(X, k)):.4f}"])
    table(["Two ranks, sorted by class and split 1 : 2", "Error / one process's"], rows)


if __name__ == "__main__":
    run_parts(__doc__, [mnist, large, million, stream, shards])
