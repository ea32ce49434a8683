"""Molecules, found from where the atoms are and stay, with no knowledge of elements.

Positions here are centroids, as if in the starting cell, and are never wrapped. A *pair* is a row
of two atoms and the lattice vector that takes the second to its image beside the first.
"""

import itertools

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

# An atom's bonds are among so many of its nearest neighbours.
_NEIGHBOURS = 6
# Bonds may end wherever the next distance is this much longer. The widest few such gaps are tried.
_GAP = 1.1
_MOST_GAPS = 3


def near_pairs(centroids: np.ndarray, edges: np.ndarray) -> np.ndarray:
    n_atoms, n_axes = centroids.shape
    images = np.array(list(itertools.product((-1, 0, 1), repeat=n_axes)))
    inside = centroids - (corners := np.floor(centroids @ np.linalg.inv(edges)) @ edges)
    tree = KDTree(((images @ edges)[:, None] + inside).reshape(-1, n_axes))
    found = tree.query(inside, min(_NEIGHBOURS + 1, tree.n))[1]
    first = np.indices(found.shape)[0].ravel()
    image, second = np.divmod(found.ravel(), n_atoms)
    shifts = images[image] @ edges + corners[first] - corners[second]
    return np.column_stack([first, second, shifts])[first != second]


def separations(centroids: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    first, second = pairs[:, :2].T.astype(int)
    return centroids[second] + pairs[:, 2:] - centroids[first]


def possible_bonds(pairs: np.ndarray, lengths: np.ndarray, n_atoms: int) -> list[np.ndarray]:
    """Choices of pairs that join the atoms into molecules, each without a loop, likeliest first.

    Atoms that they would bond to their own images, as in a metal or a sheet, stay single.
    """
    joined = DisjointSet(range(n_atoms))
    order = np.argsort(lengths, kind="stable")
    ends = pairs[order, :2].astype(int).tolist()
    tree = order[np.array([joined.merge(*two) for two in ends], dtype=bool)]
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(lengths[tree[1:]] / lengths[tree[:-1]])
    widest = [k for k in np.argsort(-gaps, kind="stable")[:_MOST_GAPS] if gaps[k] > _GAP]
    choices = []
    images = whole_images(pairs[tree], n_atoms)
    # Molecules that are far apart have no neighbours in one another, and so leave no gap.
    for last in [*widest, len(tree) - 1] if len(tree) else []:
        bonds = tree[: last + 1]
        short = pairs[lengths <= _GAP * lengths[tree[last]]]
        labels = molecule_labels(pairs[bonds], n_atoms)
        first, second = short[:, :2].T.astype(int)
        wraps = (
            abs(images[first] + short[:, 2:] - images[second]).max(axis=1) > 1e-6 * lengths.max()
        )
        networks = labels[first[wraps & (labels[first] == labels[second])]]
        choices.append(bonds[~np.isin(labels[pairs[bonds, 0].astype(int)], networks)])
    return [bonds for bonds in choices if len(bonds)]


def molecule_labels(bonds: np.ndarray, n_atoms: int) -> np.ndarray:
    links = coo_array((np.ones(len(bonds)), bonds[:, :2].T.astype(np.int32)), (n_atoms, n_atoms))
    return connected_components(links, directed=False)[1]


def whole_images(bonds: np.ndarray, n_atoms: int) -> np.ndarray:
    """The lattice vector that takes each atom to the rest of its molecule."""
    ends = bonds[:, :2].astype(np.int32)
    shifts = dict(zip(map(tuple, ends.tolist()), bonds[:, 2:], strict=True))
    shifts |= {(second, first): -shift for (first, second), shift in shifts.items()}
    # One search serves all molecules, from a further node that is linked to an atom of each.
    roots = np.unique(molecule_labels(bonds, n_atoms), return_index=True)[1]
    ends = np.concatenate([ends, np.column_stack([0 * roots + n_atoms, roots])]).astype(np.int32)
    links = coo_array((np.ones(len(ends)), ends.T), (n_atoms + 1, n_atoms + 1))
    order, parents = breadth_first_order(links, n_atoms, directed=False)
    images = np.zeros((n_atoms + 1, bonds.shape[1] - 2))
    for atom, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        images[atom] = images[parent] + shifts.get((parent, atom), 0.0)
    return images[:-1]


class Molecules:
    def __init__(self, bonds: np.ndarray, masses: np.ndarray) -> None:
        self._labels = molecule_labels(bonds, len(masses))
        self._images = whole_images(bonds, len(masses))
        self._shares = (masses / np.bincount(self._labels, masses)[self._labels])[:, None]
        self.count = len(masses) - len(bonds)

    def offsets(self, centroids: np.ndarray) -> np.ndarray:
        """Each atom's, from its molecule's centre of mass."""
        whole = centroids + self._images
        centres = [np.bincount(self._labels, x) for x in (self._shares * whole).T]
        return whole - np.transpose(centres)[self._labels]
