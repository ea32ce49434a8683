"""A thermal average as a function of a potential's parameters."""

from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from pimc_sampler import _checks, _names
from pimc_sampler.analysis.trace import RingRecord, Trace
from pimc_sampler.catalogue import warnings_about
from pimc_sampler.diagnostics.own_action import OWN_ACTION
from pimc_sampler.forces.function import FunctionForces
from pimc_sampler.graphs.bead_functions import BeadFunction, numpy_function
from pimc_sampler.graphs.point_functions import depends_on_draws
from pimc_sampler.reweighting.coverage import CoverageWatch, tail_index
from pimc_sampler.thresholds import HEAVIEST_TAIL

# The error comes from the scatter of so many stretches of draws, and is so good to an eighth.
_BLOCKS = 32
_TAIL = "reweighting_tail"


def reweighted_average(
    idata: Any,
    potential: BeadFunction,
    f: BeadFunction,
    *,
    ring: str | pt.TensorVariable | None = None,
    with_error: bool = False,
) -> Any:
    """⟨f⟩ under another potential, from stored rings, as an expression that NUTS can differentiate.

    For a potential that those rings do not cover, it warns, and is NaN or has an infinite error.
    If it depends on a model's variables, that is judged on the draws, and the model gains the
    variable `reweighting_tail`. A draw is covered while that is below 0.5.

    Parameters
    ----------
    idata
        What `pm.sample` or `run` returned, with the beads kept.
    potential
        The whole new potential, as for `RingPolymer`. It may use the current model's variables.
    f
        Maps one bead to a number or an array. It may use them too.
    ring
        The ring or its name, if the trace has several.
    with_error
        True also gives the average's Monte Carlo error, which a likelihood should allow for.

    Returns
    -------
    A PyTensor expression, or with `with_error` the pair of it and its standard error. The
    temperature, the masses and the number of beads are those of the stored rings.
    """
    trace = Trace(idata)
    record = _record_of(trace, getattr(ring, "name", ring))
    springs = record.springs
    beads = trace.values(record.name).reshape(-1, *springs.shape)
    if len(beads) < 2 * _BLOCKS:
        raise ValueError(f"idata has {len(beads)} draws, too few to reweight. Sample thousands.")
    sampled = _sampled_actions(trace, record, beads)
    _checks.warn_of(warnings_about(trace, []))

    action = record.action(record.path, FunctionForces(potential, springs.bead_shape))
    one = pt.tensor(dtype="float64", shape=springs.shape)
    estimate = action.estimates(action.operator(f, beads[0, 0]), one, None).mean(axis=0)
    graphs = [action.potential_share(one, None), estimate]
    actions, values = vectorize_graph(graphs, {one: pt.constant(beads)})

    log_weights = sampled - actions
    weights = pt.shape_padright(pt.special.softmax(log_weights, axis=0), estimate.ndim)
    mean = pt.sum(weights * values, axis=0)
    tail = tail_index(log_weights, len(beads))
    error = _error(weights * (values - mean), len(beads))
    # A sampler must be free to stray out of reach, or its draws could not show that it wants to.
    if not depends_on_draws(tail):
        error = pt.switch(tail <= HEAVIEST_TAIL, error, np.inf)
        mean = mean if with_error else pt.switch(tail <= HEAVIEST_TAIL, mean, np.nan)
    return (_watched(mean, tail), error) if with_error else _watched(mean, tail)


def _record_of(trace: Trace, name: Any) -> RingRecord:
    kept = {x.name: x for x in trace.rings if x.beads is not None}
    if name is None and len(kept) == 1:
        (name,) = kept
    if not isinstance(name, str) or name not in kept:
        raise KeyError(
            f"ring={_checks.show(name)} does not pick one of the rings whose beads idata holds, "
            f"{list(kept)}. Name one, and sample it with pm.sample or run(keep_beads=True)."
        )
    record = kept[name]
    reasons = {
        "several levels": record.n_levels,
        "identical particles": record.path.parity,
        "a cell that moves": trace.constant(name + _names.PRESSURE_DATA) is not None,
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        raise ValueError(
            f"The ring {name!r} has {reason}, which reweighted_average does not take. Sample it "
            "at several values of the parameter, and interpolate its thermal_average."
        )
    return record


def _sampled_actions(trace: Trace, record: RingRecord, beads: np.ndarray) -> np.ndarray:
    """Give each draw's action under the sampled potential, which the new one's replaces."""
    draws = {axis: trace.posterior[axis] for axis in ("chain", "draw")}
    if record.name + OWN_ACTION in trace.stats:
        actions = trace.stats[record.name + OWN_ACTION].sel(draws).values.ravel()
        if np.isfinite(actions).all():
            return actions
    name = next((x for x in ("lp", "logp") if x in trace.stats), None)
    if name is None or len(trace.rings) > 1 or trace.stats[name].ndim > 2:
        raise ValueError(
            f"idata does not hold the log density of {record.name!r} by itself. Keep its "
            "sample_stats, and sample that ring in a model of its own."
        )
    one = pt.tensor(dtype="float64", shape=record.springs.shape)
    free = record.path.spring_action(one).sum() + record.path.extra_action(one)
    free_action = numpy_function([one], free)
    return -trace.stats[name].sel(draws).values.ravel() - np.array([free_action(x) for x in beads])


def _watched(mean: pt.TensorVariable, tail: pt.TensorVariable) -> pt.TensorVariable:
    """NUTS tries wild values on its way, so in a model only those that it keeps are watched."""
    watch = CoverageWatch(sees_draws := depends_on_draws(tail))
    model = pm.Model.get_context(error_if_none=False)
    if model is None or not sees_draws:
        return watch(mean, tail)
    names = (f"{_TAIL}_{number}" if number > 1 else _TAIL for number in count(1))
    name = next(x for x in names if model.name_for(x) not in model.named_vars)
    pm.Deterministic(name, watch(tail, tail))
    return mean


def _error(shares: pt.TensorVariable, n_draws: int) -> pt.TensorVariable:
    """`shares` are the draws' terms in the average, less its value times their weights."""
    blocks = np.arange(n_draws) * _BLOCKS // n_draws == np.arange(_BLOCKS)[:, None]
    sums = pt.tensordot(blocks.astype(np.float64), shares, axes=1)
    return pt.sqrt(pt.sum(sums**2, axis=0) * _BLOCKS / (_BLOCKS - 1))
