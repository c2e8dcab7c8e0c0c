"""Ctrl-C, `max_seconds`, and what the bar says."""

import contextlib
import itertools
import os
import re
import signal
import threading
import time
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.extend.core import find_top_trace, set_current_trace
from numpyro import param, sample
from numpyro.infer import NUTS

from numpyro_frflow import MCMC, FRFlow, FRFlowWarning
from numpyro_frflow.compile.constrain import Constrainer
from numpyro_frflow.mcmc.transitions import transitions
from numpyro_frflow.results import progress
from numpyro_frflow.watch import Watch

from ..support import KEY
from .models import (
    CHAINS,
    FEW,
    ROUTES,
    after,
    ctrl_c,
    ctrl_c_when,
    in_stage,
    mean,
    skewed,
    stages_of,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:This fit is not reliable", "ignore:log_likelihood is left out"
)

MOMENTS = {
    "search": lambda event: len(event.records) == 3,
    "flow": lambda event: event.stage == "flow" and event.approximation,
    "warm-up": lambda event: event.state and getattr(event.state().chains, "windows", 0) == 3,
    "early": after(20),
    "late": after(200),
    "checks": in_stage("checks"),
    "sites": in_stage("sites"),
}


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves on by a millisecond at each reading, so that no test is timed."""
    readings = itertools.count(time.perf_counter(), 1e-3)
    monkeypatch.setattr(time, "perf_counter", readings.__next__)


def interrupted(call, condition):
    with ctrl_c_when(condition), pytest.raises(KeyboardInterrupt):
        call()


@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_leaves_judged_draws_that_go_on_to_the_posterior(moment):
    flow = CHAINS.flow()
    interrupted(lambda: flow.run(KEY), MOMENTS[moment])
    found, draws = flow.diagnostics, flow.get_samples()
    np.testing.assert_allclose(draws["total"], draws["x"].sum(1), rtol=1e-4)
    assert found.reliable == (moment in ("checks", "sites"))
    assert "interrupted" in (found.note if found.reliable else found.message)
    assert "unfinished" in repr(flow)
    assert (found.correction == "hmc") == (moment in ("early", "late", "checks", "sites"))
    if moment in ("early", "late"):
        assert len(draws["x"]) == 16 * {"early": 20, "late": 200}[moment]

    flow.resume(KEY)
    assert flow.diagnostics.reliable and len(flow.get_samples()["x"]) == 4000
    assert CHAINS.error(flow) < 0.03 and "unfinished" not in repr(flow)
    assert ("starts" in stages_of(flow)) == (moment == "search")


@pytest.mark.thorough
@pytest.mark.parametrize("name", ROUTES)
def test_real_interrupts_at_any_moment_do_no_harm(name):
    route, rng = ROUTES[name], np.random.default_rng(0)
    (flow := route.flow()).run(KEY, *route.data)
    seconds = sum(stage.seconds for stage in flow.diagnostics.stages[1:])
    flow = route.flow()
    for share in rng.uniform(0, 0.4, 6):
        timer = threading.Timer(share * seconds, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            flow.run(KEY, *route.data) if flow._last is None else flow.resume(KEY, 4000)
            for _ in range(6000):  # a signal that another thread has got ends no sleep
                time.sleep(0.01)
    flow.run(KEY, *route.data) if flow._last is None else flow.resume(KEY, 4000)
    assert flow.diagnostics.reliable and route.error(flow) < 0.15


def dropped_ctrl_c():
    with contextlib.suppress(KeyboardInterrupt):
        ctrl_c()


def reworded_ctrl_c():
    dropped_ctrl_c()
    raise ValueError("Cache keys should be comparable")


@pytest.mark.parametrize("send", [dropped_ctrl_c, reworded_ctrl_c])
def test_an_interrupt_that_a_library_hides_stops_the_chains(send):
    flow, handler = CHAINS.flow(), signal.getsignal(signal.SIGINT)
    with ctrl_c_when(after(20), send), pytest.raises(KeyboardInterrupt):
        flow.run(KEY)
    assert 16 * 20 <= len(flow.get_samples()["x"]) <= 16 * 21
    assert signal.getsignal(signal.SIGINT) is handler
    flow.resume(KEY)
    assert flow.diagnostics.reliable


@pytest.mark.parametrize("send", [dropped_ctrl_c, reworded_ctrl_c])
def test_an_interrupt_that_a_library_hides_in_the_trace_reaches_the_caller(send):
    def model(y):
        send()
        mean(y)

    with pytest.raises(KeyboardInterrupt):
        FRFlow(model, progress_bar=False).run(KEY, FEW)


@pytest.mark.oldest_too
def test_an_interrupt_as_jax_begins_a_trace_leaves_jax_usable():
    traces = []
    jax.make_jaxpr(lambda: traces.append(find_top_trace(())))()

    def half_done():
        set_current_trace(traces[0]).__enter__()
        ctrl_c()

    flow = FRFlow(mean, progress_bar=False)
    with ctrl_c_when(in_stage("checks"), half_done), pytest.raises(KeyboardInterrupt):
        flow.run(KEY, FEW)
    assert find_top_trace(()) is not traces[0]


def test_an_interrupt_within_a_context_manager_waits_until_it_is_entered():
    events = []

    @contextlib.contextmanager
    def setting():
        ctrl_c()
        events.append("set")
        yield
        events.append("put back")

    def send():
        with setting():
            pass

    flow = CHAINS.flow()
    with ctrl_c_when(after(20), send), pytest.raises(KeyboardInterrupt):
        flow.run(KEY)
    assert events == ["set", "put back"] and len(flow.get_samples()["x"]) <= 16 * 21


def test_a_handler_of_the_users_that_raises_nothing_stops_no_fit():
    heard = []
    before = signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    try:
        with ctrl_c_when(in_stage("checks")):
            result = FRFlow(mean, progress_bar=False).run(KEY, FEW)
    finally:
        signal.signal(signal.SIGINT, before)
    assert heard == [signal.SIGINT] and result.posterior.attrs["reliable"]


def test_the_interrupt_reaches_a_caller_whose_warnings_are_errors():
    flow = CHAINS.flow()
    with pytest.warns(FRFlowWarning, match="interrupted.*resume"):
        interrupted(lambda: flow.run(KEY), after(20))
    with ctrl_c_when(after(30)), pytest.raises(KeyboardInterrupt), warnings.catch_warnings():
        warnings.simplefilter("error")
        flow.resume(KEY)
    assert len(flow.get_samples()["x"]) == 16 * 30


def test_a_second_ctrl_c_skips_the_draws_and_keeps_the_chains(monkeypatch):
    flow = CHAINS.flow()
    with monkeypatch.context() as patch:
        patch.setattr(Constrainer, "__call__", lambda *_: ctrl_c())
        interrupted(lambda: flow.run(KEY), after(100))
    with pytest.raises(RuntimeError, match="resume"):
        flow.get_samples()
    flow.resume(KEY)
    assert "starts" not in stages_of(flow) and CHAINS.error(flow) < 0.03


@pytest.mark.thorough
def test_an_ended_fit_gives_way_to_corrected_draws_alone():
    (flow := CHAINS.flow()).run(KEY, 0.0)
    interrupted(lambda: flow.run(KEY, 5.0), MOMENTS["flow"])
    assert flow.diagnostics.reliable and CHAINS.error(flow) < 0.03
    interrupted(lambda: flow.run(KEY, 5.0), after(100))
    assert flow.get_samples()["x"].mean() == pytest.approx(5 + np.euler_gamma, abs=0.05)


def test_chains_that_warm_up_again_say_why_and_keep_their_last_draws(monkeypatch, capsys):
    def diverging(*arguments):
        for info in transitions(*arguments):
            yield info._replace(outcome=info.outcome._replace(is_divergent=np.arange(16) == 0))

    monkeypatch.setattr("numpyro_frflow.mcmc.chains.transitions", diverging)
    flow = CHAINS.flow(progress_bar=True)
    interrupted(lambda: flow.run(KEY), lambda event: "again" in event.detail)
    assert re.search(r"warming up again after [\d.]+% divergences", capsys.readouterr().err)
    assert flow.diagnostics.correction == "hmc" and len(flow.get_samples()["x"]) == 4000
    assert re.search("interrupted.*diverged", flow.diagnostics.message)


@pytest.mark.thorough
def test_the_bar_shows_the_measured_ess_and_no_stale_elbo(ticking, monkeypatch, capsys):
    def model():
        sample("easy", dist.Normal().expand([5]))
        sample("hard", dist.Gumbel().expand([60]))

    monkeypatch.setattr(progress, "_MEASURED", 0.3)
    (flow := FRFlow(model, num_samples=12_000)).run(KEY)
    lines = [line for line in capsys.readouterr().err.split("\r") if "chains" in line]
    pattern = r"least ESS (\d+) \('(\w+)'\), 0.0% diverged, about [1-9]\d* s left"
    shown = [found.groups() for line in lines if (found := re.search(pattern, line))]
    assert not any("ELBO" in line for line in lines) and shown[-1][1] == "hard"
    first, last = int(shown[0][0]), int(shown[-1][0])
    assert first < last / 4 and last == pytest.approx(flow.diagnostics.mcmc_ess, rel=0.35)


@pytest.mark.parametrize("name", ROUTES)
def test_a_fit_with_no_time_returns_its_first_density(name):
    route = ROUTES[name]
    with pytest.warns(FRFlowWarning, match="time ran out.*the density so far"):
        result = (flow := route.flow(max_seconds=1e-9)).run(KEY, *route.data)
    assert not result.posterior.attrs["reliable"] and flow.diagnostics.num_steps == 1
    assert np.isfinite(result.posterior["x"]).all()


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["resampled", "chains", "nested"])
def test_draws_are_reliable_once_they_are_as_precise_as_the_default(name, monkeypatch):
    def late_at_many_draws(watch, event):
        if event.num_draws > 20_000:
            monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e4)
        listen(watch, event)

    route, clock, listen = ROUTES[name], time.perf_counter, Watch.__call__
    monkeypatch.setattr(Watch, "__call__", late_at_many_draws)
    flow = route.flow(num_samples=200_000, max_seconds=1e3)
    attrs = flow.run(KEY, *route.data).posterior.attrs
    assert attrs["reliable"] and "time ran out" in attrs["note"]
    assert 4000 <= len(flow.get_samples()["x"]) < 200_000 and route.error(flow) < 0.1


def test_slices_of_time_add_up_to_a_whole_fit(ticking):
    (flow := CHAINS.flow(max_seconds=0.3)).run(KEY)
    slices = 1
    while not flow.diagnostics.reliable:
        assert "time ran out" in flow.diagnostics.message and (slices := slices + 1) < 30
        flow.resume(KEY)
    assert slices > 2 and CHAINS.error(flow) < 0.03


@pytest.mark.thorough
def test_time_that_is_left_over_changes_no_draw():
    draws = [CHAINS.flow(**own).run(KEY).posterior["x"] for own in ({}, {"max_seconds": 1e4})]
    np.testing.assert_array_equal(*draws)


def test_the_search_for_params_is_bounded_and_goes_on(ticking):
    def model(y):
        sample("y", dist.Normal(sample("x", dist.Normal(param("centre", -9.0)))), obs=y)

    (flow := FRFlow(model, params="fit", progress_bar=False, max_seconds=1e-9)).run(KEY, FEW)
    assert "time ran out" in flow.diagnostics.message and flow.params["centre"] < -5
    flow.resume(KEY, max_seconds=np.inf)
    assert flow.params["centre"] == pytest.approx(FEW.mean(), abs=0.05)


@pytest.mark.parametrize("value", [0, -1, np.nan, "60", True])
def test_a_bad_limit_is_refused(value):
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        FRFlow(mean, max_seconds=value)


@pytest.mark.parametrize("option", [{"max_seconds": 5}, {"checkpoint": "fit.npz"}], ids=str)
def test_run_many_refuses_what_it_would_ignore(option):
    with pytest.raises(ValueError, match="cannot be used with run_many"):
        FRFlow(mean, **option).run_many(KEY, FEW.reshape(2, 10))


def test_mcmc_holds_the_draws_so_far_in_equal_chains():
    mcmc = MCMC(NUTS(skewed), num_samples=2000, num_chains=3, progress_bar=False)
    interrupted(lambda: mcmc.run(KEY, extra_fields=["potential_energy"]), after(100))
    assert mcmc.get_samples(group_by_chain=True)["x"].shape == (3, 533, 60)
    assert mcmc.get_extra_fields()["potential_energy"].shape == (1599,)
    assert mcmc.last_state.z["x"].shape == (3, 60)


@pytest.mark.thorough
def test_mcmc_draws_anew_from_the_chains_of_its_warm_up():
    mcmc = MCMC(NUTS(skewed), num_samples=4000, progress_bar=False)
    mcmc.warmup(KEY, collect_warmup=True)
    first = mcmc.flow._last.state.run.draws
    mcmc.run(KEY)
    assert stages_of(mcmc.flow) == {"compile", "chains", "checks", "sites"}
    assert not np.isin(mcmc.flow._last.state.run.draws[:, 9:, 0], first[..., 0]).any()
    assert CHAINS.error(mcmc.flow) < 0.03
