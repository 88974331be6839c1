"""The moment conditions of the envelope, and the GMM objectives made of them.

Write P₁ for the projection on the span of S^(1/2)Γ, and P₂ for that on the span of S^(−1/2)Γ. The envelope
condition Γ₀ᵀSΓ = 0 says that (I − P₂)P₁ = 0. In this form the moments are already whitened by Ω ⊗ Ω₀, and
do not depend on the basis or the chart, so objectives from different starts can be compared.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqrjax.core._gmm.far_fit_penalty import Guard, penalty
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, weighted_mean
from eqrjax.core._numerics.loss import smoothed_score
from eqrjax.core._numerics.subspace import orthonormal

# The covariance of q predictor moments is shrunk towards the normal-theory one with the weight of this
# many rows for each of them.
PRIOR_ROWS = 4


class Problem(NamedTuple):
    """The data of one fit. The last p columns of ``matrix`` are the enveloped predictors, centred."""

    matrix: Float[Array, "n d"]
    y: Float[Array, " n"]
    tau: Float[Array, ""]
    weights: Float[Array, " n"]
    bandwidth: Float[Array, ""]
    active: Array
    design_root: Float[Array, "d d"]  # whitens the rows of `matrix`
    scatter_root: Float[Array, "p p"]  # S^(−1/2)
    scatter_factor: Float[Array, "p p"]  # S^(1/2)
    guard: Guard | None = None


class Weighting(NamedTuple):
    """A root of the weight matrix of the predictor moments, for subspaces near ``reference``."""

    reference: Float[Array, "p width"]
    root: Float[Array, "moments moments"]


def problem_of(
    matrix: Array, y: Array, tau: Array, weights: Array, bandwidth: Array, active: Array, p: int
) -> Problem:
    second_moment = gram(matrix, weights / weights.sum())
    scatter_root = linalg.inverse_cholesky(second_moment[-p:, -p:])
    design_root = linalg.inverse_cholesky(second_moment)
    return Problem(
        matrix,
        y,
        tau,
        weights,
        bandwidth,
        active,
        design_root,
        scatter_root,
        scatter_root @ second_moment[-p:, -p:],
    )


def split_point(point: Array, axes: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """Return the working coefficients, a basis, and the entries of the point that neither of them uses.

    A point is the unrestricted coefficients, then η, then the tilt of the chart at ``axes``.
    """
    (p, width), fixed = axes.shape, len(problem.design_root) - len(axes)
    eta, tilt = point[fixed : fixed + width], point[fixed + width :].reshape(p, width)
    used = axes.sum(axis=0)
    free = jnp.outer(1 - axes.sum(axis=1), used)
    basis = axes + free * tilt
    return jnp.append(point[:fixed], basis @ eta), basis, jnp.append((1 - used) * eta, (1 - free) * tilt)


def frames(basis: Array, problem: Problem) -> tuple[Array, Array]:
    """Return orthonormal bases of the ranges of P₁ and P₂."""
    return orthonormal(problem.scatter_factor @ basis, problem.active), orthonormal(
        problem.scatter_root @ basis, problem.active
    )


def leakage(basis: Array, problem: Problem) -> tuple[Array, Array]:
    """Return the whitened covariance of the immaterial predictors with the material ones, and P₁'s basis."""
    material, dual = frames(basis, problem)
    return material - dual @ (dual.T @ material), material


def scores(working: Array, problem: Problem) -> Float[Array, " n"]:
    return smoothed_score(problem.y - problem.matrix @ working, problem.tau, problem.bandwidth)


def quantile_moments(working: Array, problem: Problem) -> Array:
    return (
        problem.design_root
        @ ((problem.weights * scores(working, problem)) @ problem.matrix)
        / problem.weights.sum()
    )


def _penalty(working: Array, moments: Array, problem: Problem) -> Array:
    assert problem.guard is not None
    statistic = problem.weights.sum() * moments @ moments / (problem.tau * (1 - problem.tau))
    return penalty(problem.guard, problem.y - problem.matrix @ working, statistic, *problem[2:5])


def white_predictors(problem: Problem) -> Float[Array, "n p"]:
    return problem.matrix[:, -len(problem.scatter_root) :] @ problem.scatter_root.T


def row_products(basis: Array, problem: Problem) -> tuple[Array, Array]:
    """Return each row's centred term of the leakage, and the projection on the terms that can vary."""
    (material, dual), rows = frames(basis, problem), white_predictors(problem)
    rest = jnp.eye(len(basis), dtype=basis.dtype) - dual @ dual.T
    products = ((rows @ rest)[:, :, None] * (rows @ material)[:, None, :]).reshape(len(rows), -1)
    return products - weighted_mean(products, problem.weights)[None, :], jnp.kron(
        rest, jnp.diag(problem.active).astype(basis.dtype)
    )


