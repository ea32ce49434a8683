"""How a ring's beads are joined."""

from pimc_sampler.ring.paths.base import Path
from pimc_sampler.ring.paths.closed import Closed
from pimc_sampler.ring.paths.economised import Economised
from pimc_sampler.ring.paths.matsubara import Matsubara
from pimc_sampler.ring.paths.walled import Walled

__all__ = ["Closed", "Economised", "Matsubara", "Path", "Walled"]
