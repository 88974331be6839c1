"""Independent references, and the small data set whose shape most tests share so that programs are reused."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog

from eqrjax.core._inference.sample import rounding_in

# A z score beyond this has a chance of 7e-6, so a few hundred of them pass under any seed.
Z_LIMIT = 4.5
# Few rates are judged, and telling 95% from 100% needs narrower bounds. This one has a chance of 5e-4.
RATE_Z_LIMIT = 3.5
LEVELS = (0.25, 0.75)
HARD_KINDS = (
    "skewed",
    "tied responses",
    "all discrete",
    "mostly zero",
    "repeated rows",
    "rare dummies",
    "heavy tails",
    "sorted and heteroskedastic",
    "uneven weights",
    "nearly perfect",
)


def slow_case(*values):
    """Return a case of ``parametrize`` that is left to the slow tests."""
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_rate(hits, expected, slack=0.0):
    """Hold the share of hits to what is expected, within its Monte Carlo error, from both sides.

    ``hits`` has an entry, or an array of them, for each independent data set. ``slack`` is the departure that
    the method may have on so few rows.
    """
    hits = np.asarray(hits, float).reshape(len(hits), -1)
    error = max(stats.sem(hits.mean(axis=1)), np.sqrt(expected * (1 - expected) / hits.size))
    margin = slack + RATE_Z_LIMIT * error
    assert abs(hits.mean() - expected) < margin, f"{hits.mean():.3f} is not {expected} ± {margin:.3f}"
    assert margin < min(expected, 1 - expected), f"with a margin of {margin:.3f}, one side cannot fail"


def assert_uniform(p_values, slack=0.2):
    """Hold a test of a true hypothesis to three significance levels, from both sides.

    A rate α may be off by ``slack`` times α(1 − α). The higher ones see a test that rejects too seldom,
    even in a hundred samples.
    """
    p_values, chance = np.ravel(p_values), stats.norm.sf(RATE_Z_LIMIT)
    for alpha in 0.05, 0.2, 0.5:
        least = stats.binom.ppf(chance, p_values.size, alpha - slack * alpha * (1 - alpha))
        most = stats.binom.isf(chance, p_values.size, alpha + slack * alpha * (1 - alpha))
        count = np.sum(p_values < alpha)
        assert least <= count <= most, f"{count} p-values are below {alpha}, and not {least} to {most}"


def holds(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


def simulate(seed=0, n=120):
    """Four predictors whose envelope is spanned by the two of largest variance."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(np.random.default_rng(99).normal(size=(4, 4)))[0]
    latent = rng.normal(size=(n, 4)) * [4, 2.5, 1, 0.6]
    return latent @ rotation.T + [1, -2, 0, 3], 2 + latent @ [0.8, -1.0, 0, 0] + 1.5 * rng.normal(size=n)


def wide(seed=0, n=40):
    """Sixty predictors driven by three factors, of which two move the response."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, 3))
    X = factors @ np.random.default_rng(99).normal(size=(3, 60)) + 0.5 * rng.normal(size=(n, 60))
    return X, 1 + factors @ [3, -2, 0] + rng.normal(size=n)


def with_ones(X):
    return np.column_stack([np.ones(len(X)), X])


def loss(residual, tau):
    return residual * (tau - (residual < 0))


def linear_program(design, y, tau, weights=None):
    """Minimise the check loss by HiGHS, on the dual. ``tau`` may differ by row. Return the residuals."""
    weights = np.ones(len(y)) if weights is None else weights
    basis, unit = np.linalg.qr(design)[0] * np.sqrt(len(y)), np.median(np.abs(y - np.median(y))) or 1
    found = linprog(
        -y / unit, A_eq=basis.T, b_eq=basis.T @ ((1 - tau) * weights), bounds=np.c_[0 * weights, weights]
    )
    return y + unit * basis @ found.eqlin.marginals


def finite_differences(function, arguments, directions, step=1e-5):
    def at(sign):
        return function(*(a + sign * step * d for a, d in zip(arguments, directions, strict=True)))

    return (at(1) - at(-1)) / (2 * step)


def estimates(fit):
    return np.concatenate([np.asarray(fit.intercept)[..., None], fit.coef], axis=-1)


def monte_carlo_z(first, second, factor=1.0):
    """Return the difference of two Bayesian fits' slopes in Monte Carlo standard errors."""
    variance = (
        first.std_errors("posterior") ** 2 / first.ess
        + (factor * second.std_errors("posterior")) ** 2 / second.ess
    )
    return (first.coef - factor * second.coef) / np.sqrt(variance)


def skewed_design(seed, n=120):
    """Equally correlated, skewed predictors with a strong signal, so that the error of their sds matters."""
    rng = np.random.default_rng(seed)
    X = rng.chisquare(2, (n, 4)) + rng.normal(size=(n, 1))
    return X, X.sum(axis=1) + 6 * rng.normal(size=n)


def has_only_exact_products(lowered):
    """Whether a program's text has matrix products, and asks for each in full precision."""
    products = [line for line in lowered.splitlines() if "stablehlo.dot_general" in line]
    return bool(products) and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def hard_problem(kind, seed, n):
    """Return (X, y, weights) with four predictors, of a kind that troubles an exact solver."""
    rng = np.random.default_rng([seed, HARD_KINDS.index(kind)])
    X = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1))
    noise, weights = rng.chisquare(3, n), np.ones(n)
    if kind == "tied responses":
        return X, (X.sum(axis=1) + noise).round(), weights
    if kind == "all discrete":
        X = (X > 0).astype(float)
        return X, rng.poisson(1 + X.sum(axis=1)).astype(float), weights
    if kind == "mostly zero":
        return X, np.maximum(X.sum(axis=1) + noise - 4, 0), weights
    if kind == "repeated rows":
        X, noise = np.resize(X[: n // 5], X.shape), np.resize(noise[: n // 5], n)
    elif kind == "rare dummies":
        order = rng.permutation(n)
        X[:, 1:] = np.c_[order < 1, (order >= 1) & (order < 5), order >= n - 15]
    elif kind == "heavy tails":
        X, noise = rng.standard_t(2, (n, 4)), rng.standard_cauchy(n)
    elif kind == "sorted and heteroskedastic":
        X = np.exp(np.sort(X, axis=0) / 2)
        noise *= X[:, 0]
    elif kind == "uneven weights":
        weights = rng.lognormal(0, 2.5, n) * rng.poisson(1, n)
    elif kind == "nearly perfect":
        noise *= 1e-3
    return X, X.sum(axis=1) + noise, weights


def excess_loss(found, X, y, tau, weights, intercept=True, dtype="float64"):
    """Return by what share the loss of (1 + p) estimates is above the linear program's.

    In float32 a plane is placed only to the solver's resolution. At an extreme level the rows within that of
    it can hold a visible share of the loss, so an excess up to their own loss is not counted.
    """
    X, y, weights, found = (np.asarray(values, float) for values in (X, y, weights, found))
    design = with_ones(X) if intercept else X
    residual = y - with_ones(X) @ found
    # HiGHS's tolerances are absolute, so it is given residuals, which have the same least loss as y.
    best = weights @ loss(linear_program(design, residual, tau, weights), tau)
    losses = weights * loss(residual, tau)
    excess = losses.sum() - best
    if dtype == "float32":
        excess -= np.clip(excess, 0, losses[np.abs(residual) < rounding_in(dtype) * y.std()].sum())
    return excess / best
