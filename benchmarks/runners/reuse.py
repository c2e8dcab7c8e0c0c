"""What a fit saves afterwards: gradients in NUTS's warm-up, and steps in a refit."""

import argparse
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

from numpyro_frflow import FRFlow

from ..models import posteriors
from . import score
from .report import in_fresh_process, table, write

NAMES = ["kidiq", "earnings", "sblrc", "gauss_mix", "radon"]


def measure(name, checkout):
    numpyro.enable_x64()
    model, data, reference = posteriors.load(name, checkout)
    key, flow = jax.random.PRNGKey(0), FRFlow(model, progress_bar=False)
    flow.run(key, **data)
    cold_steps, row = flow.diagnostics.num_steps, [name]
    for (kernel, points), warmup in (((NUTS(model), None), 1000), (flow.nuts_warm_start(), 100)):
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=4000, progress_bar=False)
        mcmc.warmup(
            key, init_params=points, collect_warmup=True, extra_fields=["num_steps"], **data
        )
        row.append(int(mcmc.get_extra_fields()["num_steps"].sum()))
    mcmc.run(key, **data)
    row.append(f"{score.errors(mcmc.get_samples(), reference).worst:.2f}")

    rows = max(len(value) for value in data.values() if np.ndim(value))
    resampled = np.random.default_rng(0).integers(rows, size=rows)
    flow.run(key, **{k: v[resampled] if np.ndim(v) else v for k, v in data.items()})
    flow.refit(key, **data)
    error = score.errors(flow.get_samples(), reference).worst
    return [*row, cold_steps, flow.diagnostics.num_steps, f"{error:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    checkout = parser.parse_args().checkout
    with ThreadPoolExecutor(2) as pool:
        rows = list(
            pool.map(lambda name: in_fresh_process("reuse", "measure", name, checkout), NAMES)
        )
    header = ["posterior", "warm-up gradients, cold", "warm", "error of warm NUTS"]
    write(
        "reuse",
        "Warm starts and refits",
        "One NUTS chain warms up for 1,000 steps from cold, or for 100 from `nuts_warm_start`. "
        "The refit starts from a fit to a bootstrap resample of the rows.",
        table([*header, "flow steps, cold", "refit", "error of the refit"], rows),
    )


if __name__ == "__main__":
    main()
