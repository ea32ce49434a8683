"""A self-diffusion constant to a stated error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import constants

from pimc_sampler import _checks
from pimc_sampler.analysis.jackknife import Jackknife
from pimc_sampler.forces.calculators.engines import AseCode
from pimc_sampler.ring.description import Ring
from pimc_sampler.studies.driver import Study, announced
from pimc_sampler.studies.real_time.analysis import Analysis, Estimate, is_real
from pimc_sampler.studies.real_time.measurements import ANGLE, N_LAGS, Displacement
from pimc_sampler.studies.real_time.model import RealTimeModel
from pimc_sampler.studies.real_time.readings import Centroids
from pimc_sampler.studies.real_time.results import Diffusion
from pimc_sampler.studies.real_time.search import Pilot, TrajectorySearch
from pimc_sampler.studies.real_time.trajectories import Sums
from pimc_sampler.thresholds import EARLY_SLOPE, LEAST_LATE_GAIN, LIKELY, MINOR_SHARE

# The long steps of the first trajectories, and by default the most: in water, 0.5 and 60 ps.
_FIRST_STEPS = 512
_MOST_STEPS = 2**16
_MOST_GROWTH = 16
# A liquid's slope can rest on a shoulder before its cages have opened, as water's does from 40 to
# 300 fs at twice its end. So the last lag must be this many times βmD, in which a velocity is
# forgotten, and in a box the squared displacement must reach this share of the atoms' spacing's.
_FEWEST_RELAXATIONS = 40
_LEAST_TRAVEL = 0.5
# An axis binds the atoms if they no longer gain on it, and have come under this share as far.
_BOUND = 0.25
# That of a cubic box (Yeh and Hummer, J. Phys. Chem. B 108, 15873).
_SELF_TERM = 2.837297


def diffusion_constant(
    q: pt.TensorVariable,
    *,
    atoms: Any = None,
    viscosity: float | None = None,
    max_time: float | None = None,
    method: str = "trpmd",
    error: float = 0.1,
    forces: str = "true",
    tune: int = 1000,
    random_seed: int | np.random.Generator | None = None,
    budget: float | None = None,
    max_calls: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    checkpoint: str | Path | None = None,
    executor: Any = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
) -> Diffusion:
    """The self-diffusion constant, from the slope of the centroids' mean squared displacement.

    Parameters
    ----------
    atoms
        Those to follow: their numbers, a mask, or a label such as "O". By default all that move.
    viscosity
        If it is given, the result is corrected for the size of a cubic box. It is in Pa s if the
        ring has units.
    max_time
        The longest trajectory, in fs if the ring has units. Until then, trajectories are doubled
        while the displacement does not grow linearly. By default they may grow 128-fold.
    error
        The relative standard error to reach.
    q, model, method, forces, tune
        As for `time_correlation`.
    random_seed, budget, max_calls, chains, cores, checkpoint, executor, progressbar
        Likewise.

    Returns
    -------
    An object with `mean`, `error`, `unit`, `axes`, `box_correction`, `times` and `displacements`,
    and the other fields of `time_correlation`'s.
    """
    goal = _checks.positive("error", error)
    study = Study(budget, max_calls, random_seed, chains, cores, checkpoint, executor, progressbar)
    dynamics = RealTimeModel(q, model, method, forces)
    ring = dynamics.ring
    followed = _followed(ring, atoms)
    dynamics.note(atoms=followed)
    correction = None if viscosity is None else _box_correction(ring, viscosity)
    longest = None if max_time is None else _checks.positive("max_time", max_time)

    with study:
        pilot = Pilot(dynamics, study, tune)
        step = ANGLE / pilot.frequency
        longest = longest * dynamics.femtosecond if longest else _MOST_STEPS * step
        if longest < step:
            raise ValueError(
                f"{max_time=} is shorter than one time step, of {step / dynamics.femtosecond:.2g}. "
                "Give a longer one."
            )
        # Halved and not cut short, so that a stored run serves any other max_time.
        first = _FIRST_STEPS * step / 2 ** max(np.ceil(np.log2(_FIRST_STEPS * step / longest)), 0)
        reading = Centroids(ring.springs.mass, pilot.drifts, followed)
        measurement = Displacement(reading, pilot.frequency, (1 - 1e-9) * first, _n_axes(followed))
        inertia = ring.springs.beta * np.average(ring.springs.mass, weights=followed)
        analysis = _Diffusion(measurement, longest, inertia, _least_displacement(ring))
        search = TrajectorySearch(dynamics, study, pilot, analysis, goal)

    area = ring.units.angstrom**-2 if ring.units else 1.0
    factor = area * dynamics.femtosecond * (constants.pico / constants.femto if ring.units else 1)
    numbers = np.array([np.nan, np.inf])
    times, displacements = np.zeros((2, 0))
    texts = []
    axes = np.eye(followed.shape[-1] if followed.ndim == 2 else int(followed.sum()))
    if (sums := search.sums) and search.used and isinstance(search.used.measurement, Displacement):
        analysis.measurement = search.used.measurement
        numbers = np.append(analysis.estimate(sums).values.mean, analysis.error(sums))
        times = analysis.measurement.lags / dynamics.femtosecond
        displacements = area * sums.fine.mean
        if (free := analysis.free_axes(sums)) is not None:
            axes = free
            if correction:
                raise ValueError(
                    f"{viscosity=} corrects for a bulk liquid, but an axis is bound. Drop it."
                )
        if analysis.is_too_short(sums, goal):
            numbers = np.array([np.nan, np.inf])
            texts.append(
                f"The mean squared displacement does not grow linearly by t = {times[-1]:.3g}, so "
                "there is no diffusion constant yet. The atoms may be bound, as in a solid, "
                "or fly freely. Look at the result's displacements, and raise max_time."
            )
    result = Diffusion(
        mean=float(factor * (numbers[0] + (correction or 0))),
        error=float(factor * numbers[1]),
        unit="Å²/ps" if ring.units else None,
        box_correction=correction and factor * correction,
        axes=axes,
        times=times,
        displacements=displacements,
        **search.result(texts),
    )
    return announced(result)


def _followed(ring: Ring, atoms: Any) -> np.ndarray:
    """1 for each of the ring's coordinates that belongs to those atoms, and else 0."""
    chosen = np.zeros(ring.path.point_shape)
    labels = ring.cell.species if ring.cell and ring.cell.species else ()
    if ring.forces.is_external and isinstance(code := ring.forces.potential.code, AseCode):
        labels = tuple(code.atoms.symbols)
    try:
        if atoms is None:
            chosen[...] = 1.0
        elif isinstance(atoms, str):
            chosen[np.array(labels) == atoms] = 1.0
        else:
            chosen[atoms if isinstance(atoms, slice) else np.array(atoms)] = 1.0
    except (IndexError, TypeError, ValueError):
        chosen[...] = 0.0
    chosen = chosen if ring.path.frame is None else chosen[ring.path.free]
    if not chosen.any():
        known = f", or one of the labels {list(dict.fromkeys(labels))}" * bool(labels)
        raise ValueError(
            f"atoms={_checks.show(atoms)} picks no atom that moves. Give their numbers{known}."
        )
    return chosen


