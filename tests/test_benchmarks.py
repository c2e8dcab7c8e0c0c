"""Every results page has a command that writes it."""

import sys

import pytest

from benchmarks.__main__ import PAGES, main
from benchmarks.runners.report import RESULTS


def test_each_page_has_a_runner():
    assert set(PAGES) == {page.stem for page in RESULTS.glob("*.md")}
    for runner, *_ in PAGES.values():
        path = RESULTS.parents[1].joinpath("benchmarks", "runners", *runner.split("."))
        assert path.with_suffix(".py").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"), [(["sped"], "no page 'sped'"), (["scale", "speed"], "set POSTERIORDB")]
)
def test_a_bad_request_is_refused_before_any_page_runs(monkeypatch, capsys, arguments, cause):
    monkeypatch.setattr(sys, "argv", ["benchmarks", *arguments])
    with pytest.raises(SystemExit):
        main()
    assert cause in capsys.readouterr().err
