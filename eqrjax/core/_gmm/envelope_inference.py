"""Large-sample inference for the GMM envelope."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from eqrjax.core._censored.inference import equation, influence_on
from eqrjax.core._censored.rows import CensoredFit, in_columns, rows_of
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.public import public
from eqrjax.core._gmm import envelope_moments
from eqrjax.core._gmm.envelope import EnvelopeFit, StandardizedEnvelopeFit
from eqrjax.core._gmm.envelope_moments import Charted, Problem
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.robust import balanced_scores, middle_and_spread
from eqrjax.core._inference.sample import Sample
from eqrjax.core._inference.sandwich import Densities, hessians, nid_densities
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.arrays import AnyArray, epsilon, inverse_or_nan, namespace, symmetric_root
from eqrjax.core._numerics.design import as_floats, column_sds, gram, row_weights, weighted_mean
from eqrjax.core._numerics.loss import normal_pdf, smoothed_score
from eqrjax.core._numerics.subspace import rotated_design, split_columns

# Newton steps that take the intercept back from the residuals' quantile to its smoothed root.
_INTERCEPT_STEPS = 6


@documented
class EnvelopeInference(NamedTuple):
    """The uncertainty of an envelope fit, which `eqrjax.core.envelope_inference` returns.

    Influences and covariances have the intercept first, and then the slopes.

    Attributes
    ----------
    influence : (1 + p, n) array
        Each row's effect on the coefficients. ``influence @ influence.T`` is the sandwich covariance, from
        the smoothed moments' own covariance.
    asymptotic_cov : (1 + p, 1 + p) array
        The covariance of Theorems 2 and 3 of Ding, Su, Zhu and Wang (2021), with a normal-kernel estimate of
        the density.
    statistic : scalar
        Hansen's J, which is large if the envelope is too small. If the dimension is large enough, it is χ²
        on (enveloped − dim) degrees of freedom, where enveloped counts the columns that are not in ``keep``.

    Examples
    --------
    {simulated}
    >>> from scipy.stats import chi2
    >>> fit = eq.core.envelope_qr(X, y, 0.5, dim=1)
    >>> inference = eq.core.envelope_inference(fit, X, y, 0.5)
    >>> print(chi2.sf(inference.statistic, 4 - 1) > 0.05)  # one dimension is not rejected
    True
    """

    influence: Float[Array, "d n"]
    asymptotic_cov: Float[Array, "d d"]
    statistic: Float[Array, ""]


class _Parts(NamedTuple):
    working: Array
    leak: Array
    unused: Array


class _Derivatives(NamedTuple):
    """Of the working coefficients and of the moments, in the point and in the logs of the columns' sds."""

    working_by_point: Array
    working_by_sd: Array
    moments_by_point: Array
    moments_by_sd: Array
    unused_by_point: Array


class _RowTerms(NamedTuple):
    """What each row adds, centred. It moves the moments through its score, and through the predictors."""

    scores: Float[Array, "n d"]
    log_sds: Float[Array, "n p"]
    through_predictors: Float[Array, "n moments"]  # by way of their covariance and their sds


class _Linearised(NamedTuple):
    """GMM as a least-squares problem, for one weight matrix."""

    root: Array  # of the weight matrix
    slope: Array  # of the weighted moments
    bread: Array  # the inverse information


def _fractions(problem: Problem) -> Array:
    return problem.weights / problem.weights.sum()


def _shift_to_smoothed_root(residual: Array, problem: Problem) -> Array:
    """Return the change in the intercept that makes the smoothed scores average zero."""
    share = _fractions(problem) * problem.shares
    bandwidth = problem.bandwidth

    def towards_root(_: int, shift: Array) -> Array:
        slope = share @ normal_pdf((residual - shift) / bandwidth) / bandwidth
        step = share @ smoothed_score(residual - shift, problem.tau, bandwidth) / slope
        return shift + jnp.clip(step, -bandwidth, bandwidth)

    return lax.fori_loop(0, _INTERCEPT_STEPS, towards_root, jnp.zeros_like(problem.tau))


def _parts(point: Array, log_sd: Array, axes: Array, rotation: Array, problem: Problem) -> _Parts:
    """Return the coefficients, leakage and unused entries, were the columns' sds scaled by exp(log_sd)."""
    p = len(rotation)
    working, basis, unused = envelope_moments.split_point(point, axes, problem)
    shrink, stretch = (rotation.T * jnp.exp(sign * log_sd)[None, :] @ rotation for sign in (-1, 1))
    scaled = problem._replace(
        scatter_factor=problem.scatter_factor @ shrink, scatter_root=problem.scatter_root @ stretch
    )
    working = working.at[-p:].set(shrink @ working[-p:])
    return _Parts(working, envelope_moments.leakage(basis, scaled).ravel(), unused)


