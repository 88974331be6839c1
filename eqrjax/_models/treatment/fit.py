"""The fitting function for a treatment's effects."""

from __future__ import annotations

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.entry import fitting_function
from eqrjax._models.treatment import diagnostics, run
from eqrjax._models.treatment.result import TreatmentResult
from eqrjax._run.units import plain_units
from eqrjax._types import Clusters, FloatType, Formula, Frame, Levels, PerRow, Predictors, Seed, Values
from eqrjax.core._effects.treatment import TARGETS, Weighting


@fitting_function
def treatment_effects(
    X: Predictors | Formula | None,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    treatment: PerRow | None = None,
    treated: object = None,
    target: str = "all",
    trim: float = 0.0,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> TreatmentResult:
    """Estimate how a treatment moves each quantile of the response, if it is as good as random given X.

    A logit gives each row's chance of being treated, its propensity score. Each group is weighted by the
    inverse of that, so as to stand for the target, and the effect is the difference of their quantiles. It
    compares two distributions, and is not the quantile of people's own gains.

    Parameters
    ----------
    {X}
        These are the covariates of the logit, measured before the treatment. For an experiment, use
        ``"y ~ 1"`` or None.
    {y}
    {tau}
    {data}
    treatment : str or (n,) array
        The treatment's column, or its values. There must be just two.
    treated : optional
        The value that marks the treated rows. By default it is 1, True or "yes". Of any other two it is the
        larger or later, with a warning if they are text and have no order.
    target : {"all", "treated"}
        Whether the effect is on the distribution of everyone, or of those who were treated.
    trim : float
        Leave out the rows whose propensity is above 1 − ``trim`` and, for the target "all", those below
        ``trim``. The effect is then on the rows that are left. By default none is left out.
    {weights}
    {weight_type}
    {dependence}
    {unused_seed}
    {missing}
    {dtype}

    Returns
    -------
    TreatmentResult
        The effects ``coef``, with errors that count the estimated logit, and the ``overlap`` and ``balance``.

    References
    ----------
    Firpo (2007), Efficient semiparametric estimation of quantile treatment effects, Econometrica 75.

    Examples
    --------
    {treated}
    >>> fit = eq.treatment_effects("y ~ x", {"y": y, "x": X[:, 0], "d": d}, treatment="d")
    >>> print(fit.coef.round())
    [2.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.generator(seed)
    options.choice(target, "target", TARGETS)
    if treatment is None:
        raise InputError('Name the treatment\'s column, as in treatment="d", or with arrays give its values.')
    trim = 0.0 if np.ndim(trim) == 0 and trim == 0 else options.probability(trim, "trim", "0.05")
    if trim >= 0.5:
        raise InputError(f"trim must be below 0.5, as in 0.05, not {trim:g}.")
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        missing=missing,
        treatment=treatment,
        treated=treated,
    )
    dataset.require_varying_response()
    units = plain_units(dataset, options.floating_type(dtype))
    found = run.fits(dataset, dataset.row_weights[None], levels, units, target, trim)
    if np.isnan(found.estimates).any():
        raise InputError(
            f"The groups do not overlap in the rows, if any, that trim={trim:g} leaves. Lower it, or leave "
            "it out."
            if trim
            else "The groups do not overlap: the covariates tell the treated from the untreated perfectly, "
            "so neither can stand for the other. Drop any covariate that the treatment decides, or use fewer."
        )
    warn_unless_converged(levels, found.converged[0], "Look for nearly dependent covariates, or use fewer.")
    fit = TreatmentResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _converged=found.converged[0],
        _estimates=found.estimates[0],
        _units=units,
        _weighting=Weighting(*(each[0] for each in found.weighting)),
        _target=target,
        _trim=trim,
    )
    diagnostics.warn_of_weak_points(fit._groups, dataset, levels, target)
    return fit
