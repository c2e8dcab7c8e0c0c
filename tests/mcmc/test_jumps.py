"""Jumps between modes leave the posterior as it is, and carry chains to its weights."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from benchmarks.models.two_modes import split_group
from benchmarks.runners.score import errors
from numpyro_frflow.correction.modes import ToProposals
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.importance.proposals import ProposalDensity
from numpyro_frflow.mcmc import jumps
from numpyro_frflow.mcmc.kernel import Kernel
from numpyro_frflow.mcmc.run import FromFit, run_chains
from numpyro_frflow.target import EvaluationCounter

from ..support import TUNING, assert_law, fit, target_of
from .test_hmc import funnel, poor_geometry

CHAINS, SHARE = 20_000, 0.3
PLACES, SDS = np.array([-5.0, 6.0]), np.array([1.0, 0.4])


def two_modes():
    parts = dist.Normal(PLACES, SDS)
    sample("v", dist.MixtureSameFamily(dist.Categorical(np.array([1 - SHARE, SHARE])), parts))
    sample("x", dist.Normal().expand([5]))


def draws(rng, labels):
    return np.c_[rng.normal(PLACES[labels], SDS[labels]), rng.normal(size=(len(labels), 5))]


def cdf(v):
    return stats.norm.cdf(v[:, None], PLACES, SDS) @ [1 - SHARE, SHARE]


# Neither has the modes' places, widths or weights right.
ROUGH = Mixture.even(np.c_[[-4.6, 5.8], np.zeros((2, 5))], 1.1 * np.eye(6))
JUMPS = {
    "darting": jumps.Darting(np.array([0]), np.c_[[-4.6, 5.8]], np.c_[[1.2, 0.7]]),
    "independence": ToProposals(ProposalDensity(Approximation(ROUGH))),
}


@pytest.mark.parametrize("kind", JUMPS)
def test_a_jump_leaves_two_modes_invariant_and_crosses_between_them(kind):
    rng, target = np.random.default_rng(0), target_of(two_modes)
    geometry = poor_geometry(target_of(funnel), rng, False)
    kernel = Kernel.of(target, geometry, 1000)
    start = draws(rng, (rng.random(CHAINS) < SHARE).astype(int))
    state = kernel.init(start)
    for _ in range(15):
        state = jumps.step(kernel, state, JUMPS[kind], rng)
    assert ((state.point[:, 0] > 0) != (start[:, 0] > 0)).mean() > 0.3
    assert stats.kstest(state.point[:, 0], cdf).pvalue > 1e-3
    assert stats.kstest(state.point[:, 1:].ravel(), stats.norm.cdf).pvalue > 1e-3


def test_modes_differ_only_in_the_coordinates_that_move_or_stretch():
    means, sds = np.array([[0, 0, 0, 0], [0.2, 5, 0, 0]]), np.array([[1, 1, 1, 1], [1.2, 1, 1, 3]])
    assert jumps.Darting.of(means, sds).axes.tolist() == [1, 3]


def run_of(points):
    slowest = SimpleNamespace(ess=np.arange(points.shape[1]))
    return SimpleNamespace(draws=points.reshape(4, -1, points.shape[1]), mixing=slowest)


def test_two_clusters_of_draws_are_found_and_one_skewed_cluster_is_not_cut():
    rng = np.random.default_rng(0)
    means, sds = jumps.clusters(run_of(draws(rng, (rng.random(4000) < SHARE).astype(int))))
    np.testing.assert_allclose([means[:, 0], sds[:, 0]], [PLACES, SDS], atol=0.06)
    for law in (stats.norm(), stats.uniform(), stats.expon(), stats.t(3)):
        assert jumps.clusters(run_of(law.rvs((4000, 1), random_state=rng))) is None


@pytest.mark.thorough
@pytest.mark.parametrize("number", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_one_group_with_two_modes_keeps_both_in_proportion(number):
    model, reference = split_group(np.random.default_rng(number))
    assert errors(fit(model).get_samples(), reference).quantile < 0.2


def test_two_parts_of_one_ridge_are_not_laid_over_each_other():
    """A shift in one coordinate would take every draw of the second part off the ridge."""

    def ridge():
        along = sample("along", dist.Normal())
        sample("across", dist.Normal(along, 0.001))

    rng, counter = np.random.default_rng(0), EvaluationCounter()
    parts = jumps.Darting(np.array([0]), np.array([[-1.0], [1.0]]), np.full((2, 1), 0.1))

    def points(size):
        return rng.normal(size=(size, 1)) + rng.normal(size=(size, 2)) * [0, 0.001]

    target = counter.attached_to(target_of(ridge))
    start = FromFit(points, True, (parts,), (parts,))
    _, run = run_chains(target, start, 4000, rng, lambda *_: None, TUNING.chains)
    assert run.is_sound and counter.gradients < 50_000
    assert_law(run.draws[..., 0].ravel(), stats.norm())
