"""Algorithm 1 of Lee, Chakraborty and Su: Metropolis within Gibbs, in the chart of the first predictors.

It has the same posterior as the collapsed sampler, and mixes far more slowly. The steps keep the paper's
numbers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from eqrjax.core._bayes.approximation import approximate, dispersed_start
from eqrjax.core._bayes.chain import Info, Lengths, Sampler, State, tune_walk
from eqrjax.core._bayes.collapsed import find_starts
from eqrjax.core._bayes.envelope_posterior import chart_of
from eqrjax.core._bayes.gibbs import complete_residual, gaussian_information, mixture_residual
from eqrjax.core._bayes.latent import draw_latent_scale
from eqrjax.core._bayes.posterior import (
    Information,
    Normal,
    Position,
    Regression,
    mixture_variance,
    position_of,
    working_coef,
)
from eqrjax.core._bayes.prior import as_matrix, given
from eqrjax.core._bayes.uncollapsed_posterior import (
    Coefficients,
    Precisions,
    Uncollapsed,
    bases,
    eta_prior,
    log_chart_density,
    predictor_precision,
    scatter_about,
    uncollapsed,
    working_span,
)
from eqrjax.core._numerics.random_draws import draw_inverse_gamma, draw_normal, draw_wishart_precision
from eqrjax.core._numerics.trees import select

_FIRST_STEP_SIZE = 0.05


class Nuisance(NamedTuple):
    """The predictors' mean less their sample mean, Ω₁⁻¹ and Ω₂⁻¹, and the paper's step size ξ."""

    center: Float[Array, " p"]
    material_precision: Float[Array, "u u"]
    immaterial_precision: Float[Array, "p-u p-u"]
    step_size: Float[Array, ""]


class _Keys(NamedTuple):
    """A key for each draw of a sweep."""

    censored: PRNGKeyArray
    latent_scale: PRNGKeyArray
    intercept: PRNGKeyArray
    center: PRNGKeyArray
    eta: PRNGKeyArray
    scale: PRNGKeyArray
    precisions: PRNGKeyArray
    chart: PRNGKeyArray


class _Latent(NamedTuple):
    """The response with its censored rows imputed, Z, and the normal likelihood that they give."""

    response: Float[Array, " n"]
    scale: Float[Array, " n"]
    likelihood: Information


class _Walk(NamedTuple):
    chart: Float[Array, "p-u u"]
    log_density: Float[Array, ""]


class _Proposal(NamedTuple):
    """The random draws for a move of one column of the chart."""

    column: Array
    noise: Array
    uniform: Array


def _at_level(model: Uncollapsed, tau: Array, dim: Array) -> Uncollapsed:
    return model._replace(regression=model.regression._replace(tau=tau))


def _intercept_prior(regression: Regression, like: Information) -> Information:
    """Return the prior on the intercept, in working coordinates."""
    if regression.normal is None:
        return Information(0 * like.precision, 0 * like.shift)
    transform = regression.design.transform
    pulled = transform.T @ regression.normal.precision
    return Information(pulled @ transform, pulled @ regression.normal.mean)


def _intercept_shift(working: Array, information: Information) -> Array:
    """Return the shift of the working intercept, given the slopes."""
    return information.shift[0] - information.precision[0, 1:] @ working[1:]


def _draw_latent(keys: _Keys, working: Array, scale: Array, regression: Regression) -> _Latent:
    """Step 1: the censored responses and Z."""
    residual = complete_residual(keys.censored, working, scale, regression)
    response = residual + regression.design.matrix @ working
    latent_scale = draw_latent_scale(keys.latent_scale, regression.weights * residual, scale, regression.tau)
    likelihood = gaussian_information(working, residual, latent_scale, scale, regression)
    return _Latent(response, latent_scale, likelihood)


def _draw_intercept(key: PRNGKeyArray, working: Array, center: Array, information: Information) -> Array:
    """Step 2: μ_Y."""
    shift = _intercept_shift(working, information)
    at_sample_mean = draw_normal(key, information.precision[:1, :1], shift[None])[0]
    return at_sample_mean + working[-len(center) :] @ center


def _draw_center(
    key: PRNGKeyArray,
    intercept: Array,
    working: Array,
    chart: Array,
    nuisance: Nuisance,
    information: Information,
    model: Uncollapsed,
) -> Array:
    """Step 3: μ_X, less the predictors' sample mean."""
    like = nuisance.center
    slopes = working[-len(like) :]
    prior_precision = 1 / given(model.prior.center_sd, jnp.inf, like) ** 2 * jnp.ones_like(like)
    precisions = Precisions(nuisance.material_precision, nuisance.immaterial_precision)
    intercept_precision = information.precision[0, 0]
    precision = (
        intercept_precision * jnp.outer(slopes, slopes)
        + model.regression.rows * predictor_precision(chart, precisions)
        + jnp.diag(prior_precision)
    )
    shift = slopes * (intercept_precision * intercept - _intercept_shift(working, information))
    shift += prior_precision * (given(model.prior.center_mean, 0, like) - model.mean)
    return draw_normal(key, precision, shift)


