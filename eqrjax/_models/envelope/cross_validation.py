"""Fitting the GMM envelope at several dimensions: to folds, as evidence, and then to all the rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqrjax._inference.baseline import Baseline
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._models.envelope import dimensions
from eqrjax._models.envelope.dimensions import Mixture
from eqrjax._models.envelope.run import Fits, Settings, envelope_fits
from eqrjax._run.units import Units
from eqrjax._selection.distance import yardstick_of
from eqrjax._selection.evidence import Evidence, Table, loss_table, row_losses
from eqrjax._selection.rules import Rule, rules_for
from eqrjax.core._gmm.envelope_average import Candidates

RULES = rules_for("distance", "tests", "misfit", "folds")


@dataclass(frozen=True)
class Fitting:
    """One data set, ready to be fitted at any level and dimension."""

    data: Dataset
    units: Units
    settings: Settings
    widths: tuple[int, ...]  # a dimension is padded to the first of these that holds it
    optimizer: Any
    # In an average the full model is smoothed, as the GMM's other dimensions are. On its own it is exact.
    baseline: Baseline | None = None

    def settings_for(self, dims: np.ndarray) -> Settings:
        widest = dims[dims <= self.widths[-1]].max(initial=0)
        return self.settings._replace(width=min(width for width in self.widths if width >= widest))

    def run(self, levels: np.ndarray, candidates: Candidates, folds: Folds | None, label: str) -> Fits:
        """Fit each pair of a level and a candidate without each held-out fold, and last to all the rows."""
        weights = self.data.row_weights[None] if folds is None else folds.and_all(self.data)
        settings = self.settings_for(candidates.dims)
        fits = envelope_fits(
            self.data, weights, levels, candidates, self.units, settings, self.optimizer, label
        )
        if self.baseline is not None:
            smoothed = self.baseline.smoothed
            is_full = candidates.dims == len(self.data.names) - len(settings.keep)
            k = (levels[is_full, None] == smoothed.fitted.levels).argmax(axis=1)
            fits.estimates[-1, is_full] = smoothed.unbiased()[k]
            fits.bandwidth[-1, is_full] = smoothed.bandwidth
            fits.converged[-1, is_full] = smoothed.converged[k]
        return fits


class _Scored(NamedTuple):
    tau: float
    estimates: np.ndarray  # NaN if the fit did not converge
    held_out: np.ndarray  # each row's loss
    in_sample: float  # the total loss


def _score(fitting: Fitting, folds: Folds, levels: np.ndarray, candidates: Candidates) -> list[_Scored]:
    data = fitting.data
    fits = fitting.run(levels, candidates, folds, "comparing dimensions")
    held_out = row_losses(data, folds.held, levels, fits.estimates[:-1])
    in_sample = row_losses(data, data.row_weights[None], levels, fits.estimates[-1:])
    estimates = np.where(fits.converged[-1, :, None], fits.estimates[-1], np.nan)
    return list(map(_Scored, levels, estimates, held_out, in_sample @ folds.scored(data)))


def _misfit(
    dims: np.ndarray, held_out: np.ndarray, in_sample: np.ndarray, trained: float, kept: int
) -> np.ndarray:
    """Return each dimension's excess loss in the sample, over what its fewer parameters explain.

    ``trained`` is the share of the rows in a fold's fit.
    """
    # Each parameter lowers the loss in the sample, and raises that of a fold's fit by a little more.
    per_parameter = (held_out[-1] - in_sample[-1]) / (1 + 1 / trained) / (1 + kept + dims[-1])
    rounding = np.finfo(float).eps * held_out.max() + np.finfo(float).tiny
    return (in_sample - in_sample[-1]) / np.maximum(per_parameter * (dims[-1] - dims), rounding)


def compare(
    fitting: Fitting, levels: np.ndarray, candidates: Candidates, rule: Rule, may_stop: bool, folds: Folds
) -> Table:
    """Return the selection table, by cross-validation on these folds."""
    data, keep, baseline = fitting.data, fitting.settings.keep, fitting.baseline
    yardstick = None if baseline is None else yardstick_of(data, levels, baseline.independent, keep)
    weights = folds.scored(data)
    trained = folds.train.sum(axis=1).mean() / data.count

    def gather(dims: np.ndarray, scored: list[_Scored]) -> Evidence:
        taus, estimates, losses, in_sample = map(np.array, zip(*scored, strict=True))
        misfit = _misfit(dims, losses @ weights, in_sample, trained, len(keep))
        found = Evidence(dims, loss_table(losses, weights) | {"misfit": misfit}, losses, weights)
        if yardstick is None:
            return found
        return dimensions.with_distances(found, candidates, yardstick, taus[0], estimates, losses @ weights)

    return dimensions.by_fitting(rule, levels, candidates, may_stop, partial(_score, fitting, folds), gather)


class Parts(NamedTuple):
    """The fits of each level's mixture, with leading axes (part, level). The heaviest comes first."""

    candidates: Candidates
    shares: np.ndarray
    fits: Fits


def fit_mixtures(fitting: Fitting, levels: np.ndarray, mixtures: list[Mixture]) -> Parts:
    """Fit every dimension of every mixture. A level with fewer parts repeats its heaviest, with no share."""
    owner, (candidates, shares) = dimensions.all_parts(mixtures)
    sizes = np.bincount(owner)
    fits = fitting.run(levels[owner], candidates, None, "fitting")
    part = np.arange(sizes.max())[:, None]
    is_real = part < sizes
    index = np.lexsort((-shares, owner))[np.cumsum(sizes) - sizes + np.where(is_real, part, 0)]
    return Parts(
        candidates.at(index), shares[index] * is_real, Fits._make(values[0, index] for values in fits)
    )
