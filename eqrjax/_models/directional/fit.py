"""Directional quantiles of several responses."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from eqrjax._errors import InputError, listed
from eqrjax._inference.diagnostics import warn_unless_converged
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import Table, as_array
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.bayes import sampling
from eqrjax._models.bayes.chains import Schedule
from eqrjax._models.bayes.diagnostics import diagnose
from eqrjax._models.directional import priors, run
from eqrjax._models.directional.contours import predictor_points
from eqrjax._models.directional.halfspaces import spread_directions
from eqrjax._models.directional.priors import SphericalPrior
from eqrjax._models.directional.result import DirectionalResult
from eqrjax._models.directional.run import Geometry
from eqrjax._models.entry import fitting_function
from eqrjax._types import (
    Clusters,
    FloatType,
    Formula,
    Frame,
    Levels,
    Numbers,
    PerRow,
    Predictors,
    Seed,
    Values,
)
from eqrjax.core._bayes.chain import Sampler
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._inference.sample import whitened

MOST_DIRECTIONS = 100_000
# Silverman's constant for a normal kernel.
_SILVERMAN = 1.06
# Unit directions are the same if they agree to this many decimals, which rescaling them leaves intact.
_SAME_DECIMALS = 9
# The draws are held this many times over while they are gathered and converted.
_COPIES_OF_DRAWS = 3


def _gather(Y: Any, X: Any, **given: Any) -> Dataset:
    data = gather(*((Y, X) if isinstance(Y, str) else (X, Y)), multiple=True, **given)
    if len(data.responses) < 2:
        raise InputError(
            'Y has one response, and directional quantiles need at least two, as in "a + b ~ x". '
            "For one, use qr."
        )
    checks.columns(Table(data.y, data.responses, True), data.weights, what="responses")
    together = Table(np.column_stack([data.X, data.y]), data.names + data.responses, True)
    checks.columns(together, data.weights, what="predictors and responses")
    return data


def _common_scale(data: Dataset) -> Geometry:
    """Return the geometry of a global model with no directions yet.

    The responses are whitened after the predictors' linear effect is taken out, since that is the shape
    of a slice. The root is symmetric in the scaled responses, so their order and units do not matter.
    """
    weights = data.row_weights
    count = data.count
    x_center = weights @ data.X / count
    y_center = weights @ data.y / count
    basis, _ = whitened(data.X, weights)
    centered = data.y - y_center
    residual = centered - basis @ ((basis * weights[:, None]).T @ centered)
    residual = residual * np.sqrt(weights / count)[:, None]
    sd = np.linalg.norm(residual, axis=0)
    _, singular, rotation = np.linalg.svd(residual / sd, full_matrices=False)
    return Geometry(
        y_center=y_center,
        whitening=rotation.T / singular @ rotation / sd[:, None],
        directions=np.empty((0, len(sd))),
        points=x_center[None],
        x_scale=np.sqrt(weights @ np.square(data.X - x_center) / count),
        local=None,
        dtype="float64",
    )


def _checked_vectors(directions: Any, k: int) -> np.ndarray:
    vectors = np.atleast_2d(as_array(directions, "directions"))
    if vectors.shape[1:] != (k,) or not 0 < len(vectors) <= MOST_DIRECTIONS:
        raise InputError(
            f"directions must be a count, or an array with {k} columns, one for each response, "
            f"but has shape {vectors.shape}."
        )
    unusable = ~np.isfinite(vectors).all(axis=1) | ~vectors.any(axis=1)
    if unusable.any():
        raise InputError(
            f"Row {np.argmax(unusable)} of directions is zero or not finite, so it points nowhere. Remove it."
        )
    return vectors


def _unit_directions(directions: Any, whitening: np.ndarray) -> np.ndarray:
    k = len(whitening)
    if np.ndim(directions) == 0:
        count = options.whole(directions, "directions", 1, MOST_DIRECTIONS)
        vectors = np.linalg.solve(whitening.T, spread_directions(count, k).T).T
    else:
        vectors = _checked_vectors(directions, k)
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _directed(geometry: Geometry, directions: Any, prior: Any) -> Geometry:
    """Give the geometry the caller's directions, or those of an earlier fit that is the prior."""
    if isinstance(prior, DirectionalResult):
        if np.ndim(directions):
            asked = _unit_directions(directions, geometry.whitening)
            if not np.array_equal(asked.round(_SAME_DECIMALS), prior.directions.round(_SAME_DECIMALS)):
                raise InputError(
                    "An earlier fit as the prior brings its own directions. Leave directions out."
                )
        directions = prior.directions
    return geometry._replace(directions=_unit_directions(directions, geometry.whitening))


def _bandwidths(bandwidth: Any, geometry: Geometry, data: Dataset) -> np.ndarray:
    """Return the kernel's sd along each predictor."""
    p = len(data.names)
    if bandwidth is None:
        return geometry.x_scale * _SILVERMAN * data.count ** (-1 / (4 + p))
    widths = options.positive(bandwidth, "bandwidth")
    if widths.shape not in ((), (p,)):
        raise InputError(
            f"bandwidth must be a number, or one for each of the {p} predictors, "
            f"but has shape {widths.shape}."
        )
    return widths * np.ones(p)


