"""The result of an unconditional quantile regression, and running its fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._results.docstrings import documented
from eqrjax._results.effects import EffectsResult
from eqrjax._results.saved import saved_as
from eqrjax._run import batch, padding
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._effects.unconditional import fit_unconditional, influence_values, linearise_unconditional
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.kernels import sample_quantiles

# A fit holds about this many copies of X, and as many numbers for each row and level.
_COPIES = 5


class Fits(NamedTuple):
    """In the caller's units. The leading axes are the row of weights and the level."""

    estimates: np.ndarray
    converged: np.ndarray
    densities: np.ndarray
    bandwidths: np.ndarray


def _job(data: tuple, levels: Any) -> Any:
    X, y, weights, absorbed, bandwidth = data
    return jax.vmap(lambda tau: fit_unconditional(X, y, tau, weights, absorbed, bandwidth)[:-1])(levels)


def fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, units: Units, bandwidth: float | None
) -> Fits:
    """Fit all the levels under each row of (B, n) weights. They share one least-squares design."""
    absorbed = data.effects and padding.effects(data.effects.arranged, weights)
    with batch.precision(units.dtype):
        X, y, padded, scaled, _ = units.data(data.X, data.y, weights, bandwidth)
        size = _COPIES * (X.nbytes + len(levels) * y.nbytes)
        found = map_reweighted(
            _job, (X, y, padded, absorbed, scaled), units.cast(levels[None]), item_bytes=size
        )
    intercept, coef, _, density, width, converged = (each[:, 0] for each in found)
    estimates = units.estimates(intercept, coef)
    estimates[..., 0] *= data.intercept
    return Fits(
        estimates, converged, density.astype(float) / units.y_scale, width.astype(float) * units.y_scale
    )


@documented
@saved_as("unconditional_qr", _densities="K", _bandwidths="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class UnconditionalResult(EffectsResult):
    """Effects on the quantiles of the response's whole distribution, from `eqrjax.unconditional_qr`.

    It has no predictions, since it models no row's quantile. Its errors count the noise in the ``quantile``
    and the ``density``.

    Examples
    --------
    >>> import eqrjax as eq
    >>> fit = eq.unconditional_qr("foodexp ~ income", eq.datasets.engel(), tau=[0.25, 0.75])
    >>> fit.quantile.round().tolist(), fit.rif.shape
    ([429.0, 745.0], (235, 2))
    """

    _densities: np.ndarray
    _bandwidths: np.ndarray
    _given_bandwidth: float | None

    _title: ClassVar[str] = "Unconditional quantile regression"

    @property
    def _quantiles(self) -> np.ndarray:
        return sample_quantiles(self._data.y, self._data.row_weights, self._levels)

    @property
    def quantile(self) -> np.ndarray:
        """The least response that has a share τ of the weight at or below it: (K,)."""
        return self._shaped(self._quantiles)

    @property
    def density(self) -> np.ndarray:
        """The response's kernel density at each quantile, by which the slopes are divided: (K,)."""
        return self._shaped(self._densities)

    @property
    def bandwidth(self) -> np.ndarray:
        """The sd of that normal kernel, in the units of y: (K,)."""
        return self._shaped(self._bandwidths)

    @property
    def rif(self) -> np.ndarray:
        """The recentred influence function, which is the response of the least squares: (n, K)."""
        found = influence_values(self._data.y[:, None], self._levels, self._quantiles, self._densities)
        return self._shaped((self._quantiles + found).T).T

    def _linearise(self, kind: str) -> Linearised:
        kernels = np.column_stack([self._quantiles, self._densities, self._bandwidths])
        absorbed = self._data.effects.arranged if self._data.effects else None
        return linearise_unconditional(self._fitted.sample, self._levels, self._estimates, kernels, absorbed)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = fits(self._data, weights, self._levels, self._units, self._given_bandwidth)
        return found.estimates, found.converged

    def _footnotes(self) -> list[str]:
        quantiles = ", ".join(f"{value:.4g}" for value in self._quantiles[self._printed_levels])
        return [*super()._footnotes(), f"The slopes are effects on the response's own quantiles: {quantiles}"]
