"""The covariance of a linearised fit: for independent rows, for one or two sets of clusters, or in time.

Influences are added up within each cluster or block of rows, and the covariance is that of those sums.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace, sums_by_code


def numbered(*labels: AnyArray) -> AnyArray:
    """Return codes from 0 for the combinations of these integer labels."""
    xp = namespace(labels[0])
    order = xp.lexsort(labels[::-1])
    is_new = (xp.diff(xp.stack(labels)[:, order], axis=1) != 0).any(axis=0)
    return xp.cumsum(xp.pad(is_new, (1, 0)))[xp.argsort(order)]


class Dependence(NamedTuple):
    """Which rows may depend on each other."""

    clusters: tuple[AnyArray, ...] = ()  # none, one or two, each with a code from 0 for every row
    block: int | None = None  # for rows in time order: one more than the longest lag
    # Whether the degrees of freedom allow for unequal clusters or blocks. In an older saved fit they do not.
    allows_for_sizes: bool = False
    slots: int | None = None  # under ``jit``: a number that all codes are below, if one is known

    @classmethod
    def of(cls, *clusters: AnyArray, block: int | None = None) -> "Dependence":
        return cls(clusters, block, allows_for_sizes=True)

    def units(self, weights: AnyArray) -> AnyArray:
        """Return about how many independent units the rows make up."""
        xp = namespace(weights)
        return xp.stack([groups.units for groups in _groupings(self, weights)]).min()

    def __str__(self) -> str:
        if self.block is not None:
            return f"blocks of {self.block} rows"
        return " by ".join(f"{codes.max() + 1:,}" for codes in self.clusters) + " clusters"


class _Clusters(NamedTuple):
    codes: AnyArray
    units: AnyArray  # how many have weight
    slots: int | None
    overlap: int = 1  # how many hold each row

    @classmethod
    def of(cls, codes: AnyArray, weights: AnyArray, slots: int | None) -> "_Clusters":
        return cls(codes, (sums_by_code(weights, codes, slots) > 0).sum().astype(weights.dtype), slots)

    def sums(self, values: AnyArray) -> AnyArray:
        return sums_by_code(values, self.codes, self.slots)

    def leverage_times(self, rows: AnyArray, vectors: AnyArray) -> AnyArray:
        """Multiply each cluster's vector by H = Σ zᵢzᵢᵀ over its own rows. Both are held as columns."""
        return self.sums(rows * (rows * vectors[:, self.codes]).sum(axis=0))


