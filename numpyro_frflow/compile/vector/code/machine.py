"""The processor that code is made for, and LLVM's compilation of a text for it."""

from __future__ import annotations

import contextlib
import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding as llvm

from ..graph import Unsupported

# LLVM's lightest level that allocates registers well. No pass runs before it: the text is already
# fused, unrolled and in SSA form.
_OPTIMISATION = 1
_ARCHITECTURES = {"x86_64": "x86_64", "aarch64": "aarch64", "arm64": "aarch64"}


class MachineCode:
    """Compiled functions, whose memory is freed with this object."""

    def __init__(self, address_of: Callable[[str], int], resources: contextlib.ExitStack) -> None:
        self.address_of = address_of
        # Left to the garbage collector, a context might go before its module, which crashes.
        weakref.finalize(self, resources.close).atexit = False


class Machine(NamedTuple):
    """A processor, in LLVM's words."""

    triple: str
    cpu: str
    features: str = ""

    @classmethod
    @functools.cache
    def host(cls) -> Machine:
        """The processor that this runs on."""
        features = llvm.get_host_cpu_features().flatten()
        return cls(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    @property
    def architecture(self) -> str:
        name = self.triple.split("-")[0]
        if name not in _ARCHITECTURES:
            raise Unsupported(f"a processor of the kind {name}")
        return _ARCHITECTURES[name]

    @property
    def lanes(self) -> int:
        """The doubles in a register of AVX-512 or of AVX. SSE2 and NEON take two registers."""
        return 8 if "+avx512f" in self.features.split(",") else 4

    def load(self, text: str, optimise: bool = True) -> MachineCode:
        """The text, compiled into this process."""
        with contextlib.ExitStack() as resources:
            module = _parsed(text, resources)
            target = self._target(_OPTIMISATION * optimise)
            engine = resources.enter_context(llvm.create_mcjit_compiler(module, target))
            engine.finalize_object()
            return MachineCode(engine.get_function_address, resources.pop_all())

    def assembly(self, text: str) -> str:
        with contextlib.ExitStack() as resources:
            return self._target(_OPTIMISATION).emit_assembly(_parsed(text, resources))

    def _target(self, level: int) -> llvm.TargetMachine:
        _initialise()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            self.cpu, self.features, level, jit=True
        )


@functools.cache
def _initialise() -> None:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()


def _parsed(text: str, resources: contextlib.ExitStack) -> llvm.ModuleRef:
    """The module, in a context of its own, since a context never frees its constants."""
    context = resources.enter_context(llvm.create_context())
    module = llvm.parse_assembly(text, context)
    resources.callback(module.close)
    module.verify()
    return module
