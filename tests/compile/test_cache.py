"""A compiled function is reused whenever it is the right one, and never otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import sample

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.backend import Backend
from numpyro_frflow.compile.compiled import CompiledModel
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model

from ..support import KEY, assert_law, fit, normal_mean, normal_mean_truth

pytestmark = pytest.mark.oldest_too


def squares(y, mu):
    return -((y - mu) ** 2).sum() / 2


def by_jvp(y):
    function = jax.custom_jvp(lambda mu: squares(y, mu))
    function.defjvp(lambda mu, step: (function(*mu), (y - mu[0]).sum() * step[0]))
    return function


def by_jvps(y):
    function = jax.custom_jvp(lambda mu: squares(y, mu))
    function.defjvps(lambda step, _, mu: (y - mu).sum() * step)
    return function


def by_vjp(y):
    function = jax.custom_vjp(lambda mu: squares(y, mu))
    function.defvjp(lambda mu: (function(mu), mu), lambda mu, step: ((y - mu).sum() * step,))
    return function


def by_vmap(y):
    function = jax.custom_batching.custom_vmap(lambda mu: squares(y, mu))
    function.def_vmap(lambda size, _, mu: (jax.vmap(lambda mu: squares(y, mu))(mu), True))
    outer = jax.custom_jvp(lambda mu: function(mu))
    outer.defjvps(lambda step, _, mu: (y - mu).sum() * step)
    return outer


def by_ode(y):
    def solve(mu):
        return odeint(lambda z, t, mu: squares(y, mu), 0.0, jnp.arange(2.0), mu)[1]

    return solve


def in_scan(y):
    return lambda mu: jax.lax.scan(lambda c, _: (by_jvp(y)(c), None), mu, length=1)[0]


def likelihood_model(make):
    return lambda y: numpyro.factor("y", make(y)(sample("mu", dist.Normal(0, 2))))


@pytest.mark.parametrize(
    "make", [by_jvp, by_jvps, by_vjp, by_vmap, by_ode, in_scan, lambda y: by_jvp(jnp.abs(y))]
)
def test_a_rule_that_closes_over_the_data_gets_those_of_its_own_run(make):
    for y in np.array([[1.0, 2, 4], [5, 7, 6]]):
        traced = trace_model(likelihood_model(make), (y,), {}, np.random.default_rng(0))
        target = CompiledModel(traced, Placement(), "gradient", Backend("auto")).target()
        value, gradient, _ = target(np.array([[0.0], [1]]), 1)
        assert gradient[1, 0] == pytest.approx(3.25 - y.sum(), rel=1e-4)
        assert value[1] - value[0] == pytest.approx(1.625 - y.sum(), rel=1e-4)


def test_a_fit_with_such_a_rule_is_right_and_a_second_compiles_nothing(compilations):
    for y in np.random.default_rng(0).normal([[0], [5]], 1, (2, 25)):
        compilations.clear()
        assert_law(fit(likelihood_model(by_jvp), y).get_samples()["mu"], normal_mean_truth(y))
    assert not compilations


def test_such_a_rule_serves_run_many_and_a_jitted_update():
    flow, y = FRFlow(likelihood_model(by_jvp), progress_bar=False), np.array([[0.0, 1], [5, 7]])
    draws = flow.run_many(KEY, y).posterior["mu"].values
    assert_law(draws[..., 1].ravel(), normal_mean_truth(y[1]))
    state, update = flow.init(KEY, y[0]), jax.jit(lambda state: flow.update(state, y[1])[0])
    for _ in range(20):
        state = update(state)
    assert_law(state.approximation.sample(KEY, 4000), normal_mean_truth(y[1]))


def test_what_numpy_computes_from_the_data_is_not_compiled_in(compilations):
    def model(y):
        normal_mean(jnp.asarray(np.log(y)) - y.std())

    for y in np.random.default_rng(0).gamma(2, size=(2, 9)):
        compilations.clear()
        assert_law(fit(model, y).get_samples()["mu"], normal_mean_truth(np.log(y) - y.std()))
    assert not compilations


@pytest.mark.parametrize("as_argument", [False, True])
def test_an_array_that_is_refilled_is_read_afresh(as_argument):
    y = np.zeros(5)
    model, args = (normal_mean, [y]) if as_argument else (lambda: normal_mean(y), [])
    flow = fit(model, *args)
    y += 5
    flow.run(KEY, *args)
    assert_law(flow.get_samples()["mu"], normal_mean_truth(y))


def test_an_outdated_copy_that_jax_holds_is_never_fitted():
    y = np.zeros(5)
    holder = jax.make_jaxpr(lambda x: x + y)(0.0)
    y += 5
    assert not holder.consts[0].any()
    assert_law(fit(normal_mean, y).get_samples()["mu"], normal_mean_truth(y))
    with pytest.raises(ValueError, match=r"y = y.copy\(\)"):
        fit(lambda: normal_mean(y))
