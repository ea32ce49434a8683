"""The oscillator that best stands for one well, or for the potential along one line."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pimc_sampler.ring.plan import FEW_COORDINATES
from pimc_sampler.ring.surface import PotentialSurface

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MOST_ROUNDS = 60
_SOFTEST = 0.5
# Distances along an axis, in thermal wavelengths.
_LADDER = np.geomspace(1e-6, 1e9, 250)
# The potential is probed this many standard deviations of a bead's position from the bottom.
_REACH = 1.5
# With many coordinates, spreads start at so many wavelengths. They are measured again until they
# change by less than this logarithm, and grow by at most this factor. A wider one is unconfined.
_FIRST_STEP = 1e-3
_MOST_PASSES = 8
_SETTLED = 0.2
_MOST_GROWTH = 30.0
_WIDEST = 1e5


class Kind(Enum):
    WELL = auto()
    # Confined along some axes only, as a free molecule is.
    VALLEY = auto()
    PLATEAU = auto()
    HOLE = auto()


class Well(NamedTuple):
    kind: Kind
    bottom: np.ndarray
    # In kT.
    energy: float
    # The oscillator's centre, its mass-weighted axes as columns, and their squared frequencies.
    centre: np.ndarray
    axes: np.ndarray
    squares: np.ndarray
    # A bead's standard deviation in each coordinate.
    widths: np.ndarray
    # Whether an axis is flat at the bottom, as the tangent of a curved valley is.
    is_degenerate: bool = False


def examine(surface: PotentialSurface, bottom: np.ndarray, energy: float) -> Well:
    """Measure a well's frequencies where the potential has risen by what a bead typically has."""
    # Unlike the Hessian, that also serves at a wall, at a cusp and on a flat bottom.
    if len(bottom) > FEW_COORDINATES:
        return _examine_many(surface, bottom, energy)
    springs = surface.springs
    wavelength = surface.wavelength
    axes = np.eye(len(bottom))
    curvatures = None
    behind, ahead, stiffness = _probe(surface, bottom, energy, axes)
    if len(bottom) > 1:
        steps = 1e-3 * np.where(np.isfinite(behind + ahead), behind + ahead, 1.0)
        offsets = np.diag(steps * wavelength)
        forward, backward = surface(bottom + np.stack([offsets, -offsets]))[1] * wavelength
        with np.errstate(all="ignore"):
            hessian = (forward - backward) / (2 * steps[:, None])
        if np.isfinite(hessian).all() and np.all((bottom > surface.low) & (bottom < surface.high)):
            curvatures, axes = np.linalg.eigh(hessian + hessian.T)
            behind, ahead, stiffness = _probe(surface, bottom, energy, axes)

    reach = behind + ahead
    confined = np.isfinite(reach)
    if np.any(reach <= 2 * _LADDER[0]):
        kind = Kind.HOLE
    else:
        # Rounding can make a free molecule's axes look confined, very far out.
        bound = confined.all() and not surface.is_free(bottom)
        kind = Kind.WELL if bound else Kind.VALLEY if confined.any() else Kind.PLATEAU
    shift = (np.where(confined, ahead, 0.0) - np.where(confined, behind, 0.0)) / 2
    spreads = np.where(confined, reach / (2 * _REACH), 1.0)
    centre = bottom + wavelength * (axes @ shift)
    squares = stiffness / (springs.beta * springs.hbar) ** 2
    widths = wavelength * np.sqrt(axes**2 @ spreads**2)
    is_soft = curvatures is not None and bool(np.any(curvatures < 0.02 * stiffness))
    return Well(kind, bottom, energy, centre, axes, squares, widths, is_soft)


def _examine_many(surface: PotentialSurface, bottom: np.ndarray, energy: float) -> Well:
    """Measure the force constants over a bead's spread, which is far cheaper than `_probe`."""
    springs = surface.springs
    wavelength = surface.wavelength
    axes = np.eye(len(bottom))
    spreads = np.full(len(bottom), _FIRST_STEP)
    for _ in range(_MOST_PASSES):
        offsets = (axes * spreads).T * wavelength
        gradients = surface(bottom + np.stack([offsets, -offsets]))[1]
        forward, backward = np.nan_to_num(gradients * wavelength, posinf=0.0, neginf=0.0)
        hessian = axes @ ((forward - backward) / (2 * spreads[:, None]))
        stiffness, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # Along a period, nothing is wider than an even spread.
        with np.errstate(divide="ignore"):
            widest = 0.3 * np.min(surface.period / abs(axes.T * wavelength), axis=1)
        stiffness = np.maximum(stiffness, np.minimum(widest, _WIDEST) ** -2.0)
        before = np.sort(spreads)[::-1]
        wanted = np.sqrt(_variance(np.sqrt(stiffness)))
        if np.all(abs(np.log(wanted / before)) < _SETTLED):
            break
        # A flat bottom is stiffer further out, so its spread would swing.
        spreads = wanted if np.all(before == _FIRST_STEP) else np.cbrt(wanted**2 * before)
        spreads = np.minimum(spreads, np.maximum(_MOST_GROWTH * before, 1.0))
    is_confined = np.all(stiffness > _WIDEST**-2.0) and not surface.is_free(bottom)
    squares = stiffness / (springs.beta * springs.hbar) ** 2
    widths = wavelength * np.sqrt(axes**2 @ wanted**2)
    return Well(
        Kind.WELL if is_confined else Kind.VALLEY, bottom, energy, bottom, axes, squares, widths
    )


