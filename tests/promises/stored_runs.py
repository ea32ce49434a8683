"""The calls behind the runs in `stored`.

`python -m tests.promises.stored_runs CASE FOLDER` stores one with the installed release, and beside
it the draws as that release reads them. A stored run is never made again.
"""

import contextlib
import itertools
import sys
from pathlib import Path

import numpy as np
import pymc as pm
from ase import Atoms
from ase.calculators.calculator import Calculator

import pimc_sampler as pimc
from examples.benchmarks.black_boxes import Case, Diatomic, model_of, morse
from pimc_models import harmonic, paper_1d, two_level
from pimc_sampler.units import UNIT_SYSTEMS
from tests.barriers.harness import distance, itself, ring
from tests.multiple_time_steps.systems import Crystal, kinetic_energy, trapped_atoms
from tests.ring.test_economised import energy_of
from tests.runs.harness import CALL
from tests.support import PAPER_1D, TWO_LEVEL


class Trap(Calculator):
    """E = 2.5 |x|² eV."""

    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, properties=None, system_changes=None):
        super().calculate(atoms)
        self.results = {"energy": 2.5 * np.sum(atoms.positions**2), "forces": -5 * atoms.positions}


def trap_kinetic_energy(n_beads=8):
    units = UNIT_SYSTEMS["ase"]
    quantum = units.hbar * np.sqrt(5 / Atoms("H").get_masses()[0])
    return 1.5 * quantum * harmonic.exact(quantum / (600 * units.boltzmann), n_beads)


def plain():
    return pimc.PMMLangevin(model=harmonic.build(8)), "q2", harmonic.exact(5.0, 8)


def levels():
    exact = TWO_LEVEL["off_diagonal"][32]
    return pimc.PMMLangevin(model=two_level.build(32)), "off_diagonal", exact


def hopping():
    step = pimc.Langevin(step_size=0.04, n_steps=10, model=two_level.build(32, marginalize=False))
    return step, "diagonal", TWO_LEVEL["diagonal"][32]


def beside_nuts():
    with pm.Model():
        centre = pm.Normal("centre", 1.0, 0.5)
        q = pimc.RingPolymer("q", lambda x: (x - centre) ** 2 / 2, beta=5.0, n_beads=8)
        pimc.Observable("q2", q, lambda x: x**2)
        return pimc.PMMLangevin(), "q2", 1.25 + harmonic.exact(5.0, 8)


def through_ase():
    with pm.Model():
        q = pimc.from_ase("q", Atoms("H", calculator=Trap()), temperature=600, n_beads=8)
        pimc.KineticEnergy("K", q)
        pimc.TotalEnergy("E", q)
        return pimc.PMMLangevin(), "K", trap_kinetic_energy()


def many_atoms():
    def batch(frames):
        positions = np.array([atoms.positions for atoms in frames])
        return 2.5 * np.sum(positions**2, axis=(1, 2)), -5 * positions

    with pm.Model():
        q = pimc.from_ase("q", Atoms("H13"), temperature=600, n_beads=8, batch=batch)
        pimc.KineticEnergy("K", q)
        return pimc.PMMLangevin(), "K", 13 * trap_kinetic_energy()


def with_fitted_forces():
    crystal = Crystal()
    return pimc.PMMLangevin(model=crystal.model()), "K", kinetic_energy(crystal.squares(), 8)


def with_own_cheap_terms():
    model, squares = trapped_atoms(4)
    return pimc.PMMLangevin(model=model), "K", kinetic_energy(squares, 4, 1.0, 1.0)


def economised():
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: x**2 / 2, beta=4.0, n_beads=12, max_frequency=1.1)
        pimc.Observable("q2", q, lambda x: x**2)
        return pimc.PMMLangevin(), "q2", energy_of(model)


def with_a_surrogate():
    with pm.Model():
        atoms = Atoms("H", calculator=Trap())
        q = pimc.from_ase("q", atoms, temperature=600, n_beads=8, surrogate=Trap())
        pimc.KineticEnergy("K", q)
        return pimc.PMMLangevin(), "K", trap_kinetic_energy()


def with_a_learnt_model():
    bond = Diatomic(morse(4.0, 2.0))
    return pimc.PMMLangevin(model=model_of(Case(bond, {}))), "K", bond.exact()["K"]


def with_jumps():
    return pimc.PMMLangevin(model=paper_1d.build(32)), "A", PAPER_1D[32]