def _quantile_moments(working: Array, problem: Problem) -> tuple[Float[Array, "n d"], Float[Array, "d d"]]:
    """Return each row's terms of the quantile moments, and minus their mean derivative."""
    density = normal_pdf((problem.y - problem.matrix @ working) / problem.bandwidth) / problem.bandwidth
    scores = envelope_moments.scores(working, problem)[:, None] * (problem.matrix @ problem.design_root.T)
    return scores, problem.design_root @ gram(problem.matrix, _fractions(problem) * density)


def _censored_moments(
    sample: Sample, rows: CensoredFit, estimates: Array, problem: Problem
) -> tuple[Array, Array]:
    """Do the same for a censored response. These terms allow for the resetting of the intercept too."""
    with arrays.as_in_numpy():
        design = sample.whitened()
        terms, bread = equation(sample, design, rows, estimates, problem.bandwidth)
        to_matrix = (design.columns * sample.weights) @ problem.matrix
        to_moments = problem.design_root @ to_matrix.T
        return (to_moments @ terms).T, to_moments @ linalg.solve(bread, to_matrix) / sample.weights.sum()


def _derivatives(
    place: Charted, hessian: Array, varying: Array, rotation: Array, problem: Problem
) -> _Derivatives:
    unscaled = jnp.zeros_like(rotation[0])
    jacobians = jax.jacfwd(_parts, (0, 1))(place.point, unscaled, place.axes, rotation, problem)
    working_by_point, working_by_sd = jacobians.working
    leak_by_point, leak_by_sd = jacobians.leak
    unused_by_point, _ = jacobians.unused
    return _Derivatives(
        working_by_point=working_by_point,
        working_by_sd=working_by_sd,
        moments_by_point=jnp.concatenate([-hessian @ working_by_point, varying @ leak_by_point]),
        moments_by_sd=jnp.concatenate([-hessian @ working_by_sd, varying @ leak_by_sd]),
        unused_by_point=unused_by_point,
    )


def _log_sd_terms(rotation: Array, problem: Problem) -> Float[Array, "n p"]:
    """Return each row's influence on the logs of the enveloped columns' sds."""
    squares = jnp.square(problem.matrix[:, -len(rotation) :] @ rotation.T)
    return (squares / weighted_mean(squares, problem.weights)[None, :] - 1) / 2


def _linearise(covariance: Array, derivatives: _Derivatives) -> _Linearised:
    root = linalg.inverse_cholesky(covariance)
    slope = root @ derivatives.moments_by_point
    unused = derivatives.unused_by_point
    return _Linearised(root, slope, linalg.inverse(slope.T @ slope + unused.T @ unused))


def _smoothed_influence(
    terms: _RowTerms, estimator: _Linearised, derivatives: _Derivatives, problem: Problem
) -> Float[Array, "d n"]:
    """Return each row's influence on the working coefficients that minimise the objective."""
    order = len(problem.design_root)
    moments = terms.through_predictors.at[:, :order].add(terms.scores)
    through_sds = derivatives.working_by_sd @ terms.log_sds.T
    through_moments = (
        derivatives.working_by_point @ estimator.bread @ estimator.slope.T @ estimator.root @ moments.T
    )
    return (through_sds - through_moments) / problem.weights.sum()


def _with_reset_intercept(influence: Array, residual: Array, problem: Problem) -> Array:
    """The reported intercept is a plain quantile of the residuals, and has that quantile's influence."""
    count = problem.weights.sum()
    share = _fractions(problem)
    near = share * normal_pdf(residual / problem.bandwidth) / problem.bandwidth
    # The row at that quantile is on the plane, on whichever side rounding has left it.
    below = (residual < -math.sqrt(epsilon(residual)) * problem.bandwidth).astype(residual.dtype)
    own = ((share @ below - below) / count - near @ problem.matrix[:, 1:] @ influence[1:]) / near.sum()
    return influence.at[0].set(own)


def _reported_influence(influence: Array, transform: Array, problem: Problem) -> Array:
    """Return the influence on the reported fit, scaled so that its square is a covariance."""
    count = problem.weights.sum()
    # Fitted scores are smaller than true ones, as in least squares.
    free = len(problem.design_root) - len(problem.scatter_root) + problem.active.sum().astype(count.dtype)
    return transform @ influence * jnp.sqrt(problem.weights * count / (count - free))[None, :]


