"""The Gaussian flow of a latent field, for each of a batch of values of the hyperparameters.

The flow is linear in the precision, Q <- (1 - h) Q + h E[Hessian], so it keeps Q sparse. The whole
batch shares its nodes, which makes the error of the rule a smooth function of the hyperparameters.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtr, chdtri

from ..fit.context import Context
from ..flow.arrays import select
from ..flow.estimators import Potential
from ..flow.mixture import HALF_LOG_TWO_PI
from ..flow.step import SHRINK
from .sparse.hessian import Differences
from .sparse.precision import PrecisionFactor, Structure

# Shares of a step that the precision tries in turn, each with how far it may widen the field in
# any direction. The first lands on a Gaussian, and the second passes if the curvature is positive.
_TRIALS = (1.0, 10.0), (0.98, 10.0), *((SHRINK**n, 2.0) for n in range(1, 15))
# The step of a difference: a tenth of a conditional sd in float32, and at least a few ulps.
_STEP, _MIN_ULPS = 5, 4
_MAX_STEP = 3  # conditional sds; over more, the bend of a likelihood would do the swamping
_LONG_STEP = 30  # times a coordinate, whose own rounding then hardly shows
_MAX_ROUNDING = 1e-3  # as a share of the softest curvature
_QUADRATIC = 10  # square roots of the precision, in a log sd: the rounding of short differences


class FieldTuning(NamedTuple):
    """The nodes of the field's flow, and how its steps are shortened and lengthened.

    Attributes:
        pairs: The mirrored pairs of nodes. Their noise adds about a third to the variance of the
            log weights.
        hessian_gradients: The gradients on each side that the mean Hessian may take. A cheaper one
            is averaged over more pairs.
        max_noise: The noise of that mean, in a log sd, that the flow can bear.
        max_hessian_pairs: The most pairs over which it is averaged to get there.
        max_retries: The tries of one step, which leave it a thousandth of its length.
        slack: The nats by which the negative ELBO may rise on the way to the fixed point, since the
            Hessian's noise is not its own.
        progress: The share of the decrement that a full step must shed, or it is taken to swing.
        damping: The factor on the step after one that swings.
        regrowth: The factor after any other.
        relapse: The factor on the decrement at which a step is undone, if it raised the negative
            ELBO too.
    """

    pairs: int = 8
    hessian_gradients: int = 16
    max_noise: float = 0.1
    max_hessian_pairs: int = 4
    max_retries: int = 8
    slack: float = 0.5
    progress: float = 0.4
    damping: float = 0.6
    regrowth: float = 1.25
    relapse: float = 2.0


class Gaussians(NamedTuple):
    """The field's density at each value of the hyperparameters."""

    hyperparameters: Float[np.ndarray, "batch h"]
    means: Float[np.ndarray, "batch field"]
    precisions: Float[np.ndarray, "batch entries"]


class Measured(NamedTuple):
    """What the potential shows at the nodes of some Gaussians."""

    negative_elbo: Float[np.ndarray, " batch"]
    slope: Float[np.ndarray, "batch field"]  # the mean gradient
    sds: Float[np.ndarray, "batch field"]  # marginal ones, roughly
    points: Float[np.ndarray, "batch few field"]  # the nodes at which the Hessian is taken
    gradients: Float[np.ndarray, "batch few field"]


class FieldFlow(NamedTuple):
    """The potential, the structure and the nodes on which the field flows."""

    potential: Potential  # of whole points
    dtype: np.dtype  # in which it sees them
    structure: Structure
    differences: Differences
    nodes: Float[np.ndarray, "n field"]  # each row followed by its mirror image
    num_hessians: int  # at the first of the nodes
    tuning: FieldTuning
    is_quadratic: bool = False  # in the field, so that differences can be of any length

    @property
    def width(self) -> int:
        """The number of floats in the largest array of one Gaussian."""
        rows = max(len(self.nodes), self.num_hessians * len(self.differences.seeds))
        return max(rows * self.structure.dim, self.num_hessians * self.structure.width)

    def measure(self, gaussians: Gaussians, scale_factor: PrecisionFactor) -> Measured:
        """The means over the nodes. The negative ELBO is infinite if a gradient is not finite."""
        offsets = scale_factor.apply(self.nodes)
        points = gaussians.means[:, None] + offsets
        values, gradients, _ = self.potential(
            self.structure.join(gaussians.hyperparameters, points), 1
        )
        gradients = self.structure.field_of(gradients)
        slope = gradients.mean(1)
        negative_elbo = values.mean(1) - entropy(scale_factor, self.structure)
        negative_elbo[~np.isfinite(negative_elbo + slope.sum(-1))] = np.inf
        few = slice(self.num_hessians)
        sds = np.sqrt(np.einsum("bnf,bnf->bf", offsets, offsets) / len(self.nodes))
        return Measured(negative_elbo, slope, sds, points[:, few].copy(), gradients[:, few].copy())

    def curvatures(self, gaussians: Gaussians, measured: Measured) -> np.ndarray:
        """The entries of E[Hessian]. Mirrored nodes step in opposite ways, so errors cancel."""
        structure = self.structure
        conditional = structure.conditional_sds(gaussians.precisions)
        steps = _steps(measured.points, conditional, measured.sds[:, None], self.dtype)
        if self.is_quadratic:
            steps = _LONG_STEP * (np.abs(measured.points) + measured.sds[:, None])
        steps[:, 1::2] *= -1

        def gradient(moved: np.ndarray) -> np.ndarray:
            points = structure.join(
                gaussians.hyperparameters, moved.reshape(len(moved), -1, moved.shape[-1])
            )
            return structure.field_of(self.potential(points, 1).gradient).reshape(moved.shape)

        at_nodes = measured.points, measured.gradients, steps
        return self.differences.hessians(gradient, *at_nodes, self.dtype).mean(1)

    def advance(
        self,
        gaussians: Gaussians,
        scale_factor: PrecisionFactor,
        slope: np.ndarray,
        curvatures: np.ndarray,
        step_size: np.ndarray,
    ) -> tuple[Gaussians, PrecisionFactor, np.ndarray]:
        """The Gaussians after one step, their scale factors, and their decrements in nats.

        Where E[Hessian] is indefinite the precision takes a shorter step than the mean.
        """
        is_sound, share = np.zeros(len(step_size), bool), step_size
        for part, widening in _TRIALS:
            share = np.where(is_sound, share, part * step_size)
            precisions = gaussians.precisions + share[:, None] * (curvatures - gaussians.precisions)
            moved = self.structure.factorise(precisions)
            is_sound |= moved.is_positive & (widening * moved.pivots >= scale_factor.pivots).all(-1)
            if is_sound.all():
                break
        else:
            precisions, moved = select(
                is_sound, (precisions, moved), (gaussians.precisions, scale_factor)
            )
        pull = moved.apply_transpose(slope[:, None])
        means = gaussians.means - step_size[:, None] * moved.apply(pull)[:, 0]
        decrement = (pull**2).sum((1, 2)) / 2 + self.distance(scale_factor, moved) / share**2
        decrement = np.where(is_sound, np.nan_to_num(decrement, nan=np.inf, posinf=np.inf), np.inf)
        return Gaussians(gaussians.hyperparameters, means, precisions), moved, decrement

    def distance(
        self,
        scale_factor: PrecisionFactor,
        other: PrecisionFactor,
        offset: np.ndarray | float = 0.0,
    ) -> Float[np.ndarray, " batch"]:
        """About the KL from Gaussians to others, whose means lie `offset` behind theirs."""
        nodes = self.nodes[:2]
        return ((other.solve(scale_factor.apply(nodes) + offset) - nodes) ** 2).sum(-1).mean(-1) / 2


