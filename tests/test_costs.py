"""No optional stage costs more than it can save, by the package's own account and not the clock."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from benchmarks.models.exact import FAMILIES
from benchmarks.models.gallery import GALLERY
from benchmarks.runners.score import discarded_stages
from numpyro_frflow import costs
from numpyro_frflow.mcmc.budget import metric_rank

from .support import fit, target_of

pytestmark = pytest.mark.filterwarnings("ignore::numpyro_frflow.FRFlowWarning")


def discarded_share(model):
    flow, target = fit(model), target_of(model)

    def cost(stage):
        count = stage.gradients + stage.values
        if stage.name in ("hubs", "knots", "moves"):
            return costs.of_nesting(target, stage.gradients, stage.values)
        if stage.name == "chains":  # as if in trajectories of ten steps
            run = costs.of_chains(target, metric_rank(target), 16, count / 160, 10)
            return costs.BEFORE_CHAINS + run
        return costs.COMPILING * (stage.name == "compile") + costs.of_proposals(target, count, 1)

    found = flow.diagnostics
    return sum(map(cost, discarded_stages(found))) / sum(map(cost, found.stages))


def wide_regression():
    """Its Gaussian is fair, and the noise's scale has a tail that weights do not reach."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 400))
    y = X @ rng.normal(0, 0.1, 400) + rng.normal(size=1000)

    def model():
        mean = X @ sample("b", dist.Normal().expand([400]))
        sample("y", dist.Normal(mean, sample("s", dist.HalfNormal(1))), obs=y)

    return model


@pytest.mark.thorough
def test_a_wide_regression_goes_to_the_chains_without_a_long_detour():
    assert discarded_share(wide_regression()) < 1 / 4


OVER = pytest.mark.xfail(
    reason="its nested trial runs to the end of its budget, at 27%", strict=True
)
NAMES = sorted(set(GALLERY) - {"epidemic", "varying_noise_gp"})  # a solver has no known cost


@pytest.mark.slow
@pytest.mark.parametrize("name", [*NAMES, pytest.param("varying_noise_gp", marks=OVER)])
def test_discarded_work_is_under_a_quarter_of_a_fit_in_the_gallery(name):
    assert discarded_share(GALLERY[name]()) < 1 / 4


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_and_of_a_fit_of_a_random_model(family):
    assert discarded_share(FAMILIES[family](np.random.default_rng(0))[0]) < 1 / 4
