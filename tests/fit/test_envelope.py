import jax
import numpy as np
import optax
import pytest
from scipy import linalg, optimize, stats

import eqrjax as eq
from tests.support import LEVELS, estimates, linear_program, loss, simulate, skewed_design, with_ones

X, Y = simulate()


def envelope(X=X, y=Y, **options):
    return eq.envelope_qr(X, y, LEVELS, **({"dim": [2, 3], "standardize": False} | options))


@pytest.fixture(scope="module")
def fit():
    return envelope()


def by_scipy(tau, bandwidth):
    """Two-step GMM written out in the paper's own terms, in a chart about the leading eigenvectors."""
    n, centered = len(X), X - X.mean(axis=0)
    scatter, design = centered.T @ centered / n, with_ones(centered)

    def unpack(point, frame):
        tilt = point[3:].reshape(2, 2)
        return frame @ linalg.polar(np.vstack([np.eye(2), tilt]))[0], frame @ linalg.polar(
            np.vstack([-tilt.T, np.eye(2)])
        )[0]

    def objective(point, frame, covariance):
        basis, rest = unpack(point, frame)
        h = (
            design.T
            @ (stats.norm.cdf((design @ np.append(point[0], basis @ point[1:3]) - Y) / bandwidth) - tau)
            / n
        )
        m = (rest.T @ scatter @ basis).ravel()
        covariance = (
            np.kron(rest.T @ scatter @ rest, basis.T @ scatter @ basis) if covariance is None else covariance
        )
        return n * h @ np.linalg.solve(tau * (1 - tau) * design.T @ design / n, h) + n * m @ np.linalg.solve(
            covariance, m
        )

    frame = np.linalg.eigh(scatter)[1][:, ::-1]
    start = np.r_[Y.mean(), np.linalg.lstsq(centered @ frame[:, :2], Y)[0], np.zeros(4)]
    first = optimize.minimize(objective, start, (frame, None)).x
    basis, rest = unpack(first, frame)
    sample = np.cov(
        ((centered @ rest)[:, :, None] * (centered @ basis)[:, None, :]).reshape(n, -1).T, bias=True
    )
    normal, share = np.kron(rest.T @ scatter @ rest, basis.T @ scatter @ basis), 16 / (16 + n)
    shrunk = (1 - share) * sample + share * np.trace(np.linalg.solve(normal, sample)) / 4 * normal
    second = optimize.minimize(objective, np.r_[first[:3], np.zeros(4)], (np.hstack([basis, rest]), shrunk))
    return unpack(second.x, np.hstack([basis, rest]))[0] @ second.x[1:3], second.fun


def test_agrees_with_a_direct_implementation(fit):
    coef, objective = by_scipy(LEVELS[0], fit.bandwidth[0])
    # The two carry step two's weights to nearby subspaces differently, which is a second-order matter.
    assert (np.abs(fit.coef[0] - coef) < 0.02 * fit.se[0]).all()
    assert fit.objective[0] == pytest.approx(objective, rel=0.01)
    assert fit.intercept[0] == pytest.approx(np.quantile(Y - X @ fit.coef[0], LEVELS[0]))
    np.testing.assert_allclose(fit.basis[0] @ fit.basis[0].T @ fit.coef[0], fit.coef[0])


def test_the_extreme_dimensions_are_exact_fits():
    found, plain = envelope(dim=[0, 4]), eq.qr(X, Y, LEVELS)
    assert not found.coef[0].any()
    assert loss(Y - found.intercept[0], 0.25).sum() == pytest.approx(
        min(loss(Y - value, 0.25).sum() for value in Y)
    )
    np.testing.assert_allclose(estimates(found)[1], estimates(plain)[1], atol=1e-8)
    np.testing.assert_allclose(found.efficiency[1], 1, rtol=1e-5)
    assert list(found.overidentification_test()["p_value"].round(4)) == [0, 1]


def test_order_and_units_of_the_columns_do_not_matter():
    order, units = [2, 0, 3, 1], np.array([1e-5, 1, 1e5, -2])
    first, second = (
        envelope(standardize=True),
        envelope(((X + 3) * units)[::-1, order], 1e4 * Y[::-1], standardize=True),
    )
    np.testing.assert_allclose(second.coef, 1e4 * (first.coef / units)[:, order], rtol=1e-6)
    np.testing.assert_allclose(second.se, 1e4 * (first.se / np.abs(units))[:, order], rtol=1e-6)


