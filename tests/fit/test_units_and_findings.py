"""The averaged envelopes in both units, and what their printed fits say."""

import re
from functools import cache

import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.signal import lfilter

import eqrjax as eq
from eqrjax._models.bayes.diagnostics import diagnose
from eqrjax._models.bayes.sampling import Drawn
from eqrjax._models.bayes_envelope import mixtures
from eqrjax.core._selection import averaging
from tests.support import LEVELS, slow_case

LOADINGS = np.array([4, 2, 0.5, 0.25])
either_model = pytest.mark.parametrize("model", [eq.envelope_qr, slow_case(eq.bayes_envelope_qr)])


def data(units, seed=0, n=120):
    """Return predictors with an envelope of dimension 1 in these units."""
    generator = np.random.default_rng(seed)
    loadings = LOADINGS if units == "given" else np.full(4, 1.5)
    X = generator.normal(size=(n, 1)) * loadings + generator.normal(size=(n, 4))
    y = X @ loadings / (2 if units == "given" else 6) + generator.normal(size=n)
    return X * (1 if units == "given" else np.array([1, 30, 0.1, 5])), y


@cache
def fitted(model, units):
    return model(*data(units), LEVELS)


def test_of_two_candidates_with_one_dimension_only_the_better_has_weight():
    sizes = np.array([0, 1, 1, 2, 2, 10])
    weights = averaging.weights(np.array([500, 3, -8, -7, -7, 0]), sizes)
    assert list(weights > 0) == [False, False, True, True, False, True]


@either_model
@pytest.mark.parametrize("units", ["given", "standard"])
def test_the_weight_goes_to_the_units_that_hold_the_envelope(model, units):
    fit = fitted(model, units)
    smallest = fit.selection.query("dim == 1 and weight > 0")
    assert list(smallest["standardized"]) == [units == "standard"] * 2
    assert smallest["weight"].min() > 0.1
    assert f"on dim 1 in {units} units" in repr(fit)
    assert f"  {model.__name__}(..., dim=1, standardize={units == 'standard'})" in repr(fit)


def test_the_printed_fit_says_when_every_envelope_is_rejected():
    """The slopes have an equal part in each of four principal directions, whose variances are far apart."""
    generator = np.random.default_rng(0)
    scores = generator.normal(size=(120, 4)) * [27, 9, 3, 1]
    X, y = scores @ hadamard(4), scores.sum(axis=1) + 0.1 * generator.normal(size=120)
    printed = repr(eq.envelope_qr(X, y, LEVELS))
    assert "reject every envelope, in either units" in printed
    assert re.findall(r"gain ([\d.]+);", printed) == ["1.0", "1.0"]


def test_no_effect_points_to_no_envelope():
    X, _ = data("given")
    assert "cannot be told from zero" in repr(
        eq.envelope_qr(X, np.random.default_rng(1).normal(size=120), LEVELS)
    )


def test_the_average_is_the_weighted_mean_of_fits_in_their_own_units():
    X, y = data("given")
    fit = fitted(eq.envelope_qr, "given")
    table = fit.selection.query("tau == 0.25 and weight > 0 and dim < 4")
    parts = [
        eq.envelope_qr(X, y, LEVELS, dim=[dim, 3], standardize=scaled)
        for dim, scaled in zip(table["dim"], table["standardized"], strict=True)
    ]
    full = (1 - table["weight"].sum()) * eq.smoothed_qr(X, y, LEVELS).coef[0]
    np.testing.assert_allclose(
        fit.coef[0], table["weight"] @ [part.coef[0] for part in parts] + full, atol=1e-6
    )
    assert fit.dim[0] == 1
    np.testing.assert_allclose(fit.basis[0], parts[0].basis[0], atol=1e-6)
    tests = (each.overidentification_test()["statistic"][0] for each in (fit, parts[0]))
    assert next(tests) == pytest.approx(next(tests), rel=1e-5)


@pytest.mark.slow
def test_a_bayesian_average_keeps_the_units_of_its_heaviest_part():
    fit = fitted(eq.bayes_envelope_qr, "given")
    alone = eq.bayes_envelope_qr(*data("given"), LEVELS, dim=1, standardize=False)
    assert fit.dim[0] == 1
    np.testing.assert_allclose(fit.basis[0], alone.basis[0], atol=0.01)
    variances = (each.predictor_draws(0.25)["omega1"].mean() for each in (fit, alone))
    assert next(variances) == pytest.approx(next(variances), rel=0.03)


