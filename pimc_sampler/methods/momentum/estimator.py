"""Momentum distributions, from closed rings that are opened by hand.

n(p) is the Fourier transform of the distribution of an open path's ends, N(u). Following Lin,
Morrone, Car and Parrinello (Phys. Rev. Lett. 105, 110602), that is the mean weight of a ring whose
beads are displaced so that its ends lie u apart. They spread the displacement evenly. We give it
the shape that it has in an oscillator, where the weight then has no noise at all.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy import special

from pimc_sampler import _checks, _names
from pimc_sampler._checks import show
from pimc_sampler.estimators.recording import record_curve
from pimc_sampler.graphs.bead_functions import numpy_function, wrap
from pimc_sampler.graphs.notes import noted
from pimc_sampler.graphs.numbers import number, number_rows
from pimc_sampler.methods.wells.well import quanta_along
from pimc_sampler.ring.actions import Action
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.dims import Dims, add_dim
from pimc_sampler.ring.records import record_variable
from pimc_sampler.ring.variables import action_of, demanding, ring_of

# In thermal wavelengths. N(u) is below a free particle's Gaussian, which ends here.
_LONGEST = 5.5
_MOST_LENGTHS = 128
# In standard deviations of the momentum: the default range, and the gap to its first alias.
_RANGE = 5.0
_CLEARANCE = 7.5
_N_MOMENTA = 41


def MomentumDistribution(
    name: str,
    q: pt.TensorVariable,
    *,
    atom: int | None = None,
    direction: ArrayLike | None = None,
    momenta: ArrayLike | None = None,
    dims: Dims = None,
) -> pt.TensorVariable:
    """Record the distribution n(p) of one atom's momentum.

    Parameters
    ----------
    name, q, dims
        The estimator's name, its ring, and any names for its axes, as for a PyMC variable.
    atom
        Its number, if `bead_shape` is `(n_atoms, n_axes)`.
    direction
        Gives the distribution of the component along it. By default n(p) is the density in
        momentum space, averaged over directions, so that ∫ 4πp² n dp = 1 in three dimensions.
    momenta
        Where to give it, in units of √(mass · energy). By default, out to five standard deviations.

    Returns
    -------
    A `pm.Deterministic`, whose dimension `<name>_p` holds the momenta.
    """
    ring = ring_of(q)
    model = pm.modelcontext(None)
    demands = demanding(name, q, "MomentumDistribution")
    springs = ring.springs
    own, among_all = _places(ring, atom)
    mass = np.ravel(springs.mass[own])
    unit = _unit_vector(direction, len(mass))
    quanta = _quanta(ring, among_all, mass)
    # The momentum's spread along each axis, which is over the classical one by this factor.
    boosts = quanta / 2 / np.tanh(quanta / 2)
    variances = mass / springs.beta * boosts
    typical = variances.mean() if unit is None else variances @ unit**2
    widest = np.sqrt(variances.max() if len(mass) == 1 else variances.sum() / 1.5)
    grid = _momenta(momenta, _RANGE * np.sqrt(max(typical, variances.max())), unit is None)

    wavelength = np.max(springs.wavelength[own])
    band = (abs(grid).max() + _CLEARANCE * widest) / springs.hbar
    n_axes = 1 if unit is not None else len(mass)
    lengths, transform = _transform(grid / springs.hbar, band, _LONGEST * wavelength, n_axes)
    beads = q[(slice(None), *own)].reshape((springs.n_beads, len(mass)))
    scaled = beads[0] / number("longest wavelength", wavelength)
    along = _scrambled_direction(scaled) if unit is None else number("direction", unit)
    shape = _profile(springs.n_beads, quanta.mean() if unit is None else quanta @ unit**2)
    signed = np.concatenate([lengths, -lengths])
    stiffness = number("own stiffness", np.ravel(springs.link_stiffness[own]))
    shifts = number_rows("shifts", np.outer(signed, shape))
    weights = _weights(action_of(q), q, beads, stiffness, among_all, along, shifts)
    dim = add_dim(model.name_for(name) + _names.END_TO_END + "_u", lengths)
    ends = weights.reshape((2, -1)).mean(axis=0)
    ends = record_variable(name + _names.END_TO_END, ends, usual=[dim])
    terms = number_rows("transform", transform.T / springs.hbar**n_axes)
    value = terms[0] + pt.sum(terms[1:] * ends[:, None], axis=0)
    return record_curve(name, noted(value, demands), _names.MOMENTUM_DIM, grid, dims)


def _places(ring: Ring, atom: int | None) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The atom's index into a bead, and into what the potential sees."""
    shape = ring.path.point_shape
    frame = ring.path.frame
    if len(shape) > 2 or (len(shape) < 2 and atom not in (None, 0)):
        raise ValueError(f"atom={atom} needs bead_shape=(n_atoms, n_axes), not {shape}.")
    if len(shape) < 2:
        return (), ()
    if atom is None and shape[0] > 1:
        raise ValueError(f"atom=None, but there are {shape[0]} atoms. Give the number of one.")
    index = _checks.whole("atom", atom or 0, -shape[0], shape[0] - 1) % shape[0]
    free = list(range(shape[0]) if frame is None else frame.free)
    if index not in free:
        raise ValueError(f"atom={atom} is fixed. Choose one of {show(free)}.")
    return (free.index(index),), (index,)


