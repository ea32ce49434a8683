"""The numbers by which a kernel model tells one structure of a molecule from another.

They are 1/√r for all distances r between its atoms, which on five molecules left half the error of
the usual 1/r. If something outside holds the molecule, as fixed atoms or a field do, its positions
are added.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pimc_sampler.bonds import bond_matrix

# What acts on the molecule from outside: nothing, a torque, or a force too.
FREE, TURNED, HELD = range(3)
# A net force or torque below this share of the forces is the noise of a grid.
_BALANCED = 0.01
# In Å. A position counts as much as a distance of this length.
_TYPICAL_DISTANCE = 1.5
# In 1/Å. Like atoms may trade places if no inverse distance changes by more. That keeps the bonds,
# and lets a proton cross a short hydrogen bond.
_ALIKE = 0.42
_MOST_CANDIDATES = 2000
# The model's cost grows with their number. Two methyl groups and a mirror would need 18.
_MOST_PERMUTATIONS = 12
_Order = tuple[int, ...]


class Descriptors(NamedTuple):
    n_atoms: int
    outside: int
    # The factor on a position. See `position_weight`.
    position_weight: float

    @property
    def n_motions(self) -> int:
        """The number of independent motions that change a structure's descriptors."""
        n_rigid = {FREE: 6 - (self.n_atoms == 2), TURNED: 3, HELD: 0}[self.outside]
        return 3 * self.n_atoms - n_rigid

    def of(self, points: np.ndarray) -> np.ndarray:
        """Give a row of descriptors for each structure."""
        pairs = np.linalg.norm(self._gaps(points), axis=-1) ** -0.5
        if self.outside == FREE:
            return pairs
        return np.hstack([pairs, points.reshape(len(points), -1) @ self._position_gradients()])

    def gradients(self, structure: np.ndarray) -> np.ndarray:
        """Give the Jacobian, with a row for each descriptor and a column for each coordinate."""
        gaps = self._gaps(structure[None])[0]
        pulls = gaps / (2 * np.linalg.norm(gaps, axis=1, keepdims=True) ** 2.5)
        one, other = np.triu_indices(self.n_atoms, 1)
        members = np.eye(self.n_atoms)
        gradients = (members[other] - members[one])[..., None] * pulls[:, None]
        gradients = gradients.reshape(len(gaps), structure.size)
        return (
            gradients
            if self.outside == FREE
            else np.vstack([gradients, self._position_gradients()])
        )

    def reordered(self, permutation: np.ndarray) -> np.ndarray:
        """Index the descriptors of `structure[permutation]` among those of `structure`."""
        # Only a free molecule has any permutation but the identity.
        one, other = np.triu_indices(self.n_atoms, 1)
        if self.outside != FREE:
            return np.arange(len(one) + 3 * self.n_atoms)
        numbers = np.zeros((self.n_atoms, self.n_atoms), dtype=np.int64)
        numbers[one, other] = numbers[other, one] = np.arange(len(one))
        return numbers[permutation[one], permutation[other]]

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        one, other = np.triu_indices(self.n_atoms, 1)
        return points[:, one] - points[:, other]

    def _position_gradients(self) -> np.ndarray:
        centring = np.eye(self.n_atoms) - (self.outside == TURNED) / self.n_atoms
        return self.position_weight * np.kron(centring, np.eye(3))


def position_weight(angstrom: float) -> float:
    return (_TYPICAL_DISTANCE * angstrom) ** -1.5 / 2


def acting_from_outside(points: np.ndarray, forces: np.ndarray) -> int:
    """Judged by the forces on some structures."""
    size = np.linalg.norm(forces)
    if points.shape[1] == 1 or np.linalg.norm(forces.sum(axis=1)) > _BALANCED * size:
        return HELD
    arms = points - points.mean(axis=1, keepdims=True)
    torque = np.linalg.norm(np.cross(arms, forces).sum(axis=1))
    return TURNED if torque > _BALANCED * size * arms.std() else FREE


def permutations_of(
    structure: np.ndarray,
    elements: np.ndarray,
    angstrom: float,
    keeps_energy: Callable[[np.ndarray], bool],
) -> np.ndarray:
    """A small group of those that keep the energy, as rows.

    The ones that change `structure` least come first, since the molecule is likeliest to reach
    their images: a methyl group's turns, for instance.
    """
    distances = np.linalg.norm(structure[:, None] - structure, axis=-1)
    inverses = angstrom / (distances + np.diag(np.full(len(structure), np.inf)))
    candidates = list(islice(_completions((), inverses, elements), _MOST_CANDIDATES))
    is_bonded = bond_matrix(structure)
    candidates = [x for x in candidates if _keeps_hands(structure, is_bonded, x)]
    candidates.sort(key=lambda x: np.sum((inverses[np.ix_(x, x)] - inverses) ** 2))
    group = {tuple(range(len(structure)))}
    allowed = set(candidates)
    trials_left = _MOST_PERMUTATIONS
    for candidate in candidates:
        larger = _closure(group | {candidate}, allowed) if trials_left else None
        if larger and larger != group:
            trials_left -= 1
            group = larger if keeps_energy(np.array(candidate)) else group
    return np.array(sorted(group))


def _completions(
    start: tuple[int, ...], inverses: np.ndarray, elements: np.ndarray
) -> Iterator[tuple[int, ...]]:
    if (atom := len(start)) == len(elements):
        yield start
        return
    changes = abs(inverses[:, list(start)] - inverses[atom, :atom])
    fits = (elements == elements[atom]) & np.all(changes < _ALIKE, axis=1)
    for image in np.flatnonzero(fits).tolist():
        if image not in start:
            yield from _completions((*start, image), inverses, elements)


def _keeps_hands(structure: np.ndarray, is_bonded: np.ndarray, order: _Order) -> bool:
    """Whether it turns all atoms with four bonds inside out, as a mirror does, or else none."""
    corners = np.nonzero(is_bonded[is_bonded.sum(axis=1) == 4])[1].reshape(-1, 4)
    before, after = (np.diff(x[corners], axis=1) for x in (structure, structure[list(order)]))
    return len(set(np.linalg.det(before) * np.linalg.det(after) > 0)) < 2


def _closure(members: set[_Order], allowed: set[_Order]) -> set[_Order] | None:
    """The group that they generate, unless it is too large or has others than are allowed."""
    while len(members) <= _MOST_PERMUTATIONS and members <= allowed:
        products = {tuple(a[i] for i in b) for a in members for b in members}
        if products == members:
            return members
        members = products
    return None
