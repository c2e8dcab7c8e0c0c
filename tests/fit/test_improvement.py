"""What is not tried on a fit, because chains will follow it."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.models.hard import HARD
from numpyro_frflow.families import FAMILIES
from numpyro_frflow.fit import improvement
from numpyro_frflow.flow.approximation import Approximation
from numpyro_frflow.flow.estimators import ValueAndGrad

from ..support import TUNING, fit


@pytest.mark.parametrize("cubic", [0, 0.03])
def test_the_skewness_is_the_kl_of_a_cubic_term_whatever_the_correlations(cubic):
    rng, dim = np.random.default_rng(0), 400
    coupling = rng.normal(size=(dim, dim))

    def potential(x, order):  # a quadratic, and that multiple of the third Hermite polynomial
        return ValueAndGrad(None, x @ (coupling + coupling.T) + 3 * cubic * (x**2 - 1))

    white = Approximation(FAMILIES["diagonal"].start(np.zeros((1, dim)), 1.0))
    context = SimpleNamespace(target=potential, rng=rng, tuning=TUNING)
    found = improvement._skewness(context, SimpleNamespace(approximation=white))
    assert found == pytest.approx(3 * cubic**2 * dim, rel=0.15, abs=1e-9)


def test_a_large_fit_that_chains_will_follow_gets_no_defensive_mixture():
    stages = fit(HARD["skewed_60d"]()[0]).diagnostics.stages
    assert "tails" not in [stage.name for stage in stages]
