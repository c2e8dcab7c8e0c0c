"""Checkpoints, under a real SIGKILL and a full disk, and JAX's persistent cache."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import time

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import param, sample

from numpyro_frflow import FRFlow, FRFlowWarning, GaussHermite, watch

from ..support import KEY, ROOT
from .models import CHAINS, FEW, ROUTES, after, ctrl_c_when, mean, skewed, stages_of

pytestmark = pytest.mark.filterwarnings("ignore:log_likelihood is left out")

KILLED = """
import sys, jax
from numpyro_frflow import watch
from tests.long_fits.models import CHAINS
watch._CHECKPOINT_SECONDS, watch._CHECKPOINT_SHARE = 0.05, 1.0
CHAINS.flow(num_samples=int(sys.argv[2]), checkpoint=sys.argv[1]).run(jax.random.PRNGKey(0))
"""
CACHED = """
import collections, json, jax, numpyro.distributions as dist
from numpyro import sample
from numpyro_frflow import FRFlow
events, key = collections.Counter(), jax.random.PRNGKey(0)
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
for backend in "xla", "vector":
    flow = FRFlow(lambda: sample("x", dist.Gamma(2, 1)), backend=backend, progress_bar=False)
    flow.run(key)
assert jax.config.jax_persistent_cache_min_compile_time_secs == 1
print(json.dumps(events))
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.npz"


@pytest.fixture
def often(monkeypatch):
    monkeypatch.setattr(watch, "_CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(watch, "_CHECKPOINT_SHARE", 0.3)


@contextlib.contextmanager
def room_for(size):
    """A context in which the system refuses to write a file beyond that size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.thorough
def test_a_killed_fit_can_be_looked_at_and_goes_on(path):
    command, size = [sys.executable, "-c", KILLED, path, "24000"], 0
    for _ in range(2):
        with subprocess.Popen(command, cwd=ROOT) as process:
            before = size
            while size < before + 2000:
                assert process.poll() is None
                time.sleep(0.02)
                seen = FRFlow.load(path, skewed) if path.exists() else None
                size = len(seen.get_samples()["x"]) if seen else 0
            process.kill()
        assert "checkpoint" in seen.diagnostics.message
    (flow := CHAINS.flow(num_samples=24_000, checkpoint=path)).run(KEY)
    assert stages_of(flow) == {"compile", "chains", "checks", "sites"}
    assert flow.diagnostics.reliable and CHAINS.error(flow) < 0.015
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ROUTES)
def test_checkpoints_change_no_draw_and_the_last_is_the_fit(name, path, often):
    route = ROUTES[name]
    plain, kept, again = route.flow(), route.flow(checkpoint=path), route.flow(checkpoint=str(path))
    plain.run(KEY, *route.data), kept.run(KEY, *route.data)
    written = path.stat().st_mtime_ns
    again.run(KEY, *route.data)
    for flow in kept, again:
        np.testing.assert_array_equal(flow.get_samples()["x"], plain.get_samples()["x"])
        assert flow.diagnostics.num_density_evals == plain.diagnostics.num_density_evals
    assert path.stat().st_mtime_ns == written


@pytest.mark.thorough
def test_more_draws_go_on_from_the_file_and_fewer_lose_none(path):
    for asked, held in (4000, 4000), (8000, 8000), (400, 8000):
        (flow := CHAINS.flow(num_samples=asked, checkpoint=path)).run(KEY)
        assert len(FRFlow.load(path, skewed).get_samples()["x"]) == held
        assert len(flow.get_samples()["x"]) == held


def test_a_file_without_a_state_keeps_its_draws_until_there_are_corrected_ones(path):
    (flow := FRFlow(mean, progress_bar=False)).run(KEY, FEW)
    flow._last = flow._last._replace(state=None)  # as an earlier release saved it
    flow.save(path)
    before, more = path.read_bytes(), {"num_samples": 8000, "checkpoint": path}
    with pytest.warns(FRFlowWarning, match="time ran out"):
        FRFlow(mean, progress_bar=False, max_seconds=1e-9, **more).run(KEY, FEW)
    assert path.read_bytes() == before
    FRFlow(mean, progress_bar=False, **more).run(KEY, FEW)
    assert len(FRFlow.load(path, mean).get_samples()["x"]) == 8000


def test_ctrl_c_is_saved_too(path):
    with ctrl_c_when(after(50)), pytest.raises(KeyboardInterrupt), pytest.warns(FRFlowWarning):
        CHAINS.flow(checkpoint=path).run(KEY)
    assert len(FRFlow.load(path, skewed).get_samples()["x"]) == 16 * 50


def with_param(y):
    sample("y", dist.Normal(sample("x", dist.Normal(param("centre", 0.0), 2))), obs=y)


def wider(y):
    sample("y", dist.Normal(sample("x", dist.Normal(0, 2)), 2), obs=y)


@pytest.mark.parametrize(
    ("model", "data", "options", "cause"),
    [
        (mean, FEW + 1e-3, {}, "'y' holds other numbers"),
        (mean, FEW[:10], {}, "'y' holds other numbers"),
        (wider, FEW, {}, "log density"),
        (skewed, 0.0, {}, "sites of the shapes"),
        (mean, FEW, {"correction": None}, "correction='auto'"),
        (with_param, FEW, {"params": {"centre": 5.0}}, "log density"),
        (with_param, FEW, {"params": "fit"}, 'without params="fit"'),
    ],
)
def test_the_file_of_another_fit_is_refused_and_left(model, data, options, cause, path):
    FRFlow(mean, progress_bar=False, checkpoint=path).run(KEY, FEW)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"of another fit: .*{cause}"):
        FRFlow(model, checkpoint=path, **options).run(KEY, data)
    assert path.read_bytes() == before


def test_a_path_that_cannot_serve_is_refused_before_the_fit(path):
    path.write_text("my notes")
    for given, cause in (
        (path, "another path"),
        (path.parent, "folder"),
        (path / "a" / "b", "folder"),
    ):
        with pytest.raises((ValueError, OSError), match=cause):
            FRFlow(lambda: 1 / 0, checkpoint=given).run(KEY)
    assert path.read_text() == "my notes"
    with pytest.raises(ValueError, match="checkpoint must be a path"):
        FRFlow(mean, checkpoint=True)


def test_options_that_no_file_can_hold_are_refused_before_the_fit(path):
    class Own(GaussHermite):
        pass

    with pytest.raises(ValueError, match=r"class of your own.*leave checkpoint out"):
        FRFlow(lambda: 1 / 0, quadrature=Own(3), checkpoint=path).run(KEY)


@pytest.mark.thorough
def test_a_full_disk_costs_neither_the_fit_nor_the_last_checkpoint(path, often):
    CHAINS.flow(checkpoint=path).run(KEY)
    before, flow = path.read_bytes(), CHAINS.flow(checkpoint=path, num_samples=8000)
    with room_for(len(before) // 2), pytest.warns(RuntimeWarning, match="was not saved"):
        flow.run(KEY)
    assert flow.diagnostics.reliable and len(flow.get_samples()["x"]) == 8000
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_a_script_that_is_run_again_compiles_nothing_on_xla(tmp_path):
    def run():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", CACHED], env=environment, capture_output=True)
        assert not done.returncode, done.stderr
        return json.loads(done.stdout)

    first, second = run(), run()
    assert first["cache_misses"] > 2
    assert second["cache_hits"] == second["compile_requests_use_cache"]
