"""The moment conditions of the envelope, and the GMM objective made of them.

Write P₁ for the projection on the span of S^(1/2)Γ, and P₂ for that on the span of S^(−1/2)Γ. The envelope
condition Γ₀ᵀSΓ = 0 says that (I − P₂)P₁ = 0. In this form the moments are already whitened by Ω ⊗ Ω₀, and
do not depend on the basis or the chart, so objectives from different starts can be compared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._gmm.far_fit_penalty import Guard, penalty
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, weighted_mean
from eqrjax.core._numerics.loss import smoothed_score
from eqrjax.core._numerics.subspace import axes_of, leading_pivots, orthonormal, padded, tilt_from

# The covariance of q predictor moments is shrunk towards the normal-theory one with the weight of this
# many rows for each of them. The number was tuned, and matters less as n grows.
PRIOR_ROWS = 4


class Problem(NamedTuple):
    """The data of one fit. The last p columns of ``matrix`` are the enveloped predictors, centred."""

    matrix: Float[Array, "n d"]
    y: Float[Array, " n"]
    tau: Float[Array, ""]
    weights: Float[Array, " n"]
    shares: Float[Array, " n"] | float  # of those weights that count in the quantile moments, under censoring
    bandwidth: Float[Array, ""]
    active: Array
    design_root: Float[Array, "d d"]  # whitens the rows of `matrix`
    scatter_root: Float[Array, "p p"]  # S^(−1/2)
    scatter_factor: Float[Array, "p p"]  # S^(1/2)
    guard: Guard | None = None

    @property
    def response_weights(self) -> Float[Array, " n"]:
        return self.weights * self.shares


class Weighting(NamedTuple):
    """A root of the weight matrix of the predictor moments, for subspaces near ``reference``."""

    reference: Float[Array, "p width"]
    root: Float[Array, "moments moments"]


class Charted(NamedTuple):
    """A point, with the axes of its chart. It is the unrestricted coefficients, then η, then the tilt."""

    axes: Float[Array, "p width"]
    point: Array


class Parameters(NamedTuple):
    """What a point stands for."""

    working: Float[Array, " d"]
    basis: Float[Array, "p width"]
    unused: Array  # the entries of the point that neither of the others depends on


class Frames(NamedTuple):
    """Orthonormal bases of the ranges of P₁ and P₂."""

    material: Float[Array, "p width"]
    dual: Float[Array, "p width"]

    def leakage(self) -> Float[Array, "p width"]:
        return self.material - self.dual @ (self.dual.T @ self.material)


class Inputs(NamedTuple):
    """All that `objective` depends on, besides the point."""

    axes: Float[Array, "p width"]
    weighting: Weighting
    problem: Problem


def problem_of(
    matrix: Array,
    y: Array,
    tau: Array,
    weights: Array,
    bandwidth: Array,
    active: Array,
    p: int,
    shares: Array | None = None,
) -> Problem:
    second_moment = gram(matrix, weights / weights.sum())
    scatter_root = linalg.inverse_cholesky(second_moment[-p:, -p:])
    scatter_factor = scatter_root @ second_moment[-p:, -p:]
    of_scores = second_moment if shares is None else gram(matrix, weights * shares / weights.sum())
    roots = linalg.inverse_cholesky(of_scores), scatter_root, scatter_factor
    return Problem(matrix, y, tau, weights, 1.0 if shares is None else shares, bandwidth, active, *roots)


def point_at(working: Array, basis: Array, problem: Problem) -> Charted:
    """Return the point for these coefficients, in a chart about their orthonormal basis."""
    p = len(basis)
    axes = axes_of(leading_pivots(basis), problem.active, basis[:, 0])
    eta = working[-p:] @ axes
    tilt = tilt_from(basis, axes, problem.active)
    return Charted(axes, jnp.concatenate([working[:-p], eta, tilt.ravel()]))


def split_point(point: Array, axes: Array, problem: Problem) -> Parameters:
    """Invert `point_at`, up to the choice of basis."""
    p, width = axes.shape
    fixed = len(problem.design_root) - p
    eta = point[fixed : fixed + width]
    tilt = point[fixed + width :].reshape(p, width)
    used = axes.sum(axis=0)
    free = jnp.outer(1 - axes.sum(axis=1), used)
    basis = axes + free * tilt
    working = jnp.append(point[:fixed], basis @ eta)
    return Parameters(working, basis, unused=jnp.append((1 - used) * eta, (1 - free) * tilt))


def frames(basis: Array, problem: Problem) -> Frames:
    return Frames(
        material=orthonormal(problem.scatter_factor @ basis, problem.active),
        dual=orthonormal(problem.scatter_root @ basis, problem.active),
    )


def leakage(basis: Array, problem: Problem) -> Array:
    """Return the whitened covariance of the immaterial predictors with the material ones."""
    return frames(basis, problem).leakage()


def scores(working: Array, problem: Problem) -> Float[Array, " n"]:
    residual = problem.y - problem.matrix @ working
    return problem.shares * smoothed_score(residual, problem.tau, problem.bandwidth)


def quantile_moments(working: Array, problem: Problem) -> Array:
    total = (problem.weights * scores(working, problem)) @ problem.matrix
    return problem.design_root @ total / problem.weights.sum()


def penalty_at(working: Array, moments: Array, problem: Problem) -> Array:
    """Return the penalty on a fit far from the data, given its quantile moments."""
    assert problem.guard is not None
    statistic = problem.weights.sum() * moments @ moments / (problem.tau * (1 - problem.tau))
    residual = problem.y - problem.matrix @ working
    return penalty(
        problem.guard, residual, statistic, problem.tau, problem.response_weights, problem.bandwidth
    )


def white_predictors(problem: Problem) -> Float[Array, "n p"]:
    return problem.matrix[:, -len(problem.scatter_root) :] @ problem.scatter_root.T


def row_products(basis: Array, problem: Problem) -> tuple[Array, Array]:
    """Return each row's centred term of the leakage, and the projection on the terms that can vary."""
    material, dual = frames(basis, problem)
    rows = white_predictors(problem)
    rest = jnp.eye(len(basis), dtype=basis.dtype) - dual @ dual.T
    products = ((rows @ rest)[:, :, None] * (rows @ material)[:, None, :]).reshape(len(rows), -1)
    centered = products - weighted_mean(products, problem.weights)[None, :]
    varying = jnp.kron(rest, jnp.diag(problem.active).astype(basis.dtype))
    return centered, varying


