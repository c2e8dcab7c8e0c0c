"""The nested flow against closed forms and quadrature, and as a full member of the interface."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import logit
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats
from scipy.special import expit, softmax

from benchmarks.models.simulated import counts, counts_data, counts_truth
from benchmarks.models.two_modes import two_moded_scale
from benchmarks.runners import score
from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.flow.estimators import ValueAndGrad
from numpyro_frflow.importance.em import mixture_for
from numpyro_frflow.nested.basis import choose_terms
from numpyro_frflow.nested.field import FieldFlow, Gaussians, stratified_nodes
from numpyro_frflow.nested.sparse.hessian import Differences
from numpyro_frflow.nested.sparse.precision import Pattern, Structure

from ..hierarchies import (
    GROUPS,
    centred,
    grouped_data,
    grouped_truth,
    linear_truth,
    non_centred,
)
from ..support import KEY, TUNING, assert_moments, fit, normal_mean

GROUP, Y = grouped_data()
STEPS = 80
SERIES = np.random.default_rng(1).normal(np.sin(np.arange(STEPS) / 6), 0.6)


def nested(model, *args, **options):
    return fit(model, *args, **{"covariance": "sparse"} | options)


def assert_truth(flow, moments, evidence=None):
    for name, (mean, sd) in moments.items():
        assert_moments(flow.get_samples()[name], mean, sd)
    if evidence is not None:
        assert flow.diagnostics.log_evidence == pytest.approx(evidence, abs=0.03)


@pytest.fixture(scope="module")
def flow():
    return nested(centred, GROUP, Y)


@pytest.mark.parametrize("model", [centred, non_centred])
@pytest.mark.parametrize("spread", [0.0, 0.7, 2.0])
def test_a_hierarchy_is_exact_in_either_form(model, spread):
    data = grouped_data(spread)
    flow = nested(model, *data)
    assert_truth(flow, *grouped_truth(*data))
    assert (flow.diagnostics.hubs, flow.diagnostics.correction) == (("tau",), "importance")


def walk(y):
    tau, noise = (numpyro.sample(name, dist.HalfNormal(0.5)) for name in ("tau", "noise"))
    effect = numpyro.sample("effect", dist.GaussianRandomWalk(tau, STEPS))
    numpyro.sample("y", dist.Normal(effect, noise), obs=y)


def walk_covariance(tau):
    return tau**2 * (1 + np.minimum.outer(np.arange(STEPS), np.arange(STEPS)))


def autoregression(y):
    phi, tau = numpyro.sample("phi", dist.Uniform()), numpyro.sample("tau", dist.HalfNormal(0.5))

    def step(last, y):
        effect = numpyro.sample("effect", dist.Normal(phi * last, tau))
        numpyro.sample("y", dist.Normal(effect, 1), obs=y)
        return effect, None

    scan(step, 0.0, y)


def autoregression_covariance(phi, tau):
    scale_factor = tau * np.linalg.inv(np.eye(STEPS) - phi * np.eye(STEPS, k=-1))
    return scale_factor @ scale_factor.T


def zero_sum(y):
    tau = numpyro.sample("tau", dist.HalfNormal(0.5))
    effect = numpyro.sample("effect", dist.ZeroSumNormal(tau, (STEPS,)))
    numpyro.sample("y", dist.Normal(effect, 1), obs=y)


def demeaned(y):
    tau = numpyro.sample("tau", dist.HalfNormal(0.5))
    raw = numpyro.sample("raw", dist.Normal(0, tau).expand([STEPS]))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("effect", raw - raw.mean()), 1), obs=y)


def zero_sum_covariance(tau):
    return tau**2 * (np.eye(STEPS) - 1 / STEPS)


RING = sum(np.roll(np.eye(STEPS), shift, 1) for shift in (-9, -1, 1, 9))


def areal(y):
    phi, tau = numpyro.sample("phi", dist.Uniform()), numpyro.sample("tau", dist.HalfNormal(0.5))
    effect = numpyro.sample("effect", dist.CAR(0.0, 0.9 * phi, (2 * tau) ** -2, RING))
    numpyro.sample("y", dist.Normal(effect, 1), obs=y)


def areal_covariance(phi, tau):
    return (2 * tau) ** 2 * np.linalg.inv(4 * np.eye(STEPS) - 0.9 * phi * RING)


SCALE, SHARE = stats.halfnorm(scale=0.5), stats.uniform()
STRUCTURES = [
    (walk, walk_covariance, {"tau": SCALE, "noise": SCALE}),
    (autoregression, autoregression_covariance, {"phi": SHARE, "tau": SCALE}),
    (zero_sum, zero_sum_covariance, {"tau": SCALE}),
    (demeaned, zero_sum_covariance, {"tau": SCALE}),
    (areal, areal_covariance, {"phi": SHARE, "tau": SCALE}),
]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "covariance", "priors"), STRUCTURES, ids=[row[0].__name__ for row in STRUCTURES]
)
def test_each_structure_is_found_and_fitted_exactly(model, covariance, priors):
    y = SERIES if model is walk else 1.5 * SERIES
    flow = nested(model, y)
    assert_truth(flow, *linear_truth(covariance, np.eye(STEPS), y, **priors))
    assert flow.diagnostics.hubs == tuple(priors)
    assert flow.diagnostics.precision_entries <= 3 * STEPS


@pytest.mark.parametrize("is_centred", [True, False])
def test_an_unconstrained_scale_is_a_hyperparameter_and_a_location_is_not(is_centred):
    def model(group, y):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        tau = numpyro.deterministic("tau", jnp.exp(numpyro.sample("log_tau", dist.Normal(-1, 0.7))))
        law = dist.Normal(mu, tau) if is_centred else dist.Normal()
        raw = numpyro.sample("raw", law.expand([GROUPS]))
        effect = numpyro.deterministic("effect", raw if is_centred else mu + tau * raw)
        numpyro.sample("y", dist.Normal(effect[group], 1), obs=y)

    def covariance(tau):
        return 25 + tau**2 * np.eye(GROUPS)

    flow, prior = nested(model, GROUP, Y), stats.lognorm(0.7, scale=np.exp(-1))
    assert flow.diagnostics.hubs == ("log_tau",)
    assert_truth(flow, *linear_truth(covariance, np.eye(GROUPS)[GROUP], Y, tau=prior))


def test_given_hubs_override_the_split():
    flow = fit(centred, GROUP, Y, hubs=["tau", "mu"])
    assert flow.diagnostics.hubs == ("mu", "tau")
    assert_truth(flow, *grouped_truth(GROUP, Y))


@pytest.mark.parametrize(
    ("groups", "correction"),
    [(40, "importance"), pytest.param(1500, "hmc", marks=pytest.mark.slow)],
)
def test_a_skewed_field_is_corrected(groups, correction):
    y = counts_data(groups)
    flow = nested(counts, y)
    assert flow.diagnostics.correction == correction
    assert_truth(flow, counts_truth(y))


def test_the_lower_tail_of_a_scale_is_reached():
    group, y = grouped_data(0.0)
    tau = np.linspace(0.0005, 1, 1000)
    covariances = 25 + np.eye(len(y)) + tau[::20, None, None] ** 2 * (group[:, None] == group)
    coarse = [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    mass = np.cumsum(np.exp(np.interp(tau, tau[::20], coarse) - max(coarse) - tau**2 / 2))
    quantile = np.interp(0.025, mass / mass[-1], tau)
    below = nested(centred, group, y).get_samples()["tau"] < quantile
    assert below.mean() == pytest.approx(0.025, abs=0.008)


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [28, 150])
def test_it_is_chosen_unasked_where_it_pays(groups):
    def model(group, y):
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        effect = numpyro.sample("effect", dist.Normal(0, tau).expand([groups]))
        numpyro.sample("y", dist.Normal(effect[group], 1), obs=y)

    group, y = grouped_data(0.1, groups=groups)
    flow, design = fit(model, group, y - 2), np.eye(groups)[group]
    assert flow.diagnostics.hubs == ("tau",)
    identity = np.eye(groups)
    assert_truth(
        flow, *linear_truth(lambda tau: tau**2 * identity, design, y - 2, tau=stats.halfnorm())
    )


@pytest.mark.parametrize(
    "options", [{"num_components": 1}, {"transform": None}, {"covariance": "full"}], ids=str
)
def test_a_given_form_of_density_is_kept(options):
    flow = fit(counts, 20 * counts_data(70), **options)
    assert (flow.diagnostics.hubs, flow.approximation.base.dim) == ((), 72)


def test_a_dense_model_falls_back_after_few_gradients():
    def model(X, y):
        beta = numpyro.sample("beta", dist.Normal().expand([X.shape[1]]))
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal()) + X @ beta), obs=y)

    X = np.random.default_rng(0).normal(size=(10, 400)) / 20
    unasked, plain = (fit(model, X, X[:, 0], **own) for own in ({}, {"transform": None}))
    np.testing.assert_array_equal(unasked.get_samples()["a"], plain.get_samples()["a"])
    starts = 32 * 4 * 5  # its own rough ones, by their nodes and steps
    assert (
        unasked.diagnostics.num_gradient_evals < plain.diagnostics.num_gradient_evals + starts + 400
    )


def test_two_modes_of_a_large_field_fall_back_to_a_mixture():
    def model(y):
        sign = numpyro.sample("sign", dist.Normal(0, 3))
        effect = numpyro.sample("effect", dist.Normal().expand([len(y)]))
        numpyro.sample("y", dist.Normal(effect + sign**2, 1), obs=y)

    flow = fit(model, 4 + SERIES)
    assert flow.diagnostics.hubs == ()
    assert (flow.get_samples()["sign"] > 0).mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.thorough
def test_a_tail_in_which_the_field_is_far_from_gaussian_is_reached():
    def model(seen):
        present, mean = (numpyro.sample(name, dist.Uniform()) for name in ("present", "mean"))
        logits = logit(mean) + 2 * numpyro.sample("z", dist.Normal().expand([len(seen)]))
        found = jnp.log(present) + dist.Binomial(4, logits=logits).log_prob(seen)
        numpyro.factor("y", jnp.where(seen > 0, found, jnp.logaddexp(found, jnp.log1p(-present))))

    totals = np.array([120, 16, 7, 4, 2])
    grid, (z, masses) = np.linspace(0.001, 0.999, 500), np.polynomial.hermite_e.hermegauss(60)
    chances = stats.binom.pmf(np.arange(5)[:, None, None], 4, expit(logit(grid)[:, None] + 2 * z))
    chances = grid[:, None, None] * (chances @ masses / masses.sum())
    chances[:, 0] += 1 - grid[:, None]
    weights = softmax(totals @ np.log(chances)).sum(1)
    mean = weights @ grid
    flow = fit(model, np.repeat(np.arange(5), totals))
    assert flow.diagnostics.hubs == ("present", "mean")
    assert_truth(flow, {"present": (mean, np.sqrt(weights @ (grid - mean) ** 2))})


def test_float32_differences_keep_a_soft_direction_beside_a_stiff_likelihood():
    """Only their priors tell an intercept from the mean of four effects, each seen 3,000 times."""
    design = np.c_[np.ones(4), np.eye(4)]

    def potential(points, order):
        x = points[..., 1:].astype("f4")
        slopes = 3000 * (expit(x @ design.T.astype("f4")) - 0.3) @ design.astype("f4") + x / 9
        return ValueAndGrad(
            np.zeros(points.shape[:-1]), np.insert(slopes, 0, 0, axis=-1).astype(float)
        )

    none, rng = np.zeros(0, int), np.random.default_rng(0)
    pattern = Pattern(np.arange(1), none, np.arange(1, 6), np.zeros((2, 0), int), np.zeros((0, 0)))
    structure, exact = Structure.of(pattern), 3000 * 0.21 * design.T @ design + np.eye(5) / 9
    nodes, differences = stratified_nodes(8, 5, rng), Differences.of(pattern, rng)
    flow = FieldFlow(potential, np.dtype("f4"), structure, differences, nodes, 2, TUNING.field)
    knot = Gaussians(np.zeros((1, 1)), np.eye(1, 5) * logit(0.3).item(), exact.reshape(1, -1))
    found = flow.curvatures(knot, flow.measure(knot, structure.factorise(knot.precisions)))
    assert np.linalg.eigvalsh(found.reshape(5, 5))[0] == pytest.approx(1 / 9, rel=0.5)


@pytest.mark.thorough
def test_a_mirror_image_of_the_field_is_reported():
    def model(y):
        tau = numpyro.sample("tau", dist.HalfNormal(1))
        loading = numpyro.sample("loading", dist.Normal().expand([y.shape[1]]))
        score = numpyro.sample("score", dist.Normal().expand([len(y)]))
        numpyro.sample("y", dist.Normal(score[:, None] * loading, tau), obs=y)

    rng = np.random.default_rng(0)
    y = rng.normal(np.outer(rng.normal(size=30), rng.normal(size=12)), 0.5)
    with pytest.warns(FRFlowWarning, match="separate mode"):
        nested(model, y)


@pytest.mark.thorough
def test_a_field_that_the_terms_cannot_follow_is_reported():
    def model():
        phase = numpyro.sample("phase", dist.Normal())
        numpyro.sample("effect", dist.Normal(3 * jnp.sin(20 * phase + jnp.arange(40)), 1))

    with pytest.warns(FRFlowWarning):
        nested(model, correction="hmc")  # which ends its hopeless chains sooner


def test_an_improper_field_is_reported():
    def model(group, y):
        centred(group, y)
        numpyro.sample("unused", dist.ImproperUniform(dist.constraints.real, (), (20,)))

    with pytest.warns(FRFlowWarning, match="'unused'.*proper prior"):
        nested(model, GROUP, Y)


def test_the_density_is_normalised_and_is_the_posterior(flow):
    x = flow.approximation.sample(KEY, (2, 1000))
    assert x.shape == (2, 1000, GROUPS + 2)
    mu, tau, effect = x[..., :1], np.exp(x[..., 1:2]), x[..., 2:]
    log_joint = (stats.norm(0, 5).logpdf(mu) + stats.halfnorm.logpdf(tau) + np.log(tau))[..., 0]
    log_joint += stats.norm(mu, tau).logpdf(effect).sum(-1)
    log_joint += stats.norm(effect[..., GROUP]).logpdf(Y).sum(-1)
    gaps = log_joint - flow.approximation.log_prob(x) - grouped_truth(GROUP, Y)[1]
    assert -0.1 < gaps.mean() < 0.01


def test_the_moments_are_near_those_of_the_draws(flow):
    fitted, x = flow.approximation, flow.approximation.sample(KEY, 20_000)
    mean = fitted.weights @ fitted.means
    offsets = fitted.means - mean
    covariance = np.tensordot(fitted.weights, fitted.covariances, 1)
    covariance += offsets.T * fitted.weights @ offsets
    scale = np.outer(x.std(0), x.std(0))
    np.testing.assert_allclose((mean - x.mean(0)) / x.std(0), 0, atol=0.1)
    np.testing.assert_allclose(covariance / scale, np.cov(x.T) / scale, atol=0.1)


def test_jax_can_trace_and_differentiate_the_density(flow):
    fitted = flow.approximation
    x = np.asarray(jax.jit(jax.vmap(fitted.sample))(jax.random.split(KEY, 3)), float)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitted.log_prob)))(x)
    nudges = 1e-5 * np.eye(x.shape[-1])
    rises = fitted.log_prob(x[:, None] + nudges) - fitted.log_prob(x[:, None] - nudges)
    np.testing.assert_allclose(values, fitted.log_prob(x), rtol=1e-4)
    np.testing.assert_allclose(slopes, rises / 2e-5, atol=2e-3)

    u = np.r_[fitted.base.means[0], np.linspace(-1, 1, GROUPS + 1)]
    slope = jax.grad(lambda u: (fitted.push(u[None]) ** 2).sum())(jnp.asarray(u))
    rises = (fitted.push(u + nudges) ** 2 - fitted.push(u - nudges) ** 2).sum(-1)
    np.testing.assert_allclose(slope, rises / 2e-5, rtol=1e-3, atol=1e-3)


@pytest.mark.thorough
def test_the_guide_predicts(flow):
    mean, sd = grouped_truth(GROUP, Y)[0]["effect"]
    predictive = Predictive(centred, guide=flow.guide, num_samples=3000, parallel=True)
    assert_moments(predictive(KEY, np.arange(3))["y"], mean[:3], np.hypot(sd[:3], 1))


def test_a_refit_follows_new_data(flow):
    copy, y = pickle.loads(pickle.dumps(flow)), 1.5 * Y
    np.testing.assert_array_equal(copy.approximation.sample(KEY), flow.approximation.sample(KEY))
    copy.refit(KEY, GROUP, y)
    assert_truth(copy, *grouped_truth(GROUP, y))
    assert "starts" not in {record.stage for record in copy.diagnostics.history}


def test_each_of_many_data_sets_is_nested():
    stack = FRFlow(centred, covariance="sparse", progress_bar=False).run_many(
        KEY, np.stack([GROUP, GROUP]), np.stack([Y, 1.5 * Y])
    )
    for index, y in enumerate([Y, 1.5 * Y]):
        draws = stack.posterior["tau"].values[..., index].ravel()
        assert_moments(draws, *grouped_truth(GROUP, y)[0]["tau"])


def test_the_plots_draw_it(flow):
    ax = flow.plot_density("tau", "effect[0]")
    assert ax.get_xlim()[0] < flow.get_samples()["tau"].mean() < ax.get_xlim()[1]
    stages = [text.get_text() for text in flow.plot_diagnostics().axes[0].get_legend().get_texts()]
    assert stages == ["starts", "hubs", "knots", "the fitted density"]
    plt.close("all")


def test_plain_draws_come_from_the_nested_density():
    flow = nested(centred, GROUP, Y, correction=None, num_components=2)
    assert (flow.diagnostics.correction, flow.diagnostics.num_components) == ("none", 2)
    assert_truth(flow, grouped_truth(GROUP, Y)[0])


@pytest.mark.thorough
def test_max_steps_is_kept_in_every_stage():
    ended_in = set()
    for max_steps in range(2, 60):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FRFlowWarning)
            found = nested(centred, GROUP, Y, max_steps=max_steps, correction=None).diagnostics
        assert found.num_steps <= max_steps
        if found.converged:
            break
        assert "max_steps" in found.message
        ended_in.add(found.history[-1].stage)
    assert ended_in >= {"starts", "hubs", "knots"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hubs": ["tua"]}, r"'tua', which is not a continuous latent site.*'mu', 'tau'"),
        ({"hubs": ["y"]}, "'y', which is not"),
        ({"hubs": ["effect"]}, "60 coordinates, and the limit is 16"),
        ({"hubs": "tau"}, "list of site names"),
        ({"hubs": []}, "list of site names"),
        ({"hubs": ["tau"], "covariance": "full"}, "not with 'full'"),
        ({"hubs": ["tau"], "estimator": "stein"}, "'sparse' uses gradients"),
        ({"covariance": "sparse", "transform": "planar"}, "this transform"),
    ],
    ids=str,
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(centred, GROUP, Y, **options)


def test_there_must_be_a_field_and_there_are_no_single_steps():
    with pytest.raises(ValueError, match="at least one coordinate besides the hubs"):
        nested(normal_mean, Y)
    with pytest.raises(ValueError, match="no single steps"):
        FRFlow(centred, covariance="sparse").init(KEY, GROUP, Y)


def test_a_dense_precision_is_refused_with_its_size():
    def model(y):
        steps = numpyro.sample("steps", dist.Normal().expand([len(y)]))
        numpyro.sample("y", dist.Normal(steps.cumsum(), 1), obs=y)

    with pytest.raises(ValueError, match=r'"sparse" does not suit.* \d+ coordinates.*"auto"'):
        nested(model, np.zeros(700))


def test_terms_recover_powers_of_scales_and_hold_beyond_the_design_points():
    def exact(t):
        first, second = np.exp(t.T)
        return np.c_[first**-2 + 3, first / second**2, 1 - first**-2] @ mixing

    rng = np.random.default_rng(0)
    knots, mixing = rng.normal(size=(24, 2)), rng.normal(size=(3, 50))
    terms = choose_terms(knots, exact(knots), np.ones(24))
    smoother, beyond = terms.smoother(knots, np.ones(24)), 1.5 * knots
    np.testing.assert_allclose(terms(beyond) @ smoother @ exact(knots), exact(beyond), rtol=1e-6)


def test_a_mixture_takes_the_shape_of_weighted_points():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(6000, 2)) * [3e4, 1e-3]
    first, second = (points / [1e4, 1e-3]).T
    log_target = np.logaddexp(stats.norm(-2, 0.5).logpdf(first), stats.norm(2).logpdf(first))
    weights = np.exp(log_target - stats.norm(0, 3).logpdf(first))
    mixture = mixture_for(points, weights / weights.sum(), 3, rng)
    exact = log_target - np.log(2) + stats.norm.logpdf(second) - np.log(10)
    assert np.average(exact - mixture.log_prob(points), weights=weights) == pytest.approx(
        0, abs=0.02
    )


@pytest.mark.thorough
@pytest.mark.parametrize("number", range(3))
def test_a_scale_with_two_modes_keeps_both_in_proportion(number):
    model, reference = two_moded_scale(np.random.default_rng(number))
    flow = fit(model, seed=number)
    assert flow.diagnostics.hubs == ("scale",)
    assert score.errors(flow.get_samples(), reference).quantile < 0.2
