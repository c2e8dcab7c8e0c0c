"""Ten folds of a mixed model beside one run of NUTS, each in a fresh process."""

import importlib
import time

import jax
import numpyro

from numpyro_frflow import FRFlow

from ..models import mixed
from . import peers
from .report import in_fresh_process, table, write


def _start(name):
    numpyro.enable_x64()
    importlib.import_module("arviz")
    return *mixed.load(name), jax.block_until_ready(jax.random.PRNGKey(0)), time.perf_counter()


def folds(name, by_group):
    model, data, key, start = _start(name)
    flow = FRFlow(model, progress_bar=False)
    flow.run(key, **data)
    fitted = time.perf_counter()
    found = flow.kfold(key, groups=data["group"] if by_group else None)
    return fitted - start, time.perf_counter() - fitted, bool(found.warning)


def nuts(name):
    numpyro.set_host_device_count(2)
    model, data, key, start = _start(name)
    jax.block_until_ready(peers.nuts_once(model, data, key))
    return time.perf_counter() - start


def main():
    rows = []
    for name in mixed.MIXED:
        peer = in_fresh_process("kfold", "nuts", name)
        for left_out, by_group in {"points": False, "groups": True}.items():
            fit, own, warns = in_fresh_process("kfold", "folds", name, by_group)
            rows.append(
                [name, left_out, fit, own, peer, own / peer, "warns" if warns else "reliable"]
            )
    header = "the fit, s", "ten folds, s", "one run of NUTS, s", "folds over NUTS", "verdict"
    write(
        "kfold",
        "Cross-validation",
        f"Mixed models of {mixed.ROWS:,} simulated rows in {mixed.GROUPS} groups "
        "(`benchmarks/models/mixed.py`). Default options, one seed, float64, with compilation. "
        "NUTS runs 2 parallel chains of 1,000 + 2,000.",
        table(["model", "left out", *header], rows),
    )


if __name__ == "__main__":
    main()
