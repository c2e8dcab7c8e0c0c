"""`FRFlow.from_log_density`: a density over a pytree, with no model."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpyro.infer.util import potential_energy
from scipy import stats

from benchmarks.models.truth import on_grid
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow, FRFlowWarning

from ..support import KEY, assert_moments, normal_mean


class Line(NamedTuple):
    slope: np.ndarray
    rest: dict


POSITION = Line(np.zeros(2), {"pair": (0, 1.0), "none": None})
Y = np.random.default_rng(0).normal([1.0, -1.0], 1, (15, 2))


def of_line(position, y, shift=0.0):
    first, second = position.rest["pair"]
    prior = (
        norm.logpdf(position.slope).sum() + norm.logpdf(first, shift) + norm.logpdf(second, 0, 3)
    )
    return prior + norm.logpdf(y, position.slope).sum()


def flow_of(log_density, position, **options):
    return FRFlow.from_log_density(log_density, position, progress_bar=False, **options)


@pytest.fixture(scope="module")
def flow():
    flow = flow_of(of_line, POSITION)
    flow.result = flow.run(KEY, Y, shift=5.0)
    return flow


@pytest.mark.oldest_too
def test_the_draws_have_the_structure_of_the_position_and_the_exact_law(flow):
    draws = flow.get_samples()
    assert jax.tree.structure(draws) == jax.tree.structure(POSITION)
    assert_moments(draws.slope, Y.sum(0) / 16, 0.25)
    assert_moments(np.transpose(draws.rest["pair"]), [5, 0], [1, 3])
    assert flow.get_samples(group_by_chain=True).slope.shape == (4, 1000, 2)
    exact = stats.multivariate_normal(cov=1 + np.eye(15)).logpdf(Y.T).sum()
    assert flow.diagnostics.log_evidence == pytest.approx(exact, abs=0.02)


def test_the_result_names_leaves_and_data_and_has_no_likelihood(flow):
    assert list(flow.result.posterior.data_vars) == ["slope", "rest.pair.0", "rest.pair.1"]
    assert list(flow.result.constant_data.data_vars) == ["y"]
    assert not hasattr(flow.result, "log_likelihood")
    assert "FRFlow(of_line, dim=4" in repr(flow)


@pytest.mark.parametrize(
    "use",
    [
        lambda flow: flow.guide,
        lambda flow: flow.add_posterior_predictive(KEY),
        lambda flow: flow.add_predictions(KEY, Y),
        lambda flow: flow.add_prior(KEY),
        FRFlow.add_log_prior,
        FRFlow.add_log_likelihood,
        FRFlow.reloo,
        FRFlow.nuts_warm_start,
    ],
)
def test_what_needs_a_model_says_so(flow, use):
    with pytest.raises(TypeError, match="needs a NumPyro model"):
        use(flow)


def test_it_is_saved_pickled_plotted_refitted_and_stacked(flow, tmp_path):
    flow.save(path := tmp_path / "fit.npz")
    loaded = FRFlow.load(path, of_line, POSITION)
    for own in (loaded, pickle.loads(pickle.dumps(flow))):
        np.testing.assert_array_equal(own.get_samples().slope, flow.get_samples().slope)
    assert loaded.attach_data(Y, shift=5.0).posterior.equals(flow.result.posterior)
    assert loaded.plot_density("slope[0]", "rest.pair.0").get_xlabel() == "slope[0]"
    loaded.refit(KEY, Y + 1, shift=5.0)
    assert_moments(loaded.get_samples().slope, (Y + 1).sum(0) / 16, 0.25)
    stacked = loaded.run_many(KEY, np.stack([Y, -Y])).posterior["slope"].mean(["chain", "draw"])
    np.testing.assert_allclose(stacked, [Y.sum(0) / 16, -Y.sum(0) / 16], atol=0.025)


def test_it_may_run_a_numpyro_model_of_its_own():
    y = Y[:, 0]
    (flow := flow_of(lambda z: -potential_energy(normal_mean, (y,), {}, z), {"mu": 0.0})).run(KEY)
    assert_moments(flow.get_samples()["mu"], y.sum() / 15.25, 15.25**-0.5)


def test_the_position_is_a_start_beside_the_others():
    def log_density(x):  # no other start would find the narrow mode, and it would miss the wide one
        return jnp.logaddexp(norm.logpdf(x, 50.0, 0.01).sum(), norm.logpdf(x, 0.0, 1.0).sum())

    (flow := flow_of(log_density, np.full(3, 50.005))).run(KEY)
    assert (flow.get_samples()[:, 0] > 25).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.thorough
@pytest.mark.parametrize(("groups", "is_centred"), [(8, True), (300, True), (300, False)])
def test_a_hierarchy_is_found_in_one_flat_vector(groups, is_centred):
    y, place = np.random.default_rng(0).normal(2, np.hypot(0.7, 1), groups), groups // 2

    def log_density(x):
        log_sd, mean, own = x[place], x[place + 1], jnp.delete(x, np.array([place, place + 1]))
        effects = own if is_centred else mean + jnp.exp(log_sd) * own
        prior = norm.logpdf(own, mean, jnp.exp(log_sd)) if is_centred else norm.logpdf(own)
        return (
            (prior + norm.logpdf(y, effects)).sum() + norm.logpdf(log_sd) + norm.logpdf(mean, 0, 5)
        )

    (flow := flow_of(log_density, np.zeros(groups + 2))).run(KEY)
    assert f"position[{place}]" in flow.diagnostics.hubs
    t, means = np.linspace(-6, 3, 900), np.linspace(-4, 8, 1200)[:, None]
    variances = 1 + np.exp(2 * t)
    squares = groups * (y.var() + (means - y.mean()) ** 2)
    joint = -(groups * np.log(variances) + squares / variances + t**2 + means**2 / 25) / 2
    truth = on_grid(t, np.logaddexp.reduce(joint, axis=0))
    assert errors({"t": flow.get_samples()[:, place]}, {"t": truth}).quantile < 0.2


def test_a_warning_names_the_leaf_and_points_at_the_caller():
    with pytest.warns(FRFlowWarning, match="worst: 'b.free'") as caught:
        flow_of(lambda x: -(x["a"] ** 2), {"a": 0.0, "b": {"free": 0.0}}).run(KEY)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("log_density", "position", "message"),
    [
        (lambda x: -(x**2), np.zeros(3), r"real scalar.*shape \(3,\).*Sum"),
        (lambda x: (-(x**2), "more"), 0.0, "one number; got tuple"),
        (lambda x: None, 0.0, "one number; got NoneType"),
        (lambda x: jnp.log(x) - x, -1.0, "not finite at the given position"),
        (jnp.sum, {"a": np.nan}, "'a' of the position must hold finite"),
        (jnp.sum, {"a": "text"}, "'a' of the position must hold finite"),
        (jnp.sum, {}, "nothing to fit"),
    ],
)
def test_bad_input_is_named(log_density, position, message):
    with pytest.raises(ValueError, match=message):
        flow_of(log_density, position).run(KEY)


@pytest.mark.oldest_too
def test_a_fit_under_a_transformation_is_refused():
    bare, own = flow_of(of_line, POSITION), FRFlow(normal_mean)
    for call in (
        jax.jit(lambda: bare.run(KEY, Y)),
        jax.jit(lambda: own.run_many(KEY, Y)),
        lambda: jax.vmap(lambda y: own.run(KEY, y))(Y),
        lambda: jax.jit(lambda x: flow_of(jnp.sum, x))(1.0),
    ):
        with pytest.raises(TypeError, match="cannot run under jit"):
            call()
