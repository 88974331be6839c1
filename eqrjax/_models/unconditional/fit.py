"""The fitting function of unconditional quantile regression."""

from __future__ import annotations

from eqrjax._errors import warn
from eqrjax._inference.diagnostics import EXACT_REMEDY, heaps, warn_unless_converged
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.unconditional.result import UnconditionalResult, fits
from eqrjax._run.units import choose_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Seed, Values
from eqrjax.core._inference.kernels import sample_quantiles


@fitting_function
def unconditional_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    effects: Clusters | None = None,
    bandwidth: float | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> UnconditionalResult:
    """Estimate how the quantiles of the response's whole distribution move when a predictor shifts a little.

    Where `qr` is about those who rank low among people like them, this is about those who are low outright.
    It is least squares of the recentred influence function q + (τ − 1{y ≤ q})/f on the predictors, where q is
    the sample quantile of y, and f is its density there.

    Parameters
    ----------
    {X}
        Any fixed effects follow a ``|``, and are absorbed. The errors are then clustered on their first set,
        unless ``cluster`` or ``lags`` is given.
    {y}
    {tau}
    {data}
    effects : (n,) array, or a frame or list of them, optional
        With arrays, each row's label in each set of effects.
    bandwidth : float, optional
        The sd of the density's normal kernel, in the units of y. By default it shrinks as n^(−1/3), so that
        the density's bias vanishes faster than its noise, and is narrower where the rows are dense.
    {weights}
    {weight_type}
    {dependence}
    {unused_seed}
    {missing}
    {dtype}

    Returns
    -------
    UnconditionalResult
        The slopes ``coef``, with intervals, tests and plots, and the ``quantile`` and the ``density``.

    References
    ----------
    Firpo, Fortin and Lemieux (2009), Unconditional quantile regressions, Econometrica 77.

    Examples
    --------
    More union members would raise the median wage, and the top by less:

    >>> import eqrjax as eq
    >>> fit = eq.unconditional_qr("log_wage ~ union | person + year", eq.datasets.wages(), tau=[0.5, 0.9])
    >>> print(fit.coef[:, 0].round(2))
    [0.11 0.06]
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
        absorbs=True,
        effects=effects,
    )
    dataset.require_enough_weight()
    dataset.require_varying_response()
    units = choose_units(
        dataset.X, dataset.y, dataset.weights, options.floating_type(dtype), standardize=False
    )
    found = fits(dataset, dataset.row_weights[None], levels, units, bandwidth)
    warn_unless_converged(levels, found.converged[0], EXACT_REMEDY)
    residuals = (
        dataset.y - quantile for quantile in sample_quantiles(dataset.y, dataset.row_weights, levels)
    )
    if where := heaps(dataset, dataset.row_weights, levels, residuals, found.bandwidths[0]):
        warn(
            f"{where} A heap has no density, so the size of the slopes there depends on the bandwidth alone. "
            "Use other levels or, if the ties are only from rounding, a bandwidth wider than its step."
        )
    return UnconditionalResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=found.converged[0],
        _estimates=found.estimates[0],
        _units=units,
        _densities=found.densities[0],
        _bandwidths=found.bandwidths[0],
        _given_bandwidth=bandwidth,
    )