def with_replicas():
    return pimc.PMMLangevin(model=harmonic.build(8), replicas=2), "q2", harmonic.exact(5.0, 8)


def at_pressure(barostat="isotropic"):
    """n free particles have ⟨V⟩ = (n + 1)/βp."""
    free = pimc.pair_potential(lambda r: 0 * r, box=2.0)
    settings = {"beta": 1.0, "n_beads": 4, "bead_shape": (2, 3), "initval": np.eye(2, 3)}
    with pm.Model():
        q = pimc.RingPolymer("q", free, pressure=0.5, barostat=barostat, **settings)
        pimc.Volume("V", q)
        return pimc.PMMLangevin(), "V", 6.0


def with_free_edges():
    return at_pressure("anisotropic")


def two_bosons():
    """Z = (z(β)² + z(2β))/2, where the second ring has twice the beads."""
    with pm.Model():
        q = pimc.RingPolymer(
            "q", lambda x: x @ x / 2, beta=1.0, n_beads=8, bead_shape=(2,), statistics="bose"
        )
        pimc.Observable("q2", q, lambda x: x @ x / 2)
        step = pimc.PMMLangevin()
    single, double = (0.5 / np.sinh(n * np.arcsinh(1 / 16)) for n in (8, 16))
    exact = [harmonic.exact(1.0, 8), harmonic.exact(2.0, 16)]
    return step, "q2", np.average(exact, weights=[single**2, double])


def rotor():
    def energy(x):
        return 0.5 * (1 - np.cos(3 * x))

    def observable(x):
        return np.cos(3 * x)

    settings = {"beta": 2.0, "n_beads": 16, "mass": 0.2, "period": 2 * np.pi}
    with pm.Model():
        q = pimc.RingPolymer("q", energy, winding=True, **settings)
        pimc.Observable("A", q, lambda x: 2 + observable(x))
        return pimc.PMMLangevin(), "A", 2 + _around_a_circle(energy, observable, **settings)


def _around_a_circle(energy, observable, beta, n_beads, mass, period):
    x = np.arange(200) * period / 200
    gaps = x[:, None] - x + period * np.arange(-3, 4)[:, None, None]
    half = np.exp(-beta / n_beads * energy(x) / 2)
    links = half[:, None] * np.exp(-mass * n_beads / beta * gaps**2 / 2).sum(axis=0) * half
    return np.average(observable(x), weights=np.diag(np.linalg.matrix_power(links, n_beads)))


# Each folder's model, and what its call adds to CALL.
CASES = {
    "format_1": (plain, {}),
    "in_warm_up": (plain, {"checkpoint_seconds": 0}),
    "levels": (levels, {}),
    "hopping": (hopping, {"keep_beads": False}),
    "beside_nuts_pymc5": (beside_nuts, {}),
    "beside_nuts_pymc6": (beside_nuts, {}),
    "through_ase": (through_ase, {"keep_beads": False}),
    "c733e02_jumps": (with_jumps, {"keep_beads": False}),
    "c733e02_replicas": (with_replicas, {}),
    "c733e02_pressure": (at_pressure, {}),
    "c733e02_bosons": (two_bosons, {}),
    "4345767_jumps": (with_jumps, {"keep_beads": False}),
    "4345767_replicas": (with_replicas, {"keep_beads": False}),
    "4345767_pressure": (at_pressure, {}),
    "4345767_bosons": (two_bosons, {"keep_beads": False}),
    "4345767_calculator": (through_ase, {"keep_beads": False}),
    "4345767_winding": (rotor, {"keep_beads": False}),
    "b76502a_many_atoms": (many_atoms, {"keep_beads": False}),
    "b76502a_surrogate": (with_a_surrogate, {"keep_beads": False}),
    "2863a40_fitted": (with_fitted_forces, {"keep_beads": False, "chains": 1}),
    "2863a40_economised": (economised, {"keep_beads": False}),
    "1a2b4eb_jumps": (with_jumps, {"keep_beads": False}),
    "1a2b4eb_levels": (levels, {"keep_beads": False}),
    "1a2b4eb_replicas": (with_replicas, {"keep_beads": False}),
    "1a2b4eb_free_edges": (with_free_edges, {"keep_beads": False}),
    "1a2b4eb_bosons": (two_bosons, {"keep_beads": False}),
    "1a2b4eb_winding": (rotor, {"keep_beads": False}),
    "1a2b4eb_surrogate": (with_a_surrogate, {"keep_beads": False}),
    "1a2b4eb_own_terms": (with_own_cheap_terms, {"keep_beads": False, "chains": 1}),
    "1a2b4eb_fitted": (with_fitted_forces, {"keep_beads": False, "chains": 1}),
    "fcdfddb_learnt": (with_a_learnt_model, {"keep_beads": False}),
    "96c3607_fitted": (with_fitted_forces, {"keep_beads": False, "chains": 1}),
    "96c3607_free_edges": (with_free_edges, {"keep_beads": False}),
}
STUDIES = {
    "1a2b4eb_isotopes": lambda **call: pimc.isotope_effect(harmonic.build(8)["q"], 2.0, **call),
    "1a2b4eb_ladder": lambda **call: pimc.extrapolate_beads(
        harmonic.build, "q2", n_beads=(8, 16, 32), **call
    ),
    "96c3607_quantum": lambda **call: pimc.quantum_free_energy(harmonic.build(32)["q"], **call),
}


