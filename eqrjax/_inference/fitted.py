"""What inference needs to know about a fit."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run.units import Units
from eqrjax.core._inference.sample import Sample


class Fitted(NamedTuple):
    data: Dataset
    levels: np.ndarray
    estimates: np.ndarray  # (K, 1 + p), in the caller's units
    units: Units
    effects: np.ndarray | None = None  # (K, levels), if the data have absorbed ones

    @property
    def sample(self) -> Sample:
        return sample_of(self.data, self.units)

    def at_levels(self, indexes: Any) -> "Fitted":
        effects = None if self.effects is None else self.effects[indexes]
        return self._replace(levels=self.levels[indexes], estimates=self.estimates[indexes], effects=effects)

    @property
    def offsets(self) -> np.ndarray | float:
        """The sum of each row's absorbed effects: (n, K)."""
        return 0.0 if self.data.effects is None else self.data.effects.arranged.at_rows(self.effects).T

    @property
    def quantiles(self) -> np.ndarray:
        """The rows' fitted quantiles, which are sorted if they are curves: (n, K)."""
        found = self.estimates[:, 0] + self.data.X @ self.estimates[:, 1:].T + self.offsets
        return np.sort(found)[:, np.argsort(np.argsort(self.levels))] if self.data.curves else found

    def residual(self, k: int) -> np.ndarray:
        return self.data.y - self.estimates[k, 0] - self.data.X @ self.estimates[k, 1:]

    @property
    def resolution(self) -> np.ndarray:
        """What the solvers' rounding can leave in the intercept and in each slope."""
        X = self.data.X
        return self.units.resolution / np.append(
            1, np.ptp(X, axis=0) if self.data.intercept else np.abs(X).max(axis=0)
        )

    @property
    def observations(self) -> float:
        data = self.data
        # Clusters can be resampled even under weights that add up to nothing like a number of rows.
        return data.count if data.count > data.order else float(np.count_nonzero(data.row_weights))

    @property
    def residual_dof(self) -> float:
        return self.observations - self.data.order


def sample_of(data: Dataset, units: Units) -> Sample:
    weights = data.row_weights, data.variance_weights
    return Sample(data.X, data.y, *weights, units.resolution, units.dtype, data.intercept)
