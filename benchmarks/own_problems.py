"""The problems of own.py: utilities as users write them, most of which are not multilinear.

A utility takes x, of shape (..., n), and the numbers of the rows in a batch.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

import datasets
import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import TruncatedSVD
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from torch import Tensor, nn
from torch.nn import functional

import torch_boost as tb

Utility = Callable[[Tensor, Tensor], Tensor]
TRIALS_AT_ONCE = 100  # of greedy's; more would take too much memory


class Problem:
    """Maximize f over all its `rows`, with `usage`·x ≤ `limits`."""

    def __init__(self, name: str, f: Utility, rows: int, usage: Tensor, limits: Tensor) -> None:
        self.name, self.f, self.rows = name, f, rows
        self.usage, self.limits, self.n = usage.float(), limits.float(), usage.shape[1]
        self.only_counts = bool((self.usage.sum(0) == 1).all() and (self.usage % 1 == 0).all())

    @property
    def constraint(self) -> tb.Constraint:
        if len(self.usage) == 1:
            return tb.Budget(self.limits[0], weights=None if self.only_counts else self.usage[0])
        if self.only_counts:
            return tb.Partition(self.usage.argmax(0), self.limits)
        return tb.Polytope(self.usage, self.limits)

    @torch.no_grad()
    def value(self, x: Tensor) -> Tensor:
        return self.f(x, torch.arange(self.rows))

    def top(self, scores: Tensor) -> Tensor:
        """The items in order of their scores, each taken if it still fits."""
        x, left = torch.zeros(self.n), self.limits.clone()
        for item in scores.argsort(descending=True, stable=True).tolist():
            if (self.usage[:, item] <= left).all():
                x[item], left = 1, left - self.usage[:, item]
        return x

    def share(self, x: Tensor) -> float:
        """0 for the mean of random subsets, and 1 for greedy's."""
        return float((self.value(x) - self.random) / (self.value(self.greedy) - self.random))

    @cached_property
    def random(self) -> Tensor:
        scores = torch.rand(30, self.n, generator=torch.Generator().manual_seed(0))
        return torch.stack([self.value(self.top(each)) for each in scores]).mean()

    @cached_property
    def greedy(self) -> Tensor:
        """With costs, the better of greedy by gain and by gain for its cost."""
        ways = [torch.ones(self.n)]
        if not self.only_counts:
            ways.append((self.usage / self.limits[:, None]).sum(0))
        return max(map(self._greedy_by, ways), key=self.value)

    def _greedy_by(self, costs: Tensor) -> Tensor:
        x = torch.zeros(self.n)
        while True:
            fits = (self.usage <= (self.limits - self.usage @ x)[:, None]).all(0)
            (items,) = (fits & (x == 0)).nonzero(as_tuple=True)
            if not len(items):
                return x
            trials = (x + functional.one_hot(some, self.n) for some in items.split(TRIALS_AT_ONCE))
            gains = torch.cat([self.value(some) for some in trials]) - self.value(x)
            x[items[(gains / costs[items]).argmax()]] = 1


def count(n: int, k: int) -> tuple[Tensor, Tensor]:
    return torch.ones(1, n), torch.tensor([k])


def quotas(labels: Tensor, each: int) -> tuple[Tensor, Tensor]:
    usage = labels == labels.unique()[:, None]
    return usage, torch.full((len(usage),), each)


def knapsacks(n: int, number: int, total: int) -> tuple[Tensor, Tensor]:
    return 1 + 4 * torch.rand(number, n), torch.full((number,), total)


# The utilities. `cosine`, like the other matrices, has a column for each item.


def prototypes(cosine: Tensor, agrees: Tensor, width: float = 0.1) -> Utility:
    """The log-likelihood of each row's label, under the votes of the chosen items near it."""
    votes = ((cosine - 1) / width).exp()
    right, prior = votes * agrees, 0.3 * votes.mean()
    chance = agrees.float().mean()
    return lambda x, b: (
        ((x @ right[b].T + prior * chance) / (x @ votes[b].T + prior)).log().mean(-1)
    )


def kernel_mean(rows: Tensor, items: Tensor, k: int) -> Utility:
    """Minus the squared distance between the mean embeddings of the rows and the chosen items."""
    across, among = ((2 * points @ items.T - 2).exp() for points in (rows, items))
    return lambda x, b: 2 * x @ across[b].mean(0) / k - (x @ among * x).sum(-1) / k**2


