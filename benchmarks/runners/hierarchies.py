"""FRFlow against NUTS on hierarchical posteriors that people wait for, each in a fresh process."""

import argparse
import importlib
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from matplotlib.ticker import LogLocator

from numpyro_frflow import FRFlow

from ..models import simulated, slow
from . import peers, score
from .first_calls import SEEDS, measure
from .report import geometric_mean, in_fresh_process, save_figure, table, write

TOLERANCE = 0.15  # above the usual 0.10, for the noise of the references
NUTPIE_LIMIT = 900  # seconds
LABELS = {"frflow": "FRFlow", "nuts": "NUTS", "reparameterised": "NUTS, reparameterised"}
MARKERS = {"frflow": "o", "nuts": "s", "reparameterised": "D"}


def volatility():
    numpyro.enable_x64()
    numpyro.set_host_device_count(2)
    importlib.import_module("arviz")
    y, key = simulated.returns(2500), jax.block_until_ready(jax.random.PRNGKey(0))
    flow, clock = FRFlow(simulated.volatility, progress_bar=False), [time.perf_counter()]
    flow.run(key, y)
    clock.append(time.perf_counter())
    draws = jax.block_until_ready(peers.nuts_once(simulated.non_centred_volatility, {"y": y}, key))
    own, other = np.diff([*clock, time.perf_counter()])
    reference = {name: (draws[name].mean(0), draws[name].std(0)) for name in flow.get_samples()}
    gap = score.errors(flow.get_samples(), reference).worst
    return (
        f"A centred AR(1) volatility model of {len(y):,} simulated days takes {own:.1f} s and "
        f"{'is reliable' if flow.diagnostics.reliable else 'warns'}. NUTS on the non-centred form "
        f"takes {other:.1f} s. They differ by {gap:.2f} at "
        "worst, which includes the Monte Carlo error of both."
    )


def describe(run):
    if run is None:
        return "failed"
    error = run["error"]
    return f"{run['time']:.1f} s, " + (f"{error:.2f}" if error <= TOLERANCE else f"*{error:.2g}*")


def annotate(ax, points):
    """Each name goes on the side away from its nearest neighbour."""
    for name, point in points.items():
        offsets = [np.log(np.divide(other, point)) for key, other in points.items() if key != name]
        side, align = (-1, "right") if min(offsets, key=np.linalg.norm)[0] > 0 else (1, "left")
        ax.annotate(name, point, (4 * side, 5), textcoords="offset points", ha=align, fontsize=8)


def chart(runs):
    figure, ax = plt.subplots(figsize=(8.5, 4.6), layout="constrained")
    for own in runs.values():
        path = [(own[method]["time"], own[method]["error"]) for method in ("frflow", "nuts")]
        ax.plot(*np.transpose(path), color="0.85", linewidth=1, zorder=0)
    annotate(ax, {name: (r["frflow"]["time"], r["frflow"]["error"]) for name, r in runs.items()})
    for method, label in LABELS.items():
        points = [
            (own[method]["time"], own[method]["error"]) for own in runs.values() if own.get(method)
        ]
        ax.scatter(*np.transpose(points), marker=MARKERS[method], label=label)
    ax.axhline(TOLERANCE, color="0.5", linestyle=":", label="accurate below")
    ax.set(xscale="log", yscale="log", xlabel="first call (s)", ylabel="worst error")
    ax.margins(x=0.1)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
    ax.tick_params(which="minor", labelleft=False, labelbottom=False)
    ax.legend()
    return save_figure(figure, "hierarchies")


def accuracy_row(name, by_precision):
    first, row = by_precision[0][0], []
    for own in by_precision:
        row += [f"{max(fit['error'] for fit in own):.2f}", sum(fit["reliable"] for fit in own)]
    return [name, first["dim"], ", ".join(first["hubs"]) or "none", first["correction"], *row]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    checkout = parser.parse_args().checkout
    seeds, runs = {}, {}
    for name in slow.SLOW:
        limits = {"nuts": 900, "nutpie": NUTPIE_LIMIT}
        limits |= {"reparameterised": 900} if name in slow.REPARAMETERISED else {}
        seeds[name], runs[name] = measure(name, checkout, limits)
    ratios = {name: own["nuts"]["time"] / own["frflow"]["time"] for name, own in runs.items()}
    every = [fit for by_precision in seeds.values() for own in by_precision for fit in own]
    good = sum(fit["reliable"] and fit["error"] <= TOLERANCE for fit in every)
    slowest, methods = min(ratios, key=ratios.get), [*LABELS, "nutpie"]
    times = [
        [name, ratios[name], *(describe(own[m]) if m in own else "" for m in methods)]
        for name, own in runs.items()
    ]
    header = ["posterior", "d", "hyperparameters", "correction"]
    header += [f"float{bits}: {what}" for bits in (64, 32) for what in ("worst error", "reliable")]
    write(
        "hierarchies",
        "Hierarchical models",
        "Eight posteriors on posteriordb's data, written without regard to any sampler. Default "
        "options and 4,000 draws. The error is the worst over all scalars, of a mean in reference "
        f"sds or of a log sd. The references have up to 0.08 of noise, so {TOLERANCE} is accurate.",
        table(
            ["measure", "value"],
            [
                ["First call against NUTS, geometric mean", geometric_mean(ratios.values())],
                [f"The same at its lowest ({slowest})", ratios[slowest]],
                ["Fits that are reliable and accurate", f"{good} of {len(every)}"],
            ],
        ),
        chart(runs),
        "## First calls",
        "One seed, float64. Time, with compilation, and error. NUTS is NumPyro's, with 2 parallel "
        "chains of 1,000 warm-up steps and 2,000 draws. A posterior with no reparameterised run "
        "mixes best as written. nutpie has 2 parallel chains and its default diagonal adaptation, "
        f"calls the same JAX gradient, and fails if it takes over {NUTPIE_LIMIT} s.",
        table(["posterior", "times faster than NUTS", *LABELS.values(), "nutpie"], times),
        f"## {SEEDS} seeds in each precision",
        table(header, [accuracy_row(*item) for item in seeds.items()]),
        "## A long series",
        in_fresh_process("hierarchies", "volatility"),
    )


if __name__ == "__main__":
    main()
