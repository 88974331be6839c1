"""The prior of the Bayesian models."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from eqrjax._types import Values
from eqrjax.core._docstrings import documented


@documented
class Prior(NamedTuple):
    """What a Bayesian fit assumes before it sees the data. Any field left as None stays vague, in any units.

    The model is y = intercept + xᵀcoef + σε, with asymmetric Laplace ε. In an envelope, coef = Γη, and the
    predictors have covariance ΓΩ₁Γᵀ + Γ₀Ω₂Γ₀ᵀ: Γ spans the envelope, or material part, and Γ₀ the immaterial
    rest. The symbols are those of Lee, Chakraborty and Su (2022), section 3.2. The fields from
    ``material_scale`` on are for envelopes only.

    A matrix may be given as a number, for a multiple of the identity, or as its diagonal. In an envelope,
    M, Ψ₁ and Ψ₂ must be numbers unless ``sampler="published"``. With ``standardize=True``, ``eta_precision``
    and the ``material``, ``immaterial`` and ``chart`` fields refer to the scaled predictors; all other fields
    are in the caller's units. With any of the former, ``standardize="auto"`` means True.

    Attributes
    ----------
    scale_shape, scale_rate : float, optional
        a and b of the inverse gamma prior σ ~ IG(a, b). By default 10⁻⁴, and 10⁻⁴ times the typical residual.
    scale : float, optional
        Fixes σ at this value.
    intercept_mean, intercept_sd : float, optional
        A normal prior on the fitted quantile at x = ``anchor``. It is flat unless the sd is given, and its
        mean is 0 by default.
    anchor : float or (p,) array, optional
        The predictors' values at which that prior applies. By default 0.
    coef_mean : float or (p,) array, optional
        e, the prior mean of the slopes. By default 0.
    coef_cov : float or matrix, optional
        Makes the slopes N(e, ``coef_cov``), conditioned on lying in the envelope.
    eta_precision : float or matrix, optional
        M of η ~ N(Γᵀe, σγ²M⁻¹), where γ² = 2/(τ(1 − τ)). It is the paper's alternative to ``coef_cov``. With
        neither, the slopes are flat.
    material_scale : float or matrix, optional
        Ψ₁ of the inverse Wishart prior Ω₁ ~ IW(Ψ₁, ν₁). By default 10⁻⁶ times the predictors' least variance.
    material_dof : float, optional
        Its degrees of freedom ν₁. By default the envelope's dimension.
    immaterial_scale : float or matrix, optional
        Ψ₂ of Ω₂ ~ IW(Ψ₂, ν₂), with the same default as Ψ₁.
    immaterial_dof : float, optional
        Its degrees of freedom ν₂. By default the number of enveloped predictors, less the dimension.
    chart_mean, chart_row_cov, chart_column_cov : float or matrix, optional
        A₀, K and L of the matrix normal prior on A, where the envelope is the span of I stacked on A.
        Giving any of them replaces the uniform prior on subspaces; the others default to 0, I and I.
    subspace : array, optional
        Columns that span a likely envelope, with a row for each enveloped predictor.
    concentration : float, optional
        κ, the strength of that belief: the prior density gains a factor exp(κ tr(P P₀)), where P and P₀
        project on the envelope and on ``subspace``. The angle between them then has an sd of about 1/√(2κ)
        in each direction.
    center_mean, center_sd : float or array, optional
        A normal prior on the enveloped predictors' mean, for the published sampler. It is flat unless the sd
        is given.

    Examples
    --------
    {simulated}
    >>> prior = eq.Prior(coef_mean=1.0, coef_cov=0.5**2)  # each slope is 1, give or take 0.5
    >>> fit = eq.bayes_qr(X, y, tau=0.5, prior=prior)
    >>> print(fit.coef.round())
    [1. 1. 1. 1.]
    """

    scale_shape: ArrayLike | None = None
    scale_rate: ArrayLike | None = None
    scale: ArrayLike | None = None
    intercept_mean: ArrayLike | None = None
    intercept_sd: ArrayLike | None = None
    anchor: ArrayLike | Values | None = None
    coef_mean: ArrayLike | Values | None = None
    coef_cov: ArrayLike | Values | None = None
    eta_precision: ArrayLike | Values | None = None
    material_scale: ArrayLike | Values | None = None
    material_dof: ArrayLike | None = None
    immaterial_scale: ArrayLike | Values | None = None
    immaterial_dof: ArrayLike | None = None
    chart_mean: ArrayLike | Values | None = None
    chart_row_cov: ArrayLike | Values | None = None
    chart_column_cov: ArrayLike | Values | None = None
    subspace: ArrayLike | Values | None = None
    concentration: ArrayLike | None = None
    center_mean: ArrayLike | Values | None = None
    center_sd: ArrayLike | Values | None = None


# The weight of a vague prior, as a fraction of one row of data.
VAGUE = 1e-4
# The default inverse-Wishart scale, as a fraction of the least variance of any combination of predictors.
NEGLIGIBLE_VARIANCE = 1e-6


def is_matrix_normal(prior: Prior) -> bool:
    return any(v is not None for v in (prior.chart_mean, prior.chart_row_cov, prior.chart_column_cov))


def given(value: Any, default: Any, like: Array) -> Array:
    """Return a hyperparameter, or its default, with the type of ``like``."""
    return jnp.asarray(default if value is None else value, like.dtype)


def as_matrix(value: Array, order: int) -> Array:
    """Expand a number or a diagonal to a square matrix."""
    return value if value.ndim == 2 else jnp.diag(jnp.broadcast_to(value, (order,)))
