"""Information and diversity, as the volume that the chosen candidates span."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import TINY, Array, ArrayLike, like, to_numpy
from .._support.inputs import as_mask, number
from .._support.labels import labels_of
from .._support.torch_modes import without_autocast
from ..distances.pairwise import all_distances
from .base import GRADIENT_COST
from .features import for_distances, read_features
from .graphs import square
from .matrix import Adopted, MatrixObjective, require_dense_fits
from .state import SubsetState
from .volume import Volume

_CPU = torch.device("cpu")
_METRICS = ("linear", "cosine", "rbf")
_ROUNDINGS = 4  # for each entry of a row, that a semidefinite kernel is allowed
_LEAST_ROUNDING = 1e-6  # a float64 kernel may have been computed in float32
# In nanoseconds: a product in a factorization, one in a matrix product, and an exponential.
_FACTOR_WORK, _PRODUCT_WORK, _EXP_WORK = 1 / 8, 1 / 4, 10


class LogDeterminant(MatrixObjective):
    """f(x) = log det(I + kernel·diag(x)), which is log det(I + K_SS) for a subset S.

    With kernel = covariance / noise variance, this is twice the information that noisy readings
    at S give about a Gaussian process. It is concave, so rounding loses some value.

    Args:
        kernel: symmetric and positive semidefinite. A gradient costs O(n³).
        given: the positions P of items that are already held; the value is f(S ∪ P) − f(P).

    >>> round(LogDeterminant([[1, 1], [1, 1]]).value([0, 1]), 4)  # log 3
    1.0986
    """

    _name = "kernel"
    _allows_negative = True
    is_concave = True

    def __init__(self, kernel: ArrayLike, *, given: ArrayLike = None) -> None:
        require_dense_fits(getattr(kernel, "shape", ()), self._name)
        super().__init__(square(kernel, self._name))
        self.rows = None
        self._require_symmetric()
        self._require_semidefinite()
        if given is not None:
            self._condition(as_mask(given, "given", self.n))

    @classmethod
    def from_features(
        cls,
        features: ArrayLike,
        *,
        metric: str = "linear",
        noise: float = 1.0,
        given: ArrayLike = None,
    ) -> "LogDeterminant":
        """The kernel of the rows of `features`, over `noise`. `select` never forms it.

        Args:
            features: (items) × (dimensions). A tensor that requires grad receives gradients.
            metric: "linear" is the dot product, "cosine" the cosine, and "rbf" exp(−d² / mean d²).
                Only a call of an "rbf" objective at a point x forms the kernel.
            given: rows that are already held; the value is then what a subset adds to them.
        """
        with without_autocast(features.device if isinstance(features, Tensor) else _CPU):
            return FeatureLogDeterminant(features, metric, noise, given)

    def subset_state(self) -> SubsetState:
        kernel = self._dense()
        return Volume(kernel.diagonal(), kernel.__getitem__)

    def gradient_cost(self) -> float:
        return GRADIENT_COST + _FACTOR_WORK * self.n**3

    def _require_semidefinite(self) -> None:
        """Rounding is judged against each item's own variance, so a huge one hides nothing."""
        rounding = _ROUNDINGS * self.n * torch.finfo(self.matrix.dtype).eps
        padded = torch.tensor(self._dense(), device="cpu")
        padded.diagonal().mul_(1 + max(rounding, _LEAST_ROUNDING))
        padded.diagonal().add_(rounding * padded.diagonal().abs().median() + TINY)
        if torch.linalg.cholesky_ex(padded).info:
            raise ValueError("kernel is not positive semidefinite; use a Gram or covariance matrix")

    def _dense(self) -> Array:
        return self._cached("dense", lambda: to_numpy(self.matrix.to_dense()))

    def _kernel(self, items: Array | slice, x: Tensor) -> Tensor:
        """The kernel among `items`, an array of positions or a slice."""
        return self._select(None, x).to_dense()[items][:, items]

    def _evaluate(self, x: Tensor, batch: Array | None) -> Tensor:
        return _log_det(self._kernel(slice(None), x) * x.unsqueeze(-2))

    @torch.no_grad()
    def _subset_value(self, chosen: Array) -> float:
        return float(_log_det(self._kernel(np.flatnonzero(chosen), self.indicator(chosen))))

    @torch.inference_mode(False)
    def _condition(self, held: Array) -> None:
        """Take out of the kernel what the items of the mask `held` explain."""
        kernel = self.matrix.to_dense()
        kernel = kernel.double() if kernel.is_cpu else kernel
        at, rest = np.flatnonzero(held), torch.from_numpy(~held).to(kernel)
        with without_autocast(kernel.device):
            explained = _whitened(kernel[at][:, at], kernel[at])
            unexplained = (kernel - explained.T @ explained) * rest * rest[:, None]
        self._replace_matrix(unexplained)


