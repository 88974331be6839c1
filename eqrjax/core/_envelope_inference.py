"""Large-sample inference for the GMM envelope."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core import _linalg, _moments
from eqrjax.core._design import as_floats, gram, row_weights, weighted_mean
from eqrjax.core._envelope import EnvelopeFit, point_at
from eqrjax.core._loss import normal_pdf, smoothed_score, weighted_quantile
from eqrjax.core._subspace import rotated_design

# Newton steps that take the intercept back from the residuals' quantile to its smoothed root.
_INTERCEPT_STEPS = 6
# The test's shrinkage target counts as this many informative rows for each quantile moment.
_PRIOR_ROWS = 4


class EnvelopeInference(NamedTuple):
    """Influences and covariances have the intercept first.

    Attributes
    ----------
    influence : (1 + p, n)
        ``influence @ influence.T`` is the sandwich covariance, from the smoothed moments' own covariance.
    asymptotic_cov : (1 + p, 1 + p)
        The covariance of the paper's Theorems 2 and 3, with a normal-kernel estimate of the density.
    statistic
        Hansen's J. If the dimension is large enough, it is χ² on (enveloped − dim) degrees of freedom.
    """

    influence: Float[Array, "d n"]
    asymptotic_cov: Float[Array, "d d"]
    statistic: Float[Array, ""]


@partial(jax.jit, static_argnames="keep")
def envelope_inference(
    fit: EnvelopeFit,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
) -> EnvelopeInference:
    """Return covariances and the over-identification test for a fit of `envelope_qr` with 0 < dim < p."""
    X, y, tau = as_floats(X, y, tau)
    weights, bandwidth = row_weights(weights, y), fit.bandwidth
    count, share = weights.sum(), weights / weights.sum()
    design, rotation, _ = rotated_design(X, weights, keep)
    active = fit.basis.any(axis=0)
    problem = _moments.problem_of(design.matrix, y, tau, weights, bandwidth, active, len(rotation))
    reported = _linalg.solve_general(design.transform, jnp.append(fit.intercept, fit.coef)[:, None])[:, 0]
    residual = y - design.matrix @ reported

    def towards_root(_: int, shift: Array) -> Array:
        slope = share @ normal_pdf((residual - shift) / bandwidth) / bandwidth
        return shift + jnp.clip(
            share @ smoothed_score(residual - shift, tau, bandwidth) / slope, -bandwidth, bandwidth
        )

    shift = lax.fori_loop(0, _INTERCEPT_STEPS, towards_root, jnp.zeros_like(tau))
    working = reported.at[0].add(shift)
    axes, point = point_at(working, rotation.T @ fit.basis, problem)

    def parts(at: Array) -> tuple[Array, Array, Array]:
        coefficients, basis, unused = _moments.split_point(at, axes, problem)
        return coefficients, _moments.leakage(basis, problem)[0].ravel(), unused

    (_, leak, _), basis = parts(point), _moments.split_point(point, axes, problem)[1]
    to_working, leak_slope, unused = jax.jacfwd(parts)(point)
    density = normal_pdf((residual - shift) / bandwidth) / bandwidth
    quantile_slope = -problem.design_root @ gram(design.matrix, share * density) @ to_working
    products, varying = _moments.row_products(basis, problem)
    slope = jnp.concatenate([quantile_slope, varying @ leak_slope])
    white = design.matrix @ problem.design_root.T
    rows = _moments.scores(working, problem)[:, None] * white
    moments = jnp.append(weighted_mean(rows, weights), leak)
    rows = rows - weighted_mean(rows, weights)[None, :]
    product_root = _linalg.inverse_cholesky(_moments.product_covariance(basis, problem))

    def linearised(quantile_covariance: Array) -> tuple[Array, Array, Array]:
        """Return the weight matrix's root, the weighted slope, and the inverse information."""
        root = block_diag(_linalg.inverse_cholesky(quantile_covariance), product_root)
        weighted = root @ slope
        return root, weighted, _linalg.inverse(weighted.T @ weighted + unused.T @ unused)

    root, weighted, bread = linearised(tau * (1 - tau) * jnp.eye(len(working), dtype=y.dtype))
    influence = (
        -(to_working @ bread @ weighted.T @ root) @ jnp.concatenate([rows, products], axis=1).T / count
    )
    asymptotic_cov = design.transform @ to_working @ bread @ to_working.T @ design.transform.T / count

    # The reported intercept is a plain quantile of the residuals, and has that quantile's influence.
    near = share * normal_pdf(residual / bandwidth) / bandwidth
    below = residual < weighted_quantile(residual, weights, tau)
    own = (
        (weighted_mean(below.astype(y.dtype), weights) - below) / count
        - near @ design.matrix[:, 1:] @ influence[1:]
    ) / near.sum()
    # Fitted scores are smaller than true ones, as in least squares.
    free = len(working) - len(rotation) + active.sum().astype(y.dtype)
    influence = (
        design.transform @ influence.at[0].set(own) * jnp.sqrt(weights * count / (count - free))[None, :]
    )

    # In a tail few rows carry the scores' covariance, so it is shrunk towards a multiple of WᵀW.
    sample, order = gram(rows, share), len(working)
    pooled = _PRIOR_ROWS * order / (_PRIOR_ROWS * order + count * tau * (1 - tau))
    root, weighted, bread = linearised(
        (1 - pooled) * sample + pooled * jnp.trace(sample) / order * jnp.eye(order, dtype=y.dtype)
    )
    explained = weighted.T @ (root @ moments)
    return EnvelopeInference(
        influence, asymptotic_cov, count * (jnp.square(root @ moments).sum() - explained @ bread @ explained)
    )
