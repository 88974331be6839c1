"""Small dense linear algebra that is safe under any ``vmap``.

On a CPU, a batched LAPACK call borrows XLA's thread pool, and two such calls in one program can wait for
each other for ever. Nothing else in the core may call LAPACK. Here a call is either written in plain JAX
or, on a CPU only, made one matrix at a time; on an accelerator it stays batched.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from eqrjax.core._numerics.precision import exact_products

# Up to this order, elimination in plain JAX is faster than a call to LAPACK.
_LARGEST_ELIMINATED = 12
# Up to this order, unrolling the elimination also shortens compilation.
_LARGEST_UNROLLED = 2
# Rounding moves a correlation by less than this many units.
_SHIFT_ROUNDING = 4


class Spectrum(NamedTuple):
    """Eigenvalues or singular values, with a column of ``vectors`` for each."""

    values: Float[Array, " k"]
    vectors: Float[Array, "d k"]


def _lapack(routine: Callable[[Array], Any], matrix: Array) -> Any:
    return lax.platform_dependent(lax.stop_gradient(matrix), cpu=sequential_vmap(routine), default=routine)


def _invert_factor(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _eliminate(matrix: Array) -> Array:
    order = len(matrix)
    index = jnp.arange(order)

    def pivot(k: Array, rows: Array) -> Array:
        row = rows[k] * lax.rsqrt(rows[k, k])
        below = jnp.where(index > k, row[:order], 0)
        return jnp.where((index == k)[:, None], row[None, :], rows - jnp.outer(below, row))

    augmented = jnp.concatenate([matrix, jnp.eye(order, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, order, pivot, augmented, unroll=order <= _LARGEST_UNROLLED)[:, order:]


@jax.custom_jvp
def inverse_cholesky(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return the lower triangular W with W A Wᵀ = I, or NaN if A is not positive definite."""
    if len(matrix) == 0:
        return matrix
    return _eliminate(matrix) if len(matrix) <= _LARGEST_ELIMINATED else _lapack(_invert_factor, matrix)


@inverse_cholesky.defjvp
@exact_products
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    (tangent,) = tangents
    change = root @ tangent @ root.T
    change = (change + change.T) / 2
    return root, -(jnp.tril(change) - jnp.diag(jnp.diag(change)) / 2) @ root


@jax.custom_jvp
def log_det(matrix: Float[Array, "d d"]) -> Float[Array, ""]:
    """Return the log determinant of a positive definite matrix."""
    return -2 * jnp.log(jnp.diag(inverse_cholesky(matrix))).sum()


@log_det.defjvp
@exact_products
def _log_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = inverse_cholesky(*primals)
    (tangent,) = tangents
    return -2 * jnp.log(jnp.diag(root)).sum(), jnp.sum(root.T @ root * tangent)


