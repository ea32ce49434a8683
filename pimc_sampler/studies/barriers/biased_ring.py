"""A copy of the user's model, with the bias in it."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from scipy.optimize import minimize

from pimc_sampler import _calls, _checks
from pimc_sampler.graphs.bead_functions import BeadFunction
from pimc_sampler.graphs.continuity import is_continuous
from pimc_sampler.graphs.point_functions import PointFunction, is_random
from pimc_sampler.methods.restraints.coordinate import Coordinate
from pimc_sampler.ring.registration import register
from pimc_sampler.ring.variables import BeadsRV, foreign_densities, is_drawn_by, ring_of
from pimc_sampler.runs import pools
from pimc_sampler.runs.job import complete_step
from pimc_sampler.steps.pmm_langevin import PMMLangevin
from pimc_sampler.studies.barriers.bias import Flattener
from pimc_sampler.studies.barriers.flattening import Flattening
from pimc_sampler.studies.barriers.grid import SplineGrid
from pimc_sampler.studies.barriers.step import BiasedLangevin

_TRIES = 4
# In thermal wavelengths: the longest interval.
_LONGEST = 1e5
# In cells: how far a profile stays from the limit of its coordinate's range.
_CLEARANCE = 2.0
# An angle that jumps in a way that cannot be read off its graph is known by these intervals.
_TURNS = (2 * np.pi, 360.0)


class BiasedRing:
    """`step` moves the ring, and `steps` the whole model."""

    def __init__(
        self,
        q: pt.TensorVariable,
        model: pm.Model | None,
        f: BeadFunction,
        interval: Any,
        period: float | None,
    ) -> None:
        self.ring = ring = ring_of(q)
        self.name = q.name
        low, high = ends_of(interval)
        with pools.COMPILING, clone_model(model.root) if model else pm.Model(model=None) as copy:
            q = copy[q.name] if model else register(q.name, ring)
            self.model = copy
            self.coordinate = _coordinate(f, q, high - low, period)
            self.grid = SplineGrid(low, high, self.coordinate.period)
            self._values = PointFunction(self.coordinate.graph(), None)
            self.coordinate.require_finite_start()
            self._require_in_range()
            self.grid = SplineGrid(
                self._short_of(low, -1), self._short_of(high, 1), self.grid.period
            )
            self.stops_short = (self.grid.low, self.grid.high) != (low, high)
            is_plain = ring.path.bounds is None and ring.forces.is_smooth(cutoffs=False)
            others = [copy[x] for x in foreign_densities(copy, q)]
            self.is_smooth = is_plain and all(is_continuous(x, q) for x in others)
            self.flattener = Flattener(q, self.coordinate, self.grid)
            self.flattener.add_estimators(q)
            self.start = copy.initial_point(0)

    @cached_property
    def _steps(self) -> tuple[BiasedLangevin, Any]:
        """The step methods, which are made only once they are needed, since that takes calls."""
        with pools.COMPILING, self.model:
            return self.new_steps(BiasedLangevin)

    @property
    def step(self) -> BiasedLangevin:
        return self._steps[0]

    @property
    def steps(self) -> Any:
        return self._steps[1]

    def new_steps(self, kind: type[BiasedLangevin]) -> tuple[BiasedLangevin, Any]:
        model = self.model
        q = model[self.name]
        others = [x for x in model.free_RVs if is_drawn_by(x, BeadsRV) and x is not q]
        steps = [kind([q], model=model), *(PMMLangevin([x], model=model) for x in others)]
        return steps[0], complete_step(steps, model)[0]

    @property
    def identity(self) -> dict[str, np.ndarray]:
        """The numbers that a stored bias must agree with. Its runs check all the rest."""
        springs = self.ring.springs
        return {
            "interval": np.array([self.grid.low, self.grid.high]),
            "n_beads": np.array(springs.n_beads),
            "temperature": np.array(springs.beta),
            "mass": springs.mass,
            "f": self.values_at(self.coordinate.near_start(_TRIES))[0],
        }

    def values_at(self, centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the coordinate's values and gradients at these centroids, in the starting cell."""
        with np.errstate(all="ignore"):
            return self._values(centroids)

    def energies_at(self, beads: np.ndarray) -> np.ndarray:
        """Give single beads' energies in kT, or zeros if those depend on a model's variable."""
        ring = self.ring
        if ring.forces.is_external:
            return ring.springs.beta * ring.forces.calculate(ring.path.positions(beads))[0]
        with self.model:
            function = ring.forces.at_points(ring.path.period)
        _calls.spend(len(beads))
        return ring.springs.beta * function(beads)[0] if function else np.zeros(len(beads))

    def use(self, numbers: np.ndarray) -> None:
        self.flattener.numbers.set_value(numbers)

    def new_flattening(self, is_even: bool = False) -> Flattening:
        (place,), _ = self.values_at(self.start[self.name].mean(axis=0)[None])
        start = place if np.isfinite(place) else self.grid.middle
        return Flattening(self.flattener, start, is_even or not self.is_smooth)

    def _require_in_range(self) -> None:
        """Whatever the potential, and so without a single force."""
        grid = self.grid
        points = self.coordinate.near_start(_TRIES)
        values, gradients = self.values_at(points)
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            raise ValueError("f or its gradient is not finite near the ring's start. Check it.")
        if not gradients.any():
            raise ValueError(
                f"f has no slope: it is {values[0]:.4g} all around the ring's start, so no force "
                "can move it. Give a smooth function of the moving atoms, such as a sigmoid in "
                "place of a step."
            )
        if grid.high - grid.low > _LONGEST * self._wavelength(points[0]):
            raise ValueError(
                f"interval=({grid.low:g}, {grid.high:g}) is over {_LONGEST:.0e} thermal "
                "wavelengths long, which is the limit. Narrow it to the wells and the barrier "
                "between them."
            )
        if self.ring.pressure is not None or np.isfinite(grid.period):
            return
        for end in grid.low, grid.high:
            for point in points:
                if abs((nearest := self._nearest(point, end)) - end) <= grid.cell / 2:
                    break
            else:
                raise ValueError(
                    f"interval=({grid.low:g}, {grid.high:g}) cannot be reached: near the ring's "
                    f"start, no structure brings f closer to {end:g} than {nearest:.4g}. Narrow "
                    "the interval, check its unit, or start where f has more of a slope."
                )

    def _wavelength(self, point: np.ndarray) -> float:
        """Give the thermal wavelength in units of f, where f is steepest: here, or mid-interval."""
        places = np.array([point, self._descended(point, self.grid.middle)])
        gradients = self.values_at(places)[1] * self.ring.springs.wavelength
        return float(np.nanmax(np.linalg.norm(gradients.reshape(2, -1), axis=1)))

    def _short_of(self, end: float, way: int) -> float:
        """Move an end back from the limit of f's own range, as 180° is, where F is infinite."""
        grid = self.grid
        if self.ring.pressure is not None or np.isfinite(grid.period):
            return end
        beyond = end + way * _CLEARANCE * grid.cell
        reached = (self._nearest(x, beyond) for x in self.coordinate.near_start(_TRIES))
        limit = way * max(way * x for x in reached)
        is_limited = way * (beyond - limit) > grid.cell * (_CLEARANCE - 0.5)
        return limit - way * _CLEARANCE * grid.cell if is_limited else end

    def _nearest(self, point: np.ndarray, end: float) -> float:
        """The value that a descent from `point` towards `end` comes to."""
        return self.values_at(self._descended(point, end)[None])[0].item()

    def _descended(self, point: np.ndarray, end: float) -> np.ndarray:
        scale = self.ring.springs.wavelength

        def at(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.values_at((point + scale * shift.reshape(point.shape))[None])

        def miss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            (value,), (gradient,) = at(shift)
            gap = (value - end) / self.grid.cell
            return gap**2 / 2, np.ravel(gap * gradient * scale / self.grid.cell)

        options = {"gtol": 0.0, "ftol": 0.0, "maxfun": 200}
        found = minimize(miss, np.zeros(point.size), jac=True, method="L-BFGS-B", options=options)
        return point + scale * found.x.reshape(point.shape)


def ends_of(interval: Any) -> tuple[float, float]:
    ends = _checks.real_array("interval", interval)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(
            f"interval={_checks.show(interval)} is not allowed. Give two finite values of f, as "
            "(low, high)."
        )
    return float(ends[0]), float(ends[1])


def _coordinate(f: BeadFunction, q: Any, length: float, period: float | None) -> Coordinate:
    coordinate = Coordinate(f, ring_of(q), period)
    graph = coordinate.graph()
    if is_random(graph):
        raise ValueError("f depends on a model's variable. Give a function of positions alone.")
    if np.isinf(coordinate.period) and not is_continuous(graph.value, graph.bead):
        coordinate.period = next((x for x in _TURNS if abs(length / x - 1) < 1e-3), np.inf)
    if length > (1 + 1e-3) * coordinate.period:
        raise ValueError(
            f"interval is {length:g} long, but f repeats after {coordinate.period:g}. Narrow it."
        )
    return coordinate
