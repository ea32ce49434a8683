"""Time correlations, spectra and diffusion constants, as users get them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import find_peaks

from pimc_sampler.analysis.printing import quantity, rows
from pimc_sampler.analysis.results import StudyResult

# A peak is listed if it stands out by so many errors, and by this share of the highest.
_PROMINENCE = (2.0, 0.01)
# Directions go by the names of the axes if they lie within about six degrees of those.
_ALIGNED = 0.01


@dataclass(frozen=True, kw_only=True)
class RealTimeResult(StudyResult):
    """The fields that correlations, spectra and diffusion constants share.

    Attributes
    ----------
    mean, error
        The result, and its standard error. That includes the error of the time step.
    method, forces
        "trpmd" or "rpmd", and "true" or "cheap".
    time_step, n_trajectories
        The step of the trajectories, in fs with real units, and their number.
    """

    method: str
    forces: str
    time_step: float
    n_trajectories: int

    @property
    def _origin(self) -> str:
        cheap = " on cheap forces, whose error is left out" * (self.forces == "cheap")
        name = self.method.upper()
        return (
            f"from {self.n_trajectories} trajectories{cheap}, and {self.calls} calls"
            f"{self.about_beads()}\n"
            f"{name} is itself an approximation, which the error leaves out."
        )


@dataclass(frozen=True, kw_only=True)
class TimeCorrelation(RealTimeResult):
    """The result of `time_correlation`. `mean` and `error` have a row for each of `times`."""

    times: np.ndarray

    def summary(self) -> str:
        times = np.ravel(self.times)
        shape = times.shape + np.shape(self.mean)[self.times.ndim :]
        mean, error = (np.reshape(x, shape) for x in (self.mean, self.error))
        labels = (times, *map(range, mean.shape[1:]))
        return f"⟨f(0) g(t)⟩ by t:{rows('C', mean, error, None, labels=labels)}\n{self._origin}"


@dataclass(frozen=True, kw_only=True)
class Spectrum(RealTimeResult):
    """The result of `vibrational_spectrum`. `unit` is that of `mean`, or None in reduced units."""

    frequencies: np.ndarray = field(repr=False)

    @property
    def peaks(self) -> np.ndarray:
        """Give the indices of the peaks that stand out of the noise."""
        # Noise scales a whole band, so a peak is judged by its ratio to the valleys beside it.
        errors, share = _PROMINENCE
        heights = np.maximum(self.mean, np.finfo(float).tiny)
        with np.errstate(all="ignore"):
            clear, _ = find_peaks(np.log(heights), prominence=errors * self.error / heights)
        high, _ = find_peaks(heights, prominence=share * np.max(heights, initial=0.0))
        return np.intersect1d(clear, high)

    def summary(self) -> str:
        after = " 1/cm" if self.unit else ""
        columns = (x[self.peaks] for x in (self.frequencies, self.mean, self.error))
        lines = [
            f"  at {place:.4g}{after}: {quantity(mean, error, self.unit)}"
            for place, mean, error in zip(*columns, strict=True)
        ]
        return "\n".join(["the spectrum's peaks:", *lines, self._origin])


@dataclass(frozen=True, kw_only=True)
class Diffusion(RealTimeResult):
    """The result of `diffusion_constant`.

    Attributes
    ----------
    unit
        "Å²/ps", or None in reduced units.
    axes
        Unit vectors, as rows, of the directions that it is the mean over. One that binds the atoms,
        as the normal of a surface does, is left out.
    box_correction
        The part of `mean` that makes up for the box. None unless it was asked for.
    times, displacements
        The mean squared displacement of one coordinate, in Å², against time in fs.
    """

    axes: np.ndarray = field(repr=False)
    box_correction: float | None
    times: np.ndarray = field(repr=False)
    displacements: np.ndarray = field(repr=False)

    def summary(self) -> str:
        box = f", of which {self.box_correction:.2g} is for the box" if self.box_correction else ""
        return f"D = {quantity(self.mean, self.error, self.unit)}{self._where}{box}, {self._origin}"

    @property
    def _where(self) -> str:
        count, n_axes = self.axes.shape
        if count == n_axes:
            return ""
        shares = np.sum(self.axes**2, axis=0)
        if np.allclose(shares, shares.round(), atol=_ALIGNED):
            return " along " + " and ".join("xyz"[i] for i in np.flatnonzero(shares.round()))
        return " along " + " and ".join(str(tuple(x)) for x in self.axes.round(2).tolist())
