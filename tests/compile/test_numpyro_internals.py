"""Each private part of NumPyro that the package reads is still there, and means the same."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.contrib.funsor import config_enumerate, enum, log_density
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform
from numpyro.infer.reparam import CircularReparam, LocScaleReparam
from numpyro.primitives import Messenger

from numpyro_frflow.compile import numpyro_internals as internals

pytestmark = pytest.mark.oldest_too


def trace_of(model):
    return handlers.trace(handlers.seed(model, 0)).get_trace()


def step(carry, _):
    return carry, sample("inside", dist.Normal())


def series(**options):
    sample("outside", dist.Normal())
    scan(step, 0.0, jnp.zeros(3), **options)


class on_control_flow(Messenger):
    def __init__(self, fn, act):
        self.act = act
        super().__init__(fn)

    def process_message(self, msg):
        if msg["type"] == "control_flow":
            self.act(msg)


def test_a_scan_shows_its_arguments_and_its_history():
    seen = []

    def note(message):
        seen.extend([internals.ControlFlow.of(message), internals.scan_history(message)])

    trace_of(on_control_flow(lambda: series(reverse=True, length=3, history=2), note))
    (bodies, is_scan, xs, length, reverse), history = seen
    assert (bodies, is_scan, xs.shape, length, reverse, history) == (
        (step,),
        True,
        (3,),
        3,
        True,
        2,
    )


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (series, [0, 0, 0]),
        (lambda: cond(True, lambda _: step(0.0, 0)[1], lambda _: step(0.0, 0)[1], None), 0),
        (lambda: cond(False, lambda _: step(0.0, 0)[1], lambda _: step(0.0, 0)[1], None), 1),
    ],
)
def test_the_bodies_of_a_control_flow_can_be_replaced_in_order(model, expected):
    def number_the_bodies(message):
        flow = internals.ControlFlow.of(message)
        bodies = (handlers.condition(f, {"inside": 1.0 * i}) for i, f in enumerate(flow.bodies))
        flow._replace(bodies=tuple(bodies)).put_in(message)

    trace = trace_of(on_control_flow(model, number_the_bodies))
    np.testing.assert_array_equal(trace["inside"]["value"], expected)


def test_a_site_in_a_scan_knows_its_step_and_where_it_came_from():
    def its_step(site):
        if site["type"] == "sample":
            return -1.0 if internals.scan_step(site) is None else 1.0 * internals.scan_step(site)

    trace = trace_of(handlers.substitute(series, substitute_fn=its_step))
    assert (trace["outside"]["value"], trace["inside"]["value"].tolist()) == (-1, [0, 1, 2])
    assert internals.is_from_control_flow(trace["inside"])
    assert not internals.is_from_control_flow(trace["outside"])


@pytest.mark.thorough
def test_an_enumerated_trace_names_its_axes_and_its_unrolled_step():
    def advance(state, y):
        state = sample("z", dist.Bernoulli(0.3 + 0.4 * state))
        sample("y", dist.Normal(state), obs=y)
        return state, None

    model = enum(config_enumerate(lambda: scan(advance, 0, jnp.zeros(3))), -1)
    _, trace = log_density(model, (), {}, {})
    names, dims = internals.enumeration_dims(trace[internals.UNROLLED + "y"])
    assert names == {-1: internals.UNROLLED + "z"} and dims == {internals.UNROLLED + "z": -1}


def test_the_sites_that_numpyro_writes_have_the_known_names():
    @handlers.reparam(config={"angle": CircularReparam(), "effect": LocScaleReparam()})
    def model():
        sample("angle", dist.VonMises(0.0, 1.0))
        sample("effect", dist.Normal())
        sample("y", dist.Normal(), obs=0.0, obs_mask=jnp.array(True))

    names = "angle" + internals.UNWRAPPED_ANGLE, "effect" + internals.CENTRED
    trace = trace_of(handlers.substitute(model, {names[0]: 0.0}))
    assert {*names, "y" + internals.UNOBSERVED} <= trace.keys()


def test_a_module_has_the_known_sites():
    linen = pytest.importorskip("flax.linen")
    module = linen.BatchNorm(use_running_average=True)
    options = {"input_shape": (2, 1), "mutable": ["batch_stats"]}
    trace = trace_of(lambda: numpyro.contrib.module.flax_module("net", module, **options))
    assert trace.keys() == {"net" + internals.MODULE_PARAMS, "net" + internals.MODULE_STATE}


def test_a_distribution_shows_its_mask_and_whether_it_is_validated():
    assert internals.own_mask(dist.Normal().mask(False)) is False
    assert internals.own_mask(dist.Normal().mask(np.array([True, False]))).tolist() == [True, False]
    assert internals.own_mask(dist.Normal()) is None
    for validates in True, False:
        assert internals.validates_arguments(dist.Normal(validate_args=validates)) is validates


def test_distributions_can_be_constructed_otherwise_for_a_while():
    with internals.constructing_by(lambda *request: request):
        assert dist.Normal(1.0, scale=2.0) == (dist.Normal, (1.0,), {"scale": 2.0})
    assert dist.Normal(1.0).loc == 1


def test_a_kernel_shows_its_strategy_and_its_potential():
    assert internals.init_strategy_of(NUTS(series)) is init_to_uniform
    assert internals.init_strategy_of(NUTS(series, init_strategy=init_to_median)) is init_to_median
    assert internals.potential_of(NUTS(potential_fn=jnp.sum)) is jnp.sum


def test_mcmc_reads_a_stored_run():
    mcmc, draws = MCMC(NUTS(series), num_warmup=0, num_samples=3), jnp.arange(3.0)[None]
    assert {"_args", "_kwargs"} <= {*MCMC.run.__code__.co_names}  # it sets them, for ArviZ
    by_chain = {"z": {"x": draws}, "diverging": draws > 1}
    internals.store_run(mcmc, by_chain, jax.tree.map(jnp.ravel, by_chain), "the last", (), {})
    found = jax.tree.map(np.ndarray.tolist, jax.device_get(mcmc.get_samples()))
    assert found == {"x": [0, 1, 2]} and mcmc.last_state == "the last"
    assert mcmc.get_extra_fields(group_by_chain=True)["diverging"].tolist() == [[0, 0, 1]]


def test_a_kernel_takes_its_postprocessing():
    internals.set_postprocessing(kernel := NUTS(series), lambda a, b: lambda z: z + a * b)
    assert kernel.postprocess_fn((2,), {"b": 3})(1) == 7
