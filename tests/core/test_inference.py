"""`core.inference` and `core.predict`: the fitting functions' numbers, under the caller's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import eqrjax as eq
from eqrjax import core
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.distributions import critical_value
from tests.support import simulate, slow_case

pytestmark = pytest.mark.filterwarnings("ignore:The data reject")

X, Y = simulate()
TAUS = np.array([0.75, 0.25, 0.5])
DIRECTION = np.array([1.0, -2.0])
ROWS = np.arange(len(Y))
SAMPLES = {
    "independent": {},
    "counted": {"weights": ROWS % 3},
    "sampled": {"weights": 1 + ROWS % 4, "weight_type": "sampling"},
    "clusters": {"cluster": 1000 - 7 * (ROWS % 24)},
    "two-way": {"cluster": (ROWS % 24, ROWS // 6)},
    "lags": {"lags": 4},
}


def of_one_response(name, tau, given=None, in_shell=None, to_infer=None):
    def by_core(weights=None, **sample):
        fit = getattr(core, name)(X, Y, tau, weights=weights, **given or {})
        return core.inference(fit, X, Y, tau, weights, level=0.9, **sample, **to_infer or {})

    return by_core, lambda **sample: getattr(eq, name)(X, Y, tau, **given or {}, **in_shell or {}, **sample)


def directional(weights=None, **sample):
    fit = core.directional_qr(X[:, :2], X[:, 2:], 0.2, DIRECTION, weights=weights)
    return core.inference(fit, X[:, 2:], X[:, :2], 0.2, weights, level=0.9, direction=DIRECTION, **sample)


AS_GIVEN = {"standardize": False}
ORIGIN = {"intercept": False}
DENSITY = {"method": "density_gmm"}
MODELS = {
    "exact": of_one_response("qr", 0.31),
    "origin": of_one_response("qr", 0.31, ORIGIN, to_infer=ORIGIN),
    "smoothed": of_one_response("smoothed_qr", 0.31),
    "bandwidth": of_one_response("smoothed_qr", 0.31, {"bandwidth": 2.0}),
    "composite": of_one_response("composite_qr", TAUS + 0.013),
    "rank 1": of_one_response("reduced_rank_qr", TAUS, {"rank": 1}),
    "check loss": of_one_response("reduced_rank_qr", TAUS + 0.013, {"rank": 2, "method": "check_loss"}),
    "density": of_one_response("reduced_rank_qr", TAUS, {"rank": 2} | DENSITY, to_infer=DENSITY),
    "envelope": of_one_response("envelope_qr", 0.31, {"dim": 2}, AS_GIVEN),
    "kept": of_one_response("envelope_qr", 0.31, {"dim": 0, "keep": (1,)}, AS_GIVEN, {"keep": (1,)}),
    "full": of_one_response("envelope_qr", 0.31, {"dim": 4}, AS_GIVEN),
    "directional": (
        directional,
        lambda **sample: eq.directional_qr(X[:, :2], X[:, 2:], tau=0.2, directions=[DIRECTION], **sample),
    ),
}
QUICK = [("exact", "independent"), ("exact", "two-way"), ("exact", "lags")]
SLOW = [(model, sample) for model in MODELS for sample in ("independent", "clusters")] + [
    ("composite", "lags")
]
SLOW += [(model, sample) for model in ("exact", "rank 1") for sample in ("counted", "sampled", "lags")]


@pytest.mark.parametrize(
    ("model", "sample"),
    QUICK + [slow_case(*case) for case in SLOW if case not in QUICK],
)
def test_gives_what_the_fitting_function_gives(x64, model, sample):
    by_core, by_shell = MODELS[model]
    options = SAMPLES[sample]
    if sample == "sampled":
        # The core's fits read weights as counts, and a bandwidth depends on their total.
        weights = options["weights"]
        options = options | {"weights": weights * weights.sum() / np.square(weights).sum()}
    found, fit = by_core(**options), by_shell(**options)
    terms = slice(1, None) if model == "origin" else slice(None)
    table = fit.summary(0.9)
    # The fitting function stops a smoothed fit at a ten-thousandth of a standard error.
    tolerance = 1e-3 * table["se"].max()
    for name in "se", "lower", "upper":
        np.testing.assert_allclose(getattr(found, name)[..., terms].ravel(), table[name], atol=tolerance)
    np.testing.assert_allclose(
        found.cov, fit.cov().reshape(found.cov.shape), atol=tolerance * table["se"].max()
    )


@pytest.mark.slow
def test_an_envelopes_errors_do_not_depend_on_the_rounding_of_its_intercept(x64):
    tau = 37 / (len(Y) - 1)
    fit = core.envelope_qr(X, Y, tau, dim=2)
    assert np.abs(Y - core.predict(fit, X)).min() < 1e-13
    nudged = (fit._replace(intercept=fit.intercept + nudge) for nudge in (-1e-12, 1e-12))
    np.testing.assert_allclose(*(core.inference(each, X, Y, tau).se for each in nudged), rtol=1e-9)


def test_float32_is_near_float64():
    # In 32 bits these codes would all be zero.
    found = core.inference(core.qr(X, Y, 0.31), X, Y, 0.31, cluster=ROWS % 24 * 2**32)
    assert found.se.dtype == np.float32
    np.testing.assert_allclose(found.se[1:], eq.qr(X, Y, 0.31, cluster=ROWS % 24).se, rtol=0.01)


def test_a_perfect_fit_has_no_errors(x64):
    line = X.sum(axis=1)
    assert np.isnan(core.inference(core.qr(X, line, 0.31), X, line, 0.31, level=0.9).se).all()


def generate(key, share):
    """Return 50 clusters of 10 rows. This share of each variable's variance is common to a cluster."""
    own, common = jax.random.split(key)
    values = jnp.sqrt(1 - share) * jax.random.normal(own, (500, 3))
    values += jnp.sqrt(share) * jax.random.normal(common, (50, 3)).repeat(10, axis=0)
    return values[:, :2], values[:, :2].sum(axis=1) + values[:, 2]


