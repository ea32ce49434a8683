"""The calculations and the seconds that cheap forces save, beside `surrogate=False` and PILE."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.data import s22
from ase.optimize import BFGS
from openmm import app
from tblite.ase import TBLite

import pimc_sampler as pimc
from examples import malonaldehyde
from examples.benchmarks.rivals import quietly_averaged
from examples.benchmarks.samplers import number
from examples.openmm_water import BOHR, system_of
from examples.pages import table
from pimc_models import liquid_water
from pimc_sampler.analysis.estimates import SURROGATE_TRANSITIONS, standard_error

_CALL = {"cores": 1, "random_seed": 1, "progressbar": False}
_ZUNDEL = [
    [-1.2, 1.2, 0.0, -1.65, -1.65, 1.65, 1.65],
    [0.0, 0.0, 0.0, 0.8, -0.8, 0.3, 0.3],
    [0.0, 0.0, 0.05, 0.3, 0.3, 0.8, -0.8],
]
# Each with its charge.
MOLECULES = {
    "malonaldehyde": (malonaldehyde.START, 0),
    "water": (molecule("H2O"), 0),
    "H₅O₂⁺": (Atoms("O2H5", np.transpose(_ZUNDEL)), 1),
    "ethanol": (molecule("CH3CH2OH"), 0),
    "formic acid dimer": (s22.create_s22_system("Formic_acid_dimer"), 0),
    "butane": (molecule("trans-butane"), 0),
}


class CountedXtb(TBLite):
    n_calls = 0

    def calculate(self, *arguments: Any, **options: Any) -> None:
        self.n_calls += 1
        super().calculate(*arguments, **options)


class _Cost(NamedTuple):
    """Those of a run: its calls before the first draw and after, and its errors."""

    warm_up: float
    sampling: float
    errors: np.ndarray

    def to_reach(self, errors: Any) -> np.ndarray:
        return self.warm_up + self.sampling * (self.errors / errors) ** 2


def relaxed(name: str) -> Atoms:
    start, charge = MOLECULES[name]
    atoms = start.copy()
    atoms.calc = CountedXtb(method="GFN2-xTB", charge=charge, verbosity=0)
    BFGS(atoms, logfile=None).run(fmax=0.02)
    return atoms


def _model(ring: Callable[..., Any], **options: Any) -> pm.Model:
    with pm.Model() as model:
        q = ring(**options)
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
    return model


def _error(idata: Any, name: str) -> float:
    """A short run of a peer is not charged for the slow motions that would widen its error."""
    average = quietly_averaged(idata, name)
    if average.method == SURROGATE_TRANSITIONS:
        return average.mcse
    return min(average.mcse, standard_error(idata.posterior[name].values))


def _cost(atoms: Atoms, make_step: Callable[[], Any], **call: int) -> tuple[_Cost, Any]:
    atoms.calc.n_calls = 0
    idata = pimc.run(make_step(), **call, **_CALL)
    sampling = idata.posterior.sizes["q_bead"] * idata.sample_stats["n_steps"].values.sum()
    errors = np.array([_error(idata, name) for name in "KV"])
    return _Cost(atoms.calc.n_calls - sampling, sampling, errors), idata


def savings(quick: bool) -> str:
    """Ours is a run on defaults but for its draws. The others' are scaled to its errors."""
    rows = []
    for name in ["water"] if quick else MOLECULES:
        atoms = relaxed(name)
        # Above 12 atoms, a draw has several times the steps.
        tune, draws = (10, 10) if quick else (150, 600) if len(atoms) <= 12 else (80, 200)
        ring = partial(pimc.from_ase, "q", atoms, temperature=300, n_beads=16)
        ours, _ = _cost(atoms, partial(pimc.PMMLangevin, model=_model(ring)), draws=32, chains=2)
        model = _model(ring, surrogate=False)
        call = {"tune": tune, "draws": draws, "chains": 1}
        plain, idata = _cost(atoms, partial(pimc.PMMLangevin, model=model), **call)
        model.set_initval(model["q"], idata.posterior["q"].values[0, -1])
        settings = {"step_size": 0.5 * units.fs, "n_steps": 4, "friction": 0.01 / units.fs}
        call = {"tune": 0, "draws": draws, "chains": 1}
        pile, _ = _cost(atoms, partial(pimc.NormalModeLangevin, model=model, **settings), **call)
        calls = ours.warm_up + ours.sampling
        ratios = [map(number, x.to_reach(ours.errors) / calls) for x in (plain, pile)]
        errors = (f"{1000 * x:.1f}" for x in ours.errors)
        rows.append([name, len(atoms), f"{calls:.0f}", *map(", ".join, (errors, *ratios))])
    header = ["molecule", "atoms", "our calls", "errors of K, V / meV"]
    return table([*header, "`surrogate=False` needs", "PILE needs"], rows)


