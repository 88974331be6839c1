"""The fits with no structure, beside which any other estimate of the same slopes is set.

They give such an estimate its robust errors and its joint tests, and say how far its structure has moved it.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from eqrjax._errors import ConvergenceWarning, listed, warn
from eqrjax._inference import score_test, wald
from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input.dataset import Dataset
from eqrjax._run import batch, exact, smoothed
from eqrjax._run.units import plain_units
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import Dependence, covariance
from eqrjax.core._inference.robust import linearise_plain
from eqrjax.core._inference.sample import Sample, whitened
from eqrjax.core._inference.sandwich import Densities, kernel_densities, linearise_separate, nid_densities
from eqrjax.core._linear.smoothed import recentred

# This many rows give a standard error to within a few percent.
_ROWS_FOR_ERRORS = 100_000
# At that size, about this share of the rows lies within a standard error of the plane. More on it are a heap.
_TIED_SHARE = 1e-3
# A level's sandwich holds about this many vectors of the rows, and a copy of the design.
_VECTORS_A_LEVEL = 12


class Unrestricted(NamedTuple):
    estimates: np.ndarray
    covariance: Covariance


def plain_fit(data: Dataset, levels: np.ndarray, dtype: str) -> tuple[Fitted, exact.Fits]:
    """Fit exact quantile regression."""
    units = plain_units(data, dtype)
    found = exact.exact_fits(data.X, data.y, data.weights, levels, units)
    return Fitted(data, levels, found.estimates, units), found


def densities_of(kind: str, fitted: Fitted) -> Densities:
    """Return the ``"kernel"`` or the ``"nid"`` densities of a fit."""
    data, levels, estimates, units, _ = fitted
    if kind == "kernel":
        return kernel_densities(fitted.sample, levels, estimates)

    def fit(either_side: np.ndarray) -> np.ndarray:
        found = exact.exact_fits(data.X, data.y, data.weights, either_side, units)
        if (failed := ~found.converged.reshape(2, -1).all(axis=0)).any():
            warn(
                f"The fits behind the nid errors at tau = {listed(levels[failed])} did not converge. "
                'Use kind="kernel" or .bootstrap().',
                ConvergenceWarning,
            )
        return found.estimates

    return nid_densities(fitted.sample, levels, fit)


def linearise_robust(fitted: Fitted, bandwidth: float | None = None) -> Linearised:
    """Linearise exact fits, or those smoothed with this bandwidth, by the default sandwich."""
    in_threads = partial(
        batch.map_on_host, item_bytes=_VECTORS_A_LEVEL * fitted.data.y.nbytes + fitted.data.X.nbytes
    )
    return linearise_plain(fitted.sample, fitted.levels, fitted.estimates, bandwidth, in_threads)


def linearise_exact(kind: str, fitted: Fitted) -> Linearised:
    """Linearise exact fits by the ``"robust"`` sandwich, or by one of quantreg's."""
    if kind == "robust":
        return linearise_robust(fitted)
    return linearise_separate(fitted.sample, fitted.levels, fitted.estimates, densities_of(kind, fitted))


