"""Scripts in the manner of NumPyro's examples give the same with either `MCMC`.

Each takes the class, and returns draws by name.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import HMC, NUTS, Predictive, init_to_median, init_to_value, log_likelihood
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import initialize_model

import numpyro_frflow
from benchmarks.models.truth import of_draws
from benchmarks.runners.score import errors

KEY, OTHER_KEY = jax.random.split(jax.random.key(0))
RUN = {"num_warmup": 1000, "num_samples": 8000, "progress_bar": False}


def batting(MCMC, rng):
    def model(at_bats, hits=None):
        loc, scale = sample("loc", dist.Normal(-1, 1)), sample("scale", dist.HalfCauchy(1))
        with plate("player", len(at_bats)), handlers.reparam(config={"skill": LocScaleReparam(0)}):
            skill = sample("skill", dist.Normal(loc, scale))
            sample("hits", dist.Binomial(at_bats, logits=skill), obs=hits)

    at_bats = np.full(18, 45)
    hits = rng.binomial(at_bats, rng.beta(20, 55, 18))
    mcmc = MCMC(NUTS(model, target_accept_prob=0.95), **RUN)
    mcmc.run(KEY, at_bats, hits)
    mcmc.print_summary(exclude_deterministic=False)
    return mcmc.get_samples() | log_likelihood(model, mcmc.get_samples(), at_bats, hits)


def admissions(MCMC, rng):
    def model(department, is_male, applied, admitted=None):
        mean = sample("mean", dist.Normal(0, jnp.array([4.0, 1.0])))
        sds, root = sample("sds", dist.HalfNormal(jnp.ones(2))), sample("root", dist.LKJCholesky(2))
        z = sample("z", dist.Normal().expand([6, 2]))
        own = (mean + z @ (sds[:, None] * root).T)[department]
        chance = deterministic("chance", jax.nn.sigmoid(own[:, 0] + own[:, 1] * is_male))
        sample("admitted", dist.Binomial(applied, chance), obs=admitted)

    data = np.arange(6).repeat(2), np.tile([1, 0], 6), rng.integers(30, 800, 12)
    admitted = rng.binomial(data[2], rng.beta(3, 4, 6).repeat(2))
    mcmc = MCMC(NUTS(model, target_accept_prob=0.95), **RUN | {"num_samples": 4000}, num_chains=2)
    mcmc.run(KEY, *data, admitted)
    return {name: mcmc.get_samples()[name] for name in ("mean", "sds", "chance")}


def gaussian_process(MCMC, rng):
    def model(x, y):
        size, length, noise = (sample(name, dist.LogNormal()) for name in ("size", "len", "noise"))
        kernel = size * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2) + noise * jnp.eye(len(x))
        sample("y", dist.MultivariateNormal(covariance_matrix=kernel + 1e-4 * jnp.eye(25)), obs=y)

    x = np.linspace(-1, 1, 25)
    start = init_to_value(values={"size": 1.0, "noise": 0.05, "len": 0.5})
    mcmc = MCMC(NUTS(model, init_strategy=start), **RUN | {"num_samples": 16_000}, thinning=2)
    mcmc.run(KEY, x, np.sin(4 * x) + 0.3 * rng.normal(size=25))
    return mcmc.get_samples()


def autoregression(MCMC, rng):
    def model(y):
        weights, sd = sample("weights", dist.Normal().expand([2])), sample("sd", dist.HalfNormal())

        def step(last, _):
            new = sample("y", dist.Normal(weights @ last, sd))
            return jnp.array([new, last[0]]), None

        with handlers.condition(data={"y": y[2:]}):
            scan(step, y[1::-1], None, length=len(y) - 2)

    mcmc = MCMC(NUTS(model), **RUN)
    mcmc.run(KEY, y=jnp.asarray(np.convolve(rng.normal(size=142), 0.6 ** np.arange(8))))
    return mcmc.get_samples()


def predators(MCMC, rng):
    def slope(z, _, rates):
        return jnp.stack([rates[0] - rates[1] * z[1], rates[3] * z[0] - rates[2]]) * z

    def model(y=None):
        rates = sample("rates", dist.LogNormal(jnp.log(jnp.array([0.6, 0.03, 0.8, 0.03])), 0.15))
        z = odeint(slope, jnp.array([30.0, 5.0]), jnp.arange(12.0), rates, rtol=1e-5, atol=1e-5)
        sample("y", dist.LogNormal(jnp.log(z), 0.25), obs=y)

    y = Predictive(model, num_samples=1)(OTHER_KEY)["y"][0]
    mcmc = MCMC(NUTS(model, dense_mass=True, init_strategy=init_to_median), **RUN)
    mcmc.run(KEY, y=y)
    return mcmc.get_samples()


def classes(MCMC, rng):
    def model(y):
        ordered = dist.transforms.OrderedTransform()
        means = sample("means", dist.TransformedDistribution(dist.Normal().expand([2]), ordered))
        shares = sample("shares", dist.Dirichlet(jnp.ones(2)))
        with plate("row", len(y)):
            label = sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(means[label]), obs=y)

    y = rng.normal(rng.choice([-1.5, 2.0], 80))
    mcmc = MCMC(NUTS(model), **RUN)
    mcmc.run(KEY, y)
    labels = Predictive(model, mcmc.get_samples(), infer_discrete=True)(OTHER_KEY, y)["label"]
    return mcmc.get_samples() | {"count": labels.sum(1) + rng.random(len(labels))}


def ordinal(MCMC, rng):
    def model(x, y):
        cuts = sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
        sample("y", dist.OrderedLogistic(sample("slope", dist.Normal(0, 5)) * x, cuts), obs=y)

    x = rng.normal(size=60)
    mcmc = MCMC(NUTS(model), **RUN, jit_model_args=True)
    for _ in range(2):
        mcmc.run(KEY, x, np.digitize(x + rng.logistic(size=60), [-1, 1]))
    return mcmc.get_samples()


def regression(x, y):
    slopes, sd = sample("slopes", dist.Normal().expand([5])), sample("sd", dist.Exponential())
    sample("y", dist.StudentT(4, x @ slopes, sd), obs=y)


def regression_data(rng):
    x = rng.normal(size=(200, 5))
    return x, x @ rng.normal(size=5) + rng.standard_t(4, 200)


def energies(MCMC, rng):
    kernel = HMC(regression, trajectory_length=1.5, init_strategy=init_to_median(num_samples=5))
    mcmc = MCMC(kernel, **RUN | {"num_samples": 2000}, num_chains=4, chain_method="vectorized")
    mcmc.run(KEY, *regression_data(rng), extra_fields=("potential_energy",))
    assert mcmc.get_samples(group_by_chain=True)["slopes"].shape == (4, 2000, 5)
    return mcmc.get_samples() | {"energy": mcmc.get_extra_fields()["potential_energy"]}


def initialised_by_hand(MCMC, rng):
    start, potential, constrain, _ = initialize_model(
        OTHER_KEY, regression, model_args=regression_data(rng)
    )
    mcmc = MCMC(NUTS(potential_fn=potential), **RUN, postprocess_fn=constrain)
    mcmc.run(KEY, init_params=start.z)
    mcmc.print_summary()
    return mcmc.get_samples()


def bare_potential(MCMC, rng):
    def potential(z):
        return z[0] ** 2 / 2 + 2 * (z[1] - z[0] ** 2 / 2) ** 2

    mcmc = MCMC(NUTS(potential_fn=potential, target_accept_prob=0.95), **RUN)
    mcmc.run(KEY, init_params=jnp.zeros(2))
    mcmc.print_summary()
    return {"z": mcmc.get_samples()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are not enough devices")
@pytest.mark.parametrize(
    "script",
    [
        *(batting, admissions, gaussian_process, autoregression, predators),
        *(classes, ordinal, energies, initialised_by_hand, bare_potential),
    ],
)
def test_one_changed_import_gives_the_draws_of_nuts(script):
    ours, theirs = (
        script(own, np.random.default_rng(0)) for own in (numpyro_frflow.MCMC, numpyro.infer.MCMC)
    )
    assert jax.tree.map(jnp.shape, ours) == jax.tree.map(jnp.shape, theirs)
    reference = {name: of_draws(np.asarray(own, float)) for name, own in theirs.items()}
    assert errors(ours, reference).quantile < 0.25
