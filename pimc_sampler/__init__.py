"""Path integral Monte Carlo in PyMC. The names here are the public API; all else is private."""

from pimc_sampler._checks import AccuracyWarning
from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.averages import heat_capacity, thermal_average
from pimc_sampler.estimators.bulk import Cell, Pressure, RadialDistribution, Stress, Volume
from pimc_sampler.estimators.energies import KineticEnergy, PotentialEnergy, TotalEnergy
from pimc_sampler.estimators.observables import (
    CalculatorProperty,
    Histogram,
    ImaginaryTimeCorrelation,
    Observable,
    RadiusOfGyration,
)
from pimc_sampler.exact.solver import exact_average
from pimc_sampler.forces.boxes import periodic_cell
from pimc_sampler.forces.ewald.potential import ewald
from pimc_sampler.forces.pairs.potential import pair_potential
from pimc_sampler.methods.levels.hopping import SurfaceHopping
from pimc_sampler.methods.levels.populations import Populations
from pimc_sampler.methods.momentum.estimator import MomentumDistribution
from pimc_sampler.methods.pressure import step as _step  # noqa: F401
from pimc_sampler.methods.restraints.restraint import Restraint
from pimc_sampler.model.atoms import from_ase
from pimc_sampler.model.frames import to_ase
from pimc_sampler.model.openmm_system import from_openmm
from pimc_sampler.model.rings import MatsubaraPath, MultiLevelRingPolymer, RingPolymer
from pimc_sampler.reporting.page import report
from pimc_sampler.reporting.plots import (
    plot_bead_density,
    plot_diagnostics,
    plot_distributions,
    plot_mode_ess,
    plot_running_average,
)
from pimc_sampler.reweighting.average import reweighted_average
from pimc_sampler.runs.checkpoint import load_run
from pimc_sampler.runs.files import CheckpointError
from pimc_sampler.runs.run import run
from pimc_sampler.springs import covariance_kernel
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.steps.unadjusted import (
    Langevin,
    MMLangevin,
    NormalModeLangevin,
    OverdampedLangevin,
    PLangevin,
    StagingLangevin,
    UnstableStepError,
)
from pimc_sampler.studies.barriers.plots import plot_profile
from pimc_sampler.studies.barriers.profiles import free_energy_profile
from pimc_sampler.studies.barriers.rates import kinetic_isotope_effect, reaction_rate
from pimc_sampler.studies.bead_limit.converge import converge
from pimc_sampler.studies.bead_limit.extrapolate import extrapolate_beads
from pimc_sampler.studies.comparison.compare import compare, plot_comparison
from pimc_sampler.studies.isotopes.mass_integration import isotope_effect, quantum_free_energy
from pimc_sampler.studies.real_time.correlations import time_correlation
from pimc_sampler.studies.real_time.diffusion import diffusion_constant
from pimc_sampler.studies.real_time.spectra import vibrational_spectrum
from pimc_sampler.studies.splittings.splitting import tunnelling_splitting

__all__ = [
    "AccuracyWarning",
    "CalculatorProperty",
    "Cell",
    "CheckpointError",
    "Histogram",
    "ImaginaryTimeCorrelation",
    "KineticEnergy",
    "Langevin",
    "MMLangevin",
    "MatsubaraPath",
    "MomentumDistribution",
    "MultiLevelRingPolymer",
    "NormalModeLangevin",
    "Observable",
    "OverdampedLangevin",
    "PLangevin",
    "PMMLangevin",
    "Populations",
    "PotentialEnergy",
    "Pressure",
    "RadialDistribution",
    "RadiusOfGyration",
    "Restraint",
    "RingPolymer",
    "StagingLangevin",
    "Stress",
    "SurfaceHopping",
    "ThermalAverage",
    "TotalEnergy",
    "UnstableStepError",
    "Volume",
    "compare",
    "converge",
    "covariance_kernel",
    "diffusion_constant",
    "ewald",
    "exact_average",
    "extrapolate_beads",
    "free_energy_profile",
    "from_ase",
    "from_openmm",
    "heat_capacity",
    "isotope_effect",
    "kinetic_isotope_effect",
    "load_run",
    "pair_potential",
    "periodic_cell",
    "plot_bead_density",
    "plot_comparison",
    "plot_diagnostics",
    "plot_distributions",
    "plot_mode_ess",
    "plot_profile",
    "plot_running_average",
    "quantum_free_energy",
    "reaction_rate",
    "report",
    "reweighted_average",
    "run",
    "thermal_average",
    "time_correlation",
    "to_ase",
    "tunnelling_splitting",
    "vibrational_spectrum",
]
