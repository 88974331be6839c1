"""``cluster=`` and ``lags=`` on the fitting functions."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import eqrjax as eq
from eqrjax.core._inference.dependence import Dependence, degrees_of_freedom, own_effects
from eqrjax.core._inference.sample import Whitened
from tests.support import LEVELS, simulate, slow_case

pytestmark = pytest.mark.filterwarnings("ignore:The data reject")

X, Y = simulate()
ROWS = np.arange(120)
SCHOOL = ROWS // 5
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y, school=[f"s{j}" for j in SCHOOL], year=ROWS % 20)
FORMULA = "y ~ a + b + c + d"
# Forty rows, each given three times. Errors that take the copies as independent are too small by √3.
COPIED = ROWS // 3

MODELS = {
    "qr": eq.qr,
    "smoothed": eq.smoothed_qr,
    "composite": eq.composite_qr,
    "rank 1": partial(eq.reduced_rank_qr, rank=1),
    "bayes": eq.bayes_qr,
    "penalized": partial(eq.penalized_qr, alpha=0.001),
    "directional": lambda X, y, tau, **options: eq.directional_qr(
        np.c_[y, X[:, 0]], X[:, 1:], directions=4, **options
    ),
}
SLOW_MODELS = {
    "envelope": partial(eq.envelope_qr, dim=[2, 4]),
    "averaged envelope": eq.envelope_qr,
    "averaged rank": eq.reduced_rank_qr,
    "bayes envelope": partial(eq.bayes_envelope_qr, dim=2),
    "pls": partial(eq.pls_qr, dim=4),
    "auto": eq.auto_qr,
    "bayes directional": partial(MODELS["directional"], method="bayes"),
}


@pytest.mark.parametrize("name", [*MODELS, *(slow_case(name) for name in SLOW_MODELS)])
def test_every_kind_sees_through_copied_rows_and_no_estimate_moves(tmp_path, name):
    model = partial((MODELS | SLOW_MODELS)[name], X[COPIED], Y[COPIED], LEVELS)
    plain, clustered = model(), model(cluster=COPIED)
    np.testing.assert_array_equal(clustered.coef, plain.coef)
    for kind in set(clustered.kinds) - {"posterior"}:
        ratio = (clustered.summary(kind=kind)["se"] / plain.summary(kind=kind)["se"]).median()
        # Leverage adds about a fifth to √3. A move from the unrestricted fit adds the same to both errors.
        assert (1.1 if kind == "robust" else 1.4) < ratio < 2.6, kind
    if "posterior" in clustered.kinds:
        with pytest.warns(eq.EqrjaxWarning, match="posterior takes the rows as independent"):
            clustered.summary(kind="posterior")
    assert "allow for dependence within 40 clusters" in repr(clustered)
    clustered.save(tmp_path / "fit.eqr")
    np.testing.assert_array_equal(eq.load(tmp_path / "fit.eqr").conf_int(), clustered.conf_int())


def test_the_smoothed_sandwich_is_the_textbook_one_with_leverage():
    fit = eq.smoothed_qr(X, Y, 0.3, cluster=SCHOOL)
    design = np.c_[np.ones(120), X]
    residual = Y - fit.predict()
    hessian = design.T * stats.norm.pdf(residual, scale=fit.bandwidth) @ design
    influence = np.linalg.solve(hessian, design.T * (0.3 - stats.norm.cdf(-residual / fit.bandwidth))).T
    sums = []
    for school in range(24):
        own = school == SCHOOL
        leverage = np.linalg.solve(design.T @ design, design[own].T @ design[own])
        sums.append((np.eye(5) + leverage) @ influence[own].sum(axis=0))
    np.testing.assert_allclose(fit.cov("sandwich"), np.transpose(sums) @ sums * 24 / 23, rtol=1e-3)


def test_analytic_errors_are_near_the_bootstraps():
    rng = np.random.default_rng(0)
    school = np.arange(2000) // 10
    values = rng.normal(size=(2000, 3)) + rng.normal(size=(200, 3))[school]
    for options in {"cluster": school}, {"lags": 29}:
        fit = eq.qr(values[:, :2], values[:, 2], LEVELS, **options)
        resampled = fit.bootstrap(400, method="multiplier")
        assert "allow for dependence" in repr(resampled)
        assert 0.88 < (fit.se / resampled.se).mean() < 1.2
        assert (fit.se / eq.qr(values[:, :2], values[:, 2], LEVELS).se).mean() > 1.4


def test_unequal_clusters_count_as_fewer():
    def dof(sizes):
        codes = np.repeat(np.arange(len(sizes)), sizes)
        design = Whitened(np.empty((len(codes), 0)), np.ones(len(codes)))
        return degrees_of_freedom(design, design.transform, Dependence.of(codes), None).item()

    assert dof([5] * 24) == pytest.approx(23)
    assert dof([1] * 20 + [50, 50]) == pytest.approx(120**2 / (20 + 2 * 50**2) - 1)


def test_own_effects_are_the_span_of_the_dummies():
    dummies = np.eye(24)[SCHOOL]
    design = Whitened(np.c_[X, dummies[:, 1:]], np.ones(120))
    own = own_effects(design, Dependence.of(SCHOOL))
    np.testing.assert_allclose(design.columns.T @ own @ design.columns, dummies @ dummies.T / 5, atol=1e-9)
    assert own_effects(Whitened(X, np.ones(120)), Dependence.of(SCHOOL)) is None


def test_clusters_that_are_also_fixed_effects():
    plain, clustered = (eq.qr("y ~ a + b + school", FRAME, 0.5, cluster=name) for name in (None, "school"))
    assert "own effects" in repr(clustered)
    # The rows are independent, so every interval should be near the ordinary one.
    assert (np.abs(np.log(np.diff(clustered.conf_int()) / np.diff(plain.conf_int()))) < np.log(2.5)).all()


def test_a_joint_test_of_the_clusters_own_effects_has_power():
    shifted = FRAME.assign(y=FRAME["y"] + 9 * (SCHOOL % 3))
    null, false = (
        eq.qr("y ~ a + b + c + d + school", frame, 0.5, cluster="school")
        .wald_test("school")["p_value"]
        .item()
        for frame in (FRAME, shifted)
    )
    assert false < 1e-4 < 0.01 < null


def test_names_values_and_pairs_agree():
    named = eq.qr(FORMULA, FRAME, LEVELS, cluster=["school", "year"])
    np.testing.assert_allclose(named.se, eq.qr(X, Y, LEVELS, cluster=np.c_[SCHOOL, ROWS % 20]).se)
    assert "24 by 20 clusters" in eq.table(named)
    assert "within 3 lags" in repr(eq.qr(X, Y, LEVELS, lags=3))


def test_a_row_without_a_label_is_missing():
    gaps = FRAME.assign(school=FRAME["school"].mask(ROWS < 2))
    with pytest.raises(eq.InputError, match=r"2 of 120 rows have a missing value.*'school'"):
        eq.qr(FORMULA, gaps, LEVELS, cluster="school")
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 2"):
        fit = eq.qr(FORMULA, gaps, LEVELS, cluster=gaps["school"], missing="drop")
    np.testing.assert_allclose(fit.se, eq.qr(FORMULA, FRAME[2:], LEVELS, cluster="school").se)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "school", "lags": 2}, "cluster or lags, not both"),
        ({"cluster": "nothing"}, "not a column of labels"),
        ({"cluster": SCHOOL[1:]}, "one entry for each of the 120 rows"),
        ({"cluster": 0 * SCHOOL}, "single label"),
        ({"cluster": ("school", "year", "a")}, "one set of labels or two, not 3"),
        ({"lags": -1}, "lags must be"),
        ({"lags": 40}, "from 0 to 39"),
        ({"lags": 2, "se": "rank"}, "takes the rows as independent"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.qr(FORMULA, FRAME, LEVELS, **options)


def test_few_clusters_or_runs_draw_a_warning():
    for options, message in (
        ({"cluster": ROWS % 19}, "only 19 clusters"),
        ({"lags": 9}, "only 12 runs of 10 rows"),
    ):
        with pytest.warns(eq.EqrjaxWarning, match=message):
            eq.qr(X, Y, LEVELS, **options)
    with warnings.catch_warnings(action="error", category=eq.EqrjaxWarning):
        assert "rank" not in eq.qr(X, Y, LEVELS, cluster=ROWS % 20).kinds


def dependent_rows(seed, design):
    rng = np.random.default_rng(seed)
    if design == "lags":
        return signal.lfilter([1], [1, -0.8], rng.normal(size=(500, 4)), axis=0)[100:], {"lags": 19}
    rows, columns = np.divmod(np.arange(400), 20)
    if design == "unequal":
        rows = np.repeat(np.arange(20), [5] * 12 + [20] * 5 + [80] * 3)
    values = rng.normal(size=(400, 4)) + rng.normal(size=(20, 4))[rows]
    if design == "two-way":
        return values + rng.normal(size=(20, 4))[columns], {"cluster": (rows, columns)}
    return values, {"cluster": rows}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clusters", "unequal", "two-way", "lags"])
@pytest.mark.parametrize("model", [eq.qr, eq.smoothed_qr])
def test_size_with_twenty_clusters_or_runs(model, design):
    single, joint = [], []
    for seed in range(600):
        values, dependence = dependent_rows(seed, design)
        fit = model(values[:, :3], values[:, 3], [0.1, 0.5, 0.9], **dependence)
        single.append(fit.conf_int().prod(axis=2) > 0)
        joint.append(fit.wald_test(list(fit.names))["p_value"] < 0.05)
    # The shares have Monte Carlo errors of about 0.004 and 0.006.
    assert 0.025 < np.mean(single) < 0.07
    assert 0.02 < np.mean(joint) < 0.08
