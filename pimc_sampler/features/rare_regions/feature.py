"""Casting rays while the chain samples, and widening errors by what they find."""

import math
from dataclasses import replace

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage, plain_number
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.compiled.outputs import AuxiliaryOutputs
from pimc_sampler.dynamics.warmup import Warmup, has_many_atoms
from pimc_sampler.features.base import Draw, Feature, Finding, Series, Setup
from pimc_sampler.features.rare_regions import kernels
from pimc_sampler.features.rare_regions.estimators import casts_rays, estimators_on_rays
from pimc_sampler.features.rare_regions.rays import AT_RAY, RAY, missed_variance, rays_of
from pimc_sampler.features.rare_regions.sites import site_table
from pimc_sampler.features.sample import WarmupSample
from pimc_sampler.features.wells import Wells
from pimc_sampler.model.variables import rings_in

# What rays may add to the gradients of sampling, for cheap forces and for a calculator's.
_BUDGET, _COSTLY_BUDGET = 0.3, 0.08
# In standard deviations. A ray that gets this far has left the system. A calculator is not asked
# about wild geometries, and with find_wells=False other wells are not wanted, so those stop sooner.
_REACH, _NEAR = 1e4, 5.5
_MOST_PIVOTS = 64
# So often, a draw stands in for its own ray. That shows whether its estimator was changed later.
_CHECK_EVERY = 127
# Multiples of these fill the unit cube evenly. They are powers of the root of x⁴ = x + 1.
_STEPS = (0.8191725133961644, 0.6710436067037892, 0.5497004779019702)
# As for a well, a region is warned of if the draws miss this share of the weight.
_LARGE_SHARE = 0.02


