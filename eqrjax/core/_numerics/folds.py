"""Cross-validation: each fold's weights on the rows, and the loss on those that it holds out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.loss import weighted_quantile


def held_weights(y: Array, weights: Array, key: Any, folds: int, held_out: Any) -> Float[Array, "folds n"]:
    """Return the weights that each fold holds out: of the caller's rows, or of rows dealt at random.

    They are dealt in order of the response, so that every fold sees the tails.
    """
    if held_out is not None:
        if jnp.shape(held_out)[1:] != y.shape or jnp.result_type(held_out) != jnp.bool_:
            raise ValueError(f"held_out must hold True or False, in an array of shape (folds, {len(y)}).")
        return jnp.where(held_out, weights[None, :], 0)
    if not isinstance(folds, int) or not 2 <= folds <= len(y):
        raise ValueError(f"folds must be a whole number from 2 to {len(y)}. Give your own folds as held_out.")
    key = jax.random.key(0) if key is None else key
    deals = jax.random.uniform(key, (math.ceil(len(y) / folds), folds), jnp.float32).argsort(axis=1)
    labels = deals.ravel()[jnp.where(weights > 0, y, jnp.inf).argsort().argsort()]
    return jnp.where(labels[None, :] == jnp.arange(folds)[:, None], weights[None, :], 0)


def row_losses(X: AnyArray, y: AnyArray, levels: AnyArray, held: AnyArray, estimates: AnyArray) -> AnyArray:
    """Return each row's mean held-out check loss, as (fits, n), from (folds, fits, 1 + p) estimates.

    ``y`` may have a row for each fit. A fit that is not finite is charged as if it had predicted with the
    response's own quantile.
    """
    xp = namespace(estimates)
    is_finite = xp.isfinite(estimates).all(axis=2, keepdims=True)
    if xp is jnp:
        own = jax.vmap(weighted_quantile, (None, None, 0))(y.ravel(), jnp.ones(y.size, y.dtype), levels)
    else:
        own = xp.quantile(y, levels)
    flat = xp.pad(own[:, None], ((0, 0), (0, X.shape[1])))
    total = 0
    for fold, fitted in zip(held, xp.where(is_finite, estimates, flat), strict=True):
        residual = y - fitted[:, :1] - fitted[:, 1:] @ X.T
        total += fold * residual * (levels[:, None] - (residual < 0))
    return total / xp.where(held.any(axis=0), held.sum(axis=0), 1)


def scored_weights(held: AnyArray, weights: AnyArray) -> AnyArray:
    """Return each row's weight among those held out. Being held out twice does not add to it."""
    return namespace(held).minimum(held.sum(axis=0), weights)