def _check_data_near_points(geometry: Geometry, data: Dataset) -> None:
    needed = geometry.free + 1
    for point in geometry.points:
        near = data.row_weights * np.exp(-np.square((data.X - point) / geometry.x_scale).sum(axis=1) / 2)
        if near.sum() <= needed:
            raise InputError(
                f"at holds the point ({listed(point)}), which has no data near it: "
                f"the kernel weights add up to {near.sum():.2g} rows, and more than {needed} are needed. "
                f"Choose a point within the data, or a bandwidth larger than {listed(geometry.x_scale)}."
            )


def _localised(geometry: Geometry, data: Dataset, local: str | None, at: Any, bandwidth: Any) -> Geometry:
    if local is None:
        if at is not None or bandwidth is not None:
            raise InputError(
                'at and bandwidth belong to a local model. Add local="constant" or local="bilinear".'
            )
        return geometry
    if not data.names or at is None:
        raise InputError("A local model needs predictors, and at: the values of them at which to fit.")
    widths = _bandwidths(bandwidth, geometry, data)
    geometry = geometry._replace(points=predictor_points(data, at, "at"), x_scale=widths, local=local)
    _check_data_near_points(geometry, data)
    return geometry


def _numbers_held(levels: np.ndarray, geometry: Geometry) -> int:
    """Count the numbers in one set of estimates, allowing two beside each regression's coefficients."""
    return math.prod(geometry.batch_shape(levels)) * (geometry.free + 2)


def _exact_fields(data: Dataset, levels: np.ndarray, geometry: Geometry) -> dict[str, Any]:
    """Solve every regression, and return the fields of the result that this settles."""
    working, solved = run.exact_fits(data, data.row_weights[None], levels, geometry)
    converged = solved[0].all(axis=(1, 2))
    warn_unless_converged(
        levels,
        converged,
        "Look for nearly dependent columns; for a local model, give a larger bandwidth.",
    )
    return {"_working": working[0], "_converged": converged, "_default_kind": "robust"}


def _sampled_fields(
    data: Dataset,
    levels: np.ndarray,
    geometry: Geometry,
    prior: Any,
    scale: float | None,
    sampler: Sampler,
    schedule: Schedule,
    seed: Any,
) -> dict[str, Any]:
    """Sample every regression, and return the fields of the result that this settles."""
    held = _COPIES_OF_DRAWS * _numbers_held(levels, geometry) * schedule.chains * schedule.draws
    options.fits_in_memory(held, "The draws", "Ask for fewer draws, chains, levels or directions.")
    if scale is not None:
        scale = float(options.positive(scale, "scale"))
    working_prior = priors.working_prior(prior, scale, data, levels, geometry)
    log_prior = prior if callable(prior) else None
    drawn, scales = run.sample(
        data, levels, geometry, sampler, working_prior, log_prior, schedule, options.generator(seed)
    )
    rhat, ess = diagnose(drawn.reshape(-1, schedule.chains, schedule.draws, geometry.free))
    shape = (*geometry.batch_shape(levels), geometry.free)
    rhat = rhat.reshape(shape)
    ess = ess.reshape(shape)
    return {
        "_working": drawn.mean(axis=(3, 4)),
        "_converged": sampling.judge(levels, rhat, ess, sampler, schedule),
        "_default_kind": "robust" if prior is None else "jackknife",
        "_draws": drawn,
        "_scales": scales,
        "_rhat": rhat.max(axis=3),
        "_ess": ess.min(axis=3),
    }


def tukey_median(Y: Values | Frame, *, weights: Values | None = None) -> np.ndarray:
    """Find a median of several variables at once: the point that lies deepest among the rows.

    A point's Tukey depth is the least share of the rows on one side of any plane through it. This is the
    centre of the deepest region, which outliers hardly move. Depth is taken over 180(k − 1) directions,
    evenly spread after the columns are whitened.

    Parameters
    ----------
    Y : (n, k) array or frame
        The rows, with k ≥ 2 columns and no missing value.
    weights : (n,) array, optional
        How many times each row counts.

    Returns
    -------
    (k,) array
        The median, in the units of ``Y``.

    Examples
    --------
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> Y = np.random.default_rng(0).normal(loc=[3, 5], size=(200, 2))
    >>> Y[:5] += 100  # outliers, which move the mean by 2.5
    >>> print(eq.tukey_median(Y).round())
    [3. 5.]
    """
    data = _gather(Y, None, weights=weights, weight_type="frequency")
    return priors.median_of(data, _common_scale(data))


