"""Profiles against exact ones, for each kind of coordinate and of ring."""

import numpy as np
import openmm
import pymc as pm
import pytensor.tensor as pt
import pytest

import pimc_sampler as pimc
from examples.benchmarks import black_boxes, reactions
from pimc_sampler.methods.multiple_time_steps.summary import FORCE_SPLIT, SplitRecord
from pimc_sampler.methods.surrogates.model import Kind
from pimc_sampler.studies.barriers import profiles
from tests.barriers.harness import (
    CALL,
    assert_near,
    assert_profile,
    distance,
    itself,
    profile_of,
    ring,
)
from tests.multiple_time_steps import systems
from tests.support import assert_within, linear_coupling, warnings_of

pytestmark = pytest.mark.long
_PAIR = {"bead_shape": (2, 3), "initval": [[0, 0, 0], [1.0, 0, 0]], "mass": [1.0, 3.0]}


def spring(x):
    """It has no length of its own, so the centroids' profile is the classical one."""
    return pt.sum((x[1] - x[0]) ** 2)


@pytest.mark.exhaustive
def test_a_proton_beside_a_stiff_vibration():
    profile = profile_of(reactions.proton(), lambda x: x[0], reactions.PROTON_INTERVAL)
    assert_near(profile.difference(-0.7, 0.0), reactions.PROTON_BARRIER * profile.kT)
    assert profile.calls < 30_000 * 32


@pytest.mark.both_stacks
@pytest.mark.parametrize("temperature", [300, pytest.param(200, marks=pytest.mark.exhaustive)])
def test_the_centroids_and_the_beads_barriers_and_an_average(temperature, monkeypatch):
    # The centroid's error is met so soon that the beads' would be too wide to test.
    monkeypatch.setattr(profiles, "_FIRST_DRAWS", 12_000)
    well = reactions.DW1_WELL
    profile = profile_of(reactions.dw1(temperature), itself, (-1.5 * well, 1.5 * well))
    # A barrier counts from the profile's own minimum, which the ring's spread moves inwards.
    places = np.linspace(-well, -0.9 * well, 101)
    bottom = places[np.argmax(profile.difference(places, 0.0).mean)]
    for of, barrier in reactions.DW1_BARRIERS[temperature].items():
        found = profile.difference(bottom, 0.0, of=of)
        assert_near(found, barrier * profile.kT, 2e-3 * profile.kT)
        assert found.error < 0.2 * profile.kT
    options = reactions.dw1_ring(temperature) | {"interval": (-2 * well, 2 * well)}
    exact = pimc.exact_average(reactions.dw1_potential, lambda x: x**2, **options)
    assert_within(profile.average("square"), exact, precision=0.01)


@pytest.mark.exhaustive
def test_the_bead_errors_of_a_barrier(monkeypatch):
    """To the fifth that is claimed for any bead error. It falls as 1/N²."""
    monkeypatch.setattr(profiles, "_FIRST_DRAWS", 60_000)
    well = reactions.DW1_WELL
    profile = profile_of(reactions.dw1(200, n_beads=8), itself, (-1.5 * well, 1.5 * well))
    places = np.linspace(-well, -0.9 * well, 101)
    bottom = places[np.argmax(profile.difference(places, 0.0).mean)]

    def exact_for_beads(n_beads):
        options = reactions.dw1_ring(200, n_beads) | {"interval": (-4, 4), "n_grid": 600}
        low, top = (
            pimc.exact_average(
                reactions.dw1_potential,
                lambda x, at=at: np.exp(-(((x - at) / 0.04) ** 2)),
                **options,
            )
            for at in (bottom, 0.0)
        )
        return profile.kT * np.log(low / top)

    at_32 = reactions.DW1_BARRIERS[200]["centroid"] * profile.kT
    gaps = {
        "centroid": (profile.difference(bottom, 0.0).mean - at_32) * 16 / 15,
        "beads": exact_for_beads(8) - exact_for_beads(None),
    }
    for of, gap in gaps.items():
        found = profile.difference(bottom, 0.0, of=of)
        assert abs(found.bead_error - gap) < 0.2 * abs(gap) + 4 * found.bead_mcse, (found, gap)
        assert found.bead_mcse < abs(gap) / 4, (found, gap)


