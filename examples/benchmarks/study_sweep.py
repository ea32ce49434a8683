"""Whether the studies' error bars hold: default calls on random systems with exact answers.

Each system has three coordinates of unequal mass, whose normal coordinates z are turned against
the axes. The last of those is a stiff mode, or a soft one.
"""

import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.stats import special_ortho_group

import pimc_sampler as pimc
from examples.pages import table

# A study's result, and the means, errors and exact values that are compared.
Outcome = tuple[Any, Any, Any, Any]


class System:
    def __init__(self, number: int) -> None:
        self.rng = np.random.default_rng(number)
        self.mass = np.exp(self.rng.uniform(0, 3, 3))
        self.matrix = np.sqrt(self.mass)[:, None] * special_ortho_group.rvs(
            3, random_state=self.rng
        )
        self.frequency = np.exp(self.rng.uniform(np.log(0.3), np.log(8)))
        self.call = {"random_seed": number, "cores": 1, "progressbar": False, "budget": 120}

    def ring(self, potential: Callable[..., Any], start: list[float], **options: Any) -> Any:
        """`potential` takes the first two normal coordinates."""

        def whole(x: Any) -> Any:
            z = pt.dot(x, self.matrix)
            return potential(z[0], z[1], pt) + (self.frequency * z[2]) ** 2 / 2

        initval = np.linalg.solve(self.matrix.T, [*start, 0.0])
        with pm.Model():
            shape = {"bead_shape": (3,), "mass": self.mass, "initval": initval}
            return pimc.RingPolymer("q", whole, **shape, **{"beta": 1.0, "n_beads": 1} | options)

    def first(self, x: Any) -> Any:
        return pt.dot(x, self.matrix[:, 0])


def _density(potential: Callable[..., Any], places: Any) -> np.ndarray:
    """Give the classical density along the first coordinate, at β = 1."""
    hidden = np.linspace(-3, 3, 1201)
    return np.exp(-potential(np.asarray(places)[..., None], hidden, np)).sum(axis=-1)


def profile(system: System) -> Outcome:
    """The second coordinate has two wells, hidden by up to 20 kT, with unlike barriers along f."""
    height, hiding, coupling, tilt = system.rng.uniform([3, 1, 0.5, -1], [10, 20, 2, 1])

    def potential(x: Any, y: Any, math: Any) -> Any:
        barrier = (height + coupling * math.tanh(3 * y)) * (x**2 - 1) ** 2
        return barrier + hiding * (y**2 - 1) ** 2 + tilt * (y + x * y / 2)

    q = system.ring(potential, [-1.0, 1.0])
    result = pimc.free_energy_profile(q, system.first, interval=(-1.2, 1.2), **system.call)
    places = np.array([-0.5, 0.0, 0.5, 1.0])
    found = result.difference(-1.0, places)
    exact = np.log(_density(potential, -1.0) / _density(potential, places))
    return result, found.mean, found.error, exact


def rate(system: System) -> Outcome:
    """A ridge parts two channels. Each falls away from x = 0, so nothing recrosses there."""
    height, contrast, ridge, surface = system.rng.uniform([5, -1.5, 5, -0.5], [10, 1.5, 25, 0.5])

    def potential(x: Any, y: Any, math: Any) -> Any:
        barrier = (height + contrast * math.tanh(4 * y)) * math.exp(-(x**2) / 2)
        return barrier + ridge * math.exp(-((x / 2) ** 4) - 8 * y**2) + 2 * (y**2 - 1) ** 2

    q = system.ring(potential, [-4.0, -1.0])
    result = pimc.reaction_rate(q, system.first, interval=(-5, 5), surface=surface, **system.call)
    places = np.linspace(-5, surface, 801)
    reactants = np.trapezoid(_density(potential, places), places)
    exact = _density(potential, 0.0) / np.sqrt(2 * np.pi) / reactants
    return result, result.mean, result.error, exact


