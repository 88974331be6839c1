"""The result of a quantile regression with fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference import held_out
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.held_out import HeldOut
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import effect_checks, new_rows, options, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import as_frame, by_argument
from eqrjax._input.folds import Folds
from eqrjax._models.panel import diagnostics, run
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._types import Clusters, Limits, Predictors
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._panel.estimate import Panel, halves_of, linearise_panel

if TYPE_CHECKING:
    import pandas as pd

_METHODS = {
    "exact": ("Exact fit", "that each quantile is linear, with effects of its own"),
    "moments": (
        "Location–scale fit by moments",
        "that predictors and effects only shift and stretch the response",
    ),
}


def panel_of(data: Dataset, method: str, is_split: bool) -> Panel:
    assert data.effects is not None
    arranged, time = data.effects.arranged, data.effects.time
    time = np.arange(len(data.y)) if time is None else time
    halves = halves_of(arranged.codes[0], arranged.counts[0], time, data.row_weights) if is_split else None
    return Panel(arranged, halves, method)


def why_unsplit(data: Dataset) -> str | None:
    """Return why the halves of a panel cannot be fitted, or None if they can."""
    halves: Any = panel_of(data, "exact", is_split=True).halves
    assert data.effects is not None
    for name, half in zip(("earlier", "later"), halves, strict=True):
        if np.bincount(data.effects.sets[0].codes, half).max() < 2 or np.array_equal(*halves):
            return "no unit has more than two periods"
        if cause := effect_checks.why_absorbed(data, data.row_weights * half):
            return f"in the {name} half of the periods, {cause}"
    return None


@documented
@saved_as("panel_qr", _effects="K levels", _part_coef="K parts p", _part_effects="K parts levels")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelResult(FrequentistResult):
    """A quantile regression with fixed effects, as `eqrjax.panel_qr` returns it.

    Its ``intercept`` is zero, since the units' ``effects`` hold the constant. Its one kind of error,
    ``"robust"``, is a sandwich that is clustered by unit unless other clusters were given. `bootstrap`
    resamples the same clusters.

    {wages}
    >>> fit.method, fit.jackknifed, fit.effects["person"].shape
    ('exact', True, (545,))
    """

    _method: str
    _effects: np.ndarray
    # The fits to the whole panel and, for a jackknife, to its halves.
    _part_coef: np.ndarray
    _part_effects: np.ndarray

    _title: ClassVar[str] = "Fixed-effects quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = ("robust",)

    @property
    def method(self) -> str:
        """``"exact"`` or ``"moments"``."""
        return self._method

    @property
    def jackknifed(self) -> bool:
        """Whether the split-panel jackknife has corrected the slopes."""
        return self._part_coef.shape[1] > 1

    @property
    def uncorrected(self) -> np.ndarray:
        """The slopes before any jackknife: (K, p)."""
        return self._shaped(self._part_coef[:, 0])

    @property
    def effects(self) -> dict[str, pd.DataFrame | pd.Series]:
        """Each set's effects, by its name: a frame with a column for each τ, or for a single τ a series.

        A row's quantile is the sum of its effects and of its predictors times the slopes. The effects of a
        further set are measured from its first level. Each rests on its own few rows, and so is noisy.
        """
        import pandas as pd

        absorbed: Any = self._data.effects
        columns = pd.Index(self._levels, name="tau")
        found = {
            each.name: pd.DataFrame(part.T, each.labelled(), columns, copy=True)
            for each, part in zip(absorbed.sets, absorbed.arranged.split(self._effects), strict=True)
        }
        return {name: frame.iloc[:, 0] if self._single else frame for name, frame in found.items()}

    @property
    def _panel(self) -> Panel:
        return panel_of(self._data, self._method, self.jackknifed)

    @property
    def _fitted(self) -> Fitted:
        return super()._fitted._replace(effects=self._effects)

    def _linearise(self, kind: str) -> Linearised:
        found = linearise_panel(
            self._fitted.sample, self._levels, self._panel, self._part_coef, self._part_effects
        )
        # `_measure` adds this, for the bootstrap too.
        return found._replace(move=None)

    def _measure(self, kind: str) -> Uncertainty:
        plain = super()._measure(kind)
        if (move := self._panel.bias_left(self._part_coef)) is None:
            return plain
        wider = Uncertainty(plain.fitted, plain.covariance.allowing_for(move))

        def joint_test(hypothesis: Hypothesis) -> Test:
            # Slopes that are the same at all levels have no bias to allow for.
            is_of_equality = not hypothesis.matrix.sum(axis=1).any() and not hypothesis.value.any()
            return (plain if is_of_equality else wider).test(hypothesis)

        return Uncertainty(plain.fitted, wider.covariance, joint_test)

    def _fits(self, weights: np.ndarray, keeps_effects: bool) -> run.Fits:
        return run.fits(
            self._data.X, self._data.y, weights, self._panel, self._levels, self._units, keeps_effects
        )

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = self._fits(weights, keeps_effects=False)
        return found.estimates, found.converged

    def _cross_validated(self, folds: Any, seed: Any) -> HeldOut:
        """Hold out rows whose levels keep other rows, as those of a new row must have been fitted."""
        data, arranged = self._data, self._panel.effects
        if not isinstance(folds, Folds):
            refusal = "Cross-validation cannot calibrate a band. {}"
            folds = held_out.checked_folds(data, folds, options.generator(seed), refusal)
        is_unseen = arranged.at_rows((arranged.sums(folds.train) == 0).astype(int)) > 0
        folds = folds._replace(held=np.where(is_unseen, 0, folds.held))
        found = self._fits(folds.train, keeps_effects=True)
        if not found.converged.all() or not folds.held.any():
            raise InputError(
                "Some fold cannot be fitted, or holds out whole units, so no band can be calibrated. "
                "Use more folds, of rows."
            )

        def predict(fold: int, held: np.ndarray) -> np.ndarray:
            return (
                self._fitted._replace(estimates=found.estimates[fold], effects=found.effects[fold])
                .quantiles[held]
                .T
            )

        return held_out.held_out(data, folds, predict)

    @documented
    def predict(
        self,
        X: Predictors | None = None,
        *,
        effects: Clusters | None = None,
        noncrossing: bool = False,
        censored: bool | Limits = False,
        missing: str | None = None,
    ) -> np.ndarray:
        """Return the conditional quantiles of new rows of known units, or of the fitted rows.

        A unit, or a level of another set, that the fit has not seen is an error.

        Parameters
        ----------
        {X}
        effects : (n,) array, or several, optional
            The new rows' labels, as they were given to the fit, unless ``X`` is a frame that holds them.
        {noncrossing}
        censored : bool
            It must be False, since a panel is not censored.
        {missing}

        Returns
        -------
        (n, K) array

        {wages}
        >>> print(fit.predict({"person": 13, "year": 1987, "union": [0, 1], "married": 0}).shape)
        (2,)
        """
        if effects is None:
            return super().predict(X, noncrossing=noncrossing, censored=censored, missing=missing)
        absorbed: Any = self._data.effects
        values = new_rows.predictors(self._data, X, missing)
        for argument, given in by_argument(effects).items():
            rows.check_pairing(
                self._data.row_keys if X is None else rows.keys_of(rows.labels_of(X)), given, argument
            )
        labels = as_frame(effects, len(values), absorbed.columns)
        return self._handed_out(self._at(values) + self._offsets(labels, missing), X, noncrossing, censored)

    def location_scale_test(self) -> pd.DataFrame:
        """Test at each level the model that ``method="moments"`` assumes, whichever method this fit used.

        Under that model the share of rows below a fitted quantile does not vary with the predictors. This is
        Wald's test of that, with the fit's clusters, and jackknifed if the panel can be split.

        Returns
        -------
        pandas.DataFrame
            Columns tau, statistic (on the χ² scale), df and p_value.
        """
        import pandas as pd

        panel = panel_of(self._data, "moments", why_unsplit(self._data) is None)
        table = pd.DataFrame(diagnostics.location_scale_tests(self._fitted, panel))
        table.insert(0, "tau", self._levels)
        return table

    def _method_words(self) -> str:
        absorbed: Any = self._data.effects
        name, assumed = _METHODS[self._method]
        order = f"by {absorbed.time_name}" if absorbed.time_name else "in the order of the rows"
        jackknife = f"a split-panel jackknife (halves {order})" if self.jackknifed else "no jackknife"
        return f"{name}, with {jackknife}. It assumes {assumed}"

    def _method_lines(self) -> list[str]:
        absorbed: Any = self._data.effects
        short = diagnostics.too_short(
            absorbed.sets[0].codes, self._data.row_weights, self._levels, self.jackknifed
        )
        return [self._method_words(), *([short] if short else [])]
