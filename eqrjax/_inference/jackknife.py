"""The infinitesimal jackknife of a posterior mean (Giordano and Broderick, 2023).

A row's influence is the posterior covariance of the coefficients with that row's log-likelihood.
"""

import numpy as np

from eqrjax._inference import clustered
from eqrjax._inference.covariance import Covariance
from eqrjax._inference.likelihood import Likelihood
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import Dependence


def _covariance_with_rows(likelihood: Likelihood) -> np.ndarray:
    design, y, tau, side, draws, scales = likelihood
    center = draws.mean(axis=0)
    deviation = draws - center
    residual = y - design @ center
    pulled = deviation.T / scales
    # With ρ(r) = |r|/2 + (τ − ½)r, only the first term needs a table of draws by rows.
    total = (0.5 - tau) * (np.outer(pulled.sum(axis=1), residual) - pulled @ deviation @ design.T)
    total -= (np.log(scales) @ deviation)[:, None]
    for rows in likelihood.pieces():
        total[:, rows] -= pulled @ np.abs(residual[rows] - deviation @ design[rows].T) / 2
        if side is not None:
            censored = rows.start + np.flatnonzero(side[rows])
            total[:, censored] = deviation.T @ likelihood.of_rows(censored)
    return total / len(draws)


def row_influences(likelihood: Likelihood, most_draws: int | None = None) -> np.ndarray:
    """Return the (terms, n) influences, from all the draws or from about ``most_draws`` of them."""
    step = 1 if most_draws is None else len(likelihood.draws) // most_draws
    if step <= 1:
        return _covariance_with_rows(likelihood)
    thinned = likelihood.thinned(step)
    # Most of the thinned draws' Monte Carlo error is in their covariance, which all the draws give better.
    rough, accurate = (np.atleast_2d(np.cov(draws.T)) for draws in (thinned.draws, likelihood.draws))
    return accurate @ np.linalg.solve(rough, _covariance_with_rows(thinned))


def factor(
    influences: np.ndarray, data: Dataset, dependence: Dependence | None, X: np.ndarray, fitted: np.ndarray
) -> np.ndarray:
    """Return F, with FFᵀ the covariance, from the (..., terms, n) influences of a unit of weight.

    ``X`` holds the regressors, and ``fitted`` the weights that they were fitted with.
    """
    weights = data.row_weights
    centred = influences - (influences @ weights / weights.sum())[..., None]
    independent = centred * np.sqrt(data.variance_weights)
    if dependence is None:
        return independent
    summed = clustered.summed(centred * weights, dependence, X, fitted)
    effects = clustered.own_effects(X, fitted, dependence)
    if effects is None:
        return summed
    return np.concatenate([summed, effects.projection @ independent], axis=-1)


def covariance(influences: np.ndarray, data: Dataset, dependence: Dependence | None) -> Covariance:
    """Return the covariance of a regression's levels, from their (K, 1 + p, n) influences."""
    found = factor(influences, data, dependence, data.X, data.row_weights)
    if dependence is None:
        return Covariance.of_influences(found, data.observations)
    units = dependence.units(data)
    return Covariance(found, dof=units - 1, units=units)
