"""Count a gate's batches where it learns: at the end of each backward pass that reaches it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from .._support import distributed
from .._support.distributed import ProcessGroup
from .._support.torch_private import after_backward, is_for_gradients, is_recomputation, untraced


@dataclass
class Use:
    """One use of the weights by a forward pass."""

    batches_before: int
    ranks: list[ProcessGroup]  # over which its gradient is to be averaged
    is_counted: bool = False


class BatchCounter:
    """An object of its own, so that the replicas of `DataParallel` share their gate's.

    Attributes:
        last_use: that of the last pass for gradients, which a repeat of that pass must share.
        is_repeating: whether the optimizer is running its closure again, on the same batch.
    """

    def __init__(self, batches: int = 0) -> None:
        self.batches = batches
        self.last_use: Use | None = None
        self.is_repeating = False
        self._arrived: list[Use] = []  # in the backward pass under way

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"last_use": None, "_arrived": []}  # a process group cannot be copied

    def take(self, weight: Tensor, units: slice) -> tuple[Tensor, int]:
        """Some of the weights for a forward pass, and the number of batches before its own."""
        use, part = self._use(weight), weight[units]
        if part.requires_grad:
            # Reentrant checkpointing runs a backward pass for each piece, within the real one.
            is_nested = is_recomputation()
            if is_nested:
                after_backward(partial(self._end_backward, weight))
            part.register_hook(partial(self._arrive, weight, use, is_nested))
        return part, use.batches_before

    def _use(self, weight: Tensor) -> Use:
        if self.last_use is not None and (self.is_repeating or is_recomputation()):
            return self.last_use
        use = Use(self.batches, distributed.ranks_that_leave_out(weight))
        if is_for_gradients():
            self.last_use = use
        return use

    @untraced
    def _arrive(self, weight: Tensor, use: Use, is_nested: bool, _: Tensor) -> None:
        self._arrived.append(use)
        if not is_nested:
            after_backward(partial(self._end_backward, weight))

    @untraced
    def _end_backward(self, weight: Tensor) -> None:
        """Each use asks for this call, and the first does the work for all."""
        uses, self._arrived = self._arrived, []
        if not all(use.is_counted for use in uses):
            self.batches += 1
        for use in uses:
            use.is_counted = True  # so a second loss on the same pass is no new batch

        # Now, as clipping and the check for inf must see the same gradient on all ranks.
        ranks = next((use.ranks for use in uses if use.ranks), [])
        if ranks and weight.grad is not None:
            weight.grad = distributed.mean(weight.grad, ranks)