def test_integer_weights_are_repeated_rows():
    counts = np.resize([0, 1, 2], len(Y))
    weighted, repeated = (
        envelope(*data, dim="auto", standardize=True, weights=w)
        for *data, w in ((X, Y, counts), (X.repeat(counts, 0), Y.repeat(counts), None))
    )
    # At dimension 0 the quantile of a fold is not unique, and the two stop at nearby points of its interval.
    np.testing.assert_allclose(weighted.selection["loss"], repeated.selection["loss"], rtol=1e-3)
    weighted, repeated = envelope(weights=counts), envelope(X.repeat(counts, 0), Y.repeat(counts))
    np.testing.assert_allclose(estimates(weighted), estimates(repeated), atol=1e-7)
    np.testing.assert_allclose(weighted.conf_int(), repeated.conf_int(), atol=1e-6)


def test_errors_match_the_spread_over_data_sets():
    fits = [envelope(*simulate(seed)) for seed in range(100)]
    spread = np.std([fit.coef[0] for fit in fits], axis=0)
    for kind in "sandwich", "asymptotic":
        np.testing.assert_allclose(
            np.mean([fit.std_errors(kind)[0] for fit in fits], axis=0), spread, rtol=0.3
        )
    assert (
        spread < 0.8 * np.std([eq.qr(*simulate(seed), LEVELS).coef[0] for seed in range(100)], axis=0)
    ).all()
    assert np.mean([fit.overidentification_test()["statistic"][0] for fit in fits]) == pytest.approx(
        2, abs=0.9
    )


def test_overidentification_rejects_too_small_a_dimension():
    y = Y + X @ np.linalg.eigh(np.cov(X.T))[1][:, 1]
    assert envelope(X, y, dim=[1, 3]).overidentification_test()["p_value"][0] < 0.01


def test_auto_scores_held_out_rows():
    found = envelope(dim="auto", rule="guarded")
    table = found.selection.set_index(["tau", "dim"])
    in_sample = loss(Y - eq.qr(X, Y, LEVELS).predict()[:, 0], 0.25).mean()
    assert in_sample < table["loss"][0.25, 4] < 1.2 * in_sample
    assert (found.dim > 0).all()
    np.testing.assert_allclose(found.coef[0], envelope(dim=[found.dim[0], 3]).coef[0], atol=1e-7)


def conditions(rule, table):
    """Return each condition that docs/dimension.md puts on a dimension, from one level's selection table."""
    best = table.loc[table["loss"].idxmin()]
    excess = table["loss"] - best["loss"]
    if rule == "best":
        return {"least": excess == 0}
    if rule == "1se":
        return {"near": excess <= best["se"]}
    # The table's differences are from the least loss of all, so they serve only if that one is adequate.
    assert best["misfit"] <= 2
    return {
        "paired": excess <= table["se_diff"],
        "full": table["loss"] <= (1 + 4 / len(Y)) * table["loss"].iloc[-1],
        "misfit": table["misfit"] <= 2,
    }


def smallest_meeting(met):
    return int(np.argmax(np.all(list(met), axis=0)))


def selection_with_a_weak_third_direction(seed, tau, rule):
    """Return one level's chosen dimension and its table, on data where the choice is a close one."""
    X, y = simulate(seed)
    found = envelope(X, y + 0.4 * X @ np.linalg.eigh(np.cov(X.T))[1][:, 1], dim="auto", rule=rule)
    table = found.selection[found.selection["tau"] == tau]
    dim = found.dim[LEVELS.index(tau)]
    assert list(table["dim"]) == [0, 1, 2, 3, 4]
    assert list(table["dim"][table["chosen"]]) == [dim]
    return dim, table


def test_each_rule_chooses_by_its_definition_where_the_three_differ():
    chosen = set()
    for rule in "best", "1se", "guarded":
        dim, table = selection_with_a_weak_third_direction(0, 0.75, rule)
        assert dim == smallest_meeting(conditions(rule, table).values()), rule
        chosen.add(dim)
    assert len(chosen) == 3


