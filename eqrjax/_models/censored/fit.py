"""The fitting function of censored quantile regression."""

from __future__ import annotations

from eqrjax._errors import InputError
from eqrjax._inference.censored import exact_estimates
from eqrjax._inference.estimable import with_rows
from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.censored.result import CensoredResult
from eqrjax._models.entry import fitting_function
from eqrjax._run.units import plain_units
from eqrjax._types import (
    Clusters,
    FloatType,
    Formula,
    Frame,
    Levels,
    Limits,
    PerRow,
    Predictors,
    Seed,
    Values,
)


@fitting_function
def censored_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    censor: Limits | None = None,
    event: PerRow | None = None,
    intercept: bool = True,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> CensoredResult:
    """Fit quantiles of a response that is not seen beyond some limit: top-coded pay, or a survival time.

    Give ``censor`` if every row's limits are known. Each level is then a plain fit to the rows whose
    quantiles lie safely inside them, which estimates what Powell's estimator does. Give ``event`` if a limit
    is seen only on the rows that it censors. That is Portnoy's estimator, which needs all lower levels to be
    linear too. Both take the limits to be independent of the response, given the predictors.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {censor}
    {event}
    {intercept}
    {weights}
    {weight_type}
    {dependence}
    seed : int or JAX key
        It is taken for the sake of code that calls any model. Nothing in this fit is random.
    {missing}
    {dtype}

    Returns
    -------
    CensoredResult
        The ``intercept`` and the slopes ``coef`` of the response before censoring, with intervals, tests,
        predictions and plots. A level that censoring hides is NaN, and a warning says which levels can be
        estimated. If it hides them all, that is an error.

    References
    ----------
    Powell (1986), Censored regression quantiles, Journal of Econometrics 32.

    Chernozhukov and Hong (2002), Three-step censored quantile regression and extramarital affairs, JASA 97.

    Portnoy (2003), Censored regression quantiles, JASA 98.

    Examples
    --------
    {simulated}
    >>> fit = eq.censored_qr(X, np.minimum(y, 2), tau=0.5, censor=(None, 2))
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    >>> follow_up = np.random.default_rng(1).normal(2, 3, size=len(y))
    >>> fit = eq.censored_qr(X, np.minimum(y, follow_up), tau=0.5, event=y <= follow_up)
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    options.generator(seed)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        censor=censor,
        event=event,
        cluster=cluster,
        lags=lags,
        missing=missing,
        intercept=options.flag(intercept, "intercept"),
    )
    if censor is None and event is None:
        raise InputError(
            "Say how the response is censored: censor=(lower, upper) if every row's limits are known, "
            "or event= for survival times. If it is not censored, use qr."
        )
    dataset, estimable = with_rows(dataset, levels, dtype)
    estimates, converged = exact_estimates(dataset, levels[estimable])
    return CensoredResult(
        _data=dataset,
        _levels=levels[estimable],
        _single=single,
        _converged=converged,
        _estimates=estimates,
        _units=plain_units(dataset, options.floating_type(dtype)),
    )
