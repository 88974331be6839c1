"""Least squares on sets of fixed effects, whose dummies are never built. It runs on NumPy or JAX arrays.

Each row has one level of the largest set, so that set's block of the normal equations is diagonal.
Eliminating it is demeaning within its levels, the units. What is left is a dense system in the slopes and
the levels of the other sets.

Arrays have the rows as their last axis. The effects of all the sets lie end to end in one vector.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax

from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace, sums_by_code

# The most levels that the sets other than the largest may have together. The cost is cubic in them.
MOST_OTHER_LEVELS = 5000
# The other levels are crossed with the units in a full table while that has at most this many cells for each
# row, or takes at most this many products to square. Otherwise the pairs of rows within units are summed.
_CELLS_A_ROW = 8
_FEW_PRODUCTS = 2**26
# The normal equations are singular: a constant can move from one set to another. This many units of rounding
# on their diagonal, times the root of their order, let them be solved whatever is redundant.
_PROXIMAL_ROUNDING = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Effects:
    codes: AnyArray  # (sets, n): each row's level in each set, from 0
    counts: tuple[int, ...] = field(metadata={"static": True})  # of the levels in each set

    def split(self, values: AnyArray) -> list[AnyArray]:
        """Return each set's part of (..., levels) values."""
        edges = itertools.accumulate(self.counts, initial=0)
        return [values[..., first:last] for first, last in itertools.pairwise(edges)]

    def at_rows(self, values: AnyArray) -> AnyArray:
        """Return the sum of each row's effects."""
        return sum(_taken(part, codes) for part, codes in zip(self.split(values), self.codes, strict=True))

    def sums(self, values: AnyArray) -> AnyArray:
        """Add up (..., n) values within each level."""
        each = [sums_by_code(values, *level) for level in zip(self.codes, self.counts, strict=True)]
        return namespace(values).concat(each, axis=-1)


def _taken(values: AnyArray, codes: AnyArray) -> AnyArray:
    if isinstance(values, jax.Array):
        return values.at[..., codes].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return values.take(codes, axis=-1)


def _reciprocal(values: AnyArray) -> AnyArray:
    xp = namespace(values)
    return xp.where(values > 0, 1 / xp.where(values > 0, values, 1), 0)


class _Crossed(NamedTuple):
    """The table of the weight that each other level shares with each unit, as what can be done with it."""

    to_levels: Callable[[AnyArray], AnyArray]  # multiplies (..., units) by its transpose
    to_units: Callable[[AnyArray], AnyArray]  # multiplies (..., other levels) by it
    squared: AnyArray  # its product with its transpose, with each unit divided by its total weight


