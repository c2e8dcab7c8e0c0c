"""A PyMC model as a bare one, through PyTensor's JAX backend.

It does without `pymc.sampling.jax`, whose import asks XLA for a hundred devices.
"""

from __future__ import annotations

import contextlib
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import numpyro
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import CircularTransform
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.utils import CheckParameterValue
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.compile import SharedVariable
from pytensor.compile.mode import JAX, Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType

from ..errors import ModelError
from ..flow.arrays import Array
from ..model.bare import BareModel, Variable
from ..model.starts import GivenStarts

_BACKEND = "pytensor.link.jax.dispatch"
_PRIOR_DRAWS = 64  # each runs in Python, and they need only give rough quantiles
_IMPROPER = pm.Flat, pm.HalfFlat, pm.ICAR
_RADIUS = 2.0  # around the initial point, where the prior gives no draws
# A failed check of a parameter must give zero density, or a wide search meets wrong finite ones.
_REWRITES = "local_check_parameter_to_ninf_switch", "local_remove_all_assert"
_INTERPRETED = Mode("py", "fast_compile")  # for one call, which is not worth compiling


@contextlib.contextmanager
def in_pytensors_precision() -> Iterator[None]:
    """A context in which JAX computes in PyTensor's precision.

    The first import of PyTensor's JAX backend sets JAX's for good, and the backend counts on that.
    It is put off here until the user's own code first needs the backend.
    """
    if _BACKEND not in sys.modules:
        with ThreadPoolExecutor(1) as outside:  # of any block that sets it for this thread
            was_on = outside.submit(lambda: jax.config.jax_enable_x64).result()
        _set_precision_at_next_use(importlib.import_module(_BACKEND).jax_funcify)
        jax.config.update("jax_enable_x64", was_on)
    with jax.enable_x64(pytensor.config.floatX == "float64"):
        yield


def _set_precision_at_next_use(jax_funcify: Any) -> None:
    """Have PyTensor set JAX's precision when it first translates a graph under another."""
    translate, needs_x64 = jax_funcify.dispatch(FunctionGraph), pytensor.config.floatX == "float64"

    @jax_funcify.register(FunctionGraph)
    def in_own_precision(*args: Any, **kwargs: Any) -> Callable:
        if jax.config.jax_enable_x64 != needs_x64:
            jax_funcify.register(FunctionGraph, translate)
            jax.config.update("jax_enable_x64", needs_x64)
        return translate(*args, **kwargs)


class PyMCModel(BareModel):
    """A model whose latents are PyMC's value variables.

    It records each free variable and those in `kept`. `initvals` are constrained values by name, as
    in `pm.sample`, and each set is a start. `scored` names an observed variable or a potential.
    """

    def __init__(
        self,
        model: pm.Model,
        kept: Sequence[str],
        initvals: Sequence[Mapping | None],
        rng: np.random.Generator,
        scored: str | None = None,
    ) -> None:
        _check_variables(model)
        starts = tuple(make_initial_point_fn(model=model, overrides=own)(0) for own in initvals)
        quantiles = _prior_quantiles(model, starts[0], rng)
        variables = {}
        for variable in model.free_RVs:
            name, transform = model.rvs_to_values[variable].name, model.rvs_to_transforms[variable]
            stands_for = None if name == variable.name else variable.name
            is_angle = isinstance(transform, CircularTransform)
            prior = f"logp({variable.name})" if _has_independent_entries(variable) else None
            variables[name] = Variable(quantiles[name], stands_for, is_angle, prior)
        super().__init__(variables, GivenStarts(starts))

        self.scored, self.labels = scored, _labels(model, scored)
        self.names = dict.fromkeys([*(own.name for own in model.free_RVs), *kept])
        terms = [*model.basic_RVs, *model.potentials]
        self._recorded = [name for name in self.names if name not in variables]
        self._factors = [own.name if own.name == scored else f"logp({own.name})" for own in terms]
        recorded = model.replace_rvs_by_values([model[name] for name in self._recorded])
        inputs = [model.rvs_to_values[own] for own in model.free_RVs]
        outputs = [*model.logp(terms, sum=False), *recorded]
        _check_as_pymc_would(inputs, outputs, starts[0])
        self._factors.insert(0, "assertions")
        self._function = _in_jax(
            {own: starts[0][own.name].shape for own in inputs},
            [_log_indicator_of_assertions(outputs), *outputs],
        )

    def score(self, values: list[Array], /, *args: Any, **kwargs: Any) -> None:
        outputs = iter(self._function(*values))
        for name in self._factors:
            self.factor(name, next(outputs))
        for name in self._recorded:
            numpyro.deterministic(name, next(outputs))


def _check_variables(model: pm.Model) -> None:
    if not model.free_RVs:
        raise ModelError("The model has no free variable, so there is nothing to sample.")
    for own in model.discrete_value_vars:
        raise ModelError(
            f"The variable '{model.values_to_rvs[own].name}' is discrete, and FRFlow needs a "
            "gradient. Sum it out, as pm.Mixture and pymc_extras.marginalize do, or use pm.sample. "
            "A discrete observation with missing values has such a variable too."
        )
    for own in model.observed_RVs:
        if isinstance(own.owner.op, MinibatchRandomVariable):
            raise ModelError(
                f"The variable '{own.name}' is minibatched, which makes its density random. Pass "
                "all the data, with no pm.Minibatch and no total_size."
            )


