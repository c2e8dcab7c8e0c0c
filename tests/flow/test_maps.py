"""The paper's maps: their inverses, Jacobians and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from numpyro_frflow.flow.maps import PlanarMap, RadialMap, ShearMap, TriangularMap
from numpyro_frflow.flow.transforms import Bijector

DIM = 4
SHAPES = {
    "planar": (PlanarMap, [(DIM,), (DIM,), ()]),
    "radial": (RadialMap, [(DIM,), (), ()]),
    "triangular": (TriangularMap, [(DIM, DIM - 1), (DIM,)] * 2),
    "narrow triangular": (TriangularMap, [(DIM, 2), (DIM,)] * 2),
    "shear": (ShearMap, [(DIM, 3, 3)]),
}
every_map = pytest.mark.parametrize("kind", [*SHAPES, "composition"])
seeds = st.integers(0, 2**32 - 1)


def random_map(kind, rng, spread=1.0):
    if kind == "composition":
        frame = np.eye(DIM) + 0.2 * rng.normal(size=(DIM, DIM))
        maps = tuple(random_map(part, rng, 0.2) for part in SHAPES)
        return Bijector(rng.normal(size=DIM), frame, np.linalg.slogdet(frame)[1], maps)
    cls, shapes = SHAPES[kind]
    spread *= 0.5 if cls in (TriangularMap, ShearMap) else 1.5
    return cls(*(np.array(spread * rng.normal(size=shape)) for shape in shapes))


@jax.jit
def by_autodiff(layer, u, cotangent, weight):
    def objective(layer, u):
        x, log_det = layer.forward(u)
        return cotangent @ x + weight * log_det

    return jax.jacfwd(lambda u: layer.forward(u)[0])(u), jax.grad(objective, (0, 1))(layer, u)


@every_map
@given(seeds)
def test_a_map_inverts(kind, seed):
    rng = np.random.default_rng(seed)
    layer, u = random_map(kind, rng), rng.normal(size=(3, 5, DIM))
    np.testing.assert_allclose(layer.inverse(layer.forward(u)[0]), u, atol=1e-7)


@every_map
@given(seeds)
def test_the_log_determinant_and_the_pullback_match_autodiff(kind, seed):
    rng = np.random.default_rng(seed)
    layer = random_map(kind, rng)
    u, cotangent = rng.normal(size=(2, DIM))
    weight = np.array(rng.normal())
    with jax.enable_x64():
        jacobian, (d_layer, d_u) = jax.device_get(by_autodiff(layer, u, cotangent, weight))
    np.testing.assert_allclose(layer.forward(u)[1], np.linalg.slogdet(jacobian)[1], atol=1e-8)
    expected = d_u, d_layer.maps if kind == "composition" else d_layer
    found = layer.pullback(u, cotangent, weight)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), found, expected)


def test_the_planar_inverse_has_the_right_derivative(x64):
    rng = np.random.default_rng(0)
    layer = random_map("planar", rng)
    round_trip = jax.jit(jax.jacfwd(lambda x: layer.forward(layer.inverse(x))[0]))
    np.testing.assert_allclose(round_trip(jnp.ones(DIM)), np.eye(DIM), atol=1e-7)
