"""Fitting penalised curves at a grid of levels together, with their smoothness chosen from the data.

Each level has its own intercept. The other coefficients vary across the levels along four patterns: of the
location, the scale, the skewness and the tails. Each curve has a smoothing parameter for each pattern, so
levels share all that the data do not show to differ.

The loss is the levels' smoothed check losses, in units of each row's own spread. If the spread is right, its
expected Hessian is one Gram matrix for all the patterns, and they do not interact. Newton's steps use that.
It also makes each pattern a weighted ridge regression, whose smoothing parameters Schall's (1991) iteration
finds: they maximise its marginal likelihood.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from eqrjax.core._additive.splines import Penalty
from eqrjax.core._numerics import arrays, linalg
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import (
    MAD_TO_SD,
    middle_and_deviation,
    normal_cdf,
    normal_pdf,
    smoothed_score,
    weighted_quantile,
)
from eqrjax.core._numerics.optimise import CLOSE_ENOUGH
from eqrjax.core._numerics.quadratic import nearest_feasible
from eqrjax.core._numerics.reductions import CHUNK

# The grid's levels are evenly spaced in their normal scores. The outermost has about this many rows beyond
# it, and a score within these bounds.
GRID_LEVELS = 11
_ROWS_BEYOND = 8
_REACH = 1.3, 3.0
PATTERNS = 4
# A curve's straight line is not penalised in this many patterns: the location and the scale.
_FREE_PATTERNS = 2
# The rounds of the first fit, by Huber's loss at this many scales; the rounds of the grid's fit; and the
# steps of Schall's iteration in each.
_FIRST_ROUNDS = 16
_HUBER = 1.5
_ROUNDS = 10
_SCHALL_STEPS = 3
_SHAPED_PASSES = 2
# At first, and at least, a curve's gentlest bend has this much prior variance for each unit of its noise.
_FIRST_SIGNAL = 1e4
_LEAST_SIGNAL = 0.02
# No row's spread is taken to be below this share of the typical one, nor a level's density below this share
# of the normal's.
_LEAST_SPREAD = 0.1
_LEAST_DENSITY = 0.02
# These matter only where the fit is all but perfect: the least variance of a score, and the least gap between
# two of the grid's levels, in spreads.
_LEAST_DISPERSION = 0.01
_LEAST_GAP = 0.01
# The bandwidth is n^(−1/5) spreads for normal errors, and otherwise within these multiples of that.
_SPACINGS = 0.25, 3.0
_FEWEST_CHUNKS = 8
_MOST_STEPS = 200
# A step is shortened, by a factor within these, until the slope at its end is below this share of the first.
_SHORTENING = 0.1, 0.9
_OVERSHOOT = 0.1
_SHORTEST_STEP = 1e-4


class Rows(NamedTuple):
    X: Float[Array, "n d"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]


class Grid(NamedTuple):
    """The fit at the grid's levels, and what was held fixed for it."""

    intercept: Any  # (levels,)
    coef: Any  # (levels, d)
    normal: Any  # the normal scores of the shares of rows below
    taus: Any  # the levels of the smoothed loss, at which it is least there
    importance: Any  # of each level's loss
    density: Any  # of each level's residuals, in spreads
    patterns: Any  # (levels, patterns), orthonormal under the importance times the density
    dispersion: Any  # (patterns,): the variance of a row's score
    ridge: Any  # (patterns, d)
    spread: Any  # (n,)
    least_spread: Any
    bandwidth: Any  # (levels, 1), in spreads
    freedom: Any  # (patterns, d): each column's effective degrees of freedom

    def residuals(self, X: Any, y: Any) -> Any:
        """Return the (levels, n) residuals, in spreads."""
        return (y - self.intercept[:, None] - arrays.namespace(y).inner(self.coef, X)) / self.spread

    @property
    def parts(self) -> Any:
        """The (patterns, d) coefficients of the patterns."""
        return self.patterns.T * (self.importance * self.density) @ self.coef


class _Design(NamedTuple):
    """The columns' mean and their scatter about it, with each row weighted by its precision."""

    total: Array
    center: Array
    scatter: Array


