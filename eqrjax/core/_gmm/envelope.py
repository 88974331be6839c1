"""Envelope quantile regression by two-step, smoothed GMM (Ding, Su, Zhu and Wang, 2021)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from eqrjax._types import Optimizer
from eqrjax.core._censored.rows import CensoredFit, check_censor, rows_of, seen_weights
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.blocked_vmap import HEAVY_ROWS
from eqrjax.core._entry.public import public
from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope_average import average_dimensions
from eqrjax.core._gmm.envelope_full_moments import full_step
from eqrjax.core._gmm.envelope_moments import Inputs, Problem, split_point
from eqrjax.core._gmm.envelope_search import Step, find_starts, run_steps
from eqrjax.core._gmm.far_fit_penalty import guard_at
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.bandwidth import chosen_bandwidth, pilot_fit
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._linear.smoothed import SmoothedSolution, solve_smoothed
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.design import as_floats, column_sds, row_weights, whiten
from eqrjax.core._numerics.folds import held_weights
from eqrjax.core._numerics.loss import weighted_quantile
from eqrjax.core._numerics.optimise import implicit, without_derivative
from eqrjax.core._numerics.subspace import orthonormal, rotated_design, split_columns
from eqrjax.core._selection.averaging import AveragedFit


@documented
class EnvelopeFit(NamedTuple):
    """An envelope quantile regression at one level, which `eqrjax.core.envelope_qr` returns.

    At dimension 0 and at the full dimension the fit is exact, and ``objective`` and ``bandwidth`` are zero.

    Attributes
    ----------
    {line}
    basis : (enveloped, dim) array
        Orthonormal columns that span the envelope, with a row for each predictor that is not in ``keep``.
        With ``standardize``, it is that of the standardised predictors.
    objective : scalar
        The criterion of the generalised method of moments (GMM), at the end of its second step.
    bandwidth : scalar
        The width h of the smoothing that was used, in the units of y.
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.envelope_qr(X, y, 0.5, dim=1)
    >>> print(np.abs(fit.basis[:, 0]).round(1))  # the predictors matter through their sum
    [0.5 0.5 0.5 0.5]
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    basis: Float[Array, "enveloped dim"]
    objective: Float[Array, ""]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


class StandardizedEnvelopeFit(EnvelopeFit):
    """The type tells inference that the envelope is one of the standardised predictors."""

    __slots__ = ()


def _with_derivative(steps: list[Step], problem: Problem) -> Array:
    """Return the end of the last step. Its derivative includes that of the weights from the step before.

    The steps are passes of one loop, so that the objective's second derivatives are compiled once.
    """

    def attach(last: Array, inputs: tuple[Array, Step]) -> tuple[Array, Array]:
        is_first, step = inputs
        weighting = envelope_moments.weighting_at(last, is_first, problem)
        point = implicit(envelope_moments.objective, step.point, Inputs(step.axes, weighting, problem))
        return split_point(point, step.axes, problem).basis, point

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *steps)
    start = split_point(steps[0].point, steps[0].axes, problem).basis
    return lax.scan(jax.checkpoint(attach, prevent_cse=False), start, (np.arange(len(steps)) == 0, stacked))[
        1
    ][-1]


def _two_step_estimate(
    problem: Problem, plain: SmoothedSolution, eigenvalues: Array, moments: str, starts: int, optimizer: Any
) -> Step:
    """Return the end of step two, with its derivative. It has converged only if both steps have."""
    fixed = lax.stop_gradient(problem)
    # The derivative of the quantile moments in the coefficients, up to its sign.
    slope = fixed.design_root @ plain.hessian / fixed.weights.sum()
    places = find_starts(lax.stop_gradient(plain.coef), slope, eigenvalues, fixed, starts)
    steps = run_steps(places, slope, fixed, optimizer, steps=1 if moments == "full" else 2)
    last = steps[-1]._replace(point=_with_derivative(steps, problem))
    if moments == "full":
        last = Step(last.axes, *full_step(last.axes, last.point, slope, problem, optimizer))
    return last._replace(converged=steps[0].converged & last.converged)


