"""The results of the models that tie levels together."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from eqrjax._input import options
from eqrjax._results import sandwich
from eqrjax._results.base import read_only
from eqrjax._results.covariance import Covariance
from eqrjax._results.enveloped import Selected
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import across_levels
from eqrjax._run.across_levels import Settings
from eqrjax._run.units import triangular_factor, whitened
from eqrjax.core._numerics.levels import banded_gram, score_covariance

if TYPE_CHECKING:
    from matplotlib.figure import Figure

saved_as("reduced_rank_settings")(Settings)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Tied(FrequentistResult):
    """A fit whose coefficients can move only within a tangent space."""

    _asymptotic_kinds: ClassVar[tuple[str, ...]] = "kernel", "nid"

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray]:
        return whitened(self._data.X, self._data.row_weights)

    def _tangent(self) -> np.ndarray:
        """Return the paper's Δ, as a (K, d, free) basis in whitened coordinates."""
        raise NotImplementedError

    def _projected(self, kind: str) -> Covariance:
        """Return the covariance of a check-loss fit, by Theorem 3."""
        (matrix, transform), tangent, count = self._whitened, self._tangent(), len(self._levels)
        grams = sandwich.density_grams(matrix, self._data.row_weights, self._densities(kind), count)
        bread = sandwich.inverse_or_nan(np.tensordot(tangent, grams @ tangent, ((0, 1), (0, 1))))
        filling = np.tensordot(np.linalg.cholesky(score_covariance(self._levels)), tangent, (0, 0))
        return Covariance(transform @ tangent @ bread @ triangular_factor(filling.reshape(-1, len(bread))).T)


@saved_as("composite_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CompositeResult(_Tied):
    """The result of `eqrjax.composite_qr`. Every row of ``coef`` is the same."""

    _title: ClassVar[str] = "Composite quantile regression"

    def _tangent(self) -> np.ndarray:
        count, p = len(self._levels), len(self.names)
        tangent = np.zeros((count, p + 1, count + p))
        tangent[:, 0, :count], tangent[:, 1:, count:] = np.eye(count), np.eye(p) / np.sqrt(count)
        return tangent

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        return self._projected(kind)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return across_levels.composite_fits(self._data, weights, self._levels, self._units)


@saved_as("reduced_rank_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedRankResult(Selected, _Tied):
    """The result of `eqrjax.reduced_rank_qr`, for which ``coef.T == factors @ loadings``.

    Standard errors are the paper's Theorem 3 or 4, with Powell's ``"kernel"`` densities by default. The
    paper's own, ``"nid"``, are noisier and cover less.
    """

    _rank: int
    _settings: Settings
    _objective: float
    _bandwidth: float

    _title: ClassVar[str] = "Reduced-rank quantile regression"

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
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The full singular value decomposition of the whitened slopes, with its signs fixed."""
        left, values, right = np.linalg.svd(
            np.linalg.solve(self._whitened[1][1:, 1:], self._estimates[:, 1:].T)
        )
        leading = right[: len(values)]
        signs = np.sign(leading[np.arange(len(values)), np.abs(leading).argmax(axis=1)])
        left[:, : len(values)] *= signs
        return left, values, leading * signs[:, None]

    @property
    def factors(self) -> np.ndarray:
        """D, as (p, rank). The indexes X D are uncorrelated in the sample, and each has variance one."""
        return read_only(
            self._whitened[1][1:, 1:]
            @ self._decomposition[0][:, : self._rank]
            * np.sqrt(self._data.count - 1)
        )

    @property
    def loadings(self) -> np.ndarray:
        """A, as (rank, K): orthogonal rows of decreasing length, each with its largest entry positive."""
        _, values, right = self._decomposition
        return read_only((values[:, None] * right)[: self._rank] / np.sqrt(self._data.count - 1))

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
            f"Rank {self._rank} of {full}{' (chosen)' * bool(self._selection)}, by {self._settings.method}",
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

    def _tangent(self) -> np.ndarray:
        (left, _, right), count, rank = self._decomposition, len(self._levels), self._rank
        frame = np.eye(len(left) + 1)
        frame[1:, 1:] = left
        own = np.einsum("kl,da->kdla", np.eye(count), frame[:, : rank + 1]).reshape(count, len(frame), -1)
        shared = np.einsum("rk,da->kdra", right[:rank], frame[:, rank + 1 :]).reshape(count, len(frame), -1)
        return np.concatenate([own, shared], axis=2)

    def _asymptotic_covariance(self, kind: str) -> Covariance:
        if self._settings.method == "check_loss":
            return self._projected(kind)
        options.fits_in_memory(
            8 * self._estimates.size**2, "The covariance across levels", "Use fewer levels, or .bootstrap()."
        )
        data, order = self._data, np.argsort(self._levels)
        (matrix, transform), levels, weights = self._whitened, self._levels[order], data.row_weights
        tangent = self._tangent()[order].reshape(self._estimates.size, -1)
        densities = np.column_stack([*map(self._densities(kind), order)])
        working = np.ones_like(densities)
        if self._settings.method == "density_gmm":
            given = self._settings.densities
            working = (
                across_levels.working_densities(data, levels, self._units)
                if given is None
                else given[:, order]
            )
        root = np.linalg.cholesky(banded_gram(matrix, working * weights[:, None], working, levels))
        slope = np.linalg.solve(
            root, banded_gram(matrix, working * weights[:, None], densities, levels) @ tangent
        )
        factor = sandwich.inverse_or_nan(slope.T @ slope) @ triangular_factor(np.nan_to_num(slope)).T
        return Covariance(
            transform @ (tangent @ factor).reshape(len(levels), len(transform), -1)[np.argsort(order)]
        )
