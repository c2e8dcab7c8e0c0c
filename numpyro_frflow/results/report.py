"""What the user gets from a fit: the ArviZ result and the warnings."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..errors import Refusals, warn
from ..fit.verdict.diagnostics import Diagnostics
from ..flow.approximation import Approximation
from ..model.traced import MAX_LOG_LIKELIHOOD_VALUES, TracedModel
from ..model.way_back import SiteValues
from . import inference_data
from .inference_data import Labels

_USER = 4  # the stack level of a warning: here, the pipeline, `FRFlow`, and its caller


class Solution(NamedTuple):
    approximation: Approximation
    diagnostics: Diagnostics
    values: SiteValues
    stats: dict[str, np.ndarray]


class Solutions(NamedTuple):
    """Of a stack. Draws lie along the first axis, with the data set varying fastest."""

    values: SiteValues
    stats: dict[str, np.ndarray]
    verdicts: list[Diagnostics]


def of_one(solution: Solution, labels: Labels, sample_shape: tuple[int, int]) -> Any:
    """The result of `run`."""
    groups = inference_data.groups(labels, solution.values, solution.stats, sample_shape)
    groups["posterior"].attrs |= inference_data.figures(solution.diagnostics)
    return inference_data.assemble(groups)


def of_stack(solutions: Solutions, labels: Labels, sample_shape: tuple[int, int]) -> Any:
    """The result of `run_many`."""
    values, stats, verdicts = solutions
    groups = inference_data.groups(labels, values, stats, (*sample_shape, len(verdicts)))
    groups["diagnostics"] = inference_data.verdicts(verdicts, labels)
    groups["posterior"].attrs["reliable"] = int(all(verdict.reliable for verdict in verdicts))
    return inference_data.assemble(groups)


def gather(solutions: Iterable[tuple[int, Solution]], size: int, refusals: Refusals) -> Solutions:
    """Copy each solution into place as it arrives, so that the draws are held only once.

    A data set with no solution is among the `refusals` by then, and is left blank.
    """
    draws, observed, verdicts = None, {}, {}
    for index, (_, diagnostics, values, stats) in solutions:
        own = values.posterior, values.log_likelihood, {"diverging": stats["diverging"]}
        if draws is None:
            draws = jax.tree.map(lambda a: np.empty((len(a), size, *a.shape[1:]), a.dtype), own)
        for whole, part in zip(jax.tree.leaves(draws), jax.tree.leaves(own), strict=True):
            whole[:, index] = part
        observed[index], verdicts[index] = values.observed, diagnostics
    for index, cause in refusals.causes.items():
        for whole in jax.tree.leaves(draws):
            whole[:, index] = _blank(whole[0, 0])
        observed[index] = jax.tree.map(_blank, values.observed)
        verdicts[index] = Diagnostics.of_refusal(cause)
    posterior, log_likelihood, stats = jax.tree.map(
        lambda a: a.reshape(len(a) * size, *a.shape[2:]), draws
    )
    in_model_order = {name: posterior[name] for name in values.posterior}
    data = jax.tree.map(lambda *rows: np.stack(rows), *(observed[i] for i in range(size)))
    values = SiteValues(in_model_order, log_likelihood, data, {}, values.conditions)
    return Solutions(values, stats, [verdicts[index] for index in range(size)])


def warn_if_unreliable(diagnostics: Diagnostics) -> None:
    """One `FRFlowWarning`, with the verdict's message."""
    if not diagnostics.reliable:
        warn(diagnostics.message, stacklevel=_USER)


def warn_if_any_unreliable(verdicts: Sequence[Diagnostics]) -> None:
    """One `FRFlowWarning` for a whole stack."""
    failed = [index for index, verdict in enumerate(verdicts) if not verdict.reliable]
    if failed:
        message = (
            f"{len(failed)} of {len(verdicts)} fits are not reliable; see result.diagnostics. "
            f"Data set {failed[0]}: {verdicts[failed[0]].message}"
        )
        warn(message, stacklevel=_USER)


def warn_of_omissions(traced: TracedModel, num_draws: int) -> None:
    """Of `param` sites, which are not fitted, and of a log likelihood too large to keep."""
    if traced.layout.params:
        names = ", ".join(f"'{name}'" for name in traced.layout.params)
        message = (
            f"The param site {names} stays fixed at its initial value. "
            "To infer it, give it a prior with numpyro.sample."
        )
        warn(message, stacklevel=_USER)
    if not traced.keeps_log_likelihood(num_draws):
        message = (
            f"log_likelihood is left out, since it would hold more than "
            f"{MAX_LOG_LIKELIHOOD_VALUES:,} values. Lower num_samples, or after run "
            "call flow.add_log_likelihood(num_draws=...)."
        )
        warn(message, UserWarning, stacklevel=_USER)


def _blank(like: np.ndarray) -> np.ndarray:
    """NaN, or what stands for it in a type that has none."""
    return np.full_like(like, {"i": -1, "u": 0, "b": False}.get(like.dtype.kind, np.nan))
