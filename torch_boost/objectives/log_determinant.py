"""Information and diversity, as the volume that the chosen candidates span."""

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import Array, ArrayLike, like, to_numpy, working_dtype
from .._support.inputs import as_mask, as_positions, fixed_number
from .._support.labels import labels_of
from .._support.shapes import sizes
from .._support.torch_modes import (
    is_eager,
    is_free_to_read,
    outside_inference_mode,
    without_autocast,
)
from ..distances.pairwise import all_distances, are_plain_matrices
from .base import GRADIENT_COST, Minibatch
from .checks import require_semidefinite, require_symmetric
from .data import Adopted, require_dense_fits
from .features import for_distances, read_features
from .matrix import MatrixObjective, SquareObjective
from .sparse_rows import dense
from .state import SubsetState
from .volume import Volume

_CPU = torch.device("cpu")
_METRICS = ("linear", "cosine", "rbf")
# In nanoseconds: a product in a factorization, one in a matrix product, and an exponential.
_FACTOR_WORK, _PRODUCT_WORK, _EXP_WORK = 1 / 8, 1 / 4, 10
# After `torch.set_num_threads`, the CPU's batched LU hangs from about 150 rows:
# https://github.com/pytorch/pytorch/issues/141358
_LARGEST_BLOCK = 128


class LogDeterminant(SquareObjective):
    """Diversity as a log-determinant, as in a determinantal point process (DPP).

    f(x) = log det(I + kernel·diag(x)), which is log det(I + K_SS) for a subset S. It is monotone
    and submodular. It is concave and not multilinear, so rounding loses some value. With kernel =
    covariance / noise variance, it is twice the information that noisy readings at S give about a
    Gaussian process.

    Args:
        kernel: of shape (..., n, n), symmetric and positive semidefinite. A gradient costs O(n³).
            If its entries are large, as from unscaled features, pass x in float64.
        given: the items P that are held already, like the `indices` of `value`. The value is then
            f(S ∪ P) − f(P). For a P in each problem, pass booleans of shape (..., n).
        mask: of shape (..., n); false for padding.

    Raises:
        ValueError: `kernel` is not square, symmetric and positive semidefinite.

    Examples:
        >>> import torch_boost as tb
        >>> round(tb.LogDeterminant([[1, 1], [1, 1]]).value([0, 1]), 4)  # log 3
        1.0986
    """

    _name = "kernel"
    _allows_negative = True
    is_concave = True

    def __init__(
        self, kernel: ArrayLike, *, given: ArrayLike = None, mask: ArrayLike = None
    ) -> None:
        require_dense_fits(getattr(kernel, "shape", ()), self._name)
        super().__init__(kernel, mask)
        self.rows = None
        if self._may_read_data():
            checked = self._for_costly_checks(self._real_matrix())
            require_symmetric(checked, self._name)
            require_semidefinite(checked)
        if given is not None:
            with without_autocast(self.matrix.device), outside_inference_mode():
                self._condition(self._read_held(given))

    @classmethod
    def from_features(
        cls,
        features: ArrayLike,
        *,
        metric: str = "linear",
        noise: float = 1.0,
        given: ArrayLike = None,
        mask: ArrayLike = None,
    ) -> "LogDeterminant":
        """Take the kernel from the rows of `features`. `select` never forms it.

        Args:
            features: of shape (..., n, d). Gradients reach a tensor of them.
            metric: "linear" is the dot product, "cosine" the cosine, and "rbf" exp(−d² / mean d²).
                Only a call of an "rbf" objective at a point x forms the kernel.
            noise: the noise variance, by which the kernel is divided.
            given: rows that are held already, of shape (..., any, d). The value is then what a
                subset adds to them.
            mask: of shape (..., n); false for padding.
        """
        device = features.device if isinstance(features, Tensor) else _CPU
        with without_autocast(device), outside_inference_mode():
            return FeatureLogDeterminant(features, metric, noise, given, mask)

    def subset_state(self) -> SubsetState:
        kernel = self._dense()
        return Volume(kernel.diagonal(), kernel.__getitem__)

    def gradient_cost(self) -> float:
        return GRADIENT_COST + _FACTOR_WORK * self.n**3

    def _dense(self) -> Array:
        return self._cached("dense", lambda: to_numpy(self._real_matrix().to_dense()))

    def _kernel(self, items: Array | slice, x: Tensor) -> Tensor:
        """The kernel among `items`, an array of positions or a slice."""
        return dense(self._select(None, x), self.n)[..., items, :][..., items]

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        return _log_det(self._kernel(slice(None), x) * x.unsqueeze(-2))

    @torch.no_grad()
    def _subset_value(self, chosen: Array) -> float:
        items = np.flatnonzero(chosen & ~self.padded_items())
        return float(_log_det(self._kernel(items, self.indicator(chosen))))

    def _read_held(self, given: ArrayLike) -> Tensor:
        """As booleans, on the kernel's device."""
        device = self.matrix.device
        if torch.compiler.is_dynamo_compiling() or np.ndim(given) > 1:
            given = torch.as_tensor(given, device=device)
        if not isinstance(given, Tensor) or (given.ndim < 2 and self._may_read(given)):
            held = as_positions(given, "given", self.n, self.item_labels, "kernel.index.isin(...)")
            return torch.from_numpy(as_mask(held, "given", self.n)).to(device)
        if given.dtype != torch.bool and given.ndim < 2:
            return (torch.arange(self.n, device=device) == given.to(device).reshape(-1, 1)).any(0)
        if given.dtype != torch.bool or sizes(given)[-1] != self.n:
            raise ValueError(
                f"given must be a vector of positions, or booleans of shape (..., {self.n}), as "
                f"kernel has shape {sizes(self.matrix)}; got {given.dtype} of shape {sizes(given)}"
            )
        self._note_leading("given", given, 1)
        return given.to(device)

    def _condition(self, held: Tensor) -> None:
        """Take out of the kernel what the items of the mask `held` explain."""
        kernel = self.matrix.to_dense() if self.matrix.is_sparse else self._real_matrix()
        kernel = kernel.double() if kernel.is_cpu else kernel.to(working_dtype(kernel))
        if is_eager() and not self.batched_arguments:  # the same, without the rows of zeros
            explained = _whitened(kernel[held][:, held], kernel[held])
        else:
            rows = kernel * held.unsqueeze(-1)
            explained = _whitened(rows * held.unsqueeze(-2), rows)
        rest = (~held).to(kernel)
        unexplained = kernel - explained.mT @ explained
        self._replace_matrix(unexplained * rest.unsqueeze(-2) * rest.unsqueeze(-1))


