"""The rules by which the nested flow spends more work, or less."""

from types import SimpleNamespace

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import sample

from benchmarks.models.simulated import counts, counts_data, hierarchy
from numpyro_frflow import costs
from numpyro_frflow.fit import first_fit
from numpyro_frflow.fit.modes import starts
from numpyro_frflow.flow.mixture import Mixture
from numpyro_frflow.mcmc.budget import usual_cost
from numpyro_frflow.nested import explore
from numpyro_frflow.nested.design_points import TOLERANCE, UNCONVERGED
from numpyro_frflow.nested.kernel import NestedKernel
from numpyro_frflow.nested.marginal import ConditionalKLs
from numpyro_frflow.nested.mixtures import Mixtures
from numpyro_frflow.pipeline import RouteTuning
from numpyro_frflow.tuning import Tuning

from ..hierarchies import centred, grouped_data
from ..support import CLOSED_GATE, fit, target_of, unreliable


def test_shaping_goes_on_while_mass_is_lost(monkeypatch):
    def rounds():
        history = fit(centred, *grouped_data(), covariance="sparse").diagnostics.history
        return sum(record.stage == "knots" for record in history)

    usual, surveyed = rounds(), explore._survey
    losses = [0.02] * (usual + 1)

    def lossy(*args):
        return surveyed(*args)._replace(lost_mass=losses.pop() if losses else 0.0)

    monkeypatch.setattr(explore, "_survey", lossy)
    assert rounds() > usual + 1


def test_a_far_design_point_gets_a_near_one_where_the_interpolation_has_failed():
    mixtures = Mixtures.of(Mixture.even(np.zeros((1, 1)), np.eye(1)))
    last = SimpleNamespace(depths=np.ones(2), errors=np.array([0.0, np.inf]))
    last.interpolation = SimpleNamespace(nesting=None)
    marginal = SimpleNamespace(misfits=lambda *_: np.zeros(0))
    frontier = explore._frontier(marginal, mixtures, last, explore.ExploreTuning())
    np.testing.assert_allclose(frontier[:, 0] / mixtures.ends.max(), [-2, 2, 1.25])


def test_design_points_converge_more_loosely_as_the_kl_grows_but_within_bounds():
    def tolerance(nats):
        return explore._Survey(
            None, ConditionalKLs(None, np.full(3, nats), None), *[None] * 3
        ).tolerance

    assert tolerance(np.nan) == tolerance(0.0) == TOLERANCE
    assert TOLERANCE < tolerance(1.0) < tolerance(100.0) < UNCONVERGED / 2


@pytest.fixture(scope="module")
def kernel_arguments():
    found, start = [], NestedKernel.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(NestedKernel, "__init__", lambda *args: found.append(args) or start(*args))
        fit(counts, counts_data(1500), covariance="sparse")
    return found[0][1:]


@pytest.mark.thorough
@pytest.mark.parametrize(("field_correlation", "moves"), [(0.1, 2), (1.0, 1)])
def test_stuck_hyperparameters_get_a_second_move_unless_the_field_is_as_slow(
    kernel_arguments, field_correlation, moves
):
    kernel, calls = NestedKernel(*kernel_arguments), []
    kernel._update_hyperparameters = lambda: calls.append(None)
    for _ in range(3):
        kernel.advance(0.5, 1)
    kernel.retune(np.array([field_correlation]))
    calls.clear()
    kernel.advance(0.5, 1)
    assert len(calls) == moves


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [40, 400])
def test_a_trial_that_overspends_gives_way_but_a_request_does_not(groups):
    data = (np.random.default_rng(0).normal(size=groups),)
    whole = fit(hierarchy, *data).diagnostics
    target = target_of(hierarchy, *data)
    share = costs.of_nesting(
        target, whole.num_gradient_evals, whole.num_density_evals
    ) / usual_cost(target)
    enough, short = (Tuning(RouteTuning(runs_for_a_trial=own)) for own in (share, share / 100))
    # The moves that follow are not on the trial's budget.
    found = fit(hierarchy, *data, tuning=enough._replace(gate=CLOSED_GATE.gate)).diagnostics
    assert (found.hubs, found.correction) == (("tau",), "hmc")
    assert not fit(hierarchy, *data, tuning=short).diagnostics.hubs
    assert fit(hierarchy, *data, tuning=short, covariance="sparse").diagnostics.hubs


@pytest.mark.parametrize(("sites", "is_tried"), [("a", True), ("ab", False)])
def test_a_field_is_not_nested_unasked_under_many_more_hyperparameters(sites, is_tried):
    def model():
        scales = sum(sample(name, dist.LogNormal(0, 0.2).expand([4])) for name in sites)
        sample("field", dist.Normal(0, scales[:3] * scales[3]))

    history = fit(model, tuning=Tuning(RouteTuning(funnel_kl=-1.0))).diagnostics.history
    assert any(record.stage == "hubs" for record in history) == is_tried
    assert fit(model, covariance="sparse").diagnostics.hubs == tuple(sites)


def test_a_dropped_trial_hands_its_starts_to_the_plain_fit(monkeypatch):
    screen, calls = starts.screen, []
    monkeypatch.setattr(starts, "screen", lambda *a, **k: calls.append(a) or screen(*a, **k))

    def model():
        sample("field", dist.Normal(sample("mean", dist.Normal())).expand([40]))

    assert not fit(model, tuning=Tuning(RouteTuning(runs_for_a_trial=0))).diagnostics.hubs
    assert len(calls) == 1


def test_a_nested_fit_does_not_hide_that_starts_kept_finding_modes(monkeypatch):
    found = first_fit.fit_to_modes
    monkeypatch.setattr(
        first_fit, "fit_to_modes", lambda *args: found(*args).noting(more_modes=np.eye(2, 9))
    )

    def model():
        sample("field", dist.Normal(0, sample("scale", dist.LogNormal())).expand([8]))

    assert unreliable(model, match="new modes").diagnostics.hubs
