"""The fitting function for panels."""

from __future__ import annotations

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.panel import diagnostics, run
from eqrjax._models.panel.result import PanelResult, panel_of, why_unsplit
from eqrjax._run.units import choose_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Seed, Values
from eqrjax.core._panel.estimate import METHODS

_MOMENTS_REMEDY = "Check that the response is not a function of the predictors and the effects."


def fit_panel(
    data: Dataset, levels: np.ndarray, single: bool, dtype: str, method: str, is_jackknifed: bool
) -> PanelResult:
    """Fit data that have absorbed effects."""
    panel = panel_of(data, method, is_jackknifed)
    units = choose_units(data.X, data.y, data.weights, dtype, standardize=False)
    found = run.fits(data.X, data.y, data.row_weights[None], panel, levels, units)
    is_exact = method == "exact"
    warn_unless_converged(levels, found.converged[0], EXACT_REMEDY if is_exact else _MOMENTS_REMEDY)
    diagnostics.warn_if_short(panel.effects.codes[0], data.row_weights, levels, is_jackknifed)
    return PanelResult(
        _data=data,
        _levels=levels,
        _single=single,
        _converged=found.converged[0],
        _estimates=found.estimates[0],
        _units=units,
        _iterations=found.effort.iterations[0] if is_exact else None,
        _gap=found.effort.gap[0] if is_exact else None,
        _method=method,
        _effects=found.effects[0],
        _part_coef=found.part_coef[0],
        _part_effects=found.part_effects[0],
    )


@fitting_function
def panel_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    effects: Clusters | None = None,
    method: str = "exact",
    jackknife: bool | None = None,
    time: PerRow | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> PanelResult:
    """Fit quantiles with a fixed effect for each unit of a panel, as in ``"y ~ x | person + year"``.

    The slopes compare each unit with itself, so what is constant within a unit cannot confound them. The
    effects are absorbed: no dummies are built, and the cost is linear in the rows.

    Effects that are fitted to a few rows each bias the slopes, most in the tails. The default corrects that
    by a jackknife, and warns where the panel is too short even for that.

    Parameters
    ----------
    {X}
        The sets of effects follow a ``|``. The first is of the units, and ``state:year`` crosses two columns.
    {y}
    {tau}
    {data}
    effects : (n,) array, or a frame or list of them, optional
        With arrays, each row's label in each set of effects.
    method : {"exact", "moments"}
        ``"exact"`` minimises the check loss, with effects of its own for each level. ``"moments"`` is the
        estimator of Machado and Santos Silva. Its quantiles do not cross, and a jackknife costs it less
        precision, but it is biased unless the predictors and the effects only shift and stretch the response.
        It warns if the data reject that.
    jackknife : bool, optional
        Whether to take twice the fit, less the mean of the fits to the earlier and to the later half of each
        unit's periods. That removes most of the bias, and the errors allow for what it may leave. If this is
        left out it is done, unless a half cannot be fitted, which draws a warning.
    time : str or (n,) array, optional
        Each row's period, for those halves: numbers, dates or an ordered category. By default it is the
        column named ``year``, ``date``, ``time``, ``period``, ``wave`` or ``t``, or else a further set of
        effects that no unit repeats, if there is just one. Otherwise each unit's rows are taken to be in time
        order. The printed fit says which.
    {weights}
    {weight_type}
    cluster : str or (n,) array, or a pair of them, optional
        The errors let rows depend on each other if they share a label or, with a pair, either label. By
        default those are the labels of the units.
    {unused_seed}
    {missing}
    {dtype}

    Returns
    -------
    PanelResult
        The slopes ``coef`` and the ``effects``, with intervals, tests, predictions and plots.

    References
    ----------
    Kato, Galvao and Montes-Rojas (2012), Asymptotics for panel quantile regression models with individual
    effects, Journal of Econometrics 170.

    Dhaene and Jochmans (2015), Split-panel jackknife estimation of fixed-effect models, Review of Economic
    Studies 82.

    Machado and Santos Silva (2019), Quantiles via moments, Journal of Econometrics 213.

    Examples
    --------
    What a man earns in the years when he is in a union, against the years when he is not:

    >>> import eqrjax as eq
    >>> fit = eq.panel_qr("log_wage ~ union + married | person + year", eq.datasets.wages())
    >>> print(fit.coef.round(1))
    [0.1 0. ]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.choice(method, "method", METHODS)
    options.generator(seed)
    dtype = options.floating_type(dtype)
    is_jackknifed = jackknife is None or options.flag(jackknife, "jackknife")
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        missing=missing,
        absorbs=True,
        effects=effects,
        time=time,
    )
    if dataset.effects is None:
        raise InputError(
            'A panel needs its units: name them after a |, as in "y ~ x | person + year", '
            "or with arrays pass effects=. Without fixed effects, use qr."
        )
    cause = why_unsplit(dataset) if is_jackknifed or method == "moments" else None
    if cause and jackknife:
        raise InputError(f"The jackknife cannot be used: {cause}. Pass jackknife=False.")
    if cause and is_jackknifed:
        warn(f"The bias is not corrected, since the jackknife cannot be used: {cause}.")
    result = fit_panel(dataset, levels, single, dtype, method, is_jackknifed and not cause)
    if result.jackknifed and result._converged.any():
        diagnostics.warn_if_sorted(dataset)
        diagnostics.warn_if_costly(result._fitted, result._panel)
    if method == "moments" and result._converged.all():
        diagnostics.warn_unless_location_scale(result._fitted, panel_of(dataset, method, not cause))
    return result
