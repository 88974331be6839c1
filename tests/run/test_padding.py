"""Padded rows change no answer, and let nearby sizes share their programs."""

import numpy as np
import pytest

import eqrjax as eq
from eqrjax._run import batch, padding, programs
from tests.support import LEVELS, estimates, monte_carlo_z, simulate, wide

pytestmark = pytest.mark.filterwarnings("ignore::eqrjax.EqrjaxWarning")

SHORT = {"draws": 20, "warmup": 20}
MODELS = {
    "qr": lambda X, y: eq.qr(X, y, LEVELS),
    "ties": lambda X, y: eq.qr(1.0 * (X > 0), y.round(), LEVELS),
    "smoothed": lambda X, y: eq.smoothed_qr(X, y, LEVELS),
    "composite": lambda X, y: eq.composite_qr(X, y, LEVELS),
    "penalized": lambda X, y: eq.penalized_qr(X, y, LEVELS),
    "reduced rank": lambda X, y: eq.reduced_rank_qr(X, y, LEVELS),
    "density gmm": lambda X, y: eq.reduced_rank_qr(X, y, LEVELS, rank=1, method="density_gmm"),
    "envelope": lambda X, y: eq.envelope_qr(X, y, LEVELS),
    "envelope of 2": lambda X, y: eq.envelope_qr(X, y, LEVELS, dim=2),
    "pls": lambda X, y: eq.pls_qr(X, y, LEVELS),
    "auto": lambda X, y: eq.auto_qr(X, y, LEVELS),
    "wide": lambda X, y: eq.auto_qr(*wide(n=len(y) // 3), LEVELS),
    "directional": lambda X, y: eq.directional_qr(X[:, :2], X[:, 2:], tau=[0.1, 0.2], directions=8),
    "bayes": lambda X, y: eq.bayes_qr(X, y, LEVELS, **SHORT),
    "bayes envelope": lambda X, y: eq.bayes_envelope_qr(X, y, LEVELS, dim=2, **SHORT),
}
QUICK = "qr", "ties", "smoothed", "penalized", "bayes"
NAMES = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in MODELS]


def unpadded(monkeypatch, fit):
    with monkeypatch.context() as patch:
        patch.setattr(padding, "_FINEST_STEP", 1)
        return fit()


@pytest.mark.parametrize("name", [name for name in NAMES if name.values[0] != "bayes envelope"])
def test_the_answer_is_that_of_no_padding(monkeypatch, name):
    def fit():
        found = MODELS[name](*simulate(n=100))
        return found.summary().drop(columns=["term"]).select_dtypes("number").to_numpy()

    np.testing.assert_allclose(fit(), unpadded(monkeypatch, fit), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["gibbs", "collapsed"])
def test_other_samplers_differ_only_by_chance(monkeypatch, sampler):
    X, y = simulate(n=100)

    def fit():
        if sampler == "gibbs":
            return eq.bayes_qr(
                X, np.maximum(y, -3), LEVELS, sampler=sampler, censor=(-3, None), censoring="tobit"
            )
        return eq.bayes_envelope_qr(X, y, LEVELS, dim=2)

    assert np.abs(monte_carlo_z(fit(), unpadded(monkeypatch, fit))).max() < 4.5


@pytest.mark.parametrize("name", NAMES)
def test_nearby_sizes_share_every_program(name):
    repr(MODELS[name](*simulate(n=120)))
    known = set(programs._programs)
    repr(MODELS[name](*simulate(n=117)))
    assert set(programs._programs) <= known


def test_a_row_of_no_weight_is_as_good_as_absent_even_among_ties():
    X, y = simulate()
    X, y = 1.0 * (X > 0), y.round()
    weights = np.arange(120) % 6 > 0
    expected = eq.qr(X[weights], y[weights], LEVELS)
    X[0] = 1e9
    np.testing.assert_allclose(
        estimates(eq.qr(X, y, LEVELS, weights=weights)), estimates(expected), atol=1e-5
    )


def test_sizes_are_few_and_waste_little():
    assert len({padding.padded_size(n) for n in range(200, 300)}) == 2
    assert all(n <= padding.padded_size(n) <= max(1.125 * n, n + 63) for n in range(1, 10**6, 997))
    assert len({batch.block_size(count, 1000) for count in range(1, 100)}) <= 8