def hard_maximum(similarity: Tensor) -> Utility:
    return lambda x, b: (similarity[b] * x.unsqueeze(-2)).amax(-1).mean(-1)


def of_sums(bend: Callable[[Tensor], Tensor], weights: Tensor, floor: float = 0) -> Utility:
    return lambda x, b: bend(x @ weights[b].T + floor).mean(-1)


def capped(sums: Tensor) -> Tensor:
    return sums.clamp(max=1)


def coverage(chances: Tensor) -> Utility:
    return lambda x, b: 1 - (1 - chances[b] * x.unsqueeze(-2)).prod(-1).mean(-1)


def design(rows: Tensor, items: Tensor, ridge: float) -> Utility:
    """Minus the variance of a linear model's predictions, once the chosen items have labels."""

    def f(x: Tensor, b: Tensor) -> Tensor:
        information = (items.T * x.unsqueeze(-2)) @ items + ridge * torch.eye(items.shape[1])
        return -(information.inverse() * (rows[b].T @ rows[b])).sum((-1, -2)) / len(b)

    return f


def masked_inputs(network: nn.Module, inputs: Tensor, labels: Tensor) -> Utility:
    """A frozen classifier's log-likelihood, with x as a mask on what it reads."""
    is_label = functional.one_hot(labels)

    def f(x: Tensor, b: Tensor) -> Tensor:
        logits = network(inputs[b] * x.unsqueeze(-2))
        return (logits.log_softmax(-1) * is_label[b]).sum(-1).mean(-1)

    return f


def attention(cosine: Tensor, values: Tensor, width: float = 0.15) -> Utility:
    """Minus the error of attention's output, with only the chosen keys kept."""
    weights = ((cosine - 1) / width).exp()
    whole = weights @ values / weights.sum(1, keepdim=True)

    def f(x: Tensor, b: Tensor) -> Tensor:
        kept = weights[b] @ (x[..., None] * values) / (x @ weights[b].T + 1e-6)[..., None]
        return -(kept - whole[b]).square().sum(-1).mean(-1)

    return f


def log_determinant(items: Tensor, noise: float) -> Utility:
    """The information that noisy readings give. It has no batches."""
    identity = torch.eye(items.shape[1])
    return lambda x, b: (identity + (items.T * x.unsqueeze(-2)) @ items / noise).logdet()


def mean_error(predictions: Tensor, targets: Tensor) -> Utility:
    """Minus the squared error of the chosen predictors' mean."""
    return lambda x, b: (
        -(x @ predictions[b].T / (x.sum(-1, keepdim=True) + 1e-3) - targets[b]).square().mean(-1)
    )


def classifier(inputs: Tensor, labels: Tensor, width: int) -> nn.Sequential:
    layers = nn.Linear(inputs.shape[1], width), nn.ReLU(), nn.Linear(width, int(labels.max()) + 1)
    network = nn.Sequential(*layers)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for batch in torch.randint(len(inputs), (400, 128)):
        optimizer.zero_grad()
        functional.cross_entropy(network(inputs[batch]), labels[batch]).backward()
        optimizer.step()
    return network.requires_grad_(False)


# The problems.


def small_mnist(data: Path) -> tuple[Tensor, Tensor]:
    """Shuffled, centred images of 14 × 14 pixels, and their digits."""
    images, digits = map(torch.tensor, datasets.mnist(data))
    order = torch.randperm(len(images))
    images = functional.avg_pool2d(images.view(-1, 1, 28, 28), 2).flatten(1)[order]
    return images - images.mean(0), digits[order]


