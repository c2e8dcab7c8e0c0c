"""The parts of the chains: the kernel against exact draws, and the adaptation against BlackJAX."""

import weakref
from itertools import islice

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, sample
from scipy import signal, stats

from numpyro_frflow.compile.jax_internals import FULL_OPTIMISATION, compiler_options
from numpyro_frflow.mcmc import hmc
from numpyro_frflow.mcmc.adaptation import DualAveraging, JumpDistances, length_factor
from numpyro_frflow.mcmc.centring import Coefficients, Roles, Sample
from numpyro_frflow.mcmc.diagnostics import in_order_of_disagreement, mixing
from numpyro_frflow.mcmc.geometry import Geometry, GeometryTuning, with_best_rank
from numpyro_frflow.mcmc.kernel import Kernel
from numpyro_frflow.mcmc.metric import fisher_metric
from numpyro_frflow.mcmc.sampling import Plan, SamplingTuning, Transition, collect
from numpyro_frflow.mcmc.thinning import Thinned
from numpyro_frflow.mcmc.trajectory import Dynamics, Phase, Trajectory
from numpyro_frflow.mcmc.transitions import Info, Steps, transitions

from ..support import target_of

CHAINS = 8000


def funnel():
    v = sample("v", dist.Normal(0, 1.5))
    sample("x", dist.Normal(0, jnp.exp(v)).expand([5]))


def exact_draws(rng, size):
    noise = rng.normal(size=(size, 6))
    return np.c_[1.5 * noise[:, 0], np.exp(1.5 * noise[:, :1]) * noise[:, 1:]]


def poor_geometry(target, rng, is_split):
    """Nothing in it is the identity, and nothing suits the funnel."""
    blank = Geometry.blank(Roles.of(target.sites, 6), 2)
    own = Coefficients(*(0.2 * rng.normal(size=a.shape) for a in blank.centring.coefficients))
    scale_factor = blank.scale_factor._replace(
        scale=rng.uniform(0.7, 1.4, 6),
        directions=np.linalg.qr(rng.normal(size=(6, 2))).Q.T,
        stretch=np.array([0.7, 1.5]),
    )
    centring = blank.centring._replace(coefficients=own, unit=rng.uniform(0.7, 1.4, 6))
    return Geometry(centring, 0.2 * rng.normal(size=6), scale_factor, float(is_split))


def moved(kernel, points, step_size, count, rng, lead=0):
    """That many transitions, of two to four steps."""
    steps = lambda: Steps(step_size, rng.integers(2, 5))  # noqa: E731
    with np.errstate(all="ignore"):
        return list(islice(transitions(kernel, points, steps, None, rng, lead), count))


@pytest.mark.thorough
@pytest.mark.oldest_too
@pytest.mark.parametrize(("is_split", "lead"), [(False, 0), (True, 3)])
def test_the_kernel_leaves_a_funnel_invariant_and_moves_in_its_neck(is_split, lead):
    rng, target = np.random.default_rng(0), target_of(funnel)
    geometry, start = poor_geometry(target, rng, is_split), exact_draws(rng, CHAINS)
    kernel = Kernel.of(target, geometry, 1000)
    np.testing.assert_allclose(kernel.init(start).point, start, rtol=1e-3, atol=1e-4)
    *_, state = path = moved(kernel, start, 0.6, 8, rng, lead)
    v, x = state.point[:, 0], state.point[:, 1:]
    assert np.mean([info.outcome.refinement > 1 for info in path]) > 0.2
    in_neck = (start[:, 0] < -1.5) & (start[:, 0] > -2.5)  # where the first step is unstable
    assert (np.abs(v - start[:, 0])[in_neck] > 0.01).mean() > 0.9
    assert stats.kstest(v / 1.5, stats.norm.cdf).pvalue > 1e-3
    assert stats.kstest((x / np.exp(v)[:, None]).ravel(), stats.norm.cdf).pvalue > 1e-3
    lp = stats.norm.logpdf(v, 0, 1.5) + stats.norm.logpdf(x, 0, np.exp(v)[:, None]).sum(1)
    np.testing.assert_allclose(state.log_density, lp, atol=1e-3)


