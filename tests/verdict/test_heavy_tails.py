"""Where a variance barely exists the note appears, whether or not an extreme draw does."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from numpyro_frflow.verdict.heavy_tails import notes_on_kurtosis

from ..support import TUNING, fit


def joint(df, size):
    sample("x", dist.MultivariateStudentT(df, np.zeros(size), np.tril(np.ones((size, size)))))


@pytest.mark.parametrize("size", [1, 10])
def test_a_student_t_with_few_degrees_of_freedom_always_gets_it(size):
    for seed in range(4):
        assert "'x'" in fit(joint, 2.5, size, seed=seed).diagnostics.note


@pytest.mark.thorough
def test_it_mostly_gets_it_from_a_hundred_draws_too():
    """The draws alone show it little over half of the time."""

    def model():
        sample("x", dist.StudentT(2.5))

    notes = [fit(model, seed=seed, num_samples=100).diagnostics.note for seed in range(40)]
    assert np.mean(["heavy tails" in note for note in notes]) > 0.8


def test_a_student_t_with_many_does_not():
    assert fit(joint, 12.0, 10).diagnostics.note == ""


@np.errstate(all="ignore")
def test_draws_alone_show_most_such_tails_and_few_light_ones():
    rng, shape = np.random.default_rng(0), (200, 4000)
    heavy = rng.standard_t(2.5, shape), 1 / rng.gamma(2.5, size=shape)
    light = rng.exponential(size=shape), rng.laplace(size=shape), 1.0 * rng.poisson(0.1, shape)
    shares = [
        np.mean([*map(bool, notes_on_kurtosis({"x": x}, 200, TUNING.heavy_tails))])
        for x in heavy + light
    ]
    assert min(shares[:2]) > 0.85 and max(shares[2:]) < 0.02
