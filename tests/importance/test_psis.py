"""Pareto smoothing of importance weights."""

import numpy as np
import pytest

from numpyro_frflow.importance import psis


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_has_the_same_sign_on_every_arviz(k):
    log_weights = -k * np.log(np.random.default_rng(0).random(40_000))
    assert psis.smooth(log_weights)[1] == pytest.approx(k, abs=0.15)


def test_constant_weights_have_no_tail():
    weights, k = psis.smooth(np.r_[np.zeros(500), -np.inf])
    assert k == -np.inf
    np.testing.assert_allclose(weights, np.r_[np.full(500, 1 / 500), 0])
