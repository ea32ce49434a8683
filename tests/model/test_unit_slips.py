import io

import ase.io
import pymc as pm
import pytest
from ase.calculators.emt import EMT

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler.ring.variables import ring_of
from tests import support


def warnings_of(make):
    with pm.Model():
        return support.warnings_of(make)[1]


def ring_warnings(**settings):
    return warnings_of(
        lambda: pimc.RingPolymer(
            "q", lambda x: (x**2).sum(), temperature=300, n_beads=4, **settings
        )
    )


@pytest.mark.parametrize("mass", [0.948, 0.504, 1.008, [15.999, 1.008]])
def test_an_atoms_mass_in_amu_is_refused_in_atomic_units(mass):
    with pytest.raises(ValueError, match="amu.*electron masses.*1822.888"):
        ring_warnings(units="atomic", mass=mass, bead_shape=(2,))


@pytest.mark.parametrize("mass", [2, 207.2, [1837.0, 12.0]])
def test_a_mass_that_may_be_amu_or_an_effective_one(mass):
    (text,) = ring_warnings(units="atomic", mass=mass, bead_shape=(2,))
    assert "amu" in text and "effective mass" in text


@pytest.mark.parametrize("mass", [1, 0.99946, 0.5, 0.067, 206.768, 207.768, 918.0, [1.0, 1837.0]])
def test_electrons_muons_and_atoms_pass(mass):
    assert not ring_warnings(units="atomic", mass=mass, bead_shape=(2,))


def test_a_forgotten_mass():
    assert not ring_warnings() and not ring_warnings(units="ase", mass=1.0)
    for units, unit in (("atomic", "1 electron mass"), ("ase", "1 amu")):
        with pytest.raises(ValueError, match=f"mass was not given.*{unit}"):
            ring_warnings(units=units)
    with pytest.raises(ValueError, match="mass was not given"):
        pimc.exact_average(harmonic.potential, "energy", beta=1, units="atomic", interval=(-9, 9))


def mass_from(column, value):
    text = f"1\nProperties=species:S:1:pos:R:3:{column}:R:1\nH 0 0 0 {value}\n"
    atoms = ase.io.read(io.StringIO(text), format="extxyz")
    with pm.Model():
        q = pimc.from_ase("q", atoms, temperature=300, n_beads=2, calculator=EMT)
    return ring_of(q).springs.mass[0, 0]


def test_a_column_of_masses_is_read_or_refused():
    for column in ("mass", "Masses", "masses"):
        assert mass_from(column, 2.014) == 2.014
    assert mass_from("m", -1.0) == mass_from("mass", 1.00794) == 1.008
    for column, value in (("m", 2.014), ("mass", 3671.5)):
        with pytest.raises(ValueError, match=f"column '{column}'.*set_masses"):
            mass_from(column, value)
