"""Saved fits: of every format, and damaged or foreign ones."""

import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import sample
from numpyro.infer import Predictive
from scipy import stats

from numpyro_frflow import FRFlow, GaussHermite, Planar, pipeline
from numpyro_frflow.results import archive, files

from ..hierarchies import centred, grouped_data, grouped_truth
from ..support import (
    FIXTURES,
    KEY,
    assert_moments,
    assert_regression,
    fit,
    normal_mean,
    regression,
    regression_data,
    regression_truth,
)

pytestmark = pytest.mark.oldest_too

X, Y = regression_data()
VERSION_1, VERSION_2 = FIXTURES / "version_1.npz", FIXTURES / "version_2_nested.npz"


@pytest.mark.parametrize(
    "options",
    [
        {"num_components": 2, "quadrature": GaussHermite(3)},
        {"covariance": "low_rank"},
        {"covariance": "sparse"},
        {"transform": [Planar(2), "radial", "triangular"], "num_samples": 40},
    ],
    ids=str,
)
def test_a_fit_comes_back_whole(tmp_path, options):
    flow = fit(regression, X, Y, **options)
    flow.save(tmp_path / "fit.npz")
    loaded = FRFlow.load(tmp_path / "fit.npz", regression)
    np.testing.assert_array_equal(
        loaded.approximation.sample(KEY, 9), flow.approximation.sample(KEY, 9)
    )
    np.testing.assert_equal(loaded.get_samples(True), flow.get_samples(True))
    np.testing.assert_equal(vars(loaded.diagnostics), vars(flow.diagnostics))
    assert loaded.refit(KEY, X, Y).posterior.attrs["reliable"] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["fit.npz"]


@pytest.mark.parametrize("name", ["version_1.npz", "version_1_low_rank.npz"])
def test_version_1_files_still_open(name):
    flow = FRFlow.load(FIXTURES / name, regression)
    mean, covariance, log_evidence = regression_truth(X, Y)
    assert flow.approximation.log_prob(mean) == pytest.approx(
        stats.multivariate_normal(mean, covariance).logpdf(mean), abs=0.2
    )
    assert flow.diagnostics.log_evidence == pytest.approx(log_evidence, abs=0.02)
    assert flow.get_samples()["beta"].shape == (40, 3)
    new = Predictive(regression, guide=flow.guide, num_samples=4000)(KEY, X[:2])
    assert_moments(new["y"], X[:2] @ mean, np.sqrt((X @ covariance @ X.T).diagonal()[:2] + 0.25))


def test_a_note_and_a_bounded_correction_still_open():
    flow = FRFlow.load(FIXTURES / "version_2_note.npz", heavy)
    assert "heavy tails (most of all: 'x')" in flow.diagnostics.note
    assert flow.approximation.covariances.item() == pytest.approx(9, rel=0.01)
    assert FRFlow.load(VERSION_2, centred).diagnostics.note == ""


def test_an_error_bound_still_opens():
    flow = FRFlow.load(FIXTURES / "version_2_bound.npz", normal_mean)
    assert 0 < flow.diagnostics.error_bound < 0.1
    assert flow.approximation.covariances.item() == pytest.approx(1 / 60_000, rel=0.01)
    assert np.isnan(FRFlow.load(VERSION_2, centred).diagnostics.error_bound)


def test_a_fit_with_a_shear_still_opens_guides_and_refits():
    def banana():
        sample("y", dist.Normal(sample("x", dist.Normal()) ** 2, 0.5))

    flow = FRFlow.load(FIXTURES / "version_2_shear.npz", banana)
    x, y = points = np.asarray(flow.approximation.sample(KEY, 4000)).T
    exact = stats.norm.logpdf(x) + stats.norm.logpdf(y, x**2, 0.5)
    assert abs((flow.approximation.log_prob(points.T) - exact).mean()) < 0.03
    assert_moments(Predictive(flow.guide, num_samples=4000)(KEY)["x"], 0, 1)
    flow.refit(KEY)
    assert flow.diagnostics.log_evidence == pytest.approx(0, abs=0.02)


def heavy():
    sample("x", dist.LogNormal(0, 3))


def test_version_2_files_still_open():
    flow, (moments, log_evidence) = FRFlow.load(VERSION_2, centred), grouped_truth(*grouped_data())
    assert_moments(flow.approximation.sample(KEY, 20_000)[:, 2:], *moments["effect"])
    assert flow.diagnostics.log_evidence == pytest.approx(log_evidence, abs=0.02)
    assert (flow.diagnostics.hubs, flow.get_samples()["effect"].shape) == (("tau",), (40, 60))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("hubs", lambda hubs: hubs + 1),
        ("edges", lambda _: np.array([[0], [60]])),
        ("precisions", lambda precisions: precisions[:, 1:]),
        ("pulls", lambda pulls: pulls[1:]),
        ("scale", lambda scale: 0 * scale),
    ],
)
def test_a_damaged_field_is_refused(tmp_path, name, spoil):
    arrays, name = dict(np.load(VERSION_2)), f"nesting_{name}"
    np.savez(tmp_path / "fit.npz", **arrays | {name: spoil(arrays[name])})
    with pytest.raises(ValueError, match=f"its field|{name}"):
        FRFlow.load(tmp_path / "fit.npz", centred)


