"""Quantile regression with instruments, by smoothed GMM."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.kernels import NARROW, row_densities, sample_quantiles, window
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._linear.bandwidth import pilot_fit
from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import as_floats, gram, row_weights, whiten
from eqrjax.core._numerics.distributions import normal_probability
from eqrjax.core._numerics.loss import smoothed_score
from eqrjax.core._numerics.optimise import CLOSE_ENOUGH, gauss_newton_root, implicit, minimise

# The objective is not convex. A first pass, with a bandwidth of this many windows, smooths away the local
# minima between the start and the solution.
_FIRST_PASS = 2.0
# A fitted value may be wrong by this many units of rounding in its terms.
_ROUNDING = 16


@documented
class IVFit(NamedTuple):
    """An instrumental quantile regression at one level, which `eqrjax.core.iv_qr` returns.

    Attributes
    ----------
    {line}
    bandwidth : scalar
        The width h of the smoothing that was used, in the units of y.
    converged : bool
        False if the solver stopped short or, with as many instruments as endogenous columns, found no
        solution of the equations. Weak instruments can leave them without one.
    instruments : (n, m) array
        The exogenous columns and then the instruments, for `inference`.

    Examples
    --------
    {instrumented}
    >>> print(eq.core.iv_qr(X, y, 0.5, z).instruments.shape)
    (1000, 2)
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]
    instruments: Float[Array, "n m"]


class _Data(NamedTuple):
    matrix: Array
    instruments: Array  # orthonormal under the weights
    y: Array
    tau: Array
    weights: Array
    bandwidth: Array


def _moments(coef: Array, data: _Data) -> Array:
    """At the true coefficients, these are about independent and standard normal."""
    scores = smoothed_score(data.y - data.matrix @ coef, data.tau, data.bandwidth)
    return (data.weights * scores) @ data.instruments / jnp.sqrt(data.tau * (1 - data.tau))


def _objective(coef: Array, data: _Data) -> Array:
    return jnp.square(_moments(coef, data)).sum() / 2


def _solve(start: Array, data: _Data) -> tuple[Array, Array]:
    start, fixed = lax.stop_gradient((start, data))
    root = gauss_newton_root(lambda coef: _moments(coef, fixed), start)
    found = minimise(lambda coef: _objective(coef, fixed), start, root)
    has_spare_moments = data.instruments.shape[1] > len(start)
    converged = found.converged & (has_spare_moments | (found.value <= CLOSE_ENOUGH**2))
    return implicit(_objective, found.point, data), converged


def fit_instrumented(
    X: Array, y: Array, tau: Array, weights: Array, instruments: Array, bandwidth: Any, start: Array | None
) -> IVFit:
    """Do as `iv_qr`, for arrays of one floating type. ``instruments`` holds the exogenous columns too."""
    matrix, transform = whiten(X, weights)
    basis = whiten(instruments, weights).matrix
    # `whiten` hides its dependence on the data, but the weighting of spare moments has a derivative.
    basis = basis @ linalg.inverse_cholesky(gram(basis, weights)).T
    if start is None:
        # Two-stage least squares, with a second stage that resists outliers, moved to the level.
        coef = pilot_fit(basis @ ((basis.T * weights[None]) @ matrix), y, weights).coef
        coef = coef.at[0].add(sample_quantiles(y - matrix @ coef, weights, tau[None])[0])
    else:
        coef = (weights * (start[0] + X @ start[1:])) @ matrix / weights.sum()

    def refine(coef: Array, windows: Array) -> tuple[Array, Any]:
        residual = y - matrix @ coef
        # The start passes through a row. Rounding must not decide whether that counts in the window.
        is_rounding = jnp.abs(residual) <= _ROUNDING * arrays.epsilon(y) * jnp.abs(matrix) @ jnp.abs(coef)
        width = windows * window(jnp.where(is_rounding, 0, residual), weights, tau, weights.sum())
        if bandwidth is not None:
            width = jnp.where(windows > NARROW, jnp.maximum(width, bandwidth), bandwidth).astype(y.dtype)
        coef, converged = _solve(coef, _Data(matrix, basis, y, tau, weights, width))
        return coef, (width, converged)

    passes = jnp.array([_FIRST_PASS if start is None else NARROW, NARROW], y.dtype)
    coef, (widths, converged) = lax.scan(refine, coef, passes)
    found = transform @ coef
    is_sound = jnp.isfinite(found).all() & (widths[-1] > 0)
    return IVFit(found[0], found[1:], widths[-1], converged[-1] & is_sound, instruments)


def split_columns(X: Array, instruments: Array, endogenous: Any) -> tuple[Array, Array, Array]:
    """Check the arguments, and return the exogenous columns, the endogenous ones, and the instruments."""
    n, p = X.shape
    given = (endogenous,) if isinstance(endogenous, Integral) else tuple(endogenous)
    if not given or not all(isinstance(j, Integral) and -p <= int(j) < p for j in given):
        raise ValueError(f"endogenous must be positions among the {p} columns of X, not {endogenous!r}.")
    columns = sorted({int(j) % p for j in given})
    if instruments.ndim > 2 or instruments.shape[:1] != (n,):
        raise ValueError(f"instruments must have a row for each of the {n} rows, not {instruments.shape}.")
    instruments = instruments.reshape(n, -1).astype(X.dtype)
    if instruments.shape[1] < len(columns):
        raise ValueError(
            f"{len(columns)} endogenous columns need as many instruments, but there are only "
            f"{instruments.shape[1]}. Add instruments, or treat fewer columns as endogenous."
        )
    return X[:, [j for j in range(p) if j not in columns]], X[:, columns], instruments


