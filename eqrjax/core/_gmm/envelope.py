"""Envelope quantile regression by two-step, smoothed GMM (Ding, Su, Zhu and Wang, 2021)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope_moments import Problem, Weighting
from eqrjax.core._gmm.far_fit_penalty import guard_at
from eqrjax.core._linear.exact_qr import qr
from eqrjax.core._linear.smoothed import chosen_bandwidth, pilot_fit, solve_smoothed
from eqrjax.core._numerics import linalg, subspace_search
from eqrjax.core._numerics.blocked_vmap import HEAVY_ROWS, in_blocks
from eqrjax.core._numerics.design import as_floats, gram, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.loss import weighted_quantile
from eqrjax.core._numerics.optimise import (
    CLOSE_ENOUGH,
    Minimum,
    gauss_newton_root,
    implicit,
    minimise,
    tight_tolerance,
)
from eqrjax.core._numerics.subspace import (
    axes_of,
    leading_pivots,
    orthonormal,
    restricted_fit,
    rotated_design,
    split_columns,
    tilt_from,
)
from eqrjax.core._numerics.trees import select

_CANDIDATES = 48
# A start gets this share of the optimiser's usual steps to show its worth.
_TRIAL_EFFORT = 0.06


class EnvelopeFit(NamedTuple):
    """``basis`` is orthonormal, with a row for each enveloped column. ``objective`` is Q at the estimate.

    At dimension 0 and at the full dimension the fit is exact, and ``objective`` and ``bandwidth`` are zero.
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    basis: Float[Array, "enveloped dim"]
    objective: Float[Array, ""]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


def point_at(working: Array, basis: Array, problem: Problem) -> tuple[Array, Array]:
    """Return the axes of a chart about an orthonormal basis, and the point in it."""
    p = len(basis)
    axes = axes_of(leading_pivots(basis), problem.active, basis[:, 0])
    return axes, jnp.concatenate(
        [working[:-p], working[-p:] @ axes, tilt_from(basis, axes, problem.active).ravel()]
    )


def _starts(
    plain: Array, slope: Array, eigenvalues: Array, problem: Problem, count: int
) -> tuple[Array, Array]:
    """Return the axes and points of the starts: partial least squares, and then the best of a search."""
    p, rows = len(eigenvalues), problem.weights.sum()
    precision = slope.T @ slope * rows / (problem.tau * (1 - problem.tau))

    def assess(basis: Array) -> tuple[Array, tuple[Array, Array]]:
        working = restricted_fit(basis, problem.active, plain, precision)[0]
        misfit = (working - plain) @ precision @ (working - plain)
        return -misfit - rows * jnp.square(envelope_moments.leakage(basis, problem)[0]).sum(), (
            working,
            basis,
        )

    # The noise is fixed and the search is in the eigenbasis, so the fit is a function of the data alone.
    noise = jnp.asarray(
        np.random.RandomState(0).uniform(0.001, 0.999, (_CANDIDATES, p + subspace_search.EXTRA_NOISE)),
        plain.dtype,
    )
    summary = eigenvalues, plain[-p:], 1 / jnp.diag(precision)[-p:], rows, problem.active
    return jax.vmap(partial(point_at, problem=problem))(
        *subspace_search.search(noise, assess, summary, count, subspace_search.PARTIAL_LEAST_SQUARES)
    )


