import gc
import os
from pathlib import Path

import jax
import jaxlib
import pytest

# Tests keep their compiled programs out of the home folder.
os.environ.setdefault("EQRJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
# Tracing makes many small objects, and collecting them as often as Python does costs a tenth of the time.
gc.set_threshold(100_000)


def pytest_configure(config):
    """Most tests run a program for milliseconds after seconds of compiling, so compile in the quickest way.

    The slow tests keep LLVM's optimisations. These settings are in the environment, for subprocesses too.
    """
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    if config.option.markexpr == "not slow":
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """A process can hold only so many compiled programs before it runs out of memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _release_a_slow_tests_programs(request):
    yield
    if request.node.get_closest_marker("slow"):
        jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that grows by one for each program that JAX lowers."""
    events = []

    def listen(name, _duration, **_):
        if name.endswith("jaxpr_to_mlir_module_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
