"""How much work each loop holds, and so where more code is worth its time to compile."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .code.operations import FUNCTIONS
from .graph import Statement
from .loops import TILE, For, Loop, Node, Tiled

_FUNCTION_WORK = 20  # of `exp` and the like, in plain operations
_UNKNOWN_TRIPS = 32  # a guess for a `while`, about the steps of a solver or of a trajectory
# Code is hot if it holds this share of all work, and enough to matter beside the call itself.
_HOT_SHARE, _HOT_WORK = 1 / 200, 200
# The most statements that an unrolled loop becomes. So few cold ones compile faster than a loop.
_UNROLLED_HOT, _UNROLLED_COLD = 96, 4


class Expansion(NamedTuple):
    """What is written out at length."""

    unrolled: set[For]
    inlined: set[Statement]  # the others call their function


def work(nodes: Sequence[Node]) -> int:
    """About the number of operations that they run."""
    return sum(
        (_FUNCTION_WORK if node.operation in FUNCTIONS else 1)
        if isinstance(node, Statement)
        else trips(node) * work(node.body)
        for node in nodes
    )


def trips(loop: Loop) -> int:
    if isinstance(loop, Tiled):
        return -(-loop.count // TILE)
    if isinstance(loop, For):
        return loop.count
    return _UNKNOWN_TRIPS if loop.trips is None else loop.trips


def expansion(nodes: Sequence[Node]) -> Expansion:
    """The hot functions, and the short innermost loops."""
    found, hot = Expansion(set(), set()), max(_HOT_WORK, _HOT_SHARE * work(nodes))

    def length(node: Node, repeats: int) -> float:
        """The statements that it becomes, or infinity if it keeps a loop."""
        is_hot = repeats > 1 and repeats * work([node]) >= hot
        if isinstance(node, Statement):
            if is_hot and node.operation in FUNCTIONS:
                found.inlined.add(node)
                return _FUNCTION_WORK / 4
            return 1
        if isinstance(node, Tiled):  # a stage's last tile may be short, so it stays a loop
            for own in (own for stage in node.body if not stage.is_product for own in stage.body):
                length(own, repeats * node.count)
            return float("inf")
        total = trips(node) * sum(length(own, repeats * trips(node)) for own in node.body)
        if isinstance(node, For) and total <= (_UNROLLED_HOT if is_hot else _UNROLLED_COLD):
            found.unrolled.add(node)
            return total
        return float("inf")

    for node in nodes:
        length(node, 1)
    return found
