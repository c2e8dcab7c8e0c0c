"""A gradient that is NaN at ordinary values is named at once, or else done without."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest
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
