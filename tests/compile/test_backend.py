"""Which back end a fit takes, and that a slip in the vector one never reaches the user."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample

from numpyro_frflow import FRFlow
from numpyro_frflow.compile import cache, in_lanes
from numpyro_frflow.compile.cache import forget_all
from numpyro_frflow.compile.in_lanes import InLanes
from numpyro_frflow.compile.vector import Machine

from ..support import KEY, assert_regression, fit, regression, regression_data

pytestmark = pytest.mark.oldest_too
DATA = regression_data()


def test_both_back_ends_give_one_posterior_and_say_why_they_ran(tmp_path):
    for backend, said in ("auto", "vector: the model runs on a CPU"), ("xla", 'xla: backend="xla"'):
        fit(regression, *DATA, backend=backend).save(tmp_path / "fit.npz")
        flow = FRFlow.load(tmp_path / "fit.npz", regression)
        assert flow.diagnostics.backend.startswith(said)
        flow.refit(KEY, *DATA)
        assert flow.diagnostics.backend.startswith(said)
        assert_regression(flow.get_samples()["beta"], *DATA)


def through(function):
    return lambda: sample("y", dist.Normal(function(sample("x", dist.Normal()))), obs=0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(jnp.r_[x, 20]))[0], "eigenvectors of eigh"),
        (lambda x: jax.pure_callback(np.positive, jax.typeof(x), x), "primitive pure_callback"),
        (lambda x: x * jnp.linalg.cholesky(jnp.eye(90) + 1e-9 * x**2)[0, 0], "large dense algebra"),
    ],
)
def test_xla_takes_what_the_vector_back_end_does_not(function, reason):
    flow = fit(through(function), num_samples=400)
    assert flow.diagnostics.backend.startswith("xla") and reason in flow.diagnostics.backend
    assert flow.get_samples()["x"].mean() == pytest.approx(0.25, abs=0.1)


def test_a_back_end_that_cannot_be_had_is_refused():
    with pytest.raises(ValueError, match=r'backend="vector" cannot be used, since.*eigh'):
        fit(through(lambda x: jnp.linalg.eigvalsh(x * jnp.eye(2))[0]), backend="vector")
    with pytest.raises(ValueError, match="backend must be one of"):
        FRFlow(regression, backend="simd")


def test_a_compiler_that_raises_costs_no_fit(monkeypatch):
    monkeypatch.setattr(cache, "_cache", type(cache._cache)())
    monkeypatch.setattr(in_lanes, "compile_jaxpr", lambda *_: 1 / 0)
    flow = fit(regression, *DATA)
    assert "ZeroDivisionError" in flow.diagnostics.backend
    assert_regression(flow.get_samples()["beta"], *DATA)


def test_new_data_of_the_same_shapes_compile_nothing(monkeypatch, compilations):
    fit(regression, *DATA)
    compilations.clear()
    monkeypatch.setattr(in_lanes, "compile_jaxpr", None)
    flow = fit(regression, *(data := regression_data(seed=1)))
    assert flow.diagnostics.backend.startswith("vector") and not compilations
    assert_regression(flow.get_samples()["beta"], *data)


def ridge():
    x = sample("x", dist.Normal().expand([12]))
    deterministic("total", sample("z", dist.Normal(x**2, 0.3)).sum())


def slipping(monkeypatch, is_hit, spoil):
    """Let the compiled functions of some names give wrong outputs."""
    call = InLanes.__call__

    def spoilt(self, *inputs, pick=lambda found: found):
        found = call(self, *inputs)
        return pick(spoil(found) if is_hit(str(self.key[1])) else found)

    monkeypatch.setattr(InLanes, "__call__", spoilt)


def is_gradient(name):
    return name.startswith("(1,")


SLIPS = {
    "the gradient": (is_gradient, lambda f: (f[0], f[1] * [1, 1, 1.01], f[2])),
    "the log density": (is_gradient, lambda f: (1.01 * f[0], *f[1:])),
    "the log density$": (is_gradient, lambda f: (np.nan * f[0], *f[1:])),
    "the values of the sites": (
        "sites".__eq__,
        lambda f: f._replace(log_likelihood={"y": f.log_likelihood["y"][:, ::-1]}),
    ),
}


@pytest.mark.parametrize("what", SLIPS)
def test_a_slip_is_caught_and_gives_the_fit_of_xla(monkeypatch, what):
    slipping(monkeypatch, *SLIPS[what])
    with pytest.warns(RuntimeWarning, match="repeated on XLA"):
        flow = fit(regression, *DATA)
    assert flow.diagnostics.backend.endswith(f"failed its check on {what.rstrip('$')}")
    expected = fit(regression, *DATA, backend="xla").get_samples()
    np.testing.assert_array_equal(flow.get_samples()["beta"], expected["beta"])


def test_code_that_llvm_rejects_gives_the_fit_of_xla(monkeypatch):
    load = Machine.load
    monkeypatch.setattr(Machine, "load", lambda machine, text, _: load(machine, text + "}"))
    forget_all()
    with pytest.warns(RuntimeWarning, match="repeated on XLA.* its own code"):
        assert_regression(fit(regression, *DATA).get_samples()["beta"], *DATA)
    forget_all()


def test_a_slip_in_many_data_sets_is_caught(monkeypatch):
    slipping(monkeypatch, *SLIPS["the gradient"])
    stacks = [np.stack([own, own]) for own in DATA]
    with pytest.warns(RuntimeWarning, match="repeated on XLA"):
        result = FRFlow(regression, progress_bar=False).run_many(KEY, *stacks)
    assert_regression(result.posterior["beta"].values[:, :, 1].reshape(-1, 3), *DATA)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::numpyro_frflow.FRFlowWarning")
def test_a_slip_in_the_trajectories_alone_is_caught(monkeypatch):
    slipping(monkeypatch, lambda own: "leapfrog" in own, lambda f: f._replace(sums=1.01 * f.sums))
    with pytest.warns(RuntimeWarning, match="the log density in the chains"):
        assert fit(ridge, num_samples=400, transform=None).diagnostics.correction == "hmc"
