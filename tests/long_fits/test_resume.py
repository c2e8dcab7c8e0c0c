"""A fit goes on to more draws, on every route and from any file."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import param, sample
from scipy import stats

from numpyro_frflow import FRFlow, FRFlowWarning, pipeline
from numpyro_frflow.verdict.checks import CHECKS, Problem
from numpyro_frflow.verdict.inspection import Fault

from ..support import FIXTURES, KEY, assert_law, assert_regression, fit, regression, regression_data
from .models import CHAINS, FEW, ROUTES, ctrl_c_when, mean, skewed, stages_of

pytestmark = pytest.mark.filterwarnings("ignore:log_likelihood is left out")

OTHER_KEY = jax.random.PRNGKey(1)


def reloaded(flow, path, *data):
    flow.save(path / "fit.npz")
    loaded = FRFlow.load(path / "fit.npz", flow.model)
    loaded.attach_data(*data)
    return loaded


def ess_of(flow):
    return np.nan_to_num(flow.diagnostics.mcmc_ess, nan=flow.diagnostics.importance_ess)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ROUTES)
def test_a_saved_fit_goes_on_with_no_new_search(name, tmp_path):
    (first := (route := ROUTES[name]).flow()).run(KEY, *route.data)
    assert route.last_stage in stages_of(first)
    flow = reloaded(first, tmp_path, *route.data)
    result = flow.resume(OTHER_KEY, num_samples=12_000)
    assert result.posterior["x"].shape[:2] == (4, 3000) and flow.diagnostics.reliable
    assert stages_of(flow) <= {"compile", route.last_stage, "checks", "sites"} - {"newton"}
    assert flow.diagnostics.history == first.diagnostics.history
    assert name == "bounded" or ess_of(flow) > 2 * ess_of(first)
    assert route.error(flow) < 0.08

    first.resume(OTHER_KEY, num_samples=12_000)
    if name != "nested":  # whose field is eliminated in another order once it is loaded
        np.testing.assert_array_equal(first.get_samples()["x"], flow.get_samples()["x"])


@pytest.mark.thorough
def test_chains_keep_their_draws_and_do_not_warm_up_again(capsys):
    (flow := CHAINS.flow(progress_bar=True)).run(KEY)
    before = flow.get_samples()["total"]
    assert "warming up" in capsys.readouterr().err
    flow.resume(KEY)
    assert "warming up" not in capsys.readouterr().err
    assert len(more := flow.get_samples()["total"]) == 8000 and np.isin(before, more).mean() > 0.6


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["resampled", "chains"])
def test_the_same_key_again_and_again_gives_new_draws(name):
    """Chains that share their noise meet, and would then repeat each other."""
    (flow := (route := ROUTES[name]).flow()).run(KEY, *route.data)
    for size in 8000, 12_000, 16_000:
        flow.resume(KEY, size)
    if name == "chains":
        draws = flow._last.state.run.draws[..., 0]
        draws = draws - draws.mean()
        echoes = [(draws[:, lag:] * draws[:, :-lag]).mean() for lag in range(20, 700)]
        assert max(echoes) < 0.1 * draws.var()
    else:
        assert (
            len(np.unique(flow._last.state.proposals.points))
            > 0.99 * flow.diagnostics.num_proposals
        )


def test_all_else_follows_the_new_number_of_draws():
    flow = FRFlow(mean, progress_bar=False, num_samples=400, coords={"draw": np.arange(100) + 7})
    flow.run(KEY, FEW)
    pickle.loads(pickle.dumps(flow)).resume(KEY)
    result = flow.resume(KEY, 1002)
    flow.add_posterior_predictive(KEY), flow.add_log_likelihood(), flow.add_prior(KEY)
    assert (
        result.posterior_predictive["y"].shape == result.log_likelihood["y"].shape == (3, 334, 20)
    )
    assert flow.get_samples(group_by_chain=True)["x"].shape == (3, 334)
    assert flow.run(KEY, FEW).posterior["draw"][0] == 7


def test_a_request_that_cannot_be_met_changes_nothing(tmp_path):
    with pytest.raises(RuntimeError, match="no fit yet"):
        FRFlow(mean).resume(KEY)
    y = FEW.copy()
    flow = fit(lambda: mean(y))
    for size, cause in (3999, "has 4,000 already"), (1e4, "positive integer"), (10**13, "memory"):
        with pytest.raises(ValueError, match=cause):
            flow.resume(KEY, size)
    flow.save(tmp_path / "fit.npz")
    with pytest.raises(RuntimeError, match="attach_data"):
        FRFlow.load(tmp_path / "fit.npz", flow.model).resume(KEY)
    y += 1
    with pytest.raises(RuntimeError, match="other numbers"):
        flow.resume(KEY)
    assert len(flow.get_samples()["x"]) == 4000


def test_an_older_file_goes_on_from_its_density():
    flow, data = FRFlow.load(FIXTURES / "version_1.npz", regression), regression_data()
    flow.attach_data(*data)
    flow.resume(KEY, 4000)
    assert_regression(flow.get_samples()["beta"], *data)


@pytest.mark.oldest_too
@pytest.mark.filterwarnings("ignore::numpyro_frflow.FRFlowWarning")
@pytest.mark.parametrize("name", ["chains", "moves"])
def test_stopped_chains_of_version_2_still_go_on(name):
    def funnel():
        sample("z", dist.Normal(0, np.e ** sample("x", dist.Normal())).expand([3]))

    flow = FRFlow.load(FIXTURES / f"version_2_{name}.npz", funnel)
    flow.attach_data()
    assert "interrupted" in flow.diagnostics.message
    flow.resume(KEY)
    assert flow.diagnostics.reliable and stages_of(flow) == {"compile", name, "checks", "sites"}
    assert_law(flow.get_samples()["x"], stats.norm())


def test_learnt_params_stay_as_they_are(tmp_path):
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal(param("centre", 0.0)))), obs=y)

    flow = reloaded(first := fit(model, FEW, params="fit"), tmp_path, FEW)
    flow.resume(KEY)
    assert flow.params == first.params and "params" not in stages_of(flow)
    assert_law(flow.get_samples()["x"], stats.norm(FEW.mean(), 21**-0.5))


@pytest.mark.thorough
def test_a_fit_in_non_centred_form_is_stopped_and_goes_on_in_that(monkeypatch, tmp_path):
    def model():
        sample("z", dist.Normal(0, 2 ** sample("x", dist.Normal())).expand([8]))
        sample("rest", dist.Gumbel().expand([60]))

    def failing_if_centred(context, *arguments):
        verdict = judge(context, *arguments)
        is_centred = any(site.name == "z" for site in context.target.sites)
        return (
            verdict._replace(problems=[Problem(CHECKS[-1], Fault([]))]) if is_centred else verdict
        )

    judge, flow = pipeline.judge, FRFlow(model, progress_bar=False, num_components=1)
    monkeypatch.setattr(pipeline, "judge", failing_if_centred)
    with (
        ctrl_c_when(lambda e: e.sampling and e.sampling.length == 100 and e.state().non_centred),
        pytest.raises(KeyboardInterrupt),
        pytest.warns(FRFlowWarning, match="interrupted"),
    ):
        flow.run(KEY)
    with pytest.warns(FRFlowWarning):
        flow = reloaded(flow, tmp_path)
    for size in None, 8000:
        flow.resume(KEY, size)
        draws = flow.get_samples()
        assert_law(draws["z"] / 2 ** draws["x"][:, None], stats.norm())
        assert "starts" not in stages_of(flow)


@pytest.mark.thorough
def test_a_refit_takes_no_draw_of_the_last_fit():
    (flow := FRFlow(skewed, progress_bar=False)).run(KEY, 0.0)
    flow.refit(KEY, 0.5)
    assert_law(flow.get_samples()["x"].ravel(), stats.gumbel_r(0.5))
