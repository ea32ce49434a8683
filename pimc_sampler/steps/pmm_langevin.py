"""The main sampler."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.dynamics import schemes, start
from pimc_sampler.dynamics.chain import Outcome
from pimc_sampler.dynamics.warmup import Fixed, Plan, Warmup
from pimc_sampler.moves import BEAD_MOVES, Move
from pimc_sampler.steps.base import Point, RingStep
from pimc_sampler.steps.recorder import Recorder

# A long descent can change the curvature by which it measured its way, and so fall short.
_DESCENTS = 6


class PMMLangevin(RingStep):
    """Preconditioned mass-modified Langevin dynamics (Lu, Lu and Zhou, arXiv:1811.10995).

        dq = v dt,   dv = -q dt - (L^α)^-1 ∇U dt - γ v dt + √(2γ (L^α)^-1 / β_N) dW

    A step costs one gradient and two FFTs. By default a Metropolis test removes the time-step
    bias, warm-up tunes every setting that is not given, and each draw carries what
    `thermal_average` needs for its control variates and its bead error.

    Parameters
    ----------
    vars
        The rings to move. The default is every ring in the model.
    metropolis
        False gives the paper's scheme, with an O(step_size²) bias. It needs `step_size`, and
        `n_steps`, `alpha` and `friction` are then 1 unless given.
    step_size
        Δt, in units where a mode that α matches has period 2π.
    n_steps
        Steps in a draw.
    alpha
        The shift α in L^α = L + α, a squared frequency. Shaped like a ring's `mass`.
    friction
        γ, for every mode. By default each mode gets its own.
    target_accept
        The acceptance rate that warm-up aims for. It is higher if the longest useful step allows.
    beta, mass
        For a ring written by hand, with beads on its first axis.
    """

    name = "pmm_langevin"
    # None for the unadjusted dynamics.
    _recorder: Recorder | None

    def __init__(
        self,
        vars: Any = None,
        *,
        metropolis: bool = True,
        step_size: float | None = None,
        n_steps: int | None = None,
        alpha: ArrayLike | None = None,
        friction: float | None = None,
        target_accept: float = 0.8,
        beta: float | None = None,
        mass: ArrayLike | None = None,
        model: pm.Model | None = None,
    ) -> None:
        springs = self._find_springs(beta, mass)
        if _checks.positive("target_accept", target_accept) >= 1:
            raise ValueError(f"target_accept={target_accept} cannot be met. Give a rate below 1.")
        if not metropolis:
            if step_size is None:
                raise ValueError(
                    "step_size=None, but metropolis=False tunes nothing. Give one, such as 0.25."
                )
            n_steps = 1 if n_steps is None else n_steps
            alpha = 1.0 if alpha is None else alpha
            friction = 1.0 if friction is None else friction
        self._metropolis = bool(metropolis)
        self._fixed = Fixed(
            None if step_size is None else _checks.positive("step_size", step_size),
            None if n_steps is None else _checks.whole("n_steps", n_steps),
            None if alpha is None else _checks.per_coordinate("alpha", alpha, springs.bead_shape),
            None if friction is None else _checks.positive("friction", friction),
            float(target_accept),
        )
        self._springs = springs
        self._reset_warmup()
        geometry = self._warmup.geometry
        if metropolis:
            scheme = self._warmup.scheme()
        else:
            scheme = schemes.mass_modified(springs, geometry.alpha, self._summary["friction"])
        self._compile(springs, scheme, metropolis=self._metropolis, **self._fixed._asdict())

    def _choose_moves(self) -> list[Move]:
        ring = self._ring
        if ring is None or not self._metropolis:
            return []
        return [move(ring) for move in BEAD_MOVES if move.suits(ring)]

    def _set_up_extras(self) -> dict[str, Any]:
        self._recorder = None
        if not self._metropolis:  # control variates need the exact distribution
            return {}
        self._recorder = Recorder(
            self._model, self._variable, self._ring, self._target, self._warmup.geometry.period
        )
        return self._recorder.dtypes

    def _follow(self, point: Point, afresh: bool) -> None:
        super()._follow(point, afresh)
        if self._recorder and point:
            self._recorder.follow(point, afresh)

    def _rests(self) -> bool:
        return self._last is not None and self._warmup.rests()

    def _reset_warmup(self) -> None:
        period = None if self._ring is None else self._ring.path.period
        signed = self._ring is not None and self._ring.action.is_signed
        self._warmup = Warmup(self._springs, self._fixed, period, self._costly, signed)
        self._summarise()

    def _prepare(self) -> None:
        if self._recorder is None:
            return super()._prepare()
        self._reset_warmup()
        geometry = self._warmup.geometry
        for _ in range(_DESCENTS):
            geometry.fit_curvature(*start.probe_centroid(self._chain, self.rng), thermal=False)
            if not (self.tune and start.descend(self._chain, geometry.alpha)):
                break
        if self.tune:
            start.unfold(self._chain, self.rng, geometry.alpha)
        self._adopt_tuning()
        self._recorder.check_seams(self._chain)

    def _adopt_tuning(self) -> None:
        self._chain.use(self._warmup.scheme())
        self._summarise()

    def _summarise(self) -> None:
        geometry = self._warmup.geometry
        self._summary = {
            "alpha": float(np.exp(np.log(geometry.alpha).mean())),
            "friction": self._fixed.friction or float(geometry.centroid_friction.min()),
        }
        self._final_plan: Plan | None = None

    def _tuned(self) -> dict[str, float]:
        return self._summary

    def _draw(self) -> tuple[float, Outcome, dict[str, Any]]:
        if self._recorder is None:
            return super()._draw()
        if self.tune:
            return *self._draw_in_warm_up(), self._recorder.blanks
        if self._final_plan is None:
            self._final_plan = self._warmup.final_plan()
            self._recorder.use(self._warmup.geometry)
        plan = self._final_plan
        return plan.step_size, *self._recorder.draw(
            self._chain, plan, self._warmup.slowest, self.rng
        )

    def _draw_in_warm_up(self) -> tuple[float, Outcome]:
        plan, self._final_plan = self._warmup.next_plan(), None
        outcome = self._chain.advance(*plan)
        if self._warmup.observe(plan, outcome, self._chain):
            self._adopt_tuning()
        return plan.step_size, outcome

    def _save(self) -> dict[str, np.ndarray]:
        if self._recorder is None:
            return super()._save()
        return super()._save() | self._warmup.save() | self._recorder.save()

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        super()._restore(saved)
        if self._recorder is not None:
            self._warmup.restore(saved)
            self._recorder.restore(saved)
            self._adopt_tuning()
