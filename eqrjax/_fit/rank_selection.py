"""Choosing or averaging among the ranks of the slopes."""

from collections.abc import Callable

import numpy as np

from eqrjax._fit import cross_validation, selection
from eqrjax._inference.structure import Yardstick, averaging_weights
from eqrjax._inference.unrestricted import Unrestricted
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._results.structured import Average
from eqrjax._run.across_levels import Fits

RULES = ("average", "consistent", "bic_loss", "bic_gmm", "cv")

Table = dict[str, np.ndarray]


def _row_losses(data: Dataset, scored: np.ndarray, levels: np.ndarray, fits: Fits) -> np.ndarray:
    """Return each row's mean check loss under the (folds, n) weights, as (ranks, K, n)."""
    folds, ranks, count, terms = fits.estimates.shape
    estimates = fits.estimates.reshape(folds, ranks * count, terms)
    losses = cross_validation.row_losses(data, scored, np.tile(levels, ranks), estimates)
    return losses.reshape(ranks, count, -1)


def by_cross_validation(
    data: Dataset, levels: np.ndarray, ranks: np.ndarray, folds: Folds, fit: Callable[[np.ndarray], Fits]
) -> Table:
    losses = _row_losses(data, folds.held, levels, fit(folds.train)).mean(axis=1)
    scored = folds.scored(data)
    chosen = selection.smallest_within(-losses, scored, 1, 0)
    return {"rank": ranks, **cross_validation.loss_table(losses, scored), "chosen": ranks == ranks[chosen]}


def _bic(data: Dataset, levels: np.ndarray, ranks: np.ndarray, fits: Fits, rule: str) -> np.ndarray:
    if rule == "bic_gmm":
        misfit = fits.objective[0] / 2
    else:
        losses = _row_losses(data, data.row_weights[None], levels, fits) @ data.row_weights
        with np.errstate(divide="ignore"):
            misfit = 2 * data.count * np.log(losses).sum(axis=1)
    parameters = len(levels) + ranks * (len(data.names) + len(levels) - ranks)
    return misfit + np.log(data.count) * parameters


def by_bic(data: Dataset, levels: np.ndarray, ranks: np.ndarray, fits: Fits, rule: str) -> Table:
    bic = _bic(data, levels, ranks, fits, rule)
    return {"rank": ranks, "bic": bic, "chosen": ranks == ranks[np.nan_to_num(bic, nan=np.inf).argmin()]}


def by_averaging(
    data: Dataset, levels: np.ndarray, ranks: np.ndarray, fits: Fits, unrestricted: Unrestricted
) -> tuple[Table, Average]:
    """Weigh increasing ranks, the last of which is the full one, by their distance from it."""
    estimates = fits.estimates[0]
    distance = Yardstick(data, levels, unrestricted).of_ranks(estimates - estimates[-1], ranks)
    weights = averaging_weights(np.where(fits.converged[0], distance.excess, np.nan), ranks)
    table = {
        "rank": ranks,
        "bic": _bic(data, levels, ranks, fits, "bic_loss"),
        "distance": distance.statistic,
        "df": distance.df,
        "weight": weights,
        "chosen": ranks == ranks[weights.argmax()],
    }
    parts = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    sizes, shares = (np.repeat(values[parts, None], len(levels), axis=1) for values in (ranks, weights))
    return table, Average(sizes, shares, estimates[parts])
