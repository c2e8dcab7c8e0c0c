"""Timed fits of the applied, hierarchical and long posteriors. Call each in a fresh process."""

import importlib
import sys
import time

import jax
import numpyro

from numpyro_frflow import FRFlow

from ..models import applied, long, slow
from . import peers, score
from .report import in_fresh_process, peak_gigabytes

SEEDS = 3


def load(name, checkout):
    """The model, its data, and the error of some samples on its page's own measure."""
    if name not in slow.SLOW:
        model, data, reference = (
            long.load(name) if name in long.LONG else applied.load(name, checkout)
        )
        return model, data, lambda samples: max(applied.errors(samples, reference))
    model, data, reference = slow.load(name, checkout)
    return model, data, lambda samples: score.errors(samples, reference).worst


def fits(name, checkout, x64):
    """One record for each seed. Only the first compiles, and each precision has its own seeds."""
    numpyro.enable_x64(x64)
    importlib.import_module("arviz")
    model, data, error_of = load(name, checkout)
    found = []
    for seed in range(SEEDS) if x64 else range(SEEDS, 2 * SEEDS):
        flow = FRFlow(model, progress_bar=False)
        key, start = jax.block_until_ready(jax.random.PRNGKey(seed)), time.perf_counter()
        flow.run(key, **data)
        own = {"time": time.perf_counter() - start, "memory": peak_gigabytes()}
        own |= {n: getattr(flow.diagnostics, n) for n in ("reliable", "correction", "hubs")}
        own |= {"ess": flow.diagnostics.mcmc_ess}
        own |= {"dim": flow.approximation.dim, "gradients": flow.diagnostics.num_gradient_evals}
        found.append(own | {"error": error_of(flow.get_samples())})
    return found


def peer(method, name, checkout):
    """`method` is "nuts", "reparameterised", or "nutpie" with the adaptation that suits the set."""
    numpyro.enable_x64()
    numpyro.set_host_device_count(1 if method == "nutpie" else 2)
    importlib.import_module(peers.IMPORTS.get(method, "jax"))
    model, data, error_of = load(name, checkout)
    key, start = jax.block_until_ready(jax.random.PRNGKey(0)), time.perf_counter()
    if method == "nutpie":
        adaptation = "low_rank" if name in applied.APPLIED else "diag"
        samples, _ = next(peers.nutpie(model, data, key, adaptation))
    else:
        form = model if method == "nuts" else slow.REPARAMETERISED[name]
        samples = peers.nuts_once(form, data, key)
    jax.block_until_ready(samples)
    return {"time": time.perf_counter() - start, "error": error_of(samples)}


def measure(name, checkout, limits):
    """The fits in float64 and in float32, and the first call of each method within its limit."""
    seeds = [in_fresh_process("first_calls", "fits", name, checkout, x) for x in (True, False)]
    runs = {
        method: in_fresh_process("first_calls", "peer", method, name, checkout, timeout=limit)
        for method, limit in limits.items()
    }
    if None in (*seeds, runs["nuts"]):
        sys.exit(f"FRFlow or NUTS failed on {name}, and the page needs both.")
    return seeds, {"frflow": seeds[0][0]} | runs