@either_model
def test_both_units_are_saved(model, tmp_path):
    fit = fitted(model, "given")
    fit.save(tmp_path / "fit.eqr")
    loaded = eq.load(tmp_path / "fit.eqr")
    assert repr(loaded) == repr(fit)
    np.testing.assert_array_equal(loaded.basis[0], fit.basis[0])
    assert "given" in "".join(label.get_text() for label in fit.plot_selection().axes[0].get_xticklabels())


@pytest.mark.parametrize("options", [{"dim": [1, 3]}, {"rule": "best"}])
def test_a_single_dimension_is_standardised(options):
    default, scaled = (
        eq.envelope_qr(*data("given"), LEVELS, **options, **more) for more in ({}, {"standardize": True})
    )
    np.testing.assert_array_equal(default.coef, scaled.coef)
    assert "Weights, and" not in repr(default)


@pytest.mark.slow
def test_a_prior_on_the_scaled_predictors_keeps_them_scaled():
    fit = eq.bayes_envelope_qr(*data("given"), LEVELS, prior=eq.Prior(eta_precision=0.01))
    assert "standardized" not in fit.selection


@either_model
def test_units_of_absurdly_unlike_size_do_no_harm(model):
    X, y = data("standard")
    units = np.array([1e-30, 1, 1, 1e30])
    fit, usual = model(X * units, y, LEVELS), fitted(model, "standard")
    assert fit.converged.all() and "Weights, and" in repr(fit) and "nan" not in repr(fit)
    assert (np.abs(fit.coef * units - usual.coef) < usual.se).all()


def test_a_misspelt_standardize_is_refused():
    with pytest.raises(eq.InputError, match="standardize must be"):
        eq.envelope_qr(*data("given"), standardize="both")


def test_hopeless_dimensions_are_not_sampled_unless_they_are_listed():
    assert 0 not in set(fitted(eq.bayes_envelope_qr, "given").selection["dim"])
    assert 0 in set(eq.bayes_envelope_qr(*data("given"), LEVELS, dims=[0]).selection["dim"])


def test_the_mixing_of_an_average_is_that_of_its_mean():
    """A slow part and a quick one, against the spread of the mixture's mean over 400 runs."""
    generator, shares, lengths = np.random.default_rng(0), np.array([0.3, 0.7]), (300, 700)

    def chains(runs, length, memory):
        noise = generator.normal(size=(runs, 4, 100 + length, 1))
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=2)[:, :, 100:]

    runs = chains(400, lengths[0], 0.9), chains(400, lengths[1], 0.2)
    true_ess = 1 / np.concatenate(runs, axis=2).mean(axis=(1, 2)).var()
    found = [
        mixtures._mixing_of_average([Drawn(part[j], None, None) for part in runs], shares, 4000)
        for j in range(30)
    ]
    assert np.mean([ess for _, ess, _ in found]) == pytest.approx(true_ess, rel=0.25)
    stuck = runs[0][0] + 3 * np.arange(4)[:, None, None]
    rhat, _, _ = mixtures._mixing_of_average(
        [Drawn(each, None, None) for each in (stuck, runs[1][0])], shares, 4000
    )
    assert found[0][0] < 1.02 < 1.1 < rhat < diagnose(stuck[None])[0]


@pytest.mark.slow
def test_the_printed_gains_are_those_of_repeated_samples():
    errors, printed, promised = [], [], []
    for seed in range(150):
        X, y = data("given", seed, 300)
        fit = eq.envelope_qr(X, y, 0.5)
        fits = eq.smoothed_qr(X, y, 0.5), fit, eq.envelope_qr(X, y, 0.5, dim=1, standardize=False)
        errors.append([np.square((each.coef - LOADINGS / 2) * X.std(axis=0)).sum() for each in fits])
        printed.append(1 / float(re.search(r"gain ([\d.]+);", repr(fit))[1]))
        promised.append(1 / fit._findings.gain_if_assumed(1, False))
    full, averaged, assumed = np.mean(errors, axis=0)
    assert np.mean(printed) == pytest.approx(averaged / full, rel=0.25)
    assert np.mean(promised) == pytest.approx(assumed / full, rel=0.3)
    assert averaged / full < 0.8
