"""The models as scikit-learn regressors, for pipelines, grid searches and cross-validation.

Each wraps a fitting function, and keeps its whole result as ``result_``. Its ``score`` is minus the check
loss, so a search needs no scorer of its own. This module needs scikit-learn.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input.options import DECILES, LEVEL_DIGITS
from eqrjax._types import Columns, Folds, Integers, Levels, Limits, Numbers, Values
from eqrjax.core._bayes.prior import Prior
from eqrjax.sklearn._base import _Regressor
from eqrjax.sklearn._entries import regressor_documented

__all__ = [
    "AutoQuantileRegressor",
    "BayesEnvelopeQuantileRegressor",
    "EnvelopeQuantileRegressor",
    "ModelRegressor",
    "PLSQuantileRegressor",
    "PenalizedQuantileRegressor",
    "QuantileRegressor",
    "ReducedRankQuantileRegressor",
]


@regressor_documented
class QuantileRegressor(_Regressor):
    """Exact linear quantile regression, with no penalty, by `eqrjax.qr`.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import QuantileRegressor
    >>> print(QuantileRegressor(tau=0.5).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "qr"

    # For a regressor that was pickled before it had this.
    fit_intercept = True

    def __init__(
        self, tau: Levels = 0.5, *, fit_intercept: bool = True, weight_type: str | None = None
    ) -> None:
        self.tau = tau
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type

    def _arguments(self, levels: np.ndarray) -> dict[str, Any]:
        return {"tau": levels, "intercept": self.fit_intercept, "weight_type": self.weight_type}


@regressor_documented
class EnvelopeQuantileRegressor(_Regressor):
    """Quantile regression in an envelope, for correlated predictors, by `eqrjax.envelope_qr`.

    The envelope is the part of the predictors that matters. Leaving out the rest steadies the slopes.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import EnvelopeQuantileRegressor
    >>> print(EnvelopeQuantileRegressor(dim=1).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "envelope"

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        dim: Integers | str = "auto",
        keep: Columns | None = (),
        standardize: bool | str = "auto",
        bandwidth: float | None = None,
        rule: str = "average",
        folds: Folds = 5,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.dim = dim
        self.keep = keep
        self.standardize = standardize
        self.bandwidth = bandwidth
        self.rule = rule
        self.folds = folds
        self.weight_type = weight_type
        self.random_state = random_state


@regressor_documented
class BayesEnvelopeQuantileRegressor(_Regressor):
    """Bayesian quantile regression in an envelope, by `eqrjax.bayes_envelope_qr`.

    The envelope is the part of the predictors that matters. Predictions use the posterior mean.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import BayesEnvelopeQuantileRegressor
    >>> print(BayesEnvelopeQuantileRegressor(dim=1).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "bayes-envelope"

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        dim: Integers | str = "auto",
        keep: Columns | None = (),
        standardize: bool | str = "auto",
        censor: Limits | None = None,
        prior: Prior | None = None,
        rule: str = "average",
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.dim = dim
        self.keep = keep
        self.standardize = standardize
        self.censor = censor
        self.prior = prior
        self.rule = rule
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.weight_type = weight_type
        self.random_state = random_state


@regressor_documented
class ReducedRankQuantileRegressor(_Regressor):
    """Quantile regression that borrows strength from other levels, by `eqrjax.reduced_rank_qr`.

    All levels' slopes are mixtures of a few shared vectors.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import ReducedRankQuantileRegressor
    >>> print(ReducedRankQuantileRegressor(levels=[0.25, 0.75], rank=1).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "reduced-rank"

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        levels: Levels = DECILES,
        rank: int | str = "auto",
        method: str = "gmm",
        bandwidth: float | None = None,
        rule: str = "average",
        folds: Folds = 5,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.levels = levels
        self.rank = rank
        self.method = method
        self.bandwidth = bandwidth
        self.rule = rule
        self.folds = folds
        self.weight_type = weight_type
        self.random_state = random_state

    def _arguments(self, levels: np.ndarray) -> dict[str, Any]:
        arguments = super()._arguments(levels)
        arguments["tau"] = np.unique(np.append(levels, arguments.pop("levels")).round(LEVEL_DIGITS))
        return arguments


@regressor_documented
class PLSQuantileRegressor(_Regressor):
    """Quantile regression on a few combinations of many predictors, by `eqrjax.pls_qr`.

    Partial least squares (PLS) finds them, and their span is called the envelope.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import PLSQuantileRegressor
    >>> print(PLSQuantileRegressor(dim=1).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "pls"

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        dim: Integers | str = "auto",
        shared: bool = True,
        keep: Columns | None = (),
        standardize: bool = True,
        folds: Folds = 5,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.dim = dim
        self.shared = shared
        self.keep = keep
        self.standardize = standardize
        self.folds = folds
        self.weight_type = weight_type
        self.random_state = random_state


@regressor_documented
class PenalizedQuantileRegressor(_Regressor):
    """Quantile regression with a penalty that shrinks or selects the slopes, by `eqrjax.penalized_qr`.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import PenalizedQuantileRegressor
    >>> print(PenalizedQuantileRegressor(alpha=0.01).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    _model = "penalized"

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        penalty: str = "lasso",
        alpha: Numbers | str = "auto",
        keep: Columns | None = (),
        standardize: bool = True,
        alphas: Values | None = None,
        rule: str = "best",
        l1_ratio: float | None = None,
        gamma: float | None = None,
        folds: Folds = 5,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.penalty = penalty
        self.alpha = alpha
        self.keep = keep
        self.standardize = standardize
        self.alphas = alphas
        self.rule = rule
        self.l1_ratio = l1_ratio
        self.gamma = gamma
        self.folds = folds
        self.weight_type = weight_type
        self.random_state = random_state


@regressor_documented
class AutoQuantileRegressor(_Regressor):
    """Quantile regression for prediction, with nothing to tune, by `eqrjax.auto_qr`.

    It averages envelope, ridge, lasso and plain fits, with the weights that predict held-out rows best.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import AutoQuantileRegressor
    >>> print(AutoQuantileRegressor(tau=0.5).fit(X, y).predict([[1, 1, 1, 1]]).round())
    [4.]
    """

    _model = "auto"

    # For a regressor that was pickled before it had this.
    curves = False

    def __init__(
        self,
        tau: Levels = 0.5,
        *,
        curves: bool = False,
        keep: Columns | None = (),
        folds: Folds = 5,
        weight_type: str | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.tau = tau
        self.curves = curves
        self.keep = keep
        self.folds = folds
        self.weight_type = weight_type
        self.random_state = random_state


@regressor_documented
class ModelRegressor(_Regressor):
    """Any model of one response, by the name that `eqrjax.compare` and the command line know it by.

    {parameters_and_attributes}

    Examples
    --------
    {simulated}
    >>> from eqrjax.sklearn import ModelRegressor
    >>> print(ModelRegressor("smoothed", options={"bandwidth": 0.5}).fit(X, y).coef_.round())
    [1. 1. 1. 1.]
    """

    def __init__(
        self,
        model: str = "qr",
        tau: Levels = 0.5,
        *,
        options: dict[str, Any] | None = None,
        weight_type: str | None = None,
    ) -> None:
        self.model = model
        self.tau = tau
        self.options = options
        self.weight_type = weight_type

    @property
    def _model(self) -> str:  # type: ignore[override]
        return self.model

    def _arguments(self, levels: np.ndarray) -> dict[str, Any]:
        if {"tau", "weights"}.intersection(self.options or ()):
            raise InputError("options cannot hold tau or weights. Set tau itself, and pass sample_weight.")
        return {"tau": levels, "weight_type": self.weight_type} | (self.options or {})
