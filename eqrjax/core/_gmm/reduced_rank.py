"""Quantile regression at several levels whose matrix of slopes has low rank (Lian, Zhao and Ma, 2019)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._gmm.far_fit_penalty import Guard, guard_at, penalty
from eqrjax.core._linear.composite import solve_tied
from eqrjax.core._linear.exact_qr import solve_whitened
from eqrjax.core._linear.smoothed import chosen_bandwidth, pilot_fit, solve_smoothed
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.blocked_vmap import HEAVY_ROWS, in_blocks
from eqrjax.core._numerics.design import as_floats, column_products, gram, row_weights, weighted_mean, whiten
from eqrjax.core._numerics.levels import banded_gram, hall_sheather, score_covariance, score_precision
from eqrjax.core._numerics.loss import check_loss, normal_pdf, smoothed_score
from eqrjax.core._numerics.optimise import gauss_newton_root, implicit, minimise

METHODS = ("gmm", "check_loss", "density_gmm")
# Separate fits run this many levels at a time, which bounds their memory.
_LEVELS_AT_ONCE = 20
_MOST_LINEAR_PROGRAMS = 100
_STEP_LENGTHS = tuple(0.5**k for k in range(10))
# The check-loss fit stops when a step gains less than this share of the loss.
_LEAST_GAIN = 1e-7
# Fitted quantiles at τ ± h are taken to be at least this share of their mean distance apart. Where they
# nearly cross, the difference quotient would otherwise give one row all the weight.
_LEAST_SPACING = 0.2


class ReducedRankFit(NamedTuple):
    """``objective`` is the total check loss for ``method="check_loss"``, whose ``bandwidth`` is zero."""

    intercept: Float[Array, " K"]
    coef: Float[Array, "K p"]
    objective: Float[Array, ""]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


class _Chart(NamedTuple):
    """Slopes are frame (I stacked on T) A. Only the columns of T and rows of A marked ``used`` count."""

    frame: Float[Array, "p p"]
    used: Float[Array, " width"]


class _Problem(NamedTuple):
    matrix: Float[Array, "n d"]
    y: Array
    taus: Array
    weights: Array
    bandwidth: Array
    densities: Float[Array, "n K"] | None
    design_root: Float[Array, "d d"]
    root: Array  # of the weight matrix: its factor across levels or, with densities, all of it
    guard: Guard


def _unpack(point: Array, chart: _Chart) -> tuple[Array, Array]:
    """Return the (K, d) working coefficients, and the entries of the point that they do not use."""
    p, width = len(chart.frame), len(chart.used)
    per_level, tilt = point[: -p * width].reshape(-1, 1 + width), point[-p * width :].reshape(p, width)
    axes = jnp.eye(p, width, dtype=point.dtype) * chart.used[None, :]
    free = jnp.outer(1 - axes.sum(axis=1), chart.used)
    slopes = per_level[:, 1:] @ (chart.frame @ (axes + free * tilt)).T
    unused = jnp.append(per_level[:, 1:] * (1 - chart.used[None, :]), (1 - free) * tilt)
    return jnp.column_stack([per_level[:, 0], slopes]), unused


def _truncate(working: Array, level_root: Array, used: Array) -> tuple[_Chart, Array]:
    """Return a chart and a point at the nearest slopes of low rank, in the metric ``level_root``."""
    weighted = level_root @ working[:, 1:]
    frame = linalg.eigh(-weighted.T @ weighted)[1]
    loadings = working[:, 1:] @ frame[:, : len(used)] * used[None, :]
    return _Chart(frame, used), jnp.pad(
        jnp.column_stack([working[:, 0], loadings]).ravel(), (0, len(frame) * len(used))
    )


def _exact_fits(matrix: Array, y: Array, taus: Array, weights: Array) -> tuple[Array, Array]:
    working, counts = lax.map(
        lambda tau: solve_whitened(matrix, y, tau, weights), taus, batch_size=_batch(len(taus))
    )
    return working, (counts >= 0).all()


def _batch(count: int) -> int:
    """Return a batch size that divides the count, since a remainder would compile the solver twice."""
    return max(size for size in range(1, _LEVELS_AT_ONCE + 1) if count % size == 0)


def difference_densities(matrix: Array, y: Array, taus: Array, weights: Array) -> Float[Array, "n K"]:
    """Return the densities of Hendricks and Koenker (1992), from exact fits at τ ± h."""
    width = hall_sheather(taus, ndtri(taus), weights.sum())
    lower, upper = jnp.split(_exact_fits(matrix, y, jnp.append(taus - width, taus + width), weights)[0], 2)
    spacing = matrix @ (upper - lower).T
    # Ties can put both fits of a level on one plane. Its rows then all get the same density.
    typical = weighted_mean(jnp.abs(spacing), weights)
    floor = _LEAST_SPACING * jnp.maximum(typical, _LEAST_SPACING * typical.mean())
    return (
        2 * width[None, :] / jnp.maximum(spacing, floor[None, :] + jnp.finfo(y.dtype).eps * jnp.abs(y).mean())
    )


def _total_loss(working: Array, matrix: Array, y: Array, taus: Array, weights: Array) -> Array:
    return (weights @ check_loss(y[:, None] - matrix @ working.T, taus[None, :])).sum()


def _by_check_loss(
    matrix: Array, y: Array, taus: Array, weights: Array, used: Array | None
) -> tuple[Array, Array, Array]:
    """Minimise (2.5) by linear programs on the tangent space, keeping a step only if it lowers the loss."""
    loss = partial(_total_loss, matrix=matrix, y=y, taus=taus, weights=weights)
    separate, converged = _exact_fits(matrix, y, taus, weights)
    if used is None:
        return separate, loss(separate), converged
    identity = jnp.eye(len(taus), dtype=y.dtype)
    least_gain = max(_LEAST_GAIN, 8 * float(jnp.finfo(y.dtype).eps))

    def improve(state: tuple) -> tuple:
        working, value, _, _, steps = state
        chart, point = _truncate(working, identity, used)
        solution = solve_tied(
            matrix, y, taus, weights, jax.jacfwd(lambda at: _unpack(at, chart)[0])(point), point
        )
        lengths = jnp.asarray(_STEP_LENGTHS, y.dtype)
        trials = jax.vmap(lambda length: _unpack(point + length * (solution.coef - point), chart)[0])(lengths)
        values = jnp.nan_to_num(lax.map(loss, trials), nan=jnp.inf)
        best = jnp.argmin(values)
        gain = value - values[best]
        return (
            jnp.where(gain > 0, trials[best], working),
            jnp.minimum(value, values[best]),
            gain > least_gain * value,
            solution.converged,
            steps + 1,
        )

    chart, point = _truncate(separate, identity, used)
    start = _unpack(point, chart)[0]
    first = start, loss(start), jnp.asarray(True), converged, 0
    working, value, gaining, solved, _ = lax.while_loop(
        lambda s: s[2] & (s[4] < _MOST_LINEAR_PROGRAMS), improve, first
    )
    return working, value, solved & ~gaining


def _weighted(moments: Float[Array, "K d"], problem: _Problem) -> Array:
    if problem.densities is None:
        return (problem.root @ moments @ problem.design_root.T).ravel()
    return problem.root @ moments.ravel()


def _objective(point: Array, inputs: tuple[_Chart, _Problem]) -> Array:
    """Return half of (2.6) or (2.7)."""
    chart, problem = inputs
    working, unused = _unpack(point, chart)
    residual, taus = problem.y[:, None] - problem.matrix @ working.T, problem.taus
    scores = smoothed_score(residual, taus[None, :], problem.bandwidth) * problem.weights[:, None]
    moments = scores.T @ problem.matrix
    statistics = jnp.square(moments @ problem.design_root.T).sum(axis=1) / (taus * (1 - taus))
    if problem.densities is not None:
        moments = (problem.densities * (scores @ score_precision(taus))).T @ problem.matrix
    weighted = _weighted(moments, problem)
    guarded = penalty(problem.guard, residual, statistics, taus[None, :], problem.weights, problem.bandwidth)
    return (weighted @ weighted + guarded + unused @ unused) / 2


def _by_gmm(
    matrix: Array,
    y: Array,
    taus: Array,
    weights: Array,
    used: Array | None,
    bandwidth: Any,
    densities: Array | None,
    optimizer: Any,
) -> tuple[Array, Array, Array, Array]:
    pilot = pilot_fit(matrix, y, weights)
    bandwidth, products = (
        chosen_bandwidth(bandwidth, pilot, weights),
        column_products(lax.stop_gradient(matrix)),
    )
    separate, hessians, converged = lax.map(
        lambda tau: solve_smoothed(matrix, y, tau, weights, bandwidth, pilot, None, products),
        taus,
        batch_size=_batch(len(taus)),
    )
    if used is None and densities is None:
        # With no limit on the rank, (2.4) has the same root as the separate fits.
        return separate, jnp.zeros_like(bandwidth), bandwidth, converged.all()

    root = level_root = linalg.inverse_cholesky(score_covariance(taus))
    if densities is not None:
        root = linalg.inverse_cholesky(banded_gram(matrix, densities * weights[:, None], densities, taus))
    guard = guard_at(y[:, None] - matrix @ separate.T, taus[None, :], weights, bandwidth)
    design_root = linalg.inverse_cholesky(gram(matrix, weights))
    problem = _Problem(matrix, y, taus, weights, bandwidth, densities, design_root, root, guard)

    fixed, separate, hessians, level_root = lax.stop_gradient((problem, separate, hessians, level_root))
    used = jnp.ones(matrix.shape[1] - 1, y.dtype) if used is None else used
    # If each level's density were the same in every row, this start would minimise the linearised objective.
    chart, start = _truncate(separate, level_root * hessians[None, :, 0, 0], used)
    if fixed.densities is not None:
        kernel = (
            normal_pdf((fixed.y[:, None] - fixed.matrix @ separate.T) / fixed.bandwidth) / fixed.bandwidth
        )
        slope = banded_gram(fixed.matrix, fixed.densities * fixed.weights[:, None], kernel, fixed.taus)

    def linearised(point: Array) -> Array:
        working, unused = _unpack(point, chart)
        moments = (
            jnp.einsum("kab,kb->ka", hessians, working)
            if fixed.densities is None
            else slope @ working.ravel()
        )
        return jnp.append(_weighted(moments, fixed), unused)

    found = minimise(
        partial(_objective, inputs=(chart, fixed)),
        start,
        gauss_newton_root(linearised, start),
        None,
        optimizer,
    )
    return (
        _unpack(implicit(_objective, found.point, (chart, problem)), chart)[0],
        2 * found.value,
        bandwidth,
        found.converged,
    )


def fit_reduced_rank(
    X: Array,
    y: Array,
    taus: Array,
    weights: Array,
    used: Array | None,
    bandwidth: Any,
    densities: Any,
    *,
    method: str,
    optimizer: Any,
) -> ReducedRankFit:
    """Fit with the rank given by the ones in ``used``, or with no limit on it if that is None."""
    design, order = whiten(X, weights), jnp.argsort(taus)
    data = design.matrix, y, taus[order], weights
    if method == "check_loss":
        (working, value, converged), bandwidth = _by_check_loss(*data, used), jnp.zeros((), y.dtype)
    else:
        if method == "density_gmm":
            densities = (
                difference_densities(*data)
                if densities is None
                else jnp.asarray(densities, y.dtype)[:, order]
            )
        working, value, bandwidth, converged = _by_gmm(
            *data, used, bandwidth, densities if method == "density_gmm" else None, optimizer
        )
    coef = working[jnp.argsort(order)] @ design.transform.T
    return ReducedRankFit(coef[:, 0], coef[:, 1:], value, bandwidth, converged & jnp.isfinite(coef).all())


@partial(jax.jit, static_argnames=("rank", "method", "optimizer"))
@in_blocks(HEAVY_ROWS)
def reduced_rank_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    rank: int,
    method: str = "gmm",
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    densities: Float[ArrayLike, "n K"] | None = None,
    optimizer: Any = None,
) -> ReducedRankFit:
    """Fit distinct levels together, with a (K, p) matrix of slopes of rank at most ``rank``.

    With Z = [1, X], C = ZᵀZ/n, smoothed scores Ψ and V their covariance across levels, the methods are:

    - ``"gmm"``, the paper's (2.6): minimise tr(C⁻¹MV⁻¹Mᵀ)/n for M = ZᵀΨ.
    - ``"density_gmm"``, (2.7): the same with each row weighted by its ``densities`` at the fitted
      quantiles, by default those of Hendricks and Koenker.
    - ``"check_loss"``, (2.5): minimise the total check loss, from the truncated separate fits.

    The GMM fits have implicit derivatives in ``X``, ``y``, ``taus``, ``weights`` and ``bandwidth``.
    ``bandwidth`` and ``optimizer`` are as in `envelope_qr`.
    """
    X, y, taus = as_floats(X, y, taus)
    used = None if rank >= min(X.shape[1], len(taus)) else jnp.ones(rank, y.dtype)
    return fit_reduced_rank(
        X, y, taus, row_weights(weights, y), used, bandwidth, densities, method=method, optimizer=optimizer
    )
