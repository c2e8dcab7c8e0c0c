"""The learnt centring: its algebra against JAX's derivatives, and its fit against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from numpyro_frflow.mcmc import prior_centring
from numpyro_frflow.mcmc.centring import Centring, Coefficients, Roles, Sample
from numpyro_frflow.mcmc.geometry import Geometry, GeometryTuning, better_centring, with_new_metric
from numpyro_frflow.mcmc.learn_centring import fisher_divergence, learn_centring
from numpyro_frflow.mcmc.prior_centring import with_priors
from numpyro_frflow.target import Span

from ..support import target_of

GEOMETRY = GeometryTuning()
LEARNING = GEOMETRY.learning


def roles_of(**sizes):
    """A name that ends in an underscore is constrained."""
    edges = np.cumsum([0, *sizes.values()]).tolist()
    sites = [
        Span(name, slice(start, start + size), (size,), name.endswith("_"))
        for (name, size), start in zip(sizes.items(), edges, strict=False)
    ]
    return Roles.of(sites, edges[-1])


ROLES = roles_of(z=9, mu=1, local_=9, tau_=2, w=5, v=9)


def random_centring(rng):
    blank = Centring.linear(ROLES, rng.normal(size=ROLES.dim), rng.lognormal(size=ROLES.dim))
    own = Coefficients(*(0.4 * rng.normal(size=each.shape) for each in blank.coefficients))
    return blank._replace(coefficients=own)


def test_roles_follow_sizes_and_supports():
    assert (ROLES.locations, ROLES.scales) == (((9, 10),), ((19, 21),))
    local = dict(zip(ROLES.effects, ROLES.local_scales, strict=True))
    assert local == {(0, 9): (10, 19), (21, 26): None, (26, 35): (10, 19)}
    assert not roles_of(x=100).effects and not roles_of(a=2, b_=3).effects
    assert roles_of(shape_=1, rate_=500).effects == ((1, 501),)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_the_inverse_the_jacobian_and_the_gradient_are_right(seed):
    rng = np.random.default_rng(seed)
    centring, y = random_centring(rng), rng.normal(size=(1, ROLES.dim))
    x, given = centring.forward(y)
    np.testing.assert_allclose(centring.inverse(x)[0], y, atol=1e-12)

    def forward(y):
        return centring.forward(y[None])[0][0]

    def log_det(y):
        return jnp.linalg.slogdet(jax.jacfwd(forward)(y))[1]

    with jax.enable_x64():
        wanted = jax.jit(jax.grad(lambda y: jnp.sin(forward(y)).sum() - log_det(y)))(y[0])
        assert jax.jit(log_det)(y[0]) == pytest.approx(
            np.log(given.c).sum() + np.log(centring.unit).sum()
        )
    np.testing.assert_allclose(centring.pull_back(y, given, np.cos(x))[0], wanted, atol=1e-10)


def test_a_change_of_units_leaves_the_transform_as_it_was():
    rng = np.random.default_rng(0)
    old, x = random_centring(rng), 1 + 2 * rng.normal(size=(50, ROLES.dim))
    before, after = (own.inverse(x)[0] for own in (old, old.in_units_of(x)))
    standardised = [(y - y.mean(0)) / y.std(0) for y in (before, after)]
    np.testing.assert_allclose(*standardised, atol=1e-9)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_sample_under_a_centring_is_its_inverse_and_its_pull_back(is_linear):
    rng = np.random.default_rng(0)
    centring, sample = random_centring(rng), Sample(*rng.normal(size=(2, 21, ROLES.dim)))
    centring = Centring.linear(*centring[:3]) if is_linear else centring
    y, given = centring.inverse(sample.points)
    expected = y, centring.pull_back(y, given, sample.gradients)
    np.testing.assert_allclose(sample.under(centring), expected, atol=1e-10)


@pytest.mark.parametrize("is_dense", [True, False])
def test_the_divergence_has_the_gradient_that_it_claims(is_dense, tolerance=1e-5):
    rng = np.random.default_rng(0)
    centring, sample = random_centring(rng), Sample(*rng.normal(size=(2, 200, ROLES.dim)))
    own, divergence = centring.coefficients, fisher_divergence(centring, sample, is_dense)
    slopes, nudge = divergence(own)[1], tolerance / 10
    for name, slope in slopes._asdict().items():
        direction = np.sign(slope) * rng.random(slope.shape)
        above, below = (
            divergence(own._replace(**{name: getattr(own, name) + side * direction}))[0]
            for side in (nudge, -nudge)
        )
        rise = (above - below) / (2 * nudge)
        assert rise == pytest.approx((slope * direction).sum(), rel=tolerance), name


@pytest.mark.thorough
@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize("is_centred", [True, False])
def test_gaussian_effects_become_independent_of_their_scale(is_centred, is_dense):
    """Each has a prior N(0, e^2t), and one observation. The marginal of t is a standard normal."""
    rng, roles = np.random.default_rng(0), roles_of(scale_=1, effect=6)
    t, noise = rng.normal(size=(400, 1)), rng.normal(size=(400, 6))
    observed, precision = np.linspace(-2, 3, 6), np.geomspace(0.1, 30, 6)

    def conditional(t):
        total, unit = precision + jnp.exp(-2 * t), 1 if is_centred else jnp.exp(t)
        return precision * observed / total / unit, total**-0.5 / unit

    def potential(x):
        mean, sd = conditional(x[0])
        return x[0] ** 2 / 2 + (((x[1:] - mean) / sd) ** 2 / 2 + jnp.log(sd)).sum()

    mean, sd = conditional(t)
    x = np.hstack([t, mean + sd * noise])
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(potential)))(x), float)
    start = Centring.linear(roles, np.zeros(7), np.ones(7))
    sample, blank = Sample(x, gradients), Geometry.blank(roles, 7)
    before, after = (
        with_new_metric(blank._replace(centring=own), sample, rng, GEOMETRY).divergence(sample)
        for own in (
            start,
            learn_centring(start, sample, is_dense, at_stake=5.0, tuning=LEARNING).centring,
        )
    )
    assert before > 5 and after < 0.05  # it is zero for a Gaussian


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(3))
def test_the_centring_of_a_funnel_holds_beyond_the_draws_that_it_was_learnt_from(seed):
    rng, roles = np.random.default_rng(seed), roles_of(v=1, effect=9)

    def funnel(v):
        x = np.exp(v / 2) * rng.normal(size=(len(v), 9))
        in_v = v / 9 + (9 - (x**2).sum(1, keepdims=True) * np.exp(-v)) / 2
        return Sample(np.hstack([v, x]), np.hstack([in_v, x * np.exp(-v)]))

    seen = funnel(3 * rng.normal(size=(512, 1)))
    geometry = with_new_metric(Geometry.blank(roles, 10), seen, rng, GEOMETRY)
    for _ in range(3):  # as in the windows of a warm-up
        centring = better_centring(geometry, seen, 0.3, rng, GEOMETRY).centring or geometry.centring
        geometry = with_new_metric(geometry._replace(centring=centring), seen, rng, GEOMETRY)
    for far in (-9.0, 9.0):
        y = geometry.centring.inverse(funnel(np.full((500, 1), far)).points)[0] - geometry.mean
        sizes = (y**2).mean(0) / geometry.scale_factor.variances()
        assert 1 / 1.5 < np.sqrt(sizes[1:].mean()) < 1.5  # one if it is exact


def test_each_column_of_a_matrix_follows_its_own_scale():
    rng, rows = np.random.default_rng(0), 20
    sites = Span("t", slice(0, 2), (2,), True), Span("x", slice(2, 42), (rows, 2), False)
    roles = Roles.of(sites, 42)
    t = rng.normal(size=(384, 2))
    noise = rng.normal(size=(384, rows, 2))
    sds = np.exp(t)[:, None]  # of x, in two separate funnels
    x = np.hstack([t, (sds * noise).reshape(384, -1)])
    gradients = np.hstack([t + rows - (noise**2).sum(1), (noise / sds).reshape(384, -1)])
    learnt, _ = learn_centring(
        Centring.linear(roles, np.zeros(42), np.ones(42)),
        Sample(x, gradients),
        True,
        at_stake=1.0,
        tuning=LEARNING,
    )
    slopes = (learnt.coefficients.k_by_parent / learnt.unit[:2, None]).reshape(2, rows, 2)
    np.testing.assert_allclose(slopes.mean(1), -2 * np.eye(2), atol=0.1)


def test_a_costly_search_ends_soon_where_no_effect_follows_a_scale():
    roles, x = roles_of(scale_=1, x=1000), np.random.default_rng(0).logistic(size=(384, 1001))
    start = Centring.linear(roles, np.zeros(1001), np.ones(1001))
    assert (
        0
        < learn_centring(
            start, Sample(x, np.tanh(x / 2)), False, at_stake=5.0, tuning=LEARNING
        ).cost
        < 0.5
    )


def test_a_centring_that_cannot_repay_its_learning_is_not_learnt():
    roles, x = roles_of(scale_=1, x=5000), np.random.default_rng(0).normal(size=(384, 5001))
    start = Centring.linear(roles, np.zeros(5001), np.ones(5001))
    assert learn_centring(start, Sample(x, x), False, at_stake=1.0, tuning=LEARNING) == (None, 0)


PRIORS = {
    "normal": lambda mu, tau: dist.Normal(mu, tau).expand([300]),
    "by its variance": lambda mu, tau: dist.Normal(3 * mu + 1, tau**0.5).expand([300]),
    "student": lambda mu, tau: dist.StudentT(4, mu, tau * np.linspace(1, 3, 300)),
    "log normal": lambda mu, tau: dist.LogNormal(mu, tau).expand([300]),
    "walk": lambda mu, tau: dist.GaussianRandomWalk(tau, 10).expand([30]),
    "correlated": lambda mu, tau: dist.MultivariateNormal(
        mu + np.zeros((150, 2)), scale_tril=tau * np.array([[1, 0], [0.8, 0.6]])
    ),
    "local": lambda mu, tau: dist.Normal(
        mu, tau * numpyro.sample("local", dist.LogNormal().expand([300]))
    ),
}


def draws_of_prior(model, target, log_scales, seed=0):
    """Exact draws with their gradients, given that scale."""

    def one(key, log_scale):
        given = numpyro.handlers.substitute(model, {"tau": jnp.exp(log_scale)})
        sites = numpyro.handlers.trace(numpyro.handlers.seed(given, key)).get_trace().values()
        free = [dist.biject_to(own["fn"].support).inv(own["value"]) for own in sites]
        return jnp.concatenate([own.ravel() for own in free])

    keys = jax.random.split(jax.random.key(seed), len(log_scales))
    points = np.asarray(jax.jit(jax.vmap(one))(keys, log_scales), float)
    return Sample(points, target(points, 1).gradient)


def hierarchy(prior):
    def model():
        mu, tau = numpyro.sample("mu", dist.Normal()), numpyro.sample("tau", dist.LogNormal(0, 2))
        numpyro.sample("effect", prior(mu, tau))

    return model, target_of(model)


def from_priors(target, sample):
    start = Centring.linear(Roles.of(target.sites, target.dim), *np.ones((2, target.dim)))
    with np.errstate(all="ignore"):
        return with_priors(start, sample, target.priors(sample.points))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", PRIORS)
def test_the_priors_give_a_centring_that_holds_far_below_a_sliver_of_the_scale(kind):
    model, target = hierarchy(PRIORS[kind])
    seen = draws_of_prior(model, target, np.random.default_rng(0).normal(0, 0.04, 200))
    centring = from_priors(target, seen)
    assert centring.is_given.all()
    learnt = learn_centring(centring, seen, False, at_stake=3.0, tuning=LEARNING).centring
    for own in centring, learnt:
        near, far = (
            seen_in_y.points[:, -300:] for seen_in_y in (
                draws_of_prior(model, target, np.full(200, at), 1).under(own) for at in (0.0, -6.0)
            )
        )  # fmt: skip
        assert np.median(far.std(0) / near.std(0)) == pytest.approx(1, abs=0.05)
        assert np.median(np.abs(far.mean(0) - near.mean(0)) / near.std(0)) < 0.1


def test_the_share_of_the_data_and_their_pull_are_those_of_the_closed_form():
    rng, noise = np.random.default_rng(0), np.geomspace(0.3, 10, 40)
    y = rng.normal(2, noise)

    def model():
        tau = numpyro.sample("tau", dist.LogNormal())
        effect = numpyro.sample("effect", dist.Normal(2.0, tau).expand([40]))
        numpyro.sample("y", dist.Normal(effect, noise), obs=y)

    def conditional(t):
        variance = 1 / (np.exp(-2 * t) + noise**-2)
        return 2 + variance * (y - 2) / noise**2, np.sqrt(variance)

    target, t = target_of(model), rng.normal(0, 0.05, (400, 1))
    points = np.hstack([t, rng.normal(*conditional(t))])
    centring = from_priors(target, Sample(points, target(points, 1).gradient))
    t = np.array([[-3.0], [0.0], [1.0]])
    mean, sd = conditional(t)
    at_mean, above = (centring.inverse(np.hstack([t, x]))[0][:, 1:] for x in (mean, mean + sd))
    np.testing.assert_allclose((above - at_mean) / (above - at_mean)[1], 1, atol=0.05)
    np.testing.assert_allclose((at_mean - at_mean[1]) / (above - at_mean), 0, atol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "prior",
    [
        lambda mu, tau: dist.Normal().expand([20]),
        lambda mu, tau: dist.Gamma(2, tau).expand([20]),
        lambda mu, tau: dist.Normal(numpyro.sample("above", dist.Normal().expand([20])), tau),
    ],
)
def test_a_prior_that_does_not_follow_the_parents_alone_gives_no_centring(prior):
    model, target = hierarchy(prior)
    assert from_priors(target, draws_of_prior(model, target, np.linspace(-1, 1, 100))) is None


def test_a_search_that_only_fits_noise_is_ended_by_the_held_out_draws():
    roles, x = roles_of(scale_=3, x=600), np.random.default_rng(0).logistic(size=(200, 603))
    start = Centring.linear(roles, np.zeros(603), np.ones(603))
    seen, held_out = (Sample(own, np.tanh(own / 2)) for own in np.split(x, 2))
    alone, judged = (
        learn_centring(start, seen, False, 50.0, LEARNING, own).cost for own in (None, held_out)
    )
    assert judged < alone / 2


@pytest.mark.parametrize("is_a_scale", [False, True])
def test_a_positive_site_under_a_scale_is_an_effect_unless_it_scales_another(is_a_scale):
    def model():
        positive = numpyro.sample(
            "positive", dist.LogNormal(0, numpyro.sample("s", dist.HalfNormal())).expand([20])
        )
        numpyro.sample("real", dist.Normal(0, positive if is_a_scale else np.ones(20)))

    roles = prior_centring.roles_of(target_of(model))
    assert set(roles.effects) == ({(21, 41)} if is_a_scale else {(1, 21), (21, 41)})
    assert ((1, 21) in roles.local_scales) == is_a_scale


def test_a_log_normal_hierarchy_is_anchored_at_the_log_of_its_typical_value():
    def model():
        typical = numpyro.sample("typical", dist.LogNormal())
        spread = numpyro.sample("spread", dist.LogNormal())
        numpyro.sample("own", dist.LogNormal(jax.numpy.log(typical), spread).expand([12]))

    target, noise = target_of(model), np.random.default_rng(0).normal(size=(400, 14))
    points = np.c_[noise[:, :2], noise[:, :1] + np.exp(noise[:, 1:2]) * noise[:, 2:]]
    roles, sample = prior_centring.roles_of(target), Sample(points, target(points, 1).gradient)
    assert (roles.locations, roles.scales) == (((0, 1),), ((1, 2),))
    linear = Centring.linear(roles, np.zeros(14), np.ones(14))
    with np.errstate(invalid="ignore"):
        centring = prior_centring.with_priors(linear, sample, target.priors(points))
    in_the_neck = centring.inverse(np.r_[3.0, -6.0, np.full(12, 3.0)][None])[0]
    assert np.abs(in_the_neck[0, 2:] / sample.under(centring).points[:, 2:].std(0)).max() < 1
