"""Cold double wells, in which a ring tunnels, and their exact averages.

The wells lie along a random direction u, with oscillators across it. β, ħ and the mass are 1.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.optimize import brentq

import pimc_sampler as pimc

FAMILIES = ("level wells", "tilted wells", "unlike wells")
N_BEADS = 256
# In kT: the splitting Δ, and the wells' quantum ħω.
_SPLITTINGS = (0.01, 10.0)
_QUANTA = (9.0, 120.0)


class Case(NamedTuple):
    # The barrier, the wells' distance from it, a skew that makes them unlike, and a tilt.
    constants: np.ndarray
    direction: np.ndarray
    across: float


def profile(u: Any, constants: Any, tanh: Any = np.tanh) -> Any:
    barrier, distance, skew, tilt = (constants[i] for i in range(4))
    t = u / distance
    return barrier * (t**2 - 1) ** 2 * (1 + skew * tanh(2 * t)) + tilt * t


def random_case(family: str, number: int) -> Case:
    """The numbers take turns through one to three coordinates."""
    rng = np.random.default_rng([number, *family.encode()])
    splitting, frequency = (np.exp(rng.uniform(*np.log(x))) for x in (_SPLITTINGS, _QUANTA))
    # The instanton's formula for this shape, solved for its action.
    ratio = min(splitting / frequency, 0.5)
    action = brentq(lambda s: 2 * np.sqrt(6 * s / np.pi) * np.exp(-s) - ratio, 1.0, 30.0)
    distance = np.sqrt(1.5 * action / frequency)
    skew = rng.uniform(0.1, 0.3) * (family == "unlike wells")
    # Unlike wells are tilted back, so that their zero-point energies leave both in play.
    tilt = rng.uniform(0.1, 1.5) * (family != "level wells") - skew * frequency / 4
    constants = np.array([(frequency * distance) ** 2 / 8, distance, skew, tilt])
    direction = rng.standard_normal(1 + number % 3)
    across = (frequency * np.exp(rng.uniform(np.log(0.2), np.log(1.2)))) ** 2
    return Case(constants, direction / np.linalg.norm(direction), across)


def exact_averages(case: Case) -> dict[str, float]:
    """⟨u⟩, ⟨u²⟩, ⟨u(0) u(β/2)⟩ and the kinetic energy, from the transfer matrix."""
    u = np.linspace(-3, 3, 401) * case.constants[1]
    half = np.exp(-profile(u, case.constants) / (2 * N_BEADS))
    links = N_BEADS * (u[:, None] - u) ** 2 / 2
    transfer = half[:, None] * np.exp(-links) * half
    values, states = np.linalg.eigh(transfer)
    halfway = (states * (values / values[-1]) ** (N_BEADS // 2)) @ states.T
    density = np.sum(halfway**2, axis=1)
    rest = (states * (values / values[-1]) ** (N_BEADS - 1)) @ states.T
    kinetic = N_BEADS * (0.5 - np.sum(rest * transfer * links) / np.sum(rest * transfer))
    waves = 2 * N_BEADS * np.sin(np.pi * np.arange(N_BEADS) / N_BEADS)
    kinetic += (len(case.direction) - 1) * np.sum(case.across / (case.across + waves**2)) / 2
    means = np.array([density @ u, density @ u**2, u @ halfway**2 @ u]) / density.sum()
    return dict(zip(("u", "u2", "C", "K"), (*means, kinetic), strict=True))


@cache
def _step_for(n_axes: int) -> tuple[pm.Model, Any]:
    with pm.Model() as model:
        constants = pm.Data("constants", np.array([1.0, 1.0, 0.0, 0.0]))
        direction = pm.Data("direction", np.eye(n_axes)[0])
        across = pm.Data("across", 1.0)

        def along(x: Any) -> Any:
            return pt.sum(direction * x)

        def potential(x: Any) -> Any:
            energy = profile(along(x), constants, pt.tanh)
            return energy + across * (pt.sum(x**2) - along(x) ** 2) / 2

        q = pimc.RingPolymer("q", potential, beta=1.0, n_beads=N_BEADS, bead_shape=(n_axes,))
        pimc.Observable("u", q, along)
        pimc.Observable("u2", q, lambda x: along(x) ** 2)
        u = pt.sum(direction * q, axis=1)
        pm.Deterministic("C", pt.mean(u[: N_BEADS // 2] * u[N_BEADS // 2 :]))
        pimc.KineticEnergy("K", q)
        return model, pimc.PMMLangevin()


def step_for(case: Case) -> Any:
    model, step = _step_for(len(case.direction))
    pm.set_data(case._asdict(), model=model)
    return step