def splitting(system: System) -> Outcome:
    """The second coordinate has a higher well, with a doublet of its own, where the ring starts."""
    height, width, tilt = system.rng.uniform([1.0, 1.8, 0.4], [2.5, 2.6, 0.8])
    system.frequency = 1 + system.frequency / 3
    beta, n_beads = 10.0, 96

    def along(x: Any) -> Any:
        return height * (x**2 / width**2 - 1) ** 2

    def potential(x: Any, y: Any, math: Any) -> Any:
        return along(x) + 10 * (y**2 / 9 - 1) ** 2 + tilt * y / 3

    q = system.ring(potential, [width, 3.0], beta=beta, n_beads=n_beads)
    mirror = system.matrix * [-1, 1, 1] @ np.linalg.inv(system.matrix)
    result = pimc.tunnelling_splitting(q, lambda x: pt.dot(x, mirror), **system.call)
    x = np.linspace(-7, 7, 700)
    half = np.exp(-beta / n_beads * along(x) / 2)
    links = np.exp(-n_beads * (x - x[:, None]) ** 2 / (2 * beta))
    upper, lowest = np.linalg.eigvalsh(half[:, None] * links * half)[-2:]
    return result, result.mean, result.error, n_beads / beta * np.log(lowest / upper)


def _oscillators(system: System) -> tuple[Any, np.ndarray]:
    """One mode is up to 100 times softer than another. RPMD is exact for them."""
    first, second = np.exp(system.rng.uniform(np.log([0.08, 0.5]), np.log([0.5, 3.0])))
    n_beads = int(system.rng.choice([1, 32]))
    q = system.ring(
        lambda x, y, _: ((first * x) ** 2 + (second * y) ** 2) / 2, [0, 0], n_beads=n_beads
    )
    return q, np.array([first, second, system.frequency])


def correlation(system: System) -> Outcome:
    q, frequencies = _oscillators(system)
    weights = frequencies * system.rng.uniform(0.3, 1, 3)
    times = np.sort(np.exp(system.rng.uniform(0, np.log(60), 4)))
    result = pimc.time_correlation(
        q, lambda x: pt.dot(x, system.matrix @ weights), times=times, error=0.05, **system.call
    )
    exact = np.cos(np.outer(times, frequencies)) @ (weights / frequencies) ** 2
    return result, result.mean, result.error, exact


def spectrum(system: System) -> Outcome:
    """Each mode gives the line of a Hann window, of unit area, and that line's mirror image."""
    q, frequencies = _oscillators(system)
    resolution = frequencies.min() / 2
    result = pimc.vibrational_spectrum(q, resolution=resolution, **system.call)
    duration = 1.44 * 2 * np.pi / resolution
    turns = (
        (result.frequencies[:, None] + np.append(frequencies, -frequencies)) * duration / 2 / np.pi
    )
    window = np.sinc(turns) + (np.sinc(turns - 1) + np.sinc(turns + 1)) / 2
    exact = np.sum(window**2, axis=1) * duration / (3 * np.pi)
    is_a_line = exact > exact.max() / 4
    return result, result.mean[is_a_line], result.error[is_a_line], exact[is_a_line]


STUDIES = (profile, rate, splitting, correlation, spectrum)


def sweep(numbers: Iterable[int], studies: Iterable[Any] = STUDIES) -> pd.DataFrame:
    """Give a row for each call, with the worst of its results in errors."""
    rows = []
    for number in numbers:
        for study in studies:
            began = time.perf_counter()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pimc.AccuracyWarning)
                result, mean, error, exact = study(System(number))
            row = {"study": study.__name__, "number": number, "reached": result.reached}
            row |= {"score": np.max(abs(mean - exact) / error), "warnings": result.warnings}
            rows.append(row | {"seconds": time.perf_counter() - began})
    return pd.DataFrame(rows)


def honesty(rows: pd.DataFrame) -> str:
    lines = []
    for study, part in rows.groupby("study", sort=False):
        worst = (x["score"].max() for x in (part[part["reached"]], part))
        lines.append([study, len(part), part["reached"].sum(), *(f"{x:.1f}" for x in worst)])
    return table(["study", "systems", "reached", "worst of those / errors", "worst of all"], lines)
