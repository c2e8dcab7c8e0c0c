"""One model and a stack of data sets. Wiring only."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from . import single
from .errors import ModelError
from .fit.context import Context, Record
from .fit.density.together import fit_together
from .fit.memory import check_memory
from .fit.pipeline import numerics
from .fit.verdict.checks import Diagnostics
from .flow.arrays import Array
from .flow.estimators import Energy, Jet
from .model.explain import check_observations
from .model.stack import Stack
from .model.stacked import StackedTarget
from .model.traced import point_shape
from .model.way_back import SiteValues

_BATCH_ELEMENTS = 1 << 16


def solve(
    stack: Stack, target: StackedTarget, context: Context, show: Callable[[Record, int], None]
) -> tuple[SiteValues, dict[str, np.ndarray], list[Diagnostics]]:
    """Draws lie along the first axis, with the data set varying fastest."""
    num_samples, evaluations = context.options.num_samples, np.zeros((stack.size, 2), int)
    check_memory(context.options, target.dim, point_shape().dtype.itemsize * stack.size)
    single.warn_of_omissions(target.traced, num_samples * stack.size, stacklevel=3)
    way_back = single.finish_compiling(target, num_samples * stack.size)

    def energies(members: np.ndarray) -> Energy:
        def energy(points: Array, order: int) -> Jet:
            target.members = members
            np.add.at(evaluations[:, int(order == 0)], members, points[0].size // target.dim)
            return target(points, order)

        return energy

    def solve_one(index: int, first_fit: Any) -> single.Solution:
        target.select(index, *evaluations[index].tolist())
        try:
            if index in gaps:
                check_observations(target.traced)
            return single.solve(
                target, dataclasses.replace(context, history=[]), way_back, first_fit
            )
        except ModelError as error:
            raise ModelError(f"Data set {index}: {error}") from error

    gaps, fits = set(stack.with_gaps()), []
    length = max(1, _BATCH_ELEMENTS // target.dim**2)
    with numerics(target):
        for start in range(0, stack.size, length):
            fits += fit_together(
                context, np.arange(start, min(start + length, stack.size)), energies
            )
    draws, observed, verdicts = None, {}, {}
    # The doubtful ones go first, so that bad data are refused before most of the work is done.
    for done, index in enumerate(sorted(range(stack.size), key=lambda i: fits[i] is not None), 1):
        _, verdicts[index], outputs, stats = solve_one(index, fits[index])
        found = outputs.posterior, outputs.log_likelihood, {"diverging": stats["diverging"]}
        draws = draws or jax.tree.map(
            lambda a: np.empty((len(a), stack.size, *a.shape[1:]), a.dtype), found
        )
        for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(found), strict=True):
            whole[:, index] = part
        observed[index] = outputs.observed
        show(Record(f"{stack.size} data sets", -verdicts[index].elbo, 1), done)
    posterior, log_likelihood, stats = jax.tree.map(
        lambda a: a.reshape(num_samples * stack.size, *a.shape[2:]), draws
    )
    data = jax.tree.map(lambda *rows: np.stack(rows), *(observed[i] for i in range(stack.size)))
    in_order = {name: posterior[name] for name in target.layout.posterior}
    return (
        SiteValues(in_order, log_likelihood, data, {}, outputs.conditions),
        stats,
        [verdicts[i] for i in range(stack.size)],
    )
