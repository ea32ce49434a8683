"""Letting a liquid and its volume settle with one bead, before its ring is opened.

That costs 1/N of the ring's forces. It only makes a start, so it needs no Metropolis test.
"""

import math
from dataclasses import replace

import numpy as np

from pimc_sampler import _names
from pimc_sampler.methods.multiple_time_steps.parts import Parts
from pimc_sampler.methods.pressure.moves import VolumeScalings
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.moves import attempt

# The heavy atoms' thermal wavelength over their spacing is 0.03 in water. It is 0.1 in neon, whose
# classical density is already 5% too high, and classical hydrogen or helium would freeze.
_CLASSICAL = 0.07
# Each atom's mass is its mean curvature, so that a bond has a frequency of about 2.
_STEP = 0.4
_FRICTION = 0.02
# An atom that feels no force is taken to be held within this share of the spacing.
_FREE_FLIGHT = 0.2
# A leg has so many steps and one change of volume. It is taken back if a velocity is wild.
_LEG = 10
_WILD = 8.0
# It is judged after so many legs, and after twice as many each time.
_FIRST_REVIEW = 48
_MOST_LEGS = 3072
# The most for each bead. They cost about as much as a default warm-up, and with a calculator that
# may be costly, as some thirty draws.
_LEGS_A_BEAD = 768
_LEGS_A_SLOW_BEAD = 10
# Atoms are fluid if in eight times the time they go this much further, in squared distance.
_UNSETTLED_TRAVEL = 2.0
# A box that has grown or shrunk so many times holds a gas, or runs away.
_UNBOUNDED = 10.0


def suits(ring: Ring, parts: Parts) -> bool:
    if ring.cell is None or ring.path.frame is not None or not parts.may_contract:
        return False
    wavelength = ring.springs.wavelength[_heavy_atoms(ring)].max()
    return bool(wavelength < _CLASSICAL * _spacing(ring))


def _heavy_atoms(ring: Ring) -> np.ndarray:
    masses = ring.springs.mass[:, 0]
    return masses > masses.max() / 4


def _spacing(ring: Ring) -> float:
    assert ring.cell is not None
    return (ring.cell.start_volume / _heavy_atoms(ring).sum()) ** (1 / len(ring.cell.start))


