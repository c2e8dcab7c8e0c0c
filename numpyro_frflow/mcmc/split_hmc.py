"""Split HMC (Shahbaba et al., 2014), with the fitted density as its Gaussian part.

A chain draws a component k by its responsibility and moves in that component's whitened
coordinates, where the Hamiltonian is |e|^2 / 2 + |p|^2 / 2 + V. The Gaussian part is integrated
exactly, as a rotation, so the step size depends only on what the fit missed. Without gradients
there is no kick, which leaves a Crank-Nicolson Metropolis proposal.

It is written in NumPy because a sampler in JAX would compile the model a second time.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..flow.approximation import pull, pull_back
from ..flow.arrays import select
from ..flow.estimators import Potential, ValueAndGrad
from ..flow.mixture import Mixture
from ..importance.proposals import ProposalDensity, Proposals
from ..importance.resampling import dispersed
from ..target import EvaluationCounter, Target
from . import budget
from .adaptation import DualAveraging, autocorrelation_time
from .sampling import Plan, Run, Transition, collect

QUARTER_TURN = math.pi / 2  # gives an independent draw if the fit is exact
MANY_CHAINS = 64  # one batch of the model
FEW_CHAINS, _LARGE_DIM = 16, 2048  # in many dimensions, warming up each chain costs too much
_JITTER = 0.8, 1.2  # of the step size, so that no trajectory returns to its start
# An occasional short step frees a chain from a neck where the usual one diverges.
_SHORT_SHARE, _SHORTENING = 0.15, 3

_FIRST_STEP, _MAX_STEPS = 0.5, 64  # more steps would leave the budget too few draws
_MAX_WINDOWS, _NEAR_TARGET = 8, 0.1  # the warm-up ends once the acceptance is so near its target
_DIVERGENCE = 1000.0  # nats, as in Stan and NumPyro
_WILD = 20.0  # nats; a step that gives such errors diverges a little further out in the tail
_COORDINATE_WORK = 300  # of a step in NumPy, in the units of `Target.work`
_SMALL_DIM = 256  # up to which learnt HMC beats split HMC that needs over the least budget


class State(NamedTuple):
    """Where n chains are, (n, d), with the potential there."""

    points: np.ndarray
    potential: ValueAndGrad


class Info(NamedTuple):
    """What one transition did to each chain's Hamiltonian."""

    error: np.ndarray  # at the end of the trajectory
    hamiltonian: np.ndarray  # where the chain now is


class Tuning(NamedTuple):
    """What a kernel asks of whoever runs it."""

    chains: int
    acceptance: float
    transitions: int  # in a round of warm-up
    quantile: float = 1.0  # of the coordinates' autocorrelations, by which the chains are judged
    wariness: float = 0.0  # the rejections that a wild trajectory counts for
    max_step: float = QUARTER_TURN


class Kernel(Protocol):
    """A batch of chains, and how they move."""

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        """`starts`, (chains, d), are in the coordinates before the fit's transform."""

    @staticmethod
    def tuning(target: Target) -> Tuning:
        """How it is to be run on that target."""

    @property
    def whitened(self) -> np.ndarray:
        """Some of the coordinates that a trajectory moves."""

    def points(self) -> np.ndarray:
        """Where the chains are."""

    def advance(self, step_size: float, num_steps: int) -> Info:
        """Make one transition, and return what it did."""

    def retune(self, correlations: np.ndarray) -> bool:
        """Learn from the transitions since the last call. Returns whether it needs more.

        `correlations` are those of `whitened` over the same transitions, at lag one.
        """


