"""The verdict against exact quantiles, on random models that did not set its thresholds."""

import argparse
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from numpyro_frflow import FRFlow

from ..models.exact import FAMILIES
from . import score
from .report import in_fresh_process, table, write

ACCURATE, WRONG = 0.2, 0.4  # in a quantile
FIRST = 2000  # the models with lower numbers serve development and the tests


def measure(name, numbers):
    fits = []
    for number in numbers:
        model, reference = FAMILIES[name](np.random.default_rng(number))
        flow = FRFlow(model, progress_bar=False)
        flow.run(jax.random.PRNGKey(number))
        found, error = flow.diagnostics, score.errors(flow.get_samples(), reference).quantile
        fits.append({"error": error, "reliable": found.reliable, "correction": found.correction})
    return fits


def row(name, fits):
    errors = [fit["error"] for fit in fits]
    corrections = Counter(fit["correction"] for fit in fits)
    return [
        name,
        f"{np.median(errors):.2f}",
        f"{max(errors):.2f}",
        sum(error <= ACCURATE for error in errors),
        sum(fit["reliable"] for fit in fits),
        ", ".join(f"{count} {correction}" for correction, count in corrections.most_common()),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=20, help="models of each family")
    numbers = list(range(FIRST, FIRST + parser.parse_args().each))

    def one(name):
        return in_fresh_process("verdict", "measure", name, numbers, timeout=1800)

    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(FAMILIES, pool.map(one, FAMILIES), strict=True))
    fits = [fit for own in found.values() for fit in own]
    bands = {
        f"{ACCURATE} or less": [fit for fit in fits if fit["error"] <= ACCURATE],
        f"{ACCURATE} to {WRONG}": [fit for fit in fits if ACCURATE < fit["error"] <= WRONG],
        f"above {WRONG}": [fit for fit in fits if fit["error"] > WRONG],
    }
    write(
        "verdict",
        "The verdict on random models",
        f"Default options, float32, {len(numbers)} models of each family in "
        "`benchmarks/models/exact.py`. Their sizes, priors and data are drawn at random. Other "
        "models of the same families served in development; these did not. The error is the worst "
        "of a quantile, as in [accuracy](accuracy.md).",
        table(
            ["error", "fits", "called reliable"],
            [[band, len(own), sum(fit["reliable"] for fit in own)] for band, own in bands.items()],
        ),
        table(
            ["family", "median error", "worst", "accurate", "reliable", "correction"],
            [row(*item) for item in found.items()],
        ),
    )


if __name__ == "__main__":
    main()