def isotopes(quick: bool) -> str:
    """That of the tutorial for chemists."""
    atoms = relaxed("water")
    masses = atoms.get_masses()
    masses[1] = 2.014
    rows = []
    for label, surrogate, call in (
        ("default", None, {"draws": 25}),
        ("`surrogate=False`", False, {"tune": 100, "draws": 10 if quick else 200}),
    ):
        atoms.calc.n_calls = 0
        settings = {"temperature": 600, "n_beads": 4 if quick else 32, "surrogate": surrogate}
        model = _model(partial(pimc.from_ase, "q", atoms, **settings))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pimc.AccuracyWarning)
            effect = pimc.isotope_effect(model["q"], masses, chains=2, **call, **_CALL)
        rows.append([label, f"{atoms.calc.n_calls:,}", f"{effect.mean:.4f} ± {effect.error:.4f}"])
    return table(["HDO over H₂O", "calls", "ln(Z′/Z)"], rows)


def peptide() -> tuple[Any, Any]:
    """The last three residues of OpenMM's villin, in a vacuum."""
    file = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    modeller = app.Modeller(file.topology, file.positions)
    kept = [x for x in file.topology.residues() if any(y.name == "CA" for y in x.atoms())][-3:]
    modeller.delete([x for x in file.topology.residues() if x not in kept])
    field = app.ForceField("amber14-all.xml")
    modeller.addHydrogens(field)
    return field.createSystem(modeller.topology), modeller.positions


def seconds(quick: bool) -> str:
    """Those from the model to the last draw, times the squared error."""
    from_emt = partial(pimc.from_ase, "q", calculator=EMT())
    waters = BOHR * liquid_water.structure(32)
    rings = {
        "a tripeptide, OpenMM": partial(pimc.from_openmm, "q", *peptide()),
        "32 waters, OpenMM": partial(pimc.from_openmm, "q", system_of(32), waters),
        "Cu₁₃, EMT": partial(from_emt, Icosahedron("Cu", 2)),
        "Cu₃₂ crystal, EMT": partial(from_emt, bulk("Cu", cubic=True).repeat(2)),
        "water, xTB": partial(pimc.from_ase, "q", relaxed("water")),
        "ethanol, xTB": partial(pimc.from_ase, "q", relaxed("ethanol")),
    }
    call = {"tune": 10, "draws": 10} if quick else {"tune": 200, "draws": 300}
    rows = []
    for label, ring in list(rings.items())[: 1 if quick else None]:
        costs = []
        for surrogate in (None, False):
            model = _model(ring, temperature=300, n_beads=8, surrogate=surrogate)
            pimc.PMMLangevin(model=model)  # so that neither pays for a first compilation
            began = time.perf_counter()
            idata = pimc.run(pimc.PMMLangevin(model=model), chains=1, **call, **_CALL)
            taken = time.perf_counter() - began
            costs.append([taken, *(taken * _error(idata, x) ** 2 for x in "KV")])
        times = (f"{x[0]:.0f}" for x in costs)
        rows.append([label, *times, *map(number, np.divide(*costs)[1:])])
    return table(["system", "default / s", "`surrogate=False` / s", "for K", "for V"], rows)
