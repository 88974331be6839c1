"""The result of exact quantile regression."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from eqrjax._inference.baseline import linearise_exact
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._models.qr import dummies
from eqrjax._models.qr.rank_intervals import RankIntervals, why_too_large
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._run import shared_band
from eqrjax.core._inference.contract import Linearised


@documented
@saved_as("qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QRResult(FrequentistResult):
    """A plain quantile regression, as `eqrjax.qr` returns it.

    Its ``"nid"``, ``"kernel"`` and ``"rank"`` kinds are quantreg's ``nid``, ``ker`` and ``rank``. Rank
    intervals need not be symmetric, and have no covariance: their standard error is the one that would give
    a 95% interval of the same length.

    {engel}
    >>> fit.kinds
    ('robust', 'nid', 'kernel', 'rank')
    >>> fit.std_errors("nid").round(3).tolist()
    [[0.04], [0.028], [0.028]]
    """

    _se: str = "nid"

    _title: ClassVar[str] = "Quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = "robust", "nid", "kernel", "rank"

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        kinds = (kind for kind in self._own_kinds if kind != "rank" or self._data.dependence is None)
        first = "robust" if self._se == "rank" and why_too_large(self._data) else self._se
        return tuple(sorted(kinds, key=lambda kind: kind != first))

    def _linearise(self, kind: str) -> Linearised:
        return linearise_exact(kind, self._fitted)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data = self._data
        if large := dummies.largest_in(data):
            return dummies.fits(data, large, weights, self._levels, self._units)[:2]
        return shared_band.refits(data.X, data.y, weights, self._levels, self._estimates, self._units)

    def _measure(self, kind: str) -> Uncertainty:
        if kind not in ("robust", "rank") or self._data.dependence is not None:
            return super()._measure(kind)
        self._data.require_enough_weight()
        self._baseline.plain = self._fitted
        if kind == "rank":
            return RankIntervals(self._fitted, self._baseline.joint_test)
        return Uncertainty(self._fitted, self._covariance(kind), self._baseline.joint_test)

    def _with_covariance(self, kind: str | None) -> Uncertainty:
        return self._uncertainty("robust" if kind is None and self.kinds[0] == "rank" else kind)