def fit_envelope(
    X: Array,
    y: Array,
    tau: Array,
    weights: Array,
    active: Array,
    bandwidth: ArrayLike | None,
    censor: CensoredFit | None = None,
    *,
    keep: tuple[int, ...],
    moments: str,
    starts: int,
    optimizer: Any,
) -> EnvelopeFit:
    """Fit an envelope whose dimension, strictly between 0 and p, is the number of ``active`` columns."""
    design, rotation, eigenvalues = rotated_design(X, weights, keep)
    seen = seen_weights(weights, censor)
    pilot = pilot_fit(design.matrix, y, seen)
    bandwidth = chosen_bandwidth(bandwidth, pilot, seen)
    y, shares = rows_of(censor, y, tau)
    problem = envelope_moments.problem_of(
        design.matrix, y, tau, weights, bandwidth, active, len(eigenvalues), shares
    )

    counted = problem.response_weights
    plain = solve_smoothed(design.matrix, y, tau, counted, bandwidth, pilot)
    problem = problem._replace(guard=guard_at(y - design.matrix @ plain.coef, tau, counted, bandwidth))
    last = _two_step_estimate(problem, plain, eigenvalues, moments, starts, optimizer)

    working, basis, _ = split_point(last.point, last.axes, problem)
    # Smoothing pushes the intercept outwards in the tails, so it is set again from the residuals.
    working = working.at[0].add(weighted_quantile(y - design.matrix @ working, counted, tau))
    coef = design.transform @ working
    has_full_rank = jnp.isfinite(whiten(X, weights).transform).all()
    converged = last.converged & jnp.isfinite(coef).all() & has_full_rank
    basis = rotation @ orthonormal(basis, active)
    return EnvelopeFit(coef[0], coef[1:], basis, 2 * last.value, bandwidth, converged)


def fit_in_units(
    X: Array, y: Array, tau: Array, weights: Array, standardized: Any, *rest: Any, **static: Any
) -> EnvelopeFit:
    """Do as `fit_envelope`, in standard units if asked. The slopes come back in those of X.

    Scaling is part of the estimator, so a resample or a fold is scaled by its own sds.
    """
    sd = jnp.where(standardized, column_sds(X, weights), 1)
    found = fit_envelope(X / sd[None, :], y, tau, weights, *rest, **static)
    return found._replace(coef=found.coef / sd)


