"""Gathering the rows that many fits share, and handing one fit its own."""

import inspect
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import checks, columns, frames, options, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import each_clustering
from eqrjax._input.formula import Coding, coding
from eqrjax._input.formula.terms import variables, written
from eqrjax._input.frames import Table
from eqrjax._input.gather import checked_rows, dataset_of, source_of
from eqrjax._input.sources import FromArrays, FromFormula, Sides, Takes, size_check
from eqrjax._input.weights import as_repeats, by_type
from eqrjax._models.many.members import Members, Windows, members_of
from eqrjax._models.table import MODELS
from eqrjax._results.saved import saved_as
from eqrjax._results.wide import WideResult

# The columns that a summary has besides the members' labels.
_TAKEN = {
    "response",
    "window",
    "tau",
    "term",
    "estimate",
    "se",
    "lower",
    "upper",
    "p_value",
    "nobs",
    "converged",
    "note",
}


@saved_as("many_recipe", per_row="n", clusters="n")
class Recipe(NamedTuple):
    """What a member's fitting function is given, besides its data."""

    model: str
    options: dict[str, Any]
    per_row: dict[str, np.ndarray]  # the weights, the events and the limits, for all the rows
    clusters: tuple[np.ndarray, ...]
    response_codings: tuple[Coding | None, ...]  # a formula's, one for each response

    def fit(self, data: Dataset, members: Members, member: int, tau: Any) -> Any:
        """Call the fitting function on one member's rows."""
        column = members.response[member]
        own = members.rows(member)
        own = own[~np.isnan(data.y[own, column])]
        if len(own) == 0:
            raise InputError("It has no complete rows, or fewer rows than a window.")

        def of_own(arrays: Any) -> Any:
            return arrays and {name: values[own] for name, values in arrays.items()}

        part = replace(
            data,
            X=data.X[own],
            y=data.y[own, column],
            responses=(data.responses[column],),
            response_coding=self.response_codings[column] if self.response_codings else None,
            dropped=own[:0],
            groups=of_own(data.groups),
            variables=of_own(data.variables),
        )
        given = of_own(self.per_row) | self.options
        if given.keys() & {"censor[0]", "censor[1]"}:
            given["censor"] = given.pop("censor[0]", None), given.pop("censor[1]", None)
        if self.clusters:
            given["cluster"] = [codes[own] for codes in self.clusters]
        return MODELS[self.model].function(part, part.y, tau, **given)


def _labels(given: Any, argument: str, frame: Any, n: int) -> dict[str, Any]:
    """Return the columns of labels that an argument names or holds."""
    import pandas as pd

    are_names = isinstance(given, list | tuple) and len(given) != n and all(isinstance(v, str) for v in given)
    found = {}
    for place, each in enumerate(given if are_names else each_clustering(given)):
        if isinstance(each, str):
            if frame is None:
                raise InputError(
                    f"{argument}={each!r} names a column, which needs a formula. Pass its values."
                )
            frames.require_columns(frame, [each])
            each = frame[each]
        if np.shape(each) != (n,):
            raise InputError(
                f"{argument} must have one label for each of the {n} rows, not {np.shape(each)}."
            )
        labels = pd.Series(each)
        if narrow := columns.narrow_type(getattr(labels.dtype, "categories", labels).dtype):
            labels = pd.Series(columns.as_typed(labels.astype(float), narrow.__name__), labels.index)
        name = str(getattr(each, "name", None) or "group")
        found[f"{name}{place}" if name in found else name] = labels
    return found


def _formula_sides(
    source: FromFormula, complete: np.ndarray, labels: Any, repeats: np.ndarray | None
) -> tuple[Sides, tuple[Coding | None, ...]]:
    """Code the predictors on all the complete rows, and each response on those where it is not missing."""
    frame = source.used[complete]
    frame = frame if labels is None else frame.set_axis(labels)
    X = coding.learn(source.right, frame, size_check(source.wide), repeats)
    values = np.full((len(frame), len(source.left)), np.nan)
    names, codings = [*map(written, source.left)], [None] * len(source.left)
    for column, term in enumerate(source.left):
        used = frame[variables((term,))]
        if not (is_seen := used.notna().all(axis=1).to_numpy()).any():
            continue
        found: Any = coding.learn_responses(
            (term,), used[is_seen], None if repeats is None else repeats[is_seen]
        )
        if len(found.table.names) != 1:
            raise InputError(f"Each response must be one column, unlike {listed(found.table.names)}.")
        frames.refuse_non_finite(found.table, "y", used.index[is_seen], source.remedy)
        values[is_seen, column] = found.table.values[:, 0]
        names[column], codings[column] = found.table.names[0], found.coding
    y = Table(values, tuple(names), True)
    return Sides(X.table, y, X.coding, None, X.categorical, X.variables), tuple(codings)


