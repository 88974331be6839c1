"""Averaging the linear fit with curved ones, and saying when that would pay."""

from typing import NamedTuple

import numpy as np

from eqrjax._inference import held_out
from eqrjax._inference.held_out import HeldOut
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax._models.auto.stacking import gain_over, shifts_of
from eqrjax._models.curves import features, members, ridge
from eqrjax._models.curves.features import LEARNING_ROWS, Features
from eqrjax._models.curves.members import Curves
from eqrjax._models.curves.ridge import Rows
from eqrjax._run import progress
from eqrjax._run.units import Units
from eqrjax._selection import stacking
from eqrjax._selection.evidence import loss_table, total_and_error

_FAMILIES = "additive", "kernel"
# The weights are found from at most about this many residuals of candidates.
_MOST_RESIDUALS = 2**22
# With more rows than this, the folds' fits are averaged without one more to all the rows.
_MANY_ROWS = 20_000
# The average has converged if candidates with this share of its weight have.
_CONVERGED_SHARE = 0.9
# A residual is wild beyond this many times the size that a tenth of them exceed.
_WILD = 10
# The quick look for curves has this many landmarks. They plainly pay if they save this share of the loss, and
# this many of its standard errors.
_GLANCE_LANDMARKS = 200
_PLAIN_GAIN = 0.07
_PLAIN_ERRORS = 3


class Averaged(NamedTuple):
    curves: tuple[Curves, ...]  # their sum goes with the linear fit's share
    linear_share: float
    shifts: np.ndarray  # (K,)
    converged: np.ndarray
    selection: dict[str, np.ndarray]
    held_out: HeldOut
    gain: tuple[float, float] | None  # over the linear fit, and its standard error


def _rows(data: Dataset, y: np.ndarray, weights: np.ndarray, kept: np.ndarray) -> Rows:
    return Rows(data.X[kept], y[kept], weights[kept])


