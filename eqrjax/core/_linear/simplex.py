"""The simplex method, for a median regression on a few rows that the other rows pull on.

It minimises Σ wᵢ |rᵢ − zᵢᵀb| − pullᵀb. As in Barrodale and Roberts (1974), the plane rests on d rows, its
basis. A pivot lets one of them go, and moves the plane past as many rows as lower the loss. From a start near
the optimum that takes about 2d pivots, each of which costs only two products with the rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

# A pivot tries the nearest row in each of this many groups, which is nearly as good as sorting all the rows.
GROUPS = 8
_MOST_PIVOTS_PER_COEFFICIENT = 12
# These are powers of the type's epsilon. An edge is flat if its slope is below the first, as a share of its
# row's weight. A row that the edge moves by less than the second would make the basis singular.
_FLAT_DIGITS = 0.6
_PIVOT_DIGITS = 0.45
_NO_ROW = -1


class Band(NamedTuple):
    """The number of rows is a multiple of ``GROUPS``."""

    columns: Float[Array, "d m"]
    residual: Float[Array, " m"]
    weights: Float[Array, " m"]
    pull: Float[Array, " d"]


class Optimum(NamedTuple):
    coef: Float[Array, " d"]
    signs: Float[Array, " m"]  # the dual: w · sign(residual), or for a row of the basis a value between ±w
    basis: Int[Array, " d"]
    is_flat: Bool[Array, " d"]  # whether the plane can leave each of those rows at no cost
    found: Bool[Array, ""]  # there may be no minimum, if the pull is more than these rows can balance
    pivots: Int[Array, ""]


class _Vertex(NamedTuple):
    """Edge j moves the fit at the j-th row of the basis by one, and keeps it at the others."""

    edges: Float[Array, "d d"]
    basis: Int[Array, " d"]
    basis_weights: Float[Array, " d"]  # zero where there is no row yet
    residual: Float[Array, " m"]
    signs: Float[Array, " m"]  # w · sign(residual), and zero in the basis
    pivots: Int[Array, ""]
    moving: Bool[Array, ""]


def _digits(values: Array, share: float) -> float:
    return float(jnp.finfo(values.dtype).eps) ** share


def _forces(vertex: _Vertex, band: Band) -> Array:
    """Return how fast the loss of all rows outside the basis falls along each edge."""
    return vertex.edges @ (band.pull + band.columns @ vertex.signs)


def _distances(vertex: _Vertex, band: Band, moves: Array, length: Array) -> Array:
    """Return the step at which the plane meets each row, for a direction that ``moves`` the fit at each."""
    is_approached = vertex.signs * moves > _digits(moves, _PIVOT_DIGITS) * length * band.weights
    return jnp.where(is_approached, jnp.maximum(vertex.residual / moves, 0), jnp.inf)


def _longest_step(distances: Array, costs: Array, descent: Array) -> Array:
    """Return a far step up to which the loss still falls, or −1 if the plane meets no row.

    The loss falls at the rate ``descent`` at first, and each row that is passed takes its cost off that.
    """
    trials = distances.reshape(-1, GROUPS).min(axis=0)
    spent = jnp.where(distances[None, :] < trials[:, None], costs[None, :], 0).sum(axis=1)
    return jnp.where((spent <= descent) & (trials < jnp.inf), trials, -1).max()


def _pivot(vertex: _Vertex, band: Band) -> _Vertex:
    forces = _forces(vertex, band)
    descents = jnp.abs(forces) - vertex.basis_weights
    lengths = jnp.sqrt(jnp.square(vertex.edges).sum(axis=1))
    # The steepest edge leaves, except that those with no row yet go first.
    steepness = (descents - _digits(forces, _FLAT_DIGITS) * vertex.basis_weights) / lengths
    steepness = jnp.where(vertex.basis == _NO_ROW, jnp.inf, steepness)
    leaving = jnp.argmax(steepness)
    force, descent, length, steepest = jnp.stack([forces, descents, lengths, steepness])[:, leaving]
    edge = vertex.edges[leaving]
    sign = jnp.where(force < 0, -1, 1).astype(edge.dtype)

    moves = sign * (edge @ band.columns)
    distances = _distances(vertex, band, moves, length)
    step = _longest_step(distances, 2 * vertex.signs * moves, descent)
    entering = jnp.argmax(distances == step)
    moving = (steepest > 0) & (step >= 0)

    rows = jnp.arange(len(moves))
    signs = jnp.where(distances < step, -vertex.signs, vertex.signs)
    signs = jnp.where(rows == vertex.basis[leaving], -sign * band.weights, signs)
    signs = jnp.where(rows == entering, 0, signs)
    overlaps = vertex.edges @ band.columns[:, entering]
    new_edge = edge / overlaps[leaving]
    is_replaced = jnp.arange(len(edge)) == leaving
    moved = _Vertex(
        edges=jnp.where(
            is_replaced[:, None], new_edge[None, :], vertex.edges - jnp.outer(overlaps, new_edge)
        ),
        basis=jnp.where(is_replaced, entering.astype(jnp.int32), vertex.basis),
        basis_weights=jnp.where(is_replaced, band.weights[entering], vertex.basis_weights),
        residual=vertex.residual - step * moves,
        signs=signs,
        pivots=vertex.pivots + 1,
        moving=moving,
    )
    return jax.tree.map(lambda new, old: jnp.where(moving, new, old), moved, vertex._replace(moving=moving))


def _to_the_middle(vertex: _Vertex, band: Band, forces: Array, is_flat: Array) -> Array:
    """Return the move from an optimal vertex to the middle of all optima, which is zero if there is one.

    For a median of an even number of rows, or of several such groups, that is the usual midpoint.
    """

    def room_along(direction: Array) -> Array:
        nearest = _distances(vertex, band, direction @ band.columns, jnp.linalg.norm(direction)).min()
        return jnp.where(nearest < jnp.inf, nearest, 0)

    flat_edges = jnp.where(is_flat, jnp.sign(forces), 0)[:, None] * vertex.edges
    across = jax.vmap(room_along)(flat_edges) @ flat_edges
    return room_along(across) / 2 * across


def minimise(band: Band, jitter: Float[Array, " m"]) -> Optimum:
    """Find the optimum, starting from b = 0.

    ``jitter`` breaks ties among the residuals, on which the pivots could stall. It is no larger than their
    rounding, and the answer is for the residuals without it.
    """
    order = len(band.columns)
    residual = band.residual + jitter
    first = _Vertex(
        edges=jnp.eye(order, dtype=residual.dtype),
        basis=jnp.full(order, _NO_ROW, jnp.int32),
        basis_weights=jnp.zeros(order, residual.dtype),
        residual=residual,
        signs=jnp.where(residual < 0, -band.weights, band.weights),
        pivots=jnp.zeros((), jnp.int32),
        moving=jnp.asarray(True),
    )

    def unfinished(vertex: _Vertex) -> Array:
        return vertex.moving & (vertex.pivots < _MOST_PIVOTS_PER_COEFFICIENT * (order + 1))

    last = lax.while_loop(unfinished, lambda vertex: _pivot(vertex, band), first)
    forces = _forces(last, band)
    is_balanced = jnp.abs(forces) <= (1 + 2 * _digits(forces, _FLAT_DIGITS)) * last.basis_weights
    is_flat = jnp.abs(forces) >= (1 - _digits(forces, _FLAT_DIGITS)) * last.basis_weights
    in_basis = jnp.arange(len(residual))[:, None] == last.basis[None, :]
    return Optimum(
        coef=band.residual[last.basis] @ last.edges + _to_the_middle(last, band, forces, is_flat),
        signs=last.signs - jnp.where(in_basis, forces[None, :], 0).sum(axis=1),
        basis=last.basis,
        is_flat=is_flat,
        found=(is_balanced & (last.basis != _NO_ROW)).all(),
        pivots=last.pivots,
    )
