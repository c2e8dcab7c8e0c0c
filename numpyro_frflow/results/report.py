"""What the user gets from a fit: the ArviZ result and the warnings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import summary

from ..errors import Refusals, warn
from ..flow.approximation import Approximation
from ..flow.arrays import put, take
from ..model.digest import Digest
from ..model.indices import BadIndex
from ..model.params import Params
from ..model.traced import MAX_LOG_LIKELIHOOD_VALUES, TracedModel
from ..model.way_back import SiteValues
from ..target import Stage
from ..verdict.diagnostics import Diagnostics
from . import inference_data
from .constant_data import Constants
from .inference_data import Labels
from .last_fit import LastFit

_LEAST_WIDTH = 10  # of the names in a summary, as in NumPyro's


class Solution(NamedTuple):
    approximation: Approximation
    diagnostics: Diagnostics
    values: SiteValues
    stats: dict[str, np.ndarray]
    digest: Digest


class Part(NamedTuple):
    """Of a stack. Its data sets lie along the first axis, and their draws along the second."""

    members: np.ndarray
    verdicts: list[Diagnostics]
    values: SiteValues
    stats: dict[str, np.ndarray]  # "diverging" and "lp"

    @classmethod
    def of_one(cls, index: int, solution: Solution) -> Part:
        unknown = np.full(len(solution.stats["diverging"]), np.nan)
        stats = {"diverging": solution.stats["diverging"], "lp": solution.stats.get("lp", unknown)}
        values = solution.values.picked(None)
        return cls(np.array([index]), [solution.diagnostics], values, take(stats, None))


class Solutions(NamedTuple):
    """Of a stack. Draws lie along the first axis, with the data set varying fastest."""

    values: SiteValues
    stats: dict[str, np.ndarray]
    verdicts: list[Diagnostics]


def of_one(
    last: LastFit, values: SiteValues, labels: Labels, constants: Constants, shape: tuple[int, int]
) -> Any:
    """The result of `run`, with draws in that `shape`. It shares no array with `last`."""
    assert last.diagnostics is not None
    posterior, stats = (
        {n: a.copy() for n, a in own.items()} for own in (values.posterior, last.stats or {})
    )
    groups = inference_data.groups(labels, values._replace(posterior=posterior), stats, shape)
    groups["constant_data"] = constants.dataset(values.observed)
    groups["posterior"].attrs |= inference_data.figures(last.diagnostics) | (last.origin or {})
    return inference_data.assemble(groups)


def of_stack(
    solutions: Solutions,
    labels: Labels,
    constants: Constants,
    sample_shape: tuple[int, int],
    origin: Mapping[str, Any],
) -> Any:
    """The result of `run_many`."""
    values, stats, verdicts = solutions
    groups = inference_data.groups(labels, values, stats, (*sample_shape, len(verdicts)))
    fitted = np.array([verdict.correction != "refused" for verdict in verdicts])
    groups["constant_data"] = constants.dataset(values.observed, fitted)
    groups["diagnostics"] = inference_data.verdicts(verdicts, labels)
    message = _of_verdicts(verdicts)
    groups["posterior"].attrs |= {"reliable": int(not message), "message": message, **origin}
    return inference_data.assemble(groups)


def gather(parts: Iterable[Part], size: int, refusals: Refusals) -> Solutions:
    """Copy each part into place as it arrives, so that the draws are held only once.

    A data set that is in no part is among the `refusals` by then, and is left blank.
    """
    draws = None
    verdicts: dict[int, Diagnostics] = {}
    for members, own_verdicts, values, stats in parts:
        own = values.posterior, values.log_likelihood, stats
        if draws is None:
            draws = jax.tree.map(lambda a: _room(a.swapaxes(0, 1), size, axis=1), own)
            observed = jax.tree.map(lambda a: _room(a, size, axis=0), values.observed)
            by_data_set = jax.tree.map(lambda a: a.swapaxes(0, 1), draws), observed
        put(by_data_set, members, (own, values.observed))
        verdicts |= dict(zip(members.tolist(), own_verdicts, strict=True))
    for index, cause in refusals.causes.items():
        put(by_data_set, index, jax.tree.map(_blank, by_data_set))
        verdicts[index] = Diagnostics.of_refusal(cause)
    posterior, log_likelihood, stats = jax.tree.map(
        lambda a: a.reshape(len(a) * size, *a.shape[2:]), draws
    )
    in_model_order = {name: posterior[name] for name in values.posterior}
    values = SiteValues(in_model_order, log_likelihood, observed, {}, values.conditions)
    return Solutions(values, stats, [verdicts[index] for index in range(size)])


def table_of_sites(samples: Mapping[str, np.ndarray], labels: Labels | None, prob: float) -> str:
    """NumPyro's summary of draws by chain, with a line for each scalar, named by any `labels`."""
    with np.errstate(all="ignore"):
        found = summary({name: own.astype(float) for name, own in samples.items()}, prob)
    rows = [("", [f"{column:>9}" for column in next(iter(found.values()), ())])]
    for site, columns in found.items():
        for index in np.ndindex(columns["mean"].shape):
            name = f"{site}[{','.join(map(str, index))}]" if index else site
            name = labels.of_entry(site, index) if labels else name
            rows.append((name, [f"{own[index]:>9.2f}" for own in columns.values()]))
    width = max(_LEAST_WIDTH, *(len(name) for name, _ in rows))
    return "\n".join(["", *(" ".join([name.rjust(width), *cells]) for name, cells in rows), ""])


