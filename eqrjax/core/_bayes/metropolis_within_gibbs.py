"""Algorithm 1 of Lee, Chakraborty and Su: Metropolis within Gibbs, in the chart of the first predictors.

It has the same posterior as the collapsed sampler, and mixes far more slowly. The steps keep the paper's
numbers. The working coefficients are the intercept, the kept slopes, and the enveloped slopes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from eqrjax.core._bayes.approximation import approximate, dispersed_start
from eqrjax.core._bayes.chain import Info, Sampler, State, tuned_walk
from eqrjax.core._bayes.collapsed import find_starts
from eqrjax.core._bayes.envelope_posterior import Envelope, envelope, log_subspace_prior
from eqrjax.core._bayes.gibbs import complete_residual, gaussian_information, mixture_residual
from eqrjax.core._bayes.latent import draw_latent_scale
from eqrjax.core._bayes.posterior import (
    Censor,
    Position,
    Regression,
    mixture_variance,
    position_of,
    regression_on,
    working_coef,
)
from eqrjax.core._bayes.prior import Prior, as_matrix, given
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import Design, weighted_mean
from eqrjax.core._numerics.random_draws import draw_inverse_gamma, draw_normal, draw_wishart_precision
from eqrjax.core._numerics.subspace import slope_span, split_columns
from eqrjax.core._numerics.trees import select

_FIRST_STEP_SIZE = 0.05


class Published(NamedTuple):
    regression: Regression  # holds the prior on the intercept and on σ, but not that on the slopes
    collapsed: Envelope  # serves only to find a start
    scatter: Float[Array, "p p"]
    mean: Float[Array, " p"]
    prior: Prior


class Nuisance(NamedTuple):
    """The predictors' mean less their sample mean, Ω₁⁻¹ and Ω₂⁻¹, and the paper's step size ξ."""

    center: Float[Array, " p"]
    material_precision: Float[Array, "u u"]
    immaterial_precision: Float[Array, "p-u p-u"]
    step_size: Float[Array, ""]


def published(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
    *,
    width: int,
    keep: tuple[int, ...] = (),
) -> Published:
    """Gather the data and the prior for an envelope of dimension ``width``."""
    prior = prior or Prior()
    isotropic = prior._replace(eta_precision=None, material_scale=None, immaterial_scale=None)
    collapsed = envelope(X, y, tau, weights, censor, isotropic, width=width, keep=keep)
    y, tau, weights = collapsed.regression.y, collapsed.regression.tau, collapsed.regression.weights
    X = jnp.asarray(X, y.dtype)
    kept, enveloped = split_columns(X.shape[1], keep)
    order = np.concatenate([kept, enveloped])
    mean = weighted_mean(X, weights)
    centered = X - mean[None, :]
    transform = jnp.eye(len(order) + 1, dtype=y.dtype).at[0, 1:].set(-mean)[:, np.append(0, order + 1)]
    design = Design(jnp.column_stack([jnp.ones_like(y), centered[:, order]]), transform)
    regression = regression_on(design, y, tau, weights, censor, isotropic._replace(coef_cov=None))
    scatter = (centered[:, enveloped] * weights[:, None]).T @ centered[:, enveloped]
    prior = prior._replace(
        material_scale=given(prior.material_scale, collapsed.prior.material_scale, y),
        immaterial_scale=given(prior.immaterial_scale, collapsed.prior.immaterial_scale, y),
    )
    return Published(regression, collapsed, scatter, mean[enveloped], prior)


def _polar(matrix: Array) -> Array:
    """Return A (AᵀA)^(−1/2), from the singular vectors so that a far chart point loses no orthogonality."""
    if matrix.size == 0:
        return matrix
    values, vectors = linalg.right_singular(matrix)
    return matrix @ vectors / values[None, :] @ vectors.T


def bases(chart: Float[Array, "p-u u"]) -> tuple[Array, Array]:
    """Return the paper's orthonormal bases Γ₁(A) and Γ₂(A) of the envelope and its complement."""
    rest, dim = chart.shape
    first = jnp.concatenate([jnp.eye(dim, dtype=chart.dtype), chart])
    return _polar(first), _polar(jnp.concatenate([-chart.T, jnp.eye(rest, dtype=chart.dtype)]))


def chart_of(basis: Array) -> Array:
    dim = basis.shape[1]
    return linalg.solve_general(basis[:dim].T, basis[dim:].T).T


