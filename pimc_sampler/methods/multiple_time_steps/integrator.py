"""A trajectory with multiple time steps and a contracted ring, judged by the true energy.

The free ring's motion is exact. Cheap forces kick all beads at the inner steps. At the outer steps,
the true forces less the cheap ones kick a contracted ring, which is made of the lowest normal modes
(Markland and Manolopoulos, J. Chem. Phys. 129, 024105). Each kick depends on positions alone, so
the map is reversible and keeps volume, and the Metropolis test is exact whatever those forces are.

One random number sets the highest energy that is acceptable. A trajectory runs on through places
above it, until it has passed a set number below it (Park and Atchadé, arXiv:1907.06544). Each of
those is a fair sample. Atoms are then seldom turned back, which is what slows their diffusion.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pimc_sampler.methods.multiple_time_steps import kernels
from pimc_sampler.sampler.chain import Chain, Outcome, Snapshot
from pimc_sampler.sampler.metropolis import DIVERGENT_ERROR
from pimc_sampler.sampler.state import DIVERGED, FINE, NOT_FINITE
from pimc_sampler.sampler.transforms import transform_for

# Maps any number of beads, as rows of coordinates, to -β times their mean energy, and its gradient.
Part = Callable[[np.ndarray], tuple[float, np.ndarray]]
# A step has two stages: kicks of b, 1 - 2b and b times its length, with motion between. The inner b
# is near that of least error for an oscillator (Blanes, Casas and Sanz-Serna, arXiv:1405.3153). A
# larger one suits the collisions of atoms, which the outer steps meet.
_INNER_B = 0.2
_OUTER_B = 0.22
# The internal modes are slowed so much while the centroid moves, lest they limit the step.
_SLOWING = 0.5
# A trajectory is given up once it has run so many times its planned length.
_CHANCES = 2
# The mean change of the test's uniform number, from one trajectory to the next.
_SLIDE = 0.03
_transform = lru_cache(maxsize=8)(transform_for)


class Trajectory(NamedTuple):
    step: float
    n_steps: int
    # The beads on which the true forces act. All of them, or an odd number.
    n_contracted: int
    # The inner steps in each of a step's two stages. With none, there are no cheap forces.
    n_inner: int = 0
    # The share of its velocity that the centroid keeps from the last. None holds it still.
    memory: float | None = None

    @property
    def duration(self) -> float:
        return self.step * self.n_steps

    @property
    def friction(self) -> float:
        """The friction on the centroid."""
        return -math.log(self.memory or math.ulp(0.0)) / self.duration

    def damped(self, friction: float | None) -> "Trajectory":
        """Give this trajectory with that friction on the centroid, if one is given."""
        return self._replace(memory=math.exp(-friction * self.duration)) if friction else self

    def cost(self, n_beads: int) -> float:
        """Count the true forces on the whole ring that this trajectory takes."""
        if self.n_contracted == n_beads:
            return 2 * self.n_steps
        return 1 + (2 * self.n_steps + 1) * self.n_contracted * self.has_outer_kicks / n_beads

    @property
    def has_outer_kicks(self) -> bool:
        return self.memory is not None or self.n_contracted > 1


class TrajectoryResult(NamedTuple):
    # Its energy error is that at the planned length. The chain counts its own gradients.
    outcome: Outcome
    # Those of contracted rings, on which true forces were calculated.
    beads: int
    # The share of the energy error that the inner steps made.
    inner_error: float
    # Fair samples from before its end.
    on_the_way: list[Snapshot]


def on_modes(part: Part, modes: np.ndarray, n_beads: int) -> tuple[float, np.ndarray]:
    """`part` on the ring that has only these, which are the lowest modes of one of `n_beads`."""
    count = len(modes)
    scale = math.sqrt(len(modes) / n_beads)
    transform = _transform(*modes.shape)
    beads = np.empty(modes.shape)
    own = modes if count == n_beads else scale * modes
    kernels.to_beads(transform, own.ravel(), beads.ravel())
    logp, gradient = part(beads)
    kernels.pull_back(transform, gradient.ravel(), beads.ravel())
    return logp, beads if count == n_beads else scale * beads


class Integrator:
    """The integrator of one trajectory of `chain`. Only a contracted ring needs `true`."""

    def __init__(
        self, chain: Chain, plan: Trajectory, cheap: Part | None, true: Part | None
    ) -> None:
        self._chain = chain
        self._plan = plan
        self._true = true
        self._cheap = cheap if plan.n_inner else None
        self._n_beads = len(chain.modes)
        self._cheap_logp = 0.0
        self._cheap_force = np.zeros(chain.modes.shape)
        self._beads = 0
        self._outer_work = 0.0
        self._mobility = np.array(np.broadcast_to(chain.scheme.mobility, chain.modes.shape))
        if plan.memory is None:
            self._mobility[0] = 0.0
        elif plan.n_contracted < self._n_beads:
            self._mobility[1:] *= _SLOWING
        self._inner_step = plan.step / (2 * plan.n_inner) if self._cheap else plan.step
        self._motion = _free_motion(self._mobility, chain.scheme.stiffness, self._inner_step / 2)

    def run(self, rng: np.random.Generator) -> TrajectoryResult:
        chain = self._chain
        memory = self._plan.memory
        chain.refresh()
        noise = rng.standard_normal(chain.velocity.shape)
        kept = 1.0 if memory is None else memory
        noise[0] = kept * chain.velocity[0] + math.sqrt(1 - kept**2) * noise[0]
        chain.velocity[:] = noise
        # On a whole ring the true energy comes with each step. Otherwise it costs a force.
        wanted = self._plan.n_steps if self._plan.n_contracted == self._n_beads else 1
        highest = self._highest_error(rng)
        saved = chain.save()
        on_the_way = [chain.snapshot()] * wanted
        found = 0
        planned = (DIVERGENT_ERROR, DIVERGENT_ERROR)
        with np.errstate(all="ignore"):
            for number, errors in enumerate(self._legs(self._plan.n_steps // wanted), 1):
                planned = errors if number == wanted else planned
                if errors[0] < highest:
                    on_the_way[found] = chain.snapshot()
                    found += 1
                if found == wanted or number >= _CHANCES * wanted:
                    break
            is_finite = np.isfinite(np.sum(chain.velocity) + chain.rest_logp)
        status = FINE if planned[0] < DIVERGENT_ERROR else DIVERGED
        if found < wanted:
            chain.restore(saved)
            chain.velocity[int(memory is None) :] *= -1
        elif self._plan.n_contracted == self._n_beads:
            chain.threshold *= math.exp(errors[0])
        status = status if is_finite else NOT_FINITE
        is_accepted = float(found == wanted)
        logp, energy = chain.logp_and_energy()
        outcome = Outcome(status, 0, is_accepted, planned[0], energy, logp)
        return TrajectoryResult(outcome, self._beads, planned[1], on_the_way[:-1])

    def _highest_error(self, rng: np.random.Generator) -> float:
        """Give the limit of the energy error. For a whole ring it drifts, as in `metropolis`."""
        # Rejections then come in bunches, and seldom turn the centroid back.
        if self._plan.n_contracted < self._n_beads:
            return rng.exponential()
        chain = self._chain
        chain.threshold = (chain.threshold + 2 * _SLIDE * rng.random() + 1) % 2 - 1
        return -math.log(max(abs(chain.threshold), 1e-300))

    def _legs(self, n_steps: int) -> Iterator[tuple[float, float]]:
        """Give the energy error, and the inner steps' share of it, after each `n_steps`."""
        # It ends where the energy is not finite, or at a velocity that no thermal ring has.
        chain = self._chain
        step = self._plan.step
        self._update_cheap()
        _, energy = chain.logp_and_energy()
        cheap_energy = self._cheap_energy()
        force = self._outer_force(has_moved=False)
        while True:
            for _ in range(n_steps):
                for share in (_OUTER_B, 1 - 2 * _OUTER_B):
                    self._outer_kick(force, share * step)
                    if not self._inner_steps():
                        return
                    force = self._outer_force(has_moved=True)
                self._outer_kick(force, _OUTER_B * step)
            if self._plan.n_contracted < self._n_beads:
                self._update_true()
            if not math.isfinite(error := chain.logp_and_energy()[1] - energy):
                return
            yield error, self._cheap_energy() - cheap_energy - self._outer_work

    def _outer_force(self, has_moved: bool) -> np.ndarray:
        """Give the true less the cheap force, on the modes of the contracted ring."""
        chain = self._chain
        count = self._plan.n_contracted
        if count == self._n_beads:
            if has_moved:
                self._update_true()
            return chain.force - self._cheap_force if self._cheap else chain.force
        if not self._plan.has_outer_kicks:
            return chain.force[:0]
        assert self._true is not None
        self._beads += count
        force = on_modes(self._true, chain.modes[:count], self._n_beads)[1]
        if self._cheap:
            force -= on_modes(self._cheap, chain.modes[:count], self._n_beads)[1]
        return force

    def _outer_kick(self, force: np.ndarray, time: float) -> None:
        change = time * self._mobility[: len(force)] * force
        velocity = self._chain.velocity[: len(force)]
        if self._cheap:
            self._outer_work += np.sum(change * (velocity + change / 2))
        velocity += change

    def _inner_steps(self) -> bool:
        chain = self._chain
        n_stages = 2 * self._plan.n_inner if self._cheap else 1
        state = chain.modes.ravel(), chain.velocity.ravel()
        for stage in range(n_stages):
            # One step's last kick and the next one's first are one.
            share = 1 - 2 * _INNER_B if stage % 2 else _INNER_B * (1 + (stage > 0))
            kick = share * self._inner_step
            if not kernels.kick_and_turn(*state, self._cheap_force.ravel(), kick, self._motion):
                return False
            self._update_cheap()
        if self._cheap:
            chain.velocity += _INNER_B * self._inner_step * self._mobility * self._cheap_force
        return True

    def _update_cheap(self) -> None:
        if self._cheap:
            found = on_modes(self._cheap, self._chain.modes, self._n_beads)
            self._cheap_logp, self._cheap_force = found

    def _update_true(self) -> None:
        chain = self._chain
        transform = _transform(*chain.modes.shape)
        kernels.to_beads(transform, chain.modes.ravel(), chain.beads.ravel())
        chain.logp_afresh()

    def _cheap_energy(self) -> float:
        chain = self._chain
        if not self._cheap:
            return 0.0
        both = chain.scheme.stiffness * chain.modes**2 + chain.velocity**2
        return float(both.sum() / 2 - self._cheap_logp)


def _free_motion(mobility: np.ndarray, stiffness: np.ndarray, time: float) -> np.ndarray:
    """Tabulate the free ring's motion for `kick_and_turn`. Cayley's form conserves energy."""
    reach = time * mobility
    quarter = reach**2 * stiffness / 4
    upper = reach / (1 + quarter)
    rows = mobility, (1 - quarter) / (1 + quarter), upper, -upper * stiffness
    return np.reshape(rows, (4, -1))
