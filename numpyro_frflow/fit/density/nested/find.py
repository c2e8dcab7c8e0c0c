"""From starts to a nested density, and what it is known to leave out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ....families.family import Scheme
from ....flow.arrays import take
from ....flow.field import FieldFlow
from ...fitted import Fit
from ...modes.starts import Starts
from ..search import Search
from .knots import STEPS_FROM_A_GUESS, TOLERANCE, UNSETTLED, Knots, field_at, settle, with_field
from .locating import locate
from .prospects import check_prospects
from .rivals import with_rivals
from .rule import field_flow, steadied
from .shaping import shape
from .split import Bounds, split

# Far from the mass some couplings drown in others. So the split is made again, where the field
# has flowed to, if that was over so many nats away for each coordinate.
_MAX_SPLITS, _FAR = 4, 1.0


def fit_nested(
    search: Search, guesses: Starts, bounds: Bounds, may_decline: bool = False
) -> Fit | None:
    """From guesses, best first. None if the field never settles.

    Raises `TooDense`, and if it `may_decline`, `LeftToChains`.
    """
    if not len(guesses.hits):
        return None
    best, others = take(guesses, 0), take(guesses, slice(1, None))
    check = partial(check_prospects, search) if may_decline else lambda *_: None
    search.journal.announce("hubs")
    if (found := _first_knot(search, best, bounds, check)) is None:
        return None
    flow, first = found
    sds = best.sds[flow.structure.pattern.hubs]
    interpolation, fit = locate(search, flow, first, sds, partial(check, flow))
    scheme = Scheme("gradient", "mirrored stratified nodes", len(flow.nodes))
    if not fit.converged:
        return fit._replace(scheme=scheme)
    search.journal.announce("knots")
    fit, interpolation = shape(search, flow, interpolation, fit)
    ends = field_at(flow.structure, others)
    return with_rivals(search, flow, fit, interpolation, ends, sds)._replace(scheme=scheme)


def _first_knot(
    search: Search, guess: Starts, bounds: Bounds, check: Callable[[FieldFlow, Knots], None]
) -> tuple[FieldFlow, Knots] | None:
    """The field's flow, and its end at the hubs of the guess."""
    for _ in range(_MAX_SPLITS):
        flow = field_flow(search, split(search, guess, bounds))
        first = settle(flow, field_at(flow.structure, guess), TOLERANCE, STEPS_FROM_A_GUESS)
        if not np.isfinite(first.free_energy + first.speed).all():
            return None
        check(flow, first)
        if first.error[0] < _FAR * search.target.dim and first.speed[0] < UNSETTLED:
            if (steady := steadied(search, flow, first.gaussians)) is flow:
                return flow, first
            return steady, settle(steady, first.gaussians, TOLERANCE, STEPS_FROM_A_GUESS)
        guess = with_field(flow.structure, guess, first.gaussians)
    return None
