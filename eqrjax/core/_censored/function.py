"""Quantile regression of a censored response."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._censored.portnoy import fit_portnoy
from eqrjax.core._censored.powell import fit_powell
from eqrjax.core._censored.rows import CensoredFit, Limits, at_levels, with_rows
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear import exact_solver
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.precision import exact_products


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(intercept: bool, planes: Array, X: Array, y: Array, rows: tuple[Array, ...]) -> Array:
    """Return the planes, with the derivative of the exact fits to their (levels, responses, weights)."""
    return planes


@_with_derivative.defjvp
@exact_products
def _of_exact_fits(intercept: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, X, y, rows = primals

    def refit(X: Array, y: Array) -> Array:
        def at_level(tau: Array, response: Array, weights: Array) -> Array:
            moving = response + (y - lax.stop_gradient(y))
            return exact_solver.solve(X, moving, tau, weights, intercept).estimates

        return jax.vmap(at_level)(*rows)

    return _with_derivative(intercept, *primals), jax.jvp(refit, (X, y), tangents[1:3])[1]


def fit_censored(
    X: Array, y: Array, levels: Array, weights: Array, censoring: Limits | Array, intercept: bool
) -> CensoredFit:
    """Fit K levels. ``censoring`` holds the known limits or, for random censoring, each row's side."""
    with arrays.as_in_numpy():
        fixed = Sample.of(*lax.stop_gradient((X, y, weights)), intercept)
        censoring, levels = lax.stop_gradient((censoring, levels))
        if isinstance(censoring, Limits):
            side, path = censoring.side(fixed.y), None
            planes = jax.vmap(partial(fit_powell, fixed, fixed.whitened(), censoring))(levels)
        else:
            side = censoring
            planes, path = fit_portnoy(fixed, side, levels)
        found = with_rows(planes, fixed._replace(y=y), levels, side, path)
        # A level that cannot be estimated gets harmless rows, so that it spoils no other's derivative.
        is_fit = found.converged[:, None]
        # Powell's plane may rest on a censored row, so it is the fit to the rows before they were moved.
        responses = jnp.where(is_fit & (path is not None), found.response, y)
        shares = jnp.where(is_fit, found.shares, 1)
        rows = lax.stop_gradient((levels, responses, weights * shares))
        estimates = _with_derivative(intercept, planes.estimates, X, y, rows)
        estimates = jnp.where(planes.estimable[:, None], estimates, jnp.nan)
        return found._replace(intercept=estimates[:, 0], coef=estimates[:, 1:])


def _of_each_row(limit: ArrayLike | None, edge: float, weights: Array) -> Array:
    """Return a limit for each row. It is the ``edge`` if there is none, or a row that is left out has NaN."""
    limits = jnp.full_like(weights, edge if limit is None else limit)
    return jnp.where(jnp.isnan(limits) & (weights == 0), edge, limits)


@public("intercept", rows=HEAVY_ROWS, one_level=False)
@documented
def censored_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, "*K"],
    *,
    censor: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    event: ArrayLike | None = None,
    weights: Float[ArrayLike, " n"] | None = None,
    intercept: bool = True,
) -> CensoredFit:
    """Fit quantiles of a response that is not seen beyond some limit.

    With ``censor``, each level is a plain fit to the rows whose quantiles lie safely inside their limits. It
    estimates what Powell's estimator does, and needs only that level to be linear. With ``event`` it is
    Portnoy's estimator, which needs all lower levels to be linear too. Both take the limits to be independent
    of the response, given the predictors.

    Parameters
    ----------
    {X}
    {y}
    tau : scalar or (K,) array
        One quantile level τ or several, strictly between 0 and 1. With ``event`` they share most of the work.
    censor : (lower, upper), optional
        For limits that are known on every row. Each is None, a number, or one value for each row. A censored
        row holds its limit in ``y``.
    event : (n,) array, optional
        For survival times: 1 or True where ``y`` is the time of the event, and 0 or False where the event
        came later than that. For censoring from below, negate ``y`` and take the level 1 − τ.
    {weights}
    {weight_type}
    {intercept}

    Returns
    -------
    CensoredFit
        Each level's ``intercept`` and slopes ``coef``, whether it is ``estimable`` and ``converged``, and the
        rows that it was fitted to. No level is estimable if ``event`` has other values, if ``y`` lies beyond
        a limit, or if the limits are infinite just where the rows are not censored, which calls for
        ``event``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. The estimates are piecewise linear in
    ``y`` and piecewise constant in ``tau`` and ``weights``, and their derivatives are those of the current
    piece.

    References
    ----------
    Powell (1986), Censored regression quantiles. Chernozhukov and Hong (2002), Three-step censored quantile
    regression and extramarital affairs. Portnoy (2003), Censored regression quantiles.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.censored_qr(X, np.minimum(y, 2), 0.5, censor=(None, 2))
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    """
    if (censor is None) == (event is None):
        raise ValueError("Give censor for limits that are known on every row, or else event, and not both.")
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    censoring: Limits | Array
    if censor is None:
        censoring = 1 - jnp.asarray(event, y.dtype)
        if censoring.shape != y.shape:
            raise ValueError(f"event must hold a value for each of the {len(y)} rows, not {censoring.shape}.")
        is_valid = ((censoring == 0) | (censoring == 1) | (weights == 0)).all()
    else:
        pairs = zip(censor, (-jnp.inf, jnp.inf), strict=True)
        censoring = Limits(*(_of_each_row(limit, edge, weights) for limit, edge in pairs))
        is_inside = (censoring.room(y) >= 0) | (weights == 0)
        is_valid = is_inside.all() & ~jnp.stack(censoring.are_disguised(y, weights)).any()
    levels = jnp.atleast_1d(tau)
    fit = fit_censored(X, y, levels, weights, censoring, intercept)
    estimable = fit.estimable & is_valid & (levels > 0) & (levels < 1)
    fit = fit._replace(
        intercept=jnp.where(estimable, fit.intercept, jnp.nan),
        coef=jnp.where(estimable[:, None], fit.coef, jnp.nan),
        converged=fit.converged & estimable,
        estimable=estimable,
    )
    return fit if tau.ndim else at_levels(fit, 0)
