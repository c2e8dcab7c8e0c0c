"""Whether the draws can be trusted, and if not, where they fail and what to try."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...flow.arrays import take
from ..density.find import Density
from ..density.ridges import is_thin_ridge
from ..density.scouts import unreached_variance
from ..density.search import Search
from ..draws.correction import Draws
from ..fitted import Fit
from ..journal import Record
from ..weights.proposals import MIN_ESS, Proposals

MAX_UNCORRECTED_ERROR = 0.12
MAX_R_HAT = 1.07
MAX_DIVERGENCES = 0.01
MAX_UNREACHED_VARIANCE = 0.02
MAX_KURTOSIS = 120.0
MAX_FAILURES = 0.003  # of draws nudged by half an sd: a cut 2.6 sd from the mean gives this
_NUDGES = 1024
_MIN_ESS_FOR_EVIDENCE = 50

MORE_STEPS = "Allow its solver more steps, or use one for stiff equations."
_PROPER = "Give it a proper prior, or check that the data identify it."
_REPARAMETERISE = (
    "Reparameterise (LocScaleReparam straightens a funnel), "
    "or run NUTS from flow.nuts_warm_start()."
)


class Problem(NamedTuple):
    finding: str
    sites: list[str]
    remedy: str

    def __str__(self) -> str:
        names = ", ".join(f"'{site}'" for site in self.sites)
        return f"{self.finding} (worst: {names})" if names else self.finding


@dataclass(frozen=True)
class Diagnostics:
    """The figures of a fit. Those of a correction that was not applied are NaN."""

    reliable: bool
    converged: bool
    message: str  # why it is not reliable; empty if it is
    correction: str
    num_components: int
    num_steps: int
    num_gradient_evals: int
    num_density_evals: int
    elbo: float
    log_evidence: float
    log_evidence_se: float
    pareto_k: float
    importance_ess: float
    num_proposals: int
    mcmc_ess: float
    r_hat: float
    divergence_rate: float
    history: tuple[Record, ...] = field(repr=False)
    log_weights: np.ndarray = field(repr=False, compare=False)  # normalised, one a proposal


def explain(problems: list[Problem]) -> str:
    if not problems:
        return ""
    return f"This fit is not reliable: {'; '.join(map(str, problems[:3]))}. {problems[0].remedy}"


def find_problems(
    search: Search, density: Density, draws: Draws, latents: Mapping[str, np.ndarray]
) -> list[Problem]:
    """Gravest first. `sites` names the sites that hold the highest of per-coordinate scores."""
    target, fit, sites = search.target, density.fit, search.target.worst_sites
    mean, sd = fit.approximation.mixture.moments()
    if fit.runaway:
        finding = "the fit grew without bound, so the posterior looks improper"
        return [Problem(finding, sites(np.abs(mean) + sd), _PROPER)]

    def watched(scores: np.ndarray) -> list[str]:
        everywhere = np.zeros(target.dim)
        everywhere[target.watched] = scores
        return sites(everywhere)

    problems = [*_far_mass(search, draws.points, watched), *_resolution(search, fit, sites)]
    problems += _solver_failures(search, draws, sites)
    if is_thin_ridge(fit.approximation.base):
        beyond = unreached_variance(
            search, fit.approximation, draws.points, draws.proposals.log_evidence
        )
        if beyond.max() > MAX_UNREACHED_VARIANCE:
            finding = "a thin curved ridge goes on beyond the draws"
            problems.append(Problem(finding, sites(beyond), _REPARAMETERISE))
    if not fit.converged:
        remedy = f"The posterior may be improper, or cut off by a hard bound. {_PROPER}"
        remedy = "Raise max_steps." if search.journal.steps_left <= 0 else remedy
        problems.append(Problem("the flow did not converge", sites(_misfit(search, fit)), remedy))
    if density.more_modes:
        finding = "new starts kept finding new modes"
        remedy = "If they are copies, as in label switching, break the symmetry with an ordering."
        between = fit.approximation.mixture.means.std(0) / sd
        problems.append(Problem(finding, sites(between), remedy))
    if draws.mixing is None:
        problems += weight_problems(draws.proposals, search.options.correction, watched)
    else:
        problems += _chain_problems(draws, watched, lambda: sites(_misfit(search, fit)))
    if problems and density.nan_gradients is not None:
        remedy = (
            "Guard the argument as well as the result of each jnp.where, or use estimator='stein'."
        )
        finding = "the gradient is NaN where the density is finite"
        problems.insert(0, Problem(finding, sites(density.nan_gradients), remedy))
    return problems + heavy_tails(latents)


def weight_problems(
    proposals: Proposals, correction: str | None, sites: Callable[[np.ndarray], list[str]]
) -> list[Problem]:
    remedy = _REPARAMETERISE if correction == "auto" else 'Use correction="auto".'
    if proposals.are_poor:
        finding = (
            f"the importance weights are poor, with an effective size of {proposals.ess:.0f} in "
            f"{len(proposals)} and Pareto k {proposals.pareto_k:.2f}"
        )
        return [Problem(finding, sites(np.minimum(proposals.fit_errors, 1e3) ** 2), remedy)]
    if correction is None and proposals.fit_errors.max() > MAX_UNCORRECTED_ERROR:
        finding = (
            f"a mean or sd of the uncorrected fit is off by {proposals.fit_errors.max():.2f} sd"
        )
        return [Problem(finding, sites(proposals.fit_errors), remedy)]
    return []


def heavy_tails(latents: Mapping[str, np.ndarray]) -> list[Problem]:
    """Even exact draws give a poor sd when a few of them make most of it."""
    kurtoses = {}
    for name, values in latents.items():
        values = values.reshape(len(values), -1)
        values = values[:, :: max(1, values.shape[1] // 512)].astype(float)
        squares = (values - values.mean(0)) ** 2
        varies = squares.any(0)
        kurtosis = (squares**2).mean(0)[varies] / squares.mean(0)[varies] ** 2
        kurtoses[name] = np.nan_to_num(kurtosis, nan=np.inf).max(initial=0)
    heavy = sorted((n for n in kurtoses if kurtoses[n] > MAX_KURTOSIS), key=lambda n: -kurtoses[n])
    remedy = "Report quantiles for those sites, or give them priors with lighter tails."
    finding = "a few extreme draws dominate a mean or sd"
    return [Problem(finding, heavy[:3], remedy)] if heavy else []


def _chain_problems(
    draws: Draws, watched: Callable[[np.ndarray], list[str]], misfit: Callable[[], list[str]]
) -> Iterator[Problem]:
    assert draws.mixing is not None
    ess, r_hat, divergence_rate = draws.mixing
    if ess.min() < MIN_ESS or r_hat.max() > MAX_R_HAT:
        finding = f"the chains did not mix, with ESS {ess.min():.0f} and R-hat {r_hat.max():.2f}"
        yield Problem(finding, watched(1 / (1 + ess)), _REPARAMETERISE)
    if divergence_rate > MAX_DIVERGENCES:
        yield Problem(f"{divergence_rate:.1%} of the HMC moves diverged", misfit(), _REPARAMETERISE)


def _far_mass(
    search: Search, points: np.ndarray, watched: Callable[[np.ndarray], list[str]]
) -> Iterator[Problem]:
    """Look along each axis, far beyond any draw, for a tail with most of the variance."""
    target = search.target
    probed = np.arange(len(target.watched))[:: max(1, len(target.watched) * target.dim // 4096)]
    axes = target.watched[probed]
    spread = np.subtract(*np.quantile(points[:, axes], [0.84, 0.16], axis=0)) / 2
    radii = np.array([-256.0, -32.0, 32.0, 256.0])
    far = spread > 0
    if target.has_solver:  # stay where a solver is likely to finish
        far &= radii[-1] * spread < 4
    # From draws, not the mean, since the density at the middle of a funnel's neck is unbounded.
    for origin in points[np.linspace(0, len(points) - 1, 6).astype(int)].astype(float):
        suspects = np.flatnonzero(far)
        probes = np.tile(origin, (len(radii), len(suspects), 1))
        probes[:, np.arange(len(suspects)), axes[suspects]] += radii[:, None] * spread[suspects]
        energies = target(np.vstack([origin, *probes]), 0).value
        rise = energies[1:].reshape(len(radii), -1) - energies[0]
        far[suspects] = (3 * np.log(np.abs(radii))[:, None] - rise > [[-2], [1], [1], [-2]]).any(0)
        if not far.any():
            break
    scores = np.zeros(len(target.watched))
    scores[probed] = far
    if scores.any():
        finding = "there is mass far beyond the draws, from a very heavy or an improper tail"
        yield Problem(finding, watched(scores), "Give it a proper prior with lighter tails.")


def _solver_failures(
    search: Search, draws: Draws, sites: Callable[[np.ndarray], list[str]]
) -> Iterator[Problem]:
    """Where a solver gives up there is taken to be no mass, which is wrong near the draws."""
    proposals = draws.proposals
    if not search.target.has_solver or np.isfinite(proposals.log_target).all():
        return
    chosen = search.rng.choice(len(proposals), (3, _NUDGES), p=proposals.weights)
    own, first, second = proposals.points[chosen]
    nudged = own + (first - second) / 8**0.5
    failed = search.target.fails(nudged)
    if failed.mean() > MAX_FAILURES:
        finding = f"the model raises or gives NaN at {failed.mean():.1%} of points beside the draws"
        offsets = (nudged[failed].mean(0) - own.mean(0)) / own.std(0)
        yield Problem(finding, sites(np.abs(offsets)), MORE_STEPS)


def _resolution(
    search: Search, fit: Fit, sites: Callable[[np.ndarray], list[str]]
) -> Iterator[Problem]:
    mixture = fit.approximation.mixture
    gaussian = take(mixture, np.argmax(mixture.log_weights))
    scores = gaussian.roots.solve_transpose(search.rng.standard_normal((16, mixture.dim)))
    coarseness = search.target.precision * np.abs(gaussian.means) * scores.std(0)
    if coarseness.max() > 0.5:
        remedy = "Centre and scale the data, check that the model is identified, or call "
        finding = "the posterior is narrower than floating point can resolve"
        yield Problem(finding, sites(coarseness), remedy + "numpyro.enable_x64().")


def _misfit(search: Search, fit: Fit) -> np.ndarray:
    """For each coordinate, how far the target's score is from the fit's, relative to the fit's."""
    mixture = fit.approximation.mixture
    gaussian = take(mixture, np.argmax(mixture.log_weights))
    if search.target.order == 0:
        return gaussian.roots.variances() ** 0.5
    nodes = search.rng.standard_normal((64, mixture.dim))
    own = gaussian.roots.solve_transpose(nodes)
    misfit = ((search.target(gaussian.place(nodes), 1).gradient - own) ** 2) / own.var(0)
    # A flat direction is at fault however well the other directions are fitted along with it.
    return np.median(np.nan_to_num(misfit, nan=np.inf), axis=0)


def diagnose(
    search: Search, fit: Fit, draws: Draws, problems: list[Problem], evaluations: tuple[int, int]
) -> Diagnostics:
    proposals, moved = draws.proposals, draws.mixing
    measurable = proposals.ess >= _MIN_ESS_FOR_EVIDENCE and not fit.runaway
    return Diagnostics(
        reliable=not problems,
        converged=bool(fit.converged),
        message=explain(problems),
        correction=draws.correction,
        num_components=fit.approximation.base.num_components,
        num_steps=len(search.journal.history),
        num_gradient_evals=evaluations[0],
        num_density_evals=evaluations[1],
        elbo=proposals.elbo,
        log_evidence=proposals.log_evidence,
        log_evidence_se=proposals.log_evidence_se if measurable else math.inf,
        pareto_k=proposals.pareto_k,
        importance_ess=float(proposals.ess),
        num_proposals=len(proposals),
        mcmc_ess=math.nan if moved is None else float(moved.ess.min()),
        r_hat=math.nan if moved is None else float(moved.r_hat.max()),
        divergence_rate=math.nan if moved is None else moved.divergence_rate,
        history=tuple(search.journal.history),
        log_weights=np.log(proposals.raw_weights),
    )
