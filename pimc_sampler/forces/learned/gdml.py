"""A kernel model of a molecule's energy: the GDML of Chmiela et al. (Sci. Adv. 3, e1603015).

With δ the descriptors of a structure less those of a known one, and ρ = |δ|, the known one adds

    [e (15 + 15ρ + 6ρ² + ρ³) + (a · δ) (3 + 3ρ + ρ²)] exp(-ρ) / 15,

which is Matérn's kernel of order 7/2, and its gradient. That left half the error of their order
5/2. `gdml_fit` finds e and a. Far from all known structures the sum means nothing, so a wall rises.
It could not hold back a sum that plunges, so that is cut off below the lowest known energy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pimc_sampler._jit.decorators import entry, helper, inlined, summing
from pimc_sampler._jit.signatures import Floats1, Floats3
from pimc_sampler._saved import Saved, State
from pimc_sampler.forces.learned.descriptors import FREE, TURNED, Descriptors
from pimc_sampler.graphs.kernel_op import KernelOp
from pimc_sampler.numerics.vector_math import exp

# Measured on one core: the time for a bead, and for each number of each known structure.
_BEAD_SECONDS = 3e-7
_NUMBER_SECONDS = 4e-10
_NUMBERS_AN_EXPONENTIAL = 12
# All beads meet so many known structures at a time, while those are in the processor's cache.
_BLOCK = 64


class Settings(NamedTuple):
    """Lengths are in the space of descriptors."""

    outside: float
    position_weight: float
    width: float
    # The wall begins this far from the nearest known structure, and is this high at twice that.
    reach: float
    wall: float
    # Below this energy, the sum counts only by its logarithm, in units of the `softness`.
    floor: float
    softness: float


@helper
def _describe(structure: np.ndarray, settings: Settings, row: np.ndarray) -> None:
    """Write a structure's descriptors to `row`, as `Descriptors.of` gives them."""
    n_atoms = len(structure)
    index = 0
    for one in range(n_atoms):
        for other in range(one + 1, n_atoms):
            square = 0.0
            for axis in range(3):
                square += (structure[one, axis] - structure[other, axis]) ** 2
            row[index] = 1 / math.sqrt(math.sqrt(square))
            index += 1
    for axis in range(3 * (settings.outside != FREE)):
        centre = structure[:, axis].sum() / n_atoms * (settings.outside == TURNED)
        for atom in range(n_atoms):
            offset = structure[atom, axis] - centre
            row[index + 3 * atom + axis] = settings.position_weight * offset


@helper
def _pull_back(
    structure: np.ndarray, settings: Settings, gradients: np.ndarray, forces: np.ndarray
) -> None:
    """Turn the energy's `gradients` in the descriptors into forces on the atoms."""
    n_atoms = len(structure)
    index = 0
    for one in range(n_atoms):
        for other in range(one + 1, n_atoms):
            square = 0.0
            for axis in range(3):
                square += (structure[one, axis] - structure[other, axis]) ** 2
            pull = gradients[index] / (2 * square * math.sqrt(math.sqrt(square)))
            for axis in range(3):
                force = pull * (structure[one, axis] - structure[other, axis])
                forces[one, axis] += force
                forces[other, axis] -= force
            index += 1
    for axis in range(3 * (settings.outside != FREE)):
        along = gradients[index + axis :: 3]
        centre = along.sum() / n_atoms * (settings.outside == TURNED)
        for atom in range(n_atoms):
            forces[atom, axis] -= settings.position_weight * (along[atom] - centre)


@inlined
def matern(distance: Any, exponential: Any) -> tuple[Any, Any, Any]:
    """The kernel. Each further result is the derivative of the one before, over -ρ."""
    decay = exponential * (1 / 15)
    bend = (1 + distance) * decay
    gradient = 3 * bend + distance * distance * decay
    return 5 * gradient + distance * distance * bend, gradient, bend


