"""The main sampler."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.dynamics import schemes, start
from pimc_sampler.dynamics.chain import Outcome
from pimc_sampler.dynamics.replicas import Replicas
from pimc_sampler.dynamics.warmup import Fixed, Plan, Warmup
from pimc_sampler.features.exchange import Exchanger
from pimc_sampler.model.refusals import require_compatible
from pimc_sampler.model.surveys import Surveyor
from pimc_sampler.model.variables import foreign_terms
from pimc_sampler.moves import BEAD_MOVES, WellJumps
from pimc_sampler.steps.base import RingStep
from pimc_sampler.steps.explorer import Explorer
from pimc_sampler.steps.lookout import Lookout, may_wind
from pimc_sampler.steps.protocol import Point
from pimc_sampler.steps.recorder import Recorder

# A long descent can change the curvature by which it measured its way, and so fall short.
_DESCENTS = 6
_MOST_REPLICAS = 256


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
    # None for the unadjusted dynamics.
    _recorder: Recorder | None
    _exchanger: Exchanger | None = None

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
        self._find_wells = bool(find_wells)
        self._n_replicas = _checks.whole("replicas", replicas, most=_MOST_REPLICAS)
        if self._n_replicas > 1 and not metropolis:
            raise ValueError(
                f"replicas={replicas} needs exact chains, but metropolis=False. Drop one."
            )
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
        self._warmup = self._new_warmup()
        self._summarise()
        geometry = self._warmup.geometry
        if metropolis:
            scheme = self._warmup.scheme()
        else:
            scheme = schemes.mass_modified(springs, geometry.alpha, self._summary["friction"])
        self._compile(
            springs,
            scheme,
            metropolis=self._metropolis,
            **self._fixed._asdict(),
            find_wells=self._find_wells,
            replicas=self._n_replicas,
        )

    def _set_up_extras(self) -> dict[str, Any]:
        self._recorder = None
        if not self._metropolis:  # all of these need the exact distribution
            return {}
        model, q, ring, target = self._model, self._variable, self._ring, self._target
        if self._n_replicas > 1 and target.partners:
            raise ValueError(
                f"replicas={self._n_replicas} is not exact for {q.name!r}, whose potential depends "
                f"on the variables {target.partners}. Fix those, or use replicas=1."
            )
        if ring is not None and ring.path.parity:
            require_compatible(q.name, *ring.traits, *["replicas"] * (self._n_replicas > 1))
            if terms := foreign_terms(model, q, q):
                raise ValueError(
                    f"The terms {terms} act on the identical particles of {q.name!r}, and may tell "
                    "them apart. Move them into `potential`."
                )
            self._exchanger = Exchanger(ring, target)
        self._recorder = Recorder(model, q, ring, target, self._warmup.geometry.period)
        moves, surveyor, replicas, is_smooth = [], None, None, True
        if ring is not None:
            kinds = [
                x for x in BEAD_MOVES if x.suits(ring) and (self._find_wells or x is not WellJumps)
            ]
            moves = [kind(ring) for kind in kinds]
            surveyor = Surveyor(ring, model) if WellJumps in kinds or may_wind(ring) else None
            with model:
                is_smooth = ring.forces.is_smooth()
        if self._n_replicas > 1:
            replicas = Replicas(self._n_replicas, self._springs, target, self._new_warmup)
        self._lookout = Lookout(q.name, ring, surveyor, is_smooth)
        self._explorer = Explorer(model, q, moves, surveyor, replicas)
        blanks = self._explorer.blanks | self._recorder.blanks
        if self._exchanger:
            blanks[self._exchanger.statistic] = np.float64(np.nan)
        return self._lookout.dtypes | {
            key: np.dtype((x.dtype, x.shape)) for key, x in blanks.items()
        }

    def _follow(self, point: Point, afresh: bool) -> bool:
        changed = super()._follow(point, afresh)
        if self._recorder and point:
            self._recorder.follow(point, afresh)
            if changed and self._explorer.replicas:
                self._explorer.replicas.follow_target()
        return changed

    def _begin(self, point: Point) -> None:
        if self._exchanger:
            self._exchanger.begin()
        super()._begin(point)

    def _beads(self) -> np.ndarray:
        return self._exchanger.beads_of(self._chain) if self._exchanger else super()._beads()

    def _move_to(self, beads: np.ndarray) -> None:
        if self._exchanger:
            raise ValueError(
                f"Something else moved {self._name!r}, whose permutation PMMLangevin keeps. Give "
                "identical particles to this step alone."
            )
        super()._move_to(beads)

    def _rests(self) -> bool:
        return self._last is not None and self._warmup.rests()

    def _new_warmup(self) -> Warmup:
        period = None if self._ring is None else self._ring.path.period
        signed = self._ring is not None and self._ring.action.is_signed
        return Warmup(
            self._springs, self._fixed, period, self._costly, signed, self._n_replicas > 1
        )

    def _prepare(self) -> None:
        if self._recorder is None:
            return super()._prepare()
        chain, rng, self._warmup = self._chain, self.rng, self._new_warmup()
        bead, rest_logp, geometry = chain.beads[0].copy(), chain.rest_logp, self._warmup.geometry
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
        if self._target.has_surrogate or not (self._lookout.is_smooth or geometry.unbound):
            self._warmup.expect_discontinuities()
        self._adopt_tuning()
        chain.refresh()
        self._recorder.check_seams(chain)
        notes = self._explorer.begin(bead, self.tune) | self._notes
        self._lookout.begin(bead, rest_logp, notes, self._recorder.seamless)
        if self._explorer.replicas:
            self._explorer.replicas.begin(chain, self._warmup, rng, self.tune)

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
        chain, rng, warmup = self._chain, self.rng, self._warmup
        extras, explored = self._explorer.explore(chain, rng, self.tune)
        if self._exchanger:
            extras[self._exchanger.statistic], count = self._exchanger.permute(
                chain, rng, self.tune
            )
            explored += count
        if self.tune:
            step_size, outcome = warmup.draw(chain, self._explorer.well)
            self._final_plan = None
            if warmup.window_start == warmup.n_draws:
                self._summarise()
            extras |= self._recorder.blanks
        else:
            if self._final_plan is None:
                self._final_plan = warmup.final_plan()
                self._recorder.use(warmup.geometry)
            step_size = self._final_plan.step_size
            outcome, recorded = self._recorder.draw(chain, self._final_plan, warmup.slowest, rng)
            extras |= recorded
            extras |= self._explorer.whereabouts(chain, self._lookout.n_watched)
        seen, probed = self._lookout.watch(chain, outcome.status, rng, self.tune)
        if explored or probed:
            outcome = outcome._replace(gradients=outcome.gradients + explored + probed)
        return step_size, outcome, seen | extras

    @property
    def _parts(self) -> tuple[Any, ...]:
        parts = (self._warmup, self._recorder, self._lookout, self._explorer, self._exchanger)
        return tuple(filter(None, parts))

    def _save(self) -> dict[str, np.ndarray]:
        if self._recorder is None:
            return super()._save()
        return super()._save() | {key: x for part in self._parts for key, x in part.save().items()}

    def _restore(self, saved: dict[str, np.ndarray]) -> None:
        super()._restore(saved)
        if self._recorder is not None:
            for part in self._parts:
                part.restore(saved)
            self._adopt_tuning()
