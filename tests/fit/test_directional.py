import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import ConvexHull

import eqrjax as eq
from experiments.designs import GUGGISBERG_DIRECTIONS, draw, guggisberg, guggisberg_truth
from tests.support import Z_LIMIT, linear_program, loss, slow_case, with_ones

N = 2000
NORMAL, REGRESSION = (draw(guggisberg, 0, n=N, process=process) for process in (3, 4))
SMALL = {name: values[:300] for name, values in REGRESSION.items()}
TWO = {"directions": GUGGISBERG_DIRECTIONS}


def depth(point, Y):
    """The exact halfspace depth in the plane: the fewest rows in any half turn about the point."""
    angles = np.sort(np.arctan2(*(Y - point).T))
    within = np.searchsorted(np.r_[angles, angles + 2 * np.pi], angles + np.pi) - np.arange(len(Y))
    return min(within.min(), (len(Y) - within).min()) / len(Y)


def paper_parameters(fit):
    return np.column_stack([fit.intercept, -np.einsum("dk,dkj->dj", fit.normal, fit.complements), fit.coef])


def test_each_direction_is_the_papers_regression_in_the_callers_units():
    Y, X = SMALL["Y"] * [1e3, 1] + 5, SMALL["X"]
    fit = eq.directional_qr(Y, X, directions=[[1, 2], [0, -3], [-1, 500]])
    np.testing.assert_allclose((fit.normal * fit.directions).sum(axis=1), 1)
    for u, normal, intercept, coef in zip(fit.directions, fit.normal, fit.intercept, fit.coef, strict=True):
        best = loss(linear_program(with_ones(np.c_[Y @ [u[1], -u[0]], X]), Y @ u, 0.2), 0.2).sum()
        assert loss(Y @ normal - intercept - X @ coef, 0.2).sum() == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("process", [1, 2, 3, 4])
def test_recovers_the_population_values(process):
    table_1 = {
        1: [-0.26, 0, -0.3, 0],
        2: [-0.2, 0.44, -0.2, 0],
        3: [-1.17, -1.14, -2.19, 1.5],
        4: [-1.16, -1.17, -0.18, -2.02, 1.5, 1.5],
    }
    np.testing.assert_allclose(guggisberg_truth(process).ravel(), table_1[process], atol=0.011)
    data = draw(guggisberg, 1, n=N, process=process)
    fit = eq.directional_qr(data["Y"], data["X"], **TWO)
    errors = fit.summary()["se"].to_numpy().reshape(2, -1)
    errors = np.column_stack([errors[:, 0], np.hypot(errors[:, 1], errors[:, 2]), errors[:, 3:]])
    assert np.abs((paper_parameters(fit) - guggisberg_truth(process)) / errors).max() < Z_LIMIT


@pytest.fixture(scope="module")
def location():
    return eq.directional_qr(NORMAL["Y"], tau=[0.05, 0.2, 0.4], directions=256)


def test_contours_have_their_depth_and_are_nested_and_anticlockwise(location):
    for tau in location.tau:
        corners = location.contour(tau)
        points = np.concatenate([corners, (corners + np.roll(corners, 1, axis=0)) / 2])
        assert max(abs(depth(point, NORMAL["Y"]) - tau) for point in points) < 0.01
        x, y = corners.T
        assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(ConvexHull(corners).volume)
        assert location.contains(corners, tau).all()
        assert not location.contains(
            corners.mean(axis=0) + 1.001 * (corners - corners.mean(axis=0)), tau
        ).any()
        assert location.contains(corners, 0.05).all()


def test_contours_follow_an_affine_map(location):
    matrix, shift = np.array([[1e6, 1e-3], [0.99e6, -2e-3]]), np.array([1e7, 3])
    moved = eq.directional_qr(NORMAL["Y"] @ matrix + shift, tau=[0.05, 0.2, 0.4], directions=256)
    back, rays = (moved.contour(0.2) - shift) @ np.linalg.inv(matrix), location.directions.T
    np.testing.assert_allclose(
        (back @ rays).max(axis=0), (location.contour(0.2) @ rays).max(axis=0), rtol=0.02
    )


@pytest.mark.parametrize("local", [slow_case("constant"), "bilinear"])
def test_local_models_recover_the_conditional_ellipse(local):
    data = draw(guggisberg, 2, n=20_000, process=4)
    fit = eq.directional_qr(data["Y"], data["X"], local=local, at=[-1, 1], directions=24)
    assert fit.normal.shape == (2, 24, 2)
    for x in -1, 1:
        centered = fit.contour(x=x) - [0, 1.5 * x]
        radii = np.sqrt((centered @ np.linalg.inv([[1, 1.5], [1.5, 8]]) * centered).sum(axis=1))
        np.testing.assert_allclose(radii, -stats.norm.ppf(0.2), atol=0.12)
    with pytest.raises(eq.InputError, match="only at the points of at"):
        fit.contour(x=0)


