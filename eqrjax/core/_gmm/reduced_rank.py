"""Quantile regression at several levels whose matrix of slopes has low rank (Lian, Zhao and Ma, 2019)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax._types import Optimizer
from eqrjax.core._censored.rows import CensoredFit, check_censor, rows_of, seen_weights
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._gmm.reduced_rank_average import average_ranks
from eqrjax.core._gmm.reduced_rank_check_loss import fit_by_check_loss
from eqrjax.core._gmm.reduced_rank_gmm import fit_by_gmm
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.bandwidth import chosen_bandwidth, pilot_fit
from eqrjax.core._linear.separate_fits import Data, difference_densities
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, row_weights, whiten
from eqrjax.core._numerics.loss import weighted_quantile
from eqrjax.core._numerics.optimise import without_derivative
from eqrjax.core._selection.averaging import AveragedFit

METHODS = ("gmm", "check_loss", "density_gmm")


@documented
class ReducedRankFit(NamedTuple):
    """Quantiles at K levels with slopes of low rank, which `eqrjax.core.reduced_rank_qr` returns.

    Attributes
    ----------
    {lines}
    objective : scalar
        The criterion at the fit: that of the generalised method of moments (GMM), or the total check loss
        for ``method="check_loss"``.
    bandwidth : scalar
        The width h of the smoothing that was used, in the units of y. It is zero for ``"check_loss"``.
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.reduced_rank_qr(X, y, np.array([0.25, 0.5, 0.75]), rank=1)
    >>> print(fit.coef.shape, np.linalg.matrix_rank(fit.coef, tol=1e-3))
    (3, 4) 1
    """

    intercept: Float[Array, " K"]
    coef: Float[Array, "K p"]
    objective: Float[Array, ""]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


def fit_reduced_rank(
    X: Array,
    y: Array,
    taus: Array,
    weights: Array,
    used: Array | None,
    bandwidth: Any,
    densities: Any,
    censor: CensoredFit | None = None,
    *,
    method: str,
    optimizer: Any,
) -> ReducedRankFit:
    """Fit with the rank given by the ones in ``used``, or with no limit on it if that is None."""
    design = whiten(X, weights)
    order = jnp.argsort(taus)
    response, shares = rows_of(censor, y, taus)
    data = Data(design.matrix, y, taus[order], weights)
    if shares is not None:
        data = data._replace(y=response[order], shares=shares[order])
    if method != "density_gmm":
        densities = None
    elif densities is None:
        densities = difference_densities(data)
    else:
        densities = jnp.asarray(densities, y.dtype)[:, order]

    if method == "check_loss":
        bandwidth = jnp.zeros((), y.dtype)
        found = fit_by_check_loss(data, used)
    else:
        seen = seen_weights(weights, censor)
        pilot = pilot_fit(design.matrix, y, seen)
        bandwidth = chosen_bandwidth(bandwidth, pilot, seen)
        found = fit_by_gmm(data, used, bandwidth, pilot, densities, optimizer)
    if shares is not None and method == "gmm":
        # Smoothing biases the intercepts, and the more where censoring thins out one side of the residuals.
        residuals, counted = data.residuals(found.point).T, weights[None, :] * shares[order]
        shifts = jax.vmap(weighted_quantile)(residuals, counted, data.taus)
        found = found._replace(point=found.point.at[:, 0].add(shifts))
    coef = found.point[jnp.argsort(order)] @ design.transform.T
    converged = found.converged & jnp.isfinite(coef).all()
    return ReducedRankFit(coef[:, 0], coef[:, 1:], found.value, bandwidth, converged)


@public("rank", "method", "optimizer", rows=HEAVY_ROWS)
@documented
def reduced_rank_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    rank: int | str,
    method: str = "gmm",
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    densities: Float[ArrayLike, "n K"] | None = None,
    optimizer: Optimizer | None = None,
    censor: CensoredFit | None = None,
) -> ReducedRankFit | AveragedFit:
    """Fit several quantiles together, with slopes that are all mixtures of a few common vectors.

    The (K, p) matrix of slopes has rank at most ``rank``, so the levels borrow strength from each other.

    Parameters
    ----------
    {X}
    {y}
    {distinct_taus}
    rank : int or "auto"
        The greatest rank of the matrix of slopes. From min(K, p) upwards it is no restriction. ``"auto"`` is
        the default of `eqrjax.reduced_rank_qr`: an average over ranks.
    method : {"gmm", "density_gmm", "check_loss"}
        The criterion. The first two are the generalised method of moments (GMM). With Z = [1, X],
        C = ZᵀZ/n, smoothed scores Ψ and V their covariance across levels:

        - ``"gmm"``, the paper's (2.6), minimises tr(C⁻¹MV⁻¹Mᵀ)/n for M = ZᵀΨ.
        - ``"density_gmm"``, (2.7), is the same with each row weighted by its ``densities``.
        - ``"check_loss"``, (2.5), minimises the total check loss, from the truncated separate fits. It
          ignores ``bandwidth`` and ``optimizer``.
    {weights}
    {weight_type}
    {bandwidth}
    densities : (n, K) array, optional
        For ``"density_gmm"``, the density of each row's response at each of its quantiles. By default they
        are the difference quotients of Hendricks and Koenker.
    {optimizer}
    {censored_rows}
        It does not go with ``"density_gmm"``.

    Returns
    -------
    ReducedRankFit or AveragedFit
        Each level's ``intercept`` and slopes ``coef``, in the order of ``taus``; the ``objective`` reached,
        the ``bandwidth`` used, and whether the solver ``converged``. An average has the ranks' ``weights``
        in place of the objective and the bandwidth.

    Notes
    -----
    It works under ``jit`` and ``vmap``. ``rank``, ``method`` and ``optimizer`` are static. The GMM fits have
    implicit derivatives in ``X``, ``y``, ``taus``, ``weights`` and ``bandwidth``, under ``grad`` and in
    forward mode. ``"check_loss"`` has forward mode only: use ``jax.jvp`` or ``jax.jacfwd``. Its derivative
    is NaN where the fit passes through fewer points than it has parameters. An average has no derivative.

    The GMM fits depart from the paper in smoothing the scores, and in a penalty that is zero near the data
    and keeps the fit from straying far from them.

    References
    ----------
    Lian, Zhao and Ma (2019), Multiple quantile modeling via reduced-rank regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.reduced_rank_qr(X, y, np.array([0.25, 0.5, 0.75]), rank=1)
    >>> print(fit.coef[1].round(), fit.converged)  # the median's slopes
    [1. 1. 1. 1.] True
    """
    if method not in ("gmm", "density_gmm", "check_loss"):
        raise ValueError(f'method must be "gmm", "density_gmm" or "check_loss", not {method!r}.')
    if method == "density_gmm" and censor is not None:
        raise ValueError('A censored response needs method="gmm" or "check_loss".')
    check_censor(censor)
    X, y, taus = as_floats(X, y, taus)
    weights = row_weights(weights, y)
    if isinstance(rank, str):
        if rank != "auto":
            raise ValueError(f'rank must be a whole number or "auto", not {rank!r}.')
        X, y, taus, weights, bandwidth, densities = without_derivative(
            (X, y, taus, weights, bandwidth, densities)
        )

    def fit_at(used: Array | None) -> ReducedRankFit:
        rows = X, y, taus, weights
        return fit_reduced_rank(*rows, used, bandwidth, densities, censor, method=method, optimizer=optimizer)

    if isinstance(rank, str):
        with arrays.as_in_numpy():
            return average_ranks(fit_at, Sample.of(X, y, weights), taus, censor)
    return fit_at(None if rank >= min(X.shape[1], len(taus)) else jnp.ones(rank, y.dtype))