def _hansen_statistic(
    moments: Array, terms: _RowTerms, varying: Array, derivatives: _Derivatives, problem: Problem
) -> Array:
    count = problem.weights.sum()
    order = len(problem.design_root)
    # In a tail few rows carry the scores' covariance, so the test shrinks it towards a multiple of WᵀW.
    sample = gram(terms.scores, _fractions(problem))
    prior_rows = envelope_moments.PRIOR_ROWS * order
    pooled = prior_rows / (prior_rows + count * problem.tau * (1 - problem.tau))
    identity = jnp.eye(order, dtype=sample.dtype)
    of_scores = (1 - pooled) * sample + pooled * jnp.trace(sample) / order * identity
    covariance = envelope_moments.shrunk_covariance(terms.through_predictors, varying, problem.weights, order)
    test = _linearise(covariance.at[:order, :order].add(of_scores), derivatives)
    weighted = test.root @ moments
    explained = test.slope.T @ weighted
    return count * (jnp.square(weighted).sum() - explained @ test.bread @ explained)


@public("keep", "standardized")
@documented
def envelope_inference(
    fit: EnvelopeFit,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    standardized: bool = False,
    censor: CensoredFit | None = None,
    weight_type: str = "frequency",
) -> EnvelopeInference:
    """Return the covariance of an envelope fit's coefficients, and a test of its dimension.

    Both are large-sample results. The test is that of the over-identifying moments.

    Parameters
    ----------
    fit : EnvelopeFit
        What `eqrjax.core.envelope_qr` returned for the same data, level, ``keep`` and ``weights``. Its
        dimension must lie strictly between 0 and the number of enveloped columns.
    {X}
    {y}
    {tau}
    {keep}
    {weights}
    {weight_type}
    standardized : bool
        Pass True if you divided the columns of ``X`` by their sample standard deviations. The envelope
        depends on those, so their sampling error then enters the influences and the test. A fit that was made
        with ``standardize`` knows that itself.
    {censored_rows}
        Only the ``influence`` allows for censoring, and the rest is then NaN.

    Returns
    -------
    EnvelopeInference
        Each row's ``influence``, the paper's ``asymptotic_cov``, and the test's ``statistic``.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. ``keep`` and ``standardized``
    are static.

    References
    ----------
    Ding, Su, Zhu and Wang (2021), Envelope quantile regression.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.envelope_qr(X, y, 0.5, dim=1)
    >>> influence = eq.core.envelope_inference(fit, X, y, 0.5).influence
    >>> errors = np.sqrt(np.diag(influence @ influence.T))
    >>> print(errors.shape, (errors[1:] < 0.05).all())
    (5,) True
    """
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    found = infer_envelope(fit, X, y, tau, weights, censor, keep=keep, standardized=standardized)
    # A row of sampling weight w adds w² to a variance, and one that counts w times adds w.
    scales = jnp.sqrt(weights) if weight_type == "sampling" else jnp.ones_like(weights)
    return found._replace(influence=found.influence * scales[None, :])


