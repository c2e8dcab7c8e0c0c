"""The coordinates and the metric in which the chains move, and how both are chosen.

In a funnel no one step size suits both the neck and the mouth, and on a ridge none suits both
directions. A centring mends the first and a metric the second. Both minimise the Fisher divergence
from a Gaussian. A new one must win on chains that it was not learnt from, since many coefficients
can fit the noise of a few hundred draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import costs
from ..flow.arrays import Array, spaced_rows, take
from ..flow.scale_factors import LowRankFactor
from ..target import Target
from .centring import Centring, Roles, Sample
from .learn_centring import LearningTuning, Learnt, learn_centring
from .metric import Rows, fisher_metric, is_tame
from .prior_centring import with_priors


class GeometryTuning(NamedTuple):
    """When a geometry is replaced.

    Attributes:
        nearly_gaussian: The Fisher divergence, for each coordinate, below which split HMC serves
            (Shahbaba et al., 2014). In heavy tails it does worse than the plain leapfrog.
        worth_centring: The divergence in a scale or a location below which no centring would repay
            its learning.
        min_draws: The fewest draws that give a metric.
        held_out: The share of the chains on whose draws a new geometry must beat the old one.
        dense_gain: The factor by which a dense one must. It about halves the steps, and so repays a
            dense product in each.
        learning_draws: The draws that a centring is learnt from: several for each coefficient of an
            effect.
        learning: The tuning of the search for one.
    """

    nearly_gaussian: float = 0.1
    worth_centring: float = 1.0
    min_draws: int = 8
    held_out: float = 0.25
    dense_gain: float = 0.25
    learning_draws: int = 384
    learning: LearningTuning = LearningTuning()


class Geometry(NamedTuple):
    """With x = centring(y), the posterior of y is near N(mean, S), and S is the metric."""

    centring: Centring
    mean: Float[Array, " d"]
    scale_factor: LowRankFactor  # of S
    is_split: float = 0.0  # one if that Gaussian's part of the motion is integrated exactly

    @classmethod
    def blank(cls, roles: Roles, rank: int) -> Geometry:
        """The identity, in the shapes that a learnt one has."""
        zeros, ones = np.zeros(roles.dim), np.ones(roles.dim)
        scale_factor = LowRankFactor(ones, np.zeros((rank, roles.dim)), np.ones(rank))
        return cls(Centring.linear(roles, zeros, ones), zeros, scale_factor)

    @property
    def is_dense(self) -> bool:
        return self.scale_factor.rank == len(self.mean)

    def trimmed(self) -> Geometry:
        """The same geometry, without a centring or directions of the metric that do nothing."""
        (scale, directions, stretch), centring = self.scale_factor, self.centring
        return self._replace(
            centring=centring.without_roles() if centring.is_linear else centring,
            scale_factor=LowRankFactor(scale, directions[stretch != 1], stretch[stretch != 1]),
        )

    @property
    def cost_of_a_step(self) -> float:
        """The nominal seconds that it adds to one step of one chain."""
        effects = len(self.centring.is_given)
        return costs.of_geometry(len(self.mean), self.scale_factor.rank, effects)

    def divergence(self, sample: Sample) -> float:
        """The Fisher divergence from the Gaussian, E |S^(-1/2) (y - mean) - S^(1/2) g|^2."""
        return float((self.scale_factor.solve(self.misfits(sample)) ** 2).sum(-1).mean())

    def misfits(self, sample: Sample) -> Rows:
        """y - mean - S g at each draw, which is zero for the Gaussian."""
        y, gradients = sample.under(self.centring)
        misfits = y - self.scale_factor.covariance_times(gradients)
        return misfits - misfits.mean(0)

    def cost_of_metric(self, sample: Sample) -> float:
        """The nominal seconds that a new metric of that sample takes."""
        return costs.of_metric(len(sample.points), len(self.mean), self.scale_factor.rank)

    def time_scale(self, sample: Sample) -> float:
        """The time in which the slowest coordinate would cross one sd at its usual speed."""
        variances = sample.under(self.centring).points.var(0)
        return max(1.0, math.sqrt((variances / self.scale_factor.variances()).max()))


def with_new_metric(
    geometry: Geometry, sample: Sample, rng: np.random.Generator, tuning: GeometryTuning
) -> Geometry:
    """The same centring, with the metric of the sample. If that has none, the same geometry."""
    if len(sample.points) < tuning.min_draws:
        return geometry
    centring = geometry.centring
    if centring.is_linear:
        centring = centring.in_units_of(sample.points)
    y, gradients = sample.under(centring)
    if not is_tame(y, gradients):
        return geometry
    new = Geometry(
        centring, y.mean(0), fisher_metric(y, gradients, geometry.scale_factor.rank, rng)
    )
    is_split = new.divergence(sample) < tuning.nearly_gaussian * y.shape[1]
    return new._replace(is_split=float(is_split))


def with_best_rank(
    geometry: Geometry, sample: Sample, rng: np.random.Generator, tuning: GeometryTuning
) -> Geometry:
    """As `with_new_metric`, and dense if a low rank leaves much that the sample can resolve."""
    geometry, dim = with_new_metric(geometry, sample, rng, tuning), len(geometry.mean)
    seen, held_out = _split(sample, tuning)
    if geometry.is_dense or len(seen.points) < dim or geometry.divergence(sample) < dim:
        return geometry
    dense = geometry._replace(
        scale_factor=Geometry.blank(geometry.centring.roles, dim).scale_factor
    )
    scores = [
        with_new_metric(own, seen, rng, tuning).divergence(held_out) for own in (dense, geometry)
    ]
    is_worth_it = scores[0] < tuning.dense_gain * scores[1]
    return with_new_metric(dense, sample, rng, tuning) if is_worth_it else geometry


def needs_centring(geometry: Geometry, sample: Sample, tuning: GeometryTuning) -> bool:
    """Whether the Gaussian fits a scale or a location so badly that a new centring might help."""
    roles = geometry.centring.roles
    if not roles.effects:
        return False
    shares = (geometry.misfits(sample) ** 2).mean(0) / geometry.scale_factor.variances()
    parents, local_scales, _ = roles.split(shares[None])
    return bool(np.hstack([parents, local_scales]).max() > tuning.worth_centring)


def centring_of_priors(
    geometry: Geometry, sample: Sample, target: Target, tuning: GeometryTuning
) -> Centring | None:
    """The centring with what the priors give, if they add anything to it."""
    some = _to_learn_from(sample, tuning)
    return with_priors(geometry.centring, some, target.priors(some.points))


def is_better(
    centring: Centring,
    geometry: Geometry,
    sample: Sample,
    rng: np.random.Generator,
    tuning: GeometryTuning,
) -> bool:
    """Whether held-out chains find it better than the geometry's own, by however little.

    That will do for the priors' centring, whose gain lies in a neck that they have seldom seen.
    """
    return _best_of([centring], geometry, sample, rng, tuning) is not None


def better_centring(
    geometry: Geometry,
    sample: Sample,
    at_stake: float,
    rng: np.random.Generator,
    tuning: GeometryTuning,
    afresh: bool = False,
    of_priors: Centring | None = None,
) -> Learnt:
    """A centring that held-out chains find better than the present one, if there is one.

    It is learnt from the other chains, or linear. Learning begins at any centring `of_priors`,
    whose exact anchors then hold in a neck too, or else at the present one. To begin `afresh` is to
    begin at the linear one, unless the present one has something from the priors. `at_stake` is
    the cost of sampling under the present one.
    """
    old, some = geometry.centring, _to_learn_from(sample, tuning)
    linear = Centring.linear(old.roles, old.centre, old.unit)
    start = linear if afresh and not old.is_given.any() else of_priors or old
    seen, held_out = _split(sample, tuning)
    # The held-out draws may be too few for a dense metric of their own.
    judging = None if geometry.is_dense else held_out
    learnt, cost = learn_centring(
        start, some, geometry.is_dense, at_stake, tuning.learning, judging
    )
    others = [own for own in (learnt, None if old.is_linear else linear) if own is not None]
    if not others:
        return Learnt(None)
    cost += (len(others) + 1) * geometry.cost_of_metric(seen)
    return Learnt(_best_of(others, geometry, sample, rng, tuning), cost)


def _best_of(
    others: list[Centring],
    geometry: Geometry,
    sample: Sample,
    rng: np.random.Generator,
    tuning: GeometryTuning,
) -> Centring | None:
    """The best on the held-out chains, if it beats the geometry's own."""
    seen, held_out = _split(sample, tuning)

    def score(centring: Centring) -> float:
        fitted = with_new_metric(geometry._replace(centring=centring), seen, rng, tuning)
        return float(np.nan_to_num(fitted.divergence(held_out), nan=np.inf))

    scores = [score(centring) for centring in others]
    return others[np.argmin(scores)] if min(scores) < score(geometry.centring) else None


def _to_learn_from(sample: Sample, tuning: GeometryTuning) -> Sample:
    return spaced_rows(_split(sample, tuning)[0], tuning.learning_draws)


def _split(sample: Sample, tuning: GeometryTuning) -> tuple[Sample, Sample]:
    """The draws to learn from, and those of the last chains, to judge by."""
    cut = round((1 - tuning.held_out) * len(sample.points))
    return take(sample, slice(cut)), take(sample, slice(cut, None))
