"""The energies and forces of an OpenMM `System`, in kJ/mol and nm."""

import os
from typing import Any

import numpy as np

from pimc_sampler.forces.outside_code import NotConverged, OutsideCode, Results
from pimc_sampler.periodic import PeriodicCell

_ON_THE_PROCESSOR = ("Reference", "CPU")
# OpenMM's words for what may pass when the atoms or the box move on.
_PASSING = ("box size", "nan", "converge")


class OpenMMCode(OutsideCode):
    """Each process makes a context of its own. Virtual sites stay inside it."""

    may_give_stress = False

    def __init__(
        self, system: Any, cell: PeriodicCell | None, platform: str, properties: dict[str, str]
    ) -> None:
        import openmm

        self._xml, self._platform = openmm.XmlSerializer.serialize(system), (platform, properties)
        count = system.getNumParticles()
        self._atoms = np.flatnonzero([not system.isVirtualSite(i) for i in range(count)])
        self.cell, self.atoms_among = cell, (self._atoms, count)
        # By process. One that was forked keeps its parent's alive, whose threads it lacks.
        self._contexts: dict[int, tuple[Any, Any]] = {}
        molecules = np.zeros(count, dtype=np.int64)
        for number, members in enumerate(self._context().getMolecules()):
            molecules[list(members)] = number
        self.molecules = np.unique(molecules[self._atoms], return_inverse=True)[1]

    def _context(self) -> Any:
        import openmm

        if os.getpid() not in self._contexts:
            name, properties = self._platform
            if self._contexts and name not in _ON_THE_PROCESSOR:
                raise RuntimeError(
                    f"platform={name!r} does not work in a forked process. Sample with cores=1, "
                    'or pass mp_ctx="spawn" to pm.sample.'
                )
            system, unused = openmm.XmlSerializer.deserialize(self._xml), openmm.VerletIntegrator(1)
            platform = openmm.Platform.getPlatformByName(name)
            context = openmm.Context(system, unused, platform, properties)
            self._contexts[os.getpid()] = context, unused
        return self._contexts[os.getpid()][0]

    def calculate(self, points: np.ndarray, deformation: np.ndarray, with_stress: bool) -> Results:
        return self._results(points, deformation, True)

    def energies(self, points: np.ndarray, deformation: np.ndarray) -> np.ndarray:
        return self._results(points, deformation, False).energies

    def _results(self, points: np.ndarray, deformation: np.ndarray, with_forces: bool) -> Results:
        from openmm import OpenMMException, unit

        context, results = self._context(), Results.filled(points.shape, np.nan)
        particles = np.zeros((context.getSystem().getNumParticles(), 3))
        try:
            if self.cell is not None:
                context.setPeriodicBoxVectors(*_reduced(self.cell.start @ deformation))
            for index, positions in enumerate(points):
                particles[self._atoms] = positions
                context.setPositions(particles)
                context.computeVirtualSites()
                state = context.getState(getEnergy=True, getForces=with_forces)
                energy = state.getPotentialEnergy()
                results.energies[index] = energy.value_in_unit_system(unit.md_unit_system)
                if with_forces:
                    forces = state.getForces(asNumpy=True).value_in_unit_system(unit.md_unit_system)
                    results.forces[index] = forces[self._atoms]
        except OpenMMException as error:
            if any(words in str(error).lower() for words in _PASSING):
                raise NotConverged(f"OpenMM: {error}") from error
            raise
        return results

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_contexts": {}}


def _reduced(edges: np.ndarray) -> np.ndarray:
    """The same lattice, as OpenMM wants it. Above the diagonal there is only rounding."""
    edges = np.tril(edges)
    for row, other in ((2, 1), (2, 0), (1, 0)):
        edges[row] -= edges[other] * np.round(edges[row, other] / edges[other, other])
    return edges
