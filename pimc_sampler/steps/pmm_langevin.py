"""The main sampler."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler._saved import State
from pimc_sampler.diagnostics.block import Draw
from pimc_sampler.sampler import schemes, start
from pimc_sampler.sampler.chain import Plan, States
from pimc_sampler.sampler.protocol import springs_of
from pimc_sampler.sampler.warmup import Fixed, Warmup
from pimc_sampler.sampler.workspace import STEP_SIZE
from pimc_sampler.steps.base import RingStep

# A long descent can change the curvature by which it measured its way, and so fall short.
_DESCENTS = 6
_MOST_REPLICAS = 256
_TUNING = Plan(np.nan, 0, 0)


class PMMLangevin(RingStep):
    """Preconditioned mass-modified Langevin dynamics (Lu, Lu and Zhou, arXiv:1811.10995).

        dq = v dt,   dv = -q dt - (L^α)^-1 ∇U dt - γ v dt + √(2γ (L^α)^-1 / β_N) dW

    A step costs one gradient and two FFTs. By default a Metropolis test removes the time-step
    bias, warm-up tunes every setting that is not given, and each draw carries what
    `thermal_average` needs for its control variates and its bead error.

    Parameters
    ----------
    vars, model
        The rings to move, by default all, and their model.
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
    find_wells
        For a PyTensor potential of up to six coordinates, warm-up looks for other wells, and the
        chain jumps between them. False keeps it in the basin where it starts.
    replicas
        Each chain runs this many copies of the ring in ever weaker potentials, which trade places.
        That finds wells in any system, for as many times the forces.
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
        find_wells: bool = True,
        replicas: int = 1,
    ) -> None:
        _checks.one_of("find_wells", find_wells, (False, True))
        replicas = _checks.whole("replicas", replicas, most=_MOST_REPLICAS)
        if replicas > 1 and not metropolis:
            raise ValueError(
                f"replicas={replicas} needs exact chains, but metropolis=False. Drop one."
            )
        springs = springs_of(self._model, self._variable, beta, mass)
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
        period = None if self._ring is None else self._ring.path.period
        signed = self._ring is not None and self._ring.action.is_signed
        self._new_warmup = partial(
            Warmup, springs, self._fixed, period, self._costly, signed, replicas > 1
        )
        self._warmup = self._new_warmup()
        self._summarise()
        geometry = self._warmup.geometry
        if metropolis:
            scheme = self._warmup.scheme()
        else:
            scheme = schemes.mass_modified(springs, geometry.alpha, self._summary["friction"])
        searching = {"find_wells": bool(find_wells), "replicas": replicas}
        self._compile(
            springs, scheme, metropolis=self._metropolis, **self._fixed._asdict(), **searching
        )

    def _rests(self) -> bool:
        return self._last is not None and self._warmup.rests()

    def _prepare(self) -> None:
        if not self._metropolis:
            return super()._prepare()
        chain = self._chain
        rng = self.rng
        self._warmup = self._new_warmup()
        bead = chain.beads[0].copy()
        rest_logp = chain.rest_logp
        geometry = self._warmup.geometry
        if self.tune:
            start.scatter(chain, rng)
        for _ in range(_DESCENTS):
            moves, changes = np.diff(start.probe_centroid(chain, rng), axis=1)
            geometry.fit_curvature(moves, changes)
            on_a_hill = not (self._costly or geometry.unbound) and np.any(
                np.sum(moves * changes, axis=0) > 0
            )
            if not (self.tune and start.descend(chain, geometry.alpha, bool(on_a_hill))):
                break
        if self.tune:
            if not geometry.unbound:
                geometry.confine(start.room(chain, rng, geometry.alpha))
            start.unfold(chain, rng, geometry.alpha)
        geometry.centre = chain.modes[0].copy()
        self._adopt_tuning()
        chain.refresh()
        draw = Draw(chain, rng, self._warmup, self.tune, 0, _TUNING, {})
        for feature in self._features:
            feature.begin(draw, bead, rest_logp)

    def _adopt_tuning(self) -> None:
        if self._metropolis:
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

    def _go_back_to(self, saved: State) -> None:
        n_calls = self._warmup.n_calls  # those that rested were handed out all the same
        super()._go_back_to(saved)
        self._warmup.n_calls = n_calls

    def _plan(self, tuning: bool) -> Plan:
        if not self._metropolis:
            return super()._plan(tuning)
        if tuning:
            self._final_plan = None
            return _TUNING
        if self._final_plan is None:
            self._final_plan = self._warmup.final_plan()
            for feature in self._features:
                feature.end_warmup(self._warmup)
        return self._final_plan

    def _advance(self, first: Draw, count: int) -> States:
        if not self._metropolis:
            return super()._advance(first, count)
        chain = self._chain
        tuning = first.tuning
        move = next(filter(None, (x.compiled_move(tuning) for x in self._moving)), None)
        if tuning:
            if first.trajectories:
                states = self._warmup.follow(chain, *first.trajectories)
            else:
                states = self._warmup.draws(chain, count, move)
            if self._warmup.window_start == self._warmup.n_draws:
                self._summarise()
            return states
        if first.advance:
            states = chain.here(first.advance(chain, *first.plan))
        else:
            states = chain.draws(first.plan, count, move)
        states.log[:, STEP_SIZE] = self._plan(tuning).step_size  # even if a feature shortened it
        return states
