"""The groups `prior`, `prior_predictive` and `log_prior`."""

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import stats

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.arviz_routines import is_arviz_1

from ..support import KEY, assert_law, assert_moments, fit

pytestmark = pytest.mark.oldest_too

Y = np.array([4.0, 6.0, 5.0])


def flat(group):
    return group.values.reshape(4000, *group.shape[2:])


def groups(y):
    mean = sample("mean", dist.Normal(1, 2))
    with plate("group", len(y)):
        effect = sample("effect", dist.Normal(mean, 3))
        deterministic("offset", effect - mean)
        sample("y", dist.Normal(effect, 1), obs=y)


@pytest.fixture(scope="module")
def flow():
    return fit(groups, Y, coords={"group": list("abc")})


def test_the_prior_ignores_the_data(flow):
    result = flow.add_prior(KEY)
    assert result is flow.result
    assert list(result.prior.data_vars) == ["mean", "effect", "offset"]
    assert list(result.prior_predictive["y"].group.values) == list("abc")
    assert_law(flat(result.prior["mean"]), stats.norm(1, 2))
    assert_law(flat(result.prior["offset"]), stats.norm(0, 3))
    assert_law(flat(result.prior_predictive["y"]), stats.norm(1, 14**0.5))
    assert_law(flat(result.prior_predictive["y"] - result.prior["effect"]), stats.norm())


def test_the_log_prior_is_that_of_each_draw(flow):
    result = flow.add_log_prior()
    mean, effect = result.posterior["mean"].values, result.posterior["effect"].values
    assert list(result.log_prior.data_vars) == ["mean", "effect"]
    assert result.log_prior["effect"].dims == ("chain", "draw", "group")
    np.testing.assert_allclose(result.log_prior["mean"], stats.norm(1, 2).logpdf(mean), atol=1e-4)
    expected = stats.norm(mean[..., None], 3).logpdf(effect)
    np.testing.assert_allclose(result.log_prior["effect"], expected, atol=1e-4)


@pytest.mark.skipif(not is_arviz_1(), reason="ArviZ 0.23 has no summary of sensitivity")
def test_power_scaling_tells_a_strong_prior_from_a_weak_one():
    def model(width):
        sample("y", dist.Normal(sample("mean", dist.Normal(0, width))), obs=Y)

    strong, weak = (az.psense_summary(fit(model, width).add_log_prior()) for width in (0.5, 50.0))
    assert strong["prior"]["mean"] > 0.05 > weak["prior"]["mean"]


@pytest.mark.thorough
def test_states_classes_and_gaps_are_drawn_too():
    def model(y):
        def step(last, _):
            return (sample("state", dist.Normal(last)),) * 2

        states = scan(step, 0.0, None, length=3)[1]
        shift = 10 * sample("class", dist.Bernoulli(0.2))
        with plate("time", 3):
            sample("y", dist.Normal(states + shift), obs=y, obs_mask=np.array([1, 0, 1], bool))

    flow = fit(model, Y)
    result = flow.add_prior(KEY)
    assert_moments(flat(result.prior["state"]), 0, np.sqrt([1, 2, 3]))
    assert_law(flat(result.prior["class"]), stats.bernoulli(0.2))
    assert_moments(flat(result.prior_predictive["y_observed"]), 2, np.sqrt([18, 20]))
    assert list(flow.add_log_prior().log_prior.data_vars) == ["state", "class"]


def test_a_class_that_the_likelihood_sums_out_is_not_counted_again():
    def model():
        share = sample("share", dist.Beta(2, 2))
        with plate("row", 3):
            sample("y", dist.Normal(5 * sample("class", dist.Bernoulli(share))), obs=Y)

    assert list(fit(model).add_log_prior().log_prior.data_vars) == ["share"]


class Unsampled(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value):
        return -(value**2)


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (dist.ImproperUniform(dist.constraints.positive, (), ()), "is improper"),
        (dist.Normal().expand([3]).mask(False).to_event(1), "is improper"),
        (Unsampled(), "has no sampler"),
    ],
)
def test_a_prior_that_gives_no_draws_is_refused_with_its_site(prior, cause):
    flow = fit(lambda: sample("y", dist.Normal(sample("level", prior)), obs=Y))
    with pytest.raises(ValueError, match=f"site 'level' {cause}"):
        flow.add_prior(KEY)
    assert not hasattr(flow.result, "prior")


def test_a_reparameterised_angle_is_refused_by_its_own_name():
    model = handlers.reparam(lambda: sample("x", dist.VonMises(0, 9)), {"x": CircularReparam()})
    with pytest.raises(ValueError, match="CircularReparam hides the prior of site 'x',"):
        fit(model).add_prior(KEY)


@pytest.mark.thorough
@pytest.mark.parametrize("site", ["penalty", "mean"])
def test_a_factor_or_a_scale_is_in_the_density_and_its_lack_in_the_draws_is_told(site):
    def model():
        if site == "mean":
            mean = handlers.scale(sample, 2.0)("mean", dist.Normal())
        else:
            mean = sample("mean", dist.Normal())
            factor("penalty", dist.Normal().log_prob(mean))
        sample("y", dist.Normal(mean), obs=Y)

    flow = fit(model)
    total = sum(flow.add_log_prior().log_prior.data_vars.values())
    np.testing.assert_allclose(flat(total), 2 * stats.norm.logpdf(flow.get_samples()["mean"]), 1e-4)
    with pytest.warns(FRFlowWarning, match=f"ignore the factor or scale at site '{site}'"):
        flow.add_prior(KEY)


def test_a_factor_that_is_the_likelihood_is_no_part_of_the_prior():
    flow = fit(lambda: factor("fit", -((sample("x", dist.Normal()) - 3) ** 2)))
    assert_law(flat(flow.add_prior(KEY).prior["x"]), stats.norm())
    assert list(flow.add_log_prior().log_prior.data_vars) == ["x"]


def test_the_prior_needs_no_fit_and_leaves_none():
    flow = FRFlow(groups, coords={"group": list("abc")})
    result = flow.sample_prior(KEY, Y)
    assert_law(flat(result.prior["offset"]), stats.norm(0, 3))
    assert_law(flat(result.prior_predictive["y"]), stats.norm(1, 14**0.5))
    assert result.observed_data["y"].sel(group="b") == Y[1]
    with pytest.raises(RuntimeError, match="run"):
        flow.get_samples()


def test_the_prior_before_a_fit_is_that_after_it(flow):
    before, after = flow.sample_prior(KEY, Y), flow.add_prior(KEY)
    assert before is not after and before.prior["effect"].equals(after.prior["effect"])


@pytest.mark.thorough
def test_the_prior_needs_no_observations_and_no_model_that_could_be_fitted():
    def model(x, y=None):
        rate = sample("rate", dist.Gamma(2, 1))
        with plate("row", len(x)):
            sample("y", dist.Binomial(sample("count", dist.Poisson(rate * x)), 0.5), obs=y)

    result = FRFlow(model).sample_prior(KEY, np.full(3, 4.0))
    assert_law(flat(result.prior["y"]), stats.nbinom(2, 1 / 3))
    assert result.constant_data["x"].shape == (3,)


def test_an_improper_prior_is_refused_before_a_fit_too():
    def model():
        sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))

    with pytest.raises(ValueError, match="'level' is improper"):
        FRFlow(model).sample_prior(KEY)
