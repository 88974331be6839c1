"""The fitting function of additive quantile regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._input.formula import coding
from eqrjax._input.formula.terms import EXPRESSION, INTERCEPT, LOOKUP
from eqrjax._input.gather import gather, second_argument
from eqrjax._input.weights import as_repeats
from eqrjax._models.additive import run
from eqrjax._models.additive.result import AdditiveResult
from eqrjax._models.entry import fitting_function
from eqrjax._run.units import plain_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Seed, Values

# Without a formula, a column gets a curve if it has this many distinct values.
_CONTINUOUS = 10
# The solver's matrices are cubic in the columns.
_MOST_COLUMNS = 1000
# A curve may be too stiff if it uses this share of its columns, and the data have many more values than
# those.
_NEARLY_ALL = 0.95
_VALUES_A_COLUMN = 3
_REMEDY = 'Look for heavy ties in y or nearly dependent terms, and use dtype="float64".'


def _with_curves(data: Dataset) -> Dataset:
    """Give a curve to each column of an array that has enough values."""
    import pandas as pd

    counted = data.X[data.row_weights > 0]
    curved = [name for name, x in zip(data.names, counted.T, strict=True) if len(np.unique(x)) >= _CONTINUOUS]
    linear = (((name, LOOKUP),) for name in data.names if name not in curved)
    smooth = (((f"s({name if name.isidentifier() else f'`{name}`'})", EXPRESSION),) for name in curved)
    repeats = as_repeats(data.weights, "sampling" if data.sampled else "frequency")
    found = coding.learn(
        (INTERCEPT, *linear, *smooth), pd.DataFrame(data.X, columns=data.names), checks.size, repeats
    )
    # New arrays are read in the order of these types.
    types = {name: (found.coding.types or {})[name] for name in data.names}
    learnt = found.coding._replace(types=types)
    return replace(
        data, X=found.table.values, names=found.table.names, coding=learnt, variables=found.variables
    )


def _warn_if_stiff(result: AdditiveResult) -> None:
    stiff = [
        curve.name
        for curve in result._data.curves
        if result.edf[curve.name] > _NEARLY_ALL * (width := len(curve.spline.variance))
        and len(np.unique(result._data.X[:, curve.columns.start])) > _VALUES_A_COLUMN * width
    ]
    if stiff:
        warn(
            f"{listed(stiff)} uses nearly all its degrees of freedom, so the data may call for more bends "
            "than it can make. Raise them, as in s(x, df=40), and see whether the curve changes."
        )


@fitting_function
def additive_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> AdditiveResult:
    """Fit quantiles as sums of smooth curves and linear terms, as in ``"y ~ s(age) + sex"``.

    Each ``s(...)`` is a penalised spline whose smoothness is chosen from the data. All levels are fitted
    together, so they share what the data do not show to differ, and their predictions never cross.

    - ``s(age, by=sex)`` gives each level of a category its own curve.
    - ``s(age, shape="increasing")`` holds a curve to a shape: increasing, decreasing, convex or concave; or
    to
      two of them, as in ``"increasing concave"``.
    - ``s(hour, cyclic=24)`` repeats with that period.
    - ``s(age, df=40)`` allows more than the default of 20 degrees of freedom.

    Beyond the range of its data a curve goes on in a straight line.

    Parameters
    ----------
    {X}
        Without a formula, each column that has ten or more distinct values gets a curve.
    {y}
    {tau}
    {data}
    {weights}
    {weight_type}
    {dependence}
        The smoothness is chosen as for independent rows.
    seed : int or JAX key
        It is taken for the sake of code that calls any model. Nothing in this fit is random.
    {missing}
    {dtype}

    Returns
    -------
    AdditiveResult
        The curves with their bands, the linear terms with their intervals, predictions and centiles.

    References
    ----------
    Eilers and Marx (1996), Flexible smoothing with B-splines and penalties, Statistical Science 11.

    Schall (1991), Estimation in generalized linear models with random effects, Biometrika 78.

    Examples
    --------
    The body mass index of boys falls after infancy, and then rises:

    >>> import eqrjax as eq
    >>> fit = eq.additive_qr("bmi ~ s(age)", eq.datasets.boys(), tau=[0.1, 0.5, 0.9])
    >>> print(fit.predict({"age": [1, 5, 20]})[:, 1].round())
    [17. 15. 22.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.generator(seed)
    dtype = options.floating_type(dtype)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        missing=missing,
        smooths=True,
    )
    if dataset.coding is None:
        dataset = _with_curves(dataset)
    if not dataset.curves:
        raise InputError(
            'There is no curve to fit. Write one as in "y ~ s(x)" or, without a formula, give a column of at '
            f"least {_CONTINUOUS} distinct values. For linear terms alone, use qr."
        )
    if len(dataset.names) > _MOST_COLUMNS:
        raise InputError(
            f"The terms make {len(dataset.names):,} columns, and the limit is {_MOST_COLUMNS:,}. "
            "Lower the curves' df, fit fewer of them, or use auto_qr with curves=True."
        )
    dataset.require_enough_weight(len(dataset.curves))
    units = plain_units(dataset, dtype)
    estimates, converged, places, grid = run.fit(dataset, levels, units)
    warn_unless_converged(levels, converged, _REMEDY)
    result = AdditiveResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=estimates,
        _units=units,
        _places=places,
        _grid=grid,
    )
    _warn_if_stiff(result)
    return result