def rate(**call):
    """Its folder holds a profile too."""
    q = ring(lambda x: 8 / np.cosh(x) ** 2, 4, mass=20.0, initval=-3.0)
    return pimc.reaction_rate(q, itself, interval=(-5, 5), **call)


def splitting(**call):
    q = ring(lambda x: 2 * (x**2 - 1) ** 2, 32, beta=8.0, mass=4.0, initval=-1.0)
    return pimc.tunnelling_splitting(q, lambda x: -x, **call)


def spectrum(**call):
    q = ring(lambda x: 8 * (x**2 - 1) ** 2, 4, mass=20.0, initval=-1.0)
    return pimc.vibrational_spectrum(q, resolution=0.5, **call)


def limit(**call):
    return pimc.converge(harmonic.build, "q2", **call)


def learnt_profile(**call):
    q = model_of(Case(Diatomic(morse(4.0, 2.0)), {}))["q"]
    return pimc.free_energy_profile(q, distance, interval=(0.95, 1.15), **call)


def rates_ratio(**call):
    q = ring(lambda x: 8 / np.cosh(x) ** 2, 4, mass=20.0, initval=-3.0)
    return pimc.kinetic_isotope_effect(q, itself, 40.0, interval=(-5, 5), **call)


def correlation(**call):
    q = ring(lambda x: x**4 / 4, 8)
    return pimc.time_correlation(q, itself, times=[0.0, 2.0], tune=200, **call)


# Studies that go on until an error is met, each with the error that it was stored for.
SEARCHES = {
    "fcdfddb_rate": (rate, 0.2),
    "fcdfddb_splitting": (splitting, 0.1),
    "fcdfddb_spectrum": (spectrum, 0.2),
    "96c3607_limit": (limit, 5e-4),
    "96c3607_learnt_profile": (learnt_profile, 5e-3),
    "96c3607_rates_ratio": (rates_ratio, 0.3),
    "96c3607_correlation": (correlation, 0.1),
    "96c3607_splitting": (splitting, 0.1),
}
SEARCH_CALL = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def arrays_of(idata):
    return {
        f"{group}/{name}": values.values
        for group in ("posterior", "sample_stats")
        for name, values in idata[group].data_vars.items()
    }


def store(case, folder):
    build, options = CASES[case]
    step = build()[0]
    calls = itertools.count()
    if case == "in_warm_up":  # the first chain is complete, and the second has done 45 iterations
        take_step = step.step

        def interrupting(point):
            if next(calls) == CALL["tune"] + 10 + 45:
                raise KeyboardInterrupt
            return take_step(point)

        step.step = interrupting
    with contextlib.suppress(KeyboardInterrupt):
        pimc.run(step, draws=10, checkpoint=folder, **CALL | options)
    np.savez_compressed(folder.with_suffix(".npz"), **arrays_of(pimc.load_run(folder)))


def store_study(case, folder):
    if case in STUDIES:
        result = STUDIES[case](draws=100, checkpoint=folder, **CALL)
    else:
        search, error = SEARCHES[case]
        result = search(error=error, checkpoint=folder, **SEARCH_CALL)
    numbers = {x: getattr(result, x) for x in ("mean", "error", "calls") if hasattr(result, x)}
    np.savez(folder.with_suffix(".npz"), **numbers)


if __name__ == "__main__":
    (store if sys.argv[1] in CASES else store_study)(sys.argv[1], Path(sys.argv[2]))
