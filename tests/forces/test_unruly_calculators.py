"""Calculators that move the atoms or keep their files elsewhere, and workers that cannot start."""

import subprocess
import sys
import time

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.amber import Amber
from ase.calculators.castep import Castep
from ase.calculators.emt import EMT
from ase.calculators.turbomole import Turbomole

import pimc_sampler as pimc
from pimc_sampler.forces.calculators.engines import OneByOne
from pimc_sampler.forces.calculators.folders import give_own_folders
from pimc_sampler.ring.variables import ring_of

DIMER = Atoms("Cu2", [[0, 0, -1], [0, 0, 1.4]], cell=[9, 9, 9], pbc=True)


class Moving(EMT):
    def __init__(self, move, in_place):
        super().__init__()
        self.move = move
        self.in_place = in_place

    def calculate(self, atoms, *arguments):
        self.move(atoms := atoms if self.in_place else atoms.copy())
        super().calculate(atoms, *arguments)


def forces_with(**options):
    with pm.Model():
        ring = ring_of(pimc.from_ase("q", DIMER, temperature=300, n_beads=1, **options))
    return ring.forces.calculate(DIMER.positions[None])[1]


def relax(atoms):
    atoms.set_distance(0, 1, 2.17)


@pytest.mark.parametrize("in_place", [True, False])
def test_one_that_relaxes_the_atoms_is_refused_and_one_that_wraps_them_is_not(in_place):
    with pytest.raises(ValueError, match="calculator moved an atom by 0.23 Å.*nsw=0"):
        forces_with(calculator=Moving(relax, in_place))
    for move in (Atoms.wrap, Atoms.center):
        found = forces_with(calculator=Moving(move, in_place))
        np.testing.assert_allclose(found, forces_with(calculator=EMT()), atol=1e-9)


def test_so_is_a_batch_that_relaxes_them():
    def batch(frames):
        relax(frames[0])
        return [0.0], np.zeros((1, 2, 3))

    with pytest.raises(ValueError, match="batch moved an atom"):
        forces_with(batch=batch)


@pytest.mark.filterwarnings("ignore:::ase")
def test_castep_gets_a_folder_of_its_own(tmp_path):
    calculators = [Castep(directory=tmp_path / "dft", keyword_tolerance=3) for _ in range(2)]
    for calculator in calculators:
        give_own_folders([calculator], time.time())
    first, second = (calculator._abs_path("castep.cell") for calculator in calculators)
    assert first != second and "dft-pimc-worker" in first


@pytest.mark.parametrize("kind", [Amber, Turbomole])
def test_copies_of_one_that_works_in_the_current_folder_are_refused(kind):
    def make():
        calculator = object.__new__(kind)
        vars(calculator).update(parameters={}, results={})
        return calculator

    copy = cloudpickle.loads(cloudpickle.dumps(OneByOne("calculator", make)))
    with pytest.raises(TypeError, match=f"{kind.__name__} keeps its files.*cores=1"):
        copy.calculate(DIMER.copy(), DIMER.positions[None], False)


UNGUARDED = """
import multiprocessing, pimc_sampler as pimc
from pimc_models import harmonic
multiprocessing.set_start_method("spawn", force=True)
pimc.run(pimc.PMMLangevin(model=harmonic.build(8)), draws=5, tune=5, cores=2, progressbar=False)
"""


@pytest.mark.long
@pytest.mark.exhaustive
def test_a_script_without_a_guard_is_told_of_it(tmp_path):
    (script := tmp_path / "script.py").write_text(UNGUARDED)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert 'under `if __name__ == "__main__":`, or use cores=1' in done.stderr