@summing
def _project(place: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    """place @ vectors, four rows at a time."""
    for i in range(len(products)):
        products[i] = 0.0
    for row in range(0, len(place), 4):
        a, b, c, d = place[row : row + 4]
        for i in range(len(products)):
            pair = a * vectors[row, i] + b * vectors[row + 1, i]
            products[i] += pair + c * vectors[row + 2, i] + d * vectors[row + 3, i]


@summing
def _gather(factors: np.ndarray, vectors: np.ndarray, gradient: np.ndarray) -> None:
    """Add vectors @ factors, four rows at a time."""
    for row in range(0, len(gradient), 4):
        a = b = c = d = 0.0
        for i in range(len(factors)):
            a += factors[i] * vectors[row, i]
            b += factors[i] * vectors[row + 1, i]
            c += factors[i] * vectors[row + 2, i]
            d += factors[i] * vectors[row + 3, i]
        gradient[row] += a
        gradient[row + 1] += b
        gradient[row + 2] += c
        gradient[row + 3] += d


@summing
def _weigh(own: float, products: np.ndarray, scalars: np.ndarray, squares: np.ndarray) -> tuple:
    """Give one structure's energy, and the factor on its own descriptors in that energy's gradient.

    `own` is their squared length, and `products` their products with the `vectors`. Those are
    replaced by each vector's factor in the gradient. `squares` gets ρ².
    """
    energy = 0.0
    total = 0.0
    for i in range(_BLOCK):
        square = squares[i] = abs(own + scalars[0, i] - 2 * products[i])
        distance = math.sqrt(square)
        along = products[_BLOCK + i] - scalars[1, i]
        value, gradient, bend = matern(distance, exp(-distance))
        energy += scalars[2, i] * value + along * gradient
        products[i] = scalars[2, i] * gradient + along * bend
        products[_BLOCK + i] = gradient
        total += products[i]
    return energy, -total


@helper
def _add_wall(place: np.ndarray, nearest: np.ndarray, settings: Settings, out: np.ndarray) -> float:
    """Add the gradient of the wall around the training set, and return the wall's energy."""
    reach = settings.reach / settings.width
    square = 0.0
    for i in range(len(place)):
        square += (place[i] - nearest[i]) ** 2
    distance = math.sqrt(square)
    depth = max(distance / reach - 1, 0.0)
    for i in range(len(place) * (depth > 0)):
        out[i] += 2 * settings.wall * depth / (reach * distance) * (place[i] - nearest[i])
    return settings.wall * depth**2


@entry
def gdml_forces(points: Floats3, vectors: Floats3, scalars: Floats3, numbers: Floats1) -> tuple:
    """The energies and forces. See `GdmlModel.use` for the other arguments."""
    outside, position_weight, width, reach, wall, floor, softness = numbers[:7]
    settings = Settings(outside, position_weight, width, reach, wall, floor, softness)
    origin = numbers[7:]
    energies = np.zeros(len(points))
    forces = np.zeros(points.shape)
    if not len(vectors):
        return energies, forces
    places = np.zeros((len(points), len(origin)))
    gradients = np.zeros(places.shape)
    own = np.zeros(len(points))
    for bead in range(len(points)):
        _describe(points[bead], settings, places[bead])
        for i in range(len(origin)):
            places[bead, i] = (places[bead, i] - origin[i]) / settings.width
            own[bead] += places[bead, i] ** 2

    own_factors = np.zeros(len(points))
    least = np.full(len(points), np.inf)
    nearest = np.zeros(len(points), dtype=np.int64)
    factors = np.empty(2 * _BLOCK)
    squares = np.empty(_BLOCK)
    for block in range(len(vectors)):
        for bead in range(len(points)):
            _project(places[bead], vectors[block], factors)
            energy, own_factor = _weigh(own[bead], factors, scalars[block], squares)
            _gather(factors, vectors[block], gradients[bead])
            energies[bead] += energy
            own_factors[bead] += own_factor
            for i in range(_BLOCK):
                if squares[i] < least[bead]:
                    least[bead] = squares[i]
                    nearest[bead] = block * _BLOCK + i

    for bead in range(len(points)):
        plunge = max(floor - energies[bead], 0.0) / softness
        energies[bead] = max(energies[bead], floor) - softness * math.log1p(plunge)
        for i in range(len(origin)):
            gradient = gradients[bead, i] + own_factors[bead] * places[bead, i]
            gradients[bead, i] = gradient / (1 + plunge)
        known = vectors[nearest[bead] // _BLOCK, :, nearest[bead] % _BLOCK]
        energies[bead] += _add_wall(places[bead], known, settings, gradients[bead])
        for i in range(len(origin)):
            gradients[bead, i] /= width
        _pull_back(points[bead], settings, gradients[bead], forces[bead])
    return energies, forces


class _GdmlOp(KernelOp):
    def kernel(self, node: Apply) -> Callable[..., Any]:
        return gdml_forces

    def output_shapes(self, *inputs: pt.TensorVariable) -> list[tuple[int | None, ...]]:
        return [inputs[0].type.shape[:1], inputs[0].type.shape]


class GdmlModel(Saved):
    """A fitted GDML model. Until it is fitted, its energy is zero.

    `places` has the descriptors of the known structures, and each row of `weights` their e and a.
    Every permutation of like atoms, in `orders`, makes a further image of each.
    """

    _SAVED = ("settings", "places", "weights", "orders")

    def __init__(self) -> None:
        self._tables = [pytensor.shared(np.zeros(x)) for x in ((0, 0, 0), (0, 0, 0), (7,))]
        self.reset()

    def reset(self) -> None:
        blank = np.zeros((0, 0))
        orders = np.zeros((1, 0), dtype=np.int64)
        self.use(Settings(0, 0, 1, 0, 0, 0, 1), blank, np.zeros((0, 1)), orders)

    def restore(self, saved: State) -> None:
        self.use(Settings(*saved["settings"]), *(saved[name] for name in self._SAVED[1:]))

    def use(
        self, settings: Settings, places: np.ndarray, weights: np.ndarray, orders: np.ndarray
    ) -> None:
        self.settings = settings
        self.places = places
        self.weights = weights
        self.orders = orders
        self.images = np.vstack([places[:, x] for x in orders])
        gradients = np.vstack([weights[:, 1:][:, x] for x in orders])
        heights = np.tile(weights[:, 0], len(orders))
        # The last block is filled with copies that have no weight, and the descriptors with zeros.
        room = (0, -len(heights) % _BLOCK), (0, -places.shape[1] % 4)
        images = np.vstack([self.images, self.images[:1].repeat(room[0][1], 0)])
        images = np.pad(images, ((0, 0), room[1]))
        gradients = np.pad(gradients, room)
        # Products of descriptors lose less to rounding if they are taken from the middle.
        origin = images.sum(axis=0) / max(len(images), 1)
        scaled = (images - origin) / settings.width
        products = [np.sum(scaled * x, axis=1) for x in (scaled, gradients)]
        scalars = np.column_stack([*products, np.pad(heights, room[0])])
        vectors = np.concatenate([_in_blocks(scaled), _in_blocks(gradients)], axis=-1)
        tables = vectors, _in_blocks(scalars), np.append(settings, origin)
        for shared, table in zip(self._tables, tables, strict=True):
            shared.set_value(np.ascontiguousarray(table))

    @property
    def is_empty(self) -> bool:
        return not len(self.places)

    @property
    def seconds(self) -> float:
        """The seconds that one structure is likely to take."""
        count, width = self.images.shape
        return _BEAD_SECONDS + _NUMBER_SECONDS * count * (width + _NUMBERS_AN_EXPONENTIAL)

    def graph(self, points: pt.TensorVariable) -> list[pt.TensorVariable]:
        """The energies and forces, which follow every later fit. They have no gradient."""
        return _GdmlOp()(points, *self._tables)

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tables = (x.get_value(borrow=True) for x in self._tables)
        return gdml_forces(np.ascontiguousarray(points), *tables)

    def novelty(self, points: np.ndarray) -> np.ndarray:
        """Give each structure's distance from the nearest one in the training set."""
        outside, position_weight = self.settings[:2]
        descriptors = Descriptors(points.shape[1], int(outside), position_weight)
        return nearest_distances(descriptors.of(points), self.images)


def _in_blocks(rows: np.ndarray) -> np.ndarray:
    """Arrange rows in blocks, with shape (block, column, row)."""
    return rows.reshape(len(rows) // _BLOCK, _BLOCK, rows.shape[1]).mT


def nearest_distances(places: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each place's distance from the nearest known one. Matrix products beat a tree here."""
    places = places - known[0]
    known = known - known[0]
    parts = np.array_split(places, 1 + len(places) // 256)
    least = np.concatenate([np.min(np.sum(known**2, 1) - 2 * x @ known.T, axis=1) for x in parts])
    return np.sqrt(abs(least + np.sum(places**2, axis=1)))
