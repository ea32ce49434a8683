"""The instanton: the path of least action from one well to another.

Around it the ring is nearly Gaussian. Each bead's displacement u then follows from the one before,
as u' = B (B u + ξ), where ξ is a standard normal vector and B is that link's *root*.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dst
from scipy.optimize import minimize

from pimc_sampler.methods.tunnelling.basins import Basin, ScaledSurface

# A path is followed until its slowest tail has faded by exp(-this).
_TAIL = 6.0
# A barrier may have several passes. So many bent paths look for those beside the straight one.
_BENDS = 4
# While a path is optimised, its middle bead is held this many times as firmly as a well holds one.
_FIRM = 100.0


class Instanton(NamedTuple):
    # Its middle bead is the kink's *cut*, and the first that counts as in the new well.
    path: np.ndarray
    # The kink could lie at any bead. A penalty of (pin · u)²/2 on the cut's displacement picks one.
    pin: np.ndarray
    roots: np.ndarray
    action: float
    # The logarithm of the weight of a ring with this kink at one bead, over that of one without.
    log_hop: float
    # Whether its action is a minimum, and no saddle.
    is_stable: bool

    @property
    def reach(self) -> int:
        return len(self.path) // 2

    @property
    def top(self) -> np.ndarray:
        return self.path[self.reach]


def paths_between(pes: ScaledSurface, old: Basin, new: Basin) -> list[np.ndarray]:
    """Find an instanton through each pass. `new` is the periodic image that they are to reach."""
    gap = new.bottom - old.bottom
    rate = min(old.rate_along(gap), new.rate_along(gap))
    slowest = min(old.rates.min(), new.rates.min())
    reach = int(min(np.ceil(_TAIL / slowest), (pes.n_beads - 1) // 2))
    progress = np.tanh(rate * np.arange(-reach, reach + 1)[:, None] / 2)
    straight = old.bottom + gap * (1 + progress) / 2

    bends = np.random.default_rng(0).standard_normal((_BENDS // 2, len(gap)))
    bends -= np.outer(bends @ gap, gap) / (gap @ gap)
    guesses = [straight]
    for bend in bends if len(gap) > 1 else []:
        bulge = (1 - progress**2) * bend * np.sqrt(gap @ gap / (bend @ bend)) / 2
        guesses += [straight + bulge, straight - bulge]

    found: list[np.ndarray] = []
    for guess in guesses:
        path = _relaxed(pes, old, new, guess, rate)
        if path is not None:  # again, about its highest point
            shift = np.argmax(pes(path)[0]) - reach
            centred = path[np.clip(np.arange(len(path)) + shift, 0, len(path) - 1)]
            path = _relaxed(pes, old, new, centred, rate)
        if path is not None and all(rate * np.sum((path - x)[reach] ** 2) > 1 for x in found):
            found.append(path)
    return found


def path_action(
    pes: ScaledSurface, old: Basin, new: Basin, path: np.ndarray
) -> tuple[float, np.ndarray]:
    """Give a path's action above the two wells' bottoms, and its gradients."""
    links = np.diff([old.bottom, *path, new.bottom], axis=0)
    energies, gradients = pes(path)
    above = energies.sum() - len(path) * (old.energy + new.energy) / 2
    return np.sum(links**2) / 2 + above, gradients - np.diff(links, axis=0)


def _direction(path: np.ndarray) -> np.ndarray:
    middle = len(path) // 2
    velocity = path[middle + 1] - path[middle - 1]
    return velocity / np.linalg.norm(velocity)


def _relaxed(
    pes: ScaledSurface, old: Basin, new: Basin, guess: np.ndarray, rate: float
) -> np.ndarray | None:
    """The middle bead may only move across the path. None if the guess runs into a wall."""
    middle = len(guess) // 2
    waves = 2 * np.sin(np.pi * np.arange(1, len(guess) + 1)[:, None] / (2 * len(guess) + 2))
    # In these units every wave along the path is about as stiff as any other.
    units = (waves**2 + rate**2) ** -0.5

    def path_of(amplitudes: np.ndarray) -> np.ndarray:
        return guess + dst(units * amplitudes.reshape(guess.shape), 1, axis=0, norm="ortho")

    def cost(amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
        path = path_of(amplitudes)
        action, gradients = path_action(pes, old, new, path)
        slip = pin @ (path - guess)[middle]
        gradients[middle] += slip * pin
        return action + slip**2 / 2, np.ravel(units * dst(gradients, 1, axis=0, norm="ortho"))

    with np.errstate(all="ignore"):
        pin = np.sqrt(_FIRM * 2 * rate) * _direction(guess)
        options = {"gtol": 1e-4, "ftol": 1e-12, "maxfun": 400}
        found = minimize(cost, np.zeros(guess.size), jac=True, method="L-BFGS-B", options=options)
    return path_of(found.x) if np.isfinite(found.fun) else None


def pin_of(old: Basin, new: Basin, path: np.ndarray) -> np.ndarray:
    """Give the restraint under which a kink's middle bead strays as far as one does in a well."""
    gap = new.bottom - old.bottom
    return np.sqrt(np.sinh(old.rate_along(gap)) + np.sinh(new.rate_along(gap))) * _direction(path)


def instanton_along(pes: ScaledSurface, old: Basin, new: Basin, path: np.ndarray) -> Instanton:
    reach = len(path) // 2
    gap = new.bottom - old.bottom
    pin = pin_of(old, new, path)
    curvatures = pes.curvatures(path)
    for basin, part in ((old, slice(reach)), (new, slice(reach, None))):
        curvatures[part] += basin.curvature - pes.curvatures(basin.bottom)
    curvatures[reach] += np.outer(pin, pin)
    action = path_action(pes, old, new, path)[0]
    if (roots := _roots(curvatures, new)) is None:
        # Any roots keep the move exact. Without its own, only the order of its weight is known.
        roots = np.array([old.root] * reach + [new.root] * (reach + 1))
        return Instanton(path, pin, roots, action, np.log(old.rate_along(gap)) - action, False)

    in_wells = -(reach * old.rates.sum() + (reach + 1) * new.rates.sum()) / 2
    widths = np.linalg.slogdet(roots)[1].sum() - in_wells
    n_cuts = np.exp(-(((path - path[reach]) @ pin) ** 2) / 2).sum()
    return Instanton(path, pin, roots, action, widths - action - np.log(n_cuts), True)


def _roots(curvatures: np.ndarray, new: Basin) -> np.ndarray | None:
    """Integrate the beads out from the last, each of which leaves a stiffness on the one before."""
    # There is none if one is not positive, as on a path over a hill between two passes.
    unit = np.eye(len(new.bottom))
    roots = np.empty(curvatures.shape)
    stiffness = new.matrix(np.exp(new.rates))
    for link in reversed(range(len(roots))):
        values, axes = np.linalg.eigh(stiffness)
        if not values.min() > 0:
            return None
        roots[link] = axes * values**-0.5 @ axes.T
        stiffness = 2 * unit + curvatures[link] - roots[link] @ roots[link]
    return roots
