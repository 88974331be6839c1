"""A fixed number of features in which curves are linear: additive ones, and those of a kernel.

The constants here were tuned on the first half of the trial against trees.
"""

from typing import NamedTuple

import numpy as np

from eqrjax._models.curves import ridge
from eqrjax._models.curves.ridge import Rows
from eqrjax._results.saved import saved_as
from eqrjax.core._additive.splines import quantiles_of_distinct

_WARP_KNOTS = 33
# Each column has this many cosines. The prior sd of the k-th falls as this power of k.
_HARMONICS = 8
_DECAY = 1.5
# Curves are sought in at most this many columns, and their relevance is learnt from at most this many rows.
_MOST_COLUMNS = 60
LEARNING_ROWS = 2000
# Every column keeps this share of the mean relevance.
_LEAST_RELEVANCE = 0.1
# The kernel's metric is improved this many times, with this many landmarks. Half of it is kept diagonal.
_METRIC_ROUNDS = 2
_LEARNING_LANDMARKS = 300
# Beside the kernel, the additive features have this prior sd.
_ADDITIVE_SD = 0.5
# The final kernel has at most this many landmarks, and at most this many values in all the rows.
_MOST_LANDMARKS = 1200
_MOST_VALUES = 30_000_000


@saved_as("warp")
class Warp(NamedTuple):
    """Takes each column to [0, 1], half by its ranks and half by its values. Beyond them it is flat."""

    knots: np.ndarray  # (columns, knots)
    heights: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> "Warp":
        knots = np.array([quantiles_of_distinct(x, x == x, _WARP_KNOTS) for x in X.T])
        # The values count only between the second knot and the last but one, which outliers hardly move.
        values = np.clip(knots, knots[:, 1:2], knots[:, -2:-1]) - knots[:, 1:2]
        width = values[:, -1:]
        heights = (np.linspace(0, 1, _WARP_KNOTS) + values / np.where(width > 0, width, 1)) / 2
        return cls(knots, heights * (width > 0))

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.interp(x, *own) for x, *own in zip(X.T, self.knots, self.heights, strict=True)]
        )


def cosines(places: np.ndarray, count: int = _HARMONICS) -> np.ndarray:
    """Return cosines of places between 0 and 1 on a new last axis, each times its prior sd."""
    orders = np.arange(1, count + 1)
    return np.cos(np.pi * places[..., None] * orders) * orders**-_DECAY


def _distances(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    squares = points @ (-2 * landmarks.T)
    squares += np.square(points).sum(axis=1)[:, None]
    squares += np.square(landmarks).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


@saved_as("features")
class Features(NamedTuple):
    """Some columns' own values and their cosines, and then the Laplace kernel of a row and each landmark."""

    columns: np.ndarray  # their positions
    center: np.ndarray
    scale: np.ndarray
    warp: Warp
    relevance: np.ndarray  # the prior sd of each column's additive features
    metric: np.ndarray  # takes the warped columns to the space of the kernel
    landmarks: np.ndarray  # in that space

    @classmethod
    def of(cls, X: np.ndarray, columns: np.ndarray) -> "Features":
        """Return additive features that are all as relevant."""
        X, count = X[:, columns], len(columns)
        scale = np.where(np.ptp(X, axis=0) > 0, 2 * X.std(axis=0), np.inf)
        return cls(
            columns, X.mean(axis=0), scale, Warp.of(X), np.full(count, count**-0.5), np.eye(count), X[:0]
        )

    def places(self, X: np.ndarray) -> np.ndarray:
        return self.warp(X[:, self.columns])

    def with_kernel(self, metric: np.ndarray, X: np.ndarray) -> "Features":
        """Make landmarks of these rows, and scale the metric so that they lie about one apart."""
        points = self.places(X) @ metric
        spread = np.sqrt(2 * points.var(axis=0).sum()) or 1
        return self._replace(metric=metric / spread, landmarks=np.unique(points, axis=0) / spread)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        places = self.places(X)
        low, high = self.warp.knots[:, [0, -1]].T
        # A column's own value counts as far beyond its range as that is wide.
        standard = (np.clip(X[:, self.columns], 2 * low - high, 2 * high - low) - self.center) / self.scale
        additive = np.concatenate([standard[..., None], cosines(places)], axis=2) * self.relevance[:, None]
        kernel = np.exp(-_distances(places @ self.metric, self.landmarks))
        return np.column_stack([additive.reshape(len(X), places.shape[1] * (1 + _HARMONICS)), kernel])

    def whitening(self) -> np.ndarray:
        """Return Nyström's map, after which a plain ridge is the kernel's own penalty."""
        values, vectors = np.linalg.eigh(np.exp(-_distances(self.landmarks, self.landmarks)))
        return vectors / np.sqrt(np.maximum(values, np.finfo(float).eps ** 0.4))


def screened(rows: Rows) -> np.ndarray:
    """Return all the columns or, of too many, those whose own curves explain most of the response."""
    X, y, weights = rows
    if X.shape[1] <= _MOST_COLUMNS:
        return np.arange(X.shape[1])
    response = Warp.of(y[:, None])(y[:, None])[:, 0]
    response = weights * (response - np.average(response, weights=weights))
    bases = (cosines(Warp.of(x[:, None])(x[:, None])[:, 0], 2) for x in X.T)
    explained = [
        np.square(response @ basis / (basis.std(axis=0) + np.finfo(float).eps ** 0.5)).sum()
        for basis in bases
    ]
    return np.sort(np.argsort(explained)[-_MOST_COLUMNS:])


def _with_relevance(features: Features, rows: Rows) -> Features:
    """Give more prior variance to the columns whose curves vary more in a first fit."""
    values = features(rows.X)
    sd = (
        (values * ridge.fit(values.copy(), rows).coef)
        .reshape(len(values), len(features.columns), -1)
        .sum(axis=2)
        .std(axis=0)
    )
    variance = (1 - _LEAST_RELEVANCE) * sd / (sd.mean() or 1) + _LEAST_RELEVANCE
    return features._replace(relevance=np.sqrt(variance / variance.sum()))


def _improved(metric: np.ndarray, features: Features, rows: Rows) -> np.ndarray:
    """Stretch the directions in which a kernel fit changes most (Radhakrishnan et al., 2024)."""
    features = features.with_kernel(metric, rows.X[:_LEARNING_LANDMARKS])
    points = features.places(rows.X) @ features.metric
    apart = _distances(points, features.landmarks)
    coef = ridge.fit(np.exp(-apart), rows).coef
    # The kernel has no slope at its own landmark.
    is_apart = apart > np.finfo(float).eps ** 0.4
    pulls = is_apart * coef * np.exp(-apart) / np.where(is_apart, apart, 1)
    gradients = (pulls @ features.landmarks - points * pulls.sum(axis=1)[:, None]) @ features.metric.T
    products = gradients.T @ gradients
    values, vectors = np.linalg.eigh(products + np.diag(np.diag(products)))
    return vectors * (np.maximum(values, 0) / values[-1]) ** 0.25 if values[-1] > 0 else metric


def learn(rows: Rows, count: int) -> tuple[Features, Features]:
    """Return the additive features, and those with a kernel too, for so many rows. These are a random few."""
    additive = _with_relevance(Features.of(rows.X, screened(rows)), rows)
    metric = np.diag(additive.relevance)
    for _ in range(_METRIC_ROUNDS):
        metric = _improved(metric, additive, rows)
    kernel = additive.with_kernel(metric, rows.X[: min(_MOST_LANDMARKS, max(_MOST_VALUES // count, 1))])
    return additive, kernel._replace(relevance=_ADDITIVE_SD * additive.relevance)
