import gc
import os
import signal

import jax
import matplotlib
import pytest
import scipy.linalg  # noqa: F401  (loads its BLAS)
from hypothesis import settings
from threadpoolctl import threadpool_limits

# The tests' own JAX code runs once, so optimising it does not pay. A fit sets both for itself.
flags = ["--xla_backend_optimization_level=0"]
if jax.__version_info__[:2] == (0, 10):  # its older emitters compile in half the time
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
threadpool_limits(1)  # BLAS threads would spin against the other test process
matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the collector the modules, and JAX's short-lived tracers."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """The durations of XLA compilations, as they happen."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
