"""A model that differs only in its numbers compiles nothing, and still uses its own."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core import event
from pytensor.link.c.cmodule import GCC_compiler

import pimc_sampler as pimc
from pimc_models import harmonic
from pimc_sampler import _names
from pimc_sampler.graphs.bead_functions import NUMPY_MODE, BeadGraph
from pimc_sampler.graphs.data import data_in
from pimc_sampler.graphs.numbers import numbers_as_data
from tests.support import assert_within, average, sample


def oscillator(beta, mass, k):
    with pm.Model() as model:
        q = pimc.RingPolymer("q", lambda x: k * x**2 / 2, beta=beta, mass=mass, n_beads=8)
        pimc.Observable("x2", q, lambda x: x**2)
    return model


def energies(potential, n_beads=8, **options):
    def build(beta, mass, k):
        with pm.Model() as model:
            kind = options.get("kind", pimc.RingPolymer)
            rest = {x: y for x, y in options.items() if x != "kind"}
            q = kind("q", potential(k), beta=beta, mass=mass, n_beads=n_beads, **rest)
            pimc.TotalEnergy("E", q)
            pimc.KineticEnergy("K", q)
        return model

    return build


def quartic(k):
    return lambda x: pt.sum(k * x**2 + x**4)


def two_levels(k):
    return lambda x: [[k * x**2, 0.3 * k], [0.3 * k, (x - k / 7) ** 2]]


def liquid(k):
    return pimc.pair_potential(lambda r: k * pt.exp(-3 * r), box=4.0, cutoff=1.9)


SHORT = {"draws": 10, "tune": 30, "chains": 1}
LATTICE = np.indices((3, 3, 3)).reshape(3, -1).T * 4 / 3
KINDS = {
    "Suzuki-Chin": energies(quartic, action="suzuki_chin"),
    "walls": energies(quartic, bounds=(-1, 2)),
    "economised": energies(quartic, max_frequency=5.0),
    "bosons": energies(quartic, bead_shape=(2,), statistics="bose"),
    "two levels": energies(two_levels, kind=pimc.MultiLevelRingPolymer),
    "a liquid": energies(liquid, 2, bead_shape=(27, 3), initval=LATTICE),
}


@pytest.fixture
def compiled(monkeypatch):
    """Gives the names of the models' functions that numba or g++ compiled during a call."""

    def during(call):
        names = []
        original = GCC_compiler.compile_str

        def compile_str(*arguments, **options):
            names.append("C")
            return original(*arguments, **options)

        with monkeypatch.context() as patch, event.install_recorder("numba:run_pass") as passes:
            patch.setattr(GCC_compiler, "compile_str", staticmethod(compile_str))
            result = call()
        names += [x.data["qualname"] for _, x in passes.buffer]
        return result, {x for x in names if x == "C" or "fgraph" in x or "model_function" in x}

    return during


@pytest.mark.long
@pytest.mark.both_stacks
def test_a_scan_compiles_nothing_and_each_model_has_its_own_average(compiled):
    sample(oscillator(1.0, 1.0, 1), draws=20, tune=20, chains=1)
    for beta, mass, k in [(8.0, 1.0, 1), (2.0, 0.5, 2), tuple(np.random.uniform(1, 3, 3))]:
        model = oscillator(beta, mass, k)
        idata, names = compiled(lambda: sample(model, draws=300, tune=200))  # noqa: B023
        assert not names
        if isinstance(k, int):  # the last is new to any cache, and so cannot be seeded
            frequency = np.sqrt(k / mass)
            exact = harmonic.exact(beta * frequency, 8) / (mass * frequency)
            assert_within(average(idata, "x2"), exact)


@pytest.mark.long
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_nor_does_one_of_any_other_kind_of_ring(kind, compiled):
    sample(KINDS[kind](1.0, 1.0, 2), **SHORT)
    model = KINDS[kind](*np.random.uniform(1, 2, 3))
    assert not compiled(lambda: sample(model, **SHORT))[1]


@pytest.mark.long
def test_nor_does_a_momentum_distribution_whose_grid_grows(compiled):
    def lengths_in_a_run(beta):
        with pm.Model() as model:
            q = pimc.RingPolymer("q", quartic(2.0), beta=beta, n_beads=8, bead_shape=(3,))
            pimc.MomentumDistribution("n", q)
        return sample(model, **SHORT).posterior["n" + _names.END_TO_END].shape[-1]

    few = lengths_in_a_run(1.0)
    many, names = compiled(lambda: lengths_in_a_run(np.random.uniform(3, 6)))
    assert many > few and not names


@pytest.mark.long
def test_nor_does_a_ring_written_by_hand(compiled):
    def by_hand(beta, **call):
        with pm.Model() as model:
            x = pm.Flat("x", shape=8)
            springs = (x - pt.roll(x, 1)) ** 2 / (2 * (beta / 8) ** 2)
            pm.Potential("action", -beta / 8 * pt.sum(springs + x**2 / 2))
            pm.Deterministic("x2", pt.mean(x**2))
            return sample(model, pimc.PMMLangevin([x], beta=beta), **call)

    by_hand(2.0, **SHORT)
    assert not compiled(lambda: by_hand(np.random.uniform(1, 3), **SHORT))[1]
    assert_within(average(by_hand(5.0), "x2"), harmonic.exact(5.0, 8))


@pytest.mark.long
def test_a_potential_with_many_numbers_is_still_compiled():
    bumps = np.random.default_rng(1).uniform(0.5, 1.5, (12, 3))

    def potential(x):
        return x**2 + sum(a * pt.exp(-b * (x - c) ** 2) for a, b, c in bumps)

    with pm.Model() as model:
        pimc.PotentialEnergy("V", pimc.RingPolymer("q", potential, beta=1.0, n_beads=4))
        step = pimc.PMMLangevin()
    assert step._setup.target.native and step._setup.outputs._functions.native
    exact = pimc.exact_average(potential, potential, beta=1.0, n_beads=4, interval=(-7, 7))
    assert_within(average(sample(model, step), "V"), exact)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: pt.log(1 + pt.exp(900 * x[0])),
        lambda x: pt.switch(x[0] > 0.5, 2, 3) * x[1] + pt.switch(x[1] < 2, np.inf, 0.25),
        lambda x: x[np.array([1, 0])] @ np.array([[1.5, 0], [2, 3]]).T @ pt.full_like(x, 2),
        lambda x: pt.sum((x[:, None] - pt.as_tensor(np.arange(6.0).reshape(3, 2)).T) ** 3),
    ],
)
def test_marking_changes_no_value(f):
    graph = BeadGraph("f", f, (2,))
    (as_data,) = numbers_as_data([graph.value])
    assert data_in([as_data])
    point = np.array([1.25, 2.5])
    plain = pt.vector(shape=(2,))
    assert graph.at(point, as_data) == pytest.approx(f(plain).eval({plain: point}, mode=NUMPY_MODE))
