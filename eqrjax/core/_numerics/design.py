"""The design matrix in working coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._numerics import linalg

# Past this many elements, the table of column products no longer pays for the memory that it moves.
_MOST_PRODUCTS = 2**23
# What orthogonalising leaves of a dependent column is at most about this many units of rounding.
_ROUNDING = 16


def as_floats(X: ArrayLike, *others: ArrayLike) -> tuple[Array, ...]:
    """Return arrays of one floating type: the wider of those of the first two."""
    dtype = jnp.result_type(X, *others[:1], float)
    return tuple(jnp.asarray(value, dtype) for value in (X, *others))


def row_weights(weights: ArrayLike | None, y: Array) -> Array:
    """Return one weight for each row of ``y``, of its type."""
    return jnp.ones(len(y), y.dtype) if weights is None else jnp.asarray(weights, y.dtype)


def weighted_mean(values: Array, weights: Array) -> Array:
    """Average over the first axis."""
    return weights @ values / weights.sum()


class Design(NamedTuple):
    """The columns [1, X], made orthogonal with unit mean square.

    Working coefficients b give the fit ``matrix @ b``, and ``transform @ b`` is the intercept followed by
    the slopes. The transform is a constant to differentiation, as it may be for an equivariant estimator.
    """

    matrix: Float[Array, "n d"]
    transform: Float[Array, "d d"]


def whiten(X: Float[Array, "n p"], weights: Float[Array, " n"]) -> Design:
    """Add the intercept to ``X`` and make its columns orthogonal under the weights."""
    center = lax.stop_gradient(weighted_mean(X, weights))
    columns = jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X - center[None, :]], axis=1)
    root = linalg.whitener(columns * jnp.sqrt(lax.stop_gradient(weights / weights.sum()))[:, None])
    # A column of which only rounding is left makes every fit NaN, and so unconverged, instead of arbitrary.
    size = jnp.sqrt(weighted_mean(lax.stop_gradient(X) ** 2, lax.stop_gradient(weights)))
    root = jnp.where(
        (jnp.diag(root)[1:] * size * _ROUNDING * jnp.finfo(X.dtype).eps < 1).all(), root, jnp.nan
    )
    return Design(columns @ root, root.at[0].add(-center @ root[1:]))


def column_products(matrix: Float[Array, "n d"]) -> Float[Array, "n pairs"] | None:
    """Tabulate the products of all pairs of columns, or return None if that would be too large.

    With the table, the weighted Gram matrices of a whole batch are one matrix product.
    """
    first, second = np.triu_indices(matrix.shape[1])
    return matrix[:, first] * matrix[:, second] if len(matrix) * len(first) <= _MOST_PRODUCTS else None


def gram(matrix: Array, weights: Array, products: Array | None = None) -> Float[Array, "d d"]:
    """Return Σ wᵢ xᵢ xᵢᵀ."""
    if products is None:
        return (matrix * weights[:, None]).T @ matrix
    return _unpacked(weights @ products, matrix.shape[1])


def gram_of(columns: Float[Array, "d n"]) -> Callable[[Array], Float[Array, "d d"]]:
    """Return `gram` as a function of the weights alone, for a design that is held as columns."""
    first, second = np.triu_indices(len(columns))
    if columns.shape[1] * len(first) > _MOST_PRODUCTS:
        return lambda weights: (columns * weights[None, :]) @ columns.T
    products = columns[first] * columns[second]
    return lambda weights: _unpacked(jnp.inner(weights, products), len(columns))


def _unpacked(triangle: Array, order: int) -> Float[Array, "d d"]:
    first, second = np.triu_indices(order)
    position = np.empty((order, order), np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    return triangle[position]