def _slope_span(basis: Array, model: Published) -> Array:
    """Return the map from the kept slopes and η to all working slopes."""
    return slope_span(basis, len(model.regression.to_working) - 1 - len(basis))


def _eta_prior(span: Array, scale: Array, model: Published) -> tuple[Array, Array]:
    """Return the prior mean and precision of the kept slopes and η."""
    prior, to_working = model.prior, model.regression.to_working[1:, 1:]
    mean = to_working @ jnp.broadcast_to(given(prior.coef_mean, 0, span), (len(span),))
    if prior.coef_cov is None:
        precision = as_matrix(given(prior.eta_precision, 0, span), span.shape[1])
        return mean @ span, precision / (scale * mixture_variance(model.regression.tau))
    covariance = to_working @ as_matrix(given(prior.coef_cov, None, span), len(span)) @ to_working.T
    pulled = span.T @ linalg.inverse(covariance)
    return linalg.solve(pulled @ span, pulled @ mean), pulled @ span


def _scatter_about(center: Array, model: Published) -> Array:
    return model.scatter + model.regression.weights.sum() * jnp.outer(center, center)


def _draw_precisions(key: PRNGKeyArray, chart: Array, center: Array, model: Published) -> list[Array]:
    """Steps 6 and 7."""
    prior, count = model.prior, model.regression.weights.sum()
    scales, dofs = (prior.material_scale, prior.immaterial_scale), (prior.material_dof, prior.immaterial_dof)
    drawn = []
    for part_key, basis, scale, dof in zip(jax.random.split(key), bases(chart), scales, dofs, strict=True):
        posterior_scale = as_matrix(scale, basis.shape[1]) + basis.T @ _scatter_about(center, model) @ basis
        drawn.append(
            draw_wishart_precision(part_key, posterior_scale, given(dof, basis.shape[1], basis) + count)
        )
    return drawn


def _predictor_precision(chart: Array, material: Array, immaterial: Array) -> Array:
    first, second = bases(chart)
    return first @ material @ first.T + second @ immaterial @ second.T


def _init(key: PRNGKeyArray, model: Published, position: Position | None) -> State:
    start_key, precision_key = jax.random.split(key)
    regression, (p, dim) = model.regression, (len(model.mean), len(model.collapsed.active))
    if position is None and 0 < dim < p:
        collapsed = model.collapsed._replace(
            regression=model.collapsed.regression._replace(tau=regression.tau)
        )
        found = find_starts(start_key, approximate(collapsed.regression), collapsed, 1)
        position = Position(*(values[0] for values in found if values is not None))
    elif position is None:
        position = dispersed_start(start_key, approximate(regression), regression)
        position = position._replace(basis=jnp.eye(p, dim, dtype=regression.y.dtype))
    assert position.basis is not None
    center = jnp.zeros_like(model.mean)
    material, immaterial = _draw_precisions(precision_key, chart_of(position.basis), center, model)
    return State(
        position, Nuisance(center, material, immaterial, jnp.full_like(position.scale, _FIRST_STEP_SIZE))
    )


