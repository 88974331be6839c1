"""The papers' simulation designs, as functions of a JAX key. Each returns its data and the true values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray
from scipy import linalg, optimize, stats

from eqrjax._input import options

NINE_LEVELS = tuple(k / 10 for k in range(1, 10))
_SKEW_SHAPE = 3.0
# A uniform draw of exactly 0 would have an infinite normal quantile.
_LEAST_LEVEL = 1e-12


def _skew_normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Draw skew-normal variates of shape 3, standardised."""
    first, second = jax.random.normal(key, (2, *shape))
    delta = _SKEW_SHAPE / np.hypot(1, _SKEW_SHAPE)
    law = stats.skewnorm(_SKEW_SHAPE)
    return (delta * jnp.abs(first) + np.sqrt(1 - delta**2) * second - law.mean()) / law.std()


def _envelope_root(chart: np.ndarray, material: Any, immaterial: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return Γ₁(A), and the symmetric root of Γ₁Ω₁Γ₁ᵀ + Γ₂Ω₂Γ₂ᵀ for diagonal Ω."""
    rest, dim = chart.shape
    basis, _ = linalg.polar(np.vstack([np.eye(dim), chart]))
    complement, _ = linalg.polar(np.vstack([-chart.T, np.eye(rest)]))
    frame = np.hstack([basis, complement])
    return frame[:, :dim], frame * np.sqrt(np.append(material, immaterial)) @ frame.T


def lee(
    key: PRNGKeyArray,
    n: int,
    tau: float,
    errors: str = "normal",
    predictors: str = "normal",
    censored: float = 0.0,
    parameters: int = 0,
) -> dict[str, Any]:
    """Design (5.1) of Lee, Chakraborty and Su, with the variants of their S7.2 to S7.4.

    The paper draws its parameters once and does not list them, so ``parameters`` numbers a draw
    from the same laws. ``censored`` is the expected share of responses below the limit ``lower``.
    """
    options.choice(errors, "errors", ("normal", "skewed", "laplace"))
    options.choice(predictors, "predictors", ("normal", "skewed"))
    fixed = np.random.RandomState(parameters)
    chart = fixed.uniform(9, 10, (8, 2))
    material = fixed.uniform([70, 40], [80, 50])
    immaterial = fixed.uniform(1, 3, 8)
    basis, root = _envelope_root(chart, material, immaterial)
    coef = basis @ fixed.uniform(4, 8, 2)
    mean = fixed.uniform(-10, 10, 10)
    intercept = fixed.uniform(20, 50)
    x_key, y_key = jax.random.split(key)
    X = mean + (_skew_normal if predictors == "skewed" else jax.random.normal)(x_key, (n, 10)) @ root
    spread = np.repeat([0.0, 0.1], 5)
    if errors == "laplace":
        above, below = jax.random.exponential(y_key, (2, n))
        noise = above / tau - below / (1 - tau)
        truth = coef
    else:
        law = stats.skewnorm(_SKEW_SHAPE if errors == "skewed" else 0)
        noise = (5 + X @ spread) * (_skew_normal if errors == "skewed" else jax.random.normal)(y_key, (n,))
        truth = coef + spread * (law.ppf(tau) - law.mean()) / law.std()
    data = {"X": X, "y": intercept + X @ coef + noise, "truth": jnp.asarray(truth)}
    if censored:
        sd = np.hypot(np.linalg.norm(root @ coef), 5 + mean @ spread)
        lower = intercept + mean @ coef + sd * stats.norm.ppf(censored)
        data |= {"y": jnp.maximum(data["y"], lower), "lower": jnp.asarray(lower)}
    return data


def lee_tobit(key: PRNGKeyArray, n: int, tau: float, intercept: float = 20.0) -> dict[str, Any]:
    """The design of S7.5 and S7.6: p = 8, dimension 3, censored below at zero.

    The supplement does not give α for p = 8; here its first four entries are 0 and the rest 0.1.
    """
    basis, root = _envelope_root(
        np.random.RandomState(0).standard_t(4, (5, 3)), [5, 15, 30], [1, 1.1, 1.2, 1.3, 1.4]
    )
    x_key, y_key = jax.random.split(key)
    X = 1 + jax.random.normal(x_key, (n, 8)) @ root
    coef = basis @ np.full(3, 3.0)
    spread = np.repeat([0.0, 0.1], 4)
    y = intercept + X @ coef + (5 + X @ spread) * jax.random.normal(y_key, (n,))
    return {"X": X, "y": jnp.maximum(y, 0), "lower": jnp.zeros(()), "truth": coef + spread * ndtri(tau)}


def ding(key: PRNGKeyArray, n: int, tau: float) -> dict[str, Any]:
    """The design of section 5 of Ding, Su, Zhu and Wang: p = 10 and dimension 2."""
    basis = np.kron(np.eye(2), np.full((5, 1), -(5**-0.5)))
    spread = np.repeat([0.0, 0.1], 5)
    x_key, y_key = jax.random.split(key)
    X = jax.random.normal(x_key, (n, 10)) @ (np.eye(10) + basis * (np.sqrt([50, 100]) - 1) @ basis.T)
    y = 5 + 5 * X.sum(axis=1) + (5 + X @ spread) * jax.random.normal(y_key, (n,))
    return {"X": X, "y": y, "truth": 5 + spread * ndtri(tau), "true_intercept": 5 + 5 * ndtri(tau)}


def lian(key: PRNGKeyArray, n: int, example: int) -> dict[str, Any]:
    """Examples 1 to 3 of Lian, Zhao and Ma. ``truth`` is (9, 8), with the intercept first.

    Example 1 lists eight slopes for seven predictors; the first seven are used.
    """

    def quantile_coef(level: Array) -> Array:
        z = ndtri(level)[:, None]
        if example == 1:
            return jnp.hstack([1 + z, np.array([1.0, -1, 1, -1, 1, -1, 1]) + 0 * z])
        if example == 2:
            return jnp.hstack([1 + 0.3 * z, 2 + 0.3 * z * np.array([2.0, 2, 2, 0, 0, 0, 0])])
        return jnp.hstack([z, np.arange(-2.0, 5) + 2 * jnp.minimum(z - ndtri(0.49), 0)])

    x_key, y_key = jax.random.split(key)
    X = ndtr(jax.random.normal(x_key, (n, 7)) @ np.linalg.cholesky(linalg.toeplitz(0.3 ** np.arange(7))).T)
    rows = quantile_coef(jax.random.uniform(y_key, (n,), minval=_LEAST_LEVEL))
    return {
        "X": X,
        "y": rows[:, 0] + (rows[:, 1:] * X).sum(axis=1),
        "truth": quantile_coef(jnp.asarray(NINE_LEVELS)),
    }


LIAN_RANKS = {1: 1, 2: 2, 3: 2}

_PROCESS_3 = np.array([[1, 1.5], [1.5, 9]])
# The covariance of (Y₁, Y₂, X) in process 4, where Y = Z + (0, X).
PROCESS_4 = np.array([[1, 1.5, 0], [1.5, 17, 6], [0, 6, 4]])
_SQUARE = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])
_TRIANGLE = np.array([[-0.5, -(12**-0.5)], [0.5, -(12**-0.5)], [0, 3**-0.5]])
GUGGISBERG_DIRECTIONS = np.array([[0.5**0.5, 0.5**0.5], [0, 1]])
# The complement Γ_u of each direction. Section 4 of the paper lists these two in the opposite order.
GUGGISBERG_COMPLEMENTS = np.array([[0.5**0.5, -(0.5**0.5)], [1, 0]])


def guggisberg(key: PRNGKeyArray, n: int, process: int) -> dict[str, Any]:
    """Processes 1 to 4 of Guggisberg: a square, a triangle, a normal, and a normal regression."""
    if process == 1:
        Y = jax.random.uniform(key, (n, 2)) - 0.5
    elif process == 2:
        weights = jax.random.exponential(key, (n, 3))
        Y = weights / weights.sum(axis=1, keepdims=True) @ _TRIANGLE
    else:
        covariance = PROCESS_4 if process == 4 else _PROCESS_3
        Y = jax.random.normal(key, (n, len(covariance))) @ np.linalg.cholesky(covariance).T
    return {"Y": Y[:, :2], "X": Y[:, 2:]}


def draw(design: Any, index: int, **settings: Any) -> dict[str, np.ndarray]:
    """Return one numbered data set of a design, as float64 NumPy arrays."""
    with jax.enable_x64(True):
        return jax.device_get(design(jax.random.key(index), **settings))


@functools.cache
def guggisberg_truth(process: int, tau: float = 0.2) -> np.ndarray:
    """Return the population (α, β_y) of the paper's two directions, with β_x for process 4.

    The normal processes have a closed form. For the uniform ones, the two subgradient conditions are solved
    on the exact area and centroid of the polygon below the line.
    """
    rows = []
    for along, across in zip(GUGGISBERG_DIRECTIONS, GUGGISBERG_COMPLEMENTS, strict=True):
        if process > 2:
            covariance = PROCESS_4 if process == 4 else _PROCESS_3
            turn = linalg.block_diag([along, across], np.eye(process - 3))
            turned = turn @ covariance @ turn.T
            slopes = np.linalg.solve(turned[1:, 1:], turned[1:, 0])
            intercept = stats.norm.ppf(tau) * np.sqrt(turned[0, 0] - slopes @ turned[1:, 0])
            rows.append(np.append(intercept, slopes))
        else:
            corners = (_SQUARE if process == 1 else _TRIANGLE) @ np.column_stack([along, across])
            rows.append(optimize.fsolve(_subgradients, [-0.2, 0.1], (corners, tau)))
    return np.array(rows)


def _subgradients(line: np.ndarray, corners: np.ndarray, tau: float) -> list[float]:
    def moments(polygon: np.ndarray) -> tuple[float, float]:
        following = np.roll(polygon, -1, axis=0)
        cross = polygon[:, 0] * following[:, 1] - polygon[:, 1] * following[:, 0]
        return cross.sum() / 2, cross @ (polygon + following)[:, 1] / 6

    intercept, slope = line
    height = corners[:, 0] - intercept - slope * corners[:, 1]
    below = []
    for i, corner in enumerate(corners):
        if height[i - 1] * height[i] < 0:
            below.append(corner + (corners[i - 1] - corner) * height[i] / (height[i] - height[i - 1]))
        if height[i] <= 0:
            below.append(corner)
    area, moment = moments(np.array(below))
    whole, _ = moments(corners)
    return [area / whole - tau, moment / whole]
