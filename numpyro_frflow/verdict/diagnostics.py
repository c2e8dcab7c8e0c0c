"""The verdict on a fit, with its figures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ..fit.history import Record
from ..flow.approximation import Transform
from ..flow.arrays import Array
from ..importance.bridge import Estimate
from ..nested.transform import Nesting
from ..target import EvaluationCounter, Stage, Target
from .checks import Problem, remedy
from .inspection import Inspection

_MIN_ESS_FOR_EVIDENCE = 50  # below it, the weights cannot estimate their own error
_MAX_BRIDGE_ERROR = 0.3  # nats; a larger one rests on some ten draws, and is itself a guess
_NO_EVIDENCE = (
    "log_evidence is NaN, since the fitted density lies too far from the draws to measure it. "
    "Compare models by az.loo."
)
_MAX_FINDINGS = 3  # in a message; the gravest one usually causes the others


@dataclass(frozen=True)
class Diagnostics:
    """The figures of a fit. Those of a correction that was not applied are NaN."""

    reliable: bool
    converged: bool
    message: str  # why it is not reliable; empty if it is
    correction: str
    num_components: int
    num_steps: int
    num_gradient_evals: int
    num_density_evals: int
    elbo: float
    log_evidence: float
    log_evidence_se: float
    pareto_k: float
    importance_ess: float
    num_proposals: int
    mcmc_ess: float
    r_hat: float
    divergence_rate: float
    history: tuple[Record, ...] = field(repr=False)
    log_weights: np.ndarray = field(repr=False, compare=False)  # normalised, one a proposal
    hubs: tuple[str, ...] = ()  # of a nested fit
    precision_entries: int = 0  # that a nested fit keeps for its field
    note: str = ""  # advice on reading the draws of a reliable fit
    error_bound: float = math.nan  # in sds, on the quantiles of a fit that needed no correction
    stages: tuple[Stage, ...] = field(default=(), repr=False, compare=False)  # the route taken
    estimator: str = ""  # this and the next two are of the flow that finished the density
    quadrature: str = ""
    num_nodes: int = 0  # for each component
    backend: str = ""  # "vector" or "xla", and after a colon why that one

    @classmethod
    def of_refusal(cls, cause: str) -> Diagnostics:
        """The verdict on a data set of `run_many` that could not be fitted."""
        return replace(BLANK, message=cause, correction="refused")


BLANK = Diagnostics(
    reliable=False,
    converged=False,
    message="",
    correction="none",
    num_components=0,
    num_steps=0,
    num_gradient_evals=0,
    num_density_evals=0,
    elbo=math.nan,
    log_evidence=math.nan,
    log_evidence_se=math.nan,
    pareto_k=math.nan,
    importance_ess=math.nan,
    num_proposals=0,
    mcmc_ess=math.nan,
    r_hat=math.nan,
    divergence_rate=math.nan,
    history=(),
    log_weights=np.empty(0),
)


def with_rounding(error: Array, log_evidence: Array) -> Array:
    """The standard error of the log evidence, with that of rounding added.

    Every row rounds a constant such as log(2 pi) the same way, which no number of points mends.
    """
    as_traced = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    return np.hypot(error, as_traced * log_evidence / 2)


def diagnose(
    inspection: Inspection, problems: Sequence[Problem], note: str, counter: EvaluationCounter
) -> Diagnostics:
    """The figures of a fit, which is reliable if the checks found no problem."""
    fit, records = inspection.fit, inspection.context.history.records
    proposals, draws = inspection.proposals, inspection.draws
    run, bound = draws.run, draws.error_bound
    log_evidence, error = _log_evidence(inspection)
    if math.isnan(log_evidence) and not problems:
        note = f"{note} {_NO_EVIDENCE}".strip()
    return Diagnostics(
        reliable=not problems,
        converged=bool(fit.converged),
        message=_message(inspection, problems),
        note=note,
        correction=draws.correction,
        num_components=fit.approximation.base.num_components,
        num_steps=len(records),
        num_gradient_evals=counter.gradients,
        num_density_evals=counter.values,
        elbo=float(proposals.elbo),
        log_evidence=log_evidence,
        log_evidence_se=error,
        pareto_k=proposals.pareto_k if bound is None else -math.inf,
        importance_ess=float(proposals.ess),
        num_proposals=len(proposals),
        mcmc_ess=math.nan if run is None else run.ess,
        r_hat=math.nan if run is None else float(run.mixing.r_hat.max()),
        divergence_rate=math.nan if run is None else run.divergence_rate,
        error_bound=math.nan if bound is None else bound,
        history=records,
        stages=counter.stages,
        log_weights=np.log(proposals.raw_weights),
        **fit.scheme._asdict(),
        **_split(fit.approximation.transform, inspection.target),
    )


def _log_evidence(inspection: Inspection) -> Estimate:
    """The weights' estimate, or after chains a bridge's, which is NaN unless it is precise."""
    proposals, found = inspection.proposals, inspection.draws.log_evidence
    if found is None:
        is_measurable = proposals.ess >= _MIN_ESS_FOR_EVIDENCE and not inspection.fit.runaway
        error = proposals.log_evidence_se if is_measurable else math.inf
        found = Estimate(float(proposals.log_evidence), float(error))
    elif not found.error < _MAX_BRIDGE_ERROR:
        return Estimate(math.nan, math.inf)
    if math.isinf(found.error):
        return found
    return found._replace(error=float(with_rounding(found.error, found.value)))


def _split(transform: Transform | None, target: Target) -> dict[str, Any]:
    """The entries `hubs` and `precision_entries` of a nested fit's diagnostics.

    A hyperparameter is named by its site, with a flat index unless the whole site is one.
    """
    if not isinstance(transform, Nesting):
        return {}
    is_hyperparameter = transform.structure.is_hyperparameter
    names = []
    for name, spans in itertools.groupby(target.sites, lambda site: site.name):
        in_site = np.hstack([is_hyperparameter[span.part] for span in spans])
        own = np.flatnonzero(in_site)
        names += [name] if 0 < len(own) == len(in_site) else [f"{name}[{i}]" for i in own]
    return {"hubs": tuple(names), "precision_entries": transform.structure.num_entries}


def _message(inspection: Inspection, problems: Sequence[Problem]) -> str:
    if not problems:
        return ""
    findings = "; ".join(map(str, problems[:_MAX_FINDINGS]))
    return f"This fit is not reliable: {findings}. {remedy(inspection, problems)}"
