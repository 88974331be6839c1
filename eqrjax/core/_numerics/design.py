"""The design matrix in working coordinates, and its weighted Gram matrices."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.batch_loop import is_one_cpu
from eqrjax.core._numerics.reductions import CHUNK

# Past this many elements, the table of column products no longer pays for the memory that it moves.
_MOST_PRODUCTS = 2**23
# Past this many rows, a weighted copy of the design falls out of the cache.
_MOST_ROWS_AT_ONCE = 2**16
# What orthogonalising leaves of a dependent column is at most about this many units of rounding.
_ROUNDING = 16


def as_floats(X: ArrayLike, *others: ArrayLike) -> tuple[Array, ...]:
    """Return arrays of one floating type: the wider of those of the first two."""
    dtype = jnp.result_type(X, *others[:1], float)
    return tuple(jnp.asarray(value, dtype) for value in (X, *others))


def row_weights(weights: ArrayLike | None, y: Array) -> Array:
    """Return one weight for each row of ``y``, of its type."""
    if weights is None:
        # XLA would otherwise work out every function of these constants while compiling, a row at a time.
        return lax.optimization_barrier(jnp.ones(len(y), y.dtype))
    weights = jnp.asarray(weights, y.dtype)
    if weights.shape != y.shape[:1]:
        raise ValueError(f"weights must hold a number for each of the {len(y)} rows, not {weights.shape}.")
    return weights


def weighted_mean(values: Array, weights: Array) -> Array:
    """Average over the first axis."""
    return weights @ values / weights.sum()


def column_sds(X: Array, weights: Array) -> Array:
    return jnp.sqrt(weighted_mean(jnp.square(X - weighted_mean(X, weights)[None, :]), weights))


class Design(NamedTuple):
    """The columns [1, X], made orthogonal with unit mean square.

    Working coefficients b give the fit ``matrix @ b``, and ``transform @ b`` is the intercept followed by
    the slopes. The transform is a constant to differentiation, as it may be for an equivariant estimator.
    """

    matrix: Float[Array, "n d"]
    transform: Float[Array, "d d"]


def whiten(
    X: Float[Array, "n p"],
    weights: Float[Array, " n"],
    intercept: bool = True,
    whitener: Callable[[Array], Array] = linalg.whitener,
) -> Design:
    """Add the intercept to ``X`` and make its columns orthogonal under the weights.

    Without an intercept there are p working coefficients, and the transform's first row is zero.
    """
    center = lax.stop_gradient(weighted_mean(X, weights))
    columns = (
        jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X - center[None, :]], axis=1) if intercept else X
    )
    root = whitener(columns * jnp.sqrt(lax.stop_gradient(weights / weights.sum()))[:, None])
    # A column of which only rounding is left makes every fit NaN, and so unconverged, instead of arbitrary.
    size = jnp.sqrt(weighted_mean(lax.stop_gradient(X) ** 2, lax.stop_gradient(weights)))
    has_full_rank = (jnp.diag(root)[int(intercept) :] * size * _ROUNDING * jnp.finfo(X.dtype).eps < 1).all()
    root = jnp.where(has_full_rank, root, jnp.nan)
    transform = root.at[0].add(-center @ root[1:]) if intercept else jnp.pad(root, ((1, 0), (0, 0)))
    return Design(columns @ root, transform)


class RowsLast(NamedTuple):
    """The table of `column_products`, transposed. Under ``vmap`` it is the faster for many small fits.

    The two layouts add the rows in different orders, so a sampler that changed layout would change its draws.
    """

    table: Float[Array, "pairs n"]


@cache
def upper_triangle(order: int) -> tuple[np.ndarray, ...]:
    """Return the row and the column of each entry in a square matrix's upper triangle.

    They are 32-bit, because JAX fails on a 64-bit index array that is reused after x64 is switched off.
    """
    return tuple(index.astype(np.int32) for index in np.triu_indices(order))


def is_worth_tabulating(n: int, order: int) -> bool:
    return n * order * (order + 1) // 2 <= _MOST_PRODUCTS


def column_products(matrix: Float[Array, "n d"]) -> Float[Array, "n pairs"] | None:
    """Tabulate the products of all pairs of columns for `gram`, or return None if that would be too large.

    With the table, the weighted Gram matrices of a whole batch are one matrix product.
    """
    n, order = matrix.shape
    first, second = upper_triangle(order)
    return matrix[:, first] * matrix[:, second] if is_worth_tabulating(n, order) else None


def products_with_rows_last(columns: Float[Array, "d n"]) -> RowsLast | None:
    """Do as `column_products` for a design that is held as columns."""
    order, n = columns.shape
    first, second = upper_triangle(order)
    return RowsLast(columns[first] * columns[second]) if is_worth_tabulating(n, order) else None


def gram(matrix: Any, weights: Any, products: Array | RowsLast | None = None) -> Any:
    """Return Σ wᵢ xᵢ xᵢᵀ, for NumPy or JAX arrays.

    Weights of shape (n,) give a (d, d) matrix, sooner with a table of the columns' ``products``.
    Weights of shape (n, K) give (K, d, d), a matrix for each column.
    """
    if weights.ndim == 2 or products is None:
        return _chunk_by_chunk(_row_by_row if weights.ndim == 2 else _all_at_once, matrix, weights)
    triangle = jnp.inner(weights, products.table) if isinstance(products, RowsLast) else weights @ products
    return unpacked(triangle, matrix.shape[1])


def _chunk_by_chunk(of_rows: Callable[[Any, Any], Any], matrix: Any, weights: Any) -> Any:
    """On a CPU, add up the Gram matrices of chunks of rows, whose weighted copies stay in the cache."""
    n, order = matrix.shape
    is_numpy = isinstance(matrix, np.ndarray) and isinstance(weights, np.ndarray)
    if n <= _MOST_ROWS_AT_ONCE or not (is_numpy or is_one_cpu()):
        return of_rows(matrix, weights)
    count, spare = divmod(n, CHUNK)
    first = of_rows(matrix[:spare], weights[:spare])
    if is_numpy:
        each = (slice(start, start + CHUNK) for start in range(spare, n, CHUNK))
        return sum((of_rows(matrix[rows], weights[rows]) for rows in each), first)
    chunks = (
        matrix[spare:].reshape(count, CHUNK, order),
        weights[spare:].reshape(count, CHUNK, *weights.shape[1:]),
    )
    return lax.scan(lambda total, chunk: (total + of_rows(*chunk), None), first, chunks)[0]


def _all_at_once(matrix: Any, weights: Any) -> Any:
    return (matrix * weights[:, None]).T @ matrix


def _row_by_row(matrix: Any, weights: Any) -> Any:
    """Build the same row of all K Gram matrices at a time, which needs no n × d × d or n × d × K array."""

    def rows_for(column: Any) -> Any:
        return weights.T @ (matrix * column[:, None])

    if isinstance(matrix, np.ndarray):
        return np.stack([rows_for(column) for column in matrix.T], axis=1)
    return jnp.moveaxis(lax.map(rows_for, matrix.T), 0, 1)


def unpacked(triangle: Any, order: int) -> Any:
    """Return the symmetric matrices whose upper triangles lie along the last axis."""
    first, second = upper_triangle(order)
    position = np.empty((order, order), np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    return triangle[..., position]
