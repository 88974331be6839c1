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
from eqrjax.core._bayes.chain import Info, Lengths, Sampler, State
from eqrjax.core._bayes.envelope_posterior import Envelope, log_envelope, padded_envelope
from eqrjax.core._bayes.hmc import FIRST_STEP_SIZE, HMC, hamiltonian_move, tuned_step_size
from eqrjax.core._bayes.posterior import Position, position_of, total_loss, working_coef
from eqrjax.core._numerics import subspace_search
from eqrjax.core._numerics.random_draws import choose
from eqrjax.core._numerics.subspace import draw_pivots, exchange, in_use, orthonormal, restricted_fit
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


class _Charted(NamedTuple):
    """Where the chain stands: a chart, the eigenvectors that define it, and a point in it."""

    pivots: Array
    point: Array
    chart: normal_coordinates.Chart
    log_density: Array


class _Noise(NamedTuple):
    """The uniform draws of one sweep, by their use."""

    spare: Array
    pivots: Array
    exchanges: Array
    jitter: Array
    jumps: Array


def _at_level(model: Envelope, tau: Array, dim: Array) -> Envelope:
    active = in_use(dim, len(model.active))
    return model._replace(active=active, regression=model.regression._replace(tau=tau))


def find_starts(key: PRNGKeyArray, approximation: Approximation, model: Envelope, count: int) -> Position:
    """Return the best few distinct positions of a random search, best first."""
    regression = model.regression
    p = len(model.eigenvalues)
    plain_loss = total_loss(approximation.mean, regression) + regression.scale_rate

    def assess(basis: Array) -> tuple[Array, Position]:
        working, log_volume = restricted_fit(basis, model.active, approximation.mean, approximation.precision)
        scale = approximation.scale
        if regression.known_scale is None:
            scale *= jnp.maximum((total_loss(working, regression) + regression.scale_rate) / plain_loss, 1)
        position = position_of(working, scale, regression, model.rotation @ basis)
        return log_envelope(working, scale, basis, model) + log_volume, position

    dtype = model.eigenvalues.dtype
    shape = _CANDIDATES, p + subspace_search.EXTRA_NOISE
    noise = jax.random.uniform(key, shape, dtype, jnp.finfo(dtype).tiny)
    estimate, variance = normal_coordinates.slope_summary(approximation, p)
    summary = subspace_search.Summary(model.eigenvalues, estimate, variance, regression.rows, model.active)
    return subspace_search.search(noise, assess, summary, count)


def _init(key: PRNGKeyArray, model: Envelope, position: Position | None) -> State:
    approximation = approximate(model.regression)
    if position is None:
        trials = find_starts(key, approximation, model, _TRIALS)
    else:
        trials = jax.tree.map(lambda value: jnp.stack([value] * _TRIALS), position)
    first = jax.tree.map(lambda values: values[0], trials)
    step_size = jnp.full_like(first.scale, FIRST_STEP_SIZE)
    tuning = Tuning(
        approximation,
        step_size,
        trials,
        trial_score=jnp.zeros_like(step_size),
        best=first,
        best_score=jnp.full_like(step_size, -jnp.inf),
    )
    return State(first, tuning)


def _exchange_pivots(
    uniforms: Array, start: _Charted, approximation: Approximation, model: Envelope
) -> _Charted:
    """Propose other eigenvectors for the chart, keeping the standard normal coordinates as they are."""
    estimate, variance = normal_coordinates.slope_summary(approximation, len(model.eigenvalues))
    # Eigenvectors that carry a clear slope are proposed to enter more often, and to leave less often.
    appeal = 1 + estimate**2 / variance

    def odds(of: normal_coordinates.Chart) -> tuple[Array, Array]:
        leaving = (1 / appeal) @ of.axes
        entering = appeal * of.outside
        return leaving / leaving.sum(), entering / entering.sum()

    def attempt(current: _Charted, draws: jumps.Attempt) -> tuple[_Charted, None]:
        leave, enter = odds(current.chart)
        slot = choose(draws.slot, leave)
        leaving = current.pivots[slot]
        entering = jnp.where(draws.is_first, leaving, choose(draws.entering, enter))
        parts = normal_coordinates.unpack(current.point, current.chart)
        pivots, rows = exchange(current.pivots, parts.rows, slot, entering)
        point = normal_coordinates.pack(parts._replace(rows=rows))
        chart = normal_coordinates.chart_at(pivots, approximation, model)
        density = normal_coordinates.log_density(point, chart, approximation, model)
        back_leave, back_enter = odds(chart)
        hastings = back_leave[slot] * back_enter[leaving] / (leave[slot] * enter[entering])
        passes = jnp.log(draws.accept / hastings) < density - current.log_density
        accept = draws.is_first | (model.active.any() & passes)
        return select(accept, _Charted(pivots, point, chart, density), current), None

    last, _ = lax.scan(attempt, start, jumps.attempts_from(uniforms))
    return last


