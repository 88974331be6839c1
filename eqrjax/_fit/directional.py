"""Directional quantiles of several responses."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._fit import directional_priors, sampling
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset, gather
from eqrjax._input.frames import Table, as_array
from eqrjax._results.contours import predictor_points
from eqrjax._results.diagnostics import diagnose
from eqrjax._results.directional import DirectionalResult
from eqrjax._results.frequentist import warn_unless_converged
from eqrjax._results.halfspaces import spread_directions
from eqrjax._run import directional
from eqrjax._run.directional import Geometry
from eqrjax._run.units import whitened

MOST_DIRECTIONS = 100_000
# Silverman's constant for a normal kernel.
_SILVERMAN = 1.06


def _gather(Y: Any, X: Any, weights: Any, missing: str) -> Dataset:
    data = gather(
        *((Y, X) if isinstance(Y, str) else (X, Y)), weights=weights, missing=missing, multiple=True
    )
    if len(data.responses) < 2:
        raise InputError(
            'Y has one response, and directional quantiles need at least two, as in "a + b ~ x". For one, '
            "use qr."
        )
    checks.columns(Table(data.y, data.responses, True), data.weights, what="responses")
    checks.columns(
        Table(np.column_stack([data.X, data.y]), data.names + data.responses, True),
        data.weights,
        what="predictors and responses",
    )
    return data


def _common_scale(data: Dataset) -> Geometry:
    """Return the geometry of a global model with no directions yet.

    The responses are whitened after the predictors' linear effect is taken out, since that is the shape
    of a slice. The root is symmetric in the scaled responses, so their order and units do not matter.
    """
    weights, count = data.row_weights, data.count
    x_center, y_center, basis = (
        weights @ data.X / count,
        weights @ data.y / count,
        whitened(data.X, weights)[0],
    )
    residual = data.y - y_center
    residual = (residual - basis @ ((basis * weights[:, None]).T @ residual)) * np.sqrt(weights / count)[
        :, None
    ]
    sd = np.linalg.norm(residual, axis=0)
    _, singular, rotation = np.linalg.svd(residual / sd, full_matrices=False)
    whitening = rotation.T / singular @ rotation / sd[:, None]
    return Geometry(
        y_center,
        whitening,
        np.empty((0, len(sd))),
        x_center[None],
        np.sqrt(weights @ np.square(data.X - x_center) / count),
        None,
        "float64",
    )


def _unit_directions(directions: Any, whitening: np.ndarray) -> np.ndarray:
    k = len(whitening)
    if np.ndim(directions) == 0:
        vectors = np.linalg.solve(
            whitening.T, spread_directions(options.whole(directions, "directions", 1, MOST_DIRECTIONS), k).T
        ).T
    else:
        vectors = np.atleast_2d(as_array(directions, "directions"))
        if vectors.shape[1:] != (k,) or not 0 < len(vectors) <= MOST_DIRECTIONS:
            raise InputError(
                f"directions must be a count, or an array with {k} columns, one for each response, but has "
                f"shape {vectors.shape}."
            )
        unusable = ~np.isfinite(vectors).all(axis=1) | ~vectors.any(axis=1)
        if unusable.any():
            raise InputError(
                f"Row {np.argmax(unusable)} of directions is zero or not finite, so it points nowhere. "
                "Remove it."
            )
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _localised(geometry: Geometry, data: Dataset, local: str | None, at: Any, bandwidth: Any) -> Geometry:
    if local is None:
        if at is not None or bandwidth is not None:
            raise InputError(
                'at and bandwidth belong to a local model. Add local="constant" or local="bilinear".'
            )
        return geometry
    p = len(data.names)
    if p == 0 or at is None:
        raise InputError("A local model needs predictors, and at: the values of them at which to fit.")
    widths = (
        geometry.x_scale * _SILVERMAN * data.count ** (-1 / (4 + p))
        if bandwidth is None
        else options.positive(bandwidth, "bandwidth")
    )
    if widths.shape not in ((), (p,)):
        raise InputError(
            f"bandwidth must be a number, or one for each of the {p} predictors, but has shape "
            f"{widths.shape}."
        )
    geometry = geometry._replace(
        points=predictor_points(data, at, "at"), x_scale=widths * np.ones(p), local=local
    )
    needed = geometry.affine(0)[1].shape[2] + 1
    for point in geometry.points:
        near = data.row_weights * np.exp(-np.square((data.X - point) / geometry.x_scale).sum(axis=1) / 2)
        if near.sum() <= needed:
            raise InputError(
                f"at holds the point ({listed(point)}), which has no data near it: the kernel weights add "
                f"up to {near.sum():.2g} rows, and "
                f"more than {needed} are needed. Choose a point within the data, or a bandwidth larger "
                f"than {listed(geometry.x_scale)}."
            )
    return geometry


def tukey_median(Y: Any, *, weights: Any = None) -> np.ndarray:
    """Return the centre of the deepest region of the rows of ``Y``, as (k,).

    Halfspace depth is taken over 180(k − 1) directions, evenly spread after whitening.
    """
    data = _gather(Y, None, weights, "raise")
    return directional_priors.median_of(data, _common_scale(data))


def directional_qr(
    Y: Any,
    X: Any = None,
    *,
    tau: Any = 0.2,
    directions: Any = 64,
    method: str = "exact",
    local: str | None = None,
    at: Any = None,
    seed: Any = 0,
    bandwidth: Any = None,
    weights: Any = None,
    prior: Any = None,
    scale: float | None = None,
    sampler: str = "hmc",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    missing: str = "raise",
    dtype: Any = "float64",
) -> DirectionalResult:
    """For each direction u, regress uᵀy at level τ on x and on the part of y orthogonal to u.

    The intersection of a level's upper halfspaces is a contour. Without predictors it is that of Tukey
    depth τ, and with them it sweeps out a tube.

    Parameters
    ----------
    Y, X
        (n, k) responses with k ≥ 2, and (n, p) predictors or None; or a formula such as ``"a + b ~ x"`` or
        ``"a + b ~ 1"``, and a frame.
    tau, weights, missing, dtype
        As in `qr`. Contours are empty from about τ = 0.5 on.
    directions : int or (D, k) array
        A count is spread evenly after the responses are whitened.
    method : {"exact", "bayes"}
    local : {None, "constant", "bilinear"}
        Fit at each point of ``at``, weighting rows by a normal kernel in x. ``"bilinear"`` also lets every
        coefficient change linearly with x, which removes most of the bias.
    at : (M, p) array or frame
    bandwidth : float or (p,) array, optional
        The kernel's sd. By default it is 1.06 n^(−1/(4 + p)) times each predictor's sd.
    prior : optional
        A `Prior` with normal priors on the paper's intercept α and slopes (β_y, β_x); a `SphericalPrior`; an
        earlier fit, whose directions are then used; or a JAX function ``log_prior(intercept, normal, coef)``,
        which is sampled by Metropolis–Hastings. By default the coefficients are flat.
    scale : float, optional
        Fixes σ, in the units of the responses. The paper has 1. By default σ is estimated.
    sampler, chains, draws, warmup, seed
        As in `bayes_qr`.

    References
    ----------
    Guggisberg (2022), A Bayesian approach to multiple-output quantile regression, JASA.
    """
    levels, single = options.levels(tau)
    options.choice(local, "local", (None, "constant", "bilinear"))
    if options.choice(method, "method", ("exact", "bayes")) == "exact" and (
        prior is not None or scale is not None
    ):
        raise InputError(
            'prior and scale belong to the Bayesian model. Add method="bayes", or leave them out.'
        )
    data = _gather(Y, X, weights, missing)
    geometry = _common_scale(data)._replace(dtype=options.floating_type(dtype))
    if isinstance(prior, DirectionalResult):
        if np.ndim(directions) and not np.array_equal(
            _unit_directions(directions, geometry.whitening).round(9), prior.directions.round(9)
        ):
            raise InputError("An earlier fit as the prior brings its own directions. Leave directions out.")
        directions = prior.directions
    geometry = _localised(
        geometry._replace(directions=_unit_directions(directions, geometry.whitening)),
        data,
        local,
        at,
        bandwidth,
    )
    held = (
        len(levels) * len(geometry.points) * len(geometry.directions) * (geometry.affine(0)[1].shape[2] + 2)
    )
    options.fits_in_memory(
        held * data.y.shape[1] ** 2, "The estimates", "Ask for fewer levels, points or directions."
    )

    sampled: dict[str, Any] = {}
    if method == "exact":
        working, solved = (
            values[0] for values in directional.exact_fits(data, data.row_weights[None], levels, geometry)
        )
        converged = solved.all(axis=(1, 2))
        warn_unless_converged(
            levels,
            converged,
            "Look for nearly dependent columns; for a local model, give a larger bandwidth.",
        )
    else:
        checks.frequency_weights(data.count, len(data.names) + data.y.shape[1])
        schedule = sampling.checked_schedule(
            options.choice(sampler, "sampler", ("hmc", "gibbs")), chains, draws, warmup
        )
        options.fits_in_memory(
            3 * held * schedule.chains * schedule.draws,
            "The draws",
            "Ask for fewer draws, chains, levels or directions.",
        )
        each = directional_priors.working_prior(
            prior, None if scale is None else float(options.positive(scale, "scale")), data, levels, geometry
        )
        drawn, scales = directional.sample(
            data,
            levels,
            geometry,
            prior if callable(prior) else sampler,
            each,
            schedule,
            options.generator(seed),
        )
        rhat, ess = (
            values.reshape(*drawn.shape[:3], -1) for values in diagnose(drawn.reshape(-1, *drawn.shape[3:]))
        )
        working, converged = drawn.mean(axis=(3, 4)), sampling.judge(levels, rhat, ess, sampler, schedule)
        sampled = {"_draws": drawn, "_scales": scales, "_rhat": rhat.max(axis=3), "_ess": ess.min(axis=3)}
    return DirectionalResult(
        _data=data,
        _levels=levels,
        _single=single,
        _converged=converged,
        _geometry=geometry,
        _estimates=geometry.estimates(working),
        _working=working,
        **sampled,
    )
