"""Exact quantile regression under a penalty on the slopes."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear import penalty as penalties
from eqrjax.core._linear.interior_point import Effort
from eqrjax.core._linear.penalised_choice import held_out_losses
from eqrjax.core._linear.penalised_piece import Solution, solve_penalised
from eqrjax.core._linear.penalty import Penalty, Shape
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, row_weights, weighted_mean
from eqrjax.core._numerics.folds import held_weights
from eqrjax.core._numerics.loss import middle_and_deviation
from eqrjax.core._numerics.optimise import without_derivative

# A column whose sd is below this many units of rounding in its mean is constant.
_ROUNDING = 16


@documented
class PenalizedFit(NamedTuple):
    """A penalised quantile regression at one level, which `eqrjax.core.penalized_qr` returns.

    Attributes
    ----------
    {line}
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.penalized_qr(X, y, 0.5, alpha=10.0)  # large enough to remove every slope
    >>> print(np.count_nonzero(fit.coef), fit.converged)
    0 True
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]


@documented
class CrossValidatedFit(NamedTuple):
    """A penalised fit at the best of a grid of penalties, which the core returns for ``alpha="auto"``.

    Attributes
    ----------
    {line}
    alpha : scalar
        The penalty of least held-out loss.
    alphas, losses : (50,) array
        The decreasing grid, and the mean check loss of the held-out rows at each.
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.penalized_qr(X, y, 0.5, alpha="auto")
    >>> print(fit.coef.round(), fit.alpha == fit.alphas[fit.losses.argmin()])
    [1. 1. 1. 1.] True
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    alpha: Float[Array, ""]
    alphas: Float[Array, " alphas"]
    losses: Float[Array, " alphas"]
    converged: Bool[Array, ""]


def _varies(center: Array, sd: Array) -> Array:
    return sd > _ROUNDING * jnp.finfo(sd.dtype).eps * jnp.abs(center)


def fit_penalised(
    X: Array, y: Array, tau: Array, weights: Array, alpha: Array, name: str, shape: Shape
) -> tuple[PenalizedFit, Effort]:
    share = weights / weights.sum()
    # The solver's units change nothing but its rounding, so they are constants to differentiation.
    middle, deviation = lax.stop_gradient(middle_and_deviation(y, weights / jnp.minimum(weights.max(), 1)))
    center = lax.stop_gradient(share @ X)
    centered = X - center[None, :]
    sd = lax.stop_gradient(jnp.sqrt(share @ jnp.square(centered)))
    varies = _varies(center, sd)
    sd = jnp.where(varies, sd, 1)
    # A constant column is zero here, but has its derivative.
    columns = (centered - jnp.where(varies[None, :], 0, lax.stop_gradient(centered))) / sd[None, :]
    matrix = jnp.concatenate([jnp.ones_like(y)[:, None], columns], axis=1)
    shape = shape._replace(x_scale=shape.x_scale * sd, y_scale=shape.y_scale * deviation)

    def solve(last: Solution, _: None) -> tuple[Solution, None]:
        penalty = Penalty(
            *(jnp.pad(part, (1, 0)) for part in penalties.tangent(name, alpha, shape, last.coef[1:]))
        )
        found = solve_penalised(matrix, (y - middle) / deviation, tau, share, penalty)
        effort = found.effort._replace(iterations=last.effort.iterations + found.effort.iterations)
        return Solution(found.coef, last.converged & found.converged, effort), None

    none = Effort(iterations=jnp.zeros((), jnp.int32), gap=jnp.ones_like(y[0]))
    first = Solution(jnp.zeros_like(matrix[0]), (tau > 0) & (tau < 1) & (alpha >= 0), none)
    working, _ = lax.scan(solve, first, length=1 + penalties.reweighting_steps(name))
    coef = working.coef[1:] * deviation / sd
    intercept = middle + deviation * working.coef[0] - center @ coef
    return PenalizedFit(intercept, coef, working.converged & jnp.isfinite(intercept)), working.effort


def _standardised(X: Array, y: Array, weights: Array) -> tuple[tuple[Array, Array, Array], Array, Array]:
    """Return the data in standard units, and the scales of X and y. A constant column becomes zero."""
    count, center = weights.sum(), weighted_mean(X, weights)
    squares = weights @ jnp.square(X - center) / jnp.where(count > 2, count - 1, count)
    varies = _varies(center, jnp.sqrt(lax.stop_gradient(squares)))
    sd = jnp.sqrt(jnp.where(varies, squares, 1))
    middle, deviation = middle_and_deviation(y, weights / jnp.minimum(weights.max(), 1))
    return ((X - center) * varies / sd, (y - middle) / deviation, weights), sd, deviation


def _is_auto(given: dict[str, Any]) -> bool:
    return isinstance(given["alpha"], str)


@public("penalty", "keep", "standardize", "folds", rows=HEAVY_ROWS, needs_counts=_is_auto)
@documented
def penalized_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    alpha: Float[ArrayLike, ""] | str,
    *,
    standardize: bool | None = None,
    key: PRNGKeyArray | None = None,
    folds: int = 5,
    held_out: Bool[ArrayLike, "folds n"] | None = None,
    penalty: str = "lasso",
    l1_ratio: Float[ArrayLike, ""] = 0.5,
    gamma: Float[ArrayLike, ""] | None = None,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
) -> PenalizedFit | CrossValidatedFit:
    """Fit one quantile under a penalty that shrinks the slopes, and can set some to zero.

    It minimises the weighted mean of ρ(yᵢ − intercept − xᵢᵀ coef) plus the penalty, where ρ is the check
    loss. The solver is an interior point, and zeros are exact.

    Parameters
    ----------
    X : (n, p) array
        The predictors, without a column of ones. There may be more columns than rows, or dependent ones.
    {y}
    {tau}
    alpha : scalar or "auto"
        The size of the penalty, zero or more. ``"auto"`` is the default of `eqrjax.penalized_qr`: the one of
        least cross-validated loss.
    standardize : bool, optional
        Whether the penalty is on the slopes of the standardised predictors, for a response scaled by its
        median distance from its median. Left out, it is True for ``"auto"``, and False for a given ``alpha``.
    {folds}
    {penalty}
    l1_ratio : scalar
        The lasso's share of the elastic net, from 0 to 1. The other penalties ignore it.
    gamma : scalar, optional
        SCAD and MCP stop penalising at gamma · alpha. By default it is 3.7 and 3.
    keep : tuple of int
        The positions of columns that are not penalised.
    {weights}
    {weight_type}

    Returns
    -------
    PenalizedFit or CrossValidatedFit
        The ``intercept``, the slopes ``coef`` in the data's units, and whether the solver ``converged``.
        After ``"auto"`` it also has the ``alpha`` that was chosen.

    Raises
    ------
    ValueError
        If ``penalty`` is none of these names.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. ``penalty``, ``keep``,
    ``standardize`` and ``folds`` are static. The fit is piecewise smooth, and its derivatives are those of
    the current piece. With ``"auto"`` it has none.

    References
    ----------
    Belloni and Chernozhukov (2011), ℓ1-penalized quantile regression in high-dimensional sparse models.
    Fan, Xue and Zou (2014), Strong oracle optimality of folded concave penalized estimation.

    Examples
    --------
    {simulated}
    >>> X[:, 3] = rng.normal(size=200)  # now unrelated to y
    >>> fit = eq.core.penalized_qr(X, y, 0.5, alpha=0.2)
    >>> print(np.flatnonzero(fit.coef))
    [0 1 2]
    """
    if penalty not in penalties.PENALTIES:
        raise ValueError(f"penalty must be one of {penalties.PENALTIES}, not {penalty!r}.")
    is_auto = isinstance(alpha, str)
    if is_auto and alpha != "auto":
        raise ValueError(f'alpha must be a number or "auto", not {alpha!r}.')
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    shape = penalties.shape_of(penalty, l1_ratio, gamma, keep, jnp.ones_like(X[0]), 1)
    if is_auto:
        X, y, tau, weights, shape = without_derivative((X, y, tau, weights, shape))
    standardize = is_auto if standardize is None else standardize
    with arrays.as_in_numpy():
        working, sd, deviation = _standardised(X, y, weights)
    stated = shape._replace(x_scale=1 / sd, y_scale=1 / deviation) if standardize else shape
    if not is_auto:
        return fit_penalised(X, y, tau, weights, jnp.asarray(alpha, y.dtype), penalty, stated)[0]

    held = held_weights(y, weights, key, folds, held_out)
    shape = shape if standardize else shape._replace(x_scale=sd, y_scale=deviation)
    with arrays.as_in_numpy():
        grid, losses = held_out_losses(Sample.of(*working), tau, held, penalty, shape, keep)
    best = grid[losses.argmin()]
    fit, _ = fit_penalised(X, y, tau, weights, best, penalty, stated)
    return CrossValidatedFit(fit.intercept, fit.coef, best, grid, losses * deviation, fit.converged)
