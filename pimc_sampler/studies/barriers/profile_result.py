"""A free-energy profile, as users get it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pimc_sampler import _checks
from pimc_sampler.analysis.estimates import (
    ThermalAverage,
    bead_note,
    estimate,
    plain_number,
    quantity,
    statement,
)
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.discontinuities import Discontinuities
from pimc_sampler.studies.barriers import bias, checks
from pimc_sampler.studies.barriers.curves import Curve
from pimc_sampler.studies.barriers.fits import Fits
from pimc_sampler.studies.barriers.grid import SplineGrid

KINDS = ("centroid", "beads")
_N_PRINTED = 9


@dataclass(frozen=True)
class Difference:
    """F(b) − F(a), with its standard error, in the ring's unit of energy.

    `bead_error` is its value for this number of beads less the quantum limit, and `bead_mcse` the
    error of that. Both are None if there is no estimate.
    """

    mean: Any
    error: Any
    unit: str | None
    bead_error: Any = None
    bead_mcse: Any = None

    def __str__(self) -> str:
        if np.ndim(self.mean):
            return statement("ΔF", self.mean, self.error, self.unit, "by entry")
        beads = bead_note(self.bead_error, self.bead_mcse)
        return f"ΔF = {quantity(self.mean, self.error, self.unit)}{beads}"


@dataclass(frozen=True)
class Profile:
    """The result of `free_energy_profile`.

    Attributes
    ----------
    points, mean, error
        Values of the coordinate, the centroid's free energy there above that of the lowest, and the
        standard error of that.
    unit, kT
        The unit of energy, which is None in reduced units, and the thermal energy in it.
    calls
        The true evaluations of one structure that it took, warm-up included.
    reached
        Whether the interval was covered and the error met.
    warnings
        The text of each warning that it gave.
    """

    unit: str | None
    kT: float
    calls: int
    reached: bool
    warnings: tuple[str, ...]
    _grid: SplineGrid = field(repr=False)
    # None if the budget ended before there were enough draws.
    _fits: Fits | None = field(repr=False)

    @property
    def points(self) -> np.ndarray:
        return self._grid.points

    @property
    def mean(self) -> np.ndarray:
        return self.above_lowest()[0]

    @property
    def error(self) -> np.ndarray:
        return self.above_lowest()[1]

    def _curve(self, of: str) -> Curve | None:
        _checks.one_of("of", of, KINDS)
        return getattr(self._fits, of) if self._fits else None

    def above_lowest(self, of: str = "centroid") -> tuple[np.ndarray, np.ndarray]:
        """The free energy at the `points`, above that of the lowest, and its standard error."""
        if (curve := self._curve(of)) is None:
            return np.nan * self.points, np.full(len(self.points), np.inf)
        lowest = self.points[np.argmin(curve.values.mean + 2 * curve.values.error)]
        mean, error = curve.difference(lowest, self.points)
        return self.kT * mean, self.kT * error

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
            return Difference(plain_number(blank + np.nan), plain_number(blank + np.inf), self.unit)
        if of == "beads":
            _checks.warn_of(checks.about_beads(self._fits, np.append(low, high)))
        parts = [*curve.difference(low, high)]
        if (gaps := self._fits.bead_error(of)) is not None:
            parts += gaps.difference(low, high)
        mean, error, *beads = (plain_number(self.kT * x) for x in parts)
        return Difference(mean, error, self.unit, *beads)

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
        return [str(x) for x in names if f"{x}{bias.WEIGHTED}" in names]

    def average(self, name: str) -> ThermalAverage:
        """That of the estimator `name` without the bias. It has no bead error."""
        if (fits := self._fits) is None:
            return ThermalAverage(name, np.nan, np.inf, 0.0, np.nan)
        trace = fits.trace
        if name not in self.estimators:
            raise KeyError(
                f"name={name!r} is not among the ring's estimators, {self.estimators}. Add it to "
                "the model before the call to free_energy_profile."
            )
        found = fits.average(name)
        values = fits.influence(name, found.mean)
        plain = estimate(name, values)
        average = ThermalAverage(
            name,
            plain_number(found.mean),
            plain_number(found.error),
            plain.ess,
            plain.r_hat,
            trace.unit(name),
            ensemble=trace.ensemble,
            labels=trace.labels(name),
        )
        others = Discontinuities.about_average(trace, Series(name, values), average)
        _checks.warn_of(checks.about_average(fits, name, values) + [x.text for x in others])
        return average

    def __str__(self) -> str:
        every = (len(self.points) - 1) // (_N_PRINTED - 1)
        shown = (x[::every] for x in (self.points.round(12) + 0.0, self.mean, self.error))
        lines = [
            f"  F({x:.4g}) = {quantity(mean, error, self.unit)}"
            for x, mean, error in zip(*shown, strict=True)
        ]
        title = f"the centroid's profile above its lowest point, from {self.calls} calls:"
        return "\n".join([title, *lines])
