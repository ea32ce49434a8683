"""The harmonic part of the Trotter error, which is known exactly for any number of beads."""

import math
from dataclasses import replace

import numpy as np

from pimc_sampler import _names, thresholds
from pimc_sampler.analysis.estimates import ThermalAverage, plain_number
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.diagnostics.bead_error import BeadTerms
from pimc_sampler.diagnostics.block import Block
from pimc_sampler.diagnostics.check import Series
from pimc_sampler.diagnostics.mapped.recorder import kinetic_entries
from pimc_sampler.diagnostics.mapped.source import ReferenceSource
from pimc_sampler.diagnostics.recorder import Recorder
from pimc_sampler.diagnostics.rescaling import factor_on
from pimc_sampler.estimators.recording import recipes_of
from pimc_sampler.ring.actions import Trotter
from pimc_sampler.sampler.geometry import Geometry
from pimc_sampler.sampler.setup import Setup
from pimc_sampler.springs import Springs

# After an estimator's name: the share of the squared force that the reference misses, the
# reference's bead error for each entry, and the part of that which `BeadTerms` measure.
_HARMONIC = _names.AUXILIARY + "harmonic_error"
_ENERGIES = ("kinetic", "potential", "total", "heat")


class HarmonicError(Recorder):
    name = "harmonic_error"

    def __init__(self, setup: Setup) -> None:
        source = setup.find(ReferenceSource)
        assert source is not None and setup.ring is not None
        self._source = source
        self._path = setup.ring.path
        recipes = recipes_of(setup.model, setup.q).items()
        self._recipes = {name + _HARMONIC: x for name, x in recipes if x.kind in _ENERGIES}
        sizes = {name: 1 + 2 * math.prod(x.shape) for name, x in self._recipes.items()}
        self.blanks = {name: np.full(size, np.nan, np.float32) for name, size in sizes.items()}

    @classmethod
    def suits(cls, setup: Setup) -> bool:
        is_trotter = setup.ring is not None and type(setup.ring.action) is Trotter
        has_parts = setup.find(ReferenceSource) and setup.find(BeadTerms)
        return bool(is_trotter and has_parts and setup.springs.n_beads > 1)

    def end_warmup(self, geometry: Geometry) -> None:
        self._rows = {}
        if not (self._recipes and (modes := self._source.modes)):
            return
        kinetic, heat = harmonic_errors(self._path.springs, modes.alpha)
        for name, recipe in self._recipes.items():
            if recipe.kind == "kinetic":
                errors = kinetic_entries(recipe, self._path, modes.by_coordinate(kinetic))
            else:
                errors = {"potential": kinetic, "total": 2 * kinetic, "heat": heat}[
                    recipe.kind
                ].sum(1)
            self._rows[name] = np.append(self._source.unexplained, errors).astype(np.float32)

    def record(self, block: Block) -> None:
        if not block.tuning:
            block.constants.update(self._rows)


def harmonic_errors(springs: Springs, alpha: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the bead errors of oscillators' kinetic energies and of their heat capacities.

    Each has a row for the exact error, and one for the first order of Takahashi and Imada.
    """
    half = np.maximum(springs.beta * springs.hbar * np.sqrt(alpha) / 2, 1e-150)
    shares = alpha / (springs.eigenvalues[1:] + alpha)
    ratio = half / np.sinh(np.minimum(half, 300.0))
    kinetic = (1 + shares.sum(axis=0) - half / np.tanh(half)) / 2
    heat = 1 + np.sum(shares * (2 * shares - 1), axis=0) - ratio**2
    # The correction U to the action, and its first two derivatives in log α.
    scale = (springs.beta_n * springs.hbar) ** 2 * alpha / 24
    slope = scale * (1 + np.sum(shares * (2 - shares), axis=0))
    bend = slope + scale * np.sum(2 * shares * (1 - shares) ** 2, axis=0)
    return np.array([kinetic, -slope]) / springs.beta, np.array([heat, 4 * bend - 2 * slope])


def with_harmonic_error(trace: Trace, series: Series, average: ThermalAverage) -> ThermalAverage:
    """Complete a sampled bead error by the reference's higher orders, or take the reference's."""
    name = series.estimator + _names.HEAT_TERMS * series.is_heat_capacity
    rows = trace.statistic(name + _HARMONIC)
    if rows is None or average.bead_error is None:
        return average
    row = rows[:, 0].mean(axis=0, dtype=np.float64)
    if not (factor := 1.0 if series.is_heat_capacity else factor_on(trace, name)):
        return average
    exact, first_order = factor * row[1:].reshape(2, *np.shape(average.mean))
    doubt = thresholds.ANHARMONIC_BEAD_ERROR * max(row[0], np.finfo(np.float32).eps)
    higher = exact - first_order
    sampled = np.hypot(average.bead_mcse, min(doubt, 1.0) * higher)
    is_harmonic = (doubt * abs(exact) < sampled) & (doubt < thresholds.MOST_BEAD_DOUBT)
    error = np.where(is_harmonic, exact, average.bead_error + higher)
    mcse = np.where(is_harmonic, doubt * abs(exact), sampled)
    return replace(average, bead_error=plain_number(error), bead_mcse=plain_number(mcse))
