"""`kfold` against closed forms and quadrature."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers, plate, sample
from scipy import stats
from scipy.special import expit, logsumexp

from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.arviz_routines import is_arviz_1

from ..support import KEY, fit, normal_mean, normal_mean_truth, regression, regression_data

RNG = np.random.default_rng(0)
GROUP = np.tile(np.arange(6), 8)
X = RNG.normal(size=48)
Y = RNG.normal(RNG.normal(1, 2, 6)[GROUP], 0.3)
SAME = GROUP[:, None] == GROUP


def values(found):
    return found.elpd_i if is_arviz_1() else found.loo_i


def gaussian_scores(covariance, y, groups, held_out=None):
    """Of each group, given all but `held_out`, which by default is that group alone."""

    def evidence(kept):
        return stats.multivariate_normal(cov=covariance[kept][:, kept]).logpdf(y[kept])

    def score(group):
        kept = ~np.isin(groups, group if held_out is None else held_out)
        return evidence(kept | (groups == group)) - evidence(kept)

    return np.array([score(own) for own in (np.unique(groups) if held_out is None else held_out)])


def centred(y):
    mean = sample("mean", dist.Normal(0, 5))
    with plate("group", 6):
        effect = sample("effect", dist.Normal(mean, 2))
    sample("y", dist.Normal(effect[GROUP], 0.3), obs=y)


def non_centred(y):
    z = sample("z", dist.Normal().expand([6]).to_event(1))
    sample("y", dist.Normal(sample("mean", dist.Normal(0, 5)) + 2 * z[GROUP], 0.3), obs=y)


def correlated(y):
    with plate("group", 6):
        effect = sample("effect", dist.MultivariateNormal(0, np.array([[4.0, 1.0], [1.0, 1.0]])))
    line = effect[GROUP, 0] + effect[GROUP, 1] * X
    sample("y", dist.Normal(sample("mean", dist.Normal(0, 5)) + line, 0.3), obs=y)


def crossed(y):
    day = sample("day", dist.Normal().expand([8]))[np.arange(48) // 6]
    effect = sample("effect", dist.Normal(sample("mean", dist.Normal(0, 5)), 2).expand([6]))
    sample("y", dist.Normal(effect[GROUP] + day, 0.3), obs=y)


def jointly_drawn(y):
    effect = sample("effect", dist.MultivariateNormal(0, 25 + 4 * np.eye(6)))
    sample("y", dist.Normal(effect[GROUP], 0.3), obs=y)


INTERCEPTS = 25 + 4 * SAME + 0.09 * np.eye(48)
COVARIANCES = {
    centred: INTERCEPTS,
    non_centred: INTERCEPTS,
    jointly_drawn: INTERCEPTS,
    correlated: INTERCEPTS + SAME * (X + X[:, None] + np.outer(X, X)),
    crossed: INTERCEPTS + np.kron(np.eye(8), np.ones((6, 6))),
}


@pytest.mark.thorough
@pytest.mark.parametrize("model", COVARIANCES)
def test_a_group_is_scored_jointly_with_its_effects_integrated_out(model):
    found = fit(model, Y).kfold(KEY, groups=GROUP)
    np.testing.assert_allclose(
        values(found), gaussian_scores(COVARIANCES[model], Y, GROUP), 0, 0.15
    )
    assert not found.warning


@pytest.mark.oldest_too
def test_groups_are_sorted_by_label_the_fit_stays_and_arviz_compares_the_results():
    labels, flow = pd.Series(np.array(list("fedcba"))[GROUP]), fit(centred, Y)
    draws, found = flow.get_samples()["effect"], flow.kfold(KEY, groups=labels)
    assert list(values(found).group) == list("abcdef")
    np.testing.assert_allclose(values(found), gaussian_scores(INTERCEPTS, Y, GROUP)[::-1], 0, 0.15)
    np.testing.assert_array_equal(flow.get_samples()["effect"], draws)
    pooled = fit(normal_mean, Y).kfold(KEY, groups=labels)
    assert list(az.compare({"pooled": pooled, "grouped": found}).index) == ["grouped", "pooled"]


def test_a_fold_of_several_groups_scores_each_by_itself():
    found = values(fit(centred, Y).kfold(KEY, folds=2, groups=GROUP)).values
    halves = [[0, i, j] for i in range(1, 6) for j in range(i + 1, 6)]
    errors = [
        max(
            np.abs(found[own] - gaussian_scores(INTERCEPTS, Y, GROUP, own)).max()
            for own in (half, np.setdiff1d(range(6), half))
        )
        for half in halves
    ]
    assert min(errors) < 0.05 and np.median(errors) > 0.1  # one division explains all six


def test_a_logistic_group_with_an_unknown_scale_agrees_with_quadrature():
    def model(y):
        scale = sample("scale", dist.HalfNormal(2))
        with plate("group", len(y)):
            sample("y", dist.Binomial(200, logits=sample("effect", dist.Normal(0, scale))), obs=y)

    y, scales, logits = np.array([20, 90, 130, 198]), np.linspace(0.05, 10, 400), np.r_[-12:12:0.01]
    prior = 0.01 * stats.norm(0, scales[:, None]).pdf(logits)
    terms = np.log(prior @ stats.binom(200, expit(logits)[:, None]).pmf(y) + 1e-300)
    joint = stats.halfnorm(0, 2).logpdf(scales) + terms.sum(1)
    exact = logsumexp(joint) - logsumexp(joint[:, None] - terms, axis=0)
    np.testing.assert_allclose(values(fit(model, y).kfold(KEY)), exact, atol=0.1)


@pytest.mark.oldest_too
def test_as_many_folds_as_points_is_leave_one_out_even_for_an_outlier():
    y = np.array([0.3, -0.5, 0.1, 0.9, 12.0])
    laws = [normal_mean_truth(np.delete(y, i)) for i in range(5)]
    exact = stats.norm([own.mean() for own in laws], np.hypot(1, laws[0].std())).logpdf(y)
    found = fit(normal_mean, y, coords={"row": list("abcde")}).kfold(KEY)
    loo = az.loo(fit(normal_mean, y / 10).result, pointwise=True)
    np.testing.assert_allclose(values(found), exact, atol=0.1)
    assert list(values(found).row) == list("abcde")
    assert found.se / exact.std() == pytest.approx(loo.se / values(loo).std().item(), rel=0.01)


def test_the_key_alone_divides_the_points_and_the_folds_share_their_compilations(compilations):
    flow = fit(regression, *regression_data(100), num_samples=1000)
    compilations.clear()
    first = values(flow.kfold(KEY))
    assert len(compilations) < 8 and first.equals(values(flow.kfold(KEY)))


def test_masked_points_belong_to_no_group_and_a_table_takes_a_label_for_each_row():
    def model(y):
        effect = sample("effect", dist.Normal(sample("mean", dist.Normal(0, 5)), 2).expand([6]))
        with handlers.mask(mask=np.arange(9) < 8):
            sample("y", dist.Normal(effect[:, None], 0.3), obs=y)

    found = fit(model, np.c_[Y.reshape(8, 6).T, np.full(6, 99.0)]).kfold(KEY, groups=range(6))
    np.testing.assert_allclose(values(found), gaussian_scores(INTERCEPTS, Y, GROUP), atol=0.15)


def test_an_unreliable_refit_draws_a_warning_and_progress_is_shown(capsys):
    def model():
        level = sample("level", dist.ImproperUniform(dist.constraints.real, (), ()))
        mean = level * jnp.array([1.0, 0.0]) + sample("shift", dist.Normal())
        sample("y", dist.Normal(mean), obs=np.ones(2))

    flow = FRFlow(model, num_samples=1000)
    flow.run(KEY)
    with pytest.warns(FRFlowWarning, match="1 of 2 folds are not reliable.*level"):
        assert flow.kfold(KEY).warning
    assert "folds: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "folds must be an integer of at least 2"),
        ({"folds": 2.5}, "folds must be an integer"),
        ({"groups": [0, 1]}, r"shape \(48,\); got the shape \(2,\)"),
        ({"groups": np.zeros(48)}, "only one group"),
        ({"groups": np.where(GROUP, GROUP, np.nan)}, "lacks a label for 8 points"),
        ({"var_name": "x"}, "var_name must be one of"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(centred, Y, num_samples=400).kfold(KEY, **arguments)


def test_a_model_that_branches_on_its_data_is_traced_for_each_fold():
    def model(y):
        noise = 0.3 if jnp.std(y) > 0 else 1.0
        effect = sample("effect", dist.Normal(sample("mean", dist.Normal(0, 5)), 2).expand([6]))
        sample("y", dist.Normal(effect[GROUP], noise), obs=y)

    found = fit(model, Y).kfold(KEY, groups=GROUP)
    np.testing.assert_allclose(values(found), gaussian_scores(INTERCEPTS, Y, GROUP), atol=0.15)
