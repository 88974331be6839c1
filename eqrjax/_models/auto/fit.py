"""The fitting function that averages several kinds of fit."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from eqrjax._errors import warn
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._inference.held_out import checked_folds, is_dealt
from eqrjax._input import options
from eqrjax._input.gather import gather_wide, second_argument
from eqrjax._input.weights import by_type
from eqrjax._models.auto import candidates
from eqrjax._models.auto.result import AutoResult
from eqrjax._models.auto.run import Library
from eqrjax._models.auto.stacking import REMEDY, stack
from eqrjax._models.curves.result import CurvesResult
from eqrjax._models.curves.run import average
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

# Where rows are plenty, folds are fitted only until they hold out this many.
_ENOUGH_HELD_OUT = 20_000


@fitting_function
def auto_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    curves: bool = False,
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

    With ``curves=True`` that linear fit is averaged in turn with additive and kernel candidates. Without, it
    warns if they would plainly predict better.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    curves : bool
        Whether to try curves and interactions too. The result then predicts, but has no slopes. Any weights
        are then taken as sampling weights.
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
    AutoResult, or CurvesResult
        The average's ``intercept`` and slopes ``coef``, with predictions and plots; or with curves,
        predictions and plots alone. Its ``weights`` are the share of each family of candidates.

    Examples
    --------
    {simulated}
    >>> fit = eq.auto_qr(X, y, tau=0.5)
    >>> print(fit.predict([[1, 1, 1, 1]]).round())
    [4.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    generator, curves = options.generator(seed), options.flag(curves, "curves")
    dataset, keep = gather_wide(
        X, y, keep, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    if curves and dataset.weights is not None:
        # As repeated rows they would be dealt into several folds, and a kernel would know each by its twin.
        dataset = replace(dataset, weights=by_type(dataset.weights, "sampling"), sampled=True)
    refusal = "Cross-validation cannot weigh the candidates. {}"
    splits = checked_folds(dataset, folds, generator, refusal, list(keep))
    units = wide_units(
        dataset.X, dataset.y, dataset.row_weights, options.floating_type(dtype), standardize=True
    )
    library = Library(dataset, units, keep, levels)
    if library.has_plenty and is_dealt(folds):
        enough = max(
            np.count_nonzero(np.count_nonzero(splits.held, axis=1).cumsum() < _ENOUGH_HELD_OUT) + 1, 2
        )
        splits = splits._replace(train=splits.train[:enough], held=splits.held[:enough])
    table = candidates.table_of(candidates.everything(library, np.count_nonzero(splits.train, axis=1).min()))
    stacked = stack(library, table, splits)
    warn_unless_converged(levels, stacked.converged, REMEDY)
    linear = AutoResult(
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
    if not curves:
        if advice := linear._advice_on_curves:
            warn(advice)
        return linear
    found = average(dataset, levels, splits, stacked.held_out, units, generator)
    warn_unless_converged(levels, found.converged, REMEDY)
    curved = CurvesResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=stacked.converged & found.converged,
        _estimates=stacked.estimates,
        _linear=linear,
        _linear_share=found.linear_share,
        _curves=found.curves,
        _shifts=found.shifts,
        _selection=found.selection,
        _held_out=found.held_out,
        _gain=found.gain,
    )
    # Type checkers see the usual class, so that code which reads its slopes needs no narrowing.
    return cast(AutoResult, curved)
