"""The ways in which ASE calculators work through a ring's beads."""

import contextlib
import os
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from operator import contains
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from pimc_sampler import _calls
from pimc_sampler._checks import as_executor, show
from pimc_sampler.forces.calculators.costs import ase_seconds
from pimc_sampler.forces.calculators.folders import bound_to_cwd, give_own_folders
from pimc_sampler.forces.calculators.outside_code import (
    NoProperty,
    NoStress,
    NotConverged,
    OutsideCode,
    Results,
)
from pimc_sampler.forces.calculators.wrappers import Member
from pimc_sampler.periodic import PeriodicCell

# Where each entry of a symmetric tensor is among Voigt's six.
_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
# In Å: files keep at least three decimals.
_ROUNDING = 2e-3
_UNCONVERGED = (
    "it reports that it has not converged, as VASP does with too small a nelm, or without nsw=0"
)


class Wanted(NamedTuple):
    """The properties that a calculation is to give beside the energy and the forces."""

    stress: bool = False
    properties: tuple[str, ...] = ()


class Engine:
    # The process in which it is the user's own, and no copy.
    _home: int | None = None

    @property
    def is_copy(self) -> bool:
        return os.getpid() != self._home

    def kinds(self, atoms: Any) -> list[type]:
        """The classes of its calculators, as far as it knows them."""
        return []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_home": None}

    def calculate(self, atoms: Any, rings: np.ndarray, wanted: Wanted) -> Results:
        """For `atoms` at each of the positions in `rings`. It may change `atoms`."""
        raise NotImplementedError


class AseCode(OutsideCode):
    def __init__(self, atoms: Any, engine: Engine) -> None:
        self.atoms = atoms
        self._engine = engine
        self.cell = None
        self.lattice = atoms.cell.array * atoms.pbc[:, None]
        self.elements = atoms.numbers
        if atoms.pbc.all() and atoms.cell.rank == 3:
            self.cell = PeriodicCell(atoms.cell.array.copy(), tuple(atoms.get_chemical_symbols()))

    @cached_property
    def likely_seconds(self) -> float | None:
        return ase_seconds(self._engine.kinds(self.atoms.copy()), len(self.atoms))

    @property
    def is_copy(self) -> bool:
        return self._engine.is_copy

    def calculate(self, points: np.ndarray, deformation: np.ndarray, with_stress: bool) -> Results:
        atoms = self.atoms.copy()
        atoms.cell = atoms.cell.array @ deformation
        try:
            return self._engine.calculate(atoms, points, Wanted(with_stress, self.properties))
        except Exception as error:
            if not _is_failed_calculation(error):
                raise
            raise NotConverged(f"{type(error).__name__}: {error}") from error


def _is_failed_calculation(error: Exception) -> bool:
    """ASE's error is not the only one. It lets the bad exit of Quantum ESPRESSO, ORCA and others
    through as it is, and codes in Python have their own, as GPAW's `ConvergenceError`.
    """
    from ase.calculators.calculator import CalculationFailed

    return isinstance(error, CalculationFailed | subprocess.CalledProcessError) or any(
        "converge" in kind.__name__.lower() for kind in type(error).__mro__
    )


