"""A caller's prior: its checks, and its change of units."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options
from eqrjax._input.frames import as_array
from eqrjax._run.units import Units
from eqrjax.core._bayes.chain import Sampler
from eqrjax.core._bayes.prior import Prior, is_matrix_normal
from eqrjax.core._numerics.subspace import split_columns

_POSITIVE = (
    "scale_shape",
    "scale_rate",
    "scale",
    "intercept_sd",
    "material_dof",
    "immaterial_dof",
    "concentration",
)
_ENVELOPE_ONLY = Prior._fields[Prior._fields.index("material_scale") :]
# Only some samplers take these as anything but a number.
_MAYBE_MATRICES = ("eta_precision", "material_scale", "immaterial_scale")
# Added to each sd, so that a zero variance is refused and not divided by. Its square is still far from zero.
_LEAST_SD = np.finfo(float).tiny ** 0.25
# A field on the left means nothing without one of those on the right.
_NEEDS = {
    "intercept_mean": ("intercept_sd",),
    "anchor": ("intercept_sd",),
    "coef_mean": ("coef_cov", "eta_precision"),
    "subspace": ("concentration",),
    "concentration": ("subspace",),
    "center_mean": ("center_sd",),
}


def _require_shape(values: dict[str, Any], name: str, *shapes: tuple[int, ...]) -> None:
    if name in values and values[name].shape not in ((), *shapes):
        allowed = "".join(f", or have shape {shape}" for shape in shapes)
        raise InputError(f"prior.{name} must be a number{allowed}, but has shape {values[name].shape}.")


def _require_covariance(values: dict[str, Any], name: str, order: int) -> None:
    _require_shape(values, name, (order,), (order, order))
    matrix = values.get(name, np.ones(()))
    if matrix.ndim < 2:
        options.positive(matrix.tolist(), f"prior.{name}")
        return
    sd = np.sqrt(np.abs(np.diag(matrix))) + _LEAST_SD
    correlation = matrix / np.outer(sd, sd)
    if not np.allclose(correlation, correlation.T) or (order and np.linalg.eigvalsh(correlation)[0] <= 0):
        raise InputError(f"prior.{name} must be symmetric and positive definite.")


def _check_sampler_takes(values: dict[str, Any], matrices: list[str], sampler: Sampler) -> None:
    refused = [*matrices, "center_sd"] if "center_sd" in values else matrices
    if refused and not sampler.takes_matrix_priors:
        raise InputError(
            f"The {sampler.name} sampler takes numbers for eta_precision and the two Wishart scales, "
            "and a flat prior on the predictors' mean. "
            f'For prior.{refused[0]} as given, pass sampler="published".'
        )


def _enveloped_subspace(subspace: np.ndarray, p: int, keep: tuple[int, ...]) -> np.ndarray:
    """Return ``prior.subspace`` as independent columns, with a row for each enveloped predictor."""
    enveloped = p - len(keep)
    known = np.atleast_2d(subspace.T).T
    if len(known) == p:
        known = np.delete(known, keep, axis=0)
    if known.ndim > 2 or len(known) != enveloped or np.linalg.matrix_rank(known) < known.shape[1]:
        raise InputError(
            f"prior.subspace must have one row for each of the {enveloped} enveloped predictors, "
            "and independent columns."
        )
    return known


def _check_envelope(
    values: dict[str, Any], p: int, keep: tuple[int, ...], dims: Any, sampler: Sampler
) -> None:
    enveloped = p - len(keep)
    matrices = [name for name in _MAYBE_MATRICES if np.ndim(values.get(name, 0))]
    _check_sampler_takes(values, matrices, sampler)
    has_chart = is_matrix_normal(Prior(**values))
    if (matrices or has_chart) and (dims is None or len(set(dims)) > 1):
        raise InputError(
            "This prior holds matrices whose shape depends on dim. Give one integer dim for all levels."
        )
    dim = 0 if dims is None else int(dims[0])
    _require_covariance(values, "eta_precision", dim + len(keep))
    _require_covariance(values, "material_scale", dim)
    _require_covariance(values, "immaterial_scale", enveloped - dim)
    _require_covariance(values, "chart_row_cov", enveloped - dim)
    _require_covariance(values, "chart_column_cov", dim)
    _require_shape(values, "chart_mean", (enveloped - dim, dim))
    if has_chart and dim in (0, enveloped):
        raise InputError(f"At dim={dim} there is only one subspace, so drop the prior's chart fields.")
    for name in "center_mean", "center_sd":
        _require_shape(values, name, (enveloped,))
    options.positive(values.get("center_sd", 1), "prior.center_sd")


def _check_plain(values: dict[str, Any], p: int) -> None:
    if unused := [name for name in _ENVELOPE_ONLY if name in values]:
        raise InputError(
            f"This model has no envelope, so drop the prior's {listed(unused)}, or fit bayes_envelope_qr."
        )
    _require_covariance(values, "eta_precision", p)


def _check_either_model(values: dict[str, Any], p: int) -> None:
    for name, value in values.items():
        if not np.isfinite(value).all():
            raise InputError(f"prior.{name} must be finite. Leave it as None for a vague prior.")
        if name in _POSITIVE:
            _require_shape(values, name)
            options.positive(value.tolist(), f"prior.{name}")
        if name in _NEEDS and not any(other in values for other in _NEEDS[name]):
            raise InputError(
                f"prior.{name} has no effect without prior.{' or prior.'.join(_NEEDS[name])}. Give both."
            )
    if "coef_cov" in values and "eta_precision" in values:
        raise InputError(
            "prior.coef_cov and prior.eta_precision are two priors on the same slopes. Give one."
        )
    _require_shape(values, "intercept_mean")
    for name in "anchor", "coef_mean":
        _require_shape(values, name, (p,))
    _require_covariance(values, "coef_cov", p)


def checked_prior(
    prior: Any, p: int, sampler: Sampler, keep: tuple[int, ...] = (), dims: Any = None
) -> Prior:
    """Return the prior with NumPy fields, or raise if it does not suit the model."""
    if prior is None:
        return Prior()
    if not isinstance(prior, Prior):
        raise InputError(f"prior must be an eqrjax.Prior, not {type(prior).__name__}.")
    values = {name: as_array(v, f"prior.{name}") for name, v in prior._asdict().items() if v is not None}
    _check_either_model(values, p)
    if sampler.has_envelope:
        _check_envelope(values, p, keep, dims, sampler)
    else:
        _check_plain(values, p)
    if "subspace" in values:
        values["subspace"] = _enveloped_subspace(values["subspace"], p, keep)
    return Prior(**values)


def depends_on_units(prior: Prior) -> bool:
    """Whether it has a field that is stated for the predictors as the envelope sees them."""
    starts = "eta_precision", "material_scale", "immaterial_scale", "chart"
    return any(value is not None and name.startswith(starts) for name, value in prior._asdict().items())


def _or_zero(value: Any) -> Any:
    return 0 if value is None else value


def in_working_units(prior: Prior, units: Units, keep: tuple[int, ...]) -> Prior:
    """Restate a checked prior."""
    _, inside = split_columns(len(units.x_scale), keep)
    if prior.intercept_sd is not None:
        anchor = _or_zero(prior.anchor) - units.x_center
        mean = _or_zero(prior.intercept_mean) - units.y_center
        prior = prior._replace(anchor=anchor / units.x_scale, intercept_mean=mean / units.y_scale)
    if prior.center_sd is not None:
        mean = _or_zero(prior.center_mean) - units.x_center[inside]
        prior = prior._replace(center_mean=mean / units.x_scale[inside])
    slope = units.x_scale / units.y_scale
    factors = {
        "scale_rate": 1 / units.y_scale,
        "scale": 1 / units.y_scale,
        "intercept_sd": 1 / units.y_scale,
        "coef_mean": slope,
        "coef_cov": np.outer(slope, slope) if np.asarray(prior.coef_cov).ndim == 2 else slope**2,
        "eta_precision": units.y_scale,
        "subspace": units.x_scale[inside, None],
        "center_sd": 1 / units.x_scale[inside],
    }
    given = {name: value for name, value in prior._asdict().items() if value is not None}
    return Prior(**{name: units.cast(value * factors.get(name, 1)) for name, value in given.items()})
