"""A wide, random search for subspaces that may lie near the envelope's best mode."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._numerics.subspace import axes_of, in_use, tilt_spread

# Each row of noise that makes a candidate holds p Gumbel draws and these many uniform ones.
EXTRA_NOISE = 2
# Krylov sequences, as (power of the eigenvalues on the first vector, power on each next one). Starting at
# power 1 is partial least squares; starting at 0, the sequence contains the plain fit itself.
_KRYLOV = ((0.0, 1.0), (0.0, -1.0), (1.0, 1.0), (1.0, -1.0))
PARTIAL_LEAST_SQUARES = _KRYLOV.index((1.0, 1.0))
# Eigenvectors are drawn with odds (1 + t²) to a power up to this, for t the slope's t statistic.
_SHARPEST = 4.0
# A tilt is let go up to this many times the variance that the predictors allow near an eigenvector,
# because their likelihood has heavy tails.
_LOOSEST = 100.0
# Two candidates are the same if their squared sines of principal angles add up to less than this.
_DISTINCT = 0.25


class Summary(NamedTuple):
    """What the search knows of the data. All of it is in the eigenbasis of the predictors' scatter."""

    eigenvalues: Float[Array, " p"]
    estimate: Float[Array, " p"]  # the slopes of the plain fit
    variance: Float[Array, " p"]  # of each of those slopes
    rows: Float[Array, ""]
    active: Array


class _Assessed(NamedTuple):
    basis: Array
    score: Array
    found: Any


def _orthonormalise(columns: Array, multiplier: Array, is_krylov: Array, active: Array) -> Array:
    """Run Gram–Schmidt. In a Krylov sequence each column is first mixed with a multiple of the last."""

    def extend(a: Array, basis: Array) -> Array:
        column = jnp.where(is_krylov & (a > 0), multiplier * basis[:, a - 1], columns[:, a])
        # The second pass removes what rounding left in the first.
        for _ in range(2):
            column -= basis @ (column @ basis)
            column /= jnp.linalg.norm(column)
        return basis.at[:, a].set(jnp.where(active[a], column, 0))

    return lax.fori_loop(0, len(active), extend, jnp.zeros_like(columns))


def candidate(index: Array, noise: Array, summary: Summary) -> Float[Array, "p width"]:
    """Return one orthonormal candidate, in the eigenbasis, from a row of uniform noise.

    The first few are Krylov subspaces of the plain fit. The rest are sets of eigenvectors, tilted to take
    in the slopes along the other eigenvectors; in every fourth, the plain fit replaces one of them.
    """
    eigenvalues, estimate, variance, rows, active = summary
    p, width = len(eigenvalues), len(active)
    sharpness = _SHARPEST * noise[p]
    looseness = _LOOSEST ** noise[p + 1]
    score = sharpness * jnp.log1p(estimate**2 / variance) - jnp.log(-jnp.log(noise[:p]))
    _, pivots = lax.top_k(score, width)
    axes = axes_of(pivots, active, eigenvalues)
    spread, free = tilt_spread(eigenvalues, axes, rows, 0)
    eta = estimate @ axes
    reach = looseness * free * spread**2 * eta[None, :]
    columns = axes + reach * (estimate / (reach @ eta + variance))[:, None]

    is_krylov = index < len(_KRYLOV)
    first_power, next_power = jnp.asarray(_KRYLOV, eigenvalues.dtype)[jnp.minimum(index, len(_KRYLOV) - 1)]
    relative = eigenvalues / eigenvalues[p // 2]
    first = jnp.where(is_krylov, relative**first_power, 1) * estimate
    columns = jnp.where((is_krylov | (index % 4 == 0)) & in_use(1, width)[None, :], first[:, None], columns)
    return _orthonormalise(columns, relative**next_power, is_krylov, active)


def best_distinct(bases: Array, scores: Array, count: int) -> Array:
    """Return the indexes of the best candidates, passing over any that repeats a better one."""
    scores = jnp.where(jnp.isfinite(scores), scores, -jnp.inf)
    bases = jnp.nan_to_num(bases)
    # Repeats fall behind every distinct candidate, but stay ahead of those that failed.
    handicap = 1 + scores.max() - jnp.where(scores > -jnp.inf, scores, jnp.inf).min()

    def pick(remaining: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(remaining)
        overlap = jnp.square(jnp.einsum("cpa,pb->cab", bases, bases[best])).sum(axis=(1, 2))
        return remaining - handicap * (overlap > overlap[best] - _DISTINCT), best

    _, chosen = lax.scan(pick, scores, None, length=count)
    return chosen


def search(
    noise: Array,
    assess: Callable[[Array], tuple[Array, Any]],
    summary: Summary,
    count: int,
    first: int | None = None,
) -> Any:
    """Assess one candidate for each row of noise, and return what ``assess`` made of the best ``count``.

    ``assess`` returns a score and any pytree.
    The candidate numbered ``first`` comes first whatever its score, if it has one.
    """

    def one(inputs: tuple[Array, Array]) -> _Assessed:
        index, row = inputs
        basis = candidate(index, row, summary)
        return _Assessed(basis, *assess(basis))

    candidates = lax.map(one, (jnp.arange(len(noise)), noise))
    scores = candidates.score
    if first is not None:
        scores = scores.at[first].add(jnp.nanmax(scores) - scores[first] + 1)
    chosen = best_distinct(candidates.basis, scores, count)
    return jax.tree.map(lambda values: values[chosen], candidates.found)
