"""The force along a coordinate, whose mean at each place is the slope of the profile there.

Let w be the shift of the centroid that raises the coordinate by 1, and S the action. The slope of
βF is then the mean of w · ∇S - div w (den Otter, J. Chem. Phys. 112, 7283). For a field v that
leaves the coordinate as it is, div v - v · ∇S has a mean of zero at each place. Those are the
control variates: fields that change the ring's shape, and shifts across the coordinate.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from pimc_sampler import _names
from pimc_sampler.diagnostics.bead_error import stands_alone
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.graphs.numbers import number
from pimc_sampler.ring.actions.base import Recipe
from pimc_sampler.ring.variables import action_of, added_terms, variables_of
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import to_modes, wave_numbers
from pimc_sampler.studies.barriers.bias import Flattener
from pimc_sampler.studies.barriers.grid import N_BASIS

# Statistics, after a ring's name.
MEAN_FORCE = _names.AUXILIARY + "mean_force"
SHIFTED_BEADS = _names.AUXILIARY + "shifted_beads"
# The ring's shape is changed in each of these bands of wave numbers, by each of these powers of
# the beads' distances from the centroid.
_BANDS = ((1, 1), (2, 2), (3, np.inf))
_POWERS = np.arange(1, 4)
N_OF_SHAPE = len(_BANDS) * len(_POWERS)


class Samples(NamedTuple):
    """The statistic of each draw, along the last axis of its rows."""

    place: np.ndarray
    # In kT, without the bias.
    slope: np.ndarray
    sign: np.ndarray
    # Σ |∇f|² / m, which is β times the coordinate's mean squared speed.
    mobility: np.ndarray
    # The U of `Action.bead_terms`. It is NaN if there is none.
    bead_term: np.ndarray
    controls: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> "Samples":
        return cls._make([*np.moveaxis(rows[..., :_N_SINGLE], -1, 0), rows[..., _N_SINGLE:]])


_N_SINGLE = len(Samples._fields) - 1


def flattener_of(setup: Setup) -> Flattener:
    (flattener,) = (x for x in added_terms(setup.model, setup.q).values() if type(x) is Flattener)
    return flattener


class MeanForce(Recorder):
    """`latest` has the rows of the last draws, for as long as nobody has taken them."""

    name = "mean_force"

    def __init__(self, setup: Setup) -> None:
        self._springs = springs = setup.springs
        self._name = setup.q.name
        size = springs.mass.size
        self._n_across = 0 if setup.plan.has_many_coordinates or size == 1 else size
        self.is_watched = False
        self.latest: list[np.ndarray] = []
        with setup.model:
            graphs, shifted = _graphs(setup, flattener_of(setup))
        size = _N_SINGLE + 2 * springs.n_beads + self._n_across
        self._place = setup.outputs.add(graphs if self._n_across else graphs[:-1], size)
        self._shifted = setup.outputs.add([shifted], N_BASIS) if shifted is not None else None
        width = self.rows(np.ones((1, self._place.stop))).shape[1]
        self.blanks = {self._name + MEAN_FORCE: np.full(width, np.nan)}
        if self._shifted:
            self.blanks[self._name + SHIFTED_BEADS] = np.zeros(N_BASIS, np.float32)

    def wants_single_draws(self, tuning: bool) -> bool:
        """The bias may change after any draw, and those made ahead would be wasted."""
        return self.is_watched

    def record(self, block: Block) -> None:
        if block.tuning and not self.is_watched:
            return
        everywhere = np.ones(block.size, dtype=bool)
        outputs = block.outputs.evaluate(block.probe.density.transform, block.draws, everywhere)
        block.columns[self._name + MEAN_FORCE] = rows = self.rows(outputs)
        if self._shifted:
            block.columns[self._name + SHIFTED_BEADS] = outputs[:, self._shifted].astype(np.float32)
        if self.is_watched:
            self.latest.append(rows)

    def rows(self, outputs: np.ndarray) -> np.ndarray:
        """Turn the step's `AuxiliaryOutputs` into a row of `Samples` for each draw."""
        ends = _N_SINGLE + self._springs.n_beads * np.arange(3)
        single, offsets, pulls, across = np.split(outputs[:, self._place], ends, axis=1)
        with np.errstate(all="ignore"):
            return np.hstack([single, _controls_of_shape(offsets, pulls), across])


