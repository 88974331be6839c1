"""The fitting function of composite quantile regression."""

from __future__ import annotations

import numpy as np

from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._input.options import DECILES
from eqrjax._models.composite.result import CompositeResult
from eqrjax._models.composite.run import NUMBERS_A_ROW, composite_fits
from eqrjax._models.entry import fitting_function
from eqrjax._run.units import plain_units
from eqrjax._selection.distance import warn_if_rejected
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Values
from eqrjax.core._numerics.levels import score_correlation
from eqrjax.core._selection.distance import Distance, Yardstick

# The fit also holds this many numbers for each pair of levels.
_NUMBERS_A_PAIR = 4


def _distance(yardstick: Yardstick, moves: np.ndarray) -> Distance:
    """Measure the (K, 1 + p) moves from the unrestricted fit to the composite one.

    If the slopes are equal, the composite's error is the mean of the levels', weighted by their densities.
    The noise that it removes is each level's error less that mean.
    """
    levels, sd = yardstick.levels, np.sqrt(yardstick.variance)
    density = np.sqrt(levels * (1 - levels)) / sd
    less_mean = np.eye(len(sd)) - np.outer(1 / sd, density * sd / density.sum())
    noise = less_mean @ score_correlation(levels) @ less_mean.T
    scale = np.square(noise).sum() / np.trace(noise)
    statistic = yardstick.squares(moves).sum(keepdims=True) / scale
    return Distance(statistic, np.full(1, len(yardstick.terms) * np.trace(noise) / scale))


@fitting_function
def composite_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = DECILES,
    *,
    data: Frame | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> CompositeResult:
    """Fit parallel quantiles: one set of slopes for all levels, and an intercept for each.

    If the predictors shift the response without changing its spread or shape, this pools the levels into
    slopes that are precise and resist outliers. It warns if the data reject common slopes.

    It minimises Σₖ Σᵢ wᵢ ρ_τₖ(yᵢ − interceptₖ − xᵢᵀ coef) exactly, where w holds the weights.
    {check_loss}

    Parameters
    ----------
    {X}
    {y}
    {several_tau}
    {data}
    {weights}
    {weight_type}
    {dependence}
    {missing}
    {dtype}

    Returns
    -------
    CompositeResult
        Each level's ``intercept``, and the slopes ``coef``, repeated for each level. It has intervals, tests,
        predictions and plots.

    References
    ----------
    Zou and Yuan (2008), Composite quantile regression and the oracle model selection theory.

    Examples
    --------
    {simulated}
    >>> fit = eq.composite_qr(X, y, tau=[0.25, 0.5, 0.75])
    >>> print(fit.coef[0].round(), np.allclose(fit.coef, fit.coef[0]))
    [1. 1. 1. 1.] True
    """
    y = second_argument(X, y, data)
    levels = options.several_levels(tau, "composite_qr")
    dataset = gather(
        X, y, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    needed = len(levels) * (NUMBERS_A_ROW * len(dataset.y) + _NUMBERS_A_PAIR * len(levels))
    options.fits_in_memory(needed, "This fit", "Use fewer levels or rows.")
    units = plain_units(dataset, options.floating_type(dtype))
    estimates, converged, effort = composite_fits(dataset, dataset.row_weights[None], levels, units)
    converged = np.full(len(levels), converged[0])
    warn_unless_converged(levels, converged, EXACT_REMEDY)
    result = CompositeResult(
        _data=dataset,
        _levels=levels,
        _single=False,
        _converged=converged,
        _estimates=estimates[0],
        _units=units,
        _iterations=np.full(len(levels), effort.iterations.item()),
        _gap=np.full(len(levels), effort.gap.item()),
    )
    if dataset.count > len(dataset.names) + 1:
        warn_if_rejected(
            result._baseline, estimates[0], _distance, result._structure, "Fit qr or reduced_rank_qr"
        )
    return result
