"""The statistics from which the analysis gets its control variates and its bead error.

Whatever cannot be vouched for is recorded as NaN, and the analysis then does without it.
"""

from typing import Any

import numpy as np
import pymc as pm

from pimc_sampler import _names
from pimc_sampler.compiled.target import ModelTarget
from pimc_sampler.dynamics import audit, workspace
from pimc_sampler.dynamics.chain import Chain, Outcome
from pimc_sampler.dynamics.geometry import Geometry
from pimc_sampler.dynamics.saved import Saved
from pimc_sampler.dynamics.warmup import Plan, has_many_atoms
from pimc_sampler.features.control_variates import trajectory_means as motion
from pimc_sampler.features.control_variates.fields import Controls
from pimc_sampler.features.control_variates.kernels import N_KERNELS
from pimc_sampler.model.description import Ring
from pimc_sampler.springs import to_modes
from pimc_sampler.steps.companion import Companion

# Some of a calculator's trajectories are short, so that the work of its forces is known precisely.
_SHORT_SHARE, _SHORT_LENGTH = 0.125, 0.3


class Recorder(Saved):
    _SAVED = ("seamless", "fields_are_seamless")

    def __init__(
        self,
        model: pm.Model,
        q: Any,
        ring: Ring | None,
        target: ModelTarget,
        period: np.ndarray,
    ) -> None:
        self._target, springs, is_continuous = target, target.springs, target.is_continuous
        self._companion = companion = Companion(model, q, ring is not None, is_continuous)
        structure = np.zeros(springs.bead_shape) if ring is None else ring.first_bead
        self._arguments = (springs, period, structure, companion.n_fields, is_continuous)
        self._period = period
        self.seamless = self.fields_are_seamless = True
        self._link()

        controls = self._controls
        self._ring_parts = {
            q.name + suffix + family: part
            for suffix, parts in (
                (_names.CONTROLS, controls.families),
                (_names.ANCHORS, controls.anchors),
            )
            for family, part in parts.items()
        }
        first = controls.own_start
        self._own_parts = {
            name + _names.OWN_CONTROLS: slice(
                first + N_KERNELS * own.start, first + N_KERNELS * own.stop
            )
            for name, own in companion.own.items()
            if own
        }
        self._parts = self._ring_parts | self._own_parts
        # Single precision halves the memory, and its rounding is far below any error bar.
        self._vectors = {
            name: np.full(part.stop - part.start, np.nan, dtype)
            for parts, dtype in ((self._parts, np.float32), (companion.terms, np.float64))
            for name, part in parts.items()
        }
        self.blanks: dict[str, Any] = dict(self._vectors)
        self._motion = q.name + _names.MOTION if has_many_atoms(springs) else None
        self._mismatch = (
            q.name + _names.MISMATCH
            if ring and ring.forces.costly and not target.has_surrogate
            else None
        )
        if self._motion:
            self.blanks[self._motion] = np.full(motion.N_CONTROLS, np.nan)
        if self._mismatch:
            self.blanks[self._mismatch] = np.full(2, np.nan)

    def _link(self) -> None:
        self._controls = Controls(*self._arguments)
        self._controls.load()
        self._results, self._rest_logp = np.zeros(self._companion.size), np.zeros(())
        if functions := self._companion.functions:
            functions.share(self._controls.force, self._rest_logp)

    def follow(self, point: dict[str, np.ndarray], afresh: bool) -> None:
        functions = self._companion.functions
        if functions and functions.follow(point, afresh):
            self._controls.call_companion(*functions.addresses[1:])

    def use(self, geometry: Geometry) -> None:
        self._controls.use(geometry)

    def check_seams(self, chain: Chain) -> None:
        """A periodic coordinate is wrapped, which makes a jump unless the model has that period."""
        if np.isinf(self._period).all() or not self._vectors:
            return
        self.seamless, self.fields_are_seamless = audit.is_seamless(chain, self._period), True
        if self._own_parts:
            jump, size = 0.0, 0.0
            pairs = audit.seam_crossings(chain.beads, self._period)
            for pair in [(chain.beads.copy(),) * 2, *pairs]:
                before, after = (self._fields_at(chain, beads) for beads in pair)
                jump = np.maximum(jump, abs(after - before).max(axis=1))
                size = np.maximum(size, abs(before).max(axis=1))
            self.fields_are_seamless = bool(np.all(jump <= 1e-9 * size))

    def _fields_at(self, chain: Chain, beads: np.ndarray) -> np.ndarray:
        with chain.excursion():
            chain.move_to(beads)
            if not self._evaluate(chain):
                return np.full((1, 1), np.nan)
        fields = self._results[: self._companion.fields_end].reshape(self._companion.n_fields, -1)
        return fields[:, : beads.size].copy()

    def _evaluate(self, chain: Chain) -> bool:
        self._rest_logp[()] = chain.rest_logp
        if self._controls.evaluate(chain, self._results):
            return True
        if self._companion.functions:
            self._companion.functions.raise_interrupt()
        return False

    def _evaluate_truly(self, chain: Chain) -> bool:
        if not self._target.has_surrogate:
            return self._evaluate(chain)
        with chain.excursion():
            chain.force[:] = to_modes(self._target.true_force(chain.beads)).reshape(
                chain.force.shape
            )
            return self._evaluate(chain)

    def draw(
        self, chain: Chain, plan: Plan, slowest: float, rng: np.random.Generator
    ) -> tuple[Outcome, dict[str, Any]]:
        """Advance the chain, and give the statistics of its new draw."""
        if not (self._motion or self._mismatch):
            outcome = chain.advance(*plan)
            return outcome, self._statistics(chain, outcome.status)
        extras: dict[str, Any] = {}
        if self._mismatch:
            short = self._controls.families and not self._motion and rng.random() < _SHORT_SHARE
            length = _SHORT_LENGTH if short else 1.0
            plan = plan._replace(step_size=length * plan.step_size)
            refreshed = chain.refresh()
            start, calls = audit.Sample.of(chain), self._target.keep_calls()
        if self._motion:
            outcome, extras[self._motion] = motion.advance_with_controls(chain, *plan)
        else:
            outcome = chain.advance(*plan)
        if self._mismatch:
            outcome = outcome._replace(gradients=outcome.gradients + refreshed)
            # Over a small part of the slowest motion, only that part of a mismatch can show.
            shown = min(length, max(len(calls), 1) * plan.step_size * slowest)
            unexplained = audit.unexplained_change(start, calls) / shown
            extras[self._mismatch] = np.array([unexplained, length])
        return outcome, self._statistics(chain, outcome.status) | extras

    def _statistics(self, chain: Chain, status: int) -> dict[str, np.ndarray]:
        # An energy that was not finite betrays a wall.
        sound = self._vectors and self.seamless and status != workspace.NOT_FINITE
        if not (sound and self._evaluate_truly(chain)):
            return self._vectors
        out, results = self._controls.out.astype(np.float32), self._results.copy()
        found: dict[str, np.ndarray] = {name: out[part] for name, part in self._parts.items()}
        for name, part in self._companion.terms.items():
            found[name] = results[part]
        if not self.fields_are_seamless:
            found |= {name: self.blanks[name] for name in self._own_parts}
        return found

    def __getstate__(self) -> dict[str, Any]:
        # The tables hold addresses, and views that pickling would part from their array.
        return {name: value for name, value in vars(self).items() if name != "_controls"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()
