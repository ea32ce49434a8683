"""Structures as users' files give them."""

import io

import ase.io
import numpy as np
import pymc as pm
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian, FixScaled

import pimc_sampler as pimc
from pimc_sampler.analysis.arviz_compat import from_groups
from pimc_sampler.ring.variables import ring_of

CIF = """data_hydride
_cell_length_a 4.08
_cell_length_b 4.08
_cell_length_c 4.08
_cell_angle_alpha 90
_cell_angle_beta 90
_cell_angle_gamma 90
_symmetry_space_group_name_H-M 'F m -3 m'
loop_
_atom_site_label
_atom_site_type_symbol
_atom_site_fract_x
_atom_site_fract_y
_atom_site_fract_z
_atom_site_occupancy
Pd1 Pd 0 0 0 1
D1 D 0.5 0.5 0.5 {}
"""
COPPER = bulk("Cu", cubic=True)
PDB = """CRYST1    1.000    1.000    1.000  90.00  90.00  90.00 P 1           1
HETATM    1  O   DOD A   1       0.000   0.000   0.000  1.00  0.00           O
HETATM    2  D1  DOD A   1       0.957   0.000   0.000  1.00  0.00           H
HETATM    3  D2  DOD A   1      -0.240   0.927   0.000  1.00  0.00           H
HETATM    4  HD1 HIS A   2       3.000   3.000   3.000  1.00  0.00           H
END
"""


def ring_from(atoms):
    with pm.Model():
        return ring_of(pimc.from_ase("q", atoms, temperature=300, n_beads=2, calculator=EMT()))


def read(text, kind="extxyz"):
    return ase.io.read(io.StringIO(text), format=kind)


def from_ipi(header, scale=1.0):
    lines = [f"Cu {' '.join(map(str, x / scale))}" for x in COPPER.positions]
    return read("\n".join(["4", f"# {header}", *lines, ""]))


@pytest.mark.parametrize("unit", ["atomic_unit", "angstrom"])
@pytest.mark.parametrize(
    "cell",
    [
        "CELL{{abcABC}}: {0} {0} {0} 90 90 90",
        "CELL(abcABC): {0} {0} {0} 90.0 90.0 90.0",
        "CELL[H]: {0} 0 0 0 {0} 0 0 0 {0}",
    ],
)
def test_a_file_of_ipis_is_read_in_its_own_units_and_cell(cell, unit):
    scale = units.Bohr if unit == "atomic_unit" else 1.0
    header = f"{cell.format(3.61 / scale)} Step: 0 Bead: 0 positions{{{unit}}} cell{{{unit}}}"
    ring = ring_from(atoms := from_ipi(header, scale))
    energy = ring.forces.calculate(ring.first_bead[None])[0]
    assert energy == pytest.approx(EMT().get_potential_energy(COPPER), abs=1e-6)
    assert not atoms.pbc.any()


@pytest.mark.parametrize(
    ("header", "reason"),
    [
        ("CELL(abcABC): 7 7 7 90 90 90", "states no unit"),
        ("CELL(abcABC): 7 7 9 90 90 90 positions{angstrom}", "only the distinct numbers"),
        ("positions{atomic_unit}", "on top of each other"),
    ],
)
def test_a_file_of_ipis_that_is_ambiguous_is_refused(header, reason):
    with pytest.raises(ValueError, match=f"i-PI's.*{reason}"):
        ring_from(atoms := from_ipi(header))
    atoms.info.clear()
    np.testing.assert_allclose(ring_from(atoms).first_bead, COPPER.positions)


def test_a_pdb_file_has_its_deuterium_and_no_placeholder_cell():
    ring = ring_from(read(PDB, "proteindatabank"))
    assert ring.cell is None
    np.testing.assert_allclose(ring.springs.mass[:, 0], [15.999, 2.0141, 2.0141, 1.008], atol=1e-4)


def test_sites_that_are_partly_filled_are_refused():
    molecule = Atoms("H2", [[0, 0, 0], [0, 0, 0.74]])
    molecule.arrays["occupancy"] = np.zeros(2)
    assert ring_from(molecule) and ring_from(read(CIF.format(1.0), "cif"))
    molecule.arrays["occupancy"] = np.array([1.0, 0.6])
    for atoms in (molecule, read(CIF.format(0.6), "cif")):
        with pytest.raises(ValueError, match="occupancy 0.6"):
            ring_from(atoms)


