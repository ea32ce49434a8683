"""The cost of the forces on liquid water, beside a step of OpenMM's RPMD."""

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import openmm
import pytensor
import pytensor.tensor as pt

import pimc_sampler as pimc
from examples.benchmarks.costs import fastest
from examples.openmm_water import BOHR, HARTREE, system_of
from examples.pages import table
from pimc_models import liquid_water, water

# Those of particle-mesh Ewald: OpenMM's default, and the one that comes nearest to our accuracy.
TOLERANCES = (5e-4, 1e-6)
_RADIUS = 0.2  # in bohr
_REFERENCE_TOLERANCE = 1e-8


def _particles(atoms: np.ndarray) -> np.ndarray:
    """In nm, with each molecule's charge after its atoms."""
    molecules = BOHR * atoms.reshape(-1, 3, 3)
    sites = water.SITE_WEIGHTS[:1] @ molecules
    return np.concatenate([molecules, sites], axis=1).reshape(-1, 3)


def _context(n_molecules: int, tolerance: float, integrator: Any, name: str = "CPU") -> Any:
    platform = openmm.Platform.getPlatformByName(name)
    properties = {"Threads": "1"} if name == "CPU" else {}
    return openmm.Context(system_of(n_molecules, tolerance), integrator, platform, properties)


def openmm_step(rings: np.ndarray, tolerance: float) -> Any:
    integrator = openmm.RPMDIntegrator(len(rings), 298, 1.0, 0.0005)
    context = _context(rings.shape[1] // 3, tolerance, integrator)
    for bead, atoms in enumerate(rings):
        integrator.setPositions(bead, _particles(atoms))
    integrator.step(1)  # the first takes two forces
    return lambda: (context, integrator.step(1))  # the context must outlive this call


def _measure(n_molecules: int, n_beads: int) -> tuple[np.ndarray, float]:
    """Seconds for our step and for OpenMM's at each tolerance, and our bytes of memory."""
    model = liquid_water.build(n_beads, n_molecules)
    step = pimc.PMMLangevin(model=model)
    point = model.initial_point()
    # Rings of about a proton's size. A start with its beads apart is spared the long settling.
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, point["q"].shape[1:])
    angles = np.linspace(0, 2 * np.pi, n_beads, endpoint=False)[:, None, None]
    point["q"] = point["q"] + _RADIUS * np.cos(angles + phases)
    for _ in range(2):
        point, _ = step.step(point)
    ours = partial(step._transition.chain.advance, 1e-3, 2)
    tracemalloc.start()  # which sees numba's arrays too
    ours()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = fastest(ours, *(openmm_step(point["q"], x) for x in TOLERANCES), repeats=3)
    return seconds / [2, 1, 1], memory


def scaling(sizes: tuple[int, ...], n_beads: int = 32) -> str:
    rows = []
    for n_molecules in sizes:
        (ours, *theirs), memory = _measure(n_molecules, n_beads)
        cells = [f"{1000 * x:,.0f} ({ours / x:.2g})" for x in theirs]
        rows.append([n_molecules, f"{1000 * ours:,.0f}", f"{memory / 1e6:,.0f}", *cells])
    rivals = [f"OpenMM at {x:g} / ms" for x in TOLERANCES]
    return table(["molecules", "our step / ms", "our memory / MB", *rivals], rows)


def accuracy(n_molecules: int) -> str:
    """Root-mean-square errors of the forces between molecules, over the size of those forces."""
    # Bonds and angles are at rest in this structure. A shift takes pairs off the cutoff.
    shifts = 0.2 * np.random.default_rng(0).normal(size=(n_molecules, 3))
    atoms = liquid_water.structure(n_molecules) + np.repeat(shifts, 3, axis=0)

    def forces(tolerance: float, platform: str = "CPU") -> np.ndarray:
        context = _context(n_molecules, tolerance, openmm.VerletIntegrator(1), platform)
        context.setPositions(_particles(atoms))
        found = context.getState(getForces=True).getForces(asNumpy=True)
        found = found.value_in_unit_system(openmm.unit.md_unit_system) * BOHR / HARTREE
        return found.reshape(-1, 4, 3)[:, :3].reshape(-1, 3)

    x = pt.tensor(shape=atoms.shape)
    ours = pytensor.function([x], -pt.grad(liquid_water.potential(x), x))(atoms)
    exact = forces(_REFERENCE_TOLERANCE, "Reference")
    errors = [np.linalg.norm(x - exact) for x in (ours, *map(forces, TOLERANCES))]
    header = ["ours", *(f"OpenMM at {x:g}" for x in TOLERANCES)]
    return table(header, [[f"{x / np.linalg.norm(exact):.1e}" for x in errors]])
