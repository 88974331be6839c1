"""The core's function for additive quantile regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._additive import splines
from eqrjax.core._additive.inference import linearise_additive
from eqrjax.core._additive.solver import Grid, solve
from eqrjax.core._additive.splines import DEFAULT_DF, FEWEST_DF, Penalty, Spline
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, row_weights
from eqrjax.core._numerics.optimise import without_derivative
from eqrjax.core._numerics.precision import exact_products


class Smooth(NamedTuple):
    """A smooth term of `eqrjax.core.additive_qr`, as ``s(...)`` is in a formula.

    Attributes
    ----------
    column : int
        The position of its predictor in ``X``.
    shape : str, optional
        ``"increasing"``, ``"decreasing"``, ``"convex"`` or ``"concave"``, or two of them with a space
        between.
    period : (low, high), optional
        For a cyclic curve, the ends of one period.
    by : (column, count), optional
        For a curve in each of ``count`` groups: the column that holds their codes, from 0. That column is
        fitted as a category.
    df : int
        The most degrees of freedom that the curve may have.

    Examples
    --------
    >>> import eqrjax as eq
    >>> eq.core.Smooth(0, shape="increasing").df
    20
    """

    column: int
    shape: str | None = None
    period: tuple[float, float] | None = None
    by: tuple[int, int] | None = None
    df: int = DEFAULT_DF


def _groups(X: Array, smooth: Smooth) -> list[Array]:
    """Return a one for each row that a curve applies to, for each of a term's curves."""
    if smooth.by is None:
        return [jnp.ones_like(X[:, 0])]
    return [(X[:, smooth.by[0]] == code).astype(X.dtype) for code in range(smooth.by[1])]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Basis:
    """Takes the p predictors to the columns that an additive fit is linear in."""

    learnt: tuple[tuple[Spline, ...], ...]  # for each smooth term, a spline for each of its groups
    smooths: tuple[Smooth, ...] = field(metadata={"static": True})
    p: int = field(metadata={"static": True})

    def linear(self, X: Array) -> list[Array]:
        by = {smooth.by[0]: smooth for smooth in self.smooths if smooth.by}
        plain = [
            j for j in range(self.p) if j not in by and all(j != smooth.column for smooth in self.smooths)
        ]
        return [X[:, j] for j in plain] + [
            dummy for smooth in by.values() for dummy in _groups(X, smooth)[1:]
        ]

    @exact_products
    def __call__(self, X: Array) -> Array:
        X = X[:, None] if X.ndim == 1 else X
        if X.shape[1:] != (self.p,):
            raise ValueError(f"X must be a matrix with the fit's {self.p} columns, not {X.shape}.")
        X = X.astype(self.learnt[0][0].knots.dtype)
        with arrays.as_in_numpy():
            curved = [
                spline.columns(X[:, smooth.column]) * group[:, None]
                for smooth, each in zip(self.smooths, self.learnt, strict=True)
                for spline, group in zip(each, _groups(X, smooth), strict=True)
            ]
        return jnp.column_stack([*self.linear(X), *curved])


@documented
class AdditiveFit(NamedTuple):
    """An additive quantile regression, which `eqrjax.core.additive_qr` returns.

    Attributes
    ----------
    intercept : scalar or (K,) array
        The quantile where the linear terms are zero, and each curve is at its mean.
    coef : (columns,) or (K, columns) array
        The slopes of the linear terms, then the effects of any groups, and then the splines' coefficients.
    {converged}
    edf : (curves,) array
        The effective degrees of freedom of each curve's location. A straight line has 1.
    basis : callable
        It takes (m, p) predictors to the (m, columns) values that ``coef`` multiplies.
    places, grid
        Where the levels lie in the grid of levels that was fitted, and that fit. They are for `inference`,
        and their fields may change.

    Examples
    --------
    {curved}
    >>> fit = eq.core.additive_qr(X, y, 0.5, smooths=[0])
    >>> print(fit.coef.shape, fit.basis(X).shape)
    (21,) (200, 21)
    """

    intercept: Float[Array, "..."]
    coef: Float[Array, "... columns"]
    converged: Bool[Array, ""]
    edf: Float[Array, " curves"]
    basis: Basis
    places: Float[Array, "..."]
    grid: Grid


