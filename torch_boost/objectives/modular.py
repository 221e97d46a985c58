"""A fixed worth for each candidate."""

import scipy.sparse as sp
from torch import Tensor

from .._support.arrays import Array, ArrayLike, like, to_numpy
from .._support.inputs import require_finite
from .._support.labels import aligned, labels_of
from .._support.shapes import Argument, sizes
from .base import Minibatch
from .checks import extremes
from .data import DataObjective, read_data
from .padding import read_mask
from .quadratic import Pairs
from .state import CALL_COST, SubsetState, SwapPricing
from .table import Table


class Modular(DataObjective):
    """A score for each item, with no overlap between them: f(x) = Σⱼ scoresⱼ·xⱼ.

    It is multilinear. Added to facility location or coverage, it keeps their tight upper bound.

    Args:
        scores: of shape (..., n), such as relevance. f is monotone if they are fixed and ≥ 0.
        mask: of the same shape; false for padding.

    Raises:
        ValueError: `scores` is empty or not finite.

    Examples:
        >>> import torch_boost as tb
        >>> tb.Modular([1, 3, 2]).value([1, 2])
        5.0
    """

    is_concave = True

    def __init__(self, scores: ArrayLike, *, mask: ArrayLike = None) -> None:
        data = read_data(scores, "scores", dims=1)
        shape = sizes(data)
        if not shape or shape[-1] == 0:
            raise ValueError(f"scores must be a non-empty vector, got shape {shape}")
        super().__init__(shape[-1], monotone=False, rounding_keeps_value=True)
        mask = aligned(mask, labels_of(scores), "mask")
        self._real_items = read_mask(mask, "mask", Argument("scores", shape, 1), -1)
        self._note_leading("scores", data, 1)
        self._note_leading("mask", self._real_items, 1)
        self.scores = data
        if self._may_read(data):
            real = self._real_scores()
            require_finite(real, "scores")
            # Training may change a sign.
            self.monotone = not data.requires_grad and extremes(real)[0] >= 0
        self.item_labels = labels_of(scores)

    def subset_state(self) -> SubsetState:
        return _Scores(to_numpy(self._real_scores()), sp.csr_array((self.n, self.n)))

    def as_table(self) -> Table:
        return Table.modular(to_numpy(self._real_scores()))

    def _real_scores(self) -> Tensor:
        return self._without_padding(self.scores)

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        return (x * like(self._real_scores(), x)).sum(-1)


class _Scores(Pairs, SwapPricing):
    """No item's gain depends on another, so swaps need no pricing."""

    def pricing_work(self, size: int) -> float:
        return CALL_COST

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        overlaps[:] = 0
