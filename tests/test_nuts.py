"""The last rung, against closed forms. Most tests share one model, since NUTS compiles slowly."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

from benchmarks.models.truth import of_law
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow
from numpyro_frflow.fit.draws import correction, nuts, nuts_chains, separate_modes
from numpyro_frflow.fit.draws.nuts_chains import NutsChains
from numpyro_frflow.fit.draws.sampler import Sampler

from .support import KEY, fit, unreliable


def skewed(share, neck):
    """Gumbel coordinates beside `x`, which has a second mode with that share, and a funnel."""
    x = sample("x", dist.Normal(0, 30))
    near, far = dist.Normal(-20, 1).log_prob(x), dist.Normal(20, 0.5).log_prob(x)
    modes = jnp.logaddexp(jnp.log1p(-share) + near, jnp.log(share) + far)
    factor("modes", modes - dist.Normal(0, 30).log_prob(x))
    rest = sample("rest", dist.Gumbel().expand([30]))
    sample("narrow", dist.Normal(0, jnp.exp(neck * jnp.sin(rest[0] * 2))))


ONE_MODE = np.float32(0), np.float32(0)


@pytest.fixture
def hopeless(monkeypatch):
    """Neither weights nor moves get anywhere."""
    monkeypatch.setattr(correction, "is_enough", lambda *_: False)
    monkeypatch.setattr(Sampler, "warm_up", lambda *_: False)


@pytest.mark.oldest_too
def test_nuts_follows_hopeless_moves_and_is_exact(hopeless, capsys):
    flow = FRFlow(skewed, num_samples=1002)
    result = flow.run(KEY, *ONE_MODE)
    assert (result.posterior.attrs["correction"], flow.diagnostics.reliable) == ("nuts", True)
    assert result.sample_stats["diverging"].shape == (3, 334)
    assert "nuts at 0.9, 40%" in capsys.readouterr().err
    assert flow.diagnostics.num_gradient_evals > 4 * (1000 + nuts_chains.WARM_UP)
    gradients = {stage.name: stage.gradients for stage in flow.diagnostics.stages}
    assert gradients["nuts"] > 4 * (1000 + nuts_chains.WARM_UP) and "moves" in gradients
    rest = flow.get_samples()["rest"].ravel()
    assert errors({"rest": rest}, {"rest": of_law(stats.gumbel_r())}).worst < 0.03


def test_separate_modes_keep_their_weights(hopeless):
    flow = fit(skewed, np.float32(0.2), np.float32(0))
    x = flow.get_samples(group_by_chain=True)["x"]
    assert flow.diagnostics.correction == "nuts"
    np.testing.assert_allclose((x > 0).mean(1), 0.2, atol=0.06)
    assert (x > 0).mean() == pytest.approx(0.2, abs=0.03)
    assert (x[x < 0].std(), x[x > 0].std()) == pytest.approx((1, 0.5), rel=0.1)


@pytest.mark.parametrize("mended_at", [0.99, 1.0])
def test_divergences_raise_the_target_acceptance_and_are_reported(hopeless, monkeypatch, mended_at):
    advance, targets = NutsChains.advance, []

    def diverging(self):
        stretch = advance(self)
        targets.append(self._acceptance)
        stretch.diverging[:, :2] |= self._acceptance < mended_at
        return stretch

    monkeypatch.setattr(NutsChains, "advance", diverging)
    if mended_at < 1:
        fit(skewed, *ONE_MODE)
    else:
        unreliable(skewed, *ONE_MODE, match="4.0% of the HMC moves diverged.*Reparameterise")
    assert targets.count(0.9) < targets.count(0.99) / 2


def test_hmc_stops_before_nuts_and_says_how_to_go_on():
    options = {"correction": "hmc", "transform": None, "match": 'Use correction="auto"'}
    assert (
        unreliable(skewed, np.float32(0), np.float32(5), **options).diagnostics.correction == "hmc"
    )


def test_an_interrupt_during_nuts_keeps_the_fit(hopeless, monkeypatch):
    def interrupted(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(NutsChains, "advance", interrupted)
    flow = FRFlow(skewed, progress_bar=False)
    with pytest.raises(KeyboardInterrupt):
        flow.run(KEY, *ONE_MODE)
    assert flow.approximation.sample(KEY, 1000)[:, 0].mean() == pytest.approx(-20, abs=0.2)


def test_nuts_serves_a_stack_with_an_angle_and_linear_algebra(hopeless):
    def model(y):
        sample("angle", dist.VonMises(3.0, 2.0))
        scale = sample("scale", dist.InverseGamma(3, 2))
        sample("y", dist.MultivariateNormal(np.zeros(4), scale * np.eye(4)), obs=y)

    ys = np.arange(8.0).reshape(2, 4)
    result = FRFlow(model, progress_bar=False).run_many(KEY, ys)
    assert set(result.diagnostics["correction"].values) == {"nuts"}
    for index, y in enumerate(ys):
        draws = {
            name: result.posterior[name].values[..., index].ravel() for name in ("scale", "angle")
        }
        truth = of_law(stats.invgamma(5, scale=2 + y @ y / 2))
        assert errors(draws, {"scale": truth}).quantile < 0.2
        assert np.cos(draws["angle"] - 3).mean() == pytest.approx(0.698, abs=0.04)


def test_a_mode_whose_mass_cannot_be_measured_leaves_the_weights_uncertain(hopeless, monkeypatch):
    masses = iter([(0.0, 0.01), (-1000.0, np.inf)])
    monkeypatch.setattr(separate_modes, "_log_mass", lambda *_: next(masses))
    unreliable(skewed, np.float32(0.2), np.float32(0), match="weights of separate modes")


def test_cheap_chains_run_on_to_twice_the_effective_size(hopeless, monkeypatch):
    monkeypatch.setattr(nuts, "_ENOUGH_ESS", 2000)
    assert fit(skewed, *ONE_MODE).diagnostics.mcmc_ess > 4000
    monkeypatch.setattr(nuts, "_CHEAP", 0)
    assert 2000 < fit(skewed, *ONE_MODE).diagnostics.mcmc_ess < 4000
