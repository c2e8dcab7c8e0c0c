"""FRFlow and its peers on the reference posteriors, each in a fresh process."""

import argparse
import importlib
import time

import jax
import numpy as np
import numpyro

from ..models import posteriors
from . import peers, score
from .report import geometric_mean, in_fresh_process, table, write

PEER_LIMIT = 60  # seconds
LIMITS = {"nuts": 600, "nutpie": 600, "svi": PEER_LIMIT * len(peers.SVI_STEP_SIZES)}
CALLED_TWICE = "frflow", "nuts"


def measure(method, name, checkout):
    numpyro.enable_x64()
    numpyro.set_host_device_count(2 if method == "nuts" else 1)
    for module in ("arviz", peers.IMPORTS.get(method, "jax")):
        importlib.import_module(module)
    model, data, reference = posteriors.load(name, checkout)
    key, runs = jax.block_until_ready(jax.random.PRNGKey(0)), []
    more = [posteriors.new_data(name, data, np.random.default_rng(0))] * (method in CALLED_TWICE)
    start = time.perf_counter()
    for samples, counts in peers.METHODS[method](model, data, key, *more):
        jax.block_until_ready(samples)
        runs.append({"time": time.perf_counter() - start - counts.get("tuning", 0), **counts})
        if samples is not None and len(runs) == 1:
            runs[-1]["error"] = score.errors(samples, reference).worst
        start = time.perf_counter()
    return runs


def describe(runs):
    if runs is None:
        return "failed"
    error = runs[0]["error"]
    shown = f"{error:.2f}" if error <= 0.1 else f"*{score.as_text(error, '.2g')}*"
    text = f"{runs[0]['time']:.1f} s, {shown}"
    return text + (f" ({runs[0]['step size']})" if "step size" in runs[0] else "")


def summarise(found):
    rivals = [m for m in next(iter(found.values())) if m not in ("frflow", "floor")]
    rows, first, again, ahead, gradients = [], {}, [], [], []
    for name, runs in found.items():
        own, nuts = runs["frflow"], runs["nuts"]
        accurate = {m: runs[m][0]["time"] for m in rivals if runs[m] and runs[m][0]["error"] <= 0.1}
        best = min(accurate, key=accurate.get, default=None)
        lead = accurate[best] / own[0]["time"] if best else None
        ratios = [nuts[i]["time"] / own[i]["time"] for i in range(2)] if nuts else ["", ""]
        if nuts and own[0]["error"] <= 0.1:
            first[name] = ratios[0]
            again.append(ratios[1])
        ahead.append(own[0]["error"] <= 0.1 and (lead is None or lead > 1))
        if runs.get("nutpie"):
            gradients.append(own[0]["gradients"] / runs["nutpie"][0]["gradients"])
        counts = [
            runs[m][0]["gradients"] if runs.get(m) else "" for m in ("frflow", "nutpie", "nuts")
        ]
        versus = f"{lead:.2g} ({best})" if best else "none is accurate"
        rows.append([name, *ratios, versus, own[1]["time"], own[0]["values"], *counts])
    slowest = min(first, key=first.get)
    headlines = [
        [
            f"First call against NUTS, geometric mean of {len(first)} accurate fits",
            geometric_mean(first.values()),
        ],
        [f"The same at its lowest ({slowest})", first[slowest]],
        ["Second call against NUTS's second call, geometric mean", geometric_mean(again)],
        [
            "Second calls that are reliable",
            f"{sum(runs['frflow'][1]['reliable'] for runs in found.values())} of {len(found)}",
        ],
        ["Accurate and ahead of the fastest accurate peer", f"{sum(ahead)} of {len(ahead)}"],
        [
            "Gradients as a share of nutpie's, median",
            float(np.median(gradients)) if gradients else "",
        ],
    ]
    header = ["posterior", "first call vs NUTS", "second call vs NUTS", "vs fastest accurate peer"]
    header += ["second call (s)", "importance draws", "gradients", "nutpie's", "NUTS's"]
    return table(["measure", "value"], headlines), table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    parser.add_argument("--posteriors", nargs="+", default=list(posteriors.POSTERIORS))
    parser.add_argument("--peers", nargs="*", default=["svi", "nutpie", "pathfinder", "gsm"])
    arguments = parser.parse_args()
    methods = ["frflow", "nuts", *arguments.peers]

    def run(method, name):
        limit = LIMITS.get(method, PEER_LIMIT)
        return in_fresh_process("speed", "measure", method, name, arguments.checkout, timeout=limit)

    found = {name: {m: run(m, name) for m in [*methods, "floor"]} for name in arguments.posteriors}
    times = [
        [n, *(describe(r[m]) for m in methods), f"{r['floor'][0]['time']:.2f} s"]
        for n, r in found.items()
    ]
    write(
        "speed",
        "Speed",
        "One seed, float64, 4,000 draws. A time includes compilation and leaves out imports. "
        "A ratio is the peer's time over FRFlow's. The second call is on new data of the same "
        "shapes: rows or blocks of a series are resampled, and the smallest sets get fresh noise.",
        *summarise(found),
        "## First calls",
        "Time, and the error as in [accuracy](accuracy.md). "
        "An error above 0.10, in italics, is not accurate. "
        f"A peer fails if it raises or takes over {PEER_LIMIT} s; "
        "NUTS and nutpie have 600 s, and SVI 240 s for its four runs. "
        "SVI's best step size is in brackets.",
        table(["posterior", *methods, "floor"], times),
        "## Settings",
        peers.SETTINGS,
    )


if __name__ == "__main__":
    main()
