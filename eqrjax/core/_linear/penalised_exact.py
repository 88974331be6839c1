"""An interior point for the check loss under a weighted elastic net, with any number of predictors.

An absolute penalty is the check loss at one half of a row that holds only that slope. So the problem is a
sum of n + d kinks and a quadratic, and Mehrotra's method treats all the kinks alike.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._linear.interior_point import Effort
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.trees import select

_MOST_ITERATIONS = 200
# How far towards the boundary a step may go.
_FRACTION = 0.995
# Tolerances are powers of the type's epsilon. The method aims at the first, and the second is good enough.
_AIMED_DIGITS = 0.7
_ENOUGH_DIGITS = 0.4
# Proximal terms of these sizes, on the slopes and the dual, keep the equations within what rounding allows.
# They change the steps, and not the minimum.
_PROXIMAL_DIGITS = 0.85
_SOFTNESS_DIGITS = 0.5
# Woodbury's identity loses most digits of an unpenalised slope, which this many corrections regain.
_REFINEMENTS = 2
# A perfect fit has an objective of zero, so the gap is measured against at least this share of a unit loss.
_LEAST_OBJECTIVE = 1e-6
# An outlier can be nearly all of the loss without moving the fit, so there it counts as this at most.
_FARTHEST = 1e3
# At the end either a slope or its dual's distance from the bound is all but zero. This ratio tells which.
_ZERO_RATIO = 1e-3


class Kinks(NamedTuple):
    """A value for each row, and one for each coefficient. Joining them would gather sharded rows."""

    rows: Float[Array, " n"]
    coef: Float[Array, " d"]


def each(function: Callable[..., Any], *kinks: Any) -> Any:
    """Apply a function to the rows' values, and to the coefficients'."""
    return Kinks(*map(function, *kinks))


def _total(weights: Kinks, values: Kinks) -> Array:
    return weights.rows @ values.rows + weights.coef @ values.coef


class Problem(NamedTuple):
    """Minimise Σ weights · ρ(kinks) + Σ squared · b²/2 − pullᵀb, where the kinks are y − (matrix b, b)."""

    matrix: Float[Array, "n d"]
    y: Kinks
    weights: Kinks
    tau: Kinks
    squared: Float[Array, " d"]
    pull: Float[Array, " d"]

    def apply(self, coef: Array) -> Kinks:
        return Kinks(self.matrix @ coef, coef)

    def kinks(self, coef: Array) -> Kinks:
        return each(jnp.subtract, self.y, self.apply(coef))

    def descent(self, coef: Array, forces: Kinks) -> Array:
        """Return the gradient, negated, if the kinks pull with these weighted duals."""
        return forces.rows @ self.matrix + forces.coef - self.squared * coef + self.pull


class Duals(NamedTuple):
    """The state of some kinks, or a step from it."""

    above: Array  # tends to one where the kink is positive, and to zero where it is negative
    below: Array  # one less `above`, kept apart so that it too is accurate near zero
    positive: Array  # the kink is positive − negative
    negative: Array

    def products(self) -> Array:
        return self.above * self.negative + self.below * self.positive

    def stiffness(self) -> Array:
        """How fast the dual moves with its kink: huge at a kink that the optimum sits on."""
        softness = jnp.finfo(self.above.dtype).eps ** _SOFTNESS_DIGITS
        return 1 / (self.positive / self.below + self.negative / self.above + softness)

    def score(self, tau: Array) -> Array:
        return tau * self.above - (1 - tau) * self.below


class Point(NamedTuple):
    """An iterate, or a step from one."""

    coef: Array
    duals: Any  # the `Duals` of the rows and of the coefficients, as `Kinks`

    def moved(self, step: "Point", length: Array) -> "Point":
        return jax.tree.map(lambda value, change: value + length * change, self, step)

    def gap(self, problem: Problem) -> Array:
        return _total(problem.weights, each(Duals.products, self.duals))

    def imbalance(self, problem: Problem) -> Array:
        scores = each(Duals.score, self.duals, problem.tau)
        return problem.descent(self.coef, each(jnp.multiply, problem.weights, scores))


class _State(NamedTuple):
    point: Point
    best: Point
    error: Array  # of the best
    iterations: Array | int


def newton_solver(problem: Problem, stiffness: Kinks) -> Callable[[Kinks, Array], Array]:
    """Return the function of (e, g) that solves (AᵀDA + Q) b = AᵀDe + g, in the smaller of n and d."""
    matrix = problem.matrix
    n, order = matrix.shape
    on_rows, on_coef = stiffness
    limits = jnp.finfo(matrix.dtype)
    proximal = limits.eps**_PROXIMAL_DIGITS * (on_rows @ jnp.square(matrix) + on_rows.max())
    diagonal = on_coef + problem.squared + proximal

    if order <= n:
        root = linalg.inverse_cholesky(gram(matrix, on_rows) + jnp.diag(diagonal))
        return lambda moves, pull: (
            root.T @ (root @ ((on_rows * moves.rows) @ matrix + on_coef * moves.coef + pull))
        )

    scaled = matrix * jnp.sqrt(on_rows)[:, None]
    halved = scaled * lax.rsqrt(diagonal)[None, :]
    root = linalg.inverse_cholesky(halved @ halved.T + jnp.eye(n, dtype=matrix.dtype))

    def by_woodbury(of_rows: Array, of_coef: Array) -> Array:
        alone = of_coef / diagonal
        return alone + (root.T @ (root @ (of_rows - scaled @ alone))) @ scaled / diagonal

    def solve(moves: Kinks, pull: Array) -> Array:
        of_rows = jnp.sqrt(on_rows) * moves.rows
        of_coef = on_coef * moves.coef + pull

        def refine(_: Array, coef: Array) -> Array:
            error = (of_rows - scaled @ coef) @ scaled + of_coef - diagonal * coef
            return coef + by_woodbury(jnp.zeros_like(of_rows), error)

        return lax.fori_loop(0, _REFINEMENTS, refine, by_woodbury(of_rows, of_coef))

    return solve


def _longest_step(point: Point, step: Point) -> Array:
    def worst(duals: Duals, changes: Duals) -> Array:
        return reduce(
            jnp.maximum, (-change / value for value, change in zip(duals, changes, strict=True))
        ).max()

    return _FRACTION / jnp.maximum(jnp.maximum(*each(worst, point.duals, step.duals)), _FRACTION)


def _dual_step(duals: Duals, move: Array, aims: tuple[Array, Array], weights: Array) -> Duals:
    above, below, positive, negative = duals
    rise = duals.stiffness() * move
    changes = (aims[1] - positive * (below - rise)) / below, (aims[0] - negative * (above + rise)) / above
    # A kink that does not count must not shorten the step.
    return Duals(*(jnp.where(weights > 0, change, 0) for change in (rise, -rise, *changes)))


def _advance(problem: Problem, point: Point) -> Point:
    solve = newton_solver(problem, each(lambda w, duals: w * duals.stiffness(), problem.weights, point.duals))
    imbalance = point.imbalance(problem)
    kinks = problem.kinks(point.coef)

    def towards(aims: Any) -> Point:
        """Return Newton's step for which above · negative and below · positive meet a pair of aims."""
        moves = each(lambda k, aim, at: k + aim[0] / at.above - aim[1] / at.below, kinks, aims, point.duals)
        coef = solve(moves, imbalance)
        left = each(jnp.subtract, moves, problem.apply(coef))
        return Point(coef, each(_dual_step, point.duals, left, aims, problem.weights))

    trial = towards([(0, 0)] * 2)
    gap = point.gap(problem)
    left = point.moved(trial, _longest_step(point, trial)).gap(problem) / gap
    barrier = left**3 * gap / (2 * sum(each(jnp.sum, problem.weights)))
    step = towards([(barrier - t.above * t.negative, barrier - t.below * t.positive) for t in trial.duals])
    return point.moved(step, _longest_step(point, step))


