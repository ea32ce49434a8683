"""The names of the statistics that hold control variates, and which of those a trace can trust."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.estimates import effective_size
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.control_variates.mismatch import mismatch_of
from pimc_sampler.diagnostics.mapped.statistics import ANCHOR, JUMPS, MAPPED, jumps_of
from pimc_sampler.diagnostics.rare_regions.line_averages import LineAverages
from pimc_sampler.diagnostics.thin_features import SCAN, smoothness_of

# After a ring's name and before a family's, and after an estimator's name.
CONTROLS = _names.AUXILIARY + "controls_"
ANCHORS = _names.AUXILIARY + "anchors_"
OWN_CONTROLS = _names.AUXILIARY + "own_controls"
# A coordinate that drifts has a few effective samples a chain, however long that is.
_SMALLEST_ANCHOR_ESS = 25
# The mapped corrections of more entries are added as they are, and get no fitted factor.
_MOST_FITTED = 12


class Controls(NamedTuple):
    """Quantities of mean zero. Arrays have the axes (draw or its line, chain, draw, column)."""

    columns: np.ndarray
    # What mapping adds to each entry of the estimator before the regression.
    shifts: np.ndarray
    # In spreads: a bound on what their means may miss, where forces do not show all of the energy.
    mismatch: float
    # For mapped estimators, the number of modes whose squares each one sums. Otherwise 0.
    n_modes: float


def on_line(name: str) -> str:
    """The statistic that holds these control variates at a line's point."""
    return "ray_fields".join(name.rsplit("controls", 1))


def sound_controls(trace: Trace, series: Series, lines: LineAverages | None) -> Iterator[Controls]:
    """Give the sets worth a regression. With line averages, only their ring is asked."""
    rings = {str(key).split(CONTROLS)[0] for key in trace.stats if CONTROLS in str(key)}
    if not all(scan and not scan.steps for scan in (smoothness_of(trace, x) for x in rings)):
        return
    names = [series.estimator + OWN_CONTROLS]
    for key in map(str, trace.stats):
        if CONTROLS in key and (lines is None or key.startswith(lines.ring + CONTROLS)):
            anchors = key.replace(CONTROLS, ANCHORS)
            if anchors not in trace.stats or _stay(trace.statistic(anchors)):
                names.append(key)
    columns = [pair for name in names if (pair := _read(trace, name, lines)) is not None]
    no_shift = np.zeros((2, 1, 1, 1))
    mapped = [x for x in trace.stems(ANCHOR) if lines is None or x == lines.ring]
    shared = _read(trace, mapped[0] + MAPPED, lines) if len(mapped) == 1 else None
    if shared is None or not is_mapping_sound(trace, ring := mapped[0]):
        if columns:
            yield Controls(np.concatenate(columns, axis=-1), no_shift, mismatch_of(trace), 0)
        return
    n_modes = max(shared[0, ..., :2].sum(axis=-1).var() / 2, 1.0)
    mismatch = mismatch_of(trace)
    if jumps := jumps_of(trace, ring):
        whole = shared[..., :2].copy()
        whole[0] += jumps.terms
        yield Controls(whole, no_shift, jumps.unseen, n_modes)
        mismatch = min(mismatch or np.inf, np.hypot(jumps.seen, jumps.unseen))
    elif ring + JUMPS in trace.stats and not mismatch:
        return
    own = None if series.is_heat_capacity else _read(trace, series.estimator + MAPPED, lines)
    if own is not None and own.shape[-1] == series.values[0, 0].size and trace.signs is None:
        columns += [own] * (own.shape[-1] <= _MOST_FITTED)
        yield Controls(np.concatenate([*columns, shared], axis=-1), own, mismatch, 1)
    else:
        yield Controls(np.concatenate([*columns, shared], axis=-1), no_shift, mismatch, n_modes)


def is_mapping_sound(trace: Trace, ring: str) -> bool:
    """Tell whether no scan has found a step in a ring's potential, and no chain has drifted."""
    if ring + SCAN in trace.stats and ((scan := smoothness_of(trace, ring)) is None or scan.steps):
        return False
    if ring + ANCHOR not in trace.stats:
        return True
    anchors = trace.statistic(ring + ANCHOR)
    if anchors is None or not anchors.any():
        return False
    return _stay(anchors[anchors.any(axis=(1, 2))])


def _read(trace: Trace, name: str, lines: LineAverages | None) -> np.ndarray | None:
    """Give control variates with their signs, at the draws and on their lines, if whole."""
    at_draws = trace.statistic(name)
    on_lines = trace.statistic(on_line(name)) if lines else at_draws
    if at_draws is None or on_lines is None:
        return None
    signs = np.ones((1, 1)) if trace.level_signs is None else trace.level_signs
    both = np.stack([at_draws, on_lines]) * signs[..., None]
    if lines:
        both[1, lines.has_line] *= lines.flips[:, None]
    return both


def _stay(anchors: np.ndarray | None) -> bool:
    if anchors is None:
        return False
    by_chain = anchors.astype(np.float64).transpose(1, 0, 2)[None]
    return bool(np.all(effective_size(by_chain) >= _SMALLEST_ANCHOR_ESS))
