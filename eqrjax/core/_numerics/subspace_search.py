"""A wide, random search for subspaces that may lie near the envelope's best mode."""

from collections.abc import Callable
from typing import Any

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


def _orthonormalise(columns: Array, multiplier: Array, is_krylov: Array, active: Array) -> Array:
    """Run Gram–Schmidt. In a Krylov sequence each column is first mixed with a multiple of the last."""

    def extend(a: Array, basis: Array) -> Array:
        column = jnp.where(is_krylov & (a > 0), multiplier * basis[:, a - 1], columns[:, a])
        for _ in range(2):
            column -= basis @ (column @ basis)
            column /= jnp.linalg.norm(column)
        return basis.at[:, a].set(jnp.where(active[a], column, 0))

    return lax.fori_loop(0, len(active), extend, jnp.zeros_like(columns))


def candidate(
    index: Array,
    noise: Array,
    eigenvalues: Array,
    estimate: Array,
    variance: Array,
    count: Array,
    active: Array,
) -> Float[Array, "p width"]:
    """Return one orthonormal candidate, in the eigenbasis, from a row of uniform noise.

    The first few are Krylov subspaces of the plain fit. The rest are sets of eigenvectors, tilted to take
    in the slopes along the other eigenvectors; in every fourth, the plain fit replaces one of them.
    """
    p, width = len(eigenvalues), len(active)
    sharpness, looseness = _SHARPEST * noise[p], _LOOSEST ** noise[p + 1]
    score = sharpness * jnp.log1p(estimate**2 / variance) - jnp.log(-jnp.log(noise[:p]))
    axes = axes_of(lax.top_k(score, width)[1], active, eigenvalues)
    spread, free = tilt_spread(eigenvalues, axes, count, 0)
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

    return lax.scan(pick, scores, None, length=count)[1]


def search(
    noise: Array,
    assess: Callable[[Array], tuple[Array, Any]],
    summary: tuple[Array, Array, Array, Array, Array],
    count: int,
    first: int | None = None,
) -> Any:
    """Assess one candidate for each row of noise, and return what ``assess`` made of the best ``count``.

    ``summary`` is the last five arguments of ``candidate``, and ``assess`` returns a score and any pytree.
    The candidate numbered ``first`` comes first whatever its score, if it has one.
    """

    def one(inputs: tuple[Array, Array]) -> tuple[Array, Array, Any]:
        basis = candidate(*inputs, *summary)
        return basis, *assess(basis)

    bases, scores, found = lax.map(one, (jnp.arange(len(noise)), noise))
    if first is not None:
        scores = scores.at[first].add(jnp.nanmax(scores) - scores[first] + 1)
    chosen = best_distinct(bases, scores, count)
    return jax.tree.map(lambda values: values[chosen], found)
