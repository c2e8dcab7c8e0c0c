"""The parts of the package depend on each other as docs/architecture.md says."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import numpyro_frflow

PACKAGE = Path(numpyro_frflow.__file__).parent
OUTER = "pipeline", "frflow", "settings", "learning", "extras"


def imports(path):
    """Full names, without that of the package."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{a.name}".removeprefix("numpyro_frflow.") for a in node.names)


def importers(part, forbidden):
    files = list((PACKAGE / part).rglob("*.py"))
    assert files
    return {p.name for p in files for name in imports(p) if name.startswith(forbidden)}


@pytest.mark.parametrize(
    ("part", "forbidden"),
    [
        ("flow", ("model", "target", "mcmc", "importance", "fit", "results", "numpyro", *OUTER)),
        ("model", ("mcmc", "importance", "fit", "results", *OUTER)),
        ("mcmc", ("model", "importance", "fit", "results", *OUTER)),
        ("fit", ("model", "results", *OUTER)),
        ("importance", ("fit.density", "fit.draws", "fit.verdict")),
        ("fit/density", ("fit.draws", "fit.verdict")),
        ("fit/draws", ("fit.verdict",)),
        ("fit/verdict", ("fit.stack",)),
        ("results", OUTER),
    ],
)
def test_data_go_one_way(part, forbidden):
    assert importers(part, forbidden) == set()


def test_one_module_leans_on_the_internals_of_jax():
    assert importers(".", ("jax._src", "jax.extend", "jax.interpreters")) == {"jax_internals.py"}


def test_only_its_own_front_end_imports_pymc():
    assert importers(".", ("pymc", "pytensor", "extras.pymc")) == {"pymc.py", "pymc_model.py"}


def test_only_the_families_know_a_low_rank_root():
    assert importers("fit", ("flow.low_rank", "flow.roots.LowRankRoot")) == {"families.py"}
