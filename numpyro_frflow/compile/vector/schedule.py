"""Greedy loop fusion and array contraction (Kennedy and McKinley, 1993; Gao et al., 1992).

Statements share a loop if it has the same length for each, and no iteration needs another's
elements. A buffer that one loop alone uses then loses that axis. The same is done within each loop,
so most buffers end as a single register, and a model's forward and backward passes over its rows
become one loop.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable

from .graph import Access, Function, Item, Mode, Statement, While
from .loops import Digit, For, Node
from .views import Buffer, Shape, View


def schedule(function: Function) -> Function:
    """The function as loop nests."""
    scheduler = _Scheduler(function.on_data + function.on_points)
    on_data, on_points = (scheduler.nest(own) for own in (function.on_data, function.on_points))
    return function._replace(on_data=on_data, on_points=on_points)


def _digit(view: View, axis: int) -> Digit | None:
    """The digit of the view's addresses that equals the index along an axis, if there is one."""
    stride, count = view.strides[axis], view.shape[axis]
    if stride <= 0:
        return None
    lowest = highest = view.offset % (stride * count)
    for term, (step, extent) in enumerate(view.terms()):
        if term != axis and step % (stride * count):
            lowest += min(step * (extent - 1), 0)
            highest += max(step * (extent - 1), 0)
    return Digit(stride, count) if lowest >= 0 and highest < stride else None


def _commute(first: Mode, second: Mode) -> bool:
    return first is second and first is not Mode.WRITE


class _Scheduler:
    def __init__(self, items: list[Item]) -> None:
        self._accesses: dict[Item, list[Access]] = {}
        self._axes: dict[Item, Shape] = {}  # that no loop runs yet, outermost first
        self._add(items)
        self._totals = Counter(view.buffer for item in items for view, _ in self._accesses[item])

    def nest(self, items: list[Item]) -> list[Node]:
        """The items in loops, in an order that keeps their dependences.

        It works backwards, so that each value is computed where it is first needed. The lengths
        with least work are placed first, so that a costly loop finds as much ready as can be.
        """
        needs, counts = self._dependences(items), [self._next_count(item) for item in items]
        loads: Counter[int] = Counter()
        for item, count in zip(items, counts, strict=True):
            loads[count] += item.target.size if isinstance(item, Statement) and count > 1 else 0
        waiting = Counter(earlier for own in needs for earlier in own)
        ready: dict[int, list[int]] = defaultdict(list)  # heaps of negated positions, by count

        def offer(positions: Iterable[int]) -> None:
            for position in positions:
                if not waiting[position]:
                    heapq.heappush(ready[counts[position]], -position)

        offer(range(len(items)))
        nodes: list[Node] = []
        while ready:
            count = min(ready, key=loads.__getitem__)
            loop, members, refused = _Fusion(), [], []
            while ready[count]:
                item = items[position := -heapq.heappop(ready[count])]
                if count == 1 or self._joins(item, loop):
                    members.append(position)
                    waiting.subtract(needs[position])
                    offer(needs[position])
                else:
                    refused.append(position)
            del ready[count]
            offer(refused)
            if count == 1:
                nodes += [self._alone(items[position]) for position in members]
            else:
                nodes.append(self._closed(loop, count, [items[i] for i in sorted(members)]))
        return nodes[::-1]

    def _add(self, items: list[Item]) -> None:
        for item in items:
            self._accesses[item], self._axes[item] = list(item.accesses()), ()
            if isinstance(item, While):
                self._add(item.body)
                continue
            shape = item.target.shape
            order = item.order or sorted(range(len(shape)), key=lambda axis: -shape[axis])
            self._axes[item] = tuple(axis for axis in order if shape[axis] > 1)

    def _dependences(self, items: list[Item]) -> list[set[int]]:
        """For each item, the positions of the earlier ones that it must follow."""
        # For each buffer: the last run of accesses that commute, their mode, and the run before.
        runs: dict[Buffer, tuple[list[int], Mode, list[int]]] = {}
        needs: list[set[int]] = []
        for position, item in enumerate(items):
            modes: dict[Buffer, Mode] = {}
            for view, mode in self._accesses[item]:
                modes[view.buffer] = mode if modes.get(view.buffer, mode) is mode else Mode.WRITE
            needs.append(set())
            for buffer, mode in modes.items():
                run, last_mode, before = runs.get(buffer) or ([], mode, [])
                if not _commute(mode, last_mode):
                    run, before = [], run
                run.append(position)
                runs[buffer] = run, mode, before
                needs[-1].update(before)
        return needs

    def _next_count(self, item: Item) -> int:
        """The length of an item's next loop, or one if it needs none."""
        axes = self._axes[item]
        return item.target.shape[axes[0]] if isinstance(item, Statement) and axes else 1

    def _joins(self, item: Item, loop: _Fusion) -> bool:
        """Whether the loop takes the item in, along one of the axes that may be run next."""
        assert isinstance(item, Statement)
        axes, shape = self._axes[item], item.target.shape
        choices = [axes[0]] if item.order else [a for a in axes if shape[a] == shape[axes[0]]]
        return loop.admits(item, self._accesses[item], choices)

    def _alone(self, item: Item) -> Node:
        return (
            While(item.flag, self.nest(item.body), item.trips) if isinstance(item, While) else item
        )

    def _closed(self, loop: _Fusion, count: int, members: list[Item]) -> For:
        private = {}
        for buffer, uses in loop.uses.items():
            digit, *others = {digit for _, digit in uses}
            is_private = loop.counts[buffer] == self._totals[buffer] and not buffer.is_external
            if is_private and digit and not others:
                private[buffer] = digit
        for statement, axis in loop.axes.items():
            self._axes[statement] = tuple(own for own in self._axes[statement] if own != axis)
        return For(count, loop.axes, private, self.nest(members))


class _Fusion:
    """The statements of one loop, as they are gathered."""

    def __init__(self) -> None:
        self.axes: dict[Statement, int] = {}
        self.uses: dict[Buffer, set[tuple[Mode, Digit | None]]] = defaultdict(set)
        self.counts: Counter[Buffer] = Counter()

    def admits(self, statement: Statement, accesses: list[Access], axes: list[int]) -> bool:
        """Take the statement in, along the first of those axes that is safe, if any is.

        Two accesses are safe if they commute, or can meet only within an iteration.
        """
        for axis in axes:
            uses = [(view.buffer, mode, _digit(view, axis)) for view, mode in accesses]
            if all(
                _commute(mode, other_mode) or (digit and digit == other_digit)
                for buffer, mode, digit in uses
                for other_mode, other_digit in self.uses.get(buffer, ())
            ):
                self.axes[statement] = axis
                for buffer, mode, digit in uses:
                    self.uses[buffer].add((mode, digit))
                    self.counts[buffer] += 1
                return True
        return False
