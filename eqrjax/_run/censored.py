"""Running the fits of a censored response, which give each level its rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from eqrjax._errors import InputError
from eqrjax._input.dataset import Dataset
from eqrjax._run import batch, exact, padding, progress
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units, plain_units
from eqrjax.core._censored.function import fit_censored
from eqrjax.core._censored.rows import CensoredFit, Limits

# Resamples are fitted in groups whose rows hold about this many numbers.
_ROWS_IN_GROUP = 2**21

# Maps data, and one row of weights as (1, n), to estimates and whether they converged, with that first axis.
RefitOnRows = Callable[[Dataset, np.ndarray], tuple[np.ndarray, np.ndarray]]


def is_random(data: Dataset) -> bool:
    """Whether the limits are seen only on the rows that they censor."""
    side: Any = data.side
    below, above = Limits(data.lower, data.upper).are_disguised(data.y, data.row_weights)
    if (below or above) and len(np.unique(side[(side != 0) & (data.row_weights > 0)])) > 1:
        raise InputError(
            "The response is censored on both sides, and the limits on one are given only for the rows that "
            "they censor. That is random censoring, which can be fitted on one side alone, as event= does. "
            "Give every row's limits in censor, if they are known."
        )
    return bool(below or above)


def _job(data: tuple, levels: jax.Array, *, intercept: bool) -> CensoredFit:
    X, y, weights, censoring = data
    return fit_censored(X, y, levels, weights, censoring, intercept)


def _in_callers_units(found: Any, data: Dataset, levels: np.ndarray, units: Units) -> CensoredFit:
    """Join one resample's fits, whose leading axes are the job and the level within it."""
    n, side = len(data.y), data.side
    path = None if found.path is None else units.estimates(found.path[0, :, 0], found.path[0, :, 1:])
    fit = jax.tree.map(np.concatenate, found._replace(path=None, side=None))
    estimates = units.estimates(fit.intercept, fit.coef)
    moved = units.y_center + units.y_scale * fit.response[:, :n].astype(float)
    return fit._replace(
        intercept=estimates[:, 0],
        coef=estimates[:, 1:],
        tau=levels,
        response=np.where(side == 0, data.y, moved),
        shares=fit.shares[:, :n].astype(float),
        side=side,
        path=path,
    )


def censored_fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, dtype: str
) -> Iterator[CensoredFit]:
    """Fit the levels under each row of the (B, n) weights."""
    units, side = plain_units(data, dtype), data.side
    assert side is not None and data.lower is not None and data.upper is not None
    index = padding.with_copies(np.arange(len(data.y)), data.row_weights)
    X, y = units.predictors(data.X[index]), units.response(data.y[index])
    censoring: Any = units.cast(side[index])
    # One path serves all the levels of random censoring. With known limits each is a job of its own.
    jobs = units.cast(levels[None])
    if not is_random(data):
        censoring, jobs = Limits(units.response(data.lower[index]), units.response(data.upper[index])), jobs.T
    options = {"item_bytes": exact.solver_bytes(len(y)) + X.nbytes, "most": 1, "lean": True}
    step = max(1, _ROWS_IN_GROUP // (len(levels) * len(y)))
    for group in np.split(weights, range(step, len(weights), step)):
        with batch.precision(dtype):
            working = X, y, padding.with_zeros(units.cast(group)), censoring
            found = map_reweighted(_job, working, jobs, intercept=data.intercept, **options)
        for row in range(len(group)):
            yield _in_callers_units(jax.tree.map(lambda v, row=row: v[row], found), data, levels, units)


def refits(
    refit: RefitOnRows, data: Dataset, weights: np.ndarray, levels: np.ndarray, dtype: str
) -> tuple[np.ndarray, np.ndarray]:
    """Run an estimator under each row of the (B, n) weights, on rows that are found afresh for each.

    A resample in which some level cannot be estimated is NaN.
    """
    estimates = np.full((len(weights), len(levels), 1 + len(data.names)), np.nan)
    converged = np.zeros(len(weights), bool)
    with progress.bar("resampling", len(weights)) as show:
        for row, rows in enumerate(censored_fits(data, weights, levels, dtype)):
            if rows.converged.all():
                (estimates[row],), of_levels = refit(replace(data, censored=rows), weights[row, None])
                converged[row] = of_levels.all()
            show(1)
    return estimates, converged[:, None].repeat(len(levels), axis=1)
