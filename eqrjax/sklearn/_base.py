"""What all the regressors do: fit, predict and score."""

from __future__ import annotations

import numbers
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import mean_pinball_loss
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from eqrjax._input import checks, frames, options, rows
from eqrjax._models.additive.result import AdditiveResult
from eqrjax._models.compare import regression_named
from eqrjax._models.curves.result import CurvesResult
from eqrjax._types import Folds, Levels, Predictors, Values
from eqrjax.sklearn._entries import documented


def _dense(X: Any) -> Any:
    if not hasattr(X, "toarray"):
        return X
    checks.room_to_build(X.shape[0], X.shape[-1])
    return X.toarray()


class _Regressor(RegressorMixin, BaseEstimator):
    tau: Levels
    # For a regressor that was pickled before it had these.
    weight_type: str | None = None
    folds: Folds = 5
    _model: ClassVar[str]  # its name in the table of models

    def _arguments(self, levels: np.ndarray) -> dict[str, Any]:
        arguments = self.get_params() | {"tau": levels}
        if "random_state" in arguments:
            state = arguments.pop("random_state")
            is_seed = isinstance(state, numbers.Integral)
            arguments["seed"] = state if is_seed else check_random_state(state).randint(2**31)
        return arguments

    @documented
    def fit(self, X: Predictors, y: Values, sample_weight: Values | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        {rows}
        {sample}
            It counts repeated rows, unless ``weight_type`` is ``"sampling"``.

        Returns
        -------
        self
            This regressor, now fitted.
        """
        keys = rows.keys_of(rows.labels_of(X))
        for name, value in ("y", y), ("sample_weight", sample_weight):
            rows.check_pairing(keys, value, name, refuse=False)
        values, y = validate_data(self, _dense(X), y, y_numeric=True, ensure_min_samples=2)
        if sample_weight is not None:
            sample_weight = frames.as_array(sample_weight, "sample_weight")
        if hasattr(self, "feature_names_in_"):
            values = dict(zip(self.feature_names_in_, values.T, strict=True))
        levels, single = options.levels(self.tau)
        self.result_ = regression_named(self._model, "model")(
            values, y, weights=sample_weight, **self._arguments(levels)
        )
        for name in {"coef_", "intercept_"} & vars(self).keys():
            delattr(self, name)
        if not isinstance(self.result_, AdditiveResult | CurvesResult):
            nearest = np.abs(self.result_.tau - levels[:, None]).argmin(axis=1)
            chosen = nearest[0] if single else nearest
            self.coef_ = self.result_.coef[chosen]
            self.intercept_ = self.result_.intercept[chosen]
        return self

    @documented
    def predict(self, X: Predictors) -> np.ndarray:
        """Predict the quantiles of the response.

        Parameters
        ----------
        {rows}

        Returns
        -------
        (n,) or (n, K) array
            Each row's quantile, with a column for each level if ``tau`` is a sequence.
        """
        check_is_fitted(self)
        values = validate_data(self, X, reset=False, accept_sparse=("csr", "csc"))
        if hasattr(self, "coef_"):
            return values @ self.coef_.T + self.intercept_
        quantiles = self.result_.predict(_dense(values))
        return quantiles if np.ndim(self.tau) else quantiles[:, 0]

    @documented
    def score(self, X: Predictors, y: Values, sample_weight: Values | None = None) -> float:
        """Say how well the fitted quantiles predict these rows. Higher is better.

        Parameters
        ----------
        {rows}
        {sample}

        Returns
        -------
        float
            Minus the mean check loss, also called the pinball loss, averaged over the levels. Unlike other
            regressors' scores, it is not R².
        """
        levels, _ = options.levels(self.tau)
        quantiles = self.predict(X).reshape(-1, len(levels)).T
        # The responses are censored, so they are scored against censored quantiles.
        limits = self._arguments(levels).get("censor") or (None, None)
        quantiles = np.clip(quantiles, *limits)
        losses = [
            mean_pinball_loss(y, quantile, alpha=tau, sample_weight=sample_weight)
            for tau, quantile in zip(levels, quantiles, strict=True)
        ]
        return -float(np.mean(losses))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks expect a score above 0.5, and minus a loss is never positive.
        tags.regressor_tags.poor_score = True
        tags.input_tags.sparse = True
        return tags
