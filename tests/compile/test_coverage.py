"""The vector back end takes the benchmarks' models, and gives XLA's values."""

import os
from pathlib import Path

import numpy as np
import pytest

from benchmarks.models import applied, long, posteriors, slow
from benchmarks.models.gallery import GALLERY
from numpyro_frflow.compile.backend import Backend
from numpyro_frflow.compile.compiled import CompiledModel
from numpyro_frflow.compile.devices import Placement
from numpyro_frflow.compile.traced import trace_model

from ..support import ROOT

POSTERIORDB = Path(os.environ.get("POSTERIORDB") or ROOT.parent / "shared" / "posteriordb")


def backend_of(model, data=None):
    """The back end that is chosen, once it has passed its check at points with a finite density."""
    traced = trace_model(model, (), data or {}, np.random.default_rng(0))
    compiled = CompiledModel(traced, Placement(), "gradient", Backend("auto"))
    if compiled.backend.name == "xla":
        return compiled.backend.reason
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (3, compiled.dim))
    found, ((parts, gradient, _),) = (
        compiled.potential(np.zeros(1, int), points, 1),
        compiled.functions._reference(0, points),
    )
    assert np.isfinite(found.value).all()
    np.testing.assert_allclose(found.value, parts.sum(-1), 1e-9, 1e-9)
    np.testing.assert_allclose(found.gradient, gradient, 1e-7, 1e-7 * np.nanmax(np.abs(gradient)))
    return "vector"


@pytest.mark.thorough
@pytest.mark.parametrize("name", GALLERY)
def test_a_model_of_the_gallery(name):
    assert backend_of(GALLERY[name]()) == "vector"


@pytest.mark.thorough
@pytest.mark.parametrize("name", long.LONG)
def test_a_long_posterior(name):
    assert backend_of(*long.LONG[name]()) == "vector"


@pytest.mark.thorough
@pytest.mark.skipif(not POSTERIORDB.is_dir(), reason="needs a posteriordb checkout")
@pytest.mark.parametrize(
    ("module", "name"),
    [
        (module, name)
        for module, names in (
            (applied, applied.APPLIED),
            (slow, slow.SLOW),
            (posteriors, posteriors.POSTERIORS),
        )
        for name in names
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_a_posterior_on_real_data(module, name):
    assert backend_of(*module.load(name, POSTERIORDB)[:2]) == "vector"
