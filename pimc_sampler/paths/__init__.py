"""How a ring's beads are joined."""

from pimc_sampler.paths.base import Path
from pimc_sampler.paths.closed import Closed
from pimc_sampler.paths.economised import Economised
from pimc_sampler.paths.exchange import Bosons, Fermions
from pimc_sampler.paths.matsubara import Matsubara
from pimc_sampler.paths.walled import Walled
from pimc_sampler.paths.winding import Winding

__all__ = [
    "PATHS",
    "Bosons",
    "Closed",
    "Economised",
    "Fermions",
    "Matsubara",
    "Path",
    "Walled",
    "Winding",
]

PATHS: list[type[Path]] = [Closed, Matsubara, Walled, Winding, Bosons, Fermions, Economised]
