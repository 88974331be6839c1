"""Mehrotra's predictor–corrector method for the linear program behind any check-loss fit.

It solves the dual, max rᵀa subject to Aᵀa = Aᵀ(1 − τ) and 0 ≤ a ≤ 1 (Portnoy and Koenker, 1997). The design
A is given as three functions, so that a structured one need never be built.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, products_with_rows_last
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.reductions import in_one_pass

# Typical fits take 10 to 25 iterations; extreme levels with heavy tails and 10⁶ rows, about 100.
_MOST_ITERATIONS = 300
# A restart regains half the digits that the type holds, so this many span the range of float64.
_MOST_RESTARTS = 40
# How far towards the boundary a step may go, while the gap is wide and at the end.
_FIRST_FRACTION = 0.99
_LAST_FRACTION = 0.99995
# Such long steps can cycle between two corners, as at an extreme level with heavy tails. So after
# `_PATIENCE` iterations a step goes only `_CAUTIOUS_FRACTION` of the way, which keeps it off the boundary.
_PATIENCE = 100
_CAUTIOUS_FRACTION = 0.9
# Both parts of each residual start this far from zero, as a share of the mean absolute residual.
_FIRST_SLACK = 0.1
# The proximal term is this many units of rounding for each coefficient, which elimination cannot cancel.
_PROXIMAL_ROUNDING = 4

# Tolerances are powers of the type's epsilon, so each is a share of the digits that the type holds.
# The duality gap closes to this share of the loss, or to the floor for each row if the fit is perfect.
_GAP_DIGITS = 0.8
_GAP_FLOOR_DIGITS = 1.5
# A fit is swamped if it is this much smaller than its residuals. A restart clips them this much smaller.
_SWAMPED_DIGITS = 1 / 3
_RESTART_DIGITS = 0.5
# A row of no weight counts for this little, which no sum of such rows can make matter.
_VANISHING_DIGITS = 1.5


class Operator(NamedTuple):
    """A design A whose columns have about unit mean square."""

    apply: Callable[[Array], Array]  # b → A b
    transpose: Callable[[Array], Array]  # v → Aᵀ v
    solver: Callable[[Array], Callable[[Array], Array]]  # w → the function that applies (Aᵀ diag(w) A)⁻¹


def solver_of(normal: Float[Array, "d d"]) -> Callable[[Array], Array]:
    """Return the function that solves normal equations with this matrix.

    Where the optimum is not unique they become singular. A proximal term then shortens the step along the
    optimal face, and leaves the problem as it is.
    """
    proximal = _PROXIMAL_ROUNDING * len(normal) * jnp.finfo(normal.dtype).eps * jnp.diag(normal)
    root = linalg.inverse_cholesky(normal + jnp.diag(proximal))
    return lambda right: root.T @ (root @ right)


def dense(columns: Float[Array, "d n"]) -> Operator:
    """Return the design with these columns. Under ``vmap``, its products are fastest with the rows last."""
    products = products_with_rows_last(columns)
    return Operator(
        apply=lambda b: b @ columns,
        transpose=lambda v: jnp.inner(v, columns),
        solver=lambda w: solver_of(gram(columns.T, w, products)),
    )


def plain(matrix: Float[Array, "n d"]) -> Operator:
    """Do as `dense`, for a design that is used too few times to pay for a table of products."""
    return Operator(lambda b: matrix @ b, lambda v: v @ matrix, lambda w: solver_of(gram(matrix, w)))


class Effort(NamedTuple):
    """How an exact solver ended. ``gap`` is its duality gap, as a share of the objective."""

    iterations: Any
    gap: Any


class CountedRows(NamedTuple):
    """Weighted rows as the solver takes them: scaled by ``shrink``, and each counted ``counts`` times."""

    matrix: Float[Array, "n d"]
    y: Float[Array, " n"]
    counts: Float[Array, " n"]
    shrink: Float[Array, " n"]


def row_counts(weights: Array) -> tuple[Array, Array]:
    """Split weights into how often the solver counts each row, and the factor by which it scales the row.

    Counting matches repeated rows even where the optimum is not unique. Scaling keeps a negligible row from
    blocking a step.
    """
    weights = weights / jnp.minimum(weights.max(), 1)
    vanishing = float(jnp.finfo(weights.dtype).eps) ** _VANISHING_DIGITS
    return jnp.where(weights == 0, vanishing, jnp.maximum(weights, 1)), jnp.minimum(weights, 1)


def counted_rows(matrix: Array, y: Array, weights: Array) -> CountedRows:
    """Apply `row_counts`. A row of no weight becomes a vanishing share of another, and so changes no step."""
    counts, shrink = row_counts(weights)
    # Taking the row by its index would gather a design that is sharded.
    is_heaviest = jnp.arange(len(y)) == jnp.argmax(weights)
    stand_in, its_y = (
        jnp.where(is_heaviest[:, None], matrix, 0).sum(axis=0),
        jnp.where(is_heaviest, y, 0).sum(),
    )
    is_absent = shrink == 0
    return CountedRows(
        matrix=jnp.where(is_absent[:, None], stand_in[None, :], matrix * shrink[:, None]),
        y=jnp.where(is_absent, its_y, y * shrink),
        counts=counts,
        shrink=shrink,
    )


class Solution(NamedTuple):
    coef: Array
    pinning: Array  # for each count: huge on the fitted plane, and all but zero off it
    converged: Array
    iterations: Array
    gap: Array


class _Iterate(NamedTuple):
    coef: Array
    above: Array  # the dual a, times the row's count: it tends to the count above the plane, and to 0 below
    below: Array  # the count less `above`, kept apart so that it too is accurate near zero
    positive: Array  # the residual is positive − negative
    negative: Array
    gap: Array
    loss: Array
    converged: Array
    iterations: Array


class _NewtonSystem(NamedTuple):
    """What the predictor and the corrector of one step share."""

    residual: Array
    scaling: Array
    pinning: Array
    solve: Callable[[Array], Array]  # the normal equations
    right: Array  # their right side, for the predictor
    fraction: Array  # how far towards the boundary a step may go

    def step_length(self, worst_ratio: Array) -> Array:
        return self.fraction / jnp.maximum(worst_ratio, self.fraction)


class _Restart(NamedTuple):
    solution: Solution
    reach: Array  # residuals are clipped to this size
    swamped: Array
    restarts: Array


def _pinning(point: _Iterate) -> Array:
    return point.above * (point.below / (point.negative * point.below + point.positive * point.above))


def _imbalance(point: _Iterate, tau: Array) -> Array:
    """Return count · (a − (1 − τ)), which the constraint makes orthogonal to the design."""
    return tau * point.above - (1 - tau) * point.below


def _newton_system(point: _Iterate, design: Operator, tau: Array, count: Array) -> _NewtonSystem:
    residual = point.positive - point.negative
    scaling = 1 / (point.negative * point.below + point.positive * point.above)
    # The product of `above` and `below` alone would overflow for a large count.
    pinning = point.above * (point.below * scaling)
    fraction = jnp.clip(1 - point.gap / count.sum(), _FIRST_FRACTION, _LAST_FRACTION)
    fraction = jnp.where(point.iterations < _PATIENCE, fraction, _CAUTIOUS_FRACTION)
    right = design.transpose(pinning * residual + _imbalance(point, tau))
    return _NewtonSystem(residual, scaling, pinning, design.solver(pinning), right, fraction)


def _predict(point: _Iterate, system: _NewtonSystem, design: Operator, count: Array) -> tuple[Array, Array]:
    """Try a step with no barrier. Return the corrector's aims for above · negative and below · positive."""
    push = system.scaling * (system.residual - design.apply(system.solve(system.right)))
    # The predictor raises `above` by the share `rise` of itself, and lowers `below` by the share `fall`.
    rise, fall = push * point.below, push * point.above
    trial = fall * point.below
    worst_primal, worst_dual, gain = in_one_pass(
        largest=(jnp.where(push < 0, -rise, fall), jnp.where(push < 0, -fall, rise)),
        sums=(trial * system.residual,),
    )
    primal, dual = system.step_length(worst_primal), system.step_length(1 + worst_dual)
    # The gap that the predictor would leave; its terms of second order sum to zero under the constraint.
    left = 1 - dual + (dual - primal) * gain / point.gap
    barrier = jnp.clip(left, 0, 1) ** 3 * point.gap / (2 * count.sum()) * count
    aim_above = barrier + trial * point.negative * (1 + rise)
    aim_below = barrier - trial * point.positive * (1 - fall)
    return aim_above, aim_below


