"""What the result of either envelope has: its dimensions and bases, and what they gain."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqrjax._inference.baseline import Baseline
from eqrjax._models.envelope.findings import Findings, Parts
from eqrjax._results import printing
from eqrjax._results.base import read_only
from eqrjax._results.regression import RegressionResult
from eqrjax._results.selection import Selection
from eqrjax._run.units import Units
from eqrjax._selection import consistent, distance
from eqrjax.core._gmm import envelope_average
from eqrjax.core._numerics.subspace import split_columns

# The printed fit gives its findings at no more levels than this.
_MOST_LEVELS_DESCRIBED = 3


class Envelope(NamedTuple):
    names: tuple[str, ...]
    keep: tuple[int, ...]
    dims: np.ndarray  # one for each level
    choice: Selection

    @property
    def full(self) -> int:
        return len(self.names) - len(self.keep)

    @property
    def _listed_dims(self) -> str:
        return ", ".join(map(str, self.dims[:1] if len(set(self.dims)) == 1 else self.dims))

    @property
    def structure(self) -> str | None:
        if self.choice.averaged:
            return "the averaged envelopes"
        return f"an envelope of dimension {self._listed_dims}" if (self.dims < self.full).any() else None

    @property
    def heading(self) -> str:
        kept = f"; kept outside: {', '.join(self.names[j] for j in self.keep)}" if self.keep else ""
        return self.choice.line("envelope dimension", self._listed_dims, self.full) + kept

    def in_callers_units(self, working: np.ndarray, units: Units) -> np.ndarray:
        """Return an orthonormal basis with a row for every predictor, from one of the enveloped ones."""
        _, inside = split_columns(len(self.names), self.keep)
        basis = np.zeros((len(self.names), working.shape[1]))
        basis[inside] = np.linalg.qr(working / units.x_scale[inside, None]).Q
        return read_only(basis * np.sign(basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]))

    def findings(self, baseline: Baseline, units: Units, parts_at: Callable[[int], Parts]) -> Findings | None:
        """Return those of an average, unless its slopes have no covariance to judge them by."""
        if not self.choice.averaged or self.full < 2:
            return None
        shown = printing.evenly_chosen(baseline.levels, _MOST_LEVELS_DESCRIBED).tolist()
        terms = 1 + split_columns(len(self.names), self.keep)[1]
        if not all(
            consistent.has_covariance(baseline.independent.covariance.factor[k, terms]) for k in shown
        ):
            return None
        weighed = [units, units.scaled(False)] if "standardized" in (self.choice.table or ()) else [units]
        return Findings(baseline, {k: parts_at(k) for k in shown}, weighed, self.keep)

    def warn_if_rejected(self, baseline: Baseline, estimates: np.ndarray) -> None:
        measure = partial(envelope_average.distance, self.dims)
        remedy = 'Give a larger dim, or dim="auto"'
        distance.warn_if_rejected(baseline, estimates, measure, self.structure, remedy, self.keep)


def for_all_levels(result: RegressionResult, bases: tuple[np.ndarray, ...]) -> Any:
    """Hand out each level's basis. That of a level which censoring hides is one column of NaN."""
    if result._single:
        return bases[0]
    places = result._for_all_levels(np.arange(len(bases)))
    return tuple(np.full((len(result.names), 1), np.nan) if np.isnan(k) else bases[int(k)] for k in places)


def efficiency_kinds(result: RegressionResult) -> tuple[str, str]:
    own = result.kinds[0]
    is_robust = own == "robust" or (own == "bootstrap" and getattr(result, "_averaged", False))
    return "robust" if is_robust or result._data.censored is not None else "nid", own


def efficiency(result: RegressionResult) -> np.ndarray:
    plain, own = efficiency_kinds(result)
    with np.errstate(divide="ignore"):
        ratios = (
            result._baseline.plain_uncertainty(plain).errors()[:, 1:]
            / result._uncertainty(own).errors()[:, 1:]
        )
    return result._shaped(ratios)
