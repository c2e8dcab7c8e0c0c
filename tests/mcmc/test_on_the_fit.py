"""Chains in the fit's own coordinates: their invariance and their warm-up."""

import numpy as np
import pytest
from scipy import stats

from numpyro_frflow.families import FAMILIES
from numpyro_frflow.flow.estimators import ValueAndGrad
from numpyro_frflow.mcmc.metropolis import crank_nicolson, jump
from numpyro_frflow.mcmc.on_the_fit import QUARTER_TURN, MovesTuning, Needs, warm_up
from numpyro_frflow.mcmc.split_hmc import State, step

from ..flow.test_step import random_mixture


def gumbel(x, order):
    return ValueAndGrad(*((x + np.exp(-x)).sum(-1), 1 - np.exp(-x))[: order + 1])


def assert_invariant(transition, order):
    rng = np.random.default_rng(0)
    start = rng.gumbel(size=(20_000, 2))
    chains = State(start, gumbel(start, order))
    with np.errstate(all="ignore"):
        for _ in range(10):
            chains = transition(chains, rng)
    assert (chains.points != start).mean() > 0.9
    assert stats.kstest(chains.points.ravel(), stats.gumbel_r.cdf).statistic < 0.01


def test_split_hmc_leaves_the_target_invariant():
    assert_invariant(lambda chains, rng: step(gumbel, chains, 0.6, 3, rng)[0], order=1)


@pytest.mark.parametrize("count", [1, 3])
def test_so_do_the_transitions_without_a_gradient(count):
    mixture = random_mixture(np.random.default_rng(0), count, 2)

    def transition(chains, rng):
        return jump(mixture, gumbel, crank_nicolson(mixture, gumbel, chains, 0.6, rng)[0], rng)

    assert_invariant(transition, order=0)


class Misfitted:
    """A standard normal as the fit of a Gaussian with other sds."""

    def __init__(self, sds, order):
        self.sds, self.rng = sds, np.random.default_rng(0)
        self.fit = FAMILIES["diagonal"].start(np.zeros((1, len(sds))), 1.0)
        start = sds * self.rng.normal(size=(64, len(sds)))
        self.chains = State(start, self.potential(start, order))

    def potential(self, x, order):
        return ValueAndGrad(*(((x / self.sds) ** 2).sum(-1) / 2, x / self.sds**2)[: order + 1])

    @property
    def whitened(self):
        return self.chains.points

    def advance(self, step_size, num_steps):
        if self.chains.potential.order:
            self.chains, info = step(self.potential, self.chains, step_size, num_steps, self.rng)
        else:
            moving = self.fit, self.potential, self.chains
            self.chains, info = crank_nicolson(*moving, step_size, self.rng)
        return info

    def retune(self, correlations):
        return False


@pytest.mark.parametrize("narrowest", [0.7, 0.2, 0.04])
def test_the_warm_up_finds_a_stable_step_for_a_quarter_turn(narrowest):
    kernel = Misfitted(np.r_[np.full(10, narrowest), 1.0], order=1)
    step_size, num_steps, _ = warm_up(kernel, Needs(64, 0.85, transitions=8), True, MovesTuning())
    errors = np.array([kernel.advance(step_size, num_steps).error for _ in range(20)])
    assert step_size * num_steps == pytest.approx(QUARTER_TURN)
    assert 0.4 * narrowest < step_size and np.exp(-np.maximum(errors, 0)).mean() > 0.8


def test_without_a_gradient_it_tunes_a_single_step():
    kernel = Misfitted(np.full(10, 0.3), order=0)
    step_size, num_steps, _ = warm_up(kernel, Needs(64, 0.3, transitions=32), False, MovesTuning())
    errors = np.array([kernel.advance(step_size, num_steps).error for _ in range(20)])
    assert num_steps == 1 and np.exp(-np.maximum(errors, 0)).mean() == pytest.approx(0.3, abs=0.08)


def test_the_warm_up_sees_that_a_wide_coordinate_is_slow():
    """In a quarter turn of the fit, it turns through a fifth of that angle."""
    tuned = warm_up(
        Misfitted(np.array([1.0, 5.0]), order=1), Needs(64, 0.85, 8), True, MovesTuning()
    )
    assert 20 < tuned.autocorrelation_time < 100
