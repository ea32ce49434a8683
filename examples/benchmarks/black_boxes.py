"""Whether error bars hold with cheap runs: calculators with exact answers, and poor surrogates."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from ase import Atoms
from ase.calculators.calculator import Calculator

import pimc_sampler as pimc
from examples.benchmarks.hard_potentials import on_a_grid
from examples.benchmarks.sweep import judged
from examples.pages import table
from pimc_sampler.springs import Springs
from pimc_sampler.units import UNIT_SYSTEMS

TEMPERATURE = 500.0
N_BEADS = 8
KT = UNIT_SYSTEMS["ase"].boltzmann * TEMPERATURE
_HBAR = UNIT_SYSTEMS["ase"].hbar
FAMILIES = (
    "a bond",
    "two conformers",
    "four atoms, two conformers",
    "a wrong surrogate",
    "a surrogate with one conformer",
    "the same, with nothing learnt",
)
# A call so quick that nothing is learnt, and the surrogate serves as it is.
_QUICK = 1e-4
Profile = Callable[[Any], Any]


def _slope(profile: Profile, u: Any) -> Any:
    return profile(u + 1e-20j).imag * 1e20


def morse(depth: float, steepness: float, length: float = 1.0) -> Profile:
    return lambda r: depth * (1 - np.exp(-steepness * (r - length))) ** 2


def two_wells(barrier: float, tilt: float, first: float = 1.1, gap: float = 0.7) -> Profile:
    return lambda r: 16 * barrier * ((r - first) * (r - first - gap)) ** 2 / gap**4 + tilt * r


class Diatomic(Calculator):
    """It serves as a calculator and as a `batch` function, and counts its structures."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, profile: Profile) -> None:
        super().__init__()
        self.profile = profile
        self.n_calls = 0
        self.start = Atoms("OH", [[0, 0, 0], [1.1, 0, 0]])

    def __call__(self, frames: list[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        self.n_calls += len(frames)
        gaps = np.array([x.positions[1] - x.positions[0] for x in frames])
        r = np.linalg.norm(gaps, axis=1, keepdims=True)
        pull = _slope(self.profile, r) * gaps / r
        return self.profile(r[:, 0]), np.stack([pull, -pull], axis=1)

    def get_property(self, name: str, atoms: Any = None, allow_calculation: bool = True) -> Any:
        if name == "forces":
            self._last = self([atoms])
        return self._last[name == "forces"][0]

    def coordinate(self, x: Any) -> Any:
        return pt.linalg.norm(x[1] - x[0])

    def exact(self, masses: Any = None, n_beads: int = N_BEADS, kt: float = KT) -> dict[str, float]:
        masses = self.start.get_masses() if masses is None else np.array(masses)
        mass = 1 / np.sum(1 / masses)
        found = _averages(self.profile, np.linspace(0.4, 2.8, 160), mass, n_beads, kt, n_radial=3)
        return found | {"K": found["K"] + 1.5 * kt}


class Cluster:
    """Atoms that are held in place. One normal mode has two wells, and the others are harmonic."""

    def __init__(self, profile: Profile, rng: np.random.Generator) -> None:
        self.profile = profile
        self.start = Atoms("CHHH", [[0, 0, 0], [1.5, 0, 0], [0, 1.5, 0], [0, 0, 1.5]])
        roots = np.sqrt(self.start.get_masses()).repeat(3)
        # In Å √amu, and in eV over the square of that.
        self._modes = np.linalg.qr(rng.standard_normal((12, 12)))[0] * roots
        self._squares = rng.uniform(2, 20, 11)

    def __call__(self, frames: list[Atoms]) -> tuple[np.ndarray, np.ndarray]:
        moves = np.array([x.positions - self.start.positions for x in frames])
        modes = moves.reshape(len(frames), -1) @ self._modes.T
        u = 1.1 + modes[:, 0]
        slopes = np.column_stack([_slope(self.profile, u), self._squares * modes[:, 1:]])
        energies = self.profile(u) + modes[:, 1:] ** 2 @ self._squares / 2
        return energies, -(slopes @ self._modes).reshape(moves.shape)

    def coordinate(self, x: Any) -> Any:
        return 1.1 + pt.sum((x - self.start.positions).ravel() * self._modes[0])

    def exact(self) -> dict[str, float]:
        found = _averages(self.profile, np.linspace(0.4, 2.8, 160), 1.0, N_BEADS, KT, n_radial=0)
        springs = Springs(N_BEADS, 1 / KT, _HBAR, np.ones(())).eigenvalues
        rest = KT / 2 * np.sum(self._squares / (springs + self._squares))
        return found | {"K": found["K"] + rest, "V": found["V"] + rest}


def _averages(
    profile: Profile, u: np.ndarray, mass: float, n_beads: int, kt: float, n_radial: int
) -> dict[str, float]:
    reduced = u * np.sqrt(mass * kt) / _HBAR
    weights = np.gradient(reduced)
    density, kinetic = on_a_grid(reduced, weights, profile(u) / kt, n_beads, n_radial)
    return {"K": kinetic * kt, "V": density @ profile(u), "u": density @ u}


class Case(NamedTuple):
    system: Diatomic | Cluster
    options: dict[str, Any]


def random_case(family: str, number: int) -> Case:
    rng = np.random.default_rng(number)
    bond = rng.uniform(3, 5), rng.uniform(1.5, 2.3)
    barrier = rng.uniform(2, 6) * KT
    wells = two_wells(barrier, rng.uniform(-1, 3) * KT)
    if family == "a bond":
        return Case(Diatomic(morse(*bond)), {})
    if family == "two conformers":
        return Case(Diatomic(wells), {})
    if family == "four atoms, two conformers":
        return Case(Cluster(wells, rng), {})
    if family == "a wrong surrogate":
        wrong = Diatomic(morse(0.8 * bond[0], bond[1], 1.01))
        return Case(Diatomic(morse(*bond)), {"surrogate": wrong, "call_seconds": _QUICK})
    # It is right up to the barrier, and then rises for ever.
    walled = Diatomic(lambda r: wells(r) + 30 * (r.real > 1.35) * (r - 1.35) ** 2)
    seconds = {"call_seconds": _QUICK} if "nothing" in family else {}
    return Case(Diatomic(wells), {"surrogate": walled} | seconds)


def model_of(case: Case, n_beads: int = N_BEADS) -> pm.Model:
    system, options = case
    with pm.Model() as model:
        settings = {"temperature": TEMPERATURE, "n_beads": n_beads, "batch": system} | options
        q = pimc.from_ase("q", system.start, **settings)
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
        pimc.Observable("u", q, system.coordinate)
    return model


def sweep(numbers: Iterable[int], families: Iterable[str] = FAMILIES) -> pd.DataFrame:
    """Runs of two chains, with 50 or 100 draws."""
    rows = []
    for number in numbers:
        call = {"draws": 50 * (1 + number % 2), "chains": 2, "cores": 1, "progressbar": False}
        for family in families:
            case = random_case(family, number)
            idata = pimc.run(pimc.PMMLangevin(model=model_of(case)), random_seed=number, **call)
            labels = {"family": family, "number": number}
            rows += [labels | row for row in judged(idata, case.system.exact())]
    return pd.DataFrame(rows)


def honesty(numbers: Iterable[int]) -> str:
    """Of all averages that came with no warning, but for one about the number of beads."""
    rows = sweep(numbers)
    lines = []
    for family, part in [*rows.groupby("family", sort=False), ("**all**", rows)]:
        scores = part["score"][~part["excused"]]
        figures = np.sqrt(np.mean(scores**2)), scores.abs().max()
        quiet = f"{100 * len(scores) / len(part):.0f}"
        lines.append(
            [
                family,
                quiet,
                *(f"{x:.2f}" if len(scores) else "–" for x in figures),
                f"{part['gain'].median():.0f}",
            ]
        )
    return table(["family", "quiet / %", "rms z", "worst z", "median gain"], lines)
