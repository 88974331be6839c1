"""Large-sample inference for the GMM envelope."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope import EnvelopeFit, point_at
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import as_floats, gram, row_weights, weighted_mean
from eqrjax.core._numerics.loss import normal_pdf, smoothed_score
from eqrjax.core._numerics.subspace import rotated_design

# Newton steps that take the intercept back from the residuals' quantile to its smoothed root.
_INTERCEPT_STEPS = 6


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


@partial(jax.jit, static_argnames=("keep", "standardized"))
def envelope_inference(
    fit: EnvelopeFit,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    standardized: bool = False,
) -> EnvelopeInference:
    """Return covariances and the over-identification test for a fit of `envelope_qr` with 0 < dim < p.

    Pass ``standardized=True`` if the columns of ``X`` were divided by their sample sds. The envelope depends
    on those, so their sampling error then enters the influences and the test.
    """
    X, y, tau = as_floats(X, y, tau)
    weights, bandwidth = row_weights(weights, y), fit.bandwidth
    count, share = weights.sum(), weights / weights.sum()
    design, rotation, _ = rotated_design(X, weights, keep)
    active = fit.basis.any(axis=0)
    problem = envelope_moments.problem_of(design.matrix, y, tau, weights, bandwidth, active, len(rotation))
    reported = linalg.solve_general(design.transform, jnp.append(fit.intercept, fit.coef)[:, None])[:, 0]
    residual = y - design.matrix @ reported

    def towards_root(_: int, shift: Array) -> Array:
        slope = share @ normal_pdf((residual - shift) / bandwidth) / bandwidth
        return shift + jnp.clip(
            share @ smoothed_score(residual - shift, tau, bandwidth) / slope, -bandwidth, bandwidth
        )

    shift = lax.fori_loop(0, _INTERCEPT_STEPS, towards_root, jnp.zeros_like(tau))
    working = reported.at[0].add(shift)
    axes, point = point_at(working, rotation.T @ fit.basis, problem)

    def parts(at: Array, log_sd: Array) -> tuple[Array, Array, Array]:
        """Return the coefficients, leakage and unused entries, were the columns' sds scaled by these."""
        coefficients, basis, unused = envelope_moments.split_point(at, axes, problem)
        shrink, stretch = (rotation.T * jnp.exp(sign * log_sd)[None, :] @ rotation for sign in (-1, 1))
        scaled = problem._replace(
            scatter_factor=problem.scatter_factor @ shrink, scatter_root=problem.scatter_root @ stretch
        )
        return (
            coefficients.at[-p:].set(shrink @ coefficients[-p:]),
            envelope_moments.leakage(basis, scaled)[0].ravel(),
            unused,
        )

    (p, order), basis = (len(rotation), len(working)), envelope_moments.split_point(point, axes, problem)[1]
    unscaled = jnp.zeros(p, y.dtype)
    (to_working, by_sd), leak_slopes, (unused, _) = jax.jacfwd(parts, (0, 1))(point, unscaled)
    density = normal_pdf((residual - shift) / bandwidth) / bandwidth
    hessian = problem.design_root @ gram(design.matrix, share * density)
    products, varying = envelope_moments.row_products(basis, problem)
    slope, sd_slope = (
        jnp.concatenate([-hessian @ a, varying @ b])
        for a, b in zip((to_working, by_sd), leak_slopes, strict=True)
    )

    # Each row moves the moments through its score, and through the predictors' covariance and their sds.
    scores = envelope_moments.scores(working, problem)[:, None] * (design.matrix @ problem.design_root.T)
    moments = jnp.append(weighted_mean(scores, weights), parts(point, unscaled)[1])
    scores = scores - moments[None, :order]
    squares = jnp.square(design.matrix[:, -p:] @ rotation.T)
    log_sds = standardized * (squares / weighted_mean(squares, weights)[None, :] - 1) / 2
    through_predictors = jnp.pad(products, ((0, 0), (order, 0))) + log_sds @ sd_slope.T

    def linearised(covariance: Array) -> tuple[Array, Array, Array]:
        """Return the weight matrix's root, the weighted slope, and the inverse information."""
        root = linalg.inverse_cholesky(covariance)
        weighted = root @ slope
        return root, weighted, linalg.inverse(weighted.T @ weighted + unused.T @ unused)

    identity = jnp.eye(order, dtype=y.dtype)
    root, weighted, bread = linearised(
        block_diag(tau * (1 - tau) * identity, envelope_moments.shrunk_covariance(products, varying, weights))
    )
    rows = through_predictors.at[:, :order].add(scores)
    influence = (by_sd @ log_sds.T - to_working @ bread @ weighted.T @ root @ rows.T) / count
    asymptotic_cov = design.transform @ to_working @ bread @ to_working.T @ design.transform.T / count

    # The reported intercept is a plain quantile of the residuals, and has that quantile's influence.
    near, below = share * normal_pdf(residual / bandwidth) / bandwidth, (residual < 0).astype(y.dtype)
    own = ((share @ below - below) / count - near @ design.matrix[:, 1:] @ influence[1:]) / near.sum()
    # Fitted scores are smaller than true ones, as in least squares.
    free = order - p + active.sum().astype(y.dtype)
    influence = (
        design.transform @ influence.at[0].set(own) * jnp.sqrt(weights * count / (count - free))[None, :]
    )

    # In a tail few rows carry the scores' covariance, so the test shrinks it towards a multiple of WᵀW.
    sample = gram(scores, share)
    pooled = (
        envelope_moments.PRIOR_ROWS * order / (envelope_moments.PRIOR_ROWS * order + count * tau * (1 - tau))
    )
    covariance = envelope_moments.shrunk_covariance(through_predictors, varying, weights, order)
    root, weighted, bread = linearised(
        covariance.at[:order, :order].add(
            (1 - pooled) * sample + pooled * jnp.trace(sample) / order * identity
        )
    )
    explained = weighted.T @ (root @ moments)
    return EnvelopeInference(
        influence, asymptotic_cov, count * (jnp.square(root @ moments).sum() - explained @ bread @ explained)
    )
