"""How a ring's beads are joined."""

from pimc_sampler.paths.base import Path
from pimc_sampler.paths.closed import Closed
from pimc_sampler.paths.matsubara import Matsubara

__all__ = ["PATHS", "Closed", "Matsubara", "Path"]

PATHS: list[type[Path]] = [Closed, Matsubara]
