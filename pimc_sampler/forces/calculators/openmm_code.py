"""The energies and forces of an OpenMM `System`, in kJ/mol and nm."""

import os
import pickle
import re
import threading
from typing import Any

import cloudpickle
import numpy as np

from pimc_sampler import _calls
from pimc_sampler.forces.calculators.costs import openmm_seconds
from pimc_sampler.forces.calculators.openmm_context import LocalContext, RemoteContext
from pimc_sampler.forces.calculators.outside_code import NotConverged, OutsideCode, Results
from pimc_sampler.periodic import PeriodicCell

# OpenMM's words for what may pass when the atoms or the box move on.
_PASSING = ("box size", "nan", "converge")
# Any other process that sees this number was forked. There OpenMM's FFT waits for ever on threads
# that it lacks, and a GPU cannot be reached.
_FIRST_PROCESS = os.getpid()


def real_atoms(system: Any) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the particles that are not virtual sites, and their masses in amu."""
    from openmm.unit import dalton

    atoms = [i for i in range(system.getNumParticles()) if not system.isVirtualSite(i)]
    masses = [system.getParticleMass(i).value_in_unit(dalton) for i in atoms]
    return np.array(atoms, dtype=np.int64), np.array(masses)


class OpenMMCode(OutsideCode):
    """OpenMM, with a context for each process and thread. Virtual sites stay inside it."""

    may_give_stress = False

    def __init__(
        self,
        system: Any,
        cell: PeriodicCell | None,
        platform: str,
        properties: dict[str, str],
        has_mesh: bool,
    ) -> None:
        atoms, masses = real_atoms(system)
        count = system.getNumParticles()
        self._arguments = _serialised(system), platform, properties, atoms
        # A mesh on the CPU takes its number of threads from the environment, once in a process.
        self._needs_own_process = has_mesh and platform == "CPU" and os.name == "posix"
        self._seconds = openmm_seconds(system, platform)
        self.cell = cell
        self.atoms_among = (atoms, count)
        self.lattice = cell.start if cell else np.zeros((3, 3))
        # A `System` knows no elements, but their masses tell them apart.
        self.elements = np.round(masses)
        # A forked process keeps its parent's alive, since it could not end them.
        self._contexts: dict[tuple[int, int], LocalContext | RemoteContext] = {}
        molecules = np.zeros(count, dtype=np.int64)
        for number, members in enumerate(self._context().ask("molecules")):
            molecules[list(members)] = number
        self.molecules = np.unique(molecules[atoms], return_inverse=True)[1]

    @property
    def likely_seconds(self) -> float:
        return self._seconds

    def _context(self) -> LocalContext | RemoteContext:
        if (key := (os.getpid(), threading.get_ident())) not in self._contexts:
            is_safe = os.getpid() == _FIRST_PROCESS or self._arguments[1] == "Reference"
            kind = LocalContext if is_safe and not self._needs_own_process else RemoteContext
            self._contexts[key] = kind(*self._arguments)
        return self._contexts[key]

    def calculate(self, points: np.ndarray, deformation: np.ndarray, with_stress: bool) -> Results:
        energies, forces = self._evaluate(points, deformation, True)
        return Results.filled(points.shape, np.nan)._replace(energies=energies, forces=forces)

    def energies(self, points: np.ndarray, deformation: np.ndarray) -> np.ndarray:
        return self._evaluate(points, deformation, False)[0]

    def _evaluate(
        self, points: np.ndarray, deformation: np.ndarray, with_forces: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        from openmm import OpenMMException

        _calls.spend(len(points))
        edges = None if self.cell is None else _reduced(self.cell.start @ deformation)
        try:
            return self._context().ask("evaluate", points, edges, with_forces)
        except OpenMMException as error:
            if any(words in str(error).lower() for words in _PASSING):
                raise NotConverged(f"OpenMM: {error}") from error
            raise

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_contexts": {}}


def _serialised(system: Any) -> str:
    """OpenMM pickles a `PythonForce`'s function by a name that other processes may not know."""
    from openmm import XmlSerializer

    def by_value(found: re.Match[str]) -> str:
        function = pickle.loads(bytes.fromhex(found[1]))
        return f' function="{cloudpickle.dumps(function).hex()}" '

    pickled = r' function="([0-9a-f]+)" (?=[^>]*type="PythonForce")'
    return re.sub(pickled, by_value, XmlSerializer.serialize(system))


def _reduced(edges: np.ndarray) -> np.ndarray:
    """Give the lattice in OpenMM's reduced form. Above the diagonal there is only rounding."""
    edges = np.tril(edges)
    for row, other in ((2, 1), (2, 0), (1, 0)):
        edges[row] -= edges[other] * np.round(edges[row, other] / edges[other, other])
    return edges
