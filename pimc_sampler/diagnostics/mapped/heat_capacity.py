"""The mapped heat capacity, from second differences of log Z in β.

A ring is carried to a slightly warmer and a slightly colder one by the map that keeps the
reference in equilibrium. The mean of its weight there is the ratio of the partition functions,
and only the anharmonic part of the potential makes that weight vary.
"""

from dataclasses import replace

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import MAPPED, ThermalAverage, effective_size
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_error import BeadTerms, terms_suffix
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.control_variates.estimate import missed_by_mapped_heat
from pimc_sampler.diagnostics.control_variates.statistics import is_mapping_sound
from pimc_sampler.diagnostics.mapped.rings import NormalRings
from pimc_sampler.diagnostics.mapped.source import ReferenceSource, affordable_period, logp_changes
from pimc_sampler.diagnostics.mixing import about_mixing
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.ring.variables import is_part_of
from pimc_sampler.sampler.setup import Setup

# After a ring's name: the log weights of the colder and the warmer ring, and the step in β, which
# is 0 for a draw that was not measured.
_LOG_WEIGHTS = _names.AUXILIARY + "mapped_heat"
# The step's square times the anharmonic part is the bias. A cutoff or a calculator's noise asks
# for the longer step, unless the system is so large that the weights would spread by over a half.
_STEP = 0.01
_ROUGH_STEP = 0.05
_MOST_STEP_TIMES_ROOT_OF_SIZE = 2.0
# What the measurements may add to the forces of trajectories, for cheap ones and a calculator's.
_SHARE = 0.1
_SHARE_SAVING_CALLS = 0.04


class MappedHeat(Recorder):
    name = "mapped_heat"

    def __init__(self, setup: Setup) -> None:
        source = setup.find(ReferenceSource)
        assert source is not None
        self._source = source
        self._terms = _heat_terms(setup)[0]
        self._statistic = setup.q.name + _LOG_WEIGHTS
        self.blanks = {self._statistic: np.zeros(3)}
        self._share = _SHARE_SAVING_CALLS if setup.plan.saves_calls else _SHARE
        is_smooth = setup.target.is_continuous and not setup.has_calculator
        most = _MOST_STEP_TIMES_ROOT_OF_SIZE / np.sqrt(setup.springs.mass.size)
        self._step = min(_STEP if is_smooth else _ROUGH_STEP, most)

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        ring = setup.ring
        if not (ring and setup.find(ReferenceSource) and _heat_terms(setup)):
            return False
        return all(is_part_of(x, ring) for x in setup.model.free_RVs)

    def record(self, block: Block) -> None:
        indices = block.every(affordable_period(block, 2, self._share))
        if not (indices and self._source.serves(block)):
            return
        rings = self._source.rings(block.modes[indices], block.force[indices])
        ratios = 1 + self._step * np.array([1.0, -1.0])
        moves, log_weights = zip(*(_carried(rings, x) for x in ratios), strict=True)
        # The potential's share of the action, with the work of any pressure.
        shares = block.columns[self._terms][indices, 1:].mean(axis=1)
        column = block.column(self._statistic)
        for row, index in enumerate(indices):
            changes = logp_changes(block, index, [x[row] for x in moves])
            own = [x[row] for x in log_weights]
            column[index] = *(own + ratios * changes - (ratios - 1) * shares[row]), self._step


def _heat_terms(setup: Setup) -> list[str]:
    """List the statistics in which `BeadTerms` gives the action's derivatives in log β."""
    terms = setup.find(BeadTerms)
    ending = _names.HEAT_TERMS + terms_suffix(setup.q) if terms else ""
    return [name for name in terms.blanks if name.endswith(ending)] if terms else []


def _carried(rings: NormalRings, ratio: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the moves to a β that is `ratio` times as large, and the free rings' log weights."""
    springs = rings.springs.eigenvalues
    stiffness = springs + rings.alpha
    with np.errstate(invalid="ignore"):
        squares = stiffness / (springs / ratio + ratio * rings.alpha)
    # With several wells, no one scaling would suit the centroid.
    squares[:, 0] = np.where(rings.is_held & (len(rings.centres) == 1), squares[:, 0], 1.0)
    springs_change = np.sum(springs * (squares / ratio - 1) * rings.offsets**2, axis=(1, 2)) / 2
    log_volumes = np.sum(np.log(squares / ratio), axis=(1, 2)) / 2
    return rings.normal.moves((np.sqrt(squares) - 1) * rings.offsets), log_volumes - springs_change


def with_mapped_heat(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Take the mapped heat capacity, if its error is the smaller."""
    names = trace.stems(_LOG_WEIGHTS)
    if not (series.is_heat_capacity and series.control_variates and len(names) == 1):
        return average
    rows = trace.statistic(names[0] + _LOG_WEIGHTS)
    if rows is None or about_mixing(series, average) or not is_mapping_sound(trace, names[0]):
        return average
    chains = [chain[chain[:, 2] > 0] for chain in rows]
    count = min(map(len, chains))
    if count * len(chains) < thresholds.NEAR_GAUSSIAN or count < thresholds.FEWEST_DRAWS:
        return average
    rows = np.array([chain[:count] for chain in chains])
    step = rows[0, 0, 2]
    centres = rows[..., :2].mean(axis=(0, 1))
    weights = np.exp(rows[..., :2] - centres)
    means = weights.mean(axis=(0, 1))
    mean = float(np.sum(centres + np.log(means)) / step**2)
    values = np.sum(weights / means, axis=-1) / step**2
    ess = float(effective_size(values))
    # The terms are squares, so that a sample which lacks their tail is both low and narrow.
    variance = values.var(ddof=1) * (1 / ess + (thresholds.UNSEEN_TAIL / ess) ** 2)
    variance += missed_by_mapped_heat(trace, series, ess)
    is_close = (mean - average.mean) ** 2 < thresholds.BEYOND_CHANCE**2 * (
        average.mcse**2 + variance
    )
    if not (is_close and average.mcse**2 > thresholds.LEAST_GAIN * variance):
        return average
    gain = average.gain * average.mcse**2 / variance
    # Each measurement stands for the draws around it.
    left = values[:, np.arange(trace.n_draws) * count // trace.n_draws, None]
    mcse = float(np.sqrt(variance))
    return replace(average, mean=mean, mcse=mcse, method=MAPPED, gain=gain, residuals=left)
