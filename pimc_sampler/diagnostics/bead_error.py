"""The ring's own error in an average, from the terms that the sampler recorded with each draw."""

import math
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    is_populated,
    plain_number,
    standard_error,
)
from pimc_sampler.analysis.printing import is_resolved
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.diagnostics.bead_count import BeadCount, is_classical, sampled_frequency
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity
from pimc_sampler.diagnostics.corrections import corrected_covariance
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.rescaling import AS_SAMPLED, checksum, factor_on
from pimc_sampler.diagnostics.thin_features import smoothness_of
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.ring import variables
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.paths.base import SEAM
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import MAX_BEADS
from pimc_sampler.thresholds import (
    AIMED_ERROR,
    HEAT_ERROR,
    HEAT_ERROR_LEFT,
    LARGEST_BEAD_ERROR,
    LARGEST_STEPS,
    LIKELY,
    ROUGHEST_FORCE,
)

# Statistics, after an estimator's name.
_TERMS = _names.AUXILIARY + "bead_terms"
_WEIGHTED_TERMS = _names.AUXILIARY + "weighted_bead_terms"


class BeadTerms(Recorder):
    """A(N) - A(∞). See `Action.bead_terms`."""

    name = "bead_error"

    def __init__(self, setup: Setup) -> None:
        model = setup.model
        q = setup.q
        outputs = setup.outputs
        is_trotter = type(variables.ring_of(q).action) is Trotter
        self._places = {}
        for name, recipe, terms in bead_term_graphs(setup, outputs):
            entries = math.prod(recipe.shape)
            size = 1 + (len(terms) - 1) * entries
            self._places[name + terms_suffix(q)] = outputs.add(terms, size)
            if is_trotter and recipe.kind != "heat":
                with model:
                    share = _share(model, q, outputs.rest_logp)
                    value = _known_value(model, q, recipe, outputs.force, share)
                self._places[name + AS_SAMPLED] = outputs.add([checksum(value.ravel(), entries)], 1)
        self.blanks = {name: np.full(x.stop - x.start, np.nan) for name, x in self._places.items()}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return setup.ring is not None and stands_alone(setup.model, setup.q)

    def record(self, block: Block) -> None:
        if not block.tuning and self._places:
            outputs = block.smooth_draws.outputs
            for name, place in self._places.items():
                block.columns[name] = outputs[:, place]


def bead_term_graphs(setup: Setup, outputs: AuxiliaryOutputs) -> list[tuple[str, Recipe, Any]]:
    """List the name, recipe and bead-error terms of each estimator that has such terms."""
    model = setup.model
    q = setup.q
    ring = variables.ring_of(q)
    found = []
    with model:
        action = variables.action_of(q)
        log_volume = variables.log_volume_of(q)
        bias = variables.bias_of(q)
        beta = ring.path.beta
        for name, recipe in recipes_of(model, q).items():
            share = _share(model, q, outputs.rest_logp)
            terms = action.bead_terms(recipe, q, outputs.force, share, bias)
            if terms and recipe.kind == "heat" and log_volume is not None:  # the enthalpy's
                terms[1:] = [term + ring.pressure_work(log_volume) for term in terms[1:]]
            if len(terms) == 2 and log_volume is not None:
                # The volume moves before a draw is recorded, so that is not the value here.
                is_energy = recipe.kind == "potential"
                terms.append(share / beta if is_energy else recipe.build(action, q, None))
            if terms:
                found.append((name, recipe, terms))
    return found


def terms_suffix(q: pt.TensorVariable) -> str:
    return _WEIGHTED_TERMS if variables.ring_of(q).action.bead_terms_are_weighted else _TERMS


