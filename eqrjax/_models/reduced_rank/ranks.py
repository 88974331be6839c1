"""The evidence by which a rule chooses or averages among ranks."""

import numpy as np

from eqrjax._inference.baseline import Baseline
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._models.reduced_rank.rank_tests import rank_tests
from eqrjax._models.reduced_rank.run import Fits
from eqrjax._selection import consistent
from eqrjax._selection.averaging import Average
from eqrjax._selection.distance import yardstick_of
from eqrjax._selection.evidence import Evidence, Table, loss_table, row_losses
from eqrjax._selection.rules import rules_for
from eqrjax.core._gmm.reduced_rank_average import distance

RULES = rules_for("distance", "tests", "bic", "pooled folds")


def _row_losses(data: Dataset, scored: np.ndarray, levels: np.ndarray, fits: Fits) -> np.ndarray:
    """Return each row's mean check loss under the (folds, n) weights, as (ranks, K, n)."""
    folds, ranks, count, terms = fits.estimates.shape
    estimates = fits.estimates.reshape(folds, ranks * count, terms)
    losses = row_losses(data, scored, np.tile(levels, ranks), estimates)
    return losses.reshape(ranks, count, -1)


def by_folds(data: Dataset, levels: np.ndarray, ranks: np.ndarray, folds: Folds, fits: Fits) -> Evidence:
    """``fits`` are those to each fold's training rows."""
    losses = _row_losses(data, folds.held, levels, fits).mean(axis=1)
    return Evidence(ranks, loss_table(losses, folds.scored(data)), losses, folds.scored(data))


def by_bic(data: Dataset, levels: np.ndarray, ranks: np.ndarray, fits: Fits, rule: str) -> Evidence:
    if rule == "bic_gmm":
        misfit = fits.objective[0] / 2
    else:
        losses = _row_losses(data, data.row_weights[None], levels, fits) @ data.row_weights
        with np.errstate(divide="ignore"):
            misfit = 2 * data.count * np.log(losses).sum(axis=1)
    parameters = len(levels) + ranks * (len(data.names) + len(levels) - ranks)
    return Evidence(ranks, {"bic": misfit + np.log(data.count) * parameters})


def by_distance(baseline: Baseline, ranks: np.ndarray, fits: Fits) -> Evidence:
    """The last rank is the full one."""
    data, levels, estimates = baseline.data, baseline.levels, fits.estimates[0]
    found = distance(ranks, yardstick_of(data, levels, baseline.independent), estimates - estimates[-1])
    columns = by_bic(data, levels, ranks, fits, "bic_loss").columns | {
        "distance": found.statistic,
        "df": found.df,
    }
    return Evidence(ranks, columns, excess=np.where(fits.converged[0], found.excess, np.nan))


def average_in(table: Table, estimates: np.ndarray) -> Average:
    """Gather the parts of an average, from each rank's (K, 1 + p) estimates."""
    weights = table["weight"]
    parts = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    sizes, shares = (
        np.repeat(values[parts, None], estimates.shape[1], axis=1) for values in (table["rank"], weights)
    )
    return Average(sizes, shares, estimates[parts])


def by_tests(baseline: Baseline, ranks: np.ndarray) -> Evidence:
    unrestricted = baseline.independent
    for factor, tau in zip(unrestricted.covariance.factor, baseline.levels, strict=True):
        consistent.require_covariance(factor[1:], tau, "rank")
    return consistent.tested(rank_tests(baseline.smoothed, unrestricted), ranks, baseline.data.row_weights)
