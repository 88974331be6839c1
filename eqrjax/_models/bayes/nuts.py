"""Sampling a Bayesian model with NumPyro's NUTS, as a check on our own samplers."""

from functools import partial
from typing import Any

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes.chains import working_data
from eqrjax._run import batch
from eqrjax._run.units import Units
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._numerics.subspace import split_columns

_CHAINS = 2
_DEEPEST_TREE = 8


def _one_by_one(chain: Any) -> Any:
    """Run NumPyro's chains in one compiled loop, which keeps its LAPACK calls unbatched."""
    return partial(jax.lax.map, chain)


def _model_at(start: Position, X: np.ndarray, keep: tuple[int, ...]) -> tuple[Any, dict[str, Any]]:
    """Return the NumPyro model, and the values of its sites at the start."""
    from eqrjax import numpyro_models

    values = {"level": start.intercept + X.mean(axis=0) @ start.coef, "scale": start.scale, "eta": start.coef}
    if start.basis is None:
        return numpyro_models.quantile_model, values
    p, dim = start.basis.shape
    kept, inside = split_columns(X.shape[1], keep)
    frame = np.linalg.qr(start.basis, mode="complete").Q if 0 < dim < p else np.eye(p)
    eta = np.append(start.coef[kept], start.coef[inside] @ frame[:, :dim])
    model = partial(numpyro_models.envelope_model, dim=dim, keep=keep, frame=frame)
    return model, values | {"tilt": np.zeros((p - dim, dim)), "eta": eta}


def nuts_draws(
    data: Dataset,
    units: Units,
    prior: Prior,
    keep: tuple[int, ...],
    tau: float,
    starts: Position,
    draws: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Return (chains, draws, 1 + p) estimates, from the first of ``starts``, which are in working units."""
    from numpyro.infer import MCMC, NUTS, init_to_value

    units = units._replace(dtype="float64")
    X, y, weights, censor, prior = working_data(data, tau, units, prior, keep)
    model, values = _model_at(jax.tree.map(lambda values: np.asarray(values[0], float), starts), X, keep)
    with batch.precision(units.dtype):
        kernel = NUTS(
            model, dense_mass=True, init_strategy=init_to_value(values=values), max_tree_depth=_DEEPEST_TREE
        )
        mcmc = MCMC(
            kernel,
            num_warmup=draws,
            num_samples=draws,
            num_chains=_CHAINS,
            chain_method=_one_by_one,
            progress_bar=False,
        )
        key = jax.random.key(generator.integers(2**31))
        mcmc.run(key, X, y, tau, weights=weights, censor=censor, prior=prior)
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return units.estimates(samples["intercept"], samples["coef"])