def check_options(model: str, given: dict[str, Any]) -> None:
    accepted = inspect.signature(MODELS[model].function).parameters
    if unknown := sorted(given.keys() - accepted.keys()):
        raise InputError(f"model={model!r} takes no {unknown[0]}. Drop it, or choose another model.")
    if given.get("se") == "rank":
        raise InputError('fit_many gives no rank intervals. Index one fit, and ask it for kind="rank".')


def gather_many(
    first: Any, second: Any, model: str, by: Any, windows: Windows | None, given: dict[str, Any]
) -> tuple[Dataset, Members, Recipe]:
    """Check and convert the data. A response may be missing, whatever ``missing`` says."""
    import pandas as pd

    given = dict(given)
    if given.get("curves"):
        raise InputError("fit_many gathers slopes, and a fit with curves has none. Fit each member apart.")
    missing = options.choice(given.get("missing", "raise"), "missing", options.MISSING_RULES)
    cluster = given.pop("cluster", None)
    extras = {name: given.pop(name, None) for name in ("weights", "event")}
    extras |= options.censor_limits(given.pop("censor", None))
    extras = {name: value for name, value in extras.items() if value is not None}
    names = [name for name in (by if isinstance(by, list | tuple) else [by]) if isinstance(name, str)]
    spoken_for = extras | {f"by {name}": name for name in dict.fromkeys(names)}
    intercept = options.flag(given.get("intercept", True), "intercept")
    is_optional = "intercept" in inspect.signature(MODELS[model].function).parameters
    is_wide = issubclass(MODELS[model].result, WideResult)
    source = source_of(first, second, spoken_for, "Y", intercept if is_optional else None, Takes(is_wide))
    assert isinstance(source, FromArrays | FromFormula)

    n = len(source.absent)
    labelled = {} if by is None else _labels(by, "by", source.given, n)
    if clash := labelled.keys() & _TAKEN:
        raise InputError(f"The summary has a column {listed(clash)} of its own. Rename that of by.")
    of_predictors = source.predictor_columns
    source.absent = np.column_stack([source.absent[:, of_predictors], *map(pd.isna, labelled.values())])
    source.columns = [*np.array(source.columns, object)[of_predictors], *labelled]
    source.labelled |= {f"by[{place}]" if place else "by": v for place, v in enumerate(each_clustering(by))}
    complete, per_row, labels, _ = checked_rows(source, extras, cluster, missing)

    checks.weights(per_row.get("weights"), labels)
    if isinstance(source, FromFormula):
        repeats = as_repeats(per_row.get("weights"), given.get("weight_type"))
        sides, codings = _formula_sides(source, complete, labels, repeats)
    else:
        sides, codings = source.sides(complete, labels), ()
        if np.isinf(sides.y.values).any():
            seen = np.nan_to_num(sides.y.values, posinf=np.inf, neginf=-np.inf)
            frames.refuse_non_finite(sides.y._replace(values=seen), "Y", labels)
    frames.refuse_non_finite(sides.X, "X", labels, source.remedy)
    if "weights" in per_row:
        by_type(per_row["weights"], given.get("weight_type"))
        given["weight_type"] = given.get("weight_type") or "frequency"
    clusters = () if cluster is None else _labels(cluster, "cluster", source.given, n).values()
    codes = tuple(pd.factorize(values)[0][complete] for values in clusters)

    data = dataset_of(source, sides, complete, missing)
    index = next(
        (found for found in map(rows.labels_of, source.labelled.values()) if found is not None), None
    )
    members = members_of(labelled, windows, data.responses, complete, index)
    return data, members, Recipe(model, given, per_row, codes, codings)
