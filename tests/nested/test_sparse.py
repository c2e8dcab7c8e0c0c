"""Sparse precisions against dense linear algebra, on seeded graphs of each kind."""

import numpy as np
import pytest
from scipy import sparse

from numpyro_frflow.nested.sparse import graphs
from numpyro_frflow.nested.sparse.elimination import Elimination, TooDense
from numpyro_frflow.nested.sparse.hessian import Differences
from numpyro_frflow.nested.sparse.pattern import find_pattern
from numpyro_frflow.nested.sparse.precision import Blocks, Pattern, Structure


def band(size, width):
    pairs = [(i, j) for i in range(size) for j in range(i + 1, min(size, i + width + 1))]
    return np.array(pairs, int).reshape(-1, 2).T


def grid(side):
    index = np.arange(side * side).reshape(side, side)
    across, down = (index[:, :-1], index[:, 1:]), (index[:-1], index[1:])
    return np.hstack([np.reshape(across, (2, -1)), np.reshape(down, (2, -1))])


def crossed(rows, columns):
    partners = rows + np.random.default_rng(0).integers(columns, size=3 * rows)
    return np.unique([np.repeat(np.arange(rows), 3), partners], axis=1)


def tree(size, children):
    return np.stack([np.arange(size - 1) // children, np.arange(1, size)])


GRAPHS = {
    "empty": (0, band(0, 0)),
    "diagonal": (70, band(70, 0)),
    "chain": (200, band(200, 1)),
    "seasonal": (150, band(150, 11)),
    "grid": (196, grid(14)),
    "crossed": (180, crossed(150, 30)),
    "nested": (157, tree(157, 12)[:, 12:]),
    "complete": (9, band(9, 9)),
    "large core": (420, np.hstack([band(210, 210), np.arange(420).reshape(2, -1)])),
}
CASES = [
    (name, block, sites)
    for name, (size, _) in GRAPHS.items()
    for block, sites in [(0, 0), (3, 0), (0, 1), (4, 2)]
    if (size or block) and (size > 50 or not sites)
]


def problem(name, block, sites, batch=3):
    """A structure, the entries of positive definite precisions, and those as matrices."""
    (size, edges), rng = GRAPHS[name], np.random.default_rng(1)
    summed = np.arange(size) * sites // max(size, 1) == np.arange(sites)[:, None]
    pattern = Pattern(np.zeros(0, int), np.arange(size), size + np.arange(block), edges, summed)
    weights = rng.normal(size=(batch, edges.shape[1]))
    sums = rng.uniform(0.5, 0.6, (batch, sites, size)) * (summed + 0.05) / 20
    across = rng.normal(size=(batch, block, size))
    matrices = np.zeros((batch, size + block, size + block))
    matrices[:, *edges] = matrices[:, *edges[::-1]] = weights
    diagonal = np.abs(matrices).sum(-1)[:, :size] + rng.uniform(1, 2, (batch, size))
    corner = across @ across.mT * 2 + np.eye(block)
    matrices[:, :size, :size] += diagonal[..., None] * np.eye(size)
    matrices[:, :size, :size] += summed.T @ sums + sums.mT @ summed
    matrices[:, size:] = np.concatenate([across, corner], -1)
    matrices[:, :size, size:] = across.mT
    return Structure.of(pattern), Blocks(diagonal, weights, sums, across, corner).flat(), matrices


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "block", "sites"), CASES)
def test_a_scale_factor_is_that_of_the_inverse(name, block, sites):
    structure, entries, matrices = problem(name, block, sites)
    scale_factor, identity = structure.factorise(entries), np.eye(matrices.shape[-1])
    dense = scale_factor.apply(identity).mT
    assert scale_factor.is_positive.all()
    np.testing.assert_allclose(dense @ dense.mT, np.linalg.inv(matrices), atol=1e-10)
    np.testing.assert_allclose(scale_factor.apply_transpose(identity), dense, atol=1e-10)
    np.testing.assert_allclose(scale_factor.solve(identity), np.linalg.inv(dense).mT, atol=1e-8)
    np.testing.assert_allclose(
        scale_factor.solve_transpose(identity), np.linalg.inv(dense), atol=1e-8
    )
    np.testing.assert_allclose(scale_factor.log_det(), -np.linalg.slogdet(matrices)[1] / 2)


