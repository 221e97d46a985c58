"""Readers for the public data. DATA is a folder laid out as docs/benchmarks.md describes."""

import csv
import gzip
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import shortest_path


def p_median(data: Path, name: str) -> tuple[np.ndarray, int]:
    """The distances, and p."""
    (n, _, p), *edges = np.loadtxt(data / f"orlib-pmed/{name}.txt", dtype=int)
    graph = np.zeros((n, n))
    for i, j, cost in edges:  # the last cost of a repeated edge wins
        graph[i - 1, j - 1] = graph[j - 1, i - 1] = cost
    return shortest_path(graph), int(p)


def p_median_optima(data: Path) -> dict[str, int]:
    lines = (data / "orlib-pmed/pmedopt.txt").read_text().splitlines()[1:]
    return {name: int(cost) for name, cost in (line.split() for line in lines if line.strip())}


def set_cover(data: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """(elements) × (sets), and the sets' costs."""
    numbers = iter(map(int, (data / f"orlib-scp/{name}.txt").read_text().split()))
    m, n = next(numbers), next(numbers)
    covers, costs = np.zeros((m, n)), np.array([next(numbers) for _ in range(n)], float)
    for row in covers:
        row[[next(numbers) - 1 for _ in range(next(numbers))]] = 1
    return covers, costs


def email(data: Path) -> tuple[Any, np.ndarray]:
    """Who wrote to whom, without loops, and each person's department."""
    folder = data / "snap-email-eu-core"
    arcs = np.loadtxt(folder / "email-Eu-core.txt", dtype=int)
    departments = np.loadtxt(folder / "email-Eu-core-department-labels.txt", dtype=int)[:, 1]
    arcs = arcs[arcs[:, 0] != arcs[:, 1]]
    return sp.csr_array((np.ones(len(arcs)), arcs.T), (len(departments),) * 2), departments


def mnist(data: Path) -> tuple[np.ndarray, np.ndarray]:
    images, labels = (
        np.frombuffer(gzip.decompress((data / f"mnist/t10k-{name}-ubyte.gz").read_bytes()), "u1")
        for name in ("images-idx3", "labels-idx1")
    )
    return images[16:].reshape(-1, 784).astype(np.float32) / 255, labels[8:].astype(np.int64)


def banking(data: Path) -> tuple[list[str], np.ndarray]:
    """Customers' questions, and the number of each one's intent."""
    with open(data / "banking77/test.csv", encoding="utf-8", newline="") as file:
        texts, intents = zip(*list(csv.reader(file))[1:])
    return list(texts), np.unique(intents, return_inverse=True)[1]


def mice(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Protein levels with NaNs, classes, and the mouse that each row is from."""
    import pandas as pd

    frame = pd.read_csv(data / "mice-protein/Data_Cortex_Nuclear.csv")
    mouse = pd.factorize(frame["MouseID"].str.split("_").str[0])[0]
    return frame.iloc[:, 1:78].to_numpy(np.float32), pd.factorize(frame["class"])[0], mouse


def lake(data: Path) -> np.ndarray:
    """The covariance of a lake's pH at 86 places."""
    return np.loadtxt(data / "sfo-merced/sigma.csv", delimiter=",")


def wikitext(data: Path, part: str) -> str:
    """WikiText-2's "valid" or "test", without `<unk>` and the spaces before punctuation."""
    text = gzip.decompress((data / f"wikitext-2/{part}.txt.gz").read_bytes()).decode()
    text = re.sub(r" @(.)@ ", r"\1", text.replace("<unk>", ""))
    return re.sub(r" +", " ", re.sub(r" +([,.;:!?')])", r"\1", text))


def photographs(data: Path, pixels: int) -> torch.Tensor:
    """One of each ImageNet class, in the classes' order, normalized as its models expect."""
    from PIL import Image

    with zipfile.ZipFile(data / "imagenet-sample/images.zip") as archive:
        names = sorted(name for name in archive.namelist() if name.endswith(".jpg"))
        opened = (Image.open(archive.open(name)).convert("RGB") for name in names)
        arrays = np.stack([image.resize((pixels, pixels)) for image in opened])
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    return ((torch.tensor(arrays) / 255 - mean) / deviation).permute(0, 3, 1, 2).contiguous()