def infer_envelope(
    fit: EnvelopeFit,
    X: Array,
    y: Array,
    tau: Array,
    weights: Array,
    censor: CensoredFit | None,
    *,
    keep: tuple[int, ...],
    standardized: bool,
) -> EnvelopeInference:
    """Do as `envelope_inference`, for arrays of one floating type."""
    if isinstance(fit, StandardizedEnvelopeFit):
        sd = column_sds(X, weights)
        scaled = EnvelopeFit(*fit._replace(coef=fit.coef * sd))
        rows = X / sd[None, :], y, tau, weights, in_columns(censor, sd)
        found = infer_envelope(scaled, *rows, keep=keep, standardized=True)
        back = jnp.append(1, 1 / sd)
        return EnvelopeInference(
            back[:, None] * found.influence, jnp.outer(back, back) * found.asymptotic_cov, found.statistic
        )
    design, rotation, _ = rotated_design(X, weights, keep)
    p = len(rotation)
    order = len(design.transform)
    active = fit.basis.any(axis=0)
    response, shares = rows_of(censor, y, tau)
    problem = envelope_moments.problem_of(
        design.matrix, response, tau, weights, fit.bandwidth, active, p, shares
    )

    reported = linalg.solve_general(design.transform, jnp.append(fit.intercept, fit.coef)[:, None])[:, 0]
    residual = response - design.matrix @ reported
    shift = _shift_to_smoothed_root(residual, problem)
    working = reported.at[0].add(shift)
    place = envelope_moments.point_at(working, rotation.T @ fit.basis, problem)
    basis = envelope_moments.split_point(place.point, place.axes, problem).basis
    products, varying = envelope_moments.row_products(basis, problem)
    if censor is None:
        scores, hessian = _quantile_moments(working, problem)
    else:
        scores, hessian = _censored_moments(
            Sample.of(X, y, weights), censor, design.transform @ working, problem
        )
    derivatives = _derivatives(place, hessian, varying, rotation, problem)

    mean_scores = weighted_mean(scores, weights)
    leak = _parts(place.point, jnp.zeros(p, y.dtype), place.axes, rotation, problem).leak
    log_sds = _log_sd_terms(rotation, problem) if standardized else jnp.zeros((len(y), p), y.dtype)
    through_predictors = jnp.pad(products, ((0, 0), (order, 0))) + log_sds @ derivatives.moments_by_sd.T
    terms = _RowTerms(scores - mean_scores[None, :], log_sds, through_predictors)

    of_scores = tau * (1 - tau) * jnp.eye(order, dtype=y.dtype)
    of_products = envelope_moments.shrunk_covariance(products, varying, weights)
    estimator = _linearise(block_diag(of_scores, of_products), derivatives)
    influence = _smoothed_influence(terms, estimator, derivatives, problem)
    to_working = derivatives.working_by_point
    asymptotic = design.transform @ to_working @ estimator.bread @ to_working.T @ design.transform.T
    if censor is not None:
        influence = _reported_influence(influence, design.transform, problem)
        return EnvelopeInference(influence, jnp.nan * asymptotic, jnp.nan * tau)
    influence = _with_reset_intercept(influence, residual, problem)
    return EnvelopeInference(
        influence=_reported_influence(influence, design.transform, problem),
        asymptotic_cov=asymptotic / weights.sum(),
        statistic=_hansen_statistic(jnp.append(mean_scores, leak), terms, varying, derivatives, problem),
    )


def exact_influence(sample: Sample, tau: AnyArray, estimates: AnyArray, densities: Densities) -> AnyArray:
    """Return the (1 + p, n) influences on one exact fit, rescaled so that they give the nid sandwich.

    That serves dimension 0 and the full one. Unlike the sandwich, it shows how they vary with other levels.
    """
    design = sample.whitened()
    residual = sample.residuals(estimates[None])
    scores = balanced_scores(sample, design, tau, residual, middle_and_spread(sample, residual)[1])
    observed = symmetric_root(design.grams(sample.weights * scores**2)[0] / (tau * (1 - tau)))
    bread = inverse_or_nan(hessians(design, densities, 1)[0])
    return design.transform @ bread @ inverse_or_nan(observed) @ design.columns * scores


def per_unit_weight(influence: AnyArray, weights: AnyArray) -> AnyArray:
    """Take the roots of the weights out of the influences of an `EnvelopeInference`."""
    return influence / namespace(weights).where(weights > 0, weights, 1) ** 0.5


@linearise.register(EnvelopeFit)
def _(
    fit: EnvelopeFit,
    sample: Sample,
    levels: Array,
    keep: tuple[int, ...] = (),
    standardized: bool = False,
    censor: CensoredFit | None = None,
) -> Linearised:
    X, y, weights, *_ = sample
    kept, inside = split_columns(X.shape[1], keep)
    enveloped, dim = fit.basis.shape
    if enveloped != len(inside):
        raise ValueError(f"The fit's envelope is of {enveloped} columns. Pass the keep that it was given.")
    estimates = jnp.append(fit.intercept, fit.coef)
    if 0 < dim < enveloped:
        inferred = infer_envelope(fit, X, y, levels[0], weights, censor, keep=keep, standardized=standardized)
        influence = per_unit_weight(inferred.influence, weights)
        return Linearised.of_influences(estimates[None], influence[None], sample.whitened())

    columns = np.arange(X.shape[1]) if dim else kept
    terms = np.append(0, columns + 1)
    restricted = sample._replace(X=X[:, columns])
    influence = jnp.zeros((len(estimates), len(y)), y.dtype)
    if censor is not None:
        influence = influence.at[terms].set(influence_on(sample, censor, estimates, columns))
        return Linearised.of_influences(estimates[None], influence[None], sample.whitened())

    def exact_fit(tau: Array) -> Array:
        found = fit_exact(restricted.X, y, tau, weights)
        return jnp.append(found.intercept, found.coef)

    densities = nid_densities(restricted, levels, jax.vmap(exact_fit))
    of_terms = exact_influence(restricted, levels[0], estimates[terms], densities)
    found = Linearised.of_influences(
        estimates[None], influence.at[terms].set(of_terms)[None], sample.whitened()
    )
    return found._replace(independent=Covariance(found.influence(0)[None] * sample.variance_weights**0.5))