class MixtureKernel:
    """A trajectory within a component, and then an independence proposal between them."""

    def __init__(
        self, target: Target, density: ProposalDensity, starts: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._approximation, self._watched, self._rng = density.approximation, target.watched, rng
        self._base = density.approximation.base.prepared()
        self._independence = density.as_mixture().prepared()
        self._potential = pull_back(density.approximation, target)
        self._chains = State(starts, self._potential(starts, min(target.order, 1)))

    @staticmethod
    def tuning(target: Target) -> Tuning:
        """Its tuning, which without a gradient is that of a random walk."""
        chains = MANY_CHAINS if target.dim <= _LARGE_DIM else FEW_CHAINS
        if target.order:
            return Tuning(chains, acceptance=0.85, transitions=8)
        return Tuning(chains, acceptance=0.3, transitions=32)

    @property
    def whitened(self) -> np.ndarray:
        return self._chains.points[:, self._watched]

    def points(self) -> np.ndarray:
        return self._approximation.push(self._chains.points)

    def advance(self, step_size: float, num_steps: int) -> Info:
        base, rng = self._base, self._rng
        self._chains, info = step(base, self._potential, self._chains, step_size, num_steps, rng)
        if self._independence.num_components > 1:
            self._chains = jump(self._independence, self._potential, self._chains, rng)
        return info

    def retune(self, correlations: np.ndarray) -> bool:
        return False


def step(
    mixture: Mixture,
    potential: Potential,
    chains: State,
    step_size: float,
    num_steps: int,
    rng: np.random.Generator,
) -> tuple[State, Info]:
    """The chains after one transition, and their Hamiltonians."""
    count, single = len(chains.points), mixture.num_components == 1
    whitened = mixture.whiten(chains.points)
    terms = mixture.log_terms(whitened)
    labels = (terms + rng.gumbel(size=terms.shape)).argmax(0)
    position = whitened[labels, np.arange(count)]
    momentum = rng.standard_normal(position.shape)
    angle = step_size * rng.uniform(*_JITTER, (count, 1))
    angle[rng.random(count) < _SHORT_SHARE] /= _SHORTENING
    cosine, sine = np.cos(angle), np.sin(angle)

    def residual(state: State, position: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """V + |e|^2 / 2 up to a constant, and the gradient of V in e."""
        value, gradient, _ = state.potential
        if single and gradient is None:
            return value, 0.0
        if single:
            return value, mixture.scale_factors.apply_transpose(gradient)[0] - position
        log_q, score, _ = mixture.log_prob_and_derivatives(state.points, state.potential.order)
        value = value + log_q + _half_square(position)
        if gradient is None:
            return value, 0.0
        forces = mixture.scale_factors.apply_transpose(gradient + score)
        return value, forces[labels, np.arange(count)]

    value, force = residual(chains, position)
    before, state = value + _half_square(momentum), chains
    for _ in range(num_steps):
        momentum = momentum - angle / 2 * force
        position, momentum = (
            cosine * position + sine * momentum,
            cosine * momentum - sine * position,
        )
        points = mixture.place_each(labels, position)
        state = State(points, potential(points, chains.potential.order))
        value, force = residual(state, position)
        momentum = momentum - angle / 2 * force
    error = np.nan_to_num(value + _half_square(momentum) - before, nan=np.inf, posinf=np.inf)
    is_accepted = rng.standard_exponential(count) > error
    return select(is_accepted, state, chains), Info(error, before + np.where(is_accepted, error, 0))


def jump(mixture: Mixture, potential: Potential, chains: State, rng: np.random.Generator) -> State:
    """The chains after an independence proposal, which carries them between modes and tails."""
    points = mixture.draw(rng, len(chains.points))
    trial = State(points, potential(points, chains.potential.order))
    before, after = (
        state.potential.value + mixture.log_prob(state.points) for state in (chains, trial)
    )
    return select(rng.standard_exponential(len(points)) > after - before, trial, chains)


def lag_one(path: np.ndarray) -> np.ndarray:
    """Each coordinate's autocorrelation over a few steps of many chains; one if it never moves."""
    jumps = (np.diff(path, axis=0) ** 2).mean((0, 1))
    return np.nan_to_num(1 - jumps / (2 * np.var(path, axis=(0, 1))), nan=1.0)


def _half_square(rows: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", rows, rows) / 2


class Tuned(NamedTuple):
    """What the warm-up chose: a quarter turn, or a single step if there is no gradient."""

    step_size: float
    num_steps: int
    autocorrelation_time: float


def run_split_hmc(
    kind: type[Kernel],
    target: Target,
    density: ProposalDensity,
    proposals: Proposals,
    size: int,
    rng: np.random.Generator,
    announce: Callable[[str], None],
) -> Run | None:
    """A run of `size` draws by that kind of kernel, which compiles nothing.

    With a gradient it is None if they would outrun their budget, since other chains can follow.
    """
    tuning, counter, has_gradient = kind.tuning(target), EvaluationCounter(), target.order > 0
    is_small = has_gradient and target.dim <= _SMALL_DIM
    limit = budget.SHORT_WAIT[0] if is_small else budget.short_wait(target)
    points = np.resize(dispersed(proposals, rng, tuning.chains), (tuning.chains, target.dim))
    kernel = kind(counter.attached_to(target), density, pull(density.approximation, points), rng)
    step_size, num_steps, time = warm_up(kernel, tuning, has_gradient)
    wanted = budget.ESS_SHARE * size
    if has_gradient and counter.gradients + max(size, wanted * time) * num_steps > limit:
        return None

    def advance() -> Transition:
        error, hamiltonian = kernel.advance(step_size, num_steps)
        stats = {
            "diverging": (error > _DIVERGENCE) & has_gradient,
            "acceptance_rate": np.exp(-np.maximum(error, 0)),
        }
        if has_gradient:
            stats["energy"], stats["step_size"] = hamiltonian, np.full(len(error), step_size)
            stats["n_steps"] = np.full(len(error), num_steps)
        return Transition(kernel.points().astype(target.storage), stats)

    def wanted_ess(run: Run) -> float:
        costed = dataclasses.replace(target, work=target.work + _COORDINATE_WORK * target.dim)
        spent = counter.gradients + counter.values
        return max(wanted, budget.wanted_ess(costed, size, run.ess, spent, run.length))

    plan = Plan(
        size=math.ceil(size / tuning.chains),
        ess_rate=tuning.chains / time,
        wanted_ess=wanted_ess,
        budget_left=lambda: limit - counter.gradients - counter.values,
    )
    return collect(advance, plan, announce)


def warm_up(kernel: Kernel, tuning: Tuning, has_gradient: bool) -> Tuned:
    """The step, adapted in short windows until it and the kernel have stopped changing."""
    step_size, most = _FIRST_STEP, _MAX_STEPS if has_gradient else 1
    for window in range(_MAX_WINDOWS):
        averaging, path, shortfalls = DualAveraging.init(step_size), [], []
        for _ in range(tuning.transitions):
            step_size = math.exp(averaging.iterate)
            info = kernel.advance(step_size, min(max(1, round(QUARTER_TURN / step_size)), most))
            shortfalls.append(tuning.acceptance - _acceptance(info, tuning.wariness))
            averaging = averaging.update(shortfalls[-1]).at_most(tuning.max_step)
            path.append(kernel.whitened)
        step_size, correlations = math.exp(averaging.average), lag_one(np.array(path))
        needs_more = kernel.retune(correlations)
        if window and not needs_more and np.mean(shortfalls) < _NEAR_TARGET:
            break
    time = autocorrelation_time(float(np.quantile(correlations, tuning.quantile)))
    num_steps = min(math.ceil(QUARTER_TURN / step_size), most)
    return Tuned(min(step_size, QUARTER_TURN / num_steps), num_steps, time)


def _acceptance(info: Info, wariness: float) -> float:
    scores = np.exp(-np.maximum(info.error, 0)) - wariness * (info.error > _WILD)
    return max(0.0, scores.mean())
