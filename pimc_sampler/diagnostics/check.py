"""A check reads a trace, of any sampler's, and says what may be wrong with it."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pimc_sampler.analysis.estimates import ThermalAverage
from pimc_sampler.analysis.trace import Trace


class Severity(IntEnum):
    # Only the report shows a remark. A notice is a warning too, but leaves the error bar sound.
    REMARK = 0
    NOTICE = 1
    # The error bar cannot be trusted until there are more draws or more beads.
    FAULT = 2
    # No number of those would help, so the result is refused.
    FATAL = 3


class Finding(NamedTuple):
    """A finding says what may be wrong, in plain words, with its remedy."""

    text: str
    severity: Severity = Severity.FAULT


class Series(NamedTuple):
    """The series that is averaged: an estimator's draws, or the heat capacity from them."""

    estimator: str
    # With shape (chain, draw, ...).
    values: np.ndarray
    is_heat_capacity: bool = False
    control_variates: bool = True
    # The values with the corrections of surrogate transitions, if there are any. See `corrections`.
    corrected: np.ndarray | None = None

    @property
    def averaged(self) -> np.ndarray:
        return self.values if self.corrected is None else self.corrected

    @property
    def is_corrected(self) -> np.ndarray:
        """Whether each entry has a correction from surrogate transitions."""
        if self.corrected is None:
            return np.zeros(self.values.shape[2:], dtype=bool)
        return np.any(abs(self.corrected - self.values) > 0, axis=(0, 1))


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


class Check:
    """`thermal_average`, the report and the studies ask the same checks, and so warn alike."""

    @classmethod
    def about_run(cls, trace: Trace) -> list[Finding]:
        return []

    @classmethod
    def about_average(cls, trace: Trace, series: Series, average: ThermalAverage) -> list[Finding]:
        return []

    @classmethod
    def table(cls, trace: Trace) -> Table | None:
        """Give this check's own section for the report, if it has one."""
        return None
