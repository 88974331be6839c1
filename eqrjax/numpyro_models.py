"""NumPyro models of the Bayesian posteriors, to check the samplers against and to build on.

They share no code with the samplers. The likelihoods are NumPyro's own distributions.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike

from eqrjax.core._bayes.posterior import Censor
from eqrjax.core._bayes.prior import NEGLIGIBLE_VARIANCE, VAGUE, Prior
from eqrjax.core._censored.rows import CensoredFit, rows_of
from eqrjax.core._docstrings import documented

__all__ = ["envelope_model", "observe", "quantile_model"]


def _flat(name: str, shape: tuple[int, ...]) -> Array:
    return jnp.asarray(numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape)))


def _or(value: Any, default: Any) -> Array:
    return jnp.asarray(default if value is None else value)


def _square(value: Any, order: int) -> Array:
    value = jnp.asarray(value)
    return value if value.ndim == 2 else jnp.eye(order) * value


def _log_determinant(matrix: Array) -> Array:
    return jnp.linalg.slogdet(matrix).logabsdet


def _log_tail(gap: Array, tau: Array) -> Array:
    """Return the log probability that a standard asymmetric Laplace variate is below ``gap``.

    The log of NumPyro's `cdf` underflows in the tail, so it is written out.
    """
    above = jnp.log1p((tau - 1) * jnp.exp(-tau * jnp.abs(gap)))
    return jnp.where(gap > 0, above, jnp.log(tau) + (1 - tau) * gap)


class _Tobit(dist.Distribution):
    """An asymmetric Laplace variate that is seen only between two limits, which may be infinite."""

    support = dist.constraints.real
    pytree_data_fields = "latent", "lower", "upper"

    def __init__(self, latent: dist.AsymmetricLaplaceQuantile, lower: Array, upper: Array) -> None:
        self.latent, self.lower, self.upper = latent, lower, upper
        super().__init__(jnp.broadcast_shapes(latent.batch_shape, lower.shape, upper.shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.clip(
            self.latent.expand(self.batch_shape).sample(key, sample_shape), self.lower, self.upper
        )

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        gap, tau = (value - self.latent.loc) / self.latent.scale, self.latent.quantile
        terms = jnp.where(value <= self.lower, _log_tail(gap, tau), self.latent.log_prob(value))
        # An upper limit is a lower one for −y at the level 1 − τ.
        return jnp.where(value >= self.upper, _log_tail(-gap, 1 - tau), terms)


@documented
def observe(
    quantile: ArrayLike,
    scale: ArrayLike,
    y: ArrayLike | None,
    tau: ArrayLike,
    weights: ArrayLike | None = None,
    censor: Censor = None,
) -> None:
    """Add the likelihood of quantile regression to a NumPyro model of your own, as the site ``"y"``.

    It is asymmetric Laplace: a row's log density is log(τ(1 − τ)/σ) − ρ(y − quantile)/σ, where ρ is the check
    loss. Given a pair of limits, a censored row has the log probability of lying beyond its own.

    The site has a term for each row, so ``log_likelihood`` and leave-one-out work. The weights scale the
    terms in the posterior, and not in ``log_likelihood``.

    Parameters
    ----------
    quantile : scalar or (n,) array
        The model's τ-quantile for each row.
    scale : scalar or (n,) array
        The scale σ, which is positive.
    {y}
        With None it is drawn, as ``Predictive`` needs.
    {tau}
    {weights}
    {censor}

    Examples
    --------
    >>> import numpy as np
    >>> import numpyro
    >>> from numpyro.infer.util import log_density
    >>> from eqrjax.numpyro_models import observe
    >>> def model(y):
    ...     median = numpyro.sample("median", numpyro.distributions.Normal(0, 10))
    ...     observe(median, 1.0, y, 0.5)
    >>> value, sites = log_density(model, (np.array([1.0, 2.0, 6.0]),), {}, {"median": 2.0})
    >>> print(f"{value:.1f}", list(sites))
    -9.9 ['median', 'y']
    """
    seen, tau = None if y is None else jnp.asarray(y), jnp.asarray(tau)
    if isinstance(censor, CensoredFit):
        if seen is not None:
            seen, weights = rows_of(censor, seen.astype(float), tau)[0], _or(weights, 1.0) * censor.shares
        censor = None
    likelihood: Any = dist.AsymmetricLaplaceQuantile(quantile, scale, tau)
    if censor is not None:
        likelihood = _Tobit(likelihood, _or(censor[0], -jnp.inf), _or(censor[1], jnp.inf))
    scaled: Any = nullcontext()
    if weights is not None:
        counts = jnp.asarray(weights) != 0
        likelihood, scaled = (
            likelihood.mask(counts),
            numpyro.handlers.scale(scale=jnp.where(counts, weights, 1)),
        )
    with scaled:
        numpyro.sample("y", likelihood, obs=seen)


def _scale(y: ArrayLike | None, prior: Prior) -> Array:
    if prior.scale is not None:
        return jnp.asarray(prior.scale)
    # Any rate far below the sum of the residuals gives the same posterior.
    rate = _or(prior.scale_rate, VAGUE**2 * (1 if y is None else jnp.nanstd(jnp.asarray(y))))
    return jnp.asarray(numpyro.sample("scale", dist.InverseGamma(_or(prior.scale_shape, VAGUE), rate)))


def _eta(span: Array, scale: Array, tau: Array, prior: Prior) -> Array:
    """Sample the slopes' coordinates in ``span``, under their prior restricted to its range."""
    p, dim = span.shape
    if dim == 0:
        return jnp.zeros(0)
    eta = _flat("eta", (dim,))
    if prior.coef_cov is not None:
        precision = jnp.linalg.inv(_square(prior.coef_cov, p))
    elif prior.eta_precision is not None:
        precision = _square(prior.eta_precision, p) * tau * (1 - tau) / (2 * scale)
    else:
        return eta
    within = span.T @ precision @ span
    mean = jnp.linalg.solve(within, span.T @ precision @ (jnp.ones(p) * _or(prior.coef_mean, 0.0)))
    numpyro.factor("eta_prior", dist.MultivariateNormal(mean, precision_matrix=within).log_prob(eta))
    return eta


