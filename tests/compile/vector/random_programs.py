"""Random functions in JAX. `python -m tests.compile.vector.random_programs 0 1000` tries many."""

import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .support import Traced

# Empty, single, unrolled, blocked with a rest, and tiled with a rest.
SIDES, SIDE_SHARES = (0, 1, 2, 3, 5, 9, 19, 37), (0.02, 0.1, 0.2, 0.2, 0.14, 0.12, 0.08, 0.14)
MAX_SIZE, NUM_POINTS = 1500, 11
UNARY = (
    *(jnp.tanh, jnp.sin, jnp.abs, jnp.negative, jax.nn.sigmoid, jax.nn.softplus, lax.erf),
    lambda x: jnp.exp(jnp.tanh(x)),
    lambda x: jnp.log1p(x * x),
    lambda x: jnp.sqrt(1 + x**2),
    lambda x: lax.lgamma(2.5 + jnp.tanh(x)),
    lambda x: jnp.clip(x, -0.37, 0.81),
)
BINARY = (
    *(jnp.add, jnp.subtract, jnp.logaddexp),
    lambda x, y: x * jnp.tanh(y),
    lambda x, y: x / (1 + y * y),
    lambda x, y: jnp.maximum(x, y + 0.123),
    lambda x, y: jnp.where(x > y + 0.0123, x, 0.5 * y),
    lambda x, y: (1.5 + jnp.tanh(x)) ** jnp.tanh(y),
)


