"""Predictions where a latent has an entry for each row, and the labels of new rows."""

import contextlib

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, plate, sample

from ..support import KEY, assert_moments, fit
from .test_new_groups import predict

X = np.linspace(0, 7, 8)
Y = X + np.random.default_rng(0).normal(0, 3, 8)


def rows(x, has_plate):
    return plate("row", len(x)) if has_plate else contextlib.nullcontext()


def overdispersed(x, y=None, form="plate", shift=0.0):
    mean = sample("slope", dist.Normal()) * x + shift
    with rows(x, form != "no plate"):
        if form == "centred":
            own = sample("own", dist.Normal(mean, 3))
        else:
            own = mean + 3 * sample("own", dist.Normal().expand([len(x)]))
        sample("y", dist.Normal(own, 0.1), obs=y)


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize("form", ["plate", "no plate", "centred"])
def test_a_rows_own_noise_is_drawn_anew_for_other_rows_alone(form):
    flow = fit(overdispersed, X, Y, form)
    slope = flow.get_samples()["slope"][:, None]
    for new in X[::-1], X[:1], np.linspace(0, 7, 20):
        assert_moments(predict(flow, new, None, form)["y"] - slope * new, 0, 3)
    longer = predict(flow, np.r_[X, 9], None, form)["y"]
    assert_moments(longer[:, :8], Y, 0.02**0.5)
    assert_moments(longer[:, 8] - 9 * slope[:, 0], 0, 3)


def test_rows_are_the_fitted_ones_if_their_arguments_or_their_labels_say_so():
    names = list("abcdefgh")
    flow = fit(overdispersed, X, Y, coords={"row": names})
    assert_moments(predict(flow, X, None, "plate", 5.0)["y"], Y + 5, 0.02**0.5)
    same = flow.add_predictions(KEY, X + 1, new_coords={"row": names}).predictions["y"]
    assert_moments((same - flow.result.posterior["slope"]).values.reshape(-1, 8), Y, 0.02**0.5)
    others = flow.add_predictions(KEY, X, new_coords={"row": names[::-1]}).predictions["y"]
    assert others.std(("chain", "draw")).min() > 2.8
    first = flow.add_predictions(KEY, X[:2], new_coords={"row": names[:2]}).predictions["y"]
    assert_moments(first.values.reshape(-1, 2), Y[:2], 0.02**0.5)
    assert list(flow.add_predictions(KEY, X + 1).predictions.row) == list(range(8))


def test_a_covariate_that_is_measured_with_error_is_not_inherited():
    def model(measured, y=None):
        with plate("row", len(measured)):
            x = sample("x", dist.Normal(0, 5))
            sample("measured", dist.Normal(x, 0.1), obs=measured)
            sample("y", dist.Normal(x, 3), obs=y)

    flow = fit(model, X, Y)
    assert_moments(predict(flow, X)["y"], X, 3)
    for new in X[::-1], X[4:]:
        with pytest.raises(ValueError, match=r"'x'.*ignore the new data at site 'measured'"):
            flow.add_predictions(KEY, new)


def kernel(x):
    return jnp.exp(-((x[:, None] - x) ** 2) / 2) + 1e-2 * jnp.eye(len(x))


def process(x, y=None, form="plate"):
    if form == "joint":
        f = sample("f", dist.MultivariateNormal(0, kernel(x)))
    elif form == "two outputs":
        z = sample("f", dist.Normal().expand([len(x)]))
        f = jnp.linalg.cholesky(kernel(x)) @ z + jnp.zeros((2, 1))
    else:
        with rows(x, form == "plate"):
            f = jnp.linalg.cholesky(kernel(x)) @ sample("f", dist.Normal().expand([len(x)]))
    with rows(x, form == "plate"):
        sample("y", dist.Normal(f, 0.3), obs=y)


