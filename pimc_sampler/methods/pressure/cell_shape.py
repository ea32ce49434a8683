"""Whether the barostat suits the system: a solid needs its shape free, and a liquid has none."""

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler._saved import State
from pimc_sampler.analysis.estimates import estimate, standard_error
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.bonds import Molecules, near_pairs, possible_bonds, separations
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding, Severity
from pimc_sampler.diagnostics.dissociation import DISTORTION, nears_its_limit
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.estimators.bulk import shear_stress
from pimc_sampler.ring.variables import ring_of
from pimc_sampler.sampler.outputs import AuxiliaryOutputs
from pimc_sampler.sampler.setup import Setup

# Statistics, after a ring's name: how far its molecules have gone, in their mean spacing, and the
# stress that is not isotropic.
_TRAVEL = _names.AUXILIARY + "travel"
_SHEAR = _names.AUXILIARY + "shear"
_LOOK_EVERY = 10
_MOST_STRESSES = 200
_FEWEST_STRESSES = 16


class CellWatch(Recorder):
    name = "cell_shape"
    serves_unadjusted = True
    _SAVED = ("sites", "travel", "n_stresses")

    def __init__(self, setup: Setup) -> None:
        self._name = setup.q.name
        self._ring = ring_of(setup.q)
        assert self._ring.cell is not None
        self._cell = self._ring.cell
        self._masses = self._ring.springs.mass[:, 0]
        self.blanks = {self._name + _TRAVEL: np.float32(np.nan)}
        if self._ring.n_shape_numbers:
            self.blanks[self._name + DISTORTION] = np.float32(np.nan)
        else:
            self.blanks[self._name + _SHEAR] = np.full(self._cell.start.size, np.nan)
            self._seldom = AuxiliaryOutputs(setup.model, setup.q, setup.target, native=False)
            with setup.model:
                self._seldom.add([shear_stress(setup.q)], self._cell.start.size)
            self._seldom.compile()
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        ring = setup.ring
        return ring is not None and ring.pressure is not None and ring.springs.bead_shape[1] > 1

    def reset(self) -> None:
        # The centroids at the end of warm-up.
        self.sites = np.zeros(0)
        self.travel = 0.0
        self.n_stresses = 0
        self._molecules: Molecules | None = None

    def restore(self, saved: State) -> None:
        super().restore(saved)
        self._molecules = None

    def record(self, block: Block) -> None:
        for index in [] if block.tuning else block.every(_LOOK_EVERY):
            self._look(block, index)

    def _look(self, block: Block, index: int) -> None:
        centroids = block.beads[index].mean(axis=0)
        self.sites = self.sites if self.sites.size else centroids
        if self.travel < thresholds.FLOWING:
            self.travel = self._least_travel(centroids)
        block.column(self._name + _TRAVEL)[index] = self.travel
        if self._ring.n_shape_numbers:
            cell = self._cell.at(0.0, block.point[self._name + _names.CELL_SHAPE])
            block.column(self._name + DISTORTION)[index] = cell.distortion
        elif self.travel < thresholds.FLOWING and self.n_stresses < _MOST_STRESSES:
            self._seldom.follow(block.point, afresh=True)
            (stress,) = self._seldom.at(block.probe_at(index))
            block.column(self._name + _SHEAR)[index] = stress
            block.charge(index, 1)
            self.n_stresses += 1

    def _least_travel(self, centroids: np.ndarray) -> float:
        """Give the slowest element's median travel, so that mobile ions make no solid a liquid."""
        # Each atom counts by its molecule's centre, since molecules may turn in a crystal.
        if self._molecules is None:
            pairs = near_pairs(self.sites, self._cell.start)
            lengths = np.linalg.norm(separations(self.sites, pairs), axis=1)
            bonds = [*possible_bonds(pairs, lengths, len(self.sites)), np.arange(0)][0]
            self._molecules = Molecules(pairs[bonds], self._masses)
        before, now = (x - self._molecules.offsets(x) for x in (self.sites, centroids))
        gone = np.linalg.norm(now - before - np.mean(now - before, axis=0), axis=1)
        spacing = (self._cell.start_volume / self._molecules.count) ** (1 / len(self._cell.start))
        return float(min(np.median(gone[self._masses == x]) for x in set(self._masses)) / spacing)


class CellShape(Check):
    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        findings = [_about_free_shape(trace, name) for name in trace.stems(DISTORTION)]
        findings += [_about_held_shape(trace, name) for name in trace.stems(_SHEAR)]
        return [finding for finding in findings if finding]


def is_held_strained(trace: Trace) -> bool:
    """Tell whether a cell of fixed shape keeps a solid from the pressure's own stress."""
    return any(_about_held_shape(trace, name) for name in trace.stems(_SHEAR))


def _flows(trace: Trace, name: str) -> bool:
    return bool(np.any(trace.stats[name + _TRAVEL].values >= thresholds.FLOWING))


def _about_free_shape(trace: Trace, name: str) -> Finding | None:
    reason = "A liquid has no shape of its own, so its cell would flatten without end."
    remedy = 'Use barostat="isotropic"'
    if _flows(trace, name):
        return Finding(
            f"The atoms of {name!r} flow as a liquid's do. {reason} {remedy}.", Severity.FATAL
        )
    if nears_its_limit(trace, name):
        return Finding(
            f"The cell of {name!r} has nearly doubled or halved along one axis, which is the most "
            f"that it can. {reason} {remedy}, or for a solid start nearer to its own cell.",
            Severity.FATAL,
        )
    if name + _names.CELL_SHAPE in trace.posterior and trace.n_draws >= thresholds.FEWEST_DRAWS:
        r_hat = np.max(estimate(name, trace.values(name + _names.CELL_SHAPE)).r_hat)
        if r_hat > thresholds.LARGEST_R_HAT_OF_CELL:
            return Finding(
                f"The shape of the cell of {name!r} has not settled (R-hat {r_hat:.2f}). {reason} "
                f"{remedy}, or for a solid raise tune and draws."
            )
    return None


def _about_held_shape(trace: Trace, name: str) -> Finding | None:
    rings = [ring for ring in trace.rings if ring.name == name]
    if _flows(trace, name) or not rings or name + _names.LOG_VOLUME not in trace.posterior:
        return None
    rows = trace.stats[name + _SHEAR].values
    stresses = rows[np.isfinite(rows).all(axis=-1)]
    if len(stresses) < _FEWEST_STRESSES:
        return None
    log_volume = trace.values(name + _names.LOG_VOLUME)
    n_axes = rings[0].springs.bead_shape[1]
    compliance = rings[0].springs.beta * np.exp(log_volume.mean()) * log_volume.var()
    values, axes = np.linalg.eigh(stresses.mean(axis=0).reshape(n_axes, n_axes))
    axis = axes[:, np.argmax(abs(values))]
    along = stresses @ np.outer(axis, axis).ravel()
    size = abs(along.mean())
    error = standard_error(along[None])
    if not (
        size > thresholds.SURELY_AMONG_MANY * error
        and (size - error) * compliance > thresholds.LARGEST_SHEAR
    ):
        return None
    text = (
        f"The stress in {name!r} is far from isotropic: along one axis it is {size:.2g} ± "
        f"{error:.1g} from the pressure, or {size * compliance:.1%} of the bulk modulus. The cell "
        'keeps its shape, and so holds the solid strained. Use barostat="flexible".'
    )
    return Finding(text, Severity.REMARK)
