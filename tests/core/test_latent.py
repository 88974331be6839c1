import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from eqrjax.core._bayes import latent

LEAST_P_VALUE = 1e-5


@pytest.mark.parametrize("residual", [0.0, 1e-6, 0.3, -50.0])
def test_latent_scale_is_generalised_inverse_gaussian_even_in_float32(residual):
    tau = 0.2
    scale = 0.7
    draws = latent.draw_latent_scale(
        jax.random.key(0), jnp.full(20_000, residual), jnp.float32(scale), jnp.float32(tau)
    )
    chi = residual**2 * tau * (1 - tau) / (2 * scale)
    psi = 1 / (2 * scale * tau * (1 - tau))
    law = (
        stats.gamma(0.5, scale=2 / psi)
        if residual == 0
        else stats.recipinvgauss((chi * psi) ** -0.5, scale=1 / psi)
    )
    assert (draws > 0).all()
    assert stats.kstest(np.asarray(draws, float), law.cdf).pvalue > LEAST_P_VALUE


@pytest.mark.parametrize(("limit", "side"), [(-3.0, -1), (2.0, -1), (-3.0, 1), (2.0, 1)])
def test_censored_rows_are_truncated_asymmetric_laplace(x64, limit, side):
    tau = 0.3
    scale = 0.8
    draws = latent.draw_uncensored(
        jax.random.key(1), jnp.full(20_000, limit), scale, tau, jnp.full(20_000, float(side))
    )
    law = stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), scale=scale / np.sqrt(tau * (1 - tau)))
    tail = law.cdf if side < 0 else law.sf
    assert stats.kstest(tail(np.asarray(draws)) / tail(limit), "uniform").pvalue > LEAST_P_VALUE
