"""Checks that need several devices, and so a process of their own. Run this module with a check's name."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from eqrjax import core
from tests.core.every_function import DIFFERENTIABLE, FUNCTIONS, total
from tests.support import simulate

SPLIT, WHOLE = PartitionSpec("d"), PartitionSpec()


def started(devices, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-m", "tests.core.on_devices", *map(str, arguments)]
    return subprocess.Popen(
        command, env=environment, cwd=Path(__file__).parents[2], stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=800)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


def on_four_devices(*arguments):
    finish(started(4, *arguments))


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def meshes(name):
    """Rows and a batch on explicit axes, and a batch in ``shard_map``, with any gradient."""
    X, y = simulate()
    shifts = np.linspace(0, 0.03, 4)

    def value(X, y, shift):
        return total(FUNCTIONS[name](X, y, shift))

    batch = jax.vmap(value, (None, None, 0))

    def run(batch):
        def summed(y, shifts):
            values = batch(X, y, shifts)
            return (values * np.arange(1, 5)).sum(), values

        return jax.jit(jax.grad(summed, (0, 1), has_aux=True) if name in DIFFERENTIABLE else summed)

    expected = run(batch)(y, shifts)
    mesh = jax.make_mesh((4,), ("d",))
    with jax.set_mesh(mesh):
        rows = jax.device_put((X, y), SPLIT)
        close(jax.jit(value)(*rows, shifts[0]), expected[1][0])
        jax.tree.map(close, run(batch)(y, jax.device_put(shifts, SPLIT)), expected)
    mesh = Mesh(np.array(jax.devices()), ("d",))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=(WHOLE, WHOLE, SPLIT), out_specs=SPLIT)
    jax.tree.map(close, run(mapped)(y, shifts), expected)


def largest_message(compiled):
    """Return how many numbers the largest exchange between devices holds."""
    found = re.findall(
        r"= (.*?) (?:all-\w+|all-to-all|collective-\w+|reduce-scatter)(?:-start)?\(", compiled.as_text()
    )
    shapes = [shape for result in found for shape in re.findall(r"\[([\d,]+)\]", result)]
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def analysis(name, X, y, weights, cluster):
    options = {"alpha": 0.01, "standardize": True} if name == "penalized_qr" else {}
    fit = getattr(core, name)(X, y, 0.703, weights=weights, **options)
    kinds = [{}, {"cluster": cluster, "cluster_count": 50}, {"lags": 2}] if name == "qr" else [{}]
    return fit.converged, fit.coef, [core.inference(fit, X, y, 0.703, weights, **kind).se for kind in kinds]


def rows(name, process=None, address=None):
    """Sharded rows give the answer of whole ones, and no message between devices is as long as their part."""
    if process is not None:
        jax.distributed.initialize(address, 2, int(process))
    generator, n = np.random.default_rng(0), 100_000
    X = generator.normal(size=(n, 13))
    data = X, X.sum(axis=1) + generator.normal(size=n), generator.integers(0, 3, n), np.arange(n) % 50
    split = NamedSharding(jax.make_mesh((4,), ("d",)), SPLIT)
    sharded = [jax.make_array_from_callback(v.shape, split, v.__getitem__) for v in data]
    run = jax.jit(analysis, static_argnums=0)
    compiled = run.lower(name, *sharded).compile()
    assert 0 < largest_message(compiled) < n / 10
    found = compiled(*sharded)
    assert found[0]
    jax.tree.map(close, found, run(name, *data))


def large_batch():
    """A sharded batch goes in blocks, for which no data move."""
    mesh = Mesh(np.array(jax.devices()), ("d",))
    run = jax.jit(jax.vmap(lambda X, y: core.smoothed_qr(X, y, 0.5).coef))

    def compiled(count):
        shapes = (count, 1000, 8), (count, 1000)
        return run.lower(
            *(jax.ShapeDtypeStruct(s, jnp.float64, sharding=NamedSharding(mesh, SPLIT)) for s in shapes)
        ).compile()

    few, many = compiled(1004), compiled(8004)
    assert largest_message(many) < 1000
    assert many.memory_analysis().temp_size_in_bytes < 1.5 * few.memory_analysis().temp_size_in_bytes
    generator = np.random.default_rng(0)
    X, y = generator.normal(size=(1004, 1000, 8)), generator.normal(size=(1004, 1000))
    found = few(*jax.device_put((X, y), NamedSharding(mesh, SPLIT)))
    close(np.asarray(found)[::91], run(X[::91], y[::91]))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
