"""The sweep along every coordinate, for mass that the draws lack."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from scipy import stats

from numpyro_frflow.verdict.sweep import find_unvisited

from ..support import TUNING, target_of, unreliable


def unvisited(model, draws, seed=0):
    with np.errstate(all="ignore"):
        return find_unvisited(target_of(model), draws, np.random.default_rng(seed), TUNING.sweep)


@pytest.mark.parametrize("size", [3, 500])
@pytest.mark.parametrize(("share", "place", "sd"), [(0.5, 12, 1), (0.05, -40, 2), (0.3, 9, 0.5)])
def test_a_second_mode_in_one_coordinate_is_found_and_weighed(size, share, place, sd):
    def model():
        shares = np.where(np.arange(size) == 1, share, 1e-9)
        parts = dist.Normal(np.array([0.0, place]), np.array([1.0, sd]))
        sample("x", dist.MixtureSameFamily(dist.Categorical(np.c_[1 - shares, shares]), parts))

    found = unvisited(model, np.random.default_rng(0).normal(size=(4000, size)))
    assert found.is_a_mode and found.mass == pytest.approx(share, rel=0.2)
    assert np.flatnonzero(np.diff(found.places, axis=0)).tolist() == [1]
    assert found.places[1, 1] == pytest.approx(place, abs=sd)


@pytest.mark.parametrize("size", [3, 500])
def test_a_mode_between_two_that_the_draws_have_is_found_and_weighed(size):
    def model():
        shares = np.where(np.arange(size)[:, None] == 1, [0.4, 0.2, 0.4], [1, 1e-9, 1e-9])
        parts = dist.Normal(np.array([0.0, 9, 20]))
        sample("x", dist.MixtureSameFamily(dist.Categorical(shares), parts))

    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4000, size))
    draws[:, 1] += rng.choice([0, 20], 4000)
    found = unvisited(model, draws)
    assert found.is_a_mode and found.mass == pytest.approx(0.2, rel=0.2)
    draws[:, 1] = rng.normal(rng.choice([0, 9, 20], 4000, p=[0.4, 0.2, 0.4]))
    assert unvisited(model, draws) is None


def test_a_tail_that_the_draws_cut_short_is_found_and_weighed():
    df = np.where(np.arange(200) == 77, 1.0, 50.0)
    draws = stats.t(df).rvs((4000, 200), random_state=0).clip(-6, 6)
    found = unvisited(lambda: sample("x", dist.StudentT(df)), draws)
    assert not found.is_a_mode and found.mass == pytest.approx(2 * stats.t(1).sf(6), rel=0.2)


def horseshoe():
    local = sample("local", dist.Normal(0, 2).expand([150]))
    sample("x", dist.Normal(0, jnp.exp(local)))


def ridge():
    sample("x", dist.MultivariateNormal(np.zeros(2), np.array([[1, 0.9999], [0.9999, 1]])))


@pytest.mark.parametrize("seed", range(5))
def test_exact_draws_lack_nothing(seed):
    first, second = np.random.default_rng(seed).normal(size=(2, 1000, 150))
    assert unvisited(horseshoe, np.c_[2 * first, np.exp(2 * first) * second], seed) is None
    draws = np.c_[first[:, 0], 0.9999 * first[:, 0] + np.sqrt(1 - 0.9999**2) * second[:, 0]]
    assert unvisited(ridge, draws, seed) is None


@pytest.mark.thorough
def test_the_warning_names_the_group_and_both_of_its_modes():
    rng = np.random.default_rng(0)
    y = rng.normal(0, 2, 1000) + 0.3 * rng.standard_t(4, (4, 1000))
    y[:, 123] = -2.6, -2.4, 2.4, 2.6

    def model():
        scale = sample("scale", dist.HalfNormal(3))
        with plate("group", 1000):
            effect = sample("effect", dist.Normal(0, scale))
            with plate("repeat", 4):
                sample("y", dist.StudentT(4, effect, 0.3), obs=y)

    message = unreliable(model, match="mode", correction="importance").diagnostics.message
    places = re.search(r"'effect\[123\]' at (\S+) and (\S+)\)", message).groups()
    assert sorted(map(float, places)) == pytest.approx([-2.4, 2.4], abs=0.8)
