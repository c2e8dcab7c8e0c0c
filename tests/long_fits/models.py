"""A model for each route, with the exact law of its site "x", and a way to stop a fit anywhere."""

import contextlib
import signal
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, plate, sample
from scipy import special, stats

from benchmarks.models.truth import of_law, on_grid
from benchmarks.runners.score import errors
from numpyro_frflow import FRFlow
from numpyro_frflow.watch import Watch

from ..support import CLOSED_GATE, TUNING, tuned


def skewed(shift=0.0):
    x = sample("x", dist.Gumbel(shift).expand([60]))
    deterministic("total", x.sum())


def mean(y):
    sample("y", dist.Normal(sample("x", dist.Normal(0, 2))), obs=y)


def rates(y):
    rate = deterministic("rate", np.e ** sample("x", dist.Normal()))
    with plate("group", len(y)):
        sample("y", dist.Poisson(sample("own", dist.Gamma(1.5, rate))), obs=y)


def _of_mean(y):
    precision = 1 / 4 + len(y)
    return of_law(stats.norm(y.sum() / precision, precision**-0.5))


def _of_rates(y):
    x = np.linspace(-1, 1, 801)
    return on_grid(x, stats.nbinom.logpmf(y, 1.5, special.expit(x)[:, None]).sum(1) - x**2 / 2)


class Route(NamedTuple):
    model: Any
    data: tuple
    truth: Any
    last_stage: str  # before the checks
    options: Any = None
    tuning: Any = TUNING

    def flow(self, **options):
        options = {"progress_bar": False, **(self.options or {}), **options}
        return tuned(FRFlow(self.model, **options), self.tuning)

    def error(self, flow):
        return errors({"x": flow.get_samples()["x"].ravel()}, {"x": self.truth}).worst


_RNG = np.random.default_rng(0)
FEW, MANY = _RNG.normal(1, 1, 20), _RNG.normal(1, 1, 60_000)
COUNTS, GUMBEL = _RNG.poisson(_RNG.gamma(1.5, 1.0, 500)), of_law(stats.gumbel_r())
ROUTES = {
    "resampled": Route(mean, (FEW,), _of_mean(FEW), "importance"),
    "bounded": Route(mean, (MANY,), _of_mean(MANY), "newton"),
    "chains": Route(skewed, (0.0,), GUMBEL, "chains"),
    "nested": Route(rates, (COUNTS,), _of_rates(COUNTS), "moves"),
    "no gradient": Route(
        lambda: sample("x", dist.Gumbel().expand([6])),
        (),
        GUMBEL,
        "moves",
        {"estimator": "stein", "num_components": 1},
        CLOSED_GATE,
    ),
}
CHAINS = ROUTES["chains"]


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def ctrl_c_when(condition, send=ctrl_c):
    """A context that sends SIGINT at the first event of a fit that meets the condition."""
    listen, sent = Watch.__call__, []

    def listening(watch, event):
        listen(watch, event)
        if not sent and condition(event):
            sent.append(event)
            send()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Watch, "__call__", listening)
        yield
    assert sent


def after(transitions):
    return lambda event: event.sampling and event.sampling.length >= transitions


def in_stage(name):
    return lambda event: event.stage == name


def stages_of(flow):
    return {stage.name for stage in flow.diagnostics.stages}
