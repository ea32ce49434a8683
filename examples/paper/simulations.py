"""One simulation of the paper's numerical section, with α = γ = 1."""

import warnings
import zlib
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pimc_models
import pimc_sampler as pimc

_PMM = partial(pimc.PMMLangevin, metropolis=False)
DYNAMICS: dict[str, Any] = {
    "Lang": pimc.Langevin,
    "pLang": pimc.PLangevin,
    "mmLang": pimc.MMLangevin,
    "pmmLang": _PMM,
    "staging": pimc.StagingLangevin,
    "optimal staging": partial(pimc.StagingLangevin, setup="optimal"),
    "DS": pimc.Langevin,
    "IS": pimc.Langevin,
    "pmmIS": _PMM,
}
_BURN_IN = 50
_SWEEPS_PER_UNIT_TIME = 32


class Simulation(NamedTuple):
    system: str
    dynamics: str
    n_beads: int
    step_size: float
    duration: float
    chains: int = 1
    # The time between draws, where the step is shorter than that.
    spacing: float = 0.25
    wants_autocorrelation: bool = False

    @property
    def n_steps(self) -> int:
        return max(1, round(self.spacing / self.step_size))

    @property
    def interval(self) -> float:
        return self.n_steps * self.step_size


class Result(NamedTuple):
    """By observable: the first chain's average, and every chain's series."""

    averages: dict[str, pimc.ThermalAverage]
    series: dict[str, np.ndarray]
    # Whether the ring left its cell, which only too long a step can make it do.
    adrift: bool
    autocorrelation: np.ndarray | None


@cache
def _model(system: str, n_beads: int, direct: bool) -> pm.Model:
    options = {"marginalize": False} if direct else {}
    with getattr(pimc_models, system).build(n_beads, **options) as model:
        pm.Deterministic("centroid", model["q"].mean(axis=0))
    return model


def simulate(task: Simulation) -> Result | None:
    """None if the run was unstable."""
    model = _model(task.system, task.n_beads, task.dynamics == "DS")
    steps = [DYNAMICS[task.dynamics](step_size=task.step_size, n_steps=task.n_steps, model=model)]
    if task.dynamics == "DS":
        sweeps = round(_SWEEPS_PER_UNIT_TIME * task.interval)
        steps.append(pimc.SurfaceHopping(n_sweeps=sweeps, model=model))
    try:
        idata = pimc.run(
            steps,
            draws=round(task.duration / task.interval),
            tune=round(_BURN_IN / task.interval),
            chains=task.chains,
            cores=1,
            random_seed=zlib.crc32(repr(task).encode()),
            keep_beads=task.wants_autocorrelation,
            progressbar=False,
        )
    except pimc.UnstableStepError:
        return None
    names = ["diagonal", "off_diagonal"] if task.system == "two_level" else ["A"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimc.AccuracyWarning)  # the tables measure those errors
        averages = {name: pimc.thermal_average(idata.isel(chain=[0]), name) for name in names}
    series = {name: idata.posterior[name].values for name in names}
    adrift = bool(np.ptp(idata.posterior["centroid"].values[0], axis=0).max() > 2 * np.pi)
    if not task.wants_autocorrelation:
        return Result(averages, series, adrift, None)
    return Result(averages, series, adrift, _autocorrelation(idata.posterior["q"].values[0]))


def _autocorrelation(beads: np.ndarray) -> np.ndarray:
    """Of the position, averaged over beads and coordinates."""
    columns = (beads - beads.mean(axis=(0, 1))).reshape(len(beads), -1).T
    power = sum(abs(np.fft.rfft(x / x.std(), 2 * len(x))) ** 2 for x in columns)
    correlation = np.fft.irfft(power)[: len(beads)]
    return correlation / correlation[0]


def exact_value(system: str, name: str) -> float:
    """The quantum limit, which the paper measures its errors from."""
    module = getattr(pimc_models, system)
    return pimc.exact_average(
        module.potential,
        getattr(module, "observable" if name == "A" else name),
        beta=module.BETA,
        period=module.PERIOD,
        bead_shape=(2,) if system == "paper_2d" else (),
    )
