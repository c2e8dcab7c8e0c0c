"""FRFlow against NUTS on ten models from as many fields, each in a fresh process."""

import importlib
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import numpyro

from numpyro_frflow import FRFlow

from ..models import applied
from ..models.fields import FIELDS
from . import peers
from .report import geometric_mean, in_fresh_process, table, write

NUTS_LIMIT = 360  # seconds


def by_frflow(name, path):
    """The figures of a first call. Its draws are saved at `path`."""
    importlib.import_module("arviz")
    flow = FRFlow(FIELDS[name](), progress_bar=False)
    key, start = jax.block_until_ready(jax.random.PRNGKey(0)), time.perf_counter()
    flow.run(key)
    seconds = time.perf_counter() - start
    np.savez(path, **flow.get_samples())
    return {"time": seconds, "dim": flow.approximation.dim, "reliable": flow.diagnostics.reliable}


def by_nuts(name, path):
    """The time of a first call, and the gap to the draws at `path`."""
    numpyro.set_host_device_count(2)
    model, key = FIELDS[name](), jax.block_until_ready(jax.random.PRNGKey(0))
    start = time.perf_counter()
    draws = jax.device_get(peers.nuts_once(model, {}, key))
    seconds = time.perf_counter() - start
    sites = {n: (None, None, *np.quantile(own, applied.LEVELS, axis=0)) for n, own in draws.items()}
    return {"time": seconds, "gap": max(applied.errors(np.load(path), {"sites": sites}))}


def measure(name):
    """The ratio of the times, or None if NUTS did not finish, and the row."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "draws.npz"))
        ours = in_fresh_process("fields", "by_frflow", name, path)
        nuts = in_fresh_process("fields", "by_nuts", name, path, timeout=NUTS_LIMIT)
    verdict = "reliable" if ours["reliable"] else "warns"
    if nuts is None:
        return None, [name, ours["dim"], "", ours["time"], "unfinished", "", verdict]
    ratio = nuts["time"] / ours["time"]
    gap = f"{nuts['gap']:.2f}"
    return ratio, [name, ours["dim"], ratio, ours["time"], nuts["time"], gap, verdict]


def main():
    ratios, rows = zip(*map(measure, FIELDS), strict=True)
    ratios = [ratio for ratio in ratios if ratio is not None]
    write(
        "fields",
        "Models from ten fields",
        "Simulated data (`benchmarks/models/fields.py`), default options, one seed, float32. Times "
        "are of first calls, with compilation. NUTS is NumPyro's, with 2 parallel chains of 1,000 "
        f"warm-up steps and 2,000 draws, and is stopped after {NUTS_LIMIT} s. The gap is the error "
        "as for the [applied posteriors](applied.md) against its draws, and includes their own.",
        f"On the {len(ratios)} that NUTS finishes, FRFlow is {geometric_mean(ratios):.1f} times "
        "faster in geometric mean.",
        table(["model", "d", "times faster", "FRFlow, s", "NUTS, s", "gap", "verdict"], rows),
    )


if __name__ == "__main__":
    main()
