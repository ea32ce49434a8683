"""Bonds, and the molecules that they make.

Two near atoms are bonded if their distance is below a cutoff. That is where the distances in the
structure's minimum spanning tree leave a gap, which needs no elements. Only a structure from ASE is
cut by covalent radii, when it is read.

Positions are never wrapped. A *pair* is a row of two atoms and the lattice vector that takes the
second to its image beside the first.
"""

import itertools
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet, fcluster, linkage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

# An atom's bonds are among so many of its nearest neighbours.
_NEIGHBOURS = 6
# Bonds may end wherever the next distance is this much longer. The widest few such gaps are tried.
_GAP = 1.1
_MOST_GAPS = 3
# Known elements are bonded within this factor times the sum of their covalent radii.
_FACTOR = 1.2
# In Å: the margin that Open Babel and Jmol allow instead, which small atoms need.
_MARGIN = 0.45
_NONMETALS = (1, 2, 5, 6, 7, 8, 9, 10, 14, 15, 16, 17, 18, 33, 34, 35, 36, 52, 53, 54)


def near_pairs(
    centroids: np.ndarray, edges: np.ndarray | None = None, count: int = _NEIGHBOURS
) -> np.ndarray:
    """Pair each atom with its `count` nearest neighbours, across the faces of any cell."""
    n_atoms, n_axes = centroids.shape
    images = np.array(list(itertools.product((0,) if edges is None else (-1, 0, 1), repeat=n_axes)))
    edges = np.zeros((n_axes, n_axes)) if edges is None else edges
    inverse = np.linalg.inv(edges) if edges.any() else edges
    inside = centroids - (corners := np.floor(centroids @ inverse) @ edges)
    tree = KDTree(((images @ edges)[:, None] + inside).reshape(-1, n_axes))
    found = tree.query(inside, min(count + 1, tree.n))[1]
    first = np.indices(found.shape)[0].ravel()
    image, second = np.divmod(found.ravel(), n_atoms)
    shifts = images[image] @ edges + corners[first] - corners[second]
    return np.column_stack([first, second, shifts])[first != second]


