"""Helpers for the pytrees that loops carry."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


def select(condition: Array, first: Any, second: Any) -> Any:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
