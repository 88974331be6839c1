"""Making a caller's large ``vmap`` run a block at a time, and keeping its members' derivatives apart.

One batch of thousands of fits falls out of a CPU's cache, iterates for as long as its slowest member, and can
fill any device's memory.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from eqrjax.core._numerics.precision import exact_products

_Fit = TypeVar("_Fit", bound=Callable[..., Any])

# The rows in a CPU's block: for one linear fit, and for a fit that works on several levels or starts at once.
LIGHT_ROWS = 40_000
HEAVY_ROWS = 2_000
# Where only memory limits a block, it holds about this many numbers on each device: 2 GB in float64.
_MOST_NUMBERS = 2**28
# For each row, a linear fit holds the products of all pairs of columns, and about this many more numbers.
_NUMBERS_PER_ROW = 32
# Fits that share their predictors share work too, which a smaller block would repeat too often.
_SMALLEST_BLOCK = 8


class _Room(NamedTuple):
    """How many fits a device takes at a time."""

    cache: float
    memory: float


def _in_turn(
    together: Callable[..., Any], count: int, room: float, is_batched: list[bool], *arrays: jax.Array
) -> Any:
    """Run a batched function on equal blocks, which take about ``room`` items from each device.

    The batch may be sharded. So it is cut into a part for each device, and a block has a slice of every
    part: nothing then moves between them. A part's last item fills any gap.
    """
    parts = math.gcd(count, jax.device_count())
    each, size = count // parts, max(int(min(room, count)), _SMALLEST_BLOCK)
    if each <= 2 * size:
        return together(*arrays)
    blocks = math.ceil(each / size)
    indexes = jnp.minimum(jnp.arange(blocks * math.ceil(each / blocks)), each - 1).reshape(blocks, -1)

    def taken(array: jax.Array, index: jax.Array) -> jax.Array:
        return lax.collapse(array.reshape(parts, each, *array.shape[1:])[:, index], 0, 2)

    def one_block(index: jax.Array) -> Any:
        pairs = zip(arrays, is_batched, strict=True)
        return together(*(taken(array, index) if batched else array for array, batched in pairs))

    def joined(values: jax.Array) -> jax.Array:
        by_part = values.reshape(blocks, parts, indexes.shape[1], *values.shape[2:]).swapaxes(0, 1)
        return lax.collapse(lax.collapse(by_part, 1, 3)[:, :each], 0, 2)

    return jax.tree.map(joined, lax.map(one_block, indexes))


def _blocked(function: Callable[..., Any], room: _Room, shared: int | None) -> Callable[..., Any]:
    """Return a function of arrays whose ``vmap`` takes as many items at a time as there is ``room`` for.

    If the array at ``shared`` is not mapped, only memory limits a block.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        together = jax.jit(jax.vmap(function, [0 if batched else None for batched in is_batched]))
        on_cpu = room.cache if shared is None or is_batched[shared] else room.memory
        # An exported batch may have no fixed size.
        if not isinstance(count, int):
            found = together(*arrays)
        elif count <= 2 * max(on_cpu, _SMALLEST_BLOCK):
            found = _blocked(together, _Room(*(each / max(count, 1) for each in room)), shared)(*arrays)
        else:
            cpu, other = (
                functools.partial(_in_turn, together, count, each, is_batched)
                for each in (on_cpu, room.memory)
            )
            found = lax.platform_dependent(*arrays, cpu=cpu, default=other)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def _batched_with(arrays: tuple[jax.Array, ...], outputs: Any) -> Any:
    """Return the outputs unchanged, but such that a ``vmap`` over any array batches all along axis 0."""
    never = jnp.stack([(array != array).ravel()[:0].any() for array in arrays]).any()
    return jax.tree.map(lambda output: lax.select(never, output, output), outputs)


def _zero_unless(condition: jax.Array, changes: Any) -> Any:
    return jax.tree.map(lambda v: v if v.dtype == jax.dtypes.float0 else jnp.where(condition, v, 0), changes)


def _differentiable(function: Callable[..., Any], blocked: Callable[..., Any]) -> Callable[..., Any]:
    """A custom ``vmap`` has no reverse mode, so derivatives go through the function as it is.

    JAX assumes that a function and its derivative rule batch the same outputs, along the same axes.
    """

    @jax.custom_jvp
    def wrapped(*arrays: jax.Array) -> Any:
        return _batched_with(arrays, blocked(*arrays))

    @exact_products
    def jvp(primals: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(moved: dict[int, jax.Array]) -> Any:
            return function(*(moved.get(i, value) for i, value in enumerate(primals)))

        outputs, linear = jax.linearize(of_moving, {i: primals[i] for i in moving})
        if not hasattr(outputs, "converged"):
            return _batched_with(primals, outputs), linear(moving)
        # A failed fit's derivative may be NaN, which a caller cannot mask: in reverse mode, zero times NaN
        # would reach whatever the batch shares. So it is made zero, on the way in for that mode.
        is_fit = outputs.converged.any()
        return _batched_with(primals, outputs), _zero_unless(is_fit, linear(_zero_unless(is_fit, moving)))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def of_arrays(apply: Callable[..., Any], function: Callable[..., Any], /, **given: Any) -> Any:
    """Return ``apply(flat, *arrays)``, where ``flat`` is the function of its arguments' arrays alone."""
    leaves, tree = jax.tree.flatten(given)
    dynamic = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    fixed = {i: leaf for i, leaf in enumerate(leaves) if i not in dynamic}

    def flat(*arrays: jax.Array) -> Any:
        filled = fixed | dict(zip(dynamic, arrays, strict=True))
        return function(**jax.tree.unflatten(tree, [filled[i] for i in sorted(filled)]))

    return apply(flat, *(leaves[i] for i in dynamic))


def in_blocks(rows: int, own_blocks: bool = False) -> Callable[[_Fit], _Fit]:
    """Decorate a fit of keyword arguments, under its ``jit``, so that a CPU's block holds this many rows.

    ``own_blocks`` is for a fit that needs no such blocks when a batch shares X.
    """

    def decorate(fit: _Fit) -> _Fit:
        def blocked(**given: Any) -> Any:
            X = given["Y"] if given["X"] is None else given["X"]
            n, p = X.shape
            room = _Room(math.inf, math.inf)
            if isinstance(n, int) and isinstance(p, int):
                numbers = (math.comb(p + 2, 2) + _NUMBERS_PER_ROW) * max(LIGHT_ROWS / rows, 1)
                room = _Room(rows / max(n, 1), max(_MOST_NUMBERS / numbers, rows) / max(n, 1))

            def apply(flat: Callable[..., Any], *arrays: jax.Array) -> Any:
                shared = [array is X for array in arrays].index(True) if own_blocks else None
                flat = jax.jit(flat)
                return _differentiable(flat, _blocked(flat, room, shared))(*arrays)

            return of_arrays(apply, fit, **given)

        return cast(_Fit, blocked)

    return decorate
