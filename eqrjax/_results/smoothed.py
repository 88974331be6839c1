"""The result of smoothed quantile regression."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from eqrjax._inference import sandwich
from eqrjax._inference.covariance import Covariance
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import smoothed


@saved_as("smoothed_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SmoothedResult(FrequentistResult):
    """The result of `eqrjax.smoothed_qr`.

    Its ``"sandwich"`` errors use the smoothed scores and Hessian as they are. The default, ``"robust"``,
    corrects them for a small sample, and allows for the bias of smoothing the intercept, or of a bandwidth
    that you gave.
    """

    _bandwidth: float

    _title: ClassVar[str] = "Smoothed quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = "sandwich", "robust"

    @property
    def bandwidth(self) -> float:
        """The smoothing bandwidth, in the units of y."""
        return self._bandwidth

    def _refit_structure(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return smoothed.reweighted_fits(self._data, weights, self._levels, self._bandwidth, self._units)

    def _own_covariance(self, kind: str) -> Covariance:
        return sandwich.smoothed_covariance(self._fitted, self._bandwidth)
