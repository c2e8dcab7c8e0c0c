"""What the rule of a primitive is given, besides the views of its operands."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...jax_internals import Jaxpr, Operation
from ..graph import Graph, computed_type
from ..views import Shape, View


class Call(NamedTuple):
    """One use of a primitive."""

    graph: Graph
    operation: Operation
    active: View  # whether a lane's program really gets here; only `while` needs to know
    lower_jaxpr: Callable[[Graph, Jaxpr, Sequence[View], View], list[View]]

    @property
    def params(self) -> Mapping[str, Any]:
        return self.operation.params

    @property
    def shape(self) -> Shape:
        """That of the first result."""
        return self.operation.results[0].shape

    @property
    def dtype(self) -> np.dtype:
        """The type in which the first result is computed."""
        return computed_type(self.operation.results[0].dtype)

    def converted(self, x: View) -> View:
        """The view in the type of the first result."""
        return x if x.dtype == self.dtype else self.graph.apply("copy", x, dtype=self.dtype)

    def zeros(self, like: Any) -> View:
        """Zeros in the shape and the type of one of the results."""
        return self.graph.constant(0, computed_type(like.dtype)).broadcast(like.shape)

    def lower(
        self, jaxpr: Jaxpr, arguments: Sequence[View], where: View | None = None
    ) -> list[View]:
        """The results of a nested jaxpr, which by default runs in the same lanes."""
        return self.lower_jaxpr(self.graph, jaxpr, arguments, where or self.active)


Rule = Callable[..., View | list[View]]  # of a `Call` and the operands
