"""`ExplainedVariance`, from rows or from Gram matrices."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._support.arrays import Array, ArrayLike, like, to_numpy, wide_dtype
from ..._support.classes import read_classes
from ..._support.inputs import as_csr, as_floats, integer, number
from ..._support.labels import Labels, aligned, first_labels, labels_of
from ..._support.precision import precision_of
from ..base import Minibatch, read_positions
from ..data import CachingObjective
from ..graphs import square
from ..state import SubsetState
from .columns import ColumnSubset
from .elimination import Elimination, InverseFit
from .groups import GroupSubset
from .reading import as_columns, dense, read_dense, read_matrix, read_sums, read_trace
from .regression import FromGrams, FromRows, FromSparseRows, Regression, Units
from .relaxed import Relaxed, RelaxedGrams, RelaxedRows
from .spares import WithSpares
from .wide_groups import WideGroupSubset

_GRAM_UP_TO = 1024  # columns; with more, the few rows of XᵀX that a search needs are cheaper
_WIDE_GROUP = 50  # columns in the mean column's group, from which matrix products beat updates
_DENSIFY_UP_TO = 2**22  # entries; a larger sparse X stays sparse for subsets
_BOUND_ROUNDINGS = 10  # times the least ridge; the share by which a bound is raised
_EIGENVALUE_WORK = 0.07  # nanoseconds, times the cube of a matrix's side
_CPU = torch.device("cpu")


class ExplainedVariance(CachingObjective):
    """Feature selection: how much of y a linear fit on the chosen columns of X explains.

    f(S) = ‖Y‖² − min over W of (‖Y − X_S·W‖² + ridge·‖W‖²). It is monotone, but not submodular, as
    a column can gain more once another is there.

    Args:
        X: of shape (rows, columns): an array, tensor, table or sparse matrix. A tensor that
            requires grad receives gradients, as does `y`.
        y: of shape (rows,) or (rows, targets). For classes, pass their one-hot matrix. By default
            the targets are X itself. Each counts by its variance.
        intercept: fit a constant too, free of the ridge. That centres X and Y.
        ridge: as `alpha` of scikit-learn's `Ridge`.
        groups: a label for each column. The items are then the groups, sorted by their labels.

    Raises:
        ValueError: the shapes do not match, or an entry is not finite. The message names its
            column.
        MemoryError: X does not fit. Use `from_gram`.

    Examples:
        >>> import torch_boost as tb
        >>> X, y = [[1, 0, 1], [2, 1, 1], [3, 0, 2], [4, 2, 3]], [7, 6, 11, 7]
        >>> f = tb.ExplainedVariance(X, y)
        >>> found = tb.select(f, tb.Budget(2))
        >>> found.indices, round(found.value / f.total, 6)
        (array([0, 1]), 1.0)
        >>> f.coefficients(found.indices), round(f.intercept(found.indices), 6)
        (array([ 2., -3.]), 5.0)

    In select:
        - `effort=0` is forward selection, and `effort=0.1` adds exchanges in about twice that time.
          The default searches for up to about a second at 500 × 5,000. With hundreds of chosen
          columns it takes about ten times as long as greedy.
        - With a `ridge`, choosing a thousand columns can take a minute, and `effort=0` a tenth of
          that. Without one, columns cost no time once nothing is left to explain.
        - If the targets are X, `upper_bound` is the variance of as many principal components as
          columns can be chosen, where the effort allows for computing them. Otherwise it is only
          `total`. A sum with another kind of objective has none.
        - X is held twice: as it came, and centred in float64. A wide X forms no columns × columns
          matrix. A large sparse X stays sparse if there is a `y`.

    In a training loop:
        Pass `multilinear=True` to `AutoBoost`. f is not multilinear, but its gradient at x ranks
        the columns well. Random masks find no better subsets, and can take 20 times as long.

        - f(x) is computed in float64 from the columns with xⱼ ≠ 0, one point after another. So it
          reads x back from its device, does not work under `vmap`, and makes a sparse X dense.
        - It takes no minibatch of rows, as a fit is not a sum over them.
        - Second derivatives between two entries that are both exactly 0 are left out. Where
          collinear columns are all at 1, f has a kink, and no single gradient is right.
    """

    submodular = False
    gains_can_grow = True

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike = None,
        *,
        intercept: bool = True,
        ridge: float = 0.0,
        groups: ArrayLike = None,
    ) -> None:
        matrix = read_matrix(X, "X")
        self._set_up(matrix.shape[1], labels_of(X, -1), ridge, groups)
        self.matrix = matrix
        self.targets = None if y is None else read_dense(y, "y", len(matrix), labels_of(X))
        self.has_intercept = bool(intercept)
        self._regression()  # so that data that is of no use is refused at once

    @classmethod
    def from_gram(
        cls,
        xx: ArrayLike,
        xy: ArrayLike = None,
        yy: ArrayLike = None,
        *,
        count: int | None = None,
        x_sum: ArrayLike = None,
        y_sum: ArrayLike = None,
        ridge: float = 0.0,
        groups: ArrayLike = None,
    ) -> "ExplainedVariance":
        """The same objective from sums over the rows, which then need not fit in memory.

        Add them up in float64. There is an intercept if `count`, `x_sum` and `y_sum` are given.
        Covariances need none, so `from_gram(X.cov())` works for a DataFrame.

        Args:
            xx: XᵀX, of shape (columns, columns).
            xy: XᵀY, of shape (columns,) or (columns, targets). Without it, the targets are X.
            yy: YᵀY, its diagonal or its trace. Only `total` and the upper bound need it, and are
                None without it.
            count: the number of rows.
            x_sum: the sum of each column of X.
            y_sum: the sum of each column of Y.
            ridge: as for the constructor.
            groups: as for the constructor.

        Raises:
            ValueError: `xx` is not positive semidefinite, or a sum that the intercept needs is
                missing.

        Examples:
            >>> import numpy as np, torch_boost as tb
            >>> X, y = np.array([[1, 0], [2, 1], [3, 0], [4, 2]]), np.array([7, 6, 11, 7])
            >>> f = tb.ExplainedVariance.from_gram(
            ...     X.T @ X, X.T @ y, y @ y, count=4, x_sum=X.sum(0), y_sum=y.sum()
            ... )
            >>> f.coefficients([0, 1]).round(6)
            array([ 2., -3.])
        """
        return GramExplainedVariance(xx, xy, yy, count, x_sum, y_sum, ridge, groups)

    @property
    def total(self) -> float | None:
        """‖Y‖², centred if there is an intercept, or None if unknown. A value over this is R²."""
        return self._regression().total

    def columns(self, indices: ArrayLike) -> Array:
        """The positions in X of these items: in the order given, or with `groups` in X's own."""
        items = read_positions(self, indices, "indices")
        counts = np.bincount(items, minlength=self.n)
        if counts.max() > 1:
            raise ValueError(f"indices has the item {counts.argmax()} more than once")
        return items if self.groups is None else np.flatnonzero(counts[self.groups])

    def coefficients(self, indices: ArrayLike) -> Array:
        """The least-squares fit: a row for each of `columns(indices)`, or for a vector y a number.

        Where columns are collinear, it is the shortest fit once they have equal variances.
        """
        weights = self._weights(self.columns(indices))
        return weights[:, 0] if self._has_vector_target() else weights

    def intercept(self, indices: ArrayLike) -> Array | float:
        """The constant that goes with `coefficients`, for each target."""
        columns, units = self.columns(indices), self._regression().units
        constants = units.y_mean - units.x_mean[columns] @ self._weights(columns)
        return constants.item() if self._has_vector_target() else constants

    def elimination(self, size: int) -> Elimination:
        """Backward elimination of the runs of `size` columns. It needs a ridge."""
        regression = self._for_search()
        gram = regression.gram_block(np.arange(len(regression.units.scales)))
        np.fill_diagonal(gram, 1 + regression.least_ridge)
        inverse = torch.from_numpy(np.linalg.inv(gram))
        weights = inverse @ torch.from_numpy(regression.covariances().T)
        order, parts = InverseFit(size, inverse, weights, weights.shape[1]).eliminate()
        return Elimination(order, to_numpy(parts.square().sum((1, 2))))

    def subset_state(self) -> SubsetState:
        if self.groups is None:
            return WithSpares(ColumnSubset(self._for_search()))
        ends = np.bincount(self.groups).cumsum()
        groups = np.split(self.groups.argsort(kind="stable"), ends[:-1])
        if np.bincount(self.groups)[self.groups].mean() >= _WIDE_GROUP:
            return WideGroupSubset(self._regression().with_gram(), groups)
        return WithSpares(GroupSubset(self._for_search(), groups))

    def bound_for_size(self, size: int, work: float) -> float:
        """No r columns explain more than the targets' first r principal components."""
        rank = size
        if self.groups is not None:
            widest_first = np.sort(np.bincount(self.groups))[::-1]
            rank = int(widest_first[:size].sum())
        regression = self._for_search()
        bound, gram = regression.total, regression.target_gram()
        if gram is not None and rank < len(gram) and _EIGENVALUE_WORK * len(gram) ** 3 <= work:
            bound = float(np.linalg.eigvalsh(gram)[::-1][:rank].sum())
        if bound is None:
            return math.inf
        return bound * (1 + _BOUND_ROUNDINGS * regression.least_ridge)

    def _set_up(self, width: int, names: Labels | None, ridge: float, groups: ArrayLike) -> None:
        super().__init__(width)
        self.ridge = number(ridge, "ridge", at_least=0)
        self.item_labels = names
        self.groups: Array | None = None  # each column's item
        if groups is not None:
            labels, self.groups = read_classes(aligned(groups, names, "groups"), "groups")
            if len(self.groups) != width:
                raise ValueError(
                    f"groups must have a label for each of the {width} columns, "
                    f"got {len(self.groups)}"
                )
            self.n, self.item_labels = len(labels), Labels.of_keys(labels)

    def _data(self) -> list[Tensor]:
        return [self.matrix] if self.targets is None else [self.matrix, self.targets]

    def _has_vector_target(self) -> bool:
        return self.targets is not None and self.targets.ndim == 1

    def _weights(self, columns: Array) -> Array:
        regression = self._regression()
        return regression.fit(columns).weights * regression.units.scales[columns, None]

    def _subset_value(self, chosen: Array) -> float:
        return self._regression().fit(self.columns(chosen)).explained

    def _evaluate(self, x: Tensor, batch: Minibatch) -> Tensor:
        # Collinear columns need float64, so a device that lacks it leaves the work to the CPU.
        device = x.device if wide_dtype(x.device) == torch.float64 else _CPU
        if any(tensor.requires_grad for tensor in self._data()):
            relaxed = self._relaxed(device)
        else:
            with torch.inference_mode(False):  # as it is kept for later gradients
                relaxed = self._cached(f"relaxed on {device}", lambda: self._relaxed(device))
        points = x.to(device).double().reshape(-1, self.n)
        if self.groups is not None:
            points = points[:, self.groups]
        if not len(points):  # an empty batch cannot be stacked
            return x.sum(-1)
        values = torch.stack([relaxed.value(point) for point in points])
        return like(values.reshape(x.shape[:-1]), x)

    def _regression(self) -> Regression:
        return self._cached("regression", self._new_regression)

    def _for_search(self) -> Regression:
        return self._regression().with_gram() if self._is_narrow() else self._regression()

    def _is_narrow(self) -> bool:
        """Whether XᵀX is worth forming. As the targets, X needs it anyway."""
        count, width = self.matrix.shape
        return width <= count and (width <= _GRAM_UP_TO or self.targets is None)

    def _new_regression(self) -> Regression:
        X = self.matrix
        y = None if self.targets is None else as_floats(as_columns(self.targets), "y")
        if X.is_sparse and y is not None and math.prod(X.shape) > _DENSIFY_UP_TO:
            return FromSparseRows(as_csr(X), y, self.has_intercept, self.ridge)
        return FromRows(as_floats(dense(X, "X"), "X"), y, self.has_intercept, self.ridge)

    def _relaxed(self, device: torch.device) -> Relaxed:
        """The scales are constants here: they change no value, and so no gradient."""
        regression = self._regression()
        scales, ridges = _scales_and_ridges(regression, device)
        X = self._centred(dense(self.matrix, "X").to(device))
        Y = X if self.targets is None else self._centred(as_columns(self.targets).to(device))
        Z = X * scales
        if self._is_narrow() and not (X.requires_grad or Y.requires_grad):
            return RelaxedGrams(Z.T @ Z, Z.T @ Y, ridges, regression.least_ridge)
        return RelaxedRows(Z, Y, ridges, regression.least_ridge)

    def _centred(self, matrix: Tensor) -> Tensor:
        if not self.has_intercept:
            return matrix.double()
        shifted = matrix.double() - matrix[0]  # which keeps the digits under an offset
        return shifted - shifted.mean(0)


