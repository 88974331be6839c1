"""The few operations that NumPy and JAX do differently, for code that is written once and runs on both.

The fitting functions run such code on NumPy arrays, so that they need not compile it. Under a caller's
``jit`` it runs on JAX's.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from eqrjax.core._numerics import linalg

# An array of NumPy's or of JAX's.
AnyArray: TypeAlias = Any

# A symmetric matrix is singular if its least eigenvalue is below this power of the type's precision, as a
# share of the largest. That is about 1e-12 in float64.
_SINGULAR_POWER = 0.77
# An eigenvalue below this many units of rounding in the largest is noise, which its root would magnify.
_ROUNDING = 45


def namespace(array: AnyArray) -> Any:
    return jnp if isinstance(array, jax.Array) else np


@contextlib.contextmanager
def as_in_numpy() -> Iterator[None]:
    """Let JAX broadcast and promote as NumPy does, whatever the caller's settings."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def epsilon(array: AnyArray) -> float:
    return float(jnp.finfo(array.dtype).eps)


def is_never(condition: AnyArray) -> bool:
    """Whether the work for a case can be skipped. Under ``jit`` that cannot be known."""
    return namespace(condition) is np and not condition.any()


def stacked(function: Callable[[Any], Any], count: int, like: AnyArray) -> Any:
    """Return the results for 0, 1, ... along a first axis. They are made one at a time, to bound memory."""
    if namespace(like) is np or count == 1:
        return jax.tree.map(lambda *parts: namespace(like).stack(parts), *map(function, range(count)))
    return lax.map(function, jnp.arange(count))


def repeated(step: Callable[[Any, Any], Any], count: int, start: Any) -> Any:
    """Apply ``step(index, value)`` this many times."""
    if namespace(jax.tree.leaves(start)[0]) is np:
        return functools.reduce(lambda value, index: step(index, value), range(count), start)
    return lax.fori_loop(0, count, step, start)


def sums_by_code(values: AnyArray, codes: AnyArray, slots: int | None = None) -> AnyArray:
    """Add up the last axis by codes from 0. JAX needs a fixed shape: ``slots`` sums, or one a row."""
    if namespace(values) is jnp:
        return jnp.zeros((*values.shape[:-1], slots or len(codes)), values.dtype).at[..., codes].add(values)
    slots = slots or codes.max() + 1
    sums = [np.bincount(codes, row, slots) for row in values.reshape(-1, len(codes))]
    return np.reshape(sums, (*values.shape[:-1], slots))


def pair_products(rows: AnyArray) -> AnyArray:
    """Return the product of each row with itself and with each later one."""
    if namespace(rows) is jnp:
        return jnp.concat([rows[j] * rows[j:] for j in range(len(rows))])
    table = np.empty((math.comb(len(rows) + 1, 2), rows.shape[1]))
    for j, part in enumerate(np.split(table, np.cumsum(range(len(rows), 1, -1), dtype=int))):
        np.multiply(rows[j], rows[j:], out=part)
    return table


def _flipped(bits: jax.Array) -> jax.Array:
    """Turn the bits of floats into integers in the same order, or back. XLA vectorises only their maxima."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _bisected(values: jax.Array, weights: jax.Array, wanted: jax.Array) -> jax.Array:
    """Find the least value with the ``wanted`` weight at or below it, by halving the range.

    On a CPU that is several times as fast as XLA's sort, and it needs no rows to move between devices.
    """
    bounds = jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    keys = _flipped(values.view(bounds.dtype))

    def halve(ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = low / 2 + high / 2
        is_below = values <= jnp.where(middle < high, middle, low)
        below, *nearest = lax.reduce(
            (
                jnp.where(is_below, weights, 0),
                jnp.where(is_below, keys, bounds.min),
                jnp.where(is_below, bounds.max, keys),
            ),
            (jnp.zeros((), weights.dtype), *jnp.array([bounds.min, bounds.max], bounds.dtype)),
            lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]), lax.min(a[2], b[2])),
            (0,),
        )
        # The end that moves goes on to the nearest value, which skips any gap before an outlier.
        last_below, first_above = (_flipped(key).view(values.dtype) for key in nearest)
        return jnp.where(below >= wanted, low, first_above), jnp.where(below >= wanted, last_below, high)

    return lax.while_loop(lambda ends: ends[0] < ends[1], halve, (values.min(), values.max()))[1]


def at_ranks(values: AnyArray, weights: AnyArray, ranks: AnyArray) -> AnyArray:
    """Return the least of (n,) values with each of these weights at or below it."""
    if namespace(values) is np:
        order = np.argsort(values)
        return values[order[np.searchsorted(np.cumsum(weights[order]), ranks)]]
    fixed, weights, ranks = lax.stop_gradient((values, weights.astype(values.dtype), ranks))
    found = jax.vmap(_bisected, (None, None, 0))(fixed, weights, ranks)
    # Each answer has the derivative of the rows that hold it.
    holds = jnp.where(fixed[None, :] == found[:, None], weights[None, :], 0)
    change = jnp.where(holds > 0, holds * (values - fixed)[None, :], 0).sum(axis=1)
    return found + change / jnp.where(holds.any(axis=1), holds.sum(axis=1), 1)


def just_under(weight: AnyArray) -> AnyArray:
    """Lower a quantile's cumulative weight a little, so that rounding cannot push it on to the next row."""
    return weight * (1 - epsilon(weight) ** 0.75)