FITS = {
    "exact": (core.qr, 0.75),
    "smoothed": (core.smoothed_qr, 0.75),
    "composite": (core.composite_qr, TAUS),
    "rank 1": (lambda *data: core.reduced_rank_qr(*data, rank=1), TAUS),
    "envelope": (lambda X, y, tau: core.envelope_qr(X, y, tau, dim=1), 0.75),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", FITS)
def test_a_thousand_sets_are_fitted_and_covered_in_one_jit(x64, model):
    function, tau = FITS[model]

    def covers(key, share, cluster):
        X, y = generate(key, share)
        # The slopes, which are then one and zero, lie along the predictor of larger variance.
        X, y = X * jnp.array([2, 1]), y + X[:, 0] - X[:, 1]
        found = core.inference(function(X, y, tau), X, y, tau, cluster=cluster)
        truth = jnp.array([1, 0])
        return ((found.lower[..., 1:] < truth) & (truth < found.upper[..., 1:])).mean()

    def coverage(share, cluster):
        keys = jax.random.split(jax.random.key(0), 1000)
        return jax.jit(jax.vmap(lambda key: covers(key, share, cluster)))(keys).mean()

    plain, clustered = coverage(0.0, None), coverage(0.5, jnp.arange(500) // 10)
    # Quantreg's kernel is here about 0.6 of the errors' sd. That flattens their density by √(1 + 0.6²), so
    # that intervals on it should cover 97.8%.
    least, most = (0.95, 0.99) if model in ("composite", "rank 1") else (0.93, 0.97)
    assert least < plain < most
    assert least < clustered < most
    assert coverage(0.5, None) < 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ROWS, "lags": 2}, "not both"),
        ({"cluster": ROWS[1:]}, "one or two codes for each of the 120 rows"),
        ({"cluster": ROWS + 1e8}, "integer codes"),
        ({"level": 95}, "between 0 and 1"),
        ({"lags": 40}, "below a third"),
        ({"weight_type": "survey"}, "weight_type must be"),
        ({"tau": TAUS}, "tau has shape"),
        ({"y": Y[1:]}, "a row for each"),
        ({"X": X[:, 1:]}, "the fit's 4 columns"),
        ({"weights": ROWS[1:]}, "a number for each of the 120 rows"),
        ({"fit": core.QRFit(np.zeros(2), np.zeros((2, 4)), np.ones(2, bool), 0)}, "Apply jax.vmap"),
        (
            {"fit": core.DirectionalFit(0.0, np.ones(2), np.zeros(4), True), "y": X[:, :2]},
            "need its direction",
        ),
        ({"fit": core.EnvelopeFit(0.0, np.ones(4), np.eye(3, 1), 0.0, 1.0, True)}, "Pass the keep"),
    ],
)
def test_mistakes_are_refused_while_tracing(options, message):
    with pytest.raises(ValueError, match=message):
        core.inference(**{"fit": core.QRFit(0.0, np.zeros(4), True, 0), "X": X, "y": Y, "tau": 0.5} | options)


def test_a_fit_with_no_errors_is_refused():
    with pytest.raises(TypeError, match="cannot give errors for a Position"):
        core.inference(core.Position(0.0, np.zeros(4), 1.0), X, Y, 0.5)
    with pytest.raises(TypeError, match="takes no clusters for a QRFit"):
        core.inference(core.QRFit(0.0, np.zeros(4), True, 0), X, Y, 0.5, clusters=ROWS)


def test_predictions_have_a_column_for_each_level(x64):
    intercepts, slopes = np.array([1.0, 2, 3]), np.arange(12.0).reshape(3, 4)
    one = core.QRFit(intercepts[0], slopes[0], True, 0)
    np.testing.assert_allclose(core.predict(one, X), 1 + X @ slopes[0])
    several = core.ReducedRankFit(intercepts, slopes, 0.0, 1.0, True)
    np.testing.assert_allclose(core.predict(several, X), intercepts + X @ slopes.T)
    parallel = core.CompositeFit(intercepts, slopes[0], True, 0)
    np.testing.assert_allclose(core.predict(parallel, X), intercepts + X @ slopes[:1].T)
    np.testing.assert_allclose(jax.grad(lambda rows: core.predict(one, rows).sum())(X)[7], slopes[0])
    with pytest.raises(ValueError, match="the fit's 4 columns"):
        core.predict(one, X[:, :3])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
def test_students_quantiles_are_scipys(x64, dtype, tolerance):
    dof = np.array([1, 1.3, 2, 2.5, 7, 19, 300, 1e7], dtype)
    for confidence in 0.5, 0.95, 0.9999:
        found = jax.jit(critical_value)(jnp.asarray(dof), confidence)
        np.testing.assert_allclose(found, stats.t.isf((1 - confidence) / 2, dof), rtol=tolerance)


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("weights", [np.ones(120), ROWS % 3.0])
def test_quantiles_are_numpys_on_ties_and_outliers(x64, as_array, weights):
    values = np.stack([Y, Y.round(), np.where(ROWS == 5, 1e300, Y), np.ones(120), np.exp(-5.0 * ROWS)])
    found = arrays.quantiles(as_array(values), as_array(weights), (0.25, 0.5, 0.75))[..., 0]
    expected = np.quantile(values, [0.25, 0.5, 0.75], axis=1, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(found, expected)
