"""Everything that leans on JAX's internals, so that a JAX release breaks one place.

Some of it would then fail silently, so `self_test` tries that on any JAX newer than those tested.
"""

from __future__ import annotations

import contextlib
import dis
import functools
import gc
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import config as private_config
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    jaxpr_as_fun,
    jaxprs_in_params,
    set_current_trace,
    take_current_trace,
)
from jax.extend.core.primitives import closed_call_p
from jax.extend.random import threefry_2x32
from jax.interpreters import partial_eval

FULL_OPTIMISATION = 3  # XLA's default level
CALLBACK_LOGGER = "jax._src.callback"  # which prints the traceback of a callback that raises
CALLBACK_FAILURE = "error calling callback"  # in the text of the error that JAX raises then

_DEFAULT_CACHE_SECONDS = 1.0
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_DIRECT = frozenset({"cholesky", "lu", "triangular_solve"})
_LAPACK = (
    _DIRECT
    | {"tridiagonal_solve", "qr", "geqrf", "geqp3", "ormqr", "householder_product"}
    | {"eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"}
)
_OPAQUE = frozenset({"linear_solve"})  # Lineax's, which calls LAPACK out of a rewrite's sight
_WRITTEN_IN_JAX = "equinox.", "lineax.", "optimistix."  # libraries, as to their primitives
_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(float)
_LIMITS = {float(getattr(_SINGLE, name)): getattr(_DOUBLE, name) for name in ("tiny", "eps", "max")}
_LIMITS[float(1 - _SINGLE.eps)] = 1 - _DOUBLE.eps
_WRITERS = "array_methods.py", os.path.join("ops", "scatter.py")  # of `.at`, and of `segment_sum`
_EQUINOX_ERRORS = "equinox._errors"
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_CALLS = frozenset({"jit", "call", "closed_call", "eval_jaxpr", "remat2", *_CUSTOM_DERIVATIVES}) | {
    "custom_vmap_call",
    "custom_linear_solve",
}
# The rules of JAX's, NumPyro's and our elementary functions close over nothing. Two of JAX's
# modules wrap a user's.
_LIBRARY = re.compile(
    r"/(jax/_src/(?!custom_|lax/control_flow)|numpyro/distributions/|numpyro_frflow/compile/special)"
)


