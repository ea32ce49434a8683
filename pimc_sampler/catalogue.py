"""The one list of features, which the step, the averages, the report and the studies all ask."""

from collections.abc import Callable, Collection
from typing import Any

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.base import Feature, Finding, Series, Severity
from pimc_sampler.diagnostics.bead_count import BeadCount
from pimc_sampler.diagnostics.bead_error import BeadError
from pimc_sampler.diagnostics.calculators import Calculators
from pimc_sampler.diagnostics.control_variates.mismatch import ForceMismatch
from pimc_sampler.diagnostics.control_variates.recorder import ControlVariates
from pimc_sampler.diagnostics.control_variates.trajectory_means import TrajectoryMeans
from pimc_sampler.diagnostics.discontinuities import Discontinuities
from pimc_sampler.diagnostics.dissociation import Dissociation
from pimc_sampler.diagnostics.floor import Floor
from pimc_sampler.diagnostics.mixing import Mixing
from pimc_sampler.diagnostics.rare_events import RareEvents
from pimc_sampler.diagnostics.rare_regions.recorder import RareRegions
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.diagnostics.signs import Signs
from pimc_sampler.diagnostics.thin_features import ThinFeatures
from pimc_sampler.diagnostics.time_step import TimeStep
from pimc_sampler.methods.exchange.sampling import Exchange
from pimc_sampler.methods.momentum.check import Momenta
from pimc_sampler.methods.multistage.transition import Splitting
from pimc_sampler.methods.pressure.cell_shape import CellShape
from pimc_sampler.methods.replicas.ladder import ReplicaExchange
from pimc_sampler.methods.wells.check import Wells
from pimc_sampler.methods.winding.check import WindingPaths
from pimc_sampler.sampler.global_moves import GlobalMoves

# Each hook runs in this order. So an average is tightened before it is widened. Whatever moves the
# chain comes before whatever measures its trajectories, and that before whatever probes elsewhere.
FEATURES: list[type[Feature]] = [
    Signs,
    TimeStep,
    Calculators,
    WarmupSample,
    Discontinuities,
    ControlVariates,
    Wells,
    WindingPaths,
    GlobalMoves,
    ReplicaExchange,
    Exchange,
    Splitting,
    ForceMismatch,
    TrajectoryMeans,
    ThinFeatures,
    BeadCount,
    BeadError,
    RareRegions,
    RareEvents,
    Mixing,
    Momenta,
    Floor,
    Dissociation,
    CellShape,
]


def findings(
    trace: Trace,
    averages: Collection[tuple[Series, ThermalAverage]],
    least: Severity = Severity.FAULT,
    without: Collection[type[Feature]] = (),
) -> list[Finding]:
    """All of at least that severity, from the features that are not in `without`."""
    asked = [feature for feature in FEATURES if feature not in without]
    found = [finding for feature in asked for finding in _asked(feature.about_run, trace)]
    if fatal := [finding for finding in found if finding.severity == Severity.FATAL]:
        return fatal
    for pair in averages:
        found += [x for feature in asked for x in _asked(feature.about_average, trace, *pair)]
    return [finding for finding in dict.fromkeys(found) if finding.severity >= least]


def _asked(check: Callable[..., list[Finding]], *arguments: Any) -> list[Finding]:
    """A check that fails on odd numbers must neither cost the result nor pass in silence."""
    try:
        return check(*arguments)
    except (ArithmeticError, IndexError, ValueError) as error:
        name = check.__qualname__.split(".")[0]
        return [Finding(f"The check {name} could not be made ({error!r}). Look at the report.")]
