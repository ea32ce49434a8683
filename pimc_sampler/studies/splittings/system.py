"""The potential on which a ring tunnels: its well, its symmetry, and what is refused."""

import itertools
from dataclasses import replace

import numpy as np

from pimc_sampler import _calls
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface, basin_at
from pimc_sampler.methods.wells.descent import descend
from pimc_sampler.methods.wells.search import find_wells
from pimc_sampler.periodic import nearest_image
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.surface import PotentialSurface
from pimc_sampler.studies.splittings.symmetry import Symmetry, made_exact, matrix_of

# In links: a step for a curvature that stands out of a calculator's noise.
_CALCULATOR_DIFFERENCE = 0.05
# Atoms move freely if none of these turns, or shifts in links, changes their energy by so many kT.
_ANGLES = (0.05, 0.5, 1.3, 2.1)
_SHIFTS = (2.0, 5.0, 13.0)
_FREE = 0.5
# A direction is flat if it has this share of the highest frequency, and less than the thermal one.
_FLAT = 0.01
# The centre of mass is held by this curvature. Its ground state is then the only one that counts.
_HOLD = 1.0
_N_SAMPLES = 12
# A symmetry may change an energy by this share of its spread in a well, as rounded numbers do.
_UNEVEN = 0.02


class TunnellingSystem:
    """`pes` has the centre of mass held, if nothing else holds it."""

    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self._function = ring.forces.at_points(ring.path.period)
        springs = ring.springs
        far = np.full(springs.mass.size, np.inf)
        surface = PotentialSurface(self._evaluate, springs, ring.path.periods, -far, far)
        self.pes = ScaledSurface(surface)
        if ring.forces.is_external:
            self.pes = ScaledSurface(surface, _CALCULATOR_DIFFERENCE)
        # Its rows are the directions in which all atoms move as one, and where they are held.
        self.free = np.zeros((0, springs.mass.size))
        self._centre = ring.first_bead.ravel() / self.pes.link

    @property
    def is_small(self) -> bool:
        """Whether each well can be probed far along its axes."""
        return self._function is not None and self._ring.plan.has_few_coordinates

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path = self._ring.path
        if self._function:
            _calls.spend(len(points))
            energies, gradients = self._function(points)
        else:
            energies, forces = self._ring.forces.calculate(path.positions(points))
            gradients = -forces[:, path.free]
        if not len(self.free):
            return energies, gradients
        link = self.pes.link
        strays = (points.reshape(len(points), -1) / link - self._centre) @ self.free.T
        stiffness = _HOLD / path.springs.beta_n
        pulls = (stiffness * strays @ self.free / link).reshape(points.shape)
        return energies + stiffness * np.sum(strays**2, axis=1) / 2, gradients + pulls

    def hold(self, free: np.ndarray) -> None:
        """A held centre of mass no longer repeats with a period."""
        self.free = free
        if len(free):
            surface = replace(self.pes.surface, period=self.pes.surface.high)
            self.pes = replace(self.pes, surface=surface)

    def free_directions(self, name: str) -> np.ndarray:
        """Find the directions in which all atoms can move as one. Raise if they can also turn."""
        ring = self._ring
        shape = ring.springs.bead_shape
        if len(shape) != 2 or shape[0] == 1:
            return self.free
        link = self.pes.link.reshape(shape)
        # Off the start, which may lie on an axis.
        atoms = ring.first_bead + 0.3 * link * np.random.default_rng(0).standard_normal(shape)
        energy = self.pes.surface(atoms.ravel())[0]

        def are_alike(others: list[np.ndarray]) -> bool:
            """Compare energies until one differs, since the next could wreck a calculation."""
            return all(abs(self.pes.surface(x.ravel())[0] - energy) < _FREE for x in others)

        for plane in itertools.combinations(range(shape[1]), 2):
            if are_alike([_turned(atoms, ring.springs.mass, plane, x) for x in _ANGLES]):
                raise _turns_freely(name)
        axes = np.eye(shape[1])
        found = [x for x in axes if are_alike([atoms + n * link.max() * x for n in _SHIFTS])]
        directions = np.reshape([x / link for x in found], (len(found), link.size))
        return directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def wells(self, name: str) -> list[Basin]:
        """Find the well into which the ring's start rolls, and then any that a search shows."""
        pes = self.pes
        link = pes.link
        # Nudged, since the start may be the top of the barrier.
        start = link * (self._centre + 0.01 * np.random.default_rng(0).standard_normal(len(link)))
        (bottom,), (energy,), (settled,) = descend(pes.surface, start[None], link, np.ones(1))
        if not (settled and np.isfinite(energy)):
            raise ValueError(f"q={name!r} starts near no well. Give it an initval in one.")
        basin = self._basin(bottom, energy)
        if not basin.rates.min() > min(_FLAT * basin.rates.max(), 1 / pes.n_beads):
            raise _turns_freely(name)
        can_search = self._function is not None and self._ring.plan.searches_wells
        others = find_wells(pes.surface, bottom).wells if can_search else []
        basins = [self._basin(x.bottom, x.energy) for x in others]
        return [basin, *(x for x in basins if x.rates.min() > 0)]

    def _basin(self, bottom: np.ndarray, energy: float) -> Basin:
        pes = self.pes
        if self.is_small:
            return basin_at(pes, bottom)
        curvatures, axes = np.linalg.eigh(pes.curvatures(bottom / pes.link))
        rates = 2 * np.arcsinh(np.sqrt(np.maximum(curvatures, 0.0)) / 2)
        return Basin(bottom / pes.link, energy / pes.n_beads, axes, rates)

    def symmetry(self, graph: BeadGraph, basin: Basin) -> Symmetry:
        pes = self.pes
        path = self._ring.path

        def image(point: np.ndarray) -> np.ndarray:
            bead = (point * pes.link).reshape(1, *path.springs.bead_shape)
            found = np.asarray(graph.at(np.asarray(path.positions(bead)[0])))
            return np.ravel(found[path.free] if path.frame else found) / pes.link

        matrix = matrix_of(image, pes, basin.bottom)
        gap = self._shortest(image(basin.bottom) - basin.bottom)
        if np.linalg.norm(gap @ basin.axes / basin.spreads(pes.n_beads)) < 0.1:
            raise ValueError(
                "symmetry leads to no other well: it leaves the lowest where it is. Give one that "
                "swaps two wells, which must be the lowest."
            )
        symmetry = made_exact(matrix, basin.bottom, gap, pes)
        self.asymmetry(symmetry, basin)
        return symmetry

    def _shortest(self, gap: np.ndarray) -> np.ndarray:
        """Take each atom to its nearest image, and keep a free centre of mass where it is."""
        ring = self._ring
        link = self.pes.link
        gap = nearest_image(gap * link, ring.path.periods)
        lattice = ring.forces.potential.code.lattice if ring.forces.is_external else None
        if (lattice := ring.cell.start if ring.cell else lattice) is not None:
            moves = gap.reshape(ring.springs.bead_shape)
            gap = np.ravel(moves - np.round(moves @ np.linalg.pinv(lattice)) @ lattice)
        return gap / link - gap / link @ self.free.T @ self.free

    def asymmetry(self, symmetry: Symmetry, basin: Basin, extra: np.ndarray | None = None) -> float:
        """Give the sure gap in kT between the wells. Raise if it or any at `extra` is large."""
        pes = self.pes
        noise = np.random.default_rng(0).standard_normal((_N_SAMPLES, len(basin.bottom)))
        samples = basin.bottom + noise @ basin.matrix(basin.spreads(pes.n_beads))
        samples = samples if extra is None else np.concatenate([samples, extra])
        here, there = (pes(x)[0] for x in (samples, symmetry(samples)))
        is_finite = np.isfinite(here)
        changes = there[is_finite] - here[is_finite]
        allowed = _UNEVEN * (basin.rates.min() + (here[is_finite] - basin.energy).clip(0) / 10)
        if not np.all(abs(changes) < allowed):
            energy = abs(changes).max() / self._ring.springs.beta_n
            raise ValueError(
                f"symmetry is not one: it changes the energy by up to {energy:.2g}. Check it. "
                "Wells of unequal depth have no pure tunnelling splitting."
            )
        inside = changes[: is_finite[:_N_SAMPLES].sum()]
        noise_of_mean = inside.std() / np.sqrt(len(inside)) + 1e-14 * abs(basin.energy)
        return pes.n_beads * max(abs(inside.mean()) - 4 * noise_of_mean, 0.0)


def _turned(atoms: np.ndarray, mass: np.ndarray, plane: tuple[int, ...], turn: float) -> np.ndarray:
    """Turn atoms in a plane, about their centre of mass."""
    matrix = np.eye(atoms.shape[1])
    matrix[np.ix_(plane, plane)] = [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    centre = np.sum(atoms * mass, axis=0) / mass.sum(axis=0)
    return centre + (atoms - centre) @ matrix


def _turns_freely(name: str) -> ValueError:
    return ValueError(
        f"q={name!r} can turn or slide freely, as a free molecule does. Its rotational levels then "
        "lie among those of the doublet, and would put the splitting off. Hold it with fixed "
        "atoms, a surface or a crystal, or write a potential in its internal coordinates."
    )
