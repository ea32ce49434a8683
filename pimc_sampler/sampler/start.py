"""Where a chain begins its warm-up."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pimc_sampler.sampler.chain import Chain, Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.springs import Springs, wave_numbers

_MOST_TRIES = 40
_PROBES = 4
# A shift has found no room if it has shrunk to this share.
_NO_ROOM = 1e-9
# A start is far if it lies this many kT per coordinate above its well.
_FAR = 50.0
# A long descent can change the curvature by which it measured its way, and so fall short.
_DESCENTS = 6
# The steepest gradient that a descent leaves, and that which a thermal structure has anyway.
_AT_REST = 0.3
_THERMAL = 3.0


class Start(NamedTuple):
    """The place where a chain was put, before anything shifted it, and how it is to go on."""

    bead: np.ndarray
    rest_logp: float
    tuning: bool
    rng: np.random.Generator
    # A search for wells adds the directions that lead out of the lowest.
    valleys: list[np.ndarray]
    # The model's other variables that the transition has moved too, by name.
    moved: dict[str, np.ndarray]


def arrive(chain: Chain, origin: Start, geometry: Geometry, saves_calls: bool) -> bool:
    """Guess the curvature. Before a warm-up, also relax the ring, and tell if it descended."""
    for descents in range(_DESCENTS):
        moves, changes = np.diff(probe_centroid(chain, origin.rng), axis=1)
        geometry.fit_curvature(moves, changes)
        is_concave = bool(np.any(np.sum(moves * changes, axis=0) > 0))
        on_a_hill = is_concave and not (saves_calls or geometry.unbound)
        if not origin.tuning:
            return False
        if not (descend(chain, geometry.alpha, on_a_hill) or relax_clashes(chain, geometry.alpha)):
            return descents > 0
    return True


def reheat(chain: Chain, rng: np.random.Generator, geometry: Geometry) -> None:
    """Give back the thermal energy that a descent has taken from all atoms."""
    # Out of equilibrium, a trajectory's errors add up over the atoms, until none is accepted.
    scatter(chain, rng)
    geometry.fit_curvature(*np.diff(probe_centroid(chain, rng), axis=1))


def open_ring(chain: Chain, origin: Start, geometry: Geometry) -> None:
    """Spread the beads of a ring that has reached its well, before a warm-up."""
    if origin.tuning:
        if not geometry.unbound:
            geometry.confine(room(chain, origin.rng, geometry.alpha))
        unfold(chain, origin.rng, geometry.alpha)
    geometry.centre = chain.modes[0].copy()


def scatter(chain: Chain, rng: np.random.Generator) -> None:
    """Shift the whole ring at random, so that chains start apart and R-hat means something."""
    # The shift grows until it changes the energy by a thermal amount, or reaches PyMC's size of 1.
    springs = chain.springs
    wavelength = chain.springs.wavelength
    shift = rng.uniform(-1, 1, springs.bead_shape) * wavelength / wavelength.max()
    _grow(chain, shift, 0.02 * min(wavelength.max(), 1.0), 2.0 + springs.mass.size / 2)


def is_falling(probe: Probe, rng: np.random.Generator) -> bool:
    """Whether the gradient here is far steeper than any that a thermal ring meets."""
    force = probe.force[0].copy()
    points, forces = probe_centroid(probe, rng)
    if len(points) < 2:
        return False
    curvature = np.linalg.norm(np.diff(forces, axis=0)) / np.linalg.norm(np.diff(points, axis=0))
    return bool(force @ force > 2 * _FAR * (1 + force.size) * curvature)


def descend(chain: Chain, alpha: np.ndarray, on_a_hill: bool = False) -> bool:
    """Move the ring downhill as a whole if it is far above its well. Returns whether it was.

    The integrator's error grows with the energy, so from there nothing would be accepted. A ring
    that opened on a hill could slide down both sides, and stay so.
    """
    gradient = _gradient(chain, alpha)
    is_far = gradient @ gradient / 2 > _FAR * (1 + gradient.size)
    return (on_a_hill or is_far) and _minimise(chain, alpha, _AT_REST)


def relax_clashes(chain: Chain, alpha: np.ndarray) -> bool:
    """Go downhill if a single atom is far above its well, which many others would hide."""
    shape = chain.springs.bead_shape
    if len(shape) != 2:
        return False
    heights = np.sum(_gradient(chain, alpha).reshape(shape) ** 2, axis=1) / 2
    return heights.max() > _FAR and _minimise(chain, alpha, _THERMAL)


def _gradient(chain: Chain, alpha: np.ndarray) -> np.ndarray:
    """Give the log density's gradient, for a shift of each coordinate by its thermal width."""
    chain.refresh()
    return np.sqrt(chain.springs.n_beads) * _widths(chain.springs, alpha) * chain.force[0]


