"""Refuse data whose values an objective cannot have. It may be sparse, or a batch of matrices."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import TINY, Array, to_numpy, working_dtype
from .._support.inputs import as_csr, refuse, refuse_entries

_SYMMETRY_ROUNDINGS = 64  # by which an entry may differ from its mirror image
_SEMIDEFINITE_ROUNDINGS = 4  # for each entry of a row, that a kernel is allowed
_LEAST_ROUNDING = 1e-6  # a float64 matrix may have been computed in float32
_CANCELLATION = 1e-14  # of the usual row's size; what is left in a row that should be 0


def stored_values(matrix: Tensor) -> Tensor:
    return matrix.detach().coalesce().values() if matrix.is_sparse else matrix.detach()


def extremes(matrix: Tensor) -> tuple[float, float]:
    values = stored_values(matrix)
    low, high = map(float, values.aminmax()) if values.numel() else (0, 0)
    return low, high


def epsilon_of(matrix: Tensor) -> float:
    """Its relative rounding. Under autocast, a model's float32 batch comes from lower products."""
    if matrix.ndim > 2 and matrix.dtype == torch.float32 and torch.is_autocast_enabled("cpu"):
        return torch.finfo(torch.get_autocast_dtype("cpu")).eps
    return torch.finfo(matrix.dtype).eps


def refuse_where(
    matrix: Tensor, is_bad: Callable[[Array], Array], name: str, what: str, advice: str = ""
) -> None:
    """Slow, but it says where."""
    if matrix.is_sparse:
        csr = as_csr(matrix)
        refuse_entries(csr, is_bad(csr.data), name, what, advice)
    else:
        refuse(is_bad(to_numpy(matrix)), name, what, advice)


def require_symmetric(matrix: Tensor, name: str) -> None:
    """Rounding is judged against the smaller of the two rows, so a huge entry hides nothing."""
    tolerance = max(_SYMMETRY_ROUNDINGS * epsilon_of(matrix), _LEAST_ROUNDING)

    def allowance(sizes: Array) -> Array:
        return tolerance * sizes + _CANCELLATION * np.median(sizes, axis=-1, keepdims=True)

    if matrix.is_sparse:
        csr = as_csr(matrix)
        skew = abs(csr - csr.T)
        allowed = allowance(abs(csr).max(axis=1).toarray().ravel())
        rows, columns = skew.tocoo().coords
        is_skewed = skew.data > np.minimum(allowed[rows], allowed[columns])
        refuse_entries(skew, is_skewed, name, "an asymmetric entry")
        return
    dense = matrix.detach().to(working_dtype(matrix))
    allowed = allowance(to_numpy(dense.amax(-1).maximum(-dense.amin(-1))))
    gaps = (dense - dense.mT).abs_()
    if (to_numpy(gaps.amax(-1)) > allowed).any():
        least = np.minimum(allowed[..., :, None], allowed[..., None, :])
        refuse(to_numpy(gaps) > least, name, "an asymmetric entry")


def require_semidefinite(kernel: Tensor) -> None:
    """Rounding is judged against each item's own variance, so a huge one hides nothing."""
    rounding = _SEMIDEFINITE_ROUNDINGS * kernel.shape[-1] * epsilon_of(kernel)
    lifted = kernel.detach().to_dense().cpu().to(torch.float64, copy=True)
    diagonal = lifted.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + max(rounding, _LEAST_ROUNDING))
    diagonal.add_(rounding * diagonal.abs().median(-1, keepdim=True).values + TINY)
    has_failed = torch.linalg.cholesky_ex(lifted).info != 0
    if has_failed.any():
        where = f"{has_failed.nonzero()[0].tolist()}" if has_failed.ndim else ""
        raise ValueError(
            f"kernel{where} is not positive semidefinite; use a Gram or covariance matrix, "
            "in the dtype in which it was computed"
        )
