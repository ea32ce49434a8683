"""The modules that release 1a2b4eb's manual told people to import, under today's classes."""

import sys
from types import ModuleType
from typing import Any

from pimc_sampler import catalogue
from pimc_sampler.diagnostics.base import Feature, Finding
from pimc_sampler.sampler.moves import BEAD_MOVES, Move, Proposal


def _provide(name: str, **members: Any) -> None:
    parent, _, last = (full_name := f"pimc_sampler.{name}").rpartition(".")
    module = sys.modules[full_name] = ModuleType(full_name)
    vars(module).update(members)
    setattr(sys.modules[parent], last, module)


_provide("moves", BEAD_MOVES=BEAD_MOVES, Move=Move)
_provide("moves.base", Move=Move, Proposal=Proposal)
_provide("features", FEATURES=catalogue.FEATURES)
_provide("features.base", Feature=Feature, Finding=Finding)