def _draw_noise(key: PRNGKeyArray, p: int, width: int, dtype: jnp.dtype) -> _Noise:
    # One call for all the noise: each call to the generator is a loop of its own to compile and run.
    sizes = [p, width, jumps.uniforms_for(_EXCHANGES), 1, jumps.uniforms_needed(width)]
    uniforms = jax.random.uniform(key, (sum(sizes),), dtype, jnp.finfo(dtype).eps)
    return _Noise(*lax.split(uniforms, sizes))


def _draw_chart(noise: _Noise, position: Position, approximation: Approximation, model: Envelope) -> _Charted:
    """Draw a chart, and place the position in it. The first exchange finds its log density."""
    assert position.basis is not None
    basis = model.rotation.T @ position.basis
    pivots = draw_pivots(noise.pivots, basis)
    chart = normal_coordinates.chart_at(pivots, approximation, model)
    working = working_coef(position, model.regression)
    spare = 2**0.5 * lax.erf_inv(2 * noise.spare - 1)
    point = normal_coordinates.to_point(working, position.scale, basis, spare, chart, approximation, model)
    return _Charted(pivots, point, chart, log_density=jnp.zeros_like(point[0]))


def _step(key: PRNGKeyArray, state: State, model: Envelope) -> tuple[State, Info]:
    position, tuning = state
    assert position.basis is not None
    approximation = tuning.approximation
    p, width = position.basis.shape
    noise_key, move_key = jax.random.split(key)
    noise = _draw_noise(noise_key, p, width, position.scale.dtype)

    charted = _draw_chart(noise, position, approximation, model)
    charted = _exchange_pivots(noise.exchanges, charted, approximation, model)

    def log_density(point: Array) -> Array:
        return normal_coordinates.log_density(point, charted.chart, approximation, model)

    point, info = hamiltonian_move(move_key, noise.jitter[0], charted.point, log_density, tuning.step_size)
    working, scale, basis, _ = normal_coordinates.from_point(point, charted.chart, approximation)
    basis = orthonormal(basis, model.active)
    if width > 1:
        basis = orthonormal(jumps.jump(noise.jumps, working[-p:], basis, scale, model), model.active)
    return State(position_of(working, scale, model.regression, model.rotation @ basis), tuning), info


def _rescaled(approximation: Approximation, scale: Array, adapting: Array) -> Approximation:
    """Follow the chain's σ: a small envelope fits worse than the plain model, so is less certain."""
    ratio = (scale / approximation.scale) ** jnp.where(adapting, _SCALE_GAIN, 0).astype(scale.dtype)
    precision = approximation.precision / ratio**2
    root = approximation.root * ratio
    return approximation._replace(precision=precision, root=root, scale=approximation.scale * ratio)


def _tune(state: State, info: Info, iteration: Array, warmup: Array) -> State:
    position, tuning = state
    length = jnp.maximum(warmup // (2 * _TRIALS), 1)
    trial, age = jnp.divmod(iteration, length)
    searching = (trial < _TRIALS) & (warmup >= 2 * _TRIALS)
    # A trial is scored on its second half, once it has climbed to its mode.
    score = jnp.where(2 * age + 1 >= length, tuning.trial_score + info.log_density, 0)
    ends = searching & (age == length - 1)
    improves = ends & (score > tuning.best_score)
    best = select(improves, position, tuning.best)
    best_score = jnp.where(improves, score, tuning.best_score)
    following = jax.tree.map(lambda values: values[jnp.minimum(trial + 1, _TRIALS - 1)], tuning.trials)
    position = select(ends, select(trial == _TRIALS - 1, best, following), position)

    age = jnp.where(searching, age, jnp.maximum(iteration - _TRIALS * length, 0))
    step_size = tuned_step_size(tuning.step_size, info.acceptance, age, iteration < warmup)
    score = jnp.where(ends, 0, score)
    approximation = _rescaled(tuning.approximation, position.scale, iteration < warmup)
    return State(position, Tuning(approximation, step_size, tuning.trials, score, best, best_score))


COLLAPSED = Sampler(
    name="collapsed",
    init=_init,
    step=_step,
    tune=_tune,
    lengths=Lengths(draws=1500, warmup=500),
    build=padded_envelope,
    at_level=_at_level,
    has_envelope=True,
    pads_dimensions=True,
    at_full_dimension=HMC,
    searches_modes=True,
    compiles_lean=True,
    advice=(
        "{run_longer} "
        "If R-hat stays high, the posterior has several modes, and a larger dim usually merges them."
    ),
)
# The defaults of `core.bayes_envelope_qr`, whichever sampler it runs. `Sampler` says why they are not
# ``lengths``.
CORE_LENGTHS = Lengths(draws=1000, warmup=400)
