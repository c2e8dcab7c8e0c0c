"""Each kind of site and handler, against a known posterior."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import random_eqx_module, random_flax_module
from numpyro.infer import init_to_median, init_to_value
from numpyro.infer.reparam import CircularReparam, LocScaleReparam
from scipy import special, stats

from benchmarks.models.posteriors import flat
from numpyro_frflow import FRFlowWarning

from ..support import (
    KEY,
    assert_law,
    assert_moments,
    assert_regression,
    fit,
    normal_mean,
    normal_mean_truth,
    regression_data,
)

Y = np.array([2.0, 1, 4, 3])


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_constrained_sites():
    def model():
        sample(
            "counts",
            dist.Multinomial(12, sample("simplex", dist.Dirichlet(jnp.ones(3)))),
            obs=np.array([6, 4, 2]),
        )
        sample("factor", dist.LKJCholesky(3, 4.0))
        sample("zero_sum", dist.ZeroSumNormal(1.0, (3,)))
        ordered = flat("ordered", (2,), dist.constraints.ordered_vector)
        numpyro.factor("prior", dist.Normal().log_prob(ordered).sum())

    draws = fit(model).get_samples()
    assert_law(draws["simplex"], stats.beta([7, 5, 3], [8, 10, 12]))
    assert_law(draws["factor"][:, 1:, 0], stats.beta(4.5, 4.5, -1, 2))
    assert_moments(draws["zero_sum"], 0, np.sqrt(2 / 3))
    assert_moments(draws["ordered"], np.array([-1, 1]) / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("transform", "shape"),
    [
        (dist.transforms.LowerCholeskyTransform(), (2, 2)),
        (dist.transforms.CorrCholeskyTransform(), (3, 3)),
        (dist.transforms.StickBreakingTransform(), (4,)),
        (dist.transforms.ReshapeTransform((3, 1), (3,)), (3, 1)),
    ],
)
def test_a_prior_whose_transform_changes_the_shape(transform, shape):
    law = dist.TransformedDistribution(dist.Normal(0, 0.5).expand([3]).to_event(1), transform)
    draws = fit(lambda: sample("x", law)).get_samples()["x"]
    assert draws.shape[1:] == shape
    assert_law(transform.inv(draws), stats.norm(0, 0.5))


def test_a_support_that_depends_on_another_latent():
    def model():
        sample("b", dist.TruncatedNormal(0, 1, high=sample("a", dist.Normal())))

    flow = fit(model)
    for draws in (flow.get_samples(), numpyro.infer.Predictive(flow.guide, num_samples=500)(KEY)):
        assert (draws["b"] <= draws["a"]).all()
    assert_law(flow.get_samples()["a"], stats.norm())
    assert flow.diagnostics.log_evidence == pytest.approx(0, abs=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize(("loc", "concentration"), [(0.5, 0.3), (3.1, 20.0)])
@pytest.mark.parametrize("config", [{}, {"angle": CircularReparam()}])
def test_an_angle_may_straddle_the_seam(loc, concentration, config):
    def model(loc, concentration):
        sample("angle", dist.VonMises(loc * jnp.array([1, -1]), concentration))

    flow = fit(handlers.reparam(model, config), loc, concentration)
    angles = flow.get_samples()["angle"]
    assert np.abs(angles).max() <= np.pi + 1e-6
    offsets = (angles - loc * np.array([1, -1]) + np.pi) % (2 * np.pi) - np.pi
    assert_moments(offsets, 0, stats.vonmises_line(concentration).std())
    assert flow.diagnostics.log_evidence == pytest.approx(0, abs=0.02)


def test_a_refit_keeps_both_sides_of_the_seam():
    flow = fit(lambda: sample("angle", dist.VonMises(3.1, 20.0)))
    flow.refit(KEY)
    assert_moments(flow.get_samples()["angle"] % (2 * np.pi), 3.1, stats.vonmises_line(20).std())


def test_scope_reparam_and_condition():
    model = handlers.condition(
        lambda: sample("y", dist.Normal(sample("mu", dist.Normal(0, 2))).expand([4])), {"y": Y}
    )
    model = handlers.scope(handlers.reparam(model, {"mu": LocScaleReparam(0)}), "unit")
    assert_law(fit(model).get_samples()["unit/mu"], normal_mean_truth(Y))


def test_scale_tempers_the_density_and_not_the_jacobian():
    def model():
        sample("x", dist.Gamma(3, 1))

    assert_law(fit(handlers.scale(model, 2.0)).get_samples()["x"], stats.gamma(5, scale=0.5))


def test_latents_inside_scan():
    def model(y):
        def advance(previous, y):
            level = sample("level", dist.Normal(previous))
            sample("shock", dist.Gamma(4, 2))
            sample("y", dist.Normal(level), obs=y)
            return level, None

        scan(advance, 0.0, y)

    prior = np.minimum.outer(np.arange(1, 5), np.arange(1, 5))
    covariance, draws = np.linalg.inv(np.linalg.inv(prior) + np.eye(4)), fit(model, Y).get_samples()
    assert_moments(draws["level"], covariance @ Y, np.sqrt(covariance.diagonal()))
    assert_law(draws["shock"], stats.gamma(4, scale=0.5))


def decay(y):
    start = sample("beta", dist.Normal(0, 2).expand([1]))
    path = odeint(lambda z, t: -z, start, jnp.arange(4.0) / 2, rtol=1e-6, atol=1e-6)
    sample("y", dist.Normal(path[:, 0], 0.5), obs=y)


def test_odeint():
    assert_regression(fit(decay, Y).get_samples()["beta"], np.exp(-np.arange(4) / 2)[:, None], Y)


def test_a_model_without_a_hessian_names_the_estimator():
    with pytest.raises(ValueError, match='estimator="hessian" cannot differentiate'):
        fit(decay, Y, estimator="hessian")


@pytest.mark.oldest_too
@pytest.mark.parametrize("library", ["flax", "equinox"])
def test_a_random_module(library):
    X, y = regression_data()
    linear = eqx.nn.Linear(3, 1, use_bias=False, key=KEY)

    def model(X, y):
        if library == "flax":
            net = random_flax_module(
                "net", nn.Dense(1, use_bias=False), dist.Normal(0, 2), input_shape=(1, 3)
            )
        else:
            net = jax.vmap(random_eqx_module("net", linear, dist.Normal(0, 2)))
        sample("y", dist.Normal(net(X)[:, 0], 0.5), obs=y)

    (weights,) = fit(model, X, y).get_samples().values()
    assert_regression(weights.reshape(-1, 3), X, y)


def test_a_param_site_stays_fixed_with_a_warning():
    with pytest.warns(FRFlowWarning, match="param site 'loc' stays fixed"):
        flow = fit(lambda: sample("x", dist.Normal(numpyro.param("loc", 3.0))))
    assert_law(flow.get_samples()["x"], stats.norm(3))


def test_discrete_latents_are_summed_out_and_drawn():
    def model(y):
        share = sample("share", dist.Beta(2, 2))
        with plate("row", len(y)):
            label = sample("label", dist.Bernoulli(share))
            sample("y", dist.Normal(jnp.array([1.0, 3.0])[label]), obs=y)

    share = np.linspace(0, 1, 2001)[:, None]
    on, off = share * stats.norm(3).pdf(Y), (1 - share) * stats.norm(1).pdf(Y)
    weights, flow = (on + off).prod(1) * stats.beta(2, 2).pdf(share[:, 0]), fit(model, Y)
    mean, draws = np.average(share[:, 0], weights=weights), flow.get_samples()
    assert_moments(
        draws["share"], mean, np.average((share[:, 0] - mean) ** 2, weights=weights) ** 0.5
    )
    np.testing.assert_allclose(
        draws["label"].mean(0), np.average(on / (on + off), 0, weights), atol=0.03
    )
    assert flow.diagnostics.log_evidence == pytest.approx(np.log(weights.sum() / 2000), abs=0.02)
    assert flow.result.log_likelihood["y"].shape == (4, 1000, 4)


@pytest.mark.thorough
def test_a_hidden_markov_chain_is_enumerated():
    transition, Y = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([2.0, 1, 0.5, 1])

    def model(y):
        mu = sample("mu", dist.Normal(2, 0.5))

        def advance(state, y):
            state = sample("state", dist.Categorical(jnp.asarray(transition)[state]))
            sample("y", dist.Normal(mu * state), obs=y)
            return state, None

        scan(advance, 0, y)

    paths = np.indices((2,) * 4).reshape(4, -1).T
    prior = np.log(transition[np.c_[0 * paths[:, 0], paths[:, :-1]], paths]).sum(1)
    joint = prior + [
        stats.multivariate_normal(2 * s, np.eye(4) + np.outer(s, s) / 4).logpdf(Y) for s in paths
    ]
    flow = fit(model, Y)
    assert flow.diagnostics.log_evidence == pytest.approx(special.logsumexp(joint), abs=0.02)
    shares = np.bincount(flow.get_samples()["state"] @ [8, 4, 2, 1], minlength=16) / 4000
    np.testing.assert_allclose(shares, special.softmax(joint), atol=0.025)


@pytest.mark.parametrize("strategy", [init_to_median, init_to_value(values={"mu": 1.0})])
def test_init_strategies(strategy):
    assert_law(
        fit(normal_mean, Y, init_strategy=strategy).get_samples()["mu"], normal_mean_truth(Y)
    )


def far_island():
    x = flat("x")
    numpyro.factor("island", jnp.where(jnp.abs(x - 1000) < 50, -((x - 1000) ** 2) / 2, -jnp.inf))


def test_a_given_start_is_used():
    flow = fit(far_island, init_strategy=init_to_value(values={"x": 990.0}))
    assert_law(flow.get_samples()["x"], stats.norm(1000))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (far_island, "site 'island' is not finite at any start.*init_strategy"),
        (lambda: sample("y", dist.Normal(), obs=1.0), "no continuous latent site"),
        (
            lambda: sample("n", dist.Poisson(sample("r", dist.Exponential()))),
            "'n' cannot be enumerated",
        ),
        (
            lambda: sample("y", dist.LogNormal(sample("m", dist.Normal())), obs=-Y),
            "'y'.*4 of its values lie outside",
        ),
        (
            lambda: sample(
                "y", dist.Normal(sample("m", dist.Normal()) * np.full(4, np.nan)), obs=Y
            ),
            "'y'.*NaN",
        ),
        (
            lambda: sample("y", dist.Normal(sample("m", dist.Normal().expand([3]))), obs=Y),
            r"'y' has data of shape \(4,\)",
        ),
    ],
)
def test_a_model_that_cannot_be_fitted_is_explained(model, message):
    with pytest.raises(ValueError, match=message):
        fit(model)


def test_a_bug_in_the_model_surfaces_as_it_is():
    with pytest.raises(KeyError, match="typo"):
        fit(lambda data: normal_mean(data["typo"]), {"y": Y})


def test_the_centring_of_a_reparameteriser_is_not_taken_for_the_users_param():
    def model(y):
        with handlers.reparam(config={"mu": LocScaleReparam()}):
            normal_mean(y)

    def own(y):
        normal_mean(y + numpyro.param("mu_centered", 0.0))

    y = np.arange(3.0)
    assert_law(fit(model, y).get_samples()["mu"], normal_mean_truth(y))
    with pytest.warns(FRFlowWarning, match="param site 'mu_centered' stays fixed"):
        fit(own, y)