def shrunk_covariance(products: Array, varying: Array, weights: Array, others: int = 0) -> Array:
    """Return the shrunk covariance of the row products, with ones on the diagonal of those that cannot vary.

    The first ``others`` columns are not products, and get no share of the target.
    """
    count, moments = weights.sum(), jnp.maximum(jnp.trace(varying), 1)
    sample = gram(products, weights / count)
    share = PRIOR_ROWS * moments / (PRIOR_ROWS * moments + count)
    target = share * jnp.trace(sample[others:, others:]) / moments * varying
    return (1 - share) * sample + jnp.pad(
        target + jnp.eye(len(varying), dtype=sample.dtype) - varying, (others, 0)
    )


def first_weighting(basis: Array, problem: Problem) -> Weighting:
    """Return the weights of step one, from Ω ⊗ Ω₀. The objective then does not depend on ``basis``."""
    return Weighting(frames(basis, problem)[0], jnp.eye(basis.size, dtype=basis.dtype))


def second_weighting(basis: Array, problem: Problem) -> Weighting:
    """Return the weights of step two, from the sample covariance of the moments at the first estimate."""
    return first_weighting(basis, problem)._replace(
        root=linalg.inverse_cholesky(shrunk_covariance(*row_products(basis, problem), problem.weights))
    )


def weighted_leakage(basis: Array, weighting: Weighting, problem: Problem) -> Array:
    """Return the weighted predictor moments. What is outside the reference keeps step one's weight."""
    leak, material = leakage(basis, problem)
    alignment = material.T @ weighting.reference
    return jnp.append(
        weighting.root @ (leak @ alignment).ravel(), leak @ (material.T - alignment @ weighting.reference.T)
    )


def objective(point: Array, inputs: tuple[Array, Weighting, Problem]) -> Array:
    """Return half the GMM objective Q. The entries of the point that are not in use are held at zero."""
    axes, weighting, problem = inputs
    working, basis, unused = split_point(point, axes, problem)
    moments, leak = quantile_moments(working, problem), weighted_leakage(basis, weighting, problem)
    total = problem.weights.sum() * (moments @ moments / (problem.tau * (1 - problem.tau)) + leak @ leak)
    return (total + _penalty(working, moments, problem) + unused @ unused) / 2


def full_row_moments(working: Array, problem: Problem) -> Array:
    """Return each row's term of the paper's moments (3.1), in whitened coordinates and up to a constant."""
    rows, (first, second) = white_predictors(problem), np.triu_indices(len(problem.scatter_root))
    quantile = scores(working, problem)[:, None] * (problem.matrix @ problem.design_root.T)
    return jnp.concatenate([quantile, -rows[:, first] * rows[:, second], -rows], axis=1)


def full_moments(point: Array, axes: Array, frame: Array, problem: Problem) -> tuple[Array, Array, Array]:
    """Return the working coefficients, the paper's predictor moments, and the unused entries of the point.

    The point ends with the upper triangle of a matrix that holds Ω and Ω₀ as its diagonal blocks in the
    orthogonal ``frame``, and then μ_X.
    """
    p = len(axes)
    first, second = np.triu_indices(p)
    working, basis, unused = split_point(point[: -len(first) - p], axes, problem)
    entries, mean, identity = point[-len(first) - p : -p], point[-p:], jnp.eye(p, dtype=point.dtype)
    inside = jnp.arange(p) < problem.active.sum()
    in_block = inside[first] == inside[second]
    blocks = jnp.zeros_like(identity).at[first, second].set(entries * in_block)
    blocks = identity + frame @ (blocks + blocks.T) @ frame.T
    material, dual = frames(basis, problem)
    near, far = dual @ dual.T, identity - material @ material.T
    excess = near @ blocks @ near + far @ blocks @ far - identity - jnp.outer(mean, mean)
    return working, jnp.append(excess[first, second], mean), jnp.append(unused, entries * ~in_block)


def full_objective(point: Array, inputs: tuple[Array, Array, Array, Problem]) -> Array:
    axes, frame, root, problem = inputs
    working, moments, unused = full_moments(point, axes, frame, problem)
    quantile = quantile_moments(working, problem)
    weighted = root @ jnp.append(quantile, moments)
    return (
        problem.weights.sum() * weighted @ weighted + _penalty(working, quantile, problem) + unused @ unused
    ) / 2
