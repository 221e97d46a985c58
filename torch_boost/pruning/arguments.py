"""`prune` and its arguments."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

import torch
from torch import nn

from .._support.inputs import integer, number
from .._support.messages import Stages
from .batches import read_batches, require_whole_batches
from .costs import KINDS
from .pipeline import pruned_models
from .planning import PruneOptions
from .report import Pruned
from .running import Run, Runner, check_call


@overload
def prune(
    model: nn.Module,
    batches: Iterable[Any],
    keep: float = ...,
    *,
    cost: str = ...,
    layers: Iterable[str] | None = ...,
    multiple_of: int = ...,
    uniform: bool = ...,
    run: Run | None = ...,
    progress: bool | None = ...,
) -> Pruned: ...


@overload
def prune(
    model: nn.Module,
    batches: Iterable[Any],
    keep: Sequence[float],
    *,
    cost: str = ...,
    layers: Iterable[str] | None = ...,
    multiple_of: int = ...,
    uniform: bool = ...,
    run: Run | None = ...,
    progress: bool | None = ...,
) -> list[Pruned]: ...


def prune(
    model: nn.Module,
    batches: Iterable[Any],
    keep: float | Sequence[float] = 0.5,
    *,
    cost: str = "multiplications",
    layers: Iterable[str] | None = None,
    multiple_of: int = 1,
    uniform: bool = False,
    run: Run | None = None,
    progress: bool | None = None,
) -> Pruned | list[Pruned]:
    """Make a smaller model: drop neurons, heads and channels, and refit what they fed.

    It takes no gradient step, needs no labels, and never changes `model`.

    Args:
        batches: of tensors, (input, label) pairs or dicts. All are read, and kept until the end.
            One in eight is held out of the fits, so eight or more are best.
        keep: the most that may be left of the whole model's cost, as a share. For a list of shares,
            a list of results is returned, in that order, in less time than one by one.
        cost: "multiplications" of matrix products and convolutions on the first batch, without
            attention's own, or "parameters".
        layers: those whose inputs may be cut, as names or patterns such as "*.down_proj". Channels
            that several layers read are cut only if all of those are named. By default, all.
        multiple_of: each width that changes becomes a multiple of this.
        uniform: groups that are alike keep one width. A Hugging Face model gets it in its config,
            and keeps whole the groups that its config cannot describe.
        run: `run(model, batch)` returns the outputs that should stay the same. By default the
            call is model(tensor), model(**dict), or the same with the first of a pair.
        progress: show a bar. By default it appears on a terminal, after two seconds.

    >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
    >>> batches = torch.randn(512, 8).split(64)
    >>> prune(model, batches, keep=0.5).model[0]
    Linear(in_features=8, out_features=16, bias=True)
    >>> [each.model[0].out_features for each in prune(model, batches, keep=[0.75, 0.25])]
    [24, 8]
    """
    is_list = isinstance(keep, list | tuple) or getattr(keep, "ndim", 0) > 0
    shares = _read_shares(keep if is_list else [keep])
    if cost not in KINDS:
        raise ValueError(f"cost must be one of {KINDS}, got {cost!r}")
    step = integer(multiple_of, "multiple_of")
    sizes = [PruneOptions(share, cost, step, bool(uniform)) for share in shares]
    check_call(model, run)
    runner = Runner(model, read_batches(batches), run)
    if run is None:
        require_whole_batches(model, runner.batches)
    with torch.inference_mode(False), torch.no_grad(), Stages("prune", progress):
        results = pruned_models(model, runner, layers, sizes)
    return results if is_list else results[0]


def _read_shares(given: Any) -> list[float]:
    shares = [number(each, "keep") for each in given]
    if not shares:
        raise ValueError("keep is empty; it must be a share of the model's cost, or a list of some")
    for share, each in zip(shares, given):
        if not 0 < share <= 1:
            raise ValueError(f"keep must be a share of the model's cost, in (0, 1], got {each}")
    return shares
