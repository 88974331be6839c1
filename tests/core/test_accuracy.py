"""The core's own entry points, which the fitting functions do not go through, against independent answers."""

import jax
import numpy as np
import pytest
from scipy import linalg, special

from eqrjax import core
from tests.support import Z_LIMIT, linear_program, loss, simulate, slow_case, with_ones

TAU = 0.3
ROWS = 20
DRAWS = 40_000
# Each batch is far longer than the chains' memory, so the batches' means are as good as independent.
BATCHES = 100

_rng = np.random.default_rng(5)
X = _rng.normal(size=(ROWS, 2)) @ [[1.4, 0.5], [0, 0.9]] + [1, -2]
Y = 2 + X @ [1, -0.3] + _rng.normal(size=ROWS)
CENTERED = X - X.mean(axis=0)


@pytest.mark.parametrize("p", [1, slow_case(0)])
def test_directional_qr_matches_a_linear_program(x64, p):
    columns, y = simulate()
    responses, predictors = np.c_[y, columns[:, :2]], columns[:, 2 : 2 + p]
    weights = np.random.default_rng(0).exponential(size=len(y))
    for direction in np.array([[1.0, 2, -2], [-3, 0, 0], [0, 0, 0.1]]):
        fit = core.directional_qr(responses, predictors if p else None, TAU, direction, weights=weights)
        unit = direction / np.linalg.norm(direction)
        design = with_ones(np.c_[responses @ linalg.null_space(unit[None]), predictors])
        assert fit.converged
        assert fit.normal @ unit == pytest.approx(1)
        np.testing.assert_allclose(
            responses @ fit.normal - fit.intercept - predictors @ fit.coef,
            linear_program(design, responses @ unit, TAU, weights),
            atol=1e-6,
        )


def quantities(intercept, coef, scale):
    """Return what is compared: the fit at the predictors' mean, the slopes and σ."""
    return np.column_stack([intercept + coef @ X.mean(axis=0), coef, scale])


def quadrature(slopes, log_prior):
    """Return a grid's quantities and their posterior probabilities, given slopes and their prior masses.

    Under the prior 1/σ, integrating σ out leaves the total loss to the power −n.
    Given the coefficients, the mean of σ is that loss over n − 1.
    """
    heights = np.quantile(Y - CENTERED @ np.linalg.lstsq(CENTERED, Y)[0], TAU) + np.linspace(-2, 2, 61)
    residual = Y - slopes @ CENTERED.T
    total = np.concatenate([loss(residual - height, TAU).sum(axis=1) for height in heights])
    grid = np.column_stack(
        [heights.repeat(len(slopes)), np.tile(slopes, (len(heights), 1)), total / (ROWS - 1)]
    )
    return grid, special.softmax(np.tile(log_prior, len(heights)) - ROWS * np.log(total))


def plain_posterior():
    steps = np.linspace(-2, 2, 81)
    slopes = np.linalg.lstsq(CENTERED, Y)[0] + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return quadrature(slopes, np.zeros(len(slopes)))


def envelope_posterior():
    """Here an envelope is an angle, and Ω₁ and Ω₂ integrate to powers of the scatter along and across."""
    angle, eta = (grid.ravel() for grid in np.meshgrid(np.arange(120) * np.pi / 120, np.linspace(-3, 3, 151)))
    along, across = np.c_[np.cos(angle), np.sin(angle)], np.c_[-np.sin(angle), np.cos(angle)]
    scatters = [np.square(axis @ CENTERED.T).sum(axis=1) for axis in (along, across)]
    return quadrature(eta[:, None] * along, -ROWS / 2 * np.log(scatters).sum(axis=0))


def z_of_mean(values, expected):
    means = values.reshape(BATCHES, -1, values.shape[1]).mean(axis=1)
    return (means.mean(axis=0) - expected) / means.std(axis=0, ddof=1) * np.sqrt(BATCHES)


def largest_z(draws, grid, probabilities):
    """Return the largest error, in Monte Carlo standard errors, of the means and the variances."""
    drawn = quantities(draws.intercept, draws.coef, draws.scale)
    mean = probabilities @ grid
    variance = probabilities @ (grid - mean) ** 2
    # Given the coefficients σ is inverse gamma, whose variance is its squared mean over n − 2.
    variance[-1] += probabilities @ grid[:, -1] ** 2 / (ROWS - 2)
    return np.abs([z_of_mean(drawn, mean), z_of_mean((drawn - mean) ** 2, variance)]).max()


@pytest.mark.parametrize("sampler", ["hmc", slow_case("gibbs")])
def test_bayes_qr_matches_quadrature(x64, sampler):
    draws = core.bayes_qr(jax.random.key(0), X, Y, TAU, draws=DRAWS, sampler=sampler)
    assert draws.converged
    assert largest_z(draws, *plain_posterior()) < Z_LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["collapsed", "published"])
def test_bayes_envelope_qr_matches_quadrature(x64, sampler):
    draws = core.bayes_envelope_qr(jax.random.key(0), X, Y, TAU, dim=1, draws=DRAWS, sampler=sampler)
    assert draws.converged
    assert largest_z(draws, *envelope_posterior()) < Z_LIMIT
    # On these data the two models differ by far more than the tolerance.
    assert largest_z(draws, *plain_posterior()) > 3 * Z_LIMIT
    projected = draws.basis @ draws.basis.mT @ draws.coef[..., None]
    np.testing.assert_allclose(projected[..., 0], draws.coef, atol=1e-9)


@pytest.mark.slow
def test_the_full_envelope_is_the_plain_model(x64):
    draws = core.bayes_envelope_qr(jax.random.key(0), X, Y, TAU, dim=2, draws=DRAWS, sampler="collapsed")
    assert largest_z(draws, *plain_posterior()) < Z_LIMIT
