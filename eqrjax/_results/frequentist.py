"""The result of an estimator that can be run again on other weights: for the bootstrap, and for folds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eqrjax import _former_paths
from eqrjax._errors import ConvergenceWarning, InputError, warn
from eqrjax._inference import bootstrap, held_out, wald
from eqrjax._inference.held_out import HeldOut
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import checked_dependence
from eqrjax._input.folds import Folds
from eqrjax._results.docstrings import documented
from eqrjax._results.regression import RegressionResult
from eqrjax._run import censored
from eqrjax._types import Clusters, Predictors, Seed
from eqrjax._types import Folds as FoldsArgument

__getattr__ = _former_paths.forwarder(__name__)

# More folds than choose a size, so that each fit is nearly as good as the one to all the rows.
_CALIBRATION_FOLDS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequentistResult(RegressionResult):
    """A model supplies `_linearise` and `_refit`, and the rest follows."""

    _replicates: np.ndarray | None = None
    _bootstrap_dof: float = np.inf  # one fewer than the clusters or blocks, if there were any
    _folds: Folds | None = None  # the caller's own, if the fit was given any
    _held_out: HeldOut | None = None  # if fitting has found it already

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates for each row of (B, n) weights, and which converged, with B as first axis."""
        raise NotImplementedError

    def _refitted(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Do as `_refit`. A censored response first gets new rows for each row of weights."""
        if self._data.censored is None:
            return self._refit(weights)

        def on_rows(data: Dataset, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return replace(self, _data=data)._refit(own)

        return censored.refits(on_rows, self._data, weights, self._levels, self._units.dtype)

    @property
    def _unpenalised(self) -> Any:
        """The columns that the rows of every fold must tell apart."""
        return slice(None)

    @property
    def _stays_robust(self) -> bool:
        """Whether a bootstrap resamples the unrestricted fit, and so does not assume the structure."""
        return False

    @property
    def _resampled_kinds(self) -> tuple[str, ...]:
        return () if self._replicates is None else ("bootstrap",)

    def _assumed_by(self, kind: str) -> str | None:
        return None if kind == "bootstrap" and self._stays_robust else super()._assumed_by(kind)

    def _measure(self, kind: str) -> Uncertainty:
        if kind != "bootstrap" or self._replicates is None:
            return super()._measure(kind)
        found = bootstrap.covariance(self._replicates, self._bootstrap_dof, self._dependence, self._fitted)
        if not self._stays_robust:
            return Uncertainty(self._fitted, found)
        smoothed = self._baseline.smoothed
        unbiased = smoothed.fitted._replace(estimates=smoothed.unbiased())

        def joint_test(hypothesis: Hypothesis) -> Test:
            return wald.test(unbiased if hypothesis.has_intercept else smoothed.fitted, found, hypothesis)

        return Uncertainty(self._fitted, found.allowing_for(self._estimates - unbiased.estimates), joint_test)

    def _resample(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._stays_robust:
            return self._refitted(weights)
        moves, converged = self._baseline.smoothed.resampled_moves(weights)
        return self._estimates + moves, converged

    @documented
    def bootstrap(
        self,
        replicates: int = 500,
        *,
        method: str = "paired",
        cluster: Clusters | None = None,
        block: int | None = None,
        seed: Seed = 0,
    ) -> Self:
        """Return this fit with bootstrap standard errors, intervals and tests as its default.

        All replicates run as one batch. A dimension or rank stays as it was given or chosen, so the errors
        assume it. An average over sizes, or a fit with a penalty or by partial least squares, resamples the
        unrestricted fit instead, and stays robust.

        Parameters
        ----------
        {resampling}
        {dependence}
        {seed}

        Returns
        -------
        Result
            A new result of the same class, with the same estimates.

        {engel}
        >>> fit.bootstrap(200).kinds[0]
        'bootstrap'
        """
        # This refuses a fit that has no kind of error at all.
        self._kind(None)
        dependence = checked_dependence(self._data, cluster, block)
        found = bootstrap.resample(
            self._resample, self._data, self._estimates.shape, dependence, replicates, method, seed
        )
        dof = bootstrap.most_dof(self._data, dependence)
        return replace(self, _replicates=found, _bootstrap_dof=dof, _dependence=dependence)

    @property
    def replicates(self) -> np.ndarray | None:
        """The bootstrap's estimates, (B, K, 1 + p) with the intercept first, or None before `bootstrap`."""
        if self._replicates is None:
            return None
        return np.stack([self._placed(estimates) for estimates in self._replicates])

    def _cross_validated(self, folds: Any, seed: Any) -> HeldOut:
        data = self._data
        if not isinstance(folds, Folds):
            refusal = "Cross-validation cannot calibrate a band. {}"
            folds = held_out.checked_folds(data, folds, options.generator(seed), refusal, self._unpenalised)
        estimates, converged = self._refitted(folds.train)
        if not np.isfinite(estimates).all():
            raise InputError(
                "A fold's fit is not finite, so no band can be calibrated. Try more folds, or qr."
            )
        if not converged.all():
            warn("A fold's fit did not converge, so the band may be too wide.", ConvergenceWarning)
        return held_out.on_rows(held_out.of_estimates(data, folds, estimates), data, folds, self._levels)

    @cached_property
    def _calibration(self) -> HeldOut:
        folds = self._folds or min(_CALIBRATION_FOLDS, int(self._data.count))
        return self._held_out or self._cross_validated(folds, 0)

    @documented
    def predict_interval(
        self,
        X: Predictors | None = None,
        coverage: float = 0.8,
        *,
        folds: FoldsArgument | None = None,
        seed: Seed = 0,
        missing: str | None = None,
    ) -> np.ndarray:
        """Return a band that holds a new response with a given probability.

        Each edge is the fitted quantile whose level is nearest its own, moved so that the right share of
        held-out rows lies beyond it. So fit the levels (1 ± coverage)/2 for a band that widens with the
        spread; a single level gives a band of one width. The coverage is an average over new rows that are
        like the fitted ones, and need not hold at each x. With a discrete response it is often higher.
        For a censored fit the band is of the response before censoring, and both those levels must be fitted.

        Parameters
        ----------
        {X}
        coverage : float
            The probability that the band holds a new response.
        folds : int, str, splitter or (train, test) pairs, optional
            How rows are held out: in a number of random folds; ``"forward"`` for rows in time order; by the
            name of a column of groups; by a scikit-learn splitter; or by pairs of row positions. By default
            the fit's own folds, or ten.
        seed : int or JAX key
            Deals the ``folds`` given here.
        {missing}

        Returns
        -------
        (n, 2) array
            The lower and the upper edge.
        """
        coverage = options.probability(coverage, "coverage")
        quantiles = self._quantiles(X, missing)
        calibration = self._calibration if folds is None else self._cross_validated(folds, seed)
        nearest, shifts = calibration.band(self._levels, coverage)
        return held_out.with_near_ties(np.sort(quantiles[:, nearest] + shifts, axis=1), self._data)
