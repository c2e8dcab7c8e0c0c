"""A triangular transform under which each effect's mean and sd follow the scales above it.

A Gaussian effect under Gaussian data has a precision of 1 + e^k given its scale, up to a factor,
where k is linear in the log of that scale. That holds whether it is written centred or not; only
the sign of the slope differs. With c^2 = 1 / (1 + e^k) and s^2 = 1 - c^2, the effect is

    x = anchor + c (y + shift_s s + shift_c c),

and y is independent of the scale. This is partial non-centring (Papaspiliopoulos, Roberts and
Sköld, 2007; Gorinova, Moore and Hoffman, 2020) with a weight that moves with the scale.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..compile.over_rows import over_rows
from ..flow.arrays import Array, namespace, take
from ..hierarchy import Hierarchy
from ..target import Span

_MAX_K = 30.0  # beyond it, products in float32 would be subnormal, and very slow

Range = tuple[int, int]  # a start and a stop, since a slice cannot be hashed before Python 3.12


@jax.tree_util.register_static
@dataclass(frozen=True)
class Roles:
    """Which coordinates follow which. Whatever is no effect is left as it is."""

    dim: int
    locations: tuple[Range, ...]  # small real sites
    scales: tuple[Range, ...]  # small constrained sites; with the locations, the parents
    effects: tuple[Range, ...]
    local_scales: tuple[Range | None, ...]  # for each of the effects, a site of the same shape
    shapes: tuple[tuple[int, ...], ...]  # of the effects

    @classmethod
    def of(cls, sites: Sequence[Span], dim: int, as_real: Collection[Span] = ()) -> Roles:
        """The coordinates of the sites in each role, as `Hierarchy.of` gives those."""
        found = Hierarchy.of(sites, as_real)
        return cls(
            dim,
            tuple(map(_range, found.locations)),
            tuple(map(_range, found.scales)),
            tuple(map(_range, found.effects)),
            tuple(site and _range(site) for site in found.local_scales),
            tuple(site.shape or (1,) for site in found.effects),
        )

    @property
    def parents(self) -> tuple[Range, ...]:
        return self.locations + self.scales

    def split(self, rows: Array) -> Parts:
        """The columns of (n, d) rows by their role. A missing local scale is zero."""
        xp = namespace(rows)
        local = [
            xp.zeros_like(rows[:, slice(*effect)]) if own is None else rows[:, slice(*own)]
            for effect, own in zip(self.effects, self.local_scales, strict=True)
        ]
        parents, effects = (
            xp.concatenate([rows[:, :0], *(rows[:, slice(*own)] for own in ranges)], axis=1)
            for ranges in (self.parents, self.effects)
        )
        return Parts(parents, xp.concatenate([rows[:, :0], *local], axis=1), effects)

    def join(self, rows: Array, effects: Array, added: tuple[Array, Array] | None = None) -> Array:
        """`rows` with those effects, and with `added` to the parents and to the local scales."""
        ranges = {*self.parents, *self.effects, *filter(None, self.local_scales)}
        edges = sorted({0, self.dim, *(edge for own in ranges for edge in own)})
        blocks = {own: rows[:, slice(*own)] for own in itertools.pairwise(edges)}
        blocks |= dict(zip(self.effects, _blocks(effects, self.effects), strict=True))
        if added is not None:
            more = _blocks(added[0], self.parents) + _blocks(added[1], self.effects)
            for place, block in zip(self.parents + self.local_scales, more, strict=True):
                if place is not None:
                    blocks[place] = blocks[place] + block
        return namespace(rows, effects).concatenate(list(blocks.values()), axis=1)


class Parts(NamedTuple):
    """The columns of n points, by their role."""

    parents: Float[Array, "n p"]
    local_scales: Float[Array, "n e"]
    effects: Float[Array, "n e"]


class Coefficients(NamedTuple):
    """The parameters of a centring of e effects, with p parents, the first u locations."""

    k: Float[Array, " e"]
    k_by_parent: Float[Array, "p e"]
    k_by_local_scale: Float[Array, " e"]
    anchor: Float[Array, " e"]
    anchor_by_location: Float[Array, "u e"]
    shift_s: Float[Array, " e"]
    shift_c: Float[Array, " e"]

    def k_given(self, parts: Parts) -> Float[Array, "n e"]:
        through_parents = parts.parents @ self.k_by_parent
        return self.k + through_parents + parts.local_scales * self.k_by_local_scale

    def conditional(self, parts: Parts) -> Conditional:
        """The anchor, the scale and the shift of each effect, given the other parts."""
        xp, parents = namespace(parts), parts.parents
        ratio = xp.exp(xp.clip(self.k_given(parts), -_MAX_K, _MAX_K) / 2)
        c = 1 / xp.sqrt(1 + ratio * ratio)
        s = ratio * c
        anchor = self.anchor + parents[:, : len(self.anchor_by_location)] @ self.anchor_by_location
        return Conditional(anchor, c, s, self.shift_s * s + self.shift_c * c)

    def slope(self, given: Conditional, offsets: Array) -> Array:
        """dx/dk at a fixed y, where x lies `offsets` from its anchor."""
        _, c, s, _ = given
        return s / 2 * (c * c * (self.shift_s * c - self.shift_c * s) - s * offsets)

    def to_parents(self, in_k: Array, in_effects: Array) -> Array:
        """What gradients in k and in x add to those of the parents."""
        xp, through_k = namespace(in_k), in_k @ self.k_by_parent.T
        count = len(self.anchor_by_location)
        in_locations = through_k[:, :count] + in_effects @ self.anchor_by_location.T
        return xp.concatenate([in_locations, through_k[:, count:]], axis=1)


class Conditional(NamedTuple):
    """x = anchor + c (y + shift), with each of shape (n, e)."""

    anchor: Array
    c: Array
    s: Array
    shift: Array


class Centring(NamedTuple):
    """x = centre + unit * F(y), where F is the transform above. It maps rows of shape (n, d)."""

    roles: Roles
    centre: Float[Array, " d"]
    unit: Float[Array, " d"]
    coefficients: Coefficients
    is_given: Bool[Array, " e"]  # the effect's anchor and slopes are its prior's, and not learnt

    @classmethod
    def linear(cls, roles: Roles, centre: np.ndarray, unit: np.ndarray) -> Centring:
        """The centring in which no effect follows anything."""
        u, p, e = (_size(own) for own in (roles.locations, roles.parents, roles.effects))
        shapes = (e,), (p, e), (e,), (e,), (u, e), (e,), (e,)
        return cls(roles, centre, unit, Coefficients(*map(np.zeros, shapes)), np.zeros(e, bool))

    @property
    def is_linear(self) -> bool:
        return not any(own.any() for own in self.coefficients)

    def without_roles(self) -> Centring:
        """A linear centring as a plain shift and stretch of each coordinate, with the same y."""
        slopes = self._replace(centre=0).forward(np.ones((1, self.roles.dim)))[0][0]
        return Centring.linear(Roles.of((), self.roles.dim), self.centre, slopes)

    def in_units_of(self, draws: Float[np.ndarray, "n d"]) -> Centring:
        """The same centring up to a linear map of y, in the draws' mean and sd."""
        centre, unit, old = draws.mean(0), draws.std(0), self.coefficients
        unit = np.where(unit > 0, unit, self.unit)
        if self.is_linear:
            return Centring.linear(self.roles, centre, unit)
        moved = self.roles.split((centre - self.centre)[None] / self.unit)
        of_parents, of_local_scales, of_effects = self.roles.split(unit[None] / self.unit)
        of_locations = of_parents.T[: len(old.anchor_by_location)]
        new = Coefficients(
            k=old.k_given(moved)[0],
            k_by_parent=old.k_by_parent * of_parents.T,
            k_by_local_scale=old.k_by_local_scale * of_local_scales[0],
            anchor=((old.conditional(moved).anchor - moved.effects) / of_effects)[0],
            anchor_by_location=old.anchor_by_location * of_locations / of_effects,
            shift_s=old.shift_s / of_effects[0],
            shift_c=old.shift_c / of_effects[0],
        )
        return self._replace(centre=centre, unit=unit, coefficients=new)

    def forward(self, y: Array) -> tuple[Array, Conditional]:
        """x, and what `pull_back` needs."""
        parts = self.roles.split(y)
        anchor, c, _, shift = given = self.coefficients.conditional(parts)
        effects = anchor + c * (parts.effects + shift)
        return self.centre + self.unit * self.roles.join(y, effects), given

    def inverse(self, x: Array) -> tuple[Array, Conditional]:
        """y, and what `pull_back` needs."""
        standard = (x - self.centre) / self.unit
        parts = self.roles.split(standard)
        anchor, c, _, shift = given = self.coefficients.conditional(parts)
        return self.roles.join(standard, (parts.effects - anchor) / c - shift), given

    def pull_back(self, y: Array, given: Conditional, gradient: Array) -> Array:
        """The gradient in y of U(x) - log |det dx/dy|, from that of U in x."""
        own, gradient = self.coefficients, self.unit * gradient
        in_effects = self.roles.split(gradient).effects
        offsets = given.c * (self.roles.split(y).effects + given.shift)
        in_k = in_effects * own.slope(given, offsets) + given.s**2 / 2
        added = own.to_parents(in_k, in_effects), in_k * own.k_by_local_scale
        return self.roles.join(gradient, given.c * in_effects, added)