def _draw_eta(
    key: PRNGKeyArray, intercept: Array, center: Array, span: Array, prior: Normal, information: Information
) -> Array:
    """Step 4: the kept slopes and η."""
    # η moves the working intercept too, because μ_Y is held at μ_X and not at the sample mean.
    lift = jnp.concatenate([-center[None, :] @ span[-len(center) :], span])
    shift = (information.shift - information.precision[:, 0] * intercept) @ lift
    shift += prior.precision @ prior.mean
    return draw_normal(key, lift.T @ information.precision @ lift + prior.precision, shift)


def _draw_scale(
    key: PRNGKeyArray,
    coefficients: Coefficients,
    span: Array,
    old_scale: Array,
    prior: Normal,
    latent: _Latent,
    model: Uncollapsed,
) -> Array:
    """Step 5: σ. ``prior`` is that of η at the old σ."""
    regression = model.regression
    residual = latent.response - regression.design.matrix @ coefficients.working(span)
    gaussian = mixture_residual(residual, latent.scale, regression)
    squares = (gaussian**2 / latent.scale).sum() / mixture_variance(regression.tau)
    shape = regression.scale_shape + regression.weights.sum() + len(residual) / 2
    if model.prior.eta_precision is not None:
        deviation = coefficients.eta - prior.mean
        shape += len(deviation) / 2
        squares += old_scale * deviation @ prior.precision @ deviation
    return draw_inverse_gamma(key, shape, regression.scale_rate + latent.scale.sum() + squares / 2)


def _draw_precisions(key: PRNGKeyArray, chart: Array, center: Array, model: Uncollapsed) -> Precisions:
    """Steps 6 and 7: Ω₁⁻¹ and Ω₂⁻¹."""
    prior = model.prior
    count = model.regression.rows

    def draw(key: PRNGKeyArray, basis: Array, scale: Any, dof: Any) -> Array:
        order = basis.shape[1]
        posterior_scale = as_matrix(scale, order) + basis.T @ scatter_about(center, model) @ basis
        return draw_wishart_precision(key, posterior_scale, given(dof, order, basis) + count)

    material_key, immaterial_key = jax.random.split(key)
    material, immaterial = bases(chart)
    return Precisions(
        draw(material_key, material, prior.material_scale, prior.material_dof),
        draw(immaterial_key, immaterial, prior.immaterial_scale, prior.immaterial_dof),
    )


def _draw_chart(
    key: PRNGKeyArray, chart: Array, log_density: Callable[[Array], Array], step_size: Array
) -> tuple[Array, Info]:
    """Step 8: A, by a random walk on each of its columns in a random order."""
    rest, dim = chart.shape
    first = _Walk(chart, log_density(chart))
    if chart.size == 0:
        return chart, Info(jnp.ones_like(first.log_density), first.log_density)

    def move(current: _Walk, proposal: _Proposal) -> tuple[_Walk, Array]:
        proposed = current.chart.at[:, proposal.column].add(step_size * proposal.noise)
        density = log_density(proposed)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(density - current.log_density, 0)))
        return select(proposal.uniform < chance, _Walk(proposed, density), current), chance

    # Each move has a draw for its place in the order, one for its acceptance, and one for each entry.
    uniforms = jax.random.uniform(key, (dim, rest + 2), chart.dtype, jnp.finfo(chart.dtype).eps)
    proposals = _Proposal(
        column=jnp.argsort(uniforms[:, 0]),
        noise=2**0.5 * lax.erf_inv(2 * uniforms[:, 2:] - 1),
        uniform=uniforms[:, 1],
    )
    last, chances = lax.scan(move, first, proposals)
    return last.chart, Info(chances.mean(), last.log_density)


