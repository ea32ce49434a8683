"""Pairs of trajectories from the dividing surface, under ring-polymer molecular dynamics (RPMD).

The ring has its true masses, no thermostat and no bias. One trajectory starts towards the products,
at a speed that is drawn from the flux, and the other with all velocities reversed. Their difference
in being on the products' side is an estimate of the transmission coefficient (Craig and
Manolopoulos, J. Chem. Phys. 123, 034102).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pimc_sampler import _names
from pimc_sampler.graphs.point_functions import PointFunction
from pimc_sampler.sampler import baoab
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.state import DrawSettings
from pimc_sampler.sampler.target import ModelTarget, logp_without
from pimc_sampler.studies.barriers.bias import BIAS, Window, walls_of, with_window
from pimc_sampler.studies.barriers.mean_force import flattener_of
from pimc_sampler.studies.barriers.step import BiasedLangevin
from pimc_sampler.studies.rpmd import highest_frequency, newtonian, travel

# A statistic, after a ring's name.
RECROSSINGS = _names.AUXILIARY + "recrossings"
# The side is noted at so many times.
N_TIMES = 24
# The first time step turns the fastest vibration by this angle, which is a twelfth of a period.
_ANGLE = 0.5
# One pair in so many is run again with half the step.
_CHECK_EVERY = 4


class Shooting(NamedTuple):
    """Times are in the ring's own units."""

    duration: float
    # The highest that the profile shows.
    frequency: float
    # The number of times that the first time step is halved.
    halvings: int
    # A draw starts a pair with the weight that this window gives it, as its chance.
    window: Window
    # The shifts from the surface between which a ring is still in an intermediate well.
    intermediates: tuple[float, float]


class Pairs(NamedTuple):
    """The statistic of each pair, along the last axis of its rows. It is NaN if that failed."""

    place: np.ndarray
    # The mean speed across the surface, times the half of the rings that go forwards.
    flux: np.ndarray
    step: np.ndarray
    # The distance from the start at which the nearer of the two has ended, or -1 if one is in an
    # intermediate well.
    escape: np.ndarray
    # At each time. Those with half the step are NaN for most pairs.
    crossed: np.ndarray
    crossed_finely: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Pairs":
        """Read the rows that hold a pair, as many from each chain."""
        chains = [x[np.isfinite(x[:, 0])] for x in rows]
        rows = np.array([x[: min(map(len, chains))] for x in chains])
        single, *series = np.split(rows, [-2 * N_TIMES, -N_TIMES], axis=-1)
        return cls(*np.moveaxis(single, -1, 0), *series)


class _Unbiased(ModelTarget):
    def _rest_logp(self, model: pm.Model, value: Any) -> tuple[Any, Any, list[Any]]:
        q = model.values_to_rvs[value]
        return value, logp_without(model, q, model[q.name + BIAS]), []


