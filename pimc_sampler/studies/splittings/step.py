"""The chain that goes back and forth between plain rings and twisted ones."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.special import expit

from pimc_sampler import _migrations, _names
from pimc_sampler._saved import Saved, State
from pimc_sampler.diagnostics.calculators import try_calculator
from pimc_sampler.ring.variables import BeadsRV, ring_of
from pimc_sampler.sampler.protocol import OneVariableStep, Point, RingStepState, StepDescription
from pimc_sampler.studies.splittings.kinks import KinkMove, KinkTuning
from pimc_sampler.studies.splittings.preparation import Prepared
from pimc_sampler.studies.splittings.twisted import Twisted, TwistedDynamics

# A statistic, after a ring's name.
TWISTS = _names.AUXILIARY + "twists"
_LONGEST_STEP = 0.8
_ACCEPTANCE = 0.75
# Warm-up lets the ring settle for so many draws. It then looks at each so many, and switches more
# slowly if the twist has changed fewer than so many times.
_SETTLING = 20
_WINDOW = 25
_FEWEST_CHANGES = 5
_SWITCHING = (0, 4, 16, 64, 256)
TUNE = _SETTLING + len(_SWITCHING) * _WINDOW - 1
_ATTEMPTS = (2, 16)


class Counts(NamedTuple):
    """The statistic of a draw. Fields but the last are for plain rings, and then twisted ones."""

    # The attempts that were made from such a ring, and the sum of their chances, by Barker's rule,
    # to reach the other kind.
    attempts: np.ndarray
    chances: np.ndarray
    # The sum over those attempts of the ring's U in `Action.bead_terms`.
    bead_terms: np.ndarray
    # The logarithm of the twisted rings' weight, and the failed calculations.
    others: np.ndarray


class _TwistingChain(Saved):
    _SAVED = (*Twisted._fields, *KinkTuning._fields, "n_tuned", "n_changes")

    def __init__(self, prepared: Prepared) -> None:
        self._prepared = prepared
        pes = prepared.system.pes
        self._dynamics = TwistedDynamics(pes, prepared.symmetry, prepared.basin)
        self._move = KinkMove(pes, prepared.symmetry, prepared.basin.bottom, prepared.kinks)
        self.reset()

    def reset(self) -> None:
        self.ring = Twisted(np.zeros(0), np.zeros(0), np.zeros(0), 0)
        self.step = _LONGEST_STEP
        self.log_weight = max(-self._prepared.log_hops, 0.0)
        self.n_switching = _SWITCHING[0]
        self.n_tuned = 0
        self.n_changes = 0

    @property
    def ring(self) -> Twisted:
        return Twisted(self.beads, self.energies, self.gradients, self.twist)

    @ring.setter
    def ring(self, ring: Twisted) -> None:
        self.beads: np.ndarray = ring.beads
        self.energies: np.ndarray = ring.energies
        self.gradients: np.ndarray = ring.gradients
        self.twist: int = int(ring.twist)

    def _kind(self, ring: Twisted) -> int:
        """0 if it is plain, 1 if it is twisted once either way, and else more."""
        return min(ring.twist, self._prepared.symmetry.order - ring.twist)

    def draw(self, rng: np.random.Generator, tuning: bool) -> np.ndarray:
        if not self.beads.size:
            self.ring = self._dynamics.first_ring(rng)
        self.ring, acceptance = self._dynamics.advance(self.ring, self.step, rng)
        rows = np.zeros((len(Counts._fields), 2))
        counts = Counts(*rows)
        if not tuning or self.n_tuned >= _SETTLING:
            for _ in range(self._n_attempts):
                self._attempt(counts, rng)
        if tuning:
            self._tune(acceptance, counts)
        counts.others[0] = self.log_weight
        return rows

    @property
    def _n_attempts(self) -> int:
        """The kink moves in a draw, which together evaluate about as many beads as the ring has."""
        beads = self._prepared.kinks[0].plain.length * (1 + 2 * self.n_switching)
        return int(np.clip(2 * len(self.beads) // beads, *_ATTEMPTS))

    def _attempt(self, counts: Counts, rng: np.random.Generator) -> None:
        tuning = KinkTuning(self.step, self.log_weight, self.n_switching)
        proposed, log_ratio = self._move.propose(self.ring, tuning, rng)
        kind = self._kind(self.ring)
        is_change = {kind, self._kind(proposed)} == {0, 1}
        if kind < 2:
            counts.attempts[kind] += 1
            counts.bead_terms[kind] += np.sum(self.gradients**2) / 24
            counts.chances[kind] += is_change * expit(log_ratio)
        if rng.random() < math.exp(min(log_ratio, 0.0)):
            self.ring = proposed
            self.n_changes += is_change

    def _tune(self, acceptance: float, counts: Counts) -> None:
        """The weight makes both kinds of ring as common. It need only be roughly right."""
        self.n_tuned += 1
        factor = math.exp((acceptance - _ACCEPTANCE) / math.sqrt(self.n_tuned))
        self.step = min(self.step * factor, _LONGEST_STEP)
        if (n_tried := self.n_tuned - _SETTLING) <= 0:
            return
        plain = counts.attempts[0] / self._n_attempts
        self.log_weight += 2 * (2 * plain - 1) / math.sqrt(n_tried + 3)
        if n_tried % _WINDOW == 0:
            if self.n_changes < _FEWEST_CHANGES:
                slower = (x for x in _SWITCHING if x > self.n_switching)
                self.n_switching = min(slower, default=_SWITCHING[-1])
            self.n_changes = 0


class TwistingStep(OneVariableStep):
    """A step with a ring of its own, since the model's could not close through a symmetry."""

    name = "twisting"
    _kind = BeadsRV
    _if_none = "no ring."
    _state_class = RingStepState

    def __init__(self, vars: Any = None, *, model: pm.Model, prepared: Prepared) -> None:
        self._chain = _TwistingChain(prepared)
        ring = ring_of(self._variable)
        self._forces = ring.forces
        if ring.forces.is_external:
            try_calculator(self._variable.name, ring)
        self._statistic = self._variable.name + TWISTS
        self._declare({self._statistic: np.dtype((np.float64, (len(Counts._fields), 2)))})
        self.begin_chain(np.random.default_rng())

    @property
    def description(self) -> StepDescription:
        springs = ring_of(self._variable).springs
        return StepDescription({}, self._model, springs, self._forces.is_external)

    def begin_chain(self, rng: np.random.Generator, n_draws: int | None = None) -> None:
        self.rng = rng
        self.tune = True
        self._chain.reset()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        failures = self._forces.failures()[0]
        rows = self._chain.draw(self.rng, self.tune)
        Counts(*rows).others[1] = self._forces.failures()[0] - failures
        return point, [{self._statistic: rows}]

    @property
    def _progress(self) -> State:
        return self._chain.save()

    @_progress.setter
    def _progress(self, saved: State) -> None:
        self._chain.restore(_migrations.renamed(saved, self._chain.save()))

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))
