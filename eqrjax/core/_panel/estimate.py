"""A panel's estimate by either method, with or without the split-panel jackknife, and its linearisation."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace, sums_by_code
from eqrjax.core._panel import exact
from eqrjax.core._panel.effects import Absorber, Effects, Within
from eqrjax.core._panel.exact import Solved
from eqrjax.core._panel.moments import Moments

METHODS = "exact", "moments"
# The jackknife's factors on the fits to the whole panel and to its halves. The halves have twice the bias.
_JACKKNIFE = 2.0, -0.5, -0.5
# That holds only for long panels. The bias that is left is given an sd of this share of the correction, which
# is about the most that it reached under serial dependence, on the panel trial's first designs.
_SHARE_LEFT = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Panel:
    """How the rows are arranged, and how they are fitted."""

    effects: Effects  # the first set is of the units
    halves: AnyArray | None  # (2, n): whether a row is in its unit's earlier half, and in its later one
    method: str = field(metadata={"static": True})

    def weights_of_parts(self, weights: AnyArray) -> AnyArray:
        """Return the weights of the whole panel, and then those of any halves."""
        whole = weights[None]
        return whole if self.halves is None else namespace(weights).concat([whole, weights * self.halves])

    def combined(self, parts: Any) -> AnyArray:
        if self.halves is None:
            return parts[0]
        return sum(factor * part for factor, part in zip(_JACKKNIFE, parts, strict=True))

    def bias_left(self, coef: AnyArray) -> AnyArray | None:
        """Return the move by which a covariance allows for the bias left in (K, parts, p) slopes."""
        if self.halves is None:
            return None
        correction = self.combined(coef.swapaxes(0, 1)) - coef[:, 0]
        # A covariance gains half the square of a move.
        return namespace(coef).pad(2**0.5 * _SHARE_LEFT * correction, ((0, 0), (1, 0)))


def halves_of(unit: AnyArray, count: int, time: AnyArray, weights: AnyArray) -> AnyArray:
    """Split each unit's periods into the earlier and the later. Of an odd number, both get the middle one."""
    xp = namespace(weights)
    order = xp.lexsort((time, weights == 0, unit))
    unit, time, has_weight = unit[order], time[order], weights[order] > 0
    is_new = has_weight & xp.append(True, (unit[1:] != unit[:-1]) | (time[1:] != time[:-1]))
    periods = sums_by_code(is_new.astype(xp.int32), unit, count)
    # This is twice the distance of a row's period from the middle of its unit's.
    place = 2 * (xp.cumsum(is_new) - xp.cumsum(periods)[unit]) + periods[unit] - 1
    return xp.stack([has_weight & (place <= 0), has_weight & (place >= 0)])[:, xp.argsort(order)]


class Estimate(NamedTuple):
    coef: Array
    effects: Array  # of all the sets, end to end. They are NaN at a level that has no weight
    converged: Array
    parts: Solved  # of the whole panel, and then of any halves


def _by_moments(X: Array, y: Array, tau: Array, weights: Array, effects: Effects) -> Solved:
    coef, of_levels = Moments(Within(X, Absorber(effects), weights), y).at_level(tau)
    converged = jnp.isfinite(coef).all() & jnp.isfinite(of_levels).all() & (tau > 0) & (tau < 1)
    return Solved(coef, of_levels, converged, jnp.zeros((), jnp.int32), jnp.zeros_like(tau))


def _normalised(effects: Effects, values: Array, weights: Array) -> Array:
    """Measure each further set from its first level, and let the units' effects hold the constant."""
    is_present = effects.sums(weights) > 0
    first, *others = effects.split(values)
    origins = [part[jnp.argmax(has)] for part, has in zip(others, effects.split(is_present)[1:], strict=True)]
    moved = [first + sum(origins), *(part - origin for part, origin in zip(others, origins, strict=True))]
    return jnp.where(is_present, jnp.concat(moved), jnp.nan)


def estimate(X: Array, y: Array, tau: Array, weights: Array, panel: Panel) -> Estimate:
    """Fit one level, for arrays of one floating type."""
    solve: Any = exact.solve if panel.method == "exact" else _by_moments
    with arrays.as_in_numpy():
        parts = lax.map(lambda own: solve(X, y, tau, own, panel.effects), panel.weights_of_parts(weights))
        coef, effects = panel.combined(parts.coef), parts.effects[0]
        if panel.halves is not None:
            # The effects take up as much of the slopes' correction as they can, so that no level moves on
            # average.
            effects -= Absorber(panel.effects).projector(weights)(X @ (coef - parts.coef[0]))[0]
        return Estimate(coef, _normalised(panel.effects, effects, weights), parts.converged.all(), parts)


def parts_of(sample: Sample, panel: Panel) -> list[tuple[Sample, Within]]:
    """Return the rows and the demeaned predictors of the whole panel, and then of any halves."""
    absorber = Absorber(panel.effects)
    return [
        (
            sample._replace(weights=weights, variance_weights=weights * sample.own_weights),
            Within(sample.X, absorber, weights),
        )
        for weights in panel.weights_of_parts(sample.weights)
    ]


def whitened_within(within: Within) -> Whitened:
    """Return the design whose leverage the errors allow for. That of a unit's effect cancels in its sum."""
    return Whitened(within.demeaned.T, within.weights, intercept=False)


def by_unit(effects: Effects) -> Dependence:
    return Dependence.of(effects.codes[0])._replace(slots=effects.counts[0])


def linearise_panel(
    sample: Sample, levels: AnyArray, panel: Panel, coef: AnyArray, effects: AnyArray
) -> Linearised:
    """Linearise the fits whose parts have these (K, parts, p) slopes and (K, parts, levels) effects."""
    xp, parts = namespace(sample.y), parts_of(sample, panel)
    moments = [Moments(within, sample.y) for _, within in parts if panel.method == "moments"]
    design = whitened_within(parts[0][1])
    to_working = design.inverse[:, 1:]

    def of_part(k: Any, j: int) -> AnyArray:
        part, within = parts[j]
        if moments:
            return moments[j].influence(part, levels[k])
        residual = sample.y - sample.X @ coef[k, j] - panel.effects.at_rows(effects[k, j])
        return exact.influence(within, part, levels[k], residual)

    def influence(k: Any) -> AnyArray:
        return to_working @ panel.combined([of_part(k, j) for j in range(len(parts))])

    estimates = xp.pad(panel.combined(coef.swapaxes(0, 1)), ((0, 0), (1, 0)))
    units = by_unit(panel.effects)
    return Linearised(
        estimates, influence, design.transform, design, move=panel.bias_left(coef), dependence=units
    )
