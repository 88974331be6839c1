"""Subspaces, and the charts in which they are ordinary matrices.

A basis has a fixed number of columns, its width. Only the first ``dim`` are in use and the rest are zero,
so that one compiled program serves every dimension up to the width.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import Design, weighted_mean
from eqrjax.core._numerics.random_draws import choose


class RotatedDesign(NamedTuple):
    design: Design
    rotation: Float[Array, "p p"]  # the eigenvectors of the enveloped predictors' scatter matrix
    eigenvalues: Float[Array, " p"]


def split_columns(p: int, keep: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the indexes of the columns kept outside the envelope, and of those inside."""
    kept = np.isin(np.arange(p), np.arange(p)[list(keep)])
    return np.flatnonzero(kept), np.flatnonzero(~kept)


def rotated_design(X: Array, weights: Array, keep: tuple[int, ...]) -> RotatedDesign:
    """Return the working design, and the scatter matrix's eigenvectors and eigenvalues.

    The design's columns are the intercept, the kept predictors, and the principal components of the rest.
    """
    kept, enveloped = split_columns(X.shape[1], keep)
    center = weighted_mean(X, weights)
    centered = X - center[None, :]
    singular, rotation = linalg.right_singular(centered[:, enveloped] * jnp.sqrt(weights)[:, None])
    # LAPACK's signs are arbitrary; fixing them makes a seed mean the same on every platform.
    rotation *= jnp.sign(rotation[jnp.abs(rotation).argmax(axis=0), np.arange(len(enveloped))])[None, :]
    identity = jnp.eye(X.shape[1], dtype=X.dtype)
    slopes = jnp.concatenate([identity[:, kept], identity[:, enveloped] @ rotation], axis=1)
    transform = block_diag(jnp.ones((1, 1), X.dtype), slopes).at[0, 1:].set(-center @ slopes)
    matrix = jnp.concatenate([jnp.ones((len(X), 1), X.dtype), centered @ slopes], axis=1)
    return RotatedDesign(Design(matrix, transform), rotation, singular**2)


def slope_span(basis: Array, fixed: int) -> Array:
    """Return the map to working coefficients from ``fixed`` unrestricted ones followed by η."""
    return block_diag(jnp.eye(fixed, dtype=basis.dtype), basis)


def restricted_fit(basis: Array, active: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
    """Return the mode of a normal on the working coefficients within a subspace, and its log volume there."""
    fixed = len(mean) - len(basis)
    span = slope_span(basis, fixed)
    pulled = span.T @ precision
    root = linalg.inverse_cholesky(padded(pulled @ span, jnp.pad(active, (fixed, 0), constant_values=True)))
    return span @ ((root @ (pulled @ mean)) @ root), jnp.log(jnp.diag(root)).sum()


def in_use(dim: Any, width: int) -> Bool[Array, "... width"]:
    return jnp.arange(width) < dim


def padded(gram: Array, active: Array) -> Array:
    """Put ones on the diagonal of the unused columns, which leaves determinants and solves as they were."""
    return gram + jnp.diag(~active).astype(gram.dtype)


def orthonormal(basis: Array, active: Array) -> Array:
    return basis @ linalg.inverse_cholesky(padded(basis.T @ basis, active)).T


def complement_of_vector(unit: Float[Array, " p"]) -> Float[Array, "p p-1"]:
    """Return an orthonormal basis of all that is orthogonal to a unit vector, by one reflection."""
    mirror = unit.at[0].add(jnp.where(unit[0] < 0, -1, 1).astype(unit.dtype))
    return (jnp.eye(len(unit), dtype=unit.dtype) - jnp.outer(mirror, mirror) / jnp.abs(mirror[0]))[:, 1:]


def axes_of(pivots: Int[Array, " width"], active: Array, like: Array) -> Float[Array, "p width"]:
    """Return the basis made of the coordinate axes ``pivots``; ``like`` has one entry for each axis."""
    return ((jnp.arange(len(like))[:, None] == pivots[None, :]) & active[None, :]).astype(like.dtype)


def _eliminate_rows(basis: Array, pick: Callable[[Any, Array], Array], inputs: Array) -> Array:
    """Pick one row for each input, each time from what is orthogonal to the rows already picked."""

    def take(remaining: Array, given: Array) -> tuple[Array, Array]:
        lengths = jnp.square(remaining).sum(axis=1)
        pivot = pick(given, lengths)
        row = remaining[pivot] * lax.rsqrt(lengths[pivot] + jnp.finfo(basis.dtype).tiny)
        return remaining - jnp.outer(remaining @ row, row), pivot

    _, pivots = lax.scan(take, basis, inputs)
    return pivots


def draw_pivots(uniforms: Float[Array, " width"], basis: Float[Array, "p any"]) -> Int[Array, " width"]:
    """Draw a set of rows with probability det(basis[rows])², in random order.

    ``basis @ basis.T`` must be a projection. Entries past its rank mean nothing.
    """
    return _eliminate_rows(basis, choose, uniforms)


def leading_pivots(basis: Float[Array, "p width"]) -> Int[Array, " width"]:
    """Return the rows whose chart holds an orthonormal basis most comfortably, chosen greedily."""
    return _eliminate_rows(basis, lambda _, lengths: jnp.argmax(lengths), basis[0])


def tilt_from(basis: Array, axes: Array, active: Array) -> Array:
    """Return the A for which axes + A spans the same space as ``basis``, and is zero in the pivot rows."""
    block = axes.T @ basis
    return linalg.solve(padded(block @ block.T, active), block @ basis.T).T - axes


def tilt_spread(eigenvalues: Array, axes: Array, count: Array, stiffness: Any) -> tuple[Array, Array]:
    """Return the sd of each entry of a tilt given ``count`` rows of predictors, and which entries are free.

    Tilting eigenvector i towards eigenvector j has information n(λᵢ − λⱼ)²/(λᵢλⱼ). The uniform prior and
    the choice of chart add p + 2.
    """
    free = (axes.sum(axis=1) == 0)[:, None] & (axes.sum(axis=0) > 0)[None, :]
    ratio = jnp.where(free, (eigenvalues @ axes)[None, :] / eigenvalues[:, None], 1)
    return lax.rsqrt(count * (ratio + 1 / ratio - 2) + len(eigenvalues) + 2 + stiffness), free


def exchange(pivots: Array, rows: Array, slot: Array, entering: Array) -> tuple[Array, Array]:
    """Make ``entering`` the pivot of one column, and hand its row to the pivot that leaves."""
    index = jnp.arange(len(rows))
    source = jnp.where(index == pivots[slot], entering, jnp.where(index == entering, pivots[slot], index))
    return jnp.where(jnp.arange(len(pivots)) == slot, entering, pivots), rows[source]
