"""The paper's figures."""

from fractions import Fraction
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pytensor.tensor as pt

from examples.paper.simulations import Result, Simulation
from pimc_models import paper_1d, paper_2d, two_level

Runs = dict[Simulation, Result]


def _panels(rows: int, columns: int, **options: Any) -> tuple[Any, Any]:
    size = (min(11, 5 * columns), 3.3 * rows)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)


def potentials() -> Any:
    figure, (line, surface, levels) = _panels(1, 3)
    x = np.linspace(-np.pi, np.pi, 241)
    symbol = pt.dvector()
    mesh = pt.dtensor3()
    line.plot(x, paper_1d.potential(symbol).eval({symbol: x}))
    line.set(title="1D", xlabel="q", ylabel="V")
    near = np.array(np.meshgrid(x[70:-70], x[70:-70]))
    figure.colorbar(surface.contourf(*near, paper_2d.potential(mesh).eval({mesh: near}), 24))
    surface.set(title="2D", xlabel="$q_1$", ylabel="$q_2$")
    matrix = two_level.potential(symbol).eval({symbol: x})
    for i, j in ((0, 0), (1, 1), (0, 1)):
        levels.plot(x, matrix[i, j], label=f"$V_{{{i}{j}}}$")
    levels.set(title="two levels", xlabel="q")
    levels.legend()
    return figure


def frequencies(n_beads: int = 63, n_modes: int = 31) -> Any:
    normal = 2 * n_beads / paper_1d.BETA * np.sin(np.pi * np.arange(n_beads // 2 + 1) / n_beads)
    rows = {
        f"normal modes, N = {n_beads}": normal[1:],
        f"Matsubara modes, K = {n_modes}": 2
        * np.pi
        * np.arange(1, n_modes // 2 + 1)
        / paper_1d.BETA,
        "pLang": (normal**2 + 1) ** -0.5,
        "pmmLang": np.ones(1),
    }
    figure, axes = plt.subplots(figsize=(9, 2.4), layout="constrained")
    for label, values in rows.items():
        axes.semilogx(values, [label] * len(values), "|", markersize=16)
    axes.set(xlabel="frequency at β = 8, α = m = 1 (zero modes left out)", ylim=(3.5, -0.5))
    return figure


def running_averages(runs: Runs, exact: float) -> Any:
    figure, panels = _panels(1, 2, sharey=True)
    for task, result in runs.items():
        if task.system == "paper_1d":
            axes = panels[int(task.dynamics == "pmmLang")]
            series = result.series["A"][0]
            counts = np.arange(1, len(series) + 1)
            label = f"Δt = {Fraction(task.step_size)}"
            axes.plot(task.interval * counts[::20], (series.cumsum() / counts)[::20], label=label)
            axes.set(title=task.dynamics, xlabel="t", ylim=(0.07, 0.12))
    for axes in panels:
        axes.axhline(exact, color="k", linestyle=":", label="exact")
        axes.legend(ncols=3, loc="upper right")
    panels[0].set_ylabel("running average of A")
    return figure


def squared_errors(runs: Runs, exact: dict, by_beads: bool) -> Any:
    """The mean, over all disjoint stretches of length t, of the squared error of their averages."""
    figure, panels = _panels(2, 2, sharey="row")
    for task, result in runs.items():
        axes = panels[int(task.system == "paper_2d"), int(task.dynamics == "pmmLang")]
        deviations = result.series["A"] - exact[task.system, "A"]
        times = 2 ** np.arange(4 if by_beads else 6, int(np.log2(task.duration)) + 1)
        means = []
        errors = []
        for length in (times / task.interval).astype(int):
            usable = deviations[:, : deviations.shape[1] // length * length]
            squares = usable.reshape(-1, length).mean(axis=1) ** 2
            means.append(squares.mean())
            errors.append(squares.std(ddof=1) / np.sqrt(len(squares)))
        label = f"N = {task.n_beads}" if by_beads else f"Δt = {Fraction(task.step_size)}"
        axes.errorbar(times, means, errors, marker=".", label=label)
        title = f"{task.system[-2:].upper()}, {task.dynamics}"
        axes.set(title=title, xscale="log", yscale="log", xlabel="t", ylabel="mean squared error")
        axes.legend()
    return figure


def autocorrelations(runs: Runs) -> Any:
    figure, panels = _panels(2, 2, sharey=True)
    for task, result in runs.items():
        assert result.autocorrelation is not None
        staged = "staging" in task.dynamics
        column = task.dynamics == "optimal staging" if staged else task.system == "paper_2d"
        axes = panels[int(staged), int(column)]
        lags = np.arange(round((4 if staged else 15) / task.interval))
        label = f"{task.dynamics}, N = {task.n_beads}"
        axes.plot(lags * task.interval, result.autocorrelation[lags], label=label, linewidth=1)
        axes.set(title=task.system[-2:].upper(), xlabel="t", ylabel="autocorrelation of q")
        axes.legend()
    return figure
