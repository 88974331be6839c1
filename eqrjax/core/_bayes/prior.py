"""The prior of the Bayesian models."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Prior(NamedTuple):
    """Hyperparameters of the Bayesian models. Any left as None stays vague, whatever the data's units.

    The symbols are those of Lee, Chakraborty and Su, section 3.2. A matrix may be given as a number, for
    a multiple of the identity, or as its diagonal. With ``standardize=True``, ``eta_precision`` and the
    ``material``, ``immaterial`` and ``chart`` fields refer to the scaled predictors; all other fields are
    in the caller's units.

    Attributes
    ----------
    scale_shape, scale_rate
        a and b of σ ~ IG(a, b). By default 10⁻⁴, and 10⁻⁴ times the typical residual.
    scale
        Fixes σ at this value.
    intercept_mean, intercept_sd, anchor
        A normal prior on the fitted quantile at x = ``anchor`` (by default 0). Flat unless the sd is given.
    coef_mean
        e, the prior mean of the slopes (by default 0).
    coef_cov
        Makes the slopes N(e, ``coef_cov``), conditioned on lying in the envelope.
    eta_precision
        M of η ~ N(Γᵀe, σγ²M⁻¹), the paper's alternative to ``coef_cov``. With neither, slopes are flat.
    material_scale, material_dof
        Ψ₁ and ν₁ of Ω₁ ~ IW(Ψ₁, ν₁). By default 10⁻⁶ times the predictors' least variance, and ``dim``.
    immaterial_scale, immaterial_dof
        Ψ₂ and ν₂ of Ω₂, with the same scale by default, and p − ``dim``.
    chart_mean, chart_row_cov, chart_column_cov
        A₀, K and L of the matrix normal prior on A, where the envelope is the span of I stacked on A.
        Giving any of them replaces the uniform prior on subspaces; the others default to 0, I and I.
    subspace, concentration
        Columns that span a likely envelope, and κ: the prior density gains a factor exp(κ tr(P P₀)),
        where P and P₀ project on the envelope and on ``subspace``. The angle between them then has an sd
        of about 1/√(2κ) in each direction.
    center_mean, center_sd
        A normal prior on the predictors' mean, for the published sampler. Flat unless the sd is given.
    """

    scale_shape: Any = None
    scale_rate: Any = None
    scale: Any = None
    intercept_mean: Any = None
    intercept_sd: Any = None
    anchor: Any = None
    coef_mean: Any = None
    coef_cov: Any = None
    eta_precision: Any = None
    material_scale: Any = None
    material_dof: Any = None
    immaterial_scale: Any = None
    immaterial_dof: Any = None
    chart_mean: Any = None
    chart_row_cov: Any = None
    chart_column_cov: Any = None
    subspace: Any = None
    concentration: Any = None
    center_mean: Any = None
    center_sd: Any = None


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
