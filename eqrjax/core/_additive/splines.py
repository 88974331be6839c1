"""The columns of a smooth term, and its penalty and constraints. It runs on NumPy or JAX arrays.

A curve is a cubic B-spline with knots at quantiles of the distinct values, and is straight beyond the last.
Its penalty is the sum of the squared changes of slope between coefficients, so it may bend more where the
data are dense. A cyclic curve is a Fourier series, with the penalty of its second derivative.

Either is rotated so that the penalty is diagonal: each column's coefficient has a prior variance.
"""

from typing import NamedTuple

from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace

DEFAULT_DF = 20
FEWEST_DF = 4
FEWEST_VALUES = 5
# The sign that each shape gives to the changes of a spline's coefficients, or to those of their slopes.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
_DEGREE = 3


def shapes_in(text: object, is_cyclic: bool) -> tuple[str, ...]:
    """Return the shapes that a term asks for, or raise a ValueError."""
    words = () if text is None else tuple(str(text).split())
    if not set(words) <= SHAPES.keys() or len({SHAPES[word][0] for word in words}) < len(words):
        raise ValueError(
            'shape must be "increasing", "decreasing", "convex" or "concave", or a pair such as '
            f'"increasing concave"; not {text!r}.'
        )
    if words and is_cyclic:
        raise ValueError(f"a cyclic curve cannot be {text}. Leave out one or the other.")
    return words


class Spline(NamedTuple):
    """What a curve has learnt of its predictor."""

    knots: AnyArray  # from the least value to the greatest; for a cyclic curve, the ends of one period
    rotation: AnyArray | None  # from the B-splines to the columns, of which the first is the straight line
    variance: AnyArray  # of each column's coefficient, as a share of the largest
    center: AnyArray  # of each column

    def columns(self, x: AnyArray) -> AnyArray:
        xp = namespace(x)
        low, high = self.knots[0], self.knots[-1]
        place = (x - low) / (high - low)
        if self.rotation is not None:
            return _b_splines(place, (self.knots - low) / (high - low)) @ self.rotation - self.center
        angles = 2 * xp.pi * place[:, None] * xp.arange(1, len(self.variance) // 2 + 1, dtype=place.dtype)
        return xp.concat([xp.sin(angles), xp.cos(angles)], axis=1) - self.center

    def constraints(self, shapes: tuple[str, ...]) -> AnyArray:
        """Return rows whose products with the coefficients are not negative if the curve has these shapes."""
        xp = namespace(self.variance)
        found = [self.variance[None][:0]]
        for order, sign in map(SHAPES.__getitem__, shapes):
            changes = xp.diff(self.rotation, axis=0)
            found.append(sign * (changes if order == 1 else xp.diff(changes / changes[:, :1], axis=0)))
        rows = xp.concat(found)
        return rows / xp.linalg.norm(rows, axis=1, keepdims=True)


def _clamped(knots: AnyArray) -> AnyArray:
    return namespace(knots).pad(knots, _DEGREE, mode="edge")


def _centres(knots: AnyArray) -> AnyArray:
    """Return Greville's abscissae: the coefficients with which the B-splines make the line y = x."""
    ends = _clamped(knots)
    return (ends[1:-3] + ends[2:-2] + ends[3:-1]) / _DEGREE


def _b_splines(x: AnyArray, knots: AnyArray) -> AnyArray:
    """Evaluate them by the recursion of Cox and de Boor, for knots from 0 to 1."""
    xp = namespace(x)
    ends, inside = _clamped(knots), xp.clip(x, 0, 1)[:, None]
    piece = (inside >= knots[1:-1]).sum(axis=1, keepdims=True) + _DEGREE
    basis = (piece == xp.arange(len(ends) - 1)).astype(x.dtype)
    for degree in range(1, _DEGREE + 1):
        widths = ends[degree:] - ends[:-degree]
        rising = basis * (inside - ends[:-degree]) / xp.where(widths > 0, widths, 1)
        basis = rising[:, :-1] + (basis - rising)[:, 1:]
    # At an end, the slope is that between the last two coefficients.
    steps = xp.diff(xp.eye(basis.shape[1], dtype=x.dtype), axis=0) / xp.diff(_centres(knots))[:, None]
    return basis + xp.minimum(x, 0)[:, None] * steps[0] + xp.maximum(x - 1, 0)[:, None] * steps[-1]


def quantiles_of_distinct(x: AnyArray, is_counted: AnyArray, count: int) -> AnyArray:
    """Return evenly spaced quantiles of the distinct values, from the least to the greatest."""
    xp = namespace(x)
    values = xp.sort(xp.where(is_counted, x, xp.where(is_counted, x, -xp.inf).max()))
    ranks = xp.cumsum(xp.pad(xp.diff(values) > 0, (1, 0))).astype(x.dtype)
    return xp.interp(xp.linspace(0, 1, count, dtype=x.dtype) * ranks[-1], ranks, values)


def _diagonalised(knots: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the rotation and the variances. The line, where it is penalised, counts as the gentlest bend."""
    xp = namespace(knots)
    centres = _centres((knots - knots[0]) / (knots[-1] - knots[0]))
    line = (centres - centres.mean()) / xp.linalg.norm(centres - centres.mean())
    _, vectors = arrays.eigh(1 / len(line) + xp.outer(line, line))
    bends = vectors[:, :-2]
    hinges = bends.T @ xp.maximum(centres[:, None] - centres[1:-1], 0)
    sd, vectors = arrays.left_singular(hinges)
    variance = xp.square(xp.maximum(sd / sd[0], arrays.epsilon(sd)))
    return xp.column_stack([line, bends @ vectors]), xp.append(variance[0], variance)


def learn(x: AnyArray, weights: AnyArray, df: int, period: AnyArray | None = None) -> Spline:
    """Return a spline of about ``df`` columns. One with the (2,) ends of a ``period`` is cyclic."""
    xp = namespace(x)
    if period is None:
        knots = quantiles_of_distinct(x, weights > 0, df - 1)
        spline = Spline(knots, *_diagonalised(knots), 0)
    else:
        spline = Spline(period, None, xp.tile(xp.arange(1, df // 2 + 1, dtype=x.dtype) ** -4, 2), 0)
    return spline._replace(center=weights @ spline.columns(x) / weights.sum())


class Penalty(NamedTuple):
    """What the solver needs to know of d columns, among which are those of some curves."""

    members: AnyArray  # (curves, d): 1 at each curve's columns
    variance: AnyArray  # (d,)
    is_straight: AnyArray  # (d,): whether a column is a linear term, or the line of a curve
    constraints: AnyArray  # (any, d)

    @classmethod
    def of(cls, linear: int, curves: list[tuple[Spline, tuple[str, ...]]], like: AnyArray) -> "Penalty":
        """Describe a design of some linear columns, and then those of curves that have these shapes."""
        xp = namespace(like)
        variance = xp.concat([xp.ones(linear, like.dtype), *(spline.variance for spline, _ in curves)])
        index, start = xp.arange(len(variance)), linear
        members, constraints, is_straight = [variance[None][:0]], [variance[None][:0]], index < linear
        for spline, shapes in curves:
            end = start + len(spline.variance)
            members.append(((index >= start) & (index < end)).astype(like.dtype)[None])
            constraints.append(xp.pad(spline.constraints(shapes), ((0, 0), (start, len(variance) - end))))
            is_straight |= (index == start) & (spline.rotation is not None)
            start = end
        return cls(xp.concat(members), variance, is_straight, xp.concat(constraints))