def _gram(X: Array, weights: Array) -> Array:
    """Do as `gram`, but slice many rows where they lie: this design may be most of the memory in use."""
    count, spare = divmod(len(X), CHUNK)
    if count < _FEWEST_CHUNKS:
        return gram(X, weights)

    def added(index: Any, total: Array) -> Array:
        return total + gram(
            *(lax.dynamic_slice_in_dim(v, spare + index * CHUNK, CHUNK) for v in (X, weights))
        )

    return lax.fori_loop(0, count, added, gram(X[:spare], weights[:spare]))


def _design(rows: Rows, spread: Array) -> _Design:
    weights = rows.weights / spread**2
    center = weights @ rows.X / weights.sum()
    # The columns come about centred, so little cancels here.
    return _Design(weights.sum(), center, _gram(rows.X, weights) - weights.sum() * jnp.outer(center, center))


def _penalised(penalty: Penalty, patterns: int) -> Array:
    """Return 1 where a column is penalised in a pattern."""
    is_free = penalty.is_straight & (jnp.arange(patterns)[:, None] < _FREE_PATTERNS)
    return jnp.where(is_free, 0, penalty.members.sum(axis=0))


def _unit_ridges(design: _Design, penalty: Penalty) -> Array:
    """Return for each curve the ridge at which its gentlest bend has as much prior variance as noise."""
    return (
        penalty.members * jnp.where(penalty.is_straight, 0, penalty.variance * jnp.diag(design.scatter))
    ).max(axis=1)


def _ridged(design: _Design, ridge: Array) -> Array:
    # Curves may be all but dependent, and then rounding must not make the matrix indefinite.
    slight = len(ridge) * arrays.epsilon(ridge) * jnp.diag(design.scatter)
    return design.scatter + jnp.diag(ridge + slight)


def _schall(
    design: _Design, penalty: Penalty, is_penalised: Array, right: Array, dispersion: Array, strength: Array
) -> tuple[Array, Array, Array, Array]:
    """Improve one pattern's smoothing parameters. Also return its ridge, coefficients and freedom."""
    shape, strongest = is_penalised / penalty.variance, _unit_ridges(design, penalty) / _LEAST_SIGNAL

    def fitted(strength: Array) -> tuple[Array, Array, Array]:
        ridge = strength @ penalty.members * shape
        root = linalg.inverse_cholesky(_ridged(design, ridge))
        return ridge, root @ right @ root, 1 - ridge * jnp.square(root).sum(axis=0)

    def improved(_: Any, strength: Array) -> Array:
        _, coef, freedom = fitted(strength)
        used = jnp.maximum(penalty.members @ (is_penalised * freedom), _LEAST_SIGNAL / 2)
        return jnp.fmin(dispersion * used / (penalty.members @ (shape * coef**2)), strongest)

    strength = lax.fori_loop(0, _SCHALL_STEPS, improved, strength)
    return strength, *fitted(strength)


