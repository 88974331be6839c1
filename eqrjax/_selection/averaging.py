"""The parts of an average over dimensions or ranks, as a result holds them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Average(NamedTuple):
    """The candidates of an averaged fit, with leading axes (candidate, level). The heaviest comes first."""

    sizes: np.ndarray
    shares: np.ndarray
    estimates: np.ndarray
    bases: np.ndarray | None = None
    bandwidths: np.ndarray | None = None
    standardized: np.ndarray | None = None  # None if all are in the result's own working units

    @property
    def mean(self) -> np.ndarray:
        return (self.shares[..., None] * self.estimates).sum(axis=0)

    def refitted(self, fit: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Average again, by the same shares, the estimates that ``fit`` gives for each candidate's index."""
        estimates, converged = map(np.array, zip(*map(fit, range(len(self.sizes))), strict=True))
        return (self.shares[:, None, :, None] * estimates).sum(axis=0), np.asarray(converged.all(axis=0))
