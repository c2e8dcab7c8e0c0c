"""Learn a centring from stored draws and gradients, with no call of the model.

It minimises what the metric minimises: the Fisher divergence of the transformed posterior from a
Gaussian, E |S^(-1/2) y - S^(1/2) g|^2, at the best S. That S is stationary, so the derivatives
need not follow it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, minimize

from .. import costs
from ..compile.over_rows import over_rows
from ..flow.arrays import evenly, take
from .centring import Centring, Coefficients, Roles, Sample, draw_in_y
from .metric import column_dots, is_tame, midpoint

_REFUSED = 1e30  # a value from which its line search turns back
_GROUP = 12  # draws in a lane, whose derivatives are summed before they leave it


class LearningTuning(NamedTuple):
    """The prior on the coefficients, and how long the search may take.

    Attributes:
        to_site: The precision, relative to the data's, that ties the slopes of each effect's k to
            those of its site.
        to_zero: That of a prior on every coefficient. It is slight, since effects with no data are
            centred exactly only at a large k.
        own_pace: The pace of an effect's own slopes beside its site's, which so find their sign
            together.
        memory: The steps that L-BFGS keeps. The valley is long and narrow.
        period: The iterations over which progress is weighed against its cost.
        max_share: The share of what is at stake that one search may cost.
        max_iterations: The most iterations.
        max_cheap_iterations: The same on a small sample. It takes hundreds to make a centring so
            exact that it holds in the tails beyond the draws.
        cheap_seconds: The nominal time that those may take.
        diagonal_iterations: The first ones, under a diagonal S. Under a dense one an effect can
            settle on the wrong sign.
    """

    to_site: float = 0.5
    to_zero: float = 1e-5
    own_pace: float = 0.3
    memory: int = 30
    period: int = 15
    max_share: float = 0.25
    max_iterations: int = 120
    max_cheap_iterations: int = 600
    cheap_seconds: float = 0.25
    diagonal_iterations: int = 20


class Learnt(NamedTuple):
    """A centring, if one was found, and the nominal seconds of the search."""

    centring: Centring | None
    cost: float = 0.0


def learn_centring(
    start: Centring,
    sample: Sample,
    is_dense: bool,
    at_stake: float,
    tuning: LearningTuning,
    held_out: Sample | None = None,
) -> Learnt:
    """The centring that L-BFGS reaches from `start`, in the units of the draws.

    Sampling would cost `at_stake` under `start`, and is taken to fall with the divergence. The
    search ends when that no longer repays it, and there is none if it could not even begin to.
    The fall is that on any `held_out` draws, since many coefficients can fit a sample's noise.
    """
    cost = costs.of_centring(len(sample.points), start.roles.dim, is_dense)
    least = is_dense * int(min(tuning.cheap_seconds / cost, tuning.max_cheap_iterations))
    most = max(least, int(min(tuning.max_share * at_stake / cost, tuning.max_iterations)))
    if not least and tuning.max_share * at_stake < costs.COMPILING + tuning.period * cost:
        return Learnt(None)
    if is_dense and start.is_linear:
        start, _ = _minimised(
            start, sample, False, tuning.diagonal_iterations, lambda *_: False, tuning
        )

    judging = held_out or sample
    values = [_from_gaussian(judging.under(start), is_dense)[0]]

    def is_slow(iterations: int, centring: Centring) -> bool:
        values.append(_from_gaussian(judging.under(centring), is_dense)[0])
        saving = at_stake * (1 - values[-1] / values[-2])
        return iterations > least and saving < tuning.period * cost

    centring, iterations = _minimised(start, sample, is_dense, most, is_slow, tuning)
    return Learnt(centring, iterations * cost)


def _minimised(
    start: Centring,
    sample: Sample,
    is_dense: bool,
    iterations: int,
    stops: Callable[[int, Centring], bool],
    tuning: LearningTuning,
) -> tuple[Centring, int]:
    """The centring, and the iterations that it took. `stops` sees both now and then."""
    start = start.in_units_of(sample.points)
    divergence = fisher_divergence(start, sample, is_dense)
    shapes = [own.shape for own in start.coefficients]
    edges = np.cumsum([own.size for own in start.coefficients])[:-1]
    is_free = _flatten(_are_free(start))

    def unflatten(flat: np.ndarray) -> Coefficients:
        return Coefficients(*map(np.reshape, np.split(flat, edges), shapes))

    def preconditioned(flat: np.ndarray) -> np.ndarray:
        flat = is_free * flat
        return is_free * (
            flat - (1 - tuning.own_pace) * _flatten(_from_site(start.roles, unflatten(flat)))
        )

    def centring_at(step: np.ndarray) -> Centring:
        return start._replace(coefficients=unflatten(origin + preconditioned(step)))

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        flat = origin + preconditioned(step)
        own = unflatten(flat)
        value, slopes = divergence(own)
        pull = tuning.to_zero * flat + tuning.to_site * _flatten(_from_site(start.roles, own))
        value += flat @ pull / 2
        if not np.isfinite(value):
            return _REFUSED, np.zeros_like(flat)
        return value, preconditioned(_flatten(slopes) + pull)

    def note(intermediate_result: OptimizeResult) -> None:
        done = next(counts)
        if not done % tuning.period and stops(done, centring_at(intermediate_result.x)):
            raise StopIteration

    origin, counts = _flatten(start.coefficients), itertools.count(1)
    limits = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": tuning.memory}
    found = minimize(
        objective, 0 * origin, jac=True, method="L-BFGS-B", callback=note, options=limits
    )
    return centring_at(found.x), found.nfev


def fisher_divergence(
    centring: Centring, sample: Sample, is_dense: bool
) -> Callable[[Coefficients], tuple[float, Coefficients]]:
    """The divergence and its gradient, as a function of the centring's coefficients.

    S is dense or diagonal.
    """
    size = len(sample.points)
    sample = take(sample, evenly(max(1, size // _GROUP) * _GROUP, size))
    groups = _grouped(sample)
    in_y = over_rows(draw_in_y, centring, sample)
    pull_back = over_rows(_pulled_back, centring, (groups, groups))

    def divergence(coefficients: Coefficients) -> tuple[float, Coefficients]:
        own = centring._replace(coefficients=coefficients)
        value, slopes = _from_gaussian(in_y(own, sample), is_dense)
        by_group = pull_back(own, (groups, _grouped(slopes)))
        return value, Coefficients(*(2 / _GROUP * each.mean(0) for each in by_group))

    return divergence


def _grouped(sample: Sample) -> Sample:
    return Sample(*(own.reshape(-1, _GROUP, own.shape[-1]) for own in sample))


def _pulled_back(centring: Centring, group: tuple[Sample, Sample]) -> Coefficients:
    """The gradient in the coefficients, from a sample and the gradient in its form in y."""

    def add(total: Coefficients, draw: tuple[Sample, Sample]) -> tuple[Coefficients, None]:
        sample, slopes = draw
        _, pull_back = jax.vjp(
            lambda own: draw_in_y(centring._replace(coefficients=own), sample),
            centring.coefficients,
        )
        return jax.tree.map(jnp.add, total, *pull_back(slopes)), None

    # One draw at a time, so that the intermediates stay in the cache.
    return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, centring.coefficients), group)[0]


def _from_gaussian(in_y: Sample, is_dense: bool) -> tuple[float, Sample]:
    """E |S^(-1/2) y - S^(1/2) g|^2 at the best S, and half the gradient of each row's term.

    It overwrites the rows, since new arrays would take longer than the arithmetic.
    """
    y, g = in_y
    y -= y.mean(0)
    g -= g.mean(0)
    variances = np.sqrt(column_dots(y, y) / column_dots(g, g))
    if not (is_tame(y, g) and np.isfinite(np.log(variances)).all()):
        return np.inf, in_y
    if is_dense:
        scale = np.sqrt(variances)
        metric = midpoint(y / scale, g * scale)
        by_g = g @ (scale[:, None] * metric * scale) - y
        by_y = by_g @ (np.linalg.inv(metric) / -scale / scale[:, None])
    else:
        by_g = np.subtract(np.multiply(g, variances, out=g), y, out=g)
        by_y = np.multiply(by_g, -1 / variances, out=y)
    return -float(np.vdot(by_y, by_g)) / len(y), Sample(by_y, by_g)


def _are_free(centring: Centring) -> Coefficients:
    """Whether each coefficient is learnt."""
    is_free = Coefficients(*(np.ones(own.shape, bool) for own in centring.coefficients))
    given = "k_by_parent", "k_by_local_scale", "anchor", "anchor_by_location"
    return is_free._replace(**{name: getattr(is_free, name) & ~centring.is_given for name in given})


def _from_site(roles: Roles, own: Coefficients) -> Coefficients:
    """How far the slopes of each effect's k lie from their mean over its site. The rest is zero.

    That mean is along the longest axis, since each column of a matrix may have its own scale.
    """
    edges = [*itertools.accumulate(stop - start for start, stop in roles.effects)][:-1]

    def within(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        shaped = block.reshape(*block.shape[:-1], *shape)
        mean = shaped.mean(shape.index(max(shape)) - len(shape), keepdims=True)
        return (shaped - mean).reshape(block.shape)

    def deviations(slopes: np.ndarray) -> np.ndarray:
        return np.concatenate([*map(within, np.split(slopes, edges, -1), roles.shapes)], -1)

    return Coefficients(*map(np.zeros_like, own))._replace(
        k_by_parent=deviations(own.k_by_parent), k_by_local_scale=deviations(own.k_by_local_scale)
    )


def _flatten(own: Coefficients) -> np.ndarray:
    return np.concatenate([each.ravel() for each in own], dtype=float)