def _error(problem: Problem, point: Point) -> Array:
    """Return about how far the objective is above its minimum, as a share of itself."""
    kinks = each(lambda kinks: jnp.clip(kinks, -_FARTHEST, _FARTHEST), problem.kinks(point.coef))
    loss = _total(problem.weights, each(check_loss, kinks, problem.tau))
    objective = loss + problem.squared @ jnp.square(point.coef) / 2 + _LEAST_OBJECTIVE
    imbalance = jnp.abs(point.imbalance(problem))
    # Under a squared penalty, the imbalance could move a slope only so far.
    moves = jnp.fmin(jnp.abs(point.coef), imbalance / problem.squared)
    return (point.gap(problem) + imbalance @ moves) / objective


def minimise(problem: Problem, digits: float = _AIMED_DIGITS) -> tuple[Point, Array, Effort]:
    """Return the best point, and whether it is good enough. It has no derivative."""
    eps = float(jnp.finfo(problem.matrix.dtype).eps)

    def advance(state: _State) -> _State:
        point = _advance(problem, state.point)
        error = _error(problem, point)
        # Near the end, rounding can undo a step's gain.
        is_better = error < state.error
        best = select(is_better, point, state.best)
        return _State(point, best, jnp.where(is_better, error, state.error), state.iterations + 1)

    def unfinished(state: _State) -> Array:
        gap = state.point.gap(problem)
        is_alive = jnp.isfinite(gap) & (gap > eps * _LEAST_OBJECTIVE)
        return (state.error > eps**digits) & is_alive & (state.iterations < _MOST_ITERATIONS)

    def start(kinks: Array, tau: Array) -> Duals:
        return Duals(1 - tau, tau, jnp.maximum(kinks, 0) + 1, jnp.maximum(-kinks, 0) + 1)

    origin = jnp.zeros_like(problem.squared)
    first = Point(origin, each(start, problem.y, problem.tau))
    last = lax.while_loop(unfinished, advance, _State(first, first, jnp.asarray(jnp.inf, origin.dtype), 0))
    effort = Effort(jnp.asarray(last.iterations, jnp.int32), last.error)
    return last.best, last.error <= eps**_ENOUGH_DIGITS, effort


def are_zero(problem: Problem, point: Point) -> Array:
    """Return which coefficients the absolute penalty holds at zero."""
    inside = jnp.minimum(point.duals.coef.above, point.duals.coef.below)
    return (problem.weights.coef > 0) & (jnp.abs(point.coef) < _ZERO_RATIO * inside)