@pytest.mark.thorough
@pytest.mark.parametrize("form", ["plate", "no plate", "joint", "two outputs"])
def test_a_gaussian_process_on_another_grid_is_refused(form):
    flow = fit(process, X, np.sin(X) + np.zeros((2, 1) if form == "two outputs" else 1), form)
    for grid in X / 2, np.linspace(0, 7, 20), np.array([1.0, 1.5, 4.0]):
        with pytest.raises(ValueError, match=r"'f' has an entry for each row.*bear on each other"):
            flow.add_predictions(KEY, grid, None, form)
    assert np.abs(predict(flow, X, None, form)["y"].mean(0) - np.sin(X)).max() < 0.15


@pytest.mark.thorough
def test_a_process_on_a_grid_that_goes_on_is_conditional_on_the_fit():
    flow, grid = fit(process, X, np.sin(X)), np.r_[X, 6.5]
    weights = np.linalg.solve(kernel(X) + 0.09 * np.eye(8), kernel(grid)[:8, 8])
    sd = np.sqrt(1.01 + 0.09 - weights @ kernel(grid)[:8, 8])
    assert_moments(predict(flow, grid)["y"][:, 8], weights @ np.sin(X), sd)
    assert np.abs(predict(flow, X[:3])["y"].mean(0) - np.sin(X[:3])).max() < 0.15


def test_a_process_over_places_that_the_rows_look_up_is_refused_on_other_places():
    def model(x, place, y=None):
        f = jnp.linalg.cholesky(kernel(x)) @ sample("f", dist.Normal().expand([len(x)]))
        sample("y", dist.Normal(f[place], 0.3), obs=y)

    flow = fit(model, X, place := np.arange(16) // 2, np.sin(X)[place], num_samples=40)
    with pytest.raises(ValueError, match="'f' cannot grow"):
        flow.add_predictions(KEY, np.linspace(0, 7, 20), np.arange(20))


def test_groups_and_coefficients_that_are_as_many_as_the_rows_stay():
    def model(x, group, y=None):
        effect = sample("effect", dist.Normal(0, 3).expand([3]))
        terms = sample("terms", dist.Normal().expand([3]))
        mean = deterministic("mean", effect[group] + x[:, None] ** np.arange(3) @ terms)
        sample("y", dist.Normal(mean), obs=y)

    flow = fit(model, X[:3], np.arange(3), Y[:3])
    draws = flow.get_samples()
    expected = draws["effect"] + draws["terms"].sum(1, keepdims=True)
    np.testing.assert_allclose(predict(flow, np.ones(3), np.arange(3))["mean"], expected, atol=1e-4)


TIME, DOSE = np.array([1.0, 2, 4, 12]), np.array([1.0, 2, 3])


def decay(time, dose, y=None, delay=0.0):
    with plate("subject", len(dose)):
        rate = sample("rate", dist.LogNormal(-2, 0.3))
    sample("y", dist.Normal(dose[:, None] * jnp.exp(-rate[:, None] * (time + delay)), 0.1), obs=y)


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize("hours", [TIME, ["1h", "2h", "4h", "12h"]], ids=["argument", "text"])
def test_new_times_never_carry_the_fitted_labels(hours):
    labels = {"coords": {"hour": hours, "subject": list("abc")}, "dims": {"y": ["subject", "hour"]}}
    flow = fit(decay, TIME, DOSE, DOSE[:, None] * np.exp(-TIME / 8), num_samples=40, **labels)

    def hours_of(*args, **kwargs):
        found = flow.add_predictions(KEY, *args, **kwargs).predictions
        assert list(found.data_vars) == ["y"] and list(found.subject) == list("abc")
        return list(found.hour.values)

    assert hours_of(TIME, 2 * DOSE) == list(hours)
    assert hours_of(2 * TIME, DOSE) == list(2 * TIME if hours is TIME else range(4))
    assert hours_of(TIME, DOSE, delay=4.0) == list(TIME if hours is TIME else range(4))
    assert hours_of(TIME[:2], DOSE, new_coords={"hour": ["x", "y"]}) == ["x", "y"]
