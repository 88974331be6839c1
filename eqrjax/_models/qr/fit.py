"""The fitting function of exact quantile regression."""

from __future__ import annotations

from typing import cast

import jax

from eqrjax._errors import InputError, warn
from eqrjax._inference.baseline import plain_fit
from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._inference.fitted import Fitted
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.panel.diagnostics import warn_if_short
from eqrjax._models.panel.fit import fit_panel
from eqrjax._models.qr import dummies
from eqrjax._models.qr.rank_intervals import why_too_large
from eqrjax._models.qr.result import QRResult
from eqrjax._models.qr.uniqueness import warn_unless_unique
from eqrjax._run.units import plain_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Values


@fitting_function
def qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    intercept: bool = True,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    se: str = "robust",
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> QRResult:
    """Fit linear quantile regression exactly: how the median, or any quantile, of y changes with x.

    At each level τ it minimises Σ wᵢ ρ_τ(yᵢ − intercept − xᵢᵀ coef), where w holds the weights.
    {check_loss}

    Fixed effects after a ``|``, as in ``"y ~ x | person"``, are absorbed, and so is a category with too many
    levels for its dummies. That is ``panel_qr(..., jackknife=False)``, and gives a `PanelResult`.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {intercept}
    {weights}
    {weight_type}
    {dependence}
    se : {"robust", "nid", "kernel", "rank"}
        The result's default kind of standard error and interval. ``"robust"`` is a sandwich that holds in
        small samples, and where the quantiles are not quite linear. The others are ``nid``, ``ker`` and
        ``rank`` of R's quantreg: sandwiches whose densities come from fits at nearby levels or from a
        kernel, and intervals that invert a rank test.
    {missing}
    {dtype}

    Returns
    -------
    QRResult
        The ``intercept`` and the slopes ``coef``, with intervals, tests, predictions and plots. Print it for
        a table.

    References
    ----------
    Koenker and Bassett (1978), Regression quantiles, Econometrica 46.

    Examples
    --------
    Food spending rises faster with income at the top of its distribution than at the bottom:

    >>> import eqrjax as eq
    >>> fit = eq.qr("foodexp ~ income", eq.datasets.engel(), tau=[0.1, 0.5, 0.9])
    >>> print(fit.coef[:, 0].round(2))
    [0.4  0.56 0.69]
    >>> print(fit.predict({"income": [1000]}).round())
    [[512. 642. 754.]]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.choice(se, "se", QRResult._own_kinds)
    dtype = options.floating_type(dtype)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        missing=missing,
        intercept=options.flag(intercept, "intercept"),
        absorbs=True,
    )
    if dataset.effects is not None:
        if se != "robust":
            raise InputError(f'se="{se}" does not allow for absorbed effects. Leave se out.')
        # Type checkers see the usual class, whose members this one has too.
        return cast(QRResult, fit_panel(dataset, levels, single, dtype, "exact", is_jackknifed=False))
    if se == "rank" and dataset.dependence is not None:
        raise InputError('se="rank" takes the rows as independent. With cluster or lags, leave se out.')
    if se == "rank" and (reason := why_too_large(dataset)):
        warn(f'{reason} The fit gives kind="robust" in its place. Leave se out to ask for that.')
    if large := dummies.largest_in(dataset):
        units = plain_units(dataset, dtype)
        found = jax.tree.map(
            lambda v: v[0], dummies.fits(dataset, large, dataset.row_weights[None], levels, units)
        )
        fitted = Fitted(dataset, levels, found.estimates, units)
        warn_if_short(large.codes, dataset.row_weights, levels, is_jackknifed=False)
    else:
        fitted, found = plain_fit(dataset, levels, dtype)
    warn_unless_converged(levels, found.converged, EXACT_REMEDY)
    # The effect of a level with an even number of rows is seldom unique, which is no news.
    if not large:
        warn_unless_unique(fitted.at_levels(found.converged & ~found.is_known_unique))
    return QRResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=found.converged,
        _estimates=found.estimates,
        _units=fitted.units,
        _iterations=found.effort.iterations,
        _gap=found.effort.gap,
        _se=se,
    )
