"""Errors and verdicts of the default options over seeds, on real posteriors and on hostile ones."""

import argparse
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro

from numpyro_frflow import FRFlow

from ..models import posteriors
from ..models.hard import HARD
from . import score
from .report import in_fresh_process, table, write

FLOAT32 = [
    "kidiq",
    "earnings",
    "kilpisjarvi",
    "sblrc",
    "diamonds",
    "arK",
    "gp_regression",
    "gauss_mix",
]


def measure(name, checkout, x64, seeds):
    numpyro.enable_x64(x64)
    if name in HARD:
        (model, reference), data = HARD[name](), {}
    else:
        model, data, reference = posteriors.load(name, checkout)
    flow, fits = FRFlow(model, progress_bar=False), []
    for seed in range(seeds):
        key = jax.random.PRNGKey(seed)
        flow.run(key, **data)
        errors = score.errors(flow.get_samples(), reference)
        fits.append({"error": errors.worst, "quantile": errors.quantile, "plain": None})
        fits[-1] |= {
            n: getattr(flow.diagnostics, n) for n in ("reliable", "correction", "num_components")
        }
    if name not in HARD and x64:
        plain = FRFlow(model, progress_bar=False, correction=None)
        plain.run(key, **data)
        fits[-1]["plain"] = score.errors(plain.get_samples(), reference).worst
    return fits


def row(name, fits):
    errors = [fit["error"] for fit in fits]
    corrections = ", ".join(f"{n} {c}" for c, n in Counter(f["correction"] for f in fits).items())
    plain, quantile = fits[-1]["plain"], max(fit["quantile"] for fit in fits)
    return [
        name,
        f"{np.median(errors):.2f}",
        f"{max(errors):.2f}",
        f"{quantile:.2f}" if quantile else "",
        sum(error <= 0.1 for error in errors),
        sum(fit["reliable"] for fit in fits),
        corrections,
        max(fit["num_components"] for fit in fits),
        *([] if plain is None else [score.as_text(plain)]),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()

    def run(names, x64):
        def one(name):
            return in_fresh_process(
                "accuracy", "measure", name, arguments.checkout, x64, arguments.seeds
            )

        with ThreadPoolExecutor(2) as pool:
            return dict(zip(names, pool.map(one, names), strict=True))

    groups = run(posteriors.POSTERIORS, True), run(FLOAT32, False), run(HARD, True)
    fits = [fit for group in groups for found in group.values() for fit in found]
    accurate = [fit for fit in fits if fit["error"] <= 0.1]
    wrong = [fit for fit in fits if not fit["error"] <= 0.25]
    between = [fit for fit in fits if 0.1 < fit["error"] <= 0.25]
    bands = {"0.10 or less": accurate, "0.10 to 0.25": between, "above 0.25": wrong}
    header = [
        "posterior",
        "median error",
        "worst",
        "worst of a quantile",
        "accurate",
        "reliable",
        "correction",
        "most components",
    ]
    tables = [[row(*item) for item in group.items()] for group in groups]
    write(
        "accuracy",
        "Accuracy and the verdict",
        f"Default options, {arguments.seeds} seeds each. {score.METHOD} "
        "An error of 0.10 or less is accurate.",
        table(
            ["error", "fits", "called reliable"],
            [[band, len(own), sum(fit["reliable"] for fit in own)] for band, own in bands.items()],
        ),
        "## Reference posteriors, float64",
        "The last column is one seed with `correction=None`.",
        table([*header, "uncorrected error"], tables[0]),
        "## Reference posteriors, float32",
        table(header, tables[1]),
        "## Models made to fail, float64",
        "They are in `benchmarks/models/hard.py`. "
        "The verdict's thresholds were set on these same models.",
        table(header, tables[2]),
    )


if __name__ == "__main__":
    main()
