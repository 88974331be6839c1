"""Exact fits of several levels at once, whose coefficients are tied together linearly."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample
from eqrjax.core._inference.sandwich import Densities, check_loss_equations, kernel_densities, linearise_tied
from eqrjax.core._linear.interior_point import (
    Effort,
    Operator,
    Solution,
    counted_rows,
    minimise_check_loss,
    solver_of,
)
from eqrjax.core._linear.piece import following, pinning_weights
from eqrjax.core._linear.separate_fits import Data
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import as_floats, gram, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.precision import exact_products


@documented
class CompositeFit(NamedTuple):
    """Parallel quantiles at K levels, which `eqrjax.core.composite_qr` returns.

    Attributes
    ----------
    intercept : (K,) array
        Each level's quantile at x = 0.
    coef : (p,) array
        The slopes that all levels share.
    {converged}
    iterations : int
        The number of steps that the solver took.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.composite_qr(X, y, np.array([0.25, 0.5, 0.75]))
    >>> quantiles = fit.intercept + (X @ fit.coef)[:, None]
    >>> quantiles.shape
    (200, 3)
    """

    intercept: Float[Array, " K"]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def solve_tied(data: Data, tie: Float[Array, "K d free"], start: Array) -> Solution:
    """Minimise the total check loss of ``tie @ b`` over b. A column of zeros is left alone."""
    matrix, y, taus, weights, shares = data
    rows, scaled_y, count, shrink = counted_rows(matrix, jnp.atleast_2d(y)[0], weights)
    idle = ~tie.any(axis=(0, 1))

    def normal_matrix(w: Array) -> Array:
        return jnp.tensordot(tie, gram(rows, w.T) @ tie, ((0, 1), (0, 1))) + jnp.diag(idle).astype(w.dtype)

    design = Operator(
        apply=lambda b: jnp.inner(tie @ b, rows),
        transpose=lambda v: jnp.tensordot(v @ rows, tie, 2),
        solver=lambda w: solver_of(normal_matrix(w)),
    )
    if shares is None:
        return minimise_check_loss(*_at_each_level(design, scaled_y, taus, count), start)
    # The interior point cannot count a row for nothing at all.
    counts = count[None, :] * jnp.maximum(shares, jnp.finfo(y.dtype).eps)
    return minimise_check_loss(design, y * shrink[None, :], taus[:, None], counts, start)


def _at_each_level(
    design: Operator, y: Array, taus: Array, count: Array
) -> tuple[Operator, Array, Array, Array]:
    """Return the problem of the total check loss, for a design that gives (K, n) fitted values."""
    each_level = jnp.ones_like(taus)
    return design, jnp.outer(each_level, y), taus[:, None], jnp.outer(each_level, count)


def _common_slopes(rows: Float[Array, "n d"], level_count: int) -> Operator:
    """Return the design whose coefficients are an intercept for each level, and then the slopes."""
    constant, slopes = rows[:, 0], rows[:, 1:]
    # On a CPU, a product with this is several times as fast as a sum over the levels.
    each_level = jnp.ones(level_count, rows.dtype)

    def normal_matrix(w: Array) -> Array:
        corner = (w * constant[None, :]) @ slopes
        return jnp.block([[jnp.diag(w @ constant**2), corner], [corner.T, gram(slopes, each_level @ w)]])

    return Operator(
        apply=lambda b: jnp.outer(b[:level_count], constant) + (slopes @ b[level_count:])[None, :],
        transpose=lambda v: jnp.append(v @ constant, (each_level @ v) @ slopes),
        solver=lambda w: solver_of(normal_matrix(w)),
    )


def _fit(X: Array, y: Array, taus: Array, weights: Array) -> tuple[CompositeFit, Effort, Callable[[], Array]]:
    """Also return a function that finds the rows on the planes."""
    design = whiten(X, weights)
    rows = counted_rows(design.matrix, y, weights)
    problem = _at_each_level(_common_slopes(rows.matrix, len(taus)), rows.y, taus, rows.counts)
    least_squares = weighted_mean(design.matrix * y[:, None], weights)
    found = minimise_check_loss(
        *problem, jnp.append(least_squares[0] * jnp.ones_like(taus), least_squares[1:])
    )
    intercept, coef = _in_data_units(found.coef, design.transform)
    converged = found.converged & jnp.isfinite(intercept).all()
    fit = CompositeFit(intercept, coef, converged, found.iterations)

    def columns_at(index: Array) -> Array:
        level, row = jnp.divmod(index, len(y))
        columns = rows.matrix[row].T
        return jnp.concatenate([jnp.eye(len(taus), dtype=y.dtype)[:, level] * columns[:1], columns[1:]])

    pinning = partial(pinning_weights, found, rows.shrink, columns_at, *problem)
    return fit, Effort(found.iterations, found.gap), pinning


def _in_data_units(working: Array, transform: Array) -> tuple[Array, Array]:
    levels, slopes = jnp.split(working, [len(working) + 1 - len(transform)])
    shared = transform[:, 1:] @ slopes
    return shared[0] + transform[0, 0] * levels, shared[1:]


@jax.custom_jvp
def fit_composite(X: Array, y: Array, taus: Array, weights: Array) -> tuple[CompositeFit, Effort]:
    return _fit(X, y, taus, weights)[:2]


@fit_composite.defjvp
@exact_products
def _composite_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    X, y, taus, weights = primals
    X_change, y_change, _, _ = tangents
    fit, effort, pinning = _fit(*lax.stop_gradient(primals))
    design = whiten(X, weights)
    follow = partial(following, _common_slopes(design.matrix, len(taus)), pinning())

    def moved(residuals: Array) -> tuple[Array, Array]:
        return _in_data_units(follow(residuals), design.transform)

    # These zeros give the fit its derivative, which the next order needs.
    residuals = (y - X @ fit.coef)[None, :] - fit.intercept[:, None]
    shifts = moved(residuals - lax.stop_gradient(residuals))
    fit = fit._replace(intercept=fit.intercept + shifts[0], coef=fit.coef + shifts[1])
    change = moved(jnp.broadcast_to(y_change - X_change @ fit.coef, residuals.shape))
    still: Any = np.zeros((), jax.dtypes.float0)
    return (fit, effort), (CompositeFit(*change, still, still), Effort(still, jnp.zeros_like(effort.gap)))


@public(rows=HEAVY_ROWS, needs_counts=False)
@documented
def composite_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
) -> CompositeFit:
    """Fit several quantiles with one set of slopes, and an intercept for each.

    It minimises Σₖ Σᵢ wᵢ ρₖ(yᵢ − interceptₖ − xᵢᵀ coef) exactly, where ρₖ is the check loss at level k. The
    design of nK rows is never built, so memory grows as n(K + p).

    Parameters
    ----------
    {X}
    {y}
    {taus}
    {weights}
    {weight_type}

    Returns
    -------
    CompositeFit
        Each level's ``intercept``, the shared slopes ``coef``, whether the solver ``converged``, and its
        ``iterations``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. Like `qr`, it has the derivatives of
    the current piece.

    References
    ----------
    Zou and Yuan (2008), Composite quantile regression and the oracle model selection theory.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.composite_qr(X, y, np.array([0.25, 0.5, 0.75]))
    >>> print(fit.coef.round(), fit.intercept.shape)
    [1. 1. 1. 1.] (3,)
    """
    X, y, taus = as_floats(X, y, taus)
    weights = row_weights(weights, y)
    fit, _ = fit_composite(X, y, taus, weights)
    return fit


def linearise_composite(
    sample: Sample, levels: AnyArray, estimates: AnyArray, densities: Densities
) -> Linearised:
    count, p = len(levels), sample.X.shape[1]
    moves = np.zeros((count, p + 1, count + p))
    moves[:, 0, :count] = np.eye(count)
    moves[:, 1:, count:] = np.eye(p) / np.sqrt(count)
    tangent = namespace(estimates).asarray(moves, estimates.dtype)
    design = sample.whitened()
    equations = check_loss_equations(sample, design, levels, tangent, densities)
    return linearise_tied(sample, design, levels, estimates, tangent, equations)


@linearise.register(CompositeFit)
def _(fit: CompositeFit, sample: Sample, levels: Array) -> Linearised:
    estimates = jnp.column_stack([fit.intercept, jnp.tile(fit.coef, (len(levels), 1))])
    return linearise_composite(sample, levels, estimates, kernel_densities(sample, levels, estimates))
