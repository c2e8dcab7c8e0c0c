"""The ArviZ result of many data sets, and its warnings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...compile.constrain import SiteValues
from ...compile.datasets import Refusals
from ...errors import warn
from ...flow.arrays import put, take
from ...options import Options, sample_shape
from ...results import inference_data
from ...results.constant_data import Constants
from ...results.labels import Labels
from ...results.report import Solution, message_of_many
from ...threads import in_background
from ...verdict.diagnostics import Diagnostics


class Part(NamedTuple):
    """Some solved data sets. They lie along the first axis, and their draws along the second."""

    dataset_indices: np.ndarray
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
    """All data sets. Draws lie along the first axis, with the data set varying fastest."""

    values: SiteValues
    stats: dict[str, np.ndarray]
    verdicts: list[Diagnostics]


def result_of_many(
    solutions: Solutions,
    labels: Labels,
    constants: Constants,
    options: Options,
    origin: Mapping[str, Any],
) -> Any:
    """The result of `run_many`."""
    values, stats, verdicts = solutions
    values = values._replace(posterior=options.shown(values.posterior))
    groups = inference_data.groups(
        labels, values, stats, (*sample_shape(options.num_samples), len(verdicts))
    )
    fitted = np.array([verdict.correction != "refused" for verdict in verdicts])
    groups["constant_data"] = constants.dataset(values.observed, fitted)
    groups["diagnostics"] = inference_data.verdicts(verdicts, labels)
    message = _of_verdicts(verdicts)
    groups["posterior"].attrs |= {"reliable": int(not message), "message": message, **origin}
    return inference_data.assemble(groups)


def gather(parts: Iterable[Part], size: int, refusals: Refusals) -> Solutions:
    """The parts as one, each copied into place as it arrives so that the draws are held once.

    Another thread copies, while the next part is worked out. A data set that is in no part is
    among the `refusals` by then, and is left blank.
    """
    draws, copying = None, in_background(lambda: None)
    verdicts: dict[int, Diagnostics] = {}
    for dataset_indices, own_verdicts, values, stats in parts:
        own = values.posterior, values.log_likelihood, stats
        if draws is None:
            draws = jax.tree.map(lambda a: _room(a.swapaxes(0, 1), size, axis=1), own)
            observed = jax.tree.map(lambda a: _room(a, size, axis=0), values.observed)
        copying.result()
        # A later data set may have a site that float32 cannot resolve.
        draws = jax.tree.map(
            lambda a, new: a.astype(np.result_type(a, new), copy=False), draws, own
        )
        by_data_set = jax.tree.map(lambda a: a.swapaxes(0, 1), draws), observed
        copying = in_background(put, by_data_set, dataset_indices, (own, values.observed))
        verdicts |= dict(zip(dataset_indices.tolist(), own_verdicts, strict=True))
    copying.result()
    for index, cause in refusals.causes.items():
        put(by_data_set, index, jax.tree.map(_blank, by_data_set))
        verdicts[index] = Diagnostics.of_refusal(cause)
    posterior, log_likelihood, stats = jax.tree.map(
        lambda a: a.reshape(len(a) * size, *a.shape[2:]), draws
    )
    in_model_order = {name: posterior[name] for name in values.posterior}
    values = SiteValues(in_model_order, log_likelihood, observed, {}, values.conditions)
    return Solutions(values, stats, [verdicts[index] for index in range(size)])


def warn_if_any_unreliable(verdicts: Sequence[Diagnostics]) -> None:
    """Emit one `FRFlowWarning` for all that are."""
    if message := _of_verdicts(verdicts):
        warn(message)


def _of_verdicts(verdicts: Sequence[Diagnostics]) -> str:
    failed = {index: own.message for index, own in enumerate(verdicts) if not own.reliable}
    return message_of_many(failed, len(verdicts)) if failed else ""


def _room(like: np.ndarray, size: int, axis: int) -> np.ndarray:
    return np.empty((*like.shape[:axis], size, *like.shape[axis + 1 :]), like.dtype)


def _blank(like: np.ndarray) -> float:
    """NaN, or what stands for it in a type that has none."""
    return {"i": -1, "u": 0, "b": False}.get(like.dtype.kind, np.nan)
