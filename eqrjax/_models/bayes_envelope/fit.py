"""The fitting function of the Bayesian envelope."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from eqrjax._input import options
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.bayes.baseline import baseline_for
from eqrjax._models.bayes.priors import checked_prior, depends_on_units
from eqrjax._models.bayes.sampling import (
    Sampling,
    as_sampled,
    check_data,
    checked_sampler,
    checked_schedule,
    result_fields,
)
from eqrjax._models.bayes_envelope import leave_one_out
from eqrjax._models.bayes_envelope.mixtures import Trials, sample_mixtures
from eqrjax._models.bayes_envelope.result import BayesEnvelopeResult
from eqrjax._models.entry import fitting_function
from eqrjax._models.envelope import dimensions
from eqrjax._run.units import choose_units
from eqrjax._selection.rules import checked_rule
from eqrjax._types import (
    Clusters,
    Columns,
    FloatType,
    Formula,
    Frame,
    Integers,
    Levels,
    Limits,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._gmm.envelope_average import Candidates


@fitting_function
def bayes_envelope_qr(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    dim: Integers | str = "auto",
    keep: Columns | None = (),
    standardize: bool | str = "auto",
    censor: Limits | None = None,
    event: PerRow | None = None,
    censoring: str = "weights",
    prior: Prior | None = None,
    sampler: str = "collapsed",
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: Seed = 0,
    rule: str = "average",
    score: str = "conditional",
    dims: Sequence[int] | np.ndarray | None = None,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> BayesEnvelopeResult:
    """Fit Bayesian quantile regression whose slopes lie in an envelope, to make them more precise.

    The envelope is the part of the predictors' variation that matters to the quantile, and that is
    uncorrelated with the rest. Leaving the rest out removes noise from the slopes. This model can also take a
    prior and a censored response.

    It samples the posterior of y = intercept + xᵀΓη + σε with x ~ N(μ, ΓΩ₁Γᵀ + Γ₀Ω₂Γ₀ᵀ), where ε is
    asymmetric Laplace with its τ-quantile at zero. The ``dim`` columns of Γ span the envelope, and those of
    Γ₀ the rest.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {data}
    dim : int, sequence of int, or "auto"
        The envelope's dimension, for all levels or for each. It runs from 0 to the full dimension, the number
        of predictors not kept. ``"auto"`` compares dimensions level by level, by Pareto-smoothed
        leave-one-out prediction. A given dimension is an assumption: the default intervals then rest on it,
        and the fit warns if the data reject it.
    {envelope_keep}
    {envelope_standardize}
    {censor}
    {event}
    {censoring}
    prior : Prior, optional
        The prior's hyperparameters. By default the coefficients are flat, the envelope is uniform, and the
        scales are vague.
    sampler : {"collapsed", "published"}
        ``"collapsed"`` integrates out the predictors' mean and covariances. ``"published"`` is the paper's
        Algorithm 1, which has the same posterior and mixes far more slowly.
    {weights}
    {weight_type}
    {dependence}
    {chains}
    draws, warmup : int, optional
        The sweeps that each chain keeps, and those that it discards first: by default 1,500 and 500, or
        5,000 of each for the published sampler. If ``draws`` is left out, the collapsed sampler runs a level
        that mixes slowly again, four times as long, and thins it. An average shares the draws among its
        dimensions.
    {seed}
    rule : {"average", "consistent", "guarded", "2se", "1se", "best", "stack"}
        What ``dim="auto"`` does. ``"average"`` mixes the draws of several dimensions, always with the full
        one, and the result's ``dim`` is the heaviest. ``"stack"`` mixes them for the best leave-one-out
        density. The rest choose one dimension, and can bias the slopes on real data:

        - ``"best"`` takes the one of highest expected log predictive density (elpd).
        - ``"1se"`` and ``"2se"`` take the smallest within that many standard errors of the best. The paper
          has two.
        - ``"guarded"`` starts from ``"2se"``, but passes over any dimension whose elpd is below the full
          model's by more than 10, or by more than 0.05 n.
        - ``"consistent"`` seeks the true one. It takes the smallest that a test does not reject at the
          significance 1/(2√n), and uses neither the prior nor the elpd.
    score : {"conditional", "joint"}
        Whether ``"auto"`` scores the prediction of y given x, or that of the pair.
    {dims}
    {missing}
    {dtype}

    Returns
    -------
    BayesEnvelopeResult
        The posterior means ``intercept`` and ``coef``, the ``draws``, and their diagnostics ``rhat`` and
        ``ess``, with intervals, predictions and plots. It also has the envelope's ``dim`` and ``basis``, and
        after ``"auto"`` the comparison, as ``selection``.

    Notes
    -----
    The defaults depart from the paper in these ways:

    - The prior on the envelope is uniform. Under the paper's, the answer depends on the columns' order.
    - The inverse-Wishart priors on Ω₁ and Ω₂ have a small scale. A large one shrinks some slopes to zero.
    - The sampler is collapsed, since Algorithm 1 mixes so slowly that it understates the posterior's spread.
    - Intervals are of the robust kind or the jackknife, since credible ones are often too short.
    - Censored rows are weighted, since the paper's likelihood for them biases the slopes.

    References
    ----------
    Lee, Chakraborty and Su (2022), A Bayesian approach to envelope quantile regression, Statistica Sinica 32.

    Examples
    --------
    {simulated}
    >>> fit = eq.bayes_envelope_qr(X, y, tau=0.5, dim=1)  # leave dim out if it is not known
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    >>> fit.basis.shape
    (4, 1)
    """
    y = second_argument(X, y, data)
    levels, single = options.levels(tau)
    chosen = checked_sampler(sampler, has_envelope=True)
    schedule = checked_schedule(chosen, chains, draws, warmup)
    chosen_rule = checked_rule(rule, leave_one_out.RULES)
    options.choice(score, "score", ("conditional", "joint"))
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
    check_data(dataset, chosen)
    keep = options.kept_columns(keep, dataset.names, dataset.categorical)
    enveloped = len(dataset.names) - len(keep)
    fixed = options.dimensions(dim, len(levels), enveloped)
    levels, fixed = levels[estimable], None if fixed is None else fixed[estimable]
    candidates = dimensions.candidate_dims(dims, enveloped, chosen_rule) if fixed is None else fixed
    prior = checked_prior(prior, len(dataset.names), chosen, keep, fixed)
    averaged = fixed is None and rule == "average"
    scaling = dimensions.scaling(standardize, averaged and not depends_on_units(prior))
    units = choose_units(dataset.X, dataset.y, dataset.weights, options.floating_type(dtype), bool(scaling))
    baseline = baseline_for(dataset, levels, units.dtype)
    table = None
    if fixed is None and rule == "consistent":
        table = dimensions.by_tests(chosen_rule, baseline, units, keep, candidates)
        candidates = fixed = dimensions.chosen_dims(table, levels)

    widths = dimensions.widths_for(candidates, enveloped, fixed is None)
    generator = options.generator(seed)
    # An average runs a few chains at a time, for which a large block would be mostly padding.
    together = schedule.chains * (1 if averaged else len(levels))
    sampling = Sampling(dataset, units, prior, chosen, keep, generator, together, widths)
    sampling.check_memory(np.full(len(levels), widths[-1]) if fixed is None else fixed, schedule)
    trials: Trials = {}
    if fixed is None:
        tried = Candidates.of(candidates, enveloped, scaling)
        table, trials = leave_one_out.choose_dimensions(
            sampling, levels, tried, chosen_rule, score, dims is None, schedule, baseline
        )
        mixtures = dimensions.mixtures_in(table, levels, units)
    else:
        mixtures = dimensions.at_given(fixed, units)

    # Lengths that the caller gave hold for every draw.
    reusable = trials if draws is None and warmup is None else {}
    found, sources = sample_mixtures(
        sampling, levels, mixtures, schedule, draws is None, reusable if averaged else None
    )
    result = BayesEnvelopeResult(
        _single=single,
        _default_kind=None if table is None else "robust",
        _keep=keep,
        _dims=np.array([mixture.heaviest.dims for mixture in mixtures]),
        _bases=tuple(drawn.bases for drawn in found.drawn),
        _selection=table,
        _averaged=averaged,
        _drawn_dims=sources.dims.astype(np.int16) if averaged else None,
        _drawn_standardized=sources.standardized if scaling == "auto" else None,
        **result_fields(sampling, levels, found, schedule),
    )
    # Under the Tobit likelihood the baseline is sampled too, which is worth doing only once.
    vars(result)["_baseline"] = baseline
    if table is None:
        result._envelope.warn_if_rejected(baseline, result._estimates)
    return result
