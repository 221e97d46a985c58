"""How well the chosen candidates represent the data."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, to_numpy
from .._support.inputs import as_indices, as_tensor, integer, number, refuse
from .._support.labels import aligned, labels_of
from .._support.messages import warn
from ..distances.metrics import METRICS
from .features import for_distances, read_features
from .first_hit import FirstHit
from .matrix import NEGATIVE_ADVICE, Adopted, read_data, sparse_matrix
from .similarity import Wishes, dense_similarity, near_similarity
from .table import Table

# A matrix looks like distances if, in a corner, few entries are 0 but the diagonal nearly is.
_CORNER, _LEAST_FILLED = 32, 0.9
_NEARLY_ZERO = 0.01  # of the largest entry; `torch.cdist` in float32 is not much more exact


class FacilityLocation(FirstHit):
    """The exact multilinear extension of f(S) = Σᵢ wᵢ · max_{j∈S} similarityᵢⱼ.

    Args:
        similarity: non-negative, (things served) × (candidates), dense or sparse.
        weights: the importance of each row; 1 by default.
        given: (things served) × (items already held). A row then counts only what S adds to its
            largest entry there.
        query: (things served) × (examples of what is wanted). A row then counts at most `eta`
            times its largest entry there, which is facility-location mutual information.

    >>> FacilityLocation([[3, 1], [0, 2]])([0.5, 1.0]).item()
    4.0
    >>> FacilityLocation([[3, 1], [0, 2]], given=[[2], [0]]).value([0])
    1.0
    """

    _name = "similarity"
    _negative_advice = NEGATIVE_ADVICE
    _entries_are_chances = False
    _exact_table: Table | None = None

    def __init__(
        self,
        similarity: ArrayLike,
        weights: ArrayLike = None,
        *,
        given: ArrayLike = None,
        query: ArrayLike = None,
        eta: float = 1.0,
    ) -> None:
        super().__init__(similarity, weights)
        if not isinstance(similarity, Adopted) and _looks_like_distances(self.matrix):
            warn(
                "similarity is symmetric with 0 on its diagonal and nowhere else, like a distance "
                "matrix, on which the farthest items would be chosen; pass D.max() - D"
            )
        eta, rows = number(eta, "eta", at_least=0), labels_of(similarity)
        if query is not None:
            wanted = self._row_maxima(aligned(query, rows, "query"), "query")
            self._clip(torch.minimum, eta * wanted)
        if given is not None:
            held = self._row_maxima(aligned(given, rows, "given"), "given")
            self._clip(_excess, held)

    @classmethod
    def from_features(
        cls,
        features: ArrayLike,
        *,
        neighbors: int | None = None,
        metric: str = "euclidean",
        weights: ArrayLike = None,
        served: ArrayLike = None,
        given: ArrayLike = None,
        query: ArrayLike = None,
        eta: float = 1.0,
    ) -> "FacilityLocation":
        """Make each row of `features` a candidate, and by default also a thing to serve.

        Args:
            features: (items) × (dimensions). A tensor that requires grad receives gradients.
            neighbors: serve each thing only from this many nearest candidates. The whole matrix
                is then never formed.
            metric: with d the Euclidean distance, "euclidean" is max d² − d² and "rbf" is
                exp(−d² / mean d²), both over the pairs kept; "cosine" is (1 + cos) / 2.
                "jaccard" is the share of non-zero columns that two rows have in common.
                "manhattan" is max d − d, for that distance. With `neighbors`, a far outlier's max
                applies to its own row alone.
            served: the rows to serve, in place of those of `features`.
            given: rows that are already held; the value is then what a subset adds to them.
            query, eta: rows that show what is wanted, as for the constructor.
        """
        if metric not in METRICS:
            raise ValueError(f"metric must be one of {METRICS}, got {metric!r}")
        named = {"features": features, "served": served, "given": given, "query": query}
        points = for_distances(read_features(metric, **named), metric)
        candidates = points["features"]
        things = points.get("served", candidates)
        wishes = Wishes(points.get("given"), points.get("query"), number(eta, "eta", at_least=0))
        if neighbors is None:
            similarity, exact = dense_similarity(things, candidates, metric, wishes)
        else:
            count = min(integer(neighbors, "neighbors"), candidates.shape[0])
            similarity, exact = near_similarity(things, candidates, metric, wishes, count)
        weights = aligned(weights, labels_of(features if served is None else served), "weights")
        # A user's subclass expects a plain matrix.
        objective = cls(Adopted(similarity) if cls is FacilityLocation else similarity, weights)
        vars(objective).update(item_labels=labels_of(features), _exact_table=exact)
        return objective

    def rows_served(self, indices: ArrayLike) -> Array:
        """For each of `indices`, the total weight of the rows to which it is the most similar."""
        count = len(as_indices(indices, "indices", self.n))
        return np.bincount(self.servers(indices) + 1, self._row_weights(), count + 1)[1:]

    def servers(self, indices: ArrayLike) -> Array:
        """For each row, the place in `indices` of its most similar one; −1 if none is above 0."""
        part = self._csr()[:, as_indices(indices, "indices", self.n)]
        best = part.argmax(axis=1).ravel() if part.shape[1] else 0
        return np.where(np.diff(part.indptr) > 0, best, -1)

    @torch.inference_mode(False)
    def keep_within(self, classes: Array) -> None:
        """Let a candidate serve only the rows of its own class, in a square matrix."""
        labels, matrix = torch.from_numpy(classes).to(self.matrix.device), self.matrix.detach()
        if matrix.is_sparse:
            matrix = matrix.coalesce()
            places, values = matrix.indices(), matrix.values()
            is_own = labels[places[0]] == labels[places[1]]
            matrix = sparse_matrix(places, values * is_own, matrix.shape)
        else:
            matrix = matrix * (labels[:, None] == labels)
        table = self._exact_table
        if table is not None:
            table.matrix[classes[:, None] != classes] = table.base_levels.min()
        self._replace_matrix(matrix)

    def _unweighted_table(self) -> Table:
        return self._exact_table or super()._unweighted_table()

    def _row_maxima(self, similarities: ArrayLike, name: str) -> Tensor:
        """Each row's largest entry."""
        data = as_tensor(read_data(similarities, name), name)
        if data.ndim not in (1, 2) or len(data) != self.rows:
            raise ValueError(
                f"{name} must have a row for each of the {self.rows} things served, "
                f"got shape {tuple(data.shape)}"
            )
        values = to_numpy(data)
        refuse(~(np.isfinite(values) & (values >= 0)), name, "a negative value, NaN or inf")
        data = data.reshape(len(data), -1).to(self.matrix.device)
        return torch.cat([data, data.new_zeros(len(data), 1)], dim=1).amax(1)

    @torch.inference_mode(False)
    def _clip(self, rule: Callable[[Tensor, Tensor], Tensor], levels: Tensor) -> None:
        """Replace each entry by `rule` of it and its row's level."""
        matrix = self.matrix
        if matrix.is_sparse:
            matrix = matrix.coalesce()
            values = rule(matrix.values(), levels[matrix.indices()[0]])
            clipped = sparse_matrix(matrix.indices(), values, matrix.shape)
        else:
            clipped = rule(matrix, levels[:, None])
        self._replace_matrix(clipped)


def _excess(similarity: Tensor, held: Tensor) -> Tensor:
    return (similarity - held).clamp_min(0)


def _looks_like_distances(matrix: Tensor) -> bool:
    """Judged from a corner, in which a few duplicate items may be at distance 0."""
    rows, columns = matrix.shape
    if matrix.is_sparse or rows != columns or rows <= 2:
        return False
    corner = to_numpy(matrix[:_CORNER, :_CORNER])
    is_filled = np.count_nonzero(corner) >= _LEAST_FILLED * len(corner) * (len(corner) - 1)
    rounding = _NEARLY_ZERO * corner.max()
    has_zero_diagonal = np.abs(corner.diagonal()).max() <= rounding
    return bool(is_filled and has_zero_diagonal and np.abs(corner - corner.T).max() <= rounding)
