"""A wrong answer is never called reliable, and a warning names its true cause."""

import warnings
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, sample
from scipy import signal, stats

from benchmarks.models.hard import HARD
from benchmarks.models.posteriors import flat
from benchmarks.models.truth import of_law
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow, FRFlowWarning
from numpyro_frflow.correction.draws import Draws
from numpyro_frflow.verdict import checks
from numpyro_frflow.verdict.heavy_tails import _kurtoses, notes_on_kurtosis
from numpyro_frflow.verdict.inspection import Fault

from ..support import KEY, TUNING, assert_law, fit, regression, regression_data, unreliable


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["student_2.2", "log_normal_2", "thin_banana", "signs_10d", "funnel_10d"]
)
def test_a_wrong_answer_is_never_called_reliable(name):
    model, reference = HARD[name]()
    for seed in range(2):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FRFlowWarning)
            flow = fit(model, seed=seed)
        assert errors(flow.get_samples(), reference).worst <= 0.25 or not flow.diagnostics.reliable


def test_poor_weights_and_an_uncorrected_misfit_warn():
    unreliable(
        HARD["skewed_60d"]()[0],
        match="weights are poor.*'x'.*auto",
        num_components=1,
        correction="importance",
    )
    unreliable(
        HARD["range"]()[0], match="uncorrected fit is off", num_components=1, correction=None
    )


def test_running_out_of_steps_warns():
    flow = unreliable(
        regression, *regression_data(), match="not converge.*Raise max_steps", max_steps=1
    )
    assert flow.result.posterior.attrs["converged"] == 0
    assert flow.diagnostics.num_steps == 1


def test_running_out_of_steps_is_not_blamed_on_the_prior():
    x = np.linspace(100, 900, 50)

    def model():
        rates = jnp.exp(sample("b", dist.Normal(0, 5)) * x)
        sample("counts", dist.Poisson(rates), obs=np.exp(0.004 * x).round())

    flow = unreliable(model, match="Raise max_steps", max_steps=2)
    assert "prior" not in flow.diagnostics.message


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (dist.LogNormal(0, 2), stats.lognorm(2)),
        (dist.HalfCauchy(), stats.halfcauchy()),
        (dist.StudentT(2.2), stats.t(2.2)),
        (dist.Cauchy(), stats.cauchy()),
    ],
    ids=lambda each: type(each).__name__,
)
def test_heavy_tails_get_right_quantiles_and_a_note(prior, law, capsys):
    def model():
        sample("light", dist.Normal())
        sample("heavy", prior)

    flow = FRFlow(model)
    attrs = flow.run(KEY).posterior.attrs
    assert errors(flow.get_samples(), {"heavy": of_law(law)}).quantile < 0.2
    assert attrs["reliable"] == 1
    assert "(most of all: 'heavy'). Report quantiles" in attrs["note"]
    flow.print_summary()
    assert all(attrs["note"] in stream for stream in capsys.readouterr())


def test_light_tails_and_a_rare_indicator_get_no_note():
    def model():
        deterministic("rare", 1.0 * (sample("x", dist.Gamma(2.0)) > 8))

    assert fit(model).diagnostics.note == ""


def test_a_chain_that_lingers_in_a_tail_gets_the_note():
    rng = np.random.default_rng(0)
    chains = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(20, 4000)))
    assert not any(notes_on_kurtosis({"x": chains}, 20, TUNING.heavy_tails))
    chains[:, 2000:2020] = 8.0  # raises the sd by 15%
    assert stats.kurtosis(chains, axis=1, fisher=False).max() < 20
    assert all("'x'" in note for note in notes_on_kurtosis({"x": chains}, 20, TUNING.heavy_tails))
    assert (
        _kurtoses(rng.permuted(chains, axis=1)[:, None], TUNING.heavy_tails).max()
        < 50
        < _kurtoses(chains[:, None], TUNING.heavy_tails).min()
    )


@pytest.mark.parametrize("options", [{"transform": "planar"}, {"num_components": 4}], ids=str)
def test_running_out_of_steps_in_a_later_stage_warns(options):
    steps = fit(regression, *regression_data(), num_components=1).diagnostics.num_steps + 2
    flow = unreliable(
        regression, *regression_data(), match="Raise max_steps", max_steps=steps, **options
    )
    assert flow.diagnostics.num_steps == steps


def separable():
    x = np.linspace(-1, 1, 10)
    sample("fine", dist.Normal())
    sample("y", dist.Bernoulli(logits=flat("loose") * x), obs=x > 0)


def unused():
    sample("fine", dist.Normal())
    flat("loose")


def unused_positive():
    sample("fine", dist.Normal())
    flat("loose", support=dist.constraints.positive)


def only_a_sum():
    sample("fine", dist.Normal())
    sample("y", dist.Normal(flat("loose", (2,)).sum()), obs=1.0)


def level_tail():
    sample("fine", dist.Normal())
    factor("bump", jnp.logaddexp(-(flat("loose") ** 2), -9.0))


@pytest.mark.thorough
@pytest.mark.parametrize("model", [separable, unused, unused_positive, only_a_sum, level_tail])
@pytest.mark.parametrize(
    "options", [{}, {"estimator": "stein", "correction": "importance"}], ids=str
)
def test_an_improper_posterior_is_named(model, options):
    unreliable(model, match=r"reliable: [^;]*worst: 'loose'", **options)


@pytest.mark.thorough
def test_chains_that_run_away_are_not_blamed_for_their_mixing():
    unreliable(level_tail, match=r"reliable: [^;]*looks improper")


def guarded_root():
    x = sample("x", dist.Normal())
    factor("f", 0 * jnp.where(x > 0, jnp.sqrt(x), 0.0))


def test_a_nan_gradient_is_survived():
    assert_law(fit(guarded_root).get_samples()["x"], stats.norm())


@pytest.mark.thorough
def test_a_nan_gradient_is_reported_if_gradients_are_demanded():
    options = {"estimator": "gradient", "num_components": 1}
    unreliable(guarded_root, match="gradient is NaN.*'x'.*jnp.where", **options)


@pytest.mark.parametrize(
    ("found", "lean_on_the_fit", "reported", "calls_for_chains"),
    [
        ("CAUSE", True, "", False),
        ("CAUSE OF_MODES", True, "CAUSE OF_MODES", False),
        ("OF_MODES OF_DRAWS", True, "OF_MODES OF_DRAWS", True),
        ("CAUSE FATAL OF_DRAWS", True, "CAUSE FATAL", False),
        ("OF_FIT", True, "OF_FIT", True),
        ("OF_FIT", False, "", False),
        ("OF_FIT OF_MODES", False, "OF_FIT OF_MODES", False),
    ],
)
def test_the_kind_of_a_check_decides_what_follows(
    found, lean_on_the_fit, reported, calls_for_chains
):
    failing = [checks.Check(lambda _: Fault([]), k, "", checks.Kind[k]) for k in found.split()]
    draws = Draws("hmc", None, {}, None, lean_on_the_fit=lean_on_the_fit)
    problems = checks.find_problems(inspection := SimpleNamespace(draws=draws), failing)
    assert " ".join(map(str, problems)) == reported
    assert checks.Verdict(inspection, problems).calls_for_chains == calls_for_chains
