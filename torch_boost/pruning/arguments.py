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
    """One-shot structured pruning: remove neurons, heads and channels, and refit what they fed.

    It needs only calibration data, with no labels. It takes no gradient step, and never changes
    `model`.

    Args:
        model: a plain module that `copy.deepcopy` can copy. It runs in eval mode.
        batches: the calibration data, as a list, a `DataLoader` or an iterator. All of it is read
            and kept. Lengths may differ.
        keep: the most that may be left of the whole model's cost, as a share. A list of shares is
            quicker than a call for each, and gives the same results.
        cost: "multiplications" of matrix products and convolutions on the first batch, which is
            half their FLOPs. Or "parameters", which includes embeddings.
        layers: those whose inputs may be cut, as names or patterns such as `"*.down_proj"`.
            Channels that several layers read are cut only if all of those are named. By default,
            all.
        multiple_of: each width that changes becomes a multiple of this. It counts channels, so
            heads of 64 already meet 8. In a concatenation it holds for each part.
        uniform: dependency groups with the same number and size of units keep one width. A Hugging
            Face model gets it in its config, so that `from_pretrained` loads the result. Its heads,
            and any group that no field of the config sets, are then left whole.
        run: `run(model, batch)` returns the outputs that should stay the same. It must use the
            model that it is given, which is a copy.
        progress: as for `select`. Once the dependency groups are found, the time left is right
            within a factor of two or so.

    Returns:
        A `Pruned`, or for a list of shares a list of them in that order.

    Raises:
        ValueError: `keep` cannot be reached, and the message says what can. Or `batches` is empty,
            or the model's outputs are not finite, hold no floats, or change their shapes.
        TypeError: `model` is a DDP, compiled or scripted wrapper.
        MemoryError: the work cannot fit. Prune some `layers` at a time, each from the last result.

    Examples:
        >>> import torch, torch_boost as tb
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4))
        >>> batches = torch.randn(512, 8).split(64)
        >>> tb.prune(model, batches, keep=0.5).model[0]
        Linear(in_features=8, out_features=16, bias=True)
        >>> [each.model[0].out_features for each in tb.prune(model, batches, keep=[0.75, 0.25])]
        [24, 8]

    How a batch is passed:
        - A tensor, an array or a list of strings is passed as `model(batch)`, and a dict as
          `model(**batch)`.
        - Of an (input, label) pair, only the input is passed. If the second part could be meant for
          `forward`, there is a warning, or an error if it looks like a mask.
        - Three parts or more need `run`, as in `lambda model, batch: model(*batch)`.

        Tensors are moved to the model's device. Without `run`, floats also get its dtype. An
        iterator's batches are copied, so it may fill one buffer again and again.

    Which batches to give:
        - Eight or more. One in eight is held out of the fits, to judge them: the fifth, the
          thirteenth and so on, or the middle one of fewer. Of two batches that is half. A lone one
          is used for both, so that `error` is then too low.
        - Make the first a typical one, and not large. The dependency groups and costs are found on
          it, in about thirty passes.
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
