"""Discrete latents, against sums over every state."""

import itertools

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import special, stats

from numpyro_frflow import FRFlow

from ..support import KEY, assert_law, fit

Y = np.array([0.3, 1.2, -0.2, 0.9])
STAY = jnp.array([0.15, 0.8])
ONWARDS = jnp.array([[0.8, 0.2, 0], [0, 0.8, 0.2], [0, 0, 1]])


def chain(step, start=0, data=Y, **options):
    return scan(lambda z, y: (step(z, y), None), start, data, **options)[0]


def emit(z, y, sd=0.5):
    sample("y", dist.Normal(z, sd), obs=y)
    return z


def coin():
    emit(sample("z", dist.Bernoulli(0.5), infer={"enumerate": "parallel"}), 1.0, 1.0)


def forbidden_moves():
    chain(lambda z, y: emit(sample("z", dist.Categorical(ONWARDS[z])), y), data=2 * Y)


def past_against_future():
    """Each reading is thousands of nats sure, and the chain cannot follow them all."""
    readings = np.array([0, 1, 0.5, 0])
    chain(lambda z, y: emit(sample("z", dist.Categorical(ONWARDS[z])), y, 0.03), data=readings)


def forbidden_readings():
    def step(z, y):
        z = sample("z", dist.Bernoulli(STAY[z]))
        logits = jnp.array([[0, -jnp.inf], [0, 0]])[z]
        sample("y", dist.Categorical(logits=logits), obs=(y > 1).astype(int))
        return z

    chain(step)


def two_chains():
    def step(states, y):
        a, b = (sample(n, dist.Bernoulli(STAY[z])) for n, z in zip("ab", states, strict=True))
        emit(a - b, y - 0.5)
        return a, b

    chain(step, (0, 1))


def second_order():
    def step(states, y):
        return states[1], emit(sample("z", dist.Bernoulli(STAY[states[0] ^ states[1]])), y)

    chain(step, (0, 1), np.r_[Y, 0.5], history=2)


def switched_chain():
    on = sample("on", dist.Bernoulli(0.4))
    chain(lambda z, y: emit(sample("z", dist.Bernoulli(STAY[z ^ on])), y))


def chains_in_a_plate():
    def step(z, y):
        with plate("series", 2):
            return emit(sample("z", dist.Bernoulli(STAY[z])), y)

    chain(step, jnp.zeros(2, int), np.c_[Y, -Y][:3])


def nested():
    shift = sample("shift", dist.Binomial(2, 0.3))
    with plate("group", 2, dim=-2):
        kind = sample("kind", dist.Bernoulli(0.6))
        with plate("row", 2):
            emit(sample("z", dist.Bernoulli(STAY[kind])) - shift / 2, Y.reshape(2, 2))


@pytest.mark.parametrize(
    "model",
    [
        coin,
        forbidden_moves,
        past_against_future,
        pytest.param(forbidden_readings, marks=pytest.mark.slow),
        pytest.param(two_chains, marks=pytest.mark.slow),
        pytest.param(second_order, marks=pytest.mark.slow),
        pytest.param(switched_chain, marks=pytest.mark.slow),
        chains_in_a_plate,
        nested,
    ],
)
def test_joint_draws_and_the_evidence(model):
    flow = fit(model)
    draws = flow.get_samples()
    sizes = [values[0].size for values in draws.values()]
    flat = np.hstack([values.reshape(4000, -1) for values in draws.values()])
    count = 3 if model in (forbidden_moves, past_against_future) else 2
    ranges = [range(3 if name == "shift" else count) for name in np.repeat(list(draws), sizes)]
    states = np.array(list(itertools.product(*ranges)))

    def log_joint(state):
        parts = jnp.split(state, np.cumsum(sizes)[:-1])
        values = {n: part.reshape(draws[n].shape[1:]) for n, part in zip(draws, parts, strict=True)}
        return log_density(model, (), {}, values)[0]

    joint = np.nan_to_num(jax.jit(jax.vmap(log_joint))(states), nan=-np.inf)
    assert flow.diagnostics.log_evidence == pytest.approx(special.logsumexp(joint), abs=0.01)
    chances, shares = special.softmax(joint), (flat[:, None] == states).all(-1).mean(0)
    assert (np.abs(shares - chances) <= 4 * np.sqrt(chances / 4000) + 5e-4 * (chances > 0)).all()


def test_a_fit_with_no_continuous_latent_is_a_full_member(tmp_path):
    flow = fit(coin)
    flow.save(tmp_path / "fit.npz")
    for guide in (flow.guide, FRFlow.load(tmp_path / "fit.npz", coin).guide):
        z = Predictive(guide, num_samples=4000)(KEY)["z"]
        assert z.mean() == pytest.approx(special.expit(0.5), abs=0.04)
    replicas = flow.add_posterior_predictive(KEY).posterior_predictive["y"]
    assert float(replicas.mean()) == pytest.approx(special.expit(0.5), abs=0.07)


