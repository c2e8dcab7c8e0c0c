"""Learning `param` sites, beside SVI with the best of several settings."""

import time

import jax
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal
from numpyro.infer.util import log_density

from numpyro_frflow import FRFlow

from ..models.learnt import LEARNT
from .report import in_fresh_process, table, write

SEEDS, RATES, STEPS, PARTICLES = 3, (0.3, 0.1, 0.03, 0.01, 0.003), (5000, 20_000), 20_000


def frflow(name, seed):
    import arviz  # noqa: F401  (imports are not timed)

    (model, data), start = LEARNT[name](), time.perf_counter()
    flow = FRFlow(model, params="fit", progress_bar=False)
    flow.run(jax.random.PRNGKey(seed), *data)
    return flow.diagnostics.elbo, time.perf_counter() - start


def svi(name, seed, rate, steps):
    (model, data), key, start = LEARNT[name](), jax.random.PRNGKey(seed), time.perf_counter()
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_median)
    adam = numpyro.optim.Adam(lambda step: rate * 0.01 ** (step / steps))
    fit = SVI(model, guide, adam, Trace_ELBO()).run(key, steps, *data, progress_bar=False)
    params, seconds = jax.block_until_ready(fit.params), time.perf_counter() - start
    return elbo_of(guide, params, key, data), seconds


def elbo_of(guide, params, key, data):
    """With the exact entropy: by rounding, `Trace_ELBO` can give a diverged guide a huge ELBO."""

    def log_joint(params, key):
        sites = handlers.trace(handlers.seed(handlers.substitute(guide, params), key))
        sites = {n: s for n, s in sites.get_trace(*data).items() if n in guide.prototype_trace}
        latents = {n: s for n, s in sites.items() if s["type"] == "sample"}
        values = params | {name: site["value"] for name, site in latents.items()}
        jacobian = -sum(site["fn"].log_prob(site["value"]).sum() for site in latents.values())
        return log_density(guide.model, data, {}, values)[0] + jacobian

    @jax.jit
    def elbo(params):
        draws = jax.vmap(log_joint, (None, 0))(params, jax.random.split(key, PARTICLES))
        return draws.mean() + guide.get_posterior(params).entropy()

    return float(np.nan_to_num(elbo(params), nan=-np.inf, neginf=-np.inf))


def best_rate(name, steps):
    return max(RATES, key=lambda r: np.median([svi(name, s, r, steps)[0] for s in range(SEEDS)]))


def medians(method, name, *settings):
    runs = [in_fresh_process("params", method, name, seed, *settings) for seed in range(SEEDS)]
    return np.median(runs, axis=0).tolist()


def rows(name):
    elbo, seconds = medians("frflow", name)
    yield [name, "FRFlow", f"{elbo:.2f}", seconds, 1.0]
    for steps in STEPS:
        rate = in_fresh_process("params", "best_rate", name, steps)
        theirs, taken = medians("svi", name, rate, steps)
        yield [name, f"SVI, {steps:,} steps from {rate}", f"{theirs:.2f}", taken, taken / seconds]


def main():
    write(
        "params",
        "Learnt params",
        f"The models are in `benchmarks/models/learnt.py`. Each figure is the median of {SEEDS} "
        'keys, in float32, in fresh processes and with compilation. FRFlow has `params="fit"`, '
        "and its time includes the corrected draws. SVI has `AutoMultivariateNormal`, and Adam's "
        f"step falls a hundredfold from the best of {', '.join(map(str, RATES))}. Its time is that "
        "of the one run, without the tuning. Its ELBO is the guide's entropy plus the mean log "
        f"density over {PARTICLES:,} draws.",
        table(
            ["model", "method", "ELBO", "time (s)", "over FRFlow"],
            [row for name in LEARNT for row in rows(name)],
        ),
    )


if __name__ == "__main__":
    main()
