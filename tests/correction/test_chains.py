"""Whole fits that end in chains, against closed forms. Many share one model, to compile less."""

import tracemalloc

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from scipy import special, stats

from benchmarks.models.gallery import GALLERY
from benchmarks.models.hard import HARD
from benchmarks.models.truth import of_law, on_grid
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow
from numpyro_frflow.correction import chains as corrected
from numpyro_frflow.correction.draws import CorrectionTuning, Draws, sample_stats
from numpyro_frflow.fit.state import State
from numpyro_frflow.mcmc.jumps import Darting
from numpyro_frflow.mcmc.kernel import Kernel
from numpyro_frflow.mcmc.run import FromFit, RunTuning, run_chains
from numpyro_frflow.mcmc.sampling import SamplingTuning
from numpyro_frflow.mcmc.transitions import transitions
from numpyro_frflow.nested.prospects import ProspectsTuning
from numpyro_frflow.pipeline import RouteTuning
from numpyro_frflow.tuning import Tuning

from ..hierarchies import centred, grouped_data
from ..support import CLOSED_GATE, KEY, TUNING, fit, target_of, tuned, unreliable


def skewed(share, neck):
    """Gumbel coordinates beside `x`, which has a second mode with that share, and a funnel."""
    x = sample("x", dist.Normal(0, 30))
    near, far = dist.Normal(-20, 1).log_prob(x), dist.Normal(20, 0.5).log_prob(x)
    modes = jnp.logaddexp(jnp.log1p(-share) + near, jnp.log(share) + far)
    factor("modes", modes - dist.Normal(0, 30).log_prob(x))
    rest = sample("rest", dist.Gumbel().expand([30]))
    sample("narrow", dist.Normal(0, jnp.exp(neck * jnp.sin(rest[0] * 2))))


ONE_MODE, TWO_MODES, NECKS = np.array([[0, 0], [0.2, 0], [0, 7]], np.float32)
BY_HMC = CLOSED_GATE._replace(route=RouteTuning(runs_for_a_trial=0))  # with no nested fit either
BY_DARTING = BY_HMC._replace(correction=CorrectionTuning(jump_efficiency=np.inf))


@pytest.mark.oldest_too
def test_the_chains_are_exact_and_say_how_they_went(capsys):
    flow = tuned(FRFlow(skewed, num_samples=1002), BY_HMC)
    result = flow.run(KEY, *ONE_MODE)
    found, draws = flow.diagnostics, flow.get_samples()
    assert (result.posterior.attrs["correction"], found.reliable) == ("hmc", True)
    assert errors({"rest": draws["rest"].ravel()}, {"rest": of_law(stats.gumbel_r())}).worst < 0.03
    assert abs(found.log_evidence) < 3 * found.log_evidence_se < 0.3
    assert "chains, least ESS" in (shown := capsys.readouterr().err) and "s left" in shown
    assert {stage.name: stage.gradients for stage in found.stages}["chains"] > 4000

    names = "diverging", "lp", "energy", "acceptance_rate", "step_size", "n_steps"
    assert {name: result.sample_stats[name].shape for name in names} == dict.fromkeys(
        names, (3, 334)
    )
    lp = stats.norm.logpdf([draws["x"] + 20, draws["narrow"]]).sum(0)
    lp += stats.gumbel_r.logpdf(draws["rest"]).sum(1)
    np.testing.assert_allclose(result.sample_stats["lp"].values.ravel(), lp, atol=1e-3)


def test_a_budget_for_the_default_draws_grows_with_more():
    """Or the run would end early, and its draws would be repeated."""
    target, rng = target_of(lambda: sample("x", dist.Normal())), np.random.default_rng(0)
    start = FromFit(lambda size: rng.normal(size=(size, 1)), True, max_gradients=20_000)
    _, run = run_chains(target, start, 24_000, rng, lambda *_: None, TUNING.chains)
    assert run.draws.size == 24_000 and run.is_sound


