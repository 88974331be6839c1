"""Programs kept between processes."""

import io
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jaxlib
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from eqrjax._run import programs, store
from eqrjax.core._numerics import linalg

MATRIX = np.diag(np.arange(1, 15, dtype=np.float32))
FIT = """
import jax, numpy as np, eqrjax as eq

traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, _, **more: traced.append(more.get("fun_name")) if "jaxpr_trace" in name else None
)
before = dict(jax.config.values)
X = np.random.default_rng(0).normal(size=(50, 15))
print(eq.qr(X[:, 1:], X[:, 0]).coef[0].hex(), "_all_rows_job" in traced, before == jax.config.values)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    if jaxlib.__version__ in store._NOISY_RELEASES:
        pytest.skip("no program is stored with this jaxlib")
    monkeypatch.setenv("EQRJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    # Programs that JAX's own cache supplies are not kept.
    usual = jax.config.jax_enable_compilation_cache
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield tmp_path / "programs"
    jax.config.update("jax_enable_compilation_cache", usual)
    compilation_cache.reset_cache()


def compiles(function=linalg.whitener, matrix=MATRIX):
    """Run a program as a new process would, and return whether it had to be traced."""
    programs._programs.clear()
    with pytest.MonkeyPatch.context() as patch:
        lowered = []
        lower = programs._lowered
        patch.setattr(programs, "_lowered", lambda signature: lowered.append(1) or lower(signature))
        found = programs.program(function, (matrix,), {}, batched=False).ready()(matrix)
    whitened = matrix @ found
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(len(matrix)), atol=1e-5)
    return bool(lowered)


def test_a_second_process_traces_nothing_and_no_setting_changes(folder):
    def run():
        found = subprocess.run([sys.executable, "-c", FIT], capture_output=True, text=True, check=True)
        assert found.stderr == ""
        return found.stdout.split()

    first, second = run(), run()
    assert (first[1:], second) == (["True", "True"], [first[0], "False", "True"])
    assert all(not path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()])


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_breaks_no_later_process(folder, tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    answers = []
    for place in "off", tmp_path, tmp_path:
        environment["EQRJAX_CACHE_DIR"] = str(place)
        answers.append(subprocess.check_output([sys.executable, "-c", FIT], env=environment).split()[0])
    assert len(set(answers)) == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"x" + b[100:]])
def test_a_damaged_program_is_compiled_again(folder, damage):
    assert compiles() and not compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


def test_a_store_that_others_can_write_is_not_used(folder):
    compiles()
    folder.chmod(0o777)
    assert compiles()


@pytest.mark.parametrize("place", ["off", "", os.devnull])
def test_a_store_that_is_off_or_unwritable_costs_only_time(monkeypatch, tmp_path, place):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EQRJAX_CACHE_DIR", place)
    assert compiles() and compiles() and not os.listdir()


def test_the_key_covers_the_code_the_settings_and_the_shapes(folder, monkeypatch):
    compiles()
    assert compiles(matrix=MATRIX[1:, 1:])
    with jax.threefry_partitionable(False):
        assert compiles()
    assert not compiles()
    for name, changed in ("_version", lambda _: "0"), ("_processor", lambda: ["other"]):
        with monkeypatch.context() as patch:
            patch.setattr(store, name, changed)
            patch.setattr(store, "_surroundings", store._surroundings.__wrapped__)
            assert compiles()


def test_a_callers_code_is_never_kept(folder):
    assert compiles(lambda matrix: linalg.whitener(matrix))
    assert not list(folder.glob("*"))


def test_the_programs_used_longest_ago_go_first(folder, monkeypatch):
    sizes = MATRIX[:3, :3], MATRIX[:4, :4], MATRIX[:5, :5]
    for matrix in *sizes[:2], sizes[0]:
        compiles(matrix=matrix)
        time.sleep(0.02)
    monkeypatch.setattr(store, "MOST_BYTES", 1.25 * sum(path.stat().st_size for path in folder.iterdir()))
    compiles(matrix=sizes[2])
    assert not compiles(matrix=sizes[0]) and compiles(matrix=sizes[1])


def test_readers_see_a_whole_program_while_others_write_it(folder):
    compiled = jax.jit(lambda x: x + 1).lower(1.0).compile()

    def write_and_read(_):
        store.save("key", compiled)
        return store.load("key", jax.local_devices()[:1])(1.0)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(write_and_read, range(24))) == [2] * 24
    assert len(list(folder.iterdir())) == 1


def test_only_a_terminal_is_told_of_compiling(folder, monkeypatch):
    for is_terminal in False, True:
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda answer=is_terminal: answer
        compiles(lambda matrix: linalg.whitener(matrix))
        assert ("compiling" in stream.getvalue()) == is_terminal
    assert stream.getvalue().endswith(" \r")


def test_a_program_in_memory_follows_jaxs_settings():
    def drawn():
        key = np.array([0, 1], np.uint32)
        return programs.program(normals, (key,), {}, batched=False).ready()(key)

    def normals(key):
        return jax.random.normal(key, (4,))

    for setting in True, False, True:
        with jax.threefry_partitionable(setting):
            np.testing.assert_allclose(drawn(), normals(np.array([0, 1], np.uint32)), rtol=1e-5)
