"""Splines, polynomials and scalings: formulaic's, with weights, and checks on their size and range."""

import inspect
from typing import Any

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._input import checks, options

# Building a basis takes about this many copies of it.
_COPIES = 6
_SCALINGS = "center", "scale", "standardize"


def _width(name: str, given: dict[str, Any]) -> int:
    """Return about how many columns a spline or a polynomial will have."""
    if name == "poly":
        return given["degree"]
    return given["df"] or len(given["knots"] or ()) + given.get("degree", 0)


def _refuse_too_wide(text: str, name: str, x: np.ndarray, given: dict[str, Any]) -> None:
    width = _width(name, given)
    size = "degree" if name == "poly" else "df"
    distinct = len(np.unique(x))
    # An orthogonal polynomial of that degree would be rounding error, scaled up.
    most = distinct - (name == "poly")
    if width > min(most, checks.MOST_PREDICTORS):
        raise InputError(
            f"{text} asks for {width:,} columns, from {distinct:,} different values. "
            f"Lower its {size} to at most {min(distinct - 1, checks.MOST_PREDICTORS):,}."
        )
    options.fits_in_memory(_COPIES * len(x) * width, text, f"Lower its {size}.")


def _quantiles(x: np.ndarray, weights: np.ndarray | None, places: np.ndarray) -> np.ndarray:
    """Return the usual quantiles of the sample in which each value is repeated as its weight says."""
    if weights is None:
        return np.quantile(x, places)
    order = np.argsort(x)
    totals = np.cumsum(weights[order])
    below, share = np.divmod(places * (totals[-1] - 1), 1)
    # The observation of rank k fills the weight from k to k + 1, so its middle is safe from rounding.
    low, high = (x[order[np.searchsorted(totals[:-1], rank + 0.5)]] for rank in (below, below + 1))
    return low + share * (high - low)


def _place_knots(text: str, x: np.ndarray, weights: np.ndarray | None, given: dict[str, Any]) -> None:
    """Put the knots of a B-spline at quantiles. Ties can pile them up, which leaves columns of zeros."""
    count = (given["df"] or 0) - given["degree"] - given["include_intercept"]
    if count <= 0 or given["knots"] is not None:
        return
    low, high = given["lower_bound"], given["upper_bound"]
    if given["extrapolation"] in ("clip", "na", "zero"):
        inside = (x >= (-np.inf if low is None else low)) & (x <= (np.inf if high is None else high))
        x, weights = x[inside], None if weights is None else weights[inside]
    places = np.linspace(0, 1, count + 2)[1:-1]
    knots = _quantiles(x, weights, places)
    piled = np.unique(knots, return_counts=True)[1].max() > given["degree"] + 1
    if low is None and high is None and (piled or knots[0] == x.min() or knots[-1] == x.max()):
        knots = np.quantile(np.unique(x), places)
        warn(f"So many rows are tied that the knots of {text} are put at quantiles of its distinct values.")
    given.update(df=None, knots=knots.tolist())


def _weighted_scaling(x: np.ndarray, weights: np.ndarray, given: dict[str, Any]) -> dict[str, Any]:
    """Return what `center`, `scale` or `standardize` would learn from the repeated rows."""
    center, learnt = given.get("center", True), {}
    if center is True:
        center = learnt["center"] = np.average(x, axis=0, weights=weights)
    if given.get("scale", given.get("rescale")) is True:
        learnt["scale"] = np.sqrt(weights @ np.square(x - center) / (weights.sum() - given["ddof"]))
    return learnt


def _weighted_polynomials(x: np.ndarray, weights: np.ndarray, degree: int) -> dict[str, Any]:
    """Return the three-term recurrence of the polynomials that are orthogonal under the weights."""
    alpha, norms = {}, {0: weights.sum()}
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree):
        alpha[k] = weights @ (x * current**2) / norms[k]
        previous, current = current, (x - alpha[k]) * current - norms[k] / norms.get(k - 1, 1) * previous
        norms[k + 1] = weights @ current**2
    return {"alpha": alpha, "norms2": norms}


def _learn_with_weights(
    name: str, function: Any, x: np.ndarray, weights: np.ndarray, given: dict[str, Any], state: dict
) -> None:
    """Let a transform learn from the rows that count, and then weigh every average that it took."""
    function(x, **given, _state=state)
    if name in _SCALINGS:
        state |= _weighted_scaling(x, weights, given)
    elif name == "poly":
        state |= _weighted_polynomials(x, weights, given["degree"])
    elif isinstance(given.get("constraints"), str):
        free = function(x, **given, _state=state | {"constraints": None})
        state["constraints"] = np.average([list(free.values())], axis=-1, weights=weights)


def _check_range(text: str, x: np.ndarray, state: dict[str, Any], is_refused: bool) -> None:
    low, high = state["lower_bound"], state["upper_bound"]
    outside = int(((x < low) | (x > high)).sum())
    if not outside:
        return
    where = f"{outside} of {len(x)} rows lie outside the range of {text}, {low:.6g} to {high:.6g}."
    if is_refused:
        raise InputError(f"{where} Leave them out, or fit with extrapolation='extend'.")
    warn(f"{where} Its end pieces are extended, which is reliable only close to that range.")


def transformed(
    text: str,
    name: str,
    arguments: list[Any],
    keywords: dict[str, Any],
    state: dict,
    weights: np.ndarray | None,
) -> Any:
    """Apply a transform. It learns from these rows if ``state`` is empty, and keeps there what it learns."""
    from formulaic.transforms import TRANSFORMS

    function: Any = TRANSFORMS[name]
    signature = inspect.signature(function)
    bound = signature.bind(*arguments, **keywords)
    chosen_extrapolation = bound.arguments.get("extrapolation")
    bound.apply_defaults()
    given: dict[str, Any] = {key: value for key, value in bound.arguments.items() if key != "_state"}
    x = np.asarray(given.pop(next(iter(signature.parameters))), float)
    counted, weights = (x, None) if weights is None else (x[weights > 0], weights[weights > 0])
    if not np.isfinite(x).all() and not (state and name in _SCALINGS):
        raise InputError(f"{text} is given values that are not finite. Correct or remove those rows.")
    is_learning = not state and not given.get("raw")
    if is_learning and name not in _SCALINGS:
        _refuse_too_wide(text, name, counted, given)
    elif name == "poly":
        options.fits_in_memory(_COPIES * len(x) * given["degree"], text, "Lower its degree.")
    is_checked = given.get("extrapolation") == "raise"
    if is_checked:
        given["extrapolation"] = "extend"
    if is_learning and name == "bs":
        _place_knots(text, counted, weights, given)
    if is_learning and weights is not None:
        _learn_with_weights(name, function, counted, weights, given, state)
    basis = function(x, **given, _state=state)
    if is_checked:
        _check_range(text, counted, state, is_refused=chosen_extrapolation == "raise")
    if name in ("cc", "cr") and given["constraints"] is None:
        # The columns add up to one, so the first gives way to an intercept as that of a category does.
        return type(basis)(basis, spans_intercept=True)
    return basis