class Absorber:
    """Solves weighted least squares on some columns and the effects. It holds what all weights share."""

    def __init__(self, effects: Effects) -> None:
        self.effects = effects
        self._largest = effects.counts.index(max(effects.counts))
        self._unit, self._units = effects.codes[self._largest], max(effects.counts)
        rest = [index for index in range(len(effects.counts)) if index != self._largest]
        self._others = Effects([effects.codes[j] for j in rest], tuple(effects.counts[j] for j in rest))
        starts = itertools.accumulate(self._others.counts, initial=0)
        self._places = [codes + start for codes, start in zip(self._others.codes, starts, strict=False)]
        self._order = sum(self._others.counts)
        cells = self._order * self._units
        self._has_table = cells <= _CELLS_A_ROW * len(self._unit) or cells * self._order <= _FEW_PRODUCTS
        if not self._has_table:
            self._next, self._longest = self._chains()

    def _chains(self) -> tuple[AnyArray, AnyArray]:
        """Return the next row of each row's unit, or n after its last; and the most rows that a unit has."""
        xp, n = namespace(self._unit), len(self._unit)
        order = xp.argsort(self._unit)
        following = xp.where(xp.diff(self._unit[order]) == 0, order[1:], n)
        return xp.append(following, n)[xp.argsort(order)], sums_by_code(xp.ones(n), self._unit).max()

    def _by_table(self, weights: AnyArray, inverse_totals: AnyArray) -> _Crossed:
        parts = [
            sums_by_code(weights, codes * self._units + self._unit, count * self._units)
            for codes, count in zip(self._others.codes, self._others.counts, strict=True)
        ]
        table = namespace(weights).concat(parts).reshape(self._order, self._units)
        return _Crossed(lambda v: v @ table.T, lambda v: v @ table, table * inverse_totals @ table.T)

    def _products(self, weights: AnyArray, rows: Any = slice(None)) -> AnyArray:
        """Add up the weights by a row's other levels, and those of the one of ``rows`` paired with it."""
        xp = namespace(weights)
        cells = [first * self._order + second[rows] for first in self._places for second in self._places]
        sums = sums_by_code(xp.tile(weights, len(cells)), xp.concat(cells), self._order**2)
        return sums.reshape(self._order, self._order)

    def _by_pairs(self, weights: AnyArray, inverse_totals: AnyArray) -> _Crossed:
        xp, n = namespace(weights), len(weights)
        shares = weights * inverse_totals[self._unit]

        def add_pairs(_: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            total, partner = state
            rows, is_paired = xp.minimum(partner, n - 1), partner < n
            total = total + self._products(xp.where(is_paired, shares * weights[rows], 0), rows)
            return total, xp.where(is_paired, self._next[rows], n)

        first = self._products(shares * weights / 2), self._next
        half, _ = arrays.repeated(add_pairs, self._longest.astype(int) - 1, first)
        return _Crossed(
            lambda v: self._others.sums(weights * _taken(v, self._unit)),
            lambda v: sums_by_code(weights * self._others.at_rows(v), self._unit, self._units),
            half + half.T,
        )

    def _demeaned_dummies(self, weights: AnyArray, crossed: _Crossed, totals: AnyArray) -> AnyArray:
        """Return the Gram matrix of the other sets' dummies, after demeaning them within units."""
        xp, counts = namespace(weights), self._others.counts
        matrix = -crossed.squared if len(counts) == 1 else self._products(weights) - crossed.squared
        # A set's demeaned dummies add up to zero. That gives the diagonal without cancellation.
        sets = xp.concat([xp.full(count, index) for index, count in enumerate(counts)])
        matrix = xp.where(xp.eye(self._order, dtype=bool), 0, matrix)
        diagonal = -xp.where(sets[:, None] == sets, matrix, 0).sum(axis=1)
        return matrix + xp.diag(diagonal + (totals == 0))

    def solver(self, weights: AnyArray, columns: AnyArray) -> Callable[[AnyArray], AnyArray]:
        """Return the function that solves the normal equations of these (d, n) columns and the effects.

        It takes and returns (..., d + levels) values. A level of no weight gets zero, and redundant effects
        get one of their many solutions.
        """
        xp, d = namespace(weights), len(columns)
        crossed = None
        sums = sums_by_code(xp.concat([weights[None], columns * weights]), self._unit, self._units)
        inverse_totals = _reciprocal(sums[0])
        means = sums[1:] * inverse_totals
        within = columns - _taken(means, self._unit)
        weighted = within * weights
        normal = weighted @ within.T
        sizes = xp.diag(normal)
        if self._order:
            crossed = (self._by_table if self._has_table else self._by_pairs)(weights, inverse_totals)
            totals = crossed.to_levels(xp.ones_like(inverse_totals))
            corner = self._others.sums(weighted)
            normal = xp.block(
                [[normal, corner], [corner.T, self._demeaned_dummies(weights, crossed, totals)]]
            )
            # The corner holds the rounding of the units' means, which the slopes' diagonal must outweigh too.
            sizes = xp.concat([sizes + xp.square(means) @ sums[0] / _PROXIMAL_ROUNDING, totals])
        proximal = _PROXIMAL_ROUNDING * math.sqrt(len(normal)) * arrays.epsilon(weights) * sizes
        root = arrays.inverse_cholesky(normal + xp.diag(proximal))

        def solve(right: AnyArray) -> AnyArray:
            parts = self.effects.split(right[..., d:])
            of_units = parts.pop(self._largest)
            reduced = right[..., :d] - of_units @ means.T
            of_units = of_units * inverse_totals
            if crossed is not None:
                reduced = xp.concat(
                    [reduced, xp.concat(parts, axis=-1) - crossed.to_levels(of_units)], axis=-1
                )
            step = reduced @ root.T @ root
            of_units = of_units - step[..., :d] @ means
            if crossed is not None:
                of_units = of_units - crossed.to_units(step[..., d:]) * inverse_totals
            parts = self._others.split(step[..., d:])
            parts.insert(self._largest, of_units)
            return xp.concat([step[..., :d], *parts], axis=-1)

        return solve

    def projector(self, weights: AnyArray) -> Callable[[AnyArray], tuple[AnyArray, AnyArray]]:
        """Return the function that fits the effects to (..., n) values, and gives them and the residuals."""
        solve = self.solver(weights, weights[None][:0])

        def project(values: AnyArray) -> tuple[AnyArray, AnyArray]:
            found = solve(self.effects.sums(values * weights))
            left = values - self.effects.at_rows(found)
            if self._order:
                # A second pass takes away what the proximal term left.
                more = solve(self.effects.sums(left * weights))
                found, left = found + more, left - self.effects.at_rows(more)
            return found, left

        return project


class Within:
    """The predictors less their effects, as (p, n) ``columns`` that are orthonormal under the weights.

    The columns are NaN if the effects leave some slope nothing to be estimated from.
    """

    def __init__(self, X: AnyArray, absorber: Absorber, weights: AnyArray) -> None:
        xp = namespace(X)
        self.absorber, self.weights = absorber, weights
        self.project = absorber.projector(weights)
        # Taking the mean out first keeps the digits of a column that is far from zero.
        center = weights @ X / weights.sum()
        centred = (X - center).T
        of_centred, self.demeaned = self.project(centred)
        self.effects = of_centred + center[:, None] * self.constant
        root = xp.eye(X.shape[1], dtype=X.dtype)
        self.columns = self.demeaned
        # Cholesky's method loses half the digits of nearly dependent columns, and a second pass regains them.
        for _ in range(2):
            step = arrays.inverse_cholesky(self.columns * weights @ self.columns.T)
            root, self.columns = step @ root, step @ self.columns
        left = _reciprocal(xp.abs(xp.diag(root)) * xp.sqrt(xp.square(centred) @ weights))
        is_identified = (left > least_share_left(X)).all()
        self.columns = xp.where(is_identified, self.columns, xp.nan)
        self.transform = root.T  # from the columns' coefficients to the slopes

    @cached_property
    def constant(self) -> AnyArray:
        """The effects that add one to every row."""
        counts = self.absorber.effects.counts
        return (namespace(self.weights).arange(sum(counts)) < counts[0]).astype(self.weights.dtype)


def least_share_left(like: AnyArray) -> float:
    """A column is lost if the effects and the columns before it leave less than this share of its sd."""
    return arrays.epsilon(like) ** 0.45
