"""Correlations, spectra and diffusion against exact values, and what is refused or warned of."""

import numpy as np
import openmm
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms, units
from distributed import Client

import pimc_sampler as pimc
from examples.benchmarks.real_time import in_a_bath
from pimc_models import liquid_water
from pimc_sampler.studies.real_time import measurements
from pimc_sampler.studies.real_time.results import Spectrum
from pimc_sampler.studies.real_time.trajectories import draws_for
from tests.barriers.harness import CALL, assert_near, itself, quietly, ring
from tests.forces.test_calculators import Trap
from tests.forces.test_properties import Polar
from tests.support import linear_coupling, warnings_of

TIMES = np.array([0.0, 2.0, 4.0, 6.0])
# For x⁴/4 with β = 8 and 32 beads, each ± 0.001, from a prototype that shared no code with this.
QUARTIC = {"rpmd": [0.104, -0.055, -0.035, 0.075], "trpmd": [0.104, -0.052, -0.035, 0.082]}
# That of `Trap` for hydrogen, in radians a femtosecond, and in 1/cm.
TRAP = np.sqrt(5 / 1.008) * units.fs
TRAP_WAVENUMBER = TRAP / (2 * np.pi * 2.99792458e-5)


def oscillator():
    return ring(lambda x: 2 * x**2, 4, beta=0.5)


def trapped(calculator, **options):
    with pm.Model():
        options = {"surrogate": False, "calculator": calculator} | options
        return pimc.from_ase("q", Atoms("H"), temperature=600, n_beads=2, **options)


def complaints(study, *arguments, **options):
    result, texts = warnings_of(study, *arguments, **CALL | options)
    return result, " ".join(texts)


def area(spectrum, low=0.0, high=np.inf):
    """With an error that takes the frequencies as wholly correlated."""
    inside = (spectrum.frequencies >= low) & (spectrum.frequencies <= high)
    return [np.trapezoid(x * inside, spectrum.frequencies) for x in (spectrum.mean, spectrum.error)]


def centre(spectrum):
    return spectrum.frequencies @ spectrum.mean**2 / np.sum(spectrum.mean**2)


@pytest.mark.in_numpy
def test_the_oscillator_is_exact():
    result = quietly(pimc.time_correlation, oscillator(), itself, times=TIMES / 3, error=0.1)
    assert_near(result, np.cos(2 * TIMES / 3) / 2)
    assert result.error.max() <= 0.1 * result.mean[0]
    assert "C[0.6667]" in str(result) and "TRPMD is itself an approximation" in str(result)


def test_stored_draws_grow_only_as_the_logarithm_of_the_trajectories():
    assert draws_for(100) == 100 and draws_for(1e6) < 750 and draws_for(1e9) < 1200


def test_a_spectrum_has_no_error_from_the_step_for_an_oscillator():
    """Verlet's own frequency is 2% too high here, which is twice the line's width."""
    spectrum = measurements.PowerSpectrum(None, 1.0, measurements.resolving_time(0.01), 1.25)
    step = spectrum.duration / spectrum.n_steps
    turned = 2 * np.arcsin(step / 2) / step
    times = np.linspace(0, spectrum.duration, spectrum.n_stops(0) + 1)
    row = spectrum.row(np.cos(turned * times + [[0], [np.pi / 2]]).T, step)[:-2]
    assert spectrum.frequencies @ row / row.sum() == pytest.approx(1.0, abs=2e-4)
    assert np.trapezoid(row, spectrum.frequencies) == pytest.approx(1.0, abs=2e-3)
    assert np.sum(row > row.max() / 2) * spectrum.frequencies[1] == pytest.approx(0.01, abs=0.003)


@pytest.mark.long
@pytest.mark.parametrize("method", ["rpmd", pytest.param("trpmd", marks=pytest.mark.exhaustive)])
def test_the_quartic_well(method):
    q = ring(lambda x: x**4 / 4, 32, beta=8.0)
    result = quietly(pimc.time_correlation, q, itself, times=TIMES, method=method, error=0.012)
    assert np.all(abs(result.mean - QUARTIC[method]) < 4 * np.hypot(result.error, 0.001))


@pytest.mark.long
@pytest.mark.both_stacks
def test_two_functions_with_entries_and_a_step_that_must_be_halved():
    """By t = 20, the first step has put the stiffer coordinate a fifth of a radian ahead."""
    q = ring(lambda x: 2 * x[0] ** 2 + x[1] ** 2 / 2, bead_shape=(2,))
    times = np.array([19.3, 0.4, 0.0])
    result = quietly(pimc.time_correlation, q, itself, lambda x: x**3, times=times, error=0.1)
    assert_near(result, 3 * np.cos(np.outer(times, [2, 1])) / [16, 1])
    assert result.time_step < 0.1


