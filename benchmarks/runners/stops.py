"""Long fits that run out of time, are killed and go on, and scripts that are run again."""

import importlib
import os
import signal
import subprocess
import sys
import tempfile
import time

import jax

from numpyro_frflow import FRFlow, watch

from ..models import applied, long
from ..models.gallery import GALLERY
from .report import ROOT, in_fresh_process, table, write

NAMES, LIMIT, DRAWS = ("marketing", "elimination"), 30, 20_000
CACHED = "regularised_horseshoe", "factor_analysis"


def fit(name, path, max_seconds=None):
    """The figures of one call with that checkpoint."""
    importlib.import_module("arviz")
    model, data, reference = long.load(name)
    options = {"num_samples": DRAWS, "checkpoint": path, "max_seconds": max_seconds}
    flow, began = FRFlow(model, progress_bar=False, **options), time.perf_counter()
    flow.run(jax.random.PRNGKey(0), **data)
    seconds, draws = time.perf_counter() - began, flow.get_samples()
    return {
        "time": seconds,
        "draws": len(next(iter(draws.values()))),
        "reliable": flow.diagnostics.reliable,
        "error": max(applied.errors(draws, reference)),
    }


def die_at_a_checkpoint(name, path):
    """Print the share of the time so far that the first checkpoint has taken, and get SIGKILL."""
    listen, written, start = watch.Watch.__call__, os.stat(path).st_mtime_ns, time.perf_counter()

    def timing(*arguments):
        began = time.perf_counter()
        listen(*arguments)
        if os.stat(path).st_mtime_ns != written:
            print((time.perf_counter() - began) / (time.perf_counter() - start), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)

    watch.Watch.__call__ = timing
    fit(name, path)


def first_call(name, backend, cache):
    jax.config.update("jax_compilation_cache_dir", cache)
    importlib.import_module("arviz")
    flow, key = FRFlow(GALLERY[name](), progress_bar=False, backend=backend), jax.random.PRNGKey(0)
    began = time.perf_counter()
    flow.run(key)
    return time.perf_counter() - began


def stopped_and_resumed(name, folder):
    path = f"{folder}/{name}.npz"
    first = in_fresh_process("stops", "fit", name, path, LIMIT)
    script = f"import benchmarks.runners.stops as own; own.die_at_a_checkpoint({name!r}, {path!r})"
    killed = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True)
    last = in_fresh_process("stops", "fit", name, path)
    share = f"{float(killed.stdout):.1%}" if killed.returncode < 0 else "it ended first"
    verdict = f"{last['error']:.2f}, {'reliable' if last['reliable'] else 'not reliable'}"
    return [name, first["time"], first["draws"], f"{first['error']:.2f}", share, verdict]


def cached(name, backend, folder):
    caches = [f"{folder}/{name}_{backend}"] * 2
    cold, warm = (in_fresh_process("stops", "first_call", name, backend, own) for own in caches)
    return [name, backend, cold, warm, cold / warm]


def main():
    with tempfile.TemporaryDirectory() as folder:
        stops = [stopped_and_resumed(name, folder) for name in NAMES]
        caches = [cached(name, own, folder) for name in CACHED for own in ("vector", "xla")]
    write(
        "stops",
        "Stopping and going on",
        f"Two of the [long fits](long.md), in float32, with a checkpoint and {DRAWS:,} draws. One "
        f"process has `max_seconds={LIMIT}`. A second goes on from its file, and is killed by "
        "SIGKILL after a checkpoint. A third goes on to the end. An error of "
        f"{applied.TOLERANCE} is accurate.",
        table(
            [
                *("posterior", "seconds of the first", "its draws", "their error"),
                *("time of the second in its checkpoint", "error at the end"),
            ],
            stops,
        ),
        "## JAX's persistent cache",
        "The seconds of a first call in a new process, on two models of the [gallery](gallery.md).",
        table(["model", "back end", "empty cache", "full cache", "times faster"], caches),
    )


if __name__ == "__main__":
    main()
