"""FRFlow beside NUTS on models of the kinds in NumPyro's example gallery."""

import time

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS

from numpyro_frflow import FRFlow

from ..models.gallery import GALLERY
from ..models.truth import of_draws
from . import score
from .report import in_fresh_process, table, write

ACCEPTANCES = 0.8, 0.95, 0.99  # of NUTS, until it does not diverge


def measure(name):
    import arviz  # noqa: F401  (imports are not timed)

    numpyro.enable_x64()
    numpyro.set_host_device_count(2)
    model, key, start = GALLERY[name](), jax.random.PRNGKey(0), time.perf_counter()
    flow = FRFlow(model, progress_bar=False)
    flow.run(key)
    own = time.perf_counter() - start
    for acceptance in ACCEPTANCES:
        start, kernel = time.perf_counter(), NUTS(model, target_accept_prob=acceptance)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=2000, num_chains=2, progress_bar=False)
        mcmc.run(key)
        chains = jax.device_get(mcmc.get_samples(group_by_chain=True))
        peer = time.perf_counter() - start
        if not (divergences := int(mcmc.get_extra_fields()["diverging"].sum())):
            break
    samples, reference, r_hats = {}, {}, []
    for index, (site, theirs) in enumerate(chains.items()):
        theirs, ours = theirs.reshape(2, 2000, -1), flow.get_samples()[site].reshape(4000, -1)
        for column in np.flatnonzero(ours.std(0) > 1e-12):
            label = f"x{index}_{column}"
            samples[label], reference[label] = (
                ours[:, column],
                of_draws(theirs[..., column].ravel()),
            )
            r_hats.append(split_gelman_rubin(theirs[..., column]))
    found = flow.diagnostics
    verdict = "reliable" if found.reliable else "warns"
    dim = flow.approximation.dim
    return [
        name,
        dim,
        f"{score.errors(samples, reference).worst:.2f}",
        verdict,
        found.correction,
        f"{peer / own:.2f}",
        f"{sum(stage.seconds for stage in score.discarded_stages(found)) / own:.0%}",
        acceptance,
        f"{max(r_hats):.3f}",
        divergences,
    ]


def main():
    write(
        "gallery",
        "The gallery",
        "Default options, one seed, float64, simulated data. NUTS runs 2 parallel chains of 1,000 "
        "+ 2,000, after FRFlow in the same process. If it diverges it runs again with a higher "
        "target acceptance, and only its last run counts. The gap is the error as in "
        "[accuracy](accuracy.md) against NUTS's draws, and includes their own Monte Carlo error. "
        "Discarded is the share of the time in stages that the draws do not rest on.",
        table(
            [
                "model",
                "d",
                "gap",
                "verdict",
                "correction",
                "times faster",
                "discarded",
                "NUTS acceptance",
                "NUTS R-hat",
                "NUTS divergences",
            ],
            [in_fresh_process("gallery", "measure", name) or [name, "failed"] for name in GALLERY],
        ),
    )


if __name__ == "__main__":
    main()
