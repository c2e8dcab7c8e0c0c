"""Which sites may be hyperparameters, by their sizes and supports.

The nested fit and the chains' centring both rest on a few coordinates on which the spread of the
rest depends, and no model declares them. Scales and means are few, and effects many, so the small
sites are the candidates. Each user of this answer then narrows it by its own evidence: the nested
fit by how much each candidate bends the others, and the centring by the priors.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .target import Span

_SMALL_SITE = 10  # coordinates, as in a 5 x 5 correlation; a larger real site is a field
TINY_SITE = 4  # a site this small is taken for a hyperparameter without any evidence
_MAX_CANDIDATES = 64  # coordinates; each is a dense row of a nested fit's precision
_MAX_PARENTS = 32  # coordinates; each costs the centring a coefficient for every effect
_MAX_SHARED_SCALE = 8  # a larger constrained site in the shape of a field scales that alone


class Hierarchy(NamedTuple):
    """The sites by what they are likely to be, each kind smallest first."""

    candidates: list[Span]  # the small ones, of which any may prove to be a hyperparameter
    # The parents of the effects. Scales may be larger than candidates, since a centring can afford
    # one for each of some dozen groups.
    locations: list[Span]
    scales: list[Span]
    effects: list[Span]
    local_scales: list[Span | None]  # for each of the effects, a constrained site in its shape

    @classmethod
    def of(cls, sites: Sequence[Span], as_real: Collection[Span] = ()) -> Hierarchy:
        """The roles of the sites. Those `as_real` are no scales, though they are constrained."""
        sites = sorted((site for site in sites if site.size), key=lambda site: site.size)
        small = [site for site in sites if site.size <= _SMALL_SITE]
        totals = itertools.accumulate(site.size for site in small)
        candidates = [s for s, total in zip(small, totals, strict=True) if total <= _MAX_CANDIDATES]

        def may_scale(site: Span) -> bool:
            return site.is_constrained and site not in as_real

        by_shape = {site.shape: site for site in reversed(sites) if may_scale(site)}
        fields = [site for site in sites if not may_scale(site) and site.size > TINY_SITE]
        matched = {by_shape[site.shape].name for site in fields if site.shape in by_shape}
        parents, effects, room = [], [], _MAX_PARENTS
        for site in sites:
            is_field = site in fields or site.size > room
            if site.name in matched and (is_field or site.size > _MAX_SHARED_SCALE):
                continue  # it holds local scales, and is no parent of other effects
            if is_field:
                effects.append(site)
            else:
                parents.append(site)
                room -= site.size
        if not parents and not matched:
            effects = []
        partners = [None if may_scale(site) else by_shape.get(site.shape) for site in effects]
        return cls(
            candidates,
            locations=[site for site in parents if not may_scale(site)],
            scales=[site for site in parents if may_scale(site)],
            effects=effects,
            local_scales=[own if own and own.name in matched else None for own in partners],
        )
