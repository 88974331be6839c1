"""A fit under a weighted elastic net, with the derivatives of its current piece.

On a piece, the same rows stay on the plane and the same slopes at zero. The conditions for a minimum are then
smooth equations, and a few steps towards their root carry its derivatives of every order.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._linear import piece
from eqrjax.core._linear.interior_point import Effort
from eqrjax.core._linear.penalised_exact import (
    Duals,
    Kinks,
    Point,
    Problem,
    are_zero,
    each,
    minimise,
    newton_solver,
)
from eqrjax.core._linear.penalty import Penalty
from eqrjax.core._numerics.precision import exact_products
from eqrjax.core._numerics.trees import select

# In float32 the solve may end a few rows from its piece, so it is repeated on the kinks nearest to zero,
# magnified. They are about this many, within these distances, and it aims at this power of the epsilon.
_MAGNIFIED_ROWS = 30
_REACHES = 0.004, 0.1
_MAGNIFIED_DIGITS = 0.85
# Each step usually leaves under a tenth of the error.
_STEPS = 8


class Solution(NamedTuple):
    coef: Float[Array, " d"]
    converged: Array
    effort: Effort


class _Piece(NamedTuple):
    scores: Kinks
    firm: Kinks  # the stiffness of the pinned kinks, and zero for the rest
    loose: Kinks  # a slight stiffness of the rest, which settles a minimum that is not unique


def _magnified(problem: Problem, point: Point) -> tuple[Point, Kinks]:
    """Solve again near a point. Return the new one's duals, and which kinks were near enough to be pinned."""
    reach = min(max(_MAGNIFIED_ROWS / len(problem.matrix), _REACHES[0]), _REACHES[1])
    kinks = problem.kinks(point.coef)
    near = problem._replace(
        y=each(lambda kinks: jnp.clip(kinks / reach, -1, 1), kinks),
        squared=problem.squared * reach,
        pull=-problem.squared * point.coef,
    )
    again, converged, _ = minimise(near, _MAGNIFIED_DIGITS)
    return select(converged, again, point), each(lambda kinks: jnp.abs(kinks) < reach, kinks)


def _piece_at(problem: Problem, point: Point) -> _Piece:
    last, is_near = _magnified(problem, point) if piece.is_coarse(point.coef) else (point, (True, True))
    # The pinned kinks must be far stiffer than the squared penalty, which must not be lost in their rounding.
    least = jnp.min(problem.squared, where=problem.squared > 0, initial=jnp.inf)
    stiff = jnp.where(least < jnp.inf, least / jnp.finfo(least.dtype).eps ** 0.5, 1)

    def of_kinks(first: Duals, last: Duals, is_near: Any, kinks: Array, weights: Array, tau: Array) -> Any:
        # Either a kink or its dual's distance from a bound is all but zero, and the stiffness is their ratio.
        is_pinned = (last.stiffness() > 1) & is_near & (weights > 0)
        # The solver leaves alone a kink of no weight, whose score is the derivative in that weight.
        sides = jnp.where(weights > 0, last.below > last.above, kinks < 0)
        scores = jnp.where(is_pinned, last.score(tau), tau - sides)
        return scores, stiff * is_pinned, jnp.where(is_pinned, 0, first.stiffness() * weights)

    given = point.duals, last.duals, is_near, problem.kinks(point.coef), problem.weights, problem.tau
    scores, firm, loose = (Kinks(*pair) for pair in zip(*each(of_kinks, *given), strict=True))
    # A row's squared length is about the number of coefficients.
    total = loose.rows.sum() * len(point.coef) + loose.coef.sum()
    # With no squared penalty to disturb, they may stand further above the rounding.
    total *= jnp.where(least < jnp.inf, 1, jnp.finfo(least.dtype).eps ** 0.3)
    return _Piece(scores, firm, each(lambda weights: stiff * piece.slight(weights, total), loose))


def _root_near(coef: Array, problem: Problem, at: _Piece) -> Array:
    """Apply the method of multipliers, with a matrix that is constant. The answer's value is ``coef``."""
    fixed = lax.stop_gradient(problem)
    solve = newton_solver(fixed, each(jnp.add, at.firm, at.loose))
    zeros = each(jnp.zeros_like, at.scores)

    def shift(values: Any) -> Any:
        return jax.tree.map(lambda v: v - lax.stop_gradient(v), values)

    def step(state: tuple[Array, Kinks], is_first: Array) -> tuple[tuple[Array, Kinks], None]:
        coef, pulls = state
        forces = each(
            lambda w, s, tau, pull: w * (s + shift(tau)) + pull,
            problem.weights,
            at.scores,
            problem.tau,
            pulls,
        )
        moves = each(lambda k, firm: shift(k) * (is_first | (firm > 0)), problem.kinks(coef), at.firm)
        change = solve(moves, shift(problem.descent(coef, forces)))
        pulls = each(
            lambda pull, firm, k, moved: pull + firm * (k - moved), pulls, at.firm, moves, fixed.apply(change)
        )
        return (coef + change, pulls), None

    return lax.scan(step, (coef, zeros), jnp.arange(_STEPS) == 0)[0][0]


def _found(problem: Problem) -> tuple[Solution, Point]:
    point, converged, effort = minimise(problem)
    return Solution(jnp.where(are_zero(problem, point), 0, point.coef), converged, effort), point


@jax.custom_jvp
def _solve(problem: Problem) -> Solution:
    return _found(problem)[0]


@_solve.defjvp
@exact_products
def _solve_jvp(primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Solution, Solution]:
    fixed = lax.stop_gradient(primals[0])
    found, point = _found(fixed)
    at = _piece_at(fixed, point)

    def on_piece(problem: Problem) -> Solution:
        return found._replace(coef=jnp.where(are_zero(fixed, point), 0, _root_near(found.coef, problem, at)))

    return jax.jvp(on_piece, primals, tangents)


def solve_penalised(matrix: Array, y: Array, tau: Array, share: Array, penalty: Penalty) -> Solution:
    """Minimise Σ shareᵢ ρ(yᵢ − matrixᵢᵀb) + penalty(b), for a response and columns whose size is about one.

    Zeros are exact.
    """
    zeros = jnp.zeros_like(penalty.absolute)
    levels = Kinks(jnp.full_like(y, tau), zeros + 0.5)
    return _solve(
        Problem(matrix, Kinks(y, zeros), Kinks(share, 2 * penalty.absolute), levels, penalty.squared, zeros)
    )
