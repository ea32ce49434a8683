"""How far liquids and solids get for each costly force, beside PILE at 0.5 fs."""

import time
import timeit
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.emt import EMT
from openmm import Vec3, app
from pytensor.graph.replace import vectorize_graph

import pimc_sampler as pimc
from examples.benchmarks.rivals import quietly_averaged
from examples.benchmarks.water import openmm_step
from examples.openmm_water import BOHR
from examples.pages import table
from pimc_models import liquid_water, water
from pimc_sampler.analysis.trace import Trace
from pimc_sampler.graphs.fast_math import fast_mode
from pimc_sampler.methods.surrogate_transitions.summary import action_error

# A femtosecond in the time unit of each system of units.
_FEMTOSECOND = {"atomic": units.fs / units.AUT, "ase": units.fs, "openmm": 1e-3}
_PILE_STEPS = 4
# The potential action of 64 waters has a spread of about 20, so this puts it off by about 0.5.
_WEAKER = 0.975


class Result(NamedTuple):
    """Those of one chain. Forces are those on the whole ring, and the rates are for each.

    Seconds are the processor's, since other work may come and go in so long a run.
    """

    energies: list[pimc.ThermalAverage]
    diffusion: float
    samples: np.ndarray
    seconds: float
    warm_up: str
    last_beads: np.ndarray
    # That of cheap runs, or 0 without any.
    action_error: float


def _finished(ring: Callable[[], Any], followed: slice) -> pm.Model:
    with pm.Model() as model:
        q = ring()
        pimc.KineticEnergy("K", q)
        pimc.PotentialEnergy("V", q)
        pm.Deterministic("centroids", q.mean(axis=0)[followed])
    return model


