"""The result of quantile treatment effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._models.treatment import diagnostics, run
from eqrjax._results.base import counted, read_only
from eqrjax._results.docstrings import documented
from eqrjax._results.effects import EffectsResult
from eqrjax._results.saved import saved_as
from eqrjax.core._effects.treatment import Groups, Weighting
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import covariance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

saved_as("weighting", **dict.fromkeys(Weighting._fields, "n"))(Weighting)


@documented
@saved_as("treatment_effects")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TreatmentResult(EffectsResult):
    """A treatment's effects on quantiles, as `eqrjax.treatment_effects` returns them.

    Its one slope, in ``coef``, is the effect, and its ``intercept`` is the quantile without treatment. The
    covariates serve only to weight the rows, so they have no slopes, and there are no predictions.

    Examples
    --------
    {treated}
    >>> fit = eq.treatment_effects(X, y, treatment=d)
    >>> print(fit.coef.round(), fit.balance()[["raw_difference", "difference"]].abs().round().to_numpy())
    [2.] [[1. 0.]]
    """

    _weighting: Weighting
    _target: str
    _trim: float

    _title: ClassVar[str] = "Quantile treatment effects"
    _mean_names: ClassVar[tuple[str, str]] = "Mean", "the effect on the mean"

    @property
    def target(self) -> str:
        """Whose distribution is meant: ``"all"`` or ``"treated"``."""
        return self._target

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the logit's columns."""
        return self._data.first_stage.names if self._data.first_stage else ()

    @property
    def quantiles(self) -> np.ndarray:
        """The target's quantile without the treatment, and with it: (K, 2)."""
        return self._shaped(self._estimates.cumsum(axis=1))

    @property
    def propensity(self) -> np.ndarray:
        """Each row's fitted chance of being treated: (n,)."""
        return read_only(self._weighting.propensity)

    @property
    def balancing_weights(self) -> np.ndarray:
        """The factor on each row's weight that makes its group stand for the target; 0 if trimmed: (n,)."""
        return read_only(self._weighting.factors)

    @cached_property
    def _groups(self) -> Groups:
        assert self._data.first_stage is not None
        return Groups(self._fitted.sample._replace(X=self._data.first_stage.values), self._weighting)

    def _linearise(self, kind: str) -> Linearised:
        return self._groups.linearised(self._levels, self._estimates)

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return run.fits(self._data, weights, self._levels, self._units, self._target, self._trim)[:2]

    def _least_squares(self, kind: str | None = None) -> Uncertainty:
        groups, y = self._groups, self._data.y
        means = np.diff(groups.weights @ y / groups.weights.sum(axis=1), prepend=0)[None]
        design = groups.design
        linearised = Linearised(means, lambda _: groups.influence(y, np.ones(2)), design.transform, design)
        found = covariance(linearised, groups.sample, self._dependence_of(self._kind(kind)))
        return Uncertainty(self._fitted._replace(levels=np.array([np.nan]), estimates=means), found)

    def overlap(self) -> pd.DataFrame:
        """Return each group's size and the range of its propensity scores.

        Returns
        -------
        pandas.DataFrame
            A row for each group. ``effective_rows`` is how many equal rows its weighted ones are worth, and
            ``largest_share`` is the most of its weight that one of them holds.
        """
        import pandas as pd

        return pd.DataFrame(diagnostics.overlap(self._groups))

    def balance(self) -> pd.DataFrame:
        """Return how alike the groups are in each covariate, before and after weighting.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with its weighted mean among the ``untreated`` and the ``treated``. Their
            ``difference``, and the ``raw_difference`` before weighting, are in pooled standard deviations.
            Under 0.1 is usually called balanced. ``variance_ratio`` is that of the treated to the untreated,
            and should be near 1.
        """
        import pandas as pd

        return pd.DataFrame({"term": self.covariates} | diagnostics.balance(self._groups))

    @documented
    def plot_overlap(self) -> Figure:
        """Plot each group's propensity scores, as they are and as they are weighted.

        {figure}
        """
        from eqrjax._results.plots.figure import BLUE, ORANGE, add_legend, panels

        figure, axes = panels(2)
        each = {
            "As sampled": self._weighting.groups * self._data.row_weights,
            "Weighted": self._groups.weights,
        }
        for panel, (title, weights) in zip(axes, each.items(), strict=True):
            for own, name, colour in zip(weights, diagnostics.GROUPS, (BLUE, ORANGE), strict=True):
                panel.hist(
                    self.propensity,
                    25,
                    range=(0, 1),
                    weights=own / own.sum(),
                    color=colour,
                    alpha=0.5,
                    label=name,
                )
            panel.set(title=title, xlabel="Propensity score", ylabel="Share of the group")
        add_legend(figure, axes[0])
        return figure

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        return [("Overlap", self.plot_overlap(), "The propensity scores")] if self.covariates else []

    def _counted_terms(self) -> str:
        return counted(len(self.covariates), "covariate")

    def _method_lines(self) -> list[str]:
        whose = "everyone" if self._target == "all" else "the treated"
        given = ", given the covariates of a logit" if self.covariates else ""
        lines = [
            f"The effect of {self.names[0]} on {whose}. It assumes that the treatment is as good as "
            f"random{given}"
        ]
        if self._trim:
            trimmed = diagnostics.overlap(self._groups)["trimmed"].sum()
            lines.append(f"trim={self._trim:g} leaves {counted(trimmed, 'row')} out of the target")
        return lines

    def _footnotes(self) -> list[str]:
        found = diagnostics.overlap(self._groups)
        lines = [*super()._footnotes(), "The intercept is the quantile without treatment."]
        for name, rows, worth, least, greatest in zip(
            *(
                found[key]
                for key in ("group", "rows", "effective_rows", "least_propensity", "greatest_propensity")
            ),
            strict=True,
        ):
            weighted = f", worth {worth:,.0f} when weighted; propensity {least:.2g} to {greatest:.2g}"
            lines.append(f"{name.capitalize()}: {rows:,} rows{weighted * bool(self.covariates)}")
        if self.covariates:
            gaps = diagnostics.balance(self._groups)
            raw, left = (np.abs(gaps[key]).max() for key in ("raw_difference", "difference"))
            lines.append(
                f"Largest standardised difference in a covariate: {raw:.2f}, and {left:.2f} when weighted"
            )
        return lines
