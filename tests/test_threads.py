"""Fits on several threads at once."""

import gc
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from threadpoolctl import threadpool_info, threadpool_limits

from numpyro_frflow.threads import in_background

from .compile.test_hangs import process, process_problem
from .support import ROOT, assert_law, assert_moments, fit, normal_mean_truth


@pytest.mark.thorough
@pytest.mark.oldest_too
def test_two_gaussian_processes_at_once_leave_the_process_as_it_was():
    problems = [process_problem(80, seed) for seed in range(2)]
    fit(process, *problems[0][0], num_samples=4)  # loads every library
    with threadpool_limits(2):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(2) as pool:
            flows = list(pool.map(lambda problem: fit(process, *problem[0]), problems))
        assert (threadpool_info(), warnings.filters) == before
    for flow, (_, truth) in zip(flows, problems, strict=True):
        assert_moments(flow.get_samples()["noise"], *truth)


def test_threads_do_not_see_each_others_sites():
    def model(name, y):
        mu = sample(name, dist.Normal(0, 2))
        with plate(f"{name}_row", len(y)):
            time.sleep(0.05)  # lets another thread in
            sample(f"{name}_y", dist.Normal(mu), obs=y)

    data = {name: np.full(3 + index, float(index)) for index, name in enumerate("abcd")}
    with ThreadPoolExecutor(4) as pool:
        flows = pool.map(lambda name: fit(model, name, data[name]), data)
    for name, flow in zip(data, flows, strict=True):
        assert list(flow.get_samples()) == [name]
        assert_law(flow.get_samples()[name], normal_mean_truth(data[name]))


@pytest.mark.thorough
def test_a_thread_fits_after_the_main_one_has_ended():
    script = (
        "import threading, arviz; from tests.support import *\n"
        "def job():\n"
        "    threading.main_thread().join()\n"
        "    print(round(fit(normal_mean, np.full(100, 3.0)).get_samples()['mu'].mean()))\n"
        "threading.Thread(target=job).start()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout == "3\n", done.stderr


def test_a_fit_makes_no_full_collection_and_leaves_the_collector_as_it_was():
    thresholds, generations = gc.get_threshold(), []

    def model():
        generations.append(gc.get_threshold()[2])
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert generations[0] > 10**9 and gc.get_threshold() == thresholds


def test_a_call_in_the_background_keeps_the_handling_of_overflow():
    with np.errstate(over="ignore"):
        assert in_background(np.geterr).result()["over"] == "ignore"
