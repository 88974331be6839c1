"""Exact fits of several levels at once, whose coefficients are tied together linearly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._linear.exact_qr import count_and_shrink
from eqrjax.core._linear.interior_point import Operator, Solution, minimise_check_loss
from eqrjax.core._numerics.blocked_vmap import HEAVY_ROWS, in_blocks
from eqrjax.core._numerics.design import as_floats, gram, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.levels import level_grams


class CompositeFit(NamedTuple):
    intercept: Float[Array, " K"]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def solve_tied(
    matrix: Array, y: Array, taus: Array, weights: Array, tie: Float[Array, "K d free"], start: Array
) -> Solution:
    """Minimise the total check loss of ``tie @ b`` over b. A column of zeros is left alone."""
    count, shrink = count_and_shrink(weights)
    rows, idle = matrix * shrink[:, None], ~tie.any(axis=(0, 1))
    design = Operator(
        lambda b: rows @ (tie @ b).T,
        lambda v: jnp.tensordot(v.T @ rows, tie, 2),
        lambda w: (
            jnp.tensordot(tie, level_grams(rows, w) @ tie, ((0, 1), (0, 1))) + jnp.diag(idle).astype(w.dtype)
        ),
    )
    spread = jnp.ones_like(taus)[None, :]
    return minimise_check_loss(
        design, (y * shrink)[:, None] * spread, taus[None, :], count[:, None] * spread, start
    )


@jax.jit
@in_blocks(HEAVY_ROWS)
def composite_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
) -> CompositeFit:
    """Minimise Σₖ Σᵢ wᵢ ρₖ(yᵢ − interceptₖ − xᵢᵀ coef) exactly: one set of slopes for all levels.

    The design of nK rows is never built, so memory grows as n(K + p).

    References
    ----------
    Zou and Yuan (2008), Composite quantile regression and the oracle model selection theory.
    """
    X, y, taus = as_floats(X, y, taus)
    weights, levels = row_weights(weights, y), len(taus)
    design = whiten(X, weights)
    count, shrink = count_and_shrink(weights)
    rows = design.matrix * shrink[:, None]
    constant, slopes = rows[:, 0], rows[:, 1:]

    def normal_matrix(w: Array) -> Array:
        corner = (w * constant[:, None]).T @ slopes
        return jnp.block([[jnp.diag(constant**2 @ w), corner], [corner.T, gram(slopes, w.sum(axis=1))]])

    operator = Operator(
        lambda b: jnp.outer(constant, b[:levels]) + (slopes @ b[levels:])[:, None],
        lambda v: jnp.append(constant @ v, v.sum(axis=1) @ slopes),
        normal_matrix,
    )
    fitted, spread = weighted_mean(design.matrix * y[:, None], weights), jnp.ones_like(taus)
    start = jnp.append(fitted[0] * spread, fitted[1:])
    found = minimise_check_loss(
        operator, jnp.outer(y * shrink, spread), taus[None, :], jnp.outer(count, spread), start
    )
    shared = design.transform[:, 1:] @ found.coef[levels:]
    intercept = shared[0] + design.transform[0, 0] * found.coef[:levels]
    return CompositeFit(intercept, shared[1:], found.converged & jnp.isfinite(shared).all(), found.iterations)
