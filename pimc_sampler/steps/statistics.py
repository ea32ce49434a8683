"""The statistics that every ring's step reports."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pimc_sampler.diagnostics.block import Block
from pimc_sampler.methods.pressure.barostat import VolumeRV
from pimc_sampler.ring.variables import RingRV, is_drawn_by
from pimc_sampler.sampler.setup import Setup


class StepStatistics:
    """The statistics of a ring's step: those that all report, and the `blanks` of its parts."""

    def __init__(
        self, setup: Setup, tuned: Iterable[str], blanks: dict[str, Any], metropolis: bool
    ) -> None:
        # PyMC renames two of NUTS's statistics to ArviZ's names, where they would overwrite ours.
        # Under NUTS's own names, the two sets sit side by side instead.
        others = (x for x in setup.model.free_RVs if not (x is setup.q or is_drawn_by(x, RingRV)))
        beside_nuts = any(x.dtype.startswith("float") for x in others)
        self.acceptance = "mean_tree_accept" if beside_nuts else "acceptance_rate"
        self.gradients = "tree_size" if beside_nuts else "n_steps"
        self._logged = {
            self.acceptance: "acceptance",
            "energy": "energy",
            "energy_error": "energy_error",
            "model_logp": "logp",
            "step_size": "step_size",
            self.gradients: "gradients",
        }
        if any(is_drawn_by(x, VolumeRV) for x in setup.model.free_RVs):
            del self._logged["model_logp"]  # the volume's step comes later, and reports it
        self.kinds: dict[str, Any] = (
            dict.fromkeys((*self._logged, *tuned), np.float64)
            | {self.gradients: np.float64 if beside_nuts else np.int64}
            | {"diverging": bool, "divergences": int, "metropolis": bool}
            | {key: np.dtype((x.dtype, x.shape)) for key, x in blanks.items()}
        )
        self.blanks = blanks | {"metropolis": metropolis, "diverging": False}
        ring = setup.ring
        # For each status. To run into a calculation that fails, or a declared wall, is no
        # divergence. A wall's push is unbounded close by.
        self._diverges = np.array([False, True, not (ring and ring.forces.is_external)])
        self._diverges &= ring is None or ring.path.bounds is None

    def enter(self, block: Block, divergences: int) -> int:
        """Add them to the block. Returns the count of `divergences` since warm-up, at its end."""
        columns = block.columns
        log = block.log
        for name, column in self._logged.items():
            columns[name] = log[column].tolist()
        block.constants["divergences"] = divergences
        if not any(statuses := log["status"].tolist()):
            return divergences
        columns["diverging"] = diverging = self._diverges[statuses]
        columns["divergences"] = divergences + diverging.cumsum() * (not block.tuning)
        return int(columns["divergences"][-1])
