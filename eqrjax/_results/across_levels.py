"""The results of the models that tie levels together."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from eqrjax._inference.across_levels import (
    Decomposition,
    composite_covariance,
    decompose,
    reduced_rank_covariance,
)
from eqrjax._inference.covariance import Covariance
from eqrjax._results.base import read_only
from eqrjax._results.enveloped import Selected
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import across_levels
from eqrjax._run.across_levels import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

saved_as("reduced_rank_settings")(Settings)


@saved_as("composite_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompositeResult(FrequentistResult):
    """The result of `eqrjax.composite_qr`. Every row of ``coef`` is the same."""

    _title: ClassVar[str] = "Composite quantile regression"
    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "kernel", "nid"

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        return composite_covariance(self._fitted, kind)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return across_levels.composite_fits(self._data, weights, self._levels, self._units)


@saved_as("reduced_rank_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedRankResult(Selected, FrequentistResult):
    """The result of `eqrjax.reduced_rank_qr`, for which ``coef.T == factors @ loadings``.

    Standard errors are the paper's Theorem 3 or 4, with Powell's ``"kernel"`` densities by default. The
    paper's own, ``"nid"``, are noisier and cover less.
    """

    _rank: int
    _settings: Settings
    _objective: float
    _bandwidth: float

    _title: ClassVar[str] = "Reduced-rank quantile regression"
    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "kernel", "nid"

    @property
    def rank(self) -> int:
        return self._rank

    @property
    def objective(self) -> float:
        """The total check loss, or the GMM objective, at the estimate."""
        return self._objective

    @property
    def bandwidth(self) -> float:
        """The smoothing bandwidth in the units of y; 0 for the check-loss fit."""
        return self._bandwidth

    @cached_property
    def _slopes(self) -> Decomposition:
        return decompose(self._fitted)

    @property
    def factors(self) -> np.ndarray:
        """D, as (p, rank). The indexes X D are uncorrelated in the sample, and each has variance one."""
        factors = self._slopes.transform @ self._slopes.left[:, : self._rank]
        return read_only(factors * np.sqrt(self._data.count - 1))

    @property
    def loadings(self) -> np.ndarray:
        """A, as (rank, K): orthogonal rows of decreasing length, each with its largest entry positive."""
        loadings = self._slopes.values[:, None] * self._slopes.right
        return read_only(loadings[: self._rank] / np.sqrt(self._data.count - 1))

    def plot_loadings(self) -> "Figure":
        """Plot the effect of one sd of each index against τ."""
        from eqrjax._results import plots

        figure, (panel,) = plots.panels(1)
        order = np.argsort(self._levels)
        for number, row in enumerate(self.loadings, 1):
            panel.plot(self._levels[order], row[order], marker="o", markersize=3, label=f"Factor {number}")
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set(xlabel="τ", ylabel=f"change in {plots.literal(self._data.responses[0])} for one sd")
        plots.add_legend(figure, panel)
        return figure

    def _heading(self) -> list[str]:
        full = min(len(self.names), len(self._levels))
        return [
            *super()._heading(),
            f"Rank {self._rank} of {full}{self._how_chosen}, by {self._settings.method}",
        ]

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fits = across_levels.reduced_rank_fits(
            self._data,
            weights,
            self._levels,
            np.array([self._rank]),
            self._units,
            self._settings,
            None,
            "resampling",
        )
        return fits.estimates[:, 0], fits.converged[:, 0]

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        return reduced_rank_covariance(self._fitted, self._rank, self._settings, kind)
