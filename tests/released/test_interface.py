"""Every call that worked in a release still works, and means the same. Additions are allowed."""

import json

import pytest

from tests.released import interface
from tests.released.support import RECORDS, RELEASES

# Defaults that were deliberately corrected since a release, as {path: {parameter: repr of the new default}}.
# An entry looks like "eqrjax.qr": {"se": "'kernel'"}. Say beside it why the released one was wrong.
_AVERAGE = {"rule": "'average'"}
# Standardising alone lost the gain of any envelope that lies in the predictors' own units.
_BOTH_UNITS = _AVERAGE | {"standardize": "'auto'"}
CORRECTED_DEFAULTS = {
    "eqrjax.qr": {"se": "'robust'"},
    "eqrjax.envelope_qr": _BOTH_UNITS,
    "eqrjax.bayes_envelope_qr": _BOTH_UNITS,
    "eqrjax.reduced_rank_qr": _AVERAGE,
    "eqrjax.sklearn.EnvelopeQuantileRegressor": _BOTH_UNITS,
    "eqrjax.sklearn.BayesEnvelopeQuantileRegressor": _BOTH_UNITS,
    "eqrjax.sklearn.ReducedRankQuantileRegressor": _AVERAGE,
}


def released(release):
    return json.loads((RECORDS / release / "interface.json").read_text("utf-8"))


def test_the_first_release_is_on_record():
    assert "4f38456" in RELEASES


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_call_is_broken(release):
    assert list(interface.breaks(released(release), interface.describe(), CORRECTED_DEFAULTS)) == []


def breaks_on_becoming(function, corrected=None):
    def original(X, y, tau=0.5, *, rule="best"): ...

    before, after = ({"f": interface.function_entry(version)} for version in (original, function))
    return list(interface.breaks(before, after, {"f": corrected or {}}))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda X, y, tau=0.5, *, seed=0, rule="best": 0, []),
        (lambda X, y=None, tau=0.5, seed=0, rule="best": 0, []),
        (lambda X, y, tau=0.5: 0, ["f: rule is gone"]),
        (lambda X, y, seed=0, tau=0.5, *, rule="best": 0, ["f: tau has moved"]),
        (lambda X, y, *, tau=0.5, rule="best": 0, ["f: tau has become KEYWORD_ONLY"]),
        (lambda X, y, tau=0.5, *, rule="best", seed: 0, ["f: seed is new and required"]),
        (lambda X, y, tau=0.9, *, rule="best": 0, ["f: tau defaults to 0.9, not 0.5"]),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(function, expected):
    assert breaks_on_becoming(function) == expected


def test_a_corrected_default_must_be_the_one_listed():
    corrected = {"tau": "0.9"}
    assert not breaks_on_becoming(lambda X, y, tau=0.9, *, rule="best": 0, corrected)
    assert breaks_on_becoming(lambda X, y, tau=0.8, *, rule="best": 0, corrected)
