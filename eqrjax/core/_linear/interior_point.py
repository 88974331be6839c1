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
from eqrjax.core._numerics.design import gram_of
from eqrjax.core._numerics.loss import check_loss

# Typical fits take 10 to 25 iterations; extreme levels with heavy tails and 10⁶ rows, about 100.
_MOST_ITERATIONS = 300
# A restart regains half the digits that the type holds, so this many span the range of float64.
_MOST_RESTARTS = 40
# How far towards the boundary a step may go: the first while the gap is wide, and the second at the end.
_STEP_FRACTIONS = 0.99, 0.99995
# Both parts of each residual start this far from zero, as a share of the mean absolute residual.
_FIRST_SLACK = 0.1


class Operator(NamedTuple):
    """A design A whose columns have about unit mean square."""

    apply: Callable[[Array], Array]  # b → A b
    transpose: Callable[[Array], Array]  # v → Aᵀ v
    gram: Callable[[Array], Array]  # w → Aᵀ diag(w) A


def dense(columns: Float[Array, "d n"]) -> Operator:
    """Return the design with these columns. Under ``vmap``, its products are fastest with the rows last."""
    return Operator(lambda b: b @ columns, lambda v: jnp.inner(v, columns), gram_of(columns))


class Solution(NamedTuple):
    coef: Array
    pinning: Array  # weights under which least squares gives `coef`: all but zero off the fitted plane
    converged: Array
    iterations: Array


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


def _in_one_pass(largest: tuple[Array, ...] = (), sums: tuple[Array, ...] = ()) -> list[Array]:
    """Return the maximum (or zero, if that is more) of each of ``largest``, then the sum of each of ``sums``.

    XLA makes one loop of a joint reduction and the arithmetic that feeds it. It can vectorise a maximum of
    integers but not one of floats, and positive floats are in the same order as their bits.
    """
    # These steer the iteration but not its limit, so they need no derivative.
    largest, sums = lax.stop_gradient((largest, sums))
    dtype, split = (largest + sums)[0].dtype, len(largest)
    bits = jnp.dtype(f"int{8 * dtype.itemsize}")
    operands = [*(lax.bitcast_convert_type(values, bits) for values in largest), *sums]
    found = lax.reduce(
        operands,
        [jnp.zeros((), values.dtype) for values in operands],
        lambda a, b: [*map(lax.max, a[:split], b[:split]), *map(lax.add, a[split:], b[split:])],
        range(operands[0].ndim),
    )
    return [lax.bitcast_convert_type(value, dtype) for value in found]


def _pinning(point: _Iterate) -> Array:
    return point.above * (point.below / (point.negative * point.below + point.positive * point.above))


def _imbalance(point: _Iterate, tau: Array) -> Array:
    """Return count · (a − (1 − τ)), which the constraint makes orthogonal to the design."""
    return tau * point.above - (1 - tau) * point.below


def _advance(point: _Iterate, design: Operator, tau: Array, count: Array, pull: Any) -> _Iterate:
    """Take one predictor–corrector step.

    Its time goes on passes over the rows, so the algebra is arranged for few divisions and few sums.
    """
    above, below, positive, negative = point[1:5]
    residual, total = positive - negative, count.sum()
    scaling = 1 / (negative * below + positive * above)
    # The product of `above` and `below` alone would overflow for a large count.
    pinning = above * (below * scaling)
    normal = design.gram(pinning)
    # Where the optimum is not unique the normal equations become singular. This proximal term shortens
    # the step along the optimal face, and leaves the problem as it is.
    proximal = 4 * len(normal) * jnp.finfo(normal.dtype).eps * jnp.diag(normal)
    root = linalg.inverse_cholesky(normal + jnp.diag(proximal))

    fraction = jnp.clip(1 - point.gap / total, *_STEP_FRACTIONS)

    def step_length(worst_ratio: Array) -> Array:
        return fraction / jnp.maximum(worst_ratio, fraction)

    # The predictor raises `above` by the share `rise` of itself, and lowers `below` by the share `fall`.
    right = design.transpose(pinning * residual + _imbalance(point, tau)) + pull
    push = scaling * (residual - design.apply(root.T @ (root @ right)))
    rise, fall, trial = push * below, push * above, push * above * below
    worst_primal, worst_dual, gain = _in_one_pass(
        largest=(jnp.where(push < 0, -rise, fall), jnp.where(push < 0, -fall, rise)), sums=(trial * residual,)
    )
    primal, dual = step_length(worst_primal), step_length(1 + worst_dual)
    # The gap that the predictor would leave; its terms of second order sum to zero under the constraint.
    left = 1 - dual + (dual - primal) * gain / point.gap
    barrier = jnp.clip(left, 0, 1) ** 3 * point.gap / (2 * total) * count

    aim_above, aim_below = barrier + trial * negative * (1 + rise), barrier - trial * positive * (1 - fall)
    correction = scaling * below * aim_above - scaling * above * aim_below
    step = root.T @ (root @ (right + design.transpose(correction)))
    shift = correction + pinning * (residual - design.apply(step))
    shift_negative = (aim_above - negative * (above + shift)) / above
    shift_positive = (aim_below - positive * (below - shift)) / below
    worst_primal, *worst_duals = _in_one_pass(
        largest=(
            shift / jnp.where(shift < 0, -above, below),
            -shift_negative / negative,
            -shift_positive / positive,
        )
    )
    primal, dual = step_length(worst_primal), step_length(jnp.maximum(*worst_duals))

    above, below = above + primal * shift, below - primal * shift
    positive, negative = positive + dual * shift_positive, negative + dual * shift_negative
    gap, loss = _in_one_pass(
        sums=(above * negative + below * positive, count * check_loss(positive - negative, tau))
    )
    coef = point.coef + dual * step
    return _Iterate(coef, above, below, positive, negative, gap, loss, point.converged, point.iterations + 1)


