import arviz
import numpy as np
import pytest

from eqrjax._inference.diagnostics import diagnose


def test_matches_arviz_on_autocorrelated_draws_with_ties():
    draws = np.random.default_rng(0).standard_t(3, (2, 3, 101, 2)).cumsum(axis=2).round()
    rhat, ess = diagnose(draws)
    for k, j in np.ndindex(2, 2):
        assert rhat[k, j] == pytest.approx(float(arviz.rhat(draws[k, ..., j])), rel=1e-3)
        assert ess[k, j] == pytest.approx(float(arviz.ess(draws[k, ..., j])))


@pytest.mark.parametrize("value", [1.0, np.nan])
def test_a_chain_that_never_moves_or_fails_has_not_converged(value):
    rhat, ess = diagnose(np.full((1, 1, 50, 2), value))
    assert np.isinf(rhat).all()
    assert not ess.any()