def test_the_draws_of_whole_chains_are_held_once(monkeypatch):
    found, of_run = [], corrected.of_chains
    monkeypatch.setattr(
        corrected, "of_chains", lambda *own: found.append(of_run(*own)) or found[-1]
    )
    fit(skewed, *ONE_MODE, tuning=BY_HMC)
    assert np.shares_memory(found[0].points, found[0].run.draws)


def test_the_density_of_narrow_draws_takes_no_wide_copy_of_them_all():
    target = target_of(lambda: sample("x", dist.Normal().expand([3000])))
    points = np.random.default_rng(0).standard_normal((4000, 3000), np.float32)
    tracemalloc.start()
    lp = sample_stats(target, Draws("hmc", points, {}, State(None, None, None)))["lp"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes
    np.testing.assert_allclose(lp[::100], stats.norm.logpdf(points[::100]).sum(1), rtol=1e-5)


@pytest.mark.thorough
def test_the_same_key_gives_the_same_draws():
    first, second = (fit(skewed, *ONE_MODE, tuning=BY_HMC).get_samples()["rest"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.thorough
@pytest.mark.parametrize("tuning", [BY_HMC, BY_DARTING], ids=["to proposals", "darting"])
def test_separate_modes_keep_their_weights_by_either_jump(tuning):
    flow = fit(skewed, *TWO_MODES, tuning=tuning)
    found, x = flow.diagnostics, flow.get_samples(group_by_chain=True)["x"]
    assert found.correction == "hmc" and abs(found.log_evidence) < 3 * found.log_evidence_se < 0.3
    np.testing.assert_allclose((x > 0).mean(1), 0.2, atol=0.06)
    assert (x > 0).mean() == pytest.approx(0.2, abs=0.03)
    assert (x[x < 0].std(), x[x > 0].std()) == pytest.approx((1, 0.5), rel=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize("share", [0.04, 0.2, 0.5])
def test_modes_that_no_jump_joins_draw_a_warning(monkeypatch, share):
    """Such as mirror images, with opposite correlations."""
    monkeypatch.setattr(Darting, "propose", lambda _, points, rng: (points, -np.inf))
    unreliable(skewed, np.float32(share), np.float32(0), tuning=BY_DARTING, match="mode")


@pytest.mark.thorough
def test_chains_that_cannot_mix_end_within_their_budget_and_show_it():
    options = {"correction": "hmc", "transform": None, "match": 'Use correction="auto"'}
    flow = unreliable(skewed, *NECKS, **options)
    found = flow.diagnostics
    assert {stage.name: stage.gradients for stage in found.stages}["chains"] < 3.1e5
    assert found.correction == "hmc" and np.isnan(found.log_evidence)
    shown = max(float(own.max()) for own in az.rhat(flow.result).values())
    assert min(shown, found.r_hat) > 1.1


@pytest.mark.thorough
def test_divergences_are_reported_and_kept_with_the_draws(monkeypatch):
    def diverging(*arguments):
        for info in transitions(*arguments):
            yield info._replace(outcome=info.outcome._replace(is_divergent=np.arange(16) == 0))

    monkeypatch.setattr("numpyro_frflow.mcmc.chains.transitions", diverging)
    flow = unreliable(
        skewed, *ONE_MODE, tuning=BY_HMC, match="6.2% of the chains' transitions diverged"
    )
    assert flow.result.sample_stats["diverging"].sum() == 250


def test_a_lost_chain_starts_again_in_the_warm_up(monkeypatch):
    init, calls = Kernel.init, []

    def with_one_lost(kernel, points):
        calls.append(points.copy())
        calls[-1][0, 1:4] -= 30 * (len(calls) == 1)  # where a Gumbel's potential is 1e13
        return init(kernel, calls[-1])

    monkeypatch.setattr(Kernel, "init", with_one_lost)
    assert fit(skewed, *ONE_MODE, tuning=BY_HMC).get_samples()["rest"].min() > -4


def test_an_interrupt_during_the_chains_keeps_the_fit(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Kernel, "follow", interrupted)
    flow = tuned(FRFlow(skewed, progress_bar=False), BY_HMC)
    with pytest.raises(KeyboardInterrupt):
        flow.run(KEY, *ONE_MODE)
    assert flow.approximation.sample(KEY, 1000)[:, 0].mean() == pytest.approx(-20, abs=0.2)


def test_chains_on_a_nested_fit_go_on_to_the_same_error():
    flow = fit(centred, *grouped_data(), tuning=CLOSED_GATE)
    assert {stage.name for stage in flow.diagnostics.stages} & {"moves", "chains"} == {"moves"}
    tau = flow.get_samples(group_by_chain=True)["tau"]
    assert az.ess(tau, method="tail", prob=(0.025, 0.975)) > 1600


@pytest.mark.thorough
def test_the_chains_serve_a_batch_with_an_angle_and_linear_algebra():
    def model(y):
        sample("angle", dist.VonMises(3.0, 2.0))
        scale = sample("scale", dist.InverseGamma(3, 2))
        sample("y", dist.MultivariateNormal(np.zeros(4), scale * np.eye(4)), obs=y)

    ys = np.arange(8.0).reshape(2, 4)
    result = tuned(FRFlow(model, progress_bar=False), BY_HMC).run_many(KEY, ys)
    assert set(result.diagnostics["correction"].values) == {"hmc"}
    for index, y in enumerate(ys):
        draws = {
            name: result.posterior[name].values[..., index].ravel() for name in ("scale", "angle")
        }
        truth = of_law(stats.invgamma(5, scale=2 + y @ y / 2))
        assert errors(draws, {"scale": truth}).quantile < 0.2
        assert np.cos(draws["angle"] - 3).mean() == pytest.approx(0.698, abs=0.04)


def test_a_hard_bound_is_no_divergence():
    model, reference = HARD["wall"]()
    flow = fit(model, tuning=BY_HMC)
    assert (flow.diagnostics.correction, flow.diagnostics.divergence_rate) == ("hmc", 0)
    assert errors(flow.get_samples(), reference).worst < 0.1


@pytest.mark.thorough
def test_a_horseshoe_is_right_and_cheap_whether_centred_or_not():
    y, noise = np.r_[20, -8, 3, np.linspace(-1.5, 1.5, 17)], 1.0

    def model(is_centred):
        scales = sample("overall", dist.HalfCauchy(0.3)) * sample(
            "own", dist.HalfCauchy().expand([20])
        )
        if is_centred:
            means = sample("means", dist.Normal(0, scales))
        else:
            means = scales * sample("z", dist.Normal().expand([20]))
        sample("y", dist.Normal(means, noise), obs=y)

    def log_half_cauchy(t):  # of the log of a unit one
        return -np.logaddexp(t, -t)

    t, own = np.linspace(-8, 4, 600), np.linspace(-14, 16, 600)
    sds = np.hypot(noise, np.exp(t[:, None, None] + own[:, None]))
    marginals = special.logsumexp(stats.norm.logpdf(y, 0, sds) + log_half_cauchy(own)[:, None], 1)
    truth = on_grid(t, marginals.sum(1) + log_half_cauchy(t - np.log(0.3)))
    for is_centred in (True, False):
        flow = fit(model, is_centred)
        assert errors({"t": np.log(flow.get_samples()["overall"])}, {"t": truth}).worst < 0.12
        assert flow.diagnostics.num_gradient_evals < 800_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most", "keys"),
    [
        ("regularised_horseshoe", 500_000, 3),
        ("varying_noise_gp", 700_000, 5),
    ],
)
def test_a_whole_fit_of_a_hard_model_takes_few_gradients(name, most, keys):
    """A chain that enters a sticky tail doubles the cost, on some keys and not on others."""
    fits = [fit(GALLERY[name](), seed=seed) for seed in range(keys)]
    assert np.median([own.diagnostics.num_gradient_evals for own in fits]) < most


def test_chains_whose_ess_stalls_warm_up_again_and_warn_if_that_does_not_help():
    always_stalls = RunTuning(sampling=SamplingTuning(patience=1, least_final_ess=np.inf))
    flow = unreliable(
        lambda: sample("x", dist.Gumbel().expand([3])),
        match="did not mix",
        tuning=CLOSED_GATE._replace(chains=always_stalls),
    )
    assert len(flow._last.state.chains.restarts) == always_stalls.max_restarts


@pytest.mark.thorough
def test_a_product_of_latents_is_left_to_the_chains_at_the_first_design_point():
    stages = {
        own.name: own.gradients for own in fit(GALLERY["factor_analysis"]()).diagnostics.stages
    }
    assert stages["hubs"] < 3000 and stages.keys() & {"knots", "moves", "chains"} == {"chains"}
    assert sum(stages.values()) < 150_000


@pytest.mark.thorough
@pytest.mark.parametrize("is_costly", [False, True])
def test_a_skewed_field_gets_design_points_only_if_cheap_and_no_wrong_evidence(is_costly):
    work = 0 if is_costly else np.inf
    prospects = ProspectsTuning(few_hyperparameters=0, costly_work=work)
    y = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(1.5, 1.0, 500))

    def model():
        rate = sample("b", dist.LogNormal(0, 1))
        with plate("group", len(y)):
            sample("y", dist.Poisson(sample("rate", dist.Gamma(1.5, rate))), obs=y)

    t = np.linspace(-1, 1, 801)
    log_p = stats.nbinom.logpmf(y, 1.5, special.expit(t)[:, None]).sum(1) + stats.norm.logpdf(t)
    flow = fit(model, tuning=Tuning(prospects=prospects))
    found = flow.diagnostics
    assert errors({"t": np.log(flow.get_samples()["b"])}, {"t": on_grid(t, log_p)}).worst < 0.12
    assert np.isfinite(flow.result.sample_stats["energy"]).all()
    route = {stage.name for stage in found.stages} & {"knots", "moves", "chains"}
    assert route == ({"chains"} if is_costly else {"knots", "moves"})
    if np.isnan(found.log_evidence):
        assert "log_evidence is NaN" in found.note
    else:
        truth = special.logsumexp(log_p) + np.log(t[1] - t[0])
        assert abs(found.log_evidence - truth) < 3 * found.log_evidence_se < 1


@pytest.mark.slow
def test_a_flip_flop_twin_is_weighed_or_named(recwarn):
    """Absorption and elimination can swap, and the prior gives that twin 6% of the mass."""
    rng, times = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])

    def log_curves(logs, xp):
        clearance, volume, absorption = xp.exp(logs.T[..., None])
        elimination = clearance / volume
        shape = xp.exp(-elimination * times) - xp.exp(-absorption * times)
        return xp.log(200 / volume * absorption / (absorption - elimination) * shape)

    y = rng.normal(log_curves(rng.normal(np.log([4, 35, 1]), 0.3, (24, 3)), np), 0.15)

    def model():
        typical = sample("typical", dist.Normal(np.log([5, 10, 0.3])))
        spreads = sample("spreads", dist.HalfNormal(0.5).expand([3]))
        root = spreads[:, None] * sample("root", dist.LKJCholesky(3, 2))
        logs = typical + sample("z", dist.Normal().expand([24, 3])) @ root.T
        sample(
            "y", dist.Normal(log_curves(logs, jnp), sample("noise", dist.HalfNormal(0.5))), obs=y
        )

    for seed in range(2):
        flow = fit(model, seed=seed)
        found, (clearance, volume, absorption) = flow.diagnostics, flow.get_samples()["typical"].T
        if found.reliable:
            assert (absorption < clearance - volume).mean() == pytest.approx(0.06, abs=0.03)
        else:
            assert "mode" in found.message and "funnel" not in found.message
