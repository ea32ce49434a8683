"""How the potential enters a ring's weight."""

from pimc_sampler.ring.actions.base import Action
from pimc_sampler.ring.actions.suzuki_chin import SuzukiChin
from pimc_sampler.ring.actions.trotter import Trotter

# Those that `RingPolymer(action=...)` can name.
ACTIONS: list[type[Action]] = [Trotter, SuzukiChin]
