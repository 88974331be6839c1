"""Tests that an envelope's dimension is large enough, from the unrestricted slopes and the predictors.

For slopes b of covariance V, and predictors of covariance S, the misfit of a subspace with basis Γ is

    min over η of (b − Γη)ᵀV⁻¹(b − Γη)  +  n log(|ΓᵀSΓ| |ΓᵀS⁻¹Γ|).

Its least value is a likelihood ratio if the predictors are normal. It is then scaled for their real fourth
moments, and for the noise of standardising them (Satorra and Bentler, 1994).

The Bayesian envelope uses these tests too, since its own scores miss a true direction: under the uniform
prior a sharply defined direction costs more than a vague one, so the posterior tends to add a vague one.
"""

import contextlib
import itertools
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from eqrjax._inference.baseline import Baseline
from eqrjax._inference.wald import Test
from eqrjax._input.dataset import Dataset
from eqrjax._run.units import Units, triangular_factor
from eqrjax._selection.distance import p_values
from eqrjax.core._numerics.subspace import split_columns
from eqrjax.core._selection.distance import Distance

_MOST_STEPS = 100
_MOST_HALVINGS = 20
# The search ends when a step gains less than this, on the χ² scale.
_TOLERANCE = 1e-3
# This ridge on a rotation of the basis keeps the step finite where two directions have the same variance.
_DAMPING = 1.0


class _Subspace(NamedTuple):
    """Orthonormal bases of a subspace and of the rest, in each of which the predictors are uncorrelated."""

    inside: np.ndarray  # (p, dim)
    outside: np.ndarray
    eta: np.ndarray
    misfit: float


class _Linearised(NamedTuple):
    """How the predictors alone would tilt a subspace. Axes are (outside, inside)."""

    tilt: np.ndarray
    variance: np.ndarray  # of that tilt
    by_leak: np.ndarray  # minus its derivative in the covariances between the two parts
    leak_variance: np.ndarray  # of those covariances, for normal predictors


class Approximation(NamedTuple):
    """An envelope fit as this misfit gives it, for the enveloped predictors in the caller's units."""

    test: Test
    slopes: np.ndarray
    variances: np.ndarray  # of the slopes, if the envelope holds


