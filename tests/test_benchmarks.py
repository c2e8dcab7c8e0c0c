"""Every results page has a command that writes it, and the score measures what it says."""

import re
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from benchmarks.__main__ import PAGES, main
from benchmarks.models import truth
from benchmarks.runners import first_calls, peers, score
from benchmarks.runners.report import RESULTS, in_fresh_process

from .support import normal_mean, normal_mean_truth


def test_each_page_has_a_runner():
    assert set(PAGES) == {page.stem for page in RESULTS.glob("*.md")}
    for runner, *_ in PAGES.values():
        path = RESULTS.parents[1].joinpath("benchmarks", "runners", *runner.split("."))
        assert path.with_suffix(".py").exists()


@pytest.mark.parametrize("page", PAGES)
def test_no_figure_is_infinite_or_undefined(page):
    assert re.findall(r"\b(?:inf|nan)\b", (RESULTS / f"{page}.md").read_text()) == []


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["sped"], "no page 'sped'"), (["scale", "speed"], "set POSTERIORDB")]
)
def test_a_bad_request_is_refused_before_any_page_runs(monkeypatch, capsys, arguments, cause):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments])
    with pytest.raises(SystemExit):
        main()
    assert cause in capsys.readouterr().err


def test_a_process_that_crashes_without_a_word_is_a_failure(monkeypatch, capsys):
    crashed = subprocess.CompletedProcess([], returncode=-11, stdout="", stderr="")
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: crashed)
    assert in_fresh_process("speed", "measure") is None
    assert "code -11" in capsys.readouterr().out


@pytest.mark.parametrize("failing", [True, False, "nuts"], ids=["float64", "float32", "nuts"])
def test_a_page_stops_at_the_first_failure_that_it_cannot_report(monkeypatch, failing):
    def run(*arguments, **_):
        return None if failing in arguments else [{}]

    monkeypatch.setattr(first_calls, "in_fresh_process", run)
    with pytest.raises(SystemExit, match="failed on pilots"):
        first_calls.measure("pilots", "", {"nuts": 1, "nutpie": 1})


def test_the_score_sees_a_cut_tail_that_the_moments_hardly_show():
    law = stats.expon()
    draws = law.ppf(np.linspace(0.015, 0.9999, 4000))
    found = score.errors({"x": draws}, {"x": truth.of_law(law)})
    assert max(found.mean, found.sd) < 0.02
    assert found.quantile == pytest.approx(
        stats.norm.ppf(0.025) - stats.norm.ppf(0.01 / 0.985), abs=0.01
    )
    assert not score.accurate({"x": draws}, {"x": truth.of_law(law)})


def test_heavy_tails_are_scored_by_quantiles_alone():
    law = stats.t(2.5, np.zeros(3))
    draws = law.rvs((40_000, 3), random_state=0)
    assert truth.of_law(law).sd is None
    assert score.errors({"x": draws}, {"x": truth.of_law(law)}) == pytest.approx(
        (0, 0, 0), abs=0.05
    )


def test_grids_and_mixtures_agree_with_a_closed_form():
    a, b, log_density = truth.on_plane(lambda a, b: 3 * a - np.exp(a) - (b - a) ** 2 / 2)
    np.testing.assert_allclose(
        np.hstack(truth.on_grid(np.exp(a), log_density)),
        np.hstack(truth.of_law(stats.gamma(3))),
        rtol=1e-3,
    )
    masses = softmax(log_density).sum(1)
    mixed = truth.of_mixture(masses, stats.norm(a[:, 0]))
    np.testing.assert_allclose(mixed.quantiles, truth.on_grid(b, log_density).quantiles, atol=1e-3)


def test_the_peers_get_the_models_own_density():
    """They take it from private parts of the package, which a rename would break unseen."""
    y = np.array([0.5, 2.0])
    dim, log_density, constrain = peers.flat_problem(normal_mean, {"y": y})
    law, points = normal_mean_truth(y), np.array([[0.0], [1.5]])
    change = log_density(points[1]) - log_density(points[0])
    assert dim == 1 and change == pytest.approx(law.logpdf(1.5) - law.logpdf(0), abs=1e-5)
    np.testing.assert_allclose(constrain(points)["mu"], points[:, 0])
