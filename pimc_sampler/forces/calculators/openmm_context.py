"""An OpenMM context, in this process or in one of its own.

The second runs this file as a script. It imports nothing of the package, so that it starts quickly.
"""

import os
import subprocess
import sys
import weakref
from multiprocessing.connection import Connection, Pipe
from typing import Any

import numpy as np


class LocalContext:
    """`xml` holds the system, and `atoms` the numbers of its particles that are not virtual."""

    def __init__(self, xml: str, platform: str, properties: dict, atoms: np.ndarray) -> None:
        import openmm

        self._system = openmm.XmlSerializer.deserialize(xml)
        self._atoms = atoms
        self._unused = openmm.VerletIntegrator(1)
        found = openmm.Platform.getPlatformByName(platform)
        self._context = openmm.Context(self._system, self._unused, found, properties)
        self._keeps_neighbours = platform == "CPU"

    def ask(self, method: str, *arguments: Any) -> Any:
        return getattr(self, method)(*arguments)

    def molecules(self) -> tuple[tuple[int, ...], ...]:
        return self._context.getMolecules()

    def evaluate(
        self, points: np.ndarray, edges: np.ndarray | None, with_forces: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The energy and the forces at each point."""
        from openmm.unit import md_unit_system

        energies = np.empty(len(points))
        forces = np.full(points.shape, np.nan)
        if edges is not None:
            self._context.setPeriodicBoxVectors(*edges)
        if self._keeps_neighbours:
            self._forget_neighbours(points[0])
        for index, positions in enumerate(points):
            self._move_to(positions)
            state = self._context.getState(getEnergy=True, getForces=with_forces)
            energies[index] = state.getPotentialEnergy().value_in_unit_system(md_unit_system)
            if with_forces:
                found = state.getForces(asNumpy=True).value_in_unit_system(md_unit_system)
                forces[index] = found[self._atoms]
        return energies, forces

    def _move_to(self, positions: np.ndarray) -> None:
        particles = np.zeros((self._system.getNumParticles(), 3))
        particles[self._atoms] = positions
        self._context.setPositions(particles)
        self._context.computeVirtualSites()

    def _forget_neighbours(self, positions: np.ndarray) -> None:
        """Drop the neighbour list, whose rounding would keep a run from resuming exactly."""
        # OpenMM lists anew after a long move, even if it is asked for no group of forces.
        self._move_to(positions + 1.0)
        self._context.getState(getEnergy=True, groups=0)


class RemoteContext:
    """An OpenMM context in a new process, which ends when this object or this process does."""

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments
        self._pipe = None

    def _start(self) -> Any:
        ours, theirs = Pipe()
        threads = {"OPENMM_CPU_THREADS": self._arguments[2].get("Threads", "1")}
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            env=os.environ | threads | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,  # Ctrl-C is for the sampler to handle
        )
        theirs.close()
        weakref.finalize(ours, _end, process)
        ours.send(self._arguments)
        return ours

    def ask(self, *request: Any) -> Any:
        from openmm import OpenMMException

        # An interrupted call drops the pipe, lest the next one read its answer.
        pipe = self._pipe
        self._pipe = None
        try:
            pipe = pipe or self._start()
            pipe.send(request)
            answer = pipe.recv()
        except (EOFError, ConnectionError) as error:
            raise RuntimeError(
                "The process that runs OpenMM for this chain has ended, and may have printed why. "
                "It needs whatever plugins your script has loaded, in OPENMM_PLUGIN_DIR. With "
                "cores=1 and platform='Reference' there is no such process."
            ) from error
        self._pipe = pipe
        if isinstance(answer, str):
            raise OpenMMException(answer)
        return answer


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def _serve(pipe: Connection) -> None:
    from openmm import OpenMMException

    try:
        context = LocalContext(*pipe.recv())
        while True:
            try:
                pipe.send(context.ask(*pipe.recv()))
            except OpenMMException as error:
                pipe.send(str(error))
    except (EOFError, ConnectionError):
        return


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
