"""What users are told of surrogate transitions, and what those do for an error bar."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis import estimates
from pimc_sampler.analysis.estimates import ThermalAverage, plain_number, with_added_variance
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series, Severity, Table
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.thresholds import HOPELESS_RATIO, STUCK_TESTS, UNSEEN_MISFIT

TRANSITIONS = _names.AUXILIARY + "cheap_runs"
# These numbers stand in stored traces.
UNTRIED, KEPT, SHORTENED, DROPPED = range(4)
_VERDICTS = {KEPT: "kept", SHORTENED: "shortened", DROPPED: "dropped"}
_OF_RUNS = ("transitions", "steps in each", "error of their action")
_HEADER = ("ring", "chain", "cheap forces", "calculations to learn", *_OF_RUNS)
# Where this share of the draws, and so many, lie beyond the model's wall, runs hardly go there.
_BEYOND = (0.02, 3)
# To weigh a place, a chain needs so many times the draws that it took to find it.
_VISITS = 10


class TransitionRecord(NamedTuple):
    """The statistics that each draw records of its surrogate transition."""

    kind: float
    verdict: float
    run_steps: float
    n_learnt: float
    # The draws of warm-up that led to a place where surrogate transitions were stuck, if any did.
    stuck_after: float
    # That of the true density over the cheap one, from the run's start to its test.
    log_ratio: float
    # The largest distance of a bead from all that a kernel model knows, over that of its wall.
    excess: float


def _records(trace: Trace) -> Iterator[tuple[str, int, TransitionRecord]]:
    """Give the record of each ring and chain, whose fields are arrays over its draws."""
    for name in trace.stems(TRANSITIONS):
        for chain, rows in enumerate(trace.stats[name + TRANSITIONS].values):
            yield name, chain, TransitionRecord(*np.where(np.isnan(rows), 0.0, rows).T)


def _action_error(record: TransitionRecord) -> float:
    """The spread over rings of the true action less the cheap one."""
    ratios = np.asarray(record.log_ratio)
    ratios = ratios[np.isfinite(ratios)]
    return float(np.sqrt(np.sum(ratios**2) / (2 * max(len(ratios), 1))))


def action_error(trace: Trace) -> float:
    """Give the spread of the true less the cheap action, in the chain where it is largest."""
    return max((_action_error(x) for *_, x in _records(trace)), default=0.0)


def transitions_were_kept(trace: Trace) -> bool:
    """Whether the draws of every chain are surrogate transitions."""
    steps = [np.ravel(x.run_steps)[-1] for *_, x in _records(trace)]
    return bool(steps) and all(steps)


def with_surrogate(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """`average` is that of the corrected series. This adds its gain, and what it cannot show."""
    if not (is_corrected := series.is_corrected).any():
        return average
    values = series.values
    misfit = min(1.0, UNSEEN_MISFIT * action_error(trace))
    unseen = values.std(axis=(0, 1)) * misfit / np.prod(values.shape[:2])
    average = with_added_variance(average, is_corrected * unseen**2)
    with np.errstate(all="ignore"):
        gain = (estimates.standard_error(values) / average.mcse) ** 2
    gain = np.where(is_corrected, np.maximum(gain, 1.0), 1.0)
    return replace(average, method=estimates.SURROGATE_TRANSITIONS, gain=plain_number(gain))


class TransitionsCheck(Check):
    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        rows = []
        for name, chain, record in _records(trace):
            kind, verdict, steps, n_learnt = (int(np.ravel(x)[-1]) for x in record[:4])
            if verdict != UNTRIED:
                runs = [steps, f"{_action_error(record):.2g}"] if steps else ["", ""]
                rows.append([name, chain, Kind(kind).in_words, n_learnt, _VERDICTS[verdict], *runs])
        return Table("Surrogate transitions", _HEADER, rows) if rows else None

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = []
        for name, _, record in _records(trace):
            kind, verdict = (int(np.ravel(x)[-1]) for x in record[:2])
            if verdict in (SHORTENED, DROPPED) and kind != Kind.SPLINES:
                text = (
                    f"Too few surrogate transitions of {name!r} passed the true test, so "
                    f"warm-up {_VERDICTS[verdict]} them. That costs only time."
                )
                findings.append(Finding(text, Severity.REMARK))
            beyond = np.asarray(record.excess) > 1
            streaks = np.convolve(np.less(record.log_ratio, HOPELESS_RATIO), np.ones(STUCK_TESTS))
            if beyond.sum() >= max(_BEYOND[0] * len(beyond), _BEYOND[1]) or STUCK_TESTS in streaks:
                text = (
                    f"{name!r} has reached structures that its cheap forces misjudge, such as "
                    "another conformer's, and moves slowly there. Averages may be off. Start from "
                    "one of those, or use surrogate=False."
                )
                findings.append(Finding(text))
            if len(beyond) < (needed := _VISITS * np.max(record.stuck_after)):
                text = (
                    f"In warm-up, {name!r} found a place that its cheap forces misjudge, such as "
                    f"another conformer. To weigh that takes about draws={needed:.0f}. Raise draws."
                )
                findings.append(Finding(text))
        return findings