@pytest.mark.parametrize("k", [3, 4])
def test_more_responses(k):
    Y = np.random.default_rng(0).normal(size=(N, k))
    fit = eq.directional_qr(Y, tau=0.1, directions=100)
    radius = np.linalg.norm(Y, axis=1) / -stats.norm.ppf(0.1)
    assert fit.contains(Y[radius < 0.85]).all()
    assert not fit.contains(Y[radius > 1.3]).any()
    if k == 3:
        assert ConvexHull(fit.contour()).volume == pytest.approx(4 / 3 * np.pi * 1.2816**3, rel=0.15)


def test_empty_and_unbounded_contours_are_reported():
    deep, open_ended = eq.directional_qr(NORMAL["Y"], tau=0.6), eq.directional_qr(NORMAL["Y"], **TWO)
    assert (deep.contour_status(), open_ended.contour_status()) == ("empty", "unbounded")
    with pytest.warns(eq.EqrjaxWarning, match="is empty"):
        assert deep.contour().shape == (0, 2)
    with pytest.raises(eq.InputError, match="unbounded"):
        open_ended.contour()


def test_band_holds_the_contour_and_most_of_the_true_one(location):
    inner, outer = (ConvexHull(polygon).equations for polygon in location.contour_band(0.2))
    angles = np.linspace(0, 2 * np.pi, 200)
    truth = (
        -stats.norm.ppf(0.2)
        * np.c_[np.cos(angles), np.sin(angles)]
        @ np.linalg.cholesky([[1, 1.5], [1.5, 9]]).T
    )
    for points, share in (location.contour(0.2), 0.99), (truth, 0.7):
        lifted = np.c_[points, np.ones(len(points))]
        assert (((lifted @ outer.T).max(axis=1) < 0) & ((lifted @ inner.T).max(axis=1) > 0)).mean() > share
    # At 95%, the band is about four standard errors wide, so it leaves out a contour that is far off.
    for scale in 0.5, 1.5:
        lifted = np.c_[scale * truth, np.ones(len(truth))]
        assert (((lifted @ outer.T).max(axis=1) < 0) & ((lifted @ inner.T).max(axis=1) > 0)).mean() < 0.1


def test_tukey_median_is_deeper_than_the_mean_of_skewed_data():
    Y = np.random.default_rng(0).exponential(size=(400, 2)) * [1, 1e4]
    assert depth(eq.tukey_median(Y), Y) >= max(depth(point, Y) for point in Y) - 0.005
    assert depth(eq.tukey_median(Y), Y) > depth(Y.mean(axis=0), Y)


def bayes(data=SMALL, **options):
    return eq.directional_qr(data["Y"], data["X"], method="bayes", **(TWO | options))


@pytest.mark.parametrize("scale", [None, slow_case(1.0)])
def test_bayesian_direction_is_bayes_qr_on_the_rotated_response(scale):
    prior = eq.Prior(intercept_mean=-1.0, intercept_sd=0.2, coef_mean=[-1, 0.2], coef_cov=[0.02, 0.03])
    fit, u = bayes(prior=prior, scale=scale), GUGGISBERG_DIRECTIONS[0]
    plain = eq.bayes_qr(
        np.c_[SMALL["Y"] @ [u[1], -u[0]], SMALL["X"]], SMALL["Y"] @ u, 0.2, prior=prior._replace(scale=scale)
    )
    table = plain.summary(kind="posterior")
    assert (
        np.abs((paper_parameters(fit)[0] - table["estimate"]) / table["se"] * np.sqrt(fit.ess[0] / 2)).max()
        < Z_LIMIT
    )
    assert fit.draws["scale"][0].mean() == pytest.approx(plain.draws["scale"].mean(), rel=0.02)
    assert fit.se[0, 0] == pytest.approx(plain.se[1], rel=0.1)


def test_metropolis_with_a_log_prior_matches_the_normal_prior():
    walked = bayes(prior=lambda intercept, normal, coef: -jnp.square((coef[0] - 0.5) / 0.1) / 2)
    normal = bayes(prior=eq.Prior(coef_mean=[0, 0.5], coef_cov=[1e6, 0.01]))
    error = normal.summary(kind="posterior")["se"] * np.sqrt(2 / walked.ess.min()) + 1e-12
    assert ((walked.summary()["estimate"] - normal.summary()["estimate"]) / error).abs().max() < Z_LIMIT


@pytest.mark.slow
def test_an_earlier_fit_as_prior_is_nearly_pooling():
    rest = {name: values[300:600] for name, values in REGRESSION.items()}
    updated, pooled = (
        bayes(rest, prior=bayes()),
        bayes({name: values[:600] for name, values in REGRESSION.items()}),
    )
    sd = pooled.summary(kind="posterior")["se"]
    assert ((updated.summary()["estimate"] - pooled.summary()["estimate"]).abs() <= sd + 1e-12).all()
    np.testing.assert_allclose(updated.summary(kind="posterior")["se"], sd, rtol=0.35, atol=1e-12)
    np.testing.assert_allclose(
        pooled.summary(kind="sandwich")["se"], pooled.summary()["se"], rtol=0.3, atol=1e-12
    )


