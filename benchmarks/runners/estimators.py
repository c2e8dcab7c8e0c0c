"""The paper's Stein form beside the gradient form, on the reference posteriors."""

import argparse
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import numpyro

from numpyro_frflow import FRFlow, GaussHermite, Stroud
from numpyro_frflow.flow.quadrature import MAX_NODES

from ..models import posteriors
from . import score
from .report import geometric_mean, in_fresh_process, table, write

LIMIT = 90  # seconds for a fit by the Stein form
FORMS = {
    "gradient": {"estimator": "gradient"},
    "Stein, Gauss-Hermite": {"estimator": "stein", "quadrature": GaussHermite(4)},
    "Stein, Stroud": {"estimator": "stein", "quadrature": Stroud()},
}


def measure(form, name, checkout):
    """With the gradient form comes the log evidence of a default fit, if that has an error."""
    numpyro.enable_x64()
    model, data, reference = posteriors.load(name, checkout)
    plain = {"num_components": 1, "covariance": "full", "correction": None}
    flow = FRFlow(model, progress_bar=False, **plain, **FORMS[form])
    flow.run(jax.random.PRNGKey(0), **data)
    found = flow.diagnostics
    stages = [stage for stage in found.stages if stage.name in ("starts", "flow")]
    result = {
        "dim": flow.approximation.dim,
        "nodes": found.num_nodes,
        "evaluations": sum(stage.gradients + stage.values for stage in stages),
        "converged": found.converged,
        "elbo": found.elbo,
        "error": score.errors(flow.get_samples(), reference).worst,
    }
    if form == "gradient":
        default = FRFlow(model, progress_bar=False)
        attrs = default.run(jax.random.PRNGKey(0), **data).posterior.attrs
        result["evidence"] = attrs["log_evidence"] if attrs["log_evidence_se"] < 0.1 else math.nan
    return result


def row(name, form, fit, gradient):
    lead = [name, gradient["dim"]] if form == "gradient" else ["", ""]
    if isinstance(fit, str):
        return [*lead, form, "", fit, "", "", ""]
    kl = gradient["evidence"] - fit["elbo"]
    figures = "" if math.isnan(kl) else f"{max(kl, 0):.3f}", f"{fit['error']:.2f}"
    return [
        *lead,
        form,
        fit["nodes"],
        fit["evaluations"],
        *figures,
        "yes" if fit["converged"] else "no",
    ]


def summary(form, found):
    pairs = [(own[form], own["gradient"]) for own in found.values() if isinstance(own[form], dict)]
    pairs = [(fit, gradient) for fit, gradient in pairs if fit["converged"]]
    ratios = [fit["evaluations"] / gradient["evaluations"] for fit, gradient in pairs]
    gains = [fit["elbo"] - gradient["elbo"] for fit, gradient in pairs]
    counts = sum(gain > 0.05 for gain in gains), sum(gain < -0.05 for gain in gains)
    return [form, f"{len(pairs)} of {len(found)}", geometric_mean(ratios), max(ratios), *counts]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="the path of a posteriordb checkout")
    checkout = parser.parse_args().checkout

    def one(name):
        fits = {"gradient": in_fresh_process("estimators", "measure", "gradient", name, checkout)}
        for form, options in list(FORMS.items())[1:]:
            if options["quadrature"].size(fits["gradient"]["dim"]) > MAX_NODES:
                fits[form] = "too many nodes"
            else:
                fit = in_fresh_process("estimators", "measure", form, name, checkout, timeout=LIMIT)
                fits[form] = fit or f"refused, or over {LIMIT} s"
        return fits

    with ThreadPoolExecutor(2) as pool:
        found = dict(zip(posteriors.POSTERIORS, pool.map(one, posteriors.POSTERIORS), strict=True))
    header = [
        "form",
        "converged",
        "evaluations against the gradient form, geometric mean",
        "at most",
    ]
    write(
        "estimators",
        "The Stein form and the gradient form",
        "One Gaussian with a full covariance and no correction, in float64, on one seed. The Stein "
        "form takes values on `GaussHermite(4)`, as in the paper, or on `Stroud()`. The gradient "
        "form takes gradients on its default nodes. Evaluations are those of the starts and the "
        "flow, and a value counts as much as a gradient.",
        table(
            [*header, "KL lower by over 0.05", "higher by over 0.05"],
            [summary(form, found) for form in FORMS],
        ),
        "## By posterior",
        "KL is the log evidence of a default fit less the ELBO. It is left out where that evidence "
        "has a standard error over 0.1. The error is as in [accuracy](accuracy.md).",
        table(
            ["posterior", "d", "form", "nodes", "evaluations", "KL", "error", "converged"],
            [
                row(name, *item, own["gradient"])
                for name, own in found.items()
                for item in own.items()
            ],
        ),
    )


if __name__ == "__main__":
    main()
