"""A molecule that comes apart, a particle that leaves its well, and a box that runs away.

Each has no equilibrium, so its averages drift for ever towards those of free fragments.
"""

import contextlib

import numpy as np

from pimc_sampler import _names
from pimc_sampler._saved import State
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.bonds import fragments
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.periodic import MOST_DISTORTION
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.sampler.start import Start
from pimc_sampler.sampler.transforms import STAGING
from pimc_sampler.thresholds import FREE_FRAGMENT, RUNAWAY_VOLUME

_APART = _names.AUXILIARY + "came_apart"
# After a ring's name: how distorted its cell is. `methods.pressure` records it.
DISTORTION = _names.AUXILIARY + "distortion"
_LOOK_EVERY = 25
# A fragment is looked at once it is this many times further from the rest than any atom was at the
# start. It is free if its energy stays within FREE_FRAGMENT these many times further out.
# A calculator may not cope with as much room.
_GAP = 2.0
_FURTHER = (30.0, 1e4)
_FURTHER_SAVING_CALLS = (3.0, 30.0)


class FragmentWatch(Recorder):
    name = "dissociation"
    serves_unadjusted = True
    _SAVED = ("n_looks", "is_apart", "first_centroid")

    def __init__(self, setup: Setup) -> None:
        assert setup.ring is not None
        self._ring = setup.ring
        self._statistic = setup.q.name + _APART
        self._further = _FURTHER_SAVING_CALLS if setup.ring.plan.saves_calls else _FURTHER
        self.blanks = {self._statistic: np.bool_(False)}
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        ring = setup.ring
        return bool(ring and not (ring.cell or ring.path.parity or ring.path.period is not None))

    def reset(self) -> None:
        self.n_looks = 0
        self.is_apart = False
        self.first_centroid = self._ring.first_bead
        self._widest_gap: float | None = None

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._widest_gap = None

    def begin(self, origin: Start, probe: Probe) -> None:
        self.first_centroid = origin.bead

    def record(self, block: Block) -> None:
        block.constants[self._statistic] = np.bool_(self.is_apart)
        for index in range(-(self.n_looks + 1) % _LOOK_EVERY, block.size, _LOOK_EVERY):
            if not self.is_apart:
                self.is_apart = self._has_come_apart(probe := block.probe_at(index))
                block.charge(index, probe.n_gradients)
                block.column(self._statistic)[index:] = self.is_apart
        self.n_looks += block.size

    def _has_come_apart(self, probe: Probe) -> bool:
        """Whether a fragment is far off and free, which was not free at the start."""
        beads = probe.beads.copy()
        logp = probe.rest_logp
        centroid = beads.mean(axis=0)
        if (way := self._way_out(centroid)) is None:
            return False
        # The first of the staging coordinates moves all beads, and the centroid's mode 1/√N as far.
        is_staged = probe.density.transform.kind == STAGING
        force = probe.force[0] * (1.0 if is_staged else len(beads) ** 0.5)
        if abs(force @ way.ravel()) > 3 * FREE_FRAGMENT:
            return False

        def rise(start: np.ndarray, factor: float, logp: float) -> float:
            is_finite = probe.logp_at(start + factor * way) > -np.inf
            return abs(probe.rest_logp - logp) if is_finite else np.inf

        # A function or a calculator that fails out there has a limited domain, which confines.
        with contextlib.suppress(Exception):
            if all(rise(beads, factor, logp) < FREE_FRAGMENT for factor in self._further):
                probe.logp_at(start := np.broadcast_to(self.first_centroid, beads.shape))
                return rise(start, self._further[-1], probe.rest_logp) > FREE_FRAGMENT
        return False

    def _way_out(self, centroid: np.ndarray) -> np.ndarray | None:
        """The shift that doubles the distance of the farthest fragment, if it is far."""
        way = np.zeros(centroid.shape)
        start = self.first_centroid
        wavelength = self._ring.springs.wavelength
        if centroid.ndim == 2 and len(centroid) > 1 and self._ring.path.frame is None:
            if self._widest_gap is None:
                self._widest_gap = _GAP * fragments(start)[0] + wavelength.max()
            # A small molecule that is whole shows that without a tree.
            if np.max(np.sum((centroid - centroid[0]) ** 2, axis=1)) < self._widest_gap**2:
                return None
            gap, is_first = fragments(centroid)
            if gap < self._widest_gap:
                return None
            if not is_first.all():
                way[is_first] = centroid[is_first].mean(axis=0) - centroid[~is_first].mean(axis=0)
            return way
        gone = np.ravel((centroid - start) / wavelength)
        farthest = np.argmax(abs(gone))
        way.flat[farthest] = np.ravel(centroid - start)[farthest]
        return way if abs(gone[farthest]) > _GAP else None


class Dissociation(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        texts = [
            f"The system {name!r} came apart: an atom or a fragment dissociated, and nothing "
            "brings it back, so the averages are not those of the bound system. Confine it with a "
            "restraint in the potential, such as k * pt.maximum(r - r_max, 0) ** 2, or in a box, "
            "or lower the temperature."
            for name in trace.stems(_APART)
            if trace.stats[name + _APART].values.any()
        ]
        texts += [
            f"The box of {name!r} runs away: at pressure={pressure:g} the system cannot bear the "
            "tension, and its volume grows without limit. Raise the pressure, or lower the "
            "temperature, or hold the volume constant."
            for name, pressure in runaway_boxes(trace).items()
        ]
        return [Finding(text, Severity.FATAL) for text in texts]


def runaway_boxes(trace: Trace) -> dict[str, float]:
    """List the rings whose boxes grow without limit, with their pressures. A positive one holds."""
    found = {}
    for name in (x for x in trace.ring_names if x + _names.LOG_VOLUME in trace.posterior):
        pressure, start = (trace.constant(name + x) for x in (_names.PRESSURE_DATA, _names.BOX))
        largest = trace.values(name + _names.LOG_VOLUME).max()
        has_grown = start is not None and largest > np.log(RUNAWAY_VOLUME * start)
        # A cell whose shape is free tears along one axis, until the limit on its shape holds it.
        if (pressure <= 0 and has_grown) or (pressure < 0 and nears_its_limit(trace, name)):
            found[name] = float(pressure)
    return found


def nears_its_limit(trace: Trace, name: str) -> bool:
    """Whether a ring's cell came so close to the limit on its shape that this may have held it."""
    found = trace.stats[name + DISTORTION].values if name + DISTORTION in trace.stats else 0.0
    return bool(np.any(found > MOST_DISTORTION / 2))