def test_a_spherical_prior_is_a_normal_prior_on_each_direction_about_its_center():
    center = np.array([0.4, -0.7])
    prior = eq.SphericalPrior(2.0, 0.1, tilt_sd=0.15, coef_mean=0.5, coef_sd=0.2, center=center)
    fit = bayes(prior=prior)
    found = paper_parameters(fit)
    found[:, 0] -= fit.normal @ center
    Y = SMALL["Y"] - center
    normal = eq.Prior(intercept_mean=-2.0, intercept_sd=0.1, coef_mean=[0, 0.5], coef_cov=[0.15**2, 0.2**2])
    for index, (u, across) in enumerate(zip(fit.directions, fit.complements, strict=True)):
        plain = eq.bayes_qr(np.c_[Y @ across, SMALL["X"]], Y @ u, 0.2, prior=normal)
        table = plain.summary(kind="posterior")
        error = table["se"] * np.sqrt(1 / fit.ess[index] + 1 / plain.ess.min())
        assert np.abs((found[index] - table["estimate"]) / error).max() < Z_LIMIT


def test_a_spherical_prior_is_about_the_tukey_median_by_default():
    Y = np.exp(SMALL["Y"] / 3) * 5
    fit = bayes(SMALL | {"Y": Y}, prior=eq.SphericalPrior(2.0, 1e-4, tilt_sd=1e-4))
    np.testing.assert_allclose(fit.normal, fit.directions, atol=1e-3)
    # Many points are about equally deep, so it is the center's depth that is compared.
    center = np.linalg.solve(fit.directions, fit.intercept + 2)
    assert depth(center, Y) >= max(depth(point, Y) for point in Y) - 2 / len(Y)
    assert depth(center, Y) > depth(Y.mean(axis=0), Y) + 0.05


@pytest.mark.slow
def test_a_firm_spherical_prior_gives_its_circle():
    Y = SMALL["Y"] + [10, -5]
    fit = eq.directional_qr(Y, method="bayes", directions=48, prior=eq.SphericalPrior(2.0, 1e-3, 1e-3))
    np.testing.assert_allclose(np.linalg.norm(fit.contour() - eq.tukey_median(Y), axis=1), 2, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("local", ["constant", "bilinear"])
def test_bayesian_local_models_are_near_the_exact_ones(local):
    exact, sampled = (
        eq.directional_qr(**REGRESSION, local=local, at=[0, 1], method=method, **TWO).summary()
        for method in ("exact", "bayes")
    )
    assert ((exact["estimate"] - sampled["estimate"]).abs() <= exact["se"] + 1e-12).all()
    np.testing.assert_allclose(sampled["se"], exact["se"], rtol=0.5, atol=1e-12)


def test_formula_tube_and_bootstrap_on_star():
    star = eq.datasets.star()[:600]
    fit = eq.directional_qr("math + read ~ experience + I(experience**2)", star, directions=8)
    np.testing.assert_allclose(fit.contour(x=10), fit.contour(x=[10, 100]))
    margins = (
        star[["math", "read"]].to_numpy() @ fit.normal.T
        - fit.intercept
        - np.c_[star["experience"], star["experience"] ** 2] @ fit.coef.T
    )
    np.testing.assert_array_equal(fit.contains(star[["read", "math"]], x=star), (margins > -1e-6).all(axis=1))
    assert np.median(fit.bootstrap(40).se / fit.se) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": SMALL["Y"][:, 0]}, "one response"),
        ({"Y": SMALL["Y"][:, [0, 0]] * [1, 2]}, "responses are linearly dependent.*'y1'.*'y0'"),
        ({"X": SMALL["Y"].sum(axis=1)}, "predictors and responses are linearly dependent"),
        ({"directions": [[1, 0], [0, 0]]}, "Row 1 of directions is zero"),
        ({"directions": np.ones((3, 3))}, "2 columns"),
        ({"local": "constant", "at": [0, 40]}, r"point \(40\), which has no data near it"),
        ({"local": "constant"}, "needs predictors, and at"),
        ({"at": [0]}, "local model"),
        ({"scale": 1.0}, 'method="bayes"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.directional_qr(**(SMALL | options))


def test_many_rows_give_the_exact_fit_of_each_direction():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 3))
    Y = X[:, :2] + rng.standard_t(4, (5000, 2)) * [1, 30]
    fit = eq.directional_qr(Y, X, tau=[0.1, 0.3], directions=3)
    for k, d in np.ndindex(2, 3):
        across = Y @ fit.complements[d]
        residual = linear_program(with_ones(np.c_[across, X]), Y @ fit.directions[d], fit.tau[k])
        found = Y @ fit.normal[k, d] - fit.intercept[k, d] - X @ fit.coef[k, d]
        np.testing.assert_allclose(found, residual, atol=1e-5)


def test_one_frame_may_hold_the_responses_and_the_predictors():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)), columns=["a", "b", "x"])
    fit = eq.directional_qr("a + b ~ x", frame, tau=0.2, directions=16)
    inside = fit.contains(frame)
    assert 0 < inside.mean() < 1 and (inside == fit.contains(frame[["a", "b"]].to_numpy(), x=frame)).all()
