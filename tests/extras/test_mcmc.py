"""The stand-in for NumPyro's `MCMC`."""

import pickle

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, plate, sample
from numpyro.infer import HMC, NUTS, SA, Predictive, init_to_value
from numpyro.infer.util import initialize_model, potential_energy
from scipy import stats

from numpyro_frflow import MCMC, FRFlowWarning

from ..support import KEY, assert_law, assert_moments

Y = np.random.default_rng(0).poisson(3, 12)
LAW = stats.gamma(2 + Y.sum(), scale=1 / 13)


def counts(y=None):
    rate = sample("rate", dist.Gamma(2, 1))
    deterministic("twice", 2 * rate)
    with plate("row", 12):
        sample("y", dist.Poisson(rate), obs=y)


def mcmc_of(kernel, num_samples=2000, **options):
    return MCMC(kernel, num_warmup=500, num_samples=num_samples, progress_bar=False, **options)


@pytest.fixture(scope="module")
def mcmc():
    kernel = NUTS(counts, target_accept_prob=0.99, max_tree_depth=3, dense_mass=True)
    mcmc = mcmc_of(kernel, 2001, num_chains=3, thinning=2, chain_method="vectorized")
    mcmc.run(rng_key=jax.random.split(KEY, 3), y=Y, extra_fields=("potential_energy",))
    return mcmc


@pytest.mark.thorough
def test_the_draws_have_numpyros_shapes_and_the_exact_law(mcmc):
    assert isinstance(mcmc, numpyro.infer.MCMC) and mcmc.flow.diagnostics.reliable
    draws = mcmc.get_samples(group_by_chain=True)
    assert {n: own.shape for n, own in draws.items()} == {"rate": (3, 1000), "twice": (3, 1000)}
    assert isinstance(draws["rate"], jax.Array)
    assert_law(mcmc.get_samples()["rate"], LAW)
    assert Predictive(counts, mcmc.get_samples())(KEY)["y"].shape == (3000, 12)
    np.testing.assert_allclose(mcmc.last_state.z["rate"], np.log(draws["rate"][:, -1]), atol=1e-6)
    copy = pickle.loads(pickle.dumps(mcmc))
    np.testing.assert_array_equal(copy.get_samples()["rate"], draws["rate"].ravel())


def test_the_fields_are_those_that_are_true(mcmc):
    fields, rate = mcmc.get_extra_fields(), mcmc.get_samples()["rate"]
    assert fields.keys() == {"diverging", "potential_energy"} and not fields["diverging"].any()
    exact = stats.gamma.logpdf(rate, 3) + np.log(2) + stats.poisson.logpmf(Y, np.c_[rate]).sum(1)
    np.testing.assert_allclose(fields["potential_energy"], -exact, atol=1e-3)


@pytest.mark.oldest_too
def test_arviz_and_the_summary_read_it(mcmc, capsys):
    result = az.from_numpyro(mcmc, log_likelihood=True)
    assert result.posterior["twice"].shape == result.sample_stats["lp"].shape == (3, 1000)
    assert result.log_likelihood["y"].shape == (3, 1000, 12)
    mcmc.print_summary()
    shown = capsys.readouterr().out
    assert "rate" in shown and "twice" not in shown and "Reliable" in shown


@pytest.mark.oldest_too
def test_a_potential_is_fitted_and_postprocessed(capsys):
    kernel = HMC(potential_fn=lambda z: ((z[0] - 1) ** 2).sum() / 2 + 2 * z[1] ** 2)
    mcmc = mcmc_of(kernel, num_chains=2)
    mcmc.run(KEY, init_params=(np.zeros((2, 3)), np.ones(2)), extra_fields=["potential_energy"])
    first, second = mcmc.get_samples()
    assert_moments(np.c_[first, second], [1, 1, 1, 0], [1, 1, 1, 0.5])
    potentials = jax.vmap(kernel._potential_fn)((first, second))
    np.testing.assert_allclose(mcmc.get_extra_fields()["potential_energy"], potentials, atol=1e-4)
    mcmc.print_summary()
    assert "Param:0[2]" in capsys.readouterr().out
    assert len(az.from_numpyro(mcmc).posterior.data_vars) == 2

    mcmc = mcmc_of(kernel, 4000, postprocess_fn=lambda z: {"scale": jnp.exp(z[1])})
    mcmc.run(KEY, init_params=(np.zeros(3), 0.0))
    assert_law(mcmc.get_samples()["scale"], stats.lognorm(0.5))


