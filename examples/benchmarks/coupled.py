"""Coupled coordinates and a crystal: the race for an error bar, and whether that error holds."""

import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import expm
from scipy.stats import ortho_group

import pimc_sampler as pimc
from examples.benchmarks import coupled_systems, rivals
from examples.benchmarks.samplers import MOST_ERRORS, number
from examples.pages import table
from pimc_sampler.sampler.harmonic import HarmonicReference

SYSTEMS = {
    "10 coupled modes": (partial(coupled_systems.modes, 10), "A"),
    "90 coupled modes": (partial(coupled_systems.modes, 90), "A"),
    "solid argon, 108 atoms": (partial(coupled_systems.argon, 3, shifted=True), "E"),
}
_RIVALS = {"NUTS": "nuts", "HMC": "hmc", "nutpie": "nutpie"}
KINDS = ("warm", "cold", "a rare dip", "a wrong reference")
_MASS = np.geomspace(1, 16, 12)
_N_BEADS = 16


def race(systems: Iterable[str], draws: int, cap: float) -> str:
    """Give each rival's seconds over ours, to the error bar of our default run.

    A rival makes only so many `draws`. Its sampling is scaled up, and its warm-up is not.
    """
    lines = []
    for label in systems:
        build, name = SYSTEMS[label]
        compare = partial(pimc.compare, build(), name, random_seed=1)
        ours = compare(samplers={"ours": "pmm"}).iloc[0]
        seconds = ours["warmup_time"] + ours["sampling_time"]
        pile, _ = rivals.tuned_normal_modes(build(), name, ours["estimate"], draws, longer=2)
        short = {"chains": 1, "draws": draws, "tune": draws, "time_limit": cap}
        ratios = []
        for sampler in (*_RIVALS.values(), pile):
            row = compare(samplers={"rival": sampler}, **short).iloc[0]
            theirs = row["warmup_time"] + row["sampling_time"] * (row["error"] / ours["error"]) ** 2
            is_right = abs(row["estimate"] - ours["estimate"]) < MOST_ERRORS * row["error"]
            ratios.append(number(theirs / seconds) if is_right else "–")
        lines.append([label, f"{ours['error']:.1g}", f"{seconds:.1f}", *ratios])
    return table(["system", "error", "our seconds", *_RIVALS, "tuned PILE"], lines)


def _curve(y: Any, terms: Any, exp: Any) -> Any:
    """One mode's energy, with a bend, a quartic wall and a dip. `y` is in standard deviations."""
    stiffness, bend, quartic, depth, place = (terms[k] for k in range(5))
    well = y**2 / 2 + bend * y**3 / (1 + 0.1 * y**2) + quartic * y**4
    return stiffness * well - depth * exp(-8 * (y - place) ** 2)


@cache
def _step() -> Any:
    """All random systems share a compiled model, and differ in its data."""
    size = len(_MASS)
    with pm.Model():
        matrix = pm.Data("matrix", np.eye(size))
        terms = pm.Data("terms", np.outer(np.eye(5)[0], np.ones(size)))
        settings = {"beta": 1.0, "n_beads": _N_BEADS, "mass": _MASS, "bead_shape": (size,)}
        q = pimc.RingPolymer(
            "q", lambda x: _curve(pt.dot(matrix, x), terms, pt.exp).sum(), **settings
        )
        pimc.Observable("A", q, lambda x: pt.dot(matrix[0], x) ** 2)
        pimc.KineticEnergy("K", q)
        pimc.TotalEnergy("E", q)
        return pimc.PMMLangevin()


