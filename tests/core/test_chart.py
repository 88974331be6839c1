"""The collapsed sampler's change of variables, against a volume element found by differentiation.

The Jacobian moves the posterior too little for Geweke's test to see an error in it.
"""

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


@jax.jit
def evaluate(X, y, pivots, point):
    model = envelope(X, y, 0.3, width=DIM)
    approximation = approximate(model.regression)
    chart = normal_coordinates.chart_at(pivots, approximation, model)

    def decoded(point):
        working, scale, basis, _ = normal_coordinates.from_point(point, chart, approximation)
        direction = normal_coordinates._row_geometry(working[1:][pivots], chart, approximation)[0]
        spare = (normal_coordinates.unpack(point, chart)[1] * direction).sum(axis=1)
        return working, jnp.log(scale), basis @ jnp.linalg.solve(basis.T @ basis, basis.T), spare

    working, log_scale, projection, _ = values = decoded(point)
    posterior = log_envelope(working, jnp.exp(log_scale), jnp.linalg.eigh(projection)[1][:, -DIM:], model)
    return (
        normal_coordinates.log_density(point, chart, approximation, model),
        posterior,
        values,
        jax.jacfwd(decoded)(point),
    )


def test_the_density_in_any_chart_is_the_posterior_times_the_volume_element():
    rng = np.random.default_rng(0)
    X, y, offsets, chances = rng.normal(size=(12, P)), rng.normal(size=12), [], []
    for _ in range(20):
        pivots, point = rng.permutation(P)[:DIM], rng.normal(size=1 + P + P * DIM + 1)
        density, posterior, (_, _, projection, spare), rates = jax.device_get(evaluate(X, y, pivots, point))
        tangents = np.vstack(
            [rates[0][:1], projection @ rates[0][1:], rates[1], rates[2].reshape(P * P, -1), rates[3]]
        )
        log_volume = np.log(np.linalg.svd(tangents, compute_uv=False)[:FREE]).sum()
        chances.append(np.linalg.det(projection[np.ix_(pivots, pivots)]))
        offsets.append(
            density - posterior - log_volume - np.log(chances[-1]) - stats.norm.logpdf(spare).sum()
        )
    # The points lie both near their charts' axes and far from them, so a wrong power would show.
    assert np.ptp(np.log(chances)) > 0.1
    assert np.ptp(offsets) < 1e-7
