"""Whole programs against XLA, on each instruction set that this machine can run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from numpyro_frflow.compile.jax_internals import random_bits
from numpyro_frflow.compile.vector import Unsupported

from .random_programs import random_program
from .support import AARCH64, Traced, assert_as_xla

pytestmark = pytest.mark.oldest_too
RNG = np.random.default_rng(0)
EDGES = np.array([0, 1, -1, 2.5, -2.5, 1e300, np.inf, -np.inf, np.nan])


def normal(*shape):
    return RNG.normal(size=shape)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(24))
def test_a_random_program(seed):
    with jax.enable_x64(seed % 3 > 0):
        program = random_program(seed)
    program.assert_as_xla()
    assert "evaluate:" in AARCH64.assembly(program.translation(AARCH64).text)


def test_reductions_and_searches_meet_infinities_and_nan(x64):
    def function(x):
        reductions = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.sort
        running = lax.cumsum, lax.cummax, lax.cummin, lax.cumlogsumexp
        return [each(x) for each in (*reductions, jnp.argsort, *running)]

    assert_as_xla(function, RNG.choice(np.delete(EDGES, 5), (200, 3)))


def test_empty_axes(x64):
    def function(matrix, x):
        empty = x[:0]
        scanned = lax.scan(lambda total, row: (total + row, total), x[0], empty)
        joined = (
            jnp.concatenate([empty, x, empty]),
            jnp.pad(empty, 2),
            x.at[empty.astype(int)].add(1),
        )
        return empty.sum(), empty.prod(), matrix @ empty, x[empty.astype(int)], scanned, joined

    assert_as_xla(function, normal(5, 3), data=[np.zeros((4, 0))])


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64])
def test_no_index_strays_however_wild(x64, dtype):
    def function(shared, x, own):
        def use(index):
            reads = [x.at[index].get(mode=mode) for mode in ("clip", "fill", "promise_in_bounds")]
            writes = [x.at[index].add(1.0, mode=mode) for mode in ("clip", "drop")]
            window = lax.dynamic_slice(x, [index[0]], [3])
            return reads, writes, window, lax.dynamic_update_slice(x, -window, [index[1]])

        return use(shared), use(own)

    limits = np.iinfo(dtype)
    wild = np.array([limits.min, limits.max, limits.max - 1, 0, 0, 6, 7, 99], dtype)
    assert_as_xla(function, normal(20, 7), RNG.choice(wild, (20, 8)), data=[wild])


@pytest.mark.parametrize("dtype", [np.int8, np.uint16, np.int32, np.int64, np.uint64])
def test_integers_wrap_and_never_trap(x64, dtype):
    def function(a, b, x):
        shifts = lax.shift_left, lax.shift_right_arithmetic, lax.shift_right_logical
        pairs = lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.bitwise_xor, lax.lt
        casts = [a.astype(own) for own in (bool, np.int16, np.uint64, float)], x.astype(dtype)
        return [each(a, b) for each in (*pairs, *shifts)], -a, jnp.abs(a), jnp.sign(a), ~a, casts

    limits = np.iinfo(dtype)
    values = np.array([limits.min, limits.max, 0, 1, 3, 7, 64, ~dtype(0)], dtype)
    a, b = (own.ravel() for own in np.meshgrid(values, values))
    assert_as_xla(function, a, b, np.resize(EDGES, len(a)))


def test_a_matrix_that_is_not_positive_definite_has_a_factor_of_nan(x64):
    roots = normal(20, 3, 3)
    assert_as_xla(jnp.linalg.cholesky, roots @ roots.mT - 0.3 * np.eye(3))


def test_determinants_inverses_and_the_largest_entries(x64):
    assert_as_xla(
        lambda a: (jnp.linalg.slogdet(a), jnp.linalg.inv(a), lax.top_k(a, 2)), normal(9, 4, 4)
    )


def test_the_hash_of_random_numbers():
    seeds = RNG.integers(1 << 32, size=(20, 2), dtype=np.uint32)
    assert_as_xla(lambda seed: random_bits(seed, 7), seeds)


@pytest.mark.parametrize("size", [1, 2, 5, 32])
def test_eigenvalues_whether_spread_repeated_or_tiny(x64, size):
    spectra = np.stack([normal(size), RNG.integers(2, size=size), 10 ** RNG.uniform(-14, 0, size)])
    bases = np.linalg.qr(normal(3, size, size)).Q
    assert_as_xla(jnp.linalg.eigvalsh, bases * spectra[:, None] @ bases.mT, tolerance=1e-13)


@pytest.mark.thorough
@pytest.mark.parametrize("groups", [{}, {"feature_group_count": 2}, {"batch_group_count": 2}])
def test_a_convolution_and_its_gradient(x64, groups):
    def total(x, kernel):
        steps = (2, 1), [(1, 2), (-1, 0)], (1, 2), (2, 1)
        return jnp.sin(lax.conv_general_dilated(x, kernel, *steps, **groups)).sum()

    kernels = normal(3, 6, 4 // groups.get("feature_group_count", 1), 3, 2)
    assert_as_xla(jax.value_and_grad(total, (0, 1)), normal(3, 2, 4, 7, 5), kernels)


@pytest.mark.parametrize("shape", [(3000, 20), (320, 100), (70, 45), (13, 300), (40, 3)])
def test_a_regression_in_each_form_of_product(shape):
    def total(X, y, beta):
        return (jax.nn.softplus(X @ beta) - y * (X @ beta)).sum()

    data = normal(*shape), RNG.integers(2, size=shape[0])
    assert_as_xla(jax.value_and_grad(total, 2), normal(9, shape[1]), data=data)


def test_each_lane_leaves_a_loop_when_it_would_alone(x64):
    def collatz(n):
        def step(state):
            n, count = state
            return jnp.where(n % 2, 3 * n + 1, n // 2), count + 1

        return lax.while_loop(lambda state: state[0] != 1, step, (n, 0))[1]

    # A lane that does not take the branch would never leave the loop.
    found = Traced(lambda n: lax.cond(n > 0, collatz, lambda _: -1, n), [], [np.r_[-3:8, 27]])
    np.testing.assert_array_equal(found.in_lanes()[0], [-1] * 4 + [0, 1, 7, 2, 5, 8, 16, 111])


def test_the_rows_of_a_likelihood_need_no_memory_and_the_data_are_prepared_once():
    def total(X, group, y, beta):
        rate = X @ beta[:20] + beta[20:][group]
        return (y * rate - jnp.exp(rate) - lax.lgamma(y + 1)).sum()

    rows = 100_000
    data = np.zeros((rows, 20)), np.zeros(rows, int), np.zeros(rows)
    code = Traced(jax.value_and_grad(total, 3), data, [np.zeros((1, 50))]).translation()
    assert code.scratch_bytes[1] < rows
    assert "@lgamma" not in code.text[code.text.index("@evaluate") :]


def test_a_loop_updates_its_state_in_place():
    def fill(x):
        return lax.fori_loop(
            1, 5000, lambda i, path: path.at[i].set(x * path[i - 1]), jnp.ones(5000)
        )

    traced = Traced(fill, [], [np.array([0.999, -1.0])])
    traced.assert_as_xla()
    assert traced.translation().work < 50 * 5000


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.linalg.eigh(jnp.outer(x, x)), "eigenvectors"),
        (lambda x: jnp.abs(x + 1j), "complex"),
        (lambda x: x.astype(jnp.bfloat16) * 3, "bfloat16"),
        (lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), "pure_callback"),
        (lambda x: x.at[jnp.arange(2)].apply(jnp.sin), "applies a function"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(function, name):
    with pytest.raises(Unsupported, match=name):
        Traced(function, [], [normal(1, 3)]).translation()
