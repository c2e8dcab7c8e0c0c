"""Where each buffer lives: in registers, in scratch memory, or with what the data gave."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Sequence

from .graph import Function, Statement, While
from .loops import Contractions, For, Node, contracted
from .views import Buffer, View

ALIGNMENT = 64  # bytes: a cache line, and the widest vector
_MAX_REGISTERS = 32  # for one buffer; no processor has more

Path = tuple[int, ...]  # a node's position in its list, and that of each loop around it


@dataclasses.dataclass
class Region:
    """A block of memory, and the offset of each buffer in it, in bytes."""

    offsets: dict[Buffer, int] = dataclasses.field(default_factory=dict)
    size: int = 0

    def append(self, buffer: Buffer, size: int) -> None:
        self.offsets[buffer], self.size = self.size, self.size + size


@dataclasses.dataclass
class Memory:
    """A buffer that is in no region, and is not external, lives in registers."""

    prepared: Region  # what is computed from a data set and kept
    scratch_on_data: Region
    scratch_on_points: Region


def allocate(
    function: Function, contractions: Contractions, unrolled: set[For], lanes: int
) -> Memory:
    """The place of each buffer."""
    on_data, on_points = (_Uses(nodes, unrolled) for nodes in function[:2])

    def elements(buffer: Buffer) -> int:
        return contracted(View.of(buffer, ()), contractions)[1]

    def size(buffer: Buffer) -> int:
        exact = elements(buffer) * buffer.dtype.itemsize * (lanes if buffer.is_varying else 1)
        return exact + -exact % ALIGNMENT

    prepared = Region()
    for buffer in on_data.spans:
        if buffer in on_points.spans:
            prepared.append(buffer, size(buffer))

    def scratch(uses: _Uses) -> Region:
        def needs_memory(buffer: Buffer) -> bool:
            if (count := elements(buffer)) == 1:
                return False
            views = ((contracted(view, contractions)[0], axes) for view, axes in uses.views[buffer])
            return count > _MAX_REGISTERS or not all(_is_static(*pair) for pair in views)

        own = (b for b in uses.spans if b not in prepared.offsets and needs_memory(b))
        return _reusing({buffer: (*uses.lifetime(buffer), size(buffer)) for buffer in own})

    return Memory(prepared, scratch(on_data), scratch(on_points))


class _Uses:
    """Where each internal buffer is used."""

    def __init__(self, nodes: Sequence[Node], unrolled: set[For]) -> None:
        self.spans: dict[Buffer, tuple[Path, Path]] = {}  # its first use and its last
        # Its views, each with the axes whose index is known only at run time.
        self.views: dict[Buffer, list[tuple[View, list[int]]]] = defaultdict(list)
        self._unrolled = unrolled
        self._visit(nodes, (), [])

    def lifetime(self, buffer: Buffer) -> tuple[Path, Path]:
        """From its first use to its last, with any loop that does not hold both."""
        first, last = self.spans[buffer]
        shared = next((i for i, (a, b) in enumerate(zip(first, last, strict=False)) if a != b), 0)
        return first[: shared + 1], (*last[: shared + 1], _AFTER_ALL)

    def _visit(self, nodes: Sequence[Node], outer: Path, loops: list[For]) -> None:
        for position, node in enumerate(nodes):
            path = (*outer, position)
            if isinstance(node, Statement):
                axes = [loop.axes[node] for loop in loops]
                for view, _ in node.accesses():
                    self._note(view, path, axes)
            elif isinstance(node, While):
                self._note(node.flag, path, [])
                self._visit(node.body, path, [])
            elif isinstance(node, For) and node not in self._unrolled:
                self._visit(node.body, path, [*loops, node])
            else:
                self._visit(node.body, path, loops)

    def _note(self, view: View, path: Path, axes: list[int]) -> None:
        if not view.buffer.is_external:
            self.spans[view.buffer] = self.spans.get(view.buffer, (path,))[0], path
            self.views[view.buffer].append((view, axes))


_AFTER_ALL = 1 << 62  # a position beyond any in a list


def _is_static(view: View, axes: list[int]) -> bool:
    """Whether each of its addresses is known at compile time."""
    return not any(view.strides[axis] for axis in axes) and not view.lookups


def _reusing(buffers: dict[Buffer, tuple[Path, Path, int]]) -> Region:
    """A region for buffers of (birth, death, size), in which each takes a dead one's place."""
    region, free = Region(), defaultdict[int, list[int]](list)
    events = [(own[is_death], is_death, b) for b, own in buffers.items() for is_death in (0, 1)]
    for _, is_death, buffer in sorted(events, key=lambda event: event[:2]):
        size = buffers[buffer][2]
        if is_death:
            free[size].append(region.offsets[buffer])
        elif free[size]:
            region.offsets[buffer] = free[size].pop()  # the last to die is likeliest in the cache
        else:
            region.append(buffer, size)
    return region
