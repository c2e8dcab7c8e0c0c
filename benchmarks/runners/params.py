"""Learning `param` sites, beside SVI with the best of several settings."""

import time

import jax
import numpy as np
import numpyro
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal

from numpyro_frflow import FRFlow

from ..models.learnt import LEARNT
from .report import in_fresh_process, table, write

SEEDS, RATES, STEPS, PARTICLES = 3, (0.3, 0.1, 0.03, 0.01), (5000, 20_000), 20_000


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
    loss = jax.jit(lambda: Trace_ELBO(PARTICLES).loss(key, params, model, guide, *data))()
    return float(np.nan_to_num(-loss, nan=-np.inf)), seconds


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
        f"of the one run, without the tuning, and its ELBO is the mean over {PARTICLES:,} draws.",
        table(
            ["model", "method", "ELBO", "time (s)", "over FRFlow"],
            [row for name in LEARNT for row in rows(name)],
        ),
    )


if __name__ == "__main__":
    main()