class FeatureLogDeterminant(LogDeterminant):
    """`matrix` holds the features as columns. A linear kernel is their Gram matrix."""

    _name = "features"

    def __init__(
        self,
        features: ArrayLike,
        metric: str,
        noise: float,
        given: ArrayLike,
        mask: ArrayLike = None,
    ) -> None:
        if metric not in _METRICS:
            raise ValueError(f"metric must be one of {_METRICS}, got {metric!r}")
        noise = fixed_number(noise, "noise", positive=True)
        read = read_features(metric, mask, features=features, given=given)
        points, real = read.points, read.masks.get("features")
        if not isinstance(points["features"], Tensor):
            raise ValueError(
                "features is too large to be made dense; reduce its columns, as by TruncatedSVD"
            )
        if metric == "rbf":
            points = _in_rbf_units(for_distances(read, metric), real)
        rows, held = points["features"], points.get("given")
        if metric != "rbf":
            if noise != 1 or rows.ndim == 2:  # one problem's data must be a copy
                rows = rows / noise**0.5
            if held is not None:
                rows = _whitened(held.mT @ held / noise, rows.mT).mT
        MatrixObjective.__init__(self, Adopted(rows.mT))
        self.batched_arguments = read.batched
        self.rows, self._real_items = None, real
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

        is_real = ~self.padded_items()

        def row(j: int) -> Array:
            distances = (squares + squares[j] - 2 * (rows @ rows[j])).clip(0)
            kernel = np.exp(-distances) / self.noise - explained[:, j] @ explained
            return kernel * (is_real & is_real[j])

        diagonal = (1 / self.noise - (explained**2).sum(0)) * is_real
        return Volume(
            diagonal, row, _PRODUCT_WORK * (rows.size + explained.size) + _EXP_WORK * self.n
        )

    def gradient_cost(self) -> float:
        rank = self.n if self.is_rbf else min(self.matrix.shape[-2:])
        return GRADIENT_COST + _PRODUCT_WORK * self.n * rank**2

    def _rbf(self, first: Tensor, second: Tensor) -> Tensor:
        return (-all_distances(first, second, "rbf")).exp() / self.noise

    def _kernel(self, items: Array | slice, x: Tensor) -> Tensor:
        rows = like(self.matrix, x).mT[..., items, :]
        if not self.is_rbf:
            return rows @ rows.mT
        require_dense_fits((rows.shape[-2],) * 2, "the rbf kernel")
        explained = like(self.explained[..., items], x)
        return self._rbf(rows, rows) - explained.mT @ explained

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        if self.is_rbf or sizes(self.matrix)[-2] > self.n:
            return super()._evaluate(x, batch)
        columns = like(self.matrix, x)
        return _log_det((columns * x.unsqueeze(-2)) @ columns.mT)


def _in_rbf_units(points: dict[str, Tensor], mask: Tensor | None) -> dict[str, Tensor]:
    """Scaled so that the features' mean d² is 1. Unlike `rbf_scale`, this passes gradients."""
    rows = points["features"]
    if mask is None:
        variances = rows.var(-2, correction=0, keepdim=True)
    else:
        shares = (mask.to(rows.dtype) / mask.sum(-1, keepdim=True).clamp_min(1)).unsqueeze(-2)
        variances = shares @ (rows - shares @ rows).square()
    mean_square = 2 * variances.sum(-1, keepdim=True)
    unit = torch.where(mean_square > 0, mean_square, 1).sqrt()
    return {name: rows / unit for name, rows in points.items()}


def _plus_identity(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def _log_det(matrix: Tensor) -> Tensor:
    """log det(I + matrix). On the CPU, a batch is eliminated a block of rows at a time."""
    in_blocks = matrix.is_cpu and not are_plain_matrices(matrix)
    total: Tensor | float = 0.0
    while in_blocks and sizes(matrix)[-1] > _LARGEST_BLOCK:
        parts = [_LARGEST_BLOCK, sizes(matrix)[-1] - _LARGEST_BLOCK]
        top, bottom = matrix.split(parts, -2)
        corner, beside = top.split(parts, -1)
        below, rest = bottom.split(parts, -1)
        pivot = _plus_identity(corner)
        total = total + torch.linalg.slogdet(pivot).logabsdet
        matrix = rest - below @ torch.linalg.solve_ex(pivot, beside).result
    return total + torch.linalg.slogdet(_plus_identity(matrix)).logabsdet


def _whitened(covariance: Tensor, columns: Tensor) -> Tensor:
    """L⁻¹·columns, where L·Lᵀ = I + covariance."""
    may_raise = is_free_to_read(covariance)
    factor, failure = torch.linalg.cholesky_ex(_plus_identity(covariance), check_errors=may_raise)
    factor = factor.where(failure[..., None, None] == 0, torch.nan)
    return torch.linalg.solve_triangular(factor, columns, upper=False)
