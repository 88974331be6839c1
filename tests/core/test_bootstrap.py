import jax
import numpy as np
import pytest
from scipy import signal, stats

from eqrjax import core
from eqrjax.core._linear import bootstrap as module
from tests.support import Z_LIMIT, estimates, excess_loss, hard_problem, simulate, slow_case

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
METHODS = "multiplier", "paired"
N = 30
SIZES = np.r_[0, 0, 0, np.linspace(0.5, 4, N - 3)]
CODES = 1000 - 7 * (np.arange(N) // 3)
APART = np.abs((np.arange(N)[:, None] - np.arange(N) + N // 2) % N - N // 2)
# Each scheme's options, and the mean and the covariance of its weights.
SCHEMES = {
    "rows": ({}, np.ones(N), np.eye(N)),
    "weighted rows": ({"weights": SIZES}, SIZES, np.diag(SIZES)),
    "clusters": ({"cluster": CODES}, np.ones(N), CODES[:, None] == CODES),
    "weighted clusters": (
        {"cluster": CODES, "weights": SIZES},
        SIZES,
        np.outer(SIZES, SIZES) * (CODES[:, None] == CODES),
    ),
    "blocks": ({"block": 5}, np.ones(N), np.maximum(1 - APART / 5, 0)),
}
# Drawing a fixed number of units makes the weights of different ones negatively correlated.
UNITS = {"rows": N, "weighted rows": np.inf, "clusters": 10, "weighted clusters": 9, "blocks": 6}


@pytest.fixture
def drawn_weights(monkeypatch):
    """Return a function that does as `bootstrap`, but gives each replicate's weights in place of its fit."""

    def drawn(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(
                module, "fit_in_blocks", lambda X, y, tau, weights, _: core.QRFit(0.0, weights, True, 0)
            )
            return np.asarray(core.bootstrap.__wrapped__(*arguments, **options).coef, float)

    return drawn


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_weights_have_the_moments_of_their_scheme(drawn_weights, scheme, method):
    options, mean, covariance = SCHEMES[scheme]
    if method == "paired":
        covariance = covariance - np.outer(mean, mean) / UNITS[scheme]
    errors = drawn_weights(KEY, *simulate(0, N), 0.5, 20_000, method=method, **options) - mean
    for values in errors, errors[:, :, None] * errors[:, None, :] - covariance:
        assert (np.abs(values.mean(axis=0)) <= 5.5 * stats.sem(values)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "paired", "cluster": np.arange(1000) % 40},
        *(slow_case(each) for each in ({}, {"method": "paired"}, {"block": 10})),
    ],
)
def test_each_replicate_is_optimal_under_its_weights(drawn_weights, options):
    X, y, _ = hard_problem("heavy tails", 0, 1000)
    fits = core.bootstrap(KEY, X, y, 0.8, 21, **options)
    assert fits.converged.all()
    for found, weights in zip(estimates(fits), drawn_weights(KEY, X, y, 0.8, 21, **options), strict=True):
        assert abs(excess_loss(found, X, y, 0.8, weights)) < 1e-9


def test_replicates_do_not_depend_on_how_they_are_grouped(drawn_weights, monkeypatch):
    together = drawn_weights(KEY, *simulate(0, N), 0.5, 11)
    monkeypatch.setattr(module, "_WEIGHTS_IN_GROUP", 4 * N)
    np.testing.assert_array_equal(drawn_weights(KEY, *simulate(0, N), 0.5, 11), together)
    assert len(np.unique(together[:, 0])) == 11


def test_a_replicate_that_misses_a_category_has_not_converged(drawn_weights):
    X, y = simulate()
    X[:, 0] = np.arange(len(y)) == 0
    is_drawn = drawn_weights(KEY, X, y, 0.5, 50, method="paired")[:, 0] > 0
    assert 0 < is_drawn.sum() < 50
    np.testing.assert_array_equal(core.bootstrap(KEY, X, y, 0.5, 50, method="paired").converged, is_drawn)


def test_replicates_of_a_single_cluster_have_not_converged():
    X, y = simulate()
    rows = np.arange(len(y))
    assert core.bootstrap(KEY, X, y, 0.5, 4, cluster=rows % 2).converged.all()
    assert not core.bootstrap(KEY, X, y, 0.5, 4, cluster=rows % 1).converged.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wild"}, "method must be"),
        ({"replicates": 0}, "at least 1"),
        ({"cluster": CODES, "block": 2}, "not both"),
        ({"cluster": CODES[1:]}, "a code for each"),
        ({"cluster": (CODES, CODES)}, "For two sets of clusters"),
        ({"weights": SIZES[1:]}, "a number for each of the 30 rows"),
        ({"block": N}, "less than the 30 rows"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        core.bootstrap(KEY, *simulate(0, N), 0.5, **options)


def _dependent(rng, dependence, shape):
    values = rng.normal(size=shape)
    if dependence == "clusters":
        return values + rng.normal(size=(shape[0], shape[1] // 10)).repeat(10, axis=1)
    return signal.lfilter([1], [1, -0.7], values) if dependence == "series" else values


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dependence", "options", "covers"),
    [
        ("none", {}, True),
        ("clusters", {"cluster": np.arange(1000) // 10}, True),
        ("series", {"block": 20}, True),
        ("clusters", {}, False),
    ],
)
def test_intervals_cover_if_the_scheme_fits_the_dependence(dependence, options, covers, method):
    sets, rng = 1000, np.random.default_rng(0)
    x, noise = (_dependent(rng, dependence, (sets, 1000)) for _ in range(2))
    y = x + np.exp(0.2 * x) * noise

    def z_score(key, x, y):
        replicates = core.bootstrap(key, x[:, None], y, 0.5, method=method, **options)
        return (core.qr(x[:, None], y, 0.5).coef[0] - 1) / replicates.coef.std()

    scores = jax.lax.map(lambda each: z_score(*each), (jax.random.split(KEY, sets), x, y), batch_size=10)
    coverage = np.mean(np.abs(scores) < 1.96)
    assert abs(coverage - 0.95) < Z_LIMIT * np.sqrt(0.95 * 0.05 / sets) if covers else 0.6 < coverage < 0.88