class OneByOne(Engine):
    """`source` is a calculator, or a function that makes one for each process."""

    def __init__(self, argument: str, source: Any) -> None:
        self._argument = argument
        self._is_instance = hasattr(source, "get_forces") and not isinstance(source, type)
        if not (self._is_instance or callable(source)):
            raise TypeError(
                f"{argument}={show(source)} is not allowed. Give an ASE calculator, or a function "
                "that makes one."
            )
        self._source = source
        self._home = os.getpid()
        self._made_at = time.time()
        # By process. One that was forked keeps its parent's alive, lest it close their files.
        self._calculators: dict[int, Member] = {}

    def kinds(self, atoms: Any) -> list[type]:
        return [type(x) for x in self._calculator()]

    def _calculator(self) -> Member:
        if os.getpid() not in self._calculators:
            member = self._new_calculator()
            if self.is_copy:
                give_own_folders(member, self._made_at)
            self._calculators[os.getpid()] = member
        return self._calculators[os.getpid()]

    def _new_calculator(self) -> Member:
        member = Member(self._source if self._is_instance else self._source())
        if self.is_copy and self._is_instance and (shared := member.connection()):
            raise self._cannot_be_sent(f"chains would share one {shared}")
        if self.is_copy and (name := next(filter(None, map(bound_to_cwd, member)), None)):
            raise TypeError(
                f"The calculator {name} keeps its files in the current folder, whatever its "
                "directory is, so its copies would read each other's results. Sample with cores=1 "
                "and no executor."
            )
        return member

    def lead(self, atoms: Any, rings: np.ndarray, wanted: Wanted) -> Results:
        """Make the first calculation of all copies, in the calculator's own folder."""
        # That shows which folders there are scratch from an earlier job, and so must not be shared.
        member = self._calculators[os.getpid()] = self._new_calculator()
        try:
            return self.calculate(atoms, rings, wanted)
        finally:
            give_own_folders(member, self._made_at)

    def calculate(self, atoms: Any, rings: np.ndarray, wanted: Wanted) -> Results:
        results = Results.filled(rings.shape, np.nan)
        member = self._calculator()
        atoms.calc = member.calculator
        for index, positions in enumerate(rings):
            _calls.spend(1)
            atoms.positions = positions
            remembered = member.positions()
            # The rarest first: the others come with it, so this is one calculation.
            member.calculate_together(atoms, ["stress"] * wanted.stress)
            if wanted.stress:
                results.virials[index] = _virial(atoms, _stress(atoms))
            results.forces[index] = np.reshape(atoms.get_forces(), positions.shape)
            _require_unmoved(self._argument, atoms, positions, atoms.positions)
            if not np.array_equal(own := member.positions(), remembered):
                _require_unmoved(self._argument, atoms, positions, own)
            results.energies[index] = member.energy(atoms)
            if member.reports_no_convergence():
                raise NotConverged(_UNCONVERGED)
            results.properties[index] = {x: member.other(x, atoms) for x in wanted.properties}
        return results

    def _cannot_be_sent(self, reason: object) -> TypeError:
        return TypeError(
            f"The calculator {type(self._source).__name__} cannot be sent to workers ({reason}). "
            f"Pass from_ase(..., {self._argument}=a_function_that_makes_one), so that each worker "
            "builds its own, or sample with cores=1."
        )

    def __getstate__(self) -> dict[str, Any]:
        if self._is_instance:
            try:
                cloudpickle.loads(cloudpickle.dumps(self._source))
            except Exception as error:
                raise self._cannot_be_sent(error) from error
        return super().__getstate__() | {"_calculators": {}}


class Batched(Engine):
    def __init__(self, function: Callable[[list[Any]], Any]) -> None:
        if not callable(function):
            raise TypeError(
                f"batch={show(function)} is not a function. Give one that maps a list of Atoms to "
                "(energies, forces)."
            )
        self._function = function
        self._home = os.getpid()

    def calculate(self, atoms: Any, rings: np.ndarray, wanted: Wanted) -> Results:
        _calls.spend(len(rings))
        frames = [atoms.copy() for _ in rings]
        for frame, positions in zip(frames, rings, strict=True):
            frame.positions = positions
        returned = self._function(frames)
        others: Mapping[str, Any] = {}
        if isinstance(returned, list | tuple) and returned and isinstance(returned[-1], Mapping):
            *returned, others = returned
        energies, forces, *stresses = self._checked(returned, rings.shape)
        for frame, positions in zip(frames, rings, strict=True):
            _require_unmoved("batch", frame, positions, frame.positions)
        if wanted.stress and not stresses:
            raise NoStress
        virials = [_virial(atoms, x) for x in stresses[0]] if wanted.stress else np.nan
        if any(np.shape(others.get(x, 0.0))[:1] != (len(rings),) for x in wanted.properties):
            raise NoProperty("batch must end with a dict that holds it for each structure")
        properties = [
            {name: np.array(others[name][index], dtype=np.float64) for name in wanted.properties}
            for index in range(len(rings))
        ]
        tensors = np.broadcast_to(virials, (len(rings), 3, 3))
        return Results(energies.ravel(), forces, tensors, np.array(properties))

    @staticmethod
    def _checked(returned: Any, shape: tuple[int, ...]) -> list[np.ndarray]:
        count = shape[0]
        allowed = [[(count,), (count, 1)], [shape], [(count, 6), (count, 3, 3)]]
        try:
            arrays = [np.array(part, dtype=np.float64) for part in returned]
        except (TypeError, ValueError):
            arrays = []
        shapes = [array.shape for array in arrays]
        if len(shapes) not in (2, 3) or not all(map(contains, allowed, shapes)):
            raise ValueError(
                f"batch returned {f'the shapes {shapes}' if arrays else show(returned)} for "
                f"{count} structures. Return (energies, forces), of the shapes {(count,)} and "
                f"{shape}, and for a pressure also stresses, of the shape {(count, 6)}."
            )
        return arrays


