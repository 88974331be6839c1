"""The collapsed sampler's change of variables, against a volume element found by differentiation.

The Jacobian moves the posterior too little for Geweke's test to see an error in it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from eqrjax.core._bayes import normal_coordinates
from eqrjax.core._bayes.approximation import approximate
from eqrjax.core._bayes.envelope_posterior import envelope, log_envelope

pytestmark = pytest.mark.usefixtures("x64")

P, DIM = 5, 2
# The intercept, η, the subspace, log σ, and one spare coordinate for each row outside the chart.
FREE = 1 + DIM + DIM * (P - DIM) + 1 + (P - DIM)


class Parameters(NamedTuple):
    working: Any
    log_scale: Any
    projection: Any
    spare: Any


@jax.jit
def evaluate(X, y, pivots, point):
    model = envelope(X, y, 0.3, width=DIM)
    approximation = approximate(model.regression)
    chart = normal_coordinates.chart_at(pivots, approximation, model)

    def decoded(point):
        working, scale, basis, _ = normal_coordinates.from_point(point, chart, approximation)
        direction, _ = normal_coordinates._row_geometry(working[1:][pivots], chart, approximation)
        spare = (normal_coordinates.unpack(point, chart).rows * direction).sum(axis=1)
        return Parameters(working, jnp.log(scale), basis @ jnp.linalg.solve(basis.T @ basis, basis.T), spare)

    values = decoded(point)
    basis = jnp.linalg.eigh(values.projection).eigenvectors[:, -DIM:]
    posterior = log_envelope(values.working, jnp.exp(values.log_scale), basis, model)
    density = normal_coordinates.log_density(point, chart, approximation, model)
    return density, posterior, values, jax.jacfwd(decoded)(point)


def test_the_density_in_any_chart_is_the_posterior_times_the_volume_element():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, P))
    y = rng.normal(size=12)
    offsets = []
    chances = []
    for _ in range(20):
        pivots = rng.permutation(P)[:DIM]
        point = rng.normal(size=1 + P + P * DIM + 1)
        density, posterior, values, rates = jax.device_get(evaluate(X, y, pivots, point))
        tangents = [
            rates.working[:1],
            values.projection @ rates.working[1:],
            rates.log_scale,
            rates.projection.reshape(P * P, -1),
            rates.spare,
        ]
        log_volume = np.log(np.linalg.svd(np.vstack(tangents), compute_uv=False)[:FREE]).sum()
        chance = np.linalg.det(values.projection[np.ix_(pivots, pivots)])
        log_spare = stats.norm.logpdf(values.spare).sum()
        chances.append(chance)
        offsets.append(density - posterior - log_volume - np.log(chance) - log_spare)
    # The points lie both near their charts' axes and far from them, so a wrong power would show.
    assert np.ptp(np.log(chances)) > 0.1
    assert np.ptp(offsets) < 1e-7
