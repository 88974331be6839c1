"""Trying the dimensions of an envelope level by level, however it is fitted."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference.baseline import Baseline
from eqrjax._models.envelope.dimension_tests import approximations
from eqrjax._run.units import Units
from eqrjax._selection import consistent
from eqrjax._selection.evidence import Evidence, Table, at_level, candidate_sizes, joined
from eqrjax._selection.rules import Rule, select
from eqrjax.core._gmm.envelope_average import LARGEST_DEFAULT_DIM, NARROW, Candidates, averaged_dims, judged
from eqrjax.core._numerics.subspace import split_columns
from eqrjax.core._selection.distance import Yardstick


class Mixture(NamedTuple):
    """The candidates that make up one level's fit, and the share of each."""

    candidates: Candidates
    shares: np.ndarray

    @property
    def heaviest(self) -> Candidates:
        return self.candidates.at(self.shares.argmax())


def scaling(standardize: Any, averaged: bool) -> bool | str:
    """Return True, False, or "auto" for both, which only an average can weigh."""
    if not isinstance(standardize, str):
        return bool(standardize)
    if standardize != "auto":
        raise InputError(f'standardize must be True, False or "auto", not {standardize!r}.')
    return "auto" if averaged else True


def mixtures_in(table: Table, levels: np.ndarray, units: Units) -> list[Mixture]:
    """Read each level's mixture from a selection table."""
    weights = table.get("weight", table["chosen"].astype(float))
    candidates = Candidates(
        table["dim"], table.get("standardized", np.full(len(weights), units.standardized))
    )
    return [
        Mixture(candidates.at(rows), weights[rows])
        for rows in (table["tau"] == levels[:, None]) & (weights > 0)
    ]


def at_given(dims: np.ndarray, units: Units) -> list[Mixture]:
    return [Mixture(Candidates(np.array([dim]), np.array([units.standardized])), np.ones(1)) for dim in dims]


def chosen_dims(table: Table, levels: np.ndarray) -> np.ndarray:
    return np.array([table["dim"][table["chosen"] & (table["tau"] == tau)].item() for tau in levels])


def all_parts(mixtures: list[Mixture]) -> tuple[np.ndarray, Mixture]:
    """Join the levels' mixtures, and say to which level each part belongs."""
    owner = np.repeat(np.arange(len(mixtures)), [len(mixture.shares) for mixture in mixtures])
    return owner, jax.tree.map(lambda *parts: np.concatenate(parts), *mixtures)


def candidate_dims(dims: Any, enveloped: int, rule: Rule) -> np.ndarray:
    """By default every dimension may be tested, and an average has none too large to earn any weight."""
    if dims is None and rule.name == "average":
        return averaged_dims(enveloped)
    largest = enveloped if rule.name == "consistent" else LARGEST_DEFAULT_DIM
    candidates = candidate_sizes(dims, "dims", 0, largest, enveloped)
    return np.union1d(candidates, [enveloped]) if rule.needs_full else candidates


def widths_for(candidates: np.ndarray, full: int, is_auto: bool) -> tuple[int, ...]:
    """Return the widths to compile for. A dimension is padded to the first that holds it."""
    widest = int(candidates[candidates < full].max(initial=1))
    return (NARROW, widest) if is_auto and widest > NARROW else (widest,)


def with_distances(
    evidence: Evidence,
    offered: Candidates,
    yardstick: Yardstick,
    tau: float,
    estimates: np.ndarray,
    held_out: np.ndarray,
) -> Evidence:
    """Add what an average needs, from the candidates' estimates and their total loss on held-out rows."""
    k = np.argmax(yardstick.levels == tau)
    distance, excess, in_slopes = judged(evidence.sizes, yardstick, k, estimates, held_out, offered.caution)
    columns = evidence.columns | {"distance": distance.statistic, "df": distance.df}
    return evidence._replace(
        columns=columns, excess=excess, in_slopes=in_slopes, offered=offered.dims, caution=offered.caution
    )


def _warn_if_empty(table: Table) -> None:
    empty = table["tau"][table["chosen"] & (table["dim"] == 0) & (table.get("weight", 1) == 1)]
    if len(empty):
        warn(
            f"At tau = {listed(empty)}, dim 0 was chosen: the enveloped predictors have no clear effect. "
            "Their slopes are zero by construction, not by evidence, as only the robust intervals show. "
            'For better estimates, use rule="average".'
        )


def by_tests(
    rule: Rule, baseline: Baseline, units: Units, keep: tuple[int, ...], candidates: np.ndarray
) -> Table:
    """Return the selection table of the rule that tests each dimension, and fits none."""
    data, levels, unrestricted = baseline.data, baseline.levels, baseline.independent
    _, inside = split_columns(len(data.names), keep)
    tables = []
    for tau in dict.fromkeys(levels):
        k = int(np.argmax(levels == tau))
        consistent.require_covariance(unrestricted.covariance.factor[k, 1 + inside], tau, "dim")
        tests = (found.test for found in approximations(baseline, k, units, keep))
        tables.append(
            at_level(tau, select(rule, consistent.tested(tests, candidates, data.row_weights), "dim"))
        )
    table = joined(tables)
    consistent.warn_if_untried(table, "dim")
    _warn_if_empty(table)
    return table


def by_fitting(
    rule: Rule,
    levels: np.ndarray,
    candidates: Candidates,
    may_stop: bool,
    evaluate: Callable[[np.ndarray, Candidates], Sequence[Any]],
    gather: Callable[[np.ndarray, list[Any]], Evidence],
    screen: Callable[[float, Candidates], np.ndarray] | None = None,
) -> Table:
    """Return the selection table of a rule that fits each candidate.

    ``evaluate(levels, candidates)`` scores pairs of the two, and ``gather(dims, scores)`` is a level's
    evidence. If the caller and the rule allow stopping, the small dimensions and the largest come first, and
    the rest are tried only at levels where no clearly small one was chosen. ``screen`` says which of a
    level's candidates are worth fitting at all.
    """
    dims = candidates.dims
    found: dict[float, dict[Any, Any]] = {tau: {} for tau in levels}

    def score(taus: list[float], allowed: np.ndarray, wanted: np.ndarray) -> None:
        pairs = []
        for tau in taus if wanted.any() else ():
            places = np.flatnonzero(allowed)
            places = places if screen is None else places[screen(tau, candidates.at(places))]
            pairs += [(tau, j) for j in places if wanted[j]]
        if pairs:
            own, places = map(np.array, zip(*pairs, strict=True))
            for (tau, j), scored in zip(pairs, evaluate(own, candidates.at(places)), strict=True):
                found[tau][j] = scored

    def table(tau: float) -> Table:
        places = sorted(found[tau])
        evidence = gather(dims[places], [found[tau][j] for j in places])
        if len(set(candidates.standardized)) > 1:
            evidence = evidence._replace(
                columns={"standardized": candidates.standardized[places]} | evidence.columns
            )
        return at_level(tau, select(rule, evidence, "dim"))

    def is_unsettled(tau: float) -> bool:
        so_far = table(tau)
        return so_far["dim"][so_far["chosen"]].item() >= NARROW

    early = (dims <= NARROW) | (dims == dims[-1]) | (not (may_stop and rule.may_stop))
    score(list(found), early, early)
    score(list(filter(is_unsettled, found)), np.ones_like(early), ~early)
    whole = joined([table(tau) for tau in found])
    _warn_if_empty(whole)
    return whole