def spreads_of(surface: PotentialSurface, well: Well) -> np.ndarray:
    """Give a bead's standard deviation along each of a well's axes, as columns of offsets."""
    quanta = np.sqrt(well.squares) * surface.springs.beta * surface.springs.hbar
    return surface.wavelength[:, None] * well.axes * np.sqrt(_variance(quanta))


def _probe(
    surface: PotentialSurface, bottom: np.ndarray, energy: float, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Measure how far the well reaches either way along each axis, and (βħω)² along it."""
    # Lengths are in thermal wavelengths, and are infinite where the potential never rises enough.
    directions = axes.T * surface.wavelength
    offsets = np.multiply.outer(np.outer([-1, 1], _LADDER), directions)
    rise = np.maximum.accumulate(surface(bottom + offsets)[0] - energy, axis=1)
    # Along a period, nothing is wider than an even spread.
    with np.errstate(divide="ignore"):
        widest = 0.4 * np.min(surface.period / abs(directions), axis=1)
    # Each rise belongs to an oscillator, of which it is so many standard deviations.
    quanta = np.sqrt(2 * np.clip(rise, 1e-200, 1e200)) / _LADDER[:, None]
    beyond = _LADDER[:, None] ** 2 >= _REACH**2 * _variance(quanta)
    beyond = (beyond & (rise > 1e-3)) | np.isinf(rise) | (_LADDER[:, None] >= widest)
    reach = np.where(beyond.any(axis=1), _LADDER[np.argmax(beyond, axis=1)], np.inf)
    reach = np.where(reach > _LADDER[0], reach * (_LADDER[0] / _LADDER[1]) ** 0.5, reach)
    # Back from the spread to the frequency, which it falls with.
    table = np.geomspace(1e13, 1e-11, 600)
    log_spread = np.log(reach.sum(axis=0) / (2 * _REACH))
    log_quanta = np.interp(log_spread, np.log(_variance(table)) / 2, np.log(table))
    return reach[0], reach[1], np.exp(2 * log_quanta)


def _variance(quanta: np.ndarray) -> np.ndarray:
    """An oscillator's, in squared thermal wavelengths, for βħω = `quanta`."""
    with np.errstate(all="ignore"):
        return 1 / (2 * quanta * np.tanh(quanta / 2))


def quanta_along(
    gradient: Callable[[np.ndarray], np.ndarray], beta: float, hbar2_over_m: float
) -> float:
    """Estimate the self-consistent harmonic βħω, from the `gradient` at five offsets a time."""
    # They spread from small, and stay thermal.
    wavelength = np.sqrt(beta * hbar2_over_m)
    centre = 0.0
    width = 0.02 * wavelength
    quanta = _SOFTEST
    for _ in range(_MOST_ROUNDS):
        gradients = gradient(centre + width * _NODES)
        if not np.isfinite(gradients).all():
            break
        curvature = (_WEIGHTS * _NODES) @ gradients / width
        quanta = np.sqrt(max(beta * curvature * wavelength**2, _SOFTEST**2))
        shift = -(_WEIGHTS @ gradients) * beta * (wavelength / quanta) ** 2
        # Wider than the ring itself, it would only smear out what the ring resolves.
        wanted = wavelength * min((2 * quanta * np.tanh(quanta / 2)) ** -0.5, 0.5)
        if abs(shift) < 0.3 * wanted and abs(np.log(wanted / width)) < 0.1:
            break
        is_far = abs(shift) >= 20 * width and quanta != _SOFTEST
        centre += shift / 2 if is_far else np.clip(shift / 2, -2 * width, 2 * width)
        width *= min(np.sqrt(wanted / width), 2.0)
    return float(quanta)
