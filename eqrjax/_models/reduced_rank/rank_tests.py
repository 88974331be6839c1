"""Tests that the rank of the slopes across levels is large enough (Robin and Smith, 2000).

The unrestricted slopes are whitened, and each level's are put in units of their standard error. If a rank is
enough, the squares of the later singular values add up to a weighted sum of χ² variables.
"""

from collections.abc import Iterator

import numpy as np

from eqrjax._inference.baseline import Smoothed, Unrestricted
from eqrjax._inference.wald import Test
from eqrjax._selection.distance import yardstick_of
from eqrjax.core._numerics.levels import score_correlation


def _correlation(smoothed: Smoothed) -> np.ndarray:
    """Return the correlation of the levels' scores. Smoothing raises it, and so leaves less noise to test."""
    from scipy.special import ndtr

    data, levels, estimates, _, _ = smoothed.fitted
    if not smoothed.bandwidth:
        return score_correlation(levels)
    scores = ndtr((data.y - estimates @ data.design.T) / smoothed.bandwidth)
    covariance = np.cov(scores, aweights=data.variance_weights, ddof=0)
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def _effective_order(matrix: np.ndarray) -> float:
    return np.trace(matrix) ** 2 / np.square(matrix).sum()


def rank_tests(smoothed: Smoothed, unrestricted: Unrestricted) -> Iterator[Test]:
    """Yield the test of each rank from 0 to one below the full one."""
    from scipy.special import chdtrc

    yardstick = yardstick_of(smoothed.fitted.data, smoothed.fitted.levels, unrestricted)
    unit = np.sqrt(yardstick.variance)[:, None]
    slopes = unrestricted.estimates[:, 1:] @ yardstick.whitener.T / unit
    factor = yardstick.whitener @ unrestricted.covariance.factor[:, 1:] / unit[:, None]
    # A factor that is made of the rows' influences holds the levels' correlation already.
    correlation = 1 if unrestricted.covariance.between is None else _correlation(smoothed)
    left, values, right = np.linalg.svd(slopes)
    for rank in range(len(values)):
        noise = right[rank:] @ factor
        flat = noise.reshape(len(noise), -1)
        of_levels = left[:, rank:].T @ (correlation * (flat @ flat.T)) @ left[:, rank:]
        of_predictors = np.tensordot(noise, noise, ((0, 2), (0, 2)))
        # Satterthwaite's degrees of freedom, were the covariance a Kronecker product of those two.
        df = _effective_order(of_levels) * _effective_order(of_predictors)
        statistic = df * np.square(values[rank:]).sum() / np.trace(of_levels)
        yield Test(statistic, df, chdtrc(df, statistic))
