"""How a ring's beads are joined."""

from pimc_sampler.ring.paths.base import Path
from pimc_sampler.ring.paths.closed import Closed
from pimc_sampler.ring.paths.economised import Economised
from pimc_sampler.ring.paths.matsubara import Matsubara
from pimc_sampler.ring.paths.walled import Walled

# A trace's path is of the last kind that knows its record. Methods append their own.
PATHS: list[type[Path]] = [Matsubara, Walled, Economised]

__all__ = ["PATHS", "Closed", "Economised", "Matsubara", "Path", "Walled"]
