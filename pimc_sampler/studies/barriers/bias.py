"""The bias that flattens a profile, and the estimators by which it is taken out again."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d

from pimc_sampler import _names
from pimc_sampler.methods.restraints.coordinate import Coordinate
from pimc_sampler.ring.centroid import CentroidTerm
from pimc_sampler.ring.records import record_variable
from pimc_sampler.ring.registration import add_term
from pimc_sampler.ring.variables import action_of, ring_of
from pimc_sampler.studies.barriers.grid import N_BASIS, N_CELLS, SplineGrid

# After a ring's name. Stored studies depend on them.
BIAS = "_profile_bias"
_NUMBERS = "_profile_numbers"
PLACE = "_profile_place"
WEIGHT = "_profile_weight"
CENTROIDS = "_profile_centroids"
BEADS = "_profile_beads"
# After an estimator's name.
WEIGHTED = "_profile_weighted"
_NOT_AVERAGED = (_names.SIGN, _names.HEAT_TERMS)
# Beads that lie close in the ring tell little more than one of them.
_MOST_BEADS = 32
# In cells: the blur of a density.
_BLUR = 2.0
# In kT. A bias is uneven on purpose by up to 1.8, and one correction lowers it by at most 5.
_UNEVEN = 2.5
_MOST_CHANGE = 5.0


class Window(NamedTuple):
    """A flat floor between harmonic walls. The stiffness is in kT."""

    centre: float
    half_width: float
    stiffness: float


def walls_of(grid: SplineGrid) -> Window:
    """Put walls at the ends of the grid's margins. A ring goes about a cell into them."""
    return Window(grid.middle, (grid.end - grid.start) / 2, grid.cell**-2)


def numbers_for(grid: SplineGrid, slopes: np.ndarray, window: Window) -> np.ndarray:
    """Give the data of the `Flattener` that cancels these `slopes` of βF at the grid's nodes."""
    nodes = grid.nodes
    # Where the profile rises beyond the interval, it is left to fade out by itself.
    outward = (nodes > grid.high + grid.cell) * 1.0 - (nodes < grid.low - grid.cell)
    slopes = np.where(slopes * outward > 0, 0.0, -slopes)
    if grid.is_closed:
        slopes -= slopes.mean()
    heights = cumulative_trapezoid(slopes, nodes, initial=0.0)
    return np.concatenate([grid.in_basis(heights - heights.max()), slopes[[0, -1]], window])


def evened_out(grid: SplineGrid, numbers: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """Lower a bias where draws in it have seldom come. Give None if it is even enough."""
    shares = density_of(grid, places)
    is_inside = (grid.low <= grid.nodes) & (grid.nodes <= grid.high)
    logs = np.log(np.maximum(shares / shares[is_inside].mean().clip(1e-9), np.exp(-_MOST_CHANGE)))
    if logs[is_inside].min() > -_UNEVEN:
        return None
    logs = np.interp(grid.nodes, grid.nodes[is_inside], logs[is_inside])
    heights = grid.basis(grid.nodes) @ numbers[:N_BASIS] + logs
    return np.concatenate([grid.in_basis(heights - heights.max()), numbers[N_BASIS:]])


def density_of(grid: SplineGrid, places: np.ndarray, weights: Any = None) -> np.ndarray:
    """Give the density of `places` at the grid's nodes, blurred over a few cells."""
    sums = np.histogram(places, len(grid.nodes), (grid.start, grid.end), weights=weights)[0]
    width = _BLUR * len(grid.nodes) / N_CELLS
    return gaussian_filter1d(1.0 * sums, width, mode="wrap" if grid.is_closed else "reflect")


def with_window(numbers: np.ndarray, window: Window) -> np.ndarray:
    return np.concatenate([numbers[: -len(window)], window])


def _is_the_users(estimator: pt.TensorVariable) -> bool:
    name = estimator.name.removesuffix(_names.PRIMITIVE)
    is_hidden = _names.AUXILIARY in name or name.endswith(_NOT_AVERAGED)
    return estimator.dtype == "float64" and not is_hidden


class Flattener(CentroidTerm):
    """A spline, which goes on straight beyond its grid, and a window. Both are data."""

    # Jumps between the potential's own wells cross barriers that the coordinate does not see.
    moves_wells = False

    def __init__(self, q: pt.TensorVariable, coordinate: Coordinate, grid: SplineGrid) -> None:
        """Add the bias to the current model, where it starts out flat."""
        self.coordinate = coordinate
        self.grid = grid
        self._beta = ring_of(q).springs.beta
        self.numbers = pm.Data(q.name + _NUMBERS, np.zeros(N_BASIS + 2 + len(Window._fields)))
        add_term(q.name + BIAS, q, self)

    def place_of(self, value: Any) -> Any:
        """The coordinate's value, or its image that is nearest to the interval."""
        return self.grid.middle + self.coordinate.gap(value, self.grid.middle)

    def action_at(self, place: pt.TensorVariable) -> pt.TensorVariable:
        grid = self.grid
        last = (self.numbers[N_BASIS + index] for index in range(5))
        low_slope, high_slope, centre, half_width, stiffness = last
        inside = pt.clip(place, np.float64(grid.start), np.float64(grid.end))
        spline = pt.sum(grid.basis(inside) * pt.specify_shape(self.numbers[:N_BASIS], N_BASIS))
        beyond = pt.switch(place < inside, low_slope, high_slope) * (place - inside)
        depth = pt.maximum(abs(self.coordinate.gap(place, centre)) - half_width, 0.0)
        return spline + beyond + stiffness * depth**2 / 2

    def energy(self, centroid: pt.TensorVariable) -> Any:
        return self.action_at(self.place_of(self.coordinate.of(centroid))) / np.float64(self._beta)

    def on_beads(self, q: pt.TensorVariable, beads: pt.TensorVariable) -> pt.TensorVariable:
        """The mean of the grid's basis over the beads of a ring like `q`."""
        action = action_of(q)
        operator = action.operator(self.coordinate.of, ring_of(q).first_bead)
        values = operator.over(action.measuring_points(beads))
        count = action.path.springs.n_beads // action.stride
        places = self.place_of(values[:: max(count // _MOST_BEADS, 1)])
        means = pt.mean(self.grid.basis(places) * self.grid.holds(places)[:, None], axis=0)
        return pt.specify_shape(means, N_BASIS)

    def add_estimators(self, q: pt.TensorVariable) -> None:
        """Record the reweighted estimators as plain averages, which surrogates can then correct."""
        model = pm.modelcontext(None)
        own = [x for x in model.deterministics if _is_the_users(x)]
        place = self.place_of(self.coordinate.at(q.mean(axis=0), action_of(q).path))
        is_held = self.grid.holds(place)
        weight = pt.switch(is_held, pt.exp(self.action_at(place)), 0.0)
        record_variable(q.name + PLACE, place)
        record_variable(q.name + WEIGHT, weight)
        record_variable(q.name + CENTROIDS, self.grid.basis(place) * is_held)
        record_variable(q.name + BEADS, weight * self.on_beads(q, q))
        for estimator in own:
            record_variable(estimator.name + WEIGHTED, weight * estimator)
