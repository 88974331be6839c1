"""A small study, which the tests also run as a program: ``example.py OUTPUT MODE [ARGUMENTS]``."""

import os
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import eqrjax as eq
from eqrjax.study._store import Store

REPLICATIONS = 22
# Longer than the 30 s after which JAX's collective operations give up.
PAUSE = 45


def generate(key, n):
    X, noise = jnp.split(jax.random.normal(key, (n, 3)), [2], axis=1)
    return {"X": X, "y": X @ jnp.array([1.0, -1]) + noise[:, 0], "truth": jnp.array([1.0, -1])}


ESTIMATORS = {
    "qr": lambda key, data: eq.core.qr(data["X"], data["y"], 0.5),
    "noisy": lambda key, data: eq.study.Estimate(data["truth"] + jax.random.normal(key, (2,)), se=1.0),
}


def replicate(**options):
    return eq.study.replicate(
        generate, ESTIMATORS, {"n": [31]}, **({"replications": REPLICATIONS, "chunk": 5} | options)
    )


def main(output, mode, *arguments):
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
        assert jax.local_device_count() == 4
        data = np.random.default_rng(0).normal(size=(41, 3))
        levels = [0.2, 0.5, 0.7]
        np.save(
            f"{output}.npy",
            [
                eq.qr(data[:, :2], data[:, 2], levels).coef,
                eq.bayes_qr(data[:, :2], data[:, 2], levels, sampler="gibbs").coef,
            ],
        )
    if mode in ("processes", "slow", "dying", "failing"):
        jax.config.update("jax_enable_recoverability", mode == "dying")
        address = f"127.0.0.1:{arguments[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(arguments[1]),
            coordinator_bind_address=address,
            initialization_timeout=120,
            heartbeat_timeout_seconds=10 if mode == "dying" else 100,
        )
    if mode == "killed" or (mode != "processes" and jax.process_index() == 1):
        write = Store.write

        def write_with_a_mishap(store, cell, chunk):
            write(store, cell, chunk)
            if chunk["replication"][0] > (0 if mode == "killed" else 5):
                Store.write = write
                if mode == "slow":
                    return time.sleep(PAUSE)
                if mode == "failing":
                    raise OSError("the disk is full")
                os.kill(os.getpid(), signal.SIGKILL)

        Store.write = write_with_a_mishap
    replicate(folder=f"{output}.chunks").to_pickle(output)


if __name__ == "__main__":
    main(*sys.argv[1:])
