"""Exact quantile regression."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import LIGHT_ROWS, in_blocks
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.robust import linearise_plain
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear import band, exact_solver
from eqrjax.core._numerics.design import as_floats, row_weights


@documented
class QRFit(NamedTuple):
    """An exact quantile regression at one level, which `eqrjax.core.qr` returns.

    Attributes
    ----------
    {line}
    {converged}
    iterations : int
        The number of steps that the solver took.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.qr(X, y, 0.9)
    >>> fitted = fit.intercept + X @ fit.coef
    >>> print(f"{np.mean(y < fitted):.1f} of the rows lie below the fit")
    0.9 of the rows lie below the fit
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def fit_exact(X: Array, y: Array, tau: Array, weights: Array, intercept: bool = True) -> QRFit:
    """Do as `qr`, for arrays of one floating type."""
    estimates, converged, iterations, *_ = exact_solver.solve(X, y, tau, weights, intercept)
    return QRFit(estimates[0], estimates[1:], converged, iterations)


def _has_band(X: Array) -> bool:
    """Whether a batch that shares X goes to the band's solver, which makes its own blocks."""
    return band.pays(len(X), X.shape[1] + 1)


def fit_in_blocks(X: Array, y: Array, tau: Array, weights: Array, intercept: bool) -> QRFit:
    """Do as `fit_exact`, inside a large ``vmap``."""
    fit: Any = in_blocks(LIGHT_ROWS, _has_band(X))(fit_exact)
    return fit(X=X, y=y, tau=tau, weights=weights, intercept=intercept)


@public("intercept", own_blocks=lambda given: _has_band(given["X"]), needs_counts=False)
@documented
def qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    intercept: bool = True,
) -> QRFit:
    """Fit one quantile of the response as a linear function of the predictors.

    It minimises Σ wᵢ ρ(yᵢ − intercept − xᵢᵀ coef) exactly, where ρ is the check loss. Where the minimiser
    is not unique, the answer lies inside the set of minimisers, not at a vertex.

    On many rows it solves the linear program on those near the fit, and proves the answer optimal for all of
    them. A fit that it cannot prove, and any fit to few rows, is solved on all rows by an interior point.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {weights}
    {weight_type}
    {intercept}

    Returns
    -------
    QRFit
        The ``intercept``, the slopes ``coef``, whether the solver ``converged``, and its ``iterations``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. The fit is piecewise linear in ``y``
    and piecewise constant in ``tau`` and ``weights``, and its derivatives are those of the current piece.

    A ``vmap`` over ``y``, ``tau`` or ``weights`` is fastest if it leaves ``X`` unmapped, because the fits
    then share their matrix products.

    References
    ----------
    Koenker and Bassett (1978), Regression quantiles. Portnoy and Koenker (1997), The Gaussian hare and
    the Laplacian tortoise. Barrodale and Roberts (1974), Solution of an overdetermined system of equations
    in the l1 norm.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.qr(X, y, 0.5)
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    """
    X, y, tau = as_floats(X, y, tau)
    return fit_exact(X, y, tau, row_weights(weights, y), intercept)


@linearise.register(QRFit)
def _(fit: QRFit, sample: Sample, levels: Array) -> Linearised:
    return linearise_plain(sample, levels, jnp.append(fit.intercept, fit.coef)[None])
