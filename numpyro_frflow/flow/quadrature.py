"""Rules for expectations under N(0, I): E[f(e)] ~ sum_i weights[i] f(nodes[i])."""

from __future__ import annotations

import itertools
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from .arrays import Array

MAX_NODES = 1_000_000
_FINE_POINTS = 20, 10, 5  # on each axis of a Gauss-Hermite grid of about a hundred nodes, by d
MAX_GRID_DIM = len(_FINE_POINTS)
_MAX_COARSE_GRID_DIM = 5  # up to here four points an axis repay their cost over Stroud's rule
STEIN_DEGREE = 4  # the least with which values alone give a quadratic's curvature
_MIN_STRATA = 512  # fewer rows come in large dimensions, where strata would only cost time
_TINY = 2.0**-53  # keeps a share within (0, 1)


class Rule(NamedTuple):
    """Nodes and positive weights that sum to one."""

    nodes: Float[Array, "n d"]
    weights: Float[Array, " n"]

    def rotated(self, rng: np.random.Generator) -> Rule:
        """A rule of the same degree, with other nodes."""
        dim = self.nodes.shape[1]
        return self._replace(nodes=self.nodes @ np.linalg.qr(rng.standard_normal((dim, dim))).Q)


@dataclass(frozen=True)
class GaussHermite:
    """The tensor rule with `points ** d` nodes, exact to degree `2 * points - 1`."""

    points: int = 4

    def __post_init__(self) -> None:
        if not isinstance(self.points, numbers.Integral) or not 2 <= self.points <= 256:
            raise ValueError(f"GaussHermite takes 2 to 256 points an axis; got {self.points!r}.")

    @property
    def degree(self) -> int:
        return 2 * self.points - 1

    def size(self, dim: int) -> int:
        return int(self.points) ** dim

    def rule(self, dim: int, rng: np.random.Generator | None = None) -> Rule:
        check_size(self, dim)
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.points)
        index = np.indices((self.points,) * dim).reshape(dim, -1).T
        return Rule(nodes[index], np.prod((weights / weights.sum())[index], axis=1))


@dataclass(frozen=True)
class Stroud:
    """A rule of degree 5 with positive weights and roughly `4 d ** 2` nodes.

    Stroud's rule on the axes and the corners of a cube (E_n^{r^2} 5-3), with the 2 ** d corners
    replaced by a fractional factorial design that has the same moments up to degree 5.
    """

    degree = 5

    def size(self, dim: int) -> int:
        if dim < 3:
            return 3**dim
        if dim * dim > MAX_NODES // 8:
            return 8 * dim * dim  # a lower bound, already past the limit
        return 2 * dim + 2 * (1 << max(_factorial_columns(dim)).bit_length())

    def rule(self, dim: int, rng: np.random.Generator | None = None) -> Rule:
        if dim < 3:
            return GaussHermite(3).rule(dim)
        check_size(self, dim)
        columns = np.array(_factorial_columns(dim))
        runs = np.arange(1 << int(columns.max()).bit_length())
        corners = 1.0 - 2.0 * (np.bitwise_count(runs[:, None] & columns) % 2)
        nodes = np.vstack(
            [np.sqrt((dim + 2) / 2) * np.eye(dim), np.sqrt((dim + 2) / (dim - 2)) * corners]
        )
        weights = np.r_[np.full(dim, 4.0), np.full(len(runs), (dim - 2) ** 2 / (2 * len(runs)))]
        return Rule(np.vstack([nodes, -nodes]), np.tile(weights, 2) / (dim + 2) ** 2)


@dataclass(frozen=True)
class Antithetic:
    """Mirrored normal draws rescaled to unit covariance: degree 3 at a cost linear in d.

    `num_nodes` is raised to an even number of at least 2 d + 2.
    """

    num_nodes: int = 256
    degree = 3

    def __post_init__(self) -> None:
        if not isinstance(self.num_nodes, numbers.Integral) or self.num_nodes < 1:
            raise ValueError(f"Antithetic takes a positive num_nodes; got {self.num_nodes!r}.")

    def size(self, dim: int) -> int:
        return 2 * max(-(-self.num_nodes // 2), dim + 1)

    def rule(self, dim: int, rng: np.random.Generator | None = None) -> Rule:
        check_size(self, dim)
        size = self.size(dim)
        draws = (rng or np.random.default_rng(0)).standard_normal((size // 2, dim))
        half = np.sqrt(size // 2) * np.linalg.qr(draws).Q
        return Rule(np.vstack([half, -half]), np.full(size, 1 / size))


Quadrature = GaussHermite | Stroud | Antithetic


def check_size(quadrature: Quadrature, dim: int) -> None:
    """Raise `ValueError` if the rule would have too many nodes."""
    if quadrature.size(dim) > MAX_NODES:
        raise ValueError(
            f"quadrature={quadrature} needs more than {MAX_NODES:,} nodes in {dim} dimensions. "
            'Use quadrature="auto", or Antithetic() with estimator="gradient".'
        )


def check_degree(quadrature: object, estimator: str) -> None:
    """Raise `ValueError` unless it is a rule that can serve the estimator."""
    if not isinstance(quadrature, Quadrature):
        raise ValueError(
            'quadrature must be "auto", GaussHermite(points), Stroud() or Antithetic(num_nodes); '
            f"got {quadrature!r}."
        )
    if estimator == "stein" and quadrature.degree < STEIN_DEGREE:
        raise ValueError(
            f"quadrature={quadrature} cannot see curvature without gradients. With "
            'estimator="stein", use Stroud() or GaussHermite of 3 points or more.'
        )


def default_quadrature(estimator: str, dim: int, fine: bool) -> Quadrature:
    """The cheapest sound rule for an estimator, or with `fine` one accurate enough to finish."""
    if dim <= MAX_GRID_DIM and (fine or estimator == "stein"):
        return GaussHermite(_FINE_POINTS[dim - 1] if fine else 4)
    if estimator == "stein":
        return GaussHermite(4) if fine and dim <= _MAX_COARSE_GRID_DIM else Stroud()
    return Antithetic(max(128, 4 * dim) if fine else 8)


def _factorial_columns(dim: int) -> list[int]:
    """Bit patterns of which no four or fewer XOR to zero, found greedily."""
    columns: list[int] = []
    sums = [{0}, {0}, {0}]  # sums[k]: every XOR of at most k + 1 columns
    candidates = itertools.count(1)
    while len(columns) < dim:
        column = next(c for c in candidates if c not in sums[2])
        for order in (2, 1):
            sums[order] |= {column ^ other for other in sums[order - 1]}
        sums[0].add(column)
        columns.append(column)
    return columns


def latin_noise(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """White noise in which each column falls once in each of its equally likely strata.

    Every row is an exact draw, and a coordinate's tails get their share of the rows.
    """
    count, dim = shape
    if count < _MIN_STRATA:
        return rng.standard_normal(shape)
    strata = rng.permuted(np.tile(np.arange(count, dtype=float), (dim, 1)), axis=1).T
    return ndtri(np.clip((strata + rng.random(shape)) / count, _TINY, 1 - _TINY))
