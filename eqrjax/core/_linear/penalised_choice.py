"""Choosing the size of a penalty by cross-validation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._linear.penalised_path import Decomposed, solve_path
from eqrjax.core._linear.penalty import Shape
from eqrjax.core._linear.penalty_grid import GRID_POINTS, balanced_scores, default_grid
from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.folds import row_losses, scored_weights
from eqrjax.core._numerics.subspace import split_columns


def held_out_losses(
    sample: Sample, tau: Array, held: Array, name: str, shape: Shape, keep: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return the default grid of penalties, and the mean held-out loss at each. The data are standardised."""
    X, y, weights, *_ = sample
    centered = X - X.mean(axis=0)
    if len(X) > X.shape[1] and jax.device_count() > 1:
        # The singular value decomposition would gather rows that are sharded.
        vectors = linalg.eigh(centered.T @ centered).vectors[:, ::-1]
    else:
        vectors = linalg.right_singular(centered).vectors
    scores = centered @ vectors
    decomposed = Decomposed(scores, vectors.T, jnp.square(scores).sum(axis=0), jnp.ones_like(y))

    kept, _ = split_columns(X.shape[1], keep)
    if keep:
        start = fit_exact(X[:, kept], y, tau, weights)
        residual = (y - start.intercept - X[:, kept] @ start.coef)[None]
    else:
        residual = y - arrays.quantiles(y[None], weights, (tau,))[0]
    scores = balanced_scores(residual, weights, tau[None], sample.resolution)
    (grid,) = default_grid(X, weights, tau[None], scores, decomposed.squares / len(y), shape, GRID_POINTS)

    paths = jax.vmap(lambda own: solve_path(decomposed, y, tau, own, grid, name, shape, 0 * tau))(
        weights - held
    )
    estimates = jnp.concatenate([paths.intercept[..., None], paths.coef], axis=2)
    scored = scored_weights(held, weights)
    return grid, row_losses(centered, y, jnp.full_like(grid, tau), held, estimates) @ scored / scored.sum()
