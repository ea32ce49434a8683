"""The statistics of a ring's draws, as a table and as PyMC wants them."""

from collections.abc import Iterable
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pimc_sampler.diagnostics.block import Block
from pimc_sampler.ring.description import Ring
from pimc_sampler.ring.variables import BeadsRV, VolumeRV, is_drawn_by
from pimc_sampler.sampler import workspace as ws


class Ledger:
    """The statistics that every ring's step reports, beside the `blanks` of its features."""

    def __init__(
        self,
        model: pm.Model,
        variable: Any,
        ring: Ring | None,
        tuned: Iterable[str],
        blanks: dict[str, Any],
        metropolis: bool,
    ) -> None:
        # PyMC renames two of NUTS's statistics to ArviZ's names, where they would overwrite ours.
        # Under NUTS's own names, the two sets sit side by side instead.
        beside_nuts = any(
            other.dtype.startswith("float") and not is_drawn_by(other, BeadsRV | VolumeRV)
            for other in model.free_RVs
            if other is not variable
        )
        self.acceptance = "mean_tree_accept" if beside_nuts else "acceptance_rate"
        self.gradients = "tree_size" if beside_nuts else "n_steps"
        self._logged = {
            self.acceptance: ws.ACCEPTANCE,
            "energy": ws.ENERGY,
            "energy_error": ws.ENERGY_ERROR,
            "model_logp": ws.LOGP,
            "step_size": ws.STEP_SIZE,
            self.gradients: ws.GRADIENTS,
        }
        self.kinds: dict[str, Any] = (
            dict.fromkeys((*self._logged, *tuned), np.float64)
            | {self.gradients: np.float64 if beside_nuts else np.int64}
            | {"diverging": bool, "divergences": int, "metropolis": bool}
            | {key: np.dtype((x.dtype, x.shape)) for key, x in blanks.items()}
        )
        self.blanks = blanks | {"metropolis": metropolis, "diverging": False}
        # For each status. To run into a calculation that fails, or a declared wall, is no
        # divergence. A wall's push is unbounded close by.
        self._diverges = np.array([False, True, not (ring and ring.forces.costly)])
        self._diverges &= ring is None or ring.path.bounds is None

    def enter(self, block: Block, divergences: int) -> int:
        """Add them to the block. Returns the count of `divergences` since warm-up, at its end."""
        columns = block.columns
        log = block.log
        for name, column in self._logged.items():
            columns[name] = log[column]
        block.constants["divergences"] = divergences
        if not any(log[ws.STATUS]):
            return divergences
        columns["diverging"] = diverging = self._diverges[np.array(log[ws.STATUS], dtype=int)]
        columns["divergences"] = divergences + diverging.cumsum() * (not block.tuning)
        return int(columns["divergences"][-1])


class Made(NamedTuple):
    """Finished draws. Their statistics are as in `Block`."""

    beads: np.ndarray
    columns: dict[str, Any]
    constants: dict[str, Any]

    def statistics(self) -> list["Statistics"]:
        if len(self.beads) == 1:
            draw = Statistics(self.constants)
            for name, column in self.columns.items():
                draw[name] = column[0]
            return [draw]
        every = {name: repeat(value) for name, value in self.constants.items()} | self.columns
        rows = zip(*every.values(), strict=False)
        return list(map(Statistics, map(zip, repeat(tuple(every)), rows)))


class Statistics(dict[str, Any]):
    """Those of one draw. PyMC's workers pickle them, and an array is slow to pickle."""

    def __reduce__(self) -> tuple[Any, ...]:
        values = [
            (x.tobytes(), x.dtype.char) if type(x) is np.ndarray and x.ndim == 1 else x
            for x in self.values()
        ]
        return _unpacked, ("\0".join(self), values)


def _unpacked(names: str, values: list[Any]) -> dict[str, Any]:
    unpacked = [np.frombuffer(*x) if type(x) is tuple else x for x in values]
    return dict(zip(names.split("\0"), unpacked, strict=False))
