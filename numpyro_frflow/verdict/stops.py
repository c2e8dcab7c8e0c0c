"""The verdict on the draws of a fit that has not ended."""

from __future__ import annotations

import enum

from . import of_fit
from .checks import CHECKS, Check, Kind, Problem, Verdict, find_problems
from .inspection import Fault, Inspection

_GO_ON = "Call resume(key) to go on, or with a checkpoint repeat the call."
# A call that is shorter than one stage of the fit or one window of the warm-up gets no further.
_MORE_TIME = f"{_GO_ON} That repeats the stage that was cut short, so raise max_seconds too."
# The others cost evaluations, and would blame the model for what is only unfinished.
_OF_CHAINS = [
    own for own in CHECKS if own.detect in (of_fit.chains_did_not_mix, of_fit.chains_diverged)
]


class Stop(enum.Enum):
    """Why the draws are judged early, as a clause."""

    TIME = "time ran out (max_seconds) before the fit had ended"
    INTERRUPT = "it was interrupted before the fit had ended"
    CHECKPOINT = "this is a checkpoint, from before the fit had ended"

    @property
    def note(self) -> str:
        """For draws that are reliable all the same."""
        return f"These draws passed every check, but {self.value}. {_GO_ON}"


def unfinished(
    inspection: Inspection, stop: Stop, problems: list[Problem] | None = None
) -> Verdict:
    """The verdict that the fit was stopped too soon, followed by any other `problems`.

    By default those are the faults of its chains.
    """
    draws, finding = inspection.draws, stop.value
    if draws.correction == "none":
        finding += ", and the draws are those of the density so far"
    elif draws.run is not None and draws.run.has_mixed:
        finding += f", at an ESS of {draws.run.ess:.0f}"
    fault, remedy = Fault([]), _MORE_TIME if stop is Stop.TIME and draws.run is None else _GO_ON
    stopped = Problem(Check(lambda _: fault, finding, remedy, Kind.FATAL), fault)
    others = find_problems(inspection, _OF_CHAINS) if problems is None else problems
    return Verdict(inspection, [stopped, *others])
