"""Whether the whole system has mixed, and what its slow motions add to each error bar."""

import math
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import cached
from scipy.linalg import null_space

from pimc_sampler import _names
from pimc_sampler.analysis import estimates
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Check, Finding, Series
from pimc_sampler.diagnostics.slow_motions.recorder import PLACES, PULLS, STRUCTURE
from pimc_sampler.thresholds import LEAST_ESS_OF_MOTION, SLOWER_MOTION

# A net force or torque that stays below this share of the forces is the noise of a grid.
_FREE = 0.03
# The two are compared over so many blocks of each chain, which average the fast noise away.
_BLOCKS = 16
_FEWEST_DRAWS = 2 * _BLOCKS


class Motion(NamedTuple):
    # What moves, in words.
    what: str
    # With shape (chain, draw).
    values: np.ndarray
    ess: float


@cached(WeakKeyDictionary(), key=lambda trace: trace)
def motions_of(trace: Trace) -> list[Motion]:
    """List the motions of the whole system, the slowest first."""
    return sorted(_motions(trace), key=lambda x: x.ess) if trace.n_draws >= _FEWEST_DRAWS else []


def _motions(trace: Trace) -> Iterator[Motion]:
    for what, columns in _descriptions(trace):
        varies = columns.std(axis=(0, 1)) > 1e-9 * (1 + abs(columns).max(axis=(0, 1)))
        if varies.any():
            columns = columns[..., varies]
            pairs = zip(np.moveaxis(columns, -1, 0), estimates.effective_size(columns), strict=True)
            yield from (Motion(what, values, float(ess)) for values, ess in pairs)


def _descriptions(trace: Trace) -> Iterator[tuple[str, np.ndarray]]:
    for name in trace.stems(STRUCTURE):
        if (structure := trace.statistic(name + STRUCTURE)) is None:
            continue
        yield f"the potential energy of {name!r}", structure[..., :1]
        yield f"the distances between the atoms of {name!r}", structure[..., 1:]
        if name + _names.LOG_VOLUME in trace.posterior:
            yield f"the volume of {name!r}", trace.values(name + _names.LOG_VOLUME)[..., None]
        places, pulls = (trace.statistic(name + x) for x in (PLACES, PULLS))
        if places is not None and pulls is not None:
            held = _held_directions(pulls.reshape(-1, pulls.shape[-1]).astype(np.float64))
            along = places.reshape(*places.shape[:2], -1, len(held)) @ held
            yield f"the mean position of {name!r}", along.reshape(*places.shape[:2], -1)


def _held_directions(pulls: np.ndarray) -> np.ndarray:
    """Give as columns the directions in which no free shift or turn of the system moves atoms."""
    n_axes = math.isqrt(2 * pulls.shape[1])
    squares, motions = np.linalg.eigh(pulls.T @ pulls / len(pulls))
    moved = [np.zeros(n_axes)]
    for motion in motions.T[squares < _FREE**2]:
        turn = np.zeros((n_axes, n_axes))
        turn[np.triu_indices(n_axes, 1)] = motion[n_axes:]
        moved += [motion[:n_axes], *(turn - turn.T)]
    return null_space(np.array(moved), rcond=_FREE)


def with_slow_motions(
    trace: Trace, series: Series, average: estimates.ThermalAverage
) -> estimates.ThermalAverage:
    """`average`, with the error of the part of it that follows a slower motion.

    That part can be too small beside the fast noise for the average's own draws to show it, and
    control variates then remove only the noise.
    """
    ess = np.ravel(average.ess)
    if not (motions := [x for x in motions_of(trace) if SLOWER_MOTION * x.ess < ess.max()]):
        return average
    left = average.residuals
    blocks = _blocks(estimates.influence(series.averaged, trace.signs) if left is None else left)
    blocks = blocks.reshape(len(blocks), -1)
    slow = np.zeros(blocks.shape[1])
    for motion in motions:
        own = _blocks(motion.values)
        slopes = own @ blocks / (own @ own)
        noise = np.sum((blocks - np.outer(own, slopes)) ** 2, axis=0) / (len(own) - 2) / (own @ own)
        variance = motion.values.var(ddof=1) / motion.ess
        slow = np.fmax(slow, (slopes**2 - noise) * variance * (SLOWER_MOTION * motion.ess < ess))
    return estimates.with_added_variance(average, slow.reshape(np.shape(average.mcse)))


def _blocks(values: np.ndarray) -> np.ndarray:
    """The means of all chains' blocks, less their own mean."""
    parts = np.array_split(values, _BLOCKS, axis=1)
    means = np.concatenate([part.mean(axis=1) for part in parts])
    return means - means.mean(axis=0)


class SlowMotions(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        motions = motions_of(trace)
        if not motions or motions[0].ess >= LEAST_ESS_OF_MOTION * trace.posterior.sizes["chain"]:
            return []
        text = (
            f"The system is still relaxing from its start, or moves too slowly for this run: "
            f"{motions[0].what} had only {motions[0].ess:.0f} effective samples. Every average may "
            "follow that, however steady it looks. Raise tune and draws, or start from a settled "
            "structure. If atoms must cross a barrier, use PMMLangevin(replicas=8)."
        )
        return [Finding(text)]