@public("dim", "standardize", "folds", "keep", "moments", "starts", "optimizer", rows=HEAVY_ROWS)
@documented
def envelope_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    dim: int | str,
    standardize: bool | str | None = None,
    key: PRNGKeyArray | None = None,
    folds: int = 5,
    held_out: Bool[ArrayLike, "folds n"] | None = None,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    moments: str = "profiled",
    starts: int = 3,
    optimizer: Optimizer | None = None,
    censor: CensoredFit | None = None,
) -> EnvelopeFit | AveragedFit:
    """Fit one quantile with slopes confined to an envelope, a few directions of the predictors.

    Leaving out variation in the predictors that has no bearing on the quantile can make the slopes more
    precise. The slopes are Γη, where the span of Γ reduces the covariance S of the predictors:
    Γ₀ᵀSΓ = 0, for Γ₀ the orthogonal complement of Γ.

    The estimate is by the generalised method of moments (GMM), in two steps. It minimises
    n h₁ᵀ(τ(1 − τ)WᵀW/n)⁻¹h₁ + n mᵀV⁻¹m, with W = [1, X], smoothed quantile moments h₁ = Wᵀ(Φ(−r/h) − τ)/n
    of the residuals r, and m = vec(Γ₀ᵀSΓ). V is Ω ⊗ Ω₀ in step one, for Ω = ΓᵀSΓ and Ω₀ = Γ₀ᵀSΓ₀, and the
    moments' shrunk sample covariance in step two. A penalty that is zero near the data keeps the fit from
    straying far from them. The intercept is then the τ-quantile of the residuals.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    dim : int or "auto"
        The dimension of the envelope, from 0 to the number of enveloped columns. At either end the fit is
        exact quantile regression, on the kept columns or on all. ``"auto"`` is the default of
        `eqrjax.envelope_qr`: a cross-validated average over dimensions.
    standardize : bool or "auto", optional
        Whether the envelope is one of the standardised predictors. ``"auto"`` means both ways in an average,
        and otherwise True. Left out, it is ``"auto"`` for an average and False for a given ``dim``.
    {folds}
    {keep}
    {weights}
    {weight_type}
    {bandwidth}
    moments : {"profiled", "full"}
        ``"profiled"`` uses the moments above. ``"full"`` runs step two on all the paper's moments, which
        needs many more rows than p²/2.
    starts : int
        How many distinct subspaces step one starts from.
    {optimizer}
    {censored_rows}
        It needs the profiled moments.

    Returns
    -------
    EnvelopeFit or AveragedFit
        The ``intercept``, the slopes ``coef`` in the units of ``X``, and whether the fit ``converged``. For a
        given ``dim`` it has the envelope's ``basis``, and for an average the candidates' ``weights``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. ``dim``, ``standardize``, ``folds``,
    ``keep``, ``moments``, ``starts`` and ``optimizer`` are static. Its derivatives in ``X``, ``y``, ``tau``,
    ``weights`` and ``bandwidth`` are implicit: taken at the solution, not through the iterations. An average
    has none.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.envelope_qr(X, y, 0.5, dim=1)
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    """
    if moments not in ("profiled", "full"):
        raise ValueError(f'moments must be "profiled" or "full", not {moments!r}.')
    if moments == "full" and censor is not None:
        raise ValueError('A censored response needs moments="profiled".')
    check_censor(censor)
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    kept, enveloped = split_columns(X.shape[1], keep)
    if dim != "auto" and dim not in range(len(enveloped) + 1):
        raise ValueError(f'dim must be "auto", or a whole number from 0 to {len(enveloped)}, not {dim!r}.')
    if standardize not in (None, True, False, "auto"):
        raise ValueError(f'standardize must be True, False or "auto", not {standardize!r}.')
    if dim == "auto":
        X, y, tau, weights, bandwidth = without_derivative((X, y, tau, weights, bandwidth))

    def exact(weights: Array, dim: int) -> EnvelopeFit:
        response, shares = rows_of(censor, y, tau)
        used = kept if dim == 0 else np.arange(X.shape[1])
        found = fit_exact(X[:, used], response, tau, weights if shares is None else weights * shares)
        coef = jnp.zeros_like(X[0]).at[used].set(found.coef)
        basis, zero = jnp.eye(len(enveloped), dim, dtype=X.dtype), jnp.zeros_like(tau)
        return EnvelopeFit(found.intercept, coef, basis, zero, zero, found.converged)

    def by_gmm(weights: Array, active: Array, standardized: Any) -> EnvelopeFit:
        static = {"keep": keep, "moments": moments, "starts": starts, "optimizer": optimizer}
        return fit_in_units(X, y, tau, weights, standardized, active, bandwidth, censor, **static)

    if isinstance(dim, str):
        held, units = (
            held_weights(y, weights, key, folds, held_out),
            "auto" if standardize is None else standardize,
        )
        with arrays.as_in_numpy():
            return average_dimensions(
                exact, by_gmm, Sample.of(X, y, weights), tau, held, units, keep, bandwidth, censor
            )
    if dim in (0, len(enveloped)):
        return exact(weights, dim)
    found = by_gmm(weights, jnp.ones(dim, bool), bool(standardize))
    return StandardizedEnvelopeFit(*found) if standardize else found
