"""Compiled programs: found in memory or on disk, or else compiled in the background."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from eqrjax._run import devices, progress, store
from eqrjax.core._numerics.precision import exact_products

# Programs kept alive. Each holds executable memory, of which a process has a limited number of maps.
_MOST_PROGRAMS = 96
# Data are small within both of these.
_FEW_ROWS = 512
_FEW_NUMBERS = 2**16


class _Signature(NamedTuple):
    """All that tells one compiled program from another."""

    function: Callable
    static: tuple[tuple[str, Any], ...]
    optimisation: int | None  # the level of LLVM's, unless it is the usual one
    batched: bool
    settings: tuple[tuple[str, str], ...]  # JAX's, among them its precision
    devices: tuple[Any, ...]
    tree: Any
    shapes: tuple  # the shape and type of each leaf of the tree


class Program:
    """A program that may still be compiling. The shapes of its results are known at once."""

    def __init__(self, result_shapes: Any, compiled: Future) -> None:
        self.result_shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), result_shapes)
        self._compiled = compiled

    @property
    def has_failed(self) -> bool:
        return self._compiled.done() and self._compiled.exception() is not None

    def ready(self) -> Callable[..., Any]:
        """Wait for the compiler, and return the function."""
        with contextlib.nullcontext() if self._compiled.done() else progress.compiling():
            return self._compiled.result()


@cache
def _knows(option: str, value: Any) -> bool:
    """Whether this version of XLA has an option."""
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _compiler_options(optimisation: int | None) -> dict[str, Any]:
    if not devices.are_cpus():
        return {}
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if optimisation is not None and not jax.config.values.get("jax_disable_most_optimizations"):
        wanted["xla_backend_optimization_level"] = optimisation
    return {option: value for option, value in wanted.items() if _knows(option, value)}


def _over_items(job: Callable, on: tuple[Any, ...]) -> Callable:
    """Map a job over a block of items, which is shared out if there are several devices."""
    job = jax.vmap(job, (None, 0))
    if len(on) == 1:
        return job
    mesh = Mesh(np.array(on), ("items",))
    split = PartitionSpec("items")
    return jax.shard_map(job, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)


def _lowered(signature: _Signature) -> Any:
    job: Callable = partial(exact_products(signature.function), **dict(signature.static))
    if signature.batched:
        job = _over_items(job, signature.devices)
    leaves = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in signature.shapes]
    return jax.jit(job).lower(*jax.tree.unflatten(signature.tree, leaves))


def _made(signature: _Signature) -> Program:
    static = signature.function, signature.static, signature.optimisation, signature.batched
    key = store.key_of(static, f"{signature.tree} {signature.shapes}", signature.devices)
    compiled: Future = Future()
    if key and (stored := store.load(key, signature.devices)):
        compiled.set_result(stored)
        return Program(stored.out_info, compiled)
    with progress.compiling():
        lowered = _lowered(signature)

    compile = partial(lowered.compile, _compiler_options(signature.optimisation))

    def compile_and_keep() -> None:
        try:
            compiled.set_result(store.compile_and_save(key, compile))
        except BaseException as error:
            compiled.set_exception(error)

    # XLA's compiler lets go of the interpreter, so the caller can trace its next program meanwhile.
    threading.Thread(target=devices.as_here(compile_and_keep), name="eqrjax compiler").start()
    return Program(lowered.out_info, compiled)


_programs: OrderedDict[_Signature, Program] = OrderedDict()
# Tracing holds the interpreter anyway, so one lock for all costs little.
_finding = threading.RLock()


def program(
    function: Callable,
    arguments: tuple,
    static: dict[str, Any],
    *,
    batched: bool = True,
    lean: bool = False,
    brief: bool = False,
) -> Program:
    """Return a job's program for arguments of these shapes.

    A ``lean`` one is made of thousands of tiny kernels, which gain nothing from LLVM's slower passes. A
    ``brief`` one runs only a few times in a fit. On small data that takes milliseconds, so it is not
    optimised at all, which compiles in a third of the time.
    """
    leaves, tree = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    on = devices.in_use() if batched else devices.in_use()[:1]
    fixed = tuple(sorted(static.items()))
    longest = max((length for leaf in leaves for length in leaf.shape), default=0)
    is_small = longest <= _FEW_ROWS and sum(leaf.size for leaf in leaves) <= _FEW_NUMBERS
    optimisation = 0 if brief and is_small else 1 if lean else None
    signature = _Signature(function, fixed, optimisation, batched, store.settings(), on, tree, shapes)
    with _finding:
        if signature not in _programs or _programs[signature].has_failed:
            _programs[signature] = _made(signature)
        _programs.move_to_end(signature)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
        return _programs[signature]
