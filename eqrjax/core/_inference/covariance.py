"""The covariance of estimates within and across levels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqrjax.core._numerics.arrays import AnyArray, namespace, symmetric_root


class Covariance(NamedTuple):
    """cov(θₖ, θₗ) = between[k, l] · factor[k] factor[l]ᵀ, which never needs the whole matrix at once."""

    factor: AnyArray  # (K, terms, any)
    between: AnyArray | None = None  # (K, K); None stands for ones
    across_levels: bool = True  # False if only the covariance within each level is known
    dof: AnyArray = np.inf  # (K, terms) degrees of freedom, where those are below the residual ones
    counts: AnyArray | None = None  # for influences: how many observations each column stands for
    replicates: float = np.inf  # for a bootstrap: how many it has
    units: AnyArray = np.inf  # for dependent rows: how many clusters or blocks it rests on

    @classmethod
    def of_influences(cls, factor: AnyArray, counts: AnyArray) -> "Covariance":
        """Wrap the (K, terms, n) influences of the rows, each scaled by its weight.

        In a tail, a few rows make up most of such a variance, so it is itself uncertain. Satterthwaite's
        degrees of freedom say how much.
        """
        xp = namespace(factor)
        squares = xp.square(factor)
        total = squares.sum(axis=2, keepdims=True)
        shares = squares / xp.where(total > 0, total, 1)
        relative_variance = xp.square(shares) @ (1 / xp.where(counts > 0, counts, 1)) - 1 / counts.sum()
        dof = 2 / xp.maximum(xp.nan_to_num(relative_variance), 1 / counts.sum())
        return cls(factor, dof=dof, counts=counts)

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
        """Wrap the sample covariance of (B, K, terms) replicates."""
        deviation = np.moveaxis(replicates - replicates.mean(axis=0), 0, -1)
        return cls(deviation / np.sqrt(len(replicates) - 1), replicates=len(replicates))

    @classmethod
    def of_average(cls, parts: Sequence["Covariance"], shares: np.ndarray) -> "Covariance":
        """Average the covariances of estimates, by (parts, K) shares. That bounds their average's."""
        factors = [
            np.where(share[:, None, None] > 0, part.factor * np.sqrt(share)[:, None, None], 0)
            for part, share in zip(parts, shares, strict=True)
        ]
        return parts[0]._replace(factor=np.concatenate(factors, axis=2), counts=None)

    def allowing_for(self, move: AnyArray) -> "Covariance":
        """Return the covariance of estimates that lie a (K, terms) move d from those that have this one.

        The move may cancel noise, or it may be bias, and one sample cannot say which. With ddᵀ/2 added, a 95%
        interval holds all within 1.35 standard errors of the unmoved estimate, however large d is.
        """
        return self.with_bias(move[..., None] / 2**0.5)

    def with_bias(self, factor: AnyArray) -> "Covariance":
        """Add the covariance that has this (K, terms, any) factor."""
        return self._replace(factor=namespace(factor).concat([self.factor, factor], axis=2), counts=None)

    def within(self) -> AnyArray:
        """Return each level's covariance matrix."""
        product = self.factor @ self.factor.mT
        return product if self.between is None else self.between.diagonal()[:, None, None] * product

    def errors(self) -> AnyArray:
        return self.within().diagonal(axis1=1, axis2=2) ** 0.5

    def errors_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the (n, K) standard errors of these (n, terms) combinations of each level's estimates."""
        # Going through a factor keeps the digits that a covariance loses on columns far from zero.
        triangles = np.asarray(np.linalg.qr(self.factor.swapaxes(1, 2), "r"))
        found = [np.linalg.norm(rows @ triangle.T, axis=1) for triangle in triangles]
        return np.column_stack(found) * (1 if self.between is None else np.sqrt(np.diag(self.between)))

    def factor_of(self, contrasts: np.ndarray) -> np.ndarray:
        """Return a (q, any) factor of the covariance of (q, K, terms) contrasts."""
        involved = np.flatnonzero(contrasts.any(axis=(0, 2)))
        if self.between is None:
            return np.tensordot(contrasts[:, involved], self.factor[involved], 2)
        by_level = (contrasts[:, involved].swapaxes(0, 1) @ self.factor[involved]).swapaxes(0, 1)
        root = symmetric_root(self.between[np.ix_(involved, involved)])
        return (root @ by_level).reshape(len(contrasts), -1)