def with_bead_error(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    if series.is_heat_capacity:
        gaps = _of_heat_capacity(trace, series.estimator)
    else:
        gaps = bead_error_series(trace, series.estimator, series.values)
    if gaps is None or is_classical(trace):
        return average
    mean = plain_number(gaps.mean(axis=(0, 1)))
    mcse = plain_number(np.nan_to_num(standard_error(gaps)))
    if series.is_heat_capacity:
        mean, mcse = min((mean, mcse), _of_oscillators(trace, series.estimator), key=itemgetter(1))
    return replace(average, bead_error=mean, bead_mcse=mcse)


class BeadError(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        text = (
            "The potential of {!r} has a wall, a ledge, a bump or a dip that is thinner than the "
            "distance between neighbouring beads, so the bead error cannot be estimated from one "
            "run. Compare runs with more beads."
        )
        names = [] if is_classical(trace) else _rough_rings(trace)
        return [Finding(text.format(name), Severity.REMARK) for name in names]

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        """Warn of a large bead error, unless `BeadCount` has already told of it."""
        if average.bead_error is None:
            return []
        if len(trace.rings) != 1 or BeadCount.about_run(trace):
            return []
        values = series.values
        ring = trace.rings[0]
        mean = abs(np.asarray(average.mean))
        spread = values.std(axis=(0, 1))
        # The spread stands in for the size of a mean that may be near zero by cancellation. An
        # entry that is mostly empty, as a histogram's tail is, counts against the largest.
        cancels = (values.min(axis=(0, 1)) < 0) & (values.max(axis=(0, 1)) > 0)
        size = np.where(mean < spread, np.where(cancels, spread, mean.max()), mean)
        error = abs(np.asarray(average.bead_error))
        matters = is_populated(values) & (error > LIKELY * np.asarray(average.mcse)) & (size > 0)
        matters &= is_resolved(error, average.bead_mcse)
        size = mean if series.is_heat_capacity else size
        matters &= not series.is_heat_capacity or error > HEAT_ERROR
        share = np.max(error / np.where(matters, size, np.inf))
        if not share > LARGEST_BEAD_ERROR:
            return []
        enough = beads_for(ring, share / AIMED_ERROR)
        text = (
            f"The ring {ring.name!r} has too few beads for {average.name!r}: n_beads="
            f"{ring.springs.n_beads} puts it off by about {share:.0%}. The error bar does not "
            f"include that Trotter error. Use n_beads={enough} or more, or extrapolate_beads."
        )
        return [Finding(text)]


def _rough_rings(trace: Trace) -> list[str]:
    scans = {ring.name: smoothness_of(trace, ring.name) for ring in trace.rings}
    found = ((name, x) for name, x in scans.items() if x)
    return [name for name, x in found if x.steps > LARGEST_STEPS or x.roughness > ROUGHEST_FORCE]


def stands_alone(model: pm.Model, q: pt.TensorVariable, with_bias: bool = True) -> bool:
    """Whether the force on the beads is that of the ring's own potential, and says all of it."""
    ring = variables.ring_of(q)
    term = variables.variable_beside(model, q, _names.POTENTIAL_TERM)
    others = {variable for variable in model.free_RVs if not variables.is_part_of(variable, ring)}
    with model:
        bias = variables.bias_of(q) if with_bias else None
        return (
            ring.path.error_powers is None
            and ring.path.is_plain
            and not ring.action.has_level_variable
            and others.isdisjoint(ancestors([term]))
            and not variables.foreign_densities(model, q)
            and ring.forces.is_smooth()
            and (bias is None or is_continuous(bias.action(q), q, ignoring=[SEAM]))
        )


def _share(model: pm.Model, q: pt.TensorVariable, rest_logp: Any) -> pt.TensorVariable:
    """The potential's share of the action, at no cost unless the model has other terms."""
    ring = variables.ring_of(q)
    if (log_volume := variables.log_volume_of(q)) is not None and log_volume in model.basic_RVs:
        rest_logp = rest_logp - log_volume.owner.op.logp(log_volume)
    if bias := variables.bias_of(q):
        rest_logp = rest_logp + bias.action(q)
    n_own = len(variables.variables_of(q)) + 1 + len(bias.terms if bias else ())
    if len(model.basic_RVs) + len(model.potentials) == n_own or ring.forces.is_external:
        return -rest_logp  # other terms are independent of this ring, and add only noise
    return -variables.variable_beside(model, q, _names.POTENTIAL_TERM)


def _known_value(model: pm.Model, q: Any, recipe: Recipe, force: Any, share: Any) -> Any:
    """An estimator, with no further work on the potential. A calculator remembers its own."""
    if variables.ring_of(q).forces.is_external:
        share = -variables.variable_beside(model, q, _names.POTENTIAL_TERM)
    if recipe.from_force:
        return recipe.from_force(variables.action_of(q), q, force, share)
    return recipe.build(variables.action_of(q), q, None)


def bead_error_series(trace: Trace, name: str, values: np.ndarray) -> np.ndarray | None:
    """Give a series over the draws whose mean is an estimator's bead error."""
    weighted = trace.statistic(name + _WEIGHTED_TERMS)
    terms = trace.statistic(name + _TERMS) if weighted is None else weighted
    if terms is None or trace.signs is not None or _rough_rings(trace):
        return None
    if not (factor := factor_on(trace, name)):
        return None
    flat = values.reshape(*values.shape[:2], -1) / factor
    weight, shift, partner = np.split(terms, [1, 1 + flat.shape[-1]], axis=-1)
    partner = partner if partner.size else flat
    series = _centred(weight) * _centred(partner) - shift
    series = corrected_covariance(trace, name + _TERMS, series, weight, partner)
    if weighted is not None:
        series /= 3 * weight.mean()
    return factor * series.reshape(values.shape)


def _of_heat_capacity(trace: Trace, name: str) -> np.ndarray | None:
    """Give the series of a heat capacity's bead error: (D² - D)⟨U⟩, D = d/d log β, DU = 3U."""
    terms = trace.statistic(name + _names.HEAT_TERMS + _TERMS)
    if terms is None or _rough_rings(trace):
        return None
    weight, first, second = np.moveaxis(_centred(terms), -1, 0)
    return 6 * terms[..., 0] + weight * (_centred(first**2) - 5 * first - second)


def _of_oscillators(trace: Trace, name: str) -> tuple[float, float]:
    """Give a heat capacity's bead error and its uncertainty from ⟨U⟩ alone, which has little noise.

    An oscillator's is 6⟨U⟩ where it is frozen, and tends to 2⟨U⟩ where it is classical.
    """
    terms = trace.statistic(name + _names.HEAT_TERMS + _TERMS)
    assert terms is not None
    ring = trace.rings[0]
    springs = ring.springs
    # A mode's ⟨U⟩ is x³ coth x / 6N², with x = βħω/2. The stiffest modes make most of it.
    each = 6 * springs.n_beads**2 * abs(terms[..., 0].mean()) / springs.mass.size
    half = springs.beta * springs.hbar * (sampled_frequency(trace, ring) or 0.0) / 2
    half = max(half, min(np.cbrt(each), np.sqrt(each)))
    factor = 2.0
    if half > 1e-3:
        ratio = half / np.sinh(min(half, 300.0))
        factor = 6 - 6 * ratio / np.cosh(min(half, 300.0)) + 2 * ratio**2
    mean = factor * float(terms[..., 0].mean())
    return mean, HEAT_ERROR_LEFT * mean


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=(0, 1))


def excess(average: ThermalAverage) -> float:
    """The largest ratio of an entry's bead error to its error bar. 0 if there is no estimate."""
    if average.bead_error is None:
        return 0.0
    error = np.abs(average.bead_error) * is_resolved(average.bead_error, average.bead_mcse)
    mcse = np.asarray(average.mcse)
    varies = mcse > 1e-12 * abs(np.asarray(average.mean))
    return float(np.max(error / np.where(varies, mcse, np.inf), initial=0.0))


def beads_for(ring: RingRecord, shrink: float) -> int:
    """The power of two at which the ring's error is smaller by `shrink`."""
    needed = ring.springs.n_beads * shrink ** (1 / ring.error_powers[0])
    return 2 ** int(np.ceil(np.log2(np.clip(needed, 1, MAX_BEADS))))
