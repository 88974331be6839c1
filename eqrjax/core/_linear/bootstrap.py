"""The bootstrap of exact quantile regression. A replicate is a fit under random weights."""

from __future__ import annotations

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._linear.exact_qr import QRFit, fit_in_blocks
from eqrjax.core._numerics.design import as_floats, row_weights

_METHODS = "multiplier", "paired"
# Weights are drawn for a group of replicates at a time, which holds about this many numbers.
_WEIGHTS_IN_GROUP = 2**23


def _of_equal_units(key: Array, method: str, slots: int, units: Array | int, draws: Array | int) -> Array:
    """Return how often each of the first ``units`` slots comes up in that many ``draws``."""
    if method == "multiplier":
        return jax.random.exponential(key, (slots,), jnp.float32)
    drawn = jax.random.randint(key, (slots,), 0, units, jnp.int32)
    return jnp.zeros(slots, jnp.float32).at[drawn].add((jnp.arange(slots) < draws).astype(jnp.float32))


def _of_sized_units(key: Array, method: str, sizes: Array) -> Array:
    """Return resampled sizes, whose mean and variance are both the given ones."""
    if method == "paired":
        return jax.random.poisson(key, sizes)
    # Inverse Gaussian weights add up as gamma ones do, and are drawn many times faster, with no rejection
    # (Michael, Schucany and Haas, 1976). The two roots are written so that neither cancels.
    normal_key, uniform_key = jax.random.split(key)
    half_square = jnp.square(jax.random.normal(normal_key, sizes.shape, sizes.dtype)) / 2
    larger = sizes + half_square + jnp.sqrt(half_square * (2 * sizes + half_square))
    is_larger = jax.random.uniform(uniform_key, sizes.shape, sizes.dtype) * (sizes + larger) < sizes
    return jnp.where(is_larger, larger, jnp.where(sizes == 0, 0, sizes**2 / larger))


def _of_blocks(key: Array, method: str, n: int, block: int) -> Array:
    """Return how often blocks of consecutive rows hold each row, with the series wrapped into a circle."""
    if method == "multiplier":
        starts = _of_sized_units(key, method, jnp.full(n, 1 / block, jnp.float32))
    else:
        count = round(n / block)
        starts = _of_equal_units(key, method, n, n, count) * (n / block / count)
    wrapped = jnp.concatenate([starts[n - block + 1 :], starts])
    return lax.reduce_window(wrapped, 0.0, lax.add, (block,), (1,), "VALID")


def _cluster_codes(cluster: Array, weights: Array) -> tuple[Array, Array]:
    """Number the clusters that have any weight, from zero. Return each row's number, and their count."""
    _, codes = jnp.unique(cluster, return_inverse=True, size=len(cluster))
    numbers = jnp.cumsum(jnp.zeros(len(cluster), bool).at[codes].max(weights > 0))
    return jnp.maximum(numbers[codes] - 1, 0), numbers[-1]


def _check(n: int, replicates: int, cluster: Array | None, block: int | None, method: str) -> None:
    if method not in _METHODS:
        raise ValueError(f"method must be 'multiplier' or 'paired', not {method!r}.")
    if replicates < 1:
        raise ValueError(f"replicates must be at least 1, not {replicates}.")
    if cluster is not None and block is not None:
        raise ValueError("Give cluster or block, not both.")
    if cluster is not None and cluster.shape != (n,):
        raise ValueError(
            f"cluster must hold a code for each of the {n} rows, not shape {cluster.shape}. "
            "For two sets of clusters, use eqrjax.core.inference or a result's bootstrap."
        )
    if block is not None and not 1 <= block < n:
        raise ValueError(f"block must be at least 1 and less than the {n} rows, not {block}.")


def _resamples_counts(given: dict[str, Any]) -> bool:
    return given.get("cluster") is None and given.get("block") is None


@public("replicates", "block", "method", "intercept", rows=HEAVY_ROWS, needs_counts=_resamples_counts)
@documented
def bootstrap(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    replicates: int = 200,
    weights: Float[ArrayLike, " n"] | None = None,
    cluster: Int[ArrayLike, " n"] | None = None,
    *,
    block: int | None = None,
    method: str = "multiplier",
    intercept: bool = True,
    weight_type: str = "frequency",
) -> QRFit:
    """Fit `qr` to resampled data, many times. The spread of the fits estimates the sampling error.

    Parameters
    ----------
    key : JAX key
        The source of the random weights.
    {X}
    {y}
    {tau}
    replicates : int
        How many fits to make. It is static.
    weights : (n,) array, optional
        How many times each row counts, so that a row of weight w is resampled as w rows.
    cluster : (n,) array of int, optional
        Rows with the same code are resampled together.
    block : int, optional
        For a time series, resample runs of this many consecutive rows. It is static.
    method : {"multiplier", "paired"}
        ``"multiplier"`` gives each row, cluster or block a positive random weight. ``"paired"`` draws them
        with replacement, or for weighted rows draws Poisson counts. It is static.
    {intercept}
    weight_type : {"frequency", "sampling"}
        With a survey's ``"sampling"`` weights, each row is resampled as one. It is static.

    Returns
    -------
    QRFit
        The exact fits, with the replicate as the first axis of every field. A paired replicate that misses
        a rare category has not ``converged``, and nor has any if there is only one cluster.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and has the derivatives of `qr` in ``X`` and ``y``. With the same
    key, a ``vmap`` over ``tau`` uses the same resamples at every level.

    The replicates are returned as they are. `eqrjax.QRResult.bootstrap` also adjusts for few clusters or
    blocks, and for clusters that have fixed effects.

    References
    ----------
    Bose and Chatterjee (2003), Generalized bootstrap for estimators of minimizers of convex functions.
    Politis and Romano (1992), A circular block-resampling procedure for stationary data.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> fits = eq.core.bootstrap(jax.random.key(0), X, y, 0.5)
    >>> errors = fits.coef.std(axis=0)
    >>> print(fits.coef.shape, errors.shape, fits.converged.all())
    (200, 4) (4,) True
    """
    X, y, tau = as_floats(X, y, tau)
    n = len(y)
    cluster = None if cluster is None else jnp.asarray(cluster)
    _check(n, replicates, cluster, block, method)
    given = row_weights(weights, y)
    if weight_type == "sampling" and cluster is None and block is None:
        cluster = jnp.arange(n)
    if cluster is not None:
        codes, clusters = _cluster_codes(cluster, given)

    def drawn(key: Array) -> Array:
        if cluster is not None:
            return given * _of_equal_units(key, method, n, clusters, clusters)[codes]
        if block is not None:
            return given * _of_blocks(key, method, n, block)
        if weights is not None:
            return _of_sized_units(key, method, lax.stop_gradient(given))
        return _of_equal_units(key, method, n, n, n)

    def fit(key: Array) -> QRFit:
        return fit_in_blocks(X, y, tau, drawn(key).astype(y.dtype), intercept)

    # Groups are of one size, since a smaller last one would compile the solver again.
    groups = min(replicates, math.ceil(replicates * n / _WEIGHTS_IN_GROUP))
    numbers = jnp.arange(groups * math.ceil(replicates / groups)).reshape(groups, -1)
    fits = lax.map(jax.vmap(lambda number: fit(jax.random.fold_in(key, number))), numbers)
    if cluster is not None:
        # Reweighting a single cluster changes nothing, and would pass for a fit with no error.
        fits = fits._replace(converged=fits.converged & (clusters > 1))
    return jax.tree.map(lambda values: lax.collapse(values, 0, 2)[:replicates], fits)
