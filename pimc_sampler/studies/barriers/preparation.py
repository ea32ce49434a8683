"""Warm-up of a profile: the bias is learnt once, with any cheap forces, and all chains share it."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pimc_sampler import _migrations
from pimc_sampler._pymc_compat import begin_chain
from pimc_sampler._saved import State
from pimc_sampler.diagnostics.calculators import try_calculator
from pimc_sampler.methods.surrogates.learner import Learner
from pimc_sampler.runs import files, state_codec
from pimc_sampler.runs.worker import adopt
from pimc_sampler.sampler.protocol import Point
from pimc_sampler.studies.barriers.biased_ring import BiasedRing
from pimc_sampler.studies.barriers.flattening import Flattening
from pimc_sampler.studies.barriers.mean_force import Samples
from pimc_sampler.studies.driver import Preparation

# Draws on learnt forces cost next to nothing, so a round has this many times as many.
_CHEAPER = 3
# The last bias gets so many more, which take about as long as four draws of the profile's own.
_POLISHING = 6000
# One that is a whole run on cheap forces goes much further, so a round has this many times fewer.
_DEARER = 2
# Chains start from rings that were met at these shares of the interval, in turn.
_STARTS = np.array([0.2, 0.8, 0.4, 0.6])
# A structure is kept from each of so many parts of the interval. The potential has changed if one's
# energy is off by more than this in kT, and so many times the calculator's noise.
_N_WITNESSES = 16
_SAME_ENERGY = 0.02
_DEVIATIONS = 10.0


class BiasPreparation(Preparation):
    """`state` is all that a checkpoint holds of it. Its `numbers` come last."""

    def __init__(self, biased: BiasedRing, seed: Any, learnt: State | None, suffix: str) -> None:
        self.file = f"bias{suffix}.npz"
        self._biased = biased
        self._is_seeded = seed is not None
        self.saves_calls = biased.ring.plan.saves_calls
        self.is_done = False
        self.state: dict[str, Any] = {
            "identity": biased.identity,
            "random_seed": str(np.random.SeedSequence(seed).entropy),
            "learnt": learnt,
            "flattening": None,
            "step": None,
            "point": biased.start,
            "starts": [biased.start] * len(_STARTS),
            "misses": np.full(len(_STARTS), np.inf),
            "witnesses": np.full((_N_WITNESSES, *biased.ring.springs.bead_shape), np.nan),
            "energies": None,
            "has_cheap_runs": False,
            "numbers": None,
        }

    def arrays(self) -> State:
        arrays: State = {}
        header = json.dumps(state_codec.encode(self.state, arrays))
        return arrays | {"header": np.frombuffer(header.encode(), np.uint8)}

    def load(self, arrays: State, folder: Path) -> int:
        stored = state_codec.decode(json.loads(arrays["header"].tobytes()), arrays)
        for name, new in self.state["identity"].items():
            old = stored["identity"][name]
            if old.shape != new.shape or not np.allclose(old, new, 1e-9, 0.0):
                raise files.foreign(folder, f"a profile with another {name}")
        if self._is_seeded and stored["random_seed"] != self.state["random_seed"]:
            raise files.foreign(folder, "a profile with another random_seed")
        self.state |= stored
        if (old := self.state["energies"]) is not None and not self._agrees_with(old):
            raise files.foreign(folder, "a profile with another potential")
        self.is_done = stored["numbers"] is not None
        return _migrations.calls_in_preparation(stored)

    def rounds(self) -> Iterator[None]:
        learner = self._biased.step.learner
        if learner and self.state["flattening"] is None:
            yield from self._on_learnt_forces(learner)
        if not self.is_done:
            yield from self._on_true_forces()

    def _finish(self, numbers: np.ndarray) -> None:
        self.state["energies"] = self._energies()
        self.state["numbers"] = numbers
        self.is_done = True

    def _energies(self) -> np.ndarray:
        """Calculate structures all along the interval, by which a later job knows the model."""
        beads = self.state["witnesses"]
        beads = beads[np.isfinite(beads.reshape(len(beads), -1)).all(axis=1)]
        return self._biased.energies_at(beads) if len(beads) else np.zeros(0)

    def _agrees_with(self, old: np.ndarray) -> bool:
        ring = self._biased.ring
        noise = try_calculator(self._biased.name, ring) if ring.forces.is_external else 0.0
        allowed = _SAME_ENERGY + _DEVIATIONS * noise * ring.springs.beta
        return not np.any(abs(self._energies() - old) > allowed)

    def _on_true_forces(self) -> Iterator[None]:
        biased = self._biased
        state = self.state
        flattening = biased.new_flattening()
        begin_chain(biased.steps, np.random.default_rng([int(state["random_seed"]), 1]), 0, 0)
        biased.steps.tune = True
        if state["flattening"] is not None:
            flattening.restore(state["flattening"])
            adopt(biased.steps, state["step"])
        while not flattening.is_done:
            biased.use(flattening.numbers())
            state["has_cheap_runs"] = biased.step.uses_surrogate
            count = flattening.n_draws // (_DEARER if state["has_cheap_runs"] else 1)
            flattening.learn(np.array(list(self._true_rows(count))))
            state["flattening"] = flattening.save()
            state["step"] = biased.steps.sampling_state
            if flattening.is_done:
                self._finish(flattening.numbers())
                state["step"] = None
            yield

    def _true_rows(self, count: int) -> Iterator[np.ndarray]:
        recorder = self._biased.step.mean_force
        recorder.is_watched = True
        try:
            for _ in range(count):
                while not recorder.latest:  # warm-up may rest
                    self.state["point"], _ = self._biased.steps.step(self.state["point"])
                (row,) = recorder.latest.pop()
                self._offer_start(row, self.state["point"])
                yield row
        finally:
            recorder.is_watched = False

    def _offer_start(self, row: np.ndarray, point: Point) -> None:
        """A later ring has relaxed for longer, so it wins unless it is clearly further off."""
        grid = self._biased.grid
        share = (Samples.of(row).place - grid.low) / (grid.high - grid.low)
        if 0 <= share < 1:
            self.state["witnesses"][int(share * _N_WITNESSES)] = point[self._biased.name][0]
        misses = abs(share - _STARTS)
        for index in np.flatnonzero(misses < np.maximum(self.state["misses"], 0.1)):
            self.state["starts"][index] = {name: x.copy() for name, x in point.items()}
            self.state["misses"][index] = misses[index]

    def _on_learnt_forces(self, learner: Learner) -> Iterator[None]:
        """Learn the model and the bias in turn, each time where the model stopped the ring."""
        biased = self._biased
        state = self.state
        learner.build_on(state["learnt"])
        flattening = None
        while True:
            if learner.n_rounds and learner.has_begun:
                may_end = learner.is_done and (learner.is_full or state.get("is_flat", False))
                flattening = self._flatten_cheaply(learner, _POLISHING * may_end)
                if may_end and (learner.is_full or flattening.is_done):
                    break
                state["is_flat"] = flattening.is_done
                learner.go_on_from(state["point"][biased.name][0])
            elif learner.n_rounds:
                break
            biased.step.follow(biased.start)
            next(learner.rounds(biased.ring.first_bead))
            state["learnt"] = learner.save()
            yield
        learner.forget_fit()
        is_known = all(learner.knows(x[biased.name][0]) for x in state["starts"])
        if flattening and flattening.is_done and is_known:
            state["has_cheap_runs"] = True
            self._finish(flattening.numbers())
        else:  # its wall would keep the ring from a part of the interval
            learner.error = np.inf
            state["learnt"] = learner.save()
            state["point"] = biased.start
            state["misses"][:] = np.inf
        yield

    def _flatten_cheaply(self, learner: Learner, n_more: int) -> Flattening:
        """Learn the bias afresh on a model that has changed, and leave it as it last was."""
        biased = self._biased
        flattening = biased.new_flattening(is_even=True)
        rng = np.random.default_rng(learner.n_rounds)
        self.state["misses"][:] = np.inf
        biased.use(flattening.numbers())
        biased.step.follow(biased.start)
        learner.hand_over()
        chain, warmup = learner.chain_from(learner.training.points[0], 1.0, rng)
        while not flattening.is_done:
            rows = list(biased.step.cheap_rows(chain, warmup, _CHEAPER * flattening.n_draws))
            # One structure costs one call where a chain starts, and a whole ring N.
            closed = np.broadcast_to(chain.beads.mean(axis=0), chain.beads.shape).copy()
            self.state["point"] = biased.start | {biased.name: closed}
            self._offer_start(rows[-1][-1], self.state["point"])
            if flattening.is_dragging and learner.is_in_the_wall(chain.beads):
                break
            flattening.learn(np.concatenate(rows))
            biased.use(flattening.numbers())
            biased.step.follow(biased.start)
            learner.follow_data(chain)
        if n_more and flattening.is_done:
            flattening.learn(np.concatenate(list(biased.step.cheap_rows(chain, warmup, n_more))))
        return flattening
