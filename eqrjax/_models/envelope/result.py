"""The result of the GMM envelope."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._models.envelope import run, subspace
from eqrjax._models.envelope.findings import Findings, Parts
from eqrjax._models.envelope.inference import Envelopes
from eqrjax._models.envelope.run import Fits, Settings
from eqrjax._models.envelope.subspace import Envelope
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._results.selection import Selection
from eqrjax._selection.averaging import Average
from eqrjax.core._gmm.envelope_average import Candidates
from eqrjax.core._inference.covariance import Covariance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@documented
@saved_as("envelope_qr", _bases="K enveloped _", _objective="K", _bandwidth="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnvelopeResult(FrequentistResult):
    """An envelope found by the generalised method of moments (GMM), as `eqrjax.envelope_qr` returns it.

    After ``dim="auto"`` the default kind is ``"robust"``, which does not assume the envelope. With a given
    ``dim`` it is ``"sandwich"``, from the smoothed moments' own covariance. ``"asymptotic"`` is the formula
    of the paper's Theorems 2 and 3, within each level. At dimension 0 and at the full dimension those two
    are the ``"nid"`` errors of exact quantile regression.

    For an average, ``dim``, ``basis``, ``bandwidth``, ``objective`` and the over-identification test are
    those of the heaviest candidate.

    {barro}
    >>> fit = eq.envelope_qr("y.net ~ .", barro, tau=[0.25, 0.5, 0.75], dim=2)
    >>> fit.dim.tolist(), fit.basis[0].shape
    ([2, 2, 2], (13, 2))
    """

    _dims: np.ndarray
    _keep: tuple[int, ...]
    _settings: Settings
    _bases: np.ndarray
    _objective: np.ndarray
    _bandwidth: np.ndarray
    _selection: dict[str, np.ndarray] | None
    _averaged: bool = False
    _average: Average | None = None

    _title: ClassVar[str] = "Envelope quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = "sandwich", "asymptotic", "robust"
    _has_baseline: ClassVar[bool] = True

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        is_plain = self._data.dependence is None and self._data.censored is None
        return tuple(kind for kind in self._own_kinds if kind != "asymptotic" or is_plain)

    @property
    def _stays_robust(self) -> bool:
        return self._averaged

    @property
    def _envelope(self) -> Envelope:
        return Envelope(self.names, self._keep, self._dims, Selection(self._selection, self._averaged, "dim"))

    @property
    def _structure(self) -> str | None:
        return self._envelope.structure

    def _heading(self) -> list[str]:
        return [*super()._heading(), self._envelope.heading]

    @property
    def _tried(self) -> Candidates:
        """The one fit or the parts of an average, with axes (part, level). The heaviest comes first."""
        dims = self._dims[None] if self._average is None else self._average.sizes
        standardized = None if self._average is None else self._average.standardized
        return Candidates(
            dims, np.full(dims.shape, self._units.standardized) if standardized is None else standardized
        )

    def _parts_at(self, k: int) -> Parts:
        average: Any = self._average
        own = average.shares[:, k] > 0, k
        return Parts(self._tried.at(own), average.shares[own], average.estimates[own])

    @cached_property
    def _findings(self) -> Findings | None:
        return (
            None
            if self._average is None
            else self._envelope.findings(self._baseline, self._units, self._parts_at)
        )

    def _footnotes(self) -> list[str]:
        return [*super()._footnotes(), *(self._findings.lines("envelope_qr") if self._findings else [])]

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
        each = enumerate(map(self._units.scaled, self._tried.standardized[0]))
        bases = tuple(self._envelope.in_callers_units(self._working_basis(k), units) for k, units in each)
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

    @property
    def bandwidth(self) -> np.ndarray:
        """The smoothing bandwidth in the units of y, and 0 where the fit is exact: (K,)."""
        return self._shaped(self._bandwidth)

    @property
    def objective(self) -> np.ndarray:
        """The generalised method of moments' criterion at the estimate: (K,).

        It is 0 at dimension 0 and at the full one.
        """
        return self._shaped(self._objective)

    def _working_basis(self, k: int) -> np.ndarray:
        if self._dims[k] == self._envelope.full:
            return np.eye(self._envelope.full)
        return self._bases[k, :, : self._dims[k]]

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def at(part: int) -> tuple[np.ndarray, np.ndarray]:
            candidates = self._tried.at(part)
            fits = run.envelope_fits(
                self._data, weights, self._levels, candidates, self._units, self._settings, None, "resampling"
            )
            is_smoothed = (candidates.dims == self._envelope.full) & self._averaged
            if is_smoothed.any():
                moves, converged = self._baseline.smoothed.resampled_moves(weights)
                fits.estimates[:, is_smoothed] = (self._baseline.smoothed.unbiased() + moves)[:, is_smoothed]
                fits.converged[:, is_smoothed] = converged[:, is_smoothed]
            return fits.estimates, fits.converged

        return at(0) if self._average is None else self._average.refitted(at)

    @cached_property
    def _candidates(self) -> list[Envelopes]:
        """The one fit, or the parts of an average with the heaviest first."""

        def candidate(part: int, estimates: Any, bases: Any, bandwidth: Any) -> Envelopes:
            fits = Fits(estimates, bases, self._objective, bandwidth, self._converged)
            return Envelopes(
                self._fitted._replace(estimates=estimates), *self._tried.at(part), fits, self._settings
            )

        average: Any = self._average
        if average is None:
            return [candidate(0, self._estimates, self._bases, self._bandwidth)]
        return list(
            map(candidate, range(len(average.sizes)), average.estimates, average.bases, average.bandwidths)
        )

    def _covariance(self, kind: str) -> Covariance:
        parts = [part.sandwich() if kind == "sandwich" else part.asymptotic() for part in self._candidates]
        return parts[0] if self._average is None else Covariance.of_average(parts, self._average.shares)

    def overidentification_test(self) -> pd.DataFrame:
        """Test at each level that the envelope's dimension is large enough.

        It is Hansen's J test, on p − dim degrees of freedom. A small p-value asks for a larger envelope. With
        20 rows or fewer beyond the level it rejects too seldom, so a large p-value then says little.

        Returns
        -------
        pandas.DataFrame
            Columns tau, dim, statistic, df and p_value.
        """
        import pandas as pd

        if self._data.censored is not None:
            raise InputError(
                'This test needs an uncensored response. rule="consistent" tests each dim instead.'
            )
        if self._data.dependence is not None:
            warn("The over-identification test takes the rows as independent, and may reject too often.")
        labels = pd.DataFrame({"tau": self._levels, "dim": self._dims})
        return labels.join(pd.DataFrame(self._candidates[0].overidentification()))
