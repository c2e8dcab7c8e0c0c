"""Stein and analytic estimates of the expectations, along one flow of 20 components."""

import jax
import matplotlib.pyplot as plt
import numpy as np

from numpyro_frflow import GaussHermite
from numpyro_frflow.flow.estimators import autodiff_energy, estimate, whitened_residual
from numpyro_frflow.flow.quadrature import Rule

from ..report import save_figure, table, write
from .cases import CASES, flow_from

TIMES = np.linspace(0, 10, 11)
QUANTITIES = "E[V]", "E[grad V]", "E[Hess V]"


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
    rng, energy = np.random.default_rng(0), autodiff_energy(case.log_density)
    paths = flow_from(
        case.log_density,
        case.start(20, rng),
        quadrature=GaussHermite(4),
        times=TIMES,
        tolerance=1e-5,
    )

    @jax.jit(static_argnums=2)
    def rates(q, rule, order):
        return estimate(rule, whitened_residual(q, rule.nodes, energy(q.place(rule.nodes), order)))

    errors = {name: [] for name in variants(rng)}
    for index in range(len(TIMES)):
        q = paths.at(index).base
        truth = rates(q, GaussHermite(150).rule(2), 0)
        for name, variant in variants(rng).items():
            errors[name].append(
                [np.abs(a - b).max() for a, b in zip(rates(q, *variant), truth, strict=True)]
            )
    return {name: np.array(found) for name, found in errors.items()}


def main():
    figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained", sharex=True)
    rows = []
    for (name, case), row in zip(CASES.items(), axes, strict=True):
        for variant, errors in errors_along_the_flow(case).items():
            rows.append([name, variant, *(f"{e:.2g}" for e in np.median(errors, 0))])
            for ax, quantity, error in zip(row, QUANTITIES, errors.T, strict=True):
                ax.semilogy(TIMES, error, "-" if "Stein" in variant else "--", label=variant)
                ax.set(title=f"{name}: error in {quantity}", xlabel="t")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    write(
        "paper_estimators",
        "The estimators",
        "The largest error over components, in whitened coordinates, against the Stein form on 150 "
        "points an axis. The table has the median over time.",
        table(["case", "estimator", *QUANTITIES], rows),
        save_figure(figure, "paper_estimators"),
    )


if __name__ == "__main__":
    main()
