"""The paper's flow and the default fit beside NUTS and SVI, on one curved posterior.

It prints one table and saves three_methods.png.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, init_to_median
from numpyro.infer.autoguide import AutoMultivariateNormal

from numpyro_frflow import FRFlow, GaussHermite


def model(day, demand=None):
    """Oxygen demand levels off. Few days tell a high, slow curve from a low, quick one."""
    ceiling = numpyro.sample("ceiling", dist.LogNormal(3, 1))
    rate = numpyro.sample("rate", dist.LogNormal(-1, 1))
    noise = numpyro.sample("noise", dist.LogNormal(0.5, 0.5))
    numpyro.sample("demand", dist.Normal(-ceiling * jnp.expm1(-rate * day), noise), obs=demand)


day = np.arange(1.0, 9)
demand = np.random.default_rng(0).normal(-20 * np.expm1(-0.3 * day), 2)
key = jax.random.PRNGKey(0)

paper = FRFlow(
    model,
    num_components=8,
    estimator="stein",
    quadrature=GaussHermite(4),
    correction=None,
    progress_bar=False,
)
flow = FRFlow(model, progress_bar=False)


def by_flow(own):
    own.run(key, day, demand)
    return own.get_samples(), own.guide, {}


def by_svi(steps=10_000):
    guide = AutoMultivariateNormal(model, init_loc_fn=init_to_median)
    optimiser = numpyro.optim.Adam(lambda step: 0.05 * 0.002 ** (step / steps))
    params = (
        SVI(model, guide, optimiser, Trace_ELBO())
        .run(key, steps, day, demand, progress_bar=False)
        .params
    )
    draws = Predictive(guide, params=params, num_samples=4000)(key, day, demand)
    return draws, guide, params


def by_nuts():
    mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(key, day, demand)
    return mcmc.get_samples(), None, None


methods = {
    "paper's flow": lambda: by_flow(paper),
    "default": lambda: by_flow(flow),
    "NUTS": by_nuts,
    "SVI": by_svi,
}
figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), sharex=True, sharey=True, layout="constrained")
rows = {}
for (name, method), ax in zip(methods.items(), axes, strict=True):
    start = time.perf_counter()
    draws, guide, params = method()
    draws = jax.device_get(draws)
    rows[name] = {"seconds": time.perf_counter() - start}
    if guide is not None:
        rows[name]["ELBO"] = -float(Trace_ELBO(4000).loss(key, params, model, guide, day, demand))
    for site in ("ceiling", "rate"):
        low, high = np.quantile(draws[site], [0.025, 0.975])
        rows[name] |= {f"{site} 2.5%": low, f"{site} 97.5%": high}
    ax.plot(draws["rate"], draws["ceiling"], ".", markersize=2, alpha=0.4)
    ax.set(title=name, xlabel="rate", xlim=(0, 0.6), ylim=(15, 50))
axes[0].set_ylabel("ceiling")

table = pd.DataFrame(rows).T
print(table.round(2).to_string(), f"\nThe log evidence is {flow.diagnostics.log_evidence:.2f}.")
figure.savefig("three_methods.png", dpi=90)
print("Saved three_methods.png")
