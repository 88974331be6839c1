"""The result of the GMM envelope."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._inference.covariance import Covariance
from eqrjax._inference.envelope import Envelopes
from eqrjax._results.enveloped import Enveloped
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import envelope
from eqrjax._run.envelope import Fits, Settings

if TYPE_CHECKING:
    import pandas as pd

saved_as("envelope_settings")(Settings)


@saved_as("envelope_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnvelopeResult(Enveloped, FrequentistResult):
    """The result of `eqrjax.envelope_qr`.

    The default kind, ``"sandwich"``, uses the smoothed moments' own covariance. ``"asymptotic"`` is the
    formula of the paper's Theorems 2 and 3, within each level. At dimension 0 and at the full dimension
    both are the ``"nid"`` errors of exact quantile regression.
    """

    _settings: Settings
    _bases: np.ndarray
    _objective: np.ndarray
    _bandwidth: np.ndarray

    _title: ClassVar[str] = "Envelope quantile regression"
    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "sandwich", "asymptotic"

    @property
    def bandwidth(self) -> Any:
        """The smoothing bandwidth in the units of y, and 0 where the fit is exact: (K,)."""
        return self._shaped(self._bandwidth)

    @property
    def objective(self) -> Any:
        """The GMM objective at the estimate, and 0 where the fit is exact: (K,)."""
        return self._shaped(self._objective)

    def _working_basis(self, k: int) -> np.ndarray:
        if self._dims[k] == self._enveloped:
            return np.eye(self._enveloped)
        return self._bases[k, :, : self._dims[k]]

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fits = envelope.envelope_fits(
            self._data, weights, self._levels, self._dims, self._units, self._settings, None, "resampling"
        )
        return fits.estimates, fits.converged

    @cached_property
    def _envelopes(self) -> Envelopes:
        fits = Fits(self._estimates, self._bases, self._objective, self._bandwidth, self._converged)
        return Envelopes(self._fitted, self._dims, fits, self._settings)

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        return self._envelopes.sandwich() if kind == "sandwich" else self._envelopes.asymptotic()

    def overidentification_test(self) -> "pd.DataFrame":
        """Test at each level that its dimension is large enough, by Hansen's J on p − dim degrees of freedom.

        A small p-value asks for a larger envelope. The test rejects too often when few rows lie beyond the
        level, so read it from about 100 such rows on. The frame has tau, dim, statistic, df and p_value.
        """
        import pandas as pd

        labels = pd.DataFrame({"tau": self._levels, "dim": self._dims})
        return labels.join(pd.DataFrame(self._envelopes.overidentification()))
