"""The result of reduced-rank regression across levels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from eqrjax._inference import wald
from eqrjax._inference.baseline import densities_of
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import options
from eqrjax._models.reduced_rank import run
from eqrjax._models.reduced_rank.run import Settings
from eqrjax._results.base import read_only
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._results.selection import Selection
from eqrjax._selection.averaging import Average
from eqrjax._types import Values
from eqrjax.core._gmm.reduced_rank_inference import decompose, linearise_on_rows, linearise_reduced_rank
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.sample import slope_whitening

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


# The GMM covariance holds about this many matrices with a row and a column for every coefficient.
_SQUARE_MATRICES = 8


@documented
@saved_as("reduced_rank_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedRankResult(FrequentistResult):
    """A fit whose levels share a few indexes of the predictors, as `eqrjax.reduced_rank_qr` returns it.

    At one rank, ``coef.T == factors @ loadings``. For an average over ranks, ``rank``, ``factors``,
    ``loadings`` and ``objective`` are those of the heaviest candidate.

    After ``rank="auto"`` the default kind is ``"robust"``, which does not assume the rank. With a given one
    the errors are the paper's Theorem 3 or 4, with Powell's ``"kernel"`` densities by default. The paper's
    own, ``"nid"``, are noisier and cover less, and a censored response does not have them.

    {barro}
    >>> fit = eq.reduced_rank_qr("y.net ~ .", barro, tau=[0.25, 0.5, 0.75], rank=1)
    >>> fit.factors.shape, fit.loadings.shape
    ((13, 1), (1, 3))
    """

    _rank: int
    _settings: Settings
    _objective: float
    _bandwidth: float
    _selection: dict[str, np.ndarray] | None
    _averaged: bool = False
    _average: Average | None = None

    _title: ClassVar[str] = "Reduced-rank quantile regression"
    _has_baseline: ClassVar[bool] = True
    _own_kinds: ClassVar[tuple[str, ...]] = "kernel", "nid", "robust"

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        return tuple(kind for kind in self._own_kinds if kind != "nid" or self._data.censored is None)

    @property
    def rank(self) -> int:
        """The rank of the slopes, or of an average's heaviest candidate."""
        return self._rank

    @property
    def objective(self) -> float:
        """The total check loss, or the generalised method of moments' criterion, at the estimate."""
        return self._objective

    @property
    def bandwidth(self) -> float:
        """The smoothing bandwidth in the units of y; 0 for the check-loss fit."""
        return self._bandwidth

    @property
    def _full_rank(self) -> int:
        return min(len(self.names), len(self._levels))

    @property
    def _structure(self) -> str | None:
        if self._averaged:
            return "the averaged ranks"
        return f"slopes of rank {self._rank}" if self._rank < self._full_rank else None

    @property
    def _candidates(self) -> list[tuple[Fitted, int]]:
        """The one fit and its rank, or those of an average's parts with the heaviest first."""
        if self._average is None:
            return [(self._fitted, self._rank)]
        parts = zip(self._average.estimates, self._average.sizes[:, 0], strict=True)
        return [(self._fitted._replace(estimates=estimates), rank) for estimates, rank in parts]

    @property
    def _stays_robust(self) -> bool:
        return self._averaged

    @cached_property
    def _factors_and_loadings(self) -> tuple[np.ndarray, np.ndarray]:
        heaviest, _ = self._candidates[0]
        design = heaviest.sample.whitened()
        slopes = decompose(design, heaviest.estimates)
        right = slopes.right[:, : self._rank].T
        loadings = slopes.values[: self._rank, None] * right
        signs = np.sign(right[np.arange(self._rank), np.abs(right).argmax(axis=1)])
        left = slopes.left[:, : self._rank]
        # The two bases are found apart, so the slopes themselves say how their signs pair up.
        paired = np.diag(left.T @ design.inverse[1:, 1:] @ heaviest.estimates[:, 1:].T @ right.T)
        factors = design.transform[1:, 1:] @ left * np.where(paired < 0, -signs, signs)
        scale = np.sqrt(self._data.count - 1)
        return factors * scale, loadings * signs[:, None] / scale

    @property
    def factors(self) -> np.ndarray:
        """D, as (p, rank). The indexes X D are uncorrelated in the sample, and each has variance one."""
        return read_only(self._factors_and_loadings[0])

    @property
    def loadings(self) -> np.ndarray:
        """A, as (rank, K): orthogonal rows of decreasing length, each with its largest entry positive."""
        return self._shaped(self._factors_and_loadings[1].T).T

    @documented
    def plot_loadings(self) -> Figure:
        """Plot the effect of one sd of each index against τ.

        {figure}
        """
        from eqrjax._results.plots.figure import add_legend, literal, panels

        figure, (panel,) = panels(1)
        order = np.argsort(self._levels)
        for number, row in enumerate(self._factors_and_loadings[1], 1):
            panel.plot(self._levels[order], row[order], marker="o", markersize=3, label=f"Factor {number}")
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set(xlabel="τ", ylabel=f"change in {literal(self._data.responses[0])} for one sd")
        add_legend(figure, panel)
        return figure

    def _own_figures(self) -> list[tuple[str, Figure, str]]:
        return [("Loadings", self.plot_loadings(), "Loadings against tau")]

    @property
    def _choice(self) -> Selection:
        return Selection(self._selection, self._averaged, "rank")

    @property
    @documented
    def selection(self) -> pd.DataFrame | None:
        """The table behind ``"auto"``, with a row for each candidate that was tried; otherwise None.

        {selection}
        """
        return self._choice.frame()

    @documented
    def plot_selection(self) -> Figure:
        """Plot each candidate's weight, p-value or distance from the best one, and mark the choice.

        {figure}
        """
        return self._choice.plot()

    def _heading(self) -> list[str]:
        size = self._choice.line("rank", str(self._rank), self._full_rank)
        return [*super()._heading(), f"{size}, by {self._settings.method}"]

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def at(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            fits = run.reduced_rank_fits(
                self._data, weights, self._levels, ranks[:1], self._units, self._settings, None, "resampling"
            )
            return fits.estimates[:, 0], fits.converged[:, 0]

        average = self._average
        return (
            at(np.array([self._rank]))
            if average is None
            else average.refitted(lambda j: at(average.sizes[j]))
        )

    def _linearise_part(self, kind: str, fitted: Fitted, rank: int) -> Linearised:
        method, scaling = self._settings.method, self._settings.densities
        if method != "check_loss":
            held = _SQUARE_MATRICES * self._estimates.size**2
            options.fits_in_memory(held, "The covariance across levels", "Use fewer levels, or .bootstrap().")
        if (rows := self._data.rows_at(self._levels)) is not None:
            return linearise_on_rows(fitted.sample, rows, fitted.estimates, rank, method == "check_loss")
        if method == "density_gmm" and scaling is None:
            scaling = run.working_densities(self._data, self._levels, self._units)
        problem = fitted.sample, self._levels, fitted.estimates, densities_of(kind, fitted)
        return linearise_reduced_rank(
            *problem, rank, method == "check_loss", None if scaling is None else scaling.T
        )

    def _covariance(self, kind: str) -> Covariance:
        each = (self._linearise_part(kind, *part) for part in self._candidates)
        parts = [covariance(part, self._fitted.sample, self._data.dependence) for part in each]
        return parts[0] if self._average is None else Covariance.of_average(parts, self._average.shares)

    def _test(self, hypothesis: Hypothesis, kind: str | None) -> Test:
        """The ties between levels are curved, so a contrast that they fix is measured as if they did not."""
        used = self._kind(kind or self._joint_kind)
        if len(hypothesis.involved) == 1 or used == "robust" or (used == "bootstrap" and self._averaged):
            return super()._test(hypothesis, kind)
        return wald.test(
            self._fitted,
            self._uncertainty(used).covariance,
            hypothesis,
            self._baseline.unrestricted.covariance,
        )

    def _along_the_factor(self, chosen: np.ndarray) -> np.ndarray:
        """Return the combination of the (m, p) chosen slopes that best shows a rank of 1 change with τ."""
        to_whitened = np.linalg.pinv(chosen @ slope_whitening(self._data.X, self._data.row_weights)) @ chosen
        slopes = self._estimates[:, 1:] @ to_whitened.T
        longest = slopes[np.square(slopes).sum(axis=1).argmax()]
        return (longest @ to_whitened)[None, :] if longest.any() else chosen

    @documented
    def equal_slopes_test(self, terms: str | Values | None = None, kind: str | None = None) -> pd.DataFrame:
        """Test that slopes are the same at every level, as they are if the predictors only shift y.

        At rank 1 that is a test of equal loadings, on K − 1 degrees of freedom.

        Parameters
        ----------
        {compared_terms}
        {test_kind}

        Returns
        -------
        pandas.DataFrame
            One row, with statistic (on the χ² scale), df and p_value.
        """
        if self._rank == 1 and not self._averaged and kind != "robust":
            terms = self._along_the_factor(self._compared_slopes(terms))
        return super().equal_slopes_test(terms, kind)
