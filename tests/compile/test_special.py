"""The short special functions against mpmath's, and that they take the place of JAX's."""

import jax
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy import special

from numpyro_frflow.compile.jax_internals import operations
from numpyro_frflow.compile.program import Program
from numpyro_frflow.compile.special import betaln, hyp2f1

from ..support import target_of

pytestmark = pytest.mark.oldest_too
SIZES = 1e-9, 0.3, 1, 7.9, 8.1, 300, 1e7, 1e18


def test_its_values_and_slopes_keep_their_digits_at_any_size(x64):
    pairs = [(a, b) for a in SIZES for b in SIZES] + [(-0.3, 2.5), (-2.5, 20.25)]
    found = jax.vmap(jax.value_and_grad(betaln, (0, 1)))(*np.transpose(pairs))
    with mpmath.workdps(60):
        for (a, b), value, *slopes in zip(pairs, found[0], *found[1], strict=True):
            a, b = mpmath.mpf(a), mpmath.mpf(b)
            assert value == pytest.approx(float(mpmath.log(abs(mpmath.beta(a, b)))), 1e-13, 1e-13)
            for x, slope in zip((a, b), slopes, strict=True):  # in the log, as a fit sees them
                exact = x * (mpmath.digamma(x) - mpmath.digamma(a + b))
                assert float(x) * slope == pytest.approx(float(exact), 1e-11, 1e-11)


def test_a_program_holds_it_in_place_of_a_long_one_and_leaves_a_namesake_alone():
    def _betaln(a, b):
        return a - b

    program = Program.trace(lambda a: (special.betaln(a, 3.0), jax.jit(_betaln)(a, 3.0)), 2.0)
    assert len(operations(program.jaxpr)) < 150
    np.testing.assert_allclose(program(program.operands, 2.0), [-np.log(12), -1], 1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "mapped",
    [
        lambda f, x: jax.vmap(lambda a: f(a, x[0]))(x[1]),
        lambda f, x: jax.vmap(jax.jit(lambda a, b: f(a, b)), (0, 1))(x, x * x),
        lambda f, x: jax.vmap(f, (1, None))(x, 2.0),
        lambda f, x: jax.vmap(f, (0, None))(x, x[0]),
        lambda f, x: jax.vmap(f)(x, x[0]),
    ],
)
def test_under_a_vmap_it_pairs_the_same_elements(mapped):
    x = np.arange(1.0, 10).reshape(3, 3)
    program = Program.trace(lambda x: mapped(special.betaln, x), x)
    np.testing.assert_allclose(program(program.operands, x), mapped(special.betaln, x), 1e-5, 1e-5)


def test_the_hypergeometric_function_and_its_slopes(x64):
    cases = [
        (1.2, 0.6, 2.2, 0.0),
        (31.1, 30.5, 32.1, 0.6),
        (1.2, 1.6, 2.2, 0.85),
        (3, 1e-3, 0.2, 0.3),
    ]
    found = jax.vmap(jax.value_and_grad(hyp2f1, range(4)))(*np.transpose(cases))
    for case, value, *slopes in zip(cases, found[0], *found[1], strict=True):
        exact = [mpmath.diff(mpmath.hyp2f1, case, own) for own in np.eye(5, 4, -1, int).tolist()]
        np.testing.assert_allclose([value, *slopes], np.array(exact, float), 1e-9, 1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize("backend", ["vector", "xla"])
def test_a_model_gets_it_and_keeps_the_values_of_jax_where_the_series_fails(x64, backend):
    def log_density(z):
        return special.hyp2f1(z[0], z[1] + np.arange(3), 4.0, z[2] * np.array([0.1, 0.5, 1])).sum()

    def model():
        numpyro.factor("f", log_density(numpyro.sample("z", dist.Normal().expand([3]).mask(False))))

    points = np.array([[0.7, 1.1, 0.4], [-2.0, 1.1, 0.4], [0.7, 1.1, -0.6]])
    far = np.array([[0.7, 1.1, 0.999], [1.0, 2.0, 0.999], [2.3, 1.1, 0.999], [4.0, 0.3, 0.99]])
    target = target_of(model, backend=backend)
    np.testing.assert_allclose(-target(far, 0).value, jax.jit(jax.vmap(log_density))(far), 1e-9)
    values, gradients, _ = target(points, 1)
    expected = jax.jit(jax.vmap(jax.value_and_grad(log_density)))(points)
    np.testing.assert_allclose(-np.c_[values, gradients], np.column_stack(expected), 1e-9)
    program = Program.trace(log_density, points[0])
    assert any(own.is_scan for own in operations(program.jaxpr))
    assert not program.has_own_derivatives
