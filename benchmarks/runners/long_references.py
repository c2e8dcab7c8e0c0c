"""Add references from long, careful NUTS runs to `long_references.json`, for the models named."""

import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median

from ..models import applied, long
from .report import in_fresh_process

DRAWS = {"marketing": 14_000, "football": 24_000, "elimination": 15_000}  # of each chain
ACCEPTANCE = 0.9


def chain(name, seed, draws, path):
    """Save one chain from the prior's median. Returns its seconds and its divergences."""
    numpyro.enable_x64()
    (model, data), start = long.LONG[name](), time.perf_counter()
    kernel = NUTS(model, target_accept_prob=ACCEPTANCE, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed), **data)
    np.savez(path, **jax.device_get(mcmc.get_samples()))
    return time.perf_counter() - start, int(mcmc.get_extra_fields()["diverging"].sum())


def two_chains(name, draws, first_seed=0):
    """The draws by chain, the seconds and the divergences.

    Each chain has a process, since NumPyro's parallel chains raise on Diffrax.
    """
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        paths = [str(Path(folder, f"{seed}.npz")) for seed in range(2)]

        def run(seed):
            arguments = name, first_seed + seed, draws, paths[seed]
            return in_fresh_process("long_references", "chain", *arguments, timeout=3600)

        seconds, divergences = zip(*pool.map(run, range(2)), strict=True)
        first, second = (dict(np.load(path)) for path in paths)
    return {n: np.stack([first[n], second[n]]) for n in first}, max(seconds), sum(divergences)


def least_ess(chains):
    """Of the bulk and of the tails, over all scalars."""
    posterior = az.from_dict({"posterior": chains}).posterior
    found = az.ess(posterior, method="bulk"), az.ess(posterior, method="tail", prob=(0.05, 0.95))
    return min(float(own[name].min()) for own in found for name in chains)


def reference(name):
    chains, _, divergences = two_chains(name, draws := DRAWS[name])
    r_hats = az.rhat(az.from_dict({"posterior": chains}).posterior)

    def summary(own):
        rows = own.mean((0, 1)), own.std((0, 1)), *np.quantile(own, applied.LEVELS, axis=(0, 1))
        return np.vectorize(lambda value: float(f"{value:.5g}"))(rows).tolist()

    return {
        "method": f"NumPyro NUTS, 2 chains of {draws} draws, acceptance {ACCEPTANCE}, float64",
        "min_ess": round(least_ess(chains)),
        "max_r_hat": round(max(float(r_hats[site].max()) for site in chains), 3),
        "divergences": divergences,
        "sites": {site: summary(own) for site, own in chains.items()},
    }


if __name__ == "__main__":
    for name in sys.argv[1:]:
        found = json.loads(long.REFERENCES.read_text()) | {name: reference(name)}
        long.REFERENCES.write_text(json.dumps(found, separators=(",", ":")) + "\n")
        print(name, {key: own for key, own in found[name].items() if key != "sites"})
