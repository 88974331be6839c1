"""The result of the Bayesian envelope."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import options
from eqrjax._models.bayes.posterior import Posterior
from eqrjax._models.bayes.result import BayesResult
from eqrjax._models.bayes_envelope.predictors import EnvelopePosterior, Predictors, mean_subspace
from eqrjax._models.envelope import subspace
from eqrjax._models.envelope.findings import Findings, Parts
from eqrjax._models.envelope.subspace import Envelope
from eqrjax._results.docstrings import documented
from eqrjax._results.saved import saved_as
from eqrjax._results.selection import Selection
from eqrjax._run.units import Units
from eqrjax._types import Seed
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._gmm.envelope_average import Candidates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@documented
@saved_as(
    "bayes_envelope_qr",
    _bases="chains draws enveloped _",
    _drawn_dims="K chains draws",
    _drawn_standardized="K chains draws",
)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BayesEnvelopeResult(BayesResult):
    """A Bayesian envelope, as `eqrjax.bayes_envelope_qr` returns it.

    ``basis`` is the subspace nearest to all the drawn ones.

    After ``dim="auto"`` the default kind is ``"robust"``, which does not assume the envelope. The draws of an
    average come from several dimensions. ``dim``, ``basis``, `mode`, `predictor_draws` and the comparison
    with NUTS are then those of the heaviest.

    {barro}
    >>> fit = eq.bayes_envelope_qr("y.net ~ .", barro, dim=2)
    >>> fit.basis.shape, fit.draws["coef"].shape
    ((13, 2), (4, 1500, 13))
    """

    _bases: tuple[np.ndarray, ...]  # for each level, (chains, draws, enveloped, width) in working units
    _dims: np.ndarray
    _selection: dict[str, np.ndarray] | None
    _averaged: bool = False
    # For an average: each draw's dimension, as (K, chains, draws). A full one has a basis of zeros.
    _drawn_dims: np.ndarray | None = None
    # If both units were weighed, those of each draw's basis. At one level, a dimension has only one of them.
    _drawn_standardized: np.ndarray | None = None

    _title: ClassVar[str] = "Bayesian envelope quantile regression"
    _loo_scores: ClassVar[tuple[str, ...]] = "conditional", "joint"

    @property
    def _envelope(self) -> Envelope:
        return Envelope(self.names, self._keep, self._dims, Selection(self._selection, self._averaged, "dim"))

    @property
    def _structure(self) -> str | None:
        return self._envelope.structure

    def _heading(self) -> list[str]:
        return [*super()._heading(), self._envelope.heading]

    @property
    def dim(self) -> np.ndarray:
        """The dimension of each level's envelope, or of an average's heaviest candidate: (K,)."""
        return self._shaped(self._dims)

    @property
    @documented
    def basis(self) -> np.ndarray | tuple[np.ndarray, ...]:
        """For each level, an orthonormal (p, dim) basis of the space of slopes, in the caller's units.

        {basis}
        """
        each = range(len(self._levels))
        bases = tuple(
            self._envelope.in_callers_units(self._working_basis(k), self._units_at(k)) for k in each
        )
        return subspace.for_all_levels(self, bases)

    @property
    def efficiency_kinds(self) -> tuple[str, str]:
        """The kinds that `efficiency` compares: plain quantile regression's, and this fit's default."""
        return subspace.efficiency_kinds(self)

    @property
    @documented
    def efficiency(self) -> np.ndarray:
        """Plain quantile regression's standard errors over this fit's: (K, p).

        {efficiency}
        """
        return subspace.efficiency(self)

    @property
    @documented
    def selection(self) -> pd.DataFrame | None:
        """The table behind ``"auto"``, with a row for each candidate that was tried; otherwise None.

        {selection}
        """
        return self._envelope.choice.frame()

    @documented
    def plot_selection(self) -> Figure:
        """Plot each candidate's weight, p-value or distance from the best one, and mark the choice.

        {figure}
        """
        return self._envelope.choice.plot()

    def _units_at(self, k: int, dim: int | None = None) -> Units:
        """Return the working units of a level's draws of one dimension, by default the heaviest."""
        if self._drawn_standardized is None or self._drawn_dims is None:
            return self._units
        own = self._drawn_dims[k] == (self._dims[k] if dim is None else dim)
        return self._units.scaled(self._drawn_standardized[k][own].all())

    def _predictors(self, k: int, dim: int | None = None) -> Predictors:
        return Predictors(self._data, self._units_at(k, dim), self._keep, self._prior)

    def _parts_at(self, k: int) -> Parts:
        drawn: Any = self._drawn_dims
        dims, counts = np.unique(drawn[k], return_counts=True)
        candidates = Candidates(dims, np.array([self._units_at(k, dim).standardized for dim in dims]))
        means = np.array([self._draws[k][drawn[k] == dim].mean(axis=0) for dim in dims])
        return Parts(candidates, counts / counts.sum(), means)

    @cached_property
    def _findings(self) -> Findings | None:
        return self._envelope.findings(self._baseline, self._units, self._parts_at)

    def _footnotes(self) -> list[str]:
        return [*super()._footnotes(), *(self._findings.lines("bayes_envelope_qr") if self._findings else [])]

    def _drawn_bases(self, k: int) -> np.ndarray:
        """Return a level's bases. Those of the full dimension are all the identity, and are stored once."""
        return np.broadcast_to(self._bases[k], self._scales[k].shape + self._bases[k].shape[2:])

    def _posterior(self, k: int) -> Posterior:
        return EnvelopePosterior(
            self._data,
            self._levels[k],
            self._draws[k],
            self._scales[k],
            self._drawn_bases(k),
            self._predictors(k),
        )

    @property
    def _jackknifed_kind(self) -> str:
        """After a choice the errors stay robust, with the plain model's jackknife as their base."""
        return "jackknife" if self._selection is None else "robust"

    def _influences(self, k: int) -> np.ndarray:
        """An average's weights are not the posterior's, so they are held fixed."""
        if self._drawn_dims is None:
            return super()._influences(k)
        total = np.zeros((len(self.names) + 1, len(self._data.y)))
        for dim in np.unique(self._drawn_dims[k]):
            own = self._drawn_dims[k] == dim
            drawn = self._data, self._levels[k], self._draws[k][own], self._scales[k][own]
            part = Posterior(*drawn)
            if dim < self._envelope.full:
                part = EnvelopePosterior(*drawn, self._drawn_bases(k)[own], self._predictors(k, dim))
            total += own.mean() * part.influences()
        return total

    def _in_one_model(self, k: int) -> np.ndarray:
        return super()._in_one_model(k) if self._drawn_dims is None else self._drawn_dims[k] == self._dims[k]

    def _working_basis(self, k: int) -> np.ndarray:
        if self._averaged and self._dims[k] == self._envelope.full:
            return np.eye(self._envelope.full)
        return mean_subspace(self._single_dimension(k) if self._averaged else self._bases[k], self._dims[k])

    def _heaviest_bases(self, k: int) -> np.ndarray:
        """Return a basis for each draw of an average: its own, or that of a draw of the heaviest part."""
        shape = self._scales[k].shape
        if self._dims[k] == self._envelope.full:
            return np.broadcast_to(
                np.eye(self._envelope.full), (*shape, self._envelope.full, self._envelope.full)
            )
        own = self._in_one_model(k)
        bases = self._drawn_bases(k)[..., : self._dims[k]].copy()
        bases[~own] = bases[own][np.arange((~own).sum()) % own.sum()]
        return bases

    def _single_dimension(self, k: int) -> np.ndarray:
        if self._averaged:
            return self._heaviest_bases(k)
        bases = self._drawn_bases(k)
        if (bases.any(axis=2).sum(axis=2) != self._dims[k]).any():
            raise InputError(
                "A stacked fit mixes dimensions, so it has no one model. "
                "Fit with a single dim, or another rule."
            )
        return bases[..., : self._dims[k]]

    def _starts(self, k: int, count: int) -> Position:
        bases = self._single_dimension(k)
        prior = self._prior
        maybe_matrices = (prior.eta_precision, prior.material_scale, prior.immaterial_scale)
        has_matrices = any(np.asarray(value).ndim for value in maybe_matrices)
        if has_matrices or prior.center_sd is not None:
            raise InputError(
                "The mode and the NUTS check take no prior that only the published sampler does. "
                "For a check, pass nuts=False."
            )
        return (
            super()._starts(k, count)._replace(basis=self._units.cast(bases[self._evenly_spaced(k, count)]))
        )

    @documented
    def predictor_draws(self, tau: float | None = None, *, seed: Seed = 0) -> dict[str, np.ndarray]:
        """Draw the parameters that the sampler integrates out, one set for each of a level's draws.

        All have leading axes (chains, draws), and cover the enveloped predictors.

        Parameters
        ----------
        {one_tau}
        {seed}

        Returns
        -------
        dict
            ``mean`` (μ_X) and ``covariance`` (Σ_X), in the caller's units. ``basis`` and ``complement``
            (the paper's Γ₁(A) and Γ₂(A)), and ``omega1`` and ``omega2`` in those bases, for the predictors
            as the model sees them: scaled, if the envelope is in standard units.
        """
        k = self._level_index(tau)
        generator = options.generator(seed)
        if self._prior.center_sd is not None:
            raise InputError(
                "These draws assume a flat prior on the predictors' mean. "
                "Use eqrjax.core.kernel, whose state holds them."
            )
        return self._predictors(k).draw(self._single_dimension(k).astype(float), generator)
