"""The covariance of a result's estimates within and across levels, and Wald tests on it."""

from typing import NamedTuple

import numpy as np

# A contrast whose variance is below this share of the largest, on the correlation scale, is taken as fixed.
_DEGENERATE = 1e-9


class Covariance(NamedTuple):
    """cov(θₖ, θₗ) = between[k, l] · factor[k] factor[l]ᵀ, which never needs the whole matrix at once."""

    factor: np.ndarray  # (K, 1 + p, any)
    between: np.ndarray | None = None  # (K, K); None stands for ones

    def within(self) -> np.ndarray:
        product = self.factor @ self.factor.swapaxes(1, 2)
        return product if self.between is None else np.diag(self.between)[:, None, None] * product

    def joint(self) -> np.ndarray:
        """Return the (K, 1 + p, K, 1 + p) covariance."""
        product = np.tensordot(self.factor, self.factor, (2, 2))
        return product if self.between is None else product * self.between[:, None, :, None]


def of_replicates(replicates: np.ndarray) -> Covariance:
    """Return the sample covariance of (B, K, 1 + p) replicates."""
    return Covariance(np.moveaxis(replicates - replicates.mean(axis=0), 0, -1) / np.sqrt(len(replicates) - 1))


def wald(difference: np.ndarray, covariance: np.ndarray) -> tuple[float, int, float]:
    """Return the χ² statistic, its degrees of freedom and its p-value.

    A model that ties slopes together leaves some contrasts with no variance. They are left out, and the
    degrees of freedom are the rank of the rest.
    """
    from scipy.special import chdtrc

    if not np.isfinite(covariance).all():
        return np.nan, 0, np.nan
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    varies = sd > 0
    if not varies.any():
        return (np.inf, 0, 0.0) if difference.any() else (0.0, 0, 1.0)
    values, vectors = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(sd[varies], sd[varies]))
    kept = values > _DEGENERATE * values[-1]
    statistic = float(np.sum(np.square((difference[varies] / sd[varies]) @ vectors[:, kept]) / values[kept]))
    return statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic))
