"""A fixed worth for each candidate."""

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from .._support.arrays import Array, ArrayLike, like, to_numpy
from .._support.inputs import refuse
from .._support.labels import labels_of
from .matrix import DataObjective, read_data
from .quadratic import Pairs
from .state import CALL_COST, SubsetState, SwapPricing
from .table import Table


class Modular(DataObjective):
    """f(x) = Σⱼ scoresⱼ·xⱼ. Added to facility location or coverage, it keeps their tight bound.

    Args:
        scores: such as relevance. f is monotone if they are fixed and non-negative.

    >>> Modular([1, 3, 2]).value([1, 2])
    5.0
    """

    is_concave = True

    def __init__(self, scores: ArrayLike) -> None:
        data = read_data(scores, "scores")
        if data.ndim != 1 or len(data) == 0:
            raise ValueError(f"scores must be a non-empty vector, got shape {tuple(data.shape)}")
        values = to_numpy(data)
        refuse(~np.isfinite(values), "scores", "a non-finite value (NaN or inf)")
        monotone = values.min() >= 0 and not data.requires_grad  # training may change a sign
        super().__init__(len(data), monotone=monotone, rounding_keeps_value=True)
        self.scores = data
        self.item_labels = labels_of(scores)

    def subset_state(self) -> SubsetState:
        return _Scores(to_numpy(self.scores), sp.csr_array((self.n, self.n)))

    def as_table(self) -> Table:
        return Table.modular(to_numpy(self.scores))

    def _evaluate(self, x: Tensor, batch: Array | None) -> Tensor:
        return (x * like(self.scores, x)).sum(-1)


class _Scores(Pairs, SwapPricing):
    """No item's gain depends on another, so swaps need no pricing."""

    def pricing_work(self, size: int) -> float:
        return CALL_COST

    def write_overlaps(self, members: Array, overlaps: Array) -> None:
        overlaps[:] = 0
