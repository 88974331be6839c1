"""Smooth minimisation with optax, and derivatives of a minimiser by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.precision import exact_products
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
# In a short type the damping is at least this many units of rounding, or it would be lost.
_LEAST_DAMPING = 64
# The gradient at which a whitened problem is solved, as a distance in standard errors. In float64 it is
# small enough for finite differences of the solution to mean something.
_FLOAT64_TOLERANCE = 1e-9
_FLOAT32_TOLERANCE = 1e-3
# Rounding may spoil the last quarter of the digits of a sum over rows.
_SOUND_DIGITS = 0.75
# A fit has converged if it is within this many standard errors of a stationary point.
CLOSE_ENOUGH = 1e-2


class Minimum(NamedTuple):
    point: Array
    value: Array
    converged: Array


class _Evaluation(NamedTuple):
    point: Array
    value: Array
    gradient: Array


class _LbfgsState(NamedTuple):
    current: _Evaluation
    memory: Any
    direction: Array
    length: Array  # of the next trial step, as a share of the direction
    steps: Array | int


class _CustomState(NamedTuple):
    point: Array
    memory: Any
    best: _Evaluation
    steps: Array | int


def tight_tolerance(like: Array) -> float:
    """Return the gradient at which a whitened problem of this floating type is solved."""
    return _FLOAT64_TOLERANCE if jnp.finfo(like.dtype).bits > 32 else _FLOAT32_TOLERANCE


def rounding_of(value: Array) -> Array:
    """Return how much rounding may hide in an objective that is a sum over rows."""
    return jnp.finfo(value.dtype).eps ** _SOUND_DIGITS * (1 + jnp.abs(value))


def _evaluate(objective: Callable[[Array], Array], point: Array) -> _Evaluation:
    return _Evaluation(point, *jax.value_and_grad(objective)(point))


def _lbfgs(objective: Callable[[Array], Array], start: Array, tolerance: Any, effort: Any) -> _Evaluation:
    """Follow optax's L-BFGS directions with a backtracking search, at one evaluation for each pass.

    A nested line search would make a whole batch wait on its slowest member at every step.
    """
    import optax

    directions = optax.scale_by_lbfgs(_LBFGS_MEMORY, scale_init_precond=False)
    empty = directions.init(start)

    def advance(state: _LbfgsState) -> _LbfgsState:
        current, direction, length = state.current, state.direction, state.length
        trial = _evaluate(objective, current.point + length * direction)
        promised = _SUFFICIENT_DECREASE * length * (current.gradient @ direction)
        is_lower = trial.value <= current.value + promised + rounding_of(current.value)
        kept = is_lower & jnp.isfinite(trial.gradient).all()

        update, memory = directions.update(trial.gradient, state.memory, trial.point)
        # Negative curvature would spoil the memory. It then starts afresh, and with a longer step.
        curved = ((trial.gradient - current.gradient) @ direction >= 0) & (update @ trial.gradient > 0)
        stretch = jnp.maximum(1, 2 * length * jnp.linalg.norm(direction) / jnp.linalg.norm(trial.gradient))
        update = jnp.where(curved, update, stretch * trial.gradient)
        memory = select(curved, memory, empty)
        return _LbfgsState(
            current=select(kept, trial, current),
            memory=select(kept, memory, state.memory),
            direction=jnp.where(kept, -update, direction),
            length=jnp.where(kept, 1, length * _BACKTRACK),
            steps=state.steps + 1,
        )

    def unfinished(state: _LbfgsState) -> Array:
        return (
            (jnp.abs(state.current.gradient).max() > tolerance)
            & (state.length > _SHORTEST_STEP)
            & (state.steps < effort * _MOST_LBFGS_STEPS)
        )

    # The first pass has no direction, and so only evaluates the start. Until then the gradient is huge,
    # but finite so that its product with that direction is zero.
    huge = jnp.finfo(start.dtype).max ** 0.25
    unseen = _Evaluation(start, jnp.asarray(jnp.inf, start.dtype), jnp.full_like(start, huge))
    first = _LbfgsState(
        unseen, empty, direction=jnp.zeros_like(start), length=jnp.ones((), start.dtype), steps=0
    )
    return lax.while_loop(unfinished, advance, first).current


def _custom(
    objective: Callable[[Array], Array], start: Array, tolerance: Any, effort: Any, optimizer: Any
) -> _Evaluation:
    """Follow a caller's optax optimiser."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def advance(state: _CustomState) -> _CustomState:
        here = _evaluate(objective, state.point)
        update, memory = optimizer.update(
            here.gradient, state.memory, here.point, value=here.value, grad=here.gradient, value_fn=objective
        )
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        # An optimiser with a fixed rate need not settle, so the lowest point is kept.
        best = select(here.value <= state.best.value + rounding_of(here.value), here, state.best)
        return _CustomState(here.point + update.astype(here.point.dtype), memory, best, state.steps + 1)

    def unfinished(state: _CustomState) -> Array:
        return (jnp.abs(state.best.gradient).max() > tolerance) & (state.steps < effort * _MOST_CUSTOM_STEPS)

    unseen = _Evaluation(start, jnp.asarray(jnp.inf, start.dtype), jnp.ones_like(start))
    first = _CustomState(start, jax.tree.map(jnp.asarray, optimizer.init(start)), best=unseen, steps=0)
    return lax.while_loop(unfinished, advance, first).best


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

    def whitened(step: Array) -> Array:
        return objective(placed(step))

    origin = jnp.zeros_like(start)
    if tolerance is None:
        tolerance = tight_tolerance(start)
    if optimizer is None:
        found = _lbfgs(whitened, origin, tolerance, effort)
    else:
        found = _custom(whitened, origin, tolerance, effort, optimizer)
    return Minimum(placed(found.point), found.value, jnp.abs(found.gradient).max() <= CLOSE_ENOUGH)


def gauss_newton_root(residuals: Callable[[Array], Array], point: Array) -> Array:
    """Return the root that whitens half the sum of these squared residuals, near a point."""
    jacobian = jax.jacfwd(residuals)(point)
    information = jacobian.T @ jacobian
    damping = max(_DAMPING, _LEAST_DAMPING * float(jnp.finfo(point.dtype).eps))
    return linalg.inverse_cholesky(information + damping * jnp.diag(jnp.diag(information)))


def implicit(objective: Callable[[Array, Any], Array], minimiser: Array, inputs: Any) -> Array:
    """Return ``minimiser`` with the derivative in ``inputs`` that keeps the objective's gradient at zero.

    ``objective(point, inputs)`` must close over nothing that is traced.
    """

    @jax.custom_jvp
    def solution(point: Array, _: Any) -> Array:
        return point

    @solution.defjvp
    @exact_products
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        _, values = primals
        _, change = tangents
        point = solution(*primals)
        _, moved = jax.jvp(lambda v: jax.grad(objective)(point, v), (values,), (change,))
        return point, -linalg.solve(jax.hessian(objective)(point, values), moved)

    return solution(lax.stop_gradient(minimiser), inputs)


@jax.custom_jvp
def without_derivative(inputs: Any) -> Any:
    """Return the inputs of a fit that weighs candidates. Differentiating through them raises."""
    return inputs


@without_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        'A fit with "auto", or with curves, has no derivative. Give its dim, rank or alpha as a number.'
    )
