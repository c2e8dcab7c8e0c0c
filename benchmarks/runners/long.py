"""FRFlow against NUTS on the kinds of model that people wait for, each in a fresh process."""

from ..models import applied, long
from .applied import by_seeds, describe, summary
from .first_calls import measure
from .long_references import ACCEPTANCE, least_ess, two_chains
from .report import in_fresh_process, table, write

WITH_A_SOLVER = "elimination"
CAREFUL_DRAWS = 5000  # of each chain, which give about the least ESS that a fit goes on to


def beside_careful_nuts(name):
    """As `first_calls.measure`. NUTS has other seeds than the reference, and its least ESS too."""
    seeds = [in_fresh_process("first_calls", "fits", name, "", x64) for x64 in (True, False)]
    chains, seconds, _ = two_chains(name, CAREFUL_DRAWS, first_seed=2)
    draws = {site: own.reshape(-1, *own.shape[2:]) for site, own in chains.items()}
    error = max(applied.errors(draws, long.load(name)[2]))
    nuts = {"time": seconds, "error": error, "ess": least_ess(chains)}
    return seeds, {"frflow": seeds[0][0], "nuts": nuts}


def main():
    seeds, runs = {}, {}
    for name in long.LONG:
        is_careful = name == WITH_A_SOLVER
        found = beside_careful_nuts(name) if is_careful else measure(name, "", {"nuts": 900})
        seeds[name], runs[name] = found
    ratios = {name: own["nuts"]["time"] / own["frflow"]["time"] for name, own in runs.items()}
    ours, theirs = (own["ess"] for own in runs[WITH_A_SOLVER].values())
    reference_ess = min(long.load(name)[2]["min_ess"] for name in long.LONG)
    divergences = max(long.load(name)[2]["divergences"] for name in long.LONG)
    write(
        "long",
        "Long fits",
        "A marketing mix by region, random walks by `cumsum` in two forms, and population "
        "pharmacokinetics by Diffrax, on simulated data (`benchmarks/models/long.py`). Default "
        "options and 4,000 draws. The error is as for the [applied posteriors](applied.md), and "
        f"{applied.TOLERANCE} is accurate. The references are long runs of NUTS "
        f"(`benchmarks/runners/long_references.py`), with a least ESS of {reference_ess:,} "
        f"or more. Up to {divergences} of their transitions diverged, so far tails are in doubt.",
        summary({name: own for name, own in ratios.items() if name != WITH_A_SOLVER}, seeds),
        "## First calls",
        "One seed, float64. Time, with compilation, and error. NUTS is NumPyro's, with 2 parallel "
        f"chains of 1,000 warm-up steps and 2,000 draws. On `{WITH_A_SOLVER}` each chain has a "
        f"process, starts at the prior's median, aims at an acceptance of {ACCEPTANCE} and takes "
        f"{CAREFUL_DRAWS:,} draws. Its least ESS is then {theirs:,.0f}, and FRFlow's {ours:,.0f}.",
        table(
            ["posterior", "times faster than NUTS", "FRFlow", "NUTS"],
            [[name, ratios[name], *map(describe, own.values())] for name, own in runs.items()],
        ),
        by_seeds(seeds),
    )


if __name__ == "__main__":
    main()