def _minimise(chain: Chain, alpha: np.ndarray, steepest: float) -> bool:
    """Descend until no gradient is beyond `steepest`, and tell whether the ring went down."""
    springs = chain.springs
    start = chain.beads.copy()
    widths = _widths(springs, alpha)

    def action_and_gradient(shift: np.ndarray) -> tuple[float, np.ndarray]:
        logp = chain.logp_at(start + (widths * shift).reshape(springs.bead_shape))
        return -logp, -_gradient(chain, alpha)

    shift = np.zeros(widths.size)
    action = -chain.logp_and_energy()[0]
    options = {"gtol": steepest, "ftol": 1e-15, "maxfun": 300}
    with np.errstate(all="ignore"):
        found = minimize(action_and_gradient, shift, jac=True, method="L-BFGS-B", options=options)
    if action_and_gradient(found.x)[0] < action:
        return True
    chain.logp_at(start)
    return False


def unfold(chain: Chain, rng: np.random.Generator, alpha: np.ndarray) -> None:
    """Open a collapsed ring to the size that it has in a harmonic well of curvature `alpha`."""
    springs = chain.springs
    start = chain.beads.copy()
    if np.ptp(start, axis=0).any():
        return
    precision = springs.inertia * (springs.eigenvalues + alpha)
    first_of_pair = np.unique(wave_numbers(springs.n_beads), return_index=True)[1]
    spectrum = np.fft.rfft(rng.standard_normal(precision.shape), axis=0)
    spectrum[0] = 0.0
    wiggle = np.fft.irfft(spectrum / np.sqrt(precision[first_of_pair]), springs.n_beads, axis=0)
    quanta = np.sum(alpha / (springs.eigenvalues[1:] + alpha))
    _grow(chain, wiggle.reshape(springs.shape), 0.1, 2.0 + quanta)


def room(chain: Chain, rng: np.random.Generator, alpha: np.ndarray) -> float:
    """Find the share of the width that `alpha` implies over which the ring can be shifted."""
    # On flat ground between steep walls, the curvature says nothing of that.
    springs = chain.springs
    start = chain.beads.copy()
    wavelength = springs.wavelength.ravel()
    widths = _widths(springs, alpha)
    shift = (rng.choice([-1.0, 1.0], len(widths)) * widths).reshape(springs.bead_shape)
    share = _grow(chain, shift, 0.1 * min(1.0, np.min(wavelength / widths)), 10.0 + 3 * shift.size)
    chain.move_to(start)
    return share


def probe_centroid(probe: Probe, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Centroid modes and their forces at a few points close by, to guess the curvature from."""
    springs = probe.springs
    start = probe.beads.copy()
    # Short beside any feature of the potential, and long beside rounding.
    length = np.maximum(1e-4 * np.minimum(springs.wavelength, 1.0), 1e-8 * abs(start[0]))
    points = []
    forces = []
    for index in range(_PROBES + 1):
        signs = rng.choice([-1.0, 1.0], springs.bead_shape) * (index % 2)
        if probe.logp_at(start + signs * length) > -np.inf:
            points.append(probe.modes[0].copy())
            forces.append(probe.force[0].copy())
    probe.move_to(start)
    shape = (len(points), springs.mass.size)
    return np.reshape(points, shape), np.reshape(forces, shape)


def _widths(springs: Springs, alpha: np.ndarray) -> np.ndarray:
    """The centroid's standard deviations in a well of curvature `alpha`."""
    return (springs.beta * springs.mass.ravel() * alpha) ** -0.5


def _grow(chain: Chain, shift: np.ndarray, size: float, allowance: float) -> float:
    """Move by as much of `shift` as changes the potential's action by about `allowance`.

    It starts at `size` times the shift, and returns the share that it took. A fall counts like a
    rise, since it may be into a hole.
    """
    start = chain.beads.copy()
    if (share := _grow_one_way(chain, shift, size, allowance)) > _NO_ROOM * size:
        return share
    chain.move_to(start)  # it may stand on the very edge of a jump
    return _grow_one_way(chain, -shift, size, allowance)


def _grow_one_way(chain: Chain, shift: np.ndarray, size: float, allowance: float) -> float:
    start = chain.beads.copy()
    best = 0.0
    chain.logp_at(start)
    before = chain.rest_logp
    for _ in range(_MOST_TRIES):
        is_finite = chain.logp_at(start + size * shift) > -np.inf
        change = abs(chain.rest_logp - before) if is_finite else np.inf
        if change > allowance:
            if best:
                break
            size /= 3
            continue
        best = size
        if size == 1.0 or change > allowance / 3:
            break
        size = min(1.0, size * (3.0 if change < allowance / 300 else 1.6))
    chain.move_to(start + best * shift)
    return best