@fitting_function
def directional_qr(
    Y: Values | Frame | Formula,
    X: Predictors | None = None,
    *,
    data: Frame | None = None,
    tau: Levels = 0.2,
    directions: int | Values = 64,
    method: str = "exact",
    local: str | None = None,
    at: float | Predictors | None = None,
    seed: Seed = 0,
    bandwidth: Numbers | None = None,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    cluster: Clusters | None = None,
    lags: int = 0,
    prior: Prior | SphericalPrior | DirectionalResult | Callable[..., ArrayLike] | None = None,
    scale: float | None = None,
    sampler: str = "hmc",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    missing: str = "raise",
    dtype: FloatType = "float64",
) -> DirectionalResult:
    """Fit quantiles of several responses at once, as nested contours around the centre of the data.

    In each direction, a plane cuts off a share τ of the rows. The region that no plane cuts off is the
    contour. Without predictors it is that of Tukey depth τ, and with them it sweeps out a tube.

    For each direction u, it regresses uᵀy at level τ on x and on the part of y orthogonal to u. A level's
    contour is the intersection of those regressions' upper halfspaces.

    Parameters
    ----------
    Y : (n, k) array or frame, or str
        The k ≥ 2 responses. Or a formula, such as ``"a + b ~ x"`` or ``"a + b ~ 1"``.
    X : (n, p) array or frame, optional
        The predictors, if any, without a column of ones. After a formula, the frame that holds its columns,
        unless that is given as ``data``.
    {data}
    tau : float or sequence of float
        The share of the rows that each plane cuts off. A smaller one gives a larger contour, and contours are
        empty from about 0.5 on. Several give the result's arrays a leading axis.
    directions : int or (D, k) array
        The number of directions, which are spread evenly after the responses are whitened, or the directions
        themselves.
    method : {"exact", "bayes"}
        Whether to solve each regression exactly, or to sample its posterior.
    local : {None, "constant", "bilinear"}
        For contours that change with x in any smooth way: fit at each point of ``at``, weighting rows by a
        normal kernel in x. ``"bilinear"`` also lets every coefficient change linearly with x, which removes
        most of the bias.
    at : (M, p) array or frame, optional
        The values of the predictors, or of the formula's variables, at which a local model is fitted.
    seed : int or JAX key
        The source of the random numbers for ``method="bayes"``. The same seed gives the same result.
    bandwidth : float or (p,) array, optional
        The standard deviation of a local model's kernel. By default it is 1.06 n^(−1/(4 + p)) times each
        predictor's own.
    {weights}
    {weight_type}
    {dependence}
    prior : Prior, SphericalPrior, DirectionalResult or function, optional
        For ``method="bayes"``. By default the coefficients are flat. A `Prior` gives normal priors on the
        paper's intercept α and slopes (β_y, β_x). An earlier fit also brings its directions. A JAX function
        ``log_prior(intercept, normal, coef)`` is sampled by Metropolis–Hastings.
    scale : float, optional
        For ``method="bayes"``: fixes the likelihood's scale σ, in the units of the responses. The paper has
        1. By default σ is estimated, so that the posterior does not depend on the units.
    {plain_sampler}
    chains : int
        The number of Markov chains for each regression. Comparing them is what checks convergence.
    {plain_lengths}
    {missing}
    {dtype}

    Returns
    -------
    DirectionalResult
        Each halfspace's ``intercept``, ``normal`` and ``coef``. Its ``contour`` gives a region's vertices,
        ``contains`` says which points lie inside, and ``plot`` draws it.

    References
    ----------
    Guggisberg (2022), A Bayesian approach to multiple-output quantile regression, JASA.

    Examples
    --------
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> Y = np.random.default_rng(0).normal(size=(200, 2))
    >>> fit = eq.directional_qr(Y, tau=0.2, directions=8)
    >>> print(fit.contains([[0, 0], [2, 2]]))
    [ True False]
    """
    X = second_argument(Y, X, data, optional=True)
    levels, single = options.levels(tau)
    options.choice(local, "local", (None, "constant", "bilinear"))
    options.choice(method, "method", ("exact", "bayes"))
    if method == "exact" and (prior is not None or scale is not None):
        raise InputError(
            'prior and scale belong to the Bayesian model. Add method="bayes", or leave them out.'
        )
    dataset = _gather(
        Y, X, weights=weights, weight_type=weight_type, cluster=cluster, lags=lags, missing=missing
    )
    k = len(dataset.responses)
    geometry = _common_scale(dataset)._replace(dtype=options.floating_type(dtype))
    geometry = _directed(geometry, directions, prior)
    geometry = _localised(geometry, dataset, local, at, bandwidth)
    # Each regression has a k × k frame, and a map to the estimates that grows with it.
    held = _numbers_held(levels, geometry) * k**2
    options.fits_in_memory(held, "The estimates", "Ask for fewer levels, points or directions.")

    if method == "exact":
        fields = _exact_fields(dataset, levels, geometry)
    else:
        dataset.require_enough_weight(k)
        chosen = sampling.checked_sampler(sampler, has_envelope=False)
        schedule = sampling.checked_schedule(chosen, chains, draws, warmup)
        fields = _sampled_fields(dataset, levels, geometry, prior, scale, chosen, schedule, seed)
    return DirectionalResult(
        _data=dataset,
        _levels=levels,
        _single=single,
        _geometry=geometry,
        _estimates=geometry.estimates(fields["_working"]),
        **fields,
    )