def _predictors(X: ArrayLike, weights: ArrayLike | None) -> Array:
    """Return X, with its column's mean for any NaN in a row that does not count."""
    X = jnp.asarray(X)
    return jnp.where(jnp.isnan(X) & (_or(weights, 1.0) == 0).reshape(-1, 1), jnp.nanmean(X, axis=0), X)


def _regress(
    X: Array, y: ArrayLike | None, tau: ArrayLike, span: Array, weights: Any, censor: Any, prior: Prior
) -> None:
    """Sample σ, the intercept and slopes in the range of ``span``, and observe ``y``."""
    tau = jnp.asarray(tau)
    scale = _scale(y, prior)
    eta = _eta(span, scale, tau, prior)
    coef = jnp.asarray(numpyro.deterministic("coef", span @ eta))
    # The fit at the predictors' mean is nearly independent of the slopes, which NUTS needs.
    intercept = _flat("level", ()) - X.mean(axis=0) @ coef
    if y is None:
        # New rows have another mean. As a sample site, the intercept is taken from the posterior's draws.
        intercept = jnp.asarray(numpyro.sample("intercept", dist.Delta(intercept)))
    else:
        intercept = jnp.asarray(numpyro.deterministic("intercept", intercept))
    if prior.intercept_sd is not None:
        anchored = intercept + jnp.sum(_or(prior.anchor, 0.0) * coef)
        normal = dist.Normal(_or(prior.intercept_mean, 0.0), prior.intercept_sd)
        numpyro.factor("intercept_prior", normal.log_prob(anchored))
    observe(intercept + X @ coef, scale, y, tau, weights, censor)


