"""Motion in real time: beside exact values, beside i-PI, and beside published diffusion."""

import time
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.signal import periodogram

import pimc_sampler as pimc
from examples.benchmarks.ipi_rival import simulation
from examples.benchmarks.liquids import settled
from examples.pages import table
from pimc_models import liquid_water, morse_oh
from pimc_sampler.analysis.estimates import standard_error
from pimc_sampler.analysis.printing import with_error
from pimc_sampler.studies.real_time.measurements import resolving_time
from pimc_sampler.units import UNIT_SYSTEMS

CALL = {"cores": 1, "progressbar": False}
_ATOMIC = UNIT_SYSTEMS["atomic"]
_OH_MASS = 1741.05
_RESOLUTION = 100.0
# In 1/cm.
_BAND = (3200.0, 4100.0)
_IPI_STEP = 0.25e-15 / _ATOMIC.time
_IPI_WARM_UP = 4
# q-TIP4P/F with 216 molecules, in Å²/ps (Habershon, Markland and Manolopoulos, JCP 131, 024501).
_PUBLISHED = {"RPMD": (0.221, 0.001), "classical": (0.199, 0.002)}
# That of real water at 298 K, in Pa s.
_VISCOSITY = 8.9e-4


def in_a_bath(friction: float) -> pt.TensorVariable:
    """A free particle, whose D is 1/friction. So many oscillators make friction until t = 150."""
    spacing = 0.04
    frequencies = spacing * (np.arange(100) + 0.5)
    stiffness = 2 * friction * spacing / np.pi

    def potential(x: Any) -> Any:
        return stiffness * pt.sum((x[1:] - x[0]) ** 2) / 2

    mass = np.append(1.0, stiffness / frequencies**2)
    with pm.Model():
        return pimc.RingPolymer("q", potential, beta=1.0, n_beads=1, bead_shape=(101,), mass=mass)


def honesty(n_seeds: int) -> str:
    """Every entry counts towards the worst z."""
    with pm.Model():
        q = pimc.RingPolymer("q", lambda x: x**2 / 2, beta=1.0, n_beads=8)
    times = np.linspace(0, 20, 11)
    bath = in_a_bath(1.0)

    def correlation(**call: Any) -> Any:
        result = pimc.time_correlation(q, lambda x: x, times=times, error=0.05, **call)
        return result, (result.mean - np.cos(times)) / result.error

    def spectrum(**call: Any) -> Any:
        result = pimc.vibrational_spectrum(q, resolution=0.1, **call)
        length = resolving_time(0.1)
        cycles = (result.frequencies - 1) * length / (2 * np.pi)
        line = length / (3 * np.pi) * (np.sinc(cycles) / (1 - cycles**2)) ** 2
        return result, ((result.mean - line) / result.error)[line > 0.1 * line.max()]

    def diffusion(**call: Any) -> Any:
        result = pimc.diffusion_constant(bath, atoms=[0], max_time=200, **call)
        return result, np.array([(result.mean - 1) / result.error])

    rows = []
    labels = "an oscillator's correlation, to 5%", "its spectrum", "diffusion in a bath"
    for label, study in zip(labels, (correlation, spectrum, diffusion), strict=True):
        results, scores = zip(*(study(random_seed=x, **CALL) for x in range(n_seeds)), strict=True)
        figures = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
        count = np.median([x.n_trajectories for x in results])
        rows.append([label, f"{count:.0f}", *(f"{x:.2f}" for x in figures)])
    return table(["", "trajectories, median", "rms z", "worst z"], rows)