class _Blocks(NamedTuple):
    """A run of rows from each row on, round a circle. Their sums give the covariance of Newey and West."""

    overlap: int  # the length of a run, and so the number of them that hold a row
    units: AnyArray  # how many would fit side by side

    def _total(self, term: Callable[[AnyArray], AnyArray], values: AnyArray) -> AnyArray:
        """Add up a term over each run. Rolling by one row at a time moves little between devices."""

        def add(_: Any, state: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            member = namespace(values).roll(state[1], -1, axis=-1)
            return state[0] + term(member), member

        return arrays.repeated(add, self.overlap - 1, (term(values), values))[0]

    def sums(self, values: AnyArray) -> AnyArray:
        return self._total(lambda member: member, values)

    def leverage_times(self, rows: AnyArray, vectors: AnyArray) -> AnyArray:
        return self._total(lambda member: member * (member * vectors).sum(axis=0), rows)


def _groupings(dependence: Dependence, weights: AnyArray) -> list[Any]:
    if dependence.block is not None:
        return [_Blocks(dependence.block, (weights > 0).sum().astype(weights.dtype) / dependence.block)]
    return [_Clusters.of(codes, weights, dependence.slots) for codes in dependence.clusters]


def _cells(dependence: Dependence, weights: AnyArray) -> _Clusters:
    """Return the groups of rows that share both their clusters."""
    (first, second), slots = dependence.clusters, dependence.slots
    if slots is not None and slots**2 < len(weights):
        return _Clusters.of(first * slots + second, weights, slots**2)
    return _Clusters.of(numbered(first, second), weights, None)


def own_effects(design: Whitened, dependence: Dependence) -> AnyArray | None:
    """Return the projection on the directions of the design that vary within one cluster only, or None.

    Fixed effects are such directions. The cluster's scores add up to zero along them, so clusters say nothing
    of their variance. The clusters' leverages H add up to the identity, and Σ H² is one in just those.
    """
    xp = namespace(design.columns)
    rows = design.columns * xp.sqrt(design.weights)
    tolerance = math.sqrt(arrays.epsilon(rows))
    total = None
    for codes in dependence.clusters:
        could_own = sums_by_code(xp.square(rows).sum(axis=0), codes) > 1 - tolerance
        if arrays.is_never(could_own):
            continue

        def of_squares(j: Any, codes: AnyArray = codes) -> AnyArray:
            return rows @ (rows * sums_by_code(rows * rows[j], codes, dependence.slots)[:, codes]).sum(axis=0)

        if xp is np:
            # The leverages add up to the number of columns, so there are no more such clusters than that.
            each = (rows[:, codes == code] for code in np.flatnonzero(could_own))
            squares = sum(np.linalg.multi_dot([own, own.T, own, own.T]) for own in each)
        else:
            squares = arrays.stacked(of_squares, design.order, rows)
        found = _projection(squares, 1 - tolerance)
        total = found if total is None else _projection(total + found, tolerance)
    return None if total is None or arrays.is_never(total != 0) else total


def _projection(matrix: AnyArray, least: float) -> AnyArray:
    values, vectors = arrays.eigh(matrix)
    return vectors * (values > least) @ vectors.T


def overlap_shrinkage(both_ways: AnyArray, cells: AnyArray, counted: int) -> AnyArray:
    """Return the matrix that leaves the variance within cells counted once, not ``counted`` times.

    The arguments are (terms, any) factors of the two covariances. The outcome is the two-way covariance of
    Cameron, Gelbach and Miller (2011), kept in every direction from falling below a share 1/``counted``.
    """
    xp = namespace(both_ways)
    sd = xp.linalg.norm(both_ways, axis=1, keepdims=True)
    sd = xp.where(sd > 0, sd, 1)
    values, vectors = arrays.left_singular(both_ways / sd)
    varies = values > math.sqrt(arrays.epsilon(values))
    whitener = (vectors * (varies / xp.where(varies, values, 1)) / sd).T
    within = whitener @ cells
    shares, directions = arrays.eigh(within @ within.T)
    kept = xp.sqrt(xp.clip(1 - (counted - 1) * shares, 1 / counted, 1))
    return sd * vectors * values @ (directions * kept) @ directions.T @ whitener


def _factor(groups: Any, influence: AnyArray, rows: AnyArray | None) -> AnyArray:
    """Return a factor of the covariance of the total of these centred and weighted influences.

    A fit leans towards each cluster or block by its leverage H, which hides that share of its influence. So
    each sum is multiplied by I + H: the first terms of the (I − H)⁻¹ that leaving it out would give.
    """
    sums = groups.sums(influence)
    if rows is not None:
        sums = sums + groups.leverage_times(rows, sums)
    return sums * (groups.units / (groups.units - 1) / groups.overlap) ** 0.5


def degrees_of_freedom(
    design: Whitened, transform: AnyArray, dependence: Dependence, own: AnyArray | None
) -> AnyArray:
    """Return each term's: one fewer than the equal clusters or blocks that would tell its variance as well.

    If they hold shares γ of the term's variance, that number is 1/Σγ² (Carter, Schnepel and Steigerwald,
    2017). The shares are those of least squares on this design. ``own`` is the outcome of `own_effects`:
    the variance along those comes from all the rows, and so counts in no cluster's share.
    """
    xp = namespace(transform)
    if not dependence.allows_for_sizes:
        return xp.full(len(transform), dependence.units(design.weights) - 1)
    weighted = design.columns * design.weights
    total = xp.square(transform @ weighted).sum(axis=1, keepdims=True)
    shared = transform if own is None else transform - transform @ own
    shares = xp.square(shared @ weighted) / xp.where(total > 0, total, 1)
    concentrations = [
        xp.maximum(
            xp.square(groups.sums(shares)).sum(axis=1) / groups.overlap,
            shares.sum(axis=1) ** 2 / groups.units,
        )
        for groups in _groupings(dependence, design.weights)
    ]
    return 1 / xp.clip(xp.stack(concentrations).max(axis=0), 1 / design.weights.size, 1 / 2) - 1


def _of_dependent_rows(fit: Linearised, sample: Sample, dependence: Dependence) -> Covariance:
    xp = namespace(fit.estimates)
    groupings = _groupings(dependence, sample.weights)
    is_two_way = len(groupings) == 2
    cells = _cells(dependence, sample.weights) if is_two_way else None
    rows = None if fit.design is None else fit.design.columns * xp.sqrt(fit.design.weights)
    own = None if fit.design is None else own_effects(fit.design, dependence)

    def of_level(k: Any) -> AnyArray:
        influence = fit.influence(k)
        centred = influence - sample.mean(influence)
        weighted = centred * sample.weights
        factor = xp.concat([_factor(groups, weighted, rows) for groups in groupings], axis=1)
        if is_two_way:
            factor = overlap_shrinkage(factor, _factor(cells, weighted, rows), counted=2) @ factor
        if own is not None:
            alone = own @ centred * xp.sqrt(sample.variance_weights)
            # Joining them would gather sharded rows, and the core needs no covariance between levels.
            alone = alone if xp is np else arrays.symmetric_root(alone @ alone.T)
            factor = xp.concat([factor, alone], axis=1)
        return _in_terms(fit, k, factor)

    units = dependence.units(sample.weights)
    dof = units - 1 if fit.design is None else degrees_of_freedom(fit.design, fit.transform, dependence, own)
    return Covariance(arrays.stacked(of_level, len(fit.estimates), fit.estimates), dof=dof, units=units)


def _in_terms(fit: Linearised, k: Any, working: AnyArray) -> AnyArray:
    """Take the (d, any) values of a level, or of a slice of them, from working coefficients to estimates."""
    values = fit.transform @ working
    return values if fit.is_fixed is None else values * ~fit.is_fixed[k, :, None]


def covariance(fit: Linearised, sample: Sample, dependence: Dependence | None = None) -> Covariance:
    """Return the covariance of a fit's estimates. Rows are independent unless it, or the caller, says not."""
    dependence = dependence or fit.dependence
    if dependence is not None:
        found = _of_dependent_rows(fit, sample, dependence)
    elif fit.independent is not None:
        found = fit.independent._replace(factor=_in_terms(fit, slice(None), fit.independent.factor))
    else:
        influences = arrays.stacked(
            lambda k: _in_terms(fit, k, fit.influence(k)), len(fit.estimates), sample.y
        )
        found = Covariance.of_influences(influences * sample.variance_weights**0.5, sample.observations)
    if fit.bias is not None:
        found = found.with_bias(fit.bias)
    return found if fit.move is None else found.allowing_for(fit.move)