def quantiles(values: AnyArray, weights: AnyArray, shares: tuple[Any, ...]) -> AnyArray:
    """Return the least of each row of (K, n) values with these shares of the weight at or below it.

    The shares increase, the weights are (n,) or (K, n), and the answer is (shares, K, 1).
    """
    if namespace(values) is jnp:
        axis = 0 if weights.ndim == 2 else None
        of_rows, totals = jax.vmap(_bisected, (0, axis, axis)), just_under(weights.sum(axis=-1))
        found = lax.map(
            lambda share: of_rows(values, weights, share * totals), jnp.array(shares, values.dtype)
        )
        return found[..., None]
    if (weights == weights.flat[0]).all():
        lasts = []
        for count in np.ceil(np.multiply(shares[::-1], values.shape[1])).astype(int):
            values = np.partition(values, count - 1, axis=1)[:, :count]
            lasts.append(values[:, -1:].copy())
        return np.stack(lasts[::-1])
    order = np.argsort(values, axis=1)
    totals = np.cumsum(np.take_along_axis(np.broadcast_to(weights, values.shape), order, axis=1), axis=1)
    ranks = np.stack([(totals < share * just_under(totals[:, -1:])).sum(axis=1) for share in shares])
    levels = np.arange(len(values))
    return values[levels, order[levels, ranks], None]


def eigh(matrices: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Decompose symmetric matrices on the last two axes. One that is not finite is taken as zero."""
    xp = namespace(matrices)
    finite = xp.where(xp.isfinite(matrices).all(axis=(-2, -1), keepdims=True), matrices, 0)
    if xp is np:
        return np.linalg.eigh(finite)
    return jnp.vectorize(lambda matrix: tuple(linalg.eigh(matrix)), signature="(d,d)->(d),(d,d)")(finite)


def left_singular(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the descending singular values of a (d, m) matrix, with zeros up to d, and all its d vectors."""
    xp = namespace(matrix)
    tall = xp.pad(matrix.T, ((0, max(len(matrix) - matrix.shape[1], 0)), (0, 0)))
    if xp is jnp:
        return linalg.right_singular(tall)
    _, values, transposed = np.linalg.svd(np.nan_to_num(tall), full_matrices=False)
    return values, transposed.T


def _with_values(vectors: AnyArray, values: AnyArray) -> AnyArray:
    return vectors * values[..., None, :] @ vectors.mT


def symmetric_root(matrices: AnyArray) -> AnyArray:
    """Return the roots of covariance matrices, which may be singular; or NaN, for a matrix that has any."""
    xp = namespace(matrices)
    values, vectors = eigh(matrices)
    is_real = values > _ROUNDING * epsilon(values) * values[..., -1:]
    root = _with_values(vectors, xp.sqrt(xp.where(is_real, values, 0)))
    return xp.where(xp.isfinite(matrices).all(axis=(-2, -1), keepdims=True), root, xp.nan)


def _inverse(matrices: AnyArray, of_zero: float) -> AnyArray:
    xp = namespace(matrices)
    values, vectors = eigh(matrices)
    is_real = values > epsilon(values) ** _SINGULAR_POWER * values[..., -1:]
    return _with_values(vectors, xp.where(is_real, 1 / xp.where(is_real, values, 1), of_zero))


def inverse_or_nan(matrices: AnyArray) -> AnyArray:
    """Invert symmetric matrices in whitened coordinates. A singular one gives NaN, for a result to report."""
    return _inverse(matrices, np.nan)


def pseudo_inverse(matrices: AnyArray) -> AnyArray:
    return _inverse(matrices, 0.0)


def solve_positive(matrix: AnyArray, right: AnyArray) -> AnyArray:
    """Solve a positive definite system."""
    return np.linalg.solve(matrix, right) if namespace(matrix) is np else linalg.solve(matrix, right)


def inverse_cholesky(matrix: AnyArray) -> AnyArray:
    """Return the lower triangular W with W A Wᵀ = I, or NaN if A is not positive definite."""
    if namespace(matrix) is jnp:
        return linalg.inverse_cholesky(matrix)
    from scipy.linalg import lapack

    if not len(matrix):
        return matrix
    factor, has_failed = lapack.dpotrf(matrix, lower=True)
    return np.full_like(matrix, np.nan) if has_failed else lapack.dtrtri(factor, lower=True)[0]
