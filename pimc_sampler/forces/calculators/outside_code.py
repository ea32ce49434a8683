"""What another code must answer to serve as a source of forces."""

from typing import NamedTuple

import numpy as np

from pimc_sampler.periodic import PeriodicCell

# Small enough for a central difference to be good to about a bar, and large enough to stand out
# from the rounding of single precision.
_STRAIN = 5e-4


class Results(NamedTuple):
    energies: np.ndarray
    forces: np.ndarray
    # The stress tensor times the volume. NaN unless the stress was asked for.
    virials: np.ndarray
    # For each structure, a dict of the other results that were asked for, or None.
    properties: np.ndarray

    @classmethod
    def filled(cls, shape: tuple[int, ...], value: float) -> "Results":
        numbers = [np.full(x, value) for x in (shape[:1], shape, (shape[0], 3, 3))]
        return cls._make([*numbers, np.full(shape[0], None)])

    @property
    def are_finite(self) -> bool:
        return bool(np.isfinite(self.energies).all() and np.isfinite(self.forces).all())


class NoStress(Exception):
    """The stress was asked for, and the calculator has none."""


class NoProperty(Exception):
    """Another result was asked for, and the calculator has none of that name."""


class NotConverged(Exception):
    """A calculation failed for this structure, and may work for others."""


class OutsideCode:
    # None unless it is periodic along all axes.
    cell: PeriodicCell | None
    # Its periods at the start as rows, with zeros where it has none, and each atom's element.
    lattice: np.ndarray
    elements: np.ndarray
    # False if its stress always comes from differences of energies.
    may_give_stress = True
    # The number of each atom's molecule, if it knows them.
    molecules: np.ndarray | None = None
    # The numbers of the atoms among its own particles, and how many those are, if there are more.
    atoms_among: tuple[np.ndarray, int] | None = None
    # The names of the other results that each calculation is to give, such as "dipole".
    properties: tuple[str, ...] = ()

    @property
    def likely_seconds(self) -> float | None:
        """The likely seconds for one structure, if the kind of code is known. See `costs`."""
        return None

    @property
    def is_copy(self) -> bool:
        """Whether it is one of several at work at once, which might get in each other's way."""
        return False

    def calculate(self, points: np.ndarray, deformation: np.ndarray, with_stress: bool) -> Results:
        """Calculate each of `points`, in the cell whose edges are the start's @ `deformation`."""
        raise NotImplementedError

    def energies(self, points: np.ndarray, deformation: np.ndarray) -> np.ndarray:
        return self.calculate(points, deformation, False).energies

    def virials_by_differences(
        self, points: np.ndarray, deformation: np.ndarray, forces: np.ndarray, with_shear: bool
    ) -> np.ndarray:
        """Two energies for each strain. Molecules move whole, and `forces` tell the rest."""
        unit = np.eye(3)
        centres = points
        if self.molecules is not None:
            centres = np.zeros(points.shape)
            np.add.at(centres.swapaxes(0, 1), self.molecules, points.swapaxes(0, 1))
            centres = centres[:, self.molecules] / np.bincount(self.molecules)[self.molecules, None]
        within = (points - centres).mT @ forces
        virials = np.zeros((len(points), 3, 3))
        strains = [np.outer(unit[i], unit[j]) for i, j in zip(*np.tril_indices(3), strict=True)]
        for strain in strains if with_shear else [unit]:
            slope = self._slope(points, centres, deformation, strain)
            slope -= np.sum(within * strain, axis=(1, 2))
            virials += slope[:, None, None] * np.maximum(strain, strain.T) / strain.sum()
        return virials

    def _slope(
        self, points: np.ndarray, centres: np.ndarray, deformation: np.ndarray, strain: np.ndarray
    ) -> np.ndarray:
        def energies(size: float) -> np.ndarray:
            step = size * _STRAIN * strain
            return self.energies(points + centres @ step, deformation + deformation @ step)

        try:
            return (energies(1) - energies(-1)) / (2 * _STRAIN)
        except NotConverged:  # a box at the limit that its cutoff sets can only grow
            return (4 * energies(1) - energies(2) - 3 * energies(0)) / (2 * _STRAIN)
