"""Means and their Monte Carlo errors, from ArviZ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pimc_sampler.analysis.printing import (
    PLAIN,
    bead_note,
    method_note,
    quantity,
    rows,
)
from pimc_sampler.analysis.results import Result
from pimc_sampler.thresholds import FEWEST_DRAWS, NEAR_GAUSSIAN

CONTROLLED = "control variates"
MAPPED = "harmonic mapping"
SURROGATE_TRANSITIONS = "cheap runs"


@dataclass(frozen=True)
class ThermalAverage(Result):
    """An average with its Monte Carlo standard error. Fields are arrays for an array observable.

    Attributes
    ----------
    name
        The estimator's.
    mean, mcse
        The estimate for this number of beads, and its standard error, which is also `error`.
    ess, r_hat
        The effective sample size and R-hat of the draws, before any control variates.
    unit
        None in reduced units and for a user's own observable.
    mean_sign
        The mean of the draws' signs, which is 1 unless some weights are negative.
    bead_error, bead_mcse
        The estimated value for this number of beads less the quantum limit, and its own standard
        error. Both are None if there is no estimate.
    method, gain
        "control variates", "cheap runs" (surrogate transitions), "harmonic mapping" (of a heat
        capacity), "primitive estimator" (in place of the virial, at a jump) or "plain mean". Its
        gain is the factor by which it cut the variance.
    ensemble
        "constant volume" or "constant pressure", or None without a periodic box.
    labels
        For each axis of an array, the coordinates of its entries, such as the distances of g(r).
    scope
        What it is limited to, in words: any of "classical", "one basin", "no winding" and "cell
        held strained".
    warnings
        The text of each warning about it.
    residuals
        What control variates leave of the draws, by chain, draw and entry. None without any.
    widenings
        The factor by which each cause widened its error bar.
    """

    name: str
    mean: Any
    mcse: Any
    ess: Any
    r_hat: Any
    unit: str | None = None
    mean_sign: float = 1.0
    bead_error: Any = None
    method: str = PLAIN
    gain: Any = 1.0
    ensemble: str | None = None
    labels: tuple[Any, ...] = field(default=(), repr=False, compare=False)
    bead_mcse: Any = None
    scope: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    widenings: Mapping[str, float] = field(default_factory=dict, repr=False, compare=False)
    residuals: Any = field(default=None, repr=False, compare=False)

    @property
    def error(self) -> Any:
        return self.mcse

    def summary(self) -> str:
        mixing = f"ESS {np.min(self.ess):.0f}, R-hat {np.max(self.r_hat):.3f}"
        notes = [*self.scope, mixing, method_note(self.method, self.gain)]
        held = f" at {self.ensemble}" if self.ensemble else ""
        about = f" ({', '.join(notes)})"
        numbers = self.mean, self.mcse, self.unit
        beads = self.bead_error, self.bead_mcse
        is_told = "classical" in self.scope or (np.ndim(self.mean) and self.bead_error is not None)
        about = ("" if is_told else bead_note(*beads)) + about
        if np.ndim(self.mean):
            return f"{self.name}{held}{about}:{rows(self.name, *numbers, beads, self.labels)}"
        return f"{self.name} = {quantity(*numbers)}{held}{about}"


def with_added_variance(average: ThermalAverage, variance: Any) -> ThermalAverage:
    return replace(average, mcse=plain_number(np.sqrt(np.square(average.mcse) + variance)))


def _by_arviz(function: Any, values: np.ndarray, **options: Any) -> np.ndarray:
    flat = values.reshape(*values.shape[:2], -1)
    with np.errstate(all="ignore"):
        result = function(xr.Dataset({"x": (("chain", "draw", "entry"), flat)}), **options)
    return np.asarray(result["x"]).reshape(values.shape[2:])


def effective_size(values: np.ndarray) -> np.ndarray:
    """The ESS of the mean, for an array of shape (chain, draw, ...)."""
    # ArviZ takes a spread below 1e-15 for none at all, whatever the units.
    spread = values.std(axis=(0, 1))
    scaled = (values - values.mean(axis=(0, 1))) / np.where(spread > 0, spread, 1.0)
    return _by_arviz(az.ess, scaled, method="mean")


def standard_error(values: np.ndarray) -> np.ndarray:
    """Give the standard error of the mean, for an array of shape (chain, draw, ...)."""
    return values.std(axis=(0, 1), ddof=1) / np.sqrt(effective_size(values))


def beyond_noise(change: Any, noise: Any) -> Any:
    """The size that is left of a `change`, once that `noise` is taken from it in squares."""
    return np.sqrt(np.maximum(change**2 - noise**2, 0.0))


def participation_ratio(values: np.ndarray) -> np.ndarray:
    """Count the draws that make up the variance: a third of a Gaussian's, or an event's times."""
    offsets = values - values.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        squares = (offsets / abs(offsets).max(axis=(0, 1))) ** 2
        return np.nan_to_num(squares.sum(axis=(0, 1)) ** 2 / (squares**2).sum(axis=(0, 1)))


def least_participation(values: np.ndarray) -> float:
    """Give the participation ratio below which a mean is not near Gaussian, for so many draws."""
    return min(NEAR_GAUSSIAN, math.prod(values.shape[:2]) / 20)


def is_populated(values: np.ndarray) -> np.ndarray:
    """The entries by which an array is judged, which leaves out a histogram's emptiest bins."""
    enough = participation_ratio(values) >= least_participation(values)
    return enough if enough.any() else np.ones_like(enough)


