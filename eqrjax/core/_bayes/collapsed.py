"""The collapsed sampler for the Bayesian envelope.

The predictors' mean and covariance, the mixing variables and any censored responses are all integrated
out. One sweep draws a chart, proposes to exchange its eigenvectors for others, makes a Hamiltonian move in
it, and then makes jumps that hold the slopes fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from eqrjax.core._bayes import jumps, normal_coordinates
from eqrjax.core._bayes.approximation import Approximation, approximate
from eqrjax.core._bayes.chain import Info, Sampler, State
from eqrjax.core._bayes.envelope_posterior import Envelope, log_envelope
from eqrjax.core._bayes.hmc import FIRST_STEP_SIZE, hamiltonian_move, tuned_step_size
from eqrjax.core._bayes.posterior import Position, position_of, total_loss, working_coef
from eqrjax.core._numerics import subspace_search
from eqrjax.core._numerics.random_draws import choose
from eqrjax.core._numerics.subspace import draw_pivots, exchange, orthonormal, restricted_fit
from eqrjax.core._numerics.trees import select

_EXCHANGES = 3
# Each chain scores this many random subspaces, and gives the best few a trial run in the first half of
# its warm-up. No two chains share a search, so R-hat tests the search too.
_CANDIDATES = 192
_TRIALS = 8
# During warm-up, the approximation's log σ moves this share of the way to the chain's in each sweep.
_SCALE_GAIN = 0.2


class Tuning(NamedTuple):
    approximation: Approximation
    step_size: Array
    trials: Position
    trial_score: Array
    best: Position
    best_score: Array


def find_starts(key: PRNGKeyArray, approximation: Approximation, model: Envelope, count: int) -> Position:
    """Return the best few distinct positions of a random search, best first."""
    regression, p = model.regression, len(model.eigenvalues)
    plain_loss = total_loss(approximation.mean, regression) + regression.scale_rate

    def assess(basis: Array) -> tuple[Array, Position]:
        working, log_volume = restricted_fit(basis, model.active, approximation.mean, approximation.precision)
        scale = approximation.scale
        if regression.known_scale is None:
            scale *= jnp.maximum((total_loss(working, regression) + regression.scale_rate) / plain_loss, 1)
        position = position_of(working, scale, regression, model.rotation @ basis)
        return log_envelope(working, scale, basis, model) + log_volume, position

    dtype = model.eigenvalues.dtype
    noise = jax.random.uniform(
        key, (_CANDIDATES, p + subspace_search.EXTRA_NOISE), dtype, jnp.finfo(dtype).tiny
    )
    estimate, variance = normal_coordinates.slope_summary(approximation, p)
    summary = model.eigenvalues, estimate, variance, regression.weights.sum(), model.active
    return subspace_search.search(noise, assess, summary, count)


def _init(key: PRNGKeyArray, model: Envelope, position: Position | None) -> State:
    approximation = approximate(model.regression)
    if position is None:
        trials = find_starts(key, approximation, model, _TRIALS)
    else:
        trials = jax.tree.map(lambda value: jnp.stack([value] * _TRIALS), position)
    first = jax.tree.map(lambda values: values[0], trials)
    step_size = jnp.full_like(first.scale, FIRST_STEP_SIZE)
    return State(first, Tuning(approximation, step_size, trials, 0 * step_size, first, step_size - jnp.inf))


def _exchange_pivots(
    uniforms: Array,
    pivots: Array,
    point: Array,
    chart: normal_coordinates.Chart,
    tuning: Tuning,
    model: Envelope,
) -> tuple[Array, normal_coordinates.Chart]:
    """Propose other eigenvectors for the chart, keeping the standard normal coordinates as they are."""
    approximation = tuning.approximation
    estimate, variance = normal_coordinates.slope_summary(approximation, len(model.eigenvalues))
    # Eigenvectors that carry a clear slope are proposed to enter more often, and to leave less often.
    appeal = 1 + estimate**2 / variance

    def odds(of: normal_coordinates.Chart) -> tuple[Array, Array]:
        leaving, entering = (1 / appeal) @ of.axes, appeal * of.outside
        return leaving / leaving.sum(), entering / entering.sum()

    def attempt(current: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        old_pivots, old_point, old_chart, old_density = current
        (slot_draw, entering_draw, accept_draw), first = inputs
        leave, enter = odds(old_chart)
        slot = choose(slot_draw, leave)
        # The first pass exchanges a pivot with itself, to find the density where the chain stands.
        entering = jnp.where(first, old_pivots[slot], choose(entering_draw, enter))
        coefficients, rows, scale = normal_coordinates.unpack(old_point, old_chart)
        new_pivots, rows = exchange(old_pivots, rows, slot, entering)
        new_point = normal_coordinates.pack(coefficients, rows, scale)
        new_chart = normal_coordinates.chart_at(new_pivots, approximation, model)
        density = normal_coordinates.log_density(new_point, new_chart, approximation, model)
        back_leave, back_enter = odds(new_chart)
        hastings = back_leave[slot] * back_enter[old_pivots[slot]] / (leave[slot] * enter[entering])
        accept = first | model.active.any() & (jnp.log(accept_draw / hastings) < density - old_density)
        return select(accept, (new_pivots, new_point, new_chart, density), current), None

    inputs = uniforms.reshape(-1, 3), jnp.arange(_EXCHANGES + 1) == 0
    return lax.scan(attempt, (pivots, point, chart, jnp.zeros_like(point[0])), inputs)[0][1:3]


def _step(key: PRNGKeyArray, state: State, model: Envelope) -> tuple[State, Info]:
    position, tuning = state
    assert position.basis is not None
    approximation, (p, width) = tuning.approximation, position.basis.shape
    noise_key, move_key = jax.random.split(key)
    # One call for all the noise: each call to the generator is a loop of its own to compile and run.
    sizes = [p, width, 3 * (_EXCHANGES + 1), 1, jumps.uniforms_needed(width)]
    dtype = position.scale.dtype
    noise = jax.random.uniform(noise_key, (sum(sizes),), dtype, jnp.finfo(dtype).eps)
    spare, pivot_noise, exchange_noise, jitter, jump_noise = lax.split(noise, sizes)

    basis = model.rotation.T @ position.basis
    pivots = draw_pivots(pivot_noise, basis)
    chart = normal_coordinates.chart_at(pivots, approximation, model)
    working, spare = working_coef(position, model.regression), 2**0.5 * lax.erf_inv(2 * spare - 1)
    point = normal_coordinates.to_point(working, position.scale, basis, spare, chart, approximation, model)
    point, chart = _exchange_pivots(exchange_noise, pivots, point, chart, tuning, model)
    point, info = hamiltonian_move(
        move_key,
        jitter[0],
        point,
        lambda at: normal_coordinates.log_density(at, chart, approximation, model),
        tuning.step_size,
    )
    working, scale, basis, _ = normal_coordinates.from_point(point, chart, approximation)
    basis = orthonormal(basis, model.active)
    if width > 1:
        basis = orthonormal(jumps.jump(jump_noise, working[-p:], basis, scale, model), model.active)
    return State(position_of(working, scale, model.regression, model.rotation @ basis), tuning), info


def _rescaled(approximation: Approximation, scale: Array, adapting: Array) -> Approximation:
    """Follow the chain's σ: a small envelope fits worse than the plain model, so is less certain."""
    ratio = (scale / approximation.scale) ** jnp.where(adapting, _SCALE_GAIN, 0).astype(scale.dtype)
    precision, root = approximation.precision / ratio**2, approximation.root * ratio
    return approximation._replace(precision=precision, root=root, scale=approximation.scale * ratio)


def _tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
    position, tuning = state
    length = jnp.maximum(warmup // (2 * _TRIALS), 1)
    trial, age = jnp.divmod(iteration, length)
    searching = (trial < _TRIALS) & (warmup >= 2 * _TRIALS)
    # A trial is scored on its second half, once it has climbed to its mode.
    score = jnp.where(2 * age + 1 >= length, tuning.trial_score + info.log_density, 0)
    ends = searching & (age == length - 1)
    best, best_score = select(ends & (score > tuning.best_score), (position, score), tuning[-2:])
    following = jax.tree.map(lambda values: values[jnp.minimum(trial + 1, _TRIALS - 1)], tuning.trials)
    position = select(ends, select(trial == _TRIALS - 1, best, following), position)
    age = jnp.where(searching, age, jnp.maximum(iteration - _TRIALS * length, 0))
    step_size = tuned_step_size(tuning.step_size, info.acceptance, age, iteration < warmup)
    score = jnp.where(ends, 0, score)
    approximation = _rescaled(tuning.approximation, position.scale, iteration < warmup)
    return State(position, Tuning(approximation, step_size, tuning.trials, score, best, best_score))


COLLAPSED = Sampler(_init, _step, _tune)
