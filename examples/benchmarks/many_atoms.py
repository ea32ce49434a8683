"""Systems of many atoms whose averages are known exactly. β is 1."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pimc_sampler as pimc

FAMILIES = ("crystal", "hopping atoms", "gas")
N_ATOMS = 16
N_BEADS = 4
_HOPPING_HBAR = 0.1
_PRESSURE = 0.003
_SITES = np.indices((4, 2, 2)).reshape(3, -1).T.astype(float)


class Case(NamedTuple):
    family: str
    # The values of the model's data.
    data: dict[str, Any]


def random_case(family: str, number: int) -> Case:
    rng = np.random.default_rng([number, *family.encode()])
    if family == "hopping atoms":  # from a hop in every few draws to about one in a run
        return Case(family, {"barrier": rng.uniform(2, 9), "tilt": rng.uniform(0.2, 1)})
    if family == "gas":
        return Case(family, {"stiffness": np.exp(rng.uniform(np.log(100), np.log(3000)))})
    # Springs between near neighbours, and a weak one to each site, make modes of all frequencies.
    gaps = _SITES[:, None] - _SITES
    is_near = np.isin(np.sum(gaps**2, axis=2), (1, 2))
    strengths = np.triu(rng.uniform(50, 400, is_near.shape)) * is_near
    blocks = (strengths + strengths.T)[..., None, None] * gaps[..., None] * gaps[..., None, :]
    blocks[np.diag_indices(N_ATOMS)] = -blocks.sum(axis=1)
    hessian = -blocks.transpose(0, 2, 1, 3).reshape(3 * N_ATOMS, -1)
    return Case(family, {"hessian": hessian + rng.uniform(2, 30) * np.eye(3 * N_ATOMS)})


def _oscillators(squares: np.ndarray, hbar: float) -> float:
    """Their kinetic energy, which is their potential energy too."""
    waves = 2 * N_BEADS * np.sin(np.pi * np.arange(N_BEADS)[:, None] / N_BEADS) / hbar
    return float(np.sum(squares / (squares + waves**2)) / 2)


def _hop(x: Any, barrier: Any, tilt: Any) -> Any:
    return barrier * (x**2 - 1) ** 2 + tilt * x


def exact_averages(case: Case) -> dict[str, float]:
    if case.family == "crystal":
        energy = _oscillators(np.linalg.eigvalsh(case.data["hessian"]), 0.1)
        return {"K": energy, "V": energy}
    if case.family == "gas":  # each molecule is three oscillators, and the gas is ideal
        energy = N_ATOMS / 2 * _oscillators(np.full(3, 2 * case.data["stiffness"]), 0.1)
        return {"V": energy, "volume": (N_ATOMS / 2 + 1) / _PRESSURE}
    x = np.linspace(-2.5, 2.5, 501)
    energies = _hop(x, **case.data)
    half = np.exp(-energies / (2 * N_BEADS))
    links = np.exp(-N_BEADS * (x[:, None] - x) ** 2 / (2 * _HOPPING_HBAR**2))
    density = np.diag(np.linalg.matrix_power(half[:, None] * links * half, N_BEADS))
    across = _oscillators(np.full(2, 40.0), _HOPPING_HBAR)
    return {"V": N_ATOMS * (np.average(energies, weights=density) + across)}


@cache
def _step_for(family: str) -> tuple[pm.Model, Any]:
    settings = {"beta": 1.0, "hbar": 0.1, "n_beads": N_BEADS, "bead_shape": (N_ATOMS, 3)}
    with pm.Model() as model:
        data = {name: pm.Data(name, x) for name, x in random_case(family, 0).data.items()}

        def crystal(x: Any) -> Any:
            moves = (x - _SITES).ravel()
            return pt.sum(moves * pt.sum(data["hessian"] * moves, axis=1)) / 2

        def hopping(x: Any) -> Any:
            return pt.sum(_hop(x[:, 0], **data)) + 20 * pt.sum(x[:, 1:] ** 2)

        def gas(x: Any) -> Any:
            box = pimc.pair_potential(lambda r: 0 * r, box=15.0)
            return box(x) + data["stiffness"] * pt.sum((x[::2] - x[1::2]) ** 2) / 2

        if family == "crystal":
            q = pimc.RingPolymer("q", crystal, initval=_SITES, **settings)
            pimc.KineticEnergy("K", q)
        elif family == "gas":
            centres = np.repeat(6.0 * np.indices((2, 2, 2)).reshape(3, -1).T, 2, axis=0)
            start = centres + 0.05 * np.tile(np.eye(2, 3), (N_ATOMS // 2, 1))
            q = pimc.RingPolymer("q", gas, initval=start, pressure=_PRESSURE, **settings)
            pimc.Volume("volume", q)
        else:
            q = pimc.RingPolymer(
                "q", hopping, initval=np.tile([1.0, 0, 0], (N_ATOMS, 1)), **settings
            )
        pimc.PotentialEnergy("V", q)
        return model, pimc.PMMLangevin()


def step_for(case: Case) -> Any:
    model, step = _step_for(case.family)
    pm.set_data(case.data, model=model)
    return step