class Sample(NamedTuple):
    """Draws, chain after chain, with the gradients of the potential at them."""

    points: Float[Array, "n d"]
    gradients: Float[Array, "n d"]

    def under(self, centring: Centring) -> Sample:
        """The same draws and gradients in the coordinates y of that centring."""
        if centring.is_linear:  # which needs nothing compiled
            slopes = centring.without_roles().unit
            return Sample((self.points - centring.centre) / slopes, self.gradients * slopes)
        return over_rows(draw_in_y, centring, self)(centring, self)


def draw_in_y(centring: Centring, draw: Sample) -> Sample:
    """`Sample.under` for one draw and its gradient, each (d,), for JAX to trace."""
    y, given = centring.inverse(draw.points[None])
    return take(Sample(y, centring.pull_back(y, given, draw.gradients[None])), 0)


def _range(site: Span) -> Range:
    return site.part.start, site.part.stop


def _size(ranges: Sequence[Range]) -> int:
    return sum(stop - start for start, stop in ranges)


def _blocks(columns: Array, ranges: Sequence[Range]) -> list[Array]:
    """Consecutive blocks of columns, as wide as the ranges."""
    edges = [_size(ranges[:count]) for count in range(len(ranges) + 1)]
    return [columns[:, start:stop] for start, stop in itertools.pairwise(edges)]
