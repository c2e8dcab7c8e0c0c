"""How many chains to run, and for how long. Times are the nominal ones of `costs`."""

from __future__ import annotations

import math

import jax
import numpy as np

from .. import costs
from ..importance.gate import MIN_DRAWS
from ..target import Target
from .centring import Sample

_CHAINS, _FEW_CHAINS, _HEAVY_WORK = 16, 8, 1e6  # each has to warm up, unless it fills a lane
_ACCELERATOR_CHAINS = 64  # which take little longer there than one
_MIN_BLOCK = 4  # chains on a core, which share each read of the data
_TINY_WORK = 4000  # a trajectory then takes less than handing it to another core
MAX_DENSE_DIM, _RANKS = 128, (8, 32)  # of the metric

_USUAL_LENGTH, _USUAL_STEPS = 600, 4  # transitions with the warm-up, and steps in one

# The limit is twice the transitions of default NUTS, and the time of its compiling on top.
_NUTS_TRANSITIONS, _NUTS_STEPS, _FREE_SECONDS = 2 * 6000, (31, 1023), 5.0
# A short wait has the gradients that this time buys, within those bounds.
_SHORT_SECONDS, SHORT_WAIT = 10.0, (6e4, 3e5)


def num_chains(target: Target) -> int:
    """The number of chains that run in lockstep."""
    if jax.default_backend() != "cpu":
        return _ACCELERATOR_CHAINS
    is_costly = target.work > _HEAVY_WORK or target.has_solver
    return _FEW_CHAINS if is_costly and target.lanes == 1 else _CHAINS


def block_size(target: Target) -> int:
    """The number of chains in one compiled call.

    Under a solver it is one, since a wild point would hold up the others.
    """
    if target.has_solver:
        return 1
    cores = target.cores if target.work > _TINY_WORK else 1
    return max(_MIN_BLOCK, math.ceil(num_chains(target) / cores))


def metric_rank(target: Target) -> int:
    """The metric's rank: d if that is small, and else one that costs less than a gradient."""
    if target.dim <= MAX_DENSE_DIM:
        return target.dim
    return int(np.clip(target.work // target.dim, *_RANKS))


def usual_cost(target: Target, is_nearly_gaussian: bool = False) -> float:
    """The cost of a whole run that meets no trouble, against which a better fit is weighed.

    Unless split HMC serves, the steps grow as the fourth root of d (Beskos et al., 2013).
    """
    steps = _USUAL_STEPS * (1 if is_nearly_gaussian else target.dim ** (1 / 4))
    run = costs.of_chains(target, metric_rank(target), num_chains(target), _USUAL_LENGTH, steps)
    return costs.BEFORE_CHAINS + run


def for_size(limit: float, size: int) -> float:
    """A limit below, which is for the default number of draws, for a run of `size` draws."""
    return limit * max(1.0, size / MIN_DRAWS)


def short_wait(target: Target) -> float:
    """The gradients of a run that is to end soon, whether or not it has mixed."""
    return float(np.clip(_SHORT_SECONDS / costs.of_gradients(target), *SHORT_WAIT))


def max_gradients(target: Target, sample: Sample) -> float:
    """The most gradients that a run may take to mix, by an estimate of what NUTS would take.

    Under its diagonal metric a step falls as the fourth root of the sum of the squared curvatures
    (Beskos et al., 2013), and a trajectory lasts about pi.
    """
    first, second = np.array_split(sample.gradients * sample.points.std(0), 2)
    products = first @ second.T
    steps = np.pi * ((products**2).sum() / max(1, products.size)) ** (1 / 4)
    count, steps = num_chains(target), float(np.clip(np.nan_to_num(steps), *_NUTS_STEPS))
    transition = costs.of_chains(target, metric_rank(target), count, 1, steps)
    return steps * (_NUTS_TRANSITIONS + count * _FREE_SECONDS / transition)
