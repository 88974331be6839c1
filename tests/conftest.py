import os
from pathlib import Path

import jax
import pytest

# Tests keep their compiled programs out of the home folder.
os.environ.setdefault("EQRJAX_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))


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
