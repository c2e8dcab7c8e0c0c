"""What the user gets from a fit: the ArviZ result and the warnings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpyro.diagnostics import summary

from ..compile.constrain import SiteValues
from ..compile.traced import MAX_LOG_LIKELIHOOD_VALUES, TracedModel
from ..errors import warn
from ..fit.state import State
from ..flow.approximation import Approximation
from ..model.params import Params
from ..options import Options, sample_shape
from ..target import Stage
from ..verdict.diagnostics import Diagnostics
from . import inference_data
from .constant_data import Constants
from .labels import Labels
from .last_fit import Digest, LastFit

_LEAST_WIDTH = 10  # of the names in a summary, as in NumPyro's


class Solution(NamedTuple):
    """All that the fit of one data set gives."""

    approximation: Approximation
    diagnostics: Diagnostics
    values: SiteValues
    stats: dict[str, np.ndarray]
    digest: Digest
    state: State | None = None  # from which it can be carried on


def of_one(
    last: LastFit, values: SiteValues, labels: Labels, constants: Constants, options: Options
) -> Any:
    """The result of `run`. It shares no array with `last`."""
    assert last.diagnostics is not None
    shown, shape = options.shown(values.posterior), sample_shape(last.num_draws)
    posterior, stats = ({n: a.copy() for n, a in own.items()} for own in (shown, last.stats or {}))
    groups = inference_data.groups(labels, values._replace(posterior=posterior), stats, shape)
    groups["constant_data"] = constants.dataset(values.observed)
    groups["posterior"].attrs |= inference_data.figures(last.diagnostics) | (last.origin or {})
    return inference_data.assemble(groups)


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
    """A header, a line for each stage, and an empty line."""
    rows = [f"{'stage':>10} {'seconds':>9} {'gradients':>11} {'values':>11}"]
    rows += [f"{s.name:>10} {s.seconds:>9.2f} {s.gradients:>11,} {s.values:>11,}" for s in stages]
    return "\n".join(rows) + "\n"


def verdict_line(found: Diagnostics) -> str:
    """The warning, or a line that says that there was none."""
    return found.message or f"Reliable (correction: {found.correction}). {found.note}".rstrip()


def warn_if_unreliable(diagnostics: Diagnostics) -> None:
    """Emit the verdict's message as one `FRFlowWarning`."""
    if not diagnostics.reliable:
        warn(diagnostics.message)


def message_of_many(messages: Mapping[int, str], size: int) -> str:
    return (
        f"{len(messages)} of {size} fits are not reliable; see result.diagnostics. "
        f"Data set {min(messages)}: {messages[min(messages)]}"
    )


def warn_of_omissions(traced: TracedModel, params: Params, num_draws: int) -> None:
    """Warn of `param` sites that got no value, and of a log likelihood too large to keep."""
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
