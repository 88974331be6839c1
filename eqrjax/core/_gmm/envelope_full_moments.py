"""Step two of the GMM envelope on all the paper's moments (3.1), with Ω, Ω₀ and μ_X as parameters.

A point is that of step one, then the upper triangle of a matrix that holds Ω and Ω₀ as its diagonal blocks in
an orthogonal frame, and then μ_X.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope_moments import Problem
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, weighted_mean
from eqrjax.core._numerics.optimise import Minimum, gauss_newton_root, implicit, minimise


class _Inputs(NamedTuple):
    axes: Float[Array, "p width"]
    frame: Float[Array, "p p"]
    root: Array  # of the weight matrix
    problem: Problem


class _Parts(NamedTuple):
    working: Array
    predictor_moments: Array
    unused: Array  # the entries of the point that neither of the others depends on


def _row_moments(working: Array, problem: Problem) -> Array:
    """Return each row's term of the moments, in whitened coordinates and up to a constant."""
    rows = envelope_moments.white_predictors(problem)
    first, second = np.triu_indices(len(problem.scatter_root))
    quantile = envelope_moments.scores(working, problem)[:, None] * (problem.matrix @ problem.design_root.T)
    return jnp.concatenate([quantile, -rows[:, first] * rows[:, second], -rows], axis=1)


def _parts(point: Array, inputs: _Inputs) -> _Parts:
    problem = inputs.problem
    p = len(inputs.axes)
    first, second = np.triu_indices(p)
    added = len(first) + p
    working, basis, unused = envelope_moments.split_point(point[:-added], inputs.axes, problem)
    entries = point[-added:-p]
    mean = point[-p:]

    identity = jnp.eye(p, dtype=point.dtype)
    inside = jnp.arange(p) < problem.active.sum()
    in_block = inside[first] == inside[second]
    blocks = jnp.zeros_like(identity).at[first, second].set(entries * in_block)
    blocks = identity + inputs.frame @ (blocks + blocks.T) @ inputs.frame.T
    material, dual = envelope_moments.frames(basis, problem)
    near = dual @ dual.T
    far = identity - material @ material.T
    excess = near @ blocks @ near + far @ blocks @ far - identity - jnp.outer(mean, mean)
    return _Parts(working, jnp.append(excess[first, second], mean), jnp.append(unused, entries * ~in_block))


def _objective(point: Array, inputs: _Inputs) -> Array:
    problem = inputs.problem
    working, predictor_moments, unused = _parts(point, inputs)
    quantile = envelope_moments.quantile_moments(working, problem)
    weighted = inputs.root @ jnp.append(quantile, predictor_moments)
    total = problem.weights.sum() * weighted @ weighted
    return (total + envelope_moments.penalty_at(working, quantile, problem) + unused @ unused) / 2


def full_step(axes: Array, first: Array, slope: Array, problem: Problem, optimizer: Any) -> Minimum:
    """Go on from step one's point, with the moments weighted by their inverse sample covariance there."""
    working, basis, _ = envelope_moments.split_point(first, axes, problem)
    rows = _row_moments(working, problem)
    centered = rows - weighted_mean(rows, problem.weights)[None, :]
    root = linalg.inverse_cholesky(gram(centered, problem.weights / problem.weights.sum()))
    material = envelope_moments.frames(basis, problem).material
    inputs = _Inputs(axes, linalg.eigh(-material @ material.T).vectors, root, problem)
    fixed = lax.stop_gradient(inputs)

    def linearised(at: Array) -> Array:
        parts = _parts(at, fixed)
        moments = jnp.append(-slope @ parts.working, parts.predictor_moments)
        return jnp.append(jnp.sqrt(fixed.problem.weights.sum()) * fixed.root @ moments, parts.unused)

    p = len(axes)
    start = jnp.pad(lax.stop_gradient(first), (0, p * (p + 1) // 2 + p))
    metric = gauss_newton_root(linearised, start)
    found = minimise(partial(_objective, inputs=fixed), start, metric, optimizer=optimizer)
    return found._replace(point=implicit(_objective, found.point, inputs)[: len(first)])
