"""The group `predictions`."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from flax import linen
from numpyro import deterministic, factor, param, plate, prng_key, sample
from numpyro.contrib.control_flow import scan
from numpyro.contrib.module import flax_module

from numpyro_frflow import FRFlowWarning

from ..support import KEY, assert_moments, fit, regression, regression_data, regression_truth

pytestmark = pytest.mark.oldest_too

X, Y = regression_data()


def flat(group):
    return group.values.reshape(4000, *group.shape[2:])


@pytest.fixture(scope="module")
def flow():
    coords = {"row": [f"old {i}" for i in range(30)], "term": list("abc")}
    return fit(regression, X, Y, coords=coords, dims={"beta": ["term"]})


@pytest.mark.thorough
@pytest.mark.parametrize(
    "arguments",
    [
        (3 * X[:2],),
        (3 * X,),
        (3 * X[:5], Y[:5]),
        (pd.DataFrame(3 * X[:4], index=[7, 8, 9, 10]),),
    ],
    ids=["few rows", "as many rows", "with data", "a frame"],
)
def test_new_rows_follow_the_closed_form_and_lose_the_old_labels(flow, arguments):
    result, new = flow.add_predictions(KEY, *arguments), np.asarray(arguments[0])
    mean, covariance, _ = regression_truth(X, Y)
    assert result is flow.result and list(result.predictions.data_vars) == ["y"]
    assert list(result.predictions["y"].row) == list(range(len(new)))
    sd = np.sqrt(np.einsum("ij,jk,ik->i", new, covariance, new) + 0.25)
    assert_moments(flat(result.predictions["y"]), new @ mean, sd)
    assert result.log_likelihood["y"].row[0] == "old 0"


def schools(y=None, size=3, new=0):
    mean = sample("mean", dist.Normal(0, 5))
    with plate("school", size):
        effect = sample("effect", dist.Normal(mean))
        deterministic("lead", effect - mean)
        sample("y", dist.Normal(effect, 0.5), obs=y)
    if new:
        with plate("new_school", new):
            sample("new_effect", dist.Normal(mean))


def test_fitted_groups_keep_their_effects_and_labels_and_new_ones_are_drawn():
    flow = fit(schools, np.array([0.0, 3.0, 6.0]), coords={"school": list("abc")})
    found, posterior = flow.add_predictions(KEY, new=2).predictions, flow.result.posterior
    assert list(found.data_vars) == ["lead", "y", "new_effect"]
    assert list(found["y"].school) == list("abc") and found["new_effect"].dims[2] == "new_school"
    np.testing.assert_allclose(found["lead"], posterior["lead"], atol=1e-5)
    assert_moments(flat(found["y"] - posterior["effect"]), 0, 0.5)
    assert_moments(flat(found["new_effect"] - posterior["mean"]), 0, 1)
    with pytest.raises(ValueError, match=r"'effect' has shape \(3,\) in the fit, but \(1,\)"):
        flow.add_predictions(KEY, size=1)


@pytest.mark.parametrize("likelihood", [dist.Normal, dist.BernoulliLogits])
def test_an_unknown_group_is_refused_unless_the_model_provides_for_it(likelihood):
    def model(group, y=None, has_default=False):
        effect = sample("effect", dist.Normal().expand([3]))[group]
        sample("y", likelihood(jnp.where(has_default & (group > 2), 0, effect)), obs=y)

    flow = fit(model, np.arange(3), np.ones(3))
    flow.add_predictions(KEY, np.array([2, -3]))
    flow.add_predictions(KEY, np.array([0, 3]), has_default=True)
    with pytest.raises(ValueError, match=r"'y' depends on an index that is out of.*new group"):
        flow.add_predictions(KEY, np.array([0, 3]))


def test_a_longer_scan_is_a_forecast():
    def model(steps, y=None):
        states = scan(lambda x, _: (sample("state", dist.Normal(x)),) * 2, 0.0, None, steps)[1]
        deterministic("path", states)
        sample("y", dist.Normal(states, 0.1), obs=y)

    flow = fit(model, 3, np.array([1.0, 2.0, 3.0]))
    path = flat(flow.add_predictions(KEY, 5).predictions["path"])
    states = flow.get_samples()["state"]
    np.testing.assert_array_equal(path[:, :3], states)
    assert_moments(path[:, 3:] - states[:, 2:], 0, np.sqrt([1, 2]))
    with pytest.raises(ValueError, match="'state' has shape"):
        flow.add_predictions(KEY, 2)


def test_the_class_of_a_row_is_drawn_anew_and_a_shared_one_is_kept():
    def model(y=None):
        sign = 2 * sample("sign", dist.Bernoulli(0.5)) - 1
        with plate("row", 4):
            far = sample("far", dist.Bernoulli(0.5))
            sample("y", dist.Normal(sign * (10 + 10 * far)), obs=y)

    found = fit(model, np.full(4, 20.0)).add_predictions(KEY).predictions
    assert list(found.data_vars) == ["far", "y"]
    assert_moments(flat(found["y"]), 15, 26**0.5)


def test_a_model_with_nothing_to_predict_says_so():
    flow = fit(lambda: factor("fit", -(sample("x", dist.Normal()) ** 2)))
    with pytest.raises(ValueError, match="nothing to predict"):
        flow.add_predictions(KEY)


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_a_models_own_key_is_fresh_in_each_draw_but_its_modules_stay_the_same():
    def model(y=None):
        net = flax_module("net", linen.Dense(1), input_shape=(2,))
        deterministic("weights", net(jnp.ones(2)) + param("own", jax.random.normal(prng_key())))
        deterministic("noise", jax.random.normal(prng_key()))
        scan(
            lambda *_: (None, deterministic("steps", jax.random.normal(prng_key()))), None, None, 2
        )
        sample(
            "y",
            dist.Normal(sample("mu", dist.Normal(0, 0.01)) + jax.random.normal(prng_key())),
            obs=y,
        )

    with pytest.warns(FRFlowWarning, match="stays fixed"):
        flow = fit(model, 0.0)
    weights = flow.get_samples()["weights"]
    for group in flow.add_predictions(KEY).predictions, flow.add_prior(KEY).prior:
        np.testing.assert_allclose(flat(group["weights"]), weights, rtol=1e-5)
        assert_moments(np.c_[flat(group["noise"]), flat(group["steps"])], 0, 1)
    assert_moments(flat(flow.add_posterior_predictive(KEY).posterior_predictive["y"]), 0, 2**0.5)
