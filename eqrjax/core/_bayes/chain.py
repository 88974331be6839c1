"""What all samplers have in common, and the loop that runs one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from eqrjax.core._bayes.posterior import Position

# Near the best rate for a random walk in a few dimensions.
_WALK_ACCEPTANCE = 0.3


class State(NamedTuple):
    """A chain's position, and whatever else its sampler carries from one sweep to the next."""

    position: Position
    tuning: Any = None


class Info(NamedTuple):
    """Diagnostics of one sweep: the acceptance probability, and a log density up to a constant."""

    acceptance: Float[Array, "..."]
    log_density: Float[Array, "..."]


class Sampler(NamedTuple):
    """A sampler as pure functions of its model.

    ``init(key, model, position)`` starts at the position, or finds a start if that is None.
    ``step(key, state, model)`` leaves the posterior invariant.
    ``tune(state, info, iteration, warmup)`` adapts during warm-up, and is the identity after it.
    """

    init: Callable[[PRNGKeyArray, Any, Position | None], State]
    step: Callable[[PRNGKeyArray, State, Any], tuple[State, Info]]
    tune: Callable[[State, Info, Array, Array], State]


class Draws(NamedTuple):
    """The draws of one chain, with the draw as the first axis.

    ``basis`` is None without an envelope. ``converged`` says only that every draw is finite and that the
    chain moved; judge mixing by R-hat over several chains.
    """

    intercept: Float[Array, " draws"]
    coef: Float[Array, "draws p"]
    scale: Float[Array, " draws"]
    basis: Float[Array, "draws enveloped dim"] | None
    acceptance: Float[Array, ""]
    converged: Bool[Array, ""]


def tuned_walk(step_size: Array, info: Info, iteration: Array, warmup: Array) -> Array:
    """Move a random walk's step size towards its best acceptance rate, during warm-up."""
    gain = jnp.where(iteration < warmup, (iteration.astype(step_size.dtype) + 1) ** -0.5, 0)
    return step_size * jnp.exp(gain * (info.acceptance - _WALK_ACCEPTANCE))


def start(sampler: Sampler, key: PRNGKeyArray, model: Any) -> State:
    return sampler.init(jax.random.fold_in(key, 0), model, None)


def advance(
    sampler: Sampler, key: PRNGKeyArray, state: State, model: Any, first: Any, length: int, warmup: Any
) -> tuple[State, tuple[Position, Info]]:
    """Run ``length`` sweeps from iteration ``first``. The result does not depend on how a run is cut up."""

    def sweep(current: State, inputs: tuple[Array, PRNGKeyArray]) -> tuple[State, tuple[Position, Info]]:
        iteration, sweep_key = inputs
        moved, info = sampler.step(sweep_key, current, model)
        return sampler.tune(moved, info, iteration, jnp.asarray(warmup, jnp.int32)), (moved.position, info)

    iterations = jnp.asarray(first, jnp.int32) + jnp.arange(length, dtype=jnp.int32)
    return lax.scan(sweep, state, (iterations, jax.vmap(jax.random.fold_in, (None, 0))(key, iterations + 1)))


def sample(sampler: Sampler, key: PRNGKeyArray, model: Any, draws: int, warmup: int) -> Draws:
    """Run one chain from start to finish."""
    _, trace = advance(sampler, key, start(sampler, key, model), model, 0, warmup + draws, warmup)
    position, info = jax.tree.map(lambda values: values[warmup:], trace)
    finite = jnp.isfinite(position.coef).all() & jnp.isfinite(position.intercept + position.scale).all()
    acceptance = info.acceptance.mean()
    return Draws._make([*position, acceptance, finite & (acceptance > 0)])
