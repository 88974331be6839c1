"""The covariance of a result's estimates within and across levels."""

from typing import NamedTuple

import numpy as np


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
        factor = sd[:, :, None] * vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        return cls(factor, between=np.eye(len(within)), across_levels=False)

    @classmethod
    def of_replicates(cls, replicates: np.ndarray) -> "Covariance":
        """Wrap the sample covariance of (B, K, 1 + p) replicates."""
        deviation = np.moveaxis(replicates - replicates.mean(axis=0), 0, -1)
        return cls(deviation / np.sqrt(len(replicates) - 1))

    @classmethod
    def of_draws(cls, draws: np.ndarray) -> "Covariance":
        """Wrap the covariance of (K, chains, draws, 1 + p) draws. Each level has chains of its own."""
        pooled = draws.reshape(len(draws), -1, draws.shape[-1])
        found = cls.of_replicates(pooled.swapaxes(0, 1))
        return found._replace(between=np.eye(len(draws)), across_levels=False)

    def errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.within(), axis1=1, axis2=2))

    def within(self) -> np.ndarray:
        product = self.factor @ self.factor.swapaxes(1, 2)
        return product if self.between is None else np.diag(self.between)[:, None, None] * product

    def joint(self) -> np.ndarray:
        """Return the (K, 1 + p, K, 1 + p) covariance."""
        product = np.tensordot(self.factor, self.factor, (2, 2))
        return product if self.between is None else product * self.between[:, None, :, None]
