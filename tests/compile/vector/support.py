"""The comparison of the vector back end with XLA."""

from functools import partial

import jax
import llvmlite.binding as llvm
import numpy as np

from numpyro_frflow.compile.float64 import in_float64
from numpyro_frflow.compile.jax_internals import trace_open
from numpyro_frflow.compile.vector import Kernel, Machine
from numpyro_frflow.compile.vector.compiler import translate

HOST = Machine.host()
MACHINES = {"host": HOST}
if HOST.architecture == "x86_64":
    MACHINES["sse2"] = Machine(HOST.triple, "x86-64")
    if llvm.get_host_cpu_features()["avx2"]:
        MACHINES["avx2"] = Machine(HOST.triple, "haswell")
AARCH64 = Machine("aarch64-unknown-linux-gnu", "generic", "+neon")


class Traced:
    """`function(*data, *point)`, where each of `points` has a first axis of points."""

    def __init__(self, function, data, points):
        self.points, self.x64 = [np.asarray(own) for own in points], jax.config.jax_enable_x64
        inputs = [*data, *(own[0] for own in self.points)]
        self.jaxpr, constants, _ = trace_open(function, inputs, lambda _: False)
        given = zip([*constants, *data], self.jaxpr.invars, strict=False)
        self.data = [np.asarray(own, variable.aval.dtype) for own, variable in given]

    def translation(self, machine=HOST):
        with jax.enable_x64(self.x64):
            return translate(machine, self.jaxpr, [own.dtype for own in self.data], 0)

    def in_lanes(self, machine=HOST, optimise=True):
        kernel = Kernel(self.translation(machine), optimise)
        return kernel.bind(self.data)([], self.points, threads=2)

    def by_xla(self, is_fused=True):
        with jax.enable_x64():
            function = partial(in_float64, self.jaxpr)
            function = jax.jit(function) if is_fused else function
            rows = [function(*self.data, *point) for point in zip(*self.points, strict=True)]
        return [np.stack(own) for own in zip(*rows, strict=True)]

    def assert_as_xla(self, tolerance=1e-9):
        """On every machine, within a share of the largest finite value that a point gives."""
        by_machine = {name: self.in_lanes(machine) for name, machine in MACHINES.items()}
        by_machine["unoptimised"] = self.in_lanes(optimise=False)
        try:
            self._assert_all(by_machine, self.by_xla(), tolerance)
        except AssertionError:
            # JAX 0.10 gets some fused programs wrong, so XLA's operations one by one decide.
            self._assert_all(by_machine, self.by_xla(is_fused=False), tolerance)

    @staticmethod
    def _assert_all(by_machine, expected, tolerance):
        for name, outputs in by_machine.items():
            for found, own in zip(outputs, expected, strict=True):
                assert (found.dtype, found.shape) == (own.dtype, own.shape)
                if own.dtype.kind != "f":
                    np.testing.assert_array_equal(found, own, name)
                    continue
                sizes = np.nan_to_num(np.abs(own), posinf=0)
                scale = 1 + sizes.max(tuple(range(1, own.ndim)), keepdims=True, initial=0)
                np.testing.assert_allclose(found / scale, own / scale, 0, tolerance, err_msg=name)


def assert_as_xla(function, *points, data=(), tolerance=1e-9):
    Traced(function, data, points).assert_as_xla(tolerance)
