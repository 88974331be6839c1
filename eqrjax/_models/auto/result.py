"""The result of an average of several kinds of fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from eqrjax._models.auto.run import Library, Table
from eqrjax._models.curves.run import plain_gain
from eqrjax._results.docstrings import documented
from eqrjax._results.saved import saved_as
from eqrjax._results.wide import WideResult

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@documented
@saved_as("auto_qr", _shares="_ K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AutoResult(WideResult):
    """An average of several kinds of fit, as `eqrjax.auto_qr` returns it.

    With at least four rows for each coefficient, the slopes have the robust kind of interval, which allows
    for the bias of shrinking.

    {barro}
    >>> fit = eq.auto_qr("y.net ~ .", barro, tau=[0.25, 0.5, 0.75])
    >>> list(fit.weights.index)
    ['envelope', 'ridge', 'lasso', 'plain']
    """

    _table: Table
    _shares: np.ndarray  # (candidates, K)
    _gain: tuple[float, float] | None

    _title: ClassVar[str] = "Automatic quantile regression"

    @property
    def weights(self) -> pd.Series:
        """The total weight of each family of candidates. ``selection`` has each candidate's."""
        import pandas as pd

        return pd.DataFrame(self._selection).groupby("family", sort=False)["weight"].sum()

    @property
    def gain(self) -> float | None:
        """The share of `eqrjax.qr`'s check loss that this fit saves on held-out rows.

        It is None if there is only one fold, if a fold has too few rows for `qr`, or if `qr` fits perfectly.
        With few rows to spare it is too high, since `qr` suffers the more from each fold's missing rows.
        """
        return None if self._gain is None else self._gain[0]

    @property
    def gain_se(self) -> float | None:
        """The standard error of ``gain``."""
        return None if self._gain is None else self._gain[1]

    @documented
    def plot_selection(self) -> Figure:
        """Plot the weight of each family.

        {figure}
        """
        from eqrjax._results.plots import candidates

        return candidates.shares(self.selection, "family")

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        library = Library(self._data, self._units, self._keep, self._levels)
        return library.refit(self._table, self._shares, self._estimates, weights)

    @cached_property
    def _advice_on_curves(self) -> str:
        middle = np.abs(self._levels - 0.5).argmin()
        if not (gain := plain_gain(self._data, self._fitted.residual(int(middle)), self._units)):
            return ""
        return f"Curves would predict better: a quick one saves {gain:.0%} of the loss. Pass curves=True."

    def _footnotes(self) -> list[str]:
        return [*super()._footnotes(), *filter(None, [self._advice_on_curves])]

    def _model_lines(self) -> list[str]:
        weights = "Weights: " + ", ".join(f"{family} {weight:.2f}" for family, weight in self.weights.items())
        if self._gain is None:
            return [weights, "Plain quantile regression has no held-out loss here to compare with"]
        gain, error = self._gain
        side = "below" if gain >= 0 else "above"
        return [
            weights,
            f"Held-out loss is {abs(gain):.1%} {side} plain quantile regression's (se {error:.1%})",
        ]
