"""Everything that leans on NumPyro's private parts, so that a NumPyro release breaks one place.

Some of them are read from a message in which they may rightly be absent, so a rename would raise
nothing. Each therefore has a test that fails if NumPyro stops providing it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpyro.distributions as dist
from numpyro.distributions.distribution import COERCIONS
from numpyro.infer import HMC, MCMC

from ..flow.arrays import Array

Site = dict[str, Any]

# What NumPyro adds to a site's name, for the sites that it writes itself.
UNOBSERVED = "_unobserved"  # under `obs_mask`
UNWRAPPED_ANGLE, ANGLE_PRIOR = "_unwrapped", "_factor"  # under `CircularReparam`
CENTRED = "_centered"  # the `param` of `LocScaleReparam`
MODULE_PARAMS, MODULE_STATE = "$params", "$state"  # of a neural network
UNROLLED = "_PREV_"  # goes before it, in the first step of an enumerated `scan`


class ControlFlow(NamedTuple):
    """The arguments of a `scan` or a `cond`, which NumPyro sends to the handlers by position."""

    bodies: tuple[Callable, ...]
    is_scan: bool
    xs: Any = None  # this and the next two are as in `scan`
    length: int | None = None
    reverse: bool = False

    @classmethod
    def of(cls, message: Site) -> ControlFlow:
        """From a message of the type "control_flow"."""
        if callable(message["args"][0]):
            body, _, xs, length, reverse = message["args"]
            return cls((body,), True, xs, length, reverse)
        _, if_true, if_false, _ = message["args"]
        return cls((if_true, if_false), is_scan=False)

    def put_in(self, message: Site) -> None:
        """Make the message run these bodies in place of its own."""
        arguments, first = list(message["args"]), 0 if self.is_scan else 1
        arguments[first : first + len(self.bodies)] = self.bodies
        message["args"] = tuple(arguments)


def scan_history(message: Site) -> int:
    """The steps that a `scan` looks back under enumeration, or 1 for a `cond`."""
    return message["kwargs"]["history"] if ControlFlow.of(message).is_scan else 1


def scan_step(site: Site) -> Array | None:
    """The index of the step, for a `substitute_fn` that is called inside a `scan`, or else None."""
    return site["infer"].get("_scan_current_index")


def is_from_control_flow(site: Site) -> bool:
    """Whether a finished `scan` or `cond` is handing the site on, so that it cannot be changed."""
    return bool(site.get("_control_flow_done"))


def enumeration_dims(site: Site) -> tuple[dict[int, str], dict[str, int]]:
    """In an enumerated trace, the plate or latent on each axis of the site, and the reverse."""
    return site["infer"]["dim_to_name"], site["infer"]["name_to_dim"]


def own_mask(fn: dist.Distribution) -> Array | None:
    """The mask that this very distribution applies, or None if it is no `MaskedDistribution`."""
    return fn._mask if isinstance(fn, dist.MaskedDistribution) else None


def validates_arguments(fn: dist.Distribution) -> bool:
    """Whether NumPyro would check its parameters, were they not traced."""
    return fn._validate_args


@contextlib.contextmanager
def constructing_by(construct: Callable[[type, tuple, dict], Any]) -> Iterator[None]:
    """Within it, `construct(cls, args, kwargs)` makes each distribution, unless it returns None."""
    COERCIONS.append(construct)
    try:
        yield
    finally:
        COERCIONS.remove(construct)


def init_strategy_of(kernel: HMC) -> Callable:
    """The `init_strategy` that the kernel was given, or its default."""
    return kernel._init_strategy


def potential_of(kernel: HMC) -> Callable:
    """The `potential_fn` that the kernel was given."""
    return kernel._potential_fn


def set_postprocessing(kernel: HMC, for_arguments: Callable[..., Callable]) -> None:
    """Make `kernel.postprocess_fn(args, kwargs)` return `for_arguments(*args, **kwargs)`."""
    kernel._postprocess_fn = for_arguments


def store_run(
    mcmc: MCMC, by_chain: dict, flat: dict, last_state: Any, args: tuple, kwargs: dict
) -> None:
    """Put a run where `get_samples`, `get_extra_fields`, `last_state` and ArviZ look for one.

    Both dicts have the draws under "z", and each extra field.
    """
    mcmc._states, mcmc._states_flat, mcmc._last_state = by_chain, flat, last_state
    mcmc._args, mcmc._kwargs = args, kwargs
