"""Fitting the GMM envelope at several dimensions, and choosing or averaging among them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqrjax._fit import averaging, cross_validation, selection
from eqrjax._fit.averaging import Mixture
from eqrjax._inference.structure import Yardstick
from eqrjax._inference.unrestricted import Smoothed
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._run.envelope import Fits, Settings, envelope_fits
from eqrjax._run.units import Units

RULES = ("average", "consistent", "guarded", "1se", "best")
# Under the guarded rule, the cross-validated loss may exceed the full model's by this many rows' worth.
_ALLOWED_ROWS = 4
# It also drops a dimension whose loss in the sample exceeds the full model's by more than this many times
# what its fewer parameters explain. In a tail, cross-validation alone is too noisy to notice such misfit.
_MOST_MISFIT = 2.0


@dataclass(frozen=True)
class Fitting:
    """One data set, ready to be fitted at any level and dimension."""

    data: Dataset
    units: Units
    settings: Settings
    widths: tuple[int, ...]  # a dimension is padded to the first of these that holds it
    optimizer: Any
    # In an average the full model is smoothed, as the GMM's other dimensions are. On its own it is exact.
    smoothed: Smoothed | None = None

    def settings_for(self, dims: np.ndarray) -> Settings:
        widest = dims[dims <= self.widths[-1]].max(initial=0)
        return self.settings._replace(width=min(width for width in self.widths if width >= widest))

    def run(self, levels: np.ndarray, dims: np.ndarray, folds: Folds | None, label: str) -> Fits:
        """Fit each pair of a level and a dimension without each held-out fold, and last to all the rows."""
        weights = self.data.row_weights[None] if folds is None else folds.and_all(self.data)
        settings = self.settings_for(dims)
        fits = envelope_fits(self.data, weights, levels, dims, self.units, settings, self.optimizer, label)
        if self.smoothed is not None:
            is_full = dims == len(self.data.names) - len(settings.keep)
            k = (levels[is_full, None] == self.smoothed.fitted.levels).argmax(axis=1)
            fits.estimates[-1, is_full] = self.smoothed.recentred()[k]
            fits.bandwidth[-1, is_full] = self.smoothed.bandwidth
            fits.converged[-1, is_full] = self.smoothed.converged[k]
        return fits


class _Scored(NamedTuple):
    tau: float
    estimates: np.ndarray  # NaN if the fit did not converge
    held_out: np.ndarray  # each row's loss
    in_sample: float  # the total loss


def _score(fitting: Fitting, folds: Folds, levels: np.ndarray, dims: np.ndarray) -> list[_Scored]:
    data = fitting.data
    fits = fitting.run(levels, dims, folds, "comparing dimensions")
    held_out = cross_validation.row_losses(data, folds.held, levels, fits.estimates[:-1])
    in_sample = cross_validation.row_losses(data, data.row_weights[None], levels, fits.estimates[-1:])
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


def _tabulate(
    rule: str,
    data: Dataset,
    folds: Folds,
    kept: int,
    yardstick: Yardstick | None,
    dims: np.ndarray,
    scored: list[_Scored],
) -> dict[str, np.ndarray]:
    """Return one level's part of the selection table."""
    levels, estimates, losses, in_sample = map(np.array, zip(*scored, strict=True))
    weights = folds.scored(data)
    table = cross_validation.loss_table(losses, weights)
    table["misfit"] = _misfit(
        dims, losses @ weights, in_sample, folds.train.sum(axis=1).mean() / data.count, kept
    )
    if yardstick is not None:
        return table | averaging.columns(yardstick, levels[0], dims, estimates, losses @ weights)
    if rule == "guarded":
        adequate = np.flatnonzero(table["misfit"] <= _MOST_MISFIT)
        allowance = _ALLOWED_ROWS * table["loss"][-1]
        chosen = adequate[selection.smallest_within(-losses[adequate], weights, 1, allowance)]
    else:
        allowance = table["se"][table["loss"].argmin()] if rule == "1se" else 0
        chosen = np.argmax(table["loss_diff"] <= allowance)
    return table | {"chosen": dims == dims[chosen]}


def compare(
    fitting: Fitting, levels: np.ndarray, candidates: np.ndarray, rule: str, may_stop: bool, folds: Folds
) -> dict[str, np.ndarray]:
    """Return the selection table, by cross-validation on these folds."""
    keep = fitting.settings.keep
    yardstick = None
    if fitting.smoothed is not None:
        yardstick = Yardstick(fitting.data, levels, fitting.smoothed.unrestricted(), keep)
    return selection.compare_dimensions(
        levels,
        candidates,
        may_stop and rule in ("average", "guarded"),
        partial(_score, fitting, folds),
        partial(_tabulate, rule, fitting.data, folds, len(keep), yardstick),
    )


class Parts(NamedTuple):
    """The fits of each level's mixture, with leading axes (part, level). The heaviest comes first."""

    dims: np.ndarray
    shares: np.ndarray
    fits: Fits


def fit_mixtures(fitting: Fitting, levels: np.ndarray, mixtures: list[Mixture]) -> Parts:
    """Fit every dimension of every mixture. A level with fewer parts repeats its heaviest, with no share."""
    sizes = np.array([len(mixture.dims) for mixture in mixtures])
    dims = np.concatenate([mixture.dims for mixture in mixtures])
    shares = np.concatenate([mixture.shares for mixture in mixtures])
    owner = np.repeat(np.arange(len(levels)), sizes)
    fits = fitting.run(levels[owner], dims, None, "fitting")
    part = np.arange(sizes.max())[:, None]
    is_real = part < sizes
    index = np.lexsort((-shares, owner))[np.cumsum(sizes) - sizes + np.where(is_real, part, 0)]
    return Parts(dims[index], shares[index] * is_real, Fits._make(values[0, index] for values in fits))
