"""`SubsetSelector` with many picks, and k-center, beside faiss and a plain loop.

    python benchmarks/coresets.py DATA [shares million classes search spread]
    python benchmarks/coresets.py DATA [sparse k_center training wrong_labels]

The error is the sum of each row's squared distance to its nearest pick.
"""

import multiprocessing
import os
import pickle
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import datasets
import faiss
import numpy as np
import torch
import torch.distributed as dist
from pretrained import Encoder
from report import duration, mean_and_error, memory_mb, peak_mb, run_parts, table, timed
from selector import clustered, error
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import pairwise_distances, pairwise_distances_argmin
from torch import nn

import torch_boost as tb
from torch_boost.rows.search import REACH, Index

Array = np.ndarray


def ours(X: Array, k: int, **options: Any) -> Array:
    return tb.SubsetSelector(k, random_state=0, **options).fit(X).indices_


def by_faiss(X: Array, k: int) -> Array:
    means = faiss.Kmeans(X.shape[1], k, niter=10, seed=0, min_points_per_centroid=1)
    means.train(X)
    return faiss.knn(means.centroids, X, 1)[1][:, 0]


def warm_up() -> None:
    ours(clustered(5_000, 20)[0], 400)


def beside_faiss(name: str, X: Array, share: float) -> list[str]:
    k = round(share * len(X))
    (picks, spent), (theirs, peer) = (timed(partial(way, X, k)) for way in (ours, by_faiss))
    ratios = f"{error(X, picks) / error(X, theirs):.3f}", f"{spent / peer:.2f}"
    return [name, f"{share:.0%}", *ratios, duration(spent)]


def shares(data: Path) -> None:
    warm_up()
    X, texts = clustered(10**5, 100)[0], Encoder().eval().encode(datasets.banking(data)[0]).numpy()
    cases = [("100,000 × 128, 100 clusters", X, share) for share in (0.01, 0.1)]
    cases += [("100,000 × 128, 1,000 clusters", clustered(10**5, 1000)[0], 0.1)]
    cases += [("30,000 × 128, 100 clusters", X[:30_000], share) for share in (0.3, 0.5)]
    cases += [("MNIST, 10,000 × 784", datasets.mnist(data)[0], share) for share in (0.01, 0.1, 0.5)]
    cases += [("MiniLM on banking77, 3,080 × 384", texts, 0.1)]
    header = ["Rows", "Kept", "Error / k-means'", "Time / faiss's", "Time"]
    table(header, (beside_faiss(*case) for case in cases))