def _exact(terms: np.ndarray, spreads: np.ndarray) -> dict[str, float]:
    """Sum each mode's transfer matrix, and take derivatives of log Z by finite differences."""
    y = np.linspace(-8, 8, 260)

    def log_z(beta: float = 1.0, mass: float = 1.0, source: float = 0.0) -> float:
        total = 0.0
        for mode, spread in enumerate(spreads):
            energies = _curve(y, terms[:, mode], np.exp) + source * (mode == 0) * y**2
            half = np.exp(-beta * energies / (2 * _N_BEADS))
            links = np.exp(-_N_BEADS * mass / beta * (spread * (y - y[:, None])) ** 2 / 2)
            levels = np.linalg.eigvalsh(half[:, None] * links * half) * np.sqrt(mass / beta)
            total += np.log(np.sum(levels**_N_BEADS))
        return total

    h = 1e-3
    colder, here, warmer = (log_z(beta=1 + x) for x in (h, 0, -h))
    return {
        "A": (log_z(source=-h) - log_z(source=h)) / (2 * h),
        "K": (log_z(mass=1 + h) - log_z(mass=1 - h)) / (2 * h),
        "E": (warmer - colder) / (2 * h),
        "C": (colder - 2 * here + warmer) / h**2,
    }


def _random_system(kind: str, rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, float]]:
    size = len(_MASS)
    lowest, highest = (2.0, 24.0) if kind == "cold" else (0.25, 4.0)
    frequencies = np.sort(np.exp(rng.uniform(np.log(lowest), np.log(highest), size)))
    spreads = (2 * frequencies * np.tanh(frequencies / 2)) ** -0.5
    terms = np.zeros((5, size))
    terms[:3] = (
        (frequencies * spreads) ** 2,
        rng.uniform(-0.05, 0.05, size),
        rng.uniform(0, 0.02, size),
    )
    if kind == "a rare dip":  # it holds from a few draws in a run to none
        terms[2:, rng.integers(4)] = 0.0, rng.uniform(1, 4), rng.uniform(3.5, 5)
    matrix = ortho_group.rvs(size, random_state=rng) * np.sqrt(_MASS) / spreads[:, None]
    return {"matrix": matrix, "terms": terms}, _exact(terms, spreads)


def _spoilt_references(rng: np.random.Generator) -> Any:
    """Turn every fitted mode by some 20°, and put its force constant off by up to a half."""
    regress = HarmonicReference._regress

    def spoilt(reference: HarmonicReference, is_free: bool) -> bool:
        if is_sound := regress(reference, is_free):
            twist = rng.normal(0, 0.07, (len(_MASS),) * 2)
            reference.vectors = reference.vectors @ expm(twist - twist.T)
            reference.alpha *= rng.uniform(0.5, 1.5, len(_MASS))
            reference._adopt_fit()
        return is_sound

    return mock.patch.object(HarmonicReference, "_regress", spoilt)


def sweep(seeds: Iterable[int], kinds: Iterable[str] = KINDS) -> pd.DataFrame:
    """Give a row for each average of each default run, on twelve coordinates of unequal mass."""
    step = _step()
    rows = []
    for seed in seeds:
        for kind in kinds:
            rng = np.random.default_rng([seed, KINDS.index(kind)])
            data, exact = _random_system(kind, rng)
            pm.set_data(data, model=step.description.model)
            with _spoilt_references(rng) if kind == "a wrong reference" else nullcontext():
                idata = pimc.run(step, chains=2, cores=1, random_seed=seed, progressbar=False)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pimc.AccuracyWarning)
                found = {x: pimc.thermal_average(idata, x) for x in "AKE"}
                found["C"] = pimc.heat_capacity(idata)
            for name, x in found.items():
                score = (x.mean - exact[name]) / x.mcse
                rows.append(
                    {"kind": kind, "seed": seed, "name": name, "score": score, "gain": x.gain}
                )
    return pd.DataFrame(rows)


def honesty(rows: pd.DataFrame) -> str:
    lines = []
    for kind, part in rows.groupby("kind", sort=False):
        gains = part.groupby("name", sort=False)["gain"].median()
        scores = part["score"]
        spread = np.sqrt(np.mean(scores**2))
        lines.append([kind, f"{spread:.2f}", f"{scores.abs().max():.1f}", *map(number, gains)])
    header = ["systems", "rms / errors", "worst / errors"]
    return table(
        [*header, "gain for the soft mode", "for K", "for E", "for the heat capacity"], lines
    )
