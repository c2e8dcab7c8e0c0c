"""`flow.guide` under NumPyro's own ELBOs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import RenyiELBO, Trace_ELBO, TraceMeanField_ELBO
from scipy import special, stats

from numpyro_frflow import FRFlow, Planar

from ..hierarchies import centred, grouped_data, grouped_truth
from ..support import KEY, fit
from .test_log_likelihood import classes, gappy


def elbo(flow, *args, objective=Trace_ELBO):
    loss = objective(num_particles=4000).loss
    return -float(jax.jit(lambda: loss(KEY, {}, flow.model, flow.guide, *args))())


COUNTS, EVENTS = np.array([14, 5, 9]), np.array([[3, 6], [5, 9], [4, 7]])


def conjugate():
    sample(
        "counts",
        dist.Multinomial(28, sample("shares", dist.Dirichlet(2 * jnp.ones(3)))),
        obs=COUNTS,
    )
    with plate("kind", 2):
        rate = sample("rate", dist.Gamma(3.0, 1.0))
        with plate("day", 3):
            sample("events", dist.Poisson(rate), obs=EVENTS)


def conjugate_evidence():
    shapes = 3 + EVENTS.sum(0)
    rates = special.gammaln(shapes) - special.gammaln(3) - shapes * np.log(4)
    shares = stats.dirichlet_multinomial.logpmf(COUNTS, [2, 2, 2], 28)
    return shares + rates.sum() - special.gammaln(EVENTS + 1).sum()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {"num_components": 1, "estimator": "stein"},
        {"num_components": 3},
        {"covariance": "low_rank"},
        {"covariance": "diagonal"},
        {"transform": [Planar(2), "radial", "triangular"], "num_components": 1},
    ],
    ids=str,
)
def test_the_elbo_is_the_fits_own_and_its_weights_give_the_evidence(options):
    flow, exact = fit(conjugate, **options), conjugate_evidence()
    assert (found := elbo(flow)) == pytest.approx(flow.diagnostics.elbo, abs=0.03)
    assert exact - 0.3 < found < exact + 0.01
    assert elbo(flow, objective=RenyiELBO) == pytest.approx(exact, abs=0.05)


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_a_nested_fit_has_its_density_also_when_loaded(tmp_path):
    flow = fit(centred, *(data := grouped_data()))
    flow.save(tmp_path / "fit.npz")
    assert flow.diagnostics.hubs
    for own in flow, FRFlow.load(tmp_path / "fit.npz", centred):
        assert elbo(own, *data) == pytest.approx(flow.diagnostics.elbo, abs=0.05)
    assert elbo(flow, *data, objective=RenyiELBO) == pytest.approx(grouped_truth(*data)[1], abs=0.1)


def bounded_by_a_latent():
    with plate("copy", 2):
        sample("inner", dist.Uniform(0, sample("high", dist.LogNormal(1, 0.3))))


def correlations():
    sample("root", dist.LKJCholesky(3, 5.0))


def walk():
    def step(level, y):
        level = sample("level", dist.LogNormal(jnp.log(level), 0.3))
        return level, sample("y", dist.Normal(level), obs=y)

    scan(step, 1.0, jnp.arange(4.0))


def angle():
    sample("angle", dist.VonMises(3.0, 0.7))


def only_discrete():
    sample("y", dist.Normal(sample("z", dist.Bernoulli(0.3))), obs=1.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model", [bounded_by_a_latent, correlations, angle, walk, gappy, classes, only_discrete]
)
def test_any_kind_of_site_has_its_density(model):
    flow = fit(model)
    assert elbo(flow) == pytest.approx(flow.diagnostics.elbo, abs=0.03)


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_the_guide_has_the_sites_of_the_model_and_serves_the_mean_field_elbo():
    flow = fit(conjugate)
    assert list(handlers.trace(handlers.seed(flow.guide, 0)).get_trace()) == ["shares", "rate"]
    assert elbo(flow, objective=TraceMeanField_ELBO) == pytest.approx(elbo(flow), abs=0.02)


@pytest.mark.oldest_too
def test_saved_draws_that_stand_in_for_the_density_give_no_elbo(tmp_path):
    fit(only_discrete).save(tmp_path / "fit.npz")
    flow = FRFlow.load(tmp_path / "fit.npz", only_discrete)
    assert np.isnan(elbo(flow))
    flow.attach_data()
    exact = np.log(np.dot([0.7, 0.3], stats.norm([0, 1]).pdf(1.5)))
    assert elbo(flow) == pytest.approx(exact, abs=0.01)
