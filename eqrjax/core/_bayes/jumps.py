"""Moves of the envelope that hold the slopes fixed, and so never look at the response.

Write the envelope as the span of β and of Δ, orthogonal to β. The predictors draw Δ towards sets of
eigenvectors of their scatter restricted to β's complement. Each set is a mode, and these moves jump
between them.
"""

from typing import NamedTuple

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
# One each for the pivot that leaves, the one that enters, and the acceptance.
_UNIFORMS_AN_ATTEMPT = 3


class Attempt(NamedTuple):
    """The uniform draws for one proposal to exchange a pivot.

    The first attempt exchanges a pivot with itself, to find the density where the chain stands.
    """

    slot: Array
    entering: Array
    accept: Array
    is_first: Array


def uniforms_for(exchanges: int) -> int:
    """Return how many uniform draws `attempts_from` turns into this many exchanges."""
    return _UNIFORMS_AN_ATTEMPT * (exchanges + 1)


def attempts_from(uniforms: Array) -> Attempt:
    slot, entering, accept = uniforms.reshape(-1, _UNIFORMS_AN_ATTEMPT).T
    return Attempt(slot, entering, accept, is_first=jnp.arange(len(slot)) == 0)


class _Subspace(NamedTuple):
    """Δ as its pivots and its standardised tilt from them, and the basis that it makes with β."""

    pivots: Array
    rows: Array
    basis: Array
    log_density: Array


def uniforms_needed(width: int) -> int:
    return width - 1 + uniforms_for(_JUMPS)


def jump(uniforms: Array, slopes: Array, basis: Array, scale: Array, model: Envelope) -> Array:
    """Return a new basis, not orthonormal, of a subspace that holds ``slopes``. ``basis`` is orthonormal."""
    p, width = basis.shape
    active = model.active[1:]
    unit = slopes / jnp.linalg.norm(slopes)
    frame = complement_of_vector(unit)
    eigenvalues, vectors = linalg.eigh((frame.T * model.eigenvalues[None, :]) @ frame)
    frame = frame @ vectors
    # They interlace the full eigenvalues, unless rounding has pushed a tiny one below.
    eigenvalues = jnp.maximum(eigenvalues, model.eigenvalues[-1])

    def geometry(pivots: Array) -> tuple[Array, Array, Array]:
        axes = axes_of(pivots, active, eigenvalues)
        return axes, *tilt_spread(eigenvalues, axes, model.regression.rows, stiffness(model))

    def attempt(current: _Subspace, draws: Attempt) -> tuple[_Subspace, None]:
        slot = choose(draws.slot, active)
        entering = choose(draws.entering, axes_of(current.pivots, active, eigenvalues).sum(axis=1) == 0)
        entering = jnp.where(draws.is_first, current.pivots[slot], entering)
        pivots, rows = exchange(current.pivots, current.rows, slot, entering)
        axes, spread, free = geometry(pivots)
        proposed = jnp.column_stack([unit, frame @ (axes + jnp.where(free, spread * rows, 0))])
        # Powers of the volume: −(p − 1)/2 for the uniform distribution, and −1 for drawing this chart.
        density = log_subspace(proposed, scale, model, -(p + 1) / 2)
        density += jnp.where(free, jnp.log(spread), 0).sum()
        accept = jnp.log(draws.accept) < density - current.log_density
        return select(accept, _Subspace(pivots, rows, proposed, density), current), None

    rest = frame.T @ basis
    pivots = draw_pivots(uniforms[: width - 1], rest)
    axes, spread, free = geometry(pivots)
    rows = jnp.where(free, tilt_from(rest, axes, active) / spread, 0)
    first = _Subspace(pivots, rows, basis, jnp.asarray(-jnp.inf, basis.dtype))
    last, _ = lax.scan(attempt, first, attempts_from(uniforms[width - 1 :]))
    return jnp.where(active.any(), last.basis, basis)