@pytest.mark.usefixtures("x64")
def test_a_trajectory_is_reversible_and_its_error_is_of_second_order():
    def potential(x):
        return (jnp.log(jnp.cosh(x)) + x * x[:, :1] / 4).sum(1, keepdims=True)

    rng, target = np.random.default_rng(0), target_of(funnel)
    geometry = poor_geometry(target, rng, False)
    with_gradient = lambda x: (potential(x), jax.grad(lambda x: potential(x).sum())(x))  # noqa: E731
    dynamics = Dynamics(with_gradient, geometry, target.periodic, target.centres)

    @jax.jit
    def follow(start, *steps):
        return dynamics.leapfrog(Trajectory(start, *(jnp.full(50, own) for own in steps)))[0].phase

    start = follow(Phase(*0.5 * rng.normal(size=(3, 50, 6)), None, None), 0.0, 1)

    def error(steps):
        end = follow(start, 0.4 / steps, steps)
        back = follow(end._replace(velocity=-end.velocity), 0.4 / steps, steps)
        np.testing.assert_allclose(back.position, start.position, atol=1e-12)
        return np.median(np.abs(end.energy_above(start)))

    assert error(4) / error(8) == pytest.approx(4, rel=0.1)


def test_both_back_ends_make_the_same_transitions():
    found = []
    for backend in ("vector", "xla"):
        rng, target = np.random.default_rng(0), target_of(funnel, backend=backend)
        kernel = Kernel.of(target, poor_geometry(target, rng, False), 8)
        found += moved(kernel, exact_draws(rng, 200), 0.9, 1, rng, lead=2)
    info, of_xla = found
    assert set(info.outcome.refinement[info.outcome.is_accepted]) == {1, 3, 9}
    np.testing.assert_allclose(info.outcome, of_xla.outcome, atol=1e-6)
    np.testing.assert_allclose(np.column_stack(info[:7]), np.column_stack(of_xla[:7]), rtol=1e-6)


def test_a_retry_is_the_same_in_one_turn_or_over_many():
    target, found = target_of(funnel), []
    for lead in (0, 20):
        rng = np.random.default_rng(0)
        kernel = Kernel.of(target, poor_geometry(target, rng, True), 8)
        found += moved(kernel, exact_draws(rng, 200), 0.9, 1, rng, lead)
    assert set(found[0].outcome.refinement[found[0].outcome.is_accepted]) == {1, 3, 9}
    jax.tree.map(np.testing.assert_allclose, *(info[:8] for info in found))


def test_a_chain_with_no_finite_gradient_stays_where_it_is_while_others_retry():
    def model():
        funnel()
        x = sample("broken", dist.Normal())
        factor("guarded", jnp.where(x < 5, 0 * jnp.sqrt(5 - x), 0))

    rng, target = np.random.default_rng(0), target_of(model)
    start = np.c_[exact_draws(rng, 16), np.r_[6.0, np.zeros(15)]]
    kernel = Kernel.of(target, Geometry.blank(Roles.of(target.sites, 7), 7), 8)
    for info in moved(kernel, start, 0.9, 5, rng):
        np.testing.assert_allclose(info.point[0], start[0])


