"""Time and peak memory as rows, parameters, components and data sets grow. Float32 throughout."""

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


def rows(count):
    X, y = regression_data(count, 20)
    flow, figures = timed(regression, X, y)
    inverse = np.linalg.inv((X := X.astype(float)).T @ X)
    mean = inverse @ X.T @ y
    return [
        *figures,
        error(flow.get_samples()["beta"], mean, np.std(y - X @ mean) * inverse.diagonal() ** 0.5),
    ]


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


def many(method):
    import arviz  # noqa: F401

    (X, y), start = regression_data(DATA_SETS, 30, 2), time.perf_counter()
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
        start -= (time.perf_counter() - first) * (DATA_SETS - LOOPED) / (LOOPED - 1)
    else:

        def chain(key, X, y):
            mcmc = MCMC(NUTS(regression), num_warmup=500, num_samples=2000, progress_bar=False)
            mcmc.run(key, X, y)
            return mcmc.get_samples()["beta"].mean(0)

        means = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(KEY, DATA_SETS), X, y))
    seconds, (X, y) = time.perf_counter() - start, (X[: len(means)], y[: len(means)])
    inverse = np.linalg.inv(X.mT @ X)
    gaps = (means - (inverse @ X.mT @ y[..., None])[..., 0]) / np.diagonal(inverse, 0, 1, 2) ** 0.5
    return [method, seconds, peak_gigabytes(), f"{np.sqrt((gaps**2).mean()):.3f}"]


def main():
    sizes = {
        "rows": (10**5, 10**6),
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
        in_fresh_process("scale", "many", m)
        for m in ("run_many", "a loop of run", "vectorised NUTS")
    ]
    write(
        "scale",
        "Scale",
        "Default options, float32, each in a fresh process, with compilation. Rows are those of a "
        "regression on 20 columns, parameters the group effects of a centred hierarchy, components "
        "those of the range problem. The error is that of the coefficients, or of the global mean, "
        "against the large-sample closed form. Groups have five Poisson counts each and an unknown "
        "spread, whose error is against quadrature.",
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
        f"## {DATA_SETS:,} small regressions",
        f"30 rows and 2,000 draws each. The loop's time is scaled up from {LOOPED} fits. "
        "NUTS is one chain with 500 warm-up steps for each data set, under `vmap`. "
        "The error is the RMS distance of the means from least squares, in sds.",
        table(
            ["method", "time (s)", "peak memory (GB)", "error", "over run_many"],
            [[*s, s[1] / stacks[0][1]] for s in stacks],
        ),
    )


if __name__ == "__main__":
    main()