def is_rare_event(values: np.ndarray) -> np.ndarray:
    """The entries that are flat but for a few draws, as those in a histogram's tail are."""
    low, high = np.quantile(values, [0.25, 0.75], axis=(0, 1))
    # The middle half of a Gaussian's draws spans a fifth of their range, and here next to none.
    is_flat = high - low <= 1e-4 * np.ptp(values, axis=(0, 1))
    return is_flat & (participation_ratio(values) < least_participation(values))


def signed_mean(values: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
    if signs is None:
        return values.mean(axis=(0, 1))
    with np.errstate(all="ignore"):
        return np.tensordot(signs, values, axes=2) / signs.sum()


def influence(values: np.ndarray, signs: np.ndarray | None) -> np.ndarray:
    """A series whose plain mean, and to first order its error, are those of ⟨s A⟩ / ⟨s⟩."""
    if signs is None:
        return values
    mean = signed_mean(values, signs)
    with np.errstate(all="ignore"):
        weights = np.expand_dims(signs / signs.mean(), tuple(range(2, values.ndim)))
        return mean + weights * (values - mean)


def plain_number(value: Any) -> Any:
    return value if np.ndim(value) else float(value)


def estimate(
    name: str, values: np.ndarray, signs: np.ndarray | None = None, unit: str | None = None
) -> ThermalAverage:
    n_chains, n_draws = values.shape[:2]
    if n_draws < FEWEST_DRAWS:
        raise ValueError(f"draws={n_draws} is too few for an error bar on {name!r}. Sample more.")
    series = influence(values, signs)
    mean = series.mean(axis=(0, 1))
    spread = series.std(axis=(0, 1), ddof=1)
    halves = np.concatenate([series[:, : n_draws // 2], series[:, -(n_draws // 2) :]])
    r_hat = _by_arviz(az.rhat, series if n_chains > 1 else halves)
    if np.isnan(r_hat).any():  # ranks can all be tied where an event is rare
        r_hat = np.where(np.isnan(r_hat), _by_arviz(az.rhat, halves, method="identity"), r_hat)
    constant = spread <= 1e-14 * abs(mean)
    ess = np.where(constant, n_chains * n_draws, effective_size(series))
    mcse = spread / np.sqrt(ess)
    r_hat = np.where(constant, 1.0, r_hat)
    mean_sign = 1.0 if signs is None else float(signs.mean())
    mean, mcse, ess, r_hat = map(plain_number, (mean, mcse, ess, r_hat))
    return ThermalAverage(name, mean, mcse, ess, r_hat, unit, mean_sign)