class GramExplainedVariance(ExplainedVariance):
    """`matrix` is XᵀX, and `targets` is XᵀY."""

    def __init__(
        self,
        xx: ArrayLike,
        xy: ArrayLike,
        yy: ArrayLike,
        count: int | None,
        x_sum: ArrayLike,
        y_sum: ArrayLike,
        ridge: float,
        groups: ArrayLike,
    ) -> None:
        matrix = dense(read_matrix(square(xx, "xx"), "xx"), "xx")
        width = len(matrix)
        if matrix.shape[1] != width:
            raise ValueError(f"xx must be square, got shape {tuple(matrix.shape)}")
        if xy is None and (yy is not None or y_sum is not None):
            raise ValueError("yy and y_sum need xy; without it, the targets are X")
        sums = {"count": count, "x_sum": x_sum}
        if xy is not None:
            sums["y_sum"] = y_sum
        missing = [name for name, given in sums.items() if given is None]
        if 0 < len(missing) < len(sums):
            raise ValueError(f"an intercept needs {', '.join(sums)}, but {missing[0]} is missing")

        names = first_labels(labels_of(xx), labels_of(xx, -1))
        self._set_up(width, names, ridge, groups)
        self.matrix = matrix
        self.targets = None if xy is None else read_dense(xy, "xy", width, names)
        target_count = self._cross().shape[1]
        self.trace = None if yy is None else read_trace(yy, "yy", target_count)
        self.has_intercept = not missing
        if missing:  # sums of 0 centre nothing
            count, x_sum, y_sum = 1, np.zeros(width), np.zeros(target_count)
        self.count = integer(count, "count")
        self.x_sum = self.y_sum = read_sums(x_sum, "x_sum", width, names)
        if xy is not None:
            target_names = None if self._has_vector_target() else labels_of(xy, -1)
            self.y_sum = read_sums(y_sum, "y_sum", target_count, target_names)
        self._regression()

    def _data(self) -> list[Tensor]:
        return [*super()._data(), self.x_sum, self.y_sum]

    def _cross(self) -> Tensor:
        return self.matrix if self.targets is None else as_columns(self.targets)

    def _centred_products(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """XᵀX and XᵀY of the centred data."""
        data = self.matrix, self._cross(), self.x_sum, self.y_sum
        xx, xy, x_sum, y_sum = (tensor.to(device).double() for tensor in data)
        x_mean = x_sum / self.count
        return xx - x_mean.outer(x_sum), xy - x_mean.outer(y_sum)

    def _new_regression(self) -> Regression:
        xx, xy = map(to_numpy, self._centred_products(_CPU))
        x_mean, y_mean = to_numpy(self.x_sum) / self.count, to_numpy(self.y_sum) / self.count
        precision = precision_of(self.matrix)
        units = Units.of_products(xx, x_mean, y_mean, self.count, precision, self.ridge)
        if self.targets is None:
            regression = FromGrams(units, xx, xx, float(xx.trace()))
        else:
            of_means = self.count * float(y_mean @ y_mean)
            total = None if self.trace is None else self.trace - of_means
            regression = FromGrams(units, xx, xy, total)
        regression.allow_for_rounding()
        return regression

    def _relaxed(self, device: torch.device) -> Relaxed:
        regression = self._regression()
        scales, ridges = _scales_and_ridges(regression, device)
        xx, xy = self._centred_products(device)
        gram, cross = xx * scales.outer(scales), xy * scales[:, None]
        return RelaxedGrams(gram, cross, ridges, regression.least_ridge)


def _scales_and_ridges(regression: Regression, device: torch.device) -> tuple[Tensor, Tensor]:
    units = regression.units
    return torch.from_numpy(units.scales).to(device), torch.from_numpy(units.ridges).to(device)
