"""An ASE calculator as a PyTensor Op with a gradient."""

import uuid
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from pimc_sampler._pymc_compat import DifferentiableOp
from pimc_sampler.forces.base import OPAQUE, Forces
from pimc_sampler.graphs.continuity import excuse

# Results are kept for this many rings, which outlasts the trajectories of one draw.
_REMEMBERED = 256
_originals: "weakref.WeakValueDictionary[str, CalculatorPotential]" = weakref.WeakValueDictionary()


class CalculatorPotential:
    """Maps a whole ring to its beads' energies, and remembers recent results."""

    def __init__(self, atoms: Any, calculator: Any, factory: Callable[[], Any] | None) -> None:
        self.atoms, self._calculator, self._factory = atoms, calculator, factory
        self._results: OrderedDict[bytes, tuple[np.ndarray, np.ndarray]] = OrderedDict()
        self._token = uuid.uuid4().hex
        _originals[self._token] = self

    def evaluate(self, beads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key = _key(beads)
        result = self._results.get(key) or self._calculate(beads)
        self._remember(key, result)
        return result

    def _remember(self, key: bytes, result: tuple[np.ndarray, np.ndarray]) -> None:
        self._results[key] = result
        self._results.move_to_end(key)
        if len(self._results) > _REMEMBERED:
            self._results.popitem(last=False)

    def _calculate(self, beads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energies, forces = np.full(len(beads), np.nan), np.full(beads.shape, np.nan)
        if not np.isfinite(beads).all():
            return energies, forces
        if self._calculator is None and self._factory is not None:
            self._calculator = self._factory()
        atoms = self.atoms.copy()
        atoms.calc = self._calculator
        for index, positions in enumerate(beads):
            atoms.positions = positions
            # Forces first: the energy comes with them, so this is one calculation.
            forces[index] = atoms.get_forces()
            # With smeared occupations, the forces belong to the free energy.
            free_energy = getattr(atoms.calc, "results", {}).get("free_energy")
            energies[index] = atoms.get_potential_energy() if free_energy is None else free_energy
        return energies, forces

    def attach_results(self, statistic: float, beads: np.ndarray) -> float:
        """`statistic`, carrying the results for `beads` to the process that unpickles it.

        PyMC evaluates estimators in the main process, and a draw's statistics are all that a
        worker can send along. Without this, each draw would be calculated again there.
        """
        carrier = _Carrier(statistic)
        carrier.cargo = (self._token, _key(beads), self.evaluate(beads))
        return carrier

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = vars(self) | {"_results": OrderedDict()}
        if self._factory is not None:
            return state | {"_calculator": None}
        try:
            cloudpickle.loads(cloudpickle.dumps(self._calculator))
        except Exception as error:
            raise TypeError(
                f"The calculator {type(self._calculator).__name__} cannot be sent to workers "
                f"({error}). Pass from_ase(..., calculator=a_function_that_makes_one), so that "
                "each worker builds its own, or sample with cores=1."
            ) from error
        return state


class CalculatorForces(Forces):
    compiles, has_hessian, costly, opaque = False, False, True, True

    @classmethod
    def accepts(cls, potential: Any) -> bool:
        return isinstance(potential, CalculatorPotential)

    def energies(self, points: pt.TensorVariable) -> pt.TensorVariable:
        return excuse(CalculatorOp(self.potential)(points)[0], OPAQUE)

    def send_along(self, statistic: float, beads: np.ndarray) -> float:
        return self.potential.attach_results(statistic, beads)


def _key(beads: np.ndarray) -> bytes:
    return (beads + 0.0).tobytes()  # the sum makes -0.0 and 0.0 alike


class _Carrier(float):
    cargo: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _unload, (float(self), *self.cargo)


def _unload(statistic: float, token: str, key: bytes, result: Any) -> float:
    if token in _originals:
        _originals[token]._remember(key, result)
    return statistic


class CalculatorOp(DifferentiableOp):
    """beads -> energies, forces."""

    __props__ = ("potential",)

    def __init__(self, potential: CalculatorPotential) -> None:
        self.potential = potential

    def make_node(self, beads: pt.TensorVariable) -> Apply:
        energies = pt.tensor(dtype="float64", shape=beads.type.shape[:1])
        return Apply(self, [beads], [energies, beads.type()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        for storage, result in zip(outputs, self.potential.evaluate(inputs[0]), strict=True):
            storage[0] = result.copy()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[pt.TensorVariable]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "A calculator has no Hessian.")]
        return [-cotangents[0][:, None, None] * outputs[1]]


@numba_funcify.register(CalculatorOp)
def _funcify(op: CalculatorOp, node: Apply, **kwargs: Any) -> Any:
    with warnings.catch_warnings():  # calling into Python is the point, so it needs no warning
        warnings.simplefilter("ignore")
        return generate_fallback_impl(op, node)