@pytest.mark.long
def test_the_density_of_states_counts_modes_and_an_infrared_band_has_its_intensity():
    """Two atoms on a spring, in a line. Their centre of mass is left out."""
    settings = {"temperature": 300, "units": "ase", "n_beads": 4, "bead_shape": (2, 1)}
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: 2.5 * (x[1, 0] - x[0, 0]) ** 2, mass=2.016, **settings)
    states = quietly(pimc.vibrational_spectrum, q, resolution=50)
    infrared = quietly(
        pimc.vibrational_spectrum,
        q,
        resolution=50,
        dipole=lambda x: 0.4 * (x[1] - x[0]),
        up_to=2000,
    )
    # A slope of 1 e/√amu gives 974.88 km/mol.
    for spectrum, expected in (states, 1.0), (infrared, 974.88 * 0.16 / 1.008):
        mean, error = area(spectrum)
        assert abs(mean - expected) < 4 * error < 0.5 * expected
        assert centre(spectrum) == pytest.approx(TRAP_WAVENUMBER, abs=0.5)
        assert len(spectrum.peaks) == 1
    assert infrared.frequencies[-1] == pytest.approx(2000) and "km cm/mol" in str(infrared)


class Charged(Polar):
    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        self.results["dipole"] = 0.5 * atoms.positions[-1]


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_calculators_own_dipole_costs_no_call_and_cheap_forces_save_most():
    options = {"resolution": 250, "error": 0.2, "tune": 200}
    counts = []
    for dipole in "calculator", lambda x: 0.5 * x[0]:
        q = trapped(calculator := Charged())
        spectrum = quietly(pimc.vibrational_spectrum, q, dipole=dipole, **options)
        mean, error = area(spectrum)
        assert abs(mean - 3 * 974.88 * 0.25 / 1.008) < 4 * error
        counts.append(calculator.n_calls)
        assert spectrum.calls == pytest.approx(calculator.n_calls, rel=0.01)
    assert counts[0] == pytest.approx(counts[1], rel=0.01)

    q = trapped(Trap(), surrogate=Trap(), call_seconds=1e-4)
    cheap = quietly(pimc.vibrational_spectrum, q, forces="cheap", **options | {"resolution": 40})
    assert centre(cheap) == pytest.approx(TRAP_WAVENUMBER, abs=10)
    assert "on cheap forces" in str(cheap) and cheap.calls < counts[0]
    with pytest.raises(ValueError, match="this ring has no cheap forces"):
        pimc.vibrational_spectrum(trapped(Trap()), forces="cheap", **options | CALL)


@pytest.mark.long
@pytest.mark.exhaustive
def test_openmm_with_a_fixed_atom():
    system = openmm.System()
    system.addForce(spring := openmm.CustomExternalForce("k * (x^2 + y^2 + z^2) / 2"))
    spring.addGlobalParameter("k", 500 / (units.kJ / units.mol))
    for number, mass in enumerate([0.0, 1.008]):
        system.addParticle(mass)
        spring.addParticle(number)
    with pm.Model():
        q = pimc.from_openmm("q", system, [[1.0, 0, 0], [0, 0, 0]], temperature=600, n_beads=2)
    times = np.array([0.0, 10.0, 20.0])
    result = quietly(pimc.time_correlation, q, lambda x: x[1, 0], times=times, error=0.1, tune=100)
    assert_near(result, 600 * units.kB / 500 * np.cos(TRAP * times))


@pytest.mark.long
def test_trajectories_that_meet_a_failed_calculation_are_refused():
    frail = Trap(lambda x, energy: {"energy": np.nan} if x[0] > 0.22 else {})
    options = {"times": [30.0], "error": 0.3, "tune": 100}
    with pytest.raises(ValueError, match="calculation (that )?failed"):
        complaints(pimc.time_correlation, trapped(frail), lambda x: x[0, 1], **options)


@pytest.mark.long
@pytest.mark.in_numpy
def test_the_correction_for_a_box_is_added_only_if_asked_for():
    """It is 0.056 Å²/ps for water's viscosity in a box of 64 molecules."""
    pair = pimc.pair_potential(lambda r: (2 - r) ** 4, box=[12.43] * 3, cutoff=2.0)
    settings = {"temperature": 298, "units": "ase", "mass": 18.0, "initval": 4 * np.eye(2, 3)}
    with pm.Model():
        q = pimc.RingPolymer("q", pair, n_beads=1, bead_shape=(2, 3), **settings)
    result, _ = complaints(pimc.diffusion_constant, q, viscosity=8.9e-4, budget=1e-3)
    assert result.box_correction == pytest.approx(0.05598, rel=1e-3) and result.unit == "Å²/ps"


@pytest.mark.long
def test_a_dipole_that_jumps_is_refused():
    options = {"resolution": 0.2, "error": 0.3, "dipole": lambda x: x - 2 * pt.round(x / 2)}
    with pytest.raises(ValueError, match="the dipole jumps"):
        complaints(pimc.vibrational_spectrum, oscillator(), **options)


@pytest.mark.long
def test_a_particle_in_a_bath_diffuses_by_its_friction():
    q = in_a_bath(2.0)
    result = quietly(pimc.diffusion_constant, q, atoms=[0], max_time=100)
    assert_near(result, 0.5)
    assert result.error <= 0.1 * result.mean and result.box_correction is None


