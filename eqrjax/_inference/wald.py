"""Wald tests of linear restrictions on the slopes."""

from typing import NamedTuple

import numpy as np

from eqrjax._inference.covariance import Covariance

# A contrast whose variance is below this share of the largest, on the correlation scale, is taken as fixed.
_DEGENERATE = 1e-9
# Slopes that the model makes equal differ by rounding alone: by this share of their variance and their size.
_ROUNDING_IN_VARIANCE = 1e-12
_ROUNDING_IN_SLOPES = 1e-9


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def _chi_squared(difference: np.ndarray, covariance: np.ndarray) -> Test:
    """Leave out the contrasts that have no variance. The degrees of freedom are the rank of the rest."""
    from scipy.special import chdtrc

    if not np.isfinite(covariance).all():
        return Test(np.nan, 0, np.nan)
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = sd > 0
    if not varies.any():
        return Test(np.inf, 0, 0.0) if difference.any() else Test(0.0, 0, 1.0)
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(sd[varies], sd[varies]))
    kept = values > _DEGENERATE * values[-1]
    statistic = float(np.sum(np.square((difference[varies] / sd[varies]) @ vectors[:, kept]) / values[kept]))
    return Test(statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic)))


def test(estimates: np.ndarray, covariance: Covariance, restrictions: np.ndarray, value: np.ndarray) -> Test:
    """Test that ``restrictions`` times the slopes of all levels, in one vector, equal ``value``."""
    slopes = estimates[:, 1:].ravel()
    involved = restrictions.any(axis=0)
    used = restrictions[:, involved]
    joint = covariance.joint()[:, 1:, :, 1:].reshape(len(slopes), -1)[np.ix_(involved, involved)]
    spread = used @ joint @ used.T
    is_fixed = np.diag(spread) <= _ROUNDING_IN_VARIANCE * (used**2 @ np.diag(joint))
    is_met = np.isclose(restrictions @ slopes, value, atol=_ROUNDING_IN_SLOPES * np.abs(slopes).max())
    free = ~(is_fixed & is_met)
    return _chi_squared((restrictions @ slopes - value)[free], spread[np.ix_(free, free)])
