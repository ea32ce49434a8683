"""Learning a molecule's energy from its structure alone, where a chain on the model goes.

Each round walks on the model so far, calculates some of the beads that it has met, and fits again.
Its random numbers are its own, so all chains that start alike learn alike, and can share.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import iqr

from pimc_sampler._saved import Saved, State
from pimc_sampler.methods.surrogates.surrogate import Surrogate, SurrogateTarget
from pimc_sampler.methods.surrogates.training_set import TrainingSet
from pimc_sampler.sampler import start
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.warmup import Warmup

_FIRST_BATCH = 12
_BATCH = 24
# In kT: the error on new beads at which to stop. A ring's action is then off by about half that.
_GOOD = 0.05
# A model that is off by this much may have any barrier wrong, however well it knows one basin. A
# cold ring averages over its beads' errors, which may then be this share of their energies' range.
_USELESS = 1.0
_USELESS_SHARE = 0.03
# The error is taken to fall by no more than this factor in a round.
_FALL = 0.6
# The fit's matrix takes 0.8 GB with so many rows, and a fit a minute at 30 Gflop/s.
_MOST_STRUCTURES = 400
_MOST_ROWS = 14_000
_FLOPS = 3e10
# A fit may take as long as so many calls, which is a fifth of a default run on the model.
_CALLS_FOR_THE_FIT = 6000
_MOST_ROUNDS = 40
# A second walk feels only this share of the energy, and so meets barriers that are seldom crossed.
_HOT = 0.6
# A walk has so many draws to tune itself. It then has as many as its model saves, within these
# limits. One that may be the last has the most, unless it runs on a surrogate.
_TUNING = 60
_WALKS = (200, 2000)
_BEADS_A_DRAW = 4
# The wall stands this many times as far out as 99% of the beads go, within these many spreads.
_CLEARANCE = 1.5
_REACHES = (1.0, 3.0)
# A walk presses on the wall, or is hemmed in by it, with this share of its beads beyond the reach.
_PRESSED = 0.002
_HEMMED_IN = 0.02
# A hot walk starts again once the molecule has grown so many times as large, and so come apart.
_APART = 2.0


class _Walk(NamedTuple):
    beads: np.ndarray
    novelty: np.ndarray


class Learner(Saved):
    """`error` is the model's on the last new beads, in kT. That of a useless one is infinite."""

    _SAVED = ("n_rounds", "alpha", "walker", "reach", "error", "done_for")

    def __init__(self, setup: Setup, forces: Surrogate, target: SurrogateTarget) -> None:
        assert setup.ring is not None and forces.kernel is not None
        self._kernel = forces.kernel
        self._call_seconds = setup.ring.forces.potential.call_seconds
        self._setup = setup
        self._forces = forces
        self._target = target
        self.training = TrainingSet(setup.ring)
        self.n_rounds = 0
        # The curvature of each coordinate, and where the hot walk stands.
        self.alpha = np.zeros(0)
        self.walker = np.zeros(0)
        self.reach = 0.0
        self.error = np.inf
        # The `_ring_numbers` for which it last came to an end.
        self.done_for = np.zeros(0)
        self._result = forces.save()
        # Where the cold walk starts, if not at the first structure.
        self._origin: np.ndarray | None = None

    def parts(self) -> dict[str, Saved]:
        return {"lessons": self.training, "forces": self._forces}

    def save(self) -> State:
        self.hand_over()
        return super().save()

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._result = self._forces.save()

    def hand_over(self) -> None:
        """Give the cheap forces what it has learnt. A stored chain may have given them its own."""
        self._forces.restore(self._result)

    def can_build_on(self, saved: State) -> bool:
        return saved["lessons/points"].shape[1:] == self.training.points.shape[1:]

    def knows(self, structure: np.ndarray) -> bool:
        """Whether a chain may start there. From elsewhere, the wall could drag it off its basin."""
        if not np.isfinite(self.error):
            return False
        energies = self._setup.springs.beta * self.training.energies[:, 0]
        if self.error > max(_USELESS, _USELESS_SHARE * iqr(energies)):
            return False
        return self._kernel.is_empty or self.training.novelty(structure[None])[0] < 2 * self.reach

    @property
    def _ring_numbers(self) -> np.ndarray:
        springs = self._setup.springs
        return np.append([springs.n_beads, springs.beta], springs.mass)

    @property
    def is_done(self) -> bool:
        return np.array_equal(self.done_for, self._ring_numbers)

    @property
    def is_full(self) -> bool:
        """Whether it can learn no more."""
        if not self.training.spread:
            return self.n_rounds > 0
        return len(self.training.points) >= self._most_structures or self.n_rounds >= _MOST_ROUNDS

    def go_on_from(self, structure: np.ndarray) -> None:
        """The ring's density has changed, so there is another round, which starts there."""
        self._origin = self.walker = structure
        self.done_for = np.zeros(0)

    def is_hemmed_in(self, beads: np.ndarray) -> bool:
        """Whether most of these lie in the wall."""
        return not self._kernel.is_empty and np.median(self.training.novelty(beads)) > self.reach

    def rounds(self, structure: np.ndarray) -> Iterator[None]:
        """Learn, and pause after each round. What it knows from another ring is only added to."""
        self.hand_over()
        while not self.is_done:
            rng = np.random.default_rng(self.n_rounds)
            try:
                is_done = self._next_round(rng) if self.n_rounds else self._begin(structure, rng)
            except np.linalg.LinAlgError:  # as when two atoms coincide
                is_done = True
                self.error = np.inf
            self.n_rounds += 1
            self.done_for = self._ring_numbers if is_done else np.zeros(0)
            self._result = self._forces.save()
            yield
        self.training.forget_fit()

    def _begin(self, structure: np.ndarray, rng: np.random.Generator) -> bool:
        springs = self._setup.springs
        warmup = self._setup.new_warmup()
        chain = Chain(springs, warmup.scheme(), self._setup.target)
        chain.move_to(np.broadcast_to(structure, springs.shape))
        start.arrive(chain, _origin(chain, rng), warmup.geometry, costly=True)
        self.walker = chain.beads[0].copy()
        self.alpha = warmup.geometry.alpha * springs.mass.ravel()
        precisions = springs.inertia * (springs.eigenvalues + warmup.geometry.alpha)
        widths = np.sqrt(np.mean(1 / precisions, axis=0)).reshape(springs.bead_shape)
        shifts = widths * rng.standard_normal((_FIRST_BATCH, *springs.bead_shape))
        shifts[0] = 0.0
        self.training.n_calls += chain.n_gradients
        kept = self.training.add(self.walker + shifts)
        if kept.mean() < 0.5 or not kept[0]:
            return True
        self.training.find_symmetries()
        self.reach = _REACHES[0] * self.training.spread
        if not self._forces.uses_surrogate:
            self.training.teach(self._forces, self.reach, on_surrogate=False)
        return False

    def _next_round(self, rng: np.random.Generator) -> bool:
        training = self.training
        if not training.spread:  # the first round came to nothing, for another ring
            return True
        may_end = self.is_full or self.error < _GOOD
        is_long = may_end and self._forces.are_learnt
        length = int(np.clip(np.inf if is_long else self._forces.saving, *_WALKS))
        origin = training.points[0] if self._origin is None else self._origin
        cold = self._walk(origin, 1.0, length, rng)
        if self.is_full:
            self.error = np.inf if self._pressed(cold) > _HEMMED_IN else self.error
            return True
        hot = self._walk(self.walker, _HOT, length, rng)
        if may_end and self._pressed(cold) + self._pressed(hot) < _PRESSED:
            return True
        is_apart = _size(hot.beads[-1]) > _APART * _size(training.points[0])
        self.walker = training.points[0] if is_apart else hot.beads[-1]

        typical = cold.beads[rng.choice(len(cold.beads), _BATCH // 2, replace=False)]
        far = [self._farthest(walk, _BATCH // 4) for walk in (cold, hot)]
        clear = _CLEARANCE * np.quantile(cold.novelty, 0.99)
        self.reach = float(np.clip(clear, *np.multiply(_REACHES, training.spread)))
        self._study(np.concatenate([typical, *far]), len(typical))
        return False

    def _pressed(self, walk: _Walk) -> float:
        return 0.0 if self._kernel.is_empty else float(np.mean(walk.novelty > self.reach))

    def _study(self, points: np.ndarray, n_typical: int) -> None:
        """Judge the model on the typical ones of these before it has seen them, and then fit it."""
        training = self.training
        forces = self._forces
        beta = self._setup.springs.beta
        predictions = []
        for on_surrogate in (False, True)[: 1 + (forces.surrogate is not None)]:
            training.teach(forces, self.reach, on_surrogate)
            predictions.append(self._kernel.calculate(points))
        kept = training.add(points)
        n_kept = kept[:n_typical].sum()
        if n_kept < n_typical / 2:  # too few to judge by
            self.error = np.inf
            training.teach(forces, self.reach, forces.uses_surrogate)
            return
        if forces.surrogate and (error := self._error_of_surrogate()) < _GOOD:
            forces.reset()
            self.error = error
            return
        new = slice(-kept.sum(), None)
        misses = [np.std(training.forces[new, i] - x[kept]) for i, (_, x) in enumerate(predictions)]
        best = int(np.argmin(misses))
        training.teach(forces, self.reach, on_surrogate=bool(best))
        error = beta * np.std((training.energies[new, best] - predictions[best][0][kept])[:n_kept])
        # One round has too few beads to be trusted.
        self.error = float(max(error, _FALL * min(self.error, 1.0)))

    def _error_of_surrogate(self) -> float:
        """Alone it needs no wall, so it is judged on the farthest beads too."""
        true, missed = np.std(self.training.forces, axis=(0, 2, 3))
        if missed > _GOOD * true:  # its forces may not be its energy's
            return np.inf
        return float(self._setup.springs.beta * self.training.energies[_FIRST_BATCH:, 1].std())

    @property
    def _most_structures(self) -> float:
        seconds = _CALLS_FOR_THE_FIT * self._call_seconds
        rows = min(_MOST_ROWS, (3 * _FLOPS * seconds) ** (1 / 3))
        return min(_MOST_STRUCTURES, rows / (1 + self.training.descriptors.n_motions)) - _BATCH

    def chain_from(
        self, structure: np.ndarray, strength: float, rng: np.random.Generator
    ) -> tuple[Chain, Warmup]:
        """An open ring on the model so far, with its warm-up yet to run."""
        springs = self._setup.springs
        warmup = self._setup.new_warmup()
        warmup.geometry.alpha = self.alpha / springs.mass.ravel()
        chain = Chain(springs, warmup.scheme(), self._target)
        self.follow_data(chain)
        chain.weaken(strength)
        chain.seed(rng)
        chain.move_to(np.broadcast_to(structure, springs.shape))
        start.unfold(chain, rng, warmup.geometry.alpha)
        return chain, warmup

    def follow_data(self, chain: Chain) -> None:
        self._target.follow(self._setup.target.other_values, afresh=True)
        chain.follow_target()

    def _walk(
        self, structure: np.ndarray, strength: float, length: int, rng: np.random.Generator
    ) -> _Walk:
        springs = self._setup.springs
        chain, warmup = self.chain_from(structure, strength, rng)
        warmup.run(chain, _TUNING)
        chosen = rng.integers(springs.n_beads, size=(length, _BEADS_A_DRAW))
        kept = []
        for part in np.array_split(chosen, -(-length // chain.draws_at_once)):
            rings = chain.draws(warmup.final_plan(), len(part)).beads.reshape(-1, *springs.shape)
            kept += list(rings[np.arange(len(part))[:, None], part])
        beads = np.concatenate(kept)
        return _Walk(beads, self.training.novelty(beads))

    def _farthest(self, walk: _Walk, count: int) -> np.ndarray:
        """From all that is known, and from each other."""
        places = self.training.descriptors.of(walk.beads)
        novelty = walk.novelty
        chosen = []
        for _ in range(count):
            chosen.append(index := np.argmax(novelty))
            novelty = np.minimum(novelty, np.linalg.norm(places - places[index], axis=1))
        return walk.beads[chosen]


def _origin(chain: Chain, rng: np.random.Generator) -> start.Start:
    return start.Start(chain.beads[0].copy(), chain.rest_logp, True, rng, [], {})


def _size(structure: np.ndarray) -> float:
    return float(np.linalg.norm(structure - structure.mean(axis=0)))
