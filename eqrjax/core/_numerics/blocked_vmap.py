"""Making a caller's large ``vmap`` run a block at a time on a CPU.

One batch of thousands of fits falls out of the cache, and iterates for as long as its slowest member.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

_Fit = TypeVar("_Fit", bound=Callable[..., Any])

# The rows in a block: for one linear fit, and for a fit that works on several levels or starts at once.
LIGHT_ROWS = 40_000
HEAVY_ROWS = 2_000
# Fits that share their predictors share work too, which a smaller block would repeat too often.
_SMALLEST_BLOCK = 8


def _in_turn(
    together: Callable[..., Any], count: int, size: int, is_batched: list[bool], *arrays: jax.Array
) -> Any:
    """Run a batched function on equal blocks of at most ``size`` items. The last item fills any gap."""
    blocks = math.ceil(count / size)
    slots = blocks * math.ceil(count / blocks)
    indexes = jnp.minimum(jnp.arange(slots), count - 1).reshape(blocks, -1)

    def one_block(index: jax.Array) -> Any:
        pairs = zip(arrays, is_batched, strict=True)
        return together(*(array[index] if batched else array for array, batched in pairs))

    return jax.tree.map(lambda values: lax.collapse(values, 0, 2)[:count], lax.map(one_block, indexes))


def _blocked(function: Callable[..., Any], room: float, only_over_X: bool) -> Callable[..., Any]:
    """Return a function of arrays whose ``vmap`` takes about ``room`` items at a time."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, is_batched: list[bool], *arrays: jax.Array) -> tuple[Any, Any]:
        together = jax.vmap(function, [0 if batched else None for batched in is_batched])
        size = max(int(room), _SMALLEST_BLOCK)
        # A loop over blocks would gather a batch that is sharded. An exported one may have no fixed size.
        if not isinstance(count, int) or jax.device_count() > 1:
            found = together(*arrays)
        elif count <= 2 * size or (only_over_X and not is_batched[0]):
            found = _blocked(jax.jit(together), room / max(count, 1), only_over_X)(*arrays)
        else:
            in_turn = functools.partial(_in_turn, together, count, size, is_batched)
            found = lax.platform_dependent(*arrays, cpu=in_turn, default=together)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped


def _batched_with(arrays: tuple[jax.Array, ...], outputs: Any) -> Any:
    """Return the outputs unchanged, but such that a ``vmap`` over any array batches all along axis 0."""
    never = jnp.stack([(array != array).ravel()[:0].any() for array in arrays]).any()
    return jax.tree.map(lambda output: lax.select(never, output, output), outputs)


def _differentiable(function: Callable[..., Any], room: float, only_over_X: bool) -> Callable[..., Any]:
    """A custom ``vmap`` has no reverse mode, so derivatives go through the function as it is.

    JAX assumes that a function and its derivative rule batch the same outputs, along the same axes.
    """
    blocked = _blocked(function, room, only_over_X)

    @jax.custom_jvp
    def wrapped(*arrays: jax.Array) -> Any:
        return _batched_with(arrays, blocked(*arrays))

    def jvp(primals: tuple[jax.Array, ...], tangents: tuple[Any, ...]) -> Any:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

        def of_moving(moved: dict[int, jax.Array]) -> Any:
            return function(*(moved.get(i, value) for i, value in enumerate(primals)))

        outputs, changes = jax.jvp(of_moving, ({i: primals[i] for i in moving},), (moving,))
        return _batched_with(primals, outputs), changes

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def in_blocks(rows: int, only_over_X: bool = False) -> Callable[[_Fit], _Fit]:
    """Decorate a fit of (X, y, ...), under its ``jit``, so that a block holds about this many rows.

    ``only_over_X`` is for a fit that makes its own blocks of a batch that shares X.
    """

    def decorate(fit: _Fit) -> _Fit:
        @functools.wraps(fit)
        def blocked(*arguments: Any, **options: Any) -> Any:
            leaves, tree = jax.tree.flatten((arguments, options))
            dynamic = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

            @jax.jit
            def of_arrays(*arrays: jax.Array) -> Any:
                given = dict(enumerate(leaves)) | dict(zip(dynamic, arrays, strict=True))
                arguments, options = jax.tree.unflatten(tree, given.values())
                return fit(*arguments, **options)

            shape = jnp.shape(arguments[0] if arguments else options["X"])
            n = shape[0] if shape else None
            if not dynamic or not isinstance(n, int):
                return fit(*arguments, **options)
            return _differentiable(of_arrays, rows / max(n, 1), only_over_X)(*(leaves[i] for i in dynamic))

        return cast(_Fit, blocked)

    return decorate
