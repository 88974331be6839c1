"""The checks that every core function makes: of shapes while it is traced, and of weights as it runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._numerics.design import row_weights

_WEIGHT_TYPES = "frequency", "sampling"
# The arguments that hold data for each row.
_OF_ROWS = "X", "y", "Y", "event", "densities", "instruments", "treatment"
# The squares of whole counts add up to at least the number of observations, and no fit has fewer than this.
# The squares of shares, such as a softmax gives, add up to at most 1.
_FEWEST_OBSERVATIONS = 2


def _responses(given: dict[str, Any]) -> Array:
    return given["Y"] if "Y" in given else given["y"]


def shaped(given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with their data as arrays. A vector may stand for X, and a column for y."""
    given = given | {name: jnp.asarray(given[name]) for name in _OF_ROWS if given.get(name) is not None}
    if "Y" in given and given["Y"].ndim != 2:
        raise ValueError(f"Y must have a column for each response, not shape {given['Y'].shape}.")
    if "y" in given:
        y = given["y"]
        if y.ndim == 0 or y.shape[1:] not in ((), (1,)):
            raise ValueError(f"y must be a vector, not of shape {y.shape}. For several, use jax.vmap.")
        given["y"] = y.reshape(y.shape[0])
        if given["X"] is None:
            given["X"] = given["y"][:, None][:, :0]
    if (X := given["X"]) is not None:
        n = _responses(given).shape[0]
        if X.ndim > 2:
            raise ValueError(f"X must be a matrix, not of shape {X.shape}. For several, use jax.vmap.")
        if X.shape[:1] != (n,):
            raise ValueError(f"X must have a row for each of the {n} rows of y, not shape {X.shape}.")
        given["X"] = X[:, None] if X.ndim == 1 else X
    return given


def check_one_level(tau: Any) -> None:
    if shape := jnp.shape(jnp.asarray(tau)):
        raise ValueError(f"tau must be one number, not of shape {shape}. For several levels, use jax.vmap.")


def _filled(values: Array) -> tuple[Array, Array]:
    """Replace what is not finite by its column's largest number. Also return which rows had no such gap.

    This must not depend on the weights, or a ``vmap`` over them would copy the data for each member.
    """
    is_finite = jnp.isfinite(values)
    largest = jnp.max(lax.stop_gradient(values), axis=0, keepdims=True, where=is_finite, initial=-jnp.inf)
    return jnp.where(is_finite, values, largest), is_finite.all(axis=tuple(range(1, values.ndim)))


def as_counts(weights: Array) -> Array:
    """Scale sampling weights so that they add up to Kish's effective number of rows, (Σw)²/Σw²."""
    weights = weights / lax.stop_gradient(weights.max())
    return weights * (weights.sum() / jnp.square(weights).sum())


def weighed(given: dict[str, Any], weight_type: str, needs_counts: bool) -> tuple[dict[str, Any], Any]:
    """Return arguments whose weights are counts and whose data are finite, and whether they can be fitted.

    They cannot if a weight is negative, a row that counts is not finite, or shares were given as counts.
    """
    if weight_type not in _WEIGHT_TYPES:
        raise ValueError(f'weight_type must be "frequency" or "sampling", not {weight_type!r}.')
    if given.get("weights") is None:
        return given, True
    data = {name: given[name] for name in _OF_ROWS if given.get(name) is not None}
    dtype = jnp.result_type(*(data[name] for name in ("X", "y", "Y") if name in data), float)
    weights = row_weights(given["weights"], _responses(given).astype(dtype))
    is_sound = (weights >= 0) & (weights < jnp.inf)
    for name, values in data.items():
        if jnp.issubdtype(values.dtype, jnp.floating) and values.shape[:1] == weights.shape:
            data[name], is_whole = _filled(values)
            is_sound &= is_whole | (weights == 0)
    is_valid = is_sound.all()
    if weight_type == "sampling":
        weights = as_counts(weights)
    elif needs_counts:
        is_valid &= jnp.square(weights).sum() >= _FEWEST_OBSERVATIONS
    return given | data | {"weights": weights}, is_valid


def failed_unless(is_valid: Any, found: Any) -> Any:
    """Return an answer as it is, or else with NaN for its numbers and False for its flags."""

    def masked(values: Array) -> Array:
        if jnp.issubdtype(values.dtype, jnp.floating):
            return jnp.where(is_valid, values, jnp.nan)
        return values & is_valid if values.dtype == bool else values

    return found if is_valid is True else jax.tree.map(masked, found)
