"""The working units in which the core sees the data, and the way back to the caller's."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._input.checks import is_constant
from eqrjax._input.dataset import Dataset
from eqrjax._run import padding
from eqrjax.core._censored.rows import CensoredFit
from eqrjax.core._inference.sample import rounding_in
from eqrjax.core._numerics.loss import middle_and_deviation

# The response's centre and scale only have to be of the right order, so a few rows settle them.
_ROWS_FOR_SCALE = 2000
# Going back to the caller's units leaves up to this share of the response's centre in a residual.
_ROUNDING = 64 * float(np.finfo(float).eps)


class WorkingData(NamedTuple):
    """What a job shares, in working units and padded. ``weights`` may have a row for each resample."""

    X: Any
    y: Any
    weights: Any
    bandwidth: Any
    censor: CensoredFit | None = None


class Units(NamedTuple):
    """Working values are (value − center) / scale."""

    x_center: np.ndarray
    x_scale: np.ndarray
    y_center: float
    y_scale: float
    dtype: str
    standardized: bool
    intercept: bool = True  # without one, nothing is centred

    @property
    def resolution(self) -> float:
        """The least change of a fitted quantile that is more than the solvers' rounding."""
        return rounding_in(self.dtype) * self.y_scale + _ROUNDING * abs(self.y_center)

    def scaled(self, standardized: bool) -> "Units":
        """Return these units or, for an envelope in the given ones, the same with no scaling of X."""
        return self if standardized else self._replace(x_scale=np.ones_like(self.x_scale), standardized=False)

    def of_columns(self, columns: np.ndarray) -> "Units":
        return self._replace(x_center=self.x_center[columns], x_scale=self.x_scale[columns])

    def cast(self, values: Any) -> Any:
        return None if values is None else np.asarray(values, self.dtype)

    def predictors(self, X: np.ndarray) -> np.ndarray:
        centred = X - self.x_center
        centred /= self.x_scale
        return self.cast(centred)

    def columns(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Centre and pad further columns, whose coefficients are not wanted."""
        center = np.average(values, axis=0, weights=weights.reshape(-1, len(values))[0]) if values.size else 0
        return padding.with_copies(self.cast(values - center), weights)

    def response(self, y: np.ndarray) -> np.ndarray:
        return self.cast((y - self.y_center) / self.y_scale)

    def data(
        self,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        bandwidth: float | None = None,
        censor: CensoredFit | None = None,
    ) -> WorkingData:
        scaled = None if bandwidth is None else self.cast(bandwidth / self.y_scale)
        X, y = (padding.with_copies(values, weights) for values in (self.predictors(X), self.response(y)))
        return WorkingData(
            X, y, padding.with_zeros(self.cast(weights)), scaled, self.censored(censor, weights)
        )

    def censored(self, fit: Any, weights: np.ndarray) -> CensoredFit | None:
        """Restate a `CensoredFit`, if there is one, and pad its rows as `data` does."""
        if fit is None:
            return None
        index = padding.with_copies(np.arange(len(fit.side)), weights)
        intercept, coef = self.working(np.concatenate([fit.intercept[..., None], fit.coef], axis=-1))
        return fit._replace(
            intercept=intercept,
            coef=coef,
            tau=self.cast(fit.tau),
            response=self.response(fit.response[..., index]),
            shares=self.cast(fit.shares[..., index]),
            side=self.cast(fit.side[index]),
            path=None if fit.path is None else np.column_stack(self.working(fit.path)),
        )

    def estimates(self, intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Join working intercepts and slopes along the last axis, in the caller's units."""
        slopes = np.asarray(coef, float) * (self.y_scale / self.x_scale)
        intercept = self.y_center + self.y_scale * np.asarray(intercept, float) - slopes @ self.x_center
        return np.concatenate([intercept[..., None], slopes], axis=-1)

    def working(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `estimates`."""
        slopes = estimates[..., 1:]
        intercept = estimates[..., 0] + slopes @ self.x_center - self.y_center
        return self.cast(intercept / self.y_scale), self.cast(slopes * self.x_scale / self.y_scale)

    @property
    def jacobian(self) -> np.ndarray:
        """The linear part of `estimates`, for carrying a covariance back."""
        slopes = np.diag(self.y_scale / self.x_scale)
        return np.block([[self.y_scale, -self.x_center @ slopes], [np.zeros((len(slopes), 1)), slopes]])


def _middle_and_spread(y: np.ndarray) -> tuple[float, float]:
    """Return a robust centre and a positive scale, even for a response that is mostly or wholly tied."""
    sample = y[:: max(1, len(y) // _ROWS_FOR_SCALE)]
    middle = float(np.median(sample))
    distance = np.abs(sample - middle)
    if not distance.any():
        return middle, abs(middle) or 1.0
    return middle, float(np.median(distance[distance > 0]))


def choose_units(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, dtype: str, standardize: bool
) -> Units:
    """Centre everything and scale the response; with ``standardize``, give each predictor an sd of one."""
    weights = np.ones(len(y)) if weights is None else weights
    count = weights.sum()
    center = weights @ X / count
    scale = np.ones(X.shape[1])
    if standardize:
        # Weights that are not counts can add up to less than one; only inference needs the correction.
        divisor = count - 1 if count > 2 else count
        scale = np.sqrt(weights @ np.square(X - center) / divisor)
    middle, spread = _middle_and_spread(y[weights > 0])
    return Units(center, scale, middle, spread, dtype, standardize)


def plain_units(data: Dataset, dtype: str) -> Units:
    """Return the units of a model that does not scale its predictors, and may lack an intercept."""
    units = choose_units(data.X, data.y, data.weights, dtype, standardize=False)
    if data.intercept:
        return units
    spread = float(np.hypot(units.y_center, units.y_scale))
    return units._replace(
        x_center=np.zeros_like(units.x_center), y_center=0.0, y_scale=spread, intercept=False
    )


def wide_units(X: np.ndarray, y: np.ndarray, weights: np.ndarray, dtype: str, standardize: bool) -> Units:
    """Do as `choose_units`, for the models that take any columns.

    A constant column gets an infinite scale, and so a slope of zero. The response's scale is part of a
    penalty's definition, so all the rows settle it.
    """
    units = choose_units(X, y, weights, dtype, standardize)
    middle, deviation = middle_and_deviation(y, weights / min(weights.max(), 1))
    return units._replace(
        x_scale=np.where(is_constant(X[weights > 0]), np.inf, units.x_scale),
        y_center=float(middle),
        y_scale=float(deviation),
    )


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """Return the R of a QR decomposition, for one matrix or a stack."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
