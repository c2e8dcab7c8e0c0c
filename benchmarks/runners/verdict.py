"""The verdict against exact quantiles, on random models that did not set its thresholds."""

import argparse
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from numpyro_frflow import FRFlow

from ..models.exact import FAMILIES
from ..models.two_modes import TWO_MODED
from . import score
from .report import in_fresh_process, table, write

ACCURATE, WRONG = 0.2, 0.4  # in a quantile
FIRST = 2000  # the models with lower numbers serve development and the tests
MAX_R_HAT = 1.01  # of Vehtari et al. (2021)


def by_frflow(model, reference, key):
    flow = FRFlow(model, progress_bar=False)
    flow.run(key)
    found, error = flow.diagnostics, score.errors(flow.get_samples(), reference).quantile
    return {"error": error, "reliable": found.reliable, "correction": found.correction}


def by_nuts(model, reference, key):
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, num_chains=4, progress_bar=False)
    mcmc.run(key)
    chains = jax.device_get(mcmc.get_samples(group_by_chain=True))
    agree = all((split_gelman_rubin(own) <= MAX_R_HAT).all() for own in chains.values())
    reliable = agree and not mcmc.get_extra_fields()["diverging"].any()
    return {
        "error": score.errors(mcmc.get_samples(), reference).quantile,
        "reliable": bool(reliable),
    }


def measure(name, numbers, method):
    numpyro.set_host_device_count(4 if method == "NUTS" else 1)
    family, fit = (FAMILIES | TWO_MODED)[name], {"FRFlow": by_frflow, "NUTS": by_nuts}[method]
    return [fit(*family(np.random.default_rng(own)), jax.random.PRNGKey(own)) for own in numbers]


def measure_all(families, numbers, method):
    def one(name):
        return in_fresh_process("verdict", "measure", name, numbers, method, timeout=1800)

    with ThreadPoolExecutor(2) as pool:
        return dict(zip(families, pool.map(one, families), strict=True))


def outcomes(fits):
    """The worst error, and how many are accurate and reliable, flagged, or wrong unflagged."""
    passed = [fit["error"] for fit in fits if fit["reliable"]]
    return [
        f"{max(fit['error'] for fit in fits):.2f}",
        sum(error <= ACCURATE for error in passed),
        len(fits) - len(passed),
        sum(error > WRONG for error in passed),
    ]


def separate_modes(numbers):
    found = {method: measure_all(TWO_MODED, numbers, method) for method in ("FRFlow", "NUTS")}
    return (
        "## Separate modes",
        f"{len(numbers)} models of each family in `benchmarks/models/two_modes.py`, in which the "
        "lighter mode holds a tenth to a half of the mass. NUTS has NumPyro's defaults and four "
        f"chains of 1,000 + 1,000. It is flagged by a divergence or an R-hat over {MAX_R_HAT}. "
        f"A fit is accurate up to an error of {ACCURATE}, and wrong above {WRONG}.",
        table(
            ["family", "method", "worst", "accurate, unflagged", "flagged", "wrong, unflagged"],
            [[name, own, *outcomes(found[own][name])] for name in TWO_MODED for own in found],
        ),
    )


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
    found = measure_all(FAMILIES, numbers, "FRFlow")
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
        *separate_modes(numbers[: len(numbers) // 2]),
    )


if __name__ == "__main__":
    main()
