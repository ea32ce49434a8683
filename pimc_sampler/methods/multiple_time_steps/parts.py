"""A ring's true forces on any number of beads, and the cheap ones that may stand in for them."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pimc_sampler._saved import Saved
from pimc_sampler.graphs.functions import ModelFunctions
from pimc_sampler.methods.multiple_time_steps.integrator import Part
from pimc_sampler.methods.surrogates.learner import Learner
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.methods.surrogates.splines import Splines
from pimc_sampler.methods.surrogates.surrogate import Surrogate
from pimc_sampler.periodic import PeriodicCell
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.ring.centroid import Bias
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.variables import action_of, foreign_densities
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import to_modes


def can_contract(model: pm.Model, q: Any, ring: Ring) -> bool:
    """Whether the action, less the springs, is the mean of one energy over the beads."""
    is_plain = ring.path.is_plain and ring.path.points_per_bead == 1
    return type(ring.action) is Trotter and is_plain and not foreign_densities(model, q)


class BiasPart:
    """The `integrator.Part` of a ring's centroid terms."""

    def __init__(self, model: pm.Model, bias: Bias) -> None:
        shape = (1, *bias.path.springs.bead_shape)
        centroid = pt.tensor(dtype="float64", shape=shape)
        with model:
            (logp,) = model.replace_rvs_by_values([-bias.action(centroid)])
        graph = [pt.grad(logp, centroid, disconnected_inputs="ignore"), logp]
        self._functions = ModelFunctions(model, centroid, shape, [graph], True)

    def follow(self, values: dict[str, np.ndarray]) -> None:
        self._functions.follow(values, afresh=True)

    def __call__(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        centroid = beads.mean(axis=0, keepdims=True)
        results = self._functions.call(0, centroid, centroid.size + 1)
        return results[-1], np.tile(results[:-1] / len(beads), len(beads))


class Parts(Saved):
    """`true` and `cheap` are each an `integrator.Part`. This base class has neither.

    Both hold any bias, so that it acts in the inner steps, and cancels from their difference.
    """

    kind = Kind.NONE
    may_contract = False
    kernels: tuple[Any, ...] = ()
    bias: BiasPart | None = None

    @property
    def has_cheap(self) -> bool:
        return self.kind != Kind.NONE

    def true(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        return self._with_bias(self._true, beads)

    def cheap(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        return self._with_bias(self._cheap, beads)

    def _true(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    def _cheap(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    def _with_bias(self, part: Part, beads: np.ndarray) -> tuple[float, np.ndarray]:
        logp, force = part(beads)
        if self.bias is None:
            return logp, force
        own_logp, own_force = self.bias(beads)
        return logp + own_logp, force.ravel() + own_force

    def follow(self, values: dict[str, np.ndarray]) -> None:
        """The model's other variables have these values."""
        if self.bias:
            self.bias.follow(values)

    def learn(self, chain: Chain, number: int) -> bool:
        """Learn from that draw of warm-up, and return whether the cheap forces have changed."""
        return False

    def freeze(self) -> None:
        """Stop learning, since warm-up has ended."""


class GraphParts(Parts):
    """A PyTensor potential's forces. Its sums over pairs are dear, and the rest is cheap."""

    kind = Kind.OWN_TERMS
    may_contract = True

    def __init__(self, model: pm.Model, q: Any, ring: Ring) -> None:
        springs = ring.springs
        graphs = []
        beads = pt.tensor(dtype="float64", shape=(None, *springs.bead_shape))
        with model:
            action = action_of(q)
            points = action.path.placed(beads)
            for energies in action.forces.energies(points), action.forces.cheap_energies(points):
                (logp,) = model.replace_rvs_by_values([-ring.path.beta * energies.sum()])
                graphs.append([pt.grad(logp, beads, disconnected_inputs="ignore"), logp])
        self._functions = ModelFunctions(model, beads, springs.shape, graphs, True, any_length=True)
        if self._functions.fallback_warning:
            warnings.warn(self._functions.fallback_warning, stacklevel=2)

    def follow(self, values: dict[str, np.ndarray]) -> None:
        super().follow(values)
        self._functions.follow(values, afresh=True)

    def _true(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        return self._call(0, beads)

    def _cheap(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        return self._call(1, beads)

    def _call(self, index: int, beads: np.ndarray) -> tuple[float, np.ndarray]:
        results = self._functions.call(index, beads, beads.size + 1) / len(beads)
        return results[-1], results[:-1]


class CalculatorParts(Parts):
    """Another code's forces, and a surrogate: the user's, or one that warm-up fits."""

    def __init__(self, setup: Setup, ring: Ring, may_contract: bool) -> None:
        self.may_contract = may_contract
        self._name = setup.q.name
        self._ring = ring
        self._potential = ring.forces.potential
        self.surrogate = Surrogate(ring, Splines(ring) if ring.plan.learns_splines else None)
        self._learner = Learner(setup, self.surrogate) if self.surrogate.model else None
        self.kind = self.surrogate.kind
        self.kernels = self.surrogate.kernels
        self._cell: PeriodicCell | None = None
        self._free = ring.path.free

    def parts(self) -> dict[str, Saved]:
        if self._learner is None:
            return {}
        return {"surrogate": self.surrogate, "training": self._learner.training}

    def reset(self) -> None:
        self.surrogate.reset()
        self.freeze()

    def freeze(self) -> None:
        if self._learner:
            self._learner.training.reset()

    @property
    def has_cheap(self) -> bool:
        return self.surrogate.uses_given or self.surrogate.has_fit

    def learn(self, chain: Chain, number: int) -> bool:
        if self._learner is None:
            return False
        springs = self._ring.springs
        forces = (to_modes(np.eye(springs.n_beads)).T @ chain.force).reshape(springs.shape)
        if self.bias:
            forces -= self.bias(chain.beads)[1].reshape(springs.shape)
        forces = (self._cell.true_forces(forces) if self._cell else forces) / springs.beta_n
        # A force matters as much as its atom strays from its centroid.
        mobility = np.broadcast_to(chain.scheme.mobility, chain.modes.shape)
        self._learner.training.weights = mobility[min(1, len(mobility) - 1), ::3]
        beads = self._points(chain.beads)[:, self._free]
        lattice = self._potential.code.lattice @ self._deformation
        return self._learner.observe(number, beads, forces, lattice)

    def follow(self, values: dict[str, np.ndarray]) -> None:
        super().follow(values)
        self._cell = self._ring.cell_in(values, self._name)

    @property
    def _deformation(self) -> np.ndarray:
        return self._cell.deformation if self._cell else np.eye(3)

    def _true(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        results = self._potential.calculate(self._points(beads), self._deformation)
        return self._as_part(results.energies.sum(), results.forces)

    def _cheap(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        results = self.surrogate.evaluate(self._points(beads), self._deformation)
        return self._as_part(results.energies.sum(), results.forces)

    def _points(self, beads: np.ndarray) -> np.ndarray:
        return self._ring.path.positions(beads.reshape(len(beads), -1, 3), self._cell)

    def _as_part(self, energy: float, forces: np.ndarray) -> tuple[float, np.ndarray]:
        weight = self._ring.springs.beta / len(forces)
        forces = forces[:, self._free]
        return -weight * energy, weight * (self._cell.kept_forces(forces) if self._cell else forces)