def separations(centroids: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    first, second = pairs[:, :2].T.astype(int)
    return centroids[second] + pairs[:, 2:] - centroids[first]


def _spanning_tree(pairs: np.ndarray, lengths: np.ndarray, n_atoms: int) -> np.ndarray:
    """List the pairs in the minimum spanning tree, shortest first, by Kruskal's algorithm."""
    joined = DisjointSet(range(n_atoms))
    order = np.argsort(lengths, kind="stable")
    ends = pairs[order, :2].astype(int).tolist()
    return order[np.array([joined.merge(*two) for two in ends], dtype=bool)]


def bond_matrix(molecule: np.ndarray) -> np.ndarray:
    """Mark the bonded atoms of one molecule. Two that share a nearer atom only span an angle."""
    lengths = np.linalg.norm(molecule[:, None] - molecule, axis=-1)
    spans_angle = np.any(np.maximum(lengths[:, None], lengths) < lengths[..., None], axis=-1)
    return (lengths > 0) & (lengths <= _GAP * fragments(molecule)[0]) & ~spans_angle


def fragments(positions: np.ndarray) -> tuple[float, np.ndarray]:
    """Cut the spanning tree at its longest link. Return that length, and the atoms on one side."""
    tree = linkage(pdist(positions))
    return float(tree[-1, 2]), fcluster(tree, 2, "maxclust") == 1


def possible_bonds(pairs: np.ndarray, lengths: np.ndarray, n_atoms: int) -> list[np.ndarray]:
    """List the ways to join the atoms into molecules without loops, likeliest first."""
    # Atoms that they would bond to their own images, as in a metal or a sheet, stay single.
    tree = _spanning_tree(pairs, lengths, n_atoms)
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
        misses = abs(images[first] + short[:, 2:] - images[second]).max(axis=1)
        wraps = misses > 1e-6 * lengths.max()
        networks = labels[first[wraps & (labels[first] == labels[second])]]
        choices.append(bonds[~np.isin(labels[pairs[bonds, 0].astype(int)], networks)])
    return [bonds for bonds in choices if len(bonds)]


def molecule_labels(bonds: np.ndarray, n_atoms: int) -> np.ndarray:
    links = coo_array((np.ones(len(bonds)), bonds[:, :2].T.astype(np.int32)), (n_atoms, n_atoms))
    return connected_components(links, directed=False)[1]


def whole_images(bonds: np.ndarray, n_atoms: int, order: np.ndarray | None = None) -> np.ndarray:
    """Find the lattice vector that takes each atom to its molecule's first, in that `order`."""
    order = np.arange(n_atoms) if order is None else order
    ends = bonds[:, :2].astype(np.int32)
    shifts = dict(zip(map(tuple, ends.tolist()), bonds[:, 2:], strict=True))
    shifts |= {(second, first): -shift for (first, second), shift in shifts.items()}
    # One search serves all molecules, from a further node that is linked to an atom of each.
    roots = order[np.unique(molecule_labels(bonds, n_atoms)[order], return_index=True)[1]]
    ends = np.concatenate([ends, np.column_stack([0 * roots + n_atoms, roots])]).astype(np.int32)
    links = coo_array((np.ones(len(ends)), ends.T), (n_atoms + 1, n_atoms + 1))
    order, parents = breadth_first_order(links, n_atoms, directed=False)
    images = np.zeros((n_atoms + 1, bonds.shape[1] - 2))
    for atom, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        images[atom] = images[parent] + shifts.get((parent, atom), 0.0)
    return images[:-1]


def whole_molecules(atoms: Any, free: np.ndarray) -> np.ndarray:
    """Positions, with each `free` atom moved to the periodic image that is bonded to its molecule.

    What is bonded to its own image is a crystal, and stays. But it may hold molecules, as a surface
    or a dense liquid does, so it is tried again without its metals, and then with shorter bonds.
    """
    is_free = np.isin(np.arange(len(atoms)), free)
    may_part = is_free & np.isin(atoms.numbers, _NONMETALS)
    return joined_by_radii(atoms, is_free, [(_MARGIN, True), (_MARGIN, may_part), (0.0, may_part)])


def joined_by_radii(atoms: Any, is_free: np.ndarray, tries: list[tuple[float, Any]]) -> np.ndarray:
    """Make molecules whole in several tries, each with a margin and the atoms that take part."""
    from ase.data import covalent_radii
    from ase.neighborlist import neighbor_list

    if not atoms.pbc.any():
        return atoms.get_positions()
    radii = covalent_radii[atoms.numbers]
    first, second, distances, shifts = neighbor_list("ijdS", atoms, _FACTOR * radii + _MARGIN / 2)
    images = np.zeros((len(atoms), 3))
    is_open = np.ones(len(atoms), dtype=bool)
    for margin, takes_part in tries:
        sums = radii[first] + radii[second]
        is_in = is_open & takes_part
        bonded = (distances < np.fmax(_FACTOR * sums, sums + margin)) & is_in[first] & is_in[second]
        bonds = np.column_stack([first, second, shifts])[bonded]
        labels = molecule_labels(bonds, len(atoms))
        found = whole_images(bonds, len(atoms), np.argsort(is_free, kind="stable"))
        closes = np.any(found[first] + shifts != found[second], axis=1) & bonded
        is_whole = is_in & ~np.isin(labels, labels[first[closes]])
        images[is_whole & is_free] = found[is_whole & is_free]
        is_open = is_open & ~is_whole
    return atoms.positions + images @ atoms.cell.array


class Molecules:
    def __init__(self, bonds: np.ndarray, masses: np.ndarray) -> None:
        self._labels = molecule_labels(bonds, len(masses))
        self._images = whole_images(bonds, len(masses))
        self._shares = (masses / np.bincount(self._labels, masses)[self._labels])[:, None]
        self.count = len(masses) - len(bonds)

    def offsets(self, centroids: np.ndarray) -> np.ndarray:
        """Give each atom's offset from its molecule's centre of mass."""
        whole = centroids + self._images
        centres = [np.bincount(self._labels, x) for x in (self._shares * whole).T]
        return whole - np.transpose(centres)[self._labels]
