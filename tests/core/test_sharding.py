"""Rows and batches that are spread over devices and processes."""

import socket

import jax
import numpy as np
import pytest

from eqrjax.core._numerics import linalg
from tests.core.every_function import slow_except
from tests.core.on_devices import finish, on_four_devices, started

SHARDED = "qr", "smoothed_qr", "penalized_qr"


@pytest.mark.parametrize("name", slow_except(["smoothed_qr"], SHARDED))
def test_sharded_rows_are_never_gathered(name):
    on_four_devices("rows", name)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARDED)
def test_rows_can_be_split_between_two_processes(name):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    finish(*(started(2, "rows", name, process, address) for process in (0, 1)))


@pytest.mark.slow
def test_a_sharded_batch_takes_bounded_memory():
    on_four_devices("large_batch")


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 1e4), (np.float64, 1e12)])
def test_the_whitener_of_several_devices_takes_a_badly_conditioned_design(x64, monkeypatch, dtype, condition):
    monkeypatch.setattr(jax, "device_count", lambda: 4)
    generator = np.random.default_rng(0)
    left, right = (np.linalg.qr(generator.normal(size=(n, 20)))[0] for n in (2000, 20))
    matrix = (left * np.geomspace(1, 1 / condition, 20) @ right).astype(dtype)
    whitened = matrix.astype(np.longdouble) @ np.asarray(linalg.whitener(matrix))
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(20), atol=10 * condition * np.finfo(dtype).eps)
