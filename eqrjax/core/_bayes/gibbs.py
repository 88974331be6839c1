"""The Gibbs sampler of Kozumi and Kobayashi (2011), with σ drawn before the latent variables."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes.approximation import approximate, dispersed_start
from eqrjax.core._bayes.chain import Info, Lengths, Sampler, State
from eqrjax.core._bayes.latent import draw_latent_scale, draw_uncensored
from eqrjax.core._bayes.posterior import (
    Information,
    Position,
    Regression,
    log_joint,
    mixture_variance,
    position_of,
    prior_information,
    scale_prior,
    working_coef,
)
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.random_draws import draw_inverse_gamma, draw_normal


def complete_residual(key: PRNGKeyArray, working: Array, scale: Array, model: Regression) -> Array:
    """Return the residuals, with those of censored rows imputed. A censored row's weight must be 0 or 1."""
    residual = model.y - model.design.matrix @ working
    return residual if model.side is None else draw_uncensored(key, residual, scale, model.tau, model.side)


def mixture_residual(residual: Array, latent_scale: Array, model: Regression) -> Array:
    """Return the Gaussian part of each weighted residual, whose variance is σγ²Z."""
    return model.weights * residual - (1 - 2 * model.tau) / (model.tau * (1 - model.tau)) * latent_scale


def gaussian_information(
    working: Array, residual: Array, latent_scale: Array, scale: Array, model: Regression
) -> Information:
    """Return the likelihood given Z, which is normal about a weighted least-squares fit."""
    # Since w ρ(r) = ρ(w r), a weighted row is a scaled row.
    strength = model.weights / (scale * mixture_variance(model.tau) * latent_scale)
    precision = gram(model.design.matrix, strength * model.weights, model.products)
    gradient = (strength * mixture_residual(residual, latent_scale, model)) @ model.design.matrix
    return Information(precision, precision @ working + gradient)


def _init(key: PRNGKeyArray, model: Regression, position: Position | None) -> State:
    return State(position or dispersed_start(key, approximate(model), model))


def _step(key: PRNGKeyArray, state: State, model: Regression) -> tuple[State, Info]:
    censored_key, scale_key, latent_key, coef_key = jax.random.split(key, 4)
    working = working_coef(state.position, model)
    residual = complete_residual(censored_key, working, state.position.scale, model)
    scale = model.known_scale
    if scale is None:
        shape, rate = scale_prior(working, model)
        loss = model.weights @ check_loss(residual, model.tau)
        scale = draw_inverse_gamma(scale_key, shape + model.weights.sum(), rate + loss)
    latent_scale = draw_latent_scale(latent_key, model.weights * residual, scale, model.tau)
    likelihood = gaussian_information(working, residual, latent_scale, scale, model)
    conditional = likelihood.plus(prior_information(scale, model))
    drawn = draw_normal(coef_key, conditional.precision, conditional.shift)
    position = position_of(drawn, scale, model)
    return State(position), Info(jnp.ones_like(scale), log_joint(drawn, scale, model))


def _tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
    return state


GIBBS = Sampler(
    name="gibbs",
    init=_init,
    step=_step,
    tune=_tune,
    # A sweep gives about a tenth of the effective draws that one of HMC does.
    lengths=Lengths(draws=3000, warmup=500),
    imputes_censored=True,
)