class DimensionTests:
    """The tests of one level, among the enveloped predictors in working units."""

    def __init__(
        self, data: Dataset, units: Units, columns: np.ndarray, slopes: np.ndarray, factor: np.ndarray
    ) -> None:
        """Take the slopes of those columns, and a factor of their covariance, in the caller's units."""
        scale = units.x_scale[columns]
        rows = data.X[:, columns] / scale
        self._data, self._scale = data, scale
        self._standardized = units.standardized
        self._rows = rows - data.row_weights @ rows / data.count
        self._slopes = slopes * scale
        self._factor = factor * scale[:, None]
        self._whitener = np.linalg.inv(triangular_factor(self._factor.T).T)
        # Roots keep the digits that nearly dependent columns would lose in S itself.
        weighted = self._rows * np.sqrt(data.row_weights / data.count)[:, None]
        self._root = triangular_factor(weighted)

    def _subspace(self, basis: np.ndarray) -> _Subspace:
        frame = np.linalg.qr(basis, "complete").Q
        parts, log_det = [], -np.log(np.abs(np.diag(self._root))).sum()
        for part in np.split(frame, [basis.shape[1]], axis=1):
            _, sds, rotation = np.linalg.svd(self._root @ part, full_matrices=False)
            parts.append(part @ rotation.T)
            log_det += np.log(sds).sum()
        inside, outside = parts
        eta = np.linalg.lstsq(self._whitener @ inside, self._whitener @ self._slopes)[0]
        distance = np.square(self._whitener @ (self._slopes - inside @ eta)).sum()
        return _Subspace(inside, outside, eta, max(distance + 2 * self._data.count * log_det, 0))

    def _linearised(self, at: _Subspace) -> _Linearised:
        inner, outer = self._root @ at.inside, self._root @ at.outside
        inner_variance, outer_variance = np.square(inner).sum(axis=0), np.square(outer).sum(axis=0)
        gap = outer_variance[:, None] - inner_variance
        leak_variance = np.outer(outer_variance, inner_variance) / self._data.count
        variance = 1 / (gap**2 / leak_variance + _DAMPING)
        by_leak = variance * gap / leak_variance
        return _Linearised(-by_leak * (outer.T @ inner), variance, by_leak, leak_variance)

    def _outside_covariance(self, at: _Subspace) -> np.ndarray:
        factor = at.outside.T @ self._factor
        return factor @ factor.T

    def _improved(self, at: _Subspace) -> _Subspace:
        """Take Gauss–Newton steps, each a compromise between the tilts that S and the slopes ask for."""
        for _ in range(_MOST_STEPS):
            tilt, variance, _, _ = self._linearised(at)
            covariance = self._outside_covariance(at) + np.diag(variance @ at.eta**2)
            pull = np.linalg.solve(covariance, at.outside.T @ self._slopes - tilt @ at.eta)
            step = at.outside @ (tilt + variance * np.outer(pull, at.eta))
            trials = (self._subspace(at.inside + step / 2**halvings) for halvings in range(_MOST_HALVINGS))
            better = next((trial for trial in trials if trial.misfit < at.misfit), at)
            if at.misfit - better.misfit < _TOLERANCE:
                return better
            at = better
        return at

    def _widened(self, extended: list[_Subspace], krylov: np.ndarray) -> _Subspace:
        """Search from the best of these, from S's eigenvectors, and from partial least squares."""
        best = min(extended, key=attrgetter("misfit"))
        dim = len(best.eta)
        axes = np.linalg.svd(self._root).Vh.T
        sizes = np.abs(self._slopes @ axes) / np.linalg.norm(axes.T @ self._factor, axis=1)
        starts = best, self._subspace(axes[:, np.argsort(-sizes)[:dim]]), self._subspace(krylov[:, :dim])
        return min(map(self._improved, starts), key=attrgetter("misfit"))

    def _covariances(self, at: _Subspace) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance of what no tilt can explain: as the misfit assumes it, and as it is."""
        data, rows = self._data, self._rows
        _, _, by_leak, leak_variance = self._linearised(at)
        partners = at.inside @ (by_leak * at.eta).T
        influence = (rows @ at.outside) * (rows @ partners)
        if self._standardized:
            scatter = self._root.T @ self._root
            by_log_sd = at.outside * ((at.inside @ at.eta)[:, None] - scatter @ partners)
            by_log_sd -= scatter @ at.outside * partners
            influence += np.square(rows) / np.diag(scatter) @ by_log_sd / 2
        influence -= data.row_weights @ influence / data.count
        of_slopes = self._outside_covariance(at)
        assumed = of_slopes + np.diag((by_leak**2 * leak_variance) @ at.eta**2)
        actual = of_slopes + influence.T * data.variance_weights @ influence / data.count**2
        return assumed, actual

    def _test(
        self, at: _Subspace, extended: list[_Subspace], assumed: np.ndarray, actual: np.ndarray
    ) -> Test:
        """Test the whole misfit at half the significance, and the outside directions one by one at the rest.

        A single missing direction hardly shows in the whole. Each gets a part of the significance in
        proportion to its variance, since at equal slopes that is its part of the signal.
        """
        from scipy.special import chdtrc

        scales = np.linalg.eigvals(np.linalg.solve(assumed, actual)).real
        df = len(scales)
        statistic = at.misfit / scales.mean()
        unevenness = np.square(scales).mean() / scales.mean() ** 2
        whole = p_values(Distance(statistic, np.asarray(df)), unevenness).item()
        drops = np.maximum([at.misfit - wider.misfit for wider in extended], 0)
        variances = np.square(self._root @ at.outside).sum(axis=0)
        each = chdtrc(1, drops * np.diag(assumed) / np.diag(actual)) * variances.sum() / variances
        return Test(statistic, df, whole if df == 1 else min(2 * whole, 2 * each.min(), 1))

    def _krylov(self) -> np.ndarray:
        """Return an orthonormal basis whose first columns span Sb, S²b and so on."""
        basis = np.empty((len(self._slopes), 0))
        last = self._slopes
        for _ in self._slopes:
            basis = np.linalg.qr(np.column_stack([basis, self._root.T @ (self._root @ last)])).Q
            last = basis[:, -1]
        return basis

    def _approximation(self, at: _Subspace, extended: list[_Subspace]) -> Approximation:
        """The envelope takes from the slopes their regression on what no tilt can explain."""
        assumed, actual = self._covariances(at)
        shared = self._factor @ (self._factor.T @ at.outside)
        pull = np.linalg.solve(assumed, shared.T).T
        variances = np.square(self._factor).sum(axis=1) + (pull * (pull @ actual - 2 * shared)).sum(axis=1)
        test = self._test(at, extended, assumed, actual)
        return Approximation(
            test, at.inside @ at.eta / self._scale, np.maximum(variances, 0) / self._scale**2
        )

    def __iter__(self) -> Iterator[Approximation]:
        krylov = self._krylov()
        at = self._subspace(krylov[:, :0])
        while True:
            extended = [self._subspace(np.column_stack([at.inside, added])) for added in at.outside.T]
            yield self._approximation(at, extended)
            if len(extended) == 1:
                return
            at = self._widened(extended, krylov)


def approximations(
    baseline: Baseline, k: int, units: Units, keep: tuple[int, ...]
) -> Iterator[Approximation]:
    """Yield each dimension from 0 to one below the full one, at the level of index k."""
    _, inside = split_columns(len(baseline.data.names), keep)
    estimates, covariance = baseline.independent
    return iter(
        DimensionTests(
            baseline.data, units, inside, estimates[k, 1 + inside], covariance.factor[k, 1 + inside]
        )
    )


def approximations_up_to(
    largest: int, baseline: Baseline, k: int, units: Units, keep: tuple[int, ...]
) -> list[Approximation]:
    """Do as `approximations`. One that rounding defeats, in very unlike units, is NaN and rejected."""
    found = []
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for each in itertools.islice(approximations(baseline, k, units, keep), largest + 1):
            if not np.isfinite([each.test.p_value, *each.slopes, *each.variances]).all():
                break
            found.append(each)
    unknown = np.full(len(baseline.data.names) - len(keep), np.nan)
    return found + [Approximation(Test(np.nan, 0, 0.0), unknown, unknown)] * (largest + 1 - len(found))
