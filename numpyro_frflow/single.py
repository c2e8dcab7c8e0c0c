"""One model and one data set, from the trace to the draws. Wiring only."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from .errors import ModelError, warn
from .fit.context import Context, Fit
from .fit.density.ladder import fit_density
from .fit.draws.correction import correct
from .fit.memory import check_memory
from .fit.options import Options
from .fit.pipeline import diagnose, numerics
from .fit.verdict.checks import MORE_STEPS, Diagnostics, find_problems
from .fit.weights import psis
from .flow.approximation import Approximation
from .guards import FEW_ITERATIONS
from .model.explain import check_observations, holds_nan
from .model.placement import Placement
from .model.target import Target
from .model.traced import MAX_LOG_LIKELIHOOD_VALUES, TracedModel, point_shape
from .model.way_back import SiteValues, WayBack


class Solution(NamedTuple):
    approximation: Approximation
    diagnostics: Diagnostics
    outputs: SiteValues
    stats: dict[str, np.ndarray]


def prepare(
    traced: TracedModel,
    options: Options,
    placement: Placement,
    rng: np.random.Generator,
    explicit_start: bool,
    max_iterations: int = FEW_ITERATIONS,
) -> tuple[Target, Context]:
    """Check what can be checked, and start compiling."""
    check_memory(options, traced.layout.dim, point_shape().dtype.itemsize)
    if holds_nan(traced):
        check_observations(traced)
    target = Target(traced, placement, options.estimator, max_iterations=max_iterations)
    return target, new_context(target, options, rng, explicit_start)


def new_context(
    target: Target, options: Options, rng: np.random.Generator, explicit_start: bool
) -> Context:
    if target.order == 0 and options.estimator == "auto":
        # The model has no gradient, so the limits of the Stein form apply after all.
        check_memory(dataclasses.replace(options, estimator="stein"), target.dim, 4)
    family = options.family(target.dim, differentiable=target.order > 0)
    return Context(target, options, rng, target.order, family, explicit_start)


def finish_compiling(target: Target, num_draws: int) -> WayBack:
    """Queue what the fit needs later, and do the slow import meanwhile."""
    target.compile_values()
    way_back = WayBack(target, num_draws)
    psis.load()
    return way_back


def solve(
    target: Target, context: Context, way_back: WayBack, warm: Approximation | Fit | None = None
) -> Solution:
    """Loops are cut short at first, which makes wild points cheap, and in full if that mattered."""
    try:
        solution, cut_short = _solve(target, dataclasses.replace(context), way_back, warm)
        if not (cut_short and target.allow_long_loops()):
            return solution
    except ModelError:
        if not target.allow_long_loops():
            raise
    context.history.clear()
    return _solve(target, context, way_back, warm if isinstance(warm, Approximation) else None)[0]


def _solve(
    target: Target, context: Context, way_back: WayBack, warm: Approximation | Fit | None
) -> tuple[Solution, bool]:
    """Also whether the model or its gradient failed where that may have mattered."""
    layout = target.layout
    with numerics(target):
        fit, proposals = fit_density(context, warm)
        _check_finite(target, context, fit)
        draws = correct(context, fit, proposals)
        context.announce("sites")
        outputs = way_back(draws.points, context.rng)
        latents = {latent.name: outputs.posterior[latent.name] for latent in layout.latents}
        problems = find_problems(context, fit, draws, latents, layout.worst_sites)
        evaluations = target.num_gradient_evals, target.num_density_evals
        diagnostics = diagnose(context, fit, draws, problems, evaluations)
    stats = {"diverging": np.zeros(len(draws.points), bool), **draws.stats}
    cut_short = any(problem.remedy == MORE_STEPS for problem in problems)
    cut_short |= bool(problems) and context.nan_gradients is not None
    return Solution(fit.approximation, diagnostics, outputs, stats), cut_short


def warn_of_omissions(traced: TracedModel, num_draws: int, stacklevel: int) -> None:
    if traced.layout.params:
        names = ", ".join(f"'{name}'" for name in traced.layout.params)
        message = (
            f"The param site {names} stays fixed at its initial value. "
            "To infer it, give it a prior with numpyro.sample."
        )
        warn(message, stacklevel=stacklevel + 1)
    if not traced.keeps_log_likelihood(num_draws):
        message = (
            f"log_likelihood is left out, since it would hold more than "
            f"{MAX_LOG_LIKELIHOOD_VALUES:,} values. Lower num_samples, or pass some of "
            "flow.get_samples() to numpyro.infer.log_likelihood."
        )
        warn(message, UserWarning, stacklevel=stacklevel + 1)


def _check_finite(target: Target, context: Context, fit: Fit) -> None:
    if np.isfinite(fit.free_energy) or fit.runaway or context.steps_left <= 0:
        return
    if context.nan_gradients is not None:
        names = ", ".join(f"'{n}'" for n in target.layout.worst_sites(context.nan_gradients))
        raise ModelError(
            f"The gradient in site {names} is NaN where the density is finite. Guard the argument "
            'as well as the result of each jnp.where, or use estimator="stein".'
        )
    raise target.no_finite_start(fit.approximation.means[0] + 1e-3)
