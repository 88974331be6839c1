"""Averaging a table of candidates by their held-out loss, and recalibrating the average's intercepts."""

from typing import NamedTuple

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference import held_out
from eqrjax._inference.held_out import HeldOut
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._models.auto.candidates import prior_weights
from eqrjax._models.auto.run import Library, Table
from eqrjax._selection import stacking
from eqrjax._selection.evidence import joined, loss_table, total_and_error

# The weights are found from at most about this many residuals of candidates, which bounds time and memory.
_MOST_RESIDUALS = 2**23
_FEWEST_SCORED = 1000
_FEWEST_HELD_OUT = 10
# The candidates' estimates are held about this many times over.
_COPIES = 3
REMEDY = 'Heavy ties in y call for penalized_qr or qr; or use dtype="float64".'


class Stacked(NamedTuple):
    estimates: np.ndarray  # (K, 1 + p)
    converged: np.ndarray
    shares: np.ndarray  # (candidates, K)
    selection: dict[str, np.ndarray]
    held_out: HeldOut  # of weights that were found without the fold itself
    gain: tuple[float, float] | None  # over the plain candidate, and its standard error


def _thinned(folds: Folds, data: Dataset, most: int) -> Folds:
    """Keep about ``most`` held-out rows, spread evenly over the order of the response."""
    step = -(-np.count_nonzero(folds.held) // most)
    ranks = np.argsort(np.argsort(data.y, kind="stable"))
    # Folds are dealt in runs along the same order, but are shuffled within each run.
    return folds._replace(held=folds.held * (ranks % step == step // 2))


def _selection(
    table: Table, scored: HeldOut, levels: np.ndarray, shares: np.ndarray, groups: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """Tabulate each candidate's loss at its best intercepts, once for each group of levels."""
    tables = []
    for group in groups:
        losses = scored._replace(residuals=scored.residuals[:, group]).losses(levels[group]).mean(axis=1)
        labels = {"tau": np.full(len(losses), levels[group[0]])} if "own" in table.form else {}
        tables.append(
            labels | table._asdict() | loss_table(losses, scored.weights) | {"weight": shares[:, group[0]]}
        )
    return joined(tables)


def shifts_of(errors: HeldOut, levels: np.ndarray) -> np.ndarray:
    return np.array([errors.smoothed_quantile(k, tau) for k, tau in enumerate(levels)])


def gain_over(
    honest: HeldOut, plain: HeldOut, folds: Folds, levels: np.ndarray, resolution: float
) -> tuple[float, float] | None:
    """Return the share of a plainer fit's held-out loss that an average saves, and its standard error.

    Each fold's intercepts are recalibrated by the other folds.
    """
    weights = plain.weights
    theirs = plain.losses(levels).mean(axis=0)
    if len(folds.held) == 1 or not np.average(theirs, weights=weights) > resolution:
        return None
    fold_of = np.nonzero(folds.held)[0]
    others = (fold_of != fold for fold in range(len(folds.held)))
    shifts = np.array(
        [shifts_of(HeldOut(honest.residuals[:, rows], weights[rows]), levels) for rows in others]
    )
    own = honest._replace(residuals=honest.residuals - shifts[fold_of].T).losses(levels).mean(axis=0)
    ratio = own @ weights / (theirs @ weights)
    _, error = total_and_error(own - ratio * theirs, weights)
    return float(1 - ratio), float(error / (theirs @ weights))


def stack(library: Library, table: Table, folds: Folds) -> Stacked:
    data, levels = library.data, library.levels
    if (scored_rows := folds.scored(data).sum()) < min(_FEWEST_HELD_OUT, data.count / 3):
        raise InputError(
            f"folds holds out only {scored_rows:.0f} row(s), too few to weigh the candidates. "
            f"Hold out at least {_FEWEST_HELD_OUT}."
        )
    lassos = np.count_nonzero(table.family == "lasso")
    n, p = data.X.shape
    options.fits_in_memory(
        _COPIES * (len(folds.held) + 1) * len(levels) * (len(table.dim) * min(n, p) + lassos * p),
        "The candidates",
        "Use fewer levels or folds.",
    )
    fitted = library.fit(table, folds.and_all(data))
    thinned = _thinned(folds, data, max(_FEWEST_SCORED, _MOST_RESIDUALS // (len(table.dim) * len(levels))))
    scored = held_out.held_out(data, thinned, fitted.predictions).centred(levels)
    fold_of = np.nonzero(thinned.held)[0]
    prior = prior_weights(table)
    every_level = np.arange(len(levels))
    groups = list(every_level[:, None]) if "own" in table.form else [every_level]

    def shares_from(rows: np.ndarray) -> np.ndarray:
        shares = np.empty((len(prior), len(levels)))
        for group in groups:
            residuals = scored.residuals[:, group][..., rows]
            shares[:, group] = stacking.of_quantiles(residuals, scored.weights[rows], levels[group], prior)[
                :, None
            ]
        return shares

    shares = shares_from(fold_of >= 0)
    by_fold = fitted.combined(shares)
    # Folds that each leave out a part of all the rows are a small bagging, which steadies a wide fit.
    used = slice(None) if folds.is_even(data) else slice(-1, None)
    estimates = by_fold[used].mean(axis=0)

    # Rows that chose the weights would flatter them, so each fold is judged under the other folds' weights.
    apart = by_fold[:-1].copy()
    for fold in np.unique(fold_of) if np.ptp(fold_of) else ():
        apart[fold] = fitted.combined(shares_from(fold_of != fold))[fold]
    honest = held_out.of_estimates(data, folds, apart)
    shifts = shifts_of(honest, levels)
    estimates[:, 0] += shifts
    is_plain = np.repeat((table.family == "plain")[:, None], len(levels), axis=1)
    gain = None
    if is_plain.any():
        plain = held_out.of_estimates(data, folds, fitted.combined(is_plain))
        gain = gain_over(honest, plain, folds, levels, library.units.resolution)
    return Stacked(
        estimates=estimates,
        converged=np.asarray(fitted.has_converged(shares)[used].all(axis=0)),
        shares=shares,
        selection=_selection(table, scored, levels, shares, groups),
        held_out=honest._replace(residuals=honest.residuals - shifts[:, None]),
        gain=gain,
    )