class Builder:
    """Draws each next operation as it is traced, from the arrays so far."""

    def __init__(self, rng, arrays, codes, depth=0, is_differentiated=False):
        self.rng, self.arrays, self.codes = rng, list(arrays), codes
        self.depth, self.is_differentiated = depth, is_differentiated

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def array(self):
        """Recent ones are likelier, so that chains grow long."""
        return self.arrays[-min(self.rng.geometric(0.3), len(self.arrays))]

    def shaped(self, shape):
        """One of the arrays, cut or repeated to that shape."""
        fitting = [own for own in self.arrays if own.shape == tuple(shape)]
        if fitting and self.rng.random() < 0.7:
            return self.pick(fitting)
        x = self.array()
        if not x.size:
            return jnp.full(shape, 0.3)
        own = tuple(n if self.rng.random() < 0.75 else 1 for n in shape)
        return jnp.broadcast_to(jnp.resize(x, own), shape)

    def indices(self, shape, size):
        """From the data or from a point, repeated, and some of them out of range."""
        if self.rng.random() < 0.6:
            return jnp.resize(self.codes, shape) % (size + 4) - 2
        return jnp.floor(
            (size / 2 + 1) * (1 + jnp.sin(7 * self.shaped(shape) + 0.4)) - 1.13
        ).astype(int)

    def run(self, count):
        steps = [name for name in dir(self) if name.startswith("by_")]
        steps += ["by_map", "by_pair"] * 4
        for _ in range(count):
            x, step = self.array(), self.pick(steps)
            if x.ndim == 0 and step not in ("by_map", "by_pair", "by_cond", "by_while"):
                x = self.shaped(random_shape(self.rng, 1))
            axis = self.rng.integers(max(x.ndim, 1))
            found = getattr(self, step)(x, int(axis))
            if found.size <= MAX_SIZE and found.ndim <= 4:
                self.arrays.append(found)
        return self

    def nested(self, seed, *arrays):
        rng, known = np.random.default_rng(seed), [*self.arrays, *arrays]
        count = 3 if self.depth < 2 else 0
        return Builder(rng, known, self.codes, self.depth + 1, self.is_differentiated).run(count)

    def by_map(self, x, _):
        return self.pick(UNARY)(x)

    def by_pair(self, x, _):
        return self.pick(BINARY)(*(x, self.shaped(x.shape))[:: self.pick((1, -1))])

    def by_broadcast(self, x, axis):
        shape = (*x.shape[:axis], self.pick(SIDES), *x.shape[axis:])
        return jnp.expand_dims(x, axis) + self.shaped(shape) if x.size < 200 else x

    def by_view(self, x, axis):
        start, step = self.rng.integers(3), self.pick((1, 1, 2, -1, -2))
        return self.pick(
            (
                lambda: x.transpose(self.rng.permutation(x.ndim)),
                lambda: x.reshape(self.rng.permutation(x.shape)),
                lambda: x.ravel(),
                lambda: x[(slice(None),) * axis + (slice(start, None, step),)],
                lambda: jnp.tile(x, (2,) * x.ndim),
            )
        )()

    def by_joining(self, x, axis):
        other = (*x.shape[:axis], self.pick(SIDES), *x.shape[axis + 1 :])
        padding = [
            (self.rng.integers(-1, 3) if n else 0, self.rng.integers(3), self.rng.integers(2))
            for n in x.shape
        ]
        return self.pick(
            (
                lambda: jnp.concatenate([x, self.shaped(other), x], axis),
                lambda: jnp.stack([x, self.shaped(x.shape)], axis),
                lambda: lax.pad(x, self.pick((0.0, self.shaped(()))), padding),
            )
        )()

    def by_reduction(self, x, axis):
        axes = tuple(a for a in range(x.ndim) if a == axis or self.rng.random() < 0.3)
        keepdims = self.pick((True, False))
        return self.pick(
            (
                lambda: x.sum(axes, keepdims=keepdims),
                lambda: x - x.sum(axes, keepdims=True) / 7,
                lambda: x.max(axes, keepdims=keepdims, initial=-2.0),
                lambda: jnp.tanh(x).prod(axis, keepdims=keepdims),
                lambda: jax.nn.log_softmax(x, axis) if x.size else x,
                lambda: (x > 0.21).any(axes) * 1.0,
                lambda: lax.cumsum(x, axis, keepdims),
                lambda: lax.cumlogsumexp(x, axis, keepdims) if x.size else x,
            )
        )()

    def by_order(self, x, axis):
        if not 0 < x.shape[axis] <= 37:
            return x
        keys = jnp.floor(3 * x + 0.321)  # with ties, which rounding cannot break
        order = jnp.take_along_axis(x, jnp.argsort(keys, axis), axis)
        return self.pick((order, 1.0 * keys.argmax(axis), 1.0 * keys.argmin(axis)))

    def by_gather(self, x, axis):
        if not x.size:
            return x
        size, mode = x.shape[axis], self.pick(("clip", "fill", "promise_in_bounds"))
        index = (slice(None),) * axis + (self.indices(random_shape(self.rng, 0)[:2], size),)
        options = {"mode": mode, "fill_value": 0.7} if mode == "fill" else {"mode": mode}
        return self.pick(
            (
                lambda: x.at[index].get(**options),
                lambda: x.at[tuple(self.indices((9,), n) for n in x.shape[:2])].get(**options),
                lambda: jnp.take_along_axis(x, self.indices(x.shape, size), axis, mode="clip"),
                lambda: lax.dynamic_slice_in_dim(x, self.indices((), size), (size + 1) // 2, axis),
            )
        )()

    def by_scatter(self, x, axis):
        if not x.size:
            return x
        size, mode = x.shape[axis], self.pick(("clip", "drop"))
        many, one = (
            (slice(None),) * axis + (self.indices(s, size),) for s in ((self.pick(SIDES),), ())
        )
        values = self.shaped(x[many].shape)
        window = self.shaped([(n + 1) // 2 for n in x.shape])
        return self.pick(
            (
                lambda: x.at[many].add(values, mode=mode),
                lambda: jnp.zeros_like(x).at[many].add(values, mode=mode),
                lambda: x.at[many].max(values + 0.0321, mode=mode),
                lambda: x.at[one].set(self.shaped(x[one].shape), mode=mode),
                lambda: lax.dynamic_update_slice(x, window, [self.indices((), n) for n in x.shape]),
            )
        )()

    def by_product(self, x, axis):
        size, wide = x.shape[axis], self.pick(SIDES)
        if x.ndim > 1 and axis and self.rng.random() < 0.4:
            other = self.shaped((size, x.shape[0], wide))
            return jnp.tanh(lax.dot_general(x, other, (((axis,), (0,)), ((0,), (1,)))) / 4)
        other = self.shaped(self.pick(((size,), (size, wide))) if size < 80 else (size,))
        pair = (x, other, (axis, 0)) if self.rng.random() < 0.5 else (other, x, (0, axis))
        return jnp.tanh(jnp.tensordot(*pair) / 4)

    def by_tall_product(self, *_):
        matrix = self.shaped((self.pick((272, 283)), self.pick((12, 19, 37))))
        rows = jnp.tanh(matrix @ self.shaped(matrix.shape[1:]) / 4)
        return self.pick((rows, jnp.tanh(rows @ matrix / 16)))

    def by_convolution(self, x, _):
        mode = self.pick(("full", "same", "valid"))
        return jnp.convolve(x.ravel()[:37], self.shaped((3,)), mode) if x.size else x

    def by_algebra(self, *_):
        batch, size = self.pick(((), (), (2,))), self.pick((1, 2, 3, 5))
        roots, right = (
            jnp.tanh(self.shaped((*batch, size, size))),
            self.shaped((*batch, size, size)),
        )
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        options = {name: self.pick((True, False)) for name in names}
        return self.pick(
            (
                lambda: jnp.linalg.cholesky(roots @ roots.mT + jnp.eye(size)),
                lambda: lax.linalg.triangular_solve(roots + 3 * jnp.eye(size), right, **options),
                lambda: jnp.linalg.solve(roots + 6 * jnp.eye(size)[::-1], right),
            )
        )()

    def by_scan(self, x, _):
        seed, first = self.rng.integers(1 << 30), (self.array(), self.array())

        def step(carry, row):
            inner = self.nested(seed, row, *carry)
            moved = [
                inner.pick((own, own[::-1] if own.ndim else own, jnp.tanh(inner.shaped(own.shape))))
                for own in carry
            ]
            return tuple(moved), inner.array()

        if self.depth > 1 or len(x) > 37:
            return x
        last, rows = lax.scan(step, first, x, reverse=self.pick((True, False)))
        self.arrays += last
        return rows

    def by_updates(self, x, axis):
        """A loop that writes into its own state, which is then done in place."""
        if not 0 < x.shape[axis] <= 37:
            return x
        before, lag, turn = (slice(None),) * axis, self.rng.integers(3), self.pick((1, 1, -1))

        def step(i, pair):
            state, total = pair
            moved = state.at[(*before, i)].set(jnp.sin(state[(*before, i - lag)]) + total)
            return moved[::turn], jnp.tanh(total + (state if lag else moved)[(*before, i)].sum())

        return lax.fori_loop(0, x.shape[axis], step, (x, jnp.zeros(())))[0]

    def by_cond(self, x, _):
        def branch(seed):
            return lambda x: self.nested(seed, x).shaped(x.shape)

        seeds = self.rng.integers(1 << 30, size=self.pick((2, 3)))
        return lax.switch(self.indices((), len(seeds)), [branch(seed) for seed in seeds], x)

    def by_while(self, x, _):
        seed, stop = self.rng.integers(1 << 30), self.indices((), 4)

        def step(state):
            return state[0] + 1, jnp.tanh(self.nested(seed, state[1]).shaped(x.shape) + state[1])

        if self.is_differentiated:
            return x
        return lax.while_loop(lambda state: state[0] < stop, step, (0, x))[1]


def random_shape(rng, least_rank):
    shape = tuple(rng.choice(SIDES, rng.integers(least_rank, 4), p=SIDE_SHARES).tolist())
    return shape if np.prod(shape) <= MAX_SIZE else shape[:2]


def random_program(seed):
    """A `Traced` function of data and of a point. For an odd seed it gives a gradient."""
    rng, is_differentiated = np.random.default_rng(seed), seed % 2
    data = [rng.integers(50, size=41), *(rng.normal(size=random_shape(rng, 0)) for _ in range(2))]
    points = [rng.normal(size=(NUM_POINTS, *random_shape(rng, 1))) for _ in range(2)]

    def outputs(codes, *arrays):
        own = np.random.default_rng([seed, 1])
        return (
            Builder(own, arrays, codes, 0, is_differentiated).run(own.integers(4, 20)).arrays[-3:]
        )

    def total(*arguments):
        return sum(jnp.sin(own).sum() for own in outputs(*arguments))

    return Traced(jax.value_and_grad(total, (3, 4)) if is_differentiated else outputs, data, points)


def main(start, stop):
    failed, equations = [], 0
    for seed in range(start, stop):
        with jax.enable_x64(seed % 3 > 0):
            program = random_program(seed)
        equations += len(program.jaxpr.eqns)
        try:
            program.assert_as_xla()
        except Exception:
            failed.append(seed)
            print(seed, traceback.format_exc(limit=-2), flush=True)
        if seed % 100 == 0:
            jax.clear_caches()
    print(f"{stop - start} programs of {equations} equations; these failed: {failed}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
