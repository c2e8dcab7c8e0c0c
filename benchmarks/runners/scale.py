"""Time and peak memory as parameters, components and data sets grow. Float32 throughout."""

import gc
import time

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

from numpyro_frflow import FRFlow

from ..models import problems
from ..models.simulated import (
    counts,
    counts_data,
    counts_truth,
    hierarchy,
    regression,
    regression_data,
)
from .report import in_fresh_process, peak_gigabytes, table, write

KEY = jax.random.PRNGKey(0)
DATA_SETS, LOOPED = 1000, 100
STACKS = {
    "run_many": (DATA_SETS, 3000, 10_000),
    "a loop of run": (DATA_SETS,),
    "vectorised NUTS": (DATA_SETS,),
}


def timed(model, *data, **options):
    import arviz  # noqa: F401  (imports are not timed)

    flow, start = FRFlow(model, progress_bar=False, **options), time.perf_counter()
    flow.run(KEY, *data)
    found = flow.diagnostics
    return flow, [
        time.perf_counter() - start,
        peak_gigabytes(),
        found.correction,
        "reliable" if found.reliable else "warns",
    ]


def error(draws, mean, sd):
    draws = draws.astype(float)
    return (
        f"{max(np.max(abs(draws.mean(0) - mean) / sd), np.max(abs(np.log(draws.std(0) / sd)))):.2f}"
    )


def parameters(count):
    y = np.random.default_rng(0).normal(3, np.hypot(1, 0.7), count)
    flow, figures = timed(hierarchy, y)
    return [*figures, error(flow.get_samples()["mu"], y.mean(), y.std() / count**0.5)]


def groups(count):
    y = counts_data(count)
    flow, figures = timed(counts, y)
    return [*figures, error(flow.get_samples()["tau"], *counts_truth(y)["tau"])]


def components(count):
    flow, figures = timed(problems.ring, num_components=count)
    return [
        *figures,
        f"KL {problems.grid_kl(flow.approximation.log_prob, problems.ring_density):.2g}",
    ]


def refits():
    (X, y), rng = regression_data(1000, 5), np.random.default_rng(1)
    flow, peaks = timed(regression, X, y)[0], []
    for _ in range(110):
        flow.refit(KEY, X, y + 0.1 * rng.standard_normal(len(y), np.float32))
        gc.collect()
        peaks.append(peak_gigabytes())
    return (
        f"Peak memory is {peaks[9]:.3f} GB after 10 refits, and {peaks[-1]:.3f} GB after 100 more."
    )


def many(method, count):
    import arviz  # noqa: F401

    (X, y), start = regression_data(count, 30, 2), time.perf_counter()
    flow = FRFlow(regression, num_samples=2000, progress_bar=False)
    if method == "run_many":
        result = flow.run_many(KEY, X, y)
        means = result.posterior["beta"].mean(["chain", "draw"]).values
    elif method == "a loop of run":
        means = [flow.run(KEY, X[0], y[0]).posterior["beta"].values.mean((0, 1))]
        first = time.perf_counter()
        means += [
            flow.run(KEY, X[i], y[i]).posterior["beta"].values.mean((0, 1))
            for i in range(1, LOOPED)
        ]
        start -= (time.perf_counter() - first) * (count - LOOPED) / (LOOPED - 1)
    else:

        def chain(key, X, y):
            mcmc = MCMC(NUTS(regression), num_warmup=500, num_samples=2000, progress_bar=False)
            mcmc.run(key, X, y)
            return mcmc.get_samples()["beta"].mean(0)

        means = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(KEY, count), X, y))
    seconds, (X, y) = time.perf_counter() - start, (X[: len(means)], y[: len(means)])
    inverse = np.linalg.inv(X.mT @ X)
    gaps = (means - (inverse @ X.mT @ y[..., None])[..., 0]) / np.diagonal(inverse, 0, 1, 2) ** 0.5
    return [method, count, seconds, peak_gigabytes(), f"{np.sqrt((gaps**2).mean()):.3f}"]


def main():
    sizes = {
        "parameters": (10**4, 20_000, 10**5),
        "groups": (10**4, 10**5),
        "components": (4, 40),
    }
    grown = [
        [what, size, *(in_fresh_process("scale", what, size, timeout=1200) or ["failed"])]
        for what in sizes
        for size in sizes[what]
    ]
    stacks = [
        in_fresh_process("scale", "many", method, count)
        for method in STACKS
        for count in STACKS[method]
    ]
    write(
        "scale",
        "Scale",
        "Default options, float32, each in a fresh process, with compilation. Parameters are the "
        "group effects of a centred hierarchy, and the error is that of its global mean against "
        "the large-sample closed form. Groups have five Poisson counts each and an unknown spread, "
        "whose error is against quadrature. Components are those of the range problem.",
        table(
            [
                "what grows",
                "size",
                "time (s)",
                "peak memory (GB)",
                "correction",
                "verdict",
                "error",
            ],
            grown,
        ),
        in_fresh_process("scale", "refits"),
        "## Many small regressions",
        f"30 rows and 2,000 draws each. The loop's time is scaled up from {LOOPED} fits. "
        "NUTS is one chain with 500 warm-up steps for each data set, under `vmap`. "
        "The error is the RMS distance of the means from least squares, in sds. "
        f"The last column is the time for one data set, over that of `run_many` on {DATA_SETS:,}, "
        "which is the only size at which it keeps the log likelihood.",
        table(
            ["method", "data sets", "time (s)", "peak memory (GB)", "error", "over run_many"],
            [[*s, s[2] / s[1] / (stacks[0][2] / DATA_SETS)] for s in stacks],
        ),
    )


if __name__ == "__main__":
    main()
