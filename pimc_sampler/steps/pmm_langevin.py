"""The main sampler."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.dynamics import schemes, start
from pimc_sampler.dynamics.chain import Outcome
from pimc_sampler.dynamics.warmup import Fixed, Warmup
from pimc_sampler.moves import BEAD_MOVES, Move
from pimc_sampler.steps.base import RingStep

# Varying the step keeps a trajectory from resonating with a mode.
_JITTER = 0.2
# A long descent can change the curvature by which it measured its way, and so fall short.
_DESCENTS = 6


class PMMLangevin(RingStep):
    """Preconditioned mass-modified Langevin dynamics (Lu, Lu and Zhou, arXiv:1811.10995).

        dq = v dt,   dv = -q dt - (L^α)^-1 ∇U dt - γ v dt + √(2γ (L^α)^-1 / β_N) dW

    A BAOAB step costs one gradient and two FFTs. By default a Metropolis test removes the
    time-step bias, and warm-up tunes every setting that is not given.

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
        γ.
    target_accept
        The acceptance rate that warm-up aims for.
    beta, mass
        For a ring written by hand, with beads on its first axis.
    """

    name = "pmm_langevin"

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
        self._period = None if self._ring is None else self._ring.path.period
        self._fixed = Fixed(
            None if step_size is None else _checks.positive("step_size", step_size),
            None if n_steps is None else _checks.whole("n_steps", n_steps),
            None if alpha is None else _checks.per_coordinate("alpha", alpha, springs.bead_shape),
            None if friction is None else _checks.positive("friction", friction),
            float(target_accept),
        )
        self._warmup = Warmup(springs, self._fixed, self._period)
        self._summarise()
        scheme = schemes.mass_modified(springs, self._warmup.alpha, self._warmup.friction)
        self._compile(springs, scheme, metropolis=self._metropolis, **self._fixed._asdict())

    def _choose_moves(self) -> list[Move]:
        ring = self._ring
        if ring is None or not self._metropolis:
            return []
        return [move(ring) for move in BEAD_MOVES if move.suits(ring)]

    def _prepare(self) -> None:
        if not self._metropolis:
            return super()._prepare()
        self._warmup = Warmup(self._springs, self._fixed, self._period)
        for _ in range(_DESCENTS):
            self._warmup.fit_curvature(*start.probe_centroid(self._chain, self.rng))
            if not (self.tune and start.descend(self._chain, self._warmup.alpha)):
                break
        if self.tune:
            start.unfold(self._chain, self.rng, self._warmup.alpha)
        self._adopt_tuning()

    def _adopt_tuning(self) -> None:
        warmup = self._warmup
        self._chain.use(
            schemes.mass_modified_rotating(self._springs, warmup.alpha, warmup.friction)
        )
        self._summarise()

    def _summarise(self) -> None:
        typical_alpha = float(np.exp(np.log(self._warmup.alpha).mean()))
        self._summary = {"alpha": typical_alpha, "friction": self._warmup.friction}

    def _tuned(self) -> dict[str, float]:
        return self._summary

    def _draw(self) -> tuple[float, Outcome]:
        if not self._metropolis:
            return super()._draw()
        chain = self._chain
        step_size, n_steps, n_trajectories = self._warmup.plan(self.tune)
        outcome = chain.advance(step_size, n_steps, n_trajectories, True, _JITTER)
        if self.tune and self._warmup.observe(outcome.acceptance, chain.modes[0], chain.force[0]):
            self._adopt_tuning()
        return step_size, outcome

    def _save(self) -> dict[str, np.ndarray]:
        return super()._save() | self._warmup.save()

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        super()._restore(saved)
        self._warmup.restore(saved)
        if self._metropolis:
            self._adopt_tuning()
