"""Moves of the envelope that hold the slopes fixed, and so never look at the response.

Write the envelope as the span of β and of Δ, orthogonal to β. The predictors draw Δ towards sets of
eigenvectors of their scatter restricted to β's complement. Each set is a mode, and these moves jump
between them.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._bayes.envelope_posterior import Envelope, log_subspace, stiffness
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.random_draws import choose
from eqrjax.core._numerics.subspace import (
    axes_of,
    complement_of_vector,
    draw_pivots,
    exchange,
    tilt_from,
    tilt_spread,
)
from eqrjax.core._numerics.trees import select

_JUMPS = 6


def uniforms_needed(width: int) -> int:
    return width - 1 + 3 * (_JUMPS + 1)


def jump(uniforms: Array, slopes: Array, basis: Array, scale: Array, model: Envelope) -> Array:
    """Return a new basis, not orthonormal, of a subspace that holds ``slopes``. ``basis`` is orthonormal."""
    p, width = basis.shape
    active = model.active[1:]
    unit = slopes / jnp.linalg.norm(slopes)
    frame = complement_of_vector(unit)
    eigenvalues, vectors = linalg.eigh((frame.T * model.eigenvalues[None, :]) @ frame)
    # They interlace the full eigenvalues, unless rounding has pushed a tiny one below.
    frame, eigenvalues = frame @ vectors, jnp.maximum(eigenvalues, model.eigenvalues[-1])

    def geometry(pivots: Array) -> tuple[Array, Array, Array]:
        axes = axes_of(pivots, active, eigenvalues)
        return axes, *tilt_spread(eigenvalues, axes, model.regression.weights.sum(), stiffness(model))

    def attempt(current: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, None]:
        pivots, rows, _, log_density = current
        (slot_draw, entering_draw, accept_draw), first = inputs
        slot = choose(slot_draw, active)
        entering = choose(entering_draw, axes_of(pivots, active, eigenvalues).sum(axis=1) == 0)
        # The first pass exchanges a pivot with itself, to find the density where the chain stands.
        pivots, rows = exchange(pivots, rows, slot, jnp.where(first, pivots[slot], entering))
        axes, spread, free = geometry(pivots)
        proposed = jnp.column_stack([unit, frame @ (axes + jnp.where(free, spread * rows, 0))])
        # Powers of the volume: −(p − 1)/2 for the uniform distribution, and −1 for drawing this chart.
        density = (
            log_subspace(proposed, scale, model, -(p + 1) / 2) + jnp.where(free, jnp.log(spread), 0).sum()
        )
        accept = jnp.log(accept_draw) < density - log_density
        return select(accept, (pivots, rows, proposed, density), current), None

    rest = frame.T @ basis
    pivots = draw_pivots(uniforms[: width - 1], rest)
    axes, spread, free = geometry(pivots)
    rows = jnp.where(free, tilt_from(rest, axes, active) / spread, 0)
    first = pivots, rows, basis, jnp.asarray(-jnp.inf, basis.dtype)
    inputs = uniforms[width - 1 :].reshape(-1, 3), jnp.arange(_JUMPS + 1) == 0
    moved = lax.scan(attempt, first, inputs)[0][2]
    return jnp.where(active.any(), moved, basis)
