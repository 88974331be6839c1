"""Cross-validating whole fitting functions on the caller's data."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference import held_out
from eqrjax._inference.held_out import HeldOut
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds as Splits
from eqrjax._input.gather import gather, second_argument
from eqrjax._models.curves.result import CurvesResult
from eqrjax._models.entry import fitting_function
from eqrjax._models.table import MODELS
from eqrjax._results.regression import RegressionResult
from eqrjax._selection.evidence import loss_table
from eqrjax._types import Folds, Formula, Frame, Levels, PerRow, Predictors, Seed, Values

if TYPE_CHECKING:
    import pandas as pd

_FOR_ANY_DATA = "auto", "pls", "ridge", "lasso"

# A model's name, or a fitting function.
Model: TypeAlias = str | Callable[..., RegressionResult]


def regression_named(name: Any, argument: str) -> Callable[..., Any]:
    """Return the fitting function of a model of one response."""
    names = [name for name, model in MODELS.items() if model.takes_plain_rows]
    return MODELS[
        options.choice(name.replace("_", "-") if isinstance(name, str) else name, argument, names)
    ].function


def _function(model: Any) -> Callable[..., Any]:
    function = model if callable(model) else regression_named(model, "Each of models")
    try:
        inspect.signature(function).bind("X", "y", "tau", weights=None, weight_type=None, missing=None)
    except TypeError:
        raise InputError(
            "A function in models is called as eq.qr is, with weights, weight_type and missing by name. "
            "Use functools.partial(eq.pls_qr, dim=3), or a function that passes its **options on."
        ) from None
    return function


def _named(models: Any) -> dict[str, Callable[..., Any]]:
    if not isinstance(models, Mapping):
        models = list(models) if isinstance(models, Iterable) and not isinstance(models, str) else [models]
        names = [getattr(getattr(model, "func", model), "__name__", str(model)) for model in models]
        if len(set(names)) < len(names):
            raise InputError("Two of models have the same name. Pass a dict, with a name for each.")
        models = dict(zip(names, models, strict=True))
    if not models:
        raise InputError('models is empty. Name some, such as ["qr", "auto"].')
    return {name: _function(model) for name, model in models.items()}


def _folds(data: Dataset, folds: Any, generator: np.random.Generator) -> Splits:
    """Return folds that every model can fit if there are any, and otherwise any."""
    if held_out.is_dealt(folds) and data.why_unidentified(data.row_weights) is None:
        with contextlib.suppress(InputError):
            return held_out.checked_folds(data, folds, generator, "{}")
    return held_out.checked_folds(data, folds, generator, "The folds are too small. {}", [])


class _Refit(NamedTuple):
    """The caller's data as given. A fold is a row of weights on them, so all folds share their programs."""

    X: Any
    y: Any
    data: Dataset
    levels: np.ndarray
    weight_type: str | None

    def _fit(
        self, name: str, function: Callable[..., Any], train: np.ndarray
    ) -> RegressionResult | CurvesResult:
        dropped = self.data.dropped
        weights = np.insert(train, dropped - np.arange(len(dropped)), np.nan)
        try:
            with warnings.catch_warnings():
                # The caller has been told of these once.
                warnings.filterwarnings(
                    "ignore", "Dropped [0-9]+ of|.* removes a term that is not there|Curves would"
                )
                fit = function(
                    self.X,
                    self.y,
                    self.levels,
                    weights=weights,
                    weight_type=self.weight_type or "frequency",
                    missing="drop",
                )
        except InputError as error:
            raise InputError(f"Model {name!r} cannot be fitted to a training fold. {error}") from error
        if not isinstance(fit, RegressionResult | CurvesResult) or (len(fit._data.y), np.size(fit.tau)) != (
            len(train),
            len(self.levels),
        ):
            raise InputError(f"Model {name!r} must fit all the rows and levels that it is given.")
        if fit._data.is_randomly_censored or len(fit._levels) < len(self.levels):
            raise InputError(
                f"Model {name!r} has no check loss to compare: the response is censored at random, "
                "or censoring hides one of the levels. Compare fits with known limits, at other levels."
            )
        return fit

    def held_out(self, name: str, function: Callable[..., Any], folds: Splits) -> tuple[HeldOut, bool]:
        converged = []

        def predict(fold: int, rows: np.ndarray) -> np.ndarray:
            fit = self._fit(name, function, folds.train[fold])
            converged.append(fit.converged.all())
            # By way of the residuals, a censored response is scored against censored quantiles.
            return self.data.y[rows] - fit.residuals[rows].T

        return held_out.held_out(self.data, folds, predict), all(converged)


