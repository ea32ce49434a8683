"""Another code's energies as a PyTensor Op with a gradient."""

import contextlib
import hashlib
import time
import uuid
import weakref
from typing import Any

import numpy as np
import pytensor.tensor as pt
from cachetools import LRUCache
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify

from pimc_sampler import _calls
from pimc_sampler._pymc_compat import DifferentiableOp
from pimc_sampler.forces.base import OPAQUE, Forces
from pimc_sampler.forces.calculators.consistency_checks import ConsistencyChecks
from pimc_sampler.forces.calculators.costs import unknown_seconds
from pimc_sampler.forces.calculators.outside_code import (
    NoProperty,
    NoStress,
    NotConverged,
    OutsideCode,
    Results,
)
from pimc_sampler.graphs.continuity import mark_discontinuity
from pimc_sampler.graphs.kernel_op import in_python
from pimc_sampler.periodic import PeriodicCell

# Results are kept for so many rings, as far as they fit in these bytes. The most outlast a draw's
# trajectories. With fewer, a rejected draw may cost one more calculation.
_FEWEST_KEPT = 4
_MOST_KEPT = 256
_BYTES_KEPT = 2**23
# Graphs round a deformed cell's positions differently, so those go on this grid, in Å or nm.
_GRID = 2.0**-33
UNCHANGED = np.eye(3)
# A surrogate is given because it is cheap: so many times as quick for each atom, and at least.
_SAVING_AN_ATOM = 4
_LEAST_SAVING = 32
_originals: "weakref.WeakValueDictionary[str, CalculatorPotential]" = weakref.WeakValueDictionary()