def _n_axes(followed: np.ndarray) -> int:
    """Count the axes of the followed atoms, or of a lone particle. Give 0 for any other shape."""
    if followed.ndim < 2:
        count = int(followed.sum())
    elif followed.ndim == 2 and np.all(followed == followed[:, :1]):
        count = followed.shape[1]
    else:
        count = 0
    return count if 1 < count <= 3 else 0


def _least_displacement(ring: Ring) -> float:
    if ring.cell is None:
        return 0.0
    n_atoms, n_axes = ring.path.point_shape
    return _LEAST_TRAVEL * (ring.cell.start_volume / n_atoms) ** (2 / n_axes) / n_axes


def _box_correction(ring: Ring, viscosity: float) -> float:
    """Give Yeh and Hummer's correction for a cubic box, in the ring's own units."""
    viscosity = _checks.positive("viscosity", viscosity)
    edges = ring.cell.start if ring.cell else np.ones((1, 1))
    squares = edges @ edges.T
    if len(edges) != 3 or not np.allclose(squares / squares[0, 0], np.eye(3), atol=1e-3):
        raise ValueError(f"{viscosity=} corrects for a cubic box, and the ring has none. Drop it.")
    if units := ring.units:
        viscosity /= units.pressure.si * units.time
    return _SELF_TERM / (6 * np.pi * ring.springs.beta * viscosity * np.sqrt(squares[0, 0]))


