"""Gathering the data of a fit, from whichever form the caller gave."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import censoring, checks, effect_checks, first_stage, frames, options, rows, treatments
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import checked_dependence, unlabelled_rows
from eqrjax._input.effects import given_periods
from eqrjax._input.groups import groupings
from eqrjax._input.sources import (
    FromArrays,
    FromDataset,
    FromFormula,
    Sides,
    Source,
    Takes,
    complete_rows,
    per_row_values,
    shared_labels,
    size_check,
)
from eqrjax._input.weights import as_repeats, by_type


def second_argument(first: Any, second: Any, data: Any, *, optional: bool = False) -> Any:
    """Return what goes with a fitting function's first argument: y, or a formula's frame by either route."""
    is_formula = isinstance(first, str)
    if data is not None and not is_formula:
        raise InputError(
            'data= goes with a formula, as in qr("y ~ x", data=frame). With arrays, pass X and y alone.'
        )
    if data is not None and second is not None:
        raise InputError(
            "With data=, leave out the second argument, and name the rest, "
            'as in qr("y ~ x", data=frame, tau=0.9).'
        )
    if data is None and second is None and (is_formula or not optional):
        raise InputError(
            "A formula needs its frame: pass it second, or as data=."
            if is_formula
            else "y is missing. Pass X and y, or a formula and a frame."
        )
    return second if data is None else data


def source_of(
    first: Any, second: Any, extras: dict[str, Any], response: str, intercept: bool | None, takes: Takes
) -> Source:
    """Recognise the form of the data. ``extras`` are the other arguments that have a value for each row."""
    source: Source
    if isinstance(first, Dataset):
        source = FromDataset(first)
    elif isinstance(first, str):
        named = {name: value for name, value in extras.items() if isinstance(value, str)}
        source = FromFormula(first, second, named, intercept is not False, takes)
    else:
        source = FromArrays(first, second, response, intercept is not False, takes.wide)
    if intercept is None and not source.intercept:
        raise InputError(
            f"The formula {first!r} removes the intercept, which this model needs. "
            "Drop the 0 or -1, or fit qr or smoothed_qr."
        )
    if len(source.absent) == 0:
        raise InputError("The data have no rows.")
    return source


def checked_rows(
    source: Source, extras: dict[str, Any], cluster: Any, missing: str
) -> tuple[np.ndarray, dict[str, np.ndarray], Any, np.ndarray | None]:
    """Return which rows are complete, the extras and the labels of those, and the keys of all the rows."""
    per_row = {name: per_row_values(v, name, len(source.absent), source.frame) for name, v in extras.items()}
    labels, keys = shared_labels(source.labelled | extras)
    absent = np.column_stack([source.absent, *map(np.isnan, per_row.values())]) if per_row else source.absent
    checked = [*source.columns, *per_row]
    if cluster is not None:
        absent = np.column_stack([absent, unlabelled_rows(cluster, source.given, len(absent))])
        checked.append(cluster if isinstance(cluster, str) else "cluster")
    complete = complete_rows(absent, checked, labels, missing)
    per_row = {name: values[complete] for name, values in per_row.items()}
    return complete, per_row, rows.kept_labels(labels, complete), keys


def dataset_of(source: Source, sides: Sides, complete: np.ndarray, missing: str) -> Dataset:
    """Return the complete rows, with no weights and a column for each response."""
    if isinstance(source, FromDataset):
        return source.data
    X, y, predictor_coding, response_coding, categorical, raw, effects, stage = sides
    return Dataset(
        X=X.values,
        y=y.values,
        weights=None,
        names=X.names,
        responses=y.names,
        named=X.named,
        coding=predictor_coding,
        categorical=categorical,
        dropped=np.flatnonzero(~complete),
        response_coding=response_coding,
        groups=None if source.given is None else groupings(source.given, complete),
        intercept=source.intercept and effects is None,
        times=(y.times or {}) | (X.times or {}),
        drops_missing=missing == "drop",
        marks=() if source.given is None else tuple(source.given.attrs.get(frames.MARKS, ())),
        variables=raw,
        effects=effects,
        first_stage=stage,
    )


def _unpenalised(X: frames.Table, sides: Sides) -> frames.Table:
    """Return the columns that the rows alone must tell apart: linear terms, and each curve's line."""
    if sides.coding is None or not (curves := sides.coding.curves):
        return X
    kept = [
        *range(curves[0].columns.start),
        *(c.columns.start for c in curves if c.spline.rotation is not None),
    ]
    return X._replace(values=X.values[:, kept], names=tuple(X.names[j] for j in kept))