def _controls_of_shape(offsets: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Make control variates from each bead's offset along the coordinate, and the force on that."""
    numbers = wave_numbers(offsets.shape[1])
    bands = np.array([(low <= numbers) & (numbers <= high) for low, high in _BANDS])
    softness = bands / np.maximum(numbers, 1) ** 2
    powers = _POWERS[:, None, None]
    work = to_modes(offsets**powers, axis=-1) * to_modes(pulls, axis=-1)
    stretch = np.mean(powers * offsets ** (powers - 1), axis=-1, keepdims=True)
    # Unlike a product of matrices, this rounds each draw alike in a block of any length.
    return np.hstack(list(np.sum((work + stretch)[:, :, None] * softness, axis=-1)))


def _graphs(setup: Setup, flattener: Flattener) -> tuple[list[Any], Any]:
    """Build the graphs that `MeanForce.rows` reads, and the change that more beads would make."""
    q = setup.q
    action = action_of(q)
    springs = action.path.springs
    mass = action.path.mass
    wavelengths = number("wavelength", springs.wavelength)
    centroid = pt.tensor(dtype="float64", shape=springs.bead_shape)
    place = flattener.place_of(flattener.coordinate.at(centroid, action.path))
    normal = pt.grad(place, centroid)
    mobility = pt.sum(normal**2 / mass)
    shift = normal / mass / mobility

    def curvature_along(direction: pt.TensorVariable) -> pt.TensorVariable:
        known = {normal: pt.specify_shape(direction, normal.type.shape)}
        return pt.grad(None, centroid, known_grads=known, disconnected_inputs="ignore")

    # Random signs give the Laplacian on average, in one pass. They come from a bead's late digits.
    digits = pt.floor(q[0] * (2**20 / wavelengths)) % 2
    probe = (2 * digits - 1) / pt.sqrt(mass)
    turning = curvature_along(shift)
    divergence = pt.sum(probe * curvature_along(probe)) / mobility - 2 * pt.sum(shift * turning)

    bias_slope = pt.grad(flattener.action_at(place), place)
    force = setup.outputs.force + bias_slope * normal / springs.n_beads
    score = force - pt.grad(action.path.spring_action(q).sum(), q, disconnected_inputs="ignore")
    push = force.sum(axis=0)
    slope = -pt.sum(shift * push) - divergence
    across = (push + normal * slope - turning) * wavelengths

    # Distances along the coordinate are in its thermal wavelength.
    wavelength = springs.hbar * pt.sqrt(action.path.beta * mobility)
    axes = tuple(range(1, q.ndim))
    offsets = pt.sum((q - centroid) * normal, axis=axes) / wavelength
    pulls = pt.sum(score * shift, axis=axes) * wavelength
    sign = action.sign_of(variables_of(q))
    bead_term, shifted = _bead_terms(setup, flattener, force)
    graphs = [place, slope, 1.0 if sign is None else sign, mobility, bead_term]
    graphs = [*map(pt.as_tensor, graphs), offsets, pulls, across, *shifted]
    graphs = graph_replace(graphs, {centroid: q.mean(axis=0)}, strict=False)
    return (graphs[:-1], graphs[-1]) if shifted else (graphs, None)


def _bead_terms(setup: Setup, flattener: Flattener, force: Any) -> tuple[Any, list[Any]]:
    """Give the bead-error terms of the unbiased beads' histogram. See `Action.bead_terms`."""
    q = setup.q
    action = action_of(q)
    is_only_term = len(added_terms(setup.model, q)) == 1
    if setup.springs.n_beads == 1 or not (is_only_term and stands_alone(setup.model, q, False)):
        return np.nan, []
    if action.bead_terms_are_weighted:  # the rings of half the beads would need a bias of their own
        recipe = Recipe(q.name, "operator", lambda *_: 0.0)
        terms = action.bead_terms(recipe, q, force, action.potential_share(q, None), None)
        return terms[0] if terms else np.nan, []
    recipe = Recipe(q.name, "operator", lambda _, beads, __: flattener.on_beads(q, beads))
    terms = action.bead_terms(recipe, q, force, None, None)
    return (terms[0], terms[1:]) if terms else (np.nan, [])
