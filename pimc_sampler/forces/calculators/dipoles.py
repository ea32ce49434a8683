"""A calculator's dipole in a periodic cell, made continuous where an atom crosses a face.

Many codes wrap each atom into the cell before they sum the dipole, which then jumps by a charge
times an edge. A few calculations at the start show whether this code does, and into which cell.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pimc_sampler.forces.calculators.outside_code import NoProperty
from pimc_sampler.forces.calculators.potential import CalculatorPotential

# In edges: the centres of the cells that codes wrap into.
_CENTRES = (0.5, 0.0)
# In edges: where a bond is put. The first two are faces, and no symmetry relates the others.
_PLACES = np.array([0.0, 0.5, 0.21, 0.83])
# In e times the shortest edge. A cut bond shifts the dipole by ten times this, and noise by less.
_JUMP = 2e-3
# In Å: a shift of the atoms that breaks any symmetry.
_NUDGE = 0.05
# In edges: a molecule needs this much room to move in its cell.
_SLACK = 0.05


@dataclass(frozen=True)
class Wrapping:
    """A code wraps atoms into the cell around this `centre`, which is in edges."""

    potential: CalculatorPotential
    # Its periods as rows, with zeros where it has none or reports no dipole.
    lattice: np.ndarray
    centre: float
    has_charges: bool

    def unwrapped(
        self, dipoles: np.ndarray, points: np.ndarray, deformation: np.ndarray
    ) -> np.ndarray:
        """Give the dipoles of `points` as they are, from those of their wrapped images."""
        lattice = self.lattice @ deformation
        images = _images(points, lattice, self.centre)
        if not (images.any() and np.isfinite(dipoles).all()):
            return dipoles
        if self.has_charges:
            found = self.potential.evaluate(points, deformation).properties
            return dipoles + np.einsum("pa,pax->px", [x["charges"] for x in found], images)
        moved = _centred(points, lattice, self.centre)
        if _images(moved, lattice, self.centre).any():
            raise _too_large()
        found = self.potential.evaluate(moved, deformation).properties
        return np.array([x["dipole"] if x else np.full(3, np.nan) for x in found])


def find_wrapping(potential: CalculatorPotential, start: np.ndarray) -> Wrapping | None:
    """Move a bond on to the faces of each likely cell. Give None if the dipole does not jump."""
    nudged = start + _NUDGE * np.random.default_rng(0).standard_normal(start.shape)
    lattice = potential.code.lattice
    dipole = potential.ask_for("dipole", start[None])[0]
    if not dipole.all():
        dipole = abs(dipole) + abs(potential.ask_for("dipole", nudged[None])[0])
    if not dipole.any():
        raise NoProperty("it gives exact zeros, as VASP does without ldipol, idipol and dipol")
    lattice = lattice * (abs(lattice) @ abs(dipole) > 0)[:, None]
    if not lattice.any():
        return None
    nearest = np.argsort(np.linalg.norm(start - start[0], axis=1))[:2]
    probes = _moved(start, start[nearest].mean(axis=0), lattice, _PLACES[:, None, None])
    dipoles = potential.ask_for("dipole", probes)
    lengths = np.linalg.norm(lattice, axis=1)
    least = _JUMP * lengths[lengths > 0].min()
    # An ion's dipole changes in proportion to the shift.
    line = np.vander(_PLACES, 2)
    if abs(dipoles - line @ np.linalg.lstsq(line, dipoles)[0]).max() < least:
        return None
    with suppress(NoProperty):
        charges = potential.ask_for("charges", probes)
        for centre in _CENTRES:
            wrapped = probes - _images(probes, lattice, centre)
            if np.ptp(dipoles - np.einsum("pa,pax->px", charges, wrapped), axis=0).max() < least:
                return Wrapping(potential, lattice, centre, True)
    # Without charges, only a neutral molecule that fits inside the cell can be calculated whole.
    for centre in _CENTRES:
        pair = _centred(start[None], lattice, centre + np.array([-_SLACK, _SLACK])[:, None, None])
        fits = not _images(pair, lattice, centre).any()
        if fits and np.ptp(potential.ask_for("dipole", pair), axis=0).max() < least:
            return Wrapping(potential, lattice, centre, False)
    raise _too_large()


def _images(points: np.ndarray, lattice: np.ndarray, centre: float) -> np.ndarray:
    """Give the lattice vector by which each atom lies outside the cell around the `centre`."""
    return np.floor(points @ np.linalg.pinv(lattice) - centre + 0.5) @ lattice


def _moved(points: np.ndarray, anchor: np.ndarray, lattice: np.ndarray, place: Any) -> np.ndarray:
    """Shift structures as wholes, so that the `anchor` comes to that `place` on every edge."""
    return points + (place - anchor @ np.linalg.pinv(lattice)) @ lattice


def _centred(points: np.ndarray, lattice: np.ndarray, place: Any) -> np.ndarray:
    middles = (points.min(axis=1, keepdims=True) + points.max(axis=1, keepdims=True)) / 2
    return _moved(points, middles, lattice, place)


def _too_large() -> ValueError:
    return ValueError(
        "The calculator's dipole jumps where an atom crosses a face of the cell, and it gives no "
        "charges that account for the jump. Write the dipole as a function of one bead, or for a "
        "molecule use a larger cell or none."
    )
