"""The pairs of atoms whose distances stand for a molecule's shape."""

import itertools
from collections import Counter

import numpy as np

from pimc_sampler.bonds import near_pairs
from pimc_sampler.springs import Springs

# Up to so many atoms, every pair counts. Beyond, like pairs are of one kind.
MOST_ATOMS = 4
_MOST_KINDS_OF_BOND = 6


def shape_distances(springs: Springs, structure: np.ndarray) -> np.ndarray:
    """List pairs of atoms: in each row the two, the kind of pair, and its usual distance."""
    if structure.ndim != 2 or len(structure) < 2 or structure.shape[1] not in (2, 3):
        return np.empty((0, 4))
    kinds: dict[tuple[int, int], object] = {}
    if len(structure) <= MOST_ATOMS:
        kinds = {pair: pair for pair in itertools.combinations(range(len(structure)), 2)}
    else:  # each atom's two nearest neighbours give the stretches and most bends
        for ends in near_pairs(structure, count=2)[:, :2].astype(int).tolist():
            kinds[min(ends), max(ends)] = tuple(sorted(springs.mass[ends, 0]))
    commonest = [kind for kind, _ in Counter(kinds.values()).most_common(_MOST_KINDS_OF_BOND)]
    rows: list[list[float]] = []
    for kind in commonest:
        pairs = [pair for pair, its in kinds.items() if its == kind]
        usual = np.mean([np.linalg.norm(structure[i] - structure[j]) for i, j in pairs])
        number = rows[-1][2] + 1 if rows else 0
        rows += [[i, j, number, float(usual)] for i, j in pairs if usual > 0]
    return np.array(rows, dtype=np.float64).reshape(-1, 4)
