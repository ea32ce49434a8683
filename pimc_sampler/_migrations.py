"""All that is needed only to go on from what an earlier release has stored."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pimc_sampler._saved import State
from pimc_sampler.bonds import joined_by_radii

# Each pattern in today's key of a saved array, and what earlier releases had in its place.
_FORMER_KEYS = {
    r"\brough$": "jumpy",
    r"\ballowance$": "relief",
    r"^step/n_draws$": "step/n_watched",
    r"\bis_suspect$": "suspects_jump",
    r"^wells/flags$": "wells/notes",
    r"\btuning/baseline$": "tuning/floor",
    r"\bn_lines$": "n_rays",
    r"^gradients$": "slopes",
    r"^force_split/forces/surrogate/model/fitted/": "force_split/forces/model/",
    r"^force_split/": "splitting/",
    r"^surrogate_transitions/": "cheap_runs/",
    r"^(training|descriptors)/": "lessons/",
    r"\bsurrogate/model/fitted/": "forces/kernel/",
    r"\bsurrogate/uses_given$": "forces/uses_surrogate",
}
# Arrays under these prefixes are dropped if no part of the step has a use for them.
_RETIRED = ("calls", "splitting/forces/", "cheap_runs/forces/")
_SPLINE_RINGS = ("splitting/forces/points", "splitting/forces/forces", "splitting/forces/lattices")
# A stored chain may lack these parts, which then start afresh. That also serves control variates,
# since the two stacks may differ on whether a graph is continuous.
_LATER_CHECKS = ("bead_count", "cell_shape", "dissociation", "rare_regions", "thin_features")
_LATER_METHODS = ("control_variates", "force_split", "sample", "surrogate_transitions", "winding")
_LATER_WELLS = ("wells", "wells/well_jump", "wells/hops")
_LATER_MAPS = ("molecular_reference", "mapped_estimators")
LATER_PARTS = _LATER_CHECKS + _LATER_METHODS + _LATER_WELLS + _LATER_MAPS
# No state that lacks owners has these.
_OF_REFERENCES = "reference/|^mapped_estimators/"
# The former names of step methods.
_FORMER_METHODS = {"_ShootingLangevin": "ShootingLangevin"}
# Studies counted their calls in a statistic with this suffix.
_CALLS = "_pimc_calls"


def _former_key(key: str) -> str:
    for pattern, former in _FORMER_KEYS.items():
        key = re.sub(pattern, former, key)
    return key


def renamed(stored: State, keys: Collection[str]) -> State:
    """Give the arrays of a stored state today's names, which are the `keys`."""
    current = {_former_key(key): key for key in keys}
    if "/" in "".join(keys) and "/" not in "".join(stored):
        stored = _with_owners(stored, [x for x in current if not re.search(_OF_REFERENCES, x)])
    named = {current.get(key, key): x for key, x in stored.items()}
    return {key: x for key, x in named.items() if key in keys or not key.startswith(_RETIRED)}


def blank_references(keys: Collection[str]) -> State:
    """Give the state of each harmonic reference that has seen no draw yet."""
    return {key: np.zeros(0) for key in keys if "/reference/" in key}


def _with_owners(stored: State, keys: list[str]) -> State:
    """Name the owner of each array, but for a name that two owners now share."""
    names = [
        " ".join([*(x for x in owners if x.startswith("replica ")), name])
        for *owners, name in (key.split("/") for key in keys)
    ]
    pairs = zip(keys, names, strict=True)
    return {key: stored[name] for key, name in pairs if name in stored and names.count(name) == 1}


def spline_training_set(stored: State, free: Any) -> State:
    """Turn the rings that were kept for a fit of splines into a training set of `free` atoms."""
    if not len(stored.get(_SPLINE_RINGS[0], ())):
        return {}
    rings, forces, lattices = (stored[key] for key in _SPLINE_RINGS)
    points, forces = (np.concatenate(x)[:, free] for x in (rings, forces))
    arrays = {
        "points": points,
        "energies": np.full((len(points), 2), np.nan),
        "forces": np.stack([forces, forces], axis=1),
        "batches": np.arange(len(rings) + 1) * rings.shape[1],
        "lattices": lattices,
    }
    return {f"force_split/forces/training/{name}": x for name, x in arrays.items()}


def volume_move(stored: State, fresh: State) -> State:
    """Complete the state of a move on the volume, from a `fresh` one."""
    if stored.keys() == {"log_width", "n_learnt"}:  # it knew no molecules
        stored = fresh | stored | {"n_draws": np.array(1)}
    if "lengths" in stored:  # it watched only the longest
        stored = {"shortest": stored["lengths"]} | stored
    return stored


def calls_in_statistics(stats: Mapping[Any, Any]) -> int:
    """Count the calls of the draws that a study's run made before chains kept their own count."""
    return sum(int(stats[x].max("draw").sum()) for x in stats if x.endswith(_CALLS))


def calls_in_preparation(stored: Mapping[str, Any]) -> int:
    """Count the calls of a bias or of instantons that were stored with a count of their own."""
    return int(stored.get("calls", 0))


def former_start(atoms: Any, free: Any) -> np.ndarray:
    """Place ASE's `free` atoms as earlier releases did, whose checkpoints know a model by that."""
    if len(atoms.positions[free]) < len(atoms):
        return atoms.positions[free]
    return joined_by_radii(atoms, np.ones(len(atoms), dtype=bool), [(0.0, True)])


def comparable_probes(stored: list[float], asked: list[float], n_points: int) -> slice:
    """Pick the values of a model that both releases took at their `n_points`.

    Earlier releases took fewer, and their first are at the start itself. On a lattice, pairs may
    lie exactly at a cutoff there, and rounding then decides whether they count.
    """
    return slice(len(stored) // n_points if len(stored) < len(asked) else 0, len(stored))


# The bits of a ring's flags by which a stored run tells of forces or a stress that were wrong.
DISAGREEING_CALCULATOR = 8 | 16


def columns_of(stored: list[Any], asked: list[Any]) -> list[int | None]:
    """Find each stored field of a record among today's. One that is no longer made gets None."""
    unused = list(asked)
    columns: list[int | None] = []
    for field in stored:
        columns.append(index := unused.index(field) if field in unused else None)
        if index is not None:
            unused[index] = None  # several step methods may report under one name
    return columns


def settings_agree(old: Any, new: Any) -> bool:
    """Tell whether they are equal, but for options that did not exist when `old` was stored."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(key in new and settings_agree(value, new[key]) for key, value in old.items())
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(settings_agree, old, new))
    return bool(old == new) or (isinstance(old, str) and _FORMER_METHODS.get(old, old) == new)