@pytest.mark.slow
def test_a_long_chain_with_forbidden_moves_keeps_its_gradient():
    truth = np.repeat([0, 1, 2], 40)
    y = truth + np.random.default_rng(0).normal(0, 0.08, 120)

    def model(y):
        variance = sample("variance", dist.InverseGamma(2, 0.01))
        chain(
            lambda z, y: emit(sample("z", dist.Categorical(ONWARDS[z])), y, variance**0.5), data=y
        )

    flow = fit(model, y, estimator="gradient")
    assert (flow.get_samples()["z"] == truth).mean() > 0.9999
    scale = 0.01 + ((y - truth) ** 2).sum() / 2
    assert_law(flow.get_samples()["variance"], stats.invgamma(62, scale=scale))
    assert flow.result.log_likelihood["y"].attrs["conditional_on"] == "z"


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_loo_is_that_of_the_same_model_written_as_a_mixture():
    def model(y, summed):
        means = sample("means", dist.Normal(jnp.array([-6.0, 6]), 1).to_event(1))
        pick = dist.Categorical(jnp.array([0.5, 0.5]))
        with plate("row", len(y)):
            mixture = dist.MixtureSameFamily(pick, dist.Normal(means))
            sample("y", mixture if summed else dist.Normal(means[sample("z", pick)]), obs=y)

    y = np.random.default_rng(0).normal(np.tile([-6.0, 6], 50), 1)
    results = [fit(model, y, summed).result for summed in (True, False)]
    loos = [az.loo(result) for result in results]
    first, second = (getattr(loo, "elpd_loo", None) or loo.elpd for loo in loos)
    assert second == pytest.approx(first, abs=0.3)
    assert "conditional_on" not in results[1].log_likelihood["y"].attrs


def test_only_a_points_own_latents_are_summed_out_of_its_likelihood():
    flow = fit(nested, num_samples=40)
    draws, found = flow.get_samples(), flow.result.log_likelihood["y"]
    on, y = np.asarray(STAY)[draws["kind"]], Y.reshape(2, 2) + draws["shift"][:, None, None] / 2
    expected = np.log(on * stats.norm(1, 0.5).pdf(y) + (1 - on) * stats.norm(0, 0.5).pdf(y))
    np.testing.assert_allclose(found.values.reshape(40, 2, 2), expected, atol=1e-4)
    assert found.attrs["conditional_on"] == "kind, shift"


def test_a_second_reading_informs_the_latent_of_the_first():
    def model():
        with plate("row", 4):
            z = emit(sample("z", dist.Bernoulli(0.3)), Y)
            sample("other", dist.Normal(z), obs=Y[::-1])

    prior = np.array([[0.7], [0.3]]) * stats.norm([[0], [1]]).pdf(Y[::-1])
    expected = np.log((prior * stats.norm([[0], [1]], 0.5).pdf(Y)).sum(0) / prior.sum(0))
    found = fit(model, num_samples=4).result.log_likelihood["y"][0, 0]
    np.testing.assert_allclose(found, expected, atol=1e-4)


SEEN, TOSSES = np.arange(10) < 7, np.array([1, 0, 1, 1, 0, 1, 1, 1, 0, 0])


def imputed(p):
    sample("y", dist.Bernoulli(p), obs=TOSSES, obs_mask=SEEN)


def padded(p):
    with handlers.mask(mask=SEEN):
        numpyro.factor("y", jnp.log(sample("z", dist.Bernoulli(p)) == TOSSES) * 1.0)


@pytest.mark.thorough
@pytest.mark.parametrize("observe", [imputed, padded])
def test_a_masked_latent_adds_nothing_to_the_evidence(observe):
    def model():
        p = sample("p", dist.Beta(1, 1))
        with plate("row", 10):
            observe(p)

    flow = fit(model)
    assert flow.diagnostics.log_evidence == pytest.approx(special.betaln(6, 3), abs=0.02)
    assert_law(flow.get_samples()["p"], stats.beta(6, 3))


def test_a_fixed_bound_beside_a_discrete_location_is_fine():
    def model():
        sample("x", dist.TruncatedNormal(2.0 * sample("z", dist.Bernoulli(0.3)), low=0.0))

    draws = fit(model).get_samples()
    assert draws["z"].mean() == pytest.approx(0.3, abs=0.03)


def in_a_plate(function):
    def model():
        with plate("row", 4):
            function(sample("z", dist.Bernoulli(0.4)))

    return model


def walk(z, y):
    return emit(sample("z", dist.Bernoulli(STAY[z])), y)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: emit(sample("z", dist.Categorical(jnp.ones(4) / 4)), Y), "'y'.*no plate"),
        (lambda: sample("z", dist.Bernoulli(STAY)), "'z'.*no plate"),
        (
            lambda: sample("x", dist.Uniform(0, STAY[sample("z", dist.Bernoulli(0.5))])),
            "of site 'x'",
        ),
        (lambda: chain(walk, reverse=True), "reverse=True.*scan forwards"),
        (lambda: emit(sample("z", dist.DiscreteUniform(1, 3)), 2.0), "'z' from zero"),
        (in_a_plate(lambda z: emit(z + z.sum(), Y)), "'z' changes the model's density"),
        (in_a_plate(lambda z: emit(jnp.cumsum(z, -1), Y)), "'z' changes the model's density"),
        (lambda: sample("last", dist.Normal(chain(walk), 0.3), obs=0.0), "discrete site 'z'"),
    ],
)
def test_what_enumeration_gets_wrong_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        fit(model)
