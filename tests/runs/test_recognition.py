"""How a checkpoint knows a calculator that is noisy, or that fails."""

import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from ase import Atoms
from ase.calculators.calculator import SCFError

import pimc_sampler as pimc
from pimc_sampler._migrations import former_start
from pimc_sampler.model import atoms as atoms_module
from pimc_sampler.runs import checkpoint
from tests.forces.test_calculators import Trap, trap
from tests.model.test_ase import Bond
from tests.runs.harness import CALL

BRIEF = CALL | {"tune": 0, "chains": 1}


def drawn(step, folder, draws):
    return pimc.run(step, draws=draws, checkpoint=folder, **BRIEF).posterior.sizes["draw"]


@pytest.mark.in_numpy
@pytest.mark.parametrize(("in_forces", "in_energy"), [(1e-4, 0), (1e-3, 0), (1e-3, 1e-4)])
def test_noise_does_not_make_another_model(in_forces, in_energy, tmp_path):
    def noisy(x, _):
        energy = stiffness / 2 * x @ x + in_energy * rng.normal()
        return {"energy": energy, "forces": in_forces * rng.normal(size=(1, 3)) - stiffness * x}

    rng = np.random.default_rng(0)
    stiffness = 5.0
    model = trap(Trap(noisy))
    step = pimc.PMMLangevin(model=model)
    remembered = model["q"].owner.op.ring.forces.potential
    for draws in (2, 3, 4):
        remembered._results.clear()
        assert drawn(step, tmp_path, draws) == draws
    stiffness = 6.0
    remembered._results.clear()
    with pytest.raises(pimc.CheckpointError, match="another model"):
        drawn(step, tmp_path, 5)


@pytest.mark.long
def test_a_probe_that_fails_gives_way_to_one_that_does_not(tmp_path):
    def step(stiffness, reach=0.012):
        def change(x, energy):
            if np.all(abs(x) > reach) and abs(x.sum()) > 3 * reach:
                raise SCFError
            return {"energy": stiffness / 5 * energy, "forces": -stiffness * x[None]}

        return pimc.PMMLangevin(model=trap(Trap(change)))

    assert drawn(soft := step(5), tmp_path, 2) == 2
    assert np.isnan(json.loads((tmp_path / "run.json").read_text())["run"]["probes"]).any()
    with pytest.raises(pimc.CheckpointError, match="another model"):
        drawn(step(20), tmp_path, 3)
    assert drawn(step(5, reach=np.inf), tmp_path, 3) == 3  # as with more iterations

    # An earlier release stopped at the first.
    stored = checkpoint.read_manifest(tmp_path)
    length = np.flatnonzero(np.isnan(stored.probes))[0] + 1
    checkpoint.write_manifest(tmp_path, replace(stored, probes=stored.probes[:length]))
    with pytest.warns(UserWarning, match="would go unnoticed"):
        assert drawn(soft, tmp_path, 4) == 4


def test_a_run_that_began_with_its_molecule_cut_goes_on(tmp_path, monkeypatch):
    def step():
        atoms = Atoms("H2", [[0.2, 3, 3], [7.45, 3, 3]], cell=[8] * 3, pbc=True, calculator=Bond())
        with pm.Model():
            pimc.from_ase("q", atoms, temperature=300, n_beads=2, surrogate=False)
            return pimc.PMMLangevin()

    with monkeypatch.context() as patch:
        patch.setattr(atoms_module, "whole_molecules", former_start)
        assert drawn(step(), tmp_path, 2) == 2
    assert drawn(step(), tmp_path, 3) == 3
