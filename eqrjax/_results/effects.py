"""The result of a model whose slopes are effects on quantiles, and not those of a conditional quantile."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from eqrjax._inference import bootstrap
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._input.dependence import checked_dependence
from eqrjax._results.docstrings import documented
from eqrjax._results.estimates import EstimatesResult
from eqrjax._types import Clusters, Seed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectsResult(EstimatesResult):
    """A model supplies `_linearise` and `_refit`. It minimises no check loss, so it has no measure of fit."""

    _replicates: np.ndarray | None = None

    _own_kinds: ClassVar[tuple[str, ...]] = ("robust",)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates for each row of (B, n) weights, and which converged, with B as first axis."""
        raise NotImplementedError

    @property
    def _resampled_kinds(self) -> tuple[str, ...]:
        return () if self._replicates is None else ("bootstrap",)

    def _measure(self, kind: str) -> Uncertainty:
        if kind != "bootstrap" or self._replicates is None:
            # Where there is no density the errors are NaN, which draws a warning of its own.
            with np.errstate(all="ignore"):
                return super()._measure(kind)
        dof = bootstrap.most_dof(self._data, self._dependence)
        return Uncertainty(
            self._fitted, bootstrap.covariance(self._replicates, dof, self._dependence, self._fitted)
        )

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

        Each replicate repeats every step, such as that of a density or a propensity score.

        Parameters
        ----------
        {resampling}
        {dependence}
        {seed}

        Returns
        -------
        Result
            A new result of the same class, with the same estimates.
        """
        dependence = checked_dependence(self._data, cluster, block)
        found = bootstrap.resample(
            self._refit, self._data, self._estimates.shape, dependence, replicates, method, seed
        )
        return replace(self, _replicates=found, _dependence=dependence)

    @property
    def replicates(self) -> np.ndarray | None:
        """The bootstrap's estimates, (B, K, 1 + p) with the intercept first, or None before `bootstrap`."""
        return None if self._replicates is None else np.stack([*map(self._placed, self._replicates)])
