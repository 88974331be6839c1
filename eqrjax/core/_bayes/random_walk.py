"""Random-walk Metropolis–Hastings on the plain posterior times any further prior."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes import hmc
from eqrjax.core._bayes.chain import Info, Sampler, State, tune_walk
from eqrjax.core._bayes.posterior import Position, Regression, log_joint, position_of

# Steps of the walk in each sweep. About this many make one effective draw in a few dimensions.
_STEPS = 8


class WithContext(NamedTuple):
    """The model of `metropolis`: a regression, and the last argument of its ``log_prior``."""

    regression: Regression
    context: Any


def _init(key: PRNGKeyArray, model: WithContext, position: Position | None) -> State:
    return hmc.init(key, model.regression, position)


def metropolis(log_prior: Callable[[Position, Any], Array]) -> Sampler:
    """Return a sampler for this prior. It is not asked for by name, and its caller builds its model."""

    def step(key: PRNGKeyArray, state: State, model: WithContext) -> tuple[State, Info]:
        from blackjax.mcmc import random_walk

        regression = model.regression
        approximation, step_size = state.tuning
        # With a finite floor, a start outside the prior's support accepts every move until it finds it.
        lowest = -(jnp.finfo(step_size.dtype).max ** 0.5)

        def log_density(point: Array) -> Array:
            working, scale = hmc.unwhitened(point, approximation)
            extra = log_prior(position_of(working, scale, regression), model.context)
            total = jnp.nan_to_num(extra + log_joint(working, scale, regression), nan=-jnp.inf)
            return jnp.maximum(total, lowest).astype(point.dtype)

        def walk(current: Any, step_key: PRNGKeyArray) -> tuple[Any, Array]:
            move = random_walk.build_additive_step()
            moved, info = move(step_key, current, log_density, random_walk.normal(step_size))
            return moved, info.acceptance_rate

        first = random_walk.init(hmc.whitened(state.position, approximation, regression), log_density)
        last, acceptance = jax.lax.scan(walk, first, jax.random.split(key, _STEPS))
        inside = last.logdensity > lowest
        # Outside the support the chain tries again from where it stood, with ever longer steps.
        point = jnp.where(inside, last.position, first.position)
        position = position_of(*hmc.unwhitened(point, approximation), regression)
        return State(position, state.tuning), Info(acceptance.mean().astype(point.dtype), last.logdensity)

    return Sampler(name="metropolis", init=_init, step=step, tune=tune_walk, lengths=hmc.HMC.lengths)