def test_a_dimer_has_the_entropy_of_its_sphere():
    profile = profile_of(ring(spring, 8, **_PAIR), distance, (0.3, 3.0))
    assert_profile(profile, lambda r: r**2 - 2 * np.log(r))


@pytest.mark.exhaustive
def test_a_coordination_number():
    def exact(count):
        r = 1.5 + np.log(1 / count - 1) / 3
        return r**2 - 2 * np.log(r) + np.log(count * (1 - count))

    q = ring(spring, 4, **_PAIR)
    profile = profile_of(q, lambda x: pt.sigmoid(3 * (1.5 - distance(x))), (0.15, 0.85))
    assert_profile(profile, exact)


@pytest.mark.exhaustive
def test_a_torsion_goes_all_the_way_round():
    def torsion(x):
        a, b, c = (x[i + 1] - x[i] for i in range(3))
        normal = _cross(b, c)
        return pt.arctan2(pt.linalg.norm(b) * (a @ normal), _cross(a, b) @ normal)

    def barrier(angle):
        return 4 * np.cos(3 * angle) + 1.5 * np.sin(angle)

    def potential(x):
        bonds = pt.linalg.norm(x[1:] - x[:-1], axis=1)
        spans = pt.linalg.norm(x[2:] - x[:-2], axis=1)
        return 100 * (pt.sum((bonds - 1) ** 2) + pt.sum((spans - 1.5) ** 2)) + barrier(torsion(x))

    start = [[1, 0, 0], [0, 0, 0], [0, 0, 1], [0.5, 0.85, 1]]
    profile = profile_of(
        ring(potential, bead_shape=(4, 3), initval=start), torsion, (-np.pi, np.pi)
    )
    assert_profile(profile, barrier)
    assert profile.difference(0.0, 4.0).mean == pytest.approx(
        profile.difference(0.0, 4.0 - 2 * np.pi).mean
    )


def _cross(a, b):
    return a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]


@pytest.mark.exhaustive
def test_two_levels_whose_coupling_changes_sign():
    options = {"beta": 2.0, "n_beads": 8}
    with pm.Model():
        q = pimc.MultiLevelRingPolymer("q", linear_coupling, **options)
        pimc.Observable("square", q, lambda x: x**2)
    profile = profile_of(q, itself, (-4.0, 4.0), error=0.02)

    def exact(observable):
        return pimc.exact_average(
            linear_coupling, observable, interval=(-7, 7), n_grid=700, **options
        )

    top, side = (exact(lambda x, at=at: np.exp(-(((x - at) / 0.05) ** 2))) for at in (0.0, 2.5))
    assert_near(profile.difference(0.0, 2.5, of="beads"), np.log(top / side) / 2)
    assert_within(profile.average("square"), exact(lambda x: x**2))


@pytest.mark.exhaustive
def test_a_ledge_at_the_top_that_no_mean_force_feels():
    q = ring(lambda x: 20 * (x**2 - 1) ** 2 + 0.5 * pt.tanh((x - 0.1) / 1e-4), initval=-1.0)
    profile, _ = warnings_of(
        pimc.free_energy_profile, q, itself, interval=(-1.3, 1.3), error=0.25, **CALL
    )
    assert_near(found := profile.difference(-1.0, 1.0), 1.0)
    assert found.error <= 0.25