def gather(
    first: Any,
    second: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    censor: Any = None,
    event: Any = None,
    cluster: Any = None,
    lags: Any = 0,
    missing: str = "raise",
    intercept: bool | None = None,
    multiple: bool = False,
    wide: bool = False,
    absorbs: bool = False,
    smooths: bool = False,
    effects: Any = None,
    time: Any = None,
    instrumented: tuple[Any, Any] | None = None,
    treatment: Any = None,
    treated: Any = None,
) -> Dataset:
    """Check and convert (X, y) or (formula, frame).

    ``intercept`` is None for a model that must have one. With ``multiple``, y may have several columns.
    With ``wide``, the slopes need not be identified. A model that ``absorbs`` fixed effects gets those after
    a formula's |, those of any large category for whose dummies there is no room, or those in ``effects``.
    One that takes instruments passes the caller's ``instruments`` and ``endogenous`` as ``instrumented``. A
    ``treatment`` becomes the one predictor, and the others its first stage.
    """
    options.choice(missing, "missing", options.MISSING_RULES)
    if censor is not None and event is not None:
        raise InputError(
            "Give censor or event, not both: censor if every row's limits are known, and otherwise event."
        )
    is_censored = censor is not None or event is not None
    extras = {"weights": weights, "event": event, "time": time, "treatment": treatment}
    extras |= options.censor_limits(censor)
    extras = {name: value for name, value in extras.items() if value is not None}
    response = "Y" if multiple else "y"
    source = source_of(
        first, second, extras, response, intercept, Takes(wide, absorbs, smooths, bool(instrumented))
    )
    if effects is not None:
        if not isinstance(source, FromArrays):
            raise InputError(
                'With a formula, name the effects in it, as in "y ~ x | person", and leave out effects=.'
            )
        source.absorb(effects)
    if instrumented and isinstance(source, FromArrays):
        source.instrument(*instrumented)
    elif any(value is not None for value in instrumented or ()):
        raise InputError('With a formula, write "y ~ x | d ~ z", and leave out instruments= and endogenous=.')
    if treatment is not None:
        if isinstance(treatment, str) and source.frame is not None and treatment in source.columns:
            raise InputError(
                f"The treatment {treatment!r} is in the formula too. Keep only the covariates there."
            )
        treatment = treatments.read(treatment, source.frame)
        extras["treatment"] = treatment.codes
    if time is not None:
        extras["time"] = given_periods(time, source.frame)
    complete, per_row, labels, keys = checked_rows(source, extras, cluster, missing)
    weights = per_row.get("weights")
    checks.weights(weights, labels)
    sides = source.sides(complete, labels, as_repeats(weights, weight_type))
    X, y, *_ = sides

    frames.refuse_non_finite(y, response, labels, source.remedy)
    frames.refuse_non_finite(X, "X", labels, source.remedy)
    if not multiple and len(y.names) != 1:
        raise InputError(
            f"y must be one column, but has {len(y.names)}. "
            "For their joint quantiles use directional_qr, and for a fit to each, fit_many."
        )
    size_check(wide)(*X.values.shape)
    if not wide and sides.effects is None:
        has_others = not multiple and not is_censored and source.intercept
        has_others &= not instrumented and treatment is None
        otherwise = checks.ANY_PREDICTORS if has_others else ""
        if sides.coding and sides.coding.curves:
            otherwise = " A curve s(x) holds the straight line in x, so no other term may."
        checks.columns(_unpenalised(X, sides), weights, otherwise=otherwise, intercept=source.intercept)
    if sides.first_stage is not None:
        first_stage.check_instruments(sides.first_stage, X, y, weights, labels)
    lower = upper = None
    if is_censored:
        lower, upper = censoring.limits(X, y, per_row, labels, source.intercept)
    data = replace(
        dataset_of(source, sides, complete, missing),
        y=y.values if multiple else y.values[:, 0],
        weights=by_type(weights, weight_type),
        sampled=weights is not None and weight_type == "sampling",
        lower=lower,
        upper=upper,
        row_keys=keys,
    )
    if treatment is not None:
        data = treatments.as_predictor(data, treatment, per_row["treatment"], treated)
    if data.effects is not None:
        if time is not None:
            name = time if isinstance(time, str) else str(getattr(time, "name", None) or "time")
            data = replace(data, effects=data.effects._replace(time=per_row["time"], time_name=name))
        effect_checks.check(data)
        if cluster is None and not lags and data.effects:
            cluster = data.effects.sets[0].codes
    return replace(data, dependence=checked_dependence(data, cluster, None, lags))


def gather_wide(X: Any, y: Any, keep: Any, **given: Any) -> tuple[Dataset, tuple[int, ...]]:
    """Gather the data and the kept columns of a model in which those alone must be identified."""
    data = gather(X, y, wide=True, **given)
    kept = options.kept_columns(keep, data.names, categorical=())
    cause = data.why_unidentified(data.row_weights, list(kept))
    if cause:
        raise InputError(
            f"The intercept and the columns in keep are not shrunk, so must be identified. {cause}"
        )
    data.require_enough_weight(len(kept) - len(data.names))
    return data, kept
