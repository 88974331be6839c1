"""Averaging a table of candidates by their held-out loss, and recalibrating the average's intercepts."""

from typing import NamedTuple

import numpy as np

from eqrjax._fit import cross_validation
from eqrjax._fit.candidates import prior_weights
from eqrjax._fit.stacking import stacking_weights
from eqrjax._inference import held_out
from eqrjax._inference.held_out import HeldOut
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._run.library import Library, Table

# The weights are found from at most about this many residuals of candidates, which bounds time and memory.
_MOST_RESIDUALS = 2**23
_FEWEST_SCORED = 1000
# The candidates' estimates are held about this many times over.
_COPIES = 3


class Blend(NamedTuple):
    estimates: np.ndarray  # (K, 1 + p)
    converged: np.ndarray
    shares: np.ndarray  # (candidates, K)
    selection: dict[str, np.ndarray]
    held_out: HeldOut  # of weights that were found without the fold itself
    plain: HeldOut | None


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
            labels
            | table._asdict()
            | cross_validation.loss_table(losses, scored.weights)
            | {"weight": shares[:, group[0]]}
        )
    return {name: np.concatenate([each[name] for each in tables]) for name in tables[0]}


def blend(library: Library, table: Table, folds: Folds) -> Blend:
    data, levels = library.data, library.levels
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
            shares[:, group] = stacking_weights(residuals, scored.weights[rows], levels[group], prior)[
                :, None
            ]
        return shares

    shares = shares_from(fold_of >= 0)
    by_fold = fitted.combined(shares)
    errors = held_out.of_estimates(data, folds, by_fold)
    shifts = np.array([errors.smoothed_quantile(k, tau) for k, tau in enumerate(levels)])
    # Folds that each leave out a part of all the rows are a small bagging, which steadies a wide fit.
    used = slice(None) if folds.is_even(data) else slice(-1, None)
    estimates = by_fold[used].mean(axis=0)
    estimates[:, 0] += shifts

    # Rows that chose the weights would flatter them, so each fold is judged under the other folds' weights.
    apart = by_fold[:-1].copy()
    for fold in np.unique(fold_of) if np.ptp(fold_of) else ():
        apart[fold] = fitted.combined(shares_from(fold_of != fold))[fold]
    honest = held_out.of_estimates(data, folds, apart)
    is_plain = np.repeat((table.family == "plain")[:, None], len(levels), axis=1)
    return Blend(
        estimates=estimates,
        converged=np.asarray(fitted.has_converged(shares)[used].all(axis=0)),
        shares=shares,
        selection=_selection(table, scored, levels, shares, groups),
        held_out=honest._replace(residuals=honest.residuals - shifts[:, None]),
        plain=held_out.of_estimates(data, folds, fitted.combined(is_plain)) if is_plain.any() else None,
    )
