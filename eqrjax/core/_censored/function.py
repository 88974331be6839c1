"""Quantile regression of a censored response."""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._censored.portnoy import fit_portnoy
from eqrjax.core._censored.powell import fit_powell
from eqrjax.core._censored.rows import CensoredFit, Limits, Planes, at_levels, with_rows
from eqrjax.core._docstrings import documented
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.blocked_vmap import HEAVY_ROWS, in_blocks
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.precision import exact_products


def _with_derivative(planes: Planes, X: Array, y: Array, side: Array, fixed: Sample) -> Planes:
    """Almost everywhere, a plane stays pinned to the rows that it passes through."""
    design = fixed.whitened()
    residual = y - planes.estimates[:, :1] - planes.estimates[:, 1:] @ X.T
    is_pinned = (jnp.abs(residual) <= fixed.resolution) & (fixed.weights * planes.shares > 0)
    pinning = is_pinned.astype(y.dtype)
    pull = (pinning * (residual - lax.stop_gradient(residual))) @ design.columns.T
    moves = (arrays.pseudo_inverse(design.grams(pinning)) @ pull[..., None])[..., 0]
    return planes._replace(estimates=planes.estimates + moves @ design.transform.T)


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
        return with_rows(_with_derivative(planes, X, y, side, fixed), fixed._replace(y=y), levels, side, path)


@partial(jax.jit, static_argnames="intercept")
@in_blocks(HEAVY_ROWS)
@exact_products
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
        is_valid = ((censoring == 0) | (censoring == 1)).all()
    else:
        pairs = zip(censor, (-jnp.inf, jnp.inf), strict=True)
        censoring = Limits(*(jnp.full_like(y, edge if limit is None else limit) for limit, edge in pairs))
        is_valid = (censoring.room(y) >= 0).all() & ~jnp.stack(censoring.are_disguised(y, weights)).any()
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
