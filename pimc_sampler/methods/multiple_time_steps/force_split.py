"""How a chain's forces are split, and what warm-up learns about that."""

import numpy as np

from pimc_sampler._saved import Saved
from pimc_sampler.methods.multiple_time_steps.integrator import Trajectory, on_modes
from pimc_sampler.methods.multiple_time_steps.parts import Parts
from pimc_sampler.methods.multiple_time_steps.tuning import SplitTuning
from pimc_sampler.methods.surrogates.learner import FIRST_FIT
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.warmup import Warmup
from pimc_sampler.springs import Springs

# Atoms count as fluid if in eight times the time they go this much further, in squared distance.
# That ratio is 1 for a solid, and 8 for free diffusion.
_FLUID_TRAVEL = 1.6
_LAGS = (4, 32)


class ForceSplit(Saved):
    """The split into true and cheap forces, made once warm-up has left the chain's start."""

    _SAVED = ("is_active", "unbilled", "anchor", "travel")

    def __init__(self, springs: Springs, forces: Parts, target_accept: float) -> None:
        self.forces = forces
        self._springs = springs
        self._target_accept = target_accept
        self.reset()

    def parts(self) -> dict[str, Saved]:
        return {"forces": self.forces, "tuning": self.tuning}

    def reset(self) -> None:
        self.forces.reset()
        n_beads = self._springs.n_beads
        self.tuning = SplitTuning(n_beads, self._target_accept, self.forces.may_contract)
        self.is_active = False
        # The beads that do not yet add up to a gradient of the whole ring.
        self.unbilled = 0
        self.anchor = np.zeros(0)
        self.travel = 0.0

    def plans(self, rng: np.random.Generator, friction: float | None) -> list[Trajectory]:
        """List the trajectories of a draw after warm-up."""
        long = self.tuning.long()
        plain, share = self.tuning.plain(long)
        long = long.damped(friction)
        short, count = self.tuning.short(long)
        n_plain = int(rng.random() < share)
        n_short = int(count + rng.random())
        return [plain] * n_plain + [long] + [short] * n_short

    def learn(self, chain: Chain, warmup: Warmup) -> None:
        """Measure the forces and refit the cheap ones, before each draw of warm-up."""
        chain.refresh()
        is_new = self.forces.learn(chain, warmup.n_draws)
        if warmup.n_draws < FIRST_FIT:
            return
        cheap = None
        mobility = chain.scheme.mobility
        with np.errstate(all="ignore"):
            if self.forces.has_cheap:
                cheap = mobility * on_modes(self.forces.cheap, chain.modes, len(chain.modes))[1]
            self.tuning.note_forces(mobility * chain.force, cheap, is_new or not self.is_active)
        if not self.is_active:
            self.is_active = True
            self.tuning.begin(warmup.step.value(tuning=True))
        self._watch_travel(chain)

    def _watch_travel(self, chain: Chain) -> None:
        short, long = _LAGS
        count = self.tuning.count
        centroids = chain.modes[0].reshape(self._springs.bead_shape)
        if self.anchor.size and count % long in (short, 0):
            moves = centroids - self.anchor
            travel = float(np.mean((moves - moves.mean(axis=0)) ** 2))
            if count % long:
                self.travel = travel
            else:
                self.tuning.is_fluid = travel > _FLUID_TRAVEL * self.travel
        if not count % long:
            self.anchor = centroids.copy()
