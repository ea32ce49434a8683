"""Sorting atoms into a few kinds."""

import numpy as np


def kinds_of(labels: np.ndarray, most: int) -> np.ndarray:
    """Number the labels from the commonest on. The rarest share the last number."""
    _, kinds, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.argsort(-counts, kind="stable"))
    return np.minimum(ranks, most - 1)[kinds]
