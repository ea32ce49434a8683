"""What every result has, and what the result of every study has."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pimc_sampler.analysis.printing import bead_note

# A cause that widens an error bar by less than this factor is not listed.
_NOTICEABLE = 1.005


class Result:
    """A `mean` with its standard `error`, in a `unit`, and the text of each of its `warnings`."""

    mean: Any
    error: Any
    unit: str | None
    warnings: tuple[str, ...]

    def summary(self) -> str:
        """Give the numbers as they are printed, without the warnings."""
        raise NotImplementedError

    def __str__(self) -> str:
        sentences = (re.split(r"(?<=[.?]) ", text, maxsplit=1)[0] for text in self.warnings)
        return "\n".join([self.summary(), *(f"Warning: {x}" for x in sentences)])


@dataclass(frozen=True, kw_only=True)
class StudyResult(Result):
    """The fields that all studies return.

    Attributes
    ----------
    mean, error, unit
        The result, its standard error, and its unit, which is None in reduced units.
    warnings
        The text of each warning that the study gave.
    reached
        Whether the error was met, and no warning says that it cannot be trusted.
    calls
        The true evaluations of one structure that it took, in all jobs on its checkpoint.
    calls_left
        A forecast of the further calls that the error needs. It is None if that is not known.
    widenings
        The factor by which each cause widened the error bar beyond that of sampling.
    plan
        The choices that were made from the system's size and cost.
    is_classical
        Whether its ring has one bead, and so no Trotter error to speak of.
    """

    mean: Any
    error: Any
    unit: str | None
    warnings: tuple[str, ...]
    reached: bool
    calls: int
    calls_left: int | None = None
    widenings: Mapping[str, float] = field(default_factory=dict, repr=False)
    plan: Mapping[str, str] = field(default_factory=dict, repr=False)
    is_classical: bool = field(default=False, repr=False)

    def about_beads(self, bead_error: Any = None, bead_mcse: Any = None) -> str:
        """Give the bead error as a printed result ends on it, or say that there is none."""
        return ", classical" if self.is_classical else bead_note(bead_error, bead_mcse)

    def sections(self) -> list[tuple[str, str, str]]:
        """Give the title, a label and the HTML of each of its own sections in the report."""
        return []


def widening(cause: str, before: Any, after: Any) -> dict[str, float]:
    """Name the largest factor by which an entry's error has grown, if that is noticeable."""
    with np.errstate(all="ignore"):
        factor = np.fmax.reduce(np.ravel(np.divide(after, before)), initial=1.0)
    return {cause: float(factor)} if factor > _NOTICEABLE else {}


def widenings_by(error: Any, parts: Mapping[str, Any]) -> dict[str, float]:
    """Itemise further `parts` of an error, which are added to it in squares."""
    found: dict[str, float] = {}
    for cause, part in parts.items():
        found |= widening(cause, error, error := np.hypot(error, part))
    return found
