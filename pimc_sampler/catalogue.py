"""The recorders that a step runs, and the refinements and checks of every average."""

from collections.abc import Callable, Collection
from typing import Any

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.anharmonicity import AnharmonicError, Anharmonicity
from pimc_sampler.diagnostics.bead_count import BeadCount, Stiffness
from pimc_sampler.diagnostics.bead_error import BeadError, BeadTerms, with_bead_error
from pimc_sampler.diagnostics.calculators import (
    Calculators,
    CalculatorTrial,
    with_failures,
    with_noise,
)
from pimc_sampler.diagnostics.centroid_terms import CentroidTerms
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.control_variates.estimate import tightened
from pimc_sampler.diagnostics.control_variates.mismatch import ForceMismatch
from pimc_sampler.diagnostics.control_variates.recorder import ControlVariates
from pimc_sampler.diagnostics.control_variates.trajectory_means import TrajectoryMeans
from pimc_sampler.diagnostics.discontinuities import (
    MissedVirial,
    SlowTrotterError,
    VirialByScaling,
    with_missed_virial,
)
from pimc_sampler.diagnostics.dissociation import Dissociation, FragmentWatch
from pimc_sampler.diagnostics.floor import FallWatch, Floor
from pimc_sampler.diagnostics.mapped.heat_capacity import MappedHeat, with_mapped_heat
from pimc_sampler.diagnostics.mapped.recorder import MappedEstimators
from pimc_sampler.diagnostics.mapped.source import ReferenceSource
from pimc_sampler.diagnostics.mapped.trotter_error import HarmonicError, with_harmonic_error
from pimc_sampler.diagnostics.masses import Masses
from pimc_sampler.diagnostics.mixing import Mixing
from pimc_sampler.diagnostics.own_action import OwnAction
from pimc_sampler.diagnostics.rare_events import RareEvents, with_rare_events
from pimc_sampler.diagnostics.rare_regions.line_averages import RareRegions, with_rare_regions
from pimc_sampler.diagnostics.rare_regions.recorder import LineRecorder
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.rescaling import without_stale_unit
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.diagnostics.signs import Signs
from pimc_sampler.diagnostics.slow_motions.check import SlowMotions, with_slow_motions
from pimc_sampler.diagnostics.slow_motions.recorder import StructureRecorder
from pimc_sampler.diagnostics.thin_features import ThinFeatures
from pimc_sampler.diagnostics.time_step import TimeStep
from pimc_sampler.methods.exchange.move import UnexchangedParticles
from pimc_sampler.methods.momentum.check import Momenta
from pimc_sampler.methods.multiple_time_steps.summary import SplitForces
from pimc_sampler.methods.pressure.cell_shape import CellShape, CellWatch
from pimc_sampler.methods.replicas.ladder import RoundTrips
from pimc_sampler.methods.surrogate_transitions import summary
from pimc_sampler.methods.tunnelling.check import KinkContrasts, TunnellingPaths, with_rare_kinks
from pimc_sampler.methods.wells.check import WellRecorder, Wells
from pimc_sampler.methods.wells.hops import UncrossedBarriers
from pimc_sampler.methods.wells.visits import with_rare_wells
from pimc_sampler.methods.winding.check import (
    WindingPaths,
    WindingShare,
    with_missed_winding,
    with_rare_winding,
)

# One may build on those before it, which it asks for by `Setup.find`.
RECORDERS: list[type[Recorder]] = [
    CalculatorTrial,
    WarmupSample,
    VirialByScaling,
    ControlVariates,
    ReferenceSource,
    MappedEstimators,
    WellRecorder,
    KinkContrasts,
    WindingShare,
    ForceMismatch,
    TrajectoryMeans,
    ThinFeatures,
    Stiffness,
    BeadTerms,
    HarmonicError,
    MappedHeat,
    OwnAction,
    Anharmonicity,
    StructureRecorder,
    LineRecorder,
    FallWatch,
    FragmentWatch,
    CellWatch,
]

# An average is tightened before it is widened.
REFINEMENTS: list[Callable[[Trace, Series, ThermalAverage], ThermalAverage]] = [
    summary.with_surrogate,
    tightened,
    with_mapped_heat,
    with_slow_motions,
    with_rare_wells,
    with_rare_kinks,
    with_rare_winding,
    with_missed_winding,
    with_bead_error,
    with_harmonic_error,
    with_rare_regions,
    with_rare_events,
    with_failures,
    with_noise,
    with_missed_virial,
    without_stale_unit,
]
# How the report names each that can widen an error bar. Any other goes by its function's name.
CAUSES: dict[Any, str] = {
    summary.with_surrogate: "a ring that the cheap forces may misjudge",
    tightened: "far regions, as line averages measured them",
    with_slow_motions: "a slow motion of the whole system",
    with_rare_wells: "wells that were seldom entered",
    with_rare_kinks: "tunnelling paths that seldom came",
    with_rare_winding: "winding paths that seldom came",
    with_missed_winding: "paths that wind, which the ring leaves out",
    with_rare_regions: "far regions that the draws have missed",
    with_rare_events: "events that came seldom or never",
    with_failures: "calculations that failed",
    with_noise: "noise or rounding in the energies",
    with_missed_virial: "a jump in the potential",
}

# More draws do not lessen these.
LASTING = [CAUSES[x] for x in (with_failures, with_noise, with_missed_winding)]
# Their order is only that in which users hear of them.
CHECKS: list[type[Check]] = [
    Signs,
    TimeStep,
    Calculators,
    SlowTrotterError,
    MissedVirial,
    Wells,
    UncrossedBarriers,
    TunnellingPaths,
    WindingPaths,
    RoundTrips,
    UnexchangedParticles,
    summary.TransitionsCheck,
    SplitForces,
    BeadCount,
    BeadError,
    AnharmonicError,
    RareRegions,
    RareEvents,
    SlowMotions,
    Mixing,
    Momenta,
    Floor,
    Dissociation,
    CellShape,
    CentroidTerms,
    Masses,
]


def findings(
    trace: Trace,
    averages: Collection[tuple[Series, ThermalAverage]],
    least: Severity = Severity.FAULT,
    without: Collection[type[Check]] = (),
) -> list[Finding]:
    """Run the checks that are not in `without`, and list findings of at least that severity."""
    asked = [check for check in CHECKS if check not in without]
    found = [finding for check in asked for finding in _asked(check.about_run, trace)]
    if fatal := [finding for finding in found if finding.severity == Severity.FATAL]:
        return fatal
    for pair in averages:
        found += [x for check in asked for x in _asked(check.about_average, trace, *pair)]
    return [finding for finding in dict.fromkeys(found) if finding.severity >= least]


def warnings_about(
    trace: Trace,
    averages: Collection[tuple[Series, ThermalAverage]],
    least: Severity = Severity.FAULT,
    without: Collection[type[Check]] = (),
) -> tuple[str, ...]:
    """Give the texts of the `findings`, but raise if one says that no right number exists."""
    found = findings(trace, averages, least, without)
    if fatal := [x.text for x in found if x.severity == Severity.FATAL]:
        raise ValueError(" ".join(fatal))
    return tuple(x.text for x in found)


def _asked(check: Callable[..., list[Finding]], *arguments: Any) -> list[Finding]:
    """A check that fails on odd numbers must neither cost the result nor pass in silence."""
    try:
        return check(*arguments)
    except (ArithmeticError, IndexError, ValueError) as error:
        name = check.__qualname__.split(".")[0]
        return [Finding(f"The check {name} could not be made ({error!r}). Look at the report.")]
