"""The best draws that a state gives as it is, with no more proposals or transitions."""

from __future__ import annotations

from ..fit.context import AssessedFit, Context
from ..fit.state import State
from ..importance.gate import MIN_DRAWS, Gate
from ..options import MAX_CHAINS
from .chains import of_chains
from .draws import Draws, by_resampling, from_the_fit, uncorrected

FEW_DRAWS = 256  # of a density that nothing corrects, so that a stop is quick


def num_draws_so_far(state: State, gate: Gate) -> int:
    """As many of the draws that are asked for as the state can give, in four equal chains."""
    wanted = gate.options.num_samples
    if state.run is not None:
        return min(wanted, state.run.draws[..., 0].size)
    if state.proposals is None or state.error_bound is not None:
        return wanted
    count = max(gate.num_draws(state.proposals), FEW_DRAWS)
    return min(wanted, count - count % MAX_CHAINS)


def draws_so_far(context: Context, assessed: AssessedFit, state: State) -> tuple[Draws, bool]:
    """The draws, and whether they are as precise as those of a whole fit of the default size."""
    proposals, options = assessed.proposals, context.options
    if (run := state.run) is not None:
        is_precise = run.has_mixed and run.shortfall(MIN_DRAWS) <= 1
        return of_chains(context, assessed, state), is_precise
    if assessed.error_bound is not None:
        return from_the_fit(context, assessed), True
    if options.correction is None or proposals.are_poor:
        return uncorrected(context, assessed), False
    passes = state.chains is None and context.gate.passes(proposals, state.fit.findings.unreached)
    return by_resampling(context, assessed), passes