class Recrossings(ChainMove):
    """A move that shoots a pair whenever the chain passes the surface, and leaves it as it is."""

    name = "recrossings"
    _SAVED = ("n_draws", "frequency")
    shooting: Shooting
    kernels = (baoab.make_draws,)

    def __init__(self, setup: Setup) -> None:
        self._springs = springs = setup.springs
        self._setup = setup
        self._coordinate = flattener_of(setup).coordinate
        with setup.model:
            self._values = PointFunction(self._coordinate.graph(), None)
        target = _Unbiased(setup.model, setup.model.rvs_to_values[setup.q], springs)
        self._target = target
        self._free = newtonian(springs, target, "rpmd")
        self._statistic = setup.q.name + RECROSSINGS
        self.blanks = {self._statistic: np.full(len(Pairs._fields) + 2 * N_TIMES - 2, np.nan)}
        self.reset()

    def reset(self) -> None:
        self.n_draws = 0
        self.frequency = 0.0

    def make(self, chain: Chain, rng: np.random.Generator, tuning: bool) -> dict[str, Any]:
        (place,), (normal,) = self._values(chain.beads.mean(axis=0)[None])
        window = self.shooting.window
        distance = self._coordinate.gap(place, window.centre)
        if tuning or not rng.random() < math.exp(-window.stiffness * distance**2 / 2):
            return {}
        self.n_draws += 1
        free = self._free
        self._target.follow(self._setup.target.other_values, afresh=True)
        free.follow_target()
        free.n_gradients = 0
        if not self.frequency:
            found = highest_frequency(free, chain.beads, rng.standard_normal(free.velocity.shape))
            self.frequency = max(found, self.shooting.frequency)
        n_steps = math.ceil(self.shooting.duration * self.frequency / _ANGLE / N_TIMES)
        n_steps *= 2**self.shooting.halvings

        normal = np.ravel(normal / np.sqrt(self._springs.mass))
        velocity = _towards_products(normal / np.linalg.norm(normal), free.velocity.shape, rng)
        crossed, escape = self._pair(chain.beads, place, velocity, n_steps)
        finely = np.full(N_TIMES, np.nan)
        if self.n_draws % _CHECK_EVERY == 0:
            finely, _ = self._pair(chain.beads, place, velocity, 2 * n_steps)
        chain.n_gradients += free.n_gradients
        flux = np.linalg.norm(normal) / math.sqrt(2 * math.pi * self._springs.beta)
        step = self.shooting.duration / (N_TIMES * n_steps)
        return {self._statistic: np.concatenate([[place, flux, step, escape], crossed, finely])}

    def _pair(
        self, beads: np.ndarray, place: float, velocity: np.ndarray, n_steps: int
    ) -> tuple[np.ndarray, float]:
        forth, back = (self._path(beads, place, x * velocity, n_steps) for x in (1, -1))
        ends = np.array([forth[-1], back[-1]])
        low, high = self.shooting.intermediates
        escape = -1.0 if np.any((low < ends) & (ends < high)) else float(abs(ends).min())
        return (np.sign(forth) - np.sign(back)) / 2, escape

    def _path(
        self, beads: np.ndarray, place: float, velocity: np.ndarray, n_steps: int
    ) -> np.ndarray:
        """The coordinate at each time, less that at the start, and without jumps by a period."""
        free = self._free
        free.move_to(beads)
        free.velocity[:] = velocity
        step = self.shooting.duration / (N_TIMES * n_steps)
        # An angle is looked at after every step, or it could go round unseen.
        stride = n_steps if np.isinf(self._coordinate.period) else 1
        centroids: list[np.ndarray] = []
        for draws in travel(free, DrawSettings(step, stride, 1), N_TIMES * n_steps // stride):
            centroids += list(draws.beads.reshape(-1, *beads.shape).mean(axis=1))
        with np.errstate(all="ignore"):
            places = self._values(np.array(centroids))[0]
            path = np.cumsum(self._coordinate.gap(places, np.append(place, places[:-1])))
        return path.reshape(N_TIMES, -1)[:, -1]


class ShootingLangevin(BiasedLangevin):
    """A step each of whose draws after warm-up lasts until a pair has been shot.

    The chain roams over the whole interval, as the profile's does. Held at the surface, it would
    stay in one channel through it.
    """

    _more_moves = (Recrossings,)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        # The model holds the window only so that a checkpoint knows it.
        flattener = flattener_of(self._setup)
        numbers = flattener.numbers.get_value()
        if not np.array_equal(flat := with_window(numbers, walls_of(flattener.grid)), numbers):
            flattener.numbers.set_value(flat)
        while True:
            point, stats = super().step(point)
            if self.tune or np.isfinite(stats[0][self._name + RECROSSINGS][0]):
                return point, stats


def _towards_products(normal: np.ndarray, shape: Any, rng: np.random.Generator) -> np.ndarray:
    """Scaled velocities of the modes. A faster centroid is likelier to be the one that crosses."""
    velocity = rng.standard_normal(shape)
    velocity[0] += (rng.rayleigh() - velocity[0] @ normal) * normal
    return velocity
