"""Smooth minimisation with optax, and derivatives of a minimiser by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.trees import select

_LBFGS_MEMORY = 8
# A step is kept if it gains this share of what the slope promised, and is otherwise cut by `_BACKTRACK`.
_SUFFICIENT_DECREASE = 1e-4
_BACKTRACK = 0.3
_SHORTEST_STEP = 1e-7
_MOST_LBFGS_STEPS = 400
_MOST_CUSTOM_STEPS = 5000
# Added to the diagonal of a Gauss–Newton matrix, relatively. It changes the steps, not the minimum.
_DAMPING = 1e-6
# A fit has converged if it is within this many standard errors of a stationary point.
CLOSE_ENOUGH = 1e-2


class Minimum(NamedTuple):
    point: Array
    value: Array
    converged: Array


def tight_tolerance(like: Array) -> float:
    """Return the gradient at which a whitened problem is solved, as a distance in standard errors.

    In float64 it is small enough for finite differences of the solution to mean something.
    """
    return 1e-9 if jnp.finfo(like.dtype).bits > 32 else 1e-3


def rounding_of(value: Array) -> Array:
    """Return how much rounding may hide in an objective that is a sum over rows."""
    return jnp.finfo(value.dtype).eps ** 0.75 * (1 + jnp.abs(value))


def _lbfgs(
    objective: Callable[[Array], Array], start: Array, tolerance: Any, effort: Any
) -> tuple[Array, Array, Array]:
    """Follow optax's L-BFGS directions with a backtracking search, at one evaluation for each pass.

    A nested line search would make a whole batch wait on its slowest member at every step.
    """
    import optax

    directions = optax.scale_by_lbfgs(_LBFGS_MEMORY, scale_init_precond=False)
    empty = directions.init(start)

    def advance(state: tuple) -> tuple:
        point, value, gradient, memory, direction, length, steps = state
        trial = point + length * direction
        trial_value, trial_gradient = jax.value_and_grad(objective)(trial)
        promised = _SUFFICIENT_DECREASE * length * (gradient @ direction)
        kept = (trial_value <= value + promised + rounding_of(value)) & jnp.isfinite(trial_gradient).all()
        update, new_memory = directions.update(trial_gradient, memory, trial)
        # Negative curvature would spoil the memory. It then starts afresh, and with a longer step.
        curved = ((trial_gradient - gradient) @ direction >= 0) & (update @ trial_gradient > 0)
        stretch = jnp.maximum(1, 2 * length * jnp.linalg.norm(direction) / jnp.linalg.norm(trial_gradient))
        update, new_memory = select(curved, (update, new_memory), (stretch * trial_gradient, empty))
        moved = trial, trial_value, trial_gradient, new_memory, -update, jnp.ones_like(length)
        return *select(
            kept, moved, (point, value, gradient, memory, direction, length * _BACKTRACK)
        ), steps + 1

    def unfinished(state: tuple) -> Array:
        return (
            (jnp.abs(state[2]).max() > tolerance)
            & (state[5] > _SHORTEST_STEP)
            & (state[6] < effort * _MOST_LBFGS_STEPS)
        )

    # The first pass has no direction, and so only evaluates the start.
    infinity, one = jnp.asarray(jnp.inf, start.dtype), jnp.ones((), start.dtype)
    first = (
        start,
        infinity,
        jnp.full_like(start, jnp.finfo(start.dtype).max ** 0.25),
        empty,
        jnp.zeros_like(start),
        one,
        0,
    )
    return lax.while_loop(unfinished, advance, first)[:3]


def _custom(
    objective: Callable[[Array], Array], start: Array, tolerance: Any, effort: Any, optimizer: Any
) -> tuple[Array, Array, Array]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(state: tuple) -> tuple:
        point, memory, best, steps = state
        value, gradient = jax.value_and_grad(objective)(point)
        update, new = optimizer.update(
            gradient, memory, point, value=value, grad=gradient, value_fn=objective
        )
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, memory)
        # An optimiser with a fixed rate need not settle, so the lowest point is kept.
        best = select(value <= best[1] + rounding_of(value), (point, value, gradient), best)
        return point + update.astype(point.dtype), new, best, steps + 1

    def unfinished(state: tuple) -> Array:
        return (jnp.abs(state[2][2]).max() > tolerance) & (state[3] < effort * _MOST_CUSTOM_STEPS)

    unseen = start, jnp.asarray(jnp.inf, start.dtype), jnp.ones_like(start)
    return lax.while_loop(
        unfinished, advance, (start, jax.tree.map(jnp.asarray, optimizer.init(start)), unseen, 0)
    )[2]


def minimise(
    objective: Callable[[Array], Array],
    start: Array,
    root: Array | None = None,
    tolerance: Any = None,
    optimizer: Any = None,
    effort: Any = 1,
) -> Minimum:
    """Minimise in coordinates whitened by ``root``, for which root · Hessian · rootᵀ is near the identity.

    ``effort`` is the share of the usual limit on steps. Nothing that the objective closes over may carry a
    derivative; `implicit` supplies that afterwards.
    """

    def placed(step: Array) -> Array:
        return start + (step if root is None else step @ root)

    problem = (
        lambda step: objective(placed(step)),
        jnp.zeros_like(start),
        tight_tolerance(start) if tolerance is None else tolerance,
        effort,
    )
    step, value, gradient = _lbfgs(*problem) if optimizer is None else _custom(*problem, optimizer)
    return Minimum(placed(step), value, jnp.abs(gradient).max() <= CLOSE_ENOUGH)


def gauss_newton_root(residuals: Callable[[Array], Array], point: Array) -> Array:
    """Return the root that whitens half the sum of these squared residuals, near a point."""
    jacobian = jax.jacfwd(residuals)(point)
    information = jacobian.T @ jacobian
    damping = max(_DAMPING, 64 * float(jnp.finfo(point.dtype).eps))
    return linalg.inverse_cholesky(information + damping * jnp.diag(jnp.diag(information)))


def implicit(objective: Callable[[Array, Any], Array], minimiser: Array, inputs: Any) -> Array:
    """Return ``minimiser`` with the derivative in ``inputs`` that keeps the objective's gradient at zero.

    ``objective(point, inputs)`` must close over nothing that is traced.
    """

    @jax.custom_jvp
    def solution(point: Array, _: Any) -> Array:
        return point

    @solution.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        point, values = solution(*primals), primals[1]
        _, moved = jax.jvp(lambda v: jax.grad(objective)(point, v), (values,), (tangents[1],))
        return point, -linalg.solve(jax.hessian(objective)(point, values), moved)

    return solution(lax.stop_gradient(minimiser), inputs)
