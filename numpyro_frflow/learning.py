"""Learn the values of a model's `param` sites, before its fit."""

from __future__ import annotations

import dataclasses

import numpy as np

from .errors import ModelError, warn
from .fit.density.learning import Learnt, learn
from .fit.density.search import Search
from .fit.journal import Journal
from .fit.modes.multistart import find_modes
from .flow.arrays import Array
from .flow.estimators import Jet
from .inference import compile_model
from .model.learnable import Learnable
from .model.params import Params
from .model.traced import TracedModel
from .numerics import numerics
from .results.progress import progress
from .settings import Settings
from .target import Meter

# Nats in the last tenth of the trials. Under one changes no comparison of models. And each param
# gains a half from noise alone, which a network with many goes on collecting for long.
_MAX_PACE, _PACE_OF_A_PARAM = 1.0, 0.05


def learn_params(
    traced: TracedModel, settings: Settings, rng: np.random.Generator, meter: Meter
) -> Params:
    """From the values that they have in `traced`."""
    if not traced.layout.params:
        return {}
    if settings.options.estimator == "stein":
        raise ValueError('params="fit" needs the gradient of the model. Use estimator="auto".')
    meter.begin("params")
    learnable, compiled = Learnable(traced), compile_model(traced, settings)
    options = dataclasses.replace(settings.options, num_components=1)

    def counted(theta: np.ndarray, points: np.ndarray, weights: Array) -> tuple[Jet, np.ndarray]:
        meter.gradients += points.size // compiled.dim
        return learnable(theta, points, weights)

    with progress(settings.progress_bar) as show, numerics(compiled.dim, compiled.calls_lapack):
        search = Search(
            meter.attached_to(compiled.target()), options, rng, Journal(options.max_steps, show)
        )
        theta, modes = learnable.start(), find_modes(search).fit(search)
        if not modes.is_usable:
            raise ModelError(
                "At the initial values of the param sites no density fits the posterior. Run "
                'without params="fit" to see why, or change those values.'
            )
        search = search._replace(journal=Journal(options.max_steps, show))
        learnt = learn(search, counted, theta, modes.approximation.base.heaviest())
    _judge(learnt, learnable.steepest(learnt.slope))
    return learnable.params(learnt.theta)


def _judge(learnt: Learnt, steepest: str) -> None:
    """`steepest` is the site in which the bound changes most, or has no finite slope."""
    if not learnt.is_finite:
        raise ModelError(
            f"The bound or its gradient in the param site '{steepest}' is not finite at the "
            "initial values. Look for a sqrt or a norm at zero, as on a kernel's diagonal, and "
            "guard the argument of each jnp.where."
        )
    if learnt.is_at_wall:
        warn(
            f"The params have no best value: the bound rises with '{steepest}' until the density "
            "is not finite. Give that site a prior, or a tighter constraint."
        )
    elif not learnt.pace <= max(_MAX_PACE, _PACE_OF_A_PARAM * learnt.theta.size):
        warn(
            f"The params have not settled: the last tenth of their search gained {learnt.pace:.1f} "
            "nats. The draws hold for flow.params as they stand. Raise max_steps, or give them "
            "priors."
        )