def _iterate(
    design: Operator,
    residual: Array,
    tau: Array,
    count: Array,
    pull: Any,
    allowed_gap: Callable[[_Iterate], Array],
    most: Any,
) -> _Iterate:
    """Minimise Σ count · ρ(residual − A b) − pullᵀb, for residuals whose mean size is about one."""

    def advance(point: _Iterate) -> _Iterate:
        point = _advance(point, design, tau, count, pull)
        return point._replace(converged=point.gap <= allowed_gap(point))

    def unfinished(point: _Iterate) -> Array:
        return ~point.converged & jnp.isfinite(point.gap) & (point.iterations < most)

    above, below = count * (1 - tau), count * tau
    positive, negative = jnp.maximum(residual, 0) + _FIRST_SLACK, jnp.maximum(-residual, 0) + _FIRST_SLACK
    gap = jnp.sum(above * negative + below * positive)
    origin = jnp.zeros_like(design.transpose(residual))
    first = _Iterate(
        origin, above, below, positive, negative, gap, gap, ~residual.any(), jnp.zeros((), jnp.int32)
    )
    return lax.while_loop(unfinished, advance, first)


def minimise_tilted(design: Operator, y: Array, pull: Array, most: int) -> tuple[Array, Array]:
    """Minimise Σ |y − A b|/2 − pullᵀb. Also return whether a minimum was found, since there may be none."""
    size, half, eps = jnp.abs(y).mean(), jnp.asarray(0.5, y.dtype), float(jnp.finfo(y.dtype).eps)
    last = _iterate(
        design, y / size, half, jnp.ones_like(y), pull, lambda _: jnp.asarray(eps**0.6 * len(y)), most
    )
    # The dual starts outside its constraint, so a small gap alone proves nothing.
    violation = jnp.abs(design.transpose(_imbalance(last, half)) + pull).max()
    return size * last.coef, last.converged & (violation <= eps**0.4)


def _solve_from(
    previous: Solution, design: Operator, residual: Array, tau: Array, count: Array
) -> tuple[Solution, Array]:
    """Improve on a solution whose residuals are given; also return their mean size."""
    eps, total = float(jnp.finfo(residual.dtype).eps), count.sum()
    size = jnp.sum(count * jnp.abs(residual)) / total

    def allowed_gap(point: _Iterate) -> Array:
        # An outlier can be nearly all of the loss without moving the fit, so the gap must also be small
        # against the fitted values themselves.
        fitted = total * jnp.abs(previous.coef / size + point.coef).max()
        return eps**0.8 * jnp.minimum(point.loss, fitted) + eps**1.5 * total

    last = _iterate(
        design, residual / jnp.where(size == 0, 1, size), tau, count, 0.0, allowed_gap, _MOST_ITERATIONS
    )
    iterations = previous.iterations + last.iterations
    return Solution(previous.coef + size * last.coef, _pinning(last), last.converged, iterations), size


def minimise_check_loss(design: Operator, y: Array, tau: Array, count: Array, start: Array) -> Solution:
    """Minimise Σ count · ρ(y − A b) over b.

    ``y`` may have any shape, ``count`` has the same, and ``tau`` broadcasts against it. A row with count k
    is treated exactly as k equal rows.
    """
    eps = float(jnp.finfo(y.dtype).eps)
    smallest = jnp.min(jnp.where(y == 0, jnp.inf, jnp.abs(y)))

    # Wild outliers make the residuals so large that rounding swamps the answer. A row counts only through
    # the side of the plane that it is on, so the solve is then repeated with far rows pulled in.
    def restart(state: tuple[Solution, Array, Array, Array]) -> tuple[Solution, Array, Array, Array]:
        previous, reach, _, restarts = state
        residual = jnp.clip(y - design.apply(previous.coef), -reach, reach)
        solution, size = _solve_from(previous, design, residual, tau, count)
        swamped = size * eps ** (1 / 3) > jnp.abs(solution.coef).max() + smallest
        return solution, size * eps**0.5, solution.converged & swamped, restarts + 1

    zero = jnp.zeros((), jnp.int32)
    unsolved = Solution(start, jnp.zeros_like(y), jnp.asarray(False), zero)
    first = unsolved, jnp.asarray(jnp.inf, y.dtype), jnp.asarray(True), zero
    solution, _, swamped, _ = lax.while_loop(lambda s: s[2] & (s[3] < _MOST_RESTARTS), restart, first)
    return solution._replace(converged=solution.converged & ~swamped & jnp.isfinite(solution.coef).all())
