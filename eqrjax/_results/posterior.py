"""What is computed from one level's draws: the pointwise likelihood, LOO and the jackknife."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._results import pareto
from eqrjax._run.units import Units
from eqrjax.core._bayes.prior import NEGLIGIBLE_VARIANCE, Prior
from eqrjax.core._numerics.subspace import split_columns

# Tables of draws by rows are made in pieces of about this many numbers.
_PIECE = 2**21
# In each piece at most this many rows, those with the most variable weights, are Pareto-smoothed. The
# weights of the rest are then so even that smoothing changes nothing.
_MOST_SMOOTHED = 1000


class Predictors:
    """The enveloped predictors' model in working units, with its mean and covariance integrated out."""

    def __init__(self, data: Dataset, units: Units, keep: tuple[int, ...], prior: Prior) -> None:
        inside = split_columns(len(data.names), keep)[1]
        self.rows = ((data.X - units.x_center) / units.x_scale)[:, inside]
        self.count, self.prior, self.standardized = data.count, prior, units.standardized
        _, singular, rotation = np.linalg.svd(
            self.rows * np.sqrt(data.row_weights)[:, None], full_matrices=False
        )
        self.eigenvalues, self.rotation = singular**2, rotation.T
        self.log_unit = np.log(units.x_scale[inside]).sum()

    def wishart(self, material: bool, order: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior's scale and degrees of freedom for Ω₁ or Ω₂."""
        prior = self.prior
        scale, dof = (
            (prior.material_scale, prior.material_dof)
            if material
            else (prior.immaterial_scale, prior.immaterial_dof)
        )
        negligible = NEGLIGIBLE_VARIANCE * self.eigenvalues[-1] / self.count
        return np.asarray(negligible if scale is None else scale), np.broadcast_to(
            order if dof is None else dof, np.shape(order)
        )

    def parts(self, bases: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield, for the envelope and then its complement, what the density of a row needs from each draw.

        These are the scatter's diagonal in the eigenbasis; the projection on that part in the coordinates
        that whiten it; the part's log determinant; its dimension; and its posterior degrees of freedom.
        """
        p, width = bases.shape[1:]
        active = np.asarray(bases.any(axis=1))
        for material, order in (True, active.sum(axis=1)), (False, p - active.sum(axis=1)):
            scale, dof = self.wishart(material, order)
            # A matrix scale enters through its mean diagonal, which is exact for a multiple of the identity.
            scatter = self.eigenvalues + (np.diag(scale).mean() if scale.ndim == 2 else scale.mean()) * (
                scale.size > 0
            )
            columns = self.rotation.T @ bases * scatter[:, None] ** (0.5 if material else -0.5)
            gram = columns.swapaxes(1, 2) @ columns + np.eye(width) * ~active[:, None, :]
            projection = columns @ np.linalg.solve(gram, columns.swapaxes(1, 2))
            log_det = np.linalg.slogdet(gram)[1] + (0 if material else np.log(scatter).sum())
            yield (
                scatter,
                projection if material else np.eye(p) - projection,
                log_det,
                order,
                dof + self.count - 1,
            )

    def influence(self, bases: np.ndarray, deviation: np.ndarray) -> np.ndarray:
        """Return the posterior covariance of each row's log density with the estimates, as (terms, n).

        Given the subspace, the covariance of the predictors is independent of the slopes, so its
        expectation can replace a draw of it. That removes most of the Monte Carlo error. If the predictors
        were standardised, each row also moves the posterior through their sds.
        """
        p, step = len(self.eigenvalues), max(1, _PIECE // len(self.eigenvalues) ** 2)
        forms, by_sd = np.zeros((deviation.shape[1], p, p)), np.zeros((deviation.shape[1], p))
        for first in range(0, len(bases), step):
            drawn, moved = bases[first : first + step], deviation[first : first + step] / len(bases)
            pulls = []
            for scatter, projection, _, _, dof in self.parts(drawn):
                pulled = np.tensordot(moved * dof[:, None], projection, (0, 0))
                forms += pulled / np.sqrt(np.outer(scatter, scatter))
                pulls.append(dof)
            # The log posterior's derivative in each column's log sd, with the slopes held in the caller's
            # units. `scatter`, `pulled` and `dof` are now those of the complement.
            oblique = ((self.rotation * np.sqrt(scatter)) @ pulled * (self.rotation / np.sqrt(scatter))).sum(
                axis=2
            )
            by_sd += 2 * (oblique - (dof @ moved)[:, None]) + (moved.T * (sum(pulls) + 1 - p)) @ np.square(
                drawn
            ).sum(axis=2)
        rows = self.rows @ self.rotation
        total = np.stack([((rows @ form) * rows).sum(axis=1) for form in forms]) / -2
        return total + self.standardized * by_sd @ np.square(self.rows).T / (2 * self.count)

    def log_predictive(self, parts: list[tuple[np.ndarray, ...]], rows: slice) -> np.ndarray:
        """Return the (draws, rows) multivariate t density of each row, given the others and the subspace."""
        from scipy.special import gammaln

        inflation = self.count / (self.count - 1)
        total = np.asarray(-self.log_unit)
        for scatter, projection, log_det, order, dof in parts:
            white = self.rows[rows] @ self.rotation / np.sqrt(scatter)
            leverage = (
                inflation
                * projection.reshape(len(order), -1)
                @ (white[:, :, None] * white[:, None, :]).reshape(len(white), -1).T
            )
            constant = (
                gammaln(dof / 2)
                - gammaln((dof - order) / 2)
                - order / 2 * np.log(np.pi * inflation)
                - log_det / 2
            )
            total = (
                total
                + constant[:, None]
                + (dof[:, None] - 1) / 2 * np.log(np.maximum(1 - leverage, np.finfo(float).eps))
            )
        return total


def _log_total(logs: np.ndarray) -> np.ndarray:
    """Return each row's log-sum-exp, for finite values, in far fewer passes than SciPy's takes."""
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1))


class Loo(NamedTuple):
    """For each row: the log predictive density with it left out, and with it in, and the Pareto k."""

    elpd: np.ndarray
    within_sample: np.ndarray
    pareto_k: np.ndarray


class Posterior:
    """One level's draws, pooled over chains, in the caller's units."""

    def __init__(
        self,
        data: Dataset,
        tau: float,
        estimates: np.ndarray,
        scales: np.ndarray,
        bases: np.ndarray | None = None,
        predictors: Predictors | None = None,
    ) -> None:
        self.data, self.tau, self.predictors = data, tau, predictors
        self.estimates, self.scales = estimates.reshape(scales.size, -1), scales.reshape(-1, 1)
        self.bases = None if bases is None else bases.reshape(scales.size, *bases.shape[-2:]).astype(float)

    def pieces(self) -> list[slice]:
        step = max(1, _PIECE // len(self.scales))
        return [slice(first, first + step) for first in range(0, len(self.data.y), step)]

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, ...]]:
        assert self.predictors is not None and self.bases is not None
        return list(self.predictors.parts(self.bases))

    @cached_property
    def _side(self) -> np.ndarray | None:
        return self.data.side

    def log_likelihood(self, rows: slice, score: str = "conditional") -> np.ndarray:
        """Return (draws, rows) log densities of y given x or, with ``score="joint"``, of the pair."""
        tau = self.tau
        residual = (
            self.data.y[rows] - self.estimates[:, :1] - self.estimates[:, 1:] @ self.data.X[rows].T
        ) / self.scales
        values = np.log(tau * (1 - tau) / self.scales) - np.maximum(tau * residual, (tau - 1) * residual)
        for side, level in () if self._side is None else ((-1, tau), (1, 1 - tau)):
            censored = self._side[rows] == side  # type: ignore[index]
            limit = -side * residual[:, censored]
            upper = np.log1p(-(1 - level) * np.exp(-level * np.maximum(limit, 0)))
            values[:, censored] = np.where(limit > 0, upper, np.log(level) + (1 - level) * limit)
        if score == "joint" and self.predictors is not None:
            values += self.predictors.log_predictive(self._parts, rows)
        return values

    def jackknife(self) -> np.ndarray:
        """Return the (terms, n) influences of the infinitesimal jackknife (Giordano and Broderick, 2023)."""
        deviation = self.estimates - self.estimates.mean(axis=0)
        influence = np.concatenate(
            [deviation.T @ self.log_likelihood(rows) for rows in self.pieces()], axis=1
        ) / len(deviation)
        if self.predictors is not None and self.bases is not None:
            influence += self.predictors.influence(self.bases, deviation)
        weights = self.data.row_weights
        return (influence - (influence @ weights / weights.sum())[:, None]) * np.sqrt(weights)

    def loo(self, score: str) -> Loo:
        """Leave out each row by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry, 2017)."""
        found, share = [], _MOST_SMOOTHED / len(self.data.y)
        for rows in self.pieces():
            values = np.ascontiguousarray(self.log_likelihood(rows, score).T)
            log_weights, pareto_k = -values, np.zeros(len(values))
            spread = values.std(axis=1) * (self.data.row_weights[rows] > 0)
            rough = np.argsort(-spread)[: min(int(np.ceil(share * len(values))), int((spread > 1e-8).sum()))]
            log_weights[rough], pareto_k[rough] = pareto.smoothed(log_weights[rough])
            elpd = _log_total(values + log_weights) - _log_total(log_weights)
            found.append((elpd, _log_total(values) - np.log(values.shape[1]), pareto_k))
        return Loo(*map(np.concatenate, zip(*found, strict=True)))


def total_and_error(pointwise: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sum over the last axis, and its standard error."""
    total = pointwise @ weights
    return total, np.sqrt(np.square(pointwise - (total / weights.sum())[..., None]) @ weights)
