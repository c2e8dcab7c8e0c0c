"""Every check that draws must pass, gravest first, each with its finding and its remedy."""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from ..correction.draws import Draws
from ..fit import nan_gradients
from ..fit.context import AssessedFit, Context
from ..mcmc.jumps import Darting
from . import of_fit, of_floats, of_gradient, of_modes, of_tails
from .coordinate_modes import modes_by_coordinate
from .inspection import Fault, Inspection

_PROPER = "Give it a proper prior, or check that the data identify it."
_REPARAMETERISE = "Reparameterise: LocScaleReparam, for one, straightens a funnel."
_CORRECT = 'Use correction="auto".'
_ORDER = "If they are copies, as in label switching, break the symmetry with an ordering."
_CHOOSE = (
    "Rule one out by the prior, or start a fit in each with init_strategy=init_to_value(...) and "
    "weigh them by their log_evidence."
)
_OTHER_HUBS = 'Name other hubs, or use covariance="full".'
_FALLING_PRIOR = "Give the scale a prior that falls off towards zero, such as a HalfNormal."
_MAX_DIGITS = 16  # of float64


class Kind(enum.Enum):
    """What a fault means for the other checks, and for the chains."""

    FATAL = enum.auto()  # the cause of whatever else would be found, which is not looked for
    OF_MODES = enum.auto()  # which chains would not see
    OF_DRAWS = enum.auto()  # which chains may mend
    OF_FIT = enum.auto()  # as the last, but only a cause once chains have given the draws
    CAUSE = enum.auto()  # harmless alone, and reported only beside a fault


class Check(NamedTuple):
    """A way to detect a fault, and what to say of it."""

    detect: Callable[[Inspection], Fault | None]
    finding: str  # formatted with the fault's figures
    remedy: str
    kind: Kind = Kind.OF_DRAWS
    blames_loops: bool = False  # cutting a loop short can cause it
    blames_rounding: bool = False  # a fit in float32 is then repeated in float64


CHECKS = (
    Check(
        of_fit.ran_away,
        "the fit grew without bound, so the posterior looks improper",
        _PROPER,
        Kind.FATAL,
    ),
    Check(
        of_gradient.disagrees_with_density,
        "the gradient disagrees with the density",
        "Check each custom_jvp, custom_vjp and stop_gradient, and any cast of a latent to an "
        "integer. Or use estimator='stein', which needs no gradient.",
        Kind.FATAL,
        blames_loops=True,
    ),
    Check(
        of_fit.has_nan_gradient,
        "the gradient is NaN where the density is finite",
        nan_gradients.REMEDY,
        Kind.CAUSE,
        blames_loops=True,
    ),
    Check(of_fit.ran_out_of_steps, "the flow did not converge", "Raise max_steps.", Kind.FATAL),
    Check(
        of_floats.is_a_staircase,
        "the log density is so large that rounding in float{} moves it in steps of {:.2g} nats",
        "Look for a wild observation, such as 9999 for a missing value.",
        Kind.FATAL,
        blames_rounding=True,
    ),
    Check(
        of_floats.underflows,
        "some mass lies closer to a bound, or further out, than floating point can reach",
        "Use a less vague prior.",
        Kind.FATAL,
        blames_rounding=True,
    ),
    Check(
        of_tails.has_level_tail,
        "the density does not fall off far beyond the draws, so the posterior looks improper",
        _PROPER,
        Kind.FATAL,
    ),
    Check(
        of_tails.has_open_shelf,
        "mass lies further out along a scale than the fit can follow, so the posterior may be "
        "improper",
        _FALLING_PRIOR,
        Kind.FATAL,
    ),
    Check(
        of_floats.is_too_narrow,
        "the posterior is narrower than floating point can resolve",
        "Centre and scale the data, and check that the model is identified.",
        Kind.FATAL,
        blames_rounding=True,
    ),
    Check(
        of_floats.is_noisy,
        "rounding in float32 changes the log density by {:.1f} nats or more",
        "Centre and scale the data.",
        Kind.FATAL,
        blames_rounding=True,
    ),
    Check(
        of_fit.solver_fails_nearby,
        "the model raises or gives NaN at {:.1%} of points beside the draws",
        "Allow its solver more steps, or use one for stiff equations.",
        Kind.FATAL,
        blames_loops=True,
    ),
    Check(
        of_tails.has_far_mass,
        "there is mass far beyond the draws",
        "Give it a prior with lighter tails.",
    ),
    Check(
        of_fit.did_not_converge,
        "the flow did not converge",
        f"The posterior may be improper, or cut off by a hard bound. {_PROPER}",
        Kind.OF_FIT,
    ),
    Check(
        of_modes.search_is_incomplete,
        "new starts kept finding new modes",
        f"{_ORDER} Otherwise narrow the prior, or give an init_strategy.",
        Kind.OF_MODES,
    ),
    Check(
        of_modes.nesting_lacks_a_mode,
        "another start ended in a separate mode, which a nested fit cannot hold",
        'Break the symmetry, or use covariance="full".',
        Kind.OF_MODES,
    ),
    Check(
        of_modes.components_lack_a_mode,
        "the posterior has more modes than the fit has components",
        'Raise num_components, or leave it at "auto".',
        Kind.OF_MODES,
    ),
    Check(
        of_modes.draws_lack_a_mode,
        "the draws lack a second mode, which holds about {:.0%} of the mass",
        _CHOOSE,
        Kind.OF_MODES,
    ),
    Check(of_modes.chains_sit_in_modes, "the chains seldom cross between two modes", _CHOOSE),
    Check(
        of_tails.draws_lack_a_tail,
        "about {:.0%} of the mass lies in a tail beyond the last draw",
        _REPARAMETERISE,
    ),
    Check(
        of_tails.draws_lack_a_shelf,
        "about {:.0%} of the mass lies far out along a scale, and {:.0%} of the draws",
        _FALLING_PRIOR,
        Kind.OF_MODES,
    ),
    Check(
        of_tails.fit_stops_short,
        "a long tail or a curved ridge goes on beyond the fit",
        _REPARAMETERISE,
    ),
    Check(
        of_fit.weights_are_poor,
        "the importance weights are poor, with an effective size of {:.0f} in {} "
        "and Pareto k {:.2f}",
        _REPARAMETERISE,
    ),
    Check(
        of_fit.needs_correction, "a mean or sd of the uncorrected fit is off by {:.2f} sd", _CORRECT
    ),
    Check(
        of_fit.chains_did_not_mix,
        "the chains did not mix, with ESS {:.0f} and R-hat {:.2f}",
        _REPARAMETERISE,
    ),
    Check(of_fit.chains_diverged, "{:.1%} of the chains' transitions diverged", _REPARAMETERISE),
    Check(
        of_fit.field_is_lost,
        "the latent field is far from its fit over {:.1%} of the hyperparameters' mass",
        _OTHER_HUBS,
        Kind.OF_FIT,
    ),
    Check(
        of_fit.draws_outgrew_design,
        "the hyperparameters reach further than their fit",
        _OTHER_HUBS,
        Kind.OF_FIT,
    ),
    Check(
        of_modes.modes_are_unweighed,
        "the weights of separate modes are uncertain",
        _ORDER,
        Kind.OF_MODES,
    ),
)