def stratified_nodes(pairs: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """Mirrored nodes, (2 pairs, dim), with each coordinate once in each equal stratum.

    A node is its stratum's root mean square, so a field of independent coordinates has no noise.
    """
    squares = np.diff(chdtr(3, chdtri(1, np.linspace(1, 0, pairs + 1)))) * pairs
    half = rng.permuted(np.tile(np.sqrt(squares)[:, None], dim), axis=0)
    half *= rng.choice([-1, 1], half.shape)
    return np.stack([half, -half], axis=1).reshape(2 * pairs, dim)


def entropy(scale_factor: PrecisionFactor, structure: Structure) -> Float[np.ndarray, " batch"]:
    """The entropy of each Gaussian of the field."""
    return scale_factor.log_det() + len(structure.field) * (HALF_LOG_TWO_PI + 0.5)


def _steps(
    points: np.ndarray, conditional: np.ndarray, marginal: np.ndarray, dtype: np.dtype
) -> np.ndarray:
    """The step of a difference in each coordinate, from its sds.

    Rounding in a stiff direction swamps the curvature of a soft one. Where it would, the step is
    longer.
    """
    precision = np.finfo(dtype).eps
    rounding = precision * np.maximum(np.abs(points), marginal)
    needed = rounding * (marginal / conditional) ** 2 / _MAX_ROUNDING
    usual = _STEP * precision**0.25 * conditional
    return np.maximum(np.clip(needed, usual, _MAX_STEP * conditional), _MIN_ULPS * rounding)


def field_flow(context: Context, structure: Structure) -> FieldFlow:
    """The flow of that structure, with its nodes drawn once for all design points."""
    target, differences = context.target, Differences.of(structure.pattern, context.rng)
    tuning = context.tuning.field
    pairs = int(np.clip(tuning.hessian_gradients // len(differences.seeds), 1, tuning.pairs))
    nodes = _nodes(context, pairs, structure)
    return FieldFlow(target, target.dtype, structure, differences, nodes, 2 * pairs, tuning)


def steadied(context: Context, flow: FieldFlow, design_point: Gaussians) -> FieldFlow:
    """The flow with the differences that this design point's precision needs.

    They are long if that gives the same precision, and at more nodes if other nodes do not.
    """
    tuning = flow.tuning
    pairs, scale_factor = flow.num_hessians // 2, flow.structure.factorise(design_point.precisions)

    def discrepancy(other: FieldFlow) -> float:
        found = flow.structure.factorise(
            other.curvatures(design_point, other.measure(design_point, scale_factor))
        )
        if not found.is_positive[0]:
            return np.inf
        return np.abs(np.log(found.pivots / scale_factor.pivots)).max()

    quadratic = flow._replace(num_hessians=2, is_quadratic=True)
    if discrepancy(quadratic) < _QUADRATIC * math.sqrt(context.target.precision):
        return quadratic
    noise = discrepancy(flow._replace(nodes=_nodes(context, pairs, flow.structure)))
    needed = pairs * (noise / tuning.max_noise) ** 2
    wanted = int(np.fmin(needed, tuning.max_hessian_pairs))
    if wanted <= pairs:
        return flow
    return flow._replace(nodes=_nodes(context, wanted, flow.structure), num_hessians=2 * wanted)


def _nodes(context: Context, pairs: int, structure: Structure) -> np.ndarray:
    """The field's nodes, of which the first `pairs` form a rule of their own for the Hessian."""
    size, others = len(structure.field), context.tuning.field.pairs - pairs
    return np.vstack([stratified_nodes(count, size, context.rng) for count in (pairs, others)])