class ClassicalLiquid:
    """`values` are the model's other variables, of which it changes the logarithm of the volume."""

    def __init__(
        self, name: str, ring: Ring, parts: Parts, bead: np.ndarray, values: dict[str, np.ndarray]
    ) -> None:
        self.bead = bead
        self.values = dict(values)
        self.n_forces = 0
        self._ring = ring
        self._parts = parts
        self._key = name + _names.LOG_VOLUME
        self._volume_moves = None
        if self._key in values:
            path = replace(ring.path, springs=replace(ring.springs, n_beads=1))
            action = replace(ring.action, path=path)
            point = replace(ring, action=action, initval=bead, barostat="isotropic")
            self._volume_moves = VolumeScalings(point)
        self._kinds = np.unique(ring.springs.mass[:, 0], return_inverse=True)[1]
        self._step = _STEP
        self._least_curvature = (_FREE_FLIGHT * _spacing(ring)) ** -2
        self._logp, self._force = self._evaluate(bead)

    def settle(self, curvatures: np.ndarray, rng: np.random.Generator) -> None:
        """`curvatures` are a first guess at those of the action, for each coordinate."""
        legs = _LEGS_A_SLOW_BEAD if self._ring.plan.has_slow_calls else _LEGS_A_BEAD
        allowed = self._ring.springs.n_beads * legs
        most = min(max(allowed, _FIRST_REVIEW), _MOST_LEGS)
        self._curvatures = self._by_kind(curvatures.reshape(self.bead.shape))
        self._velocity = rng.standard_normal(self.bead.shape)
        history = [(self._logp, self._log_volume)]
        review = _FIRST_REVIEW
        places = []
        for leg in range(1, most + 1):
            self._run_leg(rng)
            self._change_volume(rng)
            history.append((self._logp, self._log_volume))
            if abs(history[-1][1] - history[0][1]) > math.log(_UNBOUNDED):
                return
            if leg in (review // 2, review - review // 16, review):
                places.append(self.bead[_heavy_atoms(self._ring)])
            if leg == review:
                if self._has_settled(np.array(history), *places[-3:]):
                    return
                review *= 2

    @property
    def _log_volume(self) -> float:
        return float(self.values.get(self._key, 0.0))

    def _evaluate(self, bead: np.ndarray) -> tuple[float, np.ndarray]:
        self.n_forces += 1
        with np.errstate(all="ignore"):
            logp, force = self._parts.true(bead.reshape(1, -1))
        return logp, force.reshape(bead.shape)

    def _by_kind(self, values: np.ndarray) -> np.ndarray:
        means = np.bincount(self._kinds, values.mean(axis=1)) / np.bincount(self._kinds)
        return means[self._kinds, None]

    def _run_leg(self, rng: np.random.Generator) -> None:
        """BAOAB, with the velocity kept at the middle of each step."""
        reach = self._step / np.sqrt(np.maximum(self._curvatures, self._least_curvature))
        kept = math.exp(-_FRICTION * self._step)
        bead = self.bead
        force = self._force
        velocity = self._velocity
        for _ in range(_LEG):
            kicked = velocity + reach * force
            if not abs(kicked).max() < _WILD:
                self._step *= 0.8
                self._velocity = rng.standard_normal(bead.shape)
                return
            velocity = kept * kicked + math.sqrt(1 - kept**2) * rng.standard_normal(bead.shape)
            bead = bead + reach * (kicked + velocity) / 2
            logp, force = self._evaluate(bead)
        if np.isfinite(logp + force.sum()):
            self.bead = bead
            self._logp = logp
            self._force = force
        # So little friction would take long to bring the heat that a start lacks, or has to spare.
        self._velocity = velocity / np.sqrt(np.mean(velocity**2))
        self._step = min(1.003 * self._step, _STEP)
        # In equilibrium, the mean squared force is the mean curvature.
        self._curvatures += (self._by_kind(self._force**2) - self._curvatures) / _FIRST_REVIEW

    def _change_volume(self, rng: np.random.Generator) -> None:
        if (move := self._volume_moves) is None:
            return
        old = np.append(self._log_volume, self.bead)
        found = {id(old): (self._logp, self._force)}

        def density(value: np.ndarray) -> float:
            if value is not old:
                self._parts.follow(self.values | {self._key: np.array(value[0])})
                found[id(value)] = self._evaluate(move.beads_of(value)[0])
            of_volume = (len(self.bead) + 1) * value[0] - self._ring.pressure_work(value[0])
            return found[id(value)][0] + of_volume

        move.watch(old, density)
        new, _ = attempt(move, old, density, rng, tuning=True)
        self.values[self._key] = np.array(new[0])
        self.bead = move.beads_of(new)[0]
        self._logp, self._force = found[id(new)]
        self._parts.follow(self.values)

    def _has_settled(self, history: np.ndarray, *places: np.ndarray) -> bool:
        """Tell whether energy and volume are steady, and a fluid has forgotten its start."""
        # `places` are those of half the time ago, of an eighth of that ago, and of now.
        _, earlier, *later = np.array_split(history, 4)
        late = np.concatenate(later)
        if np.any(abs(earlier.mean(axis=0) - late.mean(axis=0)) > late.std(axis=0) + 1e-9):
            return False
        if abs(history[0, 0] - late[:, 0].mean()) < 3 * late[:, 0].std():  # it began as a snapshot
            return True
        far, near = (np.var(places[2] - x, axis=0).sum() for x in places[:2])
        return bool(far > _spacing(self._ring) ** 2 or far < _UNSETTLED_TRAVEL * near)
