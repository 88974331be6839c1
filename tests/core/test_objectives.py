import jax
import numpy as np
import pytest
from scipy import stats

from eqrjax import core
from tests.support import simulate, with_ones

pytestmark = pytest.mark.usefixtures("x64")

X, Y = simulate()
RNG = np.random.default_rng(0)
FRAME = np.linalg.qr(RNG.normal(size=(4, 4)))[0]


def score_statistic(residual, taus):
    moments = with_ones(X).T @ (taus - stats.norm.sf(residual / 0.7))
    covariance = np.kron(with_ones(X).T @ with_ones(X), np.minimum.outer(taus, taus) - np.outer(taus, taus))
    return moments.ravel() @ np.linalg.solve(covariance, moments.ravel())


def test_reduced_rank_objective():
    intercept, coef, taus = RNG.normal(size=2), RNG.normal(size=(2, 4)), np.array([0.7, 0.2])
    found = jax.jit(core.reduced_rank_objective)(intercept, coef, X, Y, taus, bandwidth=0.7)
    assert found == pytest.approx(score_statistic(Y[:, None] - intercept - X @ coef.T, taus))


def test_envelope_objective():
    turned, coef = FRAME.T @ np.cov(X.T) @ FRAME, FRAME[:, :2] @ [1, 2]
    leak = np.trace(
        np.linalg.solve(turned[:2, :2], turned[:2, 2:]) @ np.linalg.solve(turned[2:, 2:], turned[2:, :2])
    )
    found = jax.jit(core.envelope_objective)(
        1.0, coef, FRAME[:, :2] @ [[1, 3], [0, 2]], X, Y, 0.3, bandwidth=0.7
    )
    assert found == pytest.approx(
        score_statistic((Y - 1 - X @ coef)[:, None], np.array([0.3])) + len(Y) * leak
    )


def test_log_posterior_differences():
    def direct(intercept, coef, scale, basis):
        law = stats.laplace_asymmetric(np.sqrt(0.3 / 0.7), intercept + X @ coef, scale / np.sqrt(0.21))
        rest, scatter = np.linalg.qr(basis, mode="complete")[0][:, 2:], np.cov(X.T)
        return law.logpdf(Y).sum() - 121 / 2 * sum(
            np.linalg.slogdet(part.T @ scatter @ part)[1] for part in (basis, rest)
        )

    positions = [
        core.Position(level, basis @ [1, level], 2.0 + level, basis)
        for level, basis in enumerate(np.split(FRAME, 2, axis=1))
    ]
    first, second = (jax.jit(core.log_posterior)(position, X, Y, 0.3) for position in positions)
    assert first - second == pytest.approx(direct(*positions[0]) - direct(*positions[1]), abs=1e-3)
