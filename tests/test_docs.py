"""The code in the README, the docs and the examples runs, and its fits are reliable."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from .support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.thorough
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_a_page_runs(page):
    """The pages under docs/ go on from the README's model."""
    names = {}
    if "import pymc" in page.read_text():
        pytest.importorskip("pymc")
    for block in code_of(PAGES[0]) * (page != PAGES[0]) + code_of(page):
        exec(block, names)
    assert names["idata"].posterior.attrs["reliable"] == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
    for link, anchor in re.findall(r"\]\(((?!http)[^)#]*)#([^)]+)\)", page.read_text()):
        titles = re.findall(r"^#+ (.*)", (page.parent / link if link else page).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", own.lower()).replace(" ", "-") for own in titles]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["hierarchical", "multimodal", "model_comparison", "no_gradient"])
def test_an_example_runs(name):
    assert run_example(name)["flow"].diagnostics.reliable


@pytest.mark.thorough
def test_two_processes_find_the_slopes():
    command = [sys.executable, ROOT / "examples/many_processes.py"]
    printed = subprocess.run(
        command, capture_output=True, text=True, timeout=200, check=True
    ).stdout
    slopes = [float(mean) for mean in re.findall(r"slopes\[\d\] +(\S+)", printed)]
    assert slopes == pytest.approx([1.0, -0.5, 0.0, 0.25], abs=0.05) and "Reliable" in printed


def test_the_quick_start_agrees_with_nuts():
    names = run_example("quickstart")
    for site, draws in names["flow"].get_samples().items():
        assert abs(draws.mean() - names["nuts"][site].mean()) < 0.2 * draws.std()
    assert Path("quickstart.png").exists()


@pytest.mark.slow
def test_the_flow_tracks_about_as_well_as_a_large_particle_filter(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["tracking.py", "4"])
    run_example("tracking")
    rmse = dict(re.findall(r"\| ([a-z ]+) \| ([\d.]+) ", capsys.readouterr().out))
    assert float(rmse["mixture flow"]) < 1.3 * float(rmse["bootstrap"])


@pytest.mark.thorough
def test_the_papers_flow_has_a_higher_elbo_than_svi_and_the_bounds_of_nuts():
    names = run_example("three_methods")
    table, evidence = names["table"], names["flow"].diagnostics.log_evidence
    assert table["ELBO"]["SVI"] + 0.1 < table["ELBO"]["paper's flow"] < evidence + 0.02
    for method in ("paper's flow", "default"):
        assert table.loc[method, "ceiling 2.5%":].values == pytest.approx(
            table.loc["NUTS", "ceiling 2.5%":].values, rel=0.1
        )
    assert Path("three_methods.png").exists()
