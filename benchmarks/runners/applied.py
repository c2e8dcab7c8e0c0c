"""FRFlow against NUTS and nutpie on non-linear and shrinkage posteriors, in fresh processes."""

import argparse

from ..models import applied
from .first_calls import SEEDS, measure
from .report import geometric_mean, table, write

NUTPIE_LIMIT = 900  # seconds
SOUND = "downloads", "ratings", "votes", "splines"  # on which default NUTS is right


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


def summary(ratios, seeds):
    """The table of those ratios to NUTS, and of the verdicts and the memory of all fits."""
    every = [fit for by_precision in seeds.values() for own in by_precision for fit in own]
    is_right = [fit["error"] <= applied.TOLERANCE for fit in every if fit["reliable"]]
    mean = geometric_mean(ratios.values())
    rows = [
        [f"First call against NUTS on {', '.join(ratios)}, geometric mean", mean],
        [f"The same at its lowest ({min(ratios, key=ratios.get)})", min(ratios.values())],
        ["Fits that are reliable", f"{len(is_right)} of {len(every)}"],
        ["Of those, accurate", sum(is_right)],
        ["Most memory in a first call, GB", max(own[0][0]["memory"] for own in seeds.values())],
    ]
    return table(["measure", "value"], rows)


def by_seeds(seeds):
    """The section on accuracy."""
    header = [f"float{bits}: {what}" for bits in (64, 32) for what in ("worst error", "reliable")]
    rows = [accuracy_row(*item) for item in seeds.items()]
    found = table(["posterior", "d", *header, "thousands of gradients"], rows)
    return f"## {SEEDS} seeds in each precision\n\n{found}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    checkout = parser.parse_args().checkout
    seeds, runs = {}, {}
    for name in applied.APPLIED:
        seeds[name], runs[name] = measure(name, checkout, {"nuts": 900, "nutpie": NUTPIE_LIMIT})
    ratios = {name: own["nuts"]["time"] / own["frflow"]["time"] for name, own in runs.items()}
    write(
        "applied",
        "Applied posteriors",
        "Six non-linear, non-centred or shrinkage models on posteriordb's data. Default options "
        "and 4,000 draws. The error is the worst over all scalars, in probits: of a median, "
        "or half that of a quantile at 2.5% or 97.5%. The references have up to 0.1 of noise, "
        f"so {applied.TOLERANCE} is accurate.",
        summary({name: ratios[name] for name in SOUND}, seeds),
        "## First calls",
        "One seed, float64. Time, with compilation, and error. NUTS is NumPyro's, with 2 parallel "
        "chains of 1,000 warm-up steps and 2,000 draws. nutpie has 2 parallel chains and its "
        "low-rank adaptation, calls the same JAX gradient from Python, and fails if it takes over "
        f"{NUTPIE_LIMIT} s.",
        table(
            ["posterior", "times faster than NUTS", "FRFlow", "NUTS", "nutpie"],
            [[name, ratios[name], *map(describe, own.values())] for name, own in runs.items()],
        ),
        by_seeds(seeds),
    )


if __name__ == "__main__":
    main()
