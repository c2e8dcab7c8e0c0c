"""Models made to defeat a Gaussian fit, with the truth from a closed form, a grid or exact draws.

Every entry returns `(model, reference)`, where `reference` is as in `posteriors.py`.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample
from scipy import stats

from . import problems
from .posteriors import flat
from .truth import of_draws, of_law, on_grid


def exact_noise(*shape):
    """For a truth by simulation, whose quantiles are then within 0.003 probits."""
    return np.random.default_rng(0).standard_normal((*shape, 1_000_000))


def funnel(dim, scale):
    def model():
        v = sample("v", dist.Normal(0, scale))
        sample("x", dist.Normal(0, jnp.exp(v / 2)).expand([dim - 1]))

    v, z = exact_noise(2)
    return model, {"v": of_law(stats.norm(0, scale)), "x": of_draws(np.exp(scale * v / 2) * z)}


def student(dim, df):
    def model():
        sample("x", dist.StudentT(df).expand([dim]))

    return model, {"x": of_law(stats.t(df))}


def joint_student(dim, df):
    def model():
        sample("x", dist.MultivariateStudentT(df, jnp.zeros(dim), jnp.eye(dim)))

    return model, {"x": of_law(stats.t(df))}


def log_normal(scale):
    def model():
        sample("x", dist.LogNormal(0, scale))

    return model, {"x": of_law(stats.lognorm(scale))}


def banana(dim, width):
    def model():
        a = sample("a", dist.Normal().expand([dim // 2]))
        sample("b", dist.Normal(a**2, width))

    a, z = exact_noise(2)
    return model, {"a": of_law(stats.norm()), "b": of_draws(a**2 + width * z)}


def wave(width):
    def model():
        sample("b", dist.Normal(jnp.sin(3 * sample("a", dist.Normal())), width))

    a, z = exact_noise(2)
    return model, {"a": of_law(stats.norm()), "b": of_draws(np.sin(3 * a) + width * z)}


def modes(dim, centres, weights, scales, prior_scale):
    """A mixture likelihood along the first axis, under a wide prior."""
    centres, weights, scales = map(np.array, (centres, weights, scales))

    def model():
        x = sample("x", dist.Normal(0, prior_scale))
        sample("rest", dist.Normal().expand([dim]))
        mixture = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centres, scales))
        factor("likelihood", mixture.log_prob(x))

    x = np.linspace(centres.min() - 12, centres.max() + 12, 200_001)
    density = stats.norm.pdf(x[:, None], centres, scales) @ weights + 1e-300
    return model, {"x": on_grid(x, np.log(density) + stats.norm.logpdf(x, 0, prior_scale))}


def signs(dim):
    """2 ** dim modes."""

    def model():
        x = sample("x", dist.Normal(0, 2).expand([dim]))
        sample("y", dist.Normal(x**2, 0.3), obs=jnp.full(dim, 4.0))

    x = np.linspace(-5, 5, 100_001)
    return model, {"x": on_grid(x, stats.norm.logpdf(x, 0, 2) + stats.norm.logpdf(4, x**2, 0.3))}


def shell(dim, width):
    def model():
        x = sample("x", dist.Normal(0, 5).expand([dim]))
        sample("radius", dist.Normal(jnp.linalg.norm(x), width), obs=3.0)

    x, rest = np.linspace(-4, 4, 2001)[:, None], np.linspace(0.001, 3.999, 2000)
    r = np.hypot(x, rest)
    log_density = (dim - 2) * np.log(rest) - r**2 / 50 + stats.norm.logpdf(r, 3, width)
    return model, {"x": on_grid(x, log_density)}


def product():
    """Only a * b is identified."""

    def model():
        a, b = sample("a", dist.Normal(1, 2)), sample("b", dist.Normal(0, 2))
        sample("y", dist.Normal(a * b, 0.2), obs=1.0)

    a, b = np.meshgrid(*[np.linspace(-10, 10, 2001)] * 2)
    density = -((a - 1) ** 2 + b**2) / 8 + stats.norm.logpdf(1, a * b, 0.2)
    return model, {"a": on_grid(a, density), "b": on_grid(b, density)}


def wall():
    """The density drops to zero at a bound that the support does not declare."""

    def model():
        x = sample("x", dist.Normal())
        factor("bound", jnp.where(x > 0.5, 0.0, -jnp.inf))

    return model, {"x": of_law(stats.truncnorm(0.5, np.inf))}


def skewed(dim):
    def model():
        x = flat("x", (dim,))
        factor("gumbel", dist.Gumbel().log_prob(x).sum())

    return model, {"x": of_law(stats.gumbel_r())}


def plane(name):
    model, density = problems.PLANE[name]
    log_density = density(problems.GRID)
    return model, {f"x[{i + 1}]": on_grid(problems.GRID[..., i], log_density) for i in range(2)}


HARD = {
    "funnel_3d": lambda: funnel(3, 1.0),
    "funnel_10d": lambda: funnel(10, 3.0),
    "funnel_50d": lambda: funnel(50, 1.0),
    "funnel_400d": lambda: funnel(400, 1.0),
    "student_2.2": lambda: student(1, 2.2),
    "student_3": lambda: student(4, 3.0),
    "student_6": lambda: student(30, 6.0),
    "joint_student": lambda: joint_student(20, 5.0),
    "log_normal_2": lambda: log_normal(2.0),
    "banana": lambda: banana(2, 0.5),
    "thin_banana": lambda: banana(2, 0.02),
    "bananas_16d": lambda: banana(16, 0.3),
    "wave": lambda: wave(0.05),
    "far_modes": lambda: modes(2, [-30.0, 40.0], [0.7, 0.3], [1.0, 1.0], 50),
    "far_modes_40d": lambda: modes(40, [-30.0, 40.0], [0.7, 0.3], [1.0, 1.0], 50),
    "uneven_modes": lambda: modes(1, [-8.0, 0.0, 9.0], [0.1, 0.8, 0.1], [0.5, 2.0, 0.5], 10),
    "signs_3d": lambda: signs(3),
    "signs_10d": lambda: signs(10),
    "circle": lambda: shell(2, 0.05),
    "shell_8d": lambda: shell(8, 0.1),
    "product": product,
    "wall": wall,
    "skewed_60d": lambda: skewed(60),
    "four_modes": lambda: plane("four_modes"),
    "range": lambda: plane("range"),
}
