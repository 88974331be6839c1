"""The rows that an estimator was fitted to, and their design in whitened coordinates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.arrays import AnyArray, namespace, stacked
from eqrjax.core._numerics.design import gram, is_worth_tabulating, unpacked, upper_triangle, whiten

# The solvers place a plane to within their type's precision to this power, on the scale of the response.
_SOLVER_DIGITS = 0.6
# Subtracting a fitted quantile from a response leaves about this many units of their rounding.
_ROUNDING = 8
# The least eigenvalue of the predictors' correlation matrix at which whitening by Cholesky keeps ten digits.
_WELL_CONDITIONED = 1e-6


def rounding_in(dtype: str) -> float:
    """Return what the solvers' rounding can leave in a fitted quantile, for a response of scale one."""
    return float(np.finfo(dtype).eps ** _SOLVER_DIGITS)


def _resolution(y: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the least residual that is more than rounding, from a robust scale of the response."""
    values = y.reshape(len(y), -1).T
    (middle,) = arrays.quantiles(values, weights, (0.5,))
    distance = jnp.abs(values - middle)
    (typical,) = arrays.quantiles(distance, weights * (distance > 0), (0.5,))
    return (rounding_in(y.dtype.name) * typical + _ROUNDING * arrays.epsilon(y) * jnp.abs(middle)).min()


class Sample(NamedTuple):
    X: AnyArray  # (n, p)
    y: AnyArray
    weights: AnyArray  # which add up to the number of observations
    variance_weights: AnyArray  # the weights if they count rows, and their squares if they are for sampling
    resolution: AnyArray  # the least residual that is more than the solver's rounding
    dtype: str  # the one that the solver used
    intercept: bool = True
    # Whether to prepare the design cheaply, because it serves only one or two levels. It is then whitened by
    # Cholesky's method, which gives NaN for nearly dependent columns, and gets no table of their products.
    is_brief: bool = False

    @classmethod
    def of(
        cls, X: AnyArray, y: AnyArray, weights: AnyArray, intercept: bool = True, sampled: bool = False
    ) -> "Sample":
        """Wrap the arguments of a core function, whose weights add up to the number of observations."""
        variance_weights = jnp.square(weights) if sampled else weights
        with arrays.as_in_numpy():
            return cls(X, y, weights, variance_weights, _resolution(y, weights), y.dtype.name, intercept)

    @property
    def size(self) -> AnyArray:
        """The effective number of rows."""
        return self.weights.sum() ** 2 / self.variance_weights.sum()

    @property
    def own_weights(self) -> AnyArray:
        """The weight of one observation in each row: 1 where a weight counts repeated rows."""
        return self.variance_weights / namespace(self.y).where(self.weights > 0, self.weights, 1)

    @property
    def observations(self) -> AnyArray:
        """How many independent observations each row stands for."""
        return self.weights / namespace(self.y).where(self.weights > 0, self.own_weights, 1)

    def mean(self, values: AnyArray) -> AnyArray:
        """Average each row of (K, n) values, as (K, 1)."""
        return (values @ self.weights / self.weights.sum())[:, None]

    def residuals(self, estimates: AnyArray) -> AnyArray:
        """Return the (K, n) residuals of (K, 1 + p) intercepts and slopes."""
        return self.y - estimates[:, :1] - estimates[:, 1:] @ self.X.T

    def whitened(self) -> "Whitened":
        return Whitened(self.X, self.weights, self.intercept, self.is_brief)


def _orthonormalised(X: np.ndarray, weights: np.ndarray, intercept: bool) -> tuple[np.ndarray, ...]:
    """Return the centre, the centred columns, and the triangular matrix that makes those orthonormal."""
    center = weights @ X / weights.sum() if intercept else np.zeros(X.shape[1])
    columns = np.empty((len(X), intercept + X.shape[1]))
    columns[:, :intercept] = 1
    np.subtract(X, center, out=columns[:, intercept:])
    second_moment = gram(columns, weights)
    sd = np.sqrt(np.diag(second_moment))
    # Cholesky's method is much the faster, but squares the condition number.
    if np.linalg.eigvalsh(second_moment / np.outer(sd, sd))[0] > _WELL_CONDITIONED:
        factor = np.linalg.cholesky(second_moment).T
    else:
        factor = np.asarray(np.linalg.qr(columns * np.sqrt(weights)[:, None], mode="r"))
    return center, columns, np.linalg.inv(factor)


def slope_whitening(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the slopes' corner of the T of `whitened`, without making Z."""
    return _orthonormalised(X, weights, intercept=True)[2][1:, 1:]


def scatter_factor(X: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the upper triangular R for which RᵀR is the predictors' weighted scatter about their mean."""
    if namespace(X) is np:
        return np.linalg.inv(slope_whitening(X, weights))
    return (whitened(X, weights)[0].T[1:] * weights) @ (X - weights @ X / weights.sum())


def whitened(
    X: AnyArray, weights: AnyArray, intercept: bool = True, quick: bool = False
) -> tuple[AnyArray, AnyArray]:
    """Return Z with Σ wᵢzᵢzᵢᵀ = I and a constant first column, and the T for which Z = [1, X] T.

    Without an intercept, Z lacks that column, and the first row of T is zero.
    """
    if namespace(X) is jnp:
        design = whiten(X, weights, intercept, linalg.quick_whitener if quick else linalg.whitener)
        scale = jnp.sqrt(weights.sum())
        return design.matrix / scale, design.transform / scale
    center, columns, transform = _orthonormalised(X, weights, intercept)
    matrix = (transform.T @ columns.T).T
    if not intercept:
        return matrix, np.pad(transform, ((1, 0), (0, 0)))
    transform[0] -= center @ transform[1:]
    return matrix, transform


class Whitened:
    """The design Z of `whitened`, with the sums over its rows that a sandwich needs at each of K levels."""

    def __init__(
        self, X: AnyArray, weights: AnyArray, intercept: bool = True, is_brief: bool = False
    ) -> None:
        matrix, self.transform = whitened(X, weights, intercept, is_brief)
        self.columns = matrix.T
        self.order = matrix.shape[1]
        self.weights = weights
        self._X = X
        # With the products of all pairs of columns, every level's sum is one matrix product.
        has_table = is_worth_tabulating(*matrix.shape) and not is_brief
        self._products = arrays.pair_products(self.columns) if has_table else None

    @property
    def inverse(self) -> AnyArray:
        """The (d, 1 + p) map from the intercept and the slopes to whitened coefficients."""
        weighted = self.columns * self.weights
        return namespace(weighted).column_stack([weighted.sum(axis=1), weighted @ self._X])

    def grams(self, weights: AnyArray) -> AnyArray:
        """Return Σ wᵢzᵢzᵢᵀ for each row of (K, n) weights."""
        if self._products is None:
            return stacked(lambda k: gram(self.columns.T, weights[k]), len(weights), weights)
        # In this order XLA transposes the weights, and not the far larger table.
        return unpacked((self._products @ weights.T).T, self.order)

    def quadratic_forms(self, matrices: AnyArray) -> AnyArray:
        """Return zᵢᵀAzᵢ for each of K symmetric matrices A, as (K, n)."""
        if self._products is None:
            each = len(matrices), matrices
            return stacked(lambda k: (matrices[k] @ self.columns * self.columns).sum(axis=0), *each)
        first, second = upper_triangle(self.order)
        return matrices[:, first, second] * (1 + (first != second)).astype(matrices.dtype) @ self._products
