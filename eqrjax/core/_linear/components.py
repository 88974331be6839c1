"""Orthonormal combinations of the predictors: principal components, and those of partial least squares."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram, whiten
from eqrjax.core._numerics.subspace import split_columns

# A combination whose sd is below this many units of rounding in the predictors' total is taken as zero.
_ROUNDING = 1000


class Components(NamedTuple):
    """Columns of unit mean square, orthogonal under the weights. One that does not exist is all zero.

    The first is constant, and those of the kept predictors come next.
    """

    scores: Float[Array, "n m"]
    loadings: Float[Array, "1+p m"]  # scores = [1, X] @ loadings
    variance: Float[Array, " m"]  # along a loading of unit length; infinite where no penalty is to reach

    def joined(self, other: "Components") -> "Components":
        return Components(*(jnp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))


class Partialled(NamedTuple):
    """The intercept and the kept columns, and what they leave unexplained of the other predictors."""

    fixed: Components
    rest: Float[Array, "n q"]
    projection: Float[Array, "fixed q"]  # rest = the other predictors − fixed.scores @ projection
    share: Float[Array, " n"]  # the rows' weights, which add up to one

    @property
    def total_variance(self) -> Array:
        return (self.share @ jnp.square(self.rest)).sum()

    @property
    def least_variance(self) -> Array:
        """Anything less is rounding."""
        limits = jnp.finfo(self.rest.dtype)
        size = self.total_variance + jnp.square(self.projection).sum()
        return (_ROUNDING * limits.eps) ** 2 * size + limits.tiny


def partial_out(X: Array, weights: Array, keep: tuple[int, ...]) -> Partialled:
    kept, inside = split_columns(X.shape[1], keep)
    share = weights / weights.sum()
    design = whiten(X[:, kept], weights)
    # This is the identity, but for the derivative that `whiten` leaves out.
    root = linalg.inverse_cholesky(gram(design.matrix, share)).T
    scores = design.matrix @ root
    loadings = jnp.zeros((1 + X.shape[1], len(root)), X.dtype)
    loadings = loadings.at[np.append(0, kept + 1)].set(design.transform @ root)
    fixed = Components(scores, loadings, jnp.full(len(root), jnp.inf, X.dtype))
    projection = (scores * share[:, None]).T @ X[:, inside]
    return Partialled(fixed, X[:, inside] - scores @ projection, projection, share)


def _with_fixed(data: Partialled, keep: tuple[int, ...], scores: Array, directions: Array) -> Components:
    """Return all the components, given those for which scores = rest @ directions."""
    _, inside = split_columns(len(data.fixed.loadings) - 1, keep)
    loadings = (-data.fixed.loadings @ (data.projection @ directions)).at[inside + 1].add(directions)
    length = jnp.square(directions).sum(axis=0)
    variance = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
    return data.fixed.joined(Components(scores, loadings, variance))


def principal_axes(data: Partialled) -> linalg.Spectrum:
    """Return the variances of the other predictors' principal components and their axes, as constants."""
    values, vectors = linalg.right_singular(data.rest * jnp.sqrt(lax.stop_gradient(data.share))[:, None])
    variance = jnp.square(values)
    return linalg.Spectrum(jnp.where(variance > data.least_variance, variance, 0), vectors)


def principal_components(data: Partialled, keep: tuple[int, ...], axes: linalg.Spectrum) -> Components:
    exists = axes.values > 0
    directions = axes.vectors * jnp.where(exists, lax.rsqrt(jnp.where(exists, axes.values, 1)), 0)[None, :]
    return _with_fixed(data, keep, data.rest @ directions, directions)


class _Deflation(NamedTuple):
    scores: Float[Array, "width n"]
    directions: Float[Array, "width q"]
    residuals: Float[Array, "2 n"]


def _unit(vector: Array, square: Array, least: Array | float) -> Array:
    """Divide by the root of ``square``, or return zeros if that is no more than ``least``."""
    exists = square > least
    return jnp.where(exists, vector * lax.rsqrt(jnp.where(exists, square, 1)), 0)


def _leading_direction(covariances: Float[Array, "2 q"]) -> Array:
    """Return the leading singular vector of two rows, in closed form so that it has a derivative."""
    products = covariances @ covariances.T
    tiny = jnp.finfo(products.dtype).tiny ** 0.25
    angle = jnp.arctan2(2 * products[0, 1], products[0, 0] - products[1, 1] + tiny**2) / 2
    direction = jnp.cos(angle) * covariances[0] + jnp.sin(angle) * covariances[1]
    return _unit(direction, direction @ direction, tiny**4)


def partial_least_squares(
    data: Partialled, keep: tuple[int, ...], responses: Float[Array, "2 n"], width: int
) -> Components:
    """Return the first ``width`` components for two responses, of which the second may be zero.

    Each is the combination of the predictors that covaries most with what the earlier ones leave of the
    responses. In the population they span the responses' envelope (Cook, Helland and Su, 2013).
    """
    fixed, rest, _, share = data
    least = data.least_variance

    def extend(k: Array, state: _Deflation) -> _Deflation:
        direction = _leading_direction((state.residuals * share[None, :]) @ rest)
        score = rest @ direction
        # One pass of Gram–Schmidt leaves too much behind when the predictors are nearly dependent.
        for _ in range(2):
            overlap = state.scores @ (share * score)
            score = score - overlap @ state.scores
            direction = direction - overlap @ state.directions
        variance = share @ jnp.square(score)
        score = _unit(score, variance, least)
        return _Deflation(
            scores=state.scores.at[k].set(score),
            directions=state.directions.at[k].set(_unit(direction, variance, least)),
            residuals=state.residuals - jnp.outer(state.residuals @ (share * score), score),
        )

    n, q = rest.shape
    state = _Deflation(
        scores=jnp.zeros((width, n), rest.dtype),
        directions=jnp.zeros((width, q), rest.dtype),
        residuals=responses - (responses * share[None, :]) @ fixed.scores @ fixed.scores.T,
    )
    if width:
        state = lax.fori_loop(0, width, extend, state)
    return _with_fixed(data, keep, state.scores.T, state.directions.T)
