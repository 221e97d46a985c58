"""An objective with a problem for each example, beside the same formula written by hand.

    python benchmarks/batches.py

A pass builds the objective from its data, as a model's forward pass does, and takes the gradients
in x and in the data. The loop builds an objective for each example. Memory is the most that torch
holds at once, as resident memory mostly shows how the C library reuses its blocks.
"""

import itertools
import statistics
from collections.abc import Callable
from typing import NamedTuple

import torch
from report import duration, table, timed
from torch import Tensor
from torch.nn.functional import normalize

import torch_boost as tb

TOKENS, WIDTH, ROUNDS = 256, 384, 7


class Case(NamedTuple):
    data: Callable[[Tensor], Tensor]  # from the tokens, before the clock starts
    build: Callable[[Tensor], tb.Objective]
    by_hand: Callable[[Tensor, Tensor], Tensor]
    trains_data: bool = True


def cosines(tokens: Tensor) -> Tensor:
    unit = normalize(tokens, dim=-1)
    return (1 + unit @ unit.mT) / 2


def chances(tokens: Tensor) -> Tensor:
    return cosines(tokens).clamp(0, 1) ** 4


def closeness(tokens: Tensor) -> Tensor:
    products = tokens @ tokens.mT
    squares = products.diagonal(dim1=1, dim2=2)
    distances = squares[:, :, None] + squares[:, None] - 2 * products
    return distances.amax((1, 2), keepdim=True) - distances


def facility(similarity: Tensor, x: Tensor) -> Tensor:
    entries, order = similarity.sort(descending=True)
    fires = x[:, None].expand_as(entries).gather(2, order)
    misses = torch.cat([torch.ones_like(fires[..., :1]), 1 - fires[..., :-1]], 2)
    return (entries * fires * misses.cumprod(2)).sum((1, 2))


def coverage(probabilities: Tensor, x: Tensor) -> Tensor:
    return (1 - (1 - probabilities * x[:, None]).prod(2)).sum(1)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("bij,bj->bi", matrix, x)


def square_roots(features: Tensor, x: Tensor) -> Tensor:
    """With the parabola near 0 that `FeatureBased` has, for a finite gradient."""
    loads, least = times(features, x), features.where(features > 0, torch.inf).amin(2)
    share = (loads / least).clamp(max=1)
    return (loads.maximum(least).sqrt() * share * (3 - share) / 2).sum(1)


def volume(kernel: Tensor, x: Tensor) -> Tensor:
    return torch.logdet(torch.eye(TOKENS) + kernel * x[:, None])


def cut(adjacency: Tensor, x: Tensor) -> Tensor:
    loops = adjacency.diagonal(dim1=1, dim2=2)
    return (x * (times(adjacency, 1 - x) - loops * (1 - x))).sum(1)


from_features = tb.FacilityLocation.from_features
CASES = {
    "`FacilityLocation.from_features`": Case(
        torch.clone, from_features, lambda t, x: facility(closeness(t), x)
    ),
    "The same, on frozen tokens": Case(
        torch.clone, from_features, lambda t, x: facility(closeness(t), x), trains_data=False
    ),
    'The same, with `"cosine"`': Case(
        torch.clone,
        lambda t: from_features(t, metric="cosine"),
        lambda t, x: facility(cosines(t), x),
    ),
    "`LogDeterminant.from_features`": Case(
        lambda t: t / WIDTH**0.5, tb.LogDeterminant.from_features, lambda t, x: volume(t @ t.mT, x)
    ),
    "`Coverage`, from the tokens": Case(
        torch.clone, lambda t: tb.Coverage(chances(t)), lambda t, x: coverage(chances(t), x)
    ),
    "`FacilityLocation`": Case(cosines, tb.FacilityLocation, facility),
    "`Coverage`": Case(chances, tb.Coverage, coverage),
    "`LogDeterminant`": Case(cosines, tb.LogDeterminant, volume),
    "`FeatureBased`": Case(lambda t: t.relu().mT.contiguous(), tb.FeatureBased, square_roots),
    "`SaturatedCoverage`": Case(
        cosines, tb.SaturatedCoverage, lambda s, x: times(s, x).minimum(0.1 * s.sum(2)).sum(1)
    ),
    "`GraphCut`": Case(cosines, tb.GraphCut, cut),
    "`Quadratic`": Case(
        lambda t: -cosines(t), tb.Quadratic, lambda h, x: (times(h, x) * (x / 2 - 1)).sum(1)
    ),
    "`Modular`": Case(lambda t: t[..., 0].clone(), tb.Modular, lambda s, x: (s * x).sum(1)),
}


def peak_bytes(work: Callable[[], object]) -> int:
    with torch.profiler.profile(profile_memory=True) as profiler:
        work()
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(itertools.accumulate(e.nbytes() for e in events if e.name() == "[memory]"))


def compare(case: Case, batch: int) -> list[str]:
    data = case.data(torch.randn(batch, TOKENS, WIDTH)).requires_grad_(case.trains_data)
    x = (0.1 * torch.rand(batch, TOKENS)).requires_grad_()
    inputs = [x, data] if case.trains_data else [x]

    def with_gradients(values: Callable[[], Tensor]) -> Callable[[], tuple[Tensor, ...]]:
        return lambda: torch.autograd.grad(values().sum(), inputs)

    ours = with_gradients(lambda: case.build(data)(x))
    by_hand = with_gradients(lambda: case.by_hand(data, x))
    loop = with_gradients(lambda: torch.stack([case.build(d)(row) for d, row in zip(data, x)]))
    torch.testing.assert_close(ours()[0], by_hand()[0], rtol=1e-3, atol=1e-3)
    loop()
    rounds = [[timed(work)[1] for work in (ours, by_hand, loop)] for _ in range(ROUNDS)]
    own, hand, looped = map(statistics.median, zip(*rounds))
    ratios = own / hand, peak_bytes(ours) / peak_bytes(by_hand), own / looped
    return [duration(own), *(f"{ratio:.2f}" for ratio in ratios)]


def main() -> None:
    torch.manual_seed(0)
    for batch in (32, 320):
        header = [f"{batch} examples", "Time", "÷ by hand", "Memory ÷ by hand", "÷ the loop"]
        table(header, ([name, *compare(case, batch)] for name, case in CASES.items()))


if __name__ == "__main__":
    main()
