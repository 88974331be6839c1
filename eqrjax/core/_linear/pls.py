"""Envelope quantile regression by partial least squares."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._linear.cleaned_response import cleaned_response
from eqrjax.core._linear.components import partial_least_squares, partial_out, principal_axes
from eqrjax.core._linear.shrunken import TIED_LEVELS, fit_shrunken, retained_shares
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.loss import weighted_quantile
from eqrjax.core._numerics.subspace import split_columns


@documented
class PLSFit(NamedTuple):
    """Quantiles at K levels by partial least squares, which `eqrjax.core.pls_qr` returns.

    Attributes
    ----------
    {lines}
    basis : (K, p, dim) array
        Each level's directions. They give uncorrelated scores of variance one.
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.pls_qr(X, y, np.array([0.25, 0.5, 0.75]), dim=1)
    >>> scores = X @ fit.basis[0]
    >>> print(scores.shape, f"{scores.std():.1f}")
    (200, 1) 1.0
    """

    intercept: Float[Array, " K"]
    coef: Float[Array, "K p"]
    basis: Float[Array, "K p dim"]
    converged: Bool[Array, ""]


@public("dim", "shared", "keep", rows=HEAVY_ROWS)
@documented
def pls_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    dim: int,
    shared: bool = True,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
) -> PLSFit:
    """Fit quantiles on a few combinations of the predictors, which suits many or correlated predictors.

    The slopes lie in the first ``dim`` directions of partial least squares. The directions follow the
    location and the spread of a response whose outliers have been clipped. The slopes minimise the smoothed
    check loss of all but gross outliers, and each intercept is the τ-quantile of its residuals.

    Parameters
    ----------
    {wide_X}
    {y}
    {taus}
    {dim}
    shared : bool
        If true, all levels have one envelope, and slopes b₀ + Φ⁻¹(τ) b₁ within it. Otherwise each level has
        an envelope and slopes of its own.
    {keep}
    {weights}
    {weight_type}

    Returns
    -------
    PLSFit
        Each level's ``intercept``, slopes ``coef`` and directions ``basis``, and whether all ``converged``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode, with derivatives in ``X``, ``y``,
    ``taus`` and ``weights``. ``dim``, ``shared`` and ``keep`` are static.

    References
    ----------
    Cook, Helland and Su (2013), Envelopes and partial least squares regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.pls_qr(X, y, np.array([0.25, 0.5, 0.75]), dim=1)
    >>> print(fit.coef[1].round(), fit.converged)  # the median's slopes
    [1. 1. 1. 1.] True
    """
    X, y, taus = as_floats(X, y, taus)
    taus = jnp.atleast_1d(taus)
    weights = row_weights(weights, y)
    data = partial_out(X, weights, keep)
    cleaned = cleaned_response(data, principal_axes(data), y, weights)

    def fit(responses: Array, levels: Array, parts: int) -> tuple[Array, Array, Array]:
        scores, loadings, variance = partial_least_squares(data, keep, responses, dim)
        retained = jnp.tile(retained_shares(variance, 0), (parts, 1))
        found = fit_shrunken(scores, y, weights, cleaned, levels, retained)
        kept, _ = split_columns(X.shape[1], keep)
        return found.coef @ loadings[1:, 1:].T, loadings[1:, 1 + len(kept) :], found.converged

    def alone(tau: Array) -> tuple[Array, Array, Array]:
        (coef,), basis, converged = fit(cleaned.for_level(y, weights, tau), tau[None], 1)
        return coef, basis, converged

    if shared:
        (location, spread), basis, converged = fit(
            cleaned.for_all_levels(), jnp.asarray(TIED_LEVELS, y.dtype), 2
        )
        coef = location[None, :] + jnp.outer(ndtri(taus), spread)
        basis = jnp.broadcast_to(basis, (len(taus), *basis.shape))
    else:
        coef, basis, converged = jax.vmap(alone)(taus)
    intercept = jax.vmap(lambda slopes, tau: weighted_quantile(y - X @ slopes, weights, tau))(coef, taus)
    return PLSFit(intercept, coef, basis, converged.all() & jnp.isfinite(intercept).all())