class FeatureLogDeterminant(LogDeterminant):
    """`matrix` holds the features as columns. A linear kernel is their Gram matrix."""

    _name = "features"

    @torch.inference_mode(False)
    def __init__(self, features: ArrayLike, metric: str, noise: float, given: ArrayLike) -> None:
        if metric not in _METRICS:
            raise ValueError(f"metric must be one of {_METRICS}, got {metric!r}")
        noise = number(noise, "noise", positive=True)
        points = read_features(metric, features=features, given=given)
        if not isinstance(points["features"], Tensor):
            raise ValueError(
                "features is too large to be made dense; reduce its columns, as by TruncatedSVD"
            )
        if metric == "rbf":
            points = _in_rbf_units(for_distances(points, metric))
        rows, held = points["features"], points.get("given")
        if metric != "rbf":
            rows = rows / noise**0.5
            if held is not None:
                rows = _whitened(held.T @ held / noise, rows.T).T
        MatrixObjective.__init__(self, Adopted(rows.T))
        self.rows = None
        self.item_labels = labels_of(features)
        self.noise, self.is_rbf = noise, metric == "rbf"
        self.explained = rows.new_zeros(0, self.n)  # its Gram matrix is what `given` explains
        if self.is_rbf and held is not None:
            self.explained = _whitened(self._rbf(held, held), self._rbf(held, rows))

    def subset_state(self) -> SubsetState:
        rows, explained = to_numpy(self.matrix).T, to_numpy(self.explained)
        squares = np.einsum("ij,ij->i", rows, rows)
        if not self.is_rbf:
            return Volume(squares, lambda j: rows @ rows[j], _PRODUCT_WORK * rows.size)

        def row(j: int) -> Array:
            distances = (squares + squares[j] - 2 * (rows @ rows[j])).clip(0)
            return np.exp(-distances) / self.noise - explained[:, j] @ explained

        diagonal = 1 / self.noise - (explained**2).sum(0)
        return Volume(
            diagonal, row, _PRODUCT_WORK * (rows.size + explained.size) + _EXP_WORK * self.n
        )

    def gradient_cost(self) -> float:
        rank = self.n if self.is_rbf else min(self.matrix.shape)
        return GRADIENT_COST + _PRODUCT_WORK * self.n * rank**2

    def _rbf(self, first: Tensor, second: Tensor) -> Tensor:
        return (-all_distances(first, second, "rbf")).exp() / self.noise

    def _kernel(self, items: Array | slice, x: Tensor) -> Tensor:
        rows = self._select(None, x).T[items]
        if not self.is_rbf:
            return rows @ rows.T
        require_dense_fits((len(rows),) * 2, "the rbf kernel")
        explained = like(self.explained[:, items], x)
        return self._rbf(rows, rows) - explained.T @ explained

    def _evaluate(self, x: Tensor, batch: Array | None) -> Tensor:
        if self.is_rbf or len(self.matrix) > self.n:
            return super()._evaluate(x, batch)
        columns = self._select(None, x)
        return _log_det((columns * x.unsqueeze(-2)) @ columns.T)


def _in_rbf_units(points: dict[str, Tensor]) -> dict[str, Tensor]:
    """Scaled so that the features' mean d² is 1. Unlike `rbf_scale`, this passes gradients."""
    mean_square = 2 * points["features"].var(0, correction=0).sum()
    unit = torch.where(mean_square > 0, mean_square, 1).sqrt()
    return {name: rows / unit for name, rows in points.items()}


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _log_det(matrix: Tensor) -> Tensor:
    return torch.linalg.slogdet(_plus_identity(matrix)).logabsdet


def _whitened(covariance: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹·columns, where L·Lᵀ = I + covariance."""
    factor = torch.linalg.cholesky(_plus_identity(covariance))
    return torch.linalg.solve_triangular(factor, columns, upper=False)
