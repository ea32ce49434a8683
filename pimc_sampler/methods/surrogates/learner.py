"""Fitting a surrogate's model, to structures that it asks for or that warm-up has calculated.

In active learning, each round walks on the model so far, calculates some of the beads that it has
met, and fits again. Its random numbers are its own, so all chains that start alike learn alike.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import iqr

from pimc_sampler import _migrations
from pimc_sampler._saved import Saved, State
from pimc_sampler.methods.surrogates.surrogate import Surrogate, SurrogateTarget
from pimc_sampler.methods.surrogates.training_set import TrainingSet
from pimc_sampler.numerics.doubling import is_doubling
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
_CONFINED = 0.02
# A hot walk starts again once the molecule has grown so many times as large, and so come apart.
_APART = 2.0
# Draws of warm-up: the first whose beads are kept, and that of the first fit to those. Each further
# fit comes after twice as many, up to the last.
_FIRST_KEPT = 6
FIRST_FIT = 18
_LAST_FIT = 5000
# Neighbouring beads are alike, so a few of each ring serve.
_BEADS_KEPT = 8


class _Walk(NamedTuple):
    beads: np.ndarray
    novelty: np.ndarray


class Learner(Saved):
    """`error` is the model's on the last new beads, in kT. That of a useless one is infinite."""

    _SAVED = ("n_rounds", "alpha", "walker", "reach", "error", "done_for")

    def __init__(
        self, setup: Setup, forces: Surrogate, target: SurrogateTarget | None = None
    ) -> None:
        """Active learning walks on the `target`."""
        assert setup.ring is not None and forces.model is not None
        self._model = forces.model
        self._descriptors: Any = forces.model.descriptors
        self._call_seconds = setup.ring.forces.potential.call_seconds
        self._setup = setup
        self._forces = forces
        self._target: Any = target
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
        descriptors = self._descriptors
        return {"training": self.training, "descriptors": descriptors, "surrogate": self._forces}

    def save(self) -> State:
        self.hand_over()
        return super().save()

    def build_on(self, saved: State | None) -> None:
        """Take up what an earlier run has learnt, if that had as many atoms."""
        fresh = self.save()
        saved = fresh | _migrations.renamed(saved or {}, fresh)
        if saved["training/points"].shape[1:] == self.training.points.shape[1:]:
            self.restore(saved)
            self.forget_fit()
            self._result = self._forces.save()

    def forget_fit(self) -> None:
        self._model.forget_fit()

    def observe(self, number: int, beads: np.ndarray, forces: np.ndarray, cell: np.ndarray) -> bool:
        """Learn from the ring of a draw of warm-up, and tell whether the model was refitted."""
        training = self.training
        count = min(_BEADS_KEPT, len(beads))
        chosen = np.arange(count) * len(beads) // count
        most_rings = int(self._model.capacity(self._call_seconds)) // count
        # The rings that are kept span the later half of the draws so far.
        is_due = number >= _FIRST_KEPT and not number % max(number // (2 * most_rings), 1)
        if is_due and not np.array_equal(beads[chosen], training.points[-count:]):
            training.add_beads(beads[chosen], forces[chosen], cell)
            training.keep_last(most_rings)
        if not is_doubling(number, FIRST_FIT) or number > _LAST_FIT or len(training.lattices) < 2:
            return False
        with contextlib.suppress(np.linalg.LinAlgError):  # the last model stands, or none
            self._fit(on_given=False)
        return True

    def _fit(self, on_given: bool) -> None:
        self._model.fit(self.training, on_given, self.reach)
        self._forces.uses_given = on_given

    def _novelty(self, points: np.ndarray) -> np.ndarray:
        """Give each structure's distance from the nearest one in the training set."""
        return self._descriptors.distances(points, self.training.points)

    @property
    def has_begun(self) -> bool:
        """Whether the first round has given enough structures to go on from."""
        return self._descriptors.spread > 0

    def hand_over(self) -> None:
        """Give the cheap forces what it has learnt. A stored chain may have given them its own."""
        self._forces.restore(self._result)

    def knows(self, structure: np.ndarray) -> bool:
        """Whether a chain may start there. From elsewhere, the wall could drag it off its basin."""
        if not np.isfinite(self.error):
            return False
        energies = self._setup.springs.beta * self.training.energies[:, 0]
        if self.error > max(_USELESS, _USELESS_SHARE * iqr(energies)):
            return False
        return not self._forces.has_fit or self._novelty(structure[None])[0] < 2 * self.reach

    @property
    def _ring_numbers(self) -> np.ndarray:
        springs = self._setup.springs
        return np.append([springs.n_beads, springs.beta], springs.mass)

    @property
    def is_done(self) -> bool:
        return np.array_equal(self.done_for, self._ring_numbers)

    @property
    def is_full(self) -> bool:
        """Whether the training set or the number of rounds has reached its limit."""
        if not self.has_begun:
            return self.n_rounds > 0
        room = self._model.capacity(self._call_seconds) - len(self.training.points)
        return room <= _BATCH or self.n_rounds >= _MOST_ROUNDS

    def go_on_from(self, structure: np.ndarray) -> None:
        """The ring's density has changed, so there is another round, which starts there."""
        self._origin = self.walker = structure
        self.done_for = np.zeros(0)

    def is_in_the_wall(self, beads: np.ndarray) -> bool:
        """Whether most of these lie in the wall."""
        return self._forces.has_fit and np.median(self._novelty(beads)) > self.reach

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
        self.forget_fit()

    def _begin(self, structure: np.ndarray, rng: np.random.Generator) -> bool:
        springs = self._setup.springs
        warmup = self._setup.new_warmup()
        chain = Chain(springs, warmup.scheme(), self._setup.target)
        chain.move_to(np.broadcast_to(structure, springs.shape))
        start.arrive(chain, _origin(chain, rng), warmup.geometry, saves_calls=True)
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
        self._descriptors.prepare(self.training)
        self.reach = _REACHES[0] * self._descriptors.spread
        if not self._forces.uses_given:
            self._fit(on_given=False)
        return False

    def _next_round(self, rng: np.random.Generator) -> bool:
        training = self.training
        if not self.has_begun:  # the first round came to nothing, for another ring
            return True
        may_end = self.is_full or self.error < _GOOD
        is_long = may_end and self._forces.is_quick
        length = int(np.clip(np.inf if is_long else self._forces.saving, *_WALKS))
        origin = training.points[0] if self._origin is None else self._origin
        cold = self._walk(origin, 1.0, length, rng)
        if self.is_full:
            self.error = np.inf if self._pressed(cold) > _CONFINED else self.error
            return True
        hot = self._walk(self.walker, _HOT, length, rng)
        if may_end and self._pressed(cold) + self._pressed(hot) < _PRESSED:
            return True
        is_apart = _size(hot.beads[-1]) > _APART * _size(training.points[0])
        self.walker = training.points[0] if is_apart else hot.beads[-1]

        typical = cold.beads[rng.choice(len(cold.beads), _BATCH // 2, replace=False)]
        far = [self._farthest(walk, _BATCH // 4) for walk in (cold, hot)]
        clear = _CLEARANCE * np.quantile(cold.novelty, 0.99)
        self.reach = float(np.clip(clear, *np.multiply(_REACHES, self._descriptors.spread)))
        self._test_and_fit(np.concatenate([typical, *far]), len(typical))
        return False

    def _pressed(self, walk: _Walk) -> float:
        return float(np.mean(walk.novelty > self.reach)) if self._forces.has_fit else 0.0

    def _test_and_fit(self, points: np.ndarray, n_typical: int) -> None:
        """Judge the model on the typical ones of these before it has seen them, and then fit it."""
        training = self.training
        forces = self._forces
        beta = self._setup.springs.beta
        predictions = []
        for on_given in (False, True)[: 1 + (forces.given is not None)]:
            self._fit(on_given)
            predictions.append(self._model.calculate(points, np.eye(3)))
        kept = training.add(points)
        n_kept = kept[:n_typical].sum()
        if n_kept < n_typical / 2:  # too few to judge by
            self.error = np.inf
            self._fit(forces.uses_given)
            return
        if forces.given and (error := self._error_of_given()) < _GOOD:
            forces.reset()
            self.error = error
            return
        new = slice(-kept.sum(), None)
        misses = [np.std(training.forces[new, i] - x[kept]) for i, (_, x) in enumerate(predictions)]
        best = int(np.argmin(misses))
        self._fit(on_given=bool(best))
        error = beta * np.std((training.energies[new, best] - predictions[best][0][kept])[:n_kept])
        # One round has too few beads to be trusted.
        self.error = float(max(error, _FALL * min(self.error, 1.0)))

    def _error_of_given(self) -> float:
        """Alone it needs no wall, so it is judged on the farthest beads too."""
        true, missed = np.std(self.training.forces, axis=(0, 2, 3))
        if missed > _GOOD * true:  # its forces may not be its energy's
            return np.inf
        return float(self._setup.springs.beta * self.training.energies[_FIRST_BATCH:, 1].std())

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
        return _Walk(beads, self._novelty(beads))

    def _farthest(self, walk: _Walk, count: int) -> np.ndarray:
        """Pick beads that are far from the training set, and from each other."""
        places = self._descriptors.of(walk.beads)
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
