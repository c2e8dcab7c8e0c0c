"""The tuned numbers of a whole fit: a record for each stage, which is defined beside its code.

Users set none of them. A test or an ablation passes another record, and patches nothing.
"""

from __future__ import annotations

from typing import NamedTuple

from .correction.draws import CorrectionTuning
from .fit.growth import GrowthTuning
from .fit.hyperparameters import HyperparametersTuning
from .fit.improvement import ImprovementTuning
from .fit.many_rows import NewtonTuning
from .fit.modes.coverage import CoverageTuning
from .fit.modes.flows import FlowsTuning
from .fit.modes.neighbours import NeighboursTuning
from .fit.modes.search import SearchTuning
from .fit.modes.starts import StartsTuning
from .fit.transforms import TransformsTuning
from .importance.defensive import DefensiveTuning
from .importance.error_bound import BoundTuning
from .importance.gate import GateTuning
from .importance.probes import ProbesTuning
from .mcmc.on_the_fit import MovesTuning
from .mcmc.run import RunTuning
from .nested.explore import ExploreTuning
from .nested.field import FieldTuning
from .nested.locate import LocateTuning
from .nested.mixtures import MixturesTuning
from .nested.prospects import ProspectsTuning
from .nested.scan import ScanTuning
from .nested.vague_scales import VagueScaleTuning
from .pipeline import RouteTuning
from .verdict.coordinate_modes import CoordinateModesTuning
from .verdict.heavy_tails import HeavyTailsTuning
from .verdict.of_fit import FitFaultsTuning
from .verdict.of_floats import FloatsTuning
from .verdict.of_gradient import GradientTuning
from .verdict.of_tails import TailsTuning
from .verdict.sweep import SweepTuning


class Tuning(NamedTuple):
    """The record of each stage, in the order of the route."""

    route: RouteTuning = RouteTuning()

    # Many rows
    newton: NewtonTuning = NewtonTuning()
    bound: BoundTuning = BoundTuning()

    # The search for modes
    search: SearchTuning = SearchTuning()
    starts: StartsTuning = StartsTuning()
    flows: FlowsTuning = FlowsTuning()
    neighbours: NeighboursTuning = NeighboursTuning()
    coverage: CoverageTuning = CoverageTuning()

    # A plain fit
    growth: GrowthTuning = GrowthTuning()
    transforms: TransformsTuning = TransformsTuning()
    improvement: ImprovementTuning = ImprovementTuning()
    defensive: DefensiveTuning = DefensiveTuning()

    # A nested fit
    prospects: ProspectsTuning = ProspectsTuning()
    hyperparameters: HyperparametersTuning = HyperparametersTuning()
    field: FieldTuning = FieldTuning()
    locate: LocateTuning = LocateTuning()
    explore: ExploreTuning = ExploreTuning()
    mixtures: MixturesTuning = MixturesTuning()
    scan: ScanTuning = ScanTuning()
    vague_scale: VagueScaleTuning = VagueScaleTuning()

    # The correction
    probes: ProbesTuning = ProbesTuning()
    gate: GateTuning = GateTuning()
    correction: CorrectionTuning = CorrectionTuning()
    moves: MovesTuning = MovesTuning()
    chains: RunTuning = RunTuning()
    by_coordinate: CoordinateModesTuning = CoordinateModesTuning()

    # The checks
    fit_faults: FitFaultsTuning = FitFaultsTuning()
    floats: FloatsTuning = FloatsTuning()
    tails: TailsTuning = TailsTuning()
    sweep: SweepTuning = SweepTuning()
    gradient: GradientTuning = GradientTuning()
    heavy_tails: HeavyTailsTuning = HeavyTailsTuning()
