"""The regressors' docstrings. A parameter is explained as its fitting function does, unless it is here."""

import inspect
import re
from typing import Any, TypeVar

from eqrjax._docstrings import PARAMETERS, filler
from eqrjax._models.table import MODELS

_Class = TypeVar("_Class", bound=type)
# A parameter's names, its type, and the indented lines that explain it.
_PARAMETER = re.compile(r"^(\w[\w, ]*) : .*(?:\n+ .*)+", re.MULTILINE)

_ENTRIES = {
    "tau": """
    tau : float or sequence of float
        The quantile levels τ to predict, strictly between 0 and 1: 0.5 is the median. With K of them,
        ``predict`` returns K columns.
    """,
    "model": """
    model : str
        Such as ``"smoothed"``, ``"composite"`` or ``"bayes"``.
    """,
    "options": """
    options : dict, optional
        Further arguments of the model's fitting function.
    """,
    "fit_intercept": """
    fit_intercept : bool
        With False, the fit passes through the origin.
    """,
    "levels": """
    levels : sequence of float
        The levels that are fitted together with ``tau``, but not predicted. By default 0.1, 0.2, ..., 0.9.
    """,
    "keep": """
    keep : names or positions of columns
        Predictors whose slopes are neither shrunk nor held within an envelope, such as a treatment. Names
        need ``X`` to be a frame.
    """,
    "censor": """
    censor : (lower, upper), optional
        The limits beyond which the response is not seen, such as ``(0, None)``. ``predict`` gives the
        uncensored quantiles, and ``score`` clips them to the limits.
    """,
    "folds": """
    folds : int, "forward", splitter or (train, test) pairs
        How ``fit`` holds rows out to tune itself: in a number of random folds; ``"forward"`` for rows in time
        order, which predicts each of five runs of the later half from the rows before it; by a scikit-learn
        splitter; or by pairs of row positions.
    """,
    "weight_type": """
    weight_type : {"frequency", "sampling"}, optional
        What ``sample_weight`` holds. Frequency weights count repeated rows. Sampling weights, from a survey
        or inverse probabilities, give the same answer at any scale. If this is left out they are frequencies,
        and any that is not a whole number draws a warning.
    """,
    "random_state": """
    random_state : int, numpy.random.RandomState or None
        The source of the fit's random numbers. An integer gives the same fit each time.
    """,
    "rows": """
    X : (n, p) array, frame or sparse matrix
        The predictors, all numeric, without a column of ones.
    """,
    "sample": """
    y : (n,) array
        The response.
    sample_weight : (n,) array, optional
        Each row's factor in the loss.
    """,
    "fitted": """
    Attributes
    ----------
    coef_ : (p,) or (K, p) array
        The slopes, with a row for each level if ``tau`` is a sequence. A fit with curves has none.
    intercept_ : float or (K,) array
        The intercept of each level.
    result_ : RegressionResult
        The fitting function's whole result, with its summary and plots.
    n_features_in_ : int
        The number of predictors.
    feature_names_in_ : (p,) array
        Their names, if ``X`` was a frame.
    """,
}

documented = filler(PARAMETERS | _ENTRIES)


def _explained_by(model: Any) -> dict[str, str]:
    """Return the entry of each parameter of a model's fitting function."""
    text = inspect.getdoc(MODELS[model].function) if isinstance(model, str) else None
    return {name: entry[0] for entry in _PARAMETER.finditer(text or "") for name in entry[1].split(", ")}


def regressor_documented(regressor: _Class) -> _Class:
    """Fill in a regressor's docstring, with an entry for each parameter of its constructor."""
    # Under python -OO there are no docstrings.
    if regressor.__doc__ is None:
        return regressor
    own = {name: inspect.cleandoc(entry) for name, entry in _ENTRIES.items()}
    known = _explained_by(vars(regressor)["_model"]) | own
    entries = dict.fromkeys(known[name] for name in inspect.signature(regressor).parameters)
    sections = "\n".join(["", "Parameters", "----------", *entries, "", own["fitted"]])
    return filler(PARAMETERS | {"parameters_and_attributes": sections})(regressor)
