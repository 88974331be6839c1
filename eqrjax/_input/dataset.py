"""The checked data of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import checks, rows
from eqrjax._input.effects import Absorbed
from eqrjax._input.first_stage import FirstStage
from eqrjax._input.formula import Coding
from eqrjax._input.formula.smooths import Curve
from eqrjax._input.frames import Table
from eqrjax.core._censored.rows import CensoredFit, at_levels
from eqrjax.core._inference.dependence import Dependence
from eqrjax.core._panel.effects import Absorber


@dataclass(frozen=True, eq=False)
class Dataset:
    X: np.ndarray
    y: np.ndarray  # (n,), or (n, k) for several responses
    weights: np.ndarray | None
    names: tuple[str, ...]
    responses: tuple[str, ...]
    named: bool  # whether the names are the caller's own
    coding: Coding | None
    categorical: tuple[int, ...]
    dropped: np.ndarray  # the positions, among the caller's rows, of those dropped as missing
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    response_coding: Coding | None = None
    sampled: bool = False  # whether the weights are sampling weights, which add up to the effective size
    groups: dict[str, np.ndarray] | None = None  # by name, the codes of the columns that could be clusters
    intercept: bool = True  # False for a fit through the origin, or with absorbed effects
    times: dict[str, str] | None = None  # the kind of each column that came as dates or durations
    row_keys: np.ndarray | None = None  # a number for the label of each of the caller's rows
    drops_missing: bool = False  # whether the fit was asked to drop incomplete rows
    marks: tuple[str, ...] = ()  # of a missing value, with which its file was read
    # A formula's variables that are not columns of X: as numbers, days, or positions among their levels.
    variables: dict[str, np.ndarray] | None = None
    dependence: Dependence | None = None  # what the fit's ``cluster`` or ``lags`` said
    # For a censored response, the rows of every level that was asked for. The Tobit likelihood has none.
    censored: CensoredFit | None = None
    # The fixed effects that are not among the columns. They hold the constant.
    effects: Absorbed | None = None
    # The instruments of endogenous predictors, or the covariates of a treatment that is the one predictor.
    first_stage: FirstStage | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the newer fields if unused, so that a study which holds an older fit still knows it."""
        newer = "dependence", "censored", "effects", "first_stage"
        state = {name: value for name, value in vars(self).items() if name != "_demeaned"}
        return {name: value for name, value in state.items() if name not in newer or value is not None}

    @property
    def within(self) -> "Dataset":
        """These data, with any absorbed effects taken out of X and y by least squares."""
        return self if self.effects is None else self._demeaned

    @property
    def curves(self) -> list[Curve]:
        """The smooth terms' curves, whose penalised columns come last."""
        return self.coding.curves if self.coding else []

    @property
    def plain(self) -> "Dataset":
        """These data with only the unpenalised columns, and with any absorbed effects taken out."""
        if not (curves := self.curves):
            return self.within
        linear = slice(curves[0].columns.start)
        return replace(self, X=self.X[:, linear], names=self.names[linear], coding=None)

    @cached_property
    def _demeaned(self) -> "Dataset":
        assert self.effects is not None
        columns = np.vstack([self.y, self.X.T])
        columns -= np.average(columns, axis=1, weights=self.weights)[:, None]
        _, left = Absorber(self.effects.arranged).projector(self.row_weights)(columns)
        return replace(self, X=left[1:].T, y=left[0], effects=None)

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def observations(self) -> np.ndarray:
        """How many independent observations each row stands for."""
        return np.sign(self.row_weights) if self.sampled else self.row_weights

    @property
    def variance_weights(self) -> np.ndarray:
        """The factor on each row's variance, in that of a weighted total."""
        return np.square(self.row_weights) if self.sampled else self.row_weights

    @property
    def count(self) -> float:
        """The number of rows, counting each as often as its weight; or their effective number, if sampled."""
        return float(self.row_weights.sum())

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.X)), self.X])

    @property
    def free(self) -> slice:
        """The terms that are estimated, among the intercept and the slopes."""
        return slice(0 if self.intercept else 1, None)

    @property
    def order(self) -> int:
        """The number of coefficients that are estimated, but for those of any curves."""
        return min((curve.columns.start for curve in self.curves), default=len(self.names)) + self.intercept

    @property
    def side(self) -> np.ndarray | None:
        """−1 for a row censored from below, +1 from above and otherwise 0; None without censoring."""
        if self.lower is None or self.upper is None:
            return None
        return (self.y >= self.upper).astype(float) - (self.y <= self.lower)

    @property
    def tobit_side(self) -> np.ndarray | None:
        """The same if it is left to a likelihood to allow for the censoring, and otherwise None."""
        return self.side if self.censored is None else None

    @property
    def is_randomly_censored(self) -> bool:
        return self.censored is not None and self.censored.path is not None

    def rows_at(self, tau: Any) -> CensoredFit | None:
        """Return the censored rows of one level, or of an array of them; or None if the data have none."""
        if self.censored is None:
            return None
        return at_levels(self.censored, (np.expand_dims(tau, -1) == self.censored.tau).argmax(axis=-1))

    def at_level(self, tau: float) -> "Dataset":
        """Return the uncensored data whose plain fit is that of this level."""
        if (rows := self.rows_at(tau)) is None:
            return self
        response, weights = np.asarray(rows.response), self.row_weights * np.asarray(rows.shares)
        return replace(self, y=response, weights=weights, lower=None, upper=None, censored=None)

    def by_rows(self, levels: np.ndarray) -> list[np.ndarray]:
        """Return a mask for each set of levels that have the same rows: all of them, unless censored."""
        if self.censored is None:
            return [np.ones(len(levels), bool)]
        return [levels == tau for tau in np.unique(levels)]

    def require_enough_weight(self, more_predictors: int = 0) -> None:
        checks.enough_weight(self.count, self.sampled, self.order - 1 + more_predictors)

    def require_varying_response(self) -> None:
        if np.ptp(self.y[self.row_weights > 0]) == 0:
            raise InputError(
                f"The response {self.responses[0]!r} is constant, so nothing moves it. Check the column."
            )

    def why_unidentified(
        self, weights: np.ndarray, columns: Any = slice(None), among: str = ""
    ) -> str | None:
        """Return why these columns' slopes cannot be told apart under these weights, or None if they can."""
        names = tuple(np.array(self.names, object)[columns])
        try:
            checks.size(len(self.y), len(names))
            checks.columns(Table(self.X[:, columns], names, True), weights, among, intercept=self.intercept)
        except InputError as error:
            return str(error)
        return None

    @property
    def kept(self) -> np.ndarray:
        """The positions, among the caller's rows, of those that were fitted."""
        return np.delete(np.arange(len(self.y) + len(self.dropped)), self.dropped)

    def check_pairing(self, value: Any, argument: str) -> None:
        """Compare the labels of a value for each row, given for all the caller's rows or the kept ones."""
        if self.row_keys is not None and rows.labels_of(value) is not None:
            keys = self.row_keys if len(value) == len(self.row_keys) else self.row_keys[self.kept]
            rows.check_pairing(keys, value, argument)

    def per_row(self, values: Any, argument: str) -> np.ndarray:
        """Return values that the caller gave for each row, less those of the rows that were dropped."""
        self.check_pairing(values, argument)
        values = np.asarray(values)
        if values.ndim and len(self.dropped) and len(values) == len(self.y) + len(self.dropped):
            return np.delete(values, self.dropped, axis=0)
        if values.ndim == 0 or len(values) != len(self.y):
            raise InputError(
                f"{argument} must have one entry for each of the {len(self.y)} rows, "
                f"but has shape {values.shape}."
            )
        return values
