"""Stacking: the weights of the mixture of candidates that best predicts held-out rows.

For quantiles they minimise the mixture's check loss, plus a multiple of their Kullback–Leibler distance from
prior weights. Without that term a few rows would decide among candidates that predict almost alike.
"""

import numpy as np

from eqrjax.core._numerics.loss import weighted_quantile

# The weights pay this multiple of their Kullback–Leibler distance from the prior weights, in units of one
# row's loss. A larger value keeps them nearer the prior. It was tuned on the prediction trial.
_CAUTION = 2.0
# The loss is rounded off over this many of those units, so that Newton's method applies.
_ROUNDING_OFF = 0.5
# A residual counts as at most this many of them. Beyond that only its sign matters.
_FARTHEST = 1e6
# In setting that unit, a row counts as at most this many times the median loss.
_OUTLYING = 20
_MOST_STEPS = 200
# Steps are kept short, because a weight that one long step made negligible would never recover. A weight's
# logarithm moves by at most `_LONGEST_STEP`, unless it stays below `_NEGLIGIBLE_LOG` anyway.
_LONGEST_STEP = 5.0
_NEGLIGIBLE_LOG = -25.0
_MOST_HALVINGS = 30
# The search starts a poor candidate with a low weight: at least its prior weight times exp(−this).
_MOST_HANDICAP = 40.0
# A weight below this is set to zero, since even that much of a wild candidate would move the average.
_LEAST_WEIGHT = 1e-5
# The search ends when a step would gain less than this.
_TOLERANCE = 1e-10
# A mixture of densities is found by this many steps. A part below the next share is not worth sampling.
_EM_STEPS = 2000
_LEAST_SHARE_OF_DRAWS = 0.02


def of_densities(log_densities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mixture with the best leave-one-out density (Yao et al., 2018), by EM."""
    densities = np.exp(log_densities - log_densities.max(axis=0))
    shares = np.full(len(densities), 1 / len(densities))
    for _ in range(_EM_STEPS):
        shares *= densities / (shares @ densities + np.finfo(float).tiny) @ weights / weights.sum()
    shares[shares < min(_LEAST_SHARE_OF_DRAWS, shares.max())] = 0
    return shares / shares.sum()


def _standardised(residuals: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Put each level's residuals in units of the best candidate's loss."""
    losses = residuals * (levels[:, None] - (residuals < 0))
    # Gross outliers would swell the unit, and so the caution, although no candidate can help them.
    leader = (losses @ weights).argmin(axis=0), np.arange(len(levels))
    best = losses[leader]
    caps = np.array([_OUTLYING * weighted_quantile(row, weights, 0.5) or np.inf for row in best])
    unit = np.minimum(best, caps[:, None]) @ weights / weights.sum()
    unit = np.where(unit > 0, unit, 1)[:, None]
    # A far row is brought nearer for all candidates alike, which leaves the differences of their losses.
    excess = residuals[leader] - np.clip(residuals[leader], -_FARTHEST / 2 * unit, _FARTHEST / 2 * unit)
    return np.clip((residuals - excess) / unit, -_FARTHEST, _FARTHEST)


def of_quantiles(
    residuals: np.ndarray, weights: np.ndarray, levels: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Return weights for (candidates, levels, rows) residuals, each centred at its quantile."""
    from scipy.special import log_softmax

    flat = _standardised(residuals, weights, levels).reshape(len(prior), -1)
    tilt = np.repeat(levels - 0.5, len(weights))
    weights = np.tile(weights, len(levels)) / len(levels)
    log_prior = np.log(prior / prior.sum())

    def loss(mixed: np.ndarray) -> np.ndarray:
        return (tilt * mixed + np.hypot(mixed, _ROUNDING_OFF) / 2) @ weights

    def objective(logs: np.ndarray) -> float:
        return loss(np.exp(logs) @ flat) + _CAUTION * np.exp(logs) @ (logs - log_prior)

    def newton_step(logs: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the step in the weights' logarithms, and about twice what it would gain."""
        shares = np.exp(logs)
        mixed = shares @ flat
        size = np.hypot(mixed, _ROUNDING_OFF)
        apart = flat - mixed
        gradient = apart @ (weights * (tilt + mixed / size / 2)) + _CAUTION * (logs - log_prior)
        gradient -= shares @ gradient
        hessian = (apart * (weights * _ROUNDING_OFF**2 / size**3 / 2)) @ apart.T
        step = -np.linalg.solve(hessian * shares + _CAUTION * np.eye(len(shares)), gradient)
        return step, -(shares * gradient) @ step

    # With little noise most candidates are far off, and the way from the prior to the good ones is too long.
    alone = loss(flat)
    handicap = np.minimum((alone - alone.min()) / _CAUTION, _MOST_HANDICAP)
    logs = min(log_prior, log_softmax(log_prior - handicap), key=objective)
    for _ in range(_MOST_STEPS):
        step, gain = newton_step(logs)
        if gain < _TOLERANCE:
            break
        value = objective(logs)
        matters = logs + np.maximum(step, 0) > _NEGLIGIBLE_LOG
        step *= min(1, _LONGEST_STEP / np.abs(step[matters]).max())
        trials = (log_softmax(logs + step / 2**halvings) for halvings in range(_MOST_HALVINGS))
        better = next((trial for trial in trials if objective(trial) < value), None)
        if better is None:
            break
        logs = better
    shares = np.where(np.exp(logs) < _LEAST_WEIGHT, 0, np.exp(logs))
    return shares / shares.sum()
