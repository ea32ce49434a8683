"""Tunnelling splittings with exact answers: what they cost, and whether their errors hold."""

import warnings
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import eigvalsh

import pimc_sampler as pimc
from examples.pages import table
from pimc_sampler.exact.grid import Grid
from pimc_sampler.graphs.bead_functions import BeadGraph
from pimc_sampler.graphs.point_functions import PointFunction
from pimc_sampler.ring.variables import ring_of

WAVENUMBER = 4.556335e-6
_THIRD = 2 * np.pi / 3
_TURN = np.array([[np.cos(_THIRD), np.sin(_THIRD)], [-np.sin(_THIRD), np.cos(_THIRD)]])


class Case(NamedTuple):
    potential: Callable[[Any], Any]
    symmetry: Callable[[Any], Any]
    settings: dict[str, Any]
    # The grid's half width along each coordinate, and its points.
    reach: Any
    n_grid: int = 201

    def ring(self, **changes: Any) -> Any:
        with pm.Model():
            return pimc.RingPolymer("q", self.potential, **self.settings | changes)


def quartic(height: float) -> Case:
    """That of Richardson and Althorpe (J. Chem. Phys. 134, 054109)."""

    def potential(x: Any) -> Any:
        return height * (x**2 / (25 * height) - 1) ** 2

    return Case(potential, pt.neg, {"beta": 60.0, "n_beads": 256}, 5 * height**0.5 + 6)


def rotor(n_wells: int, barrier: float, temperature: float) -> Case:
    """It has a methyl group's moment of inertia. The barrier is in 1/cm."""
    settings = {"temperature": temperature, "n_beads": 128, "units": "atomic", "period": 2 * np.pi}
    return Case(
        lambda x: barrier * WAVENUMBER * (1 - pt.cos(n_wells * x)) / 2,
        lambda x: x + 2 * np.pi / n_wells,
        settings | {"mass": 1 / (2 * 5.3 * WAVENUMBER)},
        np.pi,
    )


def _coupled(x: Any) -> Any:
    """The second coordinate helps the first across."""
    return (x[0] ** 2 / 4 - 1) ** 2 * 3 + (x[1] - 0.3 * (x[0] ** 2 - 4)) ** 2


def _around_a_hill(x: Any) -> Any:
    """Two wells on a circle, and a pass on each side."""
    squares = x[0] ** 2 + x[1] ** 2
    return (squares / 4 - 1) ** 2 * 8 + 0.5 * x[1] ** 2


def _on_a_circle(x: Any) -> Any:
    return (x[0] ** 2 + x[1] ** 2 - 6) ** 2 / 3 - 0.08 * (x[0] ** 3 - 3 * x[0] * x[1] ** 2)


_PLANE = {"beta": 16.0, "n_beads": 128, "bead_shape": (2,), "initval": [2.0, 0.0]}
CASES = {
    "quartic, V₀ = 0.5": quartic(0.5),
    "quartic, V₀ = 1": quartic(1.0),
    "quartic, V₀ = 2": quartic(2.0),
    "ammonia's umbrella": Case(
        lambda x: 2020 * WAVENUMBER * (x**2 / 0.72**2 - 1) ** 2,
        pt.neg,
        {"temperature": 50, "n_beads": 256, "units": "atomic", "mass": 2.49 * 1822.888},
        1.6,
    ),
    "a methyl rotor": rotor(3, 400.0, 15.0),
    "a twofold rotor": rotor(2, 200.0, 7.0),
    "two coupled coordinates": Case(_coupled, lambda x: x * [-1, 1], _PLANE, [4.0, 4.5], 46),
    "two passes round a hill": Case(_around_a_hill, lambda x: x * [-1, 1], _PLANE, 3.6, 46),
    "three wells on a circle": Case(_on_a_circle, lambda x: x @ _TURN, _PLANE, 4.2, 46),
}


@cache
def exact(name: str, n_beads: int | None = None) -> float:
    """From the two largest eigenvalues of one link's transfer matrix, on the grid solver's grid."""
    case = CASES[name]
    ring = ring_of(case.ring(**({"n_beads": n_beads} if n_beads else {})))
    springs = ring.springs
    reach = np.broadcast_to(case.reach, springs.mass.size)
    periodic = np.isfinite(ring.path.periods)
    walls = np.zeros((len(reach), 2), dtype=bool)
    grid = Grid(
        -reach, 2 * reach, periodic, walls, springs.hbar**2 / springs.mass.ravel(), case.n_grid
    )
    function = PointFunction(BeadGraph("potential", case.potential, springs.bead_shape), None)
    half = np.exp(-springs.beta_n * function(grid.points.reshape(-1, *springs.bead_shape))[0] / 2)
    link = reduce(np.kron, [grid.kinetic(axis, springs.beta_n) for axis in range(len(reach))])
    second, first = eigvalsh(
        half[:, None] * link * half, subset_by_index=[len(half) - 2, len(half) - 1]
    )
    return np.log(first / second) / springs.beta_n


def costs(n_seeds: int, names: Iterable[str] = CASES) -> str:
    """A force is one on the whole ring. The search for the instanton and warm-up are counted."""
    rows = []
    for name in names:
        q = CASES[name].ring()
        with warnings.catch_warnings():
            warnings.simplefilter("error", pimc.AccuracyWarning)
            call = {"symmetry": CASES[name].symmetry, "cores": 1, "progressbar": False}
            results = [pimc.tunnelling_splitting(q, random_seed=x, **call) for x in range(n_seeds)]
        forces = np.array([x.calls for x in results]) / q.type.shape[0]
        scores = np.array([(x.mean - exact(name)) / x.error for x in results])
        size = f"{exact(name) / WAVENUMBER:.3g} cm⁻¹" if results[0].unit else f"{exact(name):.2e}"
        counts = (f"{round(x, -2):.0f}" for x in (np.median(forces), forces.max()))
        figures = (f"{x:.2f}" for x in (np.sqrt(np.mean(scores**2)), abs(scores).max()))
        rows.append([name, size, *counts, *figures])
    return table(["", "splitting", "forces, median", "most", "rms z", "worst z"], rows)
