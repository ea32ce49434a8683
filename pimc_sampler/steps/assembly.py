"""The choice of a step's transition, moves and recorders, which is made once."""

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm

from pimc_sampler._jit.compiling import Queue, compiling
from pimc_sampler.catalogue import RECORDERS
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.methods.exchange.move import ClosedRings
from pimc_sampler.methods.multiple_time_steps.parts import CalculatorParts
from pimc_sampler.methods.multiple_time_steps.transition import MultipleTimeSteps
from pimc_sampler.methods.replicas.ladder import ReplicaExchange
from pimc_sampler.methods.surrogate_transitions.transitions import SurrogateTransitions
from pimc_sampler.methods.surrogates.gdml import Gdml
from pimc_sampler.methods.surrogates.surrogate import Surrogate
from pimc_sampler.methods.tunnelling.move import Tunnelling
from pimc_sampler.methods.wells.hops import Hops
from pimc_sampler.methods.wells.jumps import WellJumps
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.plan import Plan, plan_for
from pimc_sampler.ring.variables import terms_of
from pimc_sampler.sampler.adjusted import Adjusted, DrawByDraw, WithShortTrajectories
from pimc_sampler.sampler.moves import BEAD_MOVES, BeadMove, ChainMove
from pimc_sampler.sampler.outputs import call_on_draws
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.target import ModelTarget
from pimc_sampler.sampler.transition import Transition, Unadjusted
from pimc_sampler.springs import Springs

Assembled = tuple[Setup, Transition, list[Recorder]]


def exact(
    model: pm.Model,
    q: Any,
    ring: Ring | None,
    springs: Springs,
    options: dict[str, Any],
    recorders: list[type[Recorder]] | None = None,
    more_moves: Sequence[Callable[[Setup], ChainMove]] = (),
) -> Assembled:
    kind = _exact_transition(ring, ring.plan if ring else plan_for(springs), options)
    with compiling() as queue:
        queue.add(*kind.kernels)
        target_kind = ClosedRings if ring and ring.path.parity else ModelTarget
        target = target_kind(model, model.rvs_to_values[q], springs)
        setup = Setup(model, q, ring, target, options)
        setup.parts += (moves := _moves(setup) + [make(setup) for make in more_moves])
        if (jumps := setup.find(WellJumps)) and jumps.is_expected:
            kind = Adjusted  # only its loop makes the jumps
        transition = kind(setup, moves)
        queue.add(*transition.later_kernels())
        if any(surrogates := _surrogates(setup, transition)):
            queue.add(*next(filter(None, surrogates)).kernels, call_on_draws)
            transition.use(runs := SurrogateTransitions(setup, *surrogates))
            setup.parts.append(runs)
        return setup, transition, _recorders(setup, recorders or RECORDERS, queue)


def unadjusted(
    model: pm.Model, q: Any, ring: Ring | None, springs: Springs, make: Callable[..., Unadjusted]
) -> Assembled:
    with compiling() as queue:
        queue.add(*Unadjusted.kernels)
        target = ModelTarget(model, model.rvs_to_values[q], springs)
        setup = Setup(model, q, ring, target, {})
        kinds = [kind for kind in RECORDERS if kind.serves_unadjusted]
        return setup, make(setup), _recorders(setup, kinds, queue)


def _exact_transition(ring: Ring | None, plan: Plan, options: dict[str, Any]) -> type[Adjusted]:
    if not plan.has_many_atoms:
        return WithShortTrajectories if ring and ring.forces.is_external else Adjusted
    is_free = options["step_size"] is None and options["n_steps"] is None
    is_one_plain_ring = options["replicas"] == 1 and not (ring and ring.path.parity)
    return MultipleTimeSteps if is_free and is_one_plain_ring else DrawByDraw


def _surrogates(setup: Setup, transition: Adjusted) -> tuple[Surrogate | None, Surrogate | None]:
    """Pick those for surrogate transitions. Replicas would each need the true forces anyway."""
    ring = setup.ring
    if not (ring and setup.has_calculator and setup.options["replicas"] == 1):
        return None, None
    own = Surrogate(ring, Gdml(ring) if ring.plan.learns_gdml else None)
    parts = transition.split.forces if isinstance(transition, MultipleTimeSteps) else None
    shared = parts.surrogate if isinstance(parts, CalculatorParts) else None
    return own if own.model or own.given else None, shared if shared and shared.model else None


def _moves(setup: Setup) -> list[ChainMove]:
    """List the moves that the ring's terms bring, that users added, and that options ask for."""
    moves: list[ChainMove] = []
    if ring := setup.ring:
        moves += [move for term in terms_of(setup.model, setup.q) for move in term.moves(setup)]
        moves += [BeadMove(kind(ring)) for kind in BEAD_MOVES if kind.suits(ring)]
        if setup.options["find_wells"] and WellJumps.suits(ring):
            moves.append(jumps := WellJumps(ring, setup.surveyor))
            if Tunnelling.suits(setup, jumps):
                moves.append(Tunnelling(setup, jumps))
            if jumps.survey and jumps.survey.barriers:
                moves.append(Hops(setup, jumps))
    if setup.options["replicas"] > 1:
        moves.append(ReplicaExchange(setup))
    return moves


def _recorders(setup: Setup, kinds: list[type[Recorder]], queue: Queue) -> list[Recorder]:
    recorders = []
    for kind in kinds:
        if kind.suits(setup):
            recorders.append(recorder := kind(setup))
            setup.parts.append(recorder)
            queue.add(*recorder.kernels)
    if setup.outputs.is_used:
        queue.add(call_on_draws)
    setup.outputs.compile()
    return recorders