def _advance(point: _Iterate, design: Operator, tau: Array, count: Array) -> _Iterate:
    """Take one predictor–corrector step.

    Its time goes on passes over the rows, so the algebra is arranged for few divisions and few sums.
    """
    system = _newton_system(point, design, tau, count)
    aim_above, aim_below = _predict(point, system, design, count)

    above, below = point.above, point.below
    positive, negative = point.positive, point.negative
    correction = system.scaling * below * aim_above - system.scaling * above * aim_below
    step = system.solve(system.right + design.transpose(correction))
    shift = correction + system.pinning * (system.residual - design.apply(step))
    shift_negative = (aim_above - negative * (above + shift)) / above
    shift_positive = (aim_below - positive * (below - shift)) / below
    worst_primal, worst_negative, worst_positive = in_one_pass(
        largest=(
            shift / jnp.where(shift < 0, -above, below),
            -shift_negative / negative,
            -shift_positive / positive,
        )
    )
    primal = system.step_length(worst_primal)
    dual = system.step_length(jnp.maximum(worst_negative, worst_positive))

    above, below = above + primal * shift, below - primal * shift
    positive, negative = positive + dual * shift_positive, negative + dual * shift_negative
    gap, loss = in_one_pass(
        sums=(above * negative + below * positive, count * check_loss(positive - negative, tau))
    )
    coef = point.coef + dual * step
    return _Iterate(coef, above, below, positive, negative, gap, loss, point.converged, point.iterations + 1)


