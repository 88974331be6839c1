"""How often the joint tests reject a true hypothesis, and their agreement with the intervals."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqrjax as eq
from experiments.evidence.inference import EQUAL_SLOPES, equal_slopes_p_value
from tests.support import LEVELS, assert_rate, assert_uniform, simulate

X, Y = simulate()
NINE = np.arange(1, 10) / 10
NAMES = ["x0", "x1", "x2", "x3"]


def shift(seed, spread=0.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(120, 4))
    return X, X.sum(axis=1) + np.maximum(1 + spread * X.sum(axis=1), 0) * rng.normal(size=120)


def test_equal_slopes_are_rejected_as_often_as_stated_on_few_rows_with_heavy_tails():
    p_values = np.array([equal_slopes_p_value("t(3) errors", index) for index in range(400)])
    assert_rate(p_values < 0.05, 0.05)
    assert_uniform(p_values)


@pytest.mark.slow
@pytest.mark.parametrize("design", [name for name in EQUAL_SLOPES if name.startswith("t(")])
def test_equal_slopes_are_rejected_in_three_to_seven_percent_of_samples(design):
    """On this many samples, the bounds are 5% ± 2."""
    assert_rate([equal_slopes_p_value(design, index) < 0.05 for index in range(1500)], 0.05)


@pytest.mark.slow
def test_default_tests_have_their_size_where_the_wald_form_does_not():
    fits = [eq.smoothed_qr(*shift(seed), NINE) for seed in range(200)]
    assert_uniform([fit.equal_slopes_test()["p_value"] for fit in fits])
    assert_uniform([fit.wald_test(NAMES, 1)["p_value"][0] for fit in fits])
    assert_uniform([fit.wald_test(NAMES[:2], 1)["p_value"][4] for fit in fits])
    assert np.mean([fit.equal_slopes_test(kind="sandwich")["p_value"] < 0.05 for fit in fits]) > 0.2


def test_the_score_test_of_all_slopes_is_the_classical_one():
    """With every slope given, it is the regression of the residuals' signs on X, whatever the densities."""
    X, y = shift(0)
    residual = y - X.sum(axis=1)
    explained = np.linalg.qr(X - X.mean(axis=0))[0].T @ (0.25 - (residual < np.quantile(residual, 0.25)))
    found = eq.qr(X, y, LEVELS).wald_test(NAMES, 1)
    assert found["statistic"][0] == pytest.approx(explained @ explained / (0.25 * 0.75), rel=0.25)
    assert found["df"][0] == 4


@pytest.mark.parametrize(
    "model",
    [eq.smoothed_qr, eq.reduced_rank_qr, eq.bayes_qr, eq.envelope_qr, partial(eq.envelope_qr, dim=3)],
    ids=["smoothed", "reduced rank", "bayes", "envelope", "given dim"],
)
def test_every_model_has_the_same_default_joint_tests(model):
    fit, plain = model(X, Y, LEVELS), eq.qr(X, Y, LEVELS)
    pd.testing.assert_frame_equal(fit.equal_slopes_test(), plain.equal_slopes_test())
    pd.testing.assert_frame_equal(fit.wald_test(NAMES, 0.3), plain.wald_test(NAMES, 0.3))


def test_a_huge_effect_on_a_few_rows_is_not_missed():
    rare = np.arange(120) < 5
    fit = eq.qr(np.c_[X[:, :3], rare], np.random.default_rng(0).normal(size=120) + 1000 * rare, LEVELS)
    assert (fit.wald_test(NAMES)["p_value"] < 1e-10).all()


def test_at_rank_one_equal_slopes_have_one_degree_of_freedom_for_each_further_level():
    fit = eq.reduced_rank_qr(X, Y, LEVELS, rank=1)
    assert fit.equal_slopes_test()["df"][0] == fit.equal_slopes_test(kind="kernel")["df"][0] == 1


@pytest.mark.slow
def test_at_rank_one_equal_slopes_are_equal_loadings():
    def tests(spread, count):
        fits = (eq.reduced_rank_qr(*shift(seed, spread), (0.1, 0.5, 0.9), rank=1) for seed in range(count))
        return pd.concat(fit.equal_slopes_test() for fit in fits)

    null = tests(0, 100)
    assert (null["df"] == 2).all()
    assert_uniform(null["p_value"])
    assert (tests(0.25, 30)["p_value"] < 0.05).mean() > 0.7


