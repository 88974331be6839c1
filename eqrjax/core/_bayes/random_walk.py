"""Random-walk Metropolis–Hastings on the plain posterior times any further prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes import hmc
from eqrjax.core._bayes.chain import Info, Sampler, State, tuned_walk
from eqrjax.core._bayes.posterior import Position, Regression, log_joint, position_of

# Steps of the walk in each sweep. About this many make one effective draw in a few dimensions.
_STEPS = 8


def metropolis(log_prior: Callable[[Position, Any], Array]) -> Sampler:
    """Return a sampler whose model is a pair: the regression, and the last argument of ``log_prior``."""

    def step(key: PRNGKeyArray, state: State, model: tuple[Regression, Any]) -> tuple[State, Info]:
        from blackjax.mcmc import random_walk

        (regression, context), (approximation, step_size) = model, state.tuning

        def log_density(point: Array) -> Array:
            working, scale = hmc.unwhitened(point, approximation)
            extra = log_prior(position_of(working, scale, regression), context)
            # A start outside the prior's support accepts every move until it finds the support.
            return jnp.maximum(
                jnp.nan_to_num(extra + log_joint(working, scale, regression), nan=-jnp.inf), lowest
            ).astype(point.dtype)

        def walk(current: Any, step_key: PRNGKeyArray) -> tuple[Any, Array]:
            moved, info = random_walk.build_additive_step()(
                step_key, current, log_density, random_walk.normal(step_size)
            )
            return moved, info.acceptance_rate

        lowest = -(jnp.finfo(step_size.dtype).max ** 0.5)
        first = random_walk.init(hmc.whitened(state.position, approximation, regression), log_density)
        last, acceptance = jax.lax.scan(walk, first, jax.random.split(key, _STEPS))
        inside = last.logdensity > lowest
        # Outside the support the chain tries again from where it stood, with ever longer steps.
        point = jnp.where(inside, last.position, first.position)
        position = position_of(*hmc.unwhitened(point, approximation), regression)
        return State(position, state.tuning), Info(acceptance.mean().astype(point.dtype), last.logdensity)

    def tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
        step_size = tuned_walk(state.tuning.step_size, info, iteration, warmup)
        return state._replace(tuning=state.tuning._replace(step_size=step_size))

    return Sampler(lambda key, model, position: hmc.init(key, model[0], position), step, tune)