def test_it_has_no_draws_that_nuts_would_not_have():
    def model():
        shift = sample("shift", dist.Normal())
        sample("y", dist.Normal(shift + sample("state", dist.Bernoulli(0.5))), obs=1.0)
        sample("unwanted", dist.Normal())

    (mcmc := mcmc_of(NUTS(model))).run(KEY, extra_fields=("~z.unwanted",))
    assert mcmc.get_samples().keys() == {"shift"} and "state" in mcmc.flow.get_samples()


def test_the_potential_of_an_angle_is_numpyros():
    def model():
        sample("angle", dist.VonMises(1.0, 4.0))

    (mcmc := mcmc_of(NUTS(model), 50)).run(KEY, extra_fields=("potential_energy",))
    exact = float(potential_energy(model, (), {}, mcmc.last_state.z))
    assert mcmc.get_extra_fields()["potential_energy"][-1] == pytest.approx(exact, abs=1e-4)


def hidden_mode():
    x = sample("x", dist.Normal(0, 1).expand([3]).mask(False))
    wide, narrow = (dist.Normal(*own).log_prob(x).sum() for own in ((0.0, 1.0), (50.0, 0.01)))
    factor("modes", jnp.logaddexp(wide, narrow))


@pytest.mark.parametrize("by", ["init_params", "init_strategy"])
def test_the_users_start_adds_a_mode_and_costs_none(by):
    start = {"x": np.full(3, 50.0)}
    options = {"init_strategy": init_to_value(values=start)} if by == "init_strategy" else {}
    mcmc = mcmc_of(NUTS(hidden_mode, **options), 4000)
    mcmc.run(KEY, init_params=start if by == "init_params" else None)
    assert (mcmc.get_samples()["x"][:, 0] > 25).mean() == pytest.approx(0.5, abs=0.03)


def test_an_unreliable_fit_warns_at_the_users_line():
    with pytest.warns(FRFlowWarning, match="max_steps") as caught:
        mcmc_of(NUTS(counts), max_steps=1).run(KEY, Y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda _: mcmc_of(SA(counts)), TypeError, "cannot do what SA does"),
        (lambda _: mcmc_of(NUTS(counts), num_chains=0), ValueError, "num_chains"),
        (lambda _: mcmc_of(NUTS(counts), correction="x"), ValueError, "correction"),
        (lambda _: mcmc_of(NUTS(counts)).flow, RuntimeError, "Call run"),
        (lambda _: mcmc_of(NUTS(potential_fn=jnp.sum)).run(KEY), ValueError, "init_params"),
        (lambda m: m.run(KEY, Y, extra_fields=["num_steps"]), ValueError, "'num_steps'.*no tree"),
        (lambda m: m.run(KEY, Y, init_params={"rate": 0.0}), ValueError, "first axis of length 3"),
        (lambda m: m.run(KEY, Y, init_params={"rat": np.ones(3)}), ValueError, "'rat'.*'rate'"),
        (lambda m: m.run(KEY, Y, init_params={"rate": np.eye(3)}), ValueError, r"shape \(3,\)"),
        (lambda m: m.run(KEY, Y, extra_fields=["z.rat"]), ValueError, "'z.rat'.*'rate'"),
        (lambda m: m.last_state.adapt_state, AttributeError, "only z"),
        (lambda m: jax.jit(m.run)(KEY, Y), TypeError, "cannot run under jit"),
    ],
)
def test_what_cannot_be_given_is_refused_and_loses_nothing(mcmc, use, error, message):
    with pytest.raises(error, match=message):
        use(mcmc)
    assert mcmc.get_samples()["rate"].shape == (3000,)


def rates(mcmc, key, *args):
    mcmc.run(key, *args)
    return np.asarray(mcmc.get_samples()["rate"])


