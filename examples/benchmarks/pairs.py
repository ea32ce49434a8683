"""The cost of a step on liquid neon, beside a plain loop over all pairs and beside OpenMM."""

import tracemalloc
from functools import partial
from typing import Any

import numba
import numpy as np

import pimc_sampler as pimc
from examples.benchmarks.costs import fastest
from examples.pages import table
from pimc_models import neon

_N_BEADS = 8
# Neon's σ in nm, ε in kJ/mol and mass in amu, and the state's temperature in kelvin.
_SIGMA = 0.2789
_EPSILON = 0.30597
_MASS = 20.18
_KELVIN = 25.8
_MOST_ATOMS_FOR_RIVALS = 2048


@numba.njit(fastmath=True)
def _plain_loop(rings: np.ndarray, edge: float) -> np.ndarray:
    forces = np.zeros_like(rings)
    for x, force in zip(rings, forces):  # noqa: B905
        for i in range(len(x)):
            for j in range(i):
                dx = x[i, 0] - x[j, 0]
                dy = x[i, 1] - x[j, 1]
                dz = x[i, 2] - x[j, 2]
                dx -= edge * np.rint(dx / edge)
                dy -= edge * np.rint(dy / edge)
                dz -= edge * np.rint(dz / edge)
                square = dx * dx + dy * dy + dz * dz
                if square < neon.CUTOFF**2:
                    sixth = 1 / square**3
                    push = 24 * sixth * (2 * sixth - 1) / square
                    for axis, gap in enumerate((dx, dy, dz)):
                        force[i, axis] += push * gap
                        force[j, axis] -= push * gap
    return forces


def _openmm_steps(rings: np.ndarray, edge: float) -> Any:
    import openmm

    system = openmm.System()
    force = openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*(_SIGMA * edge * np.eye(3)))
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(neon.CUTOFF * _SIGMA)
    for _ in rings[0]:
        system.addParticle(_MASS)
        force.addParticle(0.0, _SIGMA, _EPSILON)
    system.addForce(force)
    integrator = openmm.RPMDIntegrator(_N_BEADS, _KELVIN, 1.0, 0.01)
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": "1"})
    for bead, positions in enumerate(rings):
        integrator.setPositions(bead, _SIGMA * positions)
    return lambda count: (context, integrator.step(count))  # the context must outlive this call


def _measure(n_cells: int) -> list[float]:
    """Seconds for our step, the two rivals' and our recording, and our bytes of memory."""
    model = neon.build(_N_BEADS, n_cells)
    n_atoms = 4 * n_cells**3
    step = pimc.PMMLangevin(model=model)
    point = model.initial_point()
    record = model.compile_fn(model.replace_rvs_by_values(model.deterministics))
    record(point)
    for _ in range(30):
        point, _ = step.step(point)
    chain = step._transition.chain
    edge = neon.box_edge(n_atoms)
    tracemalloc.start()  # which sees numba's arrays too
    step.step(point)
    record(point)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    calls = [partial(chain.advance, 0.2, 6, 2), partial(record, point)]
    if n_atoms <= _MOST_ATOMS_FOR_RIVALS:
        calls += [
            partial(_plain_loop, point["q"], edge),
            partial(_openmm_steps(point["q"], edge), 2),
        ]
    ours, recording, loop, openmm, *_ = *fastest(*calls, repeats=5), np.nan, np.nan
    return [ours / 12, loop, openmm / 2, recording / ours, memory]


def scaling(sizes: tuple[int, ...]) -> str:
    rows = []
    for n_cells in sizes:
        *times, recording, memory = _measure(n_cells)
        shown = ["–" if np.isnan(x) else f"{1000 * x:.3g}" for x in times]
        rows.append([4 * n_cells**3, *shown, f"{recording:.2f}", f"{memory / 1e6:.3g}"])
    header = ["atoms", "our step / ms", "plain loop / ms", "OpenMM / ms"]
    return table([*header, "recording / sampling", "memory / MB"], rows)
