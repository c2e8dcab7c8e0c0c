"""`cond`, `scan` and `while`. The lanes move in lockstep, whichever way each would go alone."""

from __future__ import annotations

from ..graph import Unsupported
from ..views import View
from .elementwise import select_case
from .indexing import element, with_element
from .rule import Call, Rule


def _cond(call: Call, index: View, *operands: View) -> list[View]:
    """Every branch is computed, as under `vmap`."""
    graph, branches = call.graph, call.operation.bodies
    if not call.operation.is_cond:
        return call.lower(branches[call.operation.branch_for("cpu")], operands)
    results = [
        call.lower(branch, operands, graph.apply("and", call.active, graph.apply("eq", index, i)))
        for i, branch in enumerate(branches)
    ]
    return [select_case(graph, index, *cases) for cases in zip(*results, strict=True)]


def _scan(call: Call, *operands: View) -> list[View]:
    graph, (body,) = call.graph, call.operation.bodies
    constants, first, sequences, options = call.operation.as_scan(*operands)
    length, size = options["length"], len(first)
    outputs = [call.zeros(result) for result in call.operation.results[size:]]
    if not length:
        return [*first, *outputs]

    def step(count: View, state: list[View]) -> list[View]:
        i = graph.apply("sub", length - 1, count) if options["reverse"] else count
        rows = [element(graph, sequence, 0, i) for sequence in sequences]
        results = call.lower(body, [*constants, *state[:size], *rows])
        pairs = zip(state[size:], results[size:], strict=True)
        return [*results[:size], *(with_element(graph, own, 0, i, row) for own, row in pairs)]

    return graph.count(length, [*first, *outputs], step, length)


def _while(call: Call, *operands: View) -> list[View]:
    """A lane's state is set aside when it stops. It then runs on unheeded, and so needs no mask."""
    graph = call.graph
    (condition, its_constants), (body, constants), first = call.operation.as_loop(*operands)
    size = len(first)

    def goes_on(state: list[View], is_running: View) -> View:
        (holds,) = call.lower(condition, [*its_constants, *state], is_running)
        if holds.shape:
            raise Unsupported("a batch of while loops")
        return graph.apply("and", is_running, holds)

    def step(state: list[View]) -> list[View]:
        is_running, current, last = state[0], state[1 : 1 + size], state[1 + size :]
        moved = call.lower(body, [*constants, *current], is_running)
        still_runs = goes_on(moved, is_running)

        def set_aside(state: list[View]) -> list[View]:
            pairs = zip(moved, state[1:], strict=True)
            return [graph.constant(False), *(graph.select(state[0], *pair) for pair in pairs)]

        stops = graph.apply("ne", is_running, still_runs)
        return [still_runs, *moved, *graph.repeat([stops, *last], set_aside, 0)[1:]]

    return graph.repeat([goes_on(first, call.active), *first, *first], step, None)[1 + size :]


RULES: dict[str, Rule] = {
    "cond": _cond,
    "platform_index": lambda c: c.graph.constant(c.operation.branch_for("cpu"), c.dtype),
    "scan": _scan,
    "while": _while,
}