def twelve(data: Path) -> Iterator[Problem]:
    """Tuning problems under a count, on MNIST."""
    torch.manual_seed(0)
    X, y = small_mnist(data)
    items, rows = functional.normalize(X[:1900]).split([400, 1500])
    cosine, axes = rows @ items.T, torch.pca_lowrank(rows, 16)[2]
    close, network = (cosine - 0.3).relu(), classifier(X[3000:], y[3000:], 64)
    forest = ExtraTreesClassifier(200, max_depth=7, random_state=0).fit(X[5000:7000], y[5000:7000])
    votes = np.array([tree.predict_proba(X[:1500].numpy()) for tree in forest], np.float32)
    right_votes = torch.tensor(votes)[:, range(1500), y[:1500]].T.contiguous()
    for name, f, n, k in (
        ("prototypes", prototypes(cosine, y[400:1900, None] == y[:400]), 400, 30),
        ("kernel mean", kernel_mean(rows, items, 20), 400, 20),
        ("hard maximum", hard_maximum(cosine.relu()), 400, 15),
        ("soft maximum", of_sums(torch.log, ((cosine - 1) / 0.1).exp(), 1e-5), 400, 15),
        ("square roots", of_sums(torch.sqrt, close, 1e-4), 400, 15),
        ("capped sums", of_sums(capped, (cosine > 0.5).float()), 400, 15),
        ("coverage", coverage(1.3 * close), 400, 15),
        ("design", design(rows @ axes, items @ axes, 0.02), 400, 18),
        ("ensemble", of_sums(torch.log, right_votes / 8, 0.01), 200, 8),
        ("frozen inputs", masked_inputs(network, X[:1500], y[:1500]), 196, 25),
        ("frozen neurons", masked_inputs(network[2], network[:2](X[:1500]), y[:1500]), 64, 14),
        ("attention", attention(cosine[:, :256], items[:256] @ axes), 256, 20),
    ):
        yield Problem(name, f, 1500, *count(n, k))


def other_limits(data: Path) -> Iterator[Problem]:
    """Tuning problems under quotas, costs, and very small or large counts, on MNIST."""
    torch.manual_seed(1)
    X, y = small_mnist(data)
    items, rows = functional.normalize(X[:2100]).split([600, 1500])
    cosine, axes = rows @ items.T, torch.pca_lowrank(rows, 16)[2]
    voting = prototypes(cosine, y[600:2100, None] == y[:600])
    soft_maximum = of_sums(torch.log, ((cosine - 1) / 0.1).exp(), 1e-5)
    roots = of_sums(torch.sqrt, (cosine - 0.3).relu(), 1e-4)
    variance = design(rows @ axes, items @ axes, 0.02)
    masked = masked_inputs(classifier(X[3000:], y[3000:], 64), X[:1500], y[:1500])
    for name, f, limits in (
        ("prototypes, quotas", voting, quotas(y[:600], 1)),
        ("prototypes, knapsack", voting, knapsacks(600, 1, 50)),
        ("soft maximum, k = 4", soft_maximum, count(600, 4)),
        ("soft maximum, k = 100", soft_maximum, count(600, 100)),
        ("soft maximum, 3 knapsacks", soft_maximum, knapsacks(600, 3, 40)),
        ("square roots, 40 quotas", roots, quotas(torch.arange(600) % 40, 1)),
        ("design, knapsack", variance, knapsacks(600, 1, 40)),
        ("frozen inputs, 2 knapsacks", masked, knapsacks(196, 2, 80)),
    ):
        yield Problem(name, f, 1500, *limits)


def built_in(data: Path) -> Iterator[Problem]:
    """The package's own objectives. Only the first two are multilinear."""
    torch.manual_seed(2)
    items, rows = functional.normalize(small_mnist(data)[0][:1900]).split([400, 1500])
    close = (rows @ items.T - 0.3).relu()
    for f in (
        tb.FacilityLocation((rows @ items.T).relu()),
        tb.Coverage(1.3 * close),
        tb.FeatureBased(close),
        tb.SaturatedCoverage(close, 0.05),
    ):
        yield Problem(type(f).__name__, f, 1500, *count(400, 15))
    information = tb.LogDeterminant(20 * items[:150] @ items[:150].T)
    yield Problem("LogDeterminant", lambda x, b: information(x), 1, *count(150, 15))


def large(data: Path) -> Iterator[Problem]:
    """200 of 10,000 images, to serve 3,000 of them. No image serves itself."""
    torch.manual_seed(0)
    items = functional.normalize(small_mnist(data)[0])
    cosine = (items[:3000] @ items.T).fill_diagonal_(-1)
    for name, bend, weights, floor in (
        ("soft maximum", torch.log, ((cosine - 1) / 0.1).exp(), 1e-5),
        ("square roots", torch.sqrt, (cosine - 0.6).relu(), 1e-4),
    ):
        problem = Problem(name, of_sums(bend, weights, floor), 3000, *count(10_000, 200))
        problem.greedy = _lazy_greedy(bend, weights.T.contiguous(), floor, 200)
        yield problem


