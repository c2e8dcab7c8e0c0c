"""The package's own warning, and the error for a model that cannot be fitted."""

import contextlib
import warnings
from collections.abc import Iterator

from .threads import process_state


class FRFlowWarning(UserWarning):
    """The draws may not represent the posterior, or a part of the model was not fitted."""


class ModelError(ValueError):
    """The model or its data cannot be fitted. The message names the site and the remedy."""


@contextlib.contextmanager
def naming(culprit: str) -> Iterator[None]:
    """Put `culprit` before the message of a `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{culprit}: {error}") from error


def warn(message: str, category: type[Warning] = FRFlowWarning, *, stacklevel: int) -> None:
    """As `warnings.warn`, but not while another fit has warnings turned off."""
    with process_state:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
