"""What an ASE calculator really is, behind any others that wrap it."""

import io
import logging
import math
import socket
import subprocess
from collections.abc import Iterator
from itertools import islice
from multiprocessing.connection import Connection
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pimc_sampler.forces.calculators.outside_code import NoProperty

# A sum keeps its calculators in a list in a helper. Longer collections than this hold data.
_DEPTH = 3
_LONGEST = 64
_NOT_HELD = (type, ModuleType, FunctionType, io.IOBase, logging.Logger, logging.LoggerAdapter)


def is_calculator(thing: Any) -> bool:
    return hasattr(type(thing), "get_forces") and not hasattr(type(thing), "get_masses")


def is_running_program(thing: Any) -> bool:
    return isinstance(thing, subprocess.Popen) and bool(thing.stdin and not thing.stdin.closed)


def held_by(owner: Any, depth: int = _DEPTH) -> Iterator[Any]:
    """List an object's attributes and theirs, but for those of another calculator or of `Atoms`."""
    if isinstance(owner, list | tuple | set | dict):
        things = owner.values() if isinstance(owner, dict) else owner
    else:
        things = getattr(owner, "__dict__", {}).values()
    for thing in list(islice(things, _LONGEST if depth < _DEPTH else None)):
        yield thing
        if depth > 1 and not (isinstance(thing, _NOT_HELD) or hasattr(type(thing), "get_forces")):
            yield from held_by(thing, depth - 1)


class Member:
    """A calculator, with those that it wraps. `weight` is its own in a sum."""

    def __init__(self, calculator: Any, weight: float = 1.0, seen: set[int] | None = None) -> None:
        self.calculator = calculator
        self.weight = weight
        self._has_free_energy = True
        # The other results that have cost it a calculation of their own.
        self._not_volunteered: list[str] = []
        seen = set() if seen is None else seen
        seen.add(id(calculator))
        mixer = getattr(calculator, "mixer", None)
        if hasattr(mixer, "calcs") and hasattr(mixer, "weights"):
            pairs = list(zip(mixer.calcs, mixer.weights, strict=True))  # type: ignore[union-attr]
            self.members = [Member(x, share, seen) for x, share in pairs]
        else:
            inner = filter(is_calculator, held_by(calculator))
            self.members = [Member(x, 1.0, seen) for x in inner if id(x) not in seen]

    def __iter__(self) -> Iterator[Any]:
        yield self.calculator
        for member in self.members:
            yield from member

    def connection(self) -> str | None:
        """Name the calculator's socket or pipe, if it has one that processes cannot share."""
        for calculator in self:
            if hasattr(calculator, "launch_server"):
                return "socket"
            for thing in held_by(calculator):
                if isinstance(thing, socket.socket | Connection):
                    return "socket"
                if is_running_program(thing):
                    return "running program"
        return None

    def positions(self) -> np.ndarray:
        """Give the positions that the calculator remembers as its last."""
        atoms = getattr(self.calculator, "__dict__", {}).get("atoms")
        return np.array(getattr(atoms, "positions", ()))

    def reports_no_convergence(self) -> bool:
        flags = (getattr(x, "__dict__", {}).get("converged") for x in self)
        return any(flag is False or flag is np.False_ for flag in flags)

    def other(self, name: str, atoms: Any) -> np.ndarray:
        """Another result than the forces, once it has given those."""
        calculator = self.calculator
        if (value := (getattr(calculator, "results", None) or {}).get(name)) is None:
            try:
                value = calculator.get_property(name, atoms)
            except (NotImplementedError, AttributeError, KeyError) as error:
                known = list(getattr(calculator, "implemented_properties", ()))
                raise NoProperty(f"it lists {known}") from error
            if name not in self._not_volunteered and _is_plain_ase(calculator):
                self._not_volunteered.append(name)
        return np.array(value, dtype=np.float64)

    def calculate_together(self, atoms: Any, more: list[str]) -> None:
        """ASE asks for one result at a time, and some calculators give no more than is asked."""
        calculator = self.calculator
        if self._not_volunteered and (changes := calculator.check_state(atoms)):
            calculator.results = {}
            calculator.atoms = atoms.copy()
            names = ["energy", "forces", *more, *self._not_volunteered]
            calculator.calculate(atoms, names, changes)

    def energy(self, atoms: Any) -> float:
        """Give the energy that the forces belong to. With smearing, it is the free energy."""
        if (free := self._free_energy(atoms)) is not None:
            return free
        energy = _number(atoms.get_potential_energy())
        return energy + self._smearing(atoms, energy)

    def _free_energy(self, atoms: Any) -> float | None:
        calculator = self.calculator
        if (known := (getattr(calculator, "results", None) or {}).get("free_energy")) is not None:
            return _number(known)
        claims = getattr(calculator, "implemented_properties", ())
        if self._has_free_energy and "free_energy" in claims:
            try:
                return _number(calculator.get_property("free_energy", atoms))
            except (NotImplementedError, KeyError):  # a wrapper claims all that it may be asked
                self._has_free_energy = False
        return None

    def _smearing(self, atoms: Any, energy: float) -> float:
        """Give the members' free energies less their energies, if `energy` is just their sum."""
        # A wrapper that does more than add may have allowed for the smearing itself.
        results = [getattr(x.calculator, "results", None) or {} for x in self.members]
        parts = [_number(x.get("energy", np.nan)) for x in results]
        summed = sum(x.weight * part for x, part in zip(self.members, parts, strict=True))
        if not math.isclose(summed, energy, rel_tol=1e-13):
            return 0.0
        total = 0.0
        for member, part in zip(self.members, parts, strict=True):
            free = member._free_energy(atoms)
            own = member._smearing(atoms, part) if free is None else free - part
            total += member.weight * own
        return total


def _is_plain_ase(calculator: Any) -> bool:
    """Whether each result that it lacks sends it to `calculate`."""
    from ase.calculators.calculator import BaseCalculator

    return type(calculator).get_property is BaseCalculator.get_property


def _number(energy: Any) -> float:
    return np.asarray(energy).item()