def tenth_of(n: int) -> tuple[float, float, float]:
    """In a process of its own, whose peak memory includes the imports and X."""
    warm_up()
    X = clustered(n, 100)[0]
    selector, spent = timed(lambda: tb.SubsetSelector(fraction=0.1, random_state=0).fit(X))
    peak, some = memory_mb("VmHWM"), np.arange(0, n, n // 10_000)
    exact = faiss.knn(X[some], selector.rows_, 1)[0].sum()
    return spent, peak, np.square(X[some] - selector.rows_[selector.labels_[some]]).sum() / exact


def million(data: Path) -> None:
    rows = []
    for n in (10**5, 10**6):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            spent, peak, excess = pool.apply(tenth_of, (n,))
        rows.append([f"{n:,}", duration(spent), f"{peak / 1024:.1f}", f"{excess:.4f}"])
    table(["A tenth of", "Time", "Peak GB", "`error_` / the true error"], rows)


def classes(data: Path, quota: int = 10) -> None:
    warm_up()
    X, y = clustered(10**5, 1000)
    members = [np.flatnonzero(y == label) for label in range(1000)]
    selector, spent = timed(lambda: tb.SubsetSelector(per_class=quota, random_state=0).fit(X, y))
    theirs, peer = timed(lambda: [by_faiss(X[at], quota) for at in members])
    ratio = selector.error_ / sum(error(X[at], picks) for at, picks in zip(members, theirs))
    table(
        ["100,000 × 128", "Error / that of k-means in each class", "Time / faiss's", "Time"],
        [["10 of each of 1,000 classes", f"{ratio:.3f}", f"{spent / peer:.2f}", duration(spent)]],
    )


def search(data: Path, count: int = 30) -> None:
    def own(X: Array) -> Array:
        points, alike = torch.from_numpy(X), np.zeros(len(X), np.int64)
        return Index(points, alike, "euclidean", REACH).search(points, alike, count)[0]

    def by_index(kind: str, X: Array) -> Array:
        cells = 8 * len(X) // REACH
        index = faiss.index_factory(X.shape[1], f"IVF{cells},Flat" if kind == "IVF" else "HNSW16")
        faiss.ParameterSpace().set_index_parameters(
            index, "nprobe=8" if kind == "IVF" else "efSearch=32"
        )
        index.train(X)
        index.add(X)
        return index.search(X, count)[1]

    rows = []
    for name, X in (
        ("100,000 × 128", clustered(10**5, 100)[0]),
        ("MNIST", datasets.mnist(data)[0]),
    ):
        true, cells = faiss.knn(X[:1000], X, count)[1], []
        for way in (own, partial(by_index, "IVF"), partial(by_index, "HNSW")):
            found, spent = timed(partial(way, X))
            recall = np.mean([np.isin(each, other).mean() for each, other in zip(true, found)])
            cells.append(f"{recall:.3f}, {duration(spent)}")
        rows.append([name, *cells])
    table(["30 neighbours: recall, time", "Ours", "faiss IVF", "faiss HNSW"], rows)


def fit_shard(rank: int, shard: Array, ranks: int, store: str, options: dict[str, Any]) -> Any:
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
    selector = tb.SubsetSelector(random_state=0, **options)
    tb.SubsetSelector(300, effort=0.01).fit_shards(shard[:500])  # so that kernels are loaded
    rise = peak_mb(lambda: selector.fit_shards(shard))
    dist.destroy_process_group()
    return selector, rise


def sharded(X: Array, ranks: int, **options: Any) -> tuple[Any, float]:
    """Rank 0's selector, and the most that any rank's memory rose."""
    with (
        tempfile.TemporaryDirectory() as folder,
        multiprocessing.get_context("spawn").Pool(ranks) as pool,
    ):
        shards = enumerate(np.array_split(X, ranks))
        found = pool.starmap(
            fit_shard, [(*s, ranks, f"{folder}/store", options) for s in shards], 1
        )
    return found[0][0], max(rise for _, rise in found)


def streamed(X: Array, **options: Any) -> Any:
    selector = tb.SubsetSelector(random_state=0, **options)
    for chunk in np.array_split(X, 20):
        selector.partial_fit(chunk)
    return selector


def spread(data: Path) -> None:
    rows, plane = [], np.random.default_rng(0).random((50_000, 2), np.float32)
    cases = {"MNIST": datasets.mnist(data), "50,000 × 128": clustered(50_000, 50)}
    for name, (X, labels) in (cases | {"50,000 × 2": (plane, plane[:, 0])}).items():
        k = len(X) // 10
        once = error(X, ours(X, k))
        for order, Z in (("shuffled", X), ("sorted", X[np.argsort(labels, kind="stable")])):
            (selector, rise), stream = sharded(Z, 4, budget=k), streamed(Z, budget=k)
            ratios = [f"{error(Z, each.indices_) / once:.3f}" for each in (selector, stream)]
            rows.append([name, order, ratios[0], f"{rise:.0f}", ratios[1]])
    table(
        ["A tenth: error / one fit's", "Order", "Four ranks", "MB more on a rank", "Stream"], rows
    )


def gains_on_texts(texts: list[str], k: int) -> list[str]:
    """Each way's gain over random picks, as a share of that of the whole matrix, and its time."""
    X, rng = TfidfVectorizer(ngram_range=(1, 2)).fit_transform(texts), np.random.default_rng(0)

    def cosine_error(picks: Array) -> float:
        return pairwise_distances(X, X[picks], metric="cosine").min(1).sum()

    def by_sample() -> Array:
        with mock.patch("torch_boost.rows.job._WHOLE_MATRIX_UP_TO", 0):
            return ours(X, k, metric="cosine")

    def by_k_means() -> Array:
        centres = KMeans(k, random_state=0).fit(X).cluster_centers_
        return pairwise_distances_argmin(centres, X, metric="cosine")

    at_random = np.mean([cosine_error(rng.permutation(len(texts))[:k]) for _ in range(5)])
    whole = partial(ours, X, k, metric="cosine", neighbors=None)
    runs = [timed(way) for way in (whole, by_sample, by_k_means)]
    gains = [at_random - cosine_error(picks) for picks, _ in runs]
    cells = [f"{gain / gains[0]:.3f}, {duration(spent)}" for gain, (_, spent) in zip(gains, runs)]
    return [f"{X.shape[0]:,} × {X.shape[1]:,}", str(k), *cells]


def sparse(data: Path) -> None:
    sentences = [s for s in datasets.wikitext(data, "test").split(". ") if len(s.split()) > 4]
    corpora = {"banking77": datasets.banking(data)[0], "WikiText-2": sentences[:8000]}
    gains_on_texts(sentences[:1000], 10)  # so that kernels are loaded
    header = ["TF-IDF: gain, time", "Shape", "k", "Whole matrix", "Beyond 4,000 rows", "k-means"]
    cases = [(name, k) for name in corpora for k in (30, 300)]
    table(header, ([name, *gains_on_texts(corpora[name], k)] for name, k in cases))


def plain_farthest_first(X: Array, first: int, k: int) -> float:
    lengths, distances, pick = np.vecdot(X, X), np.full(len(X), np.inf, X.dtype), first
    for _ in range(k):
        found = X @ (-2 * X[pick]) + lengths + lengths[pick]
        pick = np.minimum(distances, found, out=distances).argmax()
    return float(distances.max() ** 0.5)


def k_center(data: Path, k: int = 6_000) -> None:
    X, options = clustered(60_000, 100)[0], {"budget": k, "objective": "k_center"}
    first = ours(X, 1, objective="k_center")[0]
    once, spent = timed(lambda: tb.SubsetSelector(**options).fit(X))
    radius, peer = timed(partial(plain_farthest_first, X, first, k))
    stream, rows = streamed(X, **options), []
    for name, found in (
        ("`fit`", once),
        ("Two ranks", sharded(X, 2, **options)[0]),
        ("Stream", stream),
    ):
        true = faiss.knn(X, found.rows_, 1)[0].max() ** 0.5
        rows.append(
            [name, *(f"{r / radius:.3f}" for r in (true, found.radius_, found.radius_bound_))]
        )
    table(
        ["6,000 of 60,000 × 128, over the loop's radius", "Radius", "`radius_`", "`radius_bound_`"],
        rows,
    )
    print(f"Time {duration(spent)}, {spent / peer:.2f} of the loop's; the stream holds", end=" ")
    print(f"{len(pickle.dumps(stream)) / X.nbytes:.2f} of X")


def trained(data: Path, way: str, share: float, seed: int) -> tuple[float, float, float]:
    """The test accuracy after 30 epochs, or 600 steps if that is more, and the two times."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    (X, y), order = datasets.mnist(data), np.random.default_rng(seed).permutation(10_000)
    pool, test = order[:8000], order[8000:]
    selector = tb.SubsetSelector(
        fraction=share, per_class="proportional", objective=way, random_state=seed
    )
    picks, selecting = np.arange(round(8000 * share)), 0.0
    if way != "random":
        picks, selecting = timed(lambda: selector.fit(X[pool], y[pool]).indices_)
    inputs, labels = torch.tensor(X[pool[picks]]), torch.tensor(y[pool[picks]])
    model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    optimizer = torch.optim.AdamW(model.parameters())

    def train() -> None:
        for batch in torch.randint(len(picks), (max(30 * len(picks) // 64, 600), 64)):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimizer.step()

    spent = timed(train)[1]
    return (model(torch.tensor(X[test])).argmax(1).numpy() == y[test]).mean(), selecting, spent


def training(data: Path, seeds: int = 4) -> None:
    def cell(way: str, share: float) -> str:
        runs = pool.starmap(trained, [(data, way, share, seed) for seed in range(seeds)], 1)
        accuracies, selecting, spent = np.transpose(runs)
        return (
            f"{mean_and_error(accuracies)}, {np.median(selecting):.1f} + {np.median(spent):.1f} s"
        )

    ways = ("facility_location", "k_center", "random")
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        rows = [[f"{share:.0%}", *(cell(way, share) for way in ways)] for share in (0.01, 0.1, 0.3)]
        rows.append(["All", "", "", cell("random", 1)])
    table(["Accuracy, selecting + training", "Selected", "k-center", "Random"], rows)


def wrong_labels(data: Path) -> None:
    """A tenth of MNIST's labels are changed to another class."""
    (X, y), rng = datasets.mnist(data), np.random.default_rng(0)
    is_wrong = rng.random(len(y)) < 0.1
    labels = (y + is_wrong * rng.integers(1, 10, len(y))) % 10

    def share_wrong(fraction: float, per_class: str | None) -> str:
        selector = tb.SubsetSelector(fraction=fraction, per_class=per_class, random_state=0)
        return f"{is_wrong[selector.fit(X, labels).indices_].mean():.2f}"

    table(
        ["Picks with a wrong label", "With quotas", "Without"],
        [
            [f"{share:.0%} kept", share_wrong(share, "proportional"), share_wrong(share, None)]
            for share in (0.01, 0.1, 0.3)
        ],
    )


if __name__ == "__main__":
    parts = [shares, million, classes, search, spread, sparse, k_center, training, wrong_labels]
    run_parts(__doc__, parts)
