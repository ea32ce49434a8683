"""Systems of many atoms whose averages are known exactly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list

import pimc_sampler as pimc
from pimc_sampler.methods.multiple_time_steps.summary import FORCE_SPLIT, SplitRecord
from pimc_sampler.springs import Springs
from pimc_sampler.units import UNIT_SYSTEMS

TEMPERATURE = 300.0
BETA = 1 / (UNIT_SYSTEMS["ase"].boltzmann * TEMPERATURE)
HBAR = UNIT_SYSTEMS["ase"].hbar


def chosen(idata):
    """The first chain's splitting, with its mean cost."""
    rows = idata.sample_stats["q" + FORCE_SPLIT].values[0]
    return SplitRecord(*rows[-1, :-1], rows[:, -1].mean())


def squared_frequencies(hessian, masses):
    roots = np.repeat(masses, 3) ** -0.5
    return np.linalg.eigvalsh(roots[:, None] * hessian * roots)


def kinetic_energy(squares, n_beads, beta=BETA, hbar=HBAR):
    """That of oscillators, which equals their potential energy."""
    springs = Springs(n_beads, beta, hbar, np.ones(())).eigenvalues
    return np.sum(squares / (springs + squares)) / (2 * beta)


class Crystal:
    """Harmonic springs between neighbours in a lattice of 32 light atoms. Two are fixed."""

    def __init__(self, stiffness=1.5):
        self.atoms = atoms = bulk("Li", "fcc", a=3.4, cubic=True).repeat(2)
        atoms.set_constraint(FixAtoms([0, 17]))
        self.hessian = np.zeros((32, 3, 32, 3))
        self.n_beads_seen = 0
        for i, j, gap in zip(*neighbor_list("ijD", atoms, 2.6), strict=True):
            block = stiffness * np.outer(gap, gap) / (gap @ gap)
            self.hessian[i, :, i] += block
            self.hessian[i, :, j] -= block
        self.hessian = self.hessian.reshape(96, 96)
        self.free = np.setdiff1d(np.arange(32), [0, 17])

    def __call__(self, frames):
        self.n_beads_seen += len(frames)
        moves = np.array([x.positions[:32] - self.atoms.positions for x in frames])
        forces = -(moves.reshape(-1, 96) @ self.hessian).reshape(moves.shape)
        return -np.sum(moves * forces, axis=(1, 2)) / 2, forces

    def squares(self, masses=None):
        rows = (3 * self.free[:, None] + np.arange(3)).ravel()
        masses = self.atoms.get_masses() if masses is None else masses
        return squared_frequencies(self.hessian[np.ix_(rows, rows)], masses[self.free])

    def model(self, n_beads=8, **options):
        options = options if "calculator" in options else {"batch": self} | options
        return model_of(self.atoms, n_beads, **options)


class OneAtATime(Calculator):
    """A batch function as a calculator, with its results times `factor`."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, batch, factor=1.0):
        super().__init__()
        self.batch = batch
        self.factor = factor

    def get_property(self, name, atoms=None, allow_calculation=True):
        return self.factor * self.batch([atoms])[name == "forces"][0]


def model_of(atoms, n_beads, **options):
    with pm.Model() as model:
        q = pimc.from_ase("q", atoms, temperature=TEMPERATURE, n_beads=n_beads, **options)
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
    return model


class SharedProton:
    """A proton in a lopsided double well between two oxygens, far from a `Crystal`."""

    GAP = 2.7
    PLACE = np.array([30.0, 0.0, 0.0])

    def __init__(self):
        self.crystal = Crystal()
        along = np.array([1.0, 0.0, 0.0])
        places = self.PLACE + np.outer([-self.GAP / 2, self.GAP / 2, -0.33], along)
        self.atoms = self.crystal.atoms + Atoms("OOH", places)
        self.atoms.pbc = False
        self.atoms.set_constraint(FixAtoms([0, 17, 32, 33]))

    @staticmethod
    def well(x):
        return 0.16 * ((x / 0.33) ** 2 - 1) ** 2 + 0.03 * x

    def __call__(self, frames):
        energies, forces = self.crystal(frames)
        x, y, z = (np.array([atoms.positions[-1] for atoms in frames]) - self.PLACE).T
        own = np.zeros((len(frames), 3, 3))
        slope = 0.64 * ((x / 0.33) ** 2 - 1) * x / 0.33**2 + 0.03
        own[:, 2] = -np.transpose([slope, 4 * y, 4 * z])
        return energies + self.well(x) + 2 * (y**2 + z**2), np.concatenate([forces, own], axis=1)

    @staticmethod
    def on_the_right(x):
        return 0.5 + 0.5 * pt.tanh(x / 0.1)

    def model(self, n_beads):
        with model_of(self.atoms, n_beads, batch=self) as model:
            pimc.Observable("right", model["q"], lambda x: self.on_the_right(x[-1, 0] - 30.0))
        return model

    def exact_share(self, n_beads):
        return pimc.exact_average(
            self.well,
            self.on_the_right,
            beta=BETA,
            hbar=HBAR,
            n_beads=n_beads,
            mass=self.atoms.get_masses()[-1],
            interval=(-1.2, 1.2),
        )


def trapped_atoms(n_beads=16):
    """Each of 16 atoms has a stiff trap of its own, and weak springs join all. Also their ω²."""
    places = np.random.default_rng(0).normal(size=(16, 3))
    stiffness = np.linspace(30, 60, 16)
    springs = pimc.pair_potential(lambda r: 0.05 * r**2)

    def potential(x):
        return pt.sum(stiffness[:, None] * (x - places) ** 2) / 2 + springs(x)

    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q", potential, beta=1.0, n_beads=n_beads, bead_shape=(16, 3), initval=places
        )
        pimc.KineticEnergy("K", q)
    hessian = np.diag(stiffness) + 0.1 * (16 * np.eye(16) - 1)
    return model, np.repeat(np.linalg.eigvalsh(hessian), 3)


def morse_forces(frames, reach=4.2):
    """Morse curves that end smoothly, between all atoms in a periodic cell."""
    energies = []
    forces = np.zeros((len(frames), len(frames[0]), 3))
    for atoms, own in zip(frames, forces, strict=True):
        scaled = atoms.get_scaled_positions(wrap=False)
        gaps = ((scaled[:, None] - scaled + 0.5) % 1 - 0.5) @ atoms.cell.array
        r = np.minimum(np.linalg.norm(gaps, axis=2) + reach * np.eye(len(atoms)), reach)
        decay = np.exp(-1.4 * (r - 3.1))
        taper = (1 - (r / reach) ** 4) ** 3
        value = 0.25 * decay * (decay - 2)
        slope = 0.7 * decay * (1 - decay)
        slope = slope * taper - value * 12 * (1 - (r / reach) ** 4) ** 2 * r**3 / reach**4
        energies.append(np.sum(value * taper) / 2)
        own[:] = -np.sum((slope / r)[:, :, None] * gaps, axis=1)
    return np.array(energies), forces


def morse_solid():
    return bulk("Li", "fcc", a=4.3, cubic=True).repeat(2), 2 * units.GPa