def _shares(scored: HeldOut, levels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Weigh the candidates on these held-out rows. The linear fit has half of the prior weight."""
    (index,) = np.nonzero(rows)
    index = index[:: 1 + scored.residuals.size // _MOST_RESIDUALS]
    prior = np.append(len(scored.residuals) - 1, np.ones(len(scored.residuals) - 1))
    return stacking.of_quantiles(scored.residuals[..., index], scored.weights[index], levels, prior)


def _honest(candidates: HeldOut, scored: HeldOut, levels: np.ndarray, folds: Folds) -> HeldOut:
    """Return the residuals of averages whose weights were found without the fold itself."""
    fold_of = np.nonzero(folds.held)[0]
    residuals = np.empty_like(candidates.residuals[0])
    for fold in np.unique(fold_of):
        own = fold_of == fold
        shares = _shares(scored, levels, own if own.all() else ~own)
        residuals[:, own] = np.tensordot(shares, candidates.residuals[..., own], 1)
    return candidates._replace(residuals=residuals)


def _gain(
    own: HeldOut, linear: HeldOut, folds: Folds, levels: np.ndarray, units: Units
) -> tuple[float, float] | None:
    """Return the share of the linear fit's loss that is saved, with both recalibrated alike."""
    found, unchanged = (gain_over(each, linear, folds, levels, units.resolution) for each in (own, linear))
    if found is None or unchanged is None:
        return None
    return 1 - (1 - found[0]) / (1 - unchanged[0]), found[1] * (own.residuals != linear.residuals).any()


def _trust(honest: HeldOut, linear: HeldOut, folds: Folds, levels: np.ndarray, units: Units) -> float:
    """Return the factor on the curves' weights: James and Stein's, which is zero for a chance gain."""
    # One wild row must not decide it.
    reach = _WILD * np.quantile(np.abs(linear.residuals), 0.9, axis=1, keepdims=True)
    honest, linear = (
        each._replace(residuals=each.residuals.clip(-reach, reach)) for each in (honest, linear)
    )
    if (found := _gain(honest, linear, folds, levels, units)) is None:
        # Either the linear fit is perfect, or a single fold leaves nothing to judge the weights by.
        return float(len(folds.held) == 1 and reach.max() > _WILD * units.resolution)
    gain, error = found
    return 1 - (error / gain) ** 2 if gain > error else 0.0


def average(
    data: Dataset,
    levels: np.ndarray,
    folds: Folds,
    linear: HeldOut,
    units: Units,
    generator: np.random.Generator,
) -> Averaged:
    """Fit curves to each fold, and weigh them against the ``linear`` fit's held-out residuals."""
    is_bagged, y = folds.is_even(data), (data.y - units.y_center) / units.y_scale
    passes = folds.train if is_bagged and len(y) > _MANY_ROWS else folds.and_all(data)
    fits: list[list[Curves]] = []
    converged = []
    with progress.bar("fitting curves", len(passes) * len(_FAMILIES)) as tick:
        for weights in passes:
            kept = generator.permutation(np.flatnonzero(weights))
            fits.append([])
            for family in features.learn(_rows(data, y, weights, kept[:LEARNING_ROWS]), len(kept)):
                curves, is_done = members.fit(family, _rows(data, y, weights, kept), levels, units.dtype)
                fits[-1].append(curves._replace(coef=units.y_scale * curves.coef))
                converged.append(is_done)
                tick(1)

    def predicted(fold: int, rows: np.ndarray) -> np.ndarray:
        return units.y_center + np.concatenate([curves(data.X[rows]) for curves in fits[fold]])

    curved = held_out.held_out(data, folds, predicted)
    candidates = curved._replace(residuals=np.concatenate([linear.residuals[None], curved.residuals]))
    scored = candidates.centred(levels)
    honest = _honest(candidates, scored, levels, folds)
    trust = _trust(honest, linear, folds, levels, units)
    shares = trust * _shares(scored, levels, scored.weights > 0)
    shares[0] += 1 - trust
    honest = honest._replace(residuals=trust * honest.residuals + (1 - trust) * linear.residuals)
    shifts = trust * shifts_of(honest, levels)

    used = fits if is_bagged else fits[-1:]
    by_family = shares[1:].reshape(len(_FAMILIES), -1)
    mixed = tuple(
        curves._replace(coef=np.tensordot(own, curves.coef, 1) / len(used))
        for each in used
        for curves, own in zip(each, by_family, strict=True)
        if own.any()
    )
    failed = ~np.reshape(converged, (len(passes), -1, len(levels)))[-len(used) :].all(axis=0)
    labels = [("linear", "", np.nan), *((family, *label) for family in _FAMILIES for label in members.LABELS)]
    selection = dict(
        zip(("family", "form", "prior_sd"), map(np.array, zip(*labels, strict=True)), strict=True)
    )
    return Averaged(
        curves=mixed,
        linear_share=float(shares[0]),
        shifts=shifts + (1 - shares[0]) * units.y_center,
        converged=shares[1:] @ failed <= 1 - _CONVERGED_SHARE,
        selection=selection
        | loss_table(scored.losses(levels).mean(axis=1), scored.weights)
        | {"weight": shares},
        held_out=honest._replace(residuals=honest.residuals - shifts[:, None]),
        gain=_gain(honest, linear, folds, levels, units),
    )


def plain_gain(data: Dataset, residual: np.ndarray, units: Units) -> float:
    """Return the share of a linear fit's absolute residuals that a quick curve plainly saves, or zero."""
    kept = np.random.default_rng(0).permutation(np.flatnonzero(data.row_weights))[:LEARNING_ROWS]
    rows = _rows(data, residual / units.y_scale, data.row_weights, kept)
    rows = rows._replace(y=rows.y - np.median(rows.y))
    additive = Features.of(rows.X, features.screened(rows._replace(y=data.y[kept])))
    found = ridge.fit(additive.with_kernel(additive.metric, rows.X[:_GLANCE_LANDMARKS])(rows.X), rows)
    left = rows.y - found.left_out
    before, after = np.abs(rows.y), np.abs(left - np.median(left))
    shares = rows.weights / rows.weights.mean()
    saved, error = total_and_error(shares * (before - after), np.ones(len(kept)))
    total = shares @ before
    is_plain = saved > max(
        _PLAIN_GAIN * total, _PLAIN_ERRORS * error, len(kept) * units.resolution / units.y_scale
    )
    return float(saved / total) if is_plain else 0.0
