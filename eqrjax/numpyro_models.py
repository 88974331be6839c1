"""NumPyro models of the Bayesian posteriors, to check the samplers against and to build on.

They share no code with the samplers. The likelihoods are NumPyro's own distributions.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from eqrjax.core._bayes.prior import NEGLIGIBLE_VARIANCE, VAGUE, Prior

__all__ = ["envelope_model", "observe", "quantile_model"]


def _flat(name: str, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape)))


def _or(value: Any, default: Any) -> Array:
    return jnp.asarray(default if value is None else value)


def _square(value: Any, order: int) -> Array:
    return jnp.asarray(value) if jnp.ndim(value) == 2 else jnp.eye(order) * value


def observe(
    quantile: Array,
    scale: Array,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Any = None,
) -> None:
    """Add the asymmetric Laplace likelihood of ``y`` about its ``quantile``, as the site ``"y"``."""
    y, tau = jnp.asarray(y), jnp.asarray(tau)
    terms = dist.AsymmetricLaplaceQuantile(quantile, scale, tau).log_prob(y)
    if censor is not None:
        for limit, sign, level in (censor[0], 1, tau), (censor[1], -1, 1 - tau):
            if limit is not None:
                # The log of NumPyro's `cdf` underflows in the tail, so the tail's mass is written out.
                gap = sign * (y - quantile) / scale
                inner = jnp.log1p((level - 1) * jnp.exp(-level * jnp.abs(gap)))
                terms = jnp.where(
                    sign * (y - limit) <= 0,
                    jnp.where(gap > 0, inner, jnp.log(level) + (1 - level) * gap),
                    terms,
                )
    numpyro.factor("y", (terms * _or(weights, 1.0)).sum())


def _regress(
    X: Array, y: ArrayLike, tau: ArrayLike, span: Array, weights: Any, censor: Any, prior: Prior
) -> None:
    """Sample σ, the intercept and slopes in the range of ``span``, and observe ``y``."""
    tau, p = jnp.asarray(tau), X.shape[1]
    scale = _or(prior.scale, 0.0)
    if prior.scale is None:
        # Any rate far below the sum of the residuals gives the same posterior.
        rate = _or(prior.scale_rate, VAGUE**2 * jnp.std(jnp.asarray(y)))
        scale = jnp.asarray(numpyro.sample("scale", dist.InverseGamma(_or(prior.scale_shape, VAGUE), rate)))
    eta = _flat("eta", (span.shape[1],)) if span.shape[1] else jnp.zeros(0)
    if span.shape[1] and (prior.coef_cov is not None or prior.eta_precision is not None):
        if prior.coef_cov is None:
            precision = _square(prior.eta_precision, p) * tau * (1 - tau) / (2 * scale)
        else:
            precision = jnp.linalg.inv(_square(prior.coef_cov, p))
        within = span.T @ precision @ span
        mean = jnp.linalg.solve(within, span.T @ precision @ (jnp.ones(p) * _or(prior.coef_mean, 0.0)))
        numpyro.factor("eta_prior", dist.MultivariateNormal(mean, precision_matrix=within).log_prob(eta))
    coef = jnp.asarray(numpyro.deterministic("coef", span @ eta))
    # The fit at the predictors' mean is nearly independent of the slopes, which NUTS needs.
    intercept = _flat("level", ()) - X.mean(axis=0) @ coef
    numpyro.deterministic("intercept", intercept)
    if prior.intercept_sd is not None:
        anchored = intercept + jnp.sum(_or(prior.anchor, 0.0) * coef)
        numpyro.factor(
            "intercept_prior",
            dist.Normal(_or(prior.intercept_mean, 0.0), prior.intercept_sd).log_prob(anchored),
        )
    observe(intercept + X @ coef, scale, y, tau, weights, censor)


def quantile_model(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    *,
    weights: Any = None,
    censor: Any = None,
    prior: Prior | None = None,
) -> None:
    """The posterior of `eqrjax.bayes_qr`, with sites ``intercept``, ``coef`` and ``scale``.

    Its free sites are ``eta`` (the slopes), ``level`` (the fit at the predictors' mean) and ``scale``.
    """
    X = jnp.asarray(X)
    _regress(X, y, tau, jnp.eye(X.shape[1]), weights, censor, prior or Prior())


def _orthonormal(columns: Array) -> Array:
    return jnp.linalg.solve(jnp.linalg.cholesky(columns.T @ columns), columns.T).T


def _subspace_prior(basis: Array, prior: Prior) -> None:
    p, dim = basis.shape
    if prior.subspace is not None:
        known = _orthonormal(jnp.reshape(prior.subspace, (p, -1)))
        numpyro.factor("subspace_prior", prior.concentration * jnp.sum((basis.T @ known) ** 2))
    if any(value is not None for value in (prior.chart_mean, prior.chart_row_cov, prior.chart_column_cov)):
        row = jnp.linalg.cholesky(_square(_or(prior.chart_row_cov, 1.0), p - dim))
        column = jnp.linalg.cholesky(_square(_or(prior.chart_column_cov, 1.0), dim))
        normal = dist.MatrixNormal(jnp.zeros((p - dim, dim)) + _or(prior.chart_mean, 0.0), row, column)
        chart = basis[dim:] @ jnp.linalg.inv(basis[:dim])
        numpyro.factor("chart_prior", normal.log_prob(chart) - p * jnp.linalg.slogdet(basis[:dim])[1])


def envelope_model(
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    *,
    dim: int,
    keep: tuple[int, ...] = (),
    frame: ArrayLike | None = None,
    weights: Any = None,
    censor: Any = None,
    prior: Prior | None = None,
) -> None:
    """The posterior of `eqrjax.bayes_envelope_qr` on ``X`` as given, with μ_X, Ω₁ and Ω₂ integrated out.

    The envelope is the span of ``frame`` times I stacked on the free site ``tilt``. ``frame`` is any
    orthogonal matrix, and does not change the posterior; NUTS does best if its first ``dim`` columns span
    a likely envelope and ``tilt`` starts at zero. NUTS does not move between separate modes. The prior's
    Wishart scales and ``eta_precision`` must be numbers.
    """
    X, prior = jnp.asarray(X), prior or Prior()
    inside = np.delete(np.arange(X.shape[1]), list(keep))
    p, w = len(inside), jnp.ones(len(X)) * _or(weights, 1.0)
    basis = jnp.eye(p, dim)
    if 0 < dim < p:
        frame, tilt = _or(frame, jnp.eye(p)), _flat("tilt", (p - dim, dim))
        basis = frame @ _orthonormal(jnp.concatenate([jnp.eye(dim), tilt]))
        complement = frame @ _orthonormal(jnp.concatenate([-tilt.T, jnp.eye(p - dim)]))
        numpyro.factor("uniform_subspace", -p / 2 * jnp.linalg.slogdet(jnp.eye(dim) + tilt.T @ tilt)[1])
        _subspace_prior(basis, prior)
        centered = X[:, inside] - w @ X[:, inside] / w.sum()
        scatter = centered.T * w @ centered
        negligible = NEGLIGIBLE_VARIANCE * jnp.linalg.eigvalsh(scatter)[0] / w.sum()
        parts = (
            ("material", basis, prior.material_scale, prior.material_dof),
            ("immaterial", complement, prior.immaterial_scale, prior.immaterial_dof),
        )
        for name, part, scale, dof in parts:
            posterior_scale = part.T @ scatter @ part + _or(scale, negligible) * jnp.eye(part.shape[1])
            numpyro.factor(
                name, -(_or(dof, part.shape[1]) + w.sum() - 1) / 2 * jnp.linalg.slogdet(posterior_scale)[1]
            )
    numpyro.deterministic("basis", basis)
    axes = jnp.eye(X.shape[1])
    _regress(
        X,
        y,
        tau,
        jnp.concatenate([axes[:, np.array(keep, int)], axes[:, inside] @ basis], axis=1),
        weights,
        censor,
        prior,
    )
