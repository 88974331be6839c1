"""Sums and maxima over the rows, arranged so that a CPU runs them quickly."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._numerics.batch_loop import is_one_cpu

# This many rows of a block of fits stay in a CPU's cache.
CHUNK = 4096


def in_one_pass(largest: tuple[Array, ...] = (), sums: tuple[Array, ...] = ()) -> list[Array]:
    """Return the maximum (or zero, if that is more) of each of ``largest``, then the sum of each of ``sums``.

    All have one shape. The results carry no derivative, so they may steer an iteration but not its limit.

    XLA makes one loop of a joint reduction and the arithmetic that feeds it. It can vectorise a maximum of
    integers but not one of floats, and positive floats are in the same order as their bits.
    """
    largest, sums = lax.stop_gradient((largest, sums))
    dtype = jnp.result_type(*largest, *sums)
    split = len(largest)
    bits = jnp.dtype(f"int{8 * dtype.itemsize}")
    operands = [*(lax.bitcast_convert_type(values, bits) for values in largest), *sums]
    found = lax.reduce(
        operands,
        [jnp.zeros((), values.dtype) for values in operands],
        lambda a, b: [*map(lax.max, a[:split], b[:split]), *map(lax.add, a[split:], b[split:])],
        range(operands[0].ndim),
    )
    return [lax.bitcast_convert_type(value, dtype) for value in found]


def largest_at(values: Array, count: int) -> Array:
    """Return where the ``count`` largest values are. They may be sharded, so each device offers its own."""
    parts = math.gcd(len(values), jax.device_count())
    each = len(values) // parts
    if parts == 1 or each < count:
        return lax.top_k(values, count)[1]
    # XLA would gather the operand of ``top_k``, but not that of a sort.
    places = jnp.arange(len(values), dtype=jnp.int32).reshape(parts, each)
    negated, places = lax.sort_key_val(-values.reshape(parts, each), places)
    return places[:, :count].ravel()[lax.top_k(-negated[:, :count].ravel(), count)[1]]


def summed_in_chunks(sums: Callable[..., Any], *arrays: Array) -> Any:
    """Return ``sums(*arrays)``, a pytree of sums over the arrays' last axis to which zeros add nothing.

    On a CPU, many rows are taken a chunk at a time, so that what lies between the steps stays in the cache.
    """
    n = arrays[0].shape[-1]
    if n <= 4 * CHUNK or not is_one_cpu():
        return sums(*arrays)

    def of_chunk(index: Array) -> Any:
        # The last chunk overlaps the one before it.
        first = jnp.minimum(index * CHUNK, n - CHUNK)
        is_new = first + jnp.arange(CHUNK) >= index * CHUNK
        chunks = (lax.dynamic_slice_in_dim(values, first, CHUNK, axis=-1) for values in arrays)
        return sums(*(jnp.where(jnp.broadcast_to(is_new, chunk.shape), chunk, 0) for chunk in chunks))

    return jax.tree.map(lambda parts: parts.sum(axis=0), lax.map(of_chunk, jnp.arange(math.ceil(n / CHUNK))))
