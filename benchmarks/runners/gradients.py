"""The vector back end beside XLA: a gradient, its compilation, and whole first calls."""

import os
import sys
import time
import timeit
from functools import partial

import jax
import numpy as np
import numpyro

from numpyro_frflow import FRFlow
from numpyro_frflow.compile.derivatives import differentiate, values_of
from numpyro_frflow.compile.guards import FEW_ITERATIONS, with_bounded_loops
from numpyro_frflow.compile.in_lanes import InLanes
from numpyro_frflow.compile.jax_internals import FULL_OPTIMISATION, compiler_options
from numpyro_frflow.compile.traced import point_shape, program_of, trace_model
from numpyro_frflow.flow.arrays import in_turn

from ..models import applied, long, slow
from ..models.gallery import GALLERY
from . import first_calls
from .report import geometric_mean, in_fresh_process, table, write

POSTERIORS = [*applied.APPLIED, *slow.SLOW, *long.LONG]
WITH_SOLVERS = "elimination", "epidemic"
BATCH, POINTS = 16, 64


def load(name, checkout):
    """The model, its data, and the error of some samples, which is None with no reference."""
    if name in GALLERY:
        return GALLERY[name](), {}, lambda samples: None
    return first_calls.load(name, checkout)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def microseconds(call, points):
    return 1e6 * min(timeit.repeat(call, number=1, repeat=30)) / points


def gradient(name, checkout):
    """For XLA's better form and then in lanes: microseconds a gradient, and seconds to compile."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    numpyro.enable_x64()
    model, data, _ = load(name, checkout)
    traced = trace_model(model, (), data, rng := np.random.default_rng(0))
    values, point = values_of(traced.outputs), point_shape(traced.layout.dim)
    program, plain = differentiate(values, partial(program_of, traced.binding), traced.layout, 1)

    @jax.jit
    def function(operands, x):
        own = partial(plain, operands)
        return with_bounded_loops(own, FEW_ITERATIONS, True)(x) if name in WITH_SOLVERS else own(x)

    operands, x = jax.device_put(program.operands), rng.normal(0, 0.3, (POINTS, point.size))
    function.trace(operands, point)  # JAX's own differentiation serves both, and is not timed
    options, batch = compiler_options(FULL_OPTIMISATION, True), jax.device_put(x[:BATCH])

    def by_xla(form):
        batched = jax.jit(lambda operands, x: form(partial(function, operands))(x))
        compiled, seconds = timed(lambda: batched.lower(operands, batch).compile(options))
        return microseconds(
            lambda: jax.block_until_ready(compiled(operands, batch)), BATCH
        ), seconds

    theirs = min(map(by_xla, (jax.vmap, in_turn)))
    lanes, seconds = timed(lambda: InLanes("gradient", function, program, [point]))
    bound, binding = timed(lambda: lanes.kernel.bind(lanes.data_of(0)))
    return *theirs, microseconds(lambda: bound([], [x]), POINTS), seconds + binding


def first_call(name, checkout, backend, x64):
    import arviz  # noqa: F401  (imports are not timed)

    numpyro.enable_x64(x64)
    model, data, error_of = load(name, checkout)
    flow, key = FRFlow(model, progress_bar=False, backend=backend), jax.random.PRNGKey(0)
    _, seconds = timed(lambda: flow.run(key, **data))
    found = flow.diagnostics
    record = {"time": seconds, "reliable": found.reliable, "error": error_of(flow.get_samples())}
    return record | {"is_vector": found.backend.startswith("vector")}


def gallery(x64):
    return [first_call(name, "", "auto", x64) for name in GALLERY]


def cell(record):
    if record is None:
        return "unfinished"
    error = "" if record["error"] is None else f", {record['error']:.2f}"
    return f"{record['time']:.1f} s{error}{'' if record['reliable'] else ', warns'}"


def lowest(ratios):
    name = min(ratios, key=ratios.get)
    return f"{ratios[name]:.3g} ({name})"


def alike(pairs):
    unlike = [name for name, (one, other) in pairs.items() if one["reliable"] != other["reliable"]]
    which = f" (not {', '.join(unlike)})" if unlike else ""
    return f"{len(pairs) - len(unlike)} of {len(pairs)}{which}"


def main(checkout):
    run = partial(in_fresh_process, "gradients")
    costs = {name: run("gradient", name, checkout) for name in POSTERIORS}
    ways = ("xla", True), ("auto", True), ("auto", False)
    calls = {
        name: [run("first_call", name, checkout, *way) for way in ways]
        for name in POSTERIORS
        if name not in WITH_SOLVERS
    }
    small = dict(
        zip(GALLERY, zip(run("gallery", True), run("gallery", False), strict=True), strict=True)
    )
    defaults = {name: own[1:] for name, own in calls.items()} | small
    taken = [own[0]["is_vector"] for name, own in defaults.items() if name not in WITH_SOLVERS]
    faster = {name: own[0] / own[2] for name, own in costs.items()}
    sooner = {name: own[1] / own[3] for name, own in costs.items()}
    whole = {name: own[0]["time"] / own[1]["time"] for name, own in calls.items()}
    measures = [
        ["A gradient is so many times faster, geometric mean", geometric_mean(faster.values())],
        ["The same at its lowest", lowest(faster)],
        ["It compiles so many times sooner, geometric mean", geometric_mean(sooner.values())],
        ["A first call is so many times faster, geometric mean", geometric_mean(whole.values())],
        ["The same at its lowest", lowest(whole)],
        ["Of these and the gallery, solvers aside, it takes", f"{sum(taken)} of {len(taken)}"],
        ["The same verdict on both back ends", alike({n: own[:2] for n, own in calls.items()})],
        ["The same verdict in both of JAX's precisions, with the gallery", alike(defaults)],
    ]
    write(
        "gradients",
        "The vector back end against XLA",
        "On the applied, hierarchical and long posteriors.",
        table(["measure", "value"], measures),
        "## One gradient",
        "With its value, on one core, in float64. XLA is fully optimised, and takes the better of "
        f"`vmap` and a loop over {BATCH} points. Compiling starts from the jaxpr of the gradient.",
        table(
            [
                "posterior",
                "XLA (µs)",
                "vector (µs)",
                "times faster",
                "XLA compiles (s)",
                "vector compiles (s)",
            ],
            [[name, own[0], own[2], faster[name], own[1], own[3]] for name, own in costs.items()],
        ),
        "## First calls",
        "One seed, each in a fresh process. Time, with compilation, and the error on the measure "
        "of [its own page](applied.md), where there is a reference. The model with a solver is "
        "left out.",
        table(
            [
                "posterior",
                "times faster",
                '`backend="xla"`',
                "default",
                "default, in JAX's float32",
            ],
            [[name, whole[name], *map(cell, own)] for name, own in calls.items()],
        ),
    )


if __name__ == "__main__":
    main(sys.argv[1])
