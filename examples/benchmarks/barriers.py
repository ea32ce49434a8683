"""The forces that barriers and rates take, whether their errors hold, and umbrella sampling."""

import itertools
import logging
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pymc as pm
from ase import units

import pimc_sampler as pimc
from examples import malonaldehyde
from examples.benchmarks import reactions, surrogates
from examples.benchmarks.reactions import BETA, PROTON_BARRIER, PROTON_INTERVAL
from examples.pages import table

_CALL = {"chains": 2, "cores": 1, "progressbar": False}
_N_BEADS = 32
# In bohr: the well, the top, and the width of the bins in which the windows' profile is read.
_PLACES = (-0.7, 0.0)
_BIN = 0.04
# The rival's steps: between two draws, and of warm-up in each window.
_STRIDE = 4
_SETTLING = 60
# Its numbers of windows, their stiffnesses in kT/bohr², and its steps in fs. The barrier's own
# curvature is about -80 kT/bohr², so a softer window could not hold the ring there.
_SETTINGS = ((7, 11), (90, 160), (1.0, 1.5, 2.0))
# The error, the stated error and the forces of one run. Errors are in kT, or relative for a rate.
Outcome = tuple[float, float, float]


def _proton(seed: int) -> Outcome:
    options = {"interval": PROTON_INTERVAL, "random_seed": seed}
    profile = pimc.free_energy_profile(reactions.proton(), lambda x: x[0], **options, **_CALL)
    barrier = profile.difference(*_PLACES)
    return BETA * barrier.mean - PROTON_BARRIER, BETA * barrier.error, profile.calls / _N_BEADS


def _beads(seed: int) -> Outcome:
    well = reactions.DW1_WELL
    options = {"interval": (-1.5 * well, 1.5 * well), "random_seed": seed}
    profile = pimc.free_energy_profile(reactions.dw1(300), lambda x: x, **options, **_CALL)
    barrier = profile.difference(-well, 0.0, of="beads")
    exact = reactions.DW1_BARRIERS[300]["beads"]
    return BETA * barrier.mean - exact, BETA * barrier.error, profile.calls / _N_BEADS


def _eckart(seed: int) -> Outcome:
    options = {"interval": reactions.ECKART_INTERVAL, "random_seed": seed}
    rate = pimc.reaction_rate(reactions.eckart(), lambda x: x, **options, **_CALL)
    exact = reactions.eckart_rate()
    return rate.mean / exact - 1, rate.error / exact, rate.calls / _N_BEADS


CASES: dict[str, Callable[[int], Outcome]] = {
    "the proton's barrier": _proton,
    "DW1's barrier for the beads": _beads,
    "the Eckart rate": _eckart,
}


def row_of(label: str, outcomes: Iterable[Outcome]) -> list[Any]:
    misses, errors, forces = np.transpose(list(outcomes))
    scores = misses / errors
    figures = np.sqrt(np.mean(misses**2)), np.sqrt(np.mean(scores**2)), abs(scores).max()
    costs = (f"{round(x, -2):,.0f}" for x in (np.median(forces), forces.max()))
    return [label, len(misses), *costs, f"{figures[0]:.3f}", *(f"{x:.2f}" for x in figures[1:])]


def costs(n_seeds: int) -> str:
    rows = [row_of(label, map(run, range(n_seeds))) for label, run in CASES.items()]
    header = ["on defaults", "runs", "median forces", "most", "rms error", "rms z", "worst z"]
    return table(header, rows)


def _windows(centres: np.ndarray, stiffness: float, step_size: float, n_draws: int) -> np.ndarray:
    """The centroid's places in each. The stiffness is in kT."""
    frequency = np.sqrt(stiffness / BETA / reactions.PROTON)
    with pm.Model() as model:
        q = reactions.proton_in_the_model()
        at = pm.Data("at", 0.0)
        pimc.Restraint("window", q, lambda x: x[0], at=at, stiffness=stiffness / BETA)
        pm.Deterministic("place", q[:, 0].mean())
        step = pimc.NormalModeLangevin(step_size=step_size, n_steps=_STRIDE, friction=frequency)
    places = []
    for seed, centre in enumerate(centres):
        pm.set_data({"at": centre}, model)
        options = _CALL | {"chains": 1, "random_seed": seed, "keep_beads": False}
        idata = pimc.run(step, draws=n_draws, tune=200, **options)
        places.append(idata.posterior["place"].values[0])
    return np.array(places)


def _joined(places: np.ndarray, centres: np.ndarray, stiffness: float) -> float:
    """The barrier in kT, by MBAR."""
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import pymbar

    energies = stiffness * (places.ravel() - centres[:, None]) ** 2 / 2
    mbar = pymbar.MBAR(energies, np.full(len(centres), places.shape[1]), initialize="BAR")
    weights = 1 / np.exp(mbar.f_k[:, None] - energies).sum(axis=0)
    well, top = (weights[abs(places.ravel() - x) < _BIN / 2].sum() for x in _PLACES)
    return float(np.log(well / top))


def umbrella(n_seeds: int, n_repeats: int, forces: int) -> str:
    """Each setting of the rival has `n_repeats` of so many `forces`. The best four are shown."""
    misses, _, ours = np.transpose([_proton(seed) for seed in range(n_seeds)])
    rivals = []
    for count, stiffness, femtoseconds in itertools.product(*_SETTINGS):
        centres = np.linspace(*PROTON_INTERVAL, count)
        n_draws = n_repeats * (forces // (_STRIDE * count))
        places = _windows(centres, stiffness, femtoseconds * units.fs / units.AUT, n_draws)
        barriers = [_joined(x, centres, stiffness) for x in np.split(places, n_repeats, axis=1)]
        miss = np.sqrt(np.mean(np.subtract(barriers, PROTON_BARRIER) ** 2))
        label = f"{count} windows of {stiffness} kT/bohr², Δt = {femtoseconds} fs"
        rivals.append((count * _SETTLING + forces * (miss / 0.1) ** 2, 0.1, label))
    rows = [(ours.mean(), np.sqrt(np.mean(misses**2)), "ours, on defaults"), *sorted(rivals)[:4]]
    lines = [
        [label, f"{miss:.2f}", f"{round(needed, -2):,.0f}", f"{needed / ours.mean():.1f}"]
        for needed, miss, label in rows
    ]
    return table(["method", "rms error / kT", "forces", "over ours"], lines)


def proton_transfer(n_beads: int, n_seeds: int) -> str:
    rows = []
    for seed in range(1, n_seeds + 1):
        atoms = surrogates.relaxed("malonaldehyde")
        atoms.calc.n_calls = 0
        with pm.Model():
            q = pimc.from_ase("q", atoms, temperature=300, n_beads=n_beads)
        profile = pimc.free_energy_profile(
            q, malonaldehyde.transfer, interval=malonaldehyde.INTERVAL, random_seed=seed, **_CALL
        )
        barrier = profile.difference(-malonaldehyde.WELL, 0.0)
        found = f"{barrier.mean / profile.kT:.2f} ± {barrier.error / profile.kT:.2f}"
        rows.append([seed, f"{atoms.calc.n_calls:,}", found])
    return table(["seed", "calls", "malonaldehyde's barrier / kT"], rows)
