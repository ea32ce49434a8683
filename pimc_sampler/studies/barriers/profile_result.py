"""A free-energy profile, as users get it."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pimc_sampler import _checks, _names
from pimc_sampler.analysis import printing
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    estimate,
    plain_number,
    with_added_variance,
)
from pimc_sampler.analysis.printing import bead_note, quantity, statement
from pimc_sampler.analysis.results import Result, StudyResult
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.discontinuities import (
    MissedVirial,
    needs_primitive,
    with_missed_virial,
)
from pimc_sampler.reporting import markup
from pimc_sampler.studies.barriers import bias, checks
from pimc_sampler.studies.barriers.curves import Curve
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.grid import SplineGrid
from pimc_sampler.studies.barriers.plots import plot_profile

KINDS = ("centroid", "beads")
_N_PRINTED = 9
_N_TABULATED = 13


@dataclass(frozen=True)
class Difference(Result):
    """F(b) − F(a), with its standard error, in the ring's unit of energy.

    `bead_error` is its value for this number of beads less the quantum limit, and `bead_mcse` the
    error of that. Both are None if there is no estimate. Its `warnings` include the profile's.
    """

    mean: Any
    error: Any
    unit: str | None
    bead_error: Any = None
    bead_mcse: Any = None
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    is_classical: bool = field(default=False, kw_only=True, repr=False)

    def summary(self) -> str:
        if np.ndim(self.mean) and self.bead_error is not None:
            return "ΔF:" + printing.rows(
                "ΔF", self.mean, self.error, self.unit, (self.bead_error, self.bead_mcse)
            )
        beads = ", classical" if self.is_classical else bead_note(self.bead_error, self.bead_mcse)
        if np.ndim(self.mean):
            return statement("ΔF", self.mean, self.error, self.unit, f"by entry{beads}")
        return f"ΔF = {quantity(self.mean, self.error, self.unit)}{beads}"


def above_lowest(
    curve: Curve | None, points: np.ndarray, thermal: float
) -> tuple[np.ndarray, np.ndarray]:
    if curve is None:
        return np.nan * points, np.full(len(points), np.inf)
    lowest = points[np.argmin(curve.values.mean + 2 * curve.values.error)]
    mean, error = curve.difference(lowest, points)
    return thermal * mean, thermal * error


@dataclass(frozen=True, kw_only=True)
class Profile(StudyResult):
    """The result of `free_energy_profile`.

    Attributes
    ----------
    points, mean, error
        Values of the coordinate, the centroid's free energy there above that of the lowest, and the
        standard error of that.
    unit, kT
        The unit of energy, which is None in reduced units, and the thermal energy in it.
    stops_short
        Whether `points` end before the interval does, since that is at the limit of the
        coordinate's range. The free energy may be infinite there, as at an angle of 180°.
    """

    kT: float
    stops_short: bool
    _grid: SplineGrid = field(repr=False)
    # None if the budget ended before there were enough draws.
    _fits: Fits | None = field(repr=False)

    @property
    def points(self) -> np.ndarray:
        return self._grid.points

    @property
    def profiles(self) -> dict[str, "Profile"]:
        """The profiles that `plot_profile` draws of this result, by label."""
        return {"": self}

    def _curve(self, of: str) -> Curve | None:
        _checks.one_of("of", of, KINDS)
        return getattr(self._fits, of) if self._fits else None

    def above_lowest(self, of: str = "centroid") -> tuple[np.ndarray, np.ndarray]:
        """The free energy at the `points`, above that of the lowest, and its standard error."""
        return above_lowest(self._curve(of), self.points, self.kT)

    def difference(self, a: ArrayLike, b: ArrayLike, of: str = "centroid") -> Difference:
        """F(b) − F(a), for values of the coordinate or arrays of them.

        The profile `of="centroid"` is the one for rates. That `of="beads"` is −kT ln of the
        quantum density, which an experiment would measure.
        """
        curve = self._curve(of)
        low = self._inside("a", a)
        high = self._inside("b", b)
        if curve is None or self._fits is None:
            blank = np.zeros(np.broadcast_shapes(low.shape, high.shape))
            mean, error = (plain_number(blank + x) for x in (np.nan, np.inf))
            return Difference(mean, error, self.unit, warnings=self.warnings)
        parts = [*curve.difference(low, high)]
        texts = []
        if of == "beads":
            for places in (low, high):
                parts[1] = np.hypot(parts[1], checks.cut_off_beads(self._fits, places))
            _checks.warn_of(texts := checks.about_beads(self._fits, np.append(low, high)))
        if not self.is_classical and (gaps := self._fits.bead_error(of)) is not None:
            parts += gaps.difference(low, high)
        mean, error, *beads = (plain_number(self.kT * x) for x in parts)
        notes: dict[str, Any] = {"is_classical": self.is_classical}
        return Difference(
            mean, error, self.unit, *beads, warnings=(*self.warnings, *texts), **notes
        )

    def _inside(self, name: str, value: ArrayLike) -> np.ndarray:
        grid = self._grid
        places = _checks.real_array(name, value)
        slack = 1e-2 * grid.cell
        if np.isfinite(grid.period):
            turned = grid.low + (places - grid.low + slack) % grid.period - slack
            places = np.where((grid.low <= places) & (places <= grid.high), places, turned)
        if not np.all((grid.low - slack <= places) & (places <= grid.high + slack)):
            raise ValueError(
                f"{name}={_checks.show(value)} is outside interval=({grid.low:g}, {grid.high:g}). "
                "Give a value within it, or make a profile over a wider one."
            )
        return places

    @property
    def estimators(self) -> list[str]:
        """The names that `average` takes."""
        names = self._fits.trace.posterior if self._fits else []
        return [
            str(x)
            for x in names
            if f"{x}{bias.WEIGHTED}" in names and _names.AUXILIARY not in str(x)
        ]

    def average(self, name: str) -> ThermalAverage:
        """Average the estimator `name` without the bias. It has no bead error."""
        average = self._average(name)
        _checks.warn_of(average.warnings[len(self.warnings) :])
        return average

    def _average(self, name: str) -> ThermalAverage:
        if (fits := self._fits) is None:
            return ThermalAverage(name, np.nan, np.inf, 0.0, np.nan, warnings=self.warnings)
        trace = fits.trace
        if name not in self.estimators:
            raise KeyError(
                f"name={name!r} is not among the ring's estimators, {self.estimators}. Add it to "
                "the model before the call to free_energy_profile."
            )
        source = name + _names.PRIMITIVE * needs_primitive(trace, name)
        found = fits.average(source)
        values = fits.influence(source, found.mean)
        average = estimate(name, values, unit=trace.unit(name))
        mcse = np.hypot(found.error, fits.left_by_reweighting(source))
        average = replace(average, mean=plain_number(found.mean), mcse=plain_number(mcse))
        average = replace(average, ensemble=trace.ensemble, labels=trace.labels(name))
        for finding in MissedVirial.about_average(trace, Series(name, values), average):
            raise ValueError(finding.text)
        average = with_missed_virial(trace, Series(name, values), average)
        average = with_added_variance(average, checks.cut_off_average(fits, name, values) ** 2)
        texts = checks.about_average(name, values)
        scope = ("classical",) * self.is_classical
        return replace(average, warnings=(*self.warnings, *texts), scope=scope)

    def sections(self) -> list[tuple[str, str, str]]:
        every = (len(self.points) - 1) // (_N_TABULATED - 1)
        rows = [[f"{x:.4g}", text] for x, text in self._rows(every)]
        plot = markup.image("Free-energy profile", partial(plot_profile, self))
        table = markup.table(["coordinate", "free energy ± standard error"], rows)
        sections = [("Free-energy profile", "", plot + table)]
        rows = [row for name in self.estimators for row in self._tabulated(name)]
        table = markup.table(["quantity", "average ± standard error", ""], rows)
        return sections + [("Averages without the bias", "", table)] * bool(rows)

    def _tabulated(self, name: str) -> list[list[str]]:
        try:
            x = self._average(name)
        except ValueError as reason:
            return [[name, "refused", str(reason)]]
        texts = " ".join(x.warnings[len(self.warnings) :])
        return [] if np.ndim(x.mean) else [[name, quantity(x.mean, x.mcse, x.unit), texts]]

    def _rows(self, every: int) -> list[tuple[float, str]]:
        shown = (x[::every] for x in (self.points.round(12) + 0.0, self.mean, self.error))
        return [(x, quantity(y, error, self.unit)) for x, y, error in zip(*shown, strict=True)]

    def summary(self) -> str:
        every = (len(self.points) - 1) // (_N_PRINTED - 1)
        lines = [f"  F({x:.4g}) = {text}" for x, text in self._rows(every)]
        title = f"the centroid's profile above its lowest point, from {self.calls} calls"
        title += ", classical:" if self.is_classical else " (difference gives the bead error):"
        if self.stops_short:
            ends = f"from {self._grid.low:.4g} to {self._grid.high:.4g}"
            lines.append(f"It runs only {ends}, and stops short of the limit of f's own range.")
        lines += checks.about_direction(self._fits) if self._fits else []
        return "\n".join([title, *lines])