def _checked(smooths: Sequence[int | Smooth] | None, p: int) -> tuple[Smooth, ...]:
    given = range(p) if smooths is None else [smooths] if isinstance(smooths, Smooth | Integral) else smooths
    found = tuple(each if isinstance(each, Smooth) else Smooth(each) for each in given)
    for smooth in found:
        if not all(
            isinstance(j, Integral) and 0 <= int(j) < p for j in (smooth.column, *(smooth.by or ())[:1])
        ):
            raise ValueError(f"{smooth} must name columns of X, by their positions from 0 to {p - 1}.")
        if smooth.df < FEWEST_DF:
            raise ValueError(f"{smooth} must have a df of at least {FEWEST_DF}.")
    if not found:
        raise ValueError("smooths is empty. Name a column, or use qr.")
    return found


@public("smooths", rows=HEAVY_ROWS, one_level=False)
@documented
def additive_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, "..."],
    smooths: Sequence[int | Smooth] | None = None,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
) -> AdditiveFit:
    """Fit quantiles as sums of smooth curves and linear terms, with the smoothness chosen from the data.

    It is the estimator of `eqrjax.additive_qr`. Unless a curve has a shape, a level's fit does not depend on
    which others are asked for, and several cost no more than one.

    Parameters
    ----------
    {X}
    {y}
    tau : scalar or (K,) array
        The quantile levels, strictly between 0 and 1.
    smooths : sequence of int or Smooth, optional
        The columns that get a curve; by default all. The others are linear terms.
    {weights}
    {weight_type}

    Returns
    -------
    AdditiveFit
        Pass it to `predict`, which keeps its quantiles in order, or to `inference`.

    Notes
    -----
    It works under ``jit`` and ``vmap``. It chooses its smoothness, and so has no derivative. ``smooths`` is
    static.

    References
    ----------
    Eilers and Marx (1996), Flexible smoothing with B-splines and penalties. Schall (1991), Estimation in
    generalized linear models with random effects.

    Examples
    --------
    {curved}
    >>> fit = eq.core.additive_qr(X, y, 0.5, smooths=[0])
    >>> print(eq.core.predict(fit, np.array([[-1.5, 0], [1.5, 0]])).round())
    [2. 2.]
    """
    X, y, tau, weights = without_derivative((*as_floats(X, y, tau), weights))
    if tau.ndim > 1:
        raise ValueError(f"tau must be a number or a vector, not of shape {tau.shape}.")
    weights, terms = row_weights(weights, y), _checked(smooths, X.shape[1])
    with arrays.as_in_numpy():
        learnt = tuple(
            tuple(
                splines.learn(
                    X[:, s.column], weights * group, s.df, s.period and jnp.array(s.period, X.dtype)
                )
                for group in _groups(X, s)
            )
            for s in terms
        )
        basis = Basis(learnt, terms, X.shape[1])
        shapes = [splines.shapes_in(smooth.shape, smooth.period is not None) for smooth in terms]
        curves = [(spline, own) for each, own in zip(learnt, shapes, strict=True) for spline in each]
        penalty = Penalty.of(len(basis.linear(X)), curves, y)
        columns = basis(X)
        center = weights @ columns / weights.sum()
        found = solve(columns - center, y, tau.ravel(), weights, penalty)
    assert found.grid is not None
    grid = found.grid._replace(intercept=found.grid.intercept - found.grid.coef @ center)
    found = found._replace(intercept=found.intercept - found.coef @ center)
    intercept, coef, places = (
        v.reshape(tau.shape + v.shape[1:]) for v in (found.intercept, found.coef, found.places)
    )
    return AdditiveFit(
        intercept, coef, found.converged, penalty.members @ grid.freedom[0], basis, places, grid
    )


@linearise.register(AdditiveFit)
def _(fit: AdditiveFit, sample: Sample, levels: Array) -> Linearised:
    estimates = jnp.column_stack([fit.intercept.ravel(), jnp.atleast_2d(fit.coef)])
    found = linearise_additive(sample, levels, estimates, fit.grid, fit.places.ravel())
    curved = sum(len(spline.variance) for each in fit.basis.learnt for spline in each)
    return found._replace(penalised=curved)