def test_an_atom_that_is_held_on_all_axes_is_fixed():
    atoms = Atoms("H3", np.eye(3), cell=[5, 5, 5])
    in_turn = [FixCartesian(0, (True, True, False)), FixCartesian(0, (False, False, True))]
    for constraint in (FixCartesian([0]), FixScaled([0]), in_turn, [FixAtoms([0]), in_turn[0]]):
        atoms.set_constraint(constraint)
        assert list(ring_from(atoms).path.frame.free) == [1, 2]
    atoms.set_constraint(in_turn[0])
    with pytest.raises(ValueError, match=r"FixCartesian on only some axes of the atoms \[0\]"):
        ring_from(atoms)


@pytest.mark.in_numpy
def test_frames_of_all_chains_carry_their_rings_energies(tmp_path):
    atoms = Atoms("Cu2", 1.6 * np.eye(2, 3))
    with pm.Model():
        options = {"calculator": EMT(), "surrogate": False}
        q = pimc.from_ase("q", atoms, temperature=300, n_beads=2, **options)
        pimc.PotentialEnergy("energy", q)
        pimc.KineticEnergy("K", q)
        pimc.KineticEnergy("each", q, per_atom=True)
        idata = pimc.run(pimc.PMMLangevin(), draws=3, tune=0, chains=2, cores=1, progressbar=False)
    atoms.info["REF_energy"] = -3.0
    atoms.arrays["REF_forces"] = np.ones((2, 3))
    frames = pimc.to_ase(idata, "q", atoms, chain=None, draws=None)
    assert set(frames[0].arrays) == {"numbers", "positions"} and "REF_energy" in atoms.info
    ase.io.write(tmp_path / "rings.extxyz", frames)
    *_, first, second = frames = ase.io.read(tmp_path / "rings.extxyz", ":")
    assert len(frames) == 12 and second.calc is None
    assert set(second.info) == {"chain", "draw", "bead", "ring_energy", "K"}
    assert second.info["K"] == pytest.approx(idata.posterior["K"].values[1, 2])
    energies = [EMT().get_potential_energy(x) for x in (first, second)]
    assert second.info["ring_energy"] == pytest.approx(np.mean(energies))
    with pytest.raises(IndexError, match="chain=2"):
        pimc.to_ase(idata, "q", atoms, chain=2)


@pytest.mark.in_numpy
def test_frames_are_refused_for_atoms_in_another_order():
    atoms = Atoms("OHHCu", 1.2 * np.eye(4, 3), masses=[16, 2.014, 1.008, 63.5])
    atoms.set_constraint(FixAtoms([3]))
    with pm.Model():
        pimc.from_ase("q", atoms, temperature=300, n_beads=2, calculator=EMT())
        idata = pimc.run(pimc.PMMLangevin(), draws=2, tune=0, chains=1, progressbar=False)
    assert pimc.to_ase(idata, "q", Atoms("OHHCu", constraint=FixAtoms([3])))
    for other in (atoms[[1, 0, 2, 3]], atoms[[3, 0, 1, 2]], Atoms("NHH")):
        with pytest.raises(ValueError, match="in another order"):
            pimc.to_ase(idata, "q", other)

    # A trace without elements is judged by its masses.
    constants = idata["constant_data"]
    constants = getattr(constants, "dataset", constants).drop_vars("q_pimc_elements")
    posterior = getattr(idata["posterior"], "dataset", idata["posterior"])
    older = from_groups({"posterior": posterior.copy(), "constant_data": constants})
    assert pimc.to_ase(older, "q", atoms)
    with pytest.raises(ValueError, match="in another order"):
        pimc.to_ase(older, "q", atoms[[1, 0, 2, 3]])


@pytest.mark.parametrize(
    "labels", [{0: 0, 1: 0, 2: 1, 3: 1}, {0, 1, 2, 3}, [0, 0, np.nan, np.nan], [[0, 1], [2]]]
)
def test_molecules_that_are_no_list_of_labels_are_refused(labels):
    with pytest.raises((TypeError, ValueError), match="molecules="):
        pimc.ewald([1, -1, 1, -1], box=3.0, units=None, molecules=labels)
    with pytest.raises((TypeError, ValueError), match="molecules="):
        pimc.pair_potential(lambda r: r, molecules=labels)