def test_chains_that_retry_do_not_hold_up_the_others(monkeypatch):
    rng, target, lengths = np.random.default_rng(0), target_of(funnel), []
    kernel, follow = Kernel.of(target, poor_geometry(target, rng, False), 8), Kernel.follow

    def timed(kernel, trajectory):
        lengths.append(trajectory.num_steps.max())
        return follow(kernel, trajectory)

    def overhead(lead):
        """The steps of all turns, over those that the busiest chain has needed."""
        lengths.clear()
        path = moved(kernel, exact_draws(rng, 16), 0.3, 150, rng, lead)
        tries = [
            info.num_steps * np.choose(info.outcome.refinement // 3, [1, 5, 0, 18]) for info in path
        ]
        return sum(lengths) / np.sum(tries, axis=0).max()

    monkeypatch.setattr(Kernel, "follow", timed)
    assert overhead(1000) < 1.2 and overhead(0) > 1.5


@pytest.mark.oldest_too
def test_xla_still_has_the_options_for_trajectories():
    plain = compiler_options(FULL_OPTIMISATION)
    assert compiler_options(FULL_OPTIMISATION, for_trajectories=True).items() > plain.items()


def test_a_run_that_goes_on_frees_the_draws_of_its_last_check():
    rng, checked = np.random.default_rng(0), []

    def advance():
        assert all(draws() is None for draws in checked)
        return Transition(rng.normal(size=(16, 2)), {"diverging": np.zeros(16, bool)})

    def is_abandoned(run):
        checked.append(weakref.ref(run.draws))
        return len(checked) == 3

    calls = iter(range(10**6, 0, -1))
    collect(advance, Plan(5, lambda: next(calls), SamplingTuning(), is_abandoned), lambda _: None)
    assert len(checked) == 3


def test_dual_averaging_gives_the_steps_of_blackjax():
    oracle = pytest.importorskip("blackjax.adaptation.step_size")
    init, update, _ = oracle.dual_averaging_adaptation(0.8, gamma=0.15)
    theirs, ours = init(0.03), DualAveraging.init(0.3)  # it centres on ten times its first step
    for acceptance in np.random.default_rng(0).uniform(0.5, 1, 30):
        theirs, ours = update(theirs, acceptance), ours.update(0.8 - acceptance)
        assert ours.iterate == pytest.approx(float(theirs.log_step_size), abs=1e-4)
    # Its average lags by one iterate.
    assert ours.average == pytest.approx(float(theirs.log_step_size_avg), abs=0.05)


def covariance(scale_factor):
    return scale_factor.covariance_times(np.eye(len(scale_factor.scale)))


def test_the_metric_is_that_of_blackjax():
    oracle = pytest.importorskip("blackjax.adaptation.metric_estimators")
    rng = np.random.default_rng(0)
    mixing_matrix, z = rng.normal(size=(5, 5)), rng.logistic(size=(2000, 5))
    draws, gradients = z @ mixing_matrix.T, np.tanh(z / 2) @ np.linalg.inv(mixing_matrix)
    with jax.enable_x64():
        found = oracle.fisher_score_low_rank(jnp.array(draws), -jnp.array(gradients), 5, cutoff=1.0)
    sigma, directions, eigenvalues = map(np.asarray, found)
    theirs = np.outer(sigma, sigma) * (np.eye(5) + directions * (eigenvalues - 1) @ directions.T)
    ratios = np.linalg.eigvals(
        np.linalg.solve(theirs, covariance(fisher_metric(draws, gradients, 5, rng)))
    )
    np.testing.assert_allclose(ratios.real, 1, atol=0.01)


def gaussian_sample(rng, scale_factor, size):
    noise = rng.normal(size=(size, len(scale_factor)))
    return Sample(noise @ scale_factor.T, noise @ np.linalg.inv(scale_factor))


def test_the_metric_of_a_gaussian_is_exact_from_few_draws_in_any_units():
    rng = np.random.default_rng(0)
    scale_factor = np.geomspace(1e-6, 1e6, 20)[:, None] * rng.normal(size=(20, 20))
    found = covariance(fisher_metric(*gaussian_sample(rng, scale_factor, 30), 20, rng))
    whitened = np.linalg.solve(scale_factor, np.linalg.solve(scale_factor, found).T)
    np.testing.assert_allclose(whitened, np.eye(20), atol=1e-3)


@pytest.mark.parametrize(("correlated", "rank"), [(4, 16), (100, 200)])
def test_the_metric_is_dense_only_if_a_low_rank_will_not_do(correlated, rank):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(200, correlated))).Q
    stretches = np.resize([8, 1 / 8], correlated)
    scale_factor = np.eye(200) + directions * (stretches - 1) @ directions.T
    blank = Geometry.blank(Roles.of([], 200), 16)
    found = with_best_rank(blank, gaussian_sample(rng, scale_factor, 500), rng, GeometryTuning())
    assert found.scale_factor.rank == rank
    fresh = gaussian_sample(rng, scale_factor, 500)
    assert found.divergence(fresh) < blank.divergence(fresh) / 4