def _step(key: PRNGKeyArray, state: State, model: Published) -> tuple[State, Info]:
    keys = jax.random.split(key, 8)
    (position, nuisance), regression, prior = state, model.regression, model.prior
    assert position.basis is not None
    p, dim = position.basis.shape
    chart, scale, center = chart_of(position.basis), position.scale, nuisance.center
    span, count = _slope_span(bases(chart)[0], model), regression.weights.sum()
    working = working_coef(position, regression)
    eta = working[1:] @ span
    working = jnp.append(working[0], span @ eta)

    def joined(level: Array, slopes: Array, center: Array) -> Array:
        """Return the working coefficients, given the paper's intercept μ_Y at the predictors' mean."""
        return jnp.append(level - slopes[-p:] @ center, slopes)

    # Step 1. Given Z, the regression's log density is −½ bᵀ gram b + shiftᵀ b in the working coefficients.
    residual = complete_residual(keys[0], working, scale, regression)
    response = residual + regression.design.matrix @ working
    latent_scale = draw_latent_scale(keys[1], regression.weights * residual, scale, regression.tau)
    data_gram, data_shift = gaussian_information(working, residual, latent_scale, scale, regression)
    prior_gram, prior_shift = 0 * data_gram, 0 * data_shift
    if regression.normal is not None:
        pulled = regression.design.transform.T @ regression.normal.precision
        prior_gram, prior_shift = pulled @ regression.design.transform, pulled @ regression.normal.mean
    gram, shift = data_gram + prior_gram, data_shift + prior_shift

    # Step 2.
    slopes, beta = working[1:], working[-p:]
    pull = shift[0] - gram[0, 1:] @ slopes
    level = draw_normal(keys[2], gram[:1, :1], pull[None])[0] + beta @ center

    # Step 3.
    center_precision = 1 / given(prior.center_sd, jnp.inf, center) ** 2 * jnp.ones_like(center)
    center = draw_normal(
        keys[3],
        gram[0, 0] * jnp.outer(beta, beta)
        + count * _predictor_precision(chart, nuisance.material_precision, nuisance.immaterial_precision)
        + jnp.diag(center_precision),
        beta * (gram[0, 0] * level - pull)
        + center_precision * (given(prior.center_mean, 0, center) - model.mean),
    )

    # Step 4.
    eta_mean, eta_precision = _eta_prior(span, scale, model)
    lift = jnp.concatenate([-center[None, :] @ span[-p:], span])
    eta_shift = (shift - gram[:, 0] * level) @ lift + eta_precision @ eta_mean
    eta = draw_normal(keys[4], lift.T @ gram @ lift + eta_precision, eta_shift)

    # Step 5.
    if regression.known_scale is None:
        residual = response - regression.design.matrix @ joined(level, span @ eta, center)
        gaussian = mixture_residual(residual, latent_scale, regression)
        squares = (gaussian**2 / latent_scale).sum() / mixture_variance(regression.tau)
        shape = regression.scale_shape + count + len(residual) / 2
        if prior.eta_precision is not None:
            shape += len(eta) / 2
            squares += scale * (eta - eta_mean) @ eta_precision @ (eta - eta_mean)
        drawn = draw_inverse_gamma(keys[5], shape, regression.scale_rate + latent_scale.sum() + squares / 2)
        gram, shift = data_gram * scale / drawn + prior_gram, data_shift * scale / drawn + prior_shift
        scale = drawn

    material, immaterial = _draw_precisions(keys[6], chart, center, model)

    def log_density(at: Array) -> Array:
        """Return the paper's H(A)."""
        basis = bases(at)[0]
        span = _slope_span(basis, model)
        working = joined(level, span @ eta, center)
        eta_mean, eta_precision = _eta_prior(span, scale, model)
        total = shift @ working - working @ gram @ working / 2
        total -= jnp.sum(_predictor_precision(at, material, immaterial) * _scatter_about(center, model)) / 2
        total -= (eta - eta_mean) @ eta_precision @ (eta - eta_mean) / 2
        if prior.coef_cov is not None:
            total += linalg.log_det(eta_precision) / 2
        # In the chart, the uniform distribution on subspaces is a matrix t.
        total -= p / 2 * linalg.log_det(jnp.eye(dim, dtype=at.dtype) + at.T @ at)
        return total + log_subspace_prior(basis, jnp.ones(dim, bool), prior)

    def walk(current: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        column, noise, uniform = inputs
        proposed = current[0].at[:, column].add(nuisance.step_size * noise)
        density = log_density(proposed)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(density - current[1], 0)))
        return select(uniform < chance, (proposed, density), current), chance

    # Step 8.
    density, acceptance = log_density(chart), jnp.ones_like(scale)
    if 0 < dim < p:
        uniforms = jax.random.uniform(keys[7], (dim, p - dim + 2), scale.dtype, jnp.finfo(scale.dtype).eps)
        inputs = jnp.argsort(uniforms[:, 0]), 2**0.5 * lax.erf_inv(2 * uniforms[:, 2:] - 1), uniforms[:, 1]
        (chart, density), chances = lax.scan(walk, (chart, density), inputs)
        acceptance = chances.mean()

    basis = bases(chart)[0]
    position = position_of(joined(level, _slope_span(basis, model) @ eta, center), scale, regression, basis)
    return State(position, Nuisance(center, material, immaterial, nuisance.step_size)), Info(
        acceptance, density
    )


def _tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
    step_size = tuned_walk(state.tuning.step_size, info, iteration, warmup)
    return state._replace(tuning=state.tuning._replace(step_size=step_size))


PUBLISHED = Sampler(_init, _step, _tune)
