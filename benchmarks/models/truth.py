"""What is known of a marginal posterior: from a closed form, a grid or reference draws."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

LEVELS = np.array([0.025, 0.5, 0.975])
HUGE_KURTOSIS = 50  # the log sd of 4,000 exact draws then has a standard error over 0.055


class Truth(NamedTuple):
    """Of a scalar or a whole site. The moments are None where draws cannot be expected to match."""

    mean: Any = None
    sd: Any = None
    quantiles: Any = None  # at LEVELS, along the first axis


def _with_moments(quantiles, mean, sd, kurtosis):
    return (
        Truth(mean, sd, quantiles)
        if np.all(kurtosis < HUGE_KURTOSIS)
        else Truth(None, None, quantiles)
    )


def of_law(law):
    """A frozen SciPy distribution."""
    mean, variance, excess = law.stats("mvk")
    quantiles = np.array([law.ppf(level) for level in LEVELS])
    return _with_moments(quantiles, mean, np.sqrt(variance), 3 + excess)


def of_draws(draws):
    kurtosis = stats.kurtosis(draws, fisher=False)
    return _with_moments(np.quantile(draws, LEVELS, axis=0), draws.mean(0), draws.std(0), kurtosis)


def on_grid(x, log_density):
    """`x` has the scalar's value at each point of a regular grid in any number of dimensions."""
    x, log_density = (a.ravel() for a in np.broadcast_arrays(x, log_density))
    values, places = np.unique(x, return_inverse=True)
    masses = np.bincount(places, np.exp(log_density - log_density.max()))
    masses /= masses.sum()
    mean = masses @ values
    variance, fourth = (masses @ (values - mean) ** power for power in (2, 4))
    quantiles = np.interp(LEVELS, masses.cumsum() - masses / 2, values)
    return _with_moments(quantiles, mean, np.sqrt(variance), fourth / variance**2)


def of_mixture(weights, law):
    """Quantiles only. The parameters of `law` have the components along their first axis."""

    def quantile(level):
        ends = law.ppf(level)
        low, high = ends.min(0), ends.max(0)
        for _ in range(60):
            middle = (low + high) / 2
            is_below = weights @ law.cdf(middle) < level
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return middle

    return Truth(quantiles=np.array([quantile(level) for level in LEVELS]))


def on_plane(log_density, reach=30.0, size=500):
    """A grid that has closed in on the mass of `log_density(a, b)`: a, b and the log density."""
    a = b = np.linspace(-reach, reach, size)
    for _ in range(3):
        with np.errstate(all="ignore"):
            found = np.nan_to_num(log_density(a[:, None], b[None, :]), nan=-np.inf, posinf=-np.inf)
        grid, has_mass = (a[:, None], b[None, :], found), found > found.max() - 16
        a, b = (
            np.linspace(x[kept].min() - 2 * (x[1] - x[0]), x[kept].max() + 2 * (x[1] - x[0]), size)
            for x, kept in ((a, has_mass.any(1)), (b, has_mass.any(0)))
        )
    return grid