def settled_length(sds, length):
    """Under the exact flow of a Gaussian."""
    rng = np.random.default_rng(0)
    for _ in range(12):
        jumps = []
        for time in length * rng.uniform(0.5, 1.5, 32):
            x, v = sds * rng.normal(size=(64, 8)), rng.normal(size=(64, 8))
            cosine, sine = np.cos(time / sds), np.sin(time / sds)
            ends = cosine * x + sds * sine * v - x, cosine * v - sine * x / sds
            outcome = hmc.Outcome(None, np.ones(64), None, None, None)
            jumps.append(JumpDistances.of(Info(*[None] * 5, np.full(64, time), 1, outcome, *ends)))
        length *= length_factor(JumpDistances.mean(jumps), sds**2)
    return length


@pytest.mark.parametrize("start", [0.3, 12.0])
def test_the_length_converges_near_a_quarter_turn_of_the_widest_direction(start):
    assert 1 < settled_length(np.r_[4.0, np.ones(7)], start) / 4 < np.pi / 2


def test_trajectories_are_longer_where_a_transition_costs_much_beside_its_steps():
    grown = JumpDistances(squared=np.array([0.2]), growth=np.array([0.12]), acceptance=0.8)
    assert length_factor(grown, np.ones(1)) < 1 < length_factor(grown, np.ones(1), share=0.5)


def test_one_slow_coordinate_among_many_sets_the_length():
    squared, growth = np.r_[0.3, np.full(99, 1.8)], np.r_[0.5, np.zeros(99)]
    assert length_factor(JumpDistances(squared, growth, 0.8), np.ones(100)) > 1.5


def test_the_length_is_near_that_of_blackjax():
    """Its ChEES has another criterion and a wider jitter, so the means differ somewhat."""
    blackjax, optax = pytest.importorskip("blackjax"), pytest.importorskip("optax")
    sds = np.r_[4.0, np.ones(7)]
    starts = jnp.array(sds * np.random.default_rng(0).normal(size=(64, 8)))
    adaptation = blackjax.chees_adaptation(lambda x: -((x / sds) ** 2).sum() / 2, num_chains=64)
    (_, found), _ = adaptation.run(jax.random.PRNGKey(0), starts, 0.5, optax.adam(0.05), 400)
    arguments = found.get("integration_steps_params", ())
    steps = [found["integration_steps_fn"](index, *arguments) for index in jnp.arange(32)]
    theirs = float(found["step_size"]) * np.mean(steps)
    assert settled_length(sds, 1.0) == pytest.approx(theirs, rel=0.3)


def autoregressive(rng, correlations, chains=16, length=250):
    noise = rng.normal(size=(len(correlations), chains, length + 200))
    paths = [
        signal.lfilter([1], [1, -rho], own) for rho, own in zip(correlations, noise, strict=True)
    ]
    return np.stack(paths, axis=-1)[:, 200:]


@pytest.mark.oldest_too
def test_the_effective_sizes_are_those_of_autoregressions():
    correlations = np.array([0, 0.5, 0.8])
    found = mixing(autoregressive(np.random.default_rng(0), correlations, length=2000))
    exact = 16 * 2000 * (1 - correlations) / (1 + correlations)
    assert found.bulk_ess == pytest.approx(exact, rel=0.1) and found.agree


@pytest.mark.oldest_too
def test_chains_whose_spread_still_grows_do_not_agree():
    draws = np.random.default_rng(0).normal(size=(16, 250)) * np.linspace(0.4, 1.6, 250)
    found = mixing(draws[..., None])
    assert found.r_hat[0] == pytest.approx(az.rhat(draws)) and not found.agree


@pytest.mark.parametrize("value", [0.0, np.inf, np.nan])
def test_chains_that_all_stay_at_one_point_have_not_mixed(value):
    with np.errstate(all="ignore"):
        found = mixing(np.full((16, 250, 1), value))
    assert found.ess[0] == 0 and not found.agree


