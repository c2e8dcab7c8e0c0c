"""A gradient that is NaN at ordinary values is named at once, or else done without."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import factor, sample
from scipy import stats

from numpyro_frflow.compile.compiled import CompiledModel

from ..support import assert_law, fit, unreliable


def with_nan_beyond(edge, size):
    """The posterior is N(3, 0.1) in each coordinate, whose mean passes the `edge` on the way."""
    x = sample("x", dist.Normal().expand([size]))
    factor("to_three", (dist.Normal(3, 0.1).log_prob(x) - dist.Normal().log_prob(x)).sum())
    factor("broken", 0 * jnp.where(x.mean() < edge, jnp.sqrt(edge - x.mean()), 0.0))


def test_one_that_bars_the_way_to_the_mass_is_refused_after_one_round(monkeypatch):
    calls, potential = [], CompiledModel.potential
    monkeypatch.setattr(CompiledModel, "potential", lambda *a: calls.append(0) or potential(*a))
    with pytest.raises(ValueError, match=r"gradient in site 'x' is NaN.*odeint"):
        fit(with_nan_beyond, 1.0, 40)
    assert len(calls) < 200


def test_a_small_model_then_does_without_it():
    assert_law(fit(with_nan_beyond, 1.0, 5).get_samples()["x"], stats.norm(3, 0.1))


def test_one_that_holds_part_of_the_mass_is_named_before_the_chains_and_after():
    def skewed():
        x = sample("x", dist.Gumbel().expand([60]))
        factor("broken", 0 * jnp.where(x[0] < 2, jnp.sqrt(2 - x[0]), 0.0))

    with pytest.warns(RuntimeWarning, match=r"'x' is NaN.*chains may fail"):
        flow = unreliable(skewed, match="not reliable: the gradient is NaN")
    assert flow.diagnostics.num_gradient_evals < 150_000


@pytest.mark.thorough
def test_an_ode_whose_adjoint_blows_up_is_refused_on_the_first_back_end():
    times, rng = jnp.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24]), np.random.default_rng(0)

    def slopes(amounts, _, absorption, capacity):
        absorbed = absorption * amounts[0]
        return jnp.stack([-absorbed, absorbed - capacity * amounts[1] / (8 + amounts[1])])

    def curves(logs):
        doses = jnp.zeros((2, 17)).at[0].set(10)
        return odeint(slopes, doses, times, *jnp.exp(logs), rtol=1e-5, atol=1e-5, mxstep=1000)[
            1:, 1
        ]

    def model(y):
        logs = sample("logs", dist.Normal(np.array([[1], [0.3]]), 0.5).expand([2, 17]))
        sample("y", dist.Normal(curves(logs), 0.2), obs=y)

    y = rng.normal(curves(rng.normal([[1], [0.3]], 0.4, (2, 17))), 0.2)
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=r"NaN.*odeint"):
        fit(model, y)
