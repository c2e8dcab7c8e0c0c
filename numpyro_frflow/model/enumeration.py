"""The density with discrete latents summed out, by funsor. Import it only if there are some."""

from __future__ import annotations

import contextlib
import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import funsor
import jax
import jax.numpy as jnp
from funsor import Tensor, ops
from funsor.cnf import Contraction
from funsor.interpretations import DispatchedInterpretation
from funsor.terms import Reduce
from numpyro.contrib.funsor import config_enumerate, enum, log_density

from ..errors import ModelError
from ..flow.arrays import Array
from .replay import Bound
from .sites import Layout, Trace

# funsor's own sums underflow where a chain's past and future disagree, and have a NaN gradient
# where every term is zero, as after a forbidden move.
exact_sums = DispatchedInterpretation("exact_sums")


@exact_sums.register(Reduce, ops.LogaddexpOp, Tensor, frozenset)
def _sum(op: Any, term: Tensor, variables: frozenset) -> Tensor:
    names = {variable.name for variable in variables}
    axes = tuple(axis for axis, name in enumerate(term.inputs) if name in names)
    repeats = math.prod(v.output.size for v in variables if v.name not in term.inputs)
    top = jax.lax.stop_gradient(jnp.max(term.data, axes, keepdims=True))
    is_zero = top == -jnp.inf
    total = jnp.exp(term.data - jnp.where(is_zero, 0, top)).sum(axes, keepdims=True)
    data = top + jnp.log(repeats * jnp.where(is_zero, 1, total))
    inputs = OrderedDict((name, size) for name, size in term.inputs.items() if name not in names)
    return Tensor(data.squeeze(axes), inputs)


@exact_sums.register(Contraction, ops.LogaddexpOp, ops.AssociativeOp, frozenset, Tensor)
@exact_sums.register(Contraction, ops.LogaddexpOp, ops.AddOp, frozenset, Tensor, Tensor)
def _sum_of_product(op: Any, product: Any, variables: frozenset, *terms: Tensor) -> Tensor:
    return _sum(op, sum(terms[1:], terms[0]), variables)


def marginal(model: Bound, layout: Layout) -> tuple[Array, Trace]:
    """The log density, and the trace in which each discrete latent takes all of its values."""
    with exact_sums, explained(layout):
        return log_density(enum(config_enumerate(model), -layout.plate_depth - 1), (), {}, {})


def sum_over(factors: list[Tensor], latents: set[str], plates: set[str]) -> Tensor:
    """The product of log factors over `plates`, summed over `latents`."""
    with exact_sums:
        return funsor.sum_product.sum_product(
            ops.logaddexp, ops.add, factors, frozenset(latents | plates), frozenset(plates)
        )


@contextlib.contextmanager
def explained(layout: Layout) -> Iterator[None]:
    """Turn a failure to enumerate into a `ModelError` that names the sites."""
    try:
        yield
    except (ModelError, jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        raise  # with adapters, the model may still run
    except (AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
        names = ", ".join(f"'{name}'" for name in layout.discrete)
        raise ModelError(
            f"The discrete site {names} cannot be enumerated ({type(error).__name__}: {error}). "
            "Declare every batch axis with a plate, and keep the site's dependents inside it."
        ) from error