def _check_as_pymc_would(inputs: list[Any], outputs: list[Any], start: Mapping) -> None:
    """Raise `ModelError` if PyTensor itself fails on the shapes or the indices at the start.

    Its translation to JAX drops a write that is out of range, and stretches any axis of length one.
    """
    function = pm.compile(inputs, outputs, mode=_INTERPRETED, on_unused_input="ignore")
    try:
        with np.errstate(all="ignore"):
            function(*(start[own.name] for own in inputs))
    except (AssertionError, IndexError, ValueError) as error:
        if not isinstance(error, np.linalg.LinAlgError):  # which another start may not meet
            cause = str(error).splitlines()[0]
            raise ModelError(
                f"PyMC rejects this model at its initial point: {cause} Check the shapes and the "
                "indices of the data, above all after pm.set_data, and any Assert."
            ) from error
    except NotImplementedError:  # an operation that exists only in JAX
        pass


def _log_indicator_of_assertions(outputs: list[Any]) -> Any:
    """Zero where every `Assert` holds, and else minus infinity. JAX would ignore them."""
    nodes = (own.owner for own in ancestors(outputs) if own.owner is not None)
    checks = [node for node in nodes if isinstance(node.op, CheckAndRaise)]
    own = [node for node in checks if not isinstance(node.op, CheckParameterValue)]
    conditions = [pt.all(condition) for node in own for condition in node.inputs[1:]]
    return pt.switch(pt.all([np.array(True), *conditions]), 0.0, -np.inf)


def _has_independent_entries(variable: Any) -> bool:
    op = variable.owner.op
    return getattr(op, "ndim_supp", None) == 0 and not isinstance(op, _IMPROPER)


def _labels(model: pm.Model, scored: str | None) -> dict[str, Any]:
    """The options `coords` and `dims`, for warnings about free variables and for scored points."""
    coords = {
        dim: list(map(str, own)) if any(isinstance(label, tuple) for label in own) else own
        for dim, own in model.coords.items()
        if own is not None
    }
    named = {own.name: model.named_vars_to_dims.get(own.name, (None,)) for own in model.free_RVs}
    if scored in model.named_vars_to_dims:
        num_event_dims = getattr(model[scored].owner.op, "ndim_supp", 0)
        named[scored] = model.named_vars_to_dims[scored][: -num_event_dims or None]
    dims = {name: own for name, own in named.items() if set(own) <= coords.keys()}
    return {"coords": coords, "dims": dims}


def _prior_quantiles(
    model: pm.Model, start: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The quantiles of each value variable, (m, *shape), or with no draws a box around `start`."""
    if len(draws := _prior_draws(model, rng)) < 2:
        draws = [{name: np.full(own.shape, np.nan) for name, own in start.items()}] * 2
    found = {}
    for name, centre in start.items():
        own = np.array([draw[name] for draw in draws], float)
        around = np.add.outer(np.linspace(-_RADIUS, _RADIUS, len(own)), centre)
        is_known = np.isfinite(own) & (own != own[0]).any(0)
        found[name] = np.sort(np.where(is_known, own, around), axis=0)
    return found


def _prior_draws(model: pm.Model, rng: np.random.Generator) -> list[dict[str, np.ndarray]]:
    """Those draws of the value variables that succeed. Improper ones stay at their support point.

    A vague prior may overflow in some, and a distribution that only has a density fails in all.
    """
    strategies = {
        own: "support_point" if isinstance(own.owner.op, _IMPROPER) else "prior"
        for own in model.free_RVs
    }
    draws, seeds = [], rng.integers(1 << 30, size=_PRIOR_DRAWS).tolist()
    failing = contextlib.suppress(ArithmeticError, NotImplementedError, ValueError)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), failing:
        draw = make_initial_point_fn(model=model, overrides=strategies)
        for seed in seeds:
            with failing:
                draws.append(draw(seed))
    return draws


def _in_jax(shapes: Mapping[Any, tuple[int, ...]], outputs: list[Any]) -> Callable:
    """The outputs as a function of the inputs, which have those shapes, with the data fixed."""
    from pytensor.link.jax.dispatch import jax_funcify

    shared = [own for own in graph_inputs(outputs) if isinstance(own, SharedVariable)]
    if any(isinstance(own.type, RandomType) for own in shared):
        raise ModelError(
            "The model's density or one of its deterministics is random, as with pm.Minibatch or "
            "pm.Simulator. Pass all the data, or use PyMC's own methods."
        )
    inputs = [own.type.clone(shape=shape)(own.name) for own, shape in shapes.items()]
    fixed = {own: own.type.make_constant(own.get_value(), own.name) for own in shared}
    outputs = clone_replace(outputs, fixed | dict(zip(shapes, inputs, strict=True)))
    graph = FunctionGraph(inputs, outputs)
    JAX.including(*_REWRITES).optimizer.rewrite(graph)
    try:
        return jax_funcify(graph)
    except NotImplementedError as error:
        raise ModelError(
            f"PyTensor cannot translate this model to JAX ({error}). Use pm.sample."
        ) from error