@public("endogenous", rows=HEAVY_ROWS)
@documented
def iv_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    instruments: Float[ArrayLike, "n ..."],
    *,
    endogenous: int | tuple[int, ...] = -1,
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    start: Float[ArrayLike, " terms"] | None = None,
) -> IVFit:
    """Fit one quantile of the response that the predictors would cause, when some of them are endogenous.

    It makes Σ wᵢ zᵢ (τ − Φ((intercept + xᵢᵀ coef − yᵢ)/h)) zero, where zᵢ holds 1, the exogenous columns and
    the instruments. With more instruments than are needed it minimises those moments, weighted by
    (Σ wᵢ zᵢzᵢᵀ)⁻¹.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {instruments}
    {weights}
    {weight_type}
    bandwidth : scalar, optional
        The width h of the smoothing, in the units of y. By default it shrinks as n^(−1/3), and is narrower
        where the residuals are dense.
    start : (1 + p,) array, optional
        An intercept and slopes to search from. By default those of a robust two-stage least squares.

    Returns
    -------
    IVFit
        The ``intercept``, the slopes ``coef``, the ``bandwidth`` used, and whether the solver ``converged``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode, with implicit derivatives. The errors
    of `inference` need strong instruments. `iv_test` does not.

    References
    ----------
    Chernozhukov and Hansen (2005), An IV model of quantile treatment effects. Kaplan and Sun (2017), Smoothed
    estimating equations for instrumental variables quantile regression.

    Examples
    --------
    {instrumented}
    >>> print(eq.core.iv_qr(X, y, 0.5, z).coef.round(), eq.core.qr(X, y, 0.5).coef.round())
    [1. 1.] [1. 2.]
    """
    X, y, tau = as_floats(X, y, tau)
    exogenous, _, excluded = split_columns(X, jnp.asarray(instruments), endogenous)
    first = None if start is None else jnp.asarray(start, y.dtype)
    if first is not None and first.shape != (1 + X.shape[1],):
        raise ValueError(f"start must hold the intercept and the {X.shape[1]} slopes, not {first.shape}.")
    every = jnp.concat([exogenous, excluded], axis=1)
    return fit_instrumented(X, y, tau, row_weights(weights, y), every, bandwidth, first)


class Equations:
    """The estimating equations of fits with (K, 1 + p) estimates, for NumPy or JAX arrays."""

    def __init__(
        self, sample: Sample, instruments: AnyArray, levels: AnyArray, estimates: AnyArray, bandwidths: Any
    ) -> None:
        weights = sample.weights
        self.sample, self.estimates = sample, estimates
        self.basis = Whitened(instruments, weights)
        weighted = self.basis.columns * weights
        # The predictors as the instruments predict them. Their leverage is that of two-stage least squares.
        self.design = Whitened(self.basis.columns.T @ (weighted @ sample.X), weights)
        working = self.design.transform[0] + sample.X @ self.design.transform[1:]
        residuals = sample.residuals(estimates)
        self.scores = levels[:, None] - normal_probability(-residuals / bandwidths[:, None])

        def jacobian(k: Any) -> AnyArray:
            densities = row_densities(
                residuals[k], weights, levels[k], sample.size, self.design.order, bandwidths[k]
            )
            return weighted * densities @ working

        self.jacobians = arrays.stacked(jacobian, len(levels), estimates)

    def linearised(self, estimates: AnyArray, gains: AnyArray, transform: AnyArray) -> Linearised:
        """Linearise estimates that move by (K, d, m) ``gains`` times the moments."""
        return Linearised(estimates, lambda k: gains[k] @ self.basis.columns * self.scores[k], transform)

    def of_estimates(self) -> Linearised:
        gains = arrays.inverse_or_nan(self.jacobians.mT @ self.jacobians) @ self.jacobians.mT
        return self.linearised(self.estimates, gains, self.design.transform)._replace(design=self.design)

    def of_spare_moments(self) -> Linearised:
        """Linearise the combinations of the moments that the estimates cannot move, which should be 0."""
        xp, spare = namespace(self.estimates), self.basis.order - self.design.order
        gains = arrays.eigh(self.jacobians @ self.jacobians.mT)[1][..., :spare].mT
        moments = self.scores * self.sample.weights @ self.basis.columns.T
        return self.linearised((gains @ moments[..., None])[..., 0], gains, xp.eye(spare, dtype=gains.dtype))


@linearise.register(IVFit)
def _(fit: IVFit, sample: Sample, levels: Array) -> Linearised:
    estimates = jnp.append(fit.intercept, fit.coef)[None]
    return Equations(sample, fit.instruments, levels, estimates, fit.bandwidth[None]).of_estimates()
