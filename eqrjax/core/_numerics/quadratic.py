"""A small convex quadratic program, by a primal–dual interior point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._numerics import linalg

_MOST_STEPS = 60
# Each step aims at this share of the present gap, and goes at most this share of the way to the boundary.
_CENTRING = 0.1
_TO_BOUNDARY = 0.99
# The mean gap is closed to this power of the type's precision. Closer, the Newton system loses its digits.
_GAP_DIGITS = 0.5


class _Point(NamedTuple):
    x: Array
    slack: Array
    multiplier: Array
    infeasibility: Array  # the share of the first point's that is left
    steps: Array | int


def nearest_feasible(rows: Float[Array, "m d"], least: Float[Array, " m"]) -> Float[Array, " d"]:
    """Return the shortest x with ``rows @ x ≥ least``, for a problem whose natural unit is about one."""
    lengths = jnp.linalg.norm(rows, axis=1)
    rows, least = rows / lengths[:, None], least / lengths
    tolerance = float(jnp.finfo(rows.dtype).eps) ** _GAP_DIGITS
    size = 1 + jnp.maximum(least, 0).max()

    def advance(point: _Point) -> _Point:
        x, slack, multiplier, infeasibility, steps = point
        aim = _CENTRING * jnp.mean(slack * multiplier)
        stiffness, shortfall = multiplier / slack, least + slack - rows @ x
        normal = jnp.eye(len(x), dtype=x.dtype) + (rows.T * stiffness[None, :]) @ rows
        move = linalg.solve(normal, (aim / slack + stiffness * shortfall) @ rows - x)
        of_slack = rows @ move - shortfall
        of_multiplier = aim / slack - multiplier - stiffness * of_slack
        worst = jnp.maximum(-of_slack / slack, -of_multiplier / multiplier).max()
        length = _TO_BOUNDARY / jnp.maximum(worst, _TO_BOUNDARY)
        moved = x + length * move, slack + length * of_slack, multiplier + length * of_multiplier
        # A step that rounding has spoilt ends the search where it is.
        is_sound = jnp.isfinite(move).all()
        kept = (jnp.where(is_sound, new, old) for new, old in zip(moved, point, strict=False))
        return _Point._make(
            [*kept, infeasibility * (1 - length), jnp.where(is_sound, steps + 1, _MOST_STEPS)]
        )

    def unfinished(point: _Point) -> Array:
        is_open = (jnp.mean(point.slack * point.multiplier) > tolerance) | (
            point.infeasibility > tolerance**2
        )
        return is_open & (point.steps < _MOST_STEPS)

    slack = jnp.maximum(-least, size)
    first = _Point(jnp.zeros_like(rows[0]), slack, size**2 / slack, jnp.ones_like(size), 0)
    return lax.while_loop(unfinished, advance, first).x
