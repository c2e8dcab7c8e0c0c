"""A point at which a solver stalls or raises neither hangs a fit nor ends it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpyro import sample
from scipy import integrate, stats

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.compile.guards import FEW_ITERATIONS

from ..support import KEY, assert_law, assert_moments, fit, grid_moments

DAYS, START = np.arange(15.0), np.array([762, 1]) / 763


def rates(z, b, g):
    return -b * z[0] * z[1], b * z[0] * z[1] - g * z[1]


def by_odeint(b, g):
    return odeint(lambda z, t: jnp.stack(rates(z, b, g)), START, DAYS, rtol=1e-6, atol=1e-6)


def by_diffrax(b, g):
    term = diffrax.ODETerm(lambda t, z, _: jnp.stack(rates(z, b, g)))
    options = {
        "saveat": diffrax.SaveAt(ts=DAYS),
        "stepsize_controller": diffrax.PIDController(1e-5, 1e-6),
    }
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 14, 0.1, jnp.asarray(START), **options).ys


def infected(b, g):
    """By SciPy, for whole grids of rates."""

    def field(t, z):
        return np.ravel(rates(z.reshape(2, -1), np.ravel(b), np.ravel(g)))

    start = np.repeat(START, np.size(b))
    path = integrate.solve_ivp(field, (0, 14), start, t_eval=DAYS[1:], rtol=1e-9, atol=1e-12).y
    return 763 * path[np.size(b) :].reshape(*np.shape(b), -1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solve", "spread"),
    [pytest.param(by_odeint, 3, marks=pytest.mark.slow), (by_odeint, 10), (by_diffrax, 1)],
)
def test_an_epidemic_with_vague_priors(solve, spread):
    def model(y):
        b, g = (sample(name, dist.LogNormal(0, spread)) for name in "bg")
        sample("y", dist.Poisson(jnp.maximum(763 * solve(b, g)[1:, 1], 1e-6)), obs=y)

    y = np.random.default_rng(0).poisson(infected(1.7, 0.5))
    b, g = np.meshgrid(np.linspace(1.6, 1.85, 60), np.linspace(0.43, 0.57, 60))
    log_density = stats.poisson(infected(b, g)).logpmf(y).sum(-1)
    log_density += stats.lognorm(spread).logpdf([b, g]).sum(0)
    assert_moments(fit(model, y).get_samples()["b"], *grid_moments(b, log_density))


def count_to(end):
    return jax.lax.while_loop(lambda x: x < end, lambda x: x + 1, 0.0)


def stalling(x, limit):
    return x + 0 * count_to(jnp.where(x > limit, jnp.inf, 1))


def raising(x, limit):
    def simulate(x):
        if x > limit:
            raise ArithmeticError("did not converge")
        return x

    return jax.pure_callback(simulate, jax.ShapeDtypeStruct((), x.dtype), x)


def fragile(solve, limit):
    def model(y):
        sample("y", dist.Normal(solve(sample("x", dist.Normal()), limit), 0.1), obs=y)

    return model


@pytest.mark.parametrize("solve", [stalling, pytest.param(raising, marks=pytest.mark.slow)])
def test_failures_far_from_the_posterior_cost_nothing(solve, caplog):
    flow = fit(fragile(solve, 0.8), 0.0)
    assert_law(flow.get_samples()["x"], stats.norm(0, 101**-0.5))
    assert not caplog.records


@pytest.mark.thorough
def test_failures_in_one_data_set_do_not_reach_another():
    result = FRFlow(fragile(raising, 0.8), progress_bar=False).run_many(KEY, np.array([0.0, -1]))
    draws = result.posterior["x"].values.reshape(-1, 2)
    assert_law(draws, stats.norm([0, -1 / 1.01], 101**-0.5))


@pytest.mark.parametrize("solve", [stalling, pytest.param(raising, marks=pytest.mark.slow)])
def test_failures_that_cut_the_posterior_short_are_reported(solve):
    with pytest.warns(FRFlowWarning, match="raises or gives NaN.*'x'.*more steps"):
        fit(fragile(solve, 0.22), 0.0, correction=None, num_components=1)


@pytest.mark.parametrize("limit", [0.05, -np.inf])
def test_a_loop_may_be_long_where_the_posterior_is(limit):
    def slow(x, limit):
        return x + 0 * count_to(jnp.where(x > limit, FEW_ITERATIONS + 1, 1))

    assert_law(fit(fragile(slow, limit), 0.0).get_samples()["x"], stats.norm(0, 101**-0.5))


def test_a_loop_may_be_long_in_the_gradient_alone():
    slow = jax.custom_vjp(lambda x: x + 0 * count_to(x))
    slow.defvjp(lambda x: (x, x), lambda x, dx: (dx + 0 * count_to(FEW_ITERATIONS + 1 + x**2),))
    flow = fit(fragile(lambda x, _: slow(x), 0), 0.0, estimator="gradient")
    assert_law(flow.get_samples()["x"], stats.norm(0, 101**-0.5))


@pytest.mark.oldest_too
@pytest.mark.parametrize(
    ("solve", "cause"), [(stalling, "100,000 iterations"), (raising, "did not converge")]
)
def test_a_solver_that_always_fails_is_explained(solve, cause):
    with pytest.raises(ValueError, match=cause):
        fit(fragile(solve, -np.inf), 0.0)


def test_an_interrupt_inside_a_callback_is_an_interrupt():
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(fragile(lambda x, _: jax.pure_callback(interrupted, jax.typeof(x), x), 0), 0.0)
