"""Predictions for a plate that has grown, against the prior given each draw."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

from ..support import KEY, assert_moments, fit

GROUP = np.repeat(np.arange(4), 3)
Y = np.random.default_rng(0).normal(2.0 * GROUP, 0.5)


def predict(flow, *args):
    found = flow.add_predictions(KEY, *args).predictions
    return {name: own.values.reshape(4000, *own.shape[2:]) for name, own in found.data_vars.items()}


def intercepts(group, count, y=None):
    mean, scale = sample("mean", dist.Normal(0, 5)), sample("scale", dist.LogNormal(0.5, 0.2))
    with plate("group", count):
        effect = sample("effect", dist.Normal(mean, scale))
    with plate("row", len(group)):
        sample("y", dist.Normal(effect[group], 0.5), obs=y)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "model",
    [intercepts, handlers.reparam(intercepts, {"effect": LocScaleReparam(0)})],
    ids=["centred", "non-centred"],
)
@pytest.mark.oldest_too
def test_fitted_entries_stay_and_the_rows_of_a_new_group_share_its_effect(model):
    flow = fit(model, GROUP, 4, Y, coords={"group": list("abcd")})
    found, fitted = predict(flow, np.array([1, 4, 4, 5]), 6), flow.get_samples()
    np.testing.assert_allclose(found["effect"][:, :4], fitted["effect"], atol=1e-5)
    standard = (found["effect"][:, 4:] - fitted["mean"][:, None]) / fitted["scale"][:, None]
    assert_moments(standard, 0, 1)
    assert abs(np.corrcoef(standard.T)[0, 1]) < 0.06
    assert_moments(found["y"] - found["effect"][:, [1, 4, 4, 5]], 0, 0.5)
    assert list(flow.result.predictions["effect"].group) == [*"abcd", "new 0", "new 1"]
    assert list(flow.result.posterior["effect"].group) == list("abcd")


@pytest.mark.oldest_too
def test_the_new_inputs_are_kept_and_replaced():
    flow = fit(intercepts, GROUP, 4, Y, num_samples=400)
    for group in (np.array([0, 4, 4]), np.array([2])):
        (inputs,) = flow.add_predictions(KEY, group, 5).predictions_constant_data.data_vars.values()
        assert inputs.dims == ("row",) and inputs.values.tolist() == group.tolist()


COVARIANCE = np.array([[1.0, 0.8], [0.8, 1.0]])


def slopes(group, count, y=None):
    mean = sample("mean", dist.Normal(0, 3).expand([2]).to_event(1))
    with plate("group", count):
        effect = sample("effect", dist.MultivariateNormal(mean, COVARIANCE))
    sample("y", dist.Normal(effect[group].sum(1), 0.5), obs=y)


def slopes_by_a_matrix(group, count, y=None):
    mean = sample("mean", dist.Normal(0, 3).expand([2]).to_event(1))
    z = sample("z", dist.Normal().expand([2, count]).to_event(2))
    effect = deterministic("effect", mean + (np.linalg.cholesky(COVARIANCE) @ z).T)
    sample("y", dist.Normal(effect[group].sum(1), 0.5), obs=y)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [slopes, slopes_by_a_matrix])
def test_the_effects_of_a_new_group_are_correlated(model):
    flow = fit(model, GROUP, 4, Y)
    found, fitted = predict(flow, np.array([4]), 5)["effect"], flow.get_samples()
    np.testing.assert_allclose(found[:, :4], fitted["effect"], atol=1e-5)
    np.testing.assert_allclose(np.cov((found[:, 4] - fitted["mean"]).T), COVARIANCE, atol=0.08)


def test_a_new_class_follows_its_school_whether_that_is_new_or_not():
    def model(school, count, y=None):
        with plate("school", count):
            level = sample("level", dist.Normal(0, 3))
        with plate("class", len(school)):
            sample("y", dist.Normal(sample("effect", dist.Normal(level[school])), 0.5), obs=y)

    flow = fit(model, GROUP, 4, Y)
    found = predict(flow, np.r_[GROUP, 3, 4], 5)
    assert_moments(found["effect"][:, 12:] - found["level"][:, 3:], 0, 1)
    assert_moments(found["level"][:, 4], 0, 3)


@pytest.mark.oldest_too
def test_a_scan_grows_in_time_and_in_groups_at_once():
    def model(steps, count, y=None):
        def step(last, _):
            with plate("series", count):
                return (sample("state", dist.Normal(last)),) * 2

        sample("y", dist.Normal(scan(step, jnp.zeros(count), None, steps)[1], 0.1), obs=y)

    flow = fit(model, 3, 2, Y[:6].reshape(3, 2))
    states = predict(flow, 4, 3)["state"]
    np.testing.assert_array_equal(states[:, :3, :2], flow.get_samples()["state"])
    assert_moments(states[:, :, 2], 0, np.sqrt([1, 2, 3, 4]))
    assert_moments(states[:, 3] - states[:, 2], 0, 1)


def softly_summed(count):
    effect = sample("effect", dist.Normal().expand([count]))
    factor("zero", dist.Normal(0, 0.1).log_prob(effect.sum()))
    return effect


def softly_observed(count):
    effect = sample("effect", dist.Normal().expand([count]))
    sample("zero", dist.Normal(effect.sum(), 0.1), obs=0.0)
    return effect


def centred_by_hand(count):
    effect = sample("effect", dist.Normal().expand([count]))
    return effect - effect.mean()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("effects", "reason"),
    [
        (lambda n: sample("effect", dist.ZeroSumNormal(1.0, (n,))), "ZeroSumNormal draws those"),
        (lambda n: sample("effect", dist.Dirichlet(np.ones(n))), "Dirichlet draws those"),
        (lambda n: sample("effect", dist.Normal().expand([n]).mask(False)), "improper prior"),
        (softly_summed, "'zero' is a part of the prior"),
        (softly_observed, "'zero' is a part of the prior"),
    ],
)
def test_a_site_that_cannot_grow_is_refused(effects, reason):
    def model(group, count, y=None):
        sample("y", dist.Normal(effects(count)[group], 0.5), obs=y)

    flow = fit(model, GROUP, 4, Y / 10, num_samples=400)
    with pytest.raises(ValueError, match=f"'effect'.*{reason}"):
        flow.add_predictions(KEY, np.array([4]), 5)


@pytest.mark.thorough
def test_contrasts_and_sums_of_steps_may_grow():
    def matches(home, away, count, y=None):
        skill = sample("skill", dist.Normal().expand([count]))
        sample("y", dist.Normal(skill[home] - skill[away], 0.5), obs=y)

    flow = fit(matches, GROUP, np.roll(GROUP, 3), 4, Y / 5)
    found = predict(flow, np.array([0, 3, 4]), np.array([4, 4, 3]), 5)
    assert_moments(found["y"][:, 0] - found["skill"][:, 0], 0, 1.25**0.5)

    def walk(count, y=None):
        sample("y", dist.Normal(sample("step", dist.Normal().expand([count])).cumsum(), 0.5), obs=y)

    flow = fit(walk, 12, Y)
    assert_moments(predict(flow, 14)["y"][:, -1] - flow.get_samples()["step"].sum(1), 0, 1.5)


def by_halves(count):
    z = sample("effect", dist.Normal().expand([2 * count]))
    return z[:count] + z[count:] / 2


def summing_to_zero(count):
    raw = sample("effect", dist.Normal().expand([count - 1]))
    return jnp.append(raw, -raw.sum())


def shares(count):
    raw = sample("effect", dist.LogNormal().expand([count]))
    return raw / raw.sum()


TANGLED = [
    by_halves,
    summing_to_zero,
    shares,
    centred_by_hand,
    lambda n: sample("effect", dist.Normal().expand([2 * n])).reshape(2, n)[1],
    lambda n: sample("effect", dist.Normal().expand([n]))[::-1],
    lambda n: sample("effect", dist.Normal().expand([n])) / n**0.5,
]


def in_pairs(count):
    return sample("effect", dist.Normal().expand([2 * count])).reshape(count, 2).sum(1)


def in_form(form, effects):
    """A model, its arguments in the fit, and those with a fifth group."""

    def counted(group, count, y=None):
        sample("y", dist.Normal(effects(count)[group], 0.5), obs=y)

    def from_a_frame(table):
        group = table["group"].to_numpy()
        counted(group, group.max() + 1, table["y"].to_numpy() if "y" in table else None)

    def wide(dose, time, y=None):
        sample("y", dist.Normal((effects(len(dose)) + dose)[:, None] + time, 0.5), obs=y)

    new, y = np.array([4, 3]), Y / 10
    return {
        "counted": (counted, (GROUP, 4, y), (new, 5)),
        "frame": (
            from_a_frame,
            (pd.DataFrame({"group": GROUP, "y": y}),),
            (pd.DataFrame({"group": new}),),
        ),
        "wide": (wide, (np.zeros(4), np.zeros(3), y.reshape(4, 3)), (np.ones(5), np.ones(2))),
    }[form]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("form", "effects"),
    [("counted", own) for own in TANGLED]
    + [(f, own) for f in ("frame", "wide") for own in TANGLED[:2]],
)
def test_growth_that_changes_a_fitted_group_is_refused(form, effects):
    model, fitted, new = in_form(form, effects)
    with pytest.raises(ValueError, match=r"'effect' cannot grow.*changes the fitted groups"):
        fit(model, *fitted, num_samples=40).add_predictions(KEY, *new)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["counted", "frame", "wide"])
def test_a_vector_that_is_reshaped_by_group_may_grow(form):
    model, fitted, new = in_form(form, in_pairs)
    flow = fit(model, *fitted)
    found = predict(flow, *new)["y"]
    fourth, fifth = (found[:, 3:, 0] - 2).T if form == "wide" else found.T[::-1]
    assert_moments(fourth - flow.get_samples()["effect"][:, 6:].sum(1), 0, 0.5)
    assert_moments(fifth, 0, 1.5)


def test_new_groups_and_rows_take_the_labels_that_are_given():
    flow = fit(intercepts, GROUP, 4, Y, coords={"group": list("abcd")}, num_samples=40)

    def labelled(**new_coords):
        return flow.add_predictions(KEY, np.array([4, 0]), 5, new_coords=new_coords).predictions

    for groups in ["e"], list("abcde"):
        found = labelled(group=groups, row=["x", "y"])
        assert "".join([*found["effect"].group.values, *found["y"].row.values]) == "abcdexy"
    for bad, message in (
        ({"group": list("eabcd")}, "'effect'.*other labels"),
        ({"row": ["x"]}, "'row' 1 labels, but it has 2"),
        ({"rows": ["x", "y"]}, r"\['rows'\].*'row'"),
    ):
        with pytest.raises(ValueError, match=message):
            labelled(**bad)


def test_a_factor_ties_groups_that_are_the_rows_too():
    def model(x, y=None):
        with plate("row", len(x)):
            effect = sample("effect", dist.Normal())
            sample("y", dist.Normal(effect + x), obs=y)
        factor("smooth", -(jnp.diff(effect) ** 2).sum() - effect[-1] ** 2)

    with pytest.raises(ValueError, match="'smooth' is a part of the prior"):
        fit(model, np.arange(12.0), Y, num_samples=40).add_predictions(KEY, np.arange(14.0))
