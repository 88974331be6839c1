"""The result of the GMM envelope."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._results import sandwich
from eqrjax._results.covariance import Covariance
from eqrjax._results.enveloped import Enveloped
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import envelope
from eqrjax._run.envelope import Fits, Settings
from eqrjax._run.units import whitened
from eqrjax.core._gmm.envelope_inference import EnvelopeInference
from eqrjax.core._numerics.subspace import split_columns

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

    @property
    def _enveloped(self) -> int:
        return len(self.names) - len(self._keep)

    @property
    def _smoothed(self) -> np.ndarray:
        return (self._dims > 0) & (self._dims < self._enveloped)

    def _working_basis(self, k: int) -> np.ndarray:
        return (
            np.eye(self._enveloped)
            if self._dims[k] == self._enveloped
            else self._bases[k, :, : self._dims[k]]
        )

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fits = envelope.envelope_fits(
            self._data, weights, self._levels, self._dims, self._units, self._settings, None, "resampling"
        )
        return fits.estimates, fits.converged

    @cached_property
    def _inference(self) -> EnvelopeInference:
        fits = Fits(
            *(
                v[self._smoothed]
                for v in (self._estimates, self._bases, self._objective, self._bandwidth, self._converged)
            )
        )
        return envelope.inference(self._data, self._levels[self._smoothed], fits, self._units, self._settings)

    def _scores(self, k: int) -> np.ndarray:
        """Return each row's score at an exact fit, scaled to its known variance, and by its weight's root."""
        data, tau = self._data, self._levels[k]
        scores = tau - (data.y < data.design @ self._estimates[k])
        return scores * np.sqrt(
            data.row_weights * tau * (1 - tau) * data.count / (data.row_weights @ scores**2)
        )

    def _exact_influence(self, k: int) -> np.ndarray:
        """Return influences at dimension 0 or p whose covariance is exactly the nid sandwich."""
        columns = np.arange(len(self.names)) if self._dims[k] else np.array(self._keep, int)
        data = replace(self._data, X=self._data.X[:, columns])
        units = self._units._replace(
            x_center=self._units.x_center[columns], x_scale=self._units.x_scale[columns]
        )
        tau = self._levels[k]
        bread = sandwich.breads(data, 1, sandwich.nid_densities(data, np.array([tau]), units)[0])[0]
        # The nearest orthonormal rows keep the scores' correlation with those of other levels.
        left, _, right = np.linalg.svd(
            whitened(data.X, data.row_weights)[0].T * self._scores(k), full_matrices=False
        )
        influence = np.zeros((len(self.names) + 1, len(data.y)))
        influence[np.append(0, columns + 1)] = np.sqrt(tau * (1 - tau)) * bread @ left @ right
        return influence

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        factor = np.zeros((*self._estimates.shape, len(self._data.y)))
        for k in np.flatnonzero(~self._smoothed).tolist():
            factor[k] = self._exact_influence(k)
        if self._smoothed.any():
            factor[self._smoothed] = self._inference.influence
        if kind == "sandwich":
            found = Covariance.of_influences(factor, self._data.row_weights)
            return found._replace(dof=np.where(self._smoothed[:, None], found.dof, np.inf))
        within = Covariance(factor).within()
        if self._smoothed.any():
            within[self._smoothed] = self._inference.asymptotic_cov
        return Covariance.of_levels(within)

    def overidentification_test(self) -> "pd.DataFrame":
        """Test at each level that its dimension is large enough, by Hansen's J on p − dim degrees of freedom.

        A small p-value asks for a larger envelope. The test rejects too often when few rows lie beyond the
        level, so read it from about 100 such rows on. The frame has tau, dim, statistic, df and p_value.
        """
        import pandas as pd
        from scipy.special import chdtrc

        statistic, df = np.zeros(len(self._levels)), self._enveloped - self._dims
        if self._smoothed.any():
            statistic[self._smoothed] = self._inference.statistic
        if not np.isfinite(statistic).all():
            raise InputError(
                "The moments' covariance is singular: too few rows lie near the fit. Give a larger bandwidth."
            )
        # With no envelope the only moments are the enveloped predictors' scores.
        order = np.concatenate(split_columns(len(self.names), self._keep))
        for k in np.flatnonzero(self._dims == 0).tolist():
            white = whitened(self._data.X[:, order], self._data.row_weights)[0][:, -self._enveloped :]
            statistic[k] = np.square(self._scores(k) * np.sqrt(self._data.row_weights) @ white).sum() / (
                self._levels[k] * (1 - self._levels[k])
            )
        p_value = np.where(df > 0, chdtrc(np.maximum(df, 1), statistic), 1.0)
        return pd.DataFrame(
            {"tau": self._levels, "dim": self._dims, "statistic": statistic, "df": df, "p_value": p_value}
        )