def shrunk_covariance(products: Array, varying: Array, weights: Array, others: int = 0) -> Array:
    """Return the shrunk covariance of the row products, with ones on the diagonal of those that cannot vary.

    The first ``others`` columns are not products, and get no share of the target.
    """
    count = weights.sum()
    moments = jnp.maximum(jnp.trace(varying), 1)
    sample = gram(products, weights / count)
    share = PRIOR_ROWS * moments / (PRIOR_ROWS * moments + count)
    target = share * jnp.trace(sample[others:, others:]) / moments * varying
    completed = target + jnp.eye(len(varying), dtype=sample.dtype) - varying
    return (1 - share) * sample + jnp.pad(completed, (others, 0))


def weighting_at(basis: Array, is_first: Array, problem: Problem) -> Weighting:
    """Return the weights of step one or of step two.

    The first are from Ω ⊗ Ω₀, and the objective then does not depend on ``basis``. The second are from the
    sample covariance of the moments there.
    """

    def second() -> Array:
        return linalg.inverse_cholesky(shrunk_covariance(*row_products(basis, problem), problem.weights))

    root = lax.cond(is_first, lambda: jnp.eye(basis.size, dtype=basis.dtype), second)
    return Weighting(frames(basis, problem).material, root)


def weighted_leakage(basis: Array, weighting: Weighting, problem: Problem) -> tuple[Array, Array]:
    """Return the weighted predictor moments, and what is outside the reference and keeps step one's weight.

    Both are parts of (I − P₂)P₁. Inverses give it in far fewer kernels than `frames`, once differentiated.
    """
    spans = jnp.stack([problem.scatter_factor, problem.scatter_root]) @ basis
    material, dual = spans
    of_material, of_dual = jax.vmap(lambda span: linalg.inverse(padded(span.T @ span, problem.active)))(spans)
    leak = (material - dual @ (of_dual @ (dual.T @ material))) @ of_material @ material.T
    along = leak @ weighting.reference
    return weighting.root @ along.ravel(), leak - along @ weighting.reference.T


def objective(point: Array, inputs: Inputs) -> Array:
    """Return half the GMM objective Q. The entries of the point that are not in use are held at zero."""
    problem = inputs.problem
    working, basis, unused = split_point(point, inputs.axes, problem)
    moments = quantile_moments(working, problem)
    inside, outside = weighted_leakage(basis, inputs.weighting, problem)
    leak = inside @ inside + jnp.vdot(outside, outside)
    total = problem.weights.sum() * (moments @ moments / (problem.tau * (1 - problem.tau)) + leak)
    return (total + penalty_at(working, moments, problem) + unused @ unused) / 2
