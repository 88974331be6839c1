"""The GMM criteria as plain functions of the coefficients, for a caller's own optimiser or test."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.public import public
from eqrjax.core._gmm import envelope_moments
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import as_floats, gram, row_weights, whiten
from eqrjax.core._numerics.levels import score_covariance
from eqrjax.core._numerics.loss import smoothed_score
from eqrjax.core._numerics.subspace import rotated_design


def _statistic(
    residual: Float[Array, "n K"], X: Array, taus: Array, weights: Array, bandwidth: Array
) -> Array:
    scores = smoothed_score(residual, taus[None, :], bandwidth) * weights[:, None]
    matrix = whiten(X, weights).matrix
    design_root = linalg.inverse_cholesky(gram(matrix, weights))
    level_root = linalg.inverse_cholesky(score_covariance(taus))
    return jnp.square(level_root @ scores.T @ matrix @ design_root.T).sum()


@public(needs_counts=False)
@documented
def reduced_rank_objective(
    intercept: Float[ArrayLike, " K"],
    coef: Float[ArrayLike, "K p"],
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    taus: Float[ArrayLike, " K"],
    *,
    bandwidth: Float[ArrayLike, ""],
    weights: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """Measure how far coefficients at several levels are from fitting their quantiles: lower is better.

    This is the criterion of the generalised method of moments (GMM) that `eqrjax.core.reduced_rank_qr`
    minimises by default, without the penalty that keeps that fit near the data. It is tr(C⁻¹MV⁻¹Mᵀ)/n, with
    Z = [1, X], C = ZᵀZ/n and M = ZᵀΨ. Ψ holds the smoothed scores τ − Φ(−r/h) of the residuals r, and
    V = min(τ, τ′) − ττ′ is their covariance across levels.

    Parameters
    ----------
    {lines}
    {X}
    {y}
    {distinct_taus}
    {given_bandwidth}
    {weights}
    {weight_type}

    Returns
    -------
    scalar
        The criterion. The slopes may have any rank.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. No argument is static.

    References
    ----------
    Lian, Zhao and Ma (2019), Multiple quantile modeling via reduced-rank regression. This is their (2.6),
    whose scores are not smoothed.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> objective = jax.jit(eq.core.reduced_rank_objective)
    >>> taus = np.array([0.25, 0.5, 0.75])
    >>> intercept = np.array([-0.67, 0.0, 0.67])  # the quartiles of the noise
    >>> true = objective(intercept, np.ones((3, 4)), X, y, taus, bandwidth=0.3)
    >>> wrong = objective(intercept, np.zeros((3, 4)), X, y, taus, bandwidth=0.3)
    >>> print(true < wrong)
    True
    """
    X, y, taus, intercept, coef, bandwidth = as_floats(X, y, taus, intercept, coef, bandwidth)
    residual = y[:, None] - intercept[None, :] - X @ coef.T
    return _statistic(residual, X, taus, row_weights(weights, y), bandwidth)


@public("keep", needs_counts=False)
@documented
def envelope_objective(
    intercept: Float[ArrayLike, ""],
    coef: Float[ArrayLike, " p"],
    basis: Float[ArrayLike, "enveloped dim"],
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    bandwidth: Float[ArrayLike, ""],
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """Measure how far coefficients and a subspace are from being an envelope fit: lower is better.

    This is the criterion of the generalised method of moments (GMM) in step one of
    `eqrjax.core.envelope_qr`, without the penalty that keeps that fit near the data. It is
    n h₁ᵀ(τ(1 − τ)WᵀW/n)⁻¹h₁ + n mᵀ(Ω ⊗ Ω₀)⁻¹m. Here W = [1, X], h₁ = Wᵀ(Φ(−r/h) − τ)/n for the residuals r,
    and m = vec(Γ₀ᵀSΓ). S is the predictors' covariance, Γ spans the subspace and Γ₀ its orthogonal
    complement, Ω = ΓᵀSΓ and Ω₀ = Γ₀ᵀSΓ₀.

    Parameters
    ----------
    {line}
    basis : (enveloped, dim) array
        Any basis of the subspace, with a row for each predictor that is not in ``keep``. Those predictors'
        slopes should lie in its span.
    {X}
    {y}
    {tau}
    {given_bandwidth}
    {keep}
    {weights}
    {weight_type}

    Returns
    -------
    scalar
        The criterion.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. ``keep`` must be static.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression.

    Examples
    --------
    {simulated}
    >>> import jax
    >>> objective = jax.jit(eq.core.envelope_objective)
    >>> true = objective(0.0, np.ones(4), np.ones((4, 1)), X, y, 0.5, bandwidth=0.3)
    >>> axis = np.eye(4, 1)  # the first predictor alone
    >>> wrong = objective(0.0, axis[:, 0], axis, X, y, 0.5, bandwidth=0.3)
    >>> print(true < wrong)
    True
    """
    X, y, tau, intercept, coef, basis, bandwidth = as_floats(X, y, tau, intercept, coef, basis, bandwidth)
    weights = row_weights(weights, y)
    design, rotation, _ = rotated_design(X, weights, keep)
    active = jnp.ones(basis.shape[1], bool)
    problem = envelope_moments.problem_of(design.matrix, y, tau, weights, bandwidth, active, len(basis))
    leak = envelope_moments.leakage(rotation.T @ basis, problem)
    residual = y - intercept - X @ coef
    statistic = _statistic(residual[:, None], X, tau[None], weights, bandwidth)
    return statistic + weights.sum() * jnp.square(leak).sum()
