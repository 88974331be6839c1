"""The derivative of an exact fit, which almost everywhere stays pinned to the rows that it passes through.

The interior point ends near a vertex and not on it. In float32 that is too far to tell the rows on the plane
from their neighbours, so the simplex method goes the rest of the way.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from eqrjax.core._linear import band, simplex
from eqrjax.core._linear.interior_point import Operator, Solution
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.reductions import largest_at

# These are powers of the type's epsilon.
# A row is wholly on the plane if the interior point weighs it by more than the reciprocal of this one.
_PINNED_DIGITS = 0.4
# Where the optimum is not unique, too few rows pin it. The others settle the rest, with this weight in all.
_LOOSE_DIGITS = 0.65
# Each correction takes away all but a small share of what that weight, and rounding, do to a pinned fit.
_CORRECTIONS = 2


def _power(like: Array, digits: float) -> float:
    return arrays.epsilon(like) ** digits


def is_coarse(like: Array) -> bool:
    """Whether the interior point cannot tell which rows a fit of this type passes through."""
    return jnp.finfo(like.dtype).bits <= 32


def slight(weights: Array, total: Array) -> Array:
    """Scale the weights of the rows that are not pinned, so that they settle only what the others leave."""
    return _power(weights, _LOOSE_DIGITS) * weights / jnp.where(total > 0, total, 1)


def _vertex_near(
    residual: Array, tau: Array, weights: Array, design: Operator, columns_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return whether the rows nearest to a plane hold an optimum, and 1 for the rows that pin it."""
    shape = residual.shape
    residual, tau, weights = (values.ravel() for values in jnp.broadcast_arrays(residual, tau, weights))
    order = len(columns_at(jnp.zeros(1, jnp.int32)))
    size = band.band_size(len(residual), order)
    members = largest_at(jnp.where(weights > 0, -jnp.abs(residual), -jnp.inf), min(size, len(residual)))
    scores = (weights * (tau - (residual < 0))).at[members].set(weights[members] * (tau[members] - 0.5))
    spare = 0, size - len(members)
    near = simplex.Band(
        jnp.pad(columns_at(members), ((0, 0), spare)),
        jnp.pad(residual[members], spare),
        jnp.pad(weights[members], spare),
        pull=2 * design.transpose(scores.reshape(shape)),
    )
    optimum = simplex.minimise(near, band.jitter(jnp.abs(near.residual).max(), size))
    is_pinned = jnp.zeros_like(residual).at[members[optimum.basis]].set((~optimum.is_flat).astype(tau.dtype))
    return optimum.found, is_pinned.reshape(shape)


def pinning_weights(
    found: Solution,
    shrink: Array,
    columns_at: Callable[[Array], Array] | None,
    design: Operator,
    y: Array,
    tau: Array,
    count: Array,
) -> Array:
    """Return weights under which least squares gives the solution, on the rows before they were shrunk.

    ``columns_at`` gives the design's rows at some flat indexes of ``y``, as (d, any). It is None for a design
    with too many columns for the simplex method.
    """
    shrink = jnp.broadcast_to(shrink, y.shape)
    firm = jnp.minimum(found.pinning * shrink * _power(y, _PINNED_DIGITS), 1)
    if is_coarse(y) and columns_at is not None:
        residual, weights = y - design.apply(found.coef), jnp.where(shrink > 0, count, 0)
        is_found, is_pinned = _vertex_near(residual, tau, weights, design, columns_at)
        firm = jnp.where(is_found, is_pinned, firm)
    loose = (1 - firm) * found.pinning * count * shrink**2
    return firm + slight(loose, loose.sum())


def following(design: Operator, pinning: Array, moved: Array) -> Array:
    """Return the change in the coefficients that keeps the pinned rows on the plane, as residuals move."""
    solve = design.solver(pinning)
    firm = jnp.where(pinning > _power(pinning, _LOOSE_DIGITS), pinning, 0)
    change = solve(design.transpose(pinning * moved))
    for _ in range(_CORRECTIONS):
        change += solve(design.transpose(firm * (moved - design.apply(change))))
    return change