@pytest.mark.oldest_too
@pytest.mark.parametrize("num_chains", [1, 2])
def test_a_run_draws_from_the_warm_ups_fit(num_chains):
    mcmc, other = mcmc_of(NUTS(counts), num_chains=num_chains), jax.random.key(1)
    plain = rates(mcmc, KEY, Y)
    mcmc.warmup(KEY, Y)
    warm = mcmc.flow
    np.testing.assert_array_equal(rates(mcmc, key := mcmc.last_state.rng_key, Y.copy()), plain)
    assert mcmc.flow is warm
    second = rates(mcmc, other, Y)
    assert_law(second, LAW)
    assert not np.isin(second, plain).mean() > 0.1
    np.testing.assert_array_equal(rates(mcmc, other, Y), second)
    np.testing.assert_array_equal(rates(mcmc, key, Y), plain)
    assert_law(rates(mcmc, key, 2 * Y), stats.gamma(2 + 2 * Y.sum(), scale=1 / 13))


def test_a_warm_up_is_not_taken_for_a_fit_with_another_scalar():
    (mcmc := mcmc_of(NUTS(lambda n: sample("rate", dist.Gamma(n, 1))))).warmup(KEY, 2)
    assert_law(rates(mcmc, mcmc.post_warmup_state.rng_key, 9), stats.gamma(9))


def test_batches_that_go_on_from_the_last_state_are_new_draws():
    mcmc = mcmc_of(NUTS(counts))
    mcmc.warmup(KEY, Y, collect_warmup=True)
    batches = [np.asarray(mcmc.get_samples()["rate"])]
    for mcmc.num_samples in 1000, 1000, 1500:
        mcmc.post_warmup_state = pickle.loads(pickle.dumps(mcmc.last_state))
        batches.append(rates(mcmc, mcmc.post_warmup_state.rng_key, Y))
    assert list(map(len, batches)) == [500, 1000, 1000, 1500]
    assert_law(every := np.hstack(batches), LAW)
    assert len(np.unique(every)) > 3500


@pytest.mark.oldest_too
def test_the_kernel_and_the_fields_know_the_unconstrained_draws():
    info = initialize_model(KEY, counts, model_args=(Y,))
    mcmc = mcmc_of(kernel := NUTS(counts))
    mcmc.run(KEY, Y, extra_fields=["z.rate"], init_params=info.param_info)
    draws = mcmc.get_samples()
    np.testing.assert_allclose(mcmc.get_extra_fields()["z.rate"], np.log(draws["rate"]), atol=1e-5)
    found = kernel.postprocess_fn((Y,), {})(mcmc.last_state.z)
    assert [float(found[name]) for name in draws] == pytest.approx(
        [float(own[-1]) for own in draws.values()], rel=1e-5
    )

    mcmc = mcmc_of(NUTS(potential_fn=info.potential_fn), postprocess_fn=info.postprocess_fn)
    mcmc.warmup(KEY, init_params=info.param_info)
    assert_law(rates(mcmc, KEY), LAW)
    assert_law(rates(mcmc, jax.random.key(1)), LAW)


@pytest.mark.parametrize("has_latent", [True, False])
def test_deterministic_pytrees_are_kept_even_with_no_latent(has_latent):
    def model():
        x = sample("x", dist.Normal(), obs=None if has_latent else 2.0)
        deterministic("parts", {"pair": (x, [jnp.ones(3) * x, 1.0])})

    mcmc = mcmc_of(NUTS(model), 10, num_chains=2)
    mcmc.warmup(KEY)
    mcmc.run(KEY, extra_fields=["potential_energy"])
    draws = mcmc.get_samples(group_by_chain=True)
    x, (same, (row, one)) = draws.get("x", np.full((2, 10), 2.0)), draws["parts"]["pair"]
    np.testing.assert_allclose([same, row[..., 2], one * x], [x] * 3, atol=1e-6)
    energies = mcmc.get_extra_fields(group_by_chain=True)["potential_energy"]
    np.testing.assert_allclose(energies, -stats.norm.logpdf(x), atol=1e-5)
    mcmc.print_summary()


@pytest.mark.oldest_too
def test_the_draws_are_held_once_besides_the_result(mcmc):
    flat, by_chain = (np.asarray(mcmc.get_samples(own)["twice"]) for own in (False, True))
    assert np.shares_memory(flat, by_chain) and np.shares_memory(flat, mcmc.flow._samples["twice"])
