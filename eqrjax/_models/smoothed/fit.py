"""The fitting function of smoothed quantile regression."""

from __future__ import annotations

from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.smoothed.result import SmoothedResult
from eqrjax._run.smoothed import smoothed_fits
from eqrjax._run.units import plain_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Values


@fitting_function
def smoothed_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    bandwidth: float | None = None,
    intercept: bool = True,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> SmoothedResult:
    """Fit linear quantile regression with a smoothed loss, which is a little less noisy than the exact fit.

    It minimises the check loss convolved with a normal kernel of width h, by Newton's method. The price is a
    bias of order h², which pushes the tails outwards. On many rows it is slower than `qr`.
    {check_loss}

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {bandwidth}
    {intercept}
    {weights}
    {weight_type}
    {dependence}
    {missing}
    {dtype}

    Returns
    -------
    SmoothedResult
        The ``intercept``, the slopes ``coef`` and the ``bandwidth`` used, with intervals, tests, predictions
        and plots.

    References
    ----------
    Fernandes, Guerre and Horta (2021), Smoothing quantile regressions.

    Examples
    --------
    {simulated}
    >>> fit = eq.smoothed_qr(X, y, tau=0.5)
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        missing=missing,
        intercept=options.flag(intercept, "intercept"),
    )
    dataset.require_enough_weight()
    units = plain_units(dataset, options.floating_type(dtype))
    estimates, converged, used, steps = smoothed_fits(dataset, levels, options.bandwidth(bandwidth), units)
    warn_unless_converged(levels, converged, "Give a larger bandwidth, or use qr.")
    return SmoothedResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=converged,
        _estimates=estimates,
        _units=units,
        _iterations=steps,
        _bandwidth=used,
        _default_kind="robust",
    )