class Spread(Engine):
    """An engine that gives each bead to an executor, with a calculator for each thread."""

    def __init__(self, engine: OneByOne, executor: Any) -> None:
        self._executor = as_executor(executor)
        self._owner = os.getpid()
        self._token = uuid.uuid4().hex
        self._payload = cloudpickle.dumps(engine)
        self._has_begun = False

    def kinds(self, atoms: Any) -> list[type]:
        """A calculator may start a program, so none is made here, nor before the first has led."""
        if not self._has_begun:
            with contextlib.suppress(NotConverged):
                self.calculate(atoms, atoms.positions[None], Wanted())
        return self._on_workers([("kinds", atoms)])[0]

    def calculate(self, atoms: Any, rings: np.ndarray, wanted: Wanted) -> Results:
        if os.getpid() != self._owner:
            raise self._stays_here()
        _calls.spend(len(rings))
        tasks = [("calculate", atoms.copy(), positions[None], wanted) for positions in rings]
        found = []
        if not self._has_begun:  # see `OneByOne.lead`
            self._has_begun = True
            found = self._on_workers([("lead", *tasks.pop(0)[1:])])
        return Results(*map(np.concatenate, zip(*found, *self._on_workers(tasks), strict=True)))

    def _on_workers(self, tasks: list[tuple[Any, ...]]) -> list[Any]:
        """Call the engine's methods. It is sent only with a task that a worker has handed back."""
        submit = partial(self._executor.submit, _call_there, self._token)
        futures = [submit(None, *task) for task in tasks]
        n_copies = 1
        try:
            while returned := [i for i, future in enumerate(futures) if future.result() is None]:
                # It is not known how many workers lack it, nor which will take a task.
                for turn, index in enumerate(returned):
                    payload = self._payload if turn < n_copies else None
                    futures[index] = submit(payload, *tasks[index])
                n_copies *= 2
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    @staticmethod
    def _stays_here() -> TypeError:
        return TypeError(
            "from_ase(..., executor=) spreads the beads from the main process, and cannot be sent "
            "to workers. Sample with cores=1, and give run no executor."
        )

    def __getstate__(self) -> dict[str, Any]:
        raise self._stays_here()


_in_this_thread = threading.local()


def _call_there(token: str, payload: bytes | None, method: str, *arguments: Any) -> Any:
    """Give None if this thread has no engine yet, and none has come with the task."""
    engines = vars(_in_this_thread)
    if token not in engines:
        if payload is None:
            return None
        engines[token] = cloudpickle.loads(payload)
    with _calls.counting(apart=True):  # the sender has counted it
        return getattr(engines[token], method)(*arguments)


def _require_unmoved(argument: str, atoms: Any, asked: np.ndarray, found: np.ndarray) -> None:
    """A code may wrap the atoms into the cell, centre them or round them, and no more."""
    if found.shape != asked.shape or np.array_equal(found, asked):
        return
    from ase.geometry import find_mic

    moves = found - asked
    moves = moves - moves[0] if len(moves) > 1 else moves
    if (longest := find_mic(moves, atoms.cell, atoms.pbc)[1].max()) > _ROUNDING:
        raise ValueError(
            f"{argument} moved an atom by {longest:.2g} Å, so its results are for another "
            "structure than the bead's. Set it to a single calculation, with no relaxation or "
            "dynamics: in VASP, that is nsw=0."
        )


def _stress(atoms: Any) -> np.ndarray:
    try:
        return atoms.get_stress()
    except (NotImplementedError, AttributeError) as error:
        raise NoStress from error


def _virial(atoms: Any, stress: np.ndarray) -> np.ndarray:
    return atoms.cell.volume * (stress if stress.ndim == 2 else stress[_VOIGT])
