"""Every core function under the caller's own transformations."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import eqrjax as eq
from eqrjax import core
from tests.core.every_function import BY_POSITION, DIFFERENTIABLE, FUNCTIONS, TAUS, slow_except, total
from tests.core.on_devices import on_four_devices
from tests.support import finite_differences, has_only_exact_products, simulate

ONE_OF_EACH = ("inference, clusters", "envelope_qr", "bayes_qr, hmc", "reduced_rank_qr, gmm")
PIECEWISE = ("qr", "penalized_qr, lasso", "penalized_qr, ridge", "composite_qr")
# The scale of the weights means nothing to these, or they have no status in which to object to it.
SCALE_FREE = {"qr", "composite_qr", "directional_qr", "bootstrap, blocks", "objectives", "treatment_effects"}
SCALE_FREE |= {name for name in DIFFERENTIABLE if name.startswith(("penalized_qr", "panel_qr"))}


def test_the_table_calls_every_function():
    text = Path(__file__).with_name("every_function.py").read_text()
    functions = [name for name in core.__all__ if name.islower()]
    assert [name for name in functions if not re.search(rf"core\.{name}\b", text)] == []


# A kernel's functions are for the caller's own scan, which compiles them.
@pytest.mark.parametrize("name", slow_except(["qr"], [name for name in FUNCTIONS if name != "kernel"]))
def test_compiles_once_for_any_data_level_and_key(x64, compilations, name):
    # There is no outer jit, which would hide whatever the function itself does on a second call.
    first = FUNCTIONS[name](*simulate(0, 60))
    assert compilations
    compilations.clear()
    second = FUNCTIONS[name](*simulate(1, 60), shift=0.05)
    assert not compilations
    assert not np.allclose(first.coef, second.coef)


@pytest.mark.parametrize("name", slow_except(("qr", "envelope_qr")))
def test_runs_over_a_thousand_data_sets(x64, name):
    X, y = map(np.array, zip(*(simulate(seed, 60) for seed in range(1000)), strict=True))
    run = jax.jit(jax.vmap(FUNCTIONS[name]))
    found = jax.block_until_ready(run(X, y))
    again = jax.block_until_ready(run(X[::-1], y[::-1]))
    assert np.isfinite(found.coef).all()
    assert np.mean(found.converged) > 0.97
    # A data set's answer does not depend on its neighbours in the batch.
    assert np.isclose(again.coef[::-1], found.coef, atol=1e-6).mean() > 0.99


def three_problems():
    """The last has a constant column, and so fails unless it is penalised."""
    X, y = map(np.array, zip(*(simulate(seed) for seed in (1, 2, 3)), strict=True))
    X[2, :, 3] = 0
    generator = np.random.default_rng(0)
    arguments = X, y, np.array(0.01), generator.uniform(1, 2, y.shape)
    return arguments, [generator.normal(size=values.shape) for values in arguments]


@pytest.mark.parametrize("name", slow_except(("qr",), DIFFERENTIABLE))
def test_gradients_match_finite_differences_in_both_precisions_beside_a_failed_fit(x64, name):
    def summed(X, y, shift, weights):
        fits = jax.vmap(lambda X, y, w: FUNCTIONS[name](X, y, shift, weights=w))(X, y, weights)
        return jnp.where(np.arange(3) < 2, jax.vmap(total)(fits), 0).sum()

    arguments, directions = three_problems()
    if name == "objectives":
        arguments[0][2] = arguments[0][1]
    run = jax.jit(jax.value_and_grad(summed, range(4)))
    fine, coarse = (run(*(values.astype(kind) for values in arguments))[1] for kind in (float, np.float32))
    # The full moments' covariance is nearly singular, which costs float32 most of its digits.
    share = 0.05 if name == "envelope_qr, full" else 0.02
    for index, direction in enumerate(directions):
        alone = [direction if i == index else 0 for i in range(4)]
        expected = finite_differences(lambda *given: run(*given)[0], arguments, alone, 1e-6)
        assert np.sum(fine[index] * direction) == pytest.approx(float(expected), rel=1e-3, abs=1e-3)
        assert np.linalg.norm(coarse[index] - fine[index]) <= share * np.linalg.norm(fine[index]) + 1e-4


def test_the_envelopes_gradient_matches_finite_differences(x64):
    X, y = simulate(1)
    move = np.random.default_rng(0).normal(size=y.shape)
    run = jax.jit(jax.value_and_grad(lambda y: total(FUNCTIONS["envelope_qr"](X, y))))
    expected = finite_differences(lambda y: run(y)[0], [y], [move], 1e-6)
    assert run(y)[1] @ move == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize("name", slow_except((), [*PIECEWISE, "penalized_qr, elastic_net", "smoothed_qr"]))
def test_second_derivatives_match_finite_differences(x64, name):
    X, y = simulate(1)
    move = np.random.default_rng(0).normal(size=X.shape)
    slope = jax.grad(lambda t: total(FUNCTIONS[name](X + t * move, y)))
    both = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], finite_differences(lambda t: both(t)[0], [0.0], [1]), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", PIECEWISE)
@pytest.mark.parametrize(("count", "n"), [(300, 200), (30, 5000)])
def test_float32_finds_the_piece_that_float64_does(x64, name, count, n):
    X, y = (np.array(part, np.float32) for part in zip(*(simulate(s, n) for s in range(count)), strict=True))
    run = jax.jit(jax.vmap(jax.grad(lambda X, y: total(FUNCTIONS[name](X, y, 1e-4)), 1)))
    coarse, fine = run(X, y), run(X.astype(float), y.astype(float))
    errors = np.linalg.norm(coarse - fine, axis=1) / np.linalg.norm(fine, axis=1)
    assert np.isfinite(errors).all()
    # The rest lie within rounding of another piece.
    assert np.mean(errors < 0.01) >= 0.9


def test_a_ridge_fit_has_a_derivative_in_a_weight_of_zero(x64):
    X, y = simulate()
    first = np.eye(len(y))[0]
    run = jax.jit(
        jax.value_and_grad(lambda w: total(core.penalized_qr(X, y, 0.7, 5.0, penalty="ridge", weights=w)))
    )
    expected = (run(1 - first + 1e-4 * first)[0] - run(1 - first)[0]) / 1e-4
    assert abs(expected) > 1e-4
    assert run(1 - first)[1][0] == pytest.approx(float(expected), rel=0.01, abs=0)


@pytest.mark.parametrize("name", slow_except(("qr", "smoothed_qr")))
def test_weights_leave_rows_out_and_must_make_sense(x64, name):
    X, y = simulate(0, 132)
    counts = np.r_[1.0 + np.arange(120) % 2, np.zeros(12)]
    spoilt = X.copy(), y.copy()
    spoilt[0][120:126, 1], spoilt[1][124:] = np.nan, np.inf
    run = jax.jit(lambda X, y, w: FUNCTIONS[name](X, y, weights=w))
    found = run(*spoilt, counts)
    rows = slice(None if name in BY_POSITION else 120)
    assert np.isfinite(found.coef).all()
    np.testing.assert_allclose(found.coef, run(X[rows], y[rows], counts[rows]).coef, rtol=1e-4, atol=1e-5)
    for bad in run(*spoilt, counts + 1), run(X, y, counts - 1):
        assert np.isnan(bad.coef).all()
        assert not np.any(bad.converged)
    shares = run(X, y, counts / counts.sum())
    if name not in SCALE_FREE:
        assert not np.any(shares.converged)
    elif name != "objectives":
        np.testing.assert_allclose(shares.coef, found.coef, atol=1e-5)


@pytest.mark.parametrize("name", slow_except(("smoothed_qr",)))
def test_equal_sampling_weights_of_any_scale_change_nothing(x64, name):
    X, y = simulate()
    found = FUNCTIONS[name](X, y, weights=np.full(len(y), 2.0**-10), weight_type="sampling")
    expected = FUNCTIONS[name](X, y, **{"cluster": np.arange(len(y))} if name == "bootstrap" else {})
    np.testing.assert_allclose(found.coef, expected.coef, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", slow_except(("kernel",)))
def test_runs_on_a_mesh_and_in_shard_map(name):
    on_four_devices("meshes", name)


@pytest.mark.parametrize("name", slow_except(("qr", "smoothed_qr"), DIFFERENTIABLE))
def test_a_gradient_asks_for_full_precision(x64, name):
    gradient = jax.jit(jax.grad(lambda X, y: total(FUNCTIONS[name](X, y)), (0, 1)))
    assert has_only_exact_products(gradient.lower(*simulate()).as_text())


@pytest.mark.parametrize("name", slow_except(ONE_OF_EACH))
def test_lowers_for_cuda_in_float32_with_batched_linear_algebra(x64, name):
    arguments = jax.ShapeDtypeStruct((37, 60, 14), np.float32), jax.ShapeDtypeStruct((37, 60), np.float32)
    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(jax.jit(jax.vmap(FUNCTIONS[name])), platforms=["cuda"])(*arguments)
    assert all(out.dtype != np.float64 for out in exported.out_avals)
    text = exported.mlir_module()
    assert not re.search("callback|lapack", "".join(re.findall(r"custom_call @\w+", text)))
    assert has_only_exact_products(text)
    solvers = [
        line
        for line in text.splitlines()
        if re.search(r"custom_call @(cu|Qr)|stablehlo\.(cholesky|triangular_solve)", line)
    ]
    assert solvers
    assert all(re.search(r"tensor<(\d+x)*37x", line) for line in solvers)


def test_a_column_is_a_response_a_vector_is_a_predictor_and_lists_are_arrays():
    X, y = simulate()
    expected = core.qr(X[:, :1], y, 0.5)
    for given in (X[:, 0], y[:, None]), (X[:, :1].tolist(), y.tolist()):
        fit = core.qr(*given, 0.5)
        np.testing.assert_allclose(fit.coef, expected.coef, rtol=1e-5)
    np.testing.assert_allclose(core.predict(fit, X[:, 0]), core.predict(fit, X[:, :1]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones((120, 2))}, "y must be a vector.*vmap"),
        ({"X": np.ones((3, 120, 4))}, "X must be a matrix.*vmap"),
        ({"X": np.ones((119, 4))}, "a row for each of the 120"),
        ({"tau": [0.1, 0.9]}, "tau must be one number.*vmap"),
        ({"weight_type": "survey"}, "weight_type must be"),
    ],
)
def test_a_wrong_shape_is_named(change, message):
    given = dict(zip("Xy", simulate(), strict=True), tau=0.5) | change
    for function in core.qr, core.smoothed_qr, lambda **given: core.kernel("hmc", **given):
        with pytest.raises(ValueError, match=message):
            function(**given)


def test_a_fitting_function_under_jit_points_to_the_core():
    X, y = simulate()
    with pytest.raises(eq.InputError, match=r"y is being traced.*eq\.core\.qr"):
        jax.jit(lambda y: eq.qr(X, y).coef)(y)


def test_a_misspelt_method_is_refused():
    X, y = simulate()
    with pytest.raises(ValueError, match="moments must be"):
        core.envelope_qr(X, y, 0.5, dim=1, moments="Full")
    with pytest.raises(ValueError, match="method must be"):
        core.reduced_rank_qr(X, y, np.array(TAUS), rank=1, method="check")


def test_failure_is_a_status():
    X, y = simulate()
    assert core.qr(X, y, 0.5).converged
    assert not core.qr(X, np.r_[np.nan, y[1:]], 0.5).converged
    assert not core.qr(np.c_[X[:, :3], np.zeros(len(y))], y, 0.5).converged
    assert not core.qr(X, y, 1.5).converged


@pytest.mark.slow
def test_a_low_rank_fit_by_check_loss_has_its_true_derivative_or_none(x64):
    def slopes(X, y):
        return core.reduced_rank_qr(X, y, np.array([0.25, 0.5, 0.75]), rank=1, method="check_loss").coef

    derivative, step, undefined = jax.jit(lambda *points: jax.jvp(slopes, *points)[1]), 1e-6, 0
    for seed in range(40):
        X, y = simulate(seed, 61)
        dX, dy = simulate(seed + 100, 61)
        found = derivative((X, y), (dX, dy))
        if np.isnan(found).all():
            undefined += 1
            continue
        moved = slopes(X + step * dX, y + step * dy) - slopes(X - step * dX, y - step * dy)
        np.testing.assert_allclose(found, moved / (2 * step), atol=1e-3)
    assert 0 < undefined < 20
