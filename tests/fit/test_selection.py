"""The two stages of dim="auto": dimensions above 4 are tried only at the levels that need them."""

import numpy as np
import pytest
from scipy import stats

import eqrjax as eq
from eqrjax._models.envelope import dimensions
from eqrjax._selection.evidence import Evidence
from eqrjax._selection.rules import Rule
from eqrjax.core._gmm.envelope_average import Candidates
from tests.support import Z_LIMIT

CANDIDATES = np.array([0, 1, 2, 3, 4, 5, 6, 7, 20])
FIRST_STAGE = [0, 1, 2, 3, 4, 20]


def compared(needed, may_stop):
    """Return the table, and the pairs in each call to a scorer that accepts ``needed[tau]`` or more."""
    calls = []

    def evaluate(taus, candidates):
        calls.append(list(zip(taus.tolist(), candidates.dims.tolist(), strict=True)))
        return [(tau, dim, dim >= needed[tau]) for tau, dim in calls[-1]]

    def gather(dims, scores):
        scored_tau, scored_dim, is_enough = map(np.array, zip(*scores, strict=True))
        return Evidence(dims, {"scored_tau": scored_tau, "scored_dim": scored_dim, "enough": is_enough})

    def first_enough(evidence):
        return {"chosen": evidence.sizes == evidence.sizes[evidence.columns["enough"]][0]}

    rule = Rule("first", "enough", first_enough, may_stop=True)
    candidates = Candidates.of(CANDIDATES, 20, True)
    return dimensions.by_fitting(rule, np.array(list(needed)), candidates, may_stop, evaluate, gather), calls


def pairs(taus, dims):
    return [(tau, dim) for tau in taus for dim in dims]


def test_only_levels_that_chose_four_or_more_go_on():
    needed = {0.9: 6, 0.1: 3, 0.5: 4, 0.3: 1, 0.7: 20}
    table, calls = compared(needed, True)
    assert calls == [pairs(needed, FIRST_STAGE), pairs([0.9, 0.5, 0.7], [5, 6, 7])]
    assert list(table["tau"][table["chosen"]]) == list(needed)
    assert list(table["dim"][table["chosen"]]) == list(needed.values())
    assert list(table["dim"][table["tau"] == 0.9]) == list(CANDIDATES)
    assert list(table["dim"][table["tau"] == 0.1]) == FIRST_STAGE
    np.testing.assert_array_equal(table["scored_tau"], table["tau"])
    np.testing.assert_array_equal(table["scored_dim"], table["dim"])


def test_there_is_no_second_call_if_no_level_needs_it():
    assert compared({0.25: 1, 0.75: 3}, True)[1] == [pairs([0.25, 0.75], FIRST_STAGE)]


def test_all_are_tried_at_once_if_it_may_not_stop():
    assert compared({0.25: 1, 0.75: 6}, False)[1] == [pairs([0.25, 0.75], CANDIDATES)]


@pytest.mark.slow
def test_a_tail_that_needs_five_dimensions_gets_them_while_the_median_stops_early():
    rng = np.random.default_rng(0)
    # Independent columns of different sds are each an eigenvector, so a slope on five needs five dimensions.
    unit = (rng.uniform(size=(6000, 7)) < 0.5) + 0.1 * rng.uniform(size=(6000, 7))
    sds = 2.0 ** np.arange(7)
    y = 3 * unit[:, 6] + (0.3 + unit[:, :4].sum(axis=1)) * rng.normal(size=len(unit))
    fit = eq.envelope_qr(unit * sds, y, [0.5, 0.9], dim="auto", rule="guarded", standardize=False)
    tried = fit.selection.groupby("tau")["dim"].agg(list)
    assert tried[0.5] == [0, 1, 2, 3, 4, 7]
    assert tried[0.9] == list(range(8))
    assert fit.dim[0] < 4
    assert fit.dim[1] in (5, 6)
    truth = np.array([[0, 0, 0, 0, 0, 0, 3], [*[stats.norm.ppf(0.9)] * 4, 0, 0, 3]]) / sds
    errors = eq.qr(unit * sds, y, [0.5, 0.9]).std_errors(kind="nid")
    assert np.abs((fit.coef - truth) / errors).max() < Z_LIMIT
