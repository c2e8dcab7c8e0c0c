"""Figures of a fit. Site names are drawn as plain text, whatever characters they hold."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..compile.guards import with_bounded_loops, with_small_lapack_calls
from ..flow.approximation import Approximation, with_noise
from ..flow.arrays import Array, mapped, take
from ..verdict.diagnostics import Diagnostics
from .comparison import draws_of
from .guide import draw_sites
from .labels import Labels
from .last_fit import FittedModel

_DRAWS = 40_000
_CONTOUR = "#08519c"
_MASSES = (0.99, 0.95, 0.8, 0.5, 0.2)
_NESTED_STAGES = "hubs", "knots"


def plot_diagnostics(diagnostics: Diagnostics, approximation: Approximation) -> Any:
    """The figure of `FRFlow.plot_diagnostics`."""
    import matplotlib.pyplot as plt

    figure, (path, components, weights) = plt.subplots(
        1, 3, figsize=(12, 3.6), layout="constrained"
    )
    _draw_flow(path, diagnostics)

    shares = np.sort(approximation.weights)[::-1]
    components.bar(np.arange(1, len(shares) + 1), shares)
    components.set(xlabel="component", ylabel="weight", title="The components")
    components.set_xlim(0, max(4, len(shares) + 1))
    components.xaxis.get_major_locator().set_params(integer=True)

    relative = (diagnostics.log_weights + np.log(diagnostics.num_proposals)) / np.log(10)
    weights.hist(np.clip(np.nan_to_num(relative, nan=-4.0), -4, None), bins=60, log=True)
    title = f"ESS {diagnostics.importance_ess:.0f} of {diagnostics.num_proposals}"
    weights.set(xlabel="log10(weight / mean weight)", ylabel="proposals")
    title += f", k = {diagnostics.pareto_k:.2f}" if np.isfinite(diagnostics.pareto_k) else ""
    use = "" if diagnostics.correction == "importance" else " (not used for the draws)"
    weights.set_title(f"The weights{use}\n{title}")
    verdict = "Reliable" if diagnostics.reliable else "Not reliable"
    figure.suptitle(f"{verdict} (correction: {diagnostics.correction})")
    return figure


def _draw_flow(ax: Any, diagnostics: Diagnostics) -> None:
    """The negative ELBO at each step, above its floor, which is minus the log evidence.

    A nested fit records that of the field at its best design point. It lacks the hyperparameters'
    entropy, and so has a floor of its own, the least that was found.
    """
    stages = [record.stage for record in diagnostics.history]
    potentials = np.array([record.free_energy for record in diagnostics.history])
    is_nested, is_finite = np.isin(stages, _NESTED_STAGES), np.isfinite(potentials)
    of_field, of_whole = (
        np.min(potentials, where=is_finite & own, initial=np.inf) for own in (is_nested, ~is_nested)
    )
    floor = -diagnostics.log_evidence if np.isfinite(diagnostics.log_evidence) else of_whole
    heights = np.maximum(potentials - np.where(is_nested, of_field, floor), 0)  # a step's is noisy
    colours: dict[str, str] = {}
    for stage, group in itertools.groupby(enumerate(stages), lambda pair: pair[1]):
        steps = [index for index, _ in group]
        label = None if stage in colours else stage
        colour = colours.setdefault(stage, f"C{len(colours)}")
        ax.plot(steps, heights[steps], ".-", color=colour, label=label, markersize=4)
    title = "The flow"
    kl = np.maximum(diagnostics.log_evidence - diagnostics.elbo, 0)
    if diagnostics.reliable and np.isfinite(kl):
        ax.plot(len(stages), kl, "k*", markersize=9, label="the fitted density")
        title += f"\nKL to the posterior: {kl:.2f} nats"
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set(xlabel="step", ylabel="negative ELBO above its floor, nats", title=title)
    ax.set_ylim(-0.02, max(1.0, ax.get_ylim()[1]))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)


def _scalar(
    name: str, shapes: Mapping[str, tuple[int, ...]], labels: Labels
) -> tuple[str, tuple[int, ...]]:
    """The site and index that a name stands for: by its labels, or else by position."""
    for site in (site for site in shapes if name.startswith(labels.variables[site])):
        for index in np.ndindex(shapes[site]):
            if labels.of_scalar(site, index) == name:
                return site, index
    match = None if name in shapes else re.fullmatch(r"(.*?)\[(.*)\]", name)
    site, places = (match[1], match[2].split(",")) if match else (name, [])
    site = {labels.variables[own]: own for own in shapes}.get(site, site)
    if site not in shapes:
        raise ValueError(f"'{name}' is not a site of the posterior; it has {list(shapes)}.")
    index = tuple(int(place) for place in places if place.strip().isdecimal())
    has_each_axis = len(index) == len(places) == len(shapes[site])
    if not has_each_axis or any(np.greater_equal(index, shapes[site])):
        example = labels.of_scalar(site, (0,) * len(shapes[site]))
        raise ValueError(
            f"Site '{site}' has shape {shapes[site]}; name one number, as in '{example}'."
        )
    return site, index


def plot_density(
    approximation: Approximation,
    fitted: FittedModel,
    labels: Labels,
    names: tuple[str, str],
    reference: Any,
    ax: Any,
) -> Any:
    """The axes of `FRFlow.plot_density`."""
    shapes = {name: fitted.shapes[name] for name in fitted.layout.posterior}
    scalars = [_scalar(name, shapes, labels) for name in names]

    def pick(values: Mapping[str, Any]) -> list[Array]:
        for site in {site for site, _ in scalars} - values.keys():
            raise ValueError(f"reference has no draws of '{site}'.")
        return [values[site][(..., *index)].reshape(-1) for site, index in scalars]

    def project(points: np.ndarray) -> np.ndarray:
        sites = mapped(
            with_bounded_loops(functools.partial(draw_sites, fitted.binding, fitted.layout))
        )
        keys = jax.random.split(jax.random.PRNGKey(0), len(points))
        columns = jax.jit(with_small_lapack_calls(lambda *rows: pick(sites(*rows))))(points, keys)
        return np.column_stack(columns).astype(float)

    shown = None
    if reference is not None:
        wanted = {site: shapes[site] for site, _ in scalars}
        shown = np.column_stack(pick(draws_of(reference, wanted, labels)))
    first, second = (labels.of_scalar(*own) for own in scalars)
    return _draw_density(approximation, project, (first, second), shown, ax)


def _draw_density(
    approximation: Approximation,
    project: Callable[[np.ndarray], np.ndarray],
    labels: tuple[str, str],
    reference: np.ndarray | None,
    ax: Any,
) -> Any:
    import matplotlib.pyplot as plt
    from scipy.ndimage import gaussian_filter

    ax = ax or plt.subplots(figsize=(5, 4.5), layout="constrained")[1]
    base, rng = approximation.base, np.random.default_rng(0)
    size = min(_DRAWS, max(2000, 10**8 // approximation.dim))
    labels_drawn = rng.choice(base.num_components, size, p=base.weights / base.weights.sum())
    noise = rng.standard_normal((size, base.dim))
    u = with_noise(approximation, base.place_each(labels_drawn, noise), rng.standard_normal)
    pairs = project(approximation.push(u))

    low, high = np.quantile(pairs, [0.001, 0.999], axis=0)
    bounds = np.c_[low - (high - low) / 8, high + (high - low) / 8]
    bounds = bounds.clip(pairs.min(0)[:, None], pairs.max(0)[:, None])  # keeps within the support
    counts, *edges = np.histogram2d(pairs[:, 0], pairs[:, 1], bins=100, range=bounds)
    density = gaussian_filter(counts, 2.0)
    ranked = np.sort(density, axis=None)[::-1]
    levels = ranked[np.searchsorted(ranked.cumsum(), np.multiply(_MASSES, ranked.sum()))]
    centres = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    # The shading is pale and lies under the draws, and the lines lie over them.
    levels = np.unique(levels)
    shades = plt.get_cmap("Blues")(np.linspace(0.1, 0.45, len(levels)))
    ax.contourf(*centres, density.T, [*levels, 1.001 * ranked[0]], colors=shades)
    ax.contour(*centres, density.T, levels, colors=_CONTOUR, linewidths=1.1, zorder=1.8)

    turn = np.linspace(0, 2 * np.pi, 100)
    legend = {"label": "components (1 sd)"}
    for label in np.flatnonzero(np.bincount(labels_drawn) >= 20):
        own = take(pairs, labels_drawn == label)
        variances, axes = np.linalg.eigh(np.cov(own.T))
        circle = np.c_[np.cos(turn), np.sin(turn)]
        ellipse = own.mean(0) + circle * np.abs(variances) ** 0.5 @ axes.T
        width = 0.5 + 1.5 * base.weights[label] / base.weights.max()
        ax.plot(*ellipse.T, "--", color="C1", linewidth=width, **legend)
        legend = {}
    if reference is not None:
        shown = reference[:: max(1, len(reference) // 400)]
        ax.plot(
            *shown.T,
            ".",
            color="black",
            markersize=3,
            markeredgewidth=0,
            alpha=0.6,
            zorder=1.5,
            label="reference draws",
        )
    ax.plot([], [], color=_CONTOUR, linewidth=1.1, label="fit (20% to 99% of its mass)")
    ax.use_sticky_edges = False
    ax.set_xlabel(labels[0], parse_math=False)
    ax.set_ylabel(labels[1], parse_math=False)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize="small")
    return ax
