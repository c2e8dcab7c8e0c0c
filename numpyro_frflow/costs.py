"""One account of what the parts of a fit cost, by which it weighs one way against another.

All are in the seconds of a nominal machine with two cores. No clock is read, so the same key gives
the same draws. Each figure is a measured one, and is good to a factor of about two.
"""

from __future__ import annotations

import math

from .target import Target

COMPILING = 0.3  # one of the package's own loops
BEFORE_CHAINS = 2 * COMPILING + 0.5  # their two loops, and the usual learning of a geometry
_XLA_RATE, _VECTOR_RATE = 3e9, 2e10  # of `Target.work`, in a second
_CALL = 3e-4  # of a compiled function, with the NumPy around it
_STEP, _STEP_FOR_EACH_RANK = 1.5e-9, 1e-10  # for each coordinate of a chain, in compiled code
_CENTRED_STEP = 3.5e-9  # likewise, for each effect under a centring
_TRANSITION = 7e-8  # for each coordinate of a chain, in its noise and its copies
_BFGS_STEP, _BFGS_ENTRY = 2e-6, 7e-9  # of one descent, and for each entry of its inverse Hessian
_CENTRING = 2e-8  # for each coordinate of a draw, in the objective and its gradient
_METRIC, _METRIC_FOR_EACH_RANK = 2e-8, 5e-10  # likewise
# Of a proposal: for itself, for each coordinate, and for each entry of a dense scale factor.
_PROPOSAL, _PROPOSED_COORDINATE, _WHITENING = 3e-6, 1e-7, 8e-11
_NESTED_POINT, _NESTED_COORDINATE = 1.5e-5, 7e-8  # of the algebra around a gradient
_VALUE = 0.4  # of a gradient
_DENSE_STEP = 4e-10  # times d^3, in the products and factors of a step of the flow
_EIGENVALUES = 2.5e-9  # times d^3, with the products around them


def of_gradients(target: Target, count: float = 1) -> float:
    """The cost of the model at so many points."""
    return count * target.work / (_XLA_RATE if target.lanes == 1 else _VECTOR_RATE)


def of_chains(target: Target, rank: int, count: int, length: float, steps: float) -> float:
    """The cost of `count` chains of that length, with so many steps in each transition.

    Under a solver it counts as infinite, since the model's own is unknown.
    """
    if target.has_solver:
        return math.inf
    step = of_gradients(target) + of_geometry(target.dim, rank)
    return length * (_CALL + count * (steps * step + target.dim * _TRANSITION))


def of_geometry(dim: int, rank: int, effects: int = 0) -> float:
    """The cost of one step of one chain, beyond the model's gradient."""
    return dim * (_STEP + rank * _STEP_FOR_EACH_RANK) + effects * _CENTRED_STEP


def of_dense_step(target: Target) -> float:
    """The cost of one step of the flow with a full covariance, on 4 d nodes."""
    return of_gradients(target, 4 * target.dim) + target.dim**3 * _DENSE_STEP


def of_proposals(target: Target, count: float, dense_components: int) -> float:
    """The cost of so many weighted draws, from a mixture with so many dense components."""
    algebra = _PROPOSED_COORDINATE + dense_components * target.dim * _WHITENING
    return of_gradients(target, _VALUE * count) + count * (_PROPOSAL + target.dim * algebra)


def of_nesting(target: Target, gradients: float, values: float) -> float:
    """The cost of so many evaluations in a nested fit."""
    each = of_gradients(target) + _NESTED_POINT + target.dim * _NESTED_COORDINATE
    return (gradients + _VALUE * values) * each


def of_bfgs(target: Target, steps: int) -> float:
    """The cost of so many steps of one descent in a batch."""
    return steps * (of_gradients(target) + _BFGS_STEP + target.dim**2 * _BFGS_ENTRY)


def of_metric(num_draws: int, dim: int, rank: int) -> float:
    """The cost of learning a metric of that rank."""
    return num_draws * dim * (_METRIC + rank * _METRIC_FOR_EACH_RANK) + rank**3 * _EIGENVALUES


def of_centring(num_draws: int, dim: int, is_dense: bool) -> float:
    """The cost of one iteration in the learning of a centring."""
    return 2 * _CALL + num_draws * dim * _CENTRING + is_dense * dim**3 * _EIGENVALUES
