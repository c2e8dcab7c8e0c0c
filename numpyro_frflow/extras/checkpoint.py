"""The file that a long fit keeps up to date, and from which the same call goes on."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from ..attempts import with_all_digits
from ..errors import warn
from ..model.data import Arguments
from ..results import archive, files
from ..results.last_fit import LastFit
from ..settings import Settings
from . import attach
from .saving import as_fit, as_saved

_MAY_DIFFER = "num_samples", "backend"  # options under which a state stays what it is


def read(model: Callable, settings: Settings, data: Arguments) -> LastFit | None:
    """The fit in the checkpoint, without its data, or None if there is no file yet.

    Raises `ValueError`, and leaves the file as it is, unless it is of this model, data and options.
    """
    assert settings.checkpoint is not None
    try:
        files.encoded(settings.options)
    except archive.Refusal as refusal:
        raise ValueError(
            f"No checkpoint of this fit can be saved, since {refusal}. Use one of the package's "
            "classes, or leave checkpoint out."
        ) from refusal
    path = archive.writable(settings.checkpoint)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"checkpoint is {path}, and its folder cannot be written to.")
    archive.remove_drafts(path)
    if not _exists(path):
        return None
    try:
        saved = files.load(path)
    except ValueError as error:
        raise ValueError(f"{error} Give checkpoint another path, or delete that file.") from error
    last = as_fit(saved)
    if difference := _other_options(saved, settings) or with_all_digits(
        lambda: _other_data(model, settings, last, data), last.why_widened
    ):
        raise ValueError(
            f"The checkpoint {path} is of another fit: {difference}. It is left as it is. "
            "Give checkpoint another path, or delete that file."
        )
    return last


def write(model: Callable, settings: Settings, last: LastFit) -> None:
    """Save the fit, unless the file has better draws, as one without a state may.

    A failure, as of a full disk, is only a warning, lest the fit be lost.
    """
    assert settings.checkpoint is not None
    path = Path(settings.checkpoint)
    try:
        if last.is_corrected or not (_exists(path) and as_fit(files.load(path)).outranks(last)):
            files.save(path, as_saved(last, model, settings))
    except (OSError, ValueError) as error:
        warn(f"The checkpoint {path} was not saved, and is as it was: {error}", RuntimeWarning)


def _exists(path: Path) -> bool:
    """Whether there is a file with anything in it. A temporary one begins empty."""
    return path.exists() and path.stat().st_size > 0


def _other_options(saved: files.Saved, settings: Settings) -> str:
    before, now = files.encoded(saved.options), files.encoded(settings.options)
    for name in (own for own in now if own not in _MAY_DIFFER and before[own] != now[own]):
        return f"it was made with {name}={getattr(saved.options, name)!r}"
    if saved.learns_params != (settings.params == "fit"):
        return f'it was made with{"" if saved.learns_params else "out"} params="fit"'
    return ""


def _other_data(model: Callable, settings: Settings, last: LastFit, data: Arguments) -> str:
    if last.samples is None or last.digest is None:
        return "it holds nothing by which to know its data"
    params = last.params if settings.params == "fit" else settings.fixed_params
    return attach.difference(last, attach.traced_with(model, params, data), settings)