def _ipi_spectra(n_beads: int, n_stretches: int, frequencies: np.ndarray) -> np.ndarray:
    """With shape (copy, stretch, frequency). Each stretch starts with new momenta."""
    thermal = 300 * _ATOMIC.boltzmann
    thermostat = "<tau>1e30</tau><pile_lambda>0.5</pile_lambda>"
    settings = {"kT": thermal, "mass": _OH_MASS, "step_size": _IPI_STEP, "thermostat": thermostat}
    n_steps = round(resolving_time(_RESOLUTION * _ATOMIC.wavenumber) / _IPI_STEP)
    rng = np.random.default_rng(1)
    speeds = np.empty((3, _IPI_WARM_UP + n_stretches, n_steps))
    with simulation("ipi_morse.py", n_beads, morse_oh.BOND_LENGTH, **settings) as system:
        for stretch in speeds.transpose(1, 2, 0):
            system.beads.p = rng.normal(0, np.sqrt(_OH_MASS * n_beads * thermal), (n_beads, 3))
            for step, speed in enumerate(stretch):
                system.motion.step(step)
                speed[:] = np.asarray(system.beads.p).mean(axis=0) / _OH_MASS
    rate = 2 * np.pi / (_IPI_STEP * _ATOMIC.wavenumber)
    grid, power = periodogram(speeds[:, _IPI_WARM_UP:], rate, "hann", 16 * n_steps, detrend=False)
    power *= _OH_MASS / thermal
    return np.apply_along_axis(lambda x: np.interp(frequencies, grid, x), -1, power)


def beside_ipi(n_beads: int, error: float, n_stretches: int) -> str:
    """The TRPMD density of states of the Morse OH at 300 K."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few beads")
        q = morse_oh.build(n_beads, mass=_OH_MASS)["q"]
        call = {"resolution": _RESOLUTION, "error": error, "random_seed": 1, **CALL}
        ours = pimc.vibrational_spectrum(q, **call)
    seconds = [time.process_time() - began]
    spectra = _ipi_spectra(n_beads, n_stretches, ours.frequencies)
    seconds.append(time.process_time() - began - seconds[0])

    band = (ours.frequencies > _BAND[0]) & (ours.frequencies < _BAND[1])
    found = [(ours.mean, ours.error), (spectra.mean(axis=(0, 1)), standard_error(spectra))]
    scores = (found[0][0] - found[1][0]) / np.hypot(found[0][1], found[1][1])
    rows = []
    for label, (mean, noise), cost in zip(("ours", "i-PI"), found, seconds, strict=True):
        centre = np.average(ours.frequencies[band], weights=mean[band])
        peak = np.argmax(mean)
        height = with_error(1000 * mean[peak], 1000 * noise[peak])
        rows.append([label, f"{centre:.0f}", height, f"{cost:.0f}"])
    title = f"they differ by at most {abs(scores[band]).max():.1f} errors"
    return table([title, "the band's centre / cm⁻¹", "its height / 10⁻³ cm", "seconds"], rows)


def water(n_molecules: int, n_beads: int, max_time: float | None, **options: Any) -> str:
    """Both our box and the published one are corrected to an endless one."""
    start = settled(n_molecules, 1000 if max_time is None else 20)
    rows = []
    for (label, published), beads in zip(_PUBLISHED.items(), (n_beads, 1), strict=True):
        with pm.Model():
            q = pimc.RingPolymer(
                "q",
                liquid_water.potential,
                n_beads=beads,
                temperature=298,
                units="atomic",
                mass=np.tile(liquid_water.water.MASSES, n_molecules),
                bead_shape=start.shape,
                initval=start,
            )
        call = {"method": "rpmd", "viscosity": _VISCOSITY, "max_time": max_time, "tune": 300}
        call["error"] = 0.1 if beads == 1 else 0.2
        began = time.process_time()
        ours = pimc.diffusion_constant(q, atoms=np.s_[::3], random_seed=1, **call | CALL | options)
        minutes = (time.process_time() - began) / 60
        box = ours.box_correction * (n_molecules / 216) ** (1 / 3)
        values = ours.mean - ours.box_correction, ours.mean
        cells = [with_error(x, ours.error) for x in values]
        cells += [with_error(published[0] + x, published[1]) for x in (0, box)]
        length = f"{ours.n_trajectories} of {2e-3 * ours.times[-1]:.1f} ps"
        rows.append([f"{label}, N = {beads}", *cells, length, f"{minutes:.0f}"])
    header = [f"ours, {n_molecules} molecules", "in an endless box", "published, 216"]
    return table(["D / Å² ps⁻¹", *header, "in an endless box", "trajectories", "minutes"], rows)