def _new_cache() -> "LRUCache[bytes, Results]":
    def room(result: Results) -> int:
        size = sum(x.nbytes for x in result)
        return min(max(size, _BYTES_KEPT // _MOST_KEPT), _BYTES_KEPT // _FEWEST_KEPT)

    return LRUCache(_BYTES_KEPT, room)


class CalculatorPotential:
    """Maps a whole ring to its beads' energies, and remembers recent results.

    Where a calculation does not converge, all results are `fallback`. If it `may_fit`, warm-up
    can make a surrogate of its own. `call_seconds` is the user's, if any.
    """

    def __init__(
        self,
        code: OutsideCode,
        surrogate: "CalculatorPotential | None" = None,
        fallback: float = np.nan,
        may_fit: bool = False,
        call_seconds: float | None = None,
    ) -> None:
        self.code = code
        self.surrogate = surrogate
        self._fallback = fallback
        self.may_fit = may_fit
        self._call_seconds = call_seconds
        self._checks = ConsistencyChecks(code)
        self.with_stress = False
        self.n_failures = 0
        self.last_failure = ""
        # The least that a structure has taken. It decides nothing, and only the report looks at it.
        self.timed_seconds = np.inf
        self._results = _new_cache()
        self._token = uuid.uuid4().hex
        _originals[self._token] = self

    @property
    def call_seconds(self) -> float:
        """The seconds that one structure takes, as the user gave them or as they are estimated."""
        known = self._call_seconds or self.code.likely_seconds
        return known or unknown_seconds(len(self.code.elements))

    @property
    def surrogate_seconds(self) -> float:
        assert self.surrogate is not None
        saving = max(_SAVING_AN_ATOM * len(self.code.elements), _LEAST_SAVING)
        guess = min(self.call_seconds / saving, self.surrogate.call_seconds)
        return self.surrogate.code.likely_seconds or guess

    def evaluate(self, points: np.ndarray, deformation: np.ndarray) -> Results:
        points, deformation, key = _settled(points, deformation)
        if (result := self._results.get(key)) is None:
            result = self.calculate(points, deformation)
        else:  # so that the count does not depend on what is remembered
            self.n_failures += bool(np.isnan(result.energies[0]))
        self._results[key] = result
        return result

    def calculate(self, points: np.ndarray, deformation: np.ndarray = UNCHANGED) -> Results:
        return self._calculate(points, deformation, self.with_stress)

    def evaluate_cheaply(self, points: np.ndarray, deformation: np.ndarray = UNCHANGED) -> Results:
        """Ask the user's surrogate, whose calls are not counted."""
        assert self.surrogate is not None
        with _calls.counting(apart=True):
            return self.surrogate.evaluate(points, deformation)

    def stressed(self, points: np.ndarray, deformation: np.ndarray) -> Results:
        """Calculate the energies and forces with the stress, or raise `NoStress`."""
        return self._calculate(points, deformation, True)

    def _calculate(self, points: np.ndarray, deformation: np.ndarray, with_stress: bool) -> Results:
        if len(points) > 1 and np.all(points == points[0]):  # a ring that has not opened yet
            one = self._calculate(points[:1], deformation, with_stress)
            return Results(*(x.repeat(len(points), axis=0) for x in one))
        if np.isfinite(points).all() and np.isfinite(deformation).all() and deformation.any():
            try:
                began = time.perf_counter()
                result = self.code.calculate(points, deformation, with_stress)
                seconds = (time.perf_counter() - began) / len(points)
                if result.are_finite:
                    self.timed_seconds = min(self.timed_seconds, seconds)
                    self._checks.passed(points, deformation, result)
                    return result
                self.last_failure = "its results are not finite"
            except NotConverged as error:
                self.last_failure = str(error)
            self._checks.failed(self.last_failure)
            self.n_failures += 1
        return Results.filled(points.shape, self._fallback)

    def virials(self, points: np.ndarray, deformation: np.ndarray, with_shear: bool) -> np.ndarray:
        """Give each structure's virial tensor. Without `with_shear`, only traces need be right."""
        _, forces, virials, _ = self.evaluate(points, deformation)
        if self.with_stress or not np.isfinite(forces).all():
            return virials
        try:
            if self.code.may_give_stress:
                with contextlib.suppress(NoStress):
                    return self.stressed(points, deformation).virials
            return self.code.virials_by_differences(points, deformation, forces, with_shear)
        except NotConverged:
            return np.full(virials.shape, np.nan)

    def ask_for_stress(self, positions: np.ndarray) -> None:
        """Ask for the stress with every later calculation, unless it comes from differences."""
        if self.code.may_give_stress and not self.with_stress:
            self.stressed(positions[None], UNCHANGED)
            self.with_stress = True
            self._results.clear()

    def ask_for(self, name: str, points: np.ndarray) -> np.ndarray:
        """Calculate another result at `points`, and ask for it with every later calculation."""
        if name not in (earlier := self.code.properties):
            self.code.properties = (*earlier, name)
            self._results.clear()
        try:
            found = self.evaluate(points, UNCHANGED).properties
            if found[0] is None:
                raise NoProperty(self.last_failure)
        except NoProperty:
            self.code.properties = earlier
            raise
        return np.array([x[name] for x in found])

    def attach_results(self, statistic: float, *geometry: np.ndarray) -> float:
        """`statistic`, carrying the results for `geometry` to the process that unpickles it.

        PyMC evaluates estimators in the main process, and a draw's statistics are all that a
        worker can send along. Without this, each draw would be calculated again there.
        """
        carrier = _FloatWithResults(statistic)
        carrier.cargo = (self._token, _settled(*geometry)[2], self.evaluate(*geometry))
        return carrier

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_results": _new_cache()}


class CalculatorForces(Forces):
    compiles = False
    has_hessian = False
    is_external = True

    @classmethod
    def accepts(cls, potential: Any) -> bool:
        return isinstance(potential, CalculatorPotential)

    @property
    def deformation(self) -> pt.TensorVariable:
        return pt.as_tensor(self.cell.deformation if self.cell else UNCHANGED)

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        op = CalculatorOp(self.potential, bool(self.cell and self.cell.shape is not None))
        return mark_discontinuity(op(points, self.deformation)[0], OPAQUE)

    def find_cell(self) -> PeriodicCell | None:
        return self.potential.code.cell

    def among_particles(self, values: np.ndarray) -> np.ndarray:
        atoms, count = self.potential.code.atoms_among or (None, -1)
        return values[atoms] if values.shape[:1] == (count,) else values

    def prepare_for_pressure(self, cell: PeriodicCell, near: np.ndarray) -> None:
        try:
            self.potential.ask_for_stress(near)
        except NoStress:
            raise ValueError(
                "Pressure or Stress needs the stress, which this ring's calculator does not give. "
                "Use one that does, or let batch return (energies, forces, stresses)."
            ) from None

    def calculate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.potential.calculate(points)[:2]

    def failures(self) -> tuple[int, str]:
        return self.potential.n_failures, self.potential.last_failure

    def send_along(self, statistic: float, points: np.ndarray, cell: PeriodicCell | None) -> float:
        deformation = cell.deformation if cell else UNCHANGED
        return self.potential.attach_results(statistic, points, deformation)


def _settled(points: np.ndarray, deformation: np.ndarray) -> tuple[np.ndarray, np.ndarray, bytes]:
    """Give the geometry that the calculator sees, and its key. Adding 0.0 turns -0.0 into 0.0."""
    if not np.array_equal(deformation, UNCHANGED):
        points, deformation = (np.round(x / _GRID) * _GRID for x in (points, deformation))
    return points, deformation, hashlib.sha1((np.append(points, deformation) + 0.0).data).digest()


class _FloatWithResults(float):
    cargo: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unload, (float(self), *self.cargo)


def _unload(statistic: float, token: str, key: bytes, result: Any) -> float:
    if token in _originals:
        _originals[token]._results[key] = result
    return statistic


class CalculatorOp(DifferentiableOp):
    """points, a cell's deformation -> energies, forces. `shears` is whether its shape can vary."""

    __props__: tuple[str, ...] = ("potential", "shears")

    def __init__(self, potential: Any, shears: bool = False) -> None:
        self.potential = potential
        self.shears = shears

    def make_node(self, points: pt.TensorVariable, deformation: pt.TensorVariable) -> Apply:
        energies = pt.tensor(dtype="float64", shape=points.type.shape[:1])
        return Apply(self, [points, deformation], [energies, points.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        energies, forces = self.potential.evaluate(*inputs)[:2]
        outputs[0][0] = energies.copy()
        outputs[1][0] = forces.copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[pt.TensorVariable]:
        # Only the energies have a gradient: forces, virials and other results have none.
        if len(outputs) == 1 or not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, i, inputs[i], "It is not known.") for i in (0, 1)]
        weights = cotangents[0][:, None, None]
        by_cell = CellGradients(self.potential, self.shears)
        return [-weights * outputs[1], pt.sum(weights * by_cell(*inputs), axis=0)]


class CellGradients(CalculatorOp):
    """The energies' gradients in the deformation. They may take calculations of their own."""

    def make_node(self, points: pt.TensorVariable, deformation: pt.TensorVariable) -> Apply:
        gradients = pt.tensor(dtype="float64", shape=(points.type.shape[0], 3, 3))
        return Apply(self, [points, deformation], [gradients])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        points, deformation = inputs
        gradients = self.potential.virials(points, deformation, self.shears)
        gradients = gradients + points.mT @ self.potential.evaluate(points, deformation).forces
        is_sound = np.isfinite(gradients).all()
        outputs[0][0] = np.linalg.solve(deformation.T, gradients) if is_sound else gradients


numba_funcify.register(CalculatorOp)(in_python)