@pytest.mark.parametrize(("decisive", "seed", "tau"), [("paired", 6, 0.25), ("misfit", 13, 0.25)])
def test_each_condition_of_the_guarded_rule_can_decide(decisive, seed, tau):
    dim, table = selection_with_a_weak_third_direction(seed, tau, "guarded")
    met = conditions("guarded", table)
    assert dim == smallest_meeting(met.values())
    del met[decisive]
    assert dim > smallest_meeting(met.values())


# With 30 rows at this level, a plane above every row scores only n(1 − τ)/τ = 1.6 on the quantile moments.
FAR_TAU, FAR_ROWS = 0.95, 30
RUNAWAY_SEEDS = (36, 40, 48)


def loss_over_the_least(X, y, fitted):
    return loss(y - fitted, FAR_TAU).sum() / loss(linear_program(with_ones(X), y, FAR_TAU), FAR_TAU).sum()


@pytest.mark.parametrize("seed", RUNAWAY_SEEDS)
def test_a_small_sample_fit_in_a_tail_stays_near_the_data(seed):
    X, y = simulate(seed, FAR_ROWS)
    # Rows of no weight, and a second dimension, give this fit the shape that is already compiled.
    padded = np.resize(X, (len(Y), 4)), np.resize(y, len(Y))
    weights = np.arange(len(Y)) < FAR_ROWS
    found = eq.envelope_qr(*padded, [FAR_TAU] * 2, dim=[1, 3], standardize=False, weights=weights)
    assert loss_over_the_least(X, y, found.predict(X)[:, 0]) < 4


@pytest.fixture
def without_the_far_fit_penalty(monkeypatch):
    monkeypatch.setattr("eqrjax.core._gmm.far_fit_penalty._SLACK", np.inf)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.slow
def test_those_fits_run_off_without_the_far_fit_penalty(x64, without_the_far_fit_penalty):
    for seed in RUNAWAY_SEEDS:
        X, y = simulate(seed, FAR_ROWS)
        # The fitting function keeps programs that clearing JAX's caches does not reach, so this is the core.
        found = eq.core.envelope_qr(X, y, FAR_TAU, dim=1)
        assert loss_over_the_least(X, y, found.intercept + X @ found.coef) > 8


@pytest.mark.slow
def test_a_formulas_categories_are_kept_outside():
    frame = {"y": Y + 3 * (np.arange(120) % 2), "g": np.resize(["a", "b"], 120)} | {
        f"x{j}": X[:, j] for j in range(4)
    }
    found = eq.envelope_qr("y ~ .", frame, LEVELS, dim=[2, 0], standardize=False)
    assert found.names[0] == "g[T.b]"
    assert not found.basis[0][0].any()
    assert found.coef[0, 0] == pytest.approx(3, abs=3 * found.se[0, 0])
    assert found.coef[1, 0] != 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"optimizer": optax.adam(0.1)}, 0.02),
        ({"optimizer": optax.lbfgs()}, 0.02),
        ({"moments": "full"}, 1.0),
    ],
)
def test_other_optimisers_and_the_full_moments_agree(fit, options, errors):
    assert (np.abs(envelope(**options).coef - fit.coef) < errors * fit.se).all()


def test_full_moments_refuse_what_they_cannot_weight():
    with pytest.raises(eq.InputError, match="too few rows"):
        envelope(X[:15], Y[:15], moments="full")
    with pytest.raises(eq.InputError, match="binary"):
        envelope(np.c_[X[:, :3], X[:, 3] > 3], moments="full")


@pytest.mark.slow
def test_errors_include_the_effect_of_standardising():
    X, y = skewed_design(0, 3000)
    fit = eq.envelope_qr(X, y, 0.5, dim=1)
    fixed_scale = eq.envelope_qr(X / X.std(axis=0), y, 0.5, dim=1, standardize=False)
    resampled = fit.bootstrap(500).se
    np.testing.assert_allclose(fit.se, resampled, rtol=0.15)
    with_it, without = (
        np.abs(np.log(se / resampled)).mean() for se in (fit.se, fixed_scale.se / X.std(axis=0))
    )
    assert with_it < without / 2


@pytest.mark.slow
def test_converges_where_step_one_travels_far_from_its_start():
    growth = eq.datasets.barro()
    for seed in 6, 18, 23:
        weights = np.random.default_rng(seed).poisson(1, len(growth))
        assert eq.envelope_qr("y.net ~ .", growth, [0.1, 0.5, 0.9], dim=3, weights=weights).converged.all()