@dataclass
class _Diffusion(Analysis):
    """D is half the slope over the last octave of lags. Earlier octaves show if it has settled."""

    measurement: Displacement
    longest: float
    # βm, and the least displacement of one coordinate that shows diffusion.
    inertia: float
    least: float

    def _slopes(self, rows: np.ndarray, octave: int = 0) -> np.ndarray:
        ends = [N_LAGS >> (octave + 1), N_LAGS >> octave]
        return np.diff(rows[:, ends]) / np.diff(self.measurement.lags[ends]) / 2

    def free_axes(self, sums: Sums) -> np.ndarray | None:
        """Give the directions in which the atoms go on, as rows, if another binds them."""
        if sums.by_axis is None or not (n_axes := self.measurement.n_axes):
            return None
        half, whole = sums.by_axis.reshape(2, n_axes, n_axes)
        squares, axes = np.linalg.eigh(whole)
        growth = squares - np.sum(axes * (half @ axes), axis=0)
        is_bound = (growth < LEAST_LATE_GAIN * squares) & (squares < _BOUND * squares.max())
        return axes.T[~is_bound] if is_bound.any() else None

    def _along_free_axes(self, sums: Sums, octave: int = 0) -> Callable[[np.ndarray], np.ndarray]:
        """The rows are means over all axes, of which a bound one adds nothing to the slope."""
        free = self.free_axes(sums)
        factor = 1.0 if free is None else self.measurement.n_axes / len(free)
        return lambda rows: factor * self._slopes(rows, octave)

    def _drift(self, sums: Sums, octave: int) -> Jackknife:
        early, late = (self._along_free_axes(sums, x) for x in (octave, 0))
        return sums.fine.of(lambda x: early(x) - late(x))

    def estimate(self, sums: Sums) -> Estimate:
        return Estimate.of(sums, self._along_free_axes(sums))

    def scale(self, sums: Sums) -> float:
        return abs(self._along_free_axes(sums)(sums.fine.values)[0, 0])

    def error(self, sums: Sums) -> np.ndarray:
        """A slope that settles as 1/t, or faster, has at most its last drift still to go."""
        return np.hypot(super().error(sums), np.nan_to_num(self._drift(sums, 1).mean))

    def _shortfall(self, sums: Sums) -> float:
        """The factor by which the trajectories must grow at least, if they go on as they do."""
        memory = _FEWEST_RELAXATIONS * self.inertia * self.scale(sums) / self.measurement.lags[-1]
        return max(memory, self.least / sums.fine.mean[-1])

    def is_too_short(self, sums: Sums, goal: float) -> bool:
        size = self.scale(sums)
        with np.errstate(all="ignore"):
            gain = sums.fine.of(lambda x: 1 - x[:, [N_LAGS // 2]] / x[:, [N_LAGS]])
        early = self._drift(sums, 2)
        return bool(
            not gain.mean[0] + LIKELY * gain.error[0] > LEAST_LATE_GAIN
            or self._shortfall(sums) > 1
            or is_real(self._drift(sums, 1), MINOR_SHARE * goal * size)
            or abs(early.mean[0]) > EARLY_SLOPE * size + LIKELY * early.error[0]
        )

    def lengthen(self, sums: Sums) -> int:
        """Lengthen by twice the shortfall, since a slope that has not settled mostly falls."""
        duration = self.measurement.duration
        growth = np.clip(2 * np.nan_to_num(self._shortfall(sums)), 2, _MOST_GROWTH)
        count = int(min(np.ceil(np.log2(growth)), np.log2(self.longest / duration)))
        self.measurement = replace(self.measurement, duration=2**count * duration)
        return count