@pytest.mark.parametrize("fault", ["slow", "shifted", "narrow", "in a tail", "frozen", "drifting"])
def test_one_faulty_coordinate_among_thousands_is_seen(fault):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(16, 250, 2000)).astype(np.float32)
    own = draws[..., 1234]
    if fault == "slow":
        own[:] = autoregressive(rng, [0.95])[..., 0]
    elif fault == "shifted":
        own[:4] += 1
    elif fault == "narrow":
        own[:8] *= 0.3
    elif fault == "in a tail":
        own[0, :120] += 4
    elif fault == "frozen":
        own[:] = own[:, :1]
    else:
        own += np.linspace(-1, 1, 250)
    with np.errstate(all="ignore"):
        found = mixing(draws)
    assert found.ess.argmin() == 1234 and (found.ess.min() < 400 or not found.agree)
    assert np.sort(found.ess)[1] > 2000


def test_chains_that_disagree_still_do_once_they_are_joined():
    draws = np.random.default_rng(0).normal(size=(16, 250, 1))
    assert in_order_of_disagreement(draws, mixing(draws)).tolist() == list(range(16))
    draws[::2] += 1
    found = mixing(draws)
    joined = draws[in_order_of_disagreement(draws, found)].reshape(4, 1000)
    assert az.rhat(draws.reshape(4, 1000)) < 1.01 and not found.agree
    assert az.rhat(joined) == pytest.approx(found.r_hat[0], abs=0.03)


@pytest.mark.parametrize("length", [3, 10, 19, 20, 777])
def test_thinning_spreads_its_items_over_the_whole_sequence(length):
    thinned = Thinned(10)
    for item in range(length):
        thinned = thinned.with_item(np.array(item))
    assert thinned.spaced() == thinned.places.tolist() and len(set(thinned.spaced())) == min(
        10, length
    )
    assert np.diff([*thinned.spaced(), length]).max() <= max(1, length / 5)


def test_thinning_keeps_each_leaf_as_it_was_when_it_was_added():
    thinned, reused = Thinned(4), {"points": np.zeros((2, 3), np.float32), "step": np.array(0)}
    for step in range(37):
        reused["points"][:], reused["step"][...] = step / 2, step
        thinned = thinned.with_item(reused)
    for item, place in zip(thinned.spaced(), thinned.places, strict=True):
        assert item["step"] == place
        expected = np.full((2, 3), place / 2, np.float32)
        np.testing.assert_array_equal(item["points"], expected, strict=True)


def test_a_new_item_leaves_the_earlier_thinning_whole():
    """An interrupt may come between the two."""
    before = Thinned(3).with_item(np.array(0))
    for item in range(1, 50):
        after = before.with_item(np.array(item))
        assert before.spaced() == before.places.tolist()
        before = after


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e200])
def test_a_sample_with_a_wild_gradient_leaves_the_geometry_as_it_was(wild):
    rng, blank = np.random.default_rng(0), Geometry.blank(Roles.of([], 3), 3)
    sample = gaussian_sample(rng, np.eye(3), 50)
    sample.gradients[7, 1] = wild
    with np.errstate(all="ignore"):
        assert with_best_rank(blank, sample, rng, GeometryTuning()) is blank


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_trimmed_geometry_gives_the_same_trajectories(is_linear):
    rng, target = np.random.default_rng(0), target_of(funnel)
    whole, points = poor_geometry(target, rng, is_split=True), exact_draws(rng, 16)
    whole = whole._replace(scale_factor=whole.scale_factor._replace(stretch=np.array([1, 1.5])))
    if is_linear:
        whole = whole._replace(centring=whole.centring.linear(*whole.centring[:3]))
    trimmed = whole.trimmed()
    assert trimmed.scale_factor.rank == 1 and bool(trimmed.centring.roles.effects) != is_linear
    ends = [
        moved(Kernel.of(target, own, 8), points, 0.1, 3, np.random.default_rng(1))[-1].point
        for own in (whole, trimmed)
    ]
    assert ends[0] == pytest.approx(ends[1], abs=1e-4) and (ends[0] != points).any()
