"""Groups with little data under a mixture prior have each class, against the exact shares."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from scipy.special import softmax

from numpyro_frflow.verdict.coordinate_modes import modes_by_coordinate

from ..support import TUNING, fit, target_of

SPREAD = 0.7


def classes(num_groups, num_classes, num_vague):
    """A model, a function that gives the classes' shares of some draws, and the exact shares."""
    rng, centres = np.random.default_rng(0), 8.0 * np.arange(num_classes)
    shares = softmax(-0.4 * np.arange(num_classes))
    errors = np.where(np.arange(num_groups) < num_vague, 30, 0.3)
    y = rng.normal(rng.choice(centres, num_groups, p=shares), np.hypot(SPREAD, errors))

    def model():
        prior = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(centres, SPREAD))
        sample("y", dist.Normal(sample("x", prior.expand([num_groups])), errors), obs=y)

    def shares_of(draws):
        return np.eye(num_classes)[np.abs(draws[..., None] - centres).argmin(-1)].mean(0)

    evidence = stats.norm.logpdf(y[:, None], centres, np.hypot(SPREAD, errors)[:, None])
    return model, shares_of, softmax(np.log(shares) + evidence, axis=1)


def test_each_mode_of_each_vague_group_is_placed():
    model, _, exact = classes(100, 4, 3)
    draws = np.random.default_rng(0).normal(8 * exact.argmax(1), 0.3, (50, 100))
    found = modes_by_coordinate(target_of(model), draws, draws[:1], TUNING.by_coordinate)
    assert sorted(int(own.axes[0]) for own in found) == [0, 1, 2]
    for own in found:
        assert own.means[:, 0] == pytest.approx([0, 8, 16, 24], abs=0.1)
        assert own.sds == pytest.approx(SPREAD, rel=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize("sizes", [(300, 4, 1), (300, 3, 4), (12, 4, 4)], ids=str)
def test_each_group_has_its_share_in_each_class(sizes):
    model, shares_of, exact = classes(*sizes)
    assert np.abs(shares_of(fit(model).get_samples()["x"]) - exact).max() < 0.04