@pytest.mark.thorough
def test_a_loaded_fit_samples_in_a_new_process(tmp_path):
    fit(regression, X, Y).save(tmp_path / "fit.npz")
    script = (
        "import sys, numpy; from tests.support import *\n"
        "flow = FRFlow.load(sys.argv[1], regression)\n"
        "numpy.save(sys.argv[2], flow.approximation.sample(KEY, 4000))"
    )
    arguments = [sys.executable, "-c", script, tmp_path / "fit.npz", tmp_path / "draws.npy"]
    subprocess.run(arguments, check=True, cwd=FIXTURES.parent.parent)
    assert_regression(np.load(tmp_path / "draws.npy"), X, Y)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half_written(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    flow, path = FRFlow.load(VERSION_1, regression), tmp_path / "fit.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", half_written)
    with pytest.raises(OSError, match="disk full"):
        flow.save(path)
    assert [p.read_bytes() for p in tmp_path.iterdir()] == [b"old"]


def edited(path, header=None, **changes):
    arrays = dict(np.load(VERSION_1))
    text = json.dumps(json.loads(arrays["header"].tobytes()) | (header or {}))
    np.savez(path, **(arrays | {"header": np.frombuffer(text.encode(), np.uint8)} | changes))


def boasting(path):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    path.write_bytes(VERSION_1.read_bytes())
    with zipfile.ZipFile(path, "a") as file:
        file.writestr("huge.npy", member.getvalue())


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:2000]), "truncated"),
        (lambda path: path.write_text("x,y\n1,2"), "not an .npz"),
        (lambda path: np.savez(path, x=np.ones(3)), "not written by FRFlow.save"),
        (lambda path: edited(path, {"version": 3}), "version 3.*upgrade"),
        (lambda path: edited(path, means=np.ones((2, 7))), "'means' has the wrong shape"),
        (lambda path: edited(path, log_weights=np.ones(2)), "do not form a density"),
        (lambda path: edited(path, means=np.array([{}])), "holds object"),
        (lambda path: edited(path, {"parts": ["spline"]}), "damaged"),
        (boasting, "claims a size"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, write, cause):
    write(tmp_path / "bad.npz")
    with pytest.raises(ValueError, match=f"Cannot load .*bad.npz: .*{cause}"):
        FRFlow.load(tmp_path / "bad.npz", regression)


def test_only_a_file_that_unpacks_to_far_more_than_its_size_is_refused(monkeypatch, tmp_path):
    monkeypatch.setattr(archive, "MAX_INFLATION", 1000)
    FRFlow.load(VERSION_1, regression)
    np.savez_compressed(tmp_path / "packed.npz", **np.load(VERSION_1), more=np.zeros(10_000))
    with pytest.raises(ValueError, match="would unpack"):
        FRFlow.load(tmp_path / "packed.npz", regression)


@pytest.mark.slow
def test_draws_of_over_two_gigabytes_are_saved(tmp_path):
    flow = fit(regression, X, Y)
    samples = flow.get_samples() | {"curve": np.broadcast_to(np.float32(7), (4000, 140_000))}
    flow._last = flow._last._replace(samples=samples)
    flow.save(path := tmp_path / "fit.npz")
    found = files.load(path).samples
    path.unlink()
    assert found["curve"].shape == (4000, 140_000) and found["curve"][-1, -1] == 7
    np.testing.assert_array_equal(found["beta"], samples["beta"])


def test_saving_follows_a_link_and_keeps_the_mode(tmp_path):
    path, link = tmp_path / "fit.npz", tmp_path / "latest.npz"
    link.symlink_to(path.name)
    fit(regression, X, Y, num_samples=4).save(link)
    path.chmod(0o640)
    (flow := fit(regression, X, Y, num_samples=8)).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert len(FRFlow.load(path, regression).get_samples()["beta"]) == 8
    with pytest.raises(ValueError, match="a folder or a device"):
        flow.save(tmp_path)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("method", ["run", "refit"])
def test_a_run_that_stops_loses_no_draws(monkeypatch, tmp_path, method, error):
    def stopped(*_):
        raise error

    flow, fresh = fit(regression, X, Y), FRFlow(regression, progress_bar=False)
    before, path = flow.get_samples()["beta"], tmp_path / "fit.npz"
    monkeypatch.setattr(pipeline, "judge", stopped)
    for run in getattr(flow, method), fresh.run:
        with pytest.raises(error):
            run(KEY, X, -Y)
    flow.save(path)
    with pytest.raises((ValueError, RuntimeError), match=r"holds a fit with draws|no fit yet"):
        fresh.save(path)
    np.testing.assert_array_equal(FRFlow.load(path, regression).get_samples()["beta"], before)


@pytest.mark.parametrize(
    "model", [normal_mean, lambda X, y: normal_mean(y), lambda X, y: regression(X[:, :2], y)]
)
def test_another_models_file_is_refused(model):
    with pytest.raises(ValueError, match="'beta': 3"):
        FRFlow.load(VERSION_1, model)


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(st.floats(0, 1, exclude_max=True), st.integers(1, 255)), min_size=1, max_size=3
    ),
    st.booleans(),
)
def test_damage_is_refused_or_harmless(tmp_path_factory, flips, at_the_end):
    data, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.npz"
    for place, mask in flips:  # the directory is at the end, and has no checksum
        data[-1 - int(place * (2000 if at_the_end else len(data)))] ^= mask
    path.write_bytes(data)
    try:
        saved = files.load(path)
    except ValueError as error:
        assert str(error).startswith("Cannot load")
    else:
        expected = files.load(VERSION_1).approximation.sample(KEY, 3)
        np.testing.assert_array_equal(saved.approximation.sample(KEY, 3), expected)
