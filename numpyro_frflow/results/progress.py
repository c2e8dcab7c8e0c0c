"""Listeners to a running fit: a progress bar, and what is kept if it is interrupted."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from tqdm.auto import tqdm

from ..fit.context import Listener, Record
from ..flow.approximation import Approximation

T = TypeVar("T")

_FORMAT = "FRFlow: {desc} | {n_fmt} steps{postfix} | {elapsed}"


@contextlib.contextmanager
def progress(enabled: bool) -> Iterator[Listener]:
    """A listener that shows the stage and the negative ELBO, in a terminal or a notebook."""
    if not enabled:
        yield lambda *_: None
        return
    with tqdm(desc="compiling", bar_format=_FORMAT) as bar:

        def show(record: Record, steps: int, _: Approximation | None) -> None:
            if steps:
                bar.set_postfix_str(f"negative ELBO {record.free_energy:.6g}", refresh=False)
            is_new = record.stage != bar.desc
            bar.set_description_str(record.stage, refresh=False)
            if not bar.update(steps - bar.n) and is_new:
                bar.refresh()

        yield show
        bar.set_description_str("done", refresh=False)


def counted(items: list[T], what: str, enabled: bool) -> Iterable[T]:
    """The items, with a bar that shows how many are done."""
    return tqdm(items, f"FRFlow: {what}", disable=not (enabled and items))


def tell(note: str) -> None:
    """Print a note where the bar was. It is no warning, which callers may have made an error."""
    tqdm.write(f"FRFlow: {note}", file=sys.stderr)


@contextlib.contextmanager
def keeping_on_interrupt(
    listener: Listener, keep: Callable[[Approximation], None]
) -> Iterator[Listener]:
    """A listener like `listener`. On Ctrl-C, `keep` gets the last usable density, if any."""
    latest = None

    def listen(record: Record, steps: int, approximation: Approximation | None) -> None:
        nonlocal latest
        latest = approximation or latest
        listener(record, steps, approximation)

    try:
        yield listen
    except KeyboardInterrupt:
        if latest is not None:
            keep(latest)
        raise
