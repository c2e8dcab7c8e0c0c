"""Find which coordinates interact, by moving some and seeing whose gradients change.

It needs nothing but the gradient, so it sees through any code. In a large model whole buckets of
coordinates move at once, and the buckets that stir a gradient spell out its neighbours' labels.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from ...flow.arrays import Array, chunks
from .elimination import TooDense
from .graphs import Graph, degrees_of, relation, undirected
from .precision import MAX_DENSE_BLOCK, MAX_ENTRIES, Pattern

_STEP = 0.2, 0.4  # in sds: far above rounding, and unequal so that no two cancel
_NOISE = 0.3  # square roots of the precision: a weaker coupling may be rounding
# Among so few coordinates even that counts. A Gaussian process couples them all, though at a short
# length scale only neighbours seem to be.
_AFFORDABLE = 128
_BUCKETS = 64, 256, 1024  # tried in turn; as few coordinates as the last are moved one by one
_CROWDED = 4  # a gradient that this part of the buckets stir cannot be spelt out
_PEERS = 0.9  # of the highest degree; nodes above it are dealt with together
_FEW_FALSE = 1e-3  # the share of false neighbours that is not worth another round

_MIN_SUMMED = 48  # coordinates; a smaller site is cheap enough as a part of the dense block
_TRIALS, _NEARLY_ALL = 3, 0.9  # a site is summed if each trial stirs nearly all of it
_SAMPLE = 16  # coordinates, one batch of the model
_BUSY = 4  # a node that touches this part of the others is quicker in the dense block


def find_pattern(
    gradient: Callable[[np.ndarray], Array],
    point: np.ndarray,
    sds: np.ndarray,
    sites: Sequence[slice],
    dense: np.ndarray,
    precision: float,
    rng: np.random.Generator,
    max_dense: int = MAX_DENSE_BLOCK,
) -> Pattern:
    """A pattern without hyperparameters, with at least the coordinates `dense` in its dense block.

    `sds` are rough conditional ones. Raises `TooDense` as soon as that is plain.
    """
    prober = _Prober(gradient, point, sds, precision, rng)
    summed = prober.summed(sites)
    is_dense = np.isin(np.arange(len(point)), dense)
    blind = prober.blind_to(summed)
    _check_sample(blind, np.flatnonzero(~is_dense), max_dense, rng)
    graph = _couplings(blind, is_dense, rng)
    if graph[~is_dense][:, ~is_dense].nnz and len(point) <= _AFFORDABLE and not summed:
        graph = _couplings(_Prober(gradient, point, sds, 0.0, rng), is_dense, rng)
    is_dense |= _busy(graph, is_dense)
    masks = np.zeros((len(summed), len(point)), bool)
    for mask, site in zip(masks, summed, strict=True):
        mask[site] = ~is_dense[site]
    is_large = masks.sum(1) >= _MIN_SUMMED // 2
    is_dense |= masks[~is_large].any(0)
    _check_dense_block(int(is_dense.sum()), max_dense)

    sparse = np.flatnonzero(~is_dense)
    edges = np.array(graph[sparse][:, sparse].nonzero(), int)
    edges, masks = edges[:, edges[0] < edges[1]], masks[is_large][:, sparse]
    return Pattern(np.zeros(0, int), sparse, np.flatnonzero(is_dense), edges, masks)


class _Prober:
    def __init__(
        self,
        gradient: Callable[[np.ndarray], np.ndarray],
        point: np.ndarray,
        sds: np.ndarray,
        precision: float,
        rng: np.random.Generator,
    ) -> None:
        self._gradient, self._point, self._rng = gradient, point, rng
        self._slope, self._noise = gradient(point[None]), _NOISE * math.sqrt(precision) / sds
        self._steps = sds * rng.uniform(*_STEP, len(sds)) * rng.choice([-1, 1], len(sds))
        self._summed: Sequence[slice] = ()

    def summed(self, sites: Sequence[slice]) -> list[slice]:
        """The large sites in which each coordinate stirs all the others."""
        large = [site for site in sites if site.stop - site.start >= _MIN_SUMMED]
        trials = [
            site.start + self._rng.choice(site.stop - site.start, _TRIALS, False) for site in large
        ]
        stirred = self.alone(np.array(trials, int).ravel()).toarray()
        stirred = stirred.reshape(len(large), _TRIALS, len(self._point))
        shares = [own[:, site].mean(1).min() for own, site in zip(stirred, large, strict=True)]
        return [site for site, share in zip(large, shares, strict=True) if share > _NEARLY_ALL]

    def blind_to(self, summed: Sequence[slice]) -> _Prober:
        """One that does not see what acts through the sums over these sites."""
        blind = copy.copy(self)
        blind._summed = summed
        return blind

    def alone(self, coordinates: np.ndarray) -> Graph:
        """For each of the coordinates, the gradients that it stirs."""
        return self.stirred(coordinates, np.arange(len(coordinates)), len(coordinates))

    def stirred(self, coordinates: np.ndarray, buckets: np.ndarray, count: int) -> Graph:
        """For each of `count` buckets of the coordinates, the gradients that it stirs."""
        dim, found, total = len(self._point), [np.zeros((2, 0), int)], 0
        membership = relation((buckets, coordinates), (count, dim))
        for part in chunks(count, dim):
            steps = membership[part].toarray() * self._steps
            changed = self._changed(steps, 0)
            if self._summed:  # each counterweight stirs its own neighbours, so ask another too
                changed &= self._changed(steps, -1)
            found.append(np.add(changed.nonzero(), [[part.start], [0]]))
            _check_entries(total := total + found[-1].shape[1])
        return relation(np.hstack(found), (count, dim))

    def _changed(self, steps: np.ndarray, counterweight: int) -> np.ndarray:
        """The sums stay as they are, and what shifts a whole summed site alike is ignored."""
        points = self._point + steps
        for site in self._summed:
            points[:, site][:, counterweight] -= steps[:, site].sum(1)
        changes = self._gradient(points) - self._slope
        for site in self._summed:
            changes[:, site] -= np.median(changes[:, site], axis=1, keepdims=True)
        return ~(np.abs(changes) <= self._noise)


def _couplings(prober: _Prober, is_dense: np.ndarray, rng: np.random.Generator) -> Graph:
    """The graph of the coordinates outside the dense block.

    Crowded ones are moved alone and set aside.
    """
    rest, edges, sizes = rng.permutation(np.flatnonzero(~is_dense)), [], list(_BUCKETS)
    while len(rest) > _BUCKETS[-1]:
        count = sizes[0]
        stirred = prober.stirred(rest, np.arange(len(rest)) % count, count)[:, rest].T.tocsr()
        crowding = degrees_of(stirred)
        if crowding.max() * _CROWDED <= count:
            edges.append(rest[_spell_out(prober, rest, stirred, rng)])
            return undirected(np.hstack(edges), len(is_dense))
        is_crowded = crowding >= max(_PEERS * crowding.max(), count / _CROWDED)
        if is_crowded.sum() > count and len(sizes) > 1:  # more buckets are the cheaper way
            sizes.pop(0)
            continue
        crowded = (~is_dense).sum() - (~is_crowded).sum()
        if crowded > 2 * _BUCKETS[-1]:
            _check_dense_block(crowded, MAX_DENSE_BLOCK)
        edges.append(_edges_of(prober, rest[is_crowded]))
        _check_entries(sum(own.shape[1] for own in edges))
        rest = rest[~is_crowded]
    return undirected(np.hstack([*edges, _edges_of(prober, rest)]), len(is_dense))


def _edges_of(prober: _Prober, coordinates: np.ndarray) -> np.ndarray:
    moved, stirred = prober.alone(coordinates).nonzero()
    return np.stack([coordinates[moved], stirred])


def _spell_out(
    prober: _Prober, coordinates: np.ndarray, first_digits: Graph, rng: np.random.Generator
) -> np.ndarray:
    """Pairs of positions in `coordinates`, found a digit at a time.

    A row's next digits combine with its known ones in all ways, and random buckets weed those out.
    """
    size, base = first_digits.shape
    labels, known = np.arange(size), base
    rows, partners = np.array(first_digits.nonzero(), int)

    def stirred_by(buckets: np.ndarray) -> np.ndarray:
        return prober.stirred(coordinates, buckets, buckets.max() + 1)[:, coordinates].T.toarray()

    while known < size:
        digits = stirred_by(labels // known % base)
        _check_entries(int(digits.sum(1)[rows].sum()))
        index, digit = relation(digits.nonzero(), digits.shape)[rows].nonzero()
        rows, partners, known = rows[index], partners[index] + known * digit, known * base
        is_possible = partners < size
        is_sure = digits.sum(1).max() <= 1
        while True:
            rows, partners = rows[is_possible], partners[is_possible]
            if is_sure:
                break
            buckets = rng.integers(base, size=min(known, size))
            is_possible = stirred_by(buckets[labels % known])[rows, buckets[partners]]
            is_sure = (~is_possible).sum() <= _FEW_FALSE * size
    return np.stack([rows, partners])


def _busy(graph: Graph, is_dense: np.ndarray) -> np.ndarray:
    """The nodes that touch much of what is left, taken from the busiest down."""
    is_left, counts = ~is_dense, graph.astype(int)
    while is_left.any():
        degrees = is_left * (counts @ is_left)
        if degrees.max() <= max(2, is_left.sum() / _BUSY):  # a chain is never worth it
            break
        is_left &= degrees < _PEERS * degrees.max()
    return ~is_left


def _check_sample(
    prober: _Prober, coordinates: np.ndarray, max_dense: int, rng: np.random.Generator
) -> None:
    """Raise `TooDense` if a few gradients show a pattern that is dense nearly everywhere."""
    sample = rng.permutation(coordinates)[:_SAMPLE]
    if (degrees_of(prober.alone(sample)[:, coordinates]) > max_dense).all():
        _check_dense_block(len(coordinates), max_dense)


def _check_dense_block(count: int, max_dense: int) -> None:
    if count > max_dense:
        raise TooDense(f"{count:,} coordinates touch many others, and the limit is {max_dense}")


def _check_entries(count: int) -> None:
    if count > MAX_ENTRIES:
        raise TooDense(f"it has over {count:,} entries, and the limit is {MAX_ENTRIES:,}")
