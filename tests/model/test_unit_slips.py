import ase.io
import pymc as pm
import pytest
from ase.calculators.emt import EMT

import pimc_sampler as pimc
from pimc_models import harmonic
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


@pytest.mark.parametrize("mass", [0.948, 0.504, 1.008, 2, 207.2, [15.999, 1.008], [1837.0, 12.0]])
def test_amu_in_atomic_units(mass):
    (text,) = ring_warnings(units="atomic", mass=mass, bead_shape=(2,))
    assert "amu" in text and "electron masses" in text and "1822.888" in text


@pytest.mark.parametrize("mass", [1, 0.99946, 0.5, 0.067, 206.768, 207.768, 918.0, [1.0, 1837.0]])
def test_electrons_muons_and_atoms_pass(mass):
    assert not ring_warnings(units="atomic", mass=mass, bead_shape=(2,))


def test_a_forgotten_mass():
    assert not ring_warnings() and not ring_warnings(units="ase", mass=1.0)
    for units, unit in (("atomic", "1 electron mass"), ("ase", "1 amu")):
        (text,) = ring_warnings(units=units)
        assert "mass was not given" in text and unit in text
    with pytest.warns(pimc.AccuracyWarning, match="mass was not given"):
        pimc.exact_average(harmonic.potential, "energy", beta=1, units="atomic", interval=(-9, 9))


@pytest.mark.parametrize(
    ("column", "mass", "count"),
    [("mass", 2.014, 1), ("Masses", 2.014, 1), ("masses", 2.014, 0), ("mass", 1.00794, 0)],
)
def test_a_column_that_ase_ignores(column, mass, count, tmp_path):
    (tmp_path / "d.extxyz").write_text(
        f"1\nProperties=species:S:1:pos:R:3:{column}:R:1\nH 0 0 0 {mass}\n"
    )
    atoms = ase.io.read(tmp_path / "d.extxyz")
    found = warnings_of(
        lambda: pimc.from_ase("q", atoms, temperature=300, n_beads=2, calculator=EMT)
    )
    assert len(found) == count and all("`masses`" in text for text in found)
