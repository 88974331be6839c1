"""What an averaged envelope found, in words: its weights, its gain, and whether to assume an envelope."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import listed
from eqrjax._inference.baseline import Baseline
from eqrjax._models.envelope.dimension_tests import Approximation, approximations_up_to
from eqrjax._run.units import Units
from eqrjax._selection import consistent
from eqrjax.core._gmm.envelope_average import NARROW, Candidates
from eqrjax.core._numerics.subspace import split_columns
from eqrjax.core._selection.averaging import IN_BOTH_UNITS, USUAL

# The printed fit suggests assuming an envelope only if that would divide the error by at least this.
_WORTH_ASSUMING = 1.5
_UNITS = {True: "standard units", False: "given units"}


class Parts(NamedTuple):
    """The candidates that have any weight at one level. The full model is among them."""

    candidates: Candidates
    shares: np.ndarray
    estimates: np.ndarray


class _Level:
    """One level's envelopes in the normal approximation. Errors are those of the standardised slopes."""

    def __init__(
        self, baseline: Baseline, k: int, weighed: list[Units], keep: tuple[int, ...], largest: int
    ) -> None:
        data = baseline.data
        self._limit = consistent.significance(data.count)
        self._caution = IN_BOTH_UNITS if len(weighed) > 1 else USUAL
        _, self._inside = split_columns(len(data.names), keep)
        self._sd = np.sqrt(np.cov(data.X[:, self._inside].T, aweights=data.row_weights, ddof=0).diagonal())
        self._variance = np.square(
            baseline.independent.covariance.errors()[k, 1 + self._inside] * self._sd
        ).sum()
        self.envelopes: dict[tuple[int, bool], Approximation] = {
            (dim, units.standardized): found
            for units in weighed
            for dim, found in enumerate(approximations_up_to(largest, baseline, k, units, keep))
        }

    def holds(self, dim: int, standardized: bool) -> bool:
        """Whether the test of the consistent rule accepts this envelope."""
        return dim == len(self._inside) or self.envelopes[dim, standardized].test.p_value > self._limit

    def variance_left(self, dim: int, standardized: bool) -> float:
        """Return the share of the full model's variance that an envelope would have, if it held."""
        if dim == len(self._inside):
            return 1.0
        return self.envelopes[dim, standardized].variances @ self._sd**2 / self._variance

    def relative_mse(self, parts: Parts) -> float:
        """Return Stein's estimate of the average's MSE over the full model's.

        It is one, plus the squared move, less twice the variance that the move removes. The weights follow
        the same noise, which adds the spread of the candidates' moves.
        """
        (dims, _), shares, estimates = parts
        moves = (estimates - estimates[dims.argmax()])[:, 1 + self._inside] * self._sd / self._variance**0.5
        squares = np.square(moves).sum(axis=1)
        removed = 1 - np.array(list(map(self.variance_left, *parts.candidates)))
        # An envelope that does not hold can bend to follow the noise, and removes no more than its move.
        removed = np.clip(
            np.nan_to_num(removed), 0, np.where(list(map(self.holds, *parts.candidates)), 1, squares)
        )
        move = np.square(shares @ moves).sum()
        estimate = 1 + move - 2 * shares @ removed + 2 * (shares @ squares - move) / self._caution.temperature
        # No average does better than one of fixed weights whose envelopes all hold.
        return max(estimate, 1 - shares @ removed * (2 - shares[dims < dims.max()].sum()))


class Findings:
    """The findings at some levels. ``weighed`` holds the working units of each scaling that was tried."""

    def __init__(
        self, baseline: Baseline, parts: dict[int, Parts], weighed: list[Units], keep: tuple[int, ...]
    ) -> None:
        self._baseline, self._parts = baseline, parts
        self._scalings = [units.standardized for units in weighed]
        self._full = len(baseline.data.names) - len(keep)
        dims = np.concatenate([own.candidates.dims for own in parts.values()])
        self._largest = min(int(dims[dims < self._full].max(initial=NARROW)), self._full - 1)
        self._levels = {k: _Level(baseline, k, weighed, keep, self._largest) for k in parts}

    def gains(self) -> dict[int, float]:
        return {k: 1 / level.relative_mse(self._parts[k]) for k, level in self._levels.items()}

    def supported(self) -> tuple[int, bool] | None:
        """Return the least dimension that no level's test rejects, and in which units."""
        limit = consistent.significance(self._baseline.data.count)
        for dim in range(self._largest + 1):
            p_values = {
                scaling: min(level.envelopes[dim, scaling].test.p_value for level in self._levels.values())
                for scaling in self._scalings
            }
            if max(p_values.values()) > limit:
                return dim, max(p_values, key=p_values.__getitem__)
        return None

    def gain_if_assumed(self, dim: int, standardized: bool) -> float:
        return float(1 / np.mean([level.variance_left(dim, standardized) for level in self._levels.values()]))

    def _name(self, dim: Any, standardized: Any) -> str:
        if dim == self._full:
            return "the full model"
        return f"dim {dim} in {_UNITS[standardized]}" if dim else "dim 0"

    def _weight_lines(self) -> list[str]:
        lines = ["Weights, and the estimated gain (the full model's MSE of the slopes over the average's):"]
        for k, gain in self.gains().items():
            candidates, shares, _ = self._parts[k]
            named = [f"{shares[j]:.2f} on {self._name(*candidates.at(j))}" for j in np.argsort(-shares)]
            lines.append(f"  tau {self._baseline.levels[k]:g}: gain {gain:.1f}; {', '.join(named)}")
        return lines

    def _advice(self, function: str) -> list[str]:
        found = self.supported()
        levels = self._baseline.levels
        where = "" if len(self._levels) == len(levels) else f" at tau = {listed(levels[list(self._levels)])}"
        if found is None:
            size = "" if self._largest == self._full - 1 else f" of up to {self._largest} dimensions"
            units = "either units" if len(self._scalings) > 1 else _UNITS[self._scalings[0]]
            return [f"The data{where} reject every envelope{size}, in {units}. Do not assume one."]
        dim, standardized = found
        if dim == 0:
            return [f"The slopes{where} cannot be told from zero, so the data point to no envelope."]
        gain = self.gain_if_assumed(dim, standardized)
        stated = f"The data{where} support an envelope of {self._name(dim, standardized)}"
        if gain < _WORTH_ASSUMING:
            return [f"{stated}, but assuming it would gain little."]
        return [
            f"{stated}. Assuming it would gain about {float(f'{gain:.2g}'):g}, and shorten the intervals:",
            f"  {function}(..., dim={dim}, standardize={standardized})",
            "A test can miss a weak direction, and then those intervals cover too little.",
        ]

    def lines(self, function: str) -> list[str]:
        """Return the printed lines. The advice calls the fitting function of this name."""
        return [*self._weight_lines(), *self._advice(function)]
