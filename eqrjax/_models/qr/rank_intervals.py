"""Rank-inversion intervals and tests for each level of an exact fit."""

from collections.abc import Callable

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input.dataset import Dataset
from eqrjax._models.qr import rank_inversion
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._numerics.distributions import critical_value

# The work grows as the rows times the square of the coefficients. This much takes minutes for each level.
_MOST_WORK = 10**8


def why_too_large(data: Dataset) -> str | None:
    n, order = len(data.y), len(data.names) + 1
    if n * order**2 <= _MOST_WORK:
        return None
    return f"Rank inversion would take too long on {n:,} rows and {order} coefficients."


def _problem(fitted: Fitted, k: int) -> rank_inversion.Problem:
    data = fitted.data
    if reason := why_too_large(data):
        raise InputError(f'{reason} It is meant for small samples; use kind="robust".')
    return rank_inversion.Problem(
        data.design[:, data.free],
        data.y,
        fitted.levels[k],
        data.row_weights,
        data.variance_weights,
        fitted.estimates[k, data.free],
    )


class RankIntervals(Uncertainty):
    """They need not be symmetric, and have no covariance."""

    def __init__(self, fitted: Fitted, joint_test: Callable[[Hypothesis], Test]) -> None:
        self.fitted = fitted
        self.joint_test = joint_test
        self._limits: dict[float, np.ndarray] = {}

    @property
    def covariance(self) -> Covariance:  # type: ignore[override]
        raise InputError('Rank inversion gives intervals, and no covariance. Use kind="robust".')

    @property
    def failed(self) -> np.ndarray:
        return np.zeros(len(self.fitted.levels), bool)

    def errors(self) -> np.ndarray:
        """Return those whose 95% Student intervals are as long as these."""
        return np.diff(self.limits(0.95))[..., 0] / (2 * critical_value(self.fitted.residual_dof, 0.95))

    def limits(self, confidence: float) -> np.ndarray:
        """They are infinite where the test rejects no value."""
        if confidence in self._limits:
            return self._limits[confidence]
        fitted, free = self.fitted, self.fitted.data.free
        found = np.zeros((*fitted.estimates.shape, 2))
        for k in range(len(fitted.levels)):
            found[k, free] = rank_inversion.limits(_problem(fitted, k), confidence)
        collapsed = (found[..., 1] - found[..., 0] <= fitted.resolution)[:, free].any(axis=1)
        if collapsed.any():
            warn(
                f"At tau = {listed(fitted.levels[collapsed])}, some rank intervals have no width: "
                'the fit lies on many tied responses. kind="robust" gives cautious ones.'
            )
        return self._limits.setdefault(confidence, found)

    def p_values(self) -> np.ndarray:
        data = self.fitted.data
        found = np.ones(self.fitted.estimates.shape)
        for k in range(len(found)):
            problem = _problem(self.fitted, k)
            found[k, data.free] = [rank_inversion.p_value(problem, row, 0.0)[1] for row in np.eye(data.order)]
        return found

    def test(self, hypothesis: Hypothesis) -> Test:
        if not hypothesis.is_single:
            return super().test(hypothesis)
        k = hypothesis.involved.item()
        contrast = hypothesis.matrix[0, k, self.fitted.data.free]
        statistic, p_value = rank_inversion.p_value(_problem(self.fitted, k), contrast, hypothesis.value[0])
        return Test(statistic, 1, p_value)
