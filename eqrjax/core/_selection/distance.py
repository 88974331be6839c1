"""How far a structured fit lies from the unrestricted one."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import scatter_factor
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.subspace import split_columns


class Distance(NamedTuple):
    """A statistic that is about χ² on ``df`` degrees of freedom if the structure holds."""

    statistic: AnyArray
    df: AnyArray

    @property
    def excess(self) -> AnyArray:
        """The structured fit's error of prediction less the full model's, as Mallows' Cp estimates it."""
        return self.statistic - 2 * self.df


class Yardstick:
    """Measures a change of the slopes by how it moves the fitted quantiles, against their sampling error."""

    def __init__(
        self,
        X: AnyArray,
        weights: AnyArray,
        levels: AnyArray,
        covariance: Covariance,
        keep: tuple[int, ...] = (),
    ) -> None:
        """Take the covariance of the unrestricted fit. The slopes of the kept columns are not measured."""
        xp = namespace(X)
        kept, inside = split_columns(X.shape[1], keep)
        root = scatter_factor(X[:, np.concatenate([kept, inside])] if keep else X, weights)[:, len(kept) :]
        self.levels = levels
        self.terms = 1 + inside
        self.sd = xp.linalg.norm(root, axis=0) / xp.sqrt(weights.sum())
        self.slope_variance = xp.square(covariance.errors()[:, self.terms] * self.sd).sum(axis=1)
        self.whitener = root[len(kept) :]
        factor = self.whitener @ covariance.factor[:, self.terms]
        whitened = factor @ factor.mT
        # Each level's mean variance of a whitened slope, and by how much unequal ones spread a statistic.
        self.variance = xp.trace(whitened, axis1=1, axis2=2) / len(inside)
        self.unevenness = xp.square(whitened).sum(axis=(1, 2)) / len(inside) / self.variance**2

    def squares(self, moves: AnyArray, k: Any = slice(None)) -> AnyArray:
        """Return the squared length of moves at the levels of these indexes, on the χ² scale."""
        return ((moves[..., self.terms] @ self.whitener.T) ** 2).sum(axis=-1) / self.variance[k]

    def in_slopes(self, moves: AnyArray, k: Any) -> AnyArray:
        """Return each move's squared length in the standardised slopes, over their total variance."""
        return ((moves[:, self.terms] * self.sd) ** 2).sum(axis=1) / self.slope_variance[k]

    def loss_unit(self, k: Any) -> AnyArray:
        """Return the rise in the total check loss that goes with one unit of a distance."""
        return (self.variance[k] * self.levels[k] * (1 - self.levels[k])) ** 0.5 / 2