class Operation(NamedTuple):
    """An equation of a jaxpr, as the rest of the package sees it."""

    equation: JaxprEqn
    repeats: int = 1  # the number of times that it runs

    def __call__(self, *operands: Any, **changes: Any) -> Any:
        primitive = self.equation.primitive
        with self.equation.ctx.manager:
            params = primitive.get_bind_params(self.equation.params | changes)
            return primitive.bind(*operands, **params)

    @property
    def name(self) -> str:
        """That of its primitive."""
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def results(self) -> list[Any]:
        """The abstract results, each with a `shape` and a `dtype`."""
        return [variable.aval for variable in self.equation.outvars]

    @property
    def operands(self) -> list[Any]:
        """The abstract operands, each with a `shape` and a `dtype`."""
        return [atom.aval for atom in self.equation.invars]

    @property
    def sizes(self) -> list[int]:
        """The elements of each result, over all repeats."""
        shapes = (getattr(result.aval, "shape", ()) for result in self.equation.outvars)
        return [self.repeats * math.prod(shape) for shape in shapes]

    @property
    def bodies(self) -> list[Jaxpr]:
        """The jaxprs that it runs, such as the branches of a `cond`, in order."""
        values = self.params.get("branches") or self.params.values()
        own = [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]
        return own or list(jaxprs_in_params(self.params))

    @property
    def is_call(self) -> bool:
        """Whether it runs one body once."""
        return self.name in _CALLS

    @property
    def is_scan(self) -> bool:
        return self.name == "scan"

    @property
    def is_cond(self) -> bool:
        # The branches of `platform_dependent` compile only on their own platforms.
        is_chosen_at_run_time = self.params.get("branches_platforms") is None
        return self.name == "cond" and is_chosen_at_run_time

    def branch_for(self, platform: str) -> int:
        """The branch that `platform_dependent` takes, in its `cond` or its `platform_index`."""
        choices = self.params.get("branches_platforms") or self.params["platforms"]
        own = {"cuda", "rocm"} if platform == "gpu" else {platform}
        return next(i for i, names in enumerate(choices) if names is None or own & set(names))

    @property
    def is_assertion(self) -> bool:
        """Whether it is the `cond` of Equinox's `error_if`, whose second branch raises."""
        raising = self.bodies[1].eqns if self.is_cond and len(self.bodies) == 2 else ()
        callbacks = (getattr(own.params.get("callback"), "callback_func", None) for own in raising)
        return any(getattr(own, "__module__", "") == _EQUINOX_ERRORS for own in callbacks)

    def is_special(self, name: str, num_operands: int) -> bool:
        """Whether it is JAX's own elementwise function of that name, on operands that broadcast.

        A derivative keeps the name, and so does a `vmap`, whose operands may line up in any way.
        """
        if (len(self.operands), len(self.results)) != (num_operands, 1) or not self._calls(name):
            return False
        has_all_axes = {own.ndim for own in self.operands} <= {0, self.results[0].ndim}
        return has_all_axes and all(own.name != "transpose" for own in operations(self._body))

    def _calls(self, name: str) -> bool:
        """Whether it calls JAX's own function of that name."""
        source = self._body.debug_info.func_src_info if self.is_call else ""
        return source.lstrip("_").startswith(f"{name} at {_JAX_FOLDER}")

    @property
    def _body(self) -> Any:
        return _opened(self.bodies[0])

    @property
    def is_loop(self) -> bool:
        return self.name == "while"

    @property
    def is_callback(self) -> bool:
        name = self.name
        return "callback" in name or name in _OPAQUE

    @property
    def is_indexing(self) -> bool:
        """Whether it indexes by an array, so that its derivative scatters."""
        return self.name == "gather"

    @property
    def is_write(self) -> bool:
        """Whether it is a scatter, as from `a.at[i].add` or `segment_sum`."""
        return self.name.startswith("scatter")

    @property
    def indexed_axes(self) -> list[int]:
        """The axes of a read or a write such as `a[i]`, if nobody has said what lies beyond them.

        With a scalar index, or under `vmap`, only its traceback tells it from `mode="clip"`.
        """
        name, params = self.name, self.params
        if self.is_write:
            numbers, is_unchecked = params["dimension_numbers"], self._is_a_write_without_mode
            return [a for a in self._axes if is_unchecked and a in numbers.inserted_window_dims]
        if name not in ("gather", "dynamic_slice"):
            return []
        is_unchecked = params.get("mode") == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
        if not (is_unchecked or any(code.co_name == "_getitem" for code in self._jax_frames)):
            return []
        sizes = params["slice_sizes"]
        axes = (
            params["dimension_numbers"].start_index_map if name == "gather" else range(len(sizes))
        )
        return [axis for axis in axes if sizes[axis] == 1]

    def index_of(self, operands: Sequence[Any], axis: int) -> Any:
        """Its indices along one of its `indexed_axes`, or None if that operand is None."""
        if not (self.is_indexing or self.is_write):
            return operands[1 + axis]
        return None if operands[1] is None else operands[1][..., self._column(axis)]

    def with_index(self, operands: Sequence[Any], axis: int, index: Any) -> list[Any]:
        """Its operands with other indices along `axis`."""
        own, index = list(operands), index.astype(self.operands[1].dtype)
        if self.is_indexing or self.is_write:
            own[1] = jax.numpy.asarray(own[1]).at[..., self._column(axis)].set(index)
        else:
            own[1 + axis] = index
        return own

    @property
    def wrapped_size(self) -> int:
        """The size of an axis if it adds that to an index, lest it be negative. Else 0."""
        if self.name != "add" or self.operands[0].dtype.kind != "i":
            return 0
        size = self.equation.invars[1]
        is_wrap = any(code.co_filename.endswith("indexing.py") for code in self._jax_frames)
        return int(size.val) if is_wrap and isinstance(size, Literal) and size.val > 1 else 0

    def _column(self, axis: int) -> int:
        return self._axes.index(axis)

    @property
    def _axes(self) -> tuple[int, ...]:
        """Those for which a gather or a scatter has indices."""
        numbers = self.params["dimension_numbers"]
        return numbers.scatter_dims_to_operand_dims if self.is_write else numbers.start_index_map

    @property
    def _is_a_write_without_mode(self) -> bool:
        """Whether code outside JAX made it, and gave no `mode`.

        The default makes the same equation as `mode="drop"`, so the call itself is looked at.
        """
        frames, traceback = list(self._jax_frames), self.equation.source_info.traceback
        if traceback is None or not (frames and frames[-1].co_filename.endswith(_WRITERS)):
            return False
        codes, offsets = traceback.raw_frames()
        return not _may_pass_keyword(codes[len(frames)], offsets[len(frames)], "mode")

    @property
    def _jax_frames(self) -> Iterator[CodeType]:
        """JAX's own functions between the statement that made it and the primitive."""
        traceback = self.equation.source_info.traceback
        codes: list[CodeType] = [] if traceback is None else traceback.raw_frames()[0]
        return itertools.takewhile(lambda code: code.co_filename.startswith(_JAX_FOLDER), codes)

    @property
    def is_product(self) -> bool:
        return self.name in ("dot_general", "conv_general_dilated")

    @property
    def is_lapack(self) -> bool:
        return self.name in _LAPACK

    @property
    def is_direct(self) -> bool:
        """Whether it is a LAPACK call whose work jaxlib estimates with no large factor."""
        return self.name in _DIRECT

    @property
    def hides_a_rule(self) -> bool:
        """Whether it has a hand-written derivative, which is traced only when needed."""
        if self.name not in _CUSTOM_DERIVATIVES or self._calls("hyp2f1"):  # whose rule is unnamed
            return False
        rule = self.params.get("jvp_jaxpr_fun")
        return rule is None or not _LIBRARY.search(_rule_name(rule).replace("\\", "/"))

    @property
    def definition(self) -> Callable | None:
        """Its function in terms of other primitives, as Equinox's and JAX's compound ones have."""
        primitive = self.equation.primitive
        is_compound = self.name == "call_hi_primitive"
        function = primitive.to_lojax if is_compound else primitive.impl
        is_in_jax = is_compound or getattr(function, "__module__", "").startswith(_WRITTEN_IN_JAX)
        return functools.partial(function, **self.params) if is_in_jax else None

    def as_call(self, *operands: Any) -> tuple[Jaxpr, list[Any]]:
        """A call's body and its arguments."""
        params = self.params
        if self.name != "custom_linear_solve":
            return self.bodies[0], list(operands)
        counts = params["const_lengths"]
        constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
        return params["jaxprs"].solve, [*constants, *operands[sum(counts) :]]

    def as_loop(self, *operands: Any) -> tuple[tuple[Jaxpr, tuple], tuple[Jaxpr, tuple], list[Any]]:
        """A loop's condition and body, each with its constants, and the first state."""
        params = self.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        condition = params["cond_jaxpr"], operands[:first]
        return condition, (params["body_jaxpr"], operands[first:second]), list(operands[second:])

    def as_scan(self, *operands: Any) -> tuple[list[Any], list[Any], list[Any], dict[str, Any]]:
        """A scan's constants, first carry and sequences, and its options for `lax.scan`."""
        params = self.params
        if "ft_in" in params:
            first, size, _ = map(len, params["ft_in"].unpack())
        else:  # JAX 0.10
            first, size = params["num_consts"], params["num_carry"]
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        own = list(operands)
        return own[:first], own[first : first + size], own[first + size :], options


