"""Warm-up must not wreck a good structure."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from ase import Atoms
from ase.calculators.calculator import Calculator

import pimc_sampler as pimc
from tests.support import average, refusal, sample


def silicate(x):
    total = 0.0
    for i, j in itertools.combinations(range(5), 2):
        a, b, c, q = (1388.773, 2.76, 175, 1.44) if i else (18003.7572, 4.87318, 133.5381, -2.88)
        r = pt.sqrt(pt.sum((x[i] - x[j]) ** 2))
        total += a * pt.exp(-b * r) - c / r**6 + 14.399645 * q / r
    return total


@pytest.mark.long
@pytest.mark.exhaustive
def test_no_chain_is_thrown_into_a_hole():
    corners = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            silicate,
            temperature=300,
            units="ase",
            n_beads=32,
            bead_shape=(5, 3),
            mass=[28.085, *[15.999] * 4],
            initval=1.6264 / np.sqrt(3) * corners,
        )
        pimc.PotentialEnergy("V", q)
    idata = sample(model, chains=60, tune=100, draws=30)
    assert np.all(abs(idata.posterior["V"].values.mean(axis=1) + 55.32) < 0.08)
    assert len(np.unique(idata.posterior["q"].values[:, 0, 0, 0, 0])) == 60


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"find_wells": False}])
def test_a_potential_without_a_floor_is_named(options):
    with pm.Model() as model:
        q = pimc.RingPolymer(
            "q",
            lambda x: -1 / pt.sqrt(pt.sum(x**2)),
            beta=20,
            n_beads=128,
            bead_shape=(3,),
            initval=[1.0, 0, 0],
        )
        pimc.TotalEnergy("E", q)
    text = refusal(sample(model, pimc.PMMLangevin(model=model, **options), chains=2), "E")
    assert "no floor" in text and "tune" not in text


class Bond(Calculator):
    """H₂ on a Morse curve, which notes the lengths that it is asked about."""

    implemented_properties = ["energy", "forces"]

    def __init__(self):
        super().__init__()
        self.lengths = []

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        r = np.linalg.norm(bond := atoms.positions[1] - atoms.positions[0])
        decay = np.exp(-1.943 * (r - 0.7414))
        slope = 2 * 4.748 * 1.943 * decay * (1 - decay) * bond / r
        self.results = {"energy": 4.748 * (1 - decay) ** 2, "forces": np.array([slope, -slope])}
        self.lengths.append(r)


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_calculator_is_asked_only_about_thermal_geometries():
    """The bond's quantum spread is 0.09 Å."""
    atoms = Atoms("H2", [[0, 0, 0], [0, 0, 0.7414]], calculator=Bond())
    with pm.Model() as model:
        pimc.PotentialEnergy("V", pimc.from_ase("q", atoms, temperature=300, n_beads=8))
    idata = sample(model, chains=12, tune=60, draws=10)
    assert min(atoms.calc.lengths) > 0.3 and max(atoms.calc.lengths) < 1.5
    assert 0.03 < average(idata, "V").mean < 0.12
