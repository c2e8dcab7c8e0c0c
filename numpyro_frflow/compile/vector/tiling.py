"""Strip mining and loop distribution, for hot loops with long bodies.

One row of a likelihood is a chain of some hundred dependent instructions, too long for a processor
to begin the next row meanwhile. A short stage over a few rows keeps it busy, and keeps its own
constants in registers. The iterations of a fused loop share only sums, so any cut is safe.
"""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

from .graph import Statement
from .loops import TILE, Digit, For, Node, Tiled, descendants
from .views import Buffer
from .work import trips, work

_STAGE_WORK = 32  # one function and a dozen plain operations; 24 and 48 are both slower
# Of a body. A shorter one overlaps with the next as it is, and a longer one holds long loops.
_BODY_WORK = 48, 600
_LONG_PRODUCT = 12  # terms, from which a product gets a stage of its own
_WORTH_STAGES = 0.05  # of all work, since each stage is one more loop to compile


def tiled(nodes: Sequence[Node]) -> list[Node]:
    """The same nodes, with each such loop in stages."""
    least = _WORTH_STAGES * work(nodes)

    def visit(node: Node, repeats: int) -> Node:
        if isinstance(node, Statement):
            return node
        if isinstance(node, For) and _gains(node) and repeats * work([node]) >= least:
            stages, handed_on = _distributed(node, TILE)
            return Tiled(
                node.count, {b: d._replace(kept=TILE) for b, d in handed_on.items()}, stages
            )
        body: Any = [visit(own, repeats * trips(node)) for own in node.body]
        return dataclasses.replace(node, body=body)

    return [visit(node, 1) for node in nodes]


def _gains(loop: For) -> bool:
    """Whether it is long, with a long body, and is not a product that has its own blocks."""
    products = [node for node in loop.body if _is_product(loop, node)]
    rest = work(loop.body) - work(products)
    is_worth_it = rest <= _BODY_WORK[1] and (products or rest > _BODY_WORK[0])
    is_long = loop.count >= 2 * TILE and bool(is_worth_it)
    return is_long and not any(statement.order for statement in loop.axes)


def _is_product(loop: For, node: Node) -> bool:
    """Whether the node is a long loop of multiply-adds that sums along it, or along `loop`."""
    if not isinstance(node, For) or node.count < _LONG_PRODUCT or len(node.body) > 1:
        return False
    (statement,) = node.body
    if not isinstance(statement, Statement) or statement.operation != "add_product":
        return False
    strides = statement.target.strides
    is_one_sum = bool(strides[loop.axes[statement]]) != bool(strides[node.axes[statement]])
    is_plain = not any(view.lookups for view in statement.operands)
    return is_one_sum and is_plain and statement.target.is_varying


def _distributed(loop: For, count: int) -> tuple[list[For], dict[Buffer, Digit]]:
    """Loops of that count over short parts of the body, and what was private but is handed on."""
    bodies: list[list[Node]] = [[]]
    for whole in loop.body:
        for node in _distributed(whole, whole.count)[0] if isinstance(whole, For) else [whole]:
            stands_alone = any(_is_product(loop, own) for own in (*bodies[-1], node))
            if bodies[-1] and (stands_alone or work([*bodies[-1], node]) > _STAGE_WORK):
                bodies.append([])
            bodies[-1].append(node)
    members = [[n for n in descendants(body) if isinstance(n, Statement)] for body in bodies]
    used = [{view.buffer for s in own for view, _ in s.accesses()} for own in members]
    users = Counter(buffer for own in used for buffer in own)
    stages = [
        For(
            count,
            {statement: loop.axes[statement] for statement in own},
            {b: digit for b, digit in loop.private.items() if b in buffers and users[b] == 1},
            body,
            is_product=count == TILE and _is_product(loop, body[0]),
        )
        for body, own, buffers in zip(bodies, members, used, strict=True)
    ]
    return stages, {buffer: digit for buffer, digit in loop.private.items() if users[buffer] > 1}
