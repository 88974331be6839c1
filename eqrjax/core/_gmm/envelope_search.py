"""Finding the minima of the GMM envelope's objective. Nothing here may carry a derivative.

Throughout, ``slope`` is the derivative of the quantile moments in the coefficients, up to its sign.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope_moments import Charted, Inputs, Problem, point_at, split_point
from eqrjax.core._numerics import subspace_search
from eqrjax.core._numerics.optimise import CLOSE_ENOUGH, gauss_newton_root, minimise, tight_tolerance
from eqrjax.core._numerics.subspace import orthonormal, restricted_fit
from eqrjax.core._numerics.trees import select

_CANDIDATES = 48
# The search takes logarithms of its noise, which therefore stays clear of 0 and 1.
_NOISE_RANGE = 0.001, 0.999
# Each starting point is tried for this share of the optimiser's usual steps, and then they are compared.
_TRIAL_EFFORT = 0.06


class Step(NamedTuple):
    """Where one run of the optimiser ended, in a chart about that place."""

    axes: Array
    point: Array
    value: Array
    converged: Array


class _Best(NamedTuple):
    place: Charted
    value: Array


class _Candidate(NamedTuple):
    working: Array
    basis: Array


def find_starts(plain: Array, slope: Array, eigenvalues: Array, problem: Problem, count: int) -> Charted:
    """Return ``count`` starts near the plain fit: partial least squares, and then the best of a search."""
    p = len(eigenvalues)
    rows = problem.weights.sum()
    precision = slope.T @ slope * rows / (problem.tau * (1 - problem.tau))

    def assess(basis: Array) -> tuple[Array, _Candidate]:
        working, _ = restricted_fit(basis, problem.active, plain, precision)
        misfit = (working - plain) @ precision @ (working - plain)
        score = -misfit - rows * jnp.square(envelope_moments.leakage(basis, problem)).sum()
        return score, _Candidate(working, basis)

    # The noise is fixed and the search is in the eigenbasis, so the fit is a function of the data alone.
    noise = np.random.RandomState(0).uniform(*_NOISE_RANGE, (_CANDIDATES, p + subspace_search.EXTRA_NOISE))
    summary = subspace_search.Summary(
        eigenvalues,
        estimate=plain[-p:],
        variance=1 / jnp.diag(precision)[-p:],
        rows=rows,
        active=problem.active,
    )
    best = subspace_search.search(
        jnp.asarray(noise, plain.dtype), assess, summary, count, first=subspace_search.PARTIAL_LEAST_SQUARES
    )
    return jax.vmap(partial(point_at, problem=problem))(best.working, best.basis)


def _descend(
    start: Array, inputs: Inputs, slope: Array, tolerance: Array, effort: Array, optimizer: Any
) -> Step:
    """Run the optimiser once, in the Gauss–Newton metric at its start."""
    axes, weighting, problem = inputs

    def linearised(at: Array) -> Array:
        working, basis, unused = split_point(at, axes, problem)
        leak, _ = envelope_moments.weighted_leakage(basis, weighting, problem)
        quantile = slope @ working * lax.rsqrt(problem.tau * (1 - problem.tau))
        return jnp.append(jnp.sqrt(problem.weights.sum()) * jnp.append(quantile, leak), unused)

    objective = partial(envelope_moments.objective, inputs=inputs)
    found = minimise(objective, start, gauss_newton_root(linearised, start), tolerance, optimizer, effort)
    # The optimiser may have wandered far from its chart's axes, so what follows takes a new chart.
    working, basis, _ = split_point(found.point, axes, problem)
    place = point_at(working, orthonormal(basis, problem.active), problem)
    return Step(place.axes, place.point, found.value, found.converged)


def run_steps(starts: Charted, slope: Array, problem: Problem, optimizer: Any, *, steps: int) -> list[Step]:
    """Return the end of step one and, if ``steps`` is 2, that of step two.

    Step one runs roughly from each start, and is finished from the best. All these runs are passes of one
    loop, so that the optimiser is compiled once.
    """
    count = len(starts.point)
    # A pass that travels far can stall in its first chart and metric, so a second one follows with new ones.
    last_of_step_one = count + 1
    # In a small sample some spurious minimum is often the lowest by chance, so another start has to beat
    # the first by this much. It grows too slowly to keep a wrong minimum in a large sample.
    margin = jnp.log(problem.weights.sum())

    def run(best: _Best, index: Array) -> tuple[_Best, Step]:
        is_trial = index < count
        start = jax.tree.map(itemgetter(jnp.minimum(index, count - 1)), starts)
        axes, point = select(is_trial, start, best.place)
        basis = split_point(point, axes, problem).basis
        weighting = envelope_moments.weighting_at(basis, index <= last_of_step_one, problem)
        tolerance = jnp.where(is_trial, CLOSE_ENOUGH, tight_tolerance(point))
        # The objective is never negative, so nothing can beat a value within the margin of zero.
        trial_effort = jnp.where(best.value > margin, _TRIAL_EFFORT, 0)
        effort = jnp.where(is_trial, trial_effort, 1)
        step = _descend(point, Inputs(axes, weighting, problem), slope, tolerance, effort, optimizer)
        found = _Best(Charted(step.axes, step.point), step.value + jnp.where(index == 0, 0, margin))
        return select(~is_trial | (found.value < best.value), found, best), step

    unseen = _Best(jax.tree.map(itemgetter(0), starts), jnp.asarray(jnp.inf, slope.dtype))
    _, passes = lax.scan(run, unseen, jnp.arange(last_of_step_one + steps))
    return [jax.tree.map(itemgetter(last_of_step_one + step), passes) for step in range(steps)]
