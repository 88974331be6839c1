"""The fitting function that averages several kinds of fit."""

from __future__ import annotations

import numpy as np

from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.held_out import checked_folds, is_dealt
from eqrjax._input import options
from eqrjax._input.gather import gather_wide, second_argument
from eqrjax._models.auto import candidates
from eqrjax._models.auto.result import AutoResult
from eqrjax._models.auto.run import Library
from eqrjax._models.auto.stacking import REMEDY, stack
from eqrjax._models.entry import fitting_function
from eqrjax._run.units import wide_units
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Folds,
    Formula,
    Frame,
    Levels,
    PerRow,
    Predictors,
    Seed,
    Values,
)


@fitting_function
def auto_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    keep: Columns | None = (),
    folds: Folds = 5,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> AutoResult:
    """Fit linear quantiles for prediction, with any number of predictors and nothing to tune.

    It fits envelope, ridge, lasso and plain candidates, and averages them with the weights that predict
    held-out rows best. Then it moves each intercept so that a share τ of those rows lies below the fit. There
    may be more predictors than rows, and dependent ones. The slopes are shrunk, so to report them with
    intervals, use `qr`.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {keep}
    {folds}
    {weights}
    {weight_type}
    {dependence}
    {fold_seed}
    {missing}
    {dtype}

    Returns
    -------
    AutoResult
        The average's ``intercept`` and slopes ``coef``, with predictions and plots. Its ``weights`` are the
        share of each family of candidates.

    Examples
    --------
    {simulated}
    >>> fit = eq.auto_qr(X, y, tau=0.5)
    >>> print(fit.predict([[1, 1, 1, 1]]).round())
    [4.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    generator = options.generator(seed)
    dataset, keep = gather_wide(
        X, y, keep, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    refusal = "Cross-validation cannot weigh the candidates. {}"
    splits = checked_folds(dataset, folds, generator, refusal, list(keep))
    units = wide_units(
        dataset.X, dataset.y, dataset.row_weights, options.floating_type(dtype), standardize=True
    )
    library = Library(dataset, units, keep, levels)
    table = candidates.table_of(candidates.everything(library, np.count_nonzero(splits.train, axis=1).min()))
    stacked = stack(library, table, splits)
    warn_unless_converged(levels, stacked.converged, REMEDY)
    return AutoResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=stacked.converged,
        _estimates=stacked.estimates,
        _units=units,
        _folds=None if is_dealt(folds) else splits,
        _held_out=stacked.held_out,
        _keep=keep,
        _selection=stacked.selection,
        _table=table,
        _shares=stacked.shares,
        _gain=stacked.gain,
    )
