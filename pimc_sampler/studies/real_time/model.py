"""The model from whose draws trajectories start."""

from typing import Any

import pymc as pm
from scipy import constants

from pimc_sampler import _checks
from pimc_sampler.ring.records import record_constant, record_variable
from pimc_sampler.runs import pools
from pimc_sampler.studies.real_time import trajectories
from pimc_sampler.studies.real_time.readings import BeadMeans
from pimc_sampler.studies.rings import IsolatedRing
from pimc_sampler.studies.rpmd import DAMPING, require_dynamics


class RealTimeModel:
    """A copy of the user's ring, in a `model` that also holds what a checkpoint must agree with."""

    def __init__(self, q: Any, model: pm.Model | None, method: str, forces: str) -> None:
        _checks.one_of("method", method, DAMPING)
        _checks.one_of("forces", forces, ("true", "cheap"))
        self.isolated = IsolatedRing(q, model)
        self.ring = ring = self.isolated.ring
        require_dynamics(q.name, ring)
        if forces == "cheap" and not ring.forces.is_external:
            raise trajectories.no_cheap_forces()
        self.method = method
        self.forces = forces
        # In the ring's own unit of time.
        self.femtosecond = constants.femto / ring.units.time if ring.units else 1.0
        with pools.COMPILING, pm.Model(model=None) as self.model:
            self.q = self.isolated.register(ring.springs.mass, q.name.rpartition("::")[2])
            # A trace needs one variable, and the beads are not kept.
            record_variable("first coordinate", self.q.ravel()[0])
        self.note(method=DAMPING[method], forces=forces == "cheap")

    def note(self, **arguments: Any) -> None:
        with self.model:
            for name, value in arguments.items():
                record_constant(f"{name}=", value)

    def reading(self, functions: dict[str, Any], wraps: bool) -> BeadMeans:
        """Make a reading of users' functions, and record them, so that a checkpoint knows them."""
        with pools.COMPILING, self.model:
            bound = {name: self.isolated.bound(f) for name, f in functions.items()}
            reading = BeadMeans(self.ring, bound, wraps)
            for graph in reading.graphs:
                values = graph.over(self.ring.path.points(self.q))
                record_variable(f"{graph.argument}()", values.mean(axis=0))
        return reading