@pytest.mark.exhaustive
def test_openmm_in_a_box_under_pressure():
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
    bond = openmm.HarmonicBondForce()
    bond.setUsesPeriodicBoundaryConditions(True)
    bond.addBond(0, 1, 0.0, 500.0)
    system.addForce(bond)
    for _ in range(12):
        system.addParticle(4.0)
    start = np.random.default_rng(0).uniform(0, 3, (12, 3))
    start[1] = start[0] + 0.05
    with pm.Model():
        q = pimc.from_openmm(
            "q", system, start, temperature=300, n_beads=2, pressure=1.0, platform="Reference"
        )
        pimc.Volume("volume", q)
    profile = profile_of(q, distance, (0.03, 0.3))
    assert_profile(profile, lambda r: 250 * r**2 / profile.kT - 2 * np.log(r))
    assert profile.unit == "kJ/mol"
    assert_within(profile.average("volume"), 12 * profile.kT, precision=0.1)


@pytest.mark.exhaustive
def test_many_atoms_are_still_contracted():
    model, _ = systems.trapped_atoms()
    hessian = np.diag(np.linspace(30, 60, 16)) + 0.1 * (16 * np.eye(16) - 1)
    places = np.random.default_rng(0).normal(size=(16, 3))[:, 0]
    softness = np.linalg.inv(hessian)
    site = softness[0] @ (np.linspace(30, 60, 16) * places)
    profile = profile_of(model["q"], lambda x: x[0, 0] - site, (-0.4, 0.8), error=0.2, model=model)
    assert_near(profile.difference(0.0, profile.points), profile.points**2 / softness[0, 0] / 2)
    chosen = SplitRecord(*profile._fits.trace.stats["q" + FORCE_SPLIT].values[0, -1])
    assert chosen.source == Kind.OWN_TERMS and chosen.n_contracted == 1


@pytest.mark.exhaustive
def test_a_calculators_crystal_on_fitted_splines():
    crystal = systems.Crystal()
    rows = (3 * crystal.free[:, None] + np.arange(3)).ravel()
    softness = np.linalg.inv(crystal.hessian[np.ix_(rows, rows)])[0, 0]
    atom = crystal.free[0]
    site = crystal.atoms.positions[atom, 0]
    model = crystal.model(4, call_seconds=0.002)
    profile = profile_of(
        model["q"], lambda x: x[atom, 0] - site, (-0.2, 0.3), error=0.006, model=model
    )
    assert_near(profile.difference(0.0, profile.points), profile.points**2 / softness / 2)
    assert profile._fits.uses_surrogate


@pytest.mark.exhaustive
def test_learnt_forces_cover_both_sides_and_every_call_is_counted():
    bond = black_boxes.two_wells(12 * black_boxes.KT, 0.05)
    calculator = black_boxes.Diatomic(bond)
    options = {"temperature": black_boxes.TEMPERATURE, "n_beads": black_boxes.N_BEADS}
    with pm.Model():
        q = pimc.from_ase("q", calculator.start, batch=calculator, call_seconds=0.01, **options)
        pimc.Observable("u", q, distance)
        pimc.KineticEnergy("K", q)
    before = calculator.n_calls
    profile = profile_of(q, distance, (0.9, 2.0))
    assert profile.calls == calculator.n_calls - before < 3000
    for name in ("u", "K"):
        found = profile.average(name)  # R-hat means little on so few runs
        exact = calculator.exact()[name]
        assert abs(found.mean - exact) < 4 * found.mcse < 0.2 * exact


_HARD = {
    "a start far outside": (lambda x: x**2 / 2, (12.0, 15.0)),
    "a narrow interval": (lambda x: x**2 / 2, (1.0, 1.01)),
    "a climb of 200 kT": (lambda x: 200 * (1 - np.exp(-x)) ** 2, (-0.3, 4.0)),
    "a jump of 3 kT": (lambda x: x**2 / 2 + 3.0 * (x > 0.3), (-2.0, 2.0)),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", _HARD)
def test_hard_ground_is_right_or_warned_of(case):
    potential, (low, high) = _HARD[case]
    options = {"interval": (low, high), "error": 0.3, **CALL}
    profile, texts = warnings_of(pimc.free_energy_profile, ring(potential), itself, **options)
    assert_near(profile.difference(low, high), potential(high) - potential(low), 2e-3)
    assert all("as narrow as its cells" in x for x in texts), texts
