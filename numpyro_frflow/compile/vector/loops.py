"""Counted loops, and how a buffer shrinks if each iteration has its own part of it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .graph import Statement, While
from .views import Buffer, View

TILE = 16  # iterations; a power of two. What they hand on stays in the first-level cache


class Digit(NamedTuple):
    """The part `address // stride % extent` of a buffer's addresses."""

    stride: int
    extent: int
    kept: int = 1  # of its values have elements of their own, which the others use in turn


@dataclass(eq=False, slots=True)
class For:
    """A counted loop. It runs one axis of each statement within it."""

    count: int
    axes: dict[Statement, int]
    private: dict[Buffer, Digit]  # the buffers of which each iteration has its own digit
    body: list[Node]
    is_product: bool = False  # a stage whose body is one loop of multiply-adds


@dataclass(eq=False, slots=True)
class Tiled:
    """A counted loop, in which each stage runs `TILE` iterations before the next one does."""

    count: int
    private: dict[Buffer, Digit]
    body: list[For]  # the stages


Loop = While | For | Tiled
Node = Statement | Loop
Contractions = Mapping[Buffer, list[Digit]]  # the highest digit first


def descendants(nodes: Sequence[Node]) -> Iterator[Node]:
    """The nodes, and all within them."""
    for node in nodes:
        yield node
        if not isinstance(node, Statement):
            yield from descendants(node.body)


def contractions_of(nodes: Sequence[Node]) -> Contractions:
    """The digits that each buffer loses."""
    digits = defaultdict(list)
    for node in descendants(nodes):
        if isinstance(node, For | Tiled):
            for buffer, digit in node.private.items():
                digits[buffer].append(digit)
    return {buffer: sorted(own, reverse=True) for buffer, own in digits.items()}


def contracted(view: View, contractions: Contractions) -> tuple[View, int]:
    """The view of the shrunken buffer, and that buffer's size. An axis may become shorter."""
    size, rank = view.buffer.size, len(view.shape)
    for stride, extent, kept in contractions.get(view.buffer, ()):
        period, terms = stride * extent, []
        for step, count in view.terms():
            if step == stride:
                terms.append((step, kept) if kept > 1 else (0, count))
            else:
                terms.append((step if step % period else step // extent * kept, count))
        strides, shape = (
            (tuple(own[:rank]) for own in zip(*terms, strict=True)) if terms else ((), ())
        )
        pairs = zip(view.lookups, terms[rank:], strict=True)
        lookups = tuple(lookup._replace(stride=step) for lookup, (step, _) in pairs)
        high, low = divmod(view.offset, period)
        view = View(view.buffer, shape, strides, high * stride * kept + low, lookups)
        size = -(-size // period) * stride * kept
    return view, size
