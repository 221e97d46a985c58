"""How well the chosen candidates represent the data."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, clamped, to_numpy
from .._support.inputs import as_indices, as_tensor, fixed_number, integer, refuse
from .._support.labels import aligned, labels_of
from .._support.messages import warn
from .._support.shapes import sizes
from .._support.torch_modes import outside_inference_mode
from ..distances.metrics import METRICS
from .base import require_one_problem
from .data import Adopted, read_data
from .features import for_distances, read_features
from .first_hit import FirstHit
from .matrix import NEGATIVE_ADVICE
from .padding import zero_padding
from .similarity import Masks, Wishes, similarity_of
from .sparse_rows import Entries, sparse_matrix
from .table import Table

# A matrix looks like distances if, in a corner, few entries are 0 but the diagonal nearly is.
_CORNER, _LEAST_FILLED = 32, 0.9
_NEARLY_ZERO = 0.01  # of the largest entry; `torch.cdist` in float32 is not much more exact


class FacilityLocation(FirstHit):
    """Facility location: each row counts its similarity to the most similar chosen item.

    f(S) = Σᵢ wᵢ · max_{j∈S} similarityᵢⱼ, and f(x) is its exact multilinear extension. It is
    monotone and submodular. k-medoids and p-median are cases of it. A row is *served* by its most
    similar chosen item.

    Args:
        similarity: non-negative, of shape (..., m, n) for m rows and n items; or a sparse matrix.
        weights: the importance of each row, of shape (..., m); 1 by default.
        given: similarities to items that are held already, of shape (..., m, any). A row then
            counts only what S adds to its largest entry there.
        query: similarities to examples of what is wanted, of shape (..., m, any). A row then counts
            at most `eta` times its largest entry there. That is facility-location mutual
            information.
        eta: see `query`.
        mask: of shape (..., n); false for items that are padding.
        served_mask: of shape (..., m); false for rows that are padding. `given` and `query` have no
            mask, so pad them by repeating one of their items.

    Raises:
        ValueError: an entry is negative or not finite, or the shapes do not match.
        MemoryError: a dense matrix, at up to 32 bytes an entry, cannot fit in the machine or its
            cgroup.

    Examples:
        >>> import torch_boost as tb
        >>> tb.FacilityLocation([[3, 1], [0, 2]])([0.5, 1.0]).item()
        4.0
        >>> tb.FacilityLocation([[3, 1], [0, 2]], given=[[2], [0]]).value([0])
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
        mask: ArrayLike = None,
        served_mask: ArrayLike = None,
    ) -> None:
        super().__init__(similarity, weights, mask=mask, served_mask=served_mask)
        is_users = not isinstance(similarity, Adopted)
        if is_users and self._may_read_data() and _looks_like_distances(self.matrix):
            warn(
                "similarity is symmetric with 0 on its diagonal and nowhere else, like a distance "
                "matrix, on which the farthest items would be chosen; pass D.max() - D"
            )
        eta, rows = fixed_number(eta, "eta", at_least=0), labels_of(similarity)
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
        mask: ArrayLike = None,
        served_mask: ArrayLike = None,
    ) -> "FacilityLocation":
        """Make each row of `features` an item, and by default also a row to serve.

        Args:
            features: of shape (..., n, d). Gradients reach a tensor of them.
            neighbors: serve each row only from this many nearest items. Give several times the
                number of items per chosen one, or many rows will have no chosen neighbour. For one
                problem with no mask, the whole matrix is then never formed.
            metric: with d the Euclidean distance, "euclidean" is max d² − d² and "rbf" is
                exp(−d² / mean d²), both over the pairs kept. "cosine" is (1 + cos) / 2. "jaccard"
                is the share of non-zero columns that two rows have in common. "manhattan" is max d
                − d, for that distance. With `neighbors`, a far outlier's max applies to its own row
                alone.
            weights: the importance of each served row, of shape (..., m).
            served: the rows to serve, of shape (..., m, d), in place of those of `features`.
            given: rows that are held already, of shape (..., any, d). The value is then what a
                subset adds to them.
            query: rows that show what is wanted, of shape (..., any, d).
            eta: a served row counts at most this many times its similarity to the nearest `query`
                row.
            mask: of shape (..., n); false for padding. Without `served` it covers the served rows
                too.
            served_mask: of shape (..., m); false for the padding of `served`.

        Examples:
            >>> import torch_boost as tb
            >>> f = tb.FacilityLocation.from_features([[0], [1], [2], [10], [11], [12]])
            >>> tb.select(f, tb.Budget(2)).indices
            array([1, 4])
        """
        if metric not in METRICS:
            raise ValueError(f"metric must be one of {METRICS}, got {metric!r}")
        named = {"features": features, "served": served, "given": given, "query": query}
        read = read_features(metric, mask, served_mask, **named)
        points = for_distances(read, metric)
        candidates = points["features"]
        things = points.get("served", candidates)
        masks = Masks(
            served_mask=read.masks.get("features" if served is None else "served"),
            mask=read.masks.get("features"),
        )
        eta = fixed_number(eta, "eta", at_least=0)
        wishes = Wishes(points.get("given"), points.get("query"), eta)
        count = None
        if neighbors is not None:
            count = min(integer(neighbors, "neighbors"), candidates.shape[-2])
        similarity, exact = similarity_of(things, candidates, metric, wishes, masks, count)
        weights = aligned(weights, labels_of(features if served is None else served), "weights")
        # A user's subclass expects a plain matrix, and may know nothing of masks.
        matrix = Adopted(similarity) if cls is FacilityLocation else similarity
        if read.masks:
            objective = cls(matrix, weights, mask=masks.mask, served_mask=masks.served_mask)
        else:
            objective = cls(matrix, weights)
        objective.item_labels, objective._exact_table = labels_of(features), exact
        objective.batched_arguments = read.batched + objective.batched_arguments  # for errors
        return objective

    def rows_served(self, indices: ArrayLike) -> Array:
        """For each of `indices`, the total weight of the rows that it serves."""
        count = len(as_indices(indices, "indices", self.n))
        return np.bincount(self.servers(indices) + 1, self._row_weights(), count + 1)[1:]

    def servers(self, indices: ArrayLike) -> Array:
        """For each row, the place in `indices` of its most similar one; −1 if none is above 0."""
        require_one_problem(self, "servers", "take the argmax of the chosen columns")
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
        data = as_tensor(read_data(similarities, name), name).to(self.matrix.device)
        shape = sizes(data)
        data = data.unsqueeze(-1) if data.ndim == 1 else data
        if sizes(data)[-2:-1] != (self.rows,):
            raise ValueError(
                f"{name} must have a row for each of the {self.rows} rows to represent, as "
                f"similarity has shape {sizes(self.matrix)}; got shape {shape}"
            )
        if self.matrix.is_sparse and data.ndim > 2:
            raise ValueError(f"{name} is a batch, of shape {shape}, which needs a dense similarity")
        self._note_leading(name, data, 2)
        data = zero_padding(data, self._real_rows, -2)
        if self._may_read(data):
            values = to_numpy(data)
            refuse(~(np.isfinite(values) & (values >= 0)), name, "a negative value, NaN or inf")
        return torch.nn.functional.pad(data, (0, 1)).amax(-1)

    def _clip(self, rule: Callable[[Tensor, Tensor], Tensor], levels: Tensor) -> None:
        """Replace each entry by `rule` of it and its row's level."""
        with outside_inference_mode():
            matrix = self._real_matrix()
            if matrix.is_sparse:
                rows, columns, values, _ = Entries.of(matrix)
                positions = torch.stack([rows, columns])
                clipped = sparse_matrix(positions, rule(values, levels[rows]), matrix.shape)
            else:
                clipped = rule(matrix, levels.unsqueeze(-1))
        self._replace_matrix(clipped)


def _excess(similarity: Tensor, held: Tensor) -> Tensor:
    return clamped(similarity - held, 0)


def _looks_like_distances(matrix: Tensor) -> bool:
    """Judged from the first one's corner, in which a few duplicate items may be at distance 0."""
    *leading, rows, columns = matrix.shape
    if matrix.is_sparse or rows != columns or rows <= 2 or 0 in leading:
        return False
    corner = to_numpy(matrix[(0,) * len(leading)][:_CORNER, :_CORNER])
    is_filled = np.count_nonzero(corner) >= _LEAST_FILLED * len(corner) * (len(corner) - 1)
    rounding = _NEARLY_ZERO * corner.max()
    has_zero_diagonal = np.abs(corner.diagonal()).max() <= rounding
    return bool(is_filled and has_zero_diagonal and np.abs(corner - corner.T).max() <= rounding)
