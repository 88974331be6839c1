"""Results that can be bootstrapped, and plain quantile regression among them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, listed, warn
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._results import covariance, sandwich
from eqrjax._results.base import RegressionResult, Result
from eqrjax._results.covariance import Covariance
from eqrjax._results.saved import saved_as
from eqrjax._run import exact, resampling
from eqrjax._run.units import Units, choose_units
from eqrjax.core._numerics.levels import score_covariance


def _cluster_codes(cluster: Any, data: Dataset) -> np.ndarray:
    import pandas as pd

    labels = data.per_row(cluster, "cluster")
    if labels.ndim != 1:
        raise InputError(f"cluster must hold one label for each row, but has shape {labels.shape}.")
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise InputError(f"cluster is missing in row {np.argmax(codes < 0)}. Give every row a label.")
    if len(distinct) < 2:
        raise InputError("cluster has a single label, so there is nothing to resample.")
    return codes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Resampled(Result):
    """A result whose estimator can be run again on other weights."""

    _replicates: np.ndarray | None = None
    _bootstrap_dof: float = np.inf  # one fewer than the clusters, if there were any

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
        data = self._data
        options.choice(method, "method", ("paired", "multiplier"))
        replicates = options.whole(replicates, "replicates", 2)
        checks.frequency_weights(data.count, len(data.names))
        options.fits_in_memory(
            2 * replicates * self._estimates.size, "The replicates", "Ask for fewer replicates or levels."
        )
        codes = None if cluster is None else _cluster_codes(cluster, data)
        groups = resampling.bootstrap_weights(
            method, data.row_weights, codes, replicates, options.generator(seed)
        )
        estimates, converged = (
            np.concatenate(parts) for parts in zip(*map(self._refit, groups), strict=True)
        )
        good = converged.reshape(replicates, -1).all(axis=1) & np.isfinite(estimates).reshape(
            replicates, -1
        ).all(axis=1)
        if not good.all():
            message = (
                f"{(~good).sum()} of {replicates} bootstrap replicates did not converge, and are left out. "
                "A resample that "
                'misses a rare category cannot be fitted; method="multiplier" avoids that.'
            )
            if good.sum() < 2:
                raise InputError(message)
            warn(message, ConvergenceWarning)
        return replace(
            self, _replicates=estimates[good], _bootstrap_dof=np.inf if codes is None else float(codes.max())
        )

    @property
    def replicates(self) -> np.ndarray | None:
        """The bootstrap's estimates, (B, K, 1 + p) with the intercept first, or None before `bootstrap`."""
        if self._replicates is None:
            return None
        return np.stack([self._placed(estimates) for estimates in self._replicates])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrequentistResult(Resampled, RegressionResult):
    """A fit with asymptotic standard errors, and the bootstrap on request."""

    _units: Units

    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "nid", "kernel"

    @property
    def kinds(self) -> tuple[str, ...]:
        return ("bootstrap",) * (self._replicates is not None) + self._asymptotic_kinds

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        raise NotImplementedError

    def _estimate_covariance(self, kind: str) -> Covariance:
        checks.frequency_weights(self._data.count, len(self.names))
        if kind == "bootstrap" and self._replicates is not None:
            return covariance.of_replicates(self._replicates)._replace(dof=self._bootstrap_dof)
        return self._asymptotic_covariance(kind)

    def _densities(self, kind: str) -> sandwich.Densities:
        if kind == "kernel":
            return sandwich.kernel_densities(self._data, self._levels, self._estimates)
        densities, converged = sandwich.nid_densities(self._data, self._levels, self._units)
        if not converged.all():
            warn(
                f"The fits behind the nid standard errors at tau = {listed(self._levels[~converged])} did "
                "not converge. "
                'Use kind="kernel" or .bootstrap().',
                ConvergenceWarning,
            )
        return densities

    @cached_property
    def _plain_fit(self) -> "QRResult":
        return plain_fit(self._data, self._levels, self._single, self._units.dtype)

    def _plain(self) -> RegressionResult | None:
        return self._plain_fit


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
        breads = sandwich.breads(self._data, len(self._levels), self._densities(kind))
        return Covariance(breads, score_covariance(self._levels))

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return exact.reweighted_fits(self._data.X, self._data.y, weights, self._levels, self._units)

    def _plain(self) -> None:
        return None


def warn_unless_converged(levels: np.ndarray, converged: np.ndarray, remedy: str) -> None:
    if not converged.all():
        warn(f"The fit did not converge at tau = {listed(levels[~converged])}. {remedy}", ConvergenceWarning)


def plain_fit(data: Dataset, levels: np.ndarray, single: bool, dtype: str, se: str = "nid") -> QRResult:
    """Fit plain quantile regression. Every other result compares itself with this."""
    units = choose_units(data.X, data.y, data.weights, dtype, standardize=False)
    estimates, converged = exact.exact_fits(data.X, data.y, data.weights, levels, units)
    warn_unless_converged(
        levels, converged, 'Look for nearly dependent columns or extreme weights, and use dtype="float64".'
    )
    return QRResult(
        _data=data,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=estimates,
        _units=units,
        _se=se,
    )
