"""What the model's error grows by, as one reader's inputs go and the others are refitted.

What the reader then misses is a sum of products: of an input's residual, over the rows, with a
vector over the outputs. To second order, each adds the square of its product with the gradient.
That is taken to be the product of what the two sides add, which `Sensitivity` has.
"""

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from .._support.arrays import Array, to_numpy
from ..objectives.variance.elimination import InverseFit
from .judging import random_signs
from .least_squares import Gram
from .weighing import SKETCH, Sensitivity

_TINY = 1e-30


def with_reader(
    prices: Array, gram: Gram, matrix: Tensor, sensitivity: Sensitivity | float
) -> Array:
    """The prices of equal runs of a reader's inputs, with what it loses added to them.

    They rise in the order of its elimination, which heeds the prices so far.
    """
    factor, size = gram.factor().cpu(), len(matrix) // len(prices)
    if not isinstance(sensitivity, Sensitivity):
        sensitivity = _of_white_noise(sensitivity, gram, factor, matrix.shape[1])
    factor /= factor.diagonal().max()  # it changes no price, and keeps float32 in range
    weights = matrix.to(factor)
    squares, by_output = (each.to(factor) for each in sensitivity[:2])
    weighted = weights * (squares / squares.sum()).sqrt()
    felt = weights @ by_output / squares.sum().sqrt()
    by_row = gram.centred(sensitivity.by_input.to(gram.xx)).cpu()
    residuals = torch.linalg.solve_triangular(factor, by_row, upper=False)

    # The order goes by the weighted squares, which have less noise. This is what they are worth.
    whitened = factor.T @ felt
    worth = _errors(whitened, residuals, size).sum() / max(float(whitened.square().sum()), _TINY)
    carried = [felt, torch.linalg.solve_triangular(factor.T, residuals, upper=True)]
    inverse = torch.cholesky_inverse(factor).mT.contiguous()  # torch's is by columns
    del factor
    fit = InverseFit(size, inverse, torch.cat([weighted, *carried], 1), weighted.shape[1])
    order, parts = fit.eliminate(prices / max(worth, _TINY))

    _, lost_felt, lost_residuals = parts.flatten(0, 1).split([fit.counted, SKETCH, SKETCH], 1)
    added = _errors(lost_felt, lost_residuals, size)
    new = prices.copy()
    new[order] = _rising(prices[order] + added)
    return new


def _of_white_noise(error: float, gram: Gram, factor: Tensor, outputs: int) -> Sensitivity:
    """That of a gradient which has no pattern, and whose squares sum to `error`."""
    generator = torch.Generator().manual_seed(0)
    by_output, by_row = (random_signs((n, SKETCH), generator) for n in (outputs, len(factor)))
    by_input = factor @ by_row.to(factor) * (error / SKETCH / max(gram.rows, 1)) ** 0.5
    return Sensitivity(by_output.abs().sum(1), by_output, torch.cat([by_input, 0 * by_input[:1]]))


def _errors(outputs: Tensor, residuals: Tensor, size: int) -> Array:
    """For each run of `size` rows, the squared norm of outputsᵀ·residuals."""
    outputs, residuals = (each.double().unflatten(0, (-1, size)) for each in (outputs, residuals))
    return to_numpy(((outputs @ outputs.mT) * (residuals @ residuals.mT)).sum((1, 2))).clip(0)


def _rising(prices: Array) -> Array:
    """The nearest that do, strictly. A unit may have been cheap only as others had gone."""
    count = np.isfinite(prices).sum()  # the infinite ones are last
    pooled = isotonic_regression(prices[:count]).x
    return np.append(pooled * (1 + 1e-12 * np.arange(count)), prices[count:])
