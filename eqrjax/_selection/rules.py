"""The one table of rules. Each turns evidence into the columns ``chosen`` and, if it mixes, ``weight``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from eqrjax._input import options
from eqrjax._selection import consistent, stacking
from eqrjax._selection.evidence import Evidence, Table, differences
from eqrjax.core._selection import averaging

# The next four constants were tuned on the papers' designs and on their real data.
# Under the guarded rule, the cross-validated loss may exceed the full model's by this many rows' worth.
_ALLOWED_ROWS = 4
# It also drops a dimension whose loss in the sample exceeds the full model's by more than this many times
# what its fewer parameters explain. In a tail, cross-validation alone is too noisy to notice such misfit.
_MOST_MISFIT = 2.0
# With skewed responses, two standard errors can hide a real loss. The guarded rule gives up at most this
# much elpd to the full model for each row, which is about that share of the check loss, and this much in all.
_ALLOWANCE_A_ROW = 0.05
_ALLOWANCE = 10.0


class Rule(NamedTuple):
    name: str
    reads: str  # the kind of evidence that it needs
    decide: Callable[[Evidence], Table]
    needs_full: bool = False  # whether it measures every size against the full one
    may_stop: bool = False  # whether large sizes can go untried where a small one is clearly enough


def _choosing(evidence: Evidence, index: Any) -> Table:
    return {"chosen": np.arange(len(evidence.sizes)) == index}


def _mixing(evidence: Evidence, weights: np.ndarray) -> Table:
    return {"weight": weights} | _choosing(evidence, weights.argmax())


def _smallest_within(losses: np.ndarray, weights: np.ndarray, errors: float, allowance: float) -> int:
    """Return the first candidate whose loss is within this many errors of the difference from the least.

    Its total must also exceed that of the last, the least restricted, by at most ``allowance``.
    """
    difference, error = differences(-losses, weights)
    return int(np.argmax((difference >= -errors * error) & (difference >= difference[-1] - allowance)))


def _average(evidence: Evidence) -> Table:
    return _mixing(
        evidence,
        averaging.weights(
            evidence.excess, evidence.sizes, evidence.in_slopes, evidence.offered, evidence.caution
        ),
    )


def _by_tests(evidence: Evidence) -> Table:
    return consistent.columns(evidence.columns["p_value"], evidence.weights.sum())


def _by_folds(errors: float, evidence: Evidence) -> Table:
    """Allow this many standard errors of the least loss itself."""
    table = evidence.columns
    return _choosing(evidence, np.argmax(table["loss_diff"] <= errors * table["se"][table["loss"].argmin()]))


def _guarded_by_folds(evidence: Evidence) -> Table:
    adequate = np.flatnonzero(evidence.columns["misfit"] <= _MOST_MISFIT)
    allowance = _ALLOWED_ROWS * evidence.columns["loss"][-1]
    return _choosing(
        evidence, adequate[_smallest_within(evidence.losses[adequate], evidence.weights, 1, allowance)]
    )


def _by_pooled_folds(evidence: Evidence) -> Table:
    return _choosing(evidence, _smallest_within(evidence.losses, evidence.weights, 1, 0))


def _by_loo(errors: float, evidence: Evidence, is_guarded: bool = False) -> Table:
    allowance = min(_ALLOWANCE_A_ROW * evidence.weights.sum(), _ALLOWANCE) if is_guarded else np.inf
    chosen = _smallest_within(evidence.losses, evidence.weights, errors, allowance)
    return _mixing(evidence, np.eye(len(evidence.sizes))[chosen])


def _stack(evidence: Evidence) -> Table:
    return _mixing(evidence, stacking.of_densities(-evidence.losses, evidence.weights))


def _by_bic(evidence: Evidence) -> Table:
    return _choosing(evidence, np.nan_to_num(evidence.columns["bic"], nan=np.inf).argmin())


RULES = (
    Rule("average", "distance", _average, needs_full=True, may_stop=True),
    Rule("consistent", "tests", _by_tests, needs_full=True),
    Rule("guarded", "misfit", _guarded_by_folds, may_stop=True),
    Rule("1se", "folds", partial(_by_folds, 1)),
    Rule("best", "folds", partial(_by_folds, 0)),
    Rule("guarded", "loo", partial(_by_loo, 2, is_guarded=True), may_stop=True),
    Rule("2se", "loo", partial(_by_loo, 2)),
    Rule("1se", "loo", partial(_by_loo, 1)),
    Rule("best", "loo", partial(_by_loo, 0)),
    Rule("stack", "loo", _stack),
    Rule("bic_loss", "bic", _by_bic),
    Rule("bic_gmm", "bic", _by_bic),
    Rule("cv", "pooled folds", _by_pooled_folds),
)


def rules_for(*kinds: str) -> dict[str, Rule]:
    """Return by name the rules of a model that can gather these kinds of evidence."""
    return {rule.name: rule for rule in RULES if rule.reads in kinds}


def checked_rule(name: Any, rules: dict[str, Rule]) -> Rule:
    return rules[options.choice(name, "rule", tuple(rules))]


def select(rule: Rule, evidence: Evidence, size: str) -> Table:
    """Return the selection table, in which the candidates' sizes go by this name."""
    return {size: evidence.sizes} | evidence.columns | rule.decide(evidence)