def _first_fit(rows: Rows, penalty: Penalty) -> tuple[Array, Array]:
    """Fit one curve by Huber's loss. Return its coefficients, and the scale of its residuals."""
    X, y, weights = rows
    design, is_penalised = _design(rows, jnp.ones_like(y)), _penalised(penalty, 1)[0]

    def scale_of(coef: Array) -> tuple[Array, Array]:
        residual = y - X @ coef
        middle, deviation = middle_and_deviation(residual, weights)
        return residual - middle, MAD_TO_SD * deviation + least

    def improved(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, strength = state
        residual, scale = scale_of(coef)
        score = jnp.clip(residual, -_HUBER * scale, _HUBER * scale)
        score -= weights @ score / design.total
        right = design.scatter @ coef + (weights * score) @ X
        strength, _, coef, _ = _schall(
            design, penalty, is_penalised, right, weights @ score**2 / design.total, strength
        )
        return coef, strength

    # A perfect fit must not be taken for one with no spread at all.
    least = arrays.epsilon(y) ** 0.4 * middle_and_deviation(y, weights)[1]
    first = jnp.zeros_like(design.center), _unit_ridges(design, penalty) / _FIRST_SIGNAL
    coef, _ = lax.fori_loop(0, _FIRST_ROUNDS, improved, first)
    return coef, scale_of(coef)[1]


def _spreads(grid: Grid, rows: Rows) -> Array:
    """Return each row's spread, which is shrunk to the mean by as much as its variation could be noise."""
    (X, _, weights), normal = rows, grid.normal
    # The slope of the quantiles against their normal scores, near the middle.
    contrast = normal * normal_pdf(normal) / (normal**2 @ normal_pdf(normal))
    own = contrast @ grid.intercept + X @ (contrast @ grid.coef)
    mean = weights @ own / weights.sum()
    noise = jnp.square(contrast @ grid.patterns) * grid.dispersion @ grid.freedom.sum(axis=1)
    signal = weights @ jnp.square((own - mean) / grid.spread)
    shrunk = mean + (own - mean) * signal / (signal + noise + arrays.epsilon(own))
    return jnp.maximum(shrunk, jnp.maximum(_LEAST_SPREAD * mean, grid.least_spread))


def _reweighted(grid: Grid, rows: Rows) -> Grid:
    """Set the intercepts, the spreads, and the levels' weights and patterns, from the present fit."""
    shares, normal = rows.weights / rows.weights.sum(), grid.normal
    each = rows.y - jnp.inner(grid.coef, rows.X), normal_cdf(normal)
    grid = grid._replace(
        intercept=jax.vmap(lambda own, tau: weighted_quantile(own, rows.weights, tau))(*each)
    )
    grid = grid._replace(spread=_spreads(grid, rows))
    quantiles = (grid.intercept + grid.coef @ (shares @ rows.X)) / (shares @ grid.spread)
    # Each level is smoothed in proportion to how far apart the quantiles lie there: little at a sharp edge.
    spacing = jnp.clip(jnp.gradient(quantiles) / (normal[1] - normal[0]), *_SPACINGS)
    grid = grid._replace(bandwidth=spacing[:, None] * rows.weights.sum() ** -0.2)
    residual = grid.residuals(rows.X, rows.y)
    # Smoothing would move a level's fit outwards. Moving the level instead undoes that.
    precision = rows.weights / grid.spread
    grid = grid._replace(taus=normal_cdf(-residual / grid.bandwidth) @ precision / precision.sum())
    density = normal_pdf(residual / grid.bandwidth) @ shares / grid.bandwidth[:, 0]
    density = jnp.maximum(density, _LEAST_DENSITY * normal_pdf(normal))
    # Alone, each level would be weighed in this way.
    importance = density / (grid.taus * (1 - grid.taus))
    importance /= importance @ density
    # With the mean quantiles as the second pattern, a location–scale model needs only the first two.
    quantiles = quantiles - quantiles.mean() + _LEAST_SPREAD**2 * normal
    patterns = jnp.stack([jnp.ones_like(normal), quantiles, normal**2, normal**3], axis=1)
    patterns @= linalg.whitener(patterns * jnp.sqrt(importance * density)[:, None])
    scores = patterns.T * importance @ smoothed_score(residual, grid.taus[:, None], grid.bandwidth)
    grid = grid._replace(importance=importance, density=density, patterns=patterns)
    return grid._replace(
        coef=patterns @ grid.parts, dispersion=jnp.maximum(jnp.square(scores) @ shares, _LEAST_DISPERSION)
    )


def _gradients(grid: Grid, rows: Rows, design: _Design) -> tuple[Array, Array]:
    """Return minus the loss's gradient: in each pattern's height at the centre, and in its part."""
    scores = smoothed_score(grid.residuals(rows.X, rows.y), grid.taus[:, None], grid.bandwidth)
    scores *= grid.importance[:, None] * (rows.weights / grid.spread)
    scores = grid.patterns.T @ scores
    return scores.sum(axis=1), scores @ rows.X - jnp.outer(scores.sum(axis=1), design.center)


def _towards(grid: Grid, design: _Design, totals: Array, parts: Array) -> Grid:
    """Return the end of Newton's step, given that of the patterns' parts."""
    coef = grid.patterns @ parts
    rise = grid.patterns @ totals / design.total
    return grid._replace(intercept=grid.intercept + rise - (coef - grid.coef) @ design.center, coef=coef)


def _searched(start: Grid, end: Grid, rows: Rows) -> Grid:
    """Go towards the end as far as the objective falls. That is told by its slope, which rounds better."""
    rise, change = end.intercept - start.intercept, end.coef - start.coef
    first, moves = start.residuals(rows.X, rows.y), (rise[:, None] + jnp.inner(change, rows.X)) / start.spread
    step = end.parts - start.parts

    def slope(share: Array) -> Array:
        scores = smoothed_score(first - share * moves, start.taus[:, None], start.bandwidth)
        return (
            jnp.sum(start.ridge * (start.parts + share * step) * step)
            - start.importance @ (scores * moves) @ rows.weights
        )

    def shortened(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = state[0] * jnp.clip(fall / (fall + state[1]), *_SHORTENING)
        return share, slope(share)

    one = jnp.ones((), first.dtype)
    fall = jnp.abs(slope(0 * one))
    share, _ = lax.while_loop(
        lambda state: (state[1] > _OVERSHOOT * fall) & (state[0] > _SHORTEST_STEP),
        shortened,
        (one, slope(one)),
    )
    return start._replace(intercept=start.intercept + share * rise, coef=start.coef + share * change)


def _adapted(rows: Rows, penalty: Penalty) -> Grid:
    """Return a fit near the optimum, with its spreads, patterns and ridges."""
    count = rows.weights.sum()
    coef, scale = _first_fit(rows, penalty)
    reach = jnp.clip(-ndtri(jnp.minimum(_ROWS_BEYOND / count, 0.5)), *_REACH)
    normal = jnp.linspace(-reach, reach, GRID_LEVELS)
    ones = jnp.ones_like(normal)
    is_penalised = _penalised(penalty, PATTERNS)
    grid = Grid(
        intercept=ones,
        coef=jnp.outer(ones, coef),
        normal=normal,
        taus=ones,
        importance=ones,
        density=ones,
        patterns=jnp.outer(ones, jnp.ones_like(is_penalised[:, 0])),
        dispersion=jnp.ones_like(is_penalised[:, 0]),
        ridge=is_penalised,
        spread=jnp.full_like(rows.y, scale),
        least_spread=_LEAST_SPREAD * scale,
        bandwidth=ones[:, None],
        freedom=is_penalised + 1,
    )

    def improved(_: Any, state: tuple[Grid, Array]) -> tuple[Grid, Array]:
        grid = _reweighted(state[0], rows)
        design = _design(rows, grid.spread)
        totals, gradient = _gradients(grid, rows, design)
        each = is_penalised, grid.parts @ design.scatter + gradient, grid.dispersion, state[1]
        strength, ridge, parts, freedom = jax.vmap(partial(_schall, design, penalty))(*each)
        grid = grid._replace(ridge=ridge, freedom=freedom)
        return _searched(grid, _towards(grid, design, totals, parts), rows), strength

    strength = _unit_ridges(_design(rows, grid.spread), penalty) / _FIRST_SIGNAL
    return lax.fori_loop(0, _ROUNDS, improved, (grid, jnp.tile(strength, (PATTERNS, 1))))[0]


def _minimised(grid: Grid, rows: Rows, penalty: Penalty, span: Array) -> tuple[Grid, Array]:
    """Return the optimum, and whether it was reached. Any shapes hold between the two places of ``span``."""
    corners = (
        jnp.clip(jnp.arange(GRID_LEVELS, dtype=span.dtype), *span).at[0].set(span[0]).at[-1].set(span[1])
    )
    shaped = mixing(corners) @ grid.patterns
    design = _design(rows, grid.spread)
    # These take steps in standard errors to the patterns' parts.
    unit = jnp.sqrt(grid.dispersion[0])
    roots = unit * jax.vmap(lambda ridge: linalg.inverse_cholesky(_ridged(design, ridge)))(grid.ridge)
    limits = jnp.einsum("lr,mj,rij->lmri", shaped, penalty.constraints, roots).reshape(-1, grid.ridge.size)

    def target(grid: Grid) -> tuple[Grid, Array]:
        """Return the end of Newton's step, and its length in standard errors."""
        totals, gradient = _gradients(grid, rows, design)
        steps = jnp.einsum("rij,rj->ri", roots, gradient - grid.ridge * grid.parts) / unit**2

        def parts_after(steps: Array) -> Array:
            return grid.parts + jnp.einsum("rij,ri->rj", roots, steps)

        if len(limits):
            slack = shaped @ parts_after(steps) @ penalty.constraints.T
            steps += nearest_feasible(limits, -slack.ravel()).reshape(steps.shape)
        heights = totals / jnp.sqrt(design.total) / unit
        return _towards(grid, design, totals, parts_after(steps)), jnp.abs(jnp.append(steps, heights)).max()

    def advance(state: tuple[Grid, Array, Any]) -> tuple[Grid, Array, Any]:
        grid, _, steps = state
        end, length = target(grid)
        # The first step is whole, so that the constraints hold from then on.
        is_whole = (steps == 0) & (len(limits) > 0)
        found = jax.tree.map(partial(jnp.where, is_whole), end, _searched(grid, end, rows))
        return found, length, steps + 1

    grid, length, _ = lax.while_loop(
        lambda state: (state[1] > CLOSE_ENOUGH) & (state[2] < _MOST_STEPS), advance, (grid, jnp.inf * unit, 0)
    )
    return grid, (length <= CLOSE_ENOUGH) & jnp.isfinite(grid.coef).all()


def places_of(grid: Grid, X: Any, y: Any) -> Any:
    """Return where each response lies among the grid's quantiles, as an index that need not be whole."""
    xp = arrays.namespace(y)
    quantiles = xp.sort(grid.intercept[:, None] + xp.inner(grid.coef, X), axis=0)
    below = xp.clip((quantiles < y).sum(axis=0) - 1, 0, len(quantiles) - 2)
    low, high = (xp.take_along_axis(quantiles, index[None], axis=0)[0] for index in (below, below + 1))
    return below.astype(y.dtype) + (y - low) / xp.maximum(high - low, _LEAST_GAP * grid.least_spread)


def mixing(places: Any) -> Any:
    """Return the (K, levels) weights that interpolate between the grid's levels, or go on beyond them."""
    xp = arrays.namespace(places)
    below = xp.clip(xp.floor(places), 0, GRID_LEVELS - 2)[:, None]
    index, share = xp.arange(GRID_LEVELS, dtype=places.dtype), places[:, None] - below
    return (index == below) * (1 - share) + (index == below + 1) * share


def _places(grid: Grid, rows: Rows, taus: Array) -> Array:
    """Return the places in the grid below which these shares of the rows lie."""
    return jax.vmap(partial(weighted_quantile, places_of(grid, rows.X, rows.y), rows.weights))(taus)


class Solved(NamedTuple):
    intercept: Any  # (K,)
    coef: Any  # (K, d)
    converged: Any
    places: Any  # (K,): of the levels in the grid
    grid: Grid | None


def solve(X: Array, y: Array, taus: Array, weights: Array, penalty: Penalty) -> Solved:
    """Fit these levels, for weights that count rows and columns whose means are about zero."""
    with arrays.as_in_numpy():
        middle, _ = middle_and_deviation(y, weights)
        rows = Rows(X, y - middle, weights)
        grid = _adapted(rows, penalty)

        def again(count: Any, state: tuple[Grid, Array, Array]) -> tuple[Grid, Array, Array]:
            grid = lax.cond(count > 0, partial(_reweighted, rows=rows), lambda own: own, state[0])
            # A shape is asked of these levels, and need not be true of the rest of the grid.
            span = _places(grid, rows, jnp.stack([taus.min(), taus.max()]))
            return *_minimised(grid, rows, penalty, span), span

        # A shape that the data do not have leaves larger residuals, to which the spreads must then adapt.
        passes = _SHAPED_PASSES if len(penalty.constraints) else 1
        grid, converged, span = lax.fori_loop(0, passes, again, (grid, jnp.asarray(False), y[:2]))
        places = _places(grid, rows, taus)
        is_shaped = penalty.members.T @ (penalty.members @ jnp.abs(penalty.constraints).sum(axis=0)) > 0
        coef = jnp.where(is_shaped, mixing(jnp.clip(places, *span)) @ grid.coef, mixing(places) @ grid.coef)
        intercept = mixing(places) @ grid.intercept
        converged &= jnp.isfinite(intercept).all() & ((taus > 0) & (taus < 1)).all()
        grid = grid._replace(intercept=middle + grid.intercept)
        return Solved(middle + intercept, coef, converged, places, grid)
