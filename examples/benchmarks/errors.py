"""What an error bar costs, in forces and in seconds."""

import time
from typing import Any

import numpy as np
import pymc as pm

import pimc_sampler as pimc
from examples.benchmarks.rivals import exact_value, quietly_averaged
from examples.benchmarks.samplers import number
from examples.pages import table
from pimc_models import morse_oh, paper_1d, paper_2d, two_level, water


def timed_average(
    step: Any, model: pm.Model, name: str, draws: int, seed: int = 1, chains: int = 1
) -> tuple[pimc.ThermalAverage, float, float]:
    """The average, the seconds of warm-up, sampling and analysis, and the gradients of sampling."""
    idata = pm.sample(
        draws,
        step=step,
        model=model,
        chains=chains,
        cores=1,
        random_seed=seed,
        progressbar=False,
        compute_convergence_checks=False,
    )
    began = time.perf_counter()
    average = quietly_averaged(idata, name)
    seconds = idata.posterior.attrs["sampling_time"] + time.perf_counter() - began
    return average, seconds, float(idata.sample_stats["n_steps"].sum())


def _oh_energy(n_beads: int | None) -> float:
    return pimc.exact_average(
        morse_oh.potential,
        "energy",
        temperature=300,
        units="atomic",
        mass=morse_oh.MASS_OH,
        interval=(1.0, 3.2),
        n_beads=n_beads,
    )


def per_force(seeds: int, quick: bool) -> str:
    cases = [
        ("1D, A", paper_1d, "A", 128),
        ("1D, A", paper_1d, "A", 1024),
        ("2D, A", paper_2d, "A", 128),
        ("two-level, off-diagonal", two_level, "off_diagonal", 128),
        ("OH, energy", morse_oh, "E", 256),
        ("water, K", water, "K", 32),
    ]
    rows = []
    for label, module, name, n_beads in cases[:1] if quick else cases:
        model = module.build(n_beads)
        step = pimc.PMMLangevin(model=model)
        runs = [timed_average(step, model, name, 1000, seed, chains=2) for seed in range(seeds)]
        ess, gain, given, bead_error = np.median(
            [
                (x.ess / n * 1000, x.gain, x.ess * x.gain / n * 1000, x.bead_error)
                for x, _, n in runs
            ],
            axis=0,
        )
        checks = ["–", "–"]
        if module is not water:
            finite, limit = (
                _oh_energy(n) if module is morse_oh else exact_value(module, name, n)
                for n in (n_beads, None)
            )
            scores = [(x.mean - finite) / x.mcse for x, _, _ in runs]
            checks = [
                f"{np.sqrt(np.mean(np.square(scores))):.1f}",
                f"{bead_error / (finite - limit):.2f}",
            ]
        rows.append([label, n_beads, f"{ess:.0f}", number(gain), number(given), *checks])
    header = ["system", "N", "the chain's ESS", "gain", "given"]
    return table([*header, "distance from exact / errors", "bead error / true gap"], rows)


def per_second(sizes: tuple[int, ...], draws: int) -> str:
    """Beside PILE at a fixed step, whose bias comes from a run that is thirty times as long."""
    rows = []
    for n_beads in sizes:
        model = paper_1d.build(n_beads)
        exact = exact_value(paper_1d, "A", n_beads)
        ours = pimc.PMMLangevin(model=model)
        pile = pimc.NormalModeLangevin(step_size=0.2, n_steps=5, model=model)
        ratios = []
        for seed in range(5):
            (a, a_time, _), (b, b_time, _) = (
                timed_average(step, model, "A", draws, seed) for step in (ours, pile)
            )
            tight = a_time * a.mcse**2 / (b_time * b.mcse**2)
            ratios.append((tight * a.gain, tight))
        long_run = pimc.run(
            pile, draws=30 * draws, chains=1, random_seed=1, keep_beads=False, progressbar=False
        )
        biased = quietly_averaged(long_run, "A")
        bias = f"{100 * (biased.mean / exact - 1):+.1f} ± {100 * biased.mcse / exact:.1f}"
        rows.append([n_beads, *map(number, np.median(ratios, axis=0)), bias])
    return table(["N", "our plain mean", "our default", "PILE's bias / %"], rows)
