"""Directional quantiles of several responses (Hallin, Paindaveine and Šiman, 2010; Guggisberg, 2022)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.robust import linearise_plain
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.subspace import complement_of_vector


@documented
class DirectionalFit(NamedTuple):
    """A plane that cuts off a share τ of k responses, which `eqrjax.core.directional_qr` returns.

    The upper halfspace, which holds the rest, is normal·y ≥ intercept + coef·x.

    Attributes
    ----------
    intercept : scalar
        The plane's offset at x = 0.
    normal : (k,) array
        A vector perpendicular to the plane, scaled so that its product with the unit direction is 1.
    coef : (p,) array
        How the offset moves with each predictor. It is empty without predictors.
    {converged}

    Examples
    --------
    {two_responses}
    >>> fit = eq.core.directional_qr(Y, None, 0.2, np.array([0.0, 1.0]))
    >>> print(f"{fit.normal[1]:.1f}", fit.coef.shape)
    1.0 (0,)
    """

    intercept: Float[Array, ""]
    normal: Float[Array, " k"]
    coef: Float[Array, " p"]
    converged: Bool[Array, ""]


def regressors(across: Any, X: Any, local: str | None) -> Any:
    """Return the predictors of one direction's regression, for NumPy or JAX arrays.

    ``across`` holds the responses across the direction. For a local model ``X`` is x − x₀, and the terms
    that make the contour at x₀ come first.
    """
    xp = across.__array_namespace__()
    if local == "bilinear":
        return xp.concat([across, X, (across[:, :, None] * X[:, None, :]).reshape(len(X), -1)], axis=1)
    return across if local == "constant" else xp.concat([across, X], axis=1)


@public(needs_counts=False)
@documented
def directional_qr(
    Y: Float[ArrayLike, "n k"],
    X: Float[ArrayLike, "n p"] | None,
    tau: Float[ArrayLike, ""],
    direction: Float[ArrayLike, " k"],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
) -> DirectionalFit:
    """Fit a quantile of several responses: a plane that cuts off a share τ of the rows, along a direction.

    For the direction u, it regresses uᵀy exactly, at level τ, on x and on the part of y orthogonal to u.

    Parameters
    ----------
    Y : (n, k) array
        The responses, one to a column.
    X : (n, p) array or None
        The predictors, without a column of ones, or None if there are none.
    {tau}
    direction : (k,) array
        The direction u, which points away from the rows that are cut off. It is scaled to unit length.
    {weights}
    {weight_type}

    Returns
    -------
    DirectionalFit
        The plane normal·y = intercept + coef·x, and whether the solver ``converged``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. No argument is static, so ``vmap``
    can take many directions at once. The fit is piecewise smooth, and its derivatives are those of the
    current piece.

    References
    ----------
    Hallin, Paindaveine and Šiman (2010). Guggisberg (2022), A Bayesian approach to multiple-output quantile
    regression.

    Examples
    --------
    {two_responses}
    >>> fit = eq.core.directional_qr(Y, None, 0.2, np.array([0.0, 1.0]))
    >>> print(f"{np.mean(Y @ fit.normal < fit.intercept):.1f} of the rows are cut off")
    0.2 of the rows are cut off
    """
    Y, X, tau, direction = as_floats(Y, jnp.asarray(Y)[:, :0] if X is None else X, tau, direction)
    unit = direction / jnp.linalg.norm(direction)
    complement = complement_of_vector(unit)
    fit = fit_exact(regressors(Y @ complement, X, None), Y @ unit, tau, row_weights(weights, Y))
    tilt, coef = jnp.split(fit.coef, [len(unit) - 1])
    return DirectionalFit(fit.intercept, unit - complement @ tilt, coef, fit.converged)


@linearise.register(DirectionalFit)
def _(fit: DirectionalFit, sample: Sample, levels: Array, direction: Array | None = None) -> Linearised:
    if direction is None:
        raise ValueError("The errors of a directional fit need its direction. Pass direction= too.")
    unit = (direction / jnp.linalg.norm(direction)).astype(levels.dtype)
    complement = complement_of_vector(unit)
    regression = sample._replace(X=regressors(sample.y @ complement, sample.X, None), y=sample.y @ unit)
    coefficients = jnp.hstack([fit.intercept, -fit.normal @ complement, fit.coef])
    found = linearise_plain(regression, levels, coefficients[None])
    one, slopes = (jnp.eye(size, dtype=unit.dtype) for size in (1, len(fit.coef)))
    return found._replace(
        estimates=jnp.hstack([fit.intercept, fit.normal, fit.coef])[None],
        transform=block_diag(one, -complement, slopes) @ found.transform,
    )
