"""A compiler from a jaxpr of one point to fused loops in which each SIMD lane holds a point.

An array that depends on the point gets a last axis of lanes, and all else stays scalar. So `a[i]`
is one vector load, a short axis wastes no lane, and a `scan` is a plain loop. Floats are float64.
`compiler.py` runs the passes:

    lowering/   jaxpr -> graph: statements on strided views of buffers, and loops around them
    passes      dead statements and needless copies go
    schedule    statements are fused into loop nests, and their buffers shrink
    tiling      a hot loop with a long body is cut into short stages
    memory      each buffer gets registers, or a place in scratch memory
    code/       loop nests -> LLVM's text
    kernel      that text -> machine code, and how it is called
"""

from .code.machine import Machine
from .compiler import compile_jaxpr
from .graph import Unsupported
from .kernel import Kernel

__all__ = ["Kernel", "Machine", "Unsupported", "compile_jaxpr"]
