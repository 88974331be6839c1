"""Making many fits: together where the model allows, and otherwise one at a time by its fitting function.

The batch only saves time. A member about which it has any doubt goes to the fitting function, which then
says what is wrong.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eqrjax._errors import EqrjaxWarning, InputError
from eqrjax._inference.diagnostics import DECIDING_LEVERAGE, extreme_levels
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._models.many.data import Recipe
from eqrjax._models.many.members import Members
from eqrjax._results.saved import saved_as
from eqrjax._run import batch, padding, progress
from eqrjax._run.threads import one_blas_thread
from eqrjax.core._entry.arguments import as_counts
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.robust import linearise_plain
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear import band
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._linear.smoothed import fit_smoothed
from eqrjax.core._numerics import arrays
from eqrjax.core._selection.unrestricted import robust_linearisation

# The models that batch, and the options with which they do.
_BATCHED = {"qr": set(), "smoothed": {"bandwidth"}}
_COMMON = {"intercept", "dtype", "weight_type", "missing"}
# Sizes are rounded up to powers of two. One gets a program of its own if that saves this many padded rows.
_WORTH_A_PROGRAM = 50_000
# From this many rows in all, the band's solver goes first. In a batch it pays even for short members.
_WORTH_A_BAND = 200_000
# A column is doubtful if less than this power of epsilon of its size is left, after regression on the others.
_DOUBTFUL_DIGITS = 1 / 3
# How many numbers a fit holds for each row at each level.
_NUMBERS_A_ROW = 4
_ROWS_FOR_CENTER = 15
# Up to this many levels, a member's errors are found sooner without a table of its columns' products.
_FEW_LEVELS = 2
# A member has the first one, two or four of these to itself, and shares the rest.
_ARRAYS = "y", "weights", "X", "center"


@saved_as(
    "many_found", **dict.fromkeys(["estimates", "errors", "dof"], "members K each"), converged="members K"
)
class Found(NamedTuple):
    """The last axis holds the intercept and the slopes. A member that could not be fitted has NaN."""

    estimates: np.ndarray
    errors: np.ndarray
    dof: np.ndarray
    converged: np.ndarray
    notes: dict[int, str]


def _by_band(sample: Sample, levels: Array) -> tuple[Array, Array]:
    """Return the exact fits, and whether each is proved to be the only optimum.

    Of several optima, the band could end at another than the one which the fitting function finds.
    """
    design, total = sample.whitened(), sample.weights.sum()
    prepared = band.prepare(design.columns * jnp.sqrt(total), sample.y, sample.weights / total)
    found = jax.lax.map(lambda tau: band.solve(prepared, tau, sample.weights), levels)
    return jnp.sqrt(total) * found.coef @ design.transform.T, found.proved & found.is_unique


def _job(
    shared: dict[str, Any],
    item: dict[str, Any],
    *,
    method: str,
    intercept: bool,
    sampled: bool,
    is_brief: bool,
) -> tuple:
    """Fit one member to centred data. Return its estimates, their errors, and whether all is well."""
    given = shared | item
    X, y, weights, levels = (given[name] for name in ("X", "y", "weights", "levels"))
    weights = as_counts(weights) if sampled else weights
    sample = Sample.of(X, y, weights, intercept, sampled)._replace(is_brief=is_brief)

    def at_level(tau: Array) -> Any:
        if method == "qr":
            return fit_exact(X, y, tau, weights, intercept)
        return fit_smoothed(X, y, tau, weights, given.get("bandwidth"), intercept)

    if method == "band":
        estimates, converged = _by_band(sample, levels)
    else:
        fits = jax.lax.map(at_level, levels)
        estimates, converged = jnp.column_stack([fits.intercept, fits.coef]), fits.converged
    with arrays.as_in_numpy():
        if method == "smoothed":
            linearised = robust_linearisation(fits, sample, levels)
        else:
            linearised = linearise_plain(sample, levels, estimates)
        found = covariance(linearised, sample)
        factor = found.factor.at[:, 0].add(-given["center"] @ found.factor[:, 1:])
        errors = found._replace(factor=factor).errors()
        size = jnp.sqrt(weights @ jnp.square(X))
        inflation = jnp.abs(jnp.diag(linearised.transform[1:, intercept:])) * size
        assert linearised.design is not None
        leverage = weights * jnp.square(linearised.design.columns).sum(axis=0)
    is_clear = (inflation * arrays.epsilon(y) ** _DOUBTFUL_DIGITS < 1).all()
    is_clear &= (leverage < DECIDING_LEVERAGE).all()
    return estimates, errors, weights.sum(), is_clear & converged.all() & jnp.isfinite(errors).all()


class _Blocks:
    """Stands among a job's items for some members' rows, which are gathered only a block at a time."""

    def __init__(self, rows: "_Rows", chosen: np.ndarray, size: int, names: tuple[str, ...]) -> None:
        self.rows, self.chosen, self.size, self.names = rows, chosen, size, names

    def __len__(self) -> int:
        return len(self.chosen)

    def __getitem__(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return self.rows.of(self.chosen[places], self.size, self.names)


class _Rows:
    """The data in the members' order. Each is centred on its own rows, to guard against rounding."""

    def __init__(self, data: Dataset, members: Members, weights: np.ndarray, dtype: str) -> None:
        self.members, self.dtype = members, dtype
        self.X, self.weights = data.X[members.order], weights[members.order].astype(dtype)
        self.y = np.ascontiguousarray(data.y.T[:, members.order])
        # The median of a few rows will do. A missing response sorts last.
        places = np.linspace(members.first, members.last - 1, _ROWS_FOR_CENTER, dtype=int).T
        places = places.clip(0, len(self.X) - 1)
        few = np.sort(self.y[members.response[:, None], places], axis=1)
        middle = few[np.arange(len(few)), (~np.isnan(few)).sum(axis=1) // 2]
        self.y_center = np.nan_to_num(middle) * data.intercept
        spread_out = places[:, [0, _ROWS_FOR_CENTER // 2, -1]]
        self.x_center = np.median(self.X[spread_out], axis=1) * data.intercept

    def of(self, chosen: np.ndarray, size: int, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Return some of the members' arrays, with weights of zero where a response is missing."""
        first, last, response = (values[chosen, None] for values in self.members[1:4])
        wanted = first + np.arange(size)
        index = np.minimum(wanted, last - 1)
        y = self.y.take(response * self.y.shape[1] + index) - self.y_center[chosen, None]
        is_missing = np.isnan(y)
        makers = {
            "X": lambda: self.X.take(index, axis=0) - self.x_center[chosen, None],
            "center": lambda: self.x_center[chosen],
            "y": lambda: np.where(is_missing, 0, y),
            "weights": lambda: np.where(is_missing | (wanted >= last), 0, self.weights[index]),
        }
        return {name: makers[name]().astype(self.dtype, copy=False) for name in names}


def _by_size(sizes: np.ndarray) -> list[np.ndarray]:
    """Return the places of the sizes that are padded alike."""
    powers = np.ceil(np.log2(sizes))
    for power in np.unique(powers)[:-1]:
        larger = powers[powers > power].min()
        if (powers == power).sum() * (2**larger - 2**power) < _WORTH_A_PROGRAM:
            powers[powers == power] = larger
    return [np.flatnonzero(powers == power) for power in np.unique(powers)]


@one_blas_thread()
def _fit_together(
    data: Dataset, members: Members, recipe: Recipe, levels: np.ndarray, found: Found, method: str
) -> None:
    """Fill in those of the unfitted members that a batch fits without doubt."""
    left = ~found.converged.all(axis=1)
    if not left.any():
        return
    given, (n, p) = recipe.options, data.X.shape
    weights = recipe.per_row.get("weights", np.ones(n))
    is_seen = ~np.isnan(data.y)
    counted = members.totals(is_seen & (weights > 0)[:, None])
    rows = _Rows(data, members, weights, options.floating_type(given.get("dtype", "float64")))
    shared = {"levels": levels, "bandwidth": options.bandwidth(given.get("bandwidth"))}
    shared = {name: np.asarray(value, rows.dtype) for name, value in shared.items() if value is not None}
    static: dict[str, Any] = {
        "method": method,
        "intercept": data.intercept,
        "sampled": given.get("weight_type") == "sampling",
    }

    sizes = members.last - members.first
    (enough,) = np.nonzero(left & (counted > data.order))
    # Responses that have all the rows share their design, and those with no gaps their weights too.
    own = np.where(sizes < n, 4, np.where(members.totals(is_seen) < n, 2, 1))
    may_be_brief = method == "band" and len(levels) <= _FEW_LEVELS and rows.dtype == "float64"
    jobs = []
    for count in np.unique(own[enough]):
        alike = enough[own[enough] == count]
        names, others = _ARRAYS[:count], _ARRAYS[count:]
        for places in _by_size(sizes[alike]):
            chosen, size = alike[places], padding.padded_size(int(sizes[alike[places]].max()))
            if method == "band" and size < band.band_size(size, data.order):
                continue
            common = shared | {name: values[0] for name, values in rows.of(chosen[:1], size, others).items()}
            is_brief = may_be_brief and "X" in names
            of_design = _NUMBERS_A_ROW * (p + 1) if is_brief else (p + 2) * (p + 5) // 2
            numbers = size * (_NUMBERS_A_ROW * len(levels) + (count > 1) * of_design)
            settings = static | {"is_brief": is_brief, "item_bytes": batch.NUMBER_BYTES * numbers}
            jobs.append((common, _Blocks(rows, chosen, size, names), settings))

    with batch.precision(rows.dtype):
        # Asking for every program first lets them compile side by side.
        for common, items, settings in jobs:
            batch.block_program(_job, common, items, **settings)
        for common, items, settings in jobs:
            parts = batch.map_batch(_job, common, items, label="fitting", **settings)
            is_sound = parts[3] & (parts[2] > data.order)
            estimates, errors, totals = (values[is_sound].astype(float) for values in parts[:3])
            done = items.chosen[is_sound]
            at_center = np.einsum("mkp,mp->mk", estimates[..., 1:], rows.x_center[done])
            estimates[..., 0] += rows.y_center[done, None] - at_center
            found.estimates[done], found.errors[done], found.converged[done] = estimates, errors, True
            found.dof[done] = totals[:, None, None] - data.order
            notes = {total: extreme_levels(levels, total) for total in np.unique(totals)}
            found.notes.update(
                {int(m): notes[total] for m, total in zip(done, totals, strict=True) if notes[total]}
            )


def _fit_alone(
    data: Dataset, members: Members, recipe: Recipe, levels: np.ndarray, found: Found, member: int
) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EqrjaxWarning)
        try:
            fit = recipe.fit(data, members, member, levels)
            found.estimates[member], found.converged[member] = (
                fit._for_all_levels(fit._estimates),
                fit.converged,
            )
            if fit._has_intervals:
                uncertainty = fit._uncertainty(None)
                found.errors[member] = fit._for_all_levels(uncertainty.errors())
                found.dof[member] = fit._for_all_levels(uncertainty.dof)
            said = [] if fit._has_intervals else ["It has too few rows for standard errors."]
        except InputError as error:
            said = [str(error)]
    said += [str(each.message) for each in caught if issubclass(each.category, EqrjaxWarning)]
    if said:
        found.notes[member] = " ".join(dict.fromkeys(said))


def is_batched(recipe: Recipe) -> bool:
    if recipe.model not in _BATCHED or recipe.clusters:
        return False
    given = {
        name: value
        for name, value in recipe.options.items()
        if (name, value) not in (("lags", 0), ("se", "robust"))
    }
    return given.keys() <= _COMMON | _BATCHED[recipe.model]


def fit_members(data: Dataset, members: Members, recipe: Recipe, levels: np.ndarray) -> Found:
    shape = len(members.first), len(levels), 1 + len(data.names)
    options.fits_in_memory(
        3 * np.prod(shape, dtype=float), f"Keeping {shape[0]:,} fits", "Make fewer at a time."
    )
    estimates, errors, dof = np.full((3, *shape), np.nan)
    found = Found(estimates, errors, dof, np.zeros(shape[:2], bool), {})
    if is_batched(recipe):
        if recipe.model == "qr" and (members.last - members.first).sum() * len(levels) >= _WORTH_A_BAND:
            _fit_together(data, members, recipe, levels, found, "band")
        _fit_together(data, members, recipe, levels, found, recipe.model)
    left = np.flatnonzero(~found.converged.all(axis=1)).tolist()
    with progress.bar("fitting", len(left)) as show:
        for member in left:
            _fit_alone(data, members, recipe, levels, found, member)
            show(1)
    return found
