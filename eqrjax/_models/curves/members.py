"""The curved candidates that one set of features gives on one set of rows.

A ridge regression on all the features gives the location. Quantiles are then fitted to each row's residual
from the other rows' fit, which unlike its own is not too small. They follow the features' leading components,
and the location itself.
"""

from typing import NamedTuple

import numpy as np

from eqrjax._models.auto.components import Family, Prepared, Runner, Sizes
from eqrjax._models.curves import ridge
from eqrjax._models.curves.features import Features, Warp, cosines
from eqrjax._models.curves.ridge import Axes, Rows, in_chunks
from eqrjax._results.saved import saved_as
from eqrjax._run import padding
from eqrjax.core._linear.cleaned_response import Cleaned
from eqrjax.core._linear.components import Components
from eqrjax.core._numerics.loss import MAD_TO_SD, middle_and_deviation

# These, and the forms below, were tuned on the first half of the trial against trees.
_COMPONENTS = 60
_HARMONICS = 4
# How the residuals' quantiles vary: as b₀ + Φ⁻¹(τ) b₁ or freely. Each has the prior sds of b₀ and b₁, in
# scales.
_FORMS = {"tied": ((1e-4, 0.15), (0.3, 0.5), (1.0, 1.5)), "free": ((0.3, 0.3), (1.0, 1.0))}
LABELS = [(form, sd) for form, each in _FORMS.items() for _, sd in each]


@saved_as("curves")
class Curves(NamedTuple):
    """Quantiles that are linear in some features, and in cosines of a location that is linear in those."""

    features: Features
    location: np.ndarray  # (1 + features,)
    warp: Warp  # of the location
    coef: np.ndarray  # (..., K, 1 + features + cosines)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Return the (..., K, n) quantiles."""

        def of_chunk(part: np.ndarray) -> np.ndarray:
            values = np.column_stack([np.ones(len(part)), self.features(part)])
            bends = cosines(self.warp((values @ self.location)[:, None])[:, 0], _HARMONICS)
            return self.coef @ np.column_stack([values, bends]).T

        return np.concatenate([of_chunk(X[rows]) for rows in in_chunks(len(X))], axis=-1)


def _located(features: Features, rows: Rows) -> tuple[ridge.Ridge, np.ndarray, np.ndarray]:
    """Fit the location. Return it, its coefficients on [1, features], and those of the leading scores."""
    whitening, width = features.whitening(), features(rows.X[:1]).shape[1]
    kernel = slice(width - len(whitening), None)
    values = np.empty((len(rows.y), width))
    for part in in_chunks(len(values)):
        values[part] = features(rows.X[part])
        values[part, kernel] = values[part, kernel] @ whitening
    found = ridge.fit(values, rows)
    slopes = np.column_stack([found.coef, found.axes.loadings[:, :_COMPONENTS]])
    intercepts = -found.axes.center @ slopes
    intercepts[0] += found.mean
    slopes[kernel] = whitening @ slopes[kernel]
    coef = np.vstack([intercepts, slopes])
    return found._replace(scores=found.scores[:, :_COMPONENTS].copy()), coef[:, 0], coef[:, 1:]


def _quantiles(
    scores: np.ndarray,
    variance: np.ndarray,
    residual: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    dtype: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each form to residuals in scales. Return (forms, K, 1 + scores) estimates, and which converged."""
    spare = _COMPONENTS + _HARMONICS - len(variance)

    def padded(values: np.ndarray) -> np.ndarray:
        return padding.with_copies(values.astype(dtype), weights)

    columns = np.pad(np.column_stack([np.ones(len(scores)), scores]), ((0, 0), (0, spare)))
    basis = Components._make(
        [padded(columns), np.eye(columns.shape[1]), np.pad(np.append(np.inf, variance), (0, spare))]
    )
    one = np.ones((), dtype)
    cleaned = Cleaned.of_residuals(padded(residual), one)
    runner = Runner(
        Prepared(cleaned, one, basis, basis, None),
        padded(residual),
        padding.with_zeros(weights.astype(dtype)),
        levels,
    )
    found = []
    for form, sds in _FORMS.items():
        first, second = 1 / (weights.sum() * np.square(sds).T)
        sizes = Sizes(np.full(len(sds), columns.shape[1]), first, second - first)
        found.append(runner.fit(Family("principal", form == "tied", sizes)))
    estimates, converged = map(np.concatenate, zip(*found, strict=True))
    return estimates[..., : 1 + len(variance)].astype(float), converged


def fit(features: Features, rows: Rows, levels: np.ndarray, dtype: str) -> tuple[Curves, np.ndarray]:
    """Return curves with a leading axis for the forms, and whether each form and level converged."""
    found, location, to_scores = _located(features, rows)
    warp, sd = Warp.of(found.left_out[:, None]), np.sqrt(found.axes.variance[:_COMPONENTS])
    design = np.column_stack([found.scores * sd, cosines(warp(found.left_out[:, None])[:, 0], _HARMONICS)])
    axes = Axes.of(design, rows.weights)
    middle, deviation = middle_and_deviation(rows.y - found.left_out, rows.weights)
    scale = MAD_TO_SD * deviation
    residual = (rows.y - found.left_out - middle) / scale
    estimates, converged = _quantiles(
        design[:, : len(axes.variance)], axes.variance, residual, rows.weights, levels, dtype
    )
    estimates = scale * np.nan_to_num(estimates)
    slopes = estimates[..., 1:] @ axes.loadings.T
    linear = location + slopes[..., : len(sd)] * sd @ to_scores.T
    linear[..., 0] += middle + estimates[..., 0] - slopes @ axes.center
    return Curves(
        features, location, warp, np.concatenate([linear, slopes[..., len(sd) :]], axis=-1)
    ), converged
