"""A whole fit: the density, its correction and the verdict."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController

from ..threads import shared
from .context import Context, Fit, Target
from .draws.correction import Draws
from .verdict.checks import Diagnostics, Problem, explain

_THREADED_DIM = 10
_MIN_ESS_FOR_EVIDENCE = 50


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@shared
def _blas_threads() -> contextlib.AbstractContextManager:
    """Each library with its number of threads from before any fit that is running."""
    libraries = _thread_pools().select(user_api="blas").lib_controllers
    return contextlib.nullcontext([(library, library.num_threads) for library in libraries])


@contextlib.contextmanager
def numerics(target: Target) -> Iterator[None]:
    """Non-finite values are ordinary here, and BLAS threads would only fight XLA's."""
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        # Finding the libraries takes longer than a small fit.
        if target.dim >= _THREADED_DIM or target.calls_lapack:
            # In some libraries the number is the thread's own, so every fit puts it back.
            for library, count in stack.enter_context(_blas_threads()):
                library.set_num_threads(1)
                stack.callback(library.set_num_threads, count)
        yield


def diagnose(
    context: Context, fit: Fit, draws: Draws, problems: list[Problem], evaluations: tuple[int, int]
) -> Diagnostics:
    proposals, moved = draws.proposals, draws.moved
    measurable = proposals.ess >= _MIN_ESS_FOR_EVIDENCE and not fit.runaway
    return Diagnostics(
        reliable=not problems,
        converged=bool(fit.converged),
        message=explain(problems),
        correction=draws.correction,
        num_components=fit.approximation.base.num_components,
        num_steps=len(context.history),
        num_gradient_evals=evaluations[0],
        num_density_evals=evaluations[1],
        elbo=proposals.elbo,
        log_evidence=proposals.log_evidence,
        log_evidence_se=proposals.log_evidence_se if measurable else math.inf,
        pareto_k=proposals.pareto_k,
        importance_ess=float(proposals.ess),
        num_proposals=len(proposals),
        mcmc_ess=math.nan if moved is None else float(moved.ess.min()),
        r_hat=math.nan if moved is None else float(moved.r_hat.max()),
        divergence_rate=math.nan if moved is None else float(moved.divergences.mean()),
        history=tuple(context.history),
        log_weights=np.log(proposals.raw_weights),
    )