def _unit_vector(direction: ArrayLike | None, n_axes: int) -> np.ndarray | None:
    """Normalise a direction. None stands for the average over all directions."""
    if direction is None and n_axes <= 3:
        return np.ones(1) if n_axes == 1 else None
    vector = np.ravel(np.nan if direction is None else _checks.real_array("direction", direction))
    if vector.size != n_axes or not 0 < np.linalg.norm(vector) < np.inf:
        raise ValueError(
            f"direction={show(direction)} is no axis. Give {n_axes} numbers, not all 0."
        )
    return vector / np.linalg.norm(vector)


def _momenta(momenta: ArrayLike | None, reach: float, is_radial: bool) -> np.ndarray:
    if momenta is None:
        return np.linspace(0 if is_radial else -reach, reach, _N_MOMENTA)
    grid = np.atleast_1d(_checks.real_array("momenta", momenta))
    if grid.ndim > 1 or not grid.size or not np.isfinite(grid).all():
        raise ValueError(f"momenta={show(momenta)} is not allowed. Give a list of finite numbers.")
    return grid


def _quanta(ring: Ring, place: tuple[int, ...], mass: np.ndarray) -> np.ndarray:
    """βħω along each of the atom's axes. It only shapes the grid and the displacement."""
    path = ring.path
    model = pm.modelcontext(None)
    points = pt.tensor(dtype="float64", shape=(5, *path.point_shape))
    (gradients,) = model.replace_rvs_by_values([ring.forces.gradients(wrap(points, path.period))])
    function = numpy_function([points, *model.value_vars], gradients)
    start = path.positions(ring.first_bead[None])[0]
    others = model.initial_point()
    values = [others[x.name] for x in model.value_vars]
    found = []
    for axis, own in enumerate(mass):
        line = np.zeros(path.point_shape)
        line[place] = np.eye(len(mass))[axis].reshape(line[place].shape)

        def gradient(offsets: np.ndarray, line: np.ndarray = line) -> np.ndarray:
            with np.errstate(all="ignore"):
                found = function(start + np.multiply.outer(offsets, line), *values)
            return found.reshape(len(offsets), -1) @ line.ravel()

        found.append(quanta_along(gradient, path.springs.beta, path.springs.hbar**2 / own))
    return np.array(found)


def _profile(n_beads: int, quanta: float) -> np.ndarray:
    """The displacement of each of the N + 1 beads of the opened path, from -1/2 to 1/2."""
    times = np.linspace(-0.5, 0.5, n_beads + 1)
    rise = np.exp(quanta * (times - 0.5)) - np.exp(-quanta * (times + 0.5))
    return rise / (2 * rise[-1])


def _transform(
    waves: np.ndarray, band: float, longest: float, n_axes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give lengths u, and the matrix from N(0) and N(u) to n, exact for waves within `band`."""
    step = 2 * np.pi / band
    count = min(int(longest / step) + 1, _MOST_LENGTHS)
    u = step * np.arange(count + 1)
    if n_axes == 1:
        return u[1:], np.cos(np.outer(waves, u)) * np.where(u, 1.0, 0.5) * step / np.pi
    if n_axes == 3:
        return u[1:], np.sinc(np.outer(waves, u) / np.pi) * u**2 * step / (2 * np.pi**2)
    zeros = special.jn_zeros(0, count)
    u[1:] = 2 * zeros / band
    weights = np.concatenate([[0.0], 8 / (band * special.j1(zeros)) ** 2])
    return u[1:], special.j0(np.outer(waves, u)) * weights / (2 * np.pi)


def _scrambled_direction(position: pt.TensorVariable) -> pt.TensorVariable:
    """A uniform direction from a position's far digits: an estimator has no random numbers."""
    first, second = (pt.mod(position[axis] * 30011.0, 1.0) for axis in (0, 1))
    circle = pt.stack([pt.cos(2 * np.pi * first), pt.sin(2 * np.pi * first)])
    if position.type.shape == (2,):
        return circle
    return pt.concatenate([2 * pt.sqrt(second * (1 - second)) * circle, [2 * second - 1]])


def _weights(
    action: Action,
    q: Any,
    beads: Any,
    stiffness: Any,
    place: tuple[int, ...],
    along: Any,
    shifts: Any,
) -> pt.TensorVariable:
    """Give each opened path's weight over the ring's. `shifts` has a row of beads for each."""
    path = action.path
    springs = action.path.springs
    stretches = shifts[:, 1:] - shifts[:, :-1]
    links = pt.sum((pt.concatenate([beads[1:], beads[:1]]) - beads) * stiffness * along, axis=1)
    change = 2 * pt.sum(stretches * links, axis=1)
    change += pt.sum(stretches**2, axis=1) * pt.sum(stiffness * along**2)

    points = path.points(q)
    mask = np.zeros(path.point_shape)
    mask[place] = 1.0
    line = mask * along.reshape(mask[place].shape)
    opened = (
        pt.concatenate([points, points[:1]])
        + pt.expand_dims(shifts, tuple(range(2, 2 + mask.ndim))) * line
    )
    flat = wrap(opened, path.period).reshape((-1, *path.point_shape))
    energies = action.forces.energies(flat).reshape((-1, springs.n_beads + 1))
    closed = action.forces.energies(points)
    rises = energies - pt.concatenate([closed, closed[:1]])
    trapezoid = path.beta_n * np.concatenate([[0.5], np.ones(springs.n_beads - 1), [0.5]])
    return pt.exp(-change - pt.sum(trapezoid * rises, axis=1))