@fitting_function
def compare(
    X: Predictors | Formula,
    y: Values | Frame | None = None,
    tau: Levels = 0.5,
    *,
    data: Frame | None = None,
    models: Model | Iterable[Model] | Mapping[str, Model] | None = None,
    folds: Folds = 5,
    weights: PerRow | None = None,
    weight_type: str | None = None,
    seed: Seed = 0,
    missing: str = "raise",
) -> pd.DataFrame:
    """Find which model predicts your data best, by cross-validating several on the same folds.

    Each model is fitted afresh without each fold, with any tuning of its own, and is scored by its check loss
    on the rows left out. Lower is better.
    {check_loss}

    Parameters
    ----------
    {X}
    {y}
    tau : float or sequence of float
        The quantile levels τ at which to compare, strictly between 0 and 1: 0.5 is the median.
    {data}
    models : list or dict of names or functions, optional
        A name is one of "qr", "smoothed", "auto", "curves", "additive", "pls", "lasso", "ridge",
        "elastic-net", "scad", "mcp", "envelope", "reduced-rank", "composite", "bayes" and "bayes-envelope". A
        function is a fitting function, or a `functools.partial` of one. A dict's keys label the rows of the
        table. By default "auto", "pls", "ridge", "lasso", and "qr" if the data allow it.
    {folds}
        A model that tunes itself uses its own ``folds`` within each training set.
    {weights}
    {weight_type}
    seed : int or JAX key
        Deals the rows, or their groups, into folds. Each model keeps its own seed.
    missing : {"raise", "drop"}
        Whether a row with a missing value is an error, or is left out with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first. ``loss`` is the mean over rows and levels, and ``se`` its
        standard error. ``loss_diff`` is the excess over the best model's, and ``se_diff`` the standard error
        of that paired difference, by which to judge it. Each level's own loss follows, and whether every fit
        ``converged``. The errors take the rows as independent.

    Examples
    --------
    {simulated}
    >>> from functools import partial
    >>> models = {"plain": "qr", "heavy lasso": partial(eq.penalized_qr, alpha=0.3)}
    >>> table = eq.compare(X, y, tau=0.5, models=models)
    >>> list(table.index)
    ['plain', 'heavy lasso']
    """
    import pandas as pd

    y = second_argument(X, y, data)
    levels, _ = options.levels(tau)
    chosen = None if models is None else _named(models)
    dataset = gather(
        X,
        y,
        weights=weights,
        weight_type=weight_type,
        missing=missing,
        intercept=True,
        wide=True,
        smooths=True,
    )
    splits = _folds(dataset, folds, options.generator(seed))
    if chosen is None:
        is_plain_possible = not any(dataset.why_unidentified(train) for train in splits.train)
        chosen = _named(["qr", *_FOR_ANY_DATA] if is_plain_possible else _FOR_ANY_DATA)
    if isinstance(weights, str) and weights not in dataset.names:
        # The column no longer serves as the weights, and must not come back as a predictor of "y ~ .".
        X = f"{X} - `{weights}`"
    refit = _Refit(X, y, dataset, levels, weight_type)
    errors, converged = zip(
        *(refit.held_out(name, function, splits) for name, function in chosen.items()), strict=True
    )
    losses = np.array([each.losses(levels) for each in errors])
    scored = errors[0].weights
    table = pd.DataFrame(loss_table(losses.mean(axis=1), scored), index=pd.Index(chosen, name="model"))
    for tau, of_level in zip(levels, losses.swapaxes(0, 1), strict=True):
        table[f"loss_{tau:g}"] = of_level @ scored / scored.sum()
    return table.assign(converged=converged).sort_values("loss", kind="stable")