class Problem(NamedTuple):
    """A fault that a check has found."""

    check: Check
    fault: Fault

    def __str__(self) -> str:
        finding = self.check.finding.format(*self.fault.figures)
        if self.fault.places:
            return f"{finding} ({self.fault.names} at {_told_apart(*self.fault.places)})"
        return f"{finding} (worst: {self.fault.names})" if self.fault.sites else finding


class Verdict(NamedTuple):
    """The draws that were inspected, and their problems, gravest first."""

    inspection: Inspection
    problems: list[Problem]

    @property
    def is_fatal(self) -> bool:
        """Whether it has a fault that no other draws would mend."""
        return Kind.FATAL in _kinds(self.problems)

    @property
    def calls_for_chains(self) -> bool:
        """Whether chains could give better draws."""
        kinds = _kinds(self.problems)
        may_mend = self.inspection.draws.lean_on_the_fit and kinds & {Kind.OF_DRAWS, Kind.OF_FIT}
        return bool(may_mend) and not self.is_fatal

    def jumps(self) -> tuple[Darting, ...]:
        """Jumps between the modes of single coordinates, if chains could mend the draws by them.

        Either the only fault of modes is one that the sweep found, or chains have not mixed.
        """
        inspection, run = self.inspection, self.inspection.draws.run
        points, tuning = inspection.draws.points, inspection.tuning.by_coordinate
        around = partial(modes_by_coordinate, inspection.target, points, tuning=tuning)
        found = [own.check.detect for own in self.problems if own.check.kind is Kind.OF_MODES]
        if self.is_fatal:
            return ()
        if found == [of_modes.draws_lack_a_mode] and inspection.unvisited is not None:
            return around(inspection.unvisited.places)
        is_stuck = run is not None and not (run.has_mixed or run.has_diverged or found)
        return around(points[:1].astype(float)) if is_stuck else ()


def judge(context: Context, assessed: AssessedFit, draws: Draws) -> Verdict:
    """The verdict on those draws of that fit."""
    context.history.announce("checks")
    inspection = Inspection(context, assessed.fit, assessed.proposals, draws)
    return Verdict(inspection, find_problems(inspection))


def find_problems(inspection: Inspection, checks: Sequence[Check] = CHECKS) -> list[Problem]:
    """The problems in the order of the checks, up to the first fatal one."""
    problems = []
    for check in checks:
        if (fault := check.detect(inspection)) is None:
            continue
        problems.append(Problem(check, fault))
        if check.kind is Kind.FATAL:
            break
    harmless = {Kind.CAUSE} if inspection.draws.lean_on_the_fit else {Kind.CAUSE, Kind.OF_FIT}
    return [] if _kinds(problems) <= harmless else problems


def remedy(inspection: Inspection, problems: Sequence[Problem]) -> str:
    """The remedy for the gravest problem, unless the options held back what could mend it."""
    gravest, options = problems[0].check, inspection.context.options
    is_held_back = not options.allows_mcmc or (
        options.correction == "hmc" and inspection.target.order
    )
    return _CORRECT if is_held_back and gravest.kind is Kind.OF_DRAWS else gravest.remedy


def _kinds(problems: Sequence[Problem]) -> set[Kind]:
    return {problem.check.kind for problem in problems}


def _told_apart(*values: float) -> str:
    """The values as text, with the fewest digits, from three, at which they differ."""
    texts = ([f"{value:.{digits}g}" for value in values] for digits in range(3, _MAX_DIGITS + 1))
    return " and ".join(
        next((own for own in texts if len(set(own)) == len(own)), [f"{values[0]:g}"])
    )
