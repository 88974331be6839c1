"""The fitting function of many regressions at once."""

from __future__ import annotations

import inspect
from collections.abc import Sequence

import numpy as np

from eqrjax._errors import ConvergenceWarning, EqrjaxWarning, InputError, warn
from eqrjax._input import options as checked
from eqrjax._input.gather import second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.many.data import check_options, gather_many
from eqrjax._models.many.members import Windows
from eqrjax._models.many.result import ManyResult
from eqrjax._models.many.run import fit_members
from eqrjax._models.table import MODELS
from eqrjax._types import Formula, Frame, Levels, PerRow, Predictors, Values


@fitting_function
def fit_many(
    X: Predictors | Formula,
    Y: Values | Frame | None = None,
    tau: Levels | None = None,
    *,
    data: Frame | None = None,
    by: PerRow | Sequence[str] | None = None,
    window: int | None = None,
    step: int = 1,
    expanding: bool = False,
    model: str = "qr",
    **options: object,
) -> ManyResult:
    """Fit one model to each of many responses, groups or windows, with its default standard errors.

    Responses, groups and windows can be combined. One that cannot be fitted is marked with its reason, and
    the rest go on. A row with a missing response is left out of that response's fits only.

    A formula's columns are built once, from all the rows, so that a coefficient means the same in every fit.
    So ``scale`` and a spline's knots see all the rows, and a group that lacks a category cannot be fitted.

    Parameters
    ----------
    {X}
    Y : (n,) or (n, responses) array or frame
        A column for each response. With a formula, the frame: then ``"a + b ~ x"`` has two responses.
    tau : float or sequence of float, optional
        The quantile levels. By default they are the model's own.
    {data}
    by : str, list of str, or (n,) array, optional
        The columns, or the labels, whose groups are fitted apart.
    window : int, optional
        Fit each run of this many consecutive rows, within any group. Sort the rows by time first.
    step : int
        How many rows each window ends after the last.
    expanding : bool
        Whether every window begins at the first row. Then ``window`` is the length of the first.
    model : str
        The estimator. ``"qr"`` and ``"smoothed"`` are fitted in batches, which is many times as fast as a
        loop. The others, such as ``"envelope"``, ``"lasso"`` or ``"bayes"``, go one at a time, and so does
        any with ``cluster`` or ``lags``.
    **options
        What else the model's fitting function takes, such as ``weights`` or ``missing``.

    Returns
    -------
    ManyResult
        Its ``coef`` has a leading axis for the fits, and ``summary()`` is a tidy frame of them all. Index it
        for any single fit.

    Examples
    --------
    >>> import eqrjax as eq
    >>> fits = eq.fit_many("foodexp ~ income", eq.datasets.engel(), tau=[0.25, 0.75], window=100, step=45)
    >>> print(fits.labels.tolist(), fits.coef.shape)
    [99, 144, 189, 234] (4, 2, 1)
    """
    Y = second_argument(X, Y, data)
    checked.choice(
        model, "model", [name for name, each in MODELS.items() if each.takes_plain_rows and each.is_linear]
    )
    check_options(model, options)
    usual = inspect.signature(MODELS[model].function).parameters["tau"].default
    levels, single = checked.levels(usual if tau is None else tau)
    dataset, members, recipe = gather_many(X, Y, model, by, Windows.checked(window, step, expanding), options)
    found = fit_members(dataset, members, recipe, levels)
    result = ManyResult(
        _data=dataset, _members=members, _recipe=recipe, _levels=levels, _single=single, _found=found
    )
    unfitted = np.isnan(found.estimates).all(axis=(1, 2))
    if unfitted.all():
        raise InputError(f"None of the {len(result)} fits could be made. {result._notes([0])[0]}")
    if found.notes:
        failed = int((~found.converged.all(axis=1)).sum())
        state = (
            f"{failed} of {len(result)} fits failed"
            if failed
            else f"{len(found.notes)} of {len(result)} fits need care"
        )
        kind = ConvergenceWarning if failed > unfitted.sum() else EqrjaxWarning
        warn(f"{state}. {' '.join(result._notes(found.notes, 1))}", kind)
    return result
