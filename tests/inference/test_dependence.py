"""Clusters and time series."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import eqrjax as eq
from eqrjax._run import resampling
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence, covariance
from eqrjax.core._inference.sample import Sample
from tests.support import LEVELS, assert_rate, holds, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The errors rest on only")

X, Y = simulate()
SCHOOL, YEAR = np.divmod(np.arange(120), 10)
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, school=[f"s{j}" for j in SCHOOL], year=YEAR * 1.0)
FORMULA = "y ~ a + b + c + d"


def test_clusters_can_be_named_even_after_saving(tmp_path):
    eq.qr(FORMULA, FRAME.set_index("year"), LEVELS).save(tmp_path / "fit.eqr")
    fit = eq.load(tmp_path / "fit.eqr")
    for names, values in ("school", SCHOOL), (["school", "year"], np.c_[SCHOOL, YEAR]):
        named = fit.bootstrap(200, cluster=names)
        np.testing.assert_array_equal(named.se, fit.bootstrap(200, cluster=values).se)
    assert "12 by 10 clusters" in repr(named)
    assert b"s11" not in (tmp_path / "fit.eqr").read_bytes()


def test_named_clusters_follow_the_rows_that_were_dropped():
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 3"):
        fit = eq.qr(FORMULA, pd.concat([FRAME[:3].assign(a=np.nan), FRAME]), LEVELS, missing="drop")
    np.testing.assert_array_equal(
        fit.bootstrap(200, cluster="school").se, fit.bootstrap(200, cluster=SCHOOL).se
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "a"}, r"'a' is not a column of labels.*'school', 'year'"),
        ({"cluster": "gaps"}, "missing in row 5"),
        ({"cluster": "school", "block": 5}, "not both"),
        ({"cluster": FRAME[["school", "year", "a"]]}, "one set of labels or two"),
        ({"block": 41}, "from 1 to 40"),
    ],
)
def test_bad_requests(options, message):
    fit = eq.qr(FORMULA, FRAME.assign(gaps=np.where(np.arange(120) == 5, np.nan, SCHOOL)), LEVELS)
    with pytest.raises(eq.InputError, match=message):
        fit.bootstrap(200, **options)


@pytest.mark.parametrize("kind", ["paired", "multiplier"])
def test_block_weights_have_bartletts_correlation(kind):
    rng = np.random.default_rng(0)
    (weights,) = resampling.bootstrap_weights(kind, np.ones(200), Dependence(block=4), 4000, rng)
    assert weights.mean() == pytest.approx(1, abs=0.01)
    found = [np.mean((weights - 1) * np.roll(weights - 1, lag, axis=1)) for lag in range(6)]
    np.testing.assert_allclose(found, [1, 0.75, 0.5, 0.25, 0, 0], atol=0.04)


def test_sums_of_influences_are_the_textbook_estimators():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=120) + rng.normal(size=12)[SCHOOL] + rng.normal(size=10)[YEAR]
    terms -= terms.mean()

    def variance(dependence):
        sample = Sample(np.empty((120, 0)), terms, np.ones(120), np.ones(120), 0.0, "float64")
        total = Linearised.of_influences(np.zeros((1, 1)), terms[None, None], sample.whitened())
        return covariance(total, sample, dependence).within().item()

    def one_way(codes):
        totals = np.bincount(codes, terms)
        # In a mean, a cluster's leverage is its share of the rows.
        return len(totals) * totals.var(ddof=1) * (1 + 1 / len(totals)) ** 2

    assert variance(Dependence((SCHOOL,))) == pytest.approx(one_way(SCHOOL))
    assert variance(Dependence((SCHOOL, YEAR))) == pytest.approx(
        one_way(SCHOOL) + one_way(YEAR) - one_way(np.arange(120))
    )
    bartlett = sum((1 - abs(lag) / 6) * terms @ np.roll(terms, lag) for lag in range(-5, 6))
    assert variance(Dependence(block=6)) == pytest.approx(bartlett / (1 - 6 / 120) * (1 + 6 / 120) ** 2)


def test_the_jackknife_sees_through_copied_rows():
    rows = np.arange(40).repeat(3)
    copied = eq.bayes_qr(X[rows], Y[rows], LEVELS)
    ratio = copied.jackknife(cluster=rows).se / copied.std_errors("jackknife")
    # Each cluster's influence also grows by its leverage, of which the mean is 5/40.
    leverage = np.square(np.linalg.qr(np.c_[np.ones(40), X[:40]]).Q).sum(axis=1)
    growth = ratio / np.sqrt(3 * 40 / 39)
    assert (growth > 1 + leverage.min()).all()
    assert (growth < 1 + leverage.max()).all()


def test_two_way_clusters_add_little_to_independent_rows():
    fit = eq.qr(X, Y, LEVELS)
    ratio = fit.bootstrap(200, cluster=(SCHOOL, YEAR)).se / fit.bootstrap(200).se
    assert 0.8 < ratio.mean() < 1.45


def test_two_way_errors_do_not_depend_on_how_the_slopes_are_written():
    mixing = np.eye(4) + np.eye(4, k=1)
    first, second = (
        eq.qr(columns, Y, LEVELS).bootstrap(200, cluster=(SCHOOL, YEAR)) for columns in (X, X @ mixing)
    )
    np.testing.assert_allclose(mixing @ second.cov()[:, 1:, 1:] @ mixing.T, first.cov()[:, 1:, 1:], atol=1e-5)


def test_odd_columns_that_the_model_does_not_use_do_no_harm():
    odd = FRAME.assign(lists=[[1]] * 120, big_endian=np.arange(120).astype(">i4"))
    np.testing.assert_array_equal(eq.qr(FORMULA, odd, LEVELS).coef, eq.qr(FORMULA, FRAME, LEVELS).coef)


def test_clusters_that_are_also_fixed_effects():
    fit = eq.qr("y ~ a + b + school", FRAME, 0.5)
    resampled = fit.bootstrap(200, cluster="school")
    assert len(resampled.replicates) == 200
    assert "own effects" in repr(resampled)
    # The rows are independent, so every error should be near the ordinary one, the effects' own included.
    assert (np.abs(np.log(resampled.se / fit.se)) < np.log(2.5)).all()


def test_a_term_that_singles_out_one_cluster_warns():
    fit = eq.qr(np.c_[X[:, :3], SCHOOL == 0], Y, LEVELS)
    with pytest.warns(eq.EqrjaxWarning, match="Only a single cluster informs 'x3'"):
        fit.bootstrap(200, cluster=SCHOOL)


def dependent_rows(seed, design):
    rng = np.random.default_rng(seed)
    if design == "blocks":
        return signal.lfilter([1], [1, -0.8], rng.normal(size=(400, 3)), axis=0)[100:], {"block": 20}
    rows, columns = np.divmod(np.arange(300), 15)
    values = rng.normal(size=(300, 3)) + rng.normal(size=(20, 3))[rows]
    if design == "clusters":
        return values, {"cluster": rows}
    return values + rng.normal(size=(15, 3))[columns], {"cluster": (rows, columns)}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clusters", "two-way", "blocks"])
@pytest.mark.parametrize("model", [eq.qr, eq.bayes_qr])
def test_coverage(model, design):
    adjusted, ignored = [], []
    for seed in range(150):
        values, dependence = dependent_rows(seed, design)
        fit = model(values[:, :2], values[:, 2])
        allowed = fit.bootstrap(100, **dependence) if model is eq.qr else fit.jackknife(**dependence)
        adjusted.append(holds(allowed.conf_int(0.8), 0))
        ignored.append(holds(fit.conf_int(0.8), 0))
    # At 80%, so few samples can show intervals that are too long as well as ones that are too short.
    assert_rate(adjusted, 0.8, slack=0.03)
    assert np.mean(ignored) < 0.67
