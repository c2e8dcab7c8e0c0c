"""FRFlow against NUTS and nutpie on non-linear and shrinkage posteriors, in fresh processes."""

import argparse
import importlib
import time

import jax
import numpyro

from numpyro_frflow import FRFlow

from ..models import applied
from . import peers
from .report import geometric_mean, in_fresh_process, peak_gigabytes, table, write

SEEDS = 3
NUTPIE_LIMIT = 60  # seconds
SOUND = "downloads", "ratings", "votes", "splines"  # on which default NUTS is right


def fits(name, checkout, x64):
    """One for each seed. Only the first compiles."""
    numpyro.enable_x64(x64)
    importlib.import_module("arviz")
    model, data, reference = applied.load(name, checkout)
    found = []
    for seed in range(SEEDS):
        flow = FRFlow(model, progress_bar=False)
        key, start = jax.block_until_ready(jax.random.PRNGKey(seed)), time.perf_counter()
        flow.run(key, **data)
        own = {"time": time.perf_counter() - start, "memory": peak_gigabytes()}
        own |= {n: getattr(flow.diagnostics, n) for n in ("reliable", "mcmc_ess")}
        own |= {"dim": flow.approximation.dim, "gradients": flow.diagnostics.num_gradient_evals}
        found.append(own | {"error": max(applied.errors(flow.get_samples(), reference))})
    return found


def peer(method, name, checkout):
    numpyro.enable_x64()
    numpyro.set_host_device_count(1 if method == "nutpie" else 2)
    importlib.import_module(peers.IMPORTS.get(method, "jax"))
    model, data, reference = applied.load(name, checkout)
    key, start = jax.block_until_ready(jax.random.PRNGKey(0)), time.perf_counter()
    if method == "nutpie":
        samples, _ = next(peers.nutpie(model, data, key))
    else:
        samples = peers.nuts_once(model, data, key)
    jax.block_until_ready(samples)
    return {"time": time.perf_counter() - start, "error": max(applied.errors(samples, reference))}


def describe(run):
    if run is None:
        return "failed"
    error = f"{run['error']:.2f}" if run["error"] <= applied.TOLERANCE else f"*{run['error']:.2f}*"
    return f"{run['time']:.1f} s, {error}" + ("" if run.get("reliable", True) else ", warns")


def accuracy_row(name, by_precision):
    first, row = by_precision[0][0], []
    for own in by_precision:
        row += [f"{max(fit['error'] for fit in own):.2f}", sum(fit["reliable"] for fit in own)]
    counts = [fit["gradients"] // 1000 for own in by_precision for fit in own]
    return [name, first["dim"], *row, f"{min(counts):,} to {max(counts):,}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    checkout = parser.parse_args().checkout
    seeds, runs = {}, {}
    for name in applied.APPLIED:
        seeds[name] = [
            in_fresh_process("applied", "fits", name, checkout, x) for x in (True, False)
        ]
        runs[name] = {"frflow": seeds[name][0][0]} | {
            method: in_fresh_process("applied", "peer", method, name, checkout, timeout=limit)
            for method, limit in (("nuts", 900), ("nutpie", NUTPIE_LIMIT))
        }
    ratios = {name: own["nuts"]["time"] / own["frflow"]["time"] for name, own in runs.items()}
    every = [fit for by_precision in seeds.values() for own in by_precision for fit in own]
    is_right = [fit["error"] <= applied.TOLERANCE for fit in every if fit["reliable"]]
    slowest = min(SOUND, key=ratios.get)
    header = [f"float{bits}: {what}" for bits in (64, 32) for what in ("worst error", "reliable")]
    write(
        "applied",
        "Applied posteriors",
        "Six non-linear, non-centred or shrinkage models on posteriordb's data. Default options "
        "and 4,000 draws. The error is the worst over all scalars, in probits: of a median, "
        "or half that of a quantile at 2.5% or 97.5%. The references have up to 0.1 of noise, "
        f"so {applied.TOLERANCE} is accurate.",
        table(
            ["measure", "value"],
            [
                [
                    f"First call against NUTS on {', '.join(SOUND)}, geometric mean",
                    geometric_mean(ratios[name] for name in SOUND),
                ],
                [f"The same at its lowest ({slowest})", ratios[slowest]],
                ["Fits that are reliable", f"{len(is_right)} of {len(every)}"],
                ["Of those, accurate", sum(is_right)],
                [
                    "Most memory in a first call, GB",
                    max(r["frflow"]["memory"] for r in runs.values()),
                ],
            ],
        ),
        "## First calls",
        "One seed, float64. Time, with compilation, and error. NUTS is NumPyro's, with 2 parallel "
        "chains of 1,000 warm-up steps and 2,000 draws. nutpie has 2 parallel chains and its "
        "low-rank adaptation, calls the same JAX gradient from Python, and fails if it takes over "
        f"{NUTPIE_LIMIT} s.",
        table(
            ["posterior", "times faster than NUTS", "FRFlow", "NUTS", "nutpie"],
            [[name, ratios[name], *map(describe, own.values())] for name, own in runs.items()],
        ),
        f"## {SEEDS} seeds in each precision",
        table(
            ["posterior", "d", *header, "thousands of gradients"],
            [accuracy_row(*item) for item in seeds.items()],
        ),
    )


if __name__ == "__main__":
    main()
