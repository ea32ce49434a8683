"""Walls, ledges, bumps and dips that are smooth on paper, but too thin for the draws to resolve.

Control variates, the virial and the bead error all rest on forces that the draws would seldom feel.
So the potential is scanned along lines through sampled beads, once warm-up is over.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler import _names
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.calculators import CalculatorTrial
from pimc_sampler.diagnostics.rare_regions.sites import blocks_of, bulk_of
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.sample import WarmupSample
from pimc_sampler.diagnostics.scan import Scope, scan
from pimc_sampler.graphs.point_functions import OutOfDomain
from pimc_sampler.ring.surveys import bias_at_points
from pimc_sampler.ring.variables import foreign_densities
from pimc_sampler.sampler.chain import Probe
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup

SCAN = _names.AUXILIARY + "scan"
# A step below the tolerance could shift an average by about that share of its spread, which a
# million draws do not resolve. A calculator has fewer draws, and is kept from wild geometries.
_FINE = Scope(reach=1e3, rise=25.0, tolerance=1e-6, halvings=14)
_COARSE = Scope(reach=5.5, rise=12.0, tolerance=1e-4, halvings=5)
_LINES_A_COORDINATE = 8
_MOST_LINES = 48
# Where points are dear, the scan takes about this share of the forces that warm-up took.
_BUDGET = 0.08
_POINTS_A_LINE = 50
# Noise in a calculator's energy stays below so many of its standard deviations.
_NOISE = 6.0
_MOST_VALUES = 20_000


class Smoothness(NamedTuple):
    """The steps and the roughness that a `Scan` has found in a potential."""

    steps: float
    roughness: float


class ThinFeatures(Recorder):
    name = "thin_features"
    _SAVED = ("found",)

    def __init__(self, setup: Setup) -> None:
        model = setup.model
        ring = setup.ring
        self._springs = setup.target.springs
        self._sample = setup.find(WarmupSample)
        self._trial = setup.find(CalculatorTrial)
        self._plan = setup.plan
        # One bead's potential is N times cheaper than the ring's, but must be all that acts on it.
        self._ring = ring if ring and not foreign_densities(model, setup.q) else None
        # A term on the centroid takes the beads where the potential alone would not.
        self._bias = None
        if self._ring and setup.centroid_terms:
            with model:
                self._bias = bias_at_points(self._ring, setup.centroid_terms)
            self._ring = ring if self._bias else None
        self._surveyor = None
        if self._ring and not self._ring.forces.is_external:
            self._surveyor = setup.surveyor
            self._ring = ring if self._surveyor.function else None
        self._statistic = setup.q.name + SCAN
        self.blanks = {self._statistic: np.full(2, np.nan, np.float32)}
        self.reset()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        """A scan is needless where the graph already shows a discontinuity or a cutoff."""
        ring = setup.ring
        if ring is None or ring.forces.is_external:
            return ring is not None or setup.target.is_continuous
        with setup.model:
            return ring.forces.is_smooth(cutoffs=False)

    def reset(self) -> None:
        self.found = self.blanks[self._statistic]

    @property
    def has_steps(self) -> bool:
        return bool(self.found[0] > 0)

    def wants_single_draws(self, tuning: bool) -> bool:
        return not tuning and math.isnan(self.found[0])

    def end_warmup(self, geometry: Geometry) -> None:
        self._geometry = geometry

    def record(self, block: Block) -> None:
        if self._sample and self._sample.is_complete:
            if math.isnan(self.found[0]):
                self.found = np.array(self._scan(block, self._sample), np.float32)
            block.constants[self._statistic] = self.found

    def _scan(self, block: Block, sample: WarmupSample) -> Smoothness:
        """Scan the potential along lines through sampled beads, at the block's only draw."""
        springs = self._springs
        beads = block.beads[0]
        count = min(_LINES_A_COORDINATE * springs.mass.size, _MOST_LINES)
        points_a_gradient = springs.n_beads if self._ring else 1
        if self._plan.saves_calls or self._plan.has_many_atoms:
            points = _BUDGET * block.first * 2 * points_a_gradient
            count = int(np.clip(points // _POINTS_A_LINE, 1, count))
        origins, directions, warmth = self._lines(sample, self._geometry, count)
        links = (2 * directions**2 @ springs.link_stiffness.ravel()) ** -0.5

        def on_lines(lines: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = origins[lines] + places[:, None] * directions[lines]
            along = directions[lines]
            batches = np.array_split(points, -(-points.size // max(_MOST_VALUES, beads.size)))
            found = [self._at(x.reshape(-1, *springs.bead_shape), block) for x in batches]
            energies, gradients = (np.concatenate(x) for x in zip(*found, strict=True))
            return energies, np.sum(gradients.reshape(along.shape) * along, axis=1)

        def bias(lines: np.ndarray, places: np.ndarray) -> Any:
            if not (self._ring and self._bias and len(lines)):
                return 0.0
            points = origins[lines] + places[:, None] * directions[lines]
            return self._bias(points.reshape(-1, *springs.bead_shape))[0]

        noise = _NOISE * springs.beta * self._trial.noise if self._trial else 0.0
        scope = _COARSE if self._plan.saves_calls else _FINE
        # Beyond half a period, a line would only meet the same ground with a coarser spacing.
        turns = np.max(abs(directions) / self._geometry.period, axis=1)
        scope = scope._replace(reach=np.minimum(scope.reach, 0.5 / (turns + 1e-100)))
        result = scan(on_lines, warmth, links, springs.n_beads, scope, noise, bias)
        block.charge(0, -(-result.n_points // points_a_gradient))
        return Smoothness(result.steps, result.roughness)

    def _lines(
        self, sample: WarmupSample, geometry: Geometry, count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sampled beads, directions of one standard deviation, and a bead's energy in kT."""
        springs = self._springs
        rng = np.random.default_rng(0)
        blocks = blocks_of(self._springs)
        internal = np.mean((sample.beads - sample.centroids) ** 2, axis=0)
        directions = np.zeros((count, springs.mass.size))
        warmth = np.empty(count)
        roots: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for line, number in enumerate(np.resize(rng.permutation(len(blocks)), count).tolist()):
            block = blocks[number]
            if number not in roots:
                # An atom's neighbours confine it more closely than its travels show.
                curvatures = springs.beta * springs.mass.ravel() * geometry.alpha
                classical = np.diag(1 / curvatures[block])
                if len(blocks) == 1 or springs.mass.ndim != 2:
                    classical = bulk_of(sample.centroids[:, block], geometry.period[block])[1]
                roots[number] = classical, np.linalg.cholesky(classical + np.diag(internal[block]))
            classical, root = roots[number]
            unit = rng.standard_normal(len(block))
            directions[line, block] = way = root @ unit / np.linalg.norm(unit)
            warmth[line] = way @ np.linalg.solve(classical, way)
        origins = sample.beads[rng.integers(len(sample.beads), size=count)]
        return origins, directions, np.clip(warmth, 1.0, springs.n_beads)

    def _at(self, points: np.ndarray, block: Block) -> tuple[Any, Any]:
        """The energies in kT, and their gradients."""
        beta = self._springs.beta
        if self._ring is None:
            return _with_centroid_at(points, block.probe_at(0))
        if self._surveyor and self._surveyor.function:
            try:
                energies, gradients = self._surveyor.function(points, beta)
            except OutOfDomain:
                return np.full(len(points), np.nan), np.full(points.shape, np.nan)
            return beta * energies, beta * gradients
        energies, forces = self._ring.forces.calculate(self._ring.path.positions(points))
        return beta * energies, -beta * forces[:, self._ring.path.free]


class JumpScan(ThinFeatures):
    """A scan that also measures the jumps that a graph may have, for trajectories' sake."""

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return super().suits(setup) or not setup.is_smooth


def _with_centroid_at(points: np.ndarray, probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    """The action of the probe's ring, shifted as a whole, and its gradient."""
    energies = np.full(len(points), np.nan)
    gradients = np.full(points.shape, np.nan)
    shape = probe.beads - probe.beads.mean(axis=0)
    for index, point in enumerate(points):
        with contextlib.suppress(Exception):  # a user's function may have a limited domain
            if probe.logp_at(shape + point) > -np.inf:
                force = probe.force[0].reshape(point.shape) * len(shape) ** 0.5
                energies[index] = -probe.rest_logp
                gradients[index] = -force
    return energies, gradients


def smoothness_of(trace: Trace, ring: str) -> Smoothness | None:
    """The worst that any chain found. None if some chain made no scan."""
    if ring + SCAN not in trace.stats:
        return None
    found = np.fmax.reduce(trace.stats[ring + SCAN].values, axis=1).max(axis=0)
    return Smoothness(*map(float, found)) if np.isfinite(found).all() else None
