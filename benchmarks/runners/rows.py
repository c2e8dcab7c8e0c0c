"""Time, passes and error on many rows, beside NUTS, minibatch SVI and Laplace's method."""

import time

import jax
import jax.numpy as jnp
import numpyro
from numpyro.infer import SVI, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoLaplaceApproximation, AutoMultivariateNormal

from numpyro_frflow import FRFlow

from ..models.simulated import logistic, logistic_data, logistic_truth
from . import peers
from .report import in_fresh_process, peak_gigabytes, table, write
from .score import errors

KEY = jax.random.PRNGKey(0)
SIZES, COLUMNS, TIMEOUT = (10**5, 10**6, 10**7), 20, 300
BATCH, SVI_STEPS, LAPLACE_STEPS = 1000, 20_000, 500


def frflow(X, y):
    flow = FRFlow(logistic, progress_bar=False)
    flow.run(KEY, X, y)
    found = flow.diagnostics
    verdict = f"reliable, within {found.error_bound:.2f}" if found.reliable else "warns"
    return flow.get_samples(), found.num_gradient_evals + found.num_density_evals, verdict


def nuts(X, y):
    samples, counts = next(peers.nuts(logistic, {"X": X, "y": y}, KEY))
    return samples, counts["gradients"], ""


def svi(X, y):
    def minibatch(X, y):
        # A subsampled plate would shuffle all the rows at each step.
        rows = jax.random.randint(numpyro.prng_key(), (BATCH,), 0, len(y))
        logistic(X[rows], y[rows], len(y) / BATCH)

    guide = AutoMultivariateNormal(minibatch, init_loc_fn=init_to_median)
    return optimised(minibatch, guide, SVI_STEPS, X, y), SVI_STEPS * BATCH // len(y), ""


def laplace(X, y):
    guide = AutoLaplaceApproximation(logistic, init_loc_fn=init_to_median)
    return optimised(logistic, guide, LAPLACE_STEPS, X, y), LAPLACE_STEPS + COLUMNS, ""


def optimised(model, guide, steps, *data):
    adam = numpyro.optim.Adam(lambda step: 0.1 * 1e-3 ** (step / steps))
    fit, data = SVI(model, guide, adam, Trace_ELBO()), [jnp.asarray(array) for array in data]

    @jax.jit
    def run(state, *data):
        return jax.lax.fori_loop(0, steps, lambda _, state: fit.update(state, *data)[0], state)

    params = fit.get_params(run(fit.init(KEY, *data), *data))
    return {"beta": guide.get_posterior(params).sample(KEY, (peers.DRAWS,))}


METHODS = {"FRFlow": frflow, "NUTS": nuts, "minibatch SVI": svi, "Laplace": laplace}


def measure(method, size):
    import arviz  # noqa: F401  (imports are not timed)

    numpyro.set_host_device_count(2 if method == "NUTS" else 1)
    (X, y), start = logistic_data(size, COLUMNS), time.perf_counter()
    samples, passes, verdict = jax.block_until_ready(METHODS[method](X, y))
    seconds, memory = time.perf_counter() - start, peak_gigabytes()
    error = errors(samples, {"beta": (*logistic_truth(X, y), None)}).worst
    return [seconds, passes, memory, f"{error:.2f}", verdict]


def main():
    lines, too_slow = [], set()
    for size in SIZES:
        found = {
            method: in_fresh_process("rows", "measure", method, size, timeout=TIMEOUT)
            for method in METHODS
            if method not in too_slow
        }
        too_slow |= {method for method in found if found[method] is None}
        for method in METHODS:
            seconds, *rest = found.get(method) or ["unfinished", "", "", "", ""]
            ratio = "" if method in too_slow else seconds / found["FRFlow"][0]
            lines.append([size, method, seconds, ratio, *rest])
    header = ["rows", "method", "time (s)", "over FRFlow", "passes", "peak memory (GB)"]
    write(
        "rows",
        "Many rows",
        f"A logistic regression on {COLUMNS} columns in float32, each fit in a fresh process, with "
        "compilation. A pass is one density or gradient over all the rows. The error is the worst "
        "of a mean, in sds, or of a log sd, against the large-sample closed form in float64. "
        f"A method that has not finished in {TIMEOUT} s is stopped, and not tried on more rows.",
        table([*header, "error", "verdict"], lines),
        "- **FRFlow**: default options. The verdict gives its `error_bound`.\n"
        "- **NUTS**: 2 parallel chains of 1,000 warm-up steps and 2,000 draws. Its passes are "
        "those after warm-up.\n"
        f"- **Minibatch SVI**: `AutoMultivariateNormal`, {SVI_STEPS:,} steps on {BATCH:,} rows.\n"
        f"- **Laplace**: `AutoLaplaceApproximation`, {LAPLACE_STEPS} steps on all the rows.",
        "The last two start at the prior median, and Adam's step falls from 0.1 to 0.0001.",
    )


if __name__ == "__main__":
    main()