def _measure(step: Any, tune: int, draws: int) -> Result:
    """Diffusion is the mean squared displacement's slope, from a 20th of the run to a tenth."""
    costs = []
    last = {}
    take_step = step.step

    def timed(point: Any) -> Any:
        began = time.process_time()
        point, stats = take_step(point)
        costs.append([stats[0]["n_steps"], time.process_time() - began])
        last.update(point)
        return point, stats

    step.step = timed
    options = {"chains": 1, "random_seed": 1, "keep_beads": False, "progressbar": False}
    idata = pimc.run(step, draws=draws, tune=tune, **options)
    # The first draw scans the potential once, which belongs to warm-up.
    warm_up = np.sum(costs[: tune + 1], axis=0)
    forces, seconds = np.mean(costs[tune + 1 :], 0)
    centroids = idata.posterior["centroids"].values[0]
    lag = max(draws // 20, 1)
    centroids = centroids - centroids.mean(axis=1, keepdims=True)
    near, far = (3 * np.mean((centroids[n:] - centroids[:-n]) ** 2) for n in (lag, 2 * lag))
    energies = [quietly_averaged(idata, name) for name in "KV"]
    samples = np.array([x.ess for x in energies]) / (draws * forces)
    cost = f"{warm_up[0]:,.0f} forces, {warm_up[1]:,.0f} s"
    diffusion = (far - near) / (lag * forces)
    return Result(
        energies, diffusion, samples, seconds / forces, cost, last["q"], action_error(Trace(idata))
    )


def _pile(model: pm.Model, start: np.ndarray, system: str, forces: int) -> Result:
    """Its centroid has a friction of 1/ps, which hardly slows diffusion.

    That could not take up the heat of a ring that opens, so it starts from one in equilibrium.
    """
    model.set_initval(model["q"], start)
    fs = _FEMTOSECOND[system]
    draws = forces // _PILE_STEPS
    step = pimc.NormalModeLangevin(
        step_size=0.5 * fs, n_steps=_PILE_STEPS, friction=1e-3 / fs, model=model
    )
    return _measure(step, draws // 20, draws)


def _water(n_beads: int, start: np.ndarray) -> pm.Model:
    settings = {"temperature": 298, "units": "atomic", "bead_shape": start.shape, "initval": start}
    masses = np.tile(water.MASSES, len(start) // 3)
    return _finished(
        lambda: pimc.RingPolymer(
            "q", liquid_water.potential, n_beads=n_beads, mass=masses, **settings
        ),
        np.s_[::3],
    )


@cache
def settled(n_molecules: int, tune: int) -> np.ndarray:
    """The classical liquid, in bohr."""
    step = pimc.PMMLangevin(model=_water(1, liquid_water.structure(n_molecules)))
    idata = pimc.run(step, draws=1, tune=tune, chains=1, random_seed=1, progressbar=False)
    return idata.posterior["q"].values[0, 0, 0]


def black_box(n_molecules: int) -> Callable[[list[Atoms]], tuple[np.ndarray, np.ndarray]]:
    """q-TIP4P/F as a `batch` function, of which the sampler knows nothing."""
    one, many = (pt.tensor(shape=(*x, 3 * n_molecules, 3)) for x in ((), (None,)))
    energies = (
        vectorize_graph(liquid_water.potential(one / units.Bohr), {one: many}) * units.Hartree
    )
    function = pytensor.function([many], [energies, -pt.grad(energies.sum(), many)], fast_mode())
    return lambda frames: function(np.array([atoms.positions for atoms in frames]))


def _row(
    label: str, result: Result, pile: Result, length: float = 1.0, energy: float = 1.0
) -> list:
    """`length` and `energy` are the result's units in PILE's."""
    energies = [f"{x.mean * energy:.3f} ± {x.mcse * energy:.3f}" for x in result.energies]
    ratio = result.diffusion * length**2 / pile.diffusion
    samples = 1000 * result.samples[0]
    spread = f"{1000 * result.diffusion * length**2:.1f} ({ratio:.1f})"
    return [label, spread, f"{samples:.0f}", *energies, result.warm_up]


def per_force(
    n_molecules: int, n_beads: int, tune: int, draws: int, pile_forces: int, timed: bool = False
) -> str:
    """If it is `timed`, a column sets the diffusion in a second beside OpenMM's."""
    start = settled(n_molecules, 5 * tune)
    edge = liquid_water.box_edge(n_molecules) * units.Bohr
    atoms = Atoms("OHH" * n_molecules, start * units.Bohr, cell=[edge] * 3, pbc=True)
    settings = {"temperature": 298, "n_beads": n_beads, "batch": black_box(n_molecules)}
    hidden = _finished(lambda: pimc.from_ase("q", atoms, **settings), np.s_[::3])
    fitted = _measure(pimc.PMMLangevin(model=hidden), tune, draws)
    model = _water(n_beads, start)
    model.set_initval(model["q"], fitted.last_beads / units.Bohr)
    own = _measure(pimc.PMMLangevin(model=model), tune, draws)
    pile = _pile(model, own.last_beads, "atomic", pile_forces)
    rows = [
        _row("black box", fitted, pile, 1 / units.Bohr, 1 / units.Hartree),
        _row("`liquid_water`", own, pile),
        _row("PILE", pile, pile)[:-1] + [""],
    ]
    header = [f"{n_molecules} waters", "diffusion for each force", "samples of K"]
    if timed:
        rival = openmm_step(np.array([start] * n_beads), 5e-4)
        openmm = np.median(timeit.repeat(rival, timer=time.process_time, repeat=15, number=1))
        for row, x, length in zip(rows, (fitted, own, pile), (1 / units.Bohr, 1, 1), strict=True):
            row.insert(2, f"{x.diffusion * length**2 / x.seconds / (pile.diffusion / openmm):.0f}")
        header.insert(2, "for each second")
    return table([*header, "K / hartree", "V / hartree", "warm-up"], rows)


class _Scaled(Calculator):
    """A `batch` function's energy times a factor, as a calculator."""

    implemented_properties = ["energy", "forces"]

    def __init__(self, batch: Callable[[list[Atoms]], Any], factor: float) -> None:
        super().__init__()
        self._batch = batch
        self._factor = factor

    def get_property(self, name: str, atoms: Any = None, allow_calculation: bool = True) -> Any:
        if name == "forces":
            self._last = self._batch([atoms])
        return self._factor * self._last[name == "forces"][0]


def with_a_surrogate(
    n_molecules: int, n_beads: int, tune: int, draws: int, pile_forces: int
) -> str:
    """The surrogate is the true potential, a little too weak."""
    start = settled(n_molecules, 5 * tune)
    edge = liquid_water.box_edge(n_molecules) * units.Bohr
    atoms = Atoms("OHH" * n_molecules, start * units.Bohr, cell=[edge] * 3, pbc=True)
    batch = black_box(n_molecules)
    settings = {"n_beads": n_beads, "batch": batch, "surrogate": _Scaled(batch, _WEAKER)}
    hidden = _finished(lambda: pimc.from_ase("q", atoms, temperature=298, **settings), np.s_[::3])
    ours = _measure(pimc.PMMLangevin(model=hidden), tune, draws)
    pile = _pile(_water(n_beads, start), ours.last_beads / units.Bohr, "atomic", pile_forces)
    rows = [
        _row("a surrogate", ours, pile, 1 / units.Bohr, 1 / units.Hartree),
        _row("PILE", pile, pile)[:-1] + [""],
    ]
    header = [f"{n_molecules} waters", "diffusion for each force", "samples of K"]
    header[0] += f", action off by {ours.action_error:.2f}"
    return table([*header, "K / hartree", "V / hartree", "warm-up"], rows)


def _amoeba(n_molecules: int, n_beads: int, tune: int) -> pm.Model:
    topology = app.Topology()
    edge = BOHR * liquid_water.box_edge(n_molecules)
    topology.setUnitCellDimensions(Vec3(edge, edge, edge))
    chain = topology.addChain()
    for _ in range(n_molecules):
        residue = topology.addResidue("HOH", chain)
        oxygen = topology.addAtom("O", app.element.oxygen, residue)
        for name in ("H1", "H2"):
            topology.addBond(oxygen, topology.addAtom(name, app.element.hydrogen, residue))
    system = app.ForceField("amoeba2018.xml").createSystem(
        topology,
        nonbondedMethod=app.PME,
        nonbondedCutoff=edge / 2.01,
        vdwCutoff=edge / 2.01,
        rigidWater=False,
    )
    start = BOHR * settled(n_molecules, 5 * tune)
    settings = {"temperature": 298, "n_beads": n_beads, "platform": "Reference"}
    return _finished(lambda: pimc.from_openmm("q", system, start, **settings), np.s_[::3])


def _hydride(n_beads: int, tune: int) -> pm.Model:
    """Under EMT the hydrogen pairs up, and the lattice gives way. So it first settles, hot."""
    atoms = bulk("Pd", cubic=True).repeat(2)
    atoms += Atoms(
        "H4",
        scaled_positions=[[0.25, 0, 0], [0.75, 0.5, 0], [0, 0.25, 0.5], [0.5, 0.5, 0.75]],
        cell=atoms.cell,
    )
    with pm.Model():
        pimc.from_ase("q", atoms, temperature=600, n_beads=1, calculator=EMT(), surrogate=False)
        options = {"chains": 1, "random_seed": 1, "progressbar": False}
        idata = pimc.run(pimc.PMMLangevin(), draws=tune, tune=tune, **options)
    atoms.positions = idata.posterior["q"].values[0, -1, 0]
    settings = {"temperature": 300, "n_beads": n_beads, "calculator": EMT()}
    return _finished(lambda: pimc.from_ase("q", atoms, **settings), np.s_[-4:])


def many_body(system: str, n_beads: int, tune: int, draws: int, pile_forces: int) -> str:
    """Each figure is ours over PILE's, in seconds and then in forces."""
    is_water = system == "amoeba"
    model = _amoeba(27, n_beads, tune) if is_water else _hydride(n_beads, tune)
    ours = _measure(pimc.PMMLangevin(model=model), tune, draws)
    pile = _pile(model, ours.last_beads, "openmm" if is_water else "ase", pile_forces)
    gains = [ours.diffusion / pile.diffusion] * is_water + list(ours.samples / pile.samples)
    labels = ["diffusion"] * is_water + ["samples of K", "samples of V"]
    rows = [
        [label, f"{gain * pile.seconds / ours.seconds:.1f}", f"{gain:.1f}"]
        for label, gain in zip(labels, gains, strict=True)
    ]
    name = "27 AMOEBA waters" if is_water else "Pd₃₂H₄ with EMT"
    title = f"{name}, N = {n_beads} (warm-up: {ours.warm_up})"
    return table([title, "for each second", "for each force"], rows)
