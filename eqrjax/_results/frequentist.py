"""Results that can be bootstrapped, and plain quantile regression among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from eqrjax._inference import bootstrap, sandwich
from eqrjax._inference.covariance import Covariance
from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._input import checks
from eqrjax._input.dataset import Dataset
from eqrjax._results.base import RegressionResult, Result
from eqrjax._results.saved import saved_as
from eqrjax._run import exact
from eqrjax._run.plain import PlainFit, plain_fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Resampled(Result):
    """A result whose estimator can be run again on other weights."""

    _replicates: np.ndarray | None = None
    _bootstrap_dof: float = np.inf  # one fewer than the clusters, if there were any

    @property
    def _resampled_kinds(self) -> tuple[str, ...]:
        return () if self._replicates is None else ("bootstrap",)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates for each row of (B, n) weights, and which converged, with B as first axis."""
        raise NotImplementedError

    def bootstrap(
        self, replicates: int = 500, *, method: str = "paired", cluster: Any = None, seed: Any = 0
    ) -> Self:
        """Return this fit with bootstrap standard errors, intervals and tests as its default.

        All replicates run as one batch. A dimension or rank stays as it was chosen.

        Parameters
        ----------
        method : {"paired", "multiplier"}
            Draw rows with replacement, or give each a standard exponential weight. The multiplier never
            drops a row, so it suits rare categories and few rows.
        cluster : (n,) array, optional
            A label for each row. Rows with one label are then resampled together.
        """
        found = bootstrap.resample(
            self._refit,
            self._data,
            self._estimates.size,
            replicates=replicates,
            method=method,
            cluster=cluster,
            seed=seed,
        )
        return replace(self, _replicates=found.estimates, _bootstrap_dof=found.dof)

    @property
    def replicates(self) -> np.ndarray | None:
        """The bootstrap's estimates, (B, K, 1 + p) with the intercept first, or None before `bootstrap`."""
        if self._replicates is None:
            return None
        return np.stack([self._placed(estimates) for estimates in self._replicates])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Compared(RegressionResult):
    """A result that can set plain quantile regression beside itself."""

    @cached_property
    def _plain_result(self) -> "QRResult":
        found = plain_fit(self._data, self._levels, self._units.dtype)
        return qr_result(self._data, self._levels, self._single, found)

    def _plain(self) -> RegressionResult | None:
        return self._plain_result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequentistResult(Resampled, Compared):
    """A fit with asymptotic standard errors, and the bootstrap on request."""

    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "nid", "kernel"

    @property
    def kinds(self) -> tuple[str, ...]:
        return self._resampled_kinds + self._asymptotic_kinds

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        raise NotImplementedError

    def _estimate_covariance(self, kind: str) -> Covariance:
        checks.frequency_weights(self._data.count, len(self.names))
        if kind == "bootstrap" and self._replicates is not None:
            return Covariance.of_replicates(self._replicates)._replace(dof=self._bootstrap_dof)
        return self._asymptotic_covariance(kind)


@saved_as("qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QRResult(FrequentistResult):
    """The result of `eqrjax.qr`. Its ``"nid"`` and ``"kernel"`` errors are quantreg's ``nid`` and ``ker``."""

    _se: str = "nid"

    _title: ClassVar[str] = "Quantile regression"

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(sorted(super().kinds, key=lambda kind: kind not in ("bootstrap", self._se)))

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        return sandwich.exact_covariance(self._fitted, kind)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return exact.reweighted_fits(self._data.X, self._data.y, weights, self._levels, self._units)

    def _plain(self) -> None:
        return None


def qr_result(data: Dataset, levels: np.ndarray, single: bool, found: PlainFit, se: str = "nid") -> QRResult:
    """Label a plain fit, and say if it did not converge."""
    warn_unless_converged(levels, found.converged, EXACT_REMEDY)
    return QRResult(
        _data=data,
        _levels=levels,
        _single=single,
        _converged=found.converged,
        _estimates=found.estimates,
        _units=found.units,
        _se=se,
    )