@pytest.mark.long
@pytest.mark.exhaustive
def test_water_is_not_fooled_by_the_shoulder_of_its_slope():
    """That lies at 0.48 Å²/ps. The published 0.199 is 0.236 in an endless box."""
    q = liquid_water.build(1, 64)["q"]
    options = {"atoms": np.s_[::3], "viscosity": 8.9e-4}
    assert_near(quietly(pimc.diffusion_constant, q, **options), 0.236)


@pytest.mark.long
@pytest.mark.parametrize("potential", [lambda x: x**4, lambda x: -pt.cos(x)], ids=["bound", "free"])
def test_a_displacement_that_never_grows_linearly_gives_no_number(potential):
    q = ring(potential, period=2 * np.pi)
    result, text = complaints(pimc.diffusion_constant, q, max_time=2000)
    assert "does not grow linearly" in text and np.isnan(result.mean)


@pytest.mark.long
def test_it_resumes_and_is_the_same_on_two_cores(tmp_path):
    def correlation(f=itself, **options):
        options = {"times": TIMES, "error": 0.1} | options
        return complaints(pimc.time_correlation, oscillator(), f, **options)

    whole, _ = correlation()
    cut, text = correlation(checkpoint=tmp_path, budget=1e-3)
    assert "the budget has ended" in text and np.isinf(cut.error).all()
    again, _ = correlation(checkpoint=tmp_path, cores=2)
    assert again.mean == pytest.approx(whole.mean) and again.calls == whole.calls
    for other in {"times": 2 * TIMES}, {"method": "rpmd"}, {"f": pt.sqr}:
        with pytest.raises(pimc.CheckpointError, match="another model"):
            correlation(checkpoint=tmp_path, **other)


@pytest.mark.long
@pytest.mark.exhaustive
def test_it_is_the_same_on_a_cluster():
    def spectrum(**options):
        return quietly(pimc.vibrational_spectrum, oscillator(), resolution=0.3, **options).mean

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        assert spectrum(executor=client) == pytest.approx(spectrum())


@pytest.mark.parametrize(
    "options, reason",
    [
        ({"bead_shape": (2,), "statistics": "bose"}, "identical particles"),
        ({"action": "suzuki_chin"}, "Suzuki-Chin"),
        ({"max_frequency": 2.0}, "economised springs"),
        ({"bounds": (-1, 1)}, "walls"),
    ],
)
def test_rings_without_real_dynamics_are_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        pimc.diffusion_constant(ring(lambda x: pt.sum(x**2), 4, **options))


def test_bad_input():
    with pm.Model():
        levels = pimc.MultiLevelRingPolymer("q", linear_coupling, beta=1.0, n_beads=4)
    pair = pimc.pair_potential(lambda r: (1 - r) ** 4, box=[4.0] * 3, cutoff=1.0)
    moving = ring(pair, bead_shape=(2, 3), initval=np.eye(2, 3), pressure=1.0)
    q = oscillator()
    for call, message in [
        (lambda: pimc.time_correlation(levels, itself, times=[1]), "several levels"),
        (lambda: pimc.vibrational_spectrum(moving, resolution=1), "a cell that moves"),
        (lambda: pimc.time_correlation(q, itself, times=[-1]), r"times=\[-1\]"),
        (lambda: pimc.time_correlation(q, itself, times=[1], method="cmd"), "method='cmd'"),
        (lambda: pimc.time_correlation(q, itself, lambda x: [x, x], times=[1]), "g shape"),
        (lambda: pimc.time_correlation(q, itself, times=[1], forces="cheap"), "no cheap forces"),
        (lambda: pimc.vibrational_spectrum(q, resolution=0), "resolution=0"),
        (lambda: pimc.vibrational_spectrum(q, resolution=1, dipole="calculator"), "a function"),
        (lambda: pimc.diffusion_constant(q, atoms=[3]), r"atoms=\[3\] picks no atom"),
        (lambda: pimc.diffusion_constant(q, viscosity=1.0), "a cubic box"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_noisy_band_is_a_peak_and_a_ripple_on_it_is_not():
    """A band from a few trajectories may be uncertain by half its height."""
    frequencies = np.arange(200.0)
    mean = np.exp(-(((frequencies - 60) / 15) ** 2)) * (1 + 0.1 * np.cos(frequencies))
    mean += 0.3 * np.exp(-(((frequencies - 150) / 5) ** 2)) + 1e-4 * (2 + np.cos(frequencies))
    fields = {"method": "trpmd", "forces": "true", "time_step": 0.1, "n_trajectories": 8}
    fields |= {"calls": 0, "reached": True, "warnings": (), "unit": None}
    spectrum = Spectrum(frequencies=frequencies, mean=mean, error=0.55 * mean, **fields)
    np.testing.assert_allclose(frequencies[spectrum.peaks], [60, 150], atol=4)
    blank = Spectrum(frequencies=frequencies, mean=np.nan * mean, error=np.inf * mean, **fields)
    assert not blank.peaks.size