@documented
def quantile_model(
    X: ArrayLike,
    y: ArrayLike | None,
    tau: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> None:
    """Bayesian quantile regression as a NumPyro model, with the posterior of `eqrjax.bayes_qr`.

    The model is y = intercept + xᵀcoef + σε, where ε is asymmetric Laplace at level ``tau``. Read the results
    from the sites ``intercept``, ``coef`` and ``scale``. The free sites are ``eta`` (the slopes), ``level``
    (the fit at the predictors' mean) and ``scale``, unless the prior fixes that.

    Parameters
    ----------
    {X}
    {y}
        With None it is drawn, as ``Predictive`` needs. ``X`` may then hold new rows.
    {tau}
    {weights}
    {censor}
    {prior}

    Examples
    --------
    {simulated}
    >>> import jax
    >>> from numpyro.infer import MCMC, NUTS
    >>> from eqrjax.numpyro_models import quantile_model
    >>> mcmc = MCMC(NUTS(quantile_model), num_warmup=200, num_samples=200, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), X, y, 0.5)
    >>> print(mcmc.get_samples()["coef"].mean(axis=0).round())
    [1. 1. 1. 1.]
    """
    X = _predictors(X, weights)
    _regress(X, y, tau, jnp.eye(X.shape[1]), weights, censor, prior or Prior())


def _orthonormal(columns: Array) -> Array:
    return jnp.linalg.solve(jnp.linalg.cholesky(columns.T @ columns), columns.T).T


def _subspace_prior(basis: Array, prior: Prior) -> None:
    p, dim = basis.shape
    if prior.subspace is not None:
        known = _orthonormal(jnp.asarray(prior.subspace).reshape(p, -1))
        concentration = cast(Array, prior.concentration)
        numpyro.factor("subspace_prior", concentration * jnp.sum((basis.T @ known) ** 2))
    if any(value is not None for value in (prior.chart_mean, prior.chart_row_cov, prior.chart_column_cov)):
        row = jnp.linalg.cholesky(_square(_or(prior.chart_row_cov, 1.0), p - dim))
        column = jnp.linalg.cholesky(_square(_or(prior.chart_column_cov, 1.0), dim))
        normal = dist.MatrixNormal(jnp.zeros((p - dim, dim)) + _or(prior.chart_mean, 0.0), row, column)
        chart = basis[dim:] @ jnp.linalg.inv(basis[:dim])
        numpyro.factor("chart_prior", normal.log_prob(chart) - p * _log_determinant(basis[:dim]))


def _observe_predictors(X: Array, weights: Array, basis: Array, complement: Array, prior: Prior) -> None:
    """Add the likelihood of the enveloped predictors, with μ_X, Ω₁ and Ω₂ integrated out."""
    count = weights.sum()
    centered = X - weights @ X / count
    scatter = centered.T * weights @ centered
    negligible = NEGLIGIBLE_VARIANCE * jnp.linalg.eigvalsh(scatter)[0] / count
    parts = (
        ("material", basis, prior.material_scale, prior.material_dof),
        ("immaterial", complement, prior.immaterial_scale, prior.immaterial_dof),
    )
    for name, part, scale, dof in parts:
        order = part.shape[1]
        posterior_scale = part.T @ scatter @ part + _or(scale, negligible) * jnp.eye(order)
        numpyro.factor(name, -(_or(dof, order) + count - 1) / 2 * _log_determinant(posterior_scale))


@documented
def envelope_model(
    X: ArrayLike,
    y: ArrayLike | None,
    tau: ArrayLike,
    *,
    dim: int,
    keep: tuple[int, ...] = (),
    frame: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> None:
    """The Bayesian envelope as a NumPyro model, with the posterior of `eqrjax.bayes_envelope_qr`.

    The slopes lie in an envelope, a few directions of ``X`` as it is given. The predictors' mean μ_X and
    their covariances Ω₁ and Ω₂, inside and outside the envelope, are integrated out. Read the results from
    the sites ``intercept``, ``coef``, ``scale`` and ``basis``. The free sites are ``tilt``, ``eta`` (the kept
    slopes, then the others' coordinates in the basis), ``level`` (the fit at the predictors' mean) and
    ``scale``. The No-U-Turn sampler (NUTS) does not move between separate modes.

    Parameters
    ----------
    {X}
    {y}
        With None it is drawn, as ``Predictive`` needs. ``X`` may then hold new rows.
    {tau}
    {dim}
    {keep}
    frame : (enveloped, enveloped) array, optional
        Any orthogonal matrix, by default I. The envelope is the span of ``frame`` times I stacked on
        ``tilt``. It does not change the posterior, but NUTS does best if its first ``dim`` columns span a
        likely envelope and ``tilt`` starts at zero.
    {weights}
    {censor}
    prior : Prior, optional
        The prior's hyperparameters. By default the coefficients are flat, and the rest is vague. Its Wishart
        scales and ``eta_precision`` must be numbers.

    Examples
    --------
    The log density is higher for the true envelope than for another. ``NUTS(model)`` would sample it.

    {simulated}
    >>> import jax
    >>> from functools import partial
    >>> from numpyro.infer.util import log_density
    >>> from eqrjax.numpyro_models import envelope_model
    >>> model = partial(envelope_model, dim=1)
    >>> @jax.jit
    ... def at(tilt):
    ...     sites = {"tilt": tilt, "eta": np.array([2.0]), "level": y.mean(), "scale": 0.4}
    ...     return log_density(model, (X, y, 0.5), {}, sites)[0]
    >>> print(at(np.ones((3, 1))) > at(np.zeros((3, 1))))
    True
    """
    X = _predictors(X, weights)
    prior = prior or Prior()
    inside = np.delete(np.arange(X.shape[1]), list(keep))
    p = len(inside)
    row_weights = jnp.ones(len(X)) * _or(weights, 1.0)
    basis = jnp.eye(p, dim)
    if 0 < dim < p:
        frame = _or(frame, jnp.eye(p))
        tilt = _flat("tilt", (p - dim, dim))
        basis = frame @ _orthonormal(jnp.concatenate([jnp.eye(dim), tilt]))
        complement = frame @ _orthonormal(jnp.concatenate([-tilt.T, jnp.eye(p - dim)]))
        numpyro.factor("uniform_subspace", -p / 2 * _log_determinant(jnp.eye(dim) + tilt.T @ tilt))
        _subspace_prior(basis, prior)
        _observe_predictors(X[:, inside], row_weights, basis, complement, prior)
    numpyro.deterministic("basis", basis)
    axes = jnp.eye(X.shape[1])
    span = jnp.concatenate([axes[:, np.array(keep, int)], axes[:, inside] @ basis], axis=1)
    _regress(X, y, tau, span, weights, censor, prior)
