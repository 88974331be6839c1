"""Hamiltonian Monte Carlo on the plain posterior, in coordinates where it is nearly standard normal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes.approximation import Approximation, approximate, dispersed_start
from eqrjax.core._bayes.chain import Info, Lengths, Sampler, State
from eqrjax.core._bayes.posterior import (
    Position,
    Regression,
    log_joint,
    log_marginal,
    position_of,
    scale_prior,
    total_loss,
    working_coef,
)
from eqrjax.core._numerics.random_draws import draw_inverse_gamma

FIRST_STEP_SIZE = 0.4
# A standard normal forgets its start after a quarter turn, π/2.
_TRAJECTORY = 1.7
# Each trajectory's length varies by this fraction, so that none resonates with the target.
_JITTER = 0.3
_TARGET_ACCEPTANCE = 0.78
# The gain of the tuning falls as this power of its age. Robbins–Monro needs one between −1 and −½.
_GAIN_POWER = -0.6
# Every chain in a batch waits for the longest trajectory.
_MOST_STEPS = 24
# With fewer than two leapfrog steps a trajectory overshoots.
_LARGEST_STEP_SIZE = _TRAJECTORY / 2


class Tuning(NamedTuple):
    approximation: Approximation
    step_size: Array


def hamiltonian_move(
    key: PRNGKeyArray, uniform: Array, point: Array, log_density: Callable[[Array], Array], step_size: Array
) -> tuple[Array, Info]:
    """Make one move with the identity as metric. ``uniform`` sets the trajectory's length."""
    from blackjax.mcmc import hmc

    steps = jnp.minimum(jnp.ceil(_TRAJECTORY / step_size), _MOST_STEPS)
    jittered = jnp.minimum(step_size, _TRAJECTORY / steps) * (1 + _JITTER * (2 * uniform - 1))
    state = hmc.init(point, log_density)
    metric = jnp.ones_like(point)
    state, info = hmc.build_kernel()(key, state, log_density, jittered, metric, steps.astype(jnp.int32))
    return state.position, Info(info.acceptance_rate.astype(point.dtype), state.logdensity)


def tuned_step_size(step_size: Array, acceptance: Array, age: Array, adapting: Array) -> Array:
    """Take one Robbins–Monro step towards the target acceptance rate."""
    gain = jnp.where(adapting, (age.astype(step_size.dtype) + 2) ** _GAIN_POWER, 0)
    return jnp.minimum(step_size * jnp.exp(gain * (acceptance - _TARGET_ACCEPTANCE)), _LARGEST_STEP_SIZE)


def scale_from(coordinate: Array, approximation: Approximation) -> Array:
    """Map a nearly standard normal coordinate to σ. If σ is known, the coordinate has no effect."""
    return approximation.scale * jnp.exp(approximation.scale_spread * coordinate)


def scale_coordinate(scale: Array, approximation: Approximation) -> Array:
    spread = approximation.scale_spread
    return jnp.log(scale / approximation.scale) / jnp.where(spread > 0, spread, 1)


def whitened(position: Position, approximation: Approximation, model: Regression) -> Array:
    """Return the coordinates of the coefficients and σ under the approximation."""
    deviation = working_coef(position, model) - approximation.mean
    coordinates = approximation.root @ (approximation.precision @ deviation)
    return jnp.append(coordinates, scale_coordinate(position.scale, approximation))


def unwhitened(point: Array, approximation: Approximation) -> tuple[Array, Array]:
    """Return the working coefficients and σ at these coordinates."""
    working = approximation.mean + point[:-1] @ approximation.root
    return working, scale_from(point[-1], approximation)


def init(key: PRNGKeyArray, model: Regression, position: Position | None) -> State:
    approximation = approximate(model)
    tuning = Tuning(approximation, jnp.asarray(FIRST_STEP_SIZE, model.y.dtype))
    return State(position or dispersed_start(key, approximation, model), tuning)


def _step(key: PRNGKeyArray, state: State, model: Regression) -> tuple[State, Info]:
    move_key, jitter_key, scale_key = jax.random.split(key, 3)
    approximation, step_size = state.tuning
    # Censored rows have no closed-form integral over σ, which then moves with the coefficients.
    integrated = model.side is None and model.known_scale is None

    def log_density(point: Array) -> Array:
        working, scale = unwhitened(point, approximation)
        return log_marginal(working, model) if integrated else log_joint(working, scale, model)

    uniform = jax.random.uniform(jitter_key, (), step_size.dtype)
    point = whitened(state.position, approximation, model)
    point, info = hamiltonian_move(move_key, uniform, point, log_density, step_size)
    working, scale = unwhitened(point, approximation)
    if integrated:
        shape, rate = scale_prior(working, model)
        scale = draw_inverse_gamma(scale_key, shape + model.weights.sum(), rate + total_loss(working, model))
    return State(position_of(working, scale, model), state.tuning), info


def _tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
    step_size = tuned_step_size(state.tuning.step_size, info.acceptance, iteration, iteration < warmup)
    return state._replace(tuning=state.tuning._replace(step_size=step_size))


HMC = Sampler(name="hmc", init=init, step=_step, tune=_tune, lengths=Lengths(draws=1000, warmup=150))
# The defaults of `core.bayes_qr`, whichever sampler it runs. `Sampler` says why they are not ``lengths``.
CORE_LENGTHS = Lengths(draws=1000, warmup=200)
