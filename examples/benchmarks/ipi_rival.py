"""i-PI itself, in this process and without sockets, on the 1D example."""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import pimc_sampler as pimc
from examples.benchmarks.errors import timed_average
from examples.benchmarks.rivals import exact_value
from examples.benchmarks.samplers import number
from examples.pages import table
from pimc_models import paper_1d
from pimc_sampler.analysis.estimates import estimate

_INPUT = """
<simulation verbosity="quiet" threading="False" safe_stride="{never}">
  <prng><seed>1</seed></prng>
  <output prefix="race"/>
  <ffdirect name="well" pbc="False" threaded="False">
    <pes>custom</pes> <pes_path>{potential}</pes_path> <batch_size>{n}</batch_size>
  </ffdirect>
  <system>
    <ensemble><temperature>{kT}</temperature></ensemble>
    <forces><force forcefield="well"/></forces>
    <cell shape="(3,3)">[50, 0, 0, 0, 50, 0, 0, 0, 50]</cell>
    <beads natoms="1" nbeads="{n}">
      <names shape="(1)">[X]</names> <m shape="(1)">[{mass}]</m>
      <q shape="({n},3)">{start}</q>
    </beads>
    <initialize nbeads="{n}"><velocities mode="thermal">{kT}</velocities></initialize>
    <normal_modes propagator="cayley"/>
    <motion mode="dynamics">
      <fixcom>False</fixcom>
      <dynamics mode="nvt" splitting="baoab">
        <timestep>{step_size}</timestep>
        <thermostat mode="pile_l">{thermostat}</thermostat>
      </dynamics>
    </motion>
  </system>
</simulation>"""
_WARM_UP = 200
# With 128 beads, i-PI's ring leaves the well at the longer step.
_MOST_FOR_LONG_STEPS = 32


@contextlib.contextmanager
def simulation(potential: str, n_beads: int, start: float, **settings: Any) -> Iterator[Any]:
    """i-PI's system of one atom. `potential` is a file beside this. `settings` fill the input."""
    from ipi.scripting import InteractiveSimulation

    path = Path(__file__).with_name(potential).resolve()
    beads = [start] * (3 * n_beads)
    text = _INPUT.format(never=10**9, potential=path, n=n_beads, start=beads, **settings)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        yield InteractiveSimulation(text).syslist[0]


def _run(n_beads: int, step_size: float, steps: int) -> tuple[np.ndarray, float]:
    """The observable at every step, with a row for each of the three copies, and the time."""
    settings = {"kT": 1 / paper_1d.BETA, "mass": 1.0, "thermostat": "<tau>1.0</tau>"}
    with simulation("ipi_double_well.py", n_beads, -1.0, step_size=step_size, **settings) as system:
        values = []
        began = time.perf_counter()
        for step in range(_WARM_UP + steps):
            system.motion.step(step)
            values.append(np.exp(-10 * np.asarray(system.beads.q) ** 2).mean(axis=0))
        return np.transpose(values[_WARM_UP:]), time.perf_counter() - began


def race(sizes: tuple[int, ...], steps: int) -> str:
    rows = []
    for n_beads in sizes:
        model = paper_1d.build(n_beads)
        exact = exact_value(paper_1d, "A", n_beads)
        ours, our_time, _ = timed_average(pimc.PMMLangevin(model=model), model, "A", steps)
        for step_size in (0.1, 0.2) if n_beads <= _MOST_FOR_LONG_STEPS else (0.1,):
            values, seconds = _run(n_beads, step_size, steps)
            theirs = estimate("A", values)
            bias = f"{100 * (theirs.mean / exact - 1):+.1f} ± {100 * theirs.mcse / exact:.1f}"
            chain = ours.ess / our_time / (theirs.ess / seconds)
            rates = (
                theirs.ess / seconds,
                1000 * theirs.ess / values.size,
                chain,
                chain * ours.gain,
            )
            rows.append([n_beads, step_size, bias, *map(number, rates)])
    header = ["N", "Δt", "bias / %", "ESS/s", "ESS per 1000 gradients"]
    return table([*header, "our chain over it", "with control variates"], rows)
