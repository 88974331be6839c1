"""Covariances and the over-identification test of the GMM envelope, at any mix of dimensions."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.baseline import densities_of
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.wald import Test
from eqrjax._models.envelope import run
from eqrjax._models.envelope.run import Fits, Settings
from eqrjax.core._censored.inference import influence_on
from eqrjax.core._gmm.envelope_inference import EnvelopeInference, exact_influence, per_unit_weight
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.sample import whitened
from eqrjax.core._numerics.subspace import split_columns


@dataclass(frozen=True, eq=False)
class Envelopes:
    """One envelope for each level. At dimension 0 and at the full one, the fit is exact."""

    fitted: Fitted
    dims: np.ndarray
    standardized: np.ndarray
    fits: Fits  # with the level as the one leading axis
    settings: Settings

    @property
    def _enveloped(self) -> int:
        return len(self.fitted.data.names) - len(self.settings.keep)

    @property
    def _by_gmm(self) -> np.ndarray:
        return (self.dims > 0) & (self.dims < self._enveloped)

    @cached_property
    def _inference(self) -> EnvelopeInference:
        data, levels, _, units, _ = self.fitted
        fits = Fits._make(values[self._by_gmm] for values in self.fits)
        return run.inference(
            data, levels[self._by_gmm], fits, self.standardized[self._by_gmm], units, self.settings
        )

    def _scores(self, k: int) -> np.ndarray:
        """Return each row's score at an exact fit, scaled to its known variance, and by its weight's root."""
        data = self.fitted.data
        tau = self.fitted.levels[k]
        scores = tau - (data.y < data.design @ self.fitted.estimates[k])
        inflation = tau * (1 - tau) * data.count / (data.row_weights @ scores**2)
        return scores * np.sqrt(data.row_weights * inflation)

    def _exact_influence(self, k: int) -> np.ndarray:
        data, levels, estimates, units, _ = self.fitted
        columns = np.arange(len(data.names)) if self.dims[k] else np.array(self.settings.keep, int)
        terms = np.append(0, columns + 1)
        influence = np.zeros((estimates.shape[1], len(data.y)))
        if (rows := data.rows_at(levels[k])) is not None:
            influence[terms] = influence_on(self.fitted.sample, rows, estimates[k], columns)
            return influence
        fitted = Fitted(
            replace(data, X=data.X[:, columns]),
            levels[[k]],
            estimates[[k]][:, terms],
            units.of_columns(columns),
        )
        influence[terms] = exact_influence(
            fitted.sample, levels[k], fitted.estimates[0], densities_of("nid", fitted)
        )
        return influence

    def _linearised(self) -> Linearised:
        sample, estimates = self.fitted.sample, self.fitted.estimates
        influences = np.zeros((*estimates.shape, len(sample.y)))
        for k in np.flatnonzero(~self._by_gmm).tolist():
            influences[k] = self._exact_influence(k)
        if self._by_gmm.any():
            influences[self._by_gmm] = per_unit_weight(self._inference.influence, sample.weights)
        return Linearised.of_influences(estimates, influences, sample.whitened())

    def sandwich(self) -> Covariance:
        dependence = self.fitted.data.dependence
        found = covariance(self._linearised(), self.fitted.sample, dependence)
        if dependence is not None or self.fitted.data.censored is not None:
            return found
        return found._replace(dof=np.where(self._by_gmm[:, None], found.dof, np.inf))

    def asymptotic(self) -> Covariance:
        within = self.sandwich().within()
        if self._by_gmm.any():
            within[self._by_gmm] = self._inference.asymptotic_cov
        return Covariance.of_levels(within)

    def _statistic_without_envelope(self, k: int) -> float:
        """At dimension 0 the only moments are the enveloped predictors' scores."""
        data = self.fitted.data
        tau = self.fitted.levels[k]
        order = np.concatenate(split_columns(len(data.names), self.settings.keep))
        matrix, _ = whitened(data.X[:, order], data.row_weights)
        moments = self._scores(k) * np.sqrt(data.row_weights) @ matrix[:, -self._enveloped :]
        return np.square(moments).sum() / (tau * (1 - tau))

    def overidentification(self) -> list[Test]:
        """Return Hansen's J test at each level."""
        from scipy.special import chdtrc

        statistics = np.zeros(len(self.dims))
        if self._by_gmm.any():
            statistics[self._by_gmm] = self._inference.statistic
        if not np.isfinite(statistics).all():
            raise InputError(
                "The moments' covariance is singular: too few rows lie near the fit. Give a larger bandwidth."
            )
        for k in np.flatnonzero(self.dims == 0).tolist():
            statistics[k] = self._statistic_without_envelope(k)
        return [
            Test(statistic, df, chdtrc(df, statistic) if df else 1.0)
            for statistic, df in zip(statistics, self._enveloped - self.dims, strict=True)
        ]
