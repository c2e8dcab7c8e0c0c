"""Refuse what cannot fit in this machine's memory, before it is allocated."""

from __future__ import annotations

import os
from collections.abc import Mapping

from .flow.quadrature import check_size, default_quadrature
from .options import Options

_FLOAT64 = 8  # bytes; the flow runs in it whatever the model's precision
_MATRICES = 32  # of d by d for each component, which a dense step and its starts hold at once
_NODE_COPIES = 6  # of the nodes' values, which a step holds at once
_DRAW_COPIES = 3  # as proposals, as points and as sites
_SITE_COPIES = 2  # the fit's own, and the result's, which the user may change
_ASSUMED_MEMORY = 32 * 10**9  # where the system does not say
_GB = 1e9


def check_memory(options: Options, dim: int, itemsize: int) -> None:
    """Raise `ValueError` with the option to change. One coordinate of a draw takes `itemsize`."""
    family = options.family(dim)
    count = 2 if isinstance(options.num_components, str) else max(2, options.num_components)
    if family.is_complete:
        require_memory(
            _FLOAT64 * _MATRICES * count * dim * dim,
            f'covariance="full" at d = {dim:,}',
            'Use covariance="low_rank", with estimator, quadrature and transform at "auto".',
        )
    if not family.has_own_nodes:
        _check_nodes(options, dim, count)
    require_memory(
        _DRAW_COPIES * itemsize * options.num_samples * dim,
        f"num_samples={options.num_samples:,} at d = {dim:,}",
        "Lower num_samples.",
    )


def check_sites_memory(sizes: Mapping[str, int], itemsize: int) -> None:
    """Raise `ValueError` if the sites' draws do not fit. Those of one number take `itemsize`."""
    largest = max(sizes, key=sizes.__getitem__)
    require_memory(
        _SITE_COPIES * itemsize * sum(sizes.values()),
        f"The result, whose site '{largest}' has {sizes[largest]:,} numbers in each draw,",
        "Keep only some sites with var_names=[...], or lower num_samples.",
    )


def _check_nodes(options: Options, dim: int, count: int) -> None:
    estimator = "gradient" if options.estimator == "auto" else options.estimator
    quadrature = options.quadrature
    if isinstance(quadrature, str):
        quadrature = default_quadrature(estimator, dim, fine=True)
    check_size(quadrature, dim)
    width = max(dim**2 if estimator == "hessian" else dim, count * dim)
    require_memory(
        _FLOAT64 * _NODE_COPIES * count * quadrature.size(dim) * width,
        f"{count} components on {quadrature} with estimator={estimator!r} at d = {dim:,}",
        'Use fewer components, or quadrature and estimator "auto".',
    )


def require_memory(needed: int, what: str, remedy: str) -> None:
    """Raise `ValueError` if this machine has fewer bytes."""
    try:
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows
        available = _ASSUMED_MEMORY
    if needed > available:
        raise ValueError(
            f"{what} needs about {needed / _GB:,.0f} GB of memory, and this machine has "
            f"{available / _GB:,.0f} GB. {remedy}"
        )
