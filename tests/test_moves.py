import numpy as np
import pytest
from scipy import stats

from numpyro_frflow.fit.draws.moves import Chains, jump, move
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
