"""The parts of the package depend on each other as docs/architecture.md says."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import numpyro_frflow

PACKAGE = Path(numpyro_frflow.__file__).parent
# Each may import only from those before it.
LAYERS = (
    *("flow", "families", "options", "hierarchy", "importance", "mcmc", "fit", "nested"),
    *("correction", "verdict", "pipeline", "results", "settings", "watch", "solving", "running"),
    *("inference", "attempts", "extras"),
)


def imports(path):
    """Full names, without that of the package."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{a.name}".removeprefix("numpyro_frflow.") for a in node.names)


def files_of(part):
    files = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    assert files
    return files


def importers(part, forbidden):
    """The files of that part which import one of those modules, or anything from within one."""
    prefixes = tuple(f"{name}." for name in forbidden)
    return {
        p.name for p in files_of(part) for name in imports(p) if f"{name}.".startswith(prefixes)
    }


@pytest.mark.parametrize("part", LAYERS[:-1])
def test_data_go_one_way(part):
    assert importers(part, [*LAYERS[LAYERS.index(part) + 1 :], "frflow"]) == set()


@pytest.mark.parametrize("part", LAYERS[: LAYERS.index("results")])
def test_a_fit_sees_only_the_target_of_a_model(part):
    """`over_rows` compiles the package's own loops, and knows no model."""
    of_models = [f"compile.{path.stem}" for path in files_of("compile") if path.stem != "over_rows"]
    found = importers(part, ["model", "numpyro", "compile.vector", *of_models])
    assert found <= {"particles.py"}


@pytest.mark.parametrize("part", ["model", "compile"])
def test_a_model_knows_nothing_of_its_fit(part):
    assert importers(part, LAYERS[1:]) == set()


def test_the_compiler_knows_only_jaxprs_and_threads():
    own = {path.stem for path in PACKAGE.iterdir()} | {"numpyro"}
    found = {name for path in files_of("compile/vector") for name in imports(path)}
    allowed = "compile.vector.", "compile.jax_internals.", "threads."
    assert {n for n in found if n.split(".")[0] in own and not n.startswith(allowed)} == set()


def test_one_module_leans_on_the_internals_of_numpyro():
    private = r'_scan_current_index|_control_flow_done|_PREV_|dim_to_name|COERCIONS|"_mask"'
    private += r"|(fn|sampler|kernel)\._[a-z]"
    found = {path.name for path in files_of(".") if re.search(private, path.read_text())}
    assert found == {"numpyro_internals.py"}


@pytest.mark.thorough
def test_a_fit_does_not_import_diffrax():
    script = (
        "import sys, jax, numpyro_frflow\n"
        "flow = numpyro_frflow.FRFlow.from_log_density(lambda x: -x * x, 0.0)\n"
        "flow.run(jax.random.PRNGKey(0))\n"
        "assert not {'diffrax', 'equinox'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_one_module_leans_on_the_internals_of_jax():
    assert importers(".", ("jax._src", "jax.extend", "jax.interpreters")) == {"jax_internals.py"}


def test_only_its_own_front_end_imports_pymc():
    assert importers(".", ("pymc", "pytensor", "extras.pymc_model")) == {"pymc.py", "pymc_model.py"}


def test_only_the_families_know_a_low_rank_factor():
    assert importers("fit", ["flow.scale_factors.LowRankFactor"]) == set()
