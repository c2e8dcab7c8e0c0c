"""The gate's probes against closed forms, and the mixture that covers what they find."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats

from benchmarks.models.hard import HARD
from benchmarks.runners.score import errors
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.importance import probes
from numpyro_frflow.importance.defensive import DefensiveTuning, fit_defensive, tilted
from numpyro_frflow.importance.em import moved_to
from numpyro_frflow.importance.proposals import ProposalDensity

from ..support import TUNING, fit, target_of, unreliable


def gaussian(mean, sd):
    return Mixture.even(np.array([mean], float), np.diag(np.array(sd, float)))


def log_gamma_among_normals():
    sample("before", dist.Normal().expand([2]))
    sample("rate", dist.Gamma(0.5))
    sample("after", dist.Normal().expand([3]))


SHORT_OF_ITS_TAIL = gaussian([0, 0, -1.2, 0, 0, 0], [1, 1, 1.3, 1, 1, 1])
NO_DEFENCE = TUNING._replace(defensive=DefensiveTuning(max_rounds=0))


def test_only_the_long_side_of_the_one_long_coordinate_is_found():
    target = target_of(log_gamma_among_normals)
    found = probes.find_unreached(
        target, ProposalDensity(Approximation(SHORT_OF_ITS_TAIL)), 0.0, TUNING.probes
    )
    np.testing.assert_allclose(found, [[0, 0, -1.2 - 13, 0, 0, 0]])


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_mixture_leaves_nothing_unreached(seed):
    rng = np.random.default_rng(seed)
    means = 3 * rng.normal(size=(2, 4))
    scale_factor = np.tril(rng.normal(size=(4, 4)), -1) + np.eye(4)
    parts = dist.MultivariateNormal(means, scale_tril=scale_factor)
    law = dist.MixtureSameFamily(dist.Categorical(np.full(2, 0.5)), parts)
    exact = ProposalDensity(Approximation(Mixture.even(means, scale_factor)))
    assert (
        probes.find_unreached(target_of(lambda: sample("x", law)), exact, 0.0, TUNING.probes)
        is None
    )


@pytest.mark.parametrize("order", [0, 1])
def test_the_profile_follows_a_curved_ridge_and_gives_its_marginal(order):
    def model():
        sample("b", dist.Normal(jnp.square(sample("a", dist.Normal())), 0.2))

    target = replace(target_of(model), order=order)
    fitted = gaussian([0, 0.3], [0.7, 0.2])
    points, potentials, log_volumes = probes.profile(
        target, target, fitted, np.array([0]), TUNING.probes
    )
    a, b = points.T
    assert (a.min(), a.max()) == pytest.approx((-4.5 * 0.7, 4.5 * 0.7))
    np.testing.assert_allclose(b, a**2, atol=0.05)
    np.testing.assert_allclose(
        log_volumes - potentials, stats.norm.logpdf(a) + np.log(0.7), atol=0.05
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["thin_banana", "funnel_10d"])
def test_a_fit_that_stops_short_is_stopped_and_left_to_the_chains(name):
    model, reference = HARD[name]()
    flow = fit(
        model, tuning=NO_DEFENCE, covariance="full", transform="auto" if "funnel" in name else None
    )
    assert flow.diagnostics.correction == "hmc"
    assert errors(flow.get_samples(), reference).quantile < 0.2


def test_weights_that_must_stand_warn_of_the_tail_that_they_lack():
    options = {"num_components": 1, "correction": "importance", "tuning": NO_DEFENCE}
    unreliable(log_gamma_among_normals, match=r"beyond the fit \(worst: 'rate'", **options)


def test_the_defensive_mixture_reaches_the_rarest_quantiles_of_a_long_tail():
    target, rng = target_of(log_gamma_among_normals), np.random.default_rng(0)
    tails = probes.in_long_tails(target, target, SHORT_OF_ITS_TAIL, TUNING.probes)
    with np.errstate(all="ignore"):
        short = Approximation(SHORT_OF_ITS_TAIL)
        mixture = fit_defensive(target, short, tails, rng, TUNING.defensive, TUNING.probes)
    points = np.zeros((4, 6))
    points[:, 2] = stats.loggamma(0.5).ppf([1e-1, 1e-2, 1e-3, 1e-4])
    assert (-target(points, 0).value - mixture.log_prob(points)).max() < np.log(10)


def test_tilting_gives_each_tenfold_fall_of_a_tail_the_same_mass():
    chances = (np.arange(200_000) + 0.5) / 200_000
    weights = tilted(stats.norm.ppf(chances)[:, None], np.full(200_000, 1 / 200_000), 3e-5)
    first, second = np.histogram(chances, [1e-3, 1e-2, 1e-1], weights=weights)[0]
    assert first == pytest.approx(second, rel=0.03)


def test_one_step_of_em_gives_the_weighted_moments_and_spares_an_empty_component():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(20_000, 2)) @ [[2, 1], [0, 0.5]] + 1, rng.random(20_000)
    start = Mixture.even(np.array([[0.0, 0.0], [500.0, 0.0]]), np.eye(2))
    moved = moved_to(start, points, weights / weights.sum())
    np.testing.assert_allclose(moved.weights, [1, 0], atol=1e-9)
    np.testing.assert_allclose(moved.means[0], np.average(points, 0, weights), atol=0.01)
    np.testing.assert_allclose(moved.covariances[0], np.cov(points.T, aweights=weights), rtol=0.01)
    assert np.isfinite(moved.covariances).all()
