"""A calculator's parts, with cheap forces that warm-up fits to the draws that it has paid for."""

import contextlib

import numpy as np
from scipy.linalg import LinAlgError

from pimc_sampler.forces.learned.fit import Sample, fit
from pimc_sampler.forces.learned.kernel import spline_forces
from pimc_sampler.forces.learned.model import SplineModel
from pimc_sampler.methods.multiple_time_steps.parts import FITTED, NO_CHEAP, CalculatorParts
from pimc_sampler.numerics.doubling import is_doubling
from pimc_sampler.numerics.kinds import kinds_of
from pimc_sampler.ring.description import Ring
from pimc_sampler.sampler.chain import Chain
from pimc_sampler.springs import to_modes

# Draws of warm-up: the first that is kept, and that of the first fit. Each further fit comes after
# twice as many, up to the last.
_FIRST_KEPT = 6
FIRST_FIT = 18
_LAST_FIT = 5000
# Neighbouring beads are alike, so a few of each ring serve. A fit takes about so many forces, from
# at least and at most so many structures.
_BEADS = 8
_FORCES = 50_000
_STRUCTURES = (32, 128)
# The rarest elements share a kind, beyond so many.
_MOST_KINDS = 8
# Splines are evaluated some thirty times for each true force. For water in OpenMM, which takes
# thirty times as long as they do, they made an error bar slower.
_LEAST_SAVING = 60


class FittedParts(CalculatorParts):
    _SAVED = ("points", "forces", "lattices")
    kernels = (spline_forces,)

    def __init__(self, name: str, ring: Ring, may_contract: bool) -> None:
        super().__init__(name, ring, may_contract)
        code = self._potential.code
        n_beads = ring.springs.n_beads
        self._kinds = kinds_of(code.elements, _MOST_KINDS)
        count = min(_BEADS, n_beads)
        self._beads = np.arange(count) * n_beads // count
        self._most_rings = int(np.clip(_FORCES // ring.springs.mass.size, *_STRUCTURES)) // count
        self.reset()
        self.pays = self._potential.call_seconds > _LEAST_SAVING * self.model.seconds
        self.kind = FITTED if self.pays else NO_CHEAP

    def reset(self) -> None:
        self.model = SplineModel(self._kinds)
        self.freeze()

    def freeze(self) -> None:
        self.points = self.forces = np.zeros((0, len(self._beads), len(self._kinds), 3))
        self.lattices = np.zeros((0, 3, 3))

    def parts(self) -> dict[str, SplineModel]:
        return {"model": self.model}

    @property
    def has_cheap(self) -> bool:
        return not self.model.is_empty

    @property
    def _lattice(self) -> np.ndarray:
        return self._potential.code.lattice @ self._deformation

    def _cheap(self, beads: np.ndarray) -> tuple[float, np.ndarray]:
        return self._as_part(*self.model.calculate(self._points(beads), self._lattice))

    def learn(self, chain: Chain, number: int) -> bool:
        if not self.pays:
            return False
        # The rings that are kept span the later half of the draws so far.
        if number >= _FIRST_KEPT and not number % max(number // (2 * self._most_rings), 1):
            self._keep(chain)
        if not is_doubling(number, FIRST_FIT) or number > _LAST_FIT or len(self.points) < 2:
            return False
        springs = self._ring.springs
        units = self._ring.units
        assert units is not None
        # A force matters as much as its atom strays from its centroid.
        weights = np.zeros(len(self._kinds))
        mobility = np.broadcast_to(chain.scheme.mobility, chain.modes.shape)
        weights[self._free] = mobility[min(1, len(mobility) - 1), ::3]
        samples = list(map(Sample, self.points, self.forces, self.lattices))
        with contextlib.suppress(LinAlgError):  # the last model stands, or none
            self.model = fit(self._kinds, samples, weights, 1 / springs.beta, units.angstrom)
        return True

    def _keep(self, chain: Chain) -> None:
        springs = self._ring.springs
        points = self._points(chain.beads)[self._beads]
        if len(self.points) and np.array_equal(points, self.points[-1]):
            return
        own = (to_modes(np.eye(springs.n_beads)).T @ chain.force).reshape(springs.shape)
        if self.bias:
            own -= self.bias(chain.beads)[1].reshape(springs.shape)
        own = self._cell.true_forces(own) if self._cell else own
        forces = np.zeros(points.shape)
        forces[:, self._free] = own[self._beads] / springs.beta_n
        for name, new in zip(self._SAVED, (points, forces, self._lattice), strict=True):
            setattr(self, name, np.append(getattr(self, name), [new], 0)[-self._most_rings :])
