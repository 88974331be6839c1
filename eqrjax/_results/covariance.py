"""The covariance of a result's estimates within and across levels, and Wald tests on it."""

from typing import NamedTuple

import numpy as np

# A contrast whose variance is below this share of the largest, on the correlation scale, is taken as fixed.
_DEGENERATE = 1e-9


class Covariance(NamedTuple):
    """cov(θₖ, θₗ) = between[k, l] · factor[k] factor[l]ᵀ, which never needs the whole matrix at once."""

    factor: np.ndarray  # (K, 1 + p, any)
    between: np.ndarray | None = None  # (K, K); None stands for ones
    across_levels: bool = True  # False if only the covariance within each level is known
    dof: np.ndarray | float = np.inf  # (K, 1 + p) degrees of freedom, where those are below n − p − 1

    @classmethod
    def of_influences(cls, factor: np.ndarray, weights: np.ndarray) -> "Covariance":
        """Wrap the (K, 1 + p, n) influences of the rows, each times the root of its weight.

        In a tail, a few rows make up most of such a variance, so it is itself uncertain. Satterthwaite's
        degrees of freedom say how much.
        """
        squares = np.square(factor)
        total = squares.sum(axis=2, keepdims=True)
        shares = squares / np.where(total > 0, total, 1)
        relative_variance = np.square(shares) @ (1 / np.where(weights > 0, weights, 1)) - 1 / weights.sum()
        return cls(factor, dof=2 / np.maximum(np.nan_to_num(relative_variance), 1 / weights.sum()))

    @classmethod
    def of_levels(cls, within: np.ndarray) -> "Covariance":
        """Wrap a covariance matrix for each level, any of which may be singular or NaN."""
        sd = np.sqrt(np.diagonal(within, axis1=1, axis2=2))
        unit = np.where(sd == 0, 1, sd)
        values, vectors = np.linalg.eigh(np.nan_to_num(within / unit[:, :, None] / unit[:, None, :]))
        return cls(
            sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :], np.eye(len(within)), False
        )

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