class Smoothed(NamedTuple):
    """Smoothed quantile regression; or, with a bandwidth of zero, the exact fit where that has failed."""

    fitted: Fitted
    bandwidth: float
    converged: np.ndarray

    def unbiased(self) -> np.ndarray:
        """Return the estimates with each intercept at its residuals' quantile, which smoothing biases.

        Without an intercept that bias falls on the slopes, and the exact fit is the one that is free of it.
        """
        data, levels, estimates, units, _ = self.fitted
        if not self.bandwidth:
            return estimates
        if not data.intercept:
            return plain_fit(data, levels, units.dtype)[1].estimates
        return recentred(self.fitted.sample, levels, estimates)

    def resampled_moves(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how each row of the (B, n) weights changes the estimates, and which fits converged."""
        data, levels, estimates, units, _ = self.fitted
        if self.bandwidth:
            found, converged = smoothed.reweighted_fits(data, weights, levels, self.bandwidth, units)
        else:
            found, converged, *_ = exact.exact_fits(data.X, data.y, weights, levels, units, "resampling")
        return found - estimates, converged


class Baseline:
    """The exact and the smoothed fit of some rows, each made when it is first needed."""

    def __init__(self, data: Dataset, levels: np.ndarray, dtype: str, bandwidth: float | None = None) -> None:
        self.data = data
        self.levels = levels
        self.dtype = dtype
        self.bandwidth = bandwidth
        self.dependence: Dependence | None = data.dependence

    @cached_property
    def plain(self) -> Fitted:
        fitted, found = plain_fit(self.data, self.levels, self.dtype)
        warn_unless_converged(self.levels, found.converged, EXACT_REMEDY)
        return fitted

    def plain_uncertainty(self, kind: str = "robust") -> Uncertainty:
        found = covariance(linearise_exact(kind, self.plain), self.plain.sample, self.data.dependence)
        return Uncertainty(self.plain, found)

    @cached_property
    def smoothed(self) -> Smoothed:
        self.data.require_enough_weight()
        units = plain_units(self.data, self.dtype)
        estimates, converged, bandwidth, _ = smoothed.smoothed_fits(
            self.data, self.levels, self.bandwidth, units
        )
        # Heavy ties leave no scale to smooth by.
        if converged.all() and bandwidth > units.resolution:
            return Smoothed(Fitted(self.data, self.levels, estimates, units), bandwidth, converged)
        fitted, found = plain_fit(self.data, self.levels, self.dtype)
        return Smoothed(fitted, 0.0, found.converged)

    def _unrestricted(self, dependence: Dependence | None) -> Unrestricted:
        fitted, bandwidth, _ = self.smoothed
        linearised = linearise_robust(fitted, bandwidth or None)
        return Unrestricted(self.smoothed.unbiased(), covariance(linearised, fitted.sample, dependence))

    @cached_property
    def independent(self) -> Unrestricted:
        """The unrestricted fit with errors for independent rows, by which a size is chosen."""
        return self._unrestricted(None)

    @cached_property
    def unrestricted(self) -> Unrestricted:
        """The same with errors that allow for any dependence."""
        return self.independent if self.dependence is None else self._unrestricted(self.dependence)

    def to_test_against(self) -> Unrestricted:
        """Do as `unrestricted`, or on very many rows return the exact fit with errors from a sample of them.

        Smoothing then moves the slopes by far less than their errors, unless the fit lies on ties.
        """
        if len(self.data.y) <= 2 * _ROWS_FOR_ERRORS or self.dependence is not None:
            return self.unrestricted
        fitted, found = plain_fit(self.data, self.levels, self.dtype)
        on_plane = (np.abs(fitted.residual(k)) <= fitted.units.resolution for k in range(len(self.levels)))
        if not found.converged.all() or any(rows.mean() > _TIED_SHARE for rows in on_plane):
            return self.unrestricted
        sample = _thinned(fitted.sample, _ROWS_FOR_ERRORS)
        return Unrestricted(
            found.estimates, covariance(linearise_plain(sample, self.levels, found.estimates), sample)
        )

    def robust(self, fitted: Fitted) -> Uncertainty:
        """Return the robust kind for other estimates: the unrestricted one, widened for their move."""
        estimates, found = self.unrestricted
        return Uncertainty(fitted, found.allowing_for(fitted.estimates - estimates), self.joint_test)

    def _wald_test(self, hypothesis: Hypothesis) -> Test:
        estimates, found = self.unrestricted
        fitted = Fitted(self.data, self.levels, estimates, plain_units(self.data, self.dtype))
        return wald.test(fitted, found, hypothesis)

    def score_test(self, hypothesis: Hypothesis) -> Test | None:
        """Test by the scores of independent rows, if those can tell."""
        if (
            hypothesis.has_intercept
            or not self.smoothed.bandwidth
            or score_test.on_ties(self.plain, hypothesis)
        ):
            return None
        return score_test.test(self.smoothed.fitted, self.smoothed.bandwidth, hypothesis)

    def joint_test(self, hypothesis: Hypothesis) -> Test:
        if self.dependence is not None:
            return self._wald_test(hypothesis)
        return self.score_test(hypothesis) or self.plain_uncertainty().test(hypothesis)


def _thinned(sample: Sample, size: int) -> Sample:
    """Return about this many rows, weighted to stand for them all. A rare category's rows are all kept."""
    matrix, _ = whitened(sample.X, sample.weights, sample.intercept)
    leverage = sample.weights * np.einsum("ij,ij->i", matrix, matrix)
    chance = np.minimum(leverage * (size / leverage.sum()), 1)
    kept = np.random.default_rng(0).random(len(chance)) < chance
    weights, variance_weights = (
        values[kept] / chance[kept] for values in (sample.weights, sample.variance_weights)
    )
    return sample._replace(
        X=sample.X[kept], y=sample.y[kept], weights=weights, variance_weights=variance_weights
    )
