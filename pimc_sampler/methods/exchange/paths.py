"""Identical particles, each of whose paths may end at the start of another's."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler._checks import show
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.methods.exchange.move import Exchange
from pimc_sampler.methods.exchange.op import PermutationSum
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.paths import PATHS
from pimc_sampler.ring.paths.base import Record
from pimc_sampler.ring.paths.closed import Closed
from pimc_sampler.ring.records import record_constant
from pimc_sampler.ring.terms import Variables
from pimc_sampler.sampler.moves import ChainMove
from pimc_sampler.sampler.setup import Setup

_TRIALS = 6
_NO_PATHS = "statistics= has no paths that go with {}. Drop one of them."
_FOLLOWS_ONE = (
    " follows one particle, and those of {name!r} are identical. Use an Observable or an energy of "
    "them all."
)


class Bosons(Closed):
    """The particles are the entries of the first axis of a bead. Their numbers mean nothing."""

    is_plain = False
    parity = 1
    traits = ("exchange",)
    refusals = {
        "box": _NO_PATHS.format("a periodic box"),
        "period": _NO_PATHS.format("period="),
        "walls or winding": _NO_PATHS.format("bounds="),
        "per_atom": "per_atom" + _FOLLOWS_ONE,
        "RadiusOfGyration": "RadiusOfGyration" + _FOLLOWS_ONE,
        "MomentumDistribution": "MomentumDistribution" + _FOLLOWS_ONE,
        "centroid": "A term on the centroid" + _FOLLOWS_ONE,
        "replicas": "replicas cannot trade the permutations of {name!r}. Use replicas=1.",
    }

    def check(self, ring: Ring) -> None:
        if np.ptp(self.springs.mass, axis=0).any():
            raise ValueError(
                f"mass={show(self.springs.mass)} differs between particles, but statistics= makes "
                "them identical. Give them one mass."
            )

    def actions(self, ring: Ring, variables: Variables) -> dict[str, pt.TensorVariable]:
        """Give the action of exchange a name of its own, as the chain keeps one permutation."""
        return {_names.EXCHANGE_TERM: self.exchange_action(variables[""])}

    def sign_of(self, variables: Variables) -> pt.TensorVariable | None:
        return self._summed(self._links(variables[""], 1.0))[1] if self.parity < 0 else None

    def record(self, ring: Ring, name: str) -> None:
        super().record(ring, name)
        record_constant(name + _names.EXCHANGE_DATA, self.parity)

    @classmethod
    def is_in(cls, record: Record) -> bool:
        return bool(record(_names.EXCHANGE_DATA) == cls.parity)

    def moves(self, setup: Setup) -> list[ChainMove]:
        return [Exchange(setup)]

    def _by_particle(self, beads: Any) -> Any:
        count = self.springs.bead_shape[0]
        return beads.reshape((self.springs.n_beads, count, self.springs.mass.size // count))

    def _stiffness(self, mass_divisor: Any) -> Any:
        """A link's action over its squared length, with shape (particles, 1, axes)."""
        springs = self.springs
        count = self.springs.bead_shape[0]
        stiffness = self.link_stiffness / mass_divisor
        return stiffness.reshape((count, 1, springs.mass.size // count))

    def _links(self, beads: pt.TensorVariable, mass_divisor: Any) -> pt.TensorVariable:
        flat = self._by_particle(beads)
        return pt.sum(self._stiffness(mass_divisor) * (flat[0] - flat[-1][:, None]) ** 2, axis=2)

    def _summed(self, links: pt.TensorVariable) -> tuple[Any, Any, Any]:
        """ln W_B, the sign, and the signed chance of each link."""
        totals, shares = PermutationSum()(links, np.array([self.parity]))
        sign = totals[1] if self.parity < 0 else np.float64(1.0)
        # Where two fermions meet, the sign is zero. It must still cancel from an estimator.
        sign = pt.switch(pt.eq(sign, 0), np.float64(1e-30), sign)
        return totals[0], sign, shares / sign

    def exchange_action(
        self, beads: pt.TensorVariable, mass_divisor: Any = 1.0
    ) -> pt.TensorVariable:
        links = self._links(beads, mass_divisor)
        return -self._summed(links)[0] - pt.sum(links * np.eye(self.springs.bead_shape[0]))

    def extra_action(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> Any:
        sign = self._summed(self._links(beads, mass_divisor))[1]
        return self.exchange_action(beads, mass_divisor) - pt.log(abs(sign))

    def _mean_rise(self, beads: pt.TensorVariable, mass_divisor: Any, power: int) -> Any:
        """Average a power of the way from each path's start to its successor's, given the beads."""
        starts = self._by_particle(beads)[0]
        chances = self._summed(self._links(beads, mass_divisor))[2]
        return pt.sum(chances[:, :, None] * (starts - starts[:, None]) ** power, axis=1)

    def virial_centre(self, beads: pt.TensorVariable, mass_divisor: Any = 1.0) -> pt.TensorVariable:
        """Give the lines from each path's start to its successor's, about which it is scaled."""
        return beads[0] + self.ramp(self._mean_rise(beads, mass_divisor, 1))

    def virial_action(
        self, beads: pt.TensorVariable, scaled: pt.TensorVariable, mass_divisor: Any, factor: Any
    ) -> Any:
        squares = self._mean_rise(beads, mass_divisor, 2)
        return pt.sum(self._stiffness(mass_divisor * factor)[:, 0] * squares) / self.springs.n_beads

    def ramp(self, rises: Any) -> Any:
        """Straight paths from zero that would reach `rises` one link after their last bead."""
        springs = self.springs
        times = np.arange(springs.n_beads).reshape(-1, *[1] * len(springs.bead_shape))
        return times / springs.n_beads * rises.reshape(springs.bead_shape)

    def ramp_actions(self, first_beads: np.ndarray) -> np.ndarray:
        """Give the actions of the straight paths from each of `first_beads` to each."""
        starts = first_beads.reshape(len(first_beads), -1)
        stiffness = self.springs.link_stiffness.reshape(len(starts), 1, -1)
        squares = stiffness * (starts - starts[:, None]) ** 2
        return squares.sum(axis=2) / self.springs.n_beads

    def joined(self, rings: Any, successors: Any) -> Any:
        """Closed rings, in numbers or as a graph, with each opened to end at its successor."""
        return rings + self.ramp(rings[0][successors] - rings[0])

    def joining_action(self, rings: pt.TensorVariable, successors: Any) -> pt.TensorVariable:
        """Give the action that `joined` adds to that of the springs."""
        starts = self._by_particle(rings)[0]
        squares = self._stiffness(1.0)[:, 0] * (starts[successors] - starts) ** 2
        return squares.sum() / self.springs.n_beads

    def require_symmetric(self, graph: BeadGraph, near: np.ndarray) -> None:
        rng = np.random.default_rng(0)
        wavelength = self.springs.wavelength
        count = len(near)
        for size in np.geomspace(0.03, 3, _TRIALS):
            x = near + size * wavelength * rng.standard_normal(near.shape)
            here = graph.at(x)
            # These two generate all permutations.
            for order in ([1, 0, *range(2, count)], np.roll(np.arange(count), 1)):
                there = graph.at(x[order])
                scale = np.max(abs(here), initial=0.0)
                if not np.allclose(here, there, rtol=1e-9, atol=1e-12 * scale, equal_nan=True):
                    raise ValueError(
                        f"{graph.argument} changes from {show(here)} to {show(there)} when the "
                        "particles trade places, but they are identical. Treat all entries of the "
                        "first axis alike, as a sum or a mean over them does."
                    )


class Fermions(Bosons):
    """Fermions are sampled as bosons, and each draw carries the sign W_F/W_B."""

    parity = -1


PATHS.extend([Bosons, Fermions])