def table_of_stages(stages: Sequence[Stage]) -> str:
    """A line for each, under a header, and then an empty line."""
    rows = [f"{'stage':>10} {'seconds':>9} {'gradients':>11} {'values':>11}"]
    rows += [f"{s.name:>10} {s.seconds:>9.2f} {s.gradients:>11,} {s.values:>11,}" for s in stages]
    return "\n".join(rows) + "\n"


def verdict_line(found: Diagnostics) -> str:
    """The warning, or that there was none."""
    return found.message or f"Reliable (correction: {found.correction}). {found.note}".rstrip()


def warn_of_bad_indices(found: Mapping[int, BadIndex], stack_size: int | None = None) -> None:
    """One `FRFlowWarning`, before the fit of one data set or of a stack."""
    if found:
        messages = {index: own.message for index, own in found.items()}
        warn(messages[0] if stack_size is None else _of_stack(messages, stack_size))


def warn_if_unreliable(diagnostics: Diagnostics, told: Mapping[int, BadIndex]) -> None:
    """One `FRFlowWarning` with the verdict's message, unless that was `told` before the fit."""
    if _is_news(diagnostics, told.get(0)):
        warn(diagnostics.message)


def warn_if_any_unreliable(verdicts: Sequence[Diagnostics], told: Mapping[int, BadIndex]) -> None:
    """The same for a whole stack."""
    if any(_is_news(verdict, told.get(index)) for index, verdict in enumerate(verdicts)):
        warn(_of_verdicts(verdicts))


def _is_news(verdict: Diagnostics, told: BadIndex | None) -> bool:
    return not verdict.reliable and (told is None or verdict.message != told.message)


def _of_verdicts(verdicts: Sequence[Diagnostics]) -> str:
    failed = {index: own.message for index, own in enumerate(verdicts) if not own.reliable}
    return _of_stack(failed, len(verdicts)) if failed else ""


def _of_stack(messages: Mapping[int, str], size: int) -> str:
    return (
        f"{len(messages)} of {size} fits are not reliable; see result.diagnostics. "
        f"Data set {min(messages)}: {messages[min(messages)]}"
    )


def warn_of_omissions(traced: TracedModel, params: Params, num_draws: int) -> None:
    """Of `param` sites that got no value, and of a log likelihood too large to keep."""
    if names := ", ".join(f"'{name}'" for name in traced.layout.params if name not in params):
        message = (
            f"The param site {names} stays fixed at its initial value. "
            'Use params="fit" to optimise it as SVI does, or params={...} to set it. '
            "To infer it, give it a prior with numpyro.sample."
        )
        warn(message)
    if not traced.keeps_log_likelihood(num_draws):
        message = (
            f"log_likelihood is left out, since it would hold more than "
            f"{MAX_LOG_LIKELIHOOD_VALUES:,} values. Lower num_samples, or after run "
            "call flow.add_log_likelihood(num_draws=...)."
        )
        warn(message, UserWarning)


def _room(like: np.ndarray, size: int, axis: int) -> np.ndarray:
    return np.empty((*like.shape[:axis], size, *like.shape[axis + 1 :]), like.dtype)


def _blank(like: np.ndarray) -> float:
    """NaN, or what stands for it in a type that has none."""
    return {"i": -1, "u": 0, "b": False}.get(like.dtype.kind, np.nan)