def _may_pass_keyword(code: CodeType, offset: int, name: str) -> bool:
    """Whether the call at that offset in the bytecode has that keyword, or unpacks a dict."""
    *_, earlier, before, call = (own for own in dis.get_instructions(code) if own.offset <= offset)
    if call.opname == "CALL_FUNCTION_EX":
        return call.arg != 0
    names = before if before.opname != "PRECALL" else earlier  # Python 3.11 has one between
    has_keywords = names.opname == "KW_NAMES" or call.opname == "CALL_KW"
    return has_keywords and name in code.co_consts[names.arg or 0]


Rule = Callable[[Operation], Callable[..., Sequence] | None]  # what computes an operation instead


def compiler_options(level: int, for_trajectories: bool = False) -> dict[str, Any] | None:
    """The compiler's options for XLA's optimisation `level` on the CPU, or None elsewhere."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": level}
    if not level:  # so little is done to each part that splitting costs more than it saves
        options["xla_cpu_parallel_codegen_split_count"] = 1
    if jax.__version_info__[:2] == (0, 10):  # its older emitters compile in half the time
        options["xla_cpu_use_fusion_emitters"] = level == FULL_OPTIMISATION
    return options | (_loop_options() if for_trajectories else {})


def caching_quick_programs() -> contextlib.AbstractContextManager:
    """A context, for this thread, in which the user's persistent cache takes every program.

    By default it leaves out those that compile within a second, of which a fit has several.
    A limit that the user has changed stands.
    """
    limit = jax.config.jax_persistent_cache_min_compile_time_secs
    if not jax.config.jax_compilation_cache_dir or limit != _DEFAULT_CACHE_SECONDS:
        return contextlib.nullcontext()
    return private_config.persistent_cache_min_compile_time_secs(0.0)


@contextlib.contextmanager
def restoring_the_trace() -> Iterator[None]:
    """A context at whose end JAX's current trace is the one that it began with.

    Each operation sets that trace aside, and an interrupt may come before it is back.
    """
    with take_current_trace() as trace, set_current_trace(trace):
        yield


def compiled(lowered: Any, options: dict[str, Any] | None) -> Any:
    """The lowered program as XLA compiles it, or from the persistent cache."""
    with caching_quick_programs():
        return lowered.compile(options)


@functools.cache
def _loop_options() -> dict[str, Any]:
    """Options that suit a long loop over small arrays, or none if XLA has dropped one."""
    options = {
        # YNNPACK's reductions over a short axis, as in a softmax, double the time of a gradient.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        "xla_cpu_prefer_vector_width": 512,
    }
    try:
        compiled(jax.jit(lambda: ()).lower(), options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def trace_open(
    function: Callable, inputs: Sequence[Any], is_data: Callable[[float], bool]
) -> tuple[Jaxpr, list[Any], Any]:
    """A jaxpr whose first arguments are the numbers that `function` reads, those, and its shapes.

    JAX hands out the arrays itself. Floats it would compile in; those that may be data are
    gathered into one more array, a row.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    jaxpr, dtype = _opened(closed), jax.dtypes.canonicalize_dtype(float)
    atoms: list[list[Any]] = [list(equation.invars) for equation in jaxpr.eqns]
    places = [
        (own, index)
        for equation, own in zip(jaxpr.eqns, atoms, strict=True)
        for index, atom in enumerate(own)
        if equation.primitive.name != "pow"  # far faster if XLA knows the exponent
        if _is_finite_scalar(atom, dtype) and is_data(float(atom.val))
    ]
    # Plain views, so that JAX forgets its conversions: see `is_remembered_wrongly`.
    operands = [np.asarray(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    variables, equations = list(jaxpr.constvars), []
    if places:
        operands.append(np.array([[own[index].val for own, index in places]], dtype))
        unpack = _opened(jax.make_jaxpr(lambda row: jax.numpy.unstack(row.ravel()))(operands[-1]))
        variables, equations = variables + unpack.invars, list(unpack.eqns)
        for (own, index), variable in zip(places, unpack.outvars, strict=True):
            own[index] = variable
    equations += [e.replace(invars=own) for e, own in zip(jaxpr.eqns, atoms, strict=True)]
    names = jaxpr.debug_info.with_unknown_names()
    opened = {"constvars": [], "invars": [*variables, *jaxpr.invars], "debug_info": names}
    return jaxpr.replace(eqns=equations, **opened), operands, shapes


def _is_finite_scalar(atom: Any, dtype: Any) -> bool:
    is_scalar = getattr(atom.aval, "shape", None) == () and atom.aval.dtype == dtype
    return is_scalar and isinstance(atom, Literal) and _is_ordinary(atom.val)


def _is_ordinary(number: Any) -> bool:
    return bool(np.isfinite(number)) and abs(float(number)) not in _LIMITS


def literal_in_float64(value: Any, aval: Any) -> np.ndarray:
    """A literal or a constant of a jaxpr, as an evaluation in float64 takes it.

    It is rounded as JAX would, so that it still equals the same number in the data. But a limit of
    float32, to which NumPyro clips a probability or a scale, becomes that of float64.
    """
    array = np.array(value, aval.dtype)
    if array.dtype != np.float32:
        return array
    if array.ndim or abs(float(array)) not in _LIMITS:
        return array.astype(float)
    return np.array(np.sign(float(array)) * _LIMITS[abs(float(array))])


def is_remembered_wrongly(array: Any) -> bool:
    """Whether JAX would use an outdated copy of the array.

    It knows a NumPy array by its identity for as long as any trace holds its conversion, and so
    misses a change to its numbers, or to the precision.
    """
    if type(array) is not np.ndarray or array.dtype.kind not in "iuf" or not array.ndim:
        return False
    seen = _conversion(array)
    if seen.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
        return True
    if np.may_share_memory(seen, array):
        return False
    with np.errstate(all="ignore"):
        return not np.array_equal(np.asarray(seen), array.astype(seen.dtype), equal_nan=True)


def narrowed_copies() -> list[np.ndarray]:
    """The copies of 32 bits that JAX has made of NumPy arrays, and that some trace still holds."""
    kind = type(_conversion(np.zeros(2)))
    held = (own for own in gc.get_objects() if type(own) is kind and own.dtype.itemsize == 4)
    # The conversion of an array that had 32 bits is a view of it.
    views = (own for own in held if own.ndim and isinstance(own.base, np.ndarray))
    return [own.base for own in views if _conversion(own.base) is not own]


def _conversion(array: np.ndarray) -> Any:
    return jax.make_jaxpr(lambda: array)().consts[0]


def random_bits(seed: Any, size: int) -> Any:
    """So many words of 32 bits, from a seed of two. It needs no keys, which only XLA computes."""
    return threefry_2x32(seed, jax.numpy.arange(size, dtype=np.uint32))


def evaluate(jaxpr: Jaxpr, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


def interpreted(
    jaxpr: Any, arguments: Sequence[Any], apply: Callable[[int, Operation, list[Any]], list[Any]]
) -> list[Any]:
    """The outputs, with `apply(position, operation, operands)` giving each operation's results."""
    constants, jaxpr = getattr(jaxpr, "consts", ()), _opened(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for position, equation in enumerate(jaxpr.eqns):
        results = apply(position, Operation(equation), read(equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def arguments_of(jaxpr: Jaxpr) -> list[Any]:
    """The abstract inputs, each with a `shape` and a `dtype`."""
    return [variable.aval for variable in jaxpr.invars]


def results_of(jaxpr: Any) -> list[Any]:
    """The abstract outputs, each with a `shape` and a `dtype`."""
    return [atom.aval for atom in _opened(jaxpr).outvars]


def with_outputs(jaxpr: Jaxpr, kept: list[bool]) -> Jaxpr:
    """The part of a jaxpr that computes the `kept` outputs, from all of the inputs."""
    return partial_eval.dce_jaxpr(jaxpr, kept, instantiate=True)[0]


def without_unused(jaxpr: Jaxpr, num_optional: int) -> tuple[Jaxpr, list[bool]]:
    """The jaxpr without those of its first inputs that it does not need, and which are left."""
    required = [index >= num_optional for index in range(len(jaxpr.invars))]
    jaxpr, used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=required)
    return jaxpr, used[:num_optional]


def operations(jaxpr: Jaxpr, first_input: int | None = None) -> list[Operation]:
    """All operations at any depth, or those that depend on inputs from `first_input` on."""
    equations = jaxpr.eqns
    if first_input is not None:
        positions = _dependents(jaxpr, jaxpr.invars[first_input:]).operations
        equations = [equations[position] for position in sorted(positions)]
    return list(_flatten(equations, 1))


def _flatten(equations: Iterable[JaxprEqn], repeats: int) -> Iterator[Operation]:
    for equation in equations:
        yield Operation(equation, repeats)
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in jaxprs_in_params(equation.params):
            yield from _flatten(inner.eqns, repeats * length)


class Dependents(NamedTuple):
    """Positions in a jaxpr. An operation counts as a whole, with all that is nested in it."""

    operations: set[int]
    outputs: list[int]


def dependents(jaxpr: Any, position: int | None = None) -> Dependents:
    """What depends on the operation at `position`, or by default on any input."""
    jaxpr = _opened(jaxpr)
    return _dependents(jaxpr, jaxpr.invars if position is None else jaxpr.eqns[position].outvars)


def _dependents(jaxpr: Jaxpr, sources: Iterable[Any]) -> Dependents:
    varying, positions = set(sources), set()

    def varies(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in varying

    for position, equation in enumerate(jaxpr.eqns):
        if any(map(varies, equation.invars)):
            varying.update(equation.outvars)
            positions.add(position)
    return Dependents(positions, [i for i, atom in enumerate(jaxpr.outvars) if varies(atom)])


def rewritten(function: Callable, rule: Rule) -> Callable:
    """`function`, with `rule` applied to each of its operations, however deeply nested."""

    def apply(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        flat = jaxpr_as_fun(_rewrite(closed, rule))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), flat)

    return apply


def rewritten_jaxpr(jaxpr: Jaxpr, rule: Rule) -> Jaxpr:
    """The jaxpr, with `rule` applied as in `rewritten`."""
    return _rewrite(jaxpr, rule)


def constants_of(jaxpr: Jaxpr) -> list[Any]:
    """The arrays that the jitted functions in it have closed over."""
    bodies = (own.params["jaxpr"] for own in operations(jaxpr) if own.name == "jit")
    return [array for body in bodies for array in getattr(body, "consts", ())]


def with_constants(jaxpr: Jaxpr, change: Callable[[Any], Any]) -> Jaxpr:
    """The jaxpr with `change` of each array that a jitted function in it has closed over.

    It is the same object if `change` returns each as it is.
    """

    def rule(operation: Operation) -> Callable | None:
        body: Any = operation.params["jaxpr"] if operation.name == "jit" else None
        old = list(getattr(body, "consts", ()))
        new = [change(own) for own in old]
        return (
            None
            if _identical(old, new)
            else functools.partial(jax.core.eval_jaxpr, _opened(body), new)
        )

    return _rewrite(jaxpr, rule)


def _rewrite(value: Any, rule: Rule) -> Any:
    """The same object if nothing in it changes, since JAX's caches go by identity."""
    if isinstance(value, Jaxpr):
        equations = [_rewrite_equation(equation, rule) for equation in value.eqns]
        return value if _identical(equations, value.eqns) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewrite(_opened(value), rule)
        return value if inner is _opened(value) else value.replace(jaxpr=inner)
    if isinstance(value, tuple):
        items = [_rewrite(item, rule) for item in value]
        return value if _identical(items, value) else getattr(value, "_make", tuple)(items)
    return value


def _rewrite_equation(equation: JaxprEqn, rule: Rule) -> JaxprEqn:
    params = {name: _rewrite(value, rule) for name, value in equation.params.items()}
    if not _identical(list(params.values()), list(equation.params.values())):
        equation = equation.replace(params=params)
    substitute = rule(Operation(equation))
    if substitute is None:
        return equation
    body = jax.make_jaxpr(substitute)(*(atom.aval for atom in equation.invars))
    return equation.replace(primitive=closed_call_p, params={"call_jaxpr": body})


def _identical(first: Sequence, second: Sequence) -> bool:
    return all(a is b for a, b in zip(first, second, strict=True))


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they compute the same function of their arguments."""
    numbers: dict[Any, int] = {}

    def define(variables: Sequence[Any]) -> tuple:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def use(atoms: Sequence[Any]) -> tuple:
        return tuple(_describe(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms)

    parts: list[Hashable] = [define([*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES:  # its rules are new objects each trace
            params = {name: _rule_name(value) for name, value in params.items()}
        described = _describe(tuple(params.items()))
        parts.append(
            (equation.primitive, described, use(equation.invars), define(equation.outvars))
        )
    return (*parts, use(jaxpr.outvars))


def _rule_name(value: Any) -> Any:
    if hasattr(value, "debug_info") and not isinstance(value, Jaxpr | ClosedJaxpr):
        return value.debug_info.func_src_info
    return None if callable(value) else value


def _describe(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(_opened(value)), _describe(tuple(value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing, so the program is compiled afresh
    return type(value), value


def _opened(jaxpr: Any) -> Any:
    """The jaxpr that a closed one wraps in JAX 0.10. Later the two are one class."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr
