"""The fitting function for instruments."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, listed, warn
from eqrjax._inference.diagnostics import heaps, warn_unless_converged
from eqrjax._input import frames, options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.iv import inversion, run, strength
from eqrjax._models.iv.result import IVResult
from eqrjax._run.units import plain_units
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Formula,
    Frame,
    Levels,
    PerRow,
    Predictors,
    Seed,
    Values,
)

# An estimate is a poor local minimum if its statistic exceeds the grid's least by this much: the 95% point of
# χ² on one degree of freedom.
_CLEARLY_WORSE = 3.84
_MOST_GRID_POINTS = 10_000


def _given_grid(grid: Any, endogenous: int) -> np.ndarray | None:
    if grid is None or grid is False or grid is True:
        return None
    if endogenous > 1:
        raise InputError(f"grid is for a single endogenous column, and there are {endogenous}. Leave it out.")
    values = frames.as_array(grid, "grid")
    if values.ndim != 1 or not 1 < len(values) <= _MOST_GRID_POINTS or not np.isfinite(values).all():
        raise InputError(
            f"grid must be False, or from 2 to {_MOST_GRID_POINTS:,} finite values of the slope."
        )
    return np.unique(values)


def _errors(fit: IVResult) -> np.ndarray:
    """Return the one endogenous slope's errors, without the warnings that asking for them gives."""
    with np.errstate(all="ignore"):
        return fit._covariance("robust").errors()[:, fit._endogenous_term]


def _inverted(fit: IVResult, grid: np.ndarray | None) -> tuple[IVResult, np.ndarray, np.ndarray]:
    """Return the fit with its grid tested, each level's inverse estimates, and where those are better."""
    slopes = fit._estimates[:, fit._endogenous_term]
    if grid is None:
        values = inversion.default_grid(fit._data, slopes, _errors(fit))
    else:
        values = np.tile(grid, (len(slopes), 1))
    test = partial(run.tests, fit._data, fit._units)
    found, least, estimates = inversion.invert(test, fit._levels, values, may_skip=grid is None)
    own = np.array([*map(np.interp, slopes, values, found.statistics)])
    return replace(fit, _inversion=found), estimates, ~fit._converged | (own > least + _CLEARLY_WORSE)


def _with_inversion(fit: IVResult, grid: np.ndarray | None) -> IVResult:
    """Test a grid of slopes, and start again from its best wherever the first search has gone astray."""
    fit, starts, are_better = _inverted(fit, grid)
    if not are_better.any():
        return fit
    found = run.fits(
        fit._data, fit._data.row_weights[None], fit._levels, fit._units, fit._given_bandwidth, starts
    )
    is_taken = are_better & (found.converged[0] | ~fit._converged)
    fit = replace(
        fit,
        _estimates=np.where(is_taken[:, None], found.estimates[0], fit._estimates),
        _converged=np.where(is_taken, found.converged[0], fit._converged),
        _bandwidths=np.where(is_taken, found.bandwidths[0], fit._bandwidths),
    )
    return fit if grid is not None else _inverted(fit, None)[0]


def _warn_if_weak(fit: IVResult, is_default_grid: bool) -> None:
    remedy = "Use confidence_set()" + (", without grid=False." if fit._inversion is None else ".")
    remedy = remedy if len(fit.endogenous) == 1 else "Test the slopes by eqrjax.core.iv_test instead."
    harm = f"The estimates may be biased, and their standard errors and intervals do not hold. {remedy}"
    weak = [row for row in fit._first_stages if not row["F"] >= strength.WEAK_F]
    if weak:
        found = ", ".join(f"{row['F']:.3g} for {row['term']!r}" for row in weak)
        warn(f"The instruments are weak: the first-stage F is {found}, below {strength.WEAK_F}. {harm}")
    if fit._inversion is None:
        return
    if untested := np.isnan(fit._inversion.p_values).sum():
        warn(f"{untested} slopes of the grid could not be tested, and are not rejected.", ConvergenceWarning)
    is_unbounded = [np.isinf(found).any() for found in fit._sets(0.95)]
    if any(is_unbounded) and not weak:
        levels = listed(fit._levels[is_unbounded])
        warn(
            f"The instruments are weak at tau = {levels}: the 95% confidence set is unbounded there. {harm}"
            if is_default_grid
            else f"At tau = {levels} the 95% confidence set reaches an end of the grid. Widen it, or leave "
            "it out."
        )


def _warn_if_coarse(fit: IVResult, grid: np.ndarray) -> None:
    steps = np.diff(grid)[np.searchsorted(grid[1:-1], fit._estimates[:, fit._endogenous_term])]
    if (is_coarse := steps > _errors(fit)).any():
        warn(
            f"At tau = {listed(fit._levels[is_coarse])} the grid's step is over a standard error, so the "
            "confidence set may be too short, or empty. Give a finer grid, or leave it out."
        )


def _warn_of_heaps(fit: IVResult) -> None:
    residuals = (fit._fitted.residual(k) for k in range(len(fit._levels)))
    if where := heaps(fit._data, fit._data.row_weights, fit._levels, residuals, fit._bandwidths):
        warn(
            f"{where} The model needs a continuous response there, so the estimates, their errors and the "
            "confidence set may not hold. Use other levels."
        )


@fitting_function
def iv_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    instruments: Predictors | None = None,
    endogenous: Columns | None = None,
    grid: Values | bool | None = None,
    bandwidth: float | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> IVResult:
    """Fit the effect of endogenous predictors on each quantile, with instruments, as in ``"y ~ x | d ~ z"``.

    An endogenous predictor shares hidden causes with the response. An instrument moves it, and has no other
    link with the response. The model also assumes that, given the exogenous predictors, those who choose
    differently would not change their ranks in the response differently.

    The fit is by a smoothed generalised method of moments. For one endogenous column it also tests a grid of
    slopes by inverse quantile regression. That gives a confidence set which holds with weak instruments, and
    a second start.

    Parameters
    ----------
    {X}
        The endogenous terms follow a ``|``, and their instruments a second ``~``.
    {y}
    {tau}
    {data}
    instruments : (n,) or (n, m) array or frame, optional
        With arrays, the instruments that are not among the predictors.
    endogenous : str, int or a list of them, optional
        With arrays, the names or positions of the endogenous columns of ``X``.
    grid : sequence of float, or False, optional
        The slopes to test. By default up to 101 at each level, which are finest near the estimate and reach
        far beyond it. Each costs an exact fit, so False saves most of the time on many rows.
    bandwidth : float, optional
        The width of the smoothing, in the units of y. By default it shrinks as n^(−1/3), and is narrower
        where the residuals are dense.
    {weights}
    {weight_type}
    {dependence}
    {unused_seed}
    {missing}
    {dtype}

    Returns
    -------
    IVResult
        The slopes ``coef``, with intervals, tests, plots, the ``first_stage`` and the ``confidence_set``.

    References
    ----------
    Chernozhukov and Hansen (2005), An IV model of quantile treatment effects, Econometrica 73; and (2008),
    Instrumental variable quantile regression: a robust inference approach, Journal of Econometrics 142.

    Kaplan and Sun (2017), Smoothed estimating equations for instrumental variables quantile regression,
    Econometric Theory 33.

    Examples
    --------
    {instrumented}
    >>> fit = eq.iv_qr("y ~ x | d ~ z", {"y": y, "x": x, "d": X[:, 1], "z": z})
    >>> print(fit.coef.round())
    [1. 1.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.generator(seed)
    bandwidth = options.bandwidth(bandwidth)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        missing=missing,
        instrumented=(instruments, endogenous),
    )
    stage = run.stage_of(dataset)
    dataset.require_enough_weight(len(stage.names) - len(stage.explained))
    given_grid = _given_grid(grid, len(stage.explained))
    units = plain_units(dataset, options.floating_type(dtype))
    found = run.fits(dataset, dataset.row_weights[None], levels, units, bandwidth)
    fit = IVResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=found.converged[0],
        _estimates=found.estimates[0],
        _units=units,
        _bandwidths=found.bandwidths[0],
        _given_bandwidth=bandwidth,
        _inversion=None,
    )
    if len(stage.explained) == 1 and grid is not False:
        fit = _with_inversion(fit, given_grid)
    _warn_if_weak(fit, given_grid is None)
    _warn_of_heaps(fit)
    if given_grid is not None:
        _warn_if_coarse(fit, given_grid)
    remedy = "Weak instruments, or heavy ties, can leave the equations no solution. Try a larger bandwidth."
    warn_unless_converged(levels, fit._converged, remedy)
    return fit
