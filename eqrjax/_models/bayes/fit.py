"""The fitting function of Bayesian quantile regression."""

from __future__ import annotations

import numpy as np

from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.bayes.priors import checked_prior
from eqrjax._models.bayes.result import BayesResult
from eqrjax._models.bayes.sampling import (
    Sampling,
    as_sampled,
    check_data,
    checked_sampler,
    checked_schedule,
    result_fields,
)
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
from eqrjax.core._bayes.prior import Prior


@fitting_function
def bayes_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    censor: Limits | None = None,
    event: PerRow | None = None,
    censoring: str = "weights",
    prior: Prior | None = None,
    sampler: str = "hmc",
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: Seed = 0,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> BayesResult:
    """Fit Bayesian linear quantile regression, which can take a prior and a censored response.

    It samples the posterior of y = intercept + xᵀcoef + σε, where ε is asymmetric Laplace with its τ-quantile
    at zero. Each level has a posterior of its own.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    {censor}
    {event}
    {censoring}
    prior : Prior, optional
        The prior's hyperparameters. By default the coefficients are flat, and σ is vague on the scale of the
        data.
    {plain_sampler}
    {weights}
    {weight_type}
    {dependence}
    {chains}
    {plain_lengths}
        If ``draws`` is left out, a level that mixes slowly is run again four times as long, and thinned.
    {seed}
    {missing}
    {dtype}

    Returns
    -------
    BayesResult
        The posterior means ``intercept`` and ``coef``, the ``draws``, and their diagnostics ``rhat`` and
        ``ess``, with intervals, predictions and plots.

    Notes
    -----
    The asymmetric Laplace is a working likelihood, and its credible intervals are often too short. So the
    default intervals are of the robust kind or, with a prior or the Tobit likelihood, the jackknife. Ask the
    result for ``kind="posterior"`` to get the credible ones.

    References
    ----------
    Yu and Moyeed (2001), Bayesian quantile regression.

    Kozumi and Kobayashi (2011), Gibbs sampling methods for Bayesian quantile regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.bayes_qr(X, y, tau=0.5)
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    >>> fit.draws["coef"].shape  # chains, draws, predictors
    (4, 1000, 4)
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    chosen = checked_sampler(sampler, has_envelope=False)
    schedule = checked_schedule(chosen, chains, draws, warmup)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        cluster=cluster,
        lags=lags,
        censor=censor,
        event=event,
        missing=missing,
    )
    dataset, estimable = as_sampled(dataset, levels, censoring, dtype)
    levels = levels[estimable]
    check_data(dataset, chosen)
    p = len(dataset.names)
    units = plain_units(dataset, options.floating_type(dtype))
    kind = "robust" if prior is None and dataset.tobit_side is None else "jackknife"
    prior = checked_prior(prior, p, chosen)

    generator = options.generator(seed)
    sampling = Sampling(dataset, units, prior, chosen, (), generator, len(levels) * schedule.chains)
    found = sampling.converge(levels, np.full(len(levels), p), schedule, draws is None)
    return BayesResult(_single=single, _default_kind=kind, **result_fields(sampling, levels, found, schedule))