def _lazy_greedy(bend: Callable[[Tensor], Tensor], columns: Tensor, floor: float, k: int) -> Tensor:
    """Greedy's subset for `of_sums`, whose gains can only fall."""
    x, sums = torch.zeros(len(columns)), torch.full_like(columns[0], floor)
    gains = torch.full_like(x, torch.inf)
    while x.sum() < k:
        item = gains.argmax()
        gains[item] = (bend(sums + columns[item]) - bend(sums)).sum()
        if gains[item] >= gains.max():
            x[item], gains[item], sums = 1, -torch.inf, sums + columns[item]
    return x


def new_problems(data: Path) -> Iterator[Problem]:
    """These played no part in choosing the rule or its constants. Keep it so."""
    torch.manual_seed(0)
    yield from _on_banking(data)
    yield from _on_tables(data)
    arcs, departments = datasets.email(data)
    reaches = torch.tensor(arcs.T.toarray(), dtype=torch.float32) + torch.eye(len(departments))
    n, by_department = len(reaches), quotas(torch.tensor(departments), 1)
    yield Problem("e-mail, capped sums, quotas", of_sums(capped, reaches), n, *by_department)
    yield Problem("e-mail, tanh, knapsack", of_sums(torch.tanh, reaches), n, *knapsacks(n, 1, 40))
    sensors = torch.linalg.cholesky(torch.tensor(datasets.lake(data))).float()
    information = log_determinant(sensors, 0.01 * float(sensors.square().sum(1).mean()))
    yield Problem("lake, log-determinant", information, 1, *count(len(sensors), 10))


def _on_banking(data: Path) -> Iterator[Problem]:
    texts, intents = datasets.banking(data)
    words = TfidfVectorizer(min_df=3).fit_transform(texts)
    topics = torch.tensor(TruncatedSVD(64, random_state=0).fit_transform(words)).float()
    items, rows = functional.normalize(topics[::5]), functional.normalize(topics[1::2])
    cosine, labels, n = rows @ items.T, torch.tensor(intents), len(items)
    voting = prototypes(cosine, labels[1::2, None] == labels[::5])
    has_word = torch.tensor(words[::5].toarray() > 0).float().T.contiguous()
    for name, f, size, limits in (
        ("prototypes, quotas", voting, len(rows), quotas(labels[::5], 2)),
        ("kernel mean", kernel_mean(rows, items, 40), len(rows), count(n, 40)),
        ("attention", attention(cosine, items[:, :16]), len(rows), count(n, 50)),
        ("design, 3 knapsacks", design(rows, items, 0.1), len(rows), knapsacks(n, 3, 100)),
        (
            "log counts of words, by length",
            of_sums(torch.log, has_word, 0.3),
            len(has_word),
            (has_word.sum(0, keepdim=True).clamp(min=1), torch.tensor([300])),
        ),
    ):
        yield Problem(f"banking, {name}", f, size, *limits)


def _on_tables(data: Path) -> Iterator[Problem]:
    levels, classes, _ = map(torch.tensor, datasets.mice(data))
    levels = (levels - levels.nanmean(0)).nan_to_num()
    levels /= levels.std(0)
    masked = masked_inputs(classifier(levels, classes, 32), levels, classes)
    yield Problem("mice, frozen inputs", masked, len(levels), *count(77, 12))
    averaged = mean_error(levels[:, 1:], levels[:, 0])
    yield Problem("mice, mean of predictors", averaged, len(levels), *count(76, 6))

    images, digits = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    network = classifier(images, digits, 256)
    masked = masked_inputs(network[2], network[:2](images), digits)
    yield Problem("digits, frozen neurons, knapsack", masked, len(images), *knapsacks(256, 1, 60))
    items, rows = functional.normalize(images - images.mean(0)).tensor_split([500])
    cubes = of_sums(lambda sums: sums ** (1 / 3), (rows @ items.T).relu() ** 3, 1e-6)
    yield Problem("digits, 3-norms, quotas", cubes, len(rows), *quotas(digits[:500], 2))
