"""A ring's share of the log density, which `lp` does not tell where the model holds more."""

import numpy as np
import pytensor.tensor as pt

from pimc_sampler import _names
from pimc_sampler.diagnostics.bead_error import stands_alone
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.ring.variables import added_terms, variables_of
from pimc_sampler.sampler.setup import Setup

# After a ring's name: its action, less the springs.
OWN_ACTION = _names.AUXILIARY + "own_action"


class OwnAction(Recorder):
    """A recorder of the ring's own action, which `reweighted_average` needs."""

    name = "own_action"

    def __init__(self, setup: Setup) -> None:
        q = setup.q
        terms = (q.name + _names.POTENTIAL_TERM, *added_terms(setup.model, q))
        action = -pt.sum([setup.model.root.named_vars[x] for x in terms])
        self._place = setup.outputs.add([action], 1)
        self._name = q.name + OWN_ACTION
        self.blanks = {self._name: np.float64(np.nan)}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        if setup.ring is None or setup.ring.forces.is_external or setup.ring.action.n_levels:
            return False
        with setup.model:
            has_others = len(setup.model.basic_RVs) > len(variables_of(setup.q))
        return has_others and stands_alone(setup.model, setup.q)

    def record(self, block: Block) -> None:
        if not block.tuning:
            block.columns[self._name] = block.smooth_draws.outputs[:, self._place.start]
