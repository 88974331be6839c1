"""The result of censored quantile regression."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from eqrjax._inference.censored import exact_estimates
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax.core._censored.inference import linearise_censored
from eqrjax.core._inference.contract import Linearised


@saved_as("censored_qr")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CensoredResult(FrequentistResult):
    """A quantile regression of a censored response, as `eqrjax.censored_qr` returns it.

    Its estimates and predictions are of the response before censoring. Its one kind of error, ``"robust"``,
    is a sandwich that allows for the estimated ``shares``.

    Examples
    --------
    >>> import eqrjax as eq
    >>> fit = eq.censored_qr("hours ~ education + experience", eq.datasets.mroz(), 0.5, censor=(0, None))
    >>> new = {"education": [8, 16], "experience": [0, 20]}
    >>> print(fit.predict(new) < 0, fit.predict(new, censored=True)[0])
    [ True False] 0.0
    """

    _title: ClassVar[str] = "Censored quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = ("robust",)

    @property
    def _rows(self) -> Any:
        return self._data.rows_at(self._levels)

    @property
    def shares(self) -> np.ndarray:
        """The share of each row's weight that each level counts: (n, K).

        With known limits it is 1 where the quantile lies safely inside them, and otherwise 0. Under random
        censoring it is 1 for an event, and falls for a censored row once the quantiles have passed it.
        """
        return self._shaped(self._rows.shares).T

    def _linearise(self, kind: str) -> Linearised:
        return linearise_censored(self._fitted.sample, self._rows, self._estimates)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Finding the rows for these weights has made the fit already."""
        estimates, converged = exact_estimates(self._data, self._levels)
        return estimates[None], converged[None]
