"""The progress bar."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm.auto import tqdm

from ..fit.history import Event, Listener
from ..mcmc.sampling import Sampling

T = TypeVar("T")

STOPPING = "stopping"  # the stage in which the draws so far are judged

_FORMAT = "FRFlow: {desc} | {elapsed}"
_REDRAWN = 0.1  # seconds between two texts of one stage
# The chains' ESS is worked out at most so often, in seconds, and in at most this share of the time.
_MEASURED, _SHARE_OF_TIME = 0.5, 0.03


@contextlib.contextmanager
def progress(enabled: bool, deadline: float = math.inf) -> Iterator[Listener]:
    """A listener that shows each stage and how it is going, in a terminal or a notebook."""
    if not enabled:
        yield lambda _: None
        return
    with tqdm(desc="compiling", bar_format=_FORMAT) as bar:
        shown, drawn, chains = ("", ""), -math.inf, _ChainsText(deadline)

        def show(event: Event) -> None:
            nonlocal shown, drawn, chains
            if event.sampling is None:
                chains = _ChainsText(deadline)
            topic = event.stage, "steps" if event.approximation else event.detail
            is_new = chains.follow(event) or topic != shown
            if is_new or time.perf_counter() > drawn + _REDRAWN:
                shown, drawn = topic, time.perf_counter()
                steps = f"step {len(event.records)}" if event.approximation else ""
                parts = event.stage, steps, event.detail, chains.text(event.sampling)
                bar.set_description_str(", ".join(filter(None, parts)))

        yield show
        bar.set_description_str("stopped" if shown[0] == STOPPING else "done", refresh=False)


class _ChainsText:
    """What the bar says of a run of chains. Its figures are measured, and never extrapolated."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._figures, self._expected = deadline, "sampling", 0.0
        self._first: tuple[float, int] | None = None  # the time and the length at its first event
        self._due = time.perf_counter() + _MEASURED

    def follow(self, event: Event) -> bool:
        """Measure the run if that is due or free, and return whether there are new figures."""
        sampling, began = event.sampling, time.perf_counter()
        if sampling is None or event.worst_sites is None:
            return False
        self._first = self._first or (began, sampling.length)
        if not (sampling.is_checked or began > self._due):
            return False
        run = sampling.so_far()
        whose = "".join(f" ('{name}')" for name in event.worst_sites(1 / (1 + run.mixing.ess))[:1])
        self._figures = f"least ESS {run.ess:.0f}{whose}, {run.divergence_rate:.1%} diverged"
        self._expected, now = sampling.expected_length(run), time.perf_counter()
        self._due = max(self._due, now + max(_MEASURED, (now - began) / _SHARE_OF_TIME))
        return True

    def text(self, sampling: Sampling | None) -> str:
        if sampling is None or self._first is None:
            return ""
        now, (began, first) = time.perf_counter(), self._first
        if not self._expected or sampling.length == first:
            return self._figures
        pace = (now - began) / (sampling.length - first)
        left = pace * (max(self._expected, sampling.next_check) - sampling.length)
        return f"{self._figures}, about {max(1, min(left, self._deadline - now)):.0f} s left"


def counted(items: list[T], what: str, enabled: bool) -> Iterable[T]:
    """The items, with a bar that shows how many are done."""
    return tqdm(items, f"FRFlow: {what}", disable=not (enabled and items))


def tell(note: str) -> None:
    """Print a note where the bar was. It is no warning, which callers may have made an error."""
    tqdm.write(f"FRFlow: {note}", file=sys.stderr)
