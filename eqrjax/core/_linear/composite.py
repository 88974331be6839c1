"""Exact fits of several levels at once, whose coefficients are tied together linearly."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample
from eqrjax.core._inference.sandwich import Densities, check_loss_equations, kernel_densities, linearise_tied
from eqrjax.core._linear.interior_point import Effort, Operator, Solution, counted_rows, minimise_check_loss
from eqrjax.core._linear.separate_fits import Data
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.blocked_vmap import HEAVY_ROWS, in_blocks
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
        gram=normal_matrix,
    )
    if shares is None:
        return _solve_levels(design, scaled_y, taus, count, start)
    # The interior point cannot count a row for nothing at all.
    counts = count[None, :] * jnp.maximum(shares, jnp.finfo(y.dtype).eps)
    return minimise_check_loss(design, y * shrink[None, :], taus[:, None], counts, start)


def _solve_levels(design: Operator, y: Array, taus: Array, count: Array, start: Array) -> Solution:
    """Minimise the total check loss of a design that gives (K, n) fitted values."""
    each_level = jnp.ones_like(taus)
    return minimise_check_loss(
        design, jnp.outer(each_level, y), taus[:, None], jnp.outer(each_level, count), start
    )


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
        gram=normal_matrix,
    )


def fit_composite(X: Array, y: Array, taus: Array, weights: Array) -> tuple[CompositeFit, Effort]:
    design = whiten(X, weights)
    rows = counted_rows(design.matrix, y, weights)
    operator = _common_slopes(rows.matrix, len(taus))
    least_squares = weighted_mean(design.matrix * y[:, None], weights)
    start = jnp.append(least_squares[0] * jnp.ones_like(taus), least_squares[1:])
    found = _solve_levels(operator, rows.y, taus, rows.counts, start)
    shared = design.transform[:, 1:] @ found.coef[len(taus) :]
    intercept = shared[0] + design.transform[0, 0] * found.coef[: len(taus)]
    converged = found.converged & jnp.isfinite(shared).all()
    return CompositeFit(intercept, shared[1:], converged, found.iterations), Effort(
        found.iterations, found.gap
    )


@jax.jit
@in_blocks(HEAVY_ROWS)
@exact_products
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

    Returns
    -------
    CompositeFit
        Each level's ``intercept``, the shared slopes ``coef``, whether the solver ``converged``, and its
        ``iterations``.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and no argument is static. Its derivatives go through the solver's
    iterations, in forward mode only: use ``jax.jvp`` or ``jax.jacfwd``, since ``jax.grad`` raises an error.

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
