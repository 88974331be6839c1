"""Slopes of low rank by smoothed GMM: (2.6) of Lian, Zhao and Ma (2019) or, with densities, (2.7)."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._gmm.far_fit_penalty import Guard, guard_at, penalty
from eqrjax.core._gmm.reduced_rank_chart import Chart, truncate, unpack
from eqrjax.core._linear.bandwidth import Pilot
from eqrjax.core._linear.separate_fits import Data, smoothed_fits
from eqrjax.core._linear.smoothed import SmoothedSolution
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.levels import banded_gram, score_covariance, score_precision, scores_on_shares
from eqrjax.core._numerics.loss import normal_pdf, smoothed_score
from eqrjax.core._numerics.optimise import Minimum, gauss_newton_root, implicit, minimise


class _Problem(NamedTuple):
    data: Data
    bandwidth: Array
    densities: Float[Array, "n K"] | None
    design_root: Float[Array, "d d"]
    root: Array  # of the weight matrix: its factor across levels or, with densities or censoring, all of it
    guard: Guard


class _Inputs(NamedTuple):
    chart: Chart
    problem: _Problem


def _problem_of(
    data: Data, bandwidth: Array, densities: Array | None, level_root: Array, separate: Array
) -> _Problem:
    matrix, _, taus, weights, shares = data
    if shares is not None:
        root = linalg.inverse_cholesky(scores_on_shares(matrix, weights, shares, taus))
    elif densities is None:
        root = level_root
    else:
        root = linalg.inverse_cholesky(banded_gram(matrix, densities * weights[:, None], densities, taus))
    guard = guard_at(data.residuals(separate), taus[None, :], weights, bandwidth, data.row_shares)
    design_root = linalg.inverse_cholesky(gram(matrix, weights))
    return _Problem(data, bandwidth, densities, design_root, root, guard)


def _weighted(moments: Float[Array, "K d"], problem: _Problem) -> Array:
    if problem.densities is None and problem.data.shares is None:
        return (problem.root @ moments @ problem.design_root.T).ravel()
    return problem.root @ moments.ravel()


def _objective(point: Array, inputs: _Inputs) -> Array:
    """Return half of (2.6) or (2.7)."""
    problem = inputs.problem
    matrix, _, taus, weights, _ = problem.data
    working, unused = unpack(point, inputs.chart)
    residual = problem.data.residuals(working)
    scores = smoothed_score(residual, taus[None, :], problem.bandwidth) * (
        weights[:, None] * problem.data.row_shares
    )
    moments = scores.T @ matrix
    statistics = jnp.square(moments @ problem.design_root.T).sum(axis=1) / (taus * (1 - taus))
    if problem.densities is not None:
        moments = (problem.densities * (scores @ score_precision(taus))).T @ matrix
    weighted = _weighted(moments, problem)
    guarded = penalty(problem.guard, residual, statistics, taus[None, :], weights, problem.bandwidth)
    return (weighted @ weighted + guarded + unused @ unused) / 2


def _metric(start: Array, inputs: _Inputs, separate: SmoothedSolution) -> Array:
    """Return the Gauss–Newton root at the start, with the moments linearised about the separate fits."""
    problem = inputs.problem
    matrix, _, taus, weights, _ = problem.data
    if problem.densities is not None:
        kernel = normal_pdf(problem.data.residuals(separate.coef) / problem.bandwidth) / problem.bandwidth
        slope = banded_gram(matrix, problem.densities * weights[:, None], kernel, taus)

    def linearised(point: Array) -> Array:
        working, unused = unpack(point, inputs.chart)
        if problem.densities is None:
            moments = jnp.einsum("kab,kb->ka", separate.hessian, working)
        else:
            moments = slope @ working.ravel()
        return jnp.append(_weighted(moments, problem), unused)

    return gauss_newton_root(linearised, start)


def fit_by_gmm(
    data: Data, used: Array | None, bandwidth: Array, pilot: Pilot, densities: Array | None, optimizer: Any
) -> Minimum:
    """Return the (K, d) working coefficients, with implicit derivatives, as the point of a minimum."""
    separate = smoothed_fits(data, bandwidth, pilot)
    if used is None and densities is None:
        # With no limit on the rank, (2.4) has the same root as the separate fits.
        return Minimum(separate.coef, jnp.zeros_like(bandwidth), separate.converged.all())
    if used is None:
        used = jnp.ones(data.matrix.shape[1] - 1, data.y.dtype)
    level_root = linalg.inverse_cholesky(score_covariance(data.taus))
    problem = _problem_of(data, bandwidth, densities, level_root, separate.coef)

    separate = lax.stop_gradient(separate)
    # If each level's density were the same in every row, this start would minimise the linearised objective.
    chart, start = truncate(
        separate.coef, lax.stop_gradient(level_root) * separate.hessian[None, :, 0, 0], used
    )
    fixed = _Inputs(chart, lax.stop_gradient(problem))
    metric = _metric(start, fixed, separate)
    found = minimise(partial(_objective, inputs=fixed), start, metric, optimizer=optimizer)
    point = implicit(_objective, found.point, _Inputs(chart, problem))
    return Minimum(unpack(point, chart).working, 2 * found.value, found.converged)