class RareRegions(Feature):
    name, can_join_late = "rare_regions", True
    _SAVED = ("n_rays", "credit", "valleys")

    def __init__(self, setup: Setup) -> None:
        self._springs, self._features = setup.target.springs, setup.features
        self._sample, self._wells = setup.find(WarmupSample), setup.find(Wells)
        self._target, self._statistic = setup.target, setup.q.name + RAY
        is_costly = any(ring.forces.costly for ring in rings_in(setup.model))
        self._budget = _COSTLY_BUDGET if is_costly else _BUDGET
        self._limit = _NEAR if is_costly or not setup.options["find_wells"] else math.inf
        self._stride = -(-self._springs.n_beads // _MOST_PIVOTS)
        self._squares = self._springs.eigenvalues.ravel().copy()
        self._work = np.zeros((kernels.N_WORK, kernels.MOST_POINTS))
        self._inner, self._outer = np.zeros(3, np.float32), np.array([1, 0, 0], np.float32)
        self._seldom = AuxiliaryOutputs(setup.model, setup.q, setup.target, native=False)
        self._places = {
            name + AT_RAY + setup.q.name: (outputs, outputs.add([graph], size))
            for name, outputs, graph, size in estimators_on_rays(setup, self._seldom)
        }
        self._seldom.compile()
        self._outputs = setup.outputs
        self.blanks = {key: np.zeros(x.stop - x.start) for key, (_, x) in self._places.items()}
        self.blanks[self._statistic] = self._inner
        self.reset()
        self._load()

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        return casts_rays(setup)

    def _load(self) -> None:
        """Compile the kernels now, so that forked workers inherit them."""
        table, line, idle = np.zeros((2, 2)), np.zeros(1), np.zeros(2, dtype=np.int64)
        sites = np.zeros((1, 1, 1))
        kernels.share(table, idle, sites, table, 1, 0, 0)
        kernels.follow(table, idle, line, table, sites, line, table, 1, 0, 0, 0.0, 0.0, 0.0)

    def reset(self) -> None:
        self.n_rays, self.credit, self.valleys = 0, 0.0, np.zeros((0, self._springs.mass.size))

    def begin(self, draw: Draw, bead: np.ndarray, rest_logp: float) -> None:
        if self._wells:
            self.valleys = np.reshape(self._wells.valleys, (-1, self._springs.mass.size))

    def end_warmup(self, warmup: Warmup) -> None:
        self._sites: np.ndarray | None = None

    def _find_sites(self, sample: WarmupSample, warmup: Warmup) -> np.ndarray:
        geometry, springs = warmup.geometry, self._springs
        if geometry.unbound and has_many_atoms(springs):  # their neighbours change
            return np.zeros((0, 2, kernels.N_COLUMNS))
        sites = site_table(
            springs, geometry.period, sample.centroids, sample.beads, geometry.unbound,
            list(self.valleys),
        )  # fmt: skip
        self._choices = np.argwhere(np.isfinite(sites[:, :, kernels.THRESHOLD])).tolist()
        return sites

    def after(self, draw: Draw) -> None:
        if draw.tuning or not (self._sample and self._sample.is_complete):
            return
        if self._sites is None:
            self._sites = self._find_sites(self._sample, draw.warmup)
        if not len(self._sites):
            return
        rows, setup = draw.chain.tables[:2]
        is_outer = kernels.share(rows, setup, self._sites, self._work, self._stride, -1, -1)
        draw.stats[self._statistic] = self._outer if is_outer else self._inner
        calls = 1 if self._target.has_surrogate else draw.plan.n_steps
        self.credit += self._budget * calls * draw.plan.n_trajectories
        if draw.number % _CHECK_EVERY == 0:
            if self._record_estimators(draw):
                draw.stats[self._statistic] = np.array([is_outer, -1, 0], np.float32)
        elif self.credit > 0:
            saved = draw.chain.save()
            try:
                weight = self._cast_ray(draw)
            finally:
                draw.chain.restore(saved)
            draw.stats[self._statistic] = np.array([is_outer, 1, weight], np.float32)

    def _cast_ray(self, draw: Draw) -> float:
        """Record its point. Returns its weight, over the chance of its site and its pivot."""
        self.n_rays += 1
        site, bead, uniform = [self.n_rays * step % 1 for step in _STEPS]
        own, at_bead = self._choices[int(site * len(self._choices))]
        n_pivots = -(-self._springs.n_beads // self._stride) if at_bead else 1
        pivot = int(bead * n_pivots) * self._stride if at_bead else -1
        weight, gradients = kernels.follow(
            *draw.chain.tables, self._sites, self._squares, self._work, self._stride, own, pivot,
            _REACH, self._limit, uniform,
        )  # fmt: skip
        self._target.raise_interrupt()
        self.credit -= max(gradients, 1)
        draw.gradients += gradients
        if not (weight > 0 and self._record_estimators(draw)):
            return 0.0
        for feature in self._features:
            feature.at_ray(draw)
        return weight * len(self._choices) * n_pivots

    def _record_estimators(self, draw: Draw) -> bool:
        """Where the chain stands. Returns whether all have a value there."""
        self._seldom.follow(draw.point or {}, afresh=True)
        if not (self._outputs.evaluate(draw.chain) and self._seldom.evaluate(draw.chain)):
            return False
        found = {key: x.results[place].copy() for key, (x, place) in self._places.items()}
        if not all(math.isfinite(values.sum()) for values in found.values()):
            return False
        draw.stats |= found
        return True

    @classmethod
    def refine(cls, trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
        """Widens the plain mean's error. Control variates have asked the rays themselves."""
        missed = missed_variance(trace, series, average)
        missed = np.where(series.is_heat_capacity | (np.asarray(average.gain) == 1), missed, 0.0)
        if not missed.any():
            return average
        return replace(average, mcse=plain_number(np.sqrt(np.square(average.mcse) + missed)))

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        if (rays := rays_of(trace, series.estimator)) is None:
            return []
        share, seen = rays.weights.mean(), rays.is_outer.mean()
        noise = rays.weights.std() / np.sqrt(len(rays.weights))
        if not share - 3 * noise > 2 * seen + _LARGE_SHARE:
            return []
        text = (
            f"A region far from where {rays.ring!r} was sampled, such as a shelf or another well, "
            f"holds {share - seen:.0%} or more of the weight, and the draws have missed it. Raise "
            "tune and draws, or use PMMLangevin(replicas=8)."
        )
        return [Finding(text)]
