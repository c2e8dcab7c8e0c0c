"""Stein and analytic estimates of the expectations, along one flow of 20 components."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import GaussHermite
from numpyro_frflow.flow.estimators import autodiff_potential, estimate, whitened_residual
from numpyro_frflow.flow.quadrature import Rule

from ..report import save_figure, table, write
from .cases import CASES, flow_from

TIMES = np.linspace(0, 10, 11)
QUANTITIES = "E[V]", "E[grad V]", "E[Hess V]"
MEASURES = {
    "paper": (
        "## By the paper's measure",
        "The difference from the Stein form on 4 points an axis: the largest norm over components, "
        "in the model's own coordinates.",
    ),
    "error": (
        "## By the error",
        "The difference from the Stein form on 150 points an axis: the largest entry over "
        "components, in whitened coordinates.",
    ),
}


def variants(rng):
    """The rule and the order of derivatives of each. The draws are new each time."""
    rules = {f"{points} points": GaussHermite(points).rule(2) for points in (4, 32)}
    rules["1,024 draws"] = Rule(rng.standard_normal((1024, 2)), np.full(1024, 1 / 1024))
    forms = {"Stein": 0, "analytic": 2}
    return {
        f"{form}, {name}": (rule, order)
        for form, order in forms.items()
        for name, rule in rules.items()
    }


def errors_along_the_flow(case):
    rng, potential = np.random.default_rng(0), autodiff_potential(case.log_density)
    paths = flow_from(
        case.log_density,
        case.start(20, rng),
        quadrature=GaussHermite(4),
        times=TIMES,
        tolerance=1e-5,
    )

    @jax.jit(static_argnums=2)
    def natural_gradient(q, rule, order):
        return estimate(
            rule, whitened_residual(q, rule.nodes, potential(q.place(rule.nodes), order))
        )

    errors = {measure: {name: [] for name in variants(rng)} for measure in MEASURES}
    for index in range(len(TIMES)):
        q = paths.at(index).base
        truth, reference = (
            natural_gradient(q, GaussHermite(points).rule(2), 0) for points in (150, 4)
        )
        for name, variant in variants(rng).items():
            found = natural_gradient(q, *variant)
            errors["paper"][name].append(differences(q, found, reference))
            errors["error"][name].append(
                [np.abs(a - b).max() for a, b in zip(found, truth, strict=True)]
            )
    return errors


def differences(q, found, reference):
    """The largest norm over components, in the model's own coordinates."""
    value, slope, curvature = (np.asarray(a - b) for a, b in zip(found, reference, strict=True))
    inverse = np.linalg.inv(q.scale_factors.matrix)
    gaps = value, slope[:, None] @ inverse, inverse.mT @ curvature @ inverse
    return [np.linalg.norm(gap.reshape(len(gap), -1), axis=1).max() for gap in gaps]


def section(measure, found):
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained", sharex=True)
    rows = []
    for (name, errors), row in zip(found.items(), axes, strict=True):
        for colour, (variant, own) in enumerate(errors[measure].items()):
            if not np.any(own):  # the reference itself
                continue
            rows.append([name, variant, *(f"{e:.2g}" for e in np.median(own, 0))])
            style = f"C{colour}" + ("-" if "Stein" in variant else "--")
            for ax, quantity, error in zip(row, QUANTITIES, np.transpose(own), strict=True):
                ax.semilogy(TIMES, error, style, label=variant)
                ax.set(title=f"{name}: {quantity}", xlabel="t")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    shown = save_figure(figure, f"paper_estimators_{measure}")
    return *MEASURES[measure], table(["case", "estimator", *QUANTITIES], rows), shown


def main():
    found = {name: errors_along_the_flow(case) for name, case in CASES.items()}
    write(
        "paper_estimators",
        "The estimators",
        "Along one flow of 20 components. The tables have the median over time.",
        *(part for measure in MEASURES for part in section(measure, found)),
    )


if __name__ == "__main__":
    main()