def _find_start(key: PRNGKeyArray, model: Uncollapsed) -> Position:
    regression = model.regression
    p = len(model.mean)
    dim = len(model.collapsed.active)
    if not 0 < dim < p:
        position = dispersed_start(key, approximate(regression), regression)
        return position._replace(basis=jnp.eye(p, dim, dtype=regression.y.dtype))
    at_level = model.collapsed.regression._replace(tau=regression.tau)
    found = find_starts(key, approximate(at_level), model.collapsed._replace(regression=at_level), 1)
    return jax.tree.map(lambda values: values[0], found)


def _init(key: PRNGKeyArray, model: Uncollapsed, position: Position | None) -> State:
    start_key, precision_key = jax.random.split(key)
    if position is None:
        position = _find_start(start_key, model)
    assert position.basis is not None
    center = jnp.zeros_like(model.mean)
    precisions = _draw_precisions(precision_key, chart_of(position.basis), center, model)
    step_size = jnp.full_like(position.scale, _FIRST_STEP_SIZE)
    return State(position, Nuisance(center, precisions.material, precisions.immaterial, step_size))


def _step(key: PRNGKeyArray, state: State, model: Uncollapsed) -> tuple[State, Info]:
    keys = _Keys(*jax.random.split(key, len(_Keys._fields)))
    position, nuisance = state
    assert position.basis is not None
    regression = model.regression
    scale = position.scale
    chart = chart_of(position.basis)
    span = working_span(bases(chart).material, model)
    working = working_coef(position, regression)
    working = jnp.append(working[0], span @ (working[1:] @ span))

    latent = _draw_latent(keys, working, scale, regression)
    intercept_prior = _intercept_prior(regression, latent.likelihood)
    information = latent.likelihood.plus(intercept_prior)
    intercept = _draw_intercept(keys.intercept, working, nuisance.center, information)
    center = _draw_center(keys.center, intercept, working, chart, nuisance, information, model)
    slope_prior = eta_prior(span, scale, model)
    eta = _draw_eta(keys.eta, intercept, center, span, slope_prior, information)
    coefficients = Coefficients(intercept, eta, center)
    if regression.known_scale is None:
        scale = _draw_scale(keys.scale, coefficients, span, position.scale, slope_prior, latent, model)
        # Given Z, the log-likelihood is inversely proportional to σ.
        likelihood = jax.tree.map(lambda values: values * position.scale / scale, latent.likelihood)
        information = likelihood.plus(intercept_prior)
    precisions = _draw_precisions(keys.precisions, chart, center, model)

    def log_density(at: Array) -> Array:
        return log_chart_density(at, coefficients, scale, precisions, information, model)

    chart, info = _draw_chart(keys.chart, chart, log_density, nuisance.step_size)

    basis = bases(chart).material
    moved = position_of(coefficients.working(working_span(basis, model)), scale, regression, basis)
    nuisance = Nuisance(center, precisions.material, precisions.immaterial, nuisance.step_size)
    return State(moved, nuisance), info


PUBLISHED = Sampler(
    name="published",
    init=_init,
    step=_step,
    tune=tune_walk,
    lengths=Lengths(draws=5000, warmup=5000),
    build=uncollapsed,
    at_level=_at_level,
    has_envelope=True,
    imputes_censored=True,
    takes_matrix_priors=True,
    may_rerun_longer=False,
    allows_short_trials=False,
    compiles_lean=True,
    advice='The published sampler mixes slowly; sampler="collapsed" has the same posterior.',
)
