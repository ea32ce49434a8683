"""Where a chain begins its warm-up."""

import numpy as np
from scipy.optimize import minimize

from pimc_sampler.dynamics.chain import Chain
from pimc_sampler.ring.springs import wave_numbers

_HALVINGS = 40
_PROBES = 4
# A start is far if it lies this many kT per coordinate above its well.
_FAR = 50.0


def scatter(chain: Chain, rng: np.random.Generator, boldly: bool) -> None:
    """Shift the whole ring at random, so that chains start apart and R-hat means something.

    A bold shift is PyMC's own, up to 1 in each coordinate. Otherwise it shrinks until it costs a
    few kT, since 1 Å or 1 bohr would break a molecule.
    """
    start = chain.beads.copy()
    allowance = np.inf if boldly else 10.0 + chain.springs.mass.size
    floor = chain.logp_at(start) - allowance
    _displace(chain, rng.uniform(-1, 1, chain.springs.bead_shape), floor)


def descend(chain: Chain, alpha: np.ndarray) -> bool:
    """Move the ring downhill as a whole if it is far above its well. Returns whether it was.

    The integrator's error grows with the energy, so from there nothing would be accepted.
    """
    springs, start = chain.springs, chain.beads.copy()
    # In these lengths a well of curvature `alpha` has unit width.
    widths = (springs.beta * springs.mass.ravel() * alpha) ** -0.5

    def action_and_slope(shift: np.ndarray) -> tuple[float, np.ndarray]:
        logp = chain.logp_at(start + (widths * shift).reshape(springs.bead_shape))
        return -logp, -np.sqrt(springs.n_beads) * widths * chain.force[0]

    shift = np.zeros(widths.size)
    action, slope = action_and_slope(shift)
    if not slope @ slope / 2 > _FAR * (1 + shift.size):
        return False
    options = {"gtol": 0.3, "ftol": 1e-15, "maxfun": 300}
    with np.errstate(all="ignore"):
        found = minimize(action_and_slope, shift, jac=True, method="L-BFGS-B", options=options)
    if action_and_slope(found.x)[0] < action:
        return True
    chain.move_to(start)
    return False


def unfold(chain: Chain, rng: np.random.Generator, alpha: np.ndarray) -> None:
    """Open a collapsed ring to the size that it has in a harmonic well of curvature `alpha`."""
    springs, start = chain.springs, chain.beads.copy()
    if np.ptp(start, axis=0).any():
        return
    precision = springs.inertia * (springs.eigenvalues + alpha)
    first_of_pair = np.unique(wave_numbers(springs.n_beads), return_index=True)[1]
    spectrum = np.fft.rfft(rng.standard_normal(precision.shape), axis=0)
    spectrum[0] = 0.0
    wiggle = np.fft.irfft(spectrum / np.sqrt(precision[first_of_pair]), springs.n_beads, axis=0)
    _displace(chain, wiggle.reshape(springs.shape), chain.logp_at(start) - 10.0 - 2 * start.size)


def probe_centroid(chain: Chain, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Centroid modes and their forces at a few points close by, to guess the curvature from."""
    springs, start = chain.springs, chain.beads.copy()
    wavelength = springs.hbar * np.sqrt(springs.beta / springs.mass)
    # Short beside any feature of the potential, and long beside rounding.
    length = np.maximum(1e-4 * np.minimum(wavelength, 1.0), 1e-8 * abs(start[0]))
    points, forces = [], []
    for index in range(_PROBES + 1):
        signs = rng.choice([-1.0, 1.0], springs.bead_shape) * (index % 2)
        if chain.logp_at(start + signs * length) > -np.inf:
            points.append(chain.modes[0].copy())
            forces.append(chain.force[0].copy())
    chain.move_to(start)
    return np.array(points), np.array(forces)


def _displace(chain: Chain, shift: np.ndarray, floor: float) -> None:
    start = chain.beads.copy()
    for halvings in range(_HALVINGS):
        if chain.logp_at(start + shift / 2**halvings) > floor:
            return
    chain.move_to(start)
