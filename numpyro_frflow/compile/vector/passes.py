"""Passes over a whole graph, before it is scheduled."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from .graph import Function, Item, Statement, While, statements
from .views import Buffer, View


def simplified(function: Function) -> Function:
    """The function without dead statements and needless copies. Marks each buffer that varies."""
    live = _live_buffers(function)
    on_data, on_points = _pruned(function.on_data, live), _pruned(function.on_points, live)
    _mark_varying(on_points)
    totals = Counter(view.buffer for item in on_data + on_points for view, _ in item.accesses())
    merged: dict[Buffer, Buffer] = {}
    for items in (on_data, on_points):
        _coalesce(items, totals, merged)
    return function._replace(
        on_data=_renamed(on_data, merged), on_points=_renamed(on_points, merged)
    )


def _reachable(roots: Iterable[Buffer], edges: Mapping[Buffer, list[Buffer]]) -> set[Buffer]:
    found = set(roots)
    pending = list(found)
    while pending:
        new = set(edges.get(pending.pop(), ())) - found
        found |= new
        pending += new
    return found


def _live_buffers(function: Function) -> set[Buffer]:
    """Those that the outputs are computed from, or that steer a loop in which they are."""
    needs: dict[Buffer, list[Buffer]] = defaultdict(list)

    def visit(items: list[Item], flags: list[Buffer]) -> None:
        for item in items:
            if isinstance(item, While):
                visit(item.body, [*flags, item.flag.buffer])
            else:
                needs[item.target.buffer] += [*flags, *(view.buffer for view, _ in item.accesses())]

    visit(function.on_data + function.on_points, [])
    return _reachable(function.outputs, needs)


def _pruned(items: list[Item], live: set[Buffer]) -> list[Item]:
    return [
        dataclasses.replace(item, body=_pruned(item.body, live))
        if isinstance(item, While)
        else item
        for item in items
        if (item.flag if isinstance(item, While) else item.target).buffer in live
    ]


def _mark_varying(items: list[Item]) -> None:
    """A loop's state that begins the same in all lanes may come to vary, with all that follows."""
    feeds: dict[Buffer, list[Buffer]] = defaultdict(list)
    for statement in statements(items):
        for view, _ in statement.accesses():
            feeds[view.buffer].append(statement.target.buffer)
    for buffer in _reachable((own for own in feeds if own.is_varying), feeds):
        buffer.is_varying = True


def _coalesce(items: list[Item], totals: Counter[Buffer], merged: dict[Buffer, Buffer]) -> None:
    """Let a copy share its source's buffer if that is not read again, and note it in `merged`.

    So `x.at[i].set(y)` is done in place, also on a loop's state. `totals` counts all accesses.
    """
    uses = [[view.buffer for view, _ in item.accesses()] for item in items]
    inside = Counter(buffer for own in uses for buffer in own)
    first = {buffer: i for i, own in reversed(list(enumerate(uses))) for buffer in own}
    later: dict[Buffer, list[int]] = defaultdict(list)  # the positions of a buffer's accesses

    def is_local(buffer: Buffer) -> bool:
        return inside[buffer] == totals[buffer] and not buffer.is_external

    def is_free(source: Buffer, until: int) -> bool:
        """Whether the source is dead from here on, or up to a copy to it that comes no sooner."""
        if len(later[source]) != 1:
            return not later[source] and is_local(source)
        (position,) = later[source]
        target, origin = _as_copy(items[position])
        return target is source and (position > until or (position == until and origin is not None))

    for position, item in reversed(list(enumerate(items))):
        if isinstance(item, While):
            _coalesce(item.body, totals, merged)
        copy, source = _as_copy(item)
        if copy and source:
            is_alike = (copy.dtype, copy.is_varying) == (source.dtype, source.is_varying)
            is_new = is_local(copy) and first[copy] == position and source.literal is None
            if is_alike and is_new and is_free(source, max(later[copy], default=position)):
                merged[copy] = source
                later[source] += later[copy]
        for buffer in set(uses[position]):
            later[buffer].append(position)


def _as_copy(item: Item) -> tuple[Buffer | None, Buffer | None]:
    """The buffer that a copy fills, and the one that it reads in order. None where it does not."""
    if isinstance(item, While) or item.operation != "copy" or not item.target.is_whole:
        return None, None
    (origin,) = item.operands
    return item.target.buffer, origin.buffer if origin.is_whole else None


def _renamed(items: list[Item], merged: Mapping[Buffer, Buffer]) -> list[Item]:
    def rename(view: View) -> View:
        buffer = view.buffer
        while buffer in merged:
            buffer = merged[buffer]
        if buffer is view.buffer and not view.lookups:
            return view
        lookups = tuple(own._replace(indices=rename(own.indices)) for own in view.lookups)
        return view._replace(buffer=buffer, lookups=lookups)

    found: list[Item] = []
    for item in items:
        if isinstance(item, While):
            found.append(While(rename(item.flag), _renamed(item.body, merged), item.trips))
            continue
        target, operands = rename(item.target), tuple(map(rename, item.operands))
        if item.operation != "copy" or operands != (target,):
            found.append(Statement(target, item.operation, operands, item.mode, item.order))
    return found
