"""The unrestricted fit of a censored response."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from eqrjax._inference.baseline import Baseline, Smoothed, Unrestricted
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input.dataset import Dataset
from eqrjax._run import censored, smoothed
from eqrjax._run.units import plain_units
from eqrjax.core._censored.inference import linearise_censored
from eqrjax.core._inference.dependence import Dependence, covariance


def exact_estimates(data: Dataset, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the fit that gave the data their rows, and whether each level converged."""
    rows: Any = data.rows_at(levels)
    return np.column_stack([rows.intercept, rows.coef]), rows.converged


class _Smoothed(Smoothed):
    def refit(self, data: Dataset, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each level's rows, under the one row of weights for which they were found."""
        _, levels, _, units, _ = self.fitted
        if not self.bandwidth:
            estimates, converged = exact_estimates(data, levels)
            return estimates[None], converged[None]
        each = (replace(data, weights=weights[0]).at_level(tau) for tau in levels)
        found = [
            smoothed.reweighted_fits(own, own.row_weights[None], tau[None], self.bandwidth, units)
            for own, tau in zip(each, levels, strict=True)
        ]
        estimates, converged = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
        return estimates, converged

    def unbiased(self) -> np.ndarray:
        data, levels, _, _, _ = self.fitted
        each = (self.fitted.at_levels([k])._replace(data=data.at_level(tau)) for k, tau in enumerate(levels))
        return np.concatenate([Smoothed(own, self.bandwidth, self.converged).unbiased() for own in each])

    def resampled_moves(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, levels, estimates, units, _ = self.fitted
        found, converged = censored.refits(self.refit, data, weights, levels, units.dtype)
        return found - estimates, converged


class CensoredBaseline(Baseline):
    """The exact and the smoothed fit to each level's rows. All its tests are Wald's."""

    @cached_property
    def plain(self) -> Fitted:
        estimates, _ = exact_estimates(self.data, self.levels)
        return Fitted(self.data, self.levels, estimates, plain_units(self.data, self.dtype))

    def _covariance(self, fitted: Fitted, bandwidth: float, dependence: Dependence | None) -> Any:
        rows: Any = self.data.rows_at(self.levels)
        linearised = linearise_censored(fitted.sample, rows, fitted.estimates, bandwidth or None)
        return covariance(linearised, fitted.sample, dependence)

    def plain_uncertainty(self, kind: str = "robust") -> Uncertainty:
        return Uncertainty(self.plain, self._covariance(self.plain, 0.0, self.dependence))

    @cached_property
    def smoothed(self) -> Smoothed:
        data, units = self.data, self.plain.units
        exact = _Smoothed(self.plain, 0.0, exact_estimates(data, self.levels)[1])
        seen = replace(data, weights=data.row_weights * (data.side == 0))
        bandwidth = self.bandwidth or smoothed.smoothed_fits(seen, self.levels[:1], None, units).bandwidth
        (estimates,), (converged,) = exact._replace(bandwidth=bandwidth).refit(data, data.row_weights[None])
        # Heavy ties leave no scale to smooth by.
        if converged.all() and bandwidth > units.resolution:
            return _Smoothed(self.plain._replace(estimates=estimates), bandwidth, converged)
        return exact

    def _unrestricted(self, dependence: Dependence | None) -> Unrestricted:
        fitted, bandwidth, _ = self.smoothed
        return Unrestricted(self.smoothed.unbiased(), self._covariance(fitted, bandwidth, dependence))

    def to_test_against(self) -> Unrestricted:
        return self.unrestricted

    def joint_test(self, hypothesis: Hypothesis) -> Test:
        return self._wald_test(hypothesis)


def baseline_of(data: Dataset, levels: np.ndarray, dtype: str, bandwidth: float | None = None) -> Baseline:
    """Return the unrestricted fit of any data."""
    return (Baseline if data.censored is None else CensoredBaseline)(data, levels, dtype, bandwidth)
