import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from numpyro_frflow.fit.draws.moves import Chains, Moved, Tuning, jump, lag_one, move
from numpyro_frflow.fit.draws.sampler import Sampler
from numpyro_frflow.fit.families import FAMILIES
from numpyro_frflow.flow.estimators import Jet

from .test_step import random_mixture


def gumbel(x, order):
    return Jet(*((x + np.exp(-x)).sum(-1), 1 - np.exp(-x))[: order + 1])


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(("order", "leaps"), [(0, 1), (1, 3)])
def test_the_moves_leave_the_target_invariant(count, order, leaps):
    rng = np.random.default_rng(0)
    mixture, start = random_mixture(rng, count, 2), rng.gumbel(size=(20_000, 2))
    chains = Chains(start, gumbel(start, order))
    with np.errstate(all="ignore"):
        for _ in range(10):
            chains = jump(mixture, gumbel, move(mixture, gumbel, chains, 0.6, leaps, rng)[0], rng)
    assert (chains.points != start).mean() > 0.9
    assert stats.kstest(chains.points.ravel(), stats.gumbel_r.cdf).statistic < 0.01


class Treacherous:
    """A kernel that accepts all through warm-up, and afterwards only short steps."""

    def __init__(self, longest):
        self.longest, self.rng, self.leaps = longest, np.random.default_rng(0), []
        self.is_warm = False

    @property
    def whitened(self):
        return self.rng.normal(size=(64, 1))

    def points(self):
        return self.whitened

    def advance(self, step_size, num_leaps):
        self.leaps.append(num_leaps)
        return Moved(np.full(64, float(self.is_warm and step_size > self.longest)), np.zeros(64))

    def retune(self, correlations):
        return False


@pytest.mark.parametrize(("longest", "leaps"), [(1.0, 2), (0.6, 3)])
def test_a_leap_is_added_if_sampling_belies_the_warm_up(longest, leaps):
    kernel, target = Treacherous(longest), SimpleNamespace(order=1, work=1, dim=1, dtype=float)
    sampler = Sampler(target, kernel, Tuning(64, acceptance=0.8, transitions=5, max_step=1.2))
    sampler.warm_up()
    kernel.is_warm = True
    list(itertools.islice(sampler.sweeps(), 20))
    assert (kernel.leaps[-20], kernel.leaps[-1]) == (2, leaps)


class Sticky(Treacherous):
    """Longer trajectories shorten its steps, and mix no better."""

    position = np.random.default_rng(1).normal(size=(64, 1))

    @property
    def whitened(self):
        return self.position

    def advance(self, step_size, num_leaps):
        self.leaps.append(num_leaps)
        self.position = 0.8 * self.position + 0.6 * self.rng.normal(size=(64, 1))
        return Moved(np.full(64, float(step_size * num_leaps**0.5 > 1)), np.zeros(64))


def test_hopeless_moves_are_noticed_within_a_tenth_of_their_budget():
    kernel, target = Sticky(None), SimpleNamespace(order=1, work=1, dim=1000, dtype=float)
    sampler = Sampler(target, kernel, Tuning(64, acceptance=0.85, transitions=8))
    budget = sampler._leaps_left
    assert not sampler.warm_up(ess=1760)
    assert sum(kernel.leaps) < budget / 10


class TooNarrow(Treacherous):
    """A standard normal as the fit of a Gaussian whose second coordinate is wider."""

    sds, fit = np.array([1.0, 2.2]), FAMILIES["diagonal"].start(np.zeros((1, 2)), 1.0)

    def __init__(self):
        self.rng = np.random.default_rng(0)
        start = self.sds * self.rng.normal(size=(64, 2))
        self.chains = Chains(start, self.energy(start, 1))

    def energy(self, x, order):
        return Jet(((x / self.sds) ** 2).sum(-1) / 2, x / self.sds**2)

    @property
    def whitened(self):
        return self.chains.points

    def advance(self, step_size, num_leaps):
        self.chains, moved = move(
            self.fit, self.energy, self.chains, step_size, num_leaps, self.rng
        )
        return moved


def test_long_trajectories_still_mix_the_size_of_a_well_fitted_coordinate():
    target = SimpleNamespace(order=1, work=1, dim=2, dtype=float)
    sampler = Sampler(target, TooNarrow(), Tuning(64, acceptance=0.85, transitions=8, max_step=0.4))
    sampler.warm_up()
    path = np.array([sweep.points for sweep in itertools.islice(sampler.sweeps(), 100)])
    assert lag_one(path)[1] < 0.5
    assert lag_one(path**2)[0] < 0.6  # 0.8 if each is half a turn
    np.testing.assert_allclose(path.std((0, 1)), TooNarrow.sds, rtol=0.05)
