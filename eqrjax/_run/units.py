"""The working units in which the core sees the data, and the way back to the caller's."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax.core._bayes.prior import Prior
from eqrjax.core._numerics.subspace import split_columns

# The response's centre and scale only have to be of the right order, so a few rows settle them.
_ROWS_FOR_SCALE = 2000
# The least eigenvalue of the predictors' correlation matrix at which whitening by Cholesky keeps ten digits.
_WELL_CONDITIONED = 1e-6


class Units(NamedTuple):
    """Working values are (value − center) / scale."""

    x_center: np.ndarray
    x_scale: np.ndarray
    y_center: float
    y_scale: float
    dtype: str
    standardized: bool

    def cast(self, values: Any) -> Any:
        return None if values is None else np.asarray(values, self.dtype)

    def predictors(self, X: np.ndarray) -> np.ndarray:
        return self.cast((X - self.x_center) / self.x_scale)

    def response(self, y: np.ndarray) -> np.ndarray:
        return self.cast((y - self.y_center) / self.y_scale)

    def estimates(self, intercept: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Join working intercepts and slopes along the last axis, in the caller's units."""
        slopes = np.asarray(coef, float) * (self.y_scale / self.x_scale)
        level = self.y_center + self.y_scale * np.asarray(intercept, float) - slopes @ self.x_center
        return np.concatenate([level[..., None], slopes], axis=-1)

    def working(self, estimates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `estimates`."""
        level = estimates[..., 0] + estimates[..., 1:] @ self.x_center - self.y_center
        return self.cast(level / self.y_scale), self.cast(estimates[..., 1:] * self.x_scale / self.y_scale)

    @property
    def jacobian(self) -> np.ndarray:
        """The linear part of `estimates`, for carrying a covariance back."""
        slopes = np.diag(self.y_scale / self.x_scale)
        return np.block([[self.y_scale, -self.x_center @ slopes], [np.zeros((len(slopes), 1)), slopes]])

    def prior(self, prior: Prior, keep: tuple[int, ...] = ()) -> Prior:
        """Restate a checked prior in working units."""
        inside, slope = split_columns(len(self.x_scale), keep)[1], self.x_scale / self.y_scale
        if prior.intercept_sd is not None:
            prior = prior._replace(
                anchor=((0 if prior.anchor is None else prior.anchor) - self.x_center) / self.x_scale,
                intercept_mean=((0 if prior.intercept_mean is None else prior.intercept_mean) - self.y_center)
                / self.y_scale,
            )
        if prior.center_sd is not None:
            mean = (0 if prior.center_mean is None else prior.center_mean) - self.x_center[inside]
            prior = prior._replace(center_mean=mean / self.x_scale[inside])
        factors = {
            "scale_rate": 1 / self.y_scale,
            "scale": 1 / self.y_scale,
            "intercept_sd": 1 / self.y_scale,
            "coef_mean": slope,
            "coef_cov": np.outer(slope, slope) if np.ndim(prior.coef_cov) == 2 else slope**2,
            "eta_precision": self.y_scale,
            "subspace": self.x_scale[inside, None],
            "center_sd": 1 / self.x_scale[inside],
        }
        return Prior(
            **{k: self.cast(v * factors.get(k, 1)) for k, v in prior._asdict().items() if v is not None}
        )


def choose_units(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, dtype: str, standardize: bool
) -> Units:
    """Centre everything and scale the response; with ``standardize``, give each predictor an sd of one."""
    w = np.ones(len(y)) if weights is None else weights
    center, scale = w @ X / w.sum(), np.ones(X.shape[1])
    if standardize:
        # Weights that are not counts can add up to less than one; only inference needs the correction.
        scale = np.sqrt(w @ np.square(X - center) / (w.sum() - 1 if w.sum() > 2 else w.sum()))
    sample = y[w > 0]
    sample = sample[:: max(1, len(sample) // _ROWS_FOR_SCALE)]
    middle = float(np.median(sample))
    distance = np.abs(sample - middle)
    spread = float(np.median(distance[distance > 0])) if distance.any() else abs(middle) or 1.0
    return Units(center, scale, middle, spread, dtype, standardize)


def triangular_factor(matrix: np.ndarray) -> np.ndarray:
    """Return the R of a QR decomposition, for one matrix or a stack."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def whitened(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Z with Σ wᵢzᵢzᵢᵀ = I and a constant first column, and the T for which Z = [1, X] T."""
    center = weights @ X / weights.sum()
    columns = np.empty((X.shape[1] + 1, len(X)))
    columns[0] = 1
    np.subtract(X.T, center[:, None], out=columns[1:])
    gram = (columns * weights) @ columns.T
    sd = np.sqrt(np.diag(gram))
    # Cholesky's method is much the faster, but squares the condition number.
    if np.linalg.eigvalsh(gram / np.outer(sd, sd))[0] > _WELL_CONDITIONED:
        factor = np.linalg.cholesky(gram).T
    else:
        factor = triangular_factor((columns * np.sqrt(weights)).T)
    transform = np.linalg.inv(factor)
    matrix = (transform.T @ columns).T
    transform[0] -= center @ transform[1:]
    return matrix, transform
