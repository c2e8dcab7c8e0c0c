"""The class's options, members and errors."""

import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

from numpyro_frflow import Antithetic, FRFlow, GaussHermite, Planar

from .support import KEY, assert_regression, fit, regression, regression_data, regression_truth

pytestmark = pytest.mark.oldest_too

DATA = regression_data()


def test_the_same_key_in_either_style_gives_the_same_draws():
    flow, draws = FRFlow(regression, progress_bar=False), []
    for key in (jax.random.PRNGKey(3), jax.random.key(3), jax.random.key(4)):
        flow.run(key, *DATA)
        draws.append(flow.get_samples()["beta"])
    np.testing.assert_array_equal(draws[0], draws[1])
    assert not np.array_equal(draws[0], draws[2])


def test_a_first_run_compiles_two_functions_and_a_second_none(compilations):
    def model(X, key, y):
        beta = numpyro.sample("beta", dist.Normal(0, key).expand([X.shape[1]]))
        numpyro.sample("y", dist.Normal(X @ beta, 0.5), obs=y)

    settings = dict(jax.config.values), dist.Distribution._validate_args
    flow = FRFlow(model, progress_bar=False)
    X, y = regression_data(17)
    X_new, y_new = regression_data(17, seed=1)
    flow.run(KEY, X, key=5.0, y=y)
    assert 1 <= len(compilations) <= 2
    compilations.clear()
    flow.run(KEY, X_new, key=2.0, y=y_new)
    assert not compilations
    assert_regression(flow.get_samples()["beta"], X_new, y_new)
    assert settings == (dict(jax.config.values), dist.Distribution._validate_args)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "stein"},
        {"num_components": 2},
        {"covariance": "low_rank"},
        {"transform": Planar(1)},
    ],
    ids=str,
)
def test_update_steps_to_the_posterior_with_and_without_jit(x64, options):
    X, y = regression_data(columns=2)
    mean, _, log_evidence = regression_truth(X, y)
    flow = FRFlow(regression, **options)
    start = flow.init(KEY, X, y=y)
    update = jax.jit(flow.update)
    (plain, plain_loss), (state, loss) = flow.update(start, X, y=y), update(start, X, y=y)
    np.testing.assert_allclose(plain_loss, loss)
    np.testing.assert_allclose(plain.approximation.means, state.approximation.means, atol=1e-8)
    for _ in range(300):
        state, loss = update(state, X, y=y)
    assert loss == pytest.approx(-log_evidence, abs=0.01)
    np.testing.assert_allclose(state.approximation.sample(KEY, 4000).mean(0), mean, atol=0.02)


def test_the_approximation_is_a_normalised_density_in_model_order_and_pickles():
    def model():
        numpyro.sample("z", dist.LogNormal(1, 0.5))
        numpyro.sample("a", dist.Normal(-3, 2))

    q = pickle.loads(pickle.dumps(fit(model).approximation))
    x = q.sample(KEY, (5, 7))
    assert (x.shape, q.sample(KEY).shape) == ((5, 7, 2), (2,))
    expected = stats.norm([1, -3], [0.5, 2]).logpdf(x).sum(-1)
    for log_prob in (q.log_prob, jax.jit(q.log_prob)):
        np.testing.assert_allclose(log_prob(x), expected, atol=1e-3)
    with pytest.raises(ValueError, match=r"shape \(..., 2\)"):
        q.log_prob(np.zeros(3))


@pytest.mark.parametrize(("count", "shape"), [(200, (4, 50)), (250, (2, 125)), (1, (1, 1))])
def test_num_samples_is_the_number_of_draws(count, shape):
    assert fit(regression, *DATA, num_samples=count).get_samples(group_by_chain=True)[
        "beta"
    ].shape == (*shape, 3)


def test_summary_repr_and_progress(capsys):
    flow = FRFlow(regression)
    assert repr(flow) == "FRFlow(regression, not fitted)"
    with pytest.raises(RuntimeError, match="Call run"):
        flow.get_samples()
    flow.run(KEY, *DATA)
    flow.print_summary()
    out, bar = capsys.readouterr()
    assert "beta[2]" in out and "r_hat" in out and "Reliable" in out
    assert "starts" in bar and "importance" in bar and "negative ELBO" in bar
    assert repr(flow).endswith(f"log_evidence={regression_truth(*DATA)[2]:.2f}, reliable)")


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "newton"},
        {"correction": "nuts"},
        {"covariance": None},
        {"num_components": 0},
        {"num_components": 2.5},
        {"num_samples": "many"},
        {"max_steps": -1},
        {"quadrature": 4},
        {"quadrature": Antithetic(), "estimator": "stein"},
        {"transform": "spline"},
        {"covariance": "diagonal", "transform": "planar"},
        {"init_strategy": "median"},
        {"dims": ["row"]},
        {"devices": 2},
        {"shard": "rows"},
    ],
    ids=str,
)
def test_a_bad_option_is_named_at_once(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FRFlow(regression, **options)


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        (10, {"quadrature": GaussHermite(4)}, "1,000,000 nodes"),
        (100_000, {"covariance": "full"}, r'covariance="full".*[\d,]+ GB.*covariance="low_rank"'),
        (100_000, {"num_samples": 10**8}, "GB.*Lower num_samples"),
        (3, {"dims": {"w": ["a"]}}, "dims names 'w'"),
        (3, {"dims": {"x": ["a"]}, "coords": {"a": [1, 2]}}, "coords gives 'a' 2 labels"),
    ],
)
def test_an_impossible_request_is_refused_before_compiling(compilations, dim, options, message):
    with pytest.raises(ValueError, match=message):
        FRFlow(lambda: numpyro.sample("x", dist.Normal().expand([dim])), **options).run(KEY)
    assert not compilations


def test_a_forgotten_key_is_explained_and_the_last_fit_survives():
    flow = fit(regression, *DATA)
    with pytest.raises(TypeError, match="must be one JAX random key"):
        flow.run(*DATA)
    assert_regression(flow.get_samples()["beta"], *DATA)
