"""FRFlow beside NUTS on models of the kinds in NumPyro's example gallery."""

import time

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from numpyro_frflow import FRFlow

from ..models.gallery import GALLERY
from .report import in_fresh_process, table, write


def measure(name):
    import arviz  # noqa: F401  (imports are not timed)

    numpyro.enable_x64()
    numpyro.set_host_device_count(2)
    model, key, clock = GALLERY[name](), jax.random.PRNGKey(0), [time.perf_counter()]
    flow = FRFlow(model, progress_bar=False)
    flow.run(key)
    clock.append(time.perf_counter())
    kernel = NUTS(model)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=2000, num_chains=2, progress_bar=False)
    mcmc.run(key)
    chains = jax.device_get(mcmc.get_samples(group_by_chain=True))
    clock.append(time.perf_counter())
    gaps, r_hats = [], []
    for site, theirs in chains.items():
        theirs, ours = theirs.reshape(2, 2000, -1), flow.get_samples()[site].reshape(4000, -1)
        varies = ours.std(0) > 1e-12
        ours, theirs = ours[:, varies], theirs[..., varies]
        sd = theirs.std((0, 1))
        gaps += [*abs(ours.mean(0) - theirs.mean((0, 1))) / sd, *abs(np.log(ours.std(0) / sd))]
        r_hats += list(split_gelman_rubin(theirs))
    found, (own, peer) = flow.diagnostics, np.diff(clock)
    verdict = "reliable" if found.reliable else "warns"
    divergences = int(mcmc.get_extra_fields()["diverging"].sum())
    dim = flow.approximation.dim
    return [
        name,
        dim,
        f"{max(gaps):.2f}",
        verdict,
        found.correction,
        f"{peer / own:.1f}",
        f"{max(r_hats):.2f}",
        divergences,
    ]


def main():
    write(
        "gallery",
        "The gallery",
        "Default options, one seed, float64, simulated data. NUTS runs 2 parallel chains of 1,000 "
        "+ 2,000, after FRFlow in the same process. The gap is the worst difference of a mean in "
        "NUTS's sds, or of a log sd; it includes NUTS's own Monte Carlo error.",
        table(
            [
                "model",
                "d",
                "gap",
                "verdict",
                "correction",
                "times faster",
                "NUTS R-hat",
                "NUTS divergences",
            ],
            [in_fresh_process("gallery", "measure", name) or [name, "failed"] for name in GALLERY],
        ),
    )


if __name__ == "__main__":
    main()
