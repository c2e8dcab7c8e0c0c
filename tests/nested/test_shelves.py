"""A scale under a vague prior keeps its mass near zero, against quadrature."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, plate, sample
from scipy import stats

from benchmarks.models.exact import FAMILIES, in_logs
from benchmarks.models.posteriors import flat
from benchmarks.models.truth import on_grid
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow, FRFlowWarning, pipeline
from numpyro_frflow.correction.chains import by_hmc
from numpyro_frflow.nested.vague_scales import has_vague_scale

from ..support import KEY, TUNING, fit, target_of, unreliable

GROUPS, REPEATS = 30, 5
PRIORS = {
    "log_normal": (dist.LogNormal(0, 5), stats.lognorm(5)),
    "log_uniform": (dist.LogUniform(1e-5, 100), stats.loguniform(1e-5, 100)),
    "beyond_floats": (dist.LogUniform(1e-12, 100), stats.loguniform(1e-12, 100)),
}


def data(spread):
    rng = np.random.default_rng(0)
    return spread * rng.normal(size=(GROUPS, 1)) + rng.normal(size=(GROUPS, REPEATS))


def groups(prior, is_centred, y):
    mu, tau = sample("mu", dist.Normal(0, 100)), sample("tau", prior)
    with plate("group", GROUPS, dim=-2):
        effect = sample("effect", dist.Normal(mu, tau) if is_centred else dist.Normal())
    sample("y", dist.Normal(effect if is_centred else mu + tau * effect), obs=y)


def of_tau(law, y):
    logs, means = np.linspace(-40, 5, 9000), y.mean(1)
    variances = np.exp(2 * logs) + 1 / REPEATS
    likelihood = (1 - GROUPS) / 2 * np.log(variances) - GROUPS * means.var() / (2 * variances)
    return {"tau": on_grid(np.exp(logs), likelihood + in_logs(law, logs))}


@pytest.mark.thorough
@pytest.mark.parametrize("spread", [0.56, 0.2], ids=["low", "most_of_the_mass"])
@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize("name", PRIORS)
def test_a_shelf_has_its_mass(name, is_centred, spread):
    (prior, law), y = PRIORS[name], data(spread)
    flow = fit(lambda: groups(prior, is_centred, y))
    assert errors(flow.get_samples(), of_tau(law, y)).quantile < 0.2


@pytest.mark.thorough
@pytest.mark.parametrize("number", [0, 1, 2, 3, 34, 53, 87])
@pytest.mark.parametrize("family", ["vague_centred_groups", "vague_non_centred_groups"])
def test_random_hierarchies_with_vague_scales(family, number):
    model, reference = FAMILIES[family](np.random.default_rng(number))
    assert errors(fit(model).get_samples(), reference).quantile < 0.2


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["log_uniform", "uniform_log", "normal_log"])
def test_a_light_shelf_under_a_field_that_is_too_dense_to_nest_for_speed(form):
    steps, rng = 150, np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 0.09, steps).cumsum())

    def model():
        if form == "log_uniform":
            tau = sample("tau", dist.LogUniform(np.exp(-14), np.exp(2)))
        else:
            prior = dist.Uniform(-14, 2) if form == "uniform_log" else dist.Normal(-6, 5)
            tau = deterministic("tau", jnp.exp(sample("log_tau", prior)))
        walk = tau * sample("z", dist.Normal().expand([steps])).cumsum()
        sample("y", dist.Normal(sample("level", dist.Normal(0, 5)) + walk), obs=y)

    logs = np.linspace(-30 if form == "normal_log" else -14, 2, 400)
    of_walk = np.minimum.outer(*2 * [1 + np.arange(steps)])
    covariances = (25 + np.eye(steps) + np.exp(2 * log) * of_walk for log in logs)
    density = np.array([stats.multivariate_normal.logpdf(y, cov=own) for own in covariances])
    density += (form == "normal_log") * stats.norm(-6, 5).logpdf(logs)
    assert errors(fit(model).get_samples(), {"tau": on_grid(np.exp(logs), density)}).quantile < 0.2


@pytest.mark.parametrize("is_centred", [True, False])
@pytest.mark.parametrize(
    ("prior", "log_sd", "is_vague"),
    [
        (dist.LogNormal(0, 5), 0.3, True),
        (dist.LogUniform(1e-8, 10), 0.3, True),
        (dist.LogNormal(0, 5), 0.05, False),
        (dist.HalfNormal(1), 0.3, False),
        (dist.HalfCauchy(5), 0.3, False),
    ],
)
def test_only_a_vague_prior_on_a_poorly_known_scale_is_worth_a_nested_fit(
    prior, log_sd, is_vague, is_centred
):
    target = target_of(lambda: groups(prior, is_centred, data(0.56)))
    draws = np.random.default_rng(0).normal(0, 0.4, (1000, target.dim))
    draws[:, 1] = draws[:, 1] * log_sd / 0.4 - (3 if isinstance(prior, dist.LogUniform) else 0.6)
    assert has_vague_scale(target, draws, TUNING.vague_scale) == is_vague


@pytest.mark.parametrize("spread", [0.56, 0.7])
def test_a_flat_prior_on_a_log_scale_is_called_improper(spread):
    y = data(spread)

    def log_density(p):
        prior = dist.Normal(p["mu"], jnp.exp(p["log_tau"])).log_prob(p["effect"]).sum()
        return prior - ((y - p["effect"][:, None]) ** 2).sum() / 2

    position = {"effect": np.zeros(GROUPS), "mu": 0.0, "log_tau": 0.0}
    with pytest.warns(FRFlowWarning, match="improper.*'log_tau'"):
        FRFlow.from_log_density(log_density, position, progress_bar=False).run(KEY)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_scale_with_jeffreys_prior_is_called_improper(is_centred):
    def model():
        tau = sample("tau", dist.ImproperUniform(dist.constraints.positive, (), ()))
        factor("jeffreys", -jnp.log(tau))
        mu = flat("mu")
        with plate("group", GROUPS, dim=-2):
            effect = sample("effect", dist.Normal(mu, tau) if is_centred else dist.Normal())
        sample("y", dist.Normal(effect if is_centred else mu + tau * effect), obs=data(0.7))

    unreliable(model, match="improper.*'tau'")


@pytest.mark.thorough
def test_chains_that_lack_a_shelf_draw_a_warning(monkeypatch):
    def short_of_the_shelf(context, assessed):
        draws = by_hmc(context, assessed)
        inner = draws.points[draws.points[:, 1] > np.quantile(draws.points[:, 1], 0.2)]
        return draws._replace(points=np.resize(inner, draws.points.shape))

    monkeypatch.setattr(pipeline, "_correct", short_of_the_shelf)
    prior, y = PRIORS["beyond_floats"][0], data(0.56)
    unreliable(lambda: groups(prior, False, y), match="far out along a scale.*'tau'")
