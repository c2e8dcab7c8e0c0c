"""Work that is shared among devices and processes gives what one device gives."""

import socket
import subprocess
import sys

import numpy as np
import pytest

from ..support import (
    ROOT,
    fit,
)
from . import spread


def run_processes(module, tmp_path, processes, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", module, tmp_path, port, *arguments]
    children = [
        subprocess.Popen(list(map(str, [*command, rank])), cwd=ROOT) for rank in range(processes)
    ]
    try:
        assert [child.wait(200) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    return [np.load(tmp_path / f"{rank}.npz") for rank in range(processes)]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("processes", "devices"), [(1, 4), pytest.param(2, 1, marks=pytest.mark.slow)]
)
def test_sharding_changes_nothing_but_rounding(tmp_path, processes, devices):
    for draws in run_processes("tests.compile.sharded", tmp_path, processes, processes, devices):
        for name in ("nodes 32", "rows 32", "rows 31"):
            np.testing.assert_allclose(draws[name], draws[f"single {name[-2:]}"], atol=1e-8)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:log_likelihood is left out")
def test_rows_spread_over_two_processes_are_never_gathered_and_give_the_same(tmp_path, x64):
    whole = map(np.concatenate, zip(spread.rows_of(0), spread.rows_of(1), strict=True))
    expected = fit(spread.model, *whole).get_samples()
    for draws in run_processes("tests.compile.spread", tmp_path, 2):
        for name in expected:
            np.testing.assert_allclose(draws[name], expected[name], atol=1e-7)