@jax.custom_jvp
def inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Invert a positive definite matrix."""
    root = inverse_cholesky(matrix)
    return root.T @ root


@inverse.defjvp
@exact_products
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -inverted @ tangents[0] @ inverted


def solve(matrix: Float[Array, "d d"], right: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """Solve a positive definite system."""
    root = inverse_cholesky(matrix)
    return root.T @ (root @ right)


def solve_general(matrix: Float[Array, "d d"], right: Float[Array, "d m"]) -> Float[Array, "d m"]:
    """Solve any square system, by Gauss–Jordan elimination with partial pivoting."""
    order = len(matrix)
    if order == 0:
        return right
    index = jnp.arange(order)

    def pivot(k: Array, rows: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1))
        row = rows[best] / rows[best, k]
        rows = jnp.where((index == best)[:, None], rows[k][None, :], rows)
        return jnp.where((index == k)[:, None], row[None, :], rows - jnp.outer(rows[:, k], row))

    return lax.fori_loop(0, order, pivot, jnp.concatenate([matrix, right], axis=1))[:, order:]


def eigh(matrix: Float[Array, "d d"]) -> Spectrum:
    """Return ascending eigenvalues and their vectors. They choose coordinates, so carry no derivative."""
    return _lapack(lambda a: Spectrum(*jnp.linalg.eigh(a)), matrix)


def right_singular(matrix: Float[Array, "n d"]) -> Spectrum:
    """Return descending singular values and right singular vectors, with no derivative."""

    def decompose(a: Array) -> tuple[Array, Array]:
        _, values, transposed = jnp.linalg.svd(a, full_matrices=False)
        return values, transposed

    values, transposed = _lapack(decompose, matrix)
    return Spectrum(values, transposed.T)


class _GramSchmidt(NamedTuple):
    """Both are held transposed, so that the same operation on rows updates each."""

    columns: Float[Array, "d n"]
    transform: Float[Array, "d d"]


def _orthogonalise(matrix: Array) -> Array:
    index = jnp.arange(matrix.shape[1])
    peak = jnp.abs(matrix).max(axis=0)

    def project_out(k: Array, state: _GramSchmidt) -> _GramSchmidt:
        products = state.columns @ state.columns[k]
        share = jnp.where(index > k, products / products[k], 0)
        columns = state.columns - jnp.outer(share, state.columns[k])
        transform = state.transform - jnp.outer(share, state.transform[k])
        return _GramSchmidt(columns, transform.at[k].multiply(lax.rsqrt(products[k])))

    first = _GramSchmidt(matrix.T / peak[:, None], jnp.diag(1 / peak))
    return lax.fori_loop(0, len(index), project_out, first).transform.T


def _by_repeated_cholesky(matrix: Array) -> Array:
    """Each pass mends the rounding of the last, and a shift lets the first succeed (Fukaya et al., 2020)."""
    shift = _SHIFT_ROUNDING * matrix.shape[1] * float(jnp.finfo(matrix.dtype).eps)

    def refine(transform: Array, shift: Array) -> tuple[Array, None]:
        columns = matrix @ transform
        products = columns.T @ columns
        return transform @ inverse_cholesky(products + shift * jnp.diag(jnp.diag(products))).T, None

    first = jnp.diag(1 / jnp.abs(matrix).max(axis=0))
    return lax.scan(refine, first, jnp.array([shift, 0, 0], matrix.dtype))[0]


def whitener(matrix: Float[Array, "n d"]) -> Float[Array, "d d"]:
    """Return the upper triangular T for which A T is orthonormal, with no derivative.

    It comes from modified Gram–Schmidt or from Householder reflections, so the condition number of A is not
    squared. The first avoids LAPACK, whose threads spin after a call and can double a short fit's time.
    The second would gather rows that are sharded, so several devices use Cholesky's method three times over.
    """
    if 0 < matrix.shape[1] <= _LARGEST_ELIMINATED:
        return _orthogonalise(lax.stop_gradient(matrix))
    if jax.device_count() > 1:
        return _by_repeated_cholesky(lax.stop_gradient(matrix))

    def invert(a: Array) -> Array:
        factor = jnp.linalg.qr(a, mode="r")
        factor = factor * jnp.where(jnp.diag(factor) < 0, -1, 1).astype(a.dtype)[:, None]
        return lax.linalg.triangular_solve(factor, jnp.eye(len(factor), dtype=a.dtype), left_side=True)

    return _lapack(invert, matrix)


def quick_whitener(matrix: Float[Array, "n d"]) -> Float[Array, "d d"]:
    """Do as `whitener` by Cholesky's method, which reads the rows only once.

    That squares the condition number, so it returns NaN unless A T would keep a quarter of its digits.
    """
    products = lax.stop_gradient(matrix.T @ matrix)
    root = inverse_cholesky(products)
    inflation = jnp.square(root) * jnp.diag(products)[None, :]
    return jnp.where((inflation * float(jnp.finfo(matrix.dtype).eps) ** 0.75 < 1).all(), root.T, jnp.nan)
