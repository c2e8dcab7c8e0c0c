"""FRFlow beside the default `pm.sample`, on PyMC and Bambi models, in fresh processes."""

import argparse
import contextlib
import importlib
import json
import os
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ..models.truth import LEVELS, Truth
from . import score
from .report import geometric_mean, in_fresh_process, table, write

NAMES = "radon", "election", "kidiq", "science", "drivers"
REFERENCES = Path(__file__).parents[1] / "models" / "pymc_references.json"
DRAWS = dict.fromkeys(NAMES, 8000) | {"drivers": 100_000}  # a centred walk mixes slowly
LONG_RUN = {"tune": 1000, "chains": 2, "cores": 2, "target_accept": 0.99}
_SMALL = 12  # entries of a variable that has a reference; the scales and fixed effects have fewer


def _load(name, checkout):
    importlib.import_module("numpyro_frflow.pymc")  # imports are not timed
    return importlib.import_module("benchmarks.models.pymc_models").load(name, checkout)


def _small_variables(result):
    draws = {name: own.values for name, own in result.posterior.data_vars.items()}
    flat = {name: own.reshape(-1, own[0, 0].size) for name, own in draws.items()}
    return {name: own for name, own in flat.items() if own.shape[1] <= _SMALL}


def _least_ess(result):
    import arviz as az

    sizes = (az.ess(result, method=method) for method in ("bulk", "tail"))
    return min(float(own.min()) for found in sizes for own in found.data_vars.values())


def long_run(name, checkout):
    result = _load(name, checkout)(draws=DRAWS[name], random_seed=1, progressbar=False, **LONG_RUN)
    return {
        "least ESS": round(_least_ess(result)),
        "divergences": int(result.sample_stats["diverging"].sum()),
        "quantiles": {
            own: [[float(f"{x:.5g}") for x in row] for row in np.quantile(draws, LEVELS, axis=0)]
            for own, draws in _small_variables(result).items()
        },
    }


def first_call(name, checkout, method):
    fit = _load(name, checkout)
    from numpyro_frflow.pymc import as_sampler

    with as_sampler() if method == "FRFlow" else contextlib.nullcontext():
        start = time.perf_counter()
        result = fit(random_seed=0, progressbar=False)
        seconds = time.perf_counter() - start
    draws, quantiles = (
        _small_variables(result),
        json.loads(REFERENCES.read_text())[name]["quantiles"],
    )
    error = max(
        score.errors({"x": draws[own]}, {"x": Truth(None, None, np.array(truth))}).quantile
        for own, truth in quantiles.items()
    )
    divergences = int(result.sample_stats["diverging"].sum())
    verdict = {1: "reliable", 0: "warns"}.get(result.posterior.attrs.get("reliable"))
    return {
        "time": seconds,
        "ess": _least_ess(result),
        "error": error,
        "verdict": verdict or f"{divergences} divergences",
    }


def cold_and_warm(name, checkout, method):
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        return [in_fresh_process("pymc", "first_call", name, checkout, method) for _ in range(2)]


def ratios(ours, theirs):
    """Times faster: with a cold cache, with a warm one, and that for the same ESS."""
    cold, warm = (peer["time"] / own["time"] for own, peer in zip(ours, theirs, strict=True))
    return cold, warm, warm * ours[1]["ess"] / theirs[1]["ess"]


def row(name, method, cold, warm):
    seconds = (f"{own['time']:.1f}" for own in (cold, warm))
    return [name, method, *seconds, round(warm["ess"]), f"{warm['error']:.2f}", warm["verdict"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    parser.add_argument("--references", action="store_true", help="make the missing long runs")
    checkout, makes_references = vars(parser.parse_args()).values()
    if makes_references:
        found = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
        for name in (own for own in NAMES if own not in found):
            found[name] = in_fresh_process("pymc", "long_run", name, checkout, timeout=7200)
            REFERENCES.write_text(json.dumps(found) + "\n")
        return
    runs = {
        name: {method: cold_and_warm(name, checkout, method) for method in ("FRFlow", "pm.sample")}
        for name in NAMES
    }
    faster = {name: ratios(*own.values()) for name, own in runs.items()}
    faster["geometric mean"] = [geometric_mean(own) for own in zip(*faster.values(), strict=True)]
    least = min(own["least ESS"] for own in json.loads(REFERENCES.read_text()).values())
    versions = ", ".join(f"{own} {version(own)}" for own in ("pymc", "bambi", "nutpie"))
    write(
        "pymc",
        "PyMC and Bambi",
        "Five models of posteriordb's data (`benchmarks/models/pymc_models.py`): `radon` (mixed), "
        "`election` (generalised mixed) and `kidiq` (plain) by Bambi, and `science` (ordinal) and "
        f"`drivers` (a random walk) by PyMC. It has {versions}. `pm.sample` has its defaults, "
        "which here are nutpie on Numba and two chains of 1,000 draws. FRFlow has its own, which "
        "are four of 1,000. Each time is of a first call in a fresh process, on one seed, with "
        "PyTensor's cache empty (cold) or filled by the same call (warm).",
        "## Times faster than `pm.sample`",
        table(
            ["model", "cold", "warm", "warm, for the same least ESS"],
            [[name, *own] for name, own in faster.items()],
        ),
        "## Each call",
        "The ESS is the least of the bulk and the tails over all variables. The error is the "
        "worst of a quantile, as in [accuracy](accuracy.md), over the variables of up to "
        f"{_SMALL} entries, which include every scale. Its reference is `pm.sample` with "
        f"{LONG_RUN['chains']} chains of {min(DRAWS.values()):,} draws or more, at an "
        f"acceptance of {LONG_RUN['target_accept']}, and has a least ESS of {least:,} or more.",
        table(
            ["model", "method", "cold, s", "warm, s", "least ESS", "error", "verdict"],
            [row(name, method, *own[method]) for name, own in runs.items() for method in own],
        ),
    )


if __name__ == "__main__":
    main()
