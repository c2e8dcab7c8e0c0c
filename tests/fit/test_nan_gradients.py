"""A gradient that is NaN at ordinary values is named at once, or else done without."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import stats

from numpyro_frflow import FRFlowWarning
from numpyro_frflow.compile.compiled import CompiledModel

from ..support import assert_law, fit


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


def test_no_chains_follow_one_that_holds_part_of_the_mass(recwarn):
    def skewed():
        x = sample("x", dist.Gumbel().expand([60]))
        factor("broken", 0 * jnp.where(x[0] < 2, jnp.sqrt(2 - x[0]), 0.0))

    flow = fit(skewed)
    assert "chains" not in {stage.name for stage in flow.diagnostics.stages}
    if flow.diagnostics.reliable:
        assert np.mean(flow.get_samples()["x"][:, 0] > 2) == pytest.approx(0.127, abs=0.03)
    else:
        assert "gradient is NaN" in str(recwarn.pop(FRFlowWarning).message)