@pytest.mark.parametrize(("name", "block", "sites"), CASES)
@pytest.mark.parametrize("spoil", [np.negative, np.zeros_like, lambda entries: entries * np.nan])
def test_a_bad_matrix_is_marked_and_spares_the_rest_of_its_batch(name, block, sites, spoil):
    structure, entries, matrices = problem(name, block, sites)
    entries[1] = spoil(entries[1])
    with np.errstate(all="ignore"):
        scale_factor = structure.factorise(entries)
    assert scale_factor.is_positive.tolist() == [True, False, True]
    np.testing.assert_allclose(
        scale_factor.log_det()[::2], -np.linalg.slogdet(matrices[::2])[1] / 2
    )


@pytest.mark.parametrize(("name", "block", "sites"), CASES)
def test_an_indefinite_matrix_still_gets_a_bijection(name, block, sites):
    structure, entries, matrices = problem(name, block, sites)
    scale_factor, identity = structure.factorise(-entries), np.eye(matrices.shape[-1])
    dense = scale_factor.apply(identity)
    np.testing.assert_allclose(
        scale_factor.solve(dense), np.broadcast_to(identity, dense.shape), atol=1e-6
    )
    np.testing.assert_allclose(scale_factor.log_det(), np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize(("name", "block", "sites"), CASES)
def test_differences_recover_a_quadratic(name, block, sites):
    structure, _, (matrix,) = problem(name, block, sites, batch=1)
    rng = np.random.default_rng(2)
    point, steps = rng.normal(size=(1, len(matrix))), rng.uniform(0.1, 1, (1, len(matrix)))
    differences = Differences.of(structure.pattern, rng)
    entries = differences.hessians(lambda x: x @ matrix, point, point @ matrix, steps, np.float64)
    scale_factor = structure.factorise(entries)
    found = scale_factor.solve_transpose(scale_factor.solve(np.eye(len(matrix))))[0]
    np.testing.assert_allclose(found, matrix, atol=1e-8)


@pytest.mark.parametrize(("name", "most"), [("diagonal", 1), ("chain", 5), ("nested", 4)])
def test_colours_are_few(name, most):
    structure, *_ = problem(name, 0, 0)
    assert len(Differences.of(structure.pattern, np.random.default_rng(0)).seeds) <= most


@pytest.mark.parametrize("width", [1, 12])
def test_a_shuffled_band_has_no_fill(width):
    edges = np.random.default_rng(0).permutation(3000)[band(3000, width)]
    assert Elimination.of(edges, 3000, 10**6).num_values == 3000 + edges.shape[1]


def test_a_grid_has_far_less_fill_than_as_a_band():
    assert Elimination.of(grid(50), 2500, 10**7).num_values < 2500 * 50 / 2


def test_only_a_large_dense_core_is_left_to_lapack():
    sizes = {name: problem(name, 0, 0)[0].elimination.core_size for name in list(GRAPHS)[1:]}
    assert sizes.pop("large core") == 210 and not any(sizes.values())


@pytest.mark.parametrize("name", ["grid", "large core"])
@pytest.mark.parametrize("method", ["apply", "apply_transpose", "solve", "solve_transpose"])
def test_a_single_row_gives_what_it_does_among_many(name, method):
    structure, entries, matrices = problem(name, 2, 1, batch=11)
    rows = np.random.default_rng(0).normal(size=(11, 12, matrices.shape[-1]))
    function = getattr(structure.factorise(entries), method)
    np.testing.assert_allclose(function(rows[:, :1]), function(rows)[:, :1], atol=1e-10)


def test_a_factor_that_fills_in_is_refused_with_its_size():
    edges = np.unique(np.sort(np.random.default_rng(0).integers(3000, size=(2, 20_000)), 0), axis=1)
    with pytest.raises(TooDense, match=r"over [\d,]+ products, and the limit is 100,000"):
        Elimination.of(edges[:, edges[0] < edges[1]], 3000, 100_000)


class Quadratic:
    """The gradient of a sparse quadratic in float32, with a site's mean taken out if asked."""

    def __init__(self, edges, size, centred=None):
        self.graph, self.centred, self.calls = graphs.undirected(edges, size), centred, 0
        self.matrix = sparse.diags_array(np.linspace(1, 2, size)) + 0.3 * self.graph

    def __call__(self, points):
        self.calls += len(points)
        return self._centre(self._centre(points.astype("f4")) @ self.matrix.astype("f4"))

    def _centre(self, rows):
        if self.centred is not None:
            rows[:, self.centred] -= rows[:, self.centred].mean(1, keepdims=True)
        return rows

    def pattern(self, dense=()):
        size, rng = self.graph.shape[0], np.random.default_rng(0)
        sites = [self.centred or slice(0, size)]
        return find_pattern(self, rng.normal(size=size), np.ones(size), sites, dense, 1e-7, rng)


def assert_same_edges(pattern, graph):
    """Random buckets may leave a false edge, which costs only time. None may be missed."""
    found = graphs.undirected(pattern.edges, len(pattern.sparse))
    true = graph[pattern.sparse][:, pattern.sparse]
    assert (true > found).nnz == 0
    assert found.nnz <= 1.001 * true.nnz


@pytest.mark.parametrize(
    ("size", "edges"),
    [
        *list(GRAPHS.values())[1:-2],
        (20_000, band(20_000, 0)),
        (6000, band(6000, 2)),
        (3000, band(3000, 25)),
        (4900, grid(70)),
        (3040, crossed(3000, 40)),
        (5000, tree(5000, 70)),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_probing_finds_every_edge(size, edges):
    gradient = Quadratic(edges, size)
    pattern = gradient.pattern()
    assert_same_edges(pattern, gradient.graph)
    assert (len(pattern.dense), len(pattern.summed)) == (0, 0)
    assert gradient.calls < min(size, 3000) + 100  # about one for each coordinate at worst


@pytest.mark.parametrize("size", [300, 3000])
def test_what_touches_everything_goes_to_the_dense_block(size):
    busy = [(i, j) for i in (5, 17) for j in range(size)]
    gradient = Quadratic(np.hstack([band(size, 1), np.transpose(busy)]), size)
    pattern = gradient.pattern(dense=[40])
    assert pattern.dense.tolist() == [5, 17, 40]
    assert_same_edges(pattern, gradient.graph)


@pytest.mark.parametrize("side", [15, 50])
def test_a_sum_over_a_site_does_not_hide_the_pattern(side):
    size = side * side
    gradient = Quadratic(grid(side), size, centred=slice(30, size - 20))
    pattern = gradient.pattern()
    assert pattern.sparse[pattern.summed[0]].tolist() == list(range(30, size - 20))
    assert_same_edges(pattern, gradient.graph)


@pytest.mark.parametrize("size", [800, 20_000])
def test_a_dense_pattern_is_refused_after_few_gradients(size):
    calls, rng = [], np.random.default_rng(0)

    def of_a_walk_in_its_steps(points):
        calls.append(len(points))
        return points.cumsum(1)[:, ::-1].cumsum(1)[:, ::-1]

    start = np.zeros(size), np.ones(size), [slice(0, size)], [], 1e-16, rng
    with pytest.raises(TooDense, match=r"[\d,]+ .*the limit is"):
        Structure.of(find_pattern(of_a_walk_in_its_steps, *start))
    assert sum(calls) < 3000


def test_couplings_that_fade_all_count_in_a_small_field():
    matrix = 0.05 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    rng, sites = np.random.default_rng(0), [slice(0, 20)]
    pattern = find_pattern(lambda x: x @ matrix, np.zeros(20), np.ones(20), sites, (), 1e-7, rng)
    assert Structure.of(pattern).num_entries >= 20 * 21 / 2
