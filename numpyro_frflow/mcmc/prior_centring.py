"""Read the centring of a centred site off its prior, in closed form.

Hundreds of effects with little data pin their scale, so the chains see only a sliver of its range.
A centring that is learnt there fails further down, where an error in each anchor is as large as the
scale itself. But the anchor is the prior's location, and k falls twice as fast as its log scale
rises, whatever the data. Only how much the data say has to be estimated.
"""

from __future__ import annotations

import numpy as np
from scipy.special import logit

from ..hierarchy import TINY_SITE
from ..target import Priors, Span, Target
from .centring import Centring, Coefficients, Parts, Roles, Sample
from .metric import Rows, column_dots

_ROUNDING = 1e-4  # in the sds of a sample; a smaller slope or residual is none
# Bounds on the prior's share of an effect's precision. Nearer to either end it is mostly noise.
_SHARES = 0.01, 0.999


def roles_of(target: Target) -> Roles:
    """The roles by sizes and supports, but a constrained site counts as real if the priors say so.

    A small one is a location if some prior's location follows it, as in LogNormal(log(m), sd).
    A large one is an effect if its prior's scale follows other latents, and no prior's scale
    follows it. Log-normal discriminations would otherwise pass for local scales.
    """
    constrained = [site for site in target.sites if site.is_constrained]
    if not constrained or max(site.size for site in target.sites) <= TINY_SITE:
        return Roles.of(target.sites, target.dim)
    points = np.zeros((2 + len(constrained), target.dim))
    points[1] = 1
    for point, site in zip(points[2:], constrained, strict=True):
        point[site.part] = 1
    location, log_scale, _ = target.priors(points)
    moves_location, moves_scale = (
        np.abs(own - own[0]) > _ROUNDING for own in (location, log_scale)
    )

    def is_real(row: int, site: Span) -> bool:
        if site.size <= TINY_SITE:
            return bool(moves_location[row].any())
        return bool(moves_scale[1, site.part].any() and not moves_scale[row].any())

    real = [site for row, site in enumerate(constrained, 2) if is_real(row, site)]
    return Roles.of(target.sites, target.dim, as_real=real)


def with_priors(old: Centring, sample: Sample, priors: Priors) -> Centring | None:
    """The centring, changed for each effect whose prior has its parents alone above it.

    None if that adds no effect to those that `old` has from their priors.
    """
    if not (np.ptp(priors.log_scale, axis=0) > 0).any():
        return None
    old = old.in_units_of(sample.points)
    roles, centre, unit, *_ = old
    parts = roles.split((sample.points - centre) / unit)
    location, log_scale, of_prior, gradient = (
        roles.split(own).effects
        for own in (
            (priors.location - centre) / unit,
            priors.log_scale - np.log(unit),
            priors.gradient * unit,
            sample.gradients * unit,
        )
    )
    is_known = np.isfinite(location + log_scale + of_prior).all(0)
    location, log_scale = (np.where(is_known, own, 0) for own in (location, log_scale))

    locations = parts.parents[:, : len(old.coefficients.anchor_by_location)]
    anchor_by_location, residuals = _regressed(location, locations)
    by_parent, by_local_scale = _slopes(log_scale, parts)
    has_slope = np.abs(np.vstack([by_parent, by_local_scale])).max(0) > _ROUNDING

    # By Stein's identity, the prior's share of the precision is cov(x, its gradient) / cov(x, g).
    offsets, scale = parts.effects - location, np.exp(log_scale)
    standard = offsets / scale
    standard -= standard.mean(0)
    share = column_dots(standard, scale * of_prior) / column_dots(standard, scale * gradient)
    zeros, k = np.zeros(len(share)), logit(np.clip(share, *_SHARES))
    slopes = -2 * by_parent, -2 * by_local_scale
    new = Coefficients(k, *slopes, location.mean(0), anchor_by_location, zeros, zeros)

    # The mean of y is shift_c c. The gradient is a control variate, which is exact for a Gaussian.
    c = new.conditional(parts).c
    y, in_y = offsets / c, gradient * c
    new = new._replace(
        shift_c=column_dots(y - y.std(0) / in_y.std(0) * in_y, c) / column_dots(c, c)
    )

    is_given = has_slope & (np.abs(residuals).max(0) < _ROUNDING) & np.isfinite(k + new.shift_c)
    if not (is_given & ~old.is_given).any():
        return None
    pairs = zip(new, old.coefficients, strict=True)
    merged = Coefficients(*(np.where(is_given, *pair) for pair in pairs))
    return old._replace(coefficients=merged, is_given=is_given | old.is_given)


def _slopes(log_scale: Rows, parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """Its least-squares slopes in the parents, (p, e), and in each effect's own scale, (e,)."""
    own = _regressed(parts.local_scales, parts.parents)[1]
    by_local_scale = np.nan_to_num(
        column_dots(own, log_scale) / column_dots(own, own), posinf=0, neginf=0
    )
    rest = log_scale - by_local_scale * parts.local_scales
    return _regressed(rest, parts.parents)[0], by_local_scale


def _regressed(columns: Rows, on: Rows) -> tuple[np.ndarray, Rows]:
    """The slopes of each column on regressors of mean zero, and the residuals."""
    columns = columns - columns.mean(0)
    slopes = np.linalg.pinv(on) @ columns
    return slopes, columns - on @ slopes