CLUSTERS = np.arange(120) % 6
FITS = {
    "qr": lambda: eq.qr(X, Y, LEVELS),
    "six clusters": lambda: eq.qr(X, Y, LEVELS).bootstrap(200, cluster=CLUSTERS),
    "averaged": lambda: eq.reduced_rank_qr(X, Y, LEVELS),
    "composite": lambda: eq.composite_qr(X, Y, LEVELS),
    "bayes": lambda: eq.bayes_qr(X, Y, LEVELS),
    "clustered jackknife": lambda: eq.bayes_qr(X, Y, LEVELS).jackknife(cluster=CLUSTERS),
}


@pytest.mark.parametrize("name", FITS)
def test_a_test_agrees_with_its_interval(name):
    fit = FITS[name]()
    for kind in set(fit.kinds) - {"posterior"}:
        for limit in fit.conf_int(0.9, kind)[1, 2]:
            assert fit.wald_test("x2", limit, kind)["p_value"][1] == pytest.approx(0.1)
    assert fit.wald_test("x2", fit.conf_int()[0, 2, 0])["p_value"][0] == pytest.approx(0.05)


def test_a_bootstrap_test_is_hotellings():
    fit = eq.qr(X, Y, LEVELS).bootstrap(30)
    slopes = fit.coef[0]
    statistic = slopes @ np.linalg.solve(np.cov(fit.replicates[:, 0, 1:].T), slopes)
    found = fit.wald_test(NAMES).iloc[0]
    assert found["statistic"] == pytest.approx(statistic)
    assert found["p_value"] == pytest.approx(stats.f.sf(statistic * 26 / (29 * 4), 4, 26))


def test_too_few_replicates_or_clusters_are_refused():
    fit = eq.qr(X, Y, LEVELS)
    with pytest.raises(eq.InputError, match=r"8 bootstrap replicates are too few.*at least 20"):
        fit.bootstrap(8).equal_slopes_test()
    with pytest.raises(eq.InputError, match="about 3 independent clusters"):
        fit.bootstrap(200, cluster=np.arange(120) % 3).wald_test(NAMES)


def test_a_violated_restriction_is_never_dropped():
    across = np.zeros((2, 8))
    across[0, [0, 4]], across[1, 1] = (1, -1), 1
    common = eq.composite_qr(X, Y, LEVELS)
    assert common.wald_test(across, [0, common.coef[0, 1]]).iloc[0].tolist() == pytest.approx([0, 1, 1])
    assert common.wald_test(across, [100, common.coef[0, 1]])["p_value"][0] == 0
    # One slope cannot have two values, though the second restriction adds no variance.
    for kind in "robust", "nid":
        assert eq.qr(X, Y, LEVELS).wald_test(["x0", "x0"], [0, 1], kind)["p_value"][0] == 0


def test_a_low_rank_accepts_its_true_slopes_and_rejects_others_off_its_surface():
    fit = eq.reduced_rank_qr(*shift(1), LEVELS, rank=1)
    assert fit.wald_test(np.eye(8), 1, "kernel")["p_value"][0] > 1e-3
    across = np.outer([1, -1], [1, -1, 1, -1]).ravel()
    assert fit.wald_test(np.eye(8), fit.coef.ravel() + across, "kernel")["p_value"][0] < 1e-6
    (first, second), factor = fit.loadings[0], fit.factors[:, 0]
    off_the_surface = np.kron([second, -first], [factor[1], -factor[0], 0, 0])
    assert fit.wald_test(off_the_surface, 1000, "kernel")["p_value"][0] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["weights", "tobit"])
def test_size_under_censoring(censoring):
    def censored(seed):
        X, y = shift(seed)
        return eq.bayes_qr(X, np.maximum(y, -2), LEVELS, censor=(-2, None), censoring=censoring)

    fits = [censored(seed) for seed in range(100)]
    assert_uniform([fit.equal_slopes_test()["p_value"] for fit in fits])
    assert_uniform([fit.wald_test(NAMES, 1)["p_value"][0] for fit in fits])