def _two_steps(
    starts: tuple[Array, Array], slope: Array, problem: Problem, optimizer: Any, steps: int
) -> tuple[Array, Minimum]:
    """Run step one roughly from each start, finish it from the best, and then run step two.

    These are passes of one loop, so that the optimiser is compiled once. The last ``steps`` are returned.
    """
    count = len(starts[0])
    # A pass that travels far can stall in its first chart and metric, so a second one follows with new ones.
    last_of_step_one = count + 1
    # In a small sample some spurious minimum is often the lowest by chance, so another start has to beat
    # the first by this much. It grows too slowly to keep a wrong minimum in a large sample.
    margin = jnp.log(problem.weights.sum())

    def run(
        best: tuple[Array, Array, Array], index: Array
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Minimum]]:
        axes, point = select(
            index < count, jax.tree.map(lambda v: v[jnp.minimum(index, count - 1)], starts), best[:2]
        )
        basis = envelope_moments.split_point(point, axes, problem)[1]
        weighting = lax.cond(
            index > last_of_step_one,
            lambda: envelope_moments.second_weighting(basis, problem),
            lambda: envelope_moments.first_weighting(basis, problem),
        )

        def linearised(at: Array) -> Array:
            working, basis, unused = envelope_moments.split_point(at, axes, problem)
            leak = envelope_moments.weighted_leakage(basis, weighting, problem)[: basis.size]
            return jnp.append(
                jnp.sqrt(problem.weights.sum())
                * jnp.append(slope @ working * lax.rsqrt(problem.tau * (1 - problem.tau)), leak),
                unused,
            )

        tolerance = jnp.where(index < count, CLOSE_ENOUGH, tight_tolerance(point))
        effort = jnp.where(index < count, _TRIAL_EFFORT * (best[2] > margin), 1)
        found = minimise(
            partial(envelope_moments.objective, inputs=(axes, weighting, problem)),
            point,
            gauss_newton_root(linearised, point),
            tolerance,
            optimizer,
            effort,
        )
        # The optimiser may have wandered far from its chart's axes, so the next pass takes a new chart.
        working, basis, _ = envelope_moments.split_point(found.point, axes, problem)
        axes, point = point_at(working, orthonormal(basis, problem.active), problem)
        value = found.value + jnp.where(index == 0, 0, margin)
        best = select((index >= count) | (value < best[2]), (axes, point, value), best)
        return best, (axes, found._replace(point=point))

    unseen = starts[0][0], starts[1][0], jnp.asarray(jnp.inf, slope.dtype)
    passes = lax.scan(run, unseen, jnp.arange(last_of_step_one + steps))[1]
    return jax.tree.map(lambda values: values[last_of_step_one:], passes)