def _iterate(
    design: Operator, residual: Array, tau: Array, count: Array, allowed_gap: Callable[[_Iterate], Array]
) -> _Iterate:
    """Minimise Σ count · ρ(residual − A b), for residuals whose mean size is about one."""

    def advance(point: _Iterate) -> _Iterate:
        point = _advance(point, design, tau, count)
        return point._replace(converged=point.gap <= allowed_gap(point))

    def unfinished(point: _Iterate) -> Array:
        return ~point.converged & jnp.isfinite(point.gap) & (point.iterations < _MOST_ITERATIONS)

    above, below = count * (1 - tau), count * tau
    positive = jnp.maximum(residual, 0) + _FIRST_SLACK
    negative = jnp.maximum(-residual, 0) + _FIRST_SLACK
    gap = jnp.sum(above * negative + below * positive)
    first = _Iterate(
        coef=jnp.zeros_like(design.transpose(residual)),
        above=above,
        below=below,
        positive=positive,
        negative=negative,
        gap=gap,
        loss=gap,
        converged=~residual.any(),
        iterations=jnp.zeros((), jnp.int32),
    )
    return lax.while_loop(unfinished, advance, first)


def _relative_gap(last: _Iterate, total: Any) -> Array:
    """Return the gap as a share of the loss or, for a perfect fit, of what rounding leaves of it."""
    floor = float(jnp.finfo(last.gap.dtype).eps) ** (_GAP_FLOOR_DIGITS - _GAP_DIGITS) * total
    return jnp.where(last.converged & (last.iterations == 0), 0, last.gap / (last.loss + floor))


def _solve_from(
    previous: Solution, design: Operator, residual: Array, tau: Array, count: Array
) -> tuple[Solution, Array]:
    """Improve on a solution whose residuals are given; also return their mean size."""
    eps = float(jnp.finfo(residual.dtype).eps)
    total = count.sum()
    size = jnp.sum(count * jnp.abs(residual)) / total

    def allowed_gap(point: _Iterate) -> Array:
        # An outlier can be nearly all of the loss without moving the fit, so the gap must also be small
        # against the fitted values themselves.
        fitted = total * jnp.abs(previous.coef / size + point.coef).max()
        return eps**_GAP_DIGITS * jnp.minimum(point.loss, fitted) + eps**_GAP_FLOOR_DIGITS * total

    scaled = residual / jnp.where(size == 0, 1, size)
    last = _iterate(design, scaled, tau, count, allowed_gap)
    iterations = previous.iterations + last.iterations
    coef = previous.coef + size * last.coef
    return Solution(
        coef, _pinning(last) / count, last.converged, iterations, _relative_gap(last, total)
    ), size


def minimise_check_loss(design: Operator, y: Array, tau: Array, count: Array, start: Array) -> Solution:
    """Minimise Σ count · ρ(y − A b) over b.

    ``y`` may have any shape, ``count`` has the same, and ``tau`` broadcasts against it. A row with count k
    is treated exactly as k equal rows.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    smallest = jnp.min(jnp.where(y == 0, jnp.inf, jnp.abs(y)))

    # Wild outliers make the residuals so large that rounding swamps the answer. A row counts only through
    # the side of the plane that it is on, so the solve is then repeated with far rows pulled in.
    def restart(state: _Restart) -> _Restart:
        residual = jnp.clip(y - design.apply(state.solution.coef), -state.reach, state.reach)
        solution, size = _solve_from(state.solution, design, residual, tau, count)
        swamped = size * eps**_SWAMPED_DIGITS > jnp.abs(solution.coef).max() + smallest
        reach = size * eps**_RESTART_DIGITS
        return _Restart(solution, reach, solution.converged & swamped, state.restarts + 1)

    def unfinished(state: _Restart) -> Array:
        return state.swamped & (state.restarts < _MOST_RESTARTS)

    zero = jnp.zeros((), jnp.int32)
    unsolved = Solution(
        start,
        pinning=jnp.zeros_like(y),
        converged=jnp.asarray(False),
        iterations=zero,
        gap=jnp.ones((), y.dtype),
    )
    first = _Restart(unsolved, reach=jnp.asarray(jnp.inf, y.dtype), swamped=jnp.asarray(True), restarts=zero)
    last = lax.while_loop(unfinished, restart, first)
    converged = last.solution.converged & ~last.swamped & jnp.isfinite(last.solution.coef).all()
    return last.solution._replace(converged=converged)
