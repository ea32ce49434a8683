"""The names that release 1a2b4eb's page "Extending" told people to import."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from pimc_sampler.catalogue import CHECKS, RECORDERS
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Check, Finding
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.sampler.moves import BEAD_MOVES, Move, Proposal

_GONE = ("before", "begin", "end_warmup", "after_block", "compiled_move", "refine")


class Feature(Recorder, Check):
    """A recorder that sees one draw at a time, and a check, in one class."""

    def __init_subclass__(cls) -> None:
        if hooks := [hook for hook in _GONE if hook in vars(cls)]:
            raise TypeError(
                f"{cls.__name__} defines {hooks}, which a Feature no longer has. Write a Move or a "
                'Recorder, as the page "Extending" shows.'
            )

    @classmethod
    def suits(cls, setup: Any) -> bool:
        return False

    def record(self, block: Block) -> None:
        for index in range(block.size):
            draw = SimpleNamespace(chain=block.probe_at(index), stats={}, tuning=block.tuning)
            draw.number = block.first + index
            self.after(draw)
            for name, value in draw.stats.items():
                block.column(name)[index] = value

    def after(self, draw: Any) -> None:
        pass


class _Features:
    def append(self, feature: type[Feature]) -> None:
        RECORDERS.append(feature)
        CHECKS.append(feature)

    def remove(self, feature: type[Feature]) -> None:
        RECORDERS.remove(feature)
        CHECKS.remove(feature)


def _provide(name: str, **members: Any) -> None:
    full_name = f"pimc_sampler.{name}"
    parent, _, last = full_name.rpartition(".")
    module = sys.modules[full_name] = ModuleType(full_name)
    vars(module).update(members)
    setattr(sys.modules[parent], last, module)


_provide("moves", BEAD_MOVES=BEAD_MOVES, Move=Move)
_provide("moves.base", Move=Move, Proposal=Proposal)
_provide("features", FEATURES=_Features())
_provide("features.base", Feature=Feature, Finding=Finding)