def _full_step(axes: Array, first: Array, slope: Array, problem: Problem, optimizer: Any) -> Minimum:
    """Run step two on all the paper's moments, weighted by their inverse sample covariance."""
    working, basis, _ = envelope_moments.split_point(first, axes, problem)
    rows, weights, p = envelope_moments.full_row_moments(working, problem), problem.weights, len(axes)
    root = linalg.inverse_cholesky(
        gram(rows - weighted_mean(rows, weights)[None, :], weights / weights.sum())
    )
    material = envelope_moments.frames(basis, problem)[0]
    inputs = axes, linalg.eigh(-material @ material.T)[1], root, problem
    _, frame, root, fixed = constant = lax.stop_gradient(inputs)

    def linearised(at: Array) -> Array:
        working, moments, unused = envelope_moments.full_moments(at, axes, frame, fixed)
        return jnp.append(
            jnp.sqrt(fixed.weights.sum()) * root @ jnp.append(-slope @ working, moments), unused
        )

    start = jnp.pad(lax.stop_gradient(first), (0, p * (p + 3) // 2))
    found = minimise(
        partial(envelope_moments.full_objective, inputs=constant),
        start,
        gauss_newton_root(linearised, start),
        None,
        optimizer,
    )
    return found._replace(point=implicit(envelope_moments.full_objective, found.point, inputs)[: len(first)])


def fit_envelope(
    X: Array,
    y: Array,
    tau: Array,
    weights: Array,
    active: Array,
    bandwidth: ArrayLike | None,
    *,
    keep: tuple[int, ...],
    moments: str,
    starts: int,
    optimizer: Any,
) -> EnvelopeFit:
    """Fit an envelope whose dimension, strictly between 0 and p, is the number of ``active`` columns."""
    design, rotation, eigenvalues = rotated_design(X, weights, keep)
    pilot = pilot_fit(design.matrix, y, weights)
    bandwidth = chosen_bandwidth(bandwidth, pilot, weights)
    problem = envelope_moments.problem_of(design.matrix, y, tau, weights, bandwidth, active, len(eigenvalues))

    plain, hessian, _ = solve_smoothed(*problem[:5], pilot)
    problem = problem._replace(guard=guard_at(y - design.matrix @ plain, tau, weights, bandwidth))

    fixed, plain = lax.stop_gradient((problem, plain))
    # The derivative of the quantile moments in the coefficients, up to its sign.
    slope = fixed.design_root @ hessian / fixed.weights.sum()
    is_full = moments == "full"
    axes, found = _two_steps(
        _starts(plain, slope, eigenvalues, fixed, starts), slope, fixed, optimizer, 2 - is_full
    )

    def differentiable(step: int, weighting: Weighting) -> Array:
        return implicit(envelope_moments.objective, found.point[step], (axes[step], weighting, problem))

    first = differentiable(
        0,
        envelope_moments.first_weighting(
            envelope_moments.split_point(found.point[0], axes[0], fixed)[1], problem
        ),
    )
    if is_full:
        last = _full_step(axes[0], first, slope, problem, optimizer)
    else:
        weighting = envelope_moments.second_weighting(
            envelope_moments.split_point(first, axes[0], problem)[1], problem
        )
        last = Minimum(differentiable(1, weighting), found.value[1], found.converged[1])

    working, basis, _ = envelope_moments.split_point(last.point, axes[-1], problem)
    # Smoothing pushes the intercept outwards in the tails, so it is set again from the residuals.
    working = working.at[0].add(weighted_quantile(y - design.matrix @ working, weights, tau))
    coef = design.transform @ working
    has_full_rank = jnp.isfinite(whiten(X, weights).transform).all()
    converged = found.converged[0] & last.converged & jnp.isfinite(coef).all() & has_full_rank
    return EnvelopeFit(
        coef[0], coef[1:], rotation @ orthonormal(basis, active), 2 * last.value, bandwidth, converged
    )


@partial(jax.jit, static_argnames=("dim", "keep", "moments", "starts", "optimizer"))
@in_blocks(HEAVY_ROWS)
def envelope_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    dim: int,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    moments: str = "profiled",
    starts: int = 3,
    optimizer: Any = None,
) -> EnvelopeFit:
    """Fit slopes Γη, where the span of Γ reduces the covariance S of ``X`` as it is given.

    The estimate minimises n h₁ᵀ(τ(1 − τ)WᵀW/n)⁻¹h₁ + n mᵀV⁻¹m, with W = [1, X], smoothed quantile moments
    h₁ = Wᵀ(Φ(−r/h) − τ)/n and m = vec(Γ₀ᵀSΓ). V is Ω ⊗ Ω₀ in step one, and the moments' shrunk sample
    covariance in step two. The intercept is then the τ-quantile of the residuals. The fit has implicit
    derivatives in ``X``, ``y``, ``tau``, ``weights`` and ``bandwidth``, in forward and reverse mode.

    Parameters
    ----------
    dim : int
        The envelope's dimension. At 0 and at the number of enveloped columns the fit is that of `qr`.
    keep : tuple of int
        Columns left outside the envelope.
    bandwidth : scalar, optional
        h, in the units of ``y``. The default is that of `smoothed_qr`.
    moments : {"profiled", "full"}
        ``"full"`` runs step two on all the paper's moments, which needs many more rows than p²/2.
    starts : int
        How many distinct subspaces step one starts from.
    optimizer : optax.GradientTransformation, optional
        Replaces L-BFGS. It works in coordinates where the Hessian is near the identity.
    """
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    kept, enveloped = split_columns(X.shape[1], keep)
    if dim in (0, len(enveloped)):
        used = kept if dim == 0 else np.arange(X.shape[1])
        exact, zero = qr(X[:, used], y, tau, weights=weights), jnp.zeros_like(tau)
        coef, basis = (
            jnp.zeros_like(X[0]).at[used].set(exact.coef),
            jnp.eye(len(enveloped), dim, dtype=X.dtype),
        )
        return EnvelopeFit(exact.intercept, coef, basis, zero, zero, exact.converged)
    return fit_envelope(
        X,
        y,
        tau,
        weights,
        jnp.ones(dim, bool),
        bandwidth,
        keep=keep,
        moments=moments,
        starts=starts,
        optimizer=optimizer,
    )
