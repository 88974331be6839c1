# fmt: off
# ruff: noqa
"""The study whose half-finished folders are in tests/data/released. NEVER EDIT THIS FILE.

A folder's fingerprint includes the source text of these functions, so even a change of spacing would make it
another study. Each kind of thing that the fingerprint describes appears here once.
"""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

import eqrjax as eq
from eqrjax.core import qr
from eqrjax.study import Estimate, OnHost

FINISHED = 4
REPLICATIONS = 8
SLOPES = np.array([1.0, -1.0])
PRIOR = eq.Prior(coef_cov=0.25)


@dataclass(frozen=True)
class Noise:
    sd: float


NOISE = Noise(0.5)


def response(X, noise, *, intercept=2.0):
    return intercept + X @ SLOPES + NOISE.sd * noise


def generate(key, n, spread=1.0):
    values = jax.random.normal(key, (n, 3))
    X = spread * values[:, :2]
    return {"X": X, "y": response(X, values[:, 2]), "truth": SLOPES}


def exact(key, data, tau):
    return qr(data["X"], data["y"], tau)


def noisy(sd):
    def estimate(key, data):
        return eq.study.Estimate(data["truth"] + sd * jax.random.normal(key, (2,)), se=sd)

    return estimate


def ridge(key, data):
    X = data["X"] - data["X"].mean(axis=0)
    return Estimate(np.linalg.solve(X.T @ X + np.eye(2) / PRIOR.coef_cov, X.T @ data["y"]), se=0.1)


def replicate(replications, folder=None):
    estimators = {"exact": partial(exact, tau=0.3), "noisy": noisy(0.2), "ridge": OnHost(ridge)}
    return eq.study.replicate(
        generate, estimators, {"n": [31]}, replications=replications, seed=7, chunk=4, folder=folder
    )
